"""The compiled loops over tracks. Labels are 0 (not counted) or 1 + ring × windows + window.

A `table` is (sets of templates, cells × bins, columns), and a track's code is its row. Indices are made
unsigned in the inner loops, since numba checks every signed one for counting from the end.
"""

from __future__ import annotations

import numba
import numpy as np

from idfit.utilities import kernel

# The tracks of one event and window go through in blocks, padded to whole vectors of the processor.
_BLOCK, _VECTOR = 256, 16


def by_group(groups: np.ndarray) -> np.ndarray:
    """The order in which to take events, so that the tables of one group stay in the processor's cache."""
    if not (last := groups.max(initial=0)):
        return np.arange(len(groups))
    return np.argsort(groups.astype(np.min_scalar_type(last)), kind="stable")


def fixed_length(length: int) -> tuple[int, ...]:
    """A length in the form of a tuple. numba compiles a kernel for each, and unrolls the loops over it."""
    return (0,) * length


@kernel
def sum_by_label(
    offsets: np.ndarray,
    code: np.ndarray,
    label: np.ndarray | None,
    events: np.ndarray,
    event_set: np.ndarray,
    table: np.ndarray,
    columns: tuple[int, ...],
    labels: int,
) -> np.ndarray:
    """The first `columns` of the table, summed over the tracks of `events`: (events, 1 + labels, columns).

    Without `label`, all tracks have the label 1.
    """
    out: np.ndarray = np.zeros((len(events), 1 + labels, len(columns)))
    for n, event in enumerate(events):
        rows, sums = table[event_set[event]], out[n]
        for track in range(np.uint64(offsets[event]), np.uint64(offsets[event + 1])):
            row = np.uint64(code[track])
            own = np.uint64(1 if label is None else label[track])
            for column in range(len(columns)):
                sums[own, column] += rows[row, column]
    return out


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
    columns: tuple[int, ...],
    out: np.ndarray,
) -> None:
    """Add each track's row of the table, times its factors, to out[group, ring, window, cell, weighting]."""
    _, levels, _, cells, weightings, _ = out.shape
    bins = np.uint32(table.shape[1] // cells)
    for event in order:
        rows, sums = table[event_set[event]], out[event_group[event]]
        for weighting in range(np.uint64(weightings)):
            for track in range(np.uint64(offsets[event]), np.uint64(offsets[event + 1])):
                ring = rings[weighting, track]
                if ring >= levels:
                    continue
                row, factor = np.uint32(code[track]), np.float64(factors[weighting, track])
                cell, own = row // bins, window[track]
                for column in range(len(columns)):
                    sums[ring, own, cell, weighting, column] += factor * rows[row, column]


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
    tracks: int,
    first: int,
    species: int,
    stop: int,
    parents: np.ndarray,
    factors: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Sum the rows `first` to `stop` over the tracks. The first rows are given, and the others products."""
    padded = np.uint64(tracks + -tracks % _VECTOR)
    for place in range(np.uint64(first), np.uint64(first + species)):
        for track in range(np.uint64(tracks), padded):
            monomials[place, track] = 0.0
        total = 0.0
        for track in range(padded):
            total += monomials[place, track]
        sums[place] += total
    for place in range(np.uint64(first + species), np.uint64(stop)):
        parent, factor, total = parents[place], factors[place], 0.0
        for track in range(padded):
            product = monomials[parent, track] * monomials[factor, track]
            monomials[place, track] = product
            total += product
        sums[place] += total


@kernel(error_model="numpy", fastmath={"reassoc", "contract"})
def sum_dual_powers(
    offsets: np.ndarray,
    code: np.ndarray,
    window: np.ndarray,
    rings: np.ndarray,
    track_factors: np.ndarray,
    weightings: np.ndarray,
    events: np.ndarray,
    event_set: np.ndarray,
    event_owner: np.ndarray,
    table: np.ndarray,
    features: tuple[int, ...],
    level: int,
    duals: np.ndarray,
    species: tuple[int, ...],
    starts: np.ndarray,
    parents: np.ndarray,
    factors: np.ndarray,
) -> np.ndarray:
    """The monomials of the dual weights, summed over the tracks of `events`: (events, monomials).

    `duals` is (owners, windows, cells or 1, species, features). The monomials of a window fill the places
    from `starts[window]`: first its dual weights, then products `parents[place]` × `factors[place]` of
    earlier places. Tracks are first sorted by window, so that the inner loops run over tracks and vectorise.
    """
    _, windows, cells, _, _ = duals.shape
    bins = np.uint32(table.shape[1] // cells)
    out: np.ndarray = np.zeros((len(events), len(parents)))
    monomials = np.zeros((len(parents), _BLOCK + _VECTOR))
    members, sizes = np.empty((windows, _BLOCK), np.uint64), np.zeros(windows, np.uint64)
    looked_up = np.empty((_BLOCK, len(features)))
    for n, event in enumerate(events):
        rows = table[event_set[event]]
        for first in range(offsets[event], offsets[event + 1], _BLOCK):
            sizes[:] = 0
            for track in range(np.uint64(first), np.uint64(min(first + _BLOCK, offsets[event + 1]))):
                ring = rings[0, track]
                for weighting in range(1, len(rings)):
                    ring = min(ring, rings[weighting, track])
                own = window[track]
                members[own, sizes[own]] = track
                sizes[own] += np.uint64(ring <= level)
            for w in range(windows):
                if not sizes[w]:
                    continue
                # A short loop of its own lets the processor fetch many rows from memory at once.
                for i in range(sizes[w]):
                    row = np.uint64(code[members[w, i]])
                    for p in range(len(features)):
                        looked_up[i, p] = rows[row, p]
                matrices = duals[event_owner[event], w]
                for i in range(sizes[w]):
                    track = members[w, i]
                    cell = np.uint32(code[track]) // bins
                    for a in range(len(species)):
                        weight = 0.0
                        for p in range(len(features)):
                            weight += matrices[cell, a, p] * looked_up[i, p]
                        of_a = np.uint64(weightings[a])
                        factor = track_factors[of_a, track] if rings[of_a, track] <= level else 0.0
                        monomials[np.uint64(starts[w] + a), i] = weight * factor
                _add_monomials(
                    monomials,
                    np.int64(sizes[w]),
                    starts[w],
                    len(species),
                    starts[w + 1],
                    parents,
                    factors,
                    out[n],
                )
    return out
