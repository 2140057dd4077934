"""The compiled loops over tracks. Labels are 0 (not counted) or 1 + ring × windows + window."""

from __future__ import annotations

import math
from typing import NamedTuple

import numba
import numpy as np

from idfit.moments.request import Request
from idfit.moments.solver.intrinsics import (
    AHEAD,
    LANES,
    add_row,
    prefetch,
    prefetch_event,
    prefetch_row,
    row_times,
    sum_rows,
    summed_product,
    width_of,
)
from idfit.moments.weights.track_factors import ChunkLike
from idfit.utilities import kernel

_BLOCK, _REGISTERS = 128, 8
# The bytes of a line of the processor's cache.
_LINE = 64


def by_group(groups: np.ndarray) -> np.ndarray:
    """The order in which to take events, so that the tables of one group stay in the processor's cache."""
    if not (last := groups.max(initial=0)):
        return np.arange(len(groups))
    return np.argsort(groups.astype(np.min_scalar_type(last)), kind="stable")


def aligned_zeros(shape: tuple[int, ...], kind: type[np.floating] = np.float64) -> np.ndarray:
    """An array that starts on a line of the processor's cache, so that short rows straddle fewer of them."""
    room = np.zeros(math.prod(shape) + _LINE // 4, kind)
    return room[-room.ctypes.data % _LINE // room.itemsize :][: math.prod(shape)].reshape(shape)


class EventSums(NamedTuple):
    """The rows of a table, summed over the tracks of some `events` of a chunk."""

    events: np.ndarray
    identities: np.ndarray
    """(events, labels but 0, species)."""
    further: np.ndarray
    """The sums of the table's further columns over all labels, and of their squares: (events, 2, columns)."""


def sum_identities(
    chunk: ChunkLike,
    label: np.ndarray | None,
    events: np.ndarray,
    sets: np.ndarray,
    table: np.ndarray,
    request: Request,
    cells: tuple[np.ndarray, np.ndarray] | None = None,
) -> EventSums:
    """Without `label`, all tracks have the label 1. `sets` has the part of the table for each event.

    `cells` has the group of each of them, and sums (groups, labels but 0, cells, species) to add to as well.
    Their second axis may have the length 1, for all labels together.
    """
    k, labels = len(request.species), request.levels * request.window_count
    held, table = labels * (labels * math.ceil(k / LANES) <= _REGISTERS), np.ascontiguousarray(table)
    out, further = aligned_zeros((len(events), labels, k)), np.empty((len(events), 2, table.shape[2] - k))
    sizes = (width_of(out), width_of(further), (0,) * held)
    _sum_identities(chunk.offsets, chunk.code, label, events, sets, table, sizes, out, further, cells)
    return EventSums(events, out, further)


@kernel(error_model="numpy")
def _sum_identities(
    offsets: np.ndarray,
    code: np.ndarray,
    label: np.ndarray | None,
    events: np.ndarray,
    sets: np.ndarray,
    table: np.ndarray,
    sizes: tuple[tuple[int, ...], ...],
    out: np.ndarray,
    further: np.ndarray,
    cells: tuple[np.ndarray, np.ndarray] | None,
) -> None:
    """What is None is left out of the compiled code."""
    last = len(events) - 1
    scattered = cells is not None or (last > 0 and sets.max() > sets.min())
    if cells is not None:
        groups, by_cell = cells
        (_, apart, count, k), labels, group, coming, end = by_cell.shape, out.shape[1], -1, 0, 0
        # Label 0 has spare cells, which lie after the addresses of all labels' cells.
        starts = np.zeros(1 + labels + count * k, np.int64)
        starts[0] = np.int64(starts.ctypes.data) + 8 * (1 + labels)
        # Multiplying and shifting is quicker than dividing by the bins, and exact for codes below 2³¹.
        shift = np.uint64(31 + math.ceil(math.log2(table.shape[1] // count)))
        factor = (np.uint64(1) << shift) // np.uint64(table.shape[1] // count) + np.uint64(1)
    for n in range(len(events)):
        first, stop = offsets[events[n]], offsets[events[n] + 1]
        if scattered:
            prefetch_row(offsets, events[min(n + 6, last)], 8)
            prefetch_event(offsets, code, label, events[min(n + 3, last)])
        tracks, rows = (code, label, first, stop), (table, sets[n] * table.shape[1])
        if cells is None:
            sum_rows(sizes, tracks, rows, (out, n * out.shape[1]), (further, n), None)
        else:
            if groups[n] != group:
                group = groups[n]
                coming = np.int64(by_cell.ctypes.data) + (group + 1) * by_cell.strides[0]
                end = coming + by_cell.strides[0]
                for i in range(labels):
                    starts[1 + i] = coming - by_cell.strides[0] + i % apart * by_cell.strides[1]
            for _ in range(min((end - coming) // _LINE, (stop - first) // 4)):
                prefetch(coming)  # the sums of the next group
                coming += _LINE
            sum_rows(sizes, tracks, rows, (out, n * out.shape[1]), (further, n), (starts, factor, shift))


@kernel(error_model="numpy")
def sum_by_cell(
    offsets: np.ndarray,
    code: np.ndarray,
    window: np.ndarray,
    rings: np.ndarray,
    factors: np.ndarray,
    event_set: np.ndarray,
    event_group: np.ndarray,
    order: np.ndarray,
    table: np.ndarray,
    width: tuple[int, ...],
    out: np.ndarray,
) -> None:
    """Add each track's row of the table, times its factors, to out[group, ring, window, cell, weighting]."""
    last, (_, levels, windows, cells, weightings, _) = len(order) - 1, out.shape
    bins, coming, end, group = np.uint32(table.shape[1] // cells), 0, 0, -1
    for n in range(len(order)):
        event, following, later = order[n], order[min(n + 1, last)], order[min(n + 3, last)]
        prefetch_event(offsets, code, window, later)
        for weighting in range(weightings):
            prefetch_event(offsets, factors[weighting], rings[weighting], later)
        for track in range(np.uint64(offsets[following]), np.uint64(offsets[following + 1])):
            prefetch_row(table, event_set[following] * table.shape[1] + code[track], table.strides[1])
        if event_group[event] != group:
            group = event_group[event]
            coming = np.int64(out.ctypes.data) + (group + 1) * out.strides[0]
            end = coming + out.strides[0]
        for _ in range(min((end - coming) // _LINE, (offsets[event + 1] - offsets[event]) // 3)):
            prefetch(coming)
            coming += _LINE
        rows = event_set[event] * table.shape[1]
        for weighting in range(weightings):
            for track in range(np.uint64(offsets[event]), np.uint64(offsets[event + 1])):
                ring, factor, row = np.int64(rings[weighting, track]), factors[weighting, track], code[track]
                if ring < levels:
                    selection = (group * levels + ring) * windows + window[track]
                    place = (selection * cells + np.uint32(row) // bins) * weightings + weighting
                    add_row(out, place, table, rows + row, width, factor)


@kernel
def sum_by_bin(
    offsets: np.ndarray,
    code: np.ndarray,
    rings: np.ndarray,
    factors: np.ndarray,
    map_bins: np.ndarray,
    event_set: np.ndarray,
    event_owner: np.ndarray,
    table: np.ndarray,
    species: int,
    out: np.ndarray,
) -> None:
    """Add one identity of each counted track, times its factor, to out[owner, ring, bin of a map]."""
    for event, owner in enumerate(event_owner):
        weights, sums = table[event_set[event]], out[owner]
        for track in range(offsets[event], offsets[event + 1]):
            if factors[track] and map_bins[track] < sums.shape[1]:
                sums[rings[track], map_bins[track]] += factors[track] * weights[code[track], species]


@numba.njit(inline="always")
def _add_monomials(
    monomials: np.ndarray,
    size: int,
    first: int,
    species: int,
    last: int,
    parents: np.ndarray,
    factors: np.ndarray,
    sums: np.ndarray,
) -> None:
    """The last row of `monomials` holds ones."""
    padded = size + -size % LANES
    for place in range(np.uint64(first), np.uint64(first + species)):
        for track in range(np.uint64(size), np.uint64(padded)):
            monomials[place, track] = 0.0
        sums[place] += summed_product(monomials, place, place, len(monomials) - 1, padded)
    for place in range(np.uint64(first + species), np.uint64(last)):
        sums[place] += summed_product(monomials, place, parents[place], factors[place], padded)


@kernel(error_model="numpy", fastmath={"reassoc", "contract"})
def sum_dual_powers(
    offsets: np.ndarray,
    code: np.ndarray,
    window: np.ndarray,
    rings: np.ndarray,
    track_factors: np.ndarray,
    weightings: np.ndarray,
    event_set: np.ndarray,
    event_owner: np.ndarray,
    table: np.ndarray,
    width: tuple[int, ...],
    level: int,
    duals: np.ndarray,
    species: tuple[int, ...],
    starts: np.ndarray,
    parents: np.ndarray,
    factors: np.ndarray,
    out: np.ndarray,
) -> None:
    """Add the monomials of each track's dual weights to out[event].

    `duals` is (owners, windows, cells or 1, features, species), and `species` the `width_of` it.
    The monomials of a window fill the places from `starts[window]`: first its dual weights, then
    products `parents[place]` × `factors[place]` of earlier places. The tracks of an event are collected
    by window, so that the inner loops run over tracks and vectorise.
    """
    (_, windows, cells, _, _), last, k = duals.shape, len(code) - 1, len(species)
    monomials, held = np.ones((out.shape[1] + 1, _BLOCK + 2 * LANES)), np.zeros(windows, np.int64)
    per_cell = np.uint32(table.shape[1] // cells)
    for event in range(len(out)):
        rows, matrices, sums = event_set[event] * table.shape[1], event_owner[event] * windows, out[event]
        for track in range(np.uint64(offsets[event]), np.uint64(offsets[event + 1])):
            ahead = min(track + np.uint64(AHEAD), np.uint64(last))
            prefetch_row(table, rows + code[ahead], table.strides[1])
            coming = (matrices + window[ahead]) * cells + np.uint32(code[ahead]) // per_cell
            prefetch_row(duals, coming, 8 * k * len(width))
            ring = rings[0, track]
            for weighting in range(1, len(rings)):
                ring = min(ring, rings[weighting, track])
            if ring > level:
                continue
            w, row = window[track], np.uint32(code[track])
            first, slot = np.uint32(starts[w]), np.uint32(held[w])
            matrix = (matrices + w) * cells + row // per_cell
            for a, dual in enumerate(row_times(table, rows + row, width, duals, matrix, species)):
                of_a = np.uint32(weightings[a])
                factor = track_factors[of_a, track] * (rings[of_a, track] <= level)
                monomials[np.uint32(first + a), slot] = dual * factor
            held[w] += 1
            if held[w] == _BLOCK:
                _add_monomials(monomials, _BLOCK, starts[w], k, starts[w + 1], parents, factors, sums)
                held[w] = 0
        for v in range(windows):
            if held[v]:
                _add_monomials(monomials, held[v], starts[v], k, starts[v + 1], parents, factors, sums)
                held[v] = 0
