"""The loops over tracks, compiled and free of the GIL.

Importing numba is slow, so this module is imported only where it is used. Indices are unsigned where
it matters, which spares numba's test for negative ones.
"""

from __future__ import annotations

import numpy as np
from numba import njit

from idfit.events.piece import CUT, INVALID, OUTSIDE_CELLS, UNCLASSED

kernel = njit(cache=True, nogil=True, error_model="numpy")


def frozen(array: np.ndarray) -> np.ndarray:
    """A contiguous, read-only view. numba would compile again for each other kind of array."""
    view = np.ascontiguousarray(array).view()
    view.flags.writeable = False
    return view


@kernel
def find_runs(ids: np.ndarray, starts: np.ndarray) -> int:
    """Fill `starts` with the offsets of the runs of equal ids, and return the number of runs."""
    starts[0] = 0
    found = np.uint64(1)
    previous = ids[0]
    for i in range(len(ids)):
        starts[found] = i
        found += np.uint64(ids[i] != previous)
        previous = ids[i]
    starts[found] = len(ids)
    return int(found)


@kernel
def add_axis(
    code: np.ndarray,
    values: np.ndarray,
    edges: np.ndarray,
    bins: np.ndarray,
    size: int,
    outside: int,
    invalid: int,
    sentinel: float,
) -> None:
    """Append one axis to the flat index `code`. A negative code says why a track is out, and stays.

    `outside` and `invalid` are the bins, or the negative codes, of values beyond the axis and of values
    that are not finite or equal `sentinel`.
    """
    intervals = len(edges) - 1
    low, high = edges[0], edges[intervals]
    scale = intervals / (high - low)
    for i in range(len(values)):
        value = np.float64(values[i])
        valid = (abs(value) < np.inf) & (value != sentinel)
        inside = valid & (value >= low) & (value < high)
        x = value if inside else low
        if len(bins) == 0:
            # The guess can be one off through rounding; the edges decide.
            guess = min(int((x - low) * scale), intervals - 1)
            found = guess - (x < edges[np.uint64(guess)]) + (x >= edges[np.uint64(guess + 1)])
        else:
            found, span = 0, intervals
            while span > 1:
                half = span >> 1
                found += half * (x >= edges[np.uint64(found + half)])
                span -= half
            found = bins[np.uint64(found)]
        found = found if inside & (found >= 0) else (outside if valid else invalid)
        before = code[i]
        code[i] = before if before < 0 else (found if found < 0 else before * size + found)


@kernel
def compact(
    offsets: np.ndarray,
    classes: np.ndarray,
    selected: np.ndarray,
    code: np.ndarray,
    label: np.ndarray,
    counts: np.ndarray,
    kept_code: np.ndarray,
    kept_label: np.ndarray,
) -> tuple[int, int, int, int, int]:
    """Copy the kept tracks and count them per event. `selected` and `label` may be empty.

    Returns the numbers of tracks: in kept events, selected, outside the cells, invalid, and kept.
    """
    kept = np.uint64(0)
    seen = chosen = outside = invalid = 0
    for event in range(len(classes)):
        before = kept
        if classes[event] < UNCLASSED:
            seen += offsets[event + 1] - offsets[event]
            for i in range(np.uint64(offsets[event]), np.uint64(offsets[event + 1])):
                value = code[i]
                if len(selected):
                    # Arithmetic, because a branch on a selection is unpredictable.
                    value = CUT + (value - CUT) * np.int64(selected[i])
                kept_code[kept] = value
                if len(label):
                    kept_label[kept] = label[i]
                kept += np.uint64(value >= 0)
                chosen += value != CUT
                outside += value == OUTSIDE_CELLS
                invalid += value == INVALID
        counts[event] = kept - before
    return seen, chosen, outside, invalid, int(kept)


@kernel
def hash_into(ids: np.ndarray, key: np.uint64, size: int, out: np.ndarray) -> None:
    """Map ids evenly onto ``range(size)`` with the SplitMix64 generator, whose stream `key` picks."""
    for i in range(len(ids)):
        z = ids[i] * np.uint64(0x9E3779B97F4A7C15) + key
        z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
        z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
        z ^= z >> np.uint64(31)
        out[i] = ((z >> np.uint64(32)) * np.uint64(size)) >> np.uint64(32)


@kernel
def count_codes(offsets: np.ndarray, code: np.ndarray, rows: np.ndarray, counts: np.ndarray) -> None:
    """Histogram the tracks of each event into its row of `counts`. A negative row skips the event."""
    for event in range(len(rows)):
        if rows[event] >= 0:
            row = np.uint64(rows[event])
            for i in range(np.uint64(offsets[event]), np.uint64(offsets[event + 1])):
                counts[row, code[i]] += 1
