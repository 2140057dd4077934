"""The one pass over the events that all checks share."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from idfit.checks.histograms import EventHistograms, SparseSums
from idfit.events.chunk import Chunk
from idfit.moments.request import Request
from idfit.moments.solver.kernels import by_group, fixed_length, sum_by_label
from idfit.moments.weights.track_factors import TrackFactors
from idfit.utilities import accumulate, cached_property, kernel

RUN_SUMS = ("events", "tracks", "tracks_squared", "gain", "gain_squared", "gain_tracks")
"""With n tracks in an event, and G their summed weights for the drift of the first signal: the sums over
events of 1, n, n², G, G² and Gn."""
_NO_RUNS = SparseSums(np.zeros((0, 2)), np.zeros((0, len(RUN_SUMS))))


@dataclass
class CheckSums:
    """The sums over events that the checks need. Sums of different events merge with `+`."""

    spectra: np.ndarray
    """Tracks by (wide class, acceptance, label, cell, merged signal bin); empty if nothing is selected."""
    multiplicities: EventHistograms
    """Variable 0 is the number of fitted tracks. The others are W, rounded, of each window and species."""
    runs: SparseSums
    """`RUN_SUMS` by (run, wide class)."""

    def __add__(self, other: CheckSums) -> CheckSums:
        return CheckSums(
            self.spectra + other.spectra, self.multiplicities + other.multiplicities, self.runs + other.runs
        )


@kernel
def _add_spectra(
    offsets: np.ndarray,
    code: np.ndarray,
    label: np.ndarray | None,
    events: np.ndarray,
    groups: np.ndarray,
    merged: np.ndarray,
    spectra: np.ndarray,
) -> None:
    """Count the tracks of some `events` into `spectra`, (wide classes, labels, cells × merged bins).

    `groups` holds the wide class of each of these events, and `merged` the bin of each track's code.
    """
    for n, event in enumerate(events):
        counts = spectra[groups[n]]
        for track in range(np.uint64(offsets[event]), np.uint64(offsets[event + 1])):
            counts[1 if label is None else label[track], merged[code[track]]] += 1


@dataclass(frozen=True)
class CheckSummation:
    """The pass over the events that the checks share. Calling it on chunks gives their `CheckSums`."""

    table: np.ndarray
    """The identities, (sets of templates, cells × bins, species)."""
    set_of_class: np.ndarray
    wide_of_class: np.ndarray
    cells: int
    request: Request
    acceptances: TrackFactors
    """The distinct acceptances of the species, without their efficiencies."""
    labels: int
    """The number of labels, 0 included; or 0 if no spectra are wanted."""
    merging: int
    """The signal bins that make one bin of the spectra."""
    run: str | None
    gain_table: np.ndarray | None
    """With `run`, the weights for the drift of the first signal, (sets of templates, cells × bins, 1)."""
    title: ClassVar[str] = "Checking the events"

    def __call__(self, chunks: Iterable[Chunk]) -> CheckSums:
        return accumulate(chunks, self._empty, self._add)

    def _empty(self) -> CheckSums:
        shape = (int(self.wide_of_class.max()) + 1, len(self.acceptances.weightings), self.labels)
        n_merged_bins = math.ceil(self.table.shape[1] // self.cells / self.merging)
        # With over 100 cells, no bin holds 2³² tracks.
        dtype = np.uint32 if self.cells > 100 else np.int64
        spectra = np.zeros((*shape, self.cells, n_merged_bins), dtype)
        return CheckSums(spectra, EventHistograms.empty(), _NO_RUNS)

    @cached_property
    def _merged(self) -> np.ndarray:
        """For each code of a track, the index of its cell and merged signal bin in the spectra."""
        coarse = np.arange(self.table.shape[1] // self.cells, dtype=np.uint32) // np.uint32(self.merging)
        return (np.arange(self.cells, dtype=np.uint32)[:, None] * (coarse[-1] + 1) + coarse).ravel()

    def _labels(self, chunk: Chunk) -> list[np.ndarray | None]:
        """The label of each track, encoded like `Chunk.label`, for each of the acceptances."""
        if not self.acceptances:
            return [chunk.label]
        window, rings, _ = self.acceptances.of(chunk, self.request)
        labels = 1 + rings * np.uint8(self.request.window_count) + window
        counted = rings < self.request.levels
        return list(labels * counted)

    def _add(self, chunk: Chunk, total: CheckSums) -> None:
        request = self.request
        events = by_group(self.wide_of_class[chunk.event_class])
        event_set = self.set_of_class[chunk.event_class]
        classes = chunk.event_class[events].astype(np.int64)
        wide_classes = self.wide_of_class[classes]
        tracks = chunk.offsets[events + 1] - chunk.offsets[events]

        multiplicities = np.empty((1 + len(request.names), len(events)), np.int64)
        multiplicities[0] = tracks
        for acceptance, label in enumerate(self._labels(chunk)):
            if total.spectra.size:
                spectra = total.spectra.reshape(*total.spectra.shape[:3], -1)[:, acceptance]
                _add_spectra(chunk.offsets, chunk.code, label, events, wide_classes, self._merged, spectra)
            sums = sum_by_label(
                chunk.offsets,
                chunk.code,
                label,
                events,
                event_set,
                self.table,
                fixed_length(len(request.species)),
                request.levels * request.window_count,
            )
            # Adding up the steps of the scan gives W in the whole acceptance, (windows × species, events).
            identity_sums = sums[:, 1:].reshape(len(events), request.levels, -1).sum(axis=1).T
            has_acceptance = np.tile(self.acceptances.indices(request) == acceptance, request.window_count)
            multiplicities[1:][has_acceptance] = np.rint(identity_sums[has_acceptance])
        total.multiplicities += EventHistograms.of(classes, multiplicities, chunk.event_names, events)

        if self.run and self.run in chunk.event_values:
            runs = chunk.event_values[self.run][events]
            gain = self._gain_sums(chunk, events, event_set)
            keys = np.column_stack([runs, wide_classes])
            by_event = np.column_stack([np.ones(len(gain)), tracks, tracks**2, gain, gain**2, gain * tracks])
            has_run = np.isfinite(keys[:, 0])
            total.runs += SparseSums.of(keys[has_run], by_event[has_run])

    def _gain_sums(self, chunk: Chunk, events: np.ndarray, event_set: np.ndarray) -> np.ndarray:
        """The G of `RUN_SUMS` for each of the `events`; zero without a `gain_table`."""
        if self.gain_table is None:
            return np.zeros(len(events))
        sums = sum_by_label(
            chunk.offsets, chunk.code, None, events, event_set, self.gain_table, fixed_length(1), 1
        )
        return sums[:, 1, 0]
