"""The compiled loops over tracks. Labels are 0 (not counted) or 1 + ring × windows + window.

A `table` is (sets of templates, cells × bins, columns), and a track's code is its row. Indices are made
unsigned in the inner loops, since numba checks every signed one for counting from the end.
"""

from __future__ import annotations

import numba
import numpy as np

from idfit.utilities import kernel

# The tracks of one event and window go through in blocks, padded to whole vectors of the processor.
_BLOCK, _VECTOR = 256, 8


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
    slots: np.ndarray,
    rings: np.ndarray,
    factors: np.ndarray,
    event_set: np.ndarray,
    event_group: np.ndarray,
    event_weights: np.ndarray | None,
    order: np.ndarray,
    table: np.ndarray,
    columns: tuple[int, ...],
    out: np.ndarray,
) -> None:
    """Add each track's row of the table, times its factors, to out[group, ring, slot, cell, weighting].

    The arguments `slots`, `rings` and `factors` are those of a `CountedInPart`.
    """
    _, levels, _, cells, weightings, _ = out.shape
    bins = np.uint32(table.shape[1] // cells)
    for event in order:
        rows, sums = table[event_set[event]], out[event_group[event]]
        event_weight = 1.0 if event_weights is None else event_weights[event]
        for weighting in range(np.uint64(weightings)):
            slot = slots[np.int64(weighting) % len(slots)]
            for track in range(np.uint64(offsets[event]), np.uint64(offsets[event + 1])):
                ring = rings[weighting, track]
                if ring >= levels or factors[weighting, track] == 0:
                    continue
                row, factor = np.uint32(code[track]), event_weight * factors[weighting, track]
                cell, own = row // bins, slot[track]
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
    label: np.ndarray | None,
    window_of_label: np.ndarray,
    track_factors: np.ndarray | None,
    weightings: np.ndarray,
    events: np.ndarray,
    event_set: np.ndarray,
    event_owner: np.ndarray,
    table: np.ndarray,
    features: tuple[int, ...],
    duals: np.ndarray,
    species: tuple[int, ...],
    starts: np.ndarray,
    parents: np.ndarray,
    factors: np.ndarray,
) -> np.ndarray:
    """The monomials of the dual weights, summed over the tracks of `events`: (events, monomials).

    Tracks are first sorted by window, so that the inner loops run over tracks and vectorise.

    Parameters
    ----------
    window_of_label
        The number of windows for a label that is not counted. Without `label`, all tracks have the label 1.
    track_factors, weightings
        Factors on the weights, (weightings, tracks), and the weighting of each species.
    duals
        (owners, windows, cells or 1, species, features).
    starts, parents, factors
        As in `Monomials`. The first monomials of a window are its dual weights.
    """
    _, windows, cells, _, _ = duals.shape
    bins, width, size = np.uint32(table.shape[1] // cells), len(features), len(species) * len(features)
    flat_table, flat_duals = table.reshape(-1), duals.reshape(-1)
    out: np.ndarray = np.zeros((len(events), len(parents)))
    monomials = np.zeros((len(parents), _BLOCK + _VECTOR))
    members, sizes = np.empty((windows + 1, _BLOCK), np.uint64), np.zeros(windows + 1, np.uint64)
    for n, event in enumerate(events):
        first_row = np.uint64(event_set[event] * table.shape[1])
        for first in range(offsets[event], offsets[event + 1], _BLOCK):
            sizes[:] = 0
            for track in range(np.uint64(first), np.uint64(min(first + _BLOCK, offsets[event + 1]))):
                own = window_of_label[1 if label is None else label[track]]
                members[own, sizes[own]] = track
                sizes[own] += np.uint64(1)
            for w in range(np.uint64(windows)):
                tracks, start = sizes[w], np.uint64(starts[w])
                if not tracks:
                    continue
                first_cell = np.uint64((event_owner[event] * windows + np.int64(w)) * cells)
                for i in range(tracks):
                    bin_ = np.uint32(code[members[w, i]])
                    row = (first_row + bin_) * np.uint64(width)
                    matrix = (first_cell + bin_ // bins) * np.uint64(size)
                    for a in range(len(species)):
                        weight = 0.0
                        for p in range(width):
                            coefficient = flat_duals[matrix + np.uint64(a * width + p)]
                            weight += coefficient * flat_table[row + np.uint64(p)]
                        monomials[start + np.uint64(a), i] = weight
                if track_factors is not None:
                    for a in range(np.uint64(len(species))):
                        of_a = np.uint64(weightings[a])
                        for i in range(tracks):
                            monomials[start + a, i] *= track_factors[of_a, members[w, i]]
                stop = starts[w + np.uint64(1)]
                _add_monomials(
                    monomials, np.int64(tracks), starts[w], len(species), stop, parents, factors, out[n]
                )
    return out
