"""The compiled loops over tracks. Labels are 0 (not counted) or 1 + ring × windows + window.

A `table` is (sets of templates, cells × bins, columns), and a track's code is its row. Indices are made
unsigned in the inner loops, since numba checks every signed one for counting from the end.
"""

from __future__ import annotations

import numba
import numpy as np

from idfit.utilities import kernel

# The number of events that are worked on side by side. Their sums must fit into the processor's cache.
_LANES = 128
_NEARBY_EVENTS = 2**16


def by_group(groups: np.ndarray) -> np.ndarray:
    """Return an order of the events in which the tables of one group stay in the processor's cache.

    Events are sorted by group only within blocks of nearby events, so that their tracks stay in the cache
    too.
    """
    last = groups.max(initial=0)
    if not last:
        return np.arange(len(groups))
    groups = groups.astype(np.min_scalar_type(last))
    starts = range(0, len(groups), _NEARBY_EVENTS)
    return np.concatenate([s + np.argsort(groups[s : s + _NEARBY_EVENTS], kind="stable") for s in starts])


def fixed_length(length: int) -> tuple[int, ...]:
    """Encode a length as a tuple of so many zeros, which makes it a compile-time constant for numba.

    numba compiles a kernel for each such length, and unrolls the loops over it.
    """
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
        rows = table[event_set[event]]
        sums = out[n]
        for track in range(np.uint64(offsets[event]), np.uint64(offsets[event + 1])):
            row = np.uint64(code[track])
            track_label = np.uint64(1 if label is None else label[track])
            for column in range(len(columns)):
                sums[track_label, column] += rows[row, column]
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
        rows = table[event_set[event]]
        sums = out[event_group[event]]
        event_weight = 1.0 if event_weights is None else event_weights[event]
        for weighting in range(np.uint64(weightings)):
            slot = slots[np.int64(weighting) % len(slots)]
            for track in range(np.uint64(offsets[event]), np.uint64(offsets[event + 1])):
                ring = rings[weighting, track]
                if ring >= levels or factors[weighting, track] == 0:
                    continue
                row = np.uint32(code[track])
                factor = event_weight * factors[weighting, track]
                cell = row // bins
                track_slot = slot[track]
                for column in range(len(columns)):
                    sums[ring, track_slot, cell, weighting, column] += factor * rows[row, column]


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
    """Add the identity w_species of each counted track, times its factor, to out[owner, ring, map bin].

    `rings`, `factors` and `map_bins` have one entry for each track. Tracks outside the map are skipped.
    """
    for event, owner in enumerate(event_owner):
        weights = table[event_set[event]]
        sums = out[owner]
        for track in range(offsets[event], offsets[event + 1]):
            if factors[track] and map_bins[track] < sums.shape[1]:
                sums[rings[track], map_bins[track]] += factors[track] * weights[code[track], species]


@numba.njit(inline="always")
def _assign_lanes(tracks: np.ndarray, lanes: np.ndarray, row_starts: np.ndarray, start: int) -> int:
    """Lay out the tracks of a block of events in rows, where row k holds the k-th track of each event.

    `tracks` is the number of tracks of each event. The lane of an event is its position within every row.
    Lanes are assigned by falling number of tracks, so that no row has gaps. This fills `lanes` and
    `row_starts`, the latter beginning at `start`, and returns the number of rows.
    """
    rows = 0
    for count in tracks:
        rows = max(rows, count)
    events_with = np.zeros(rows + 1, np.int64)
    for count in tracks:
        events_with[count] += 1
    events_with_more = np.zeros(rows + 1, np.int64)
    for count in range(rows, 0, -1):
        events_with_more[count - 1] = events_with_more[count] + events_with[count]

    row_starts[0] = start
    for row in range(rows):
        row_starts[row + 1] = row_starts[row] + events_with_more[row]
    next_lane = events_with_more
    for event in range(len(tracks)):
        lanes[event] = next_lane[tracks[event]]
        next_lane[tracks[event]] += 1
    return rows


@numba.njit(inline="always")
def _add_row(
    weights: np.ndarray,
    start: np.uint64,
    length: np.uint64,
    first: int,
    stop: int,
    parents: np.ndarray,
    factors: np.ndarray,
    monomials: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Add the monomials `first` to `stop` of one row of tracks to the `sums`, (monomials, lanes)."""
    for a in range(np.uint64(len(weights))):
        mean = np.uint64(first) + a
        for lane in range(length):
            monomials[mean, lane] = weights[a, start + lane]
            sums[mean, lane] += weights[a, start + lane]
    for place in range(np.uint64(first + len(weights)), np.uint64(stop)):
        parent = parents[place]
        factor = factors[place]
        for lane in range(length):
            product = monomials[parent, lane] * monomials[factor, lane]
            monomials[place, lane] = product
            sums[place, lane] += product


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
    """The monomials of the dual weights, summed over the tracks of each of `events`: (monomials, events).

    The inner loops run over events, so that they vectorise however few tracks an event has.

    Parameters
    ----------
    window_of_label
        The window of each label, or the number of windows if it is not counted. Without `label`, all tracks
        have the label 1.
    track_factors, weightings
        Factors on the weights, (weightings, tracks), and the weighting of each species.
    duals
        (owners, windows, cells or 1, species, features).
    starts, parents, factors
        The `window_starts`, `parents` and `factors` of `Monomials`. The first monomials of a window are its
        dual weights.
    """
    _, windows, cells, _, _ = duals.shape
    bins = np.uint32(table.shape[1] // cells)
    width = len(features)
    flat_table = table.reshape(-1)
    flat_duals = duals.reshape(-1)
    out = np.empty((len(parents), len(events)))
    monomials = np.empty((len(parents), _LANES))
    sums = np.empty((len(parents), _LANES))
    lanes = np.empty((windows, _LANES), np.uint64)
    rows = np.empty(windows, np.int64)

    for first in range(0, len(events), _LANES):
        block = events[first : first + _LANES]
        # List the counted tracks of the block, and count those of each event and window.
        max_tracks = total = 0
        for event in block:
            max_tracks = max(max_tracks, offsets[event + 1] - offsets[event])
            total += offsets[event + 1] - offsets[event]
        counted = np.empty(total + 1, np.uint64)
        ends = np.zeros(len(block) + 1, np.uint64)
        windows_of = np.empty(total + 1, np.uint8)
        row_of = np.empty(total + 1, np.uint32)
        tracks = np.zeros((windows + 1, len(block)), np.int64)
        listed = np.uint64(0)
        for n in range(np.uint64(len(block))):
            for track in range(np.uint64(offsets[block[n]]), np.uint64(offsets[block[n] + 1])):
                window = window_of_label[1 if label is None else label[track]]
                counted[listed] = track
                windows_of[listed] = window
                row_of[listed] = tracks[window, n]
                tracks[window, n] += 1
                listed += np.uint64(window < windows)
            ends[n + np.uint64(1)] = listed

        row_starts = np.empty((windows, max_tracks + 1), np.uint64)
        start = 0
        for w in range(windows):
            rows[w] = _assign_lanes(tracks[w], lanes[w], row_starts[w], start)
            start += tracks[w].sum()

        weights = np.empty((len(species), np.int64(listed)))
        for n in range(np.uint64(len(block))):
            first_row = np.uint64(event_set[block[n]] * table.shape[1])
            first_window = np.uint64(event_owner[block[n]] * windows)
            for i in range(ends[n], ends[n + np.uint64(1)]):
                track = counted[i]
                window = windows_of[i]
                place = row_starts[window, row_of[i]] + lanes[window, n]
                track_code = np.uint32(code[track])
                row = (first_row + track_code) * np.uint64(width)
                cell = (first_window + window) * np.uint64(cells) + track_code // bins
                matrix_start = cell * np.uint64(len(species) * width)
                for a in range(len(species)):
                    weight = 0.0
                    for p in range(width):
                        weight += (
                            flat_duals[matrix_start + np.uint64(a * width + p)]
                            * flat_table[row + np.uint64(p)]
                        )
                    if track_factors is not None:
                        weight *= track_factors[np.uint64(weightings[a]), track]
                    weights[a, place] = weight

        for place in range(np.uint64(len(parents))):
            for lane in range(_LANES):
                sums[place, lane] = 0.0
        for w in range(windows):
            for k in range(rows[w]):
                length = row_starts[w, k + 1] - row_starts[w, k]
                _add_row(
                    weights,
                    row_starts[w, k],
                    length,
                    starts[w],
                    starts[w + 1],
                    parents,
                    factors,
                    monomials,
                    sums,
                )
            for place in range(np.uint64(starts[w]), np.uint64(starts[w + 1])):
                for n in range(np.uint64(len(block))):
                    out[place, np.uint64(first) + n] = sums[place, lanes[w, n]]
    return out
