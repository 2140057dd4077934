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
    """Runs of adjacent rows with one event id, and their kept tracks.

    Attributes
    ----------
    ids, rows, counts, classes
        For each run: its id, its number of tracks in the file, its number of kept tracks, its class.
    code, label
        For each kept track. `label` is empty if tracks have no labels.
    event_values, track_values
        Those that the binning asks for, for each run and for each kept track; its track bins come last.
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
        """The runs before `at`, and the rest, as views."""
        if at < len(self) // 2:
            track = int(self.counts[:at].sum())
        else:
            track = len(self.code) - int(self.counts[at:].sum())
        return self._view(slice(at), slice(track)), self._view(slice(at, None), slice(track, None))

    def take(self, order: np.ndarray) -> BinnedBatch:
        """The runs in another order."""
        return self._with(order, partial(reordered, offsets=offsets_of(self.counts), order=order))

    def merged(self, starts: np.ndarray) -> BinnedBatch:
        """The piece with fewer runs: those that `starts` leaves out become part of the one before."""
        rows, counts = np.add.reduceat(self.rows, starts), np.add.reduceat(self.counts, starts)
        return replace(self._view(starts, slice(None)), rows=rows, counts=counts)

    def without_first(self) -> BinnedBatch:
        """The piece with the tracks of its first run given to the second. This changes its arrays."""
        self.rows[1] += self.rows[0]
        self.counts[1] += self.counts[0]
        return self._view(slice(1, None), slice(None))

    def _view(self, runs: slice | np.ndarray, tracks: slice) -> BinnedBatch:
        return self._with(runs, lambda values: values[tracks])

    def _with(self, runs: slice | np.ndarray, of_tracks: Callable[[np.ndarray], np.ndarray]) -> BinnedBatch:
        return BinnedBatch(
            self.ids[runs],
            self.rows[runs],
            self.counts[runs],
            self.classes[runs],
            of_tracks(self.code),
            of_tracks(self.label) if len(self.label) else self.label,
            tuple(values[runs] for values in self.event_values),
            tuple(map(of_tracks, self.track_values)),
            self.numbers[runs] if len(self.numbers) else self.numbers,
        )


def joined(pieces: Sequence[BinnedBatch]) -> BinnedBatch:
    """One piece, in new arrays, with the runs of all."""

    def join(parts: Any) -> Any:
        return (
            tuple(map(join, zip(*parts, strict=True)))
            if isinstance(parts[0], tuple)
            else np.concatenate(parts)
        )

    return BinnedBatch(*join([tuple(vars(piece).values()) for piece in pieces]))


def differ(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Where two arrays of event values differ. NaN equals NaN."""
    unequal = one != other
    return unequal & ~(np.isnan(one) & np.isnan(other)) if unequal.any() else unequal


def spread(ids: np.ndarray, size: int, *keys: int) -> np.ndarray:
    """Hash ids onto ``range(size)``. Other keys give an independent assignment."""
    from idfit.events import kernels

    digest = hashlib.blake2b(",".join(str(int(key)) for key in keys).encode(), digest_size=8).digest()
    out = np.empty(len(ids), np.uint16)
    kernels.hash_into(kernels.frozen(ids), np.uint64(int.from_bytes(digest, "little")), size, out)
    return out
