"""The one pass over the events that all checks share."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar

import numpy as np

from idfit.checks.histograms import EventHistograms, SparseSums
from idfit.events.chunk import Chunk
from idfit.moments.request import Request
from idfit.moments.solver.intrinsics import prefetch_event, width_of
from idfit.moments.solver.kernels import by_group, labels_of, sum_identities
from idfit.moments.solver.lanes import accumulate
from idfit.moments.weights.track_factors import TrackFactors
from idfit.utilities import kernel

SIZE_BINS = 28
"""Events are also grouped by their number of tracks, in steps of √2."""
GAIN_SUMS = ("events", "tracks", "gain", "squares", "pairs", "pair_gain", "products", "products_squared")
"""With the gain weight m of each of the n tracks of an event and G = Σm: the sums over events of 1, n, G,
Σm², n(n − 1), G(n − 1), the product over distinct pairs G² − Σm², and its square."""
RUN_SUMS = ("events", "tracks", "tracks_squared", "gain", "gain_squared", "gain_tracks")
"""The sums over events of 1, n, n², G, G² and Gn, for the first signal."""
_EVENTS_AT_ONCE = 256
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
    order: np.ndarray,
    groups: np.ndarray,
    merged: np.ndarray,
    spectra: np.ndarray,
) -> None:
    for n in range(len(order)):
        event = order[n]
        counts = spectra[groups[event]]
        prefetch_event(offsets, code, label, order[min(n + 2, len(order) - 1)])
        for track in range(np.uint64(offsets[event]), np.uint64(offsets[event + 1])):
            counts[1 if label is None else label[track], merged[code[track]]] += 1


@kernel
def _add_gains(
    offsets: np.ndarray, classes: np.ndarray, by_label: np.ndarray, squared: np.ndarray, out: np.ndarray
) -> None:
    """Add each event's terms of `GAIN_SUMS`. The gains are in the last columns of `by_label`."""
    largest = np.diff(offsets).max() if len(classes) else 0
    sizes = np.minimum(2 * np.log2(np.maximum(np.arange(largest + 1), 1)), out.shape[2] - 1)
    for signal in range(np.uint64(len(out))):
        column = np.uint64(by_label.shape[2] - len(out)) + signal
        for event in range(np.uint64(len(classes))):
            tracks, gain = np.uint64(offsets[event + np.uint64(1)] - offsets[event]), 0.0
            for label in range(np.uint64(by_label.shape[1])):
                gain += by_label[event, label, column]
            n, squares = np.float64(np.int64(tracks)), squared[event, signal]
            products, group, size = gain**2 - squares, np.uint64(classes[event]), np.uint32(sizes[tracks])
            terms = (1.0, n, gain, squares, n * (n - 1), gain * (n - 1), products, products**2)
            for i in range(len(terms)):
                out[signal, group, size, i] += terms[i]


@kernel
def _round_sums(by_label: np.ndarray, acceptances: np.ndarray, out: np.ndarray) -> None:
    """Fill out[window × species, event] with the nearest whole number to W in all rings."""
    windows, total = len(out) // len(acceptances), np.empty(_EVENTS_AT_ONCE)
    for first in range(0, out.shape[1], len(total)):
        for window, j in np.ndindex(windows, len(acceptances)):
            total[:], rounded = 0.5, out[window * len(acceptances) + j, first : first + len(total)]
            for label in range(1 + window, by_label.shape[2], windows):
                ring = by_label[acceptances[j], first : first + len(total), label, j]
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
        bins, wide = self.table.shape[1] // self.cells, int(self.wide_of_class.max()) + 1
        coarse = -(-bins // self.merging)
        merged = (np.arange(self.cells)[:, None] * coarse + np.arange(bins) // self.merging).ravel()
        shape = (wide, len(self.acceptances.weightings), self.labels)

        def empty() -> Census:
            gain = np.zeros((self.signals, len(self.set_of_class), SIZE_BINS, len(GAIN_SUMS)))
            # With so many bins, none of them holds 2³² tracks.
            spectra = np.zeros((*shape, self.cells, coarse), np.uint32 if self.cells > 100 else np.int64)
            return Census(gain, spectra, EventHistograms.empty(), _NO_RUNS)

        return accumulate(chunks, empty, partial(self._add, merged.astype(np.uint32)))

    def _labels(self, chunk: Chunk) -> list[np.ndarray | None]:
        """As `Chunk.label`, for each acceptance."""
        if not self.acceptances:
            return [chunk.label]
        window, rings, _ = self.acceptances.of(chunk, self.request)
        return list(
            (1 + rings * np.uint8(self.request.window_count) + window) * (rings < self.request.levels)
        )

    def _add(self, merged: np.ndarray, chunk: Any, total: Census) -> None:
        classes, tracks = chunk.event_class.astype(np.int64), np.diff(chunk.offsets)
        wide, labels, r = self.wide_of_class[classes], self._labels(chunk), self.request
        order, table = by_group(wide), np.ascontiguousarray(self.table)
        events = (order, self.set_of_class[classes], table, width_of(table))
        by_label = np.zeros((len(labels), len(classes), 1 + r.levels * r.window_count, table.shape[2]))
        squared = np.zeros((len(classes), self.signals))
        for label, out in zip(labels, by_label, strict=True):
            sum_identities(
                chunk.offsets, chunk.code, label, *events, labels_of(out), out, squared, None, None
            )
        if total.spectra.size:
            spectra = total.spectra.reshape(*total.spectra.shape[:3], -1)
            for acceptance, label in enumerate(labels):
                _add_spectra(chunk.offsets, chunk.code, label, order, wide, merged, spectra[:, acceptance])
        _add_gains(chunk.offsets, classes, by_label[0], squared, total.gain)

        if self.run and self.run in chunk.event_values:
            gain = by_label[0, :, :, len(r.species)].sum(1)
            keys = np.column_stack([chunk.event_values[self.run], wide])
            by_event = np.column_stack([np.ones(len(gain)), tracks, tracks**2, gain, gain**2, gain * tracks])
            known = np.isfinite(keys[:, 0])
            total.runs += SparseSums.of(keys[known], by_event[known])

        values = np.empty((1 + len(r.names), len(tracks)), np.int64)
        values[0] = tracks
        _round_sums(by_label, self.acceptances.indices(r), values[1:])
        total.multiplicities += EventHistograms.of(classes, values, chunk.event_names)
