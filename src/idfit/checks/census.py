"""The one pass over the events that all checks share."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from idfit.checks.histograms import EventHistograms, SparseSums
from idfit.events.chunk import Chunk
from idfit.moments.request import Request
from idfit.moments.solver.intrinsics import prefetch_event
from idfit.moments.solver.kernels import EventSums, by_group, sum_identities
from idfit.moments.solver.lanes import accumulate
from idfit.moments.solver.sums import Summation, WithRider
from idfit.moments.weights.track_factors import TrackFactors
from idfit.utilities import cached_property, kernel

SIZE_BINS = 28
"""Events are also grouped by their number of tracks, in steps of √2."""
GAIN_SUMS = ("events", "tracks", "gain", "squares", "pairs", "pair_gain", "products", "products_squared")
"""With the gain weight m of each of the n tracks of an event and G = Σm: the sums over events of 1, n, G,
Σm², n(n − 1), G(n − 1), the product over distinct pairs G² − Σm², and its square."""
RUN_SUMS = ("events", "tracks", "tracks_squared", "gain", "gain_squared", "gain_tracks")
"""The sums over events of 1, n, n², G, G² and Gn, for the first signal."""
_EVENTS_AT_ONCE, _ROW_STEP = 256, 101
_NO_RUNS = SparseSums(np.zeros((0, 2)), np.zeros((0, len(RUN_SUMS))))


@dataclass
class Census:
    """What the checks know of the events. Censuses of different events merge with `+`."""

    gain: np.ndarray
    """(signals, narrow classes, `SIZE_BINS`, `GAIN_SUMS`)."""
    spectra: np.ndarray
    """Tracks by (wide class, acceptance, label, cell, merged signal bin); empty if nothing is selected."""
    multiplicities: EventHistograms
    """Variable 0 is the number of fitted tracks. The others are W, rounded, of each window and species."""
    runs: SparseSums
    """`RUN_SUMS` by (run, wide class)."""

    def __add__(self, other: Census) -> Census:
        return Census(
            self.gain + other.gain,
            self.spectra + other.spectra,
            self.multiplicities + other.multiplicities,
            self.runs + other.runs,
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
    for n in range(len(events)):
        event, counts = events[n], spectra[groups[n]]
        prefetch_event(offsets, code, label, events[min(n + 2, len(events) - 1)])
        for track in range(np.uint64(offsets[event]), np.uint64(offsets[event + 1])):
            counts[1 if label is None else label[track], merged[code[track]]] += 1


@kernel
def _add_gains(tracks: np.ndarray, classes: np.ndarray, gains: np.ndarray, out: np.ndarray) -> None:
    """Add each event's terms of `GAIN_SUMS`. `gains` has G and Σm², (events, 2, signals)."""
    largest = tracks.max() if len(classes) else 0
    sizes = np.minimum(2 * np.log2(np.maximum(np.arange(largest + 1), 1)), out.shape[2] - 1)
    for signal in range(np.uint64(len(out))):
        for event in range(np.uint64(len(classes))):
            n, gain, squares = np.float64(tracks[event]), gains[event, 0, signal], gains[event, 1, signal]
            products, group = gain**2 - squares, np.uint64(classes[event])
            size = np.uint32(sizes[np.uint64(tracks[event])])
            terms = (1.0, n, gain, squares, n * (n - 1), gain * (n - 1), products, products**2)
            for i in range(len(terms)):
                out[signal, group, size, i] += terms[i]


@kernel
def _round_sums(by_label: tuple[np.ndarray, ...], acceptances: np.ndarray, out: np.ndarray) -> None:
    """Fill out[window × species, event] with the nearest whole number to W in all rings.

    `by_label` has the sums (events, labels but 0, species) of each acceptance.
    """
    windows, total = len(out) // len(acceptances), np.empty(_EVENTS_AT_ONCE)
    for first in range(0, out.shape[1], len(total)):
        for window, j in np.ndindex(windows, len(acceptances)):
            total[:], rounded = 0.5, out[window * len(acceptances) + j, first : first + len(total)]
            for label in range(window, by_label[0].shape[1], windows):
                ring = by_label[acceptances[j]][first : first + len(total), label, j]
                for event in range(len(ring)):
                    total[event] += ring[event]
            for event in range(len(rounded)):
                rounded[event] = total[event]


@dataclass(frozen=True)
class CensusPass:
    """Call it on chunks to get their `Census`."""

    table: np.ndarray
    """The identities and then a gain weight for each signal, (sets of templates, cells × bins, columns)."""
    signals: int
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
    title: ClassVar[str] = "Checking the events"

    def __call__(self, chunks: Iterable[Chunk]) -> Census:
        return accumulate(chunks, self.empty, self._add)

    def joined_to(self, other: object) -> WithRider | None:
        """The pooled method sums the same identities, unless the species have acceptances of their own."""
        if not isinstance(other, Summation) or other.duals is not None or self.acceptances:
            return None
        # Some rows are enough to tell other weights apart.
        ours, theirs = self.table[:, ::_ROW_STEP, : len(self.request.species)], other.table[:, ::_ROW_STEP]
        alike = other.request == self.request and ours.shape == theirs.shape and np.allclose(ours, theirs)
        return WithRider(other, self) if alike and np.array_equal(other.sets, self.set_of_class) else None

    def empty(self) -> Census:
        gain = np.zeros((self.signals, len(self.set_of_class), SIZE_BINS, len(GAIN_SUMS)))
        shape = (int(self.wide_of_class.max()) + 1, len(self.acceptances.weightings), self.labels)
        coarse = -(-(self.table.shape[1] // self.cells) // self.merging)
        # With so many bins, none of them holds 2³² tracks.
        spectra = np.zeros((*shape, self.cells, coarse), np.uint32 if self.cells > 100 else np.int64)
        return Census(gain, spectra, EventHistograms.empty(), _NO_RUNS)

    @cached_property
    def _merged(self) -> np.ndarray:
        """The place of each code in the spectra."""
        coarse = np.arange(self.table.shape[1] // self.cells, dtype=np.uint32) // np.uint32(self.merging)
        return (np.arange(self.cells, dtype=np.uint32)[:, None] * (coarse[-1] + 1) + coarse).ravel()

    def _labels(self, chunk: Chunk) -> list[np.ndarray | None]:
        """As `Chunk.label`, for each acceptance."""
        if not self.acceptances:
            return [chunk.label]
        window, rings, _ = self.acceptances.of(chunk, self.request)
        return list(
            (1 + rings * np.uint8(self.request.window_count) + window) * (rings < self.request.levels)
        )

    def _add(self, chunk: Any, total: Census) -> None:
        events, labels = by_group(self.wide_of_class[chunk.event_class]), self._labels(chunk)
        sets = self.set_of_class[chunk.event_class[events]]
        summed = [sum_identities(chunk, label, events, sets, self.table, self.request) for label in labels]
        self._tally(chunk, labels, summed, total)

    def add_summed(self, chunk: Chunk, summed: EventSums, total: Census) -> None:
        """Add events whose rows of the table another pass has summed."""
        self._tally(chunk, [chunk.label], [summed], total)

    def _tally(
        self, chunk: Chunk, labels: list[np.ndarray | None], summed: list[EventSums], total: Census
    ) -> None:
        """Both lists have an entry for each acceptance."""
        events, _, gains = summed[0]
        classes, r = chunk.event_class[events].astype(np.int64), self.request
        wide, tracks = self.wide_of_class[classes], chunk.offsets[events + 1] - chunk.offsets[events]
        if total.spectra.size:
            spectra = total.spectra.reshape(*total.spectra.shape[:3], -1)
            for acceptance, label in enumerate(labels):
                _add_spectra(
                    chunk.offsets, chunk.code, label, events, wide, self._merged, spectra[:, acceptance]
                )
        _add_gains(tracks, classes, gains, total.gain)

        if self.run and self.run in chunk.event_values:
            gain = gains[:, 0, 0]
            keys = np.column_stack([chunk.event_values[self.run][events], wide])
            by_event = np.column_stack([np.ones(len(gain)), tracks, tracks**2, gain, gain**2, gain * tracks])
            known = np.isfinite(keys[:, 0])
            total.runs += SparseSums.of(keys[known], by_event[known])

        values = np.empty((1 + len(r.names), len(tracks)), np.int64)
        values[0] = tracks
        _round_sums(tuple(each.identities for each in summed), self.acceptances.indices(r), values[1:])
        total.multiplicities += EventHistograms.of(classes, values, chunk.event_names, events)
