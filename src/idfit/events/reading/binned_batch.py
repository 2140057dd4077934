"""Binned tracks on their way to the store, before the rows of each event are known to be together."""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from idfit.events.chunk import offsets_of, reordered

# Codes of tracks that are left out.
OUTSIDE_CELLS, INVALID, OUTSIDE_RANGE = -1, -2, -3


@dataclass(frozen=True)
class BinnedBatch:
    """The kept tracks of a batch of rows, grouped into runs.

    A run is a stretch of adjacent rows with one event id. An event consists of one run, or of several if its
    rows are scattered or continue in the next batch.

    Attributes
    ----------
    ids, rows, counts, classes
        Shape (runs,): the id, the number of tracks in the file, the number of kept tracks, and the class.
    code, label
        Shape (kept tracks,), as in a `Chunk`. `label` is empty if tracks have no labels.
    event_values, track_values
        The values that the binning asks for, for each run and for each kept track. The binning's track bins
        follow the track values.
    numbers
        For each run the number by which the user knows its event. Empty if events need no names.
    """

    ids: np.ndarray
    rows: np.ndarray
    counts: np.ndarray
    classes: np.ndarray
    code: np.ndarray
    label: np.ndarray
    event_values: tuple[np.ndarray, ...] = ()
    track_values: tuple[np.ndarray, ...] = ()
    numbers: np.ndarray = field(default_factory=partial(np.empty, 0, np.uint64))

    def __len__(self) -> int:
        return len(self.counts)

    def cut(self, at: int) -> tuple[BinnedBatch, BinnedBatch]:
        """Split the batch into the runs before `at` and the rest. Both are views."""
        if at < len(self) // 2:
            track = int(self.counts[:at].sum())
        else:
            track = len(self.code) - int(self.counts[at:].sum())
        return self._view(slice(at), slice(track)), self._view(slice(at, None), slice(track, None))

    def take(self, order: np.ndarray) -> BinnedBatch:
        """Return the batch with its runs sorted into `order`."""
        return self._selected(order, partial(reordered, offsets=offsets_of(self.counts), order=order))

    def merged(self, starts: np.ndarray) -> BinnedBatch:
        """Merge adjacent runs. Each run whose index is not in `starts` becomes part of the one before."""
        rows = np.add.reduceat(self.rows, starts)
        counts = np.add.reduceat(self.counts, starts)
        return replace(self._view(starts, slice(None)), rows=rows, counts=counts)

    def without_first(self) -> BinnedBatch:
        """Merge the first run into the second. This also changes the arrays of this batch."""
        self.rows[1] += self.rows[0]
        self.counts[1] += self.counts[0]
        return self._view(slice(1, None), slice(None))

    def _view(self, runs: slice | np.ndarray, tracks: slice) -> BinnedBatch:
        return self._selected(runs, lambda values: values[tracks])

    def _selected(
        self, runs: slice | np.ndarray, select_tracks: Callable[[np.ndarray], np.ndarray]
    ) -> BinnedBatch:
        return BinnedBatch(
            ids=self.ids[runs],
            rows=self.rows[runs],
            counts=self.counts[runs],
            classes=self.classes[runs],
            code=select_tracks(self.code),
            label=select_tracks(self.label) if len(self.label) else self.label,
            event_values=tuple(values[runs] for values in self.event_values),
            track_values=tuple(map(select_tracks, self.track_values)),
            numbers=self.numbers[runs] if len(self.numbers) else self.numbers,
        )


def joined(batches: Sequence[BinnedBatch]) -> BinnedBatch:
    """Concatenate batches into one, which has new arrays."""

    def join(parts: Any) -> Any:
        if isinstance(parts[0], tuple):
            return tuple(map(join, zip(*parts, strict=True)))
        return np.concatenate(parts)

    return BinnedBatch(*join([tuple(vars(batch).values()) for batch in batches]))


def differ(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Return a mask of where two arrays of event values differ. NaN counts as equal to NaN."""
    unequal = one != other
    return unequal & ~(np.isnan(one) & np.isnan(other)) if unequal.any() else unequal


def spread(ids: np.ndarray, size: int, *keys: int) -> np.ndarray:
    """Hash ids onto ``range(size)``. Other keys give an independent assignment."""
    from idfit.events import kernels

    digest = hashlib.blake2b(",".join(str(int(key)) for key in keys).encode(), digest_size=8).digest()
    out = np.empty(len(ids), np.uint16)
    kernels.hash_into(kernels.frozen(ids), np.uint64(int.from_bytes(digest, "little")), size, out)
    return out
