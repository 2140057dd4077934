"""The positions of toy tracks in phase space, called places, which are taken from real tracks."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

import numpy as np

from idfit.events.chunk import Chunk
from idfit.pipeline.samples import Sample
from idfit.pipeline.stages.settings import MomentSettings

_MAX_DONORS = 50_000
"""At most this many real tracks of each class, the donors, give their kinematics to the toys."""


@dataclass(frozen=True, eq=False)
class Places:
    """The places of one class. Where only the cell and the label of a track matter, each pair is one place.

    Attributes
    ----------
    tracks
        The number of real tracks that each place stands for.
    track_values, track_bins
        As in a `Chunk`.
    """

    tracks: np.ndarray
    cell: np.ndarray
    label: np.ndarray
    track_values: Mapping[str, np.ndarray] = field(default_factory=dict)
    track_bins: tuple[np.ndarray, ...] = ()

    def chunk(self, chosen: np.ndarray, code: np.ndarray, labelled: bool, **of_events: np.ndarray) -> Chunk:
        """A chunk whose tracks lie at the `chosen` places."""
        return Chunk(
            offsets=of_events["offsets"],
            code=code,
            label=self.label[chosen].astype(np.uint8) if labelled else None,
            subsample=of_events["subsample"],
            event_class=of_events["event_class"],
            track_values={text: values[chosen] for text, values in self.track_values.items()},
            track_bins=tuple(bins[chosen] for bins in self.track_bins),
        )


@dataclass(frozen=True)
class _TrackSummary:
    """What the toys need to know of the real events.

    `events` counts the events of each narrow class, and `tracks` the tracks by (class, label, cell). `donors`
    holds the first tracks of each class, with a column for each track and rows for the cell, the label, each
    track value and each track bin.
    """

    events: np.ndarray
    tracks: np.ndarray
    donors: tuple[np.ndarray, ...]

    def __add__(self, other: _TrackSummary) -> _TrackSummary:
        donors = (np.hstack(pair)[:, :_MAX_DONORS] for pair in zip(self.donors, other.donors, strict=True))
        return _TrackSummary(self.events + other.events, self.tracks + other.tracks, tuple(donors))


@dataclass(frozen=True)
class _Survey:
    """The pass that gives `_TrackSummary`."""

    shape: tuple[int, int, int]
    owners: np.ndarray
    bins: int
    columns: int
    """The number of track values and track bins. Without any, no tracks are kept."""

    def __call__(self, chunks: Iterable[Chunk]) -> _TrackSummary:
        no_donors = (np.empty((2 + self.columns, 0)),) * self.shape[0]
        seen = _TrackSummary(np.zeros(len(self.owners)), np.zeros(self.shape), no_donors)
        for chunk in chunks:
            wide = np.repeat(self.owners[chunk.event_class], np.diff(chunk.offsets))
            cell = chunk.code // self.bins
            label = np.ones_like(wide) if chunk.label is None else chunk.label
            tracks = np.bincount(
                np.ravel_multi_index((wide, label, cell), self.shape), minlength=seen.tracks.size
            )
            columns = [cell, label, *chunk.track_values.values(), *chunk.track_bins]
            donors = []
            for number, known in enumerate(seen.donors):
                room = _MAX_DONORS - known.shape[1] if self.columns else 0
                rows = np.flatnonzero(wide == number)[:room] if room else slice(0)
                donors.append(np.array([column[rows] for column in columns], dtype=float))
            events = np.bincount(chunk.event_class, minlength=len(self.owners))
            seen += _TrackSummary(events, tracks.reshape(self.shape), tuple(donors))
        return seen


def survey(
    settings: MomentSettings, sample: Sample, sampled: MomentSettings
) -> tuple[np.ndarray, list[Places]]:
    """The events of each narrow class, and the places of each class. The sample was read for `sampled`."""
    binning = sampled.binning
    request = settings.requests[0]
    shape = (len(settings.classes.labels), 1 + request.levels * request.window_count, binning.n_cells)
    texts = binning.track_values
    seen = sample.run(
        _Survey(shape, settings.classes.owners, binning.n_bins, len(texts) + len(binning.track_bins))
    )
    places = []
    for tracks, donors in zip(seen.tracks, seen.donors, strict=True):
        if not donors.size:
            label, cell = np.nonzero(tracks)
            places.append(Places(tracks[label, cell], cell, label))
            continue
        cell, label = donors[:2].astype(np.int64)
        values = dict(zip(texts, donors[2:].astype(np.float32), strict=False))
        bins = tuple(
            row.astype(kind)
            for row, kind in zip(donors[2 + len(texts) :], binning.track_bin_types, strict=True)
        )
        places.append(Places(np.full(len(cell), tracks.sum() / len(cell)), cell, label, values, bins))
    return seen.events, places
