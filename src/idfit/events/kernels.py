"""The loops over tracks, compiled and free of the GIL.

Importing numba is slow, so this module is imported only where it is used. Indices are unsigned where
it matters, which spares numba's test for negative ones.
"""

from __future__ import annotations

from typing import Any

import numba
import numpy as np

from idfit import utilities

_BLOCK, _AXIS_BLOCK = 2048, 512

kernel = utilities.kernel(error_model="numpy")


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
def _interval(edges: np.ndarray, value: float) -> int:
    """The interval between edges that holds a value, by a bisection without branches."""
    found, span = 0, len(edges) - 1
    while span > 1:
        half = span >> 1
        found += half * (value >= edges[np.uint64(found + half)])
        span -= half
    return found


@numba.njit(forceinline=True)
def _either(condition: Any, chosen: Any, other: Any) -> Any:
    """Both values are computed beforehand, so the choice compiles to a vector instruction and no branch."""
    return chosen if condition else other


@numba.njit(forceinline=True)
def _appended(before: Any, value: Any, found: Any, rules: tuple[Any, ...]) -> Any:
    """The code after the one `before`, for a value whose bin is `found` if it lies on the axis."""
    low, high, endless, missing, beyond, faulty, size = rules
    new = _either((value >= low) & (value < high), found, beyond)
    new = _either((abs(value) < endless) & (value != missing), new, faulty)
    factor = _either(before < 0, np.int32(1), _either(new < 0, np.int32(0), size))
    return before * factor + _either(before < 0, np.int32(0), new)


@kernel
def add_axis(
    code: np.ndarray,
    values: np.ndarray,
    edges: np.ndarray,
    bins: np.ndarray,
    margin: float,
    size: int,
    outside: int,
    invalid: int,
    sentinel: float,
) -> None:
    """Append one axis to the flat index `code`. A negative code says why a track is out, and stays.

    `outside` and `invalid` are the bins, or the negative codes, of values beyond the axis and of values
    that are not finite or equal `sentinel`. `edges`, `bins` and `margin` are those of a `Grid`, and
    all arithmetic is done in the type of its edges.

    Only the bisection has look-ups; the other loops have none, so that they compile to vector instructions.
    """
    real, whole, even = edges.dtype.type, np.int32, margin < 0.5
    low, high, half, endless, missing = edges[0], edges[-1], real(0.5), real(np.inf), real(sentinel)
    scale, sure = real((len(edges) - 1) / (np.float64(high) - low) if even else 0.0), real(0.5 - margin)
    origin = low if even else real(0)
    # The codes as they were, and the values near an edge, are kept for the bisection.
    earlier, native = np.empty(_AXIS_BLOCK, np.int32), np.empty(_AXIS_BLOCK, edges.dtype)
    rules = (low, high, endless, missing, whole(outside), whole(invalid), whole(size))
    for start in range(0, len(values), _AXIS_BLOCK):
        given, codes = values[start : start + _AXIS_BLOCK], code[start : start + _AXIS_BLOCK]
        block = native[: len(given)]
        unsure = False
        for i in range(len(block)):
            value, earlier[i] = real(given[i]), codes[i]
            place = (value - origin) * scale if (value >= low) & (value < high) else half
            guess = np.floor(place)
            near_edge = (value >= low) & (value < high) & (abs(place - guess - half) >= sure)
            block[i], unsure = _either(near_edge, value, endless), unsure | near_edge
            codes[i] = _appended(earlier[i], value, whole(guess), rules)
        for i in range(len(block) if unsure else 0):
            if block[i] < endless:
                exact = bins[np.uint64(_interval(edges, block[i]))]
                codes[i] = _appended(earlier[i], block[i], whole(exact if exact >= 0 else outside), rules)


@kernel
def compact(
    offsets: np.ndarray,
    keep: np.ndarray,
    code: np.ndarray,
    label: np.ndarray,
    counts: np.ndarray,
    kept_code: np.ndarray,
    kept_label: np.ndarray,
) -> None:
    """Copy the kept tracks and count them per event. `label` may be empty.

    Every track is written, and overwritten if it is not kept, so the outputs need one spare place.
    A branch on the selection, or a loop for each event, could not be predicted.
    """
    kept, event, previous = np.uint64(0), 0, 0
    before = np.empty(_BLOCK + 1, np.int64)
    for start in range(0, len(keep) + 1, _BLOCK):
        block = slice(start, start + _BLOCK)
        keeps, codes, labels = keep[block], code[block], label[block]
        for i in range(len(keeps)):
            before[i] = kept
            kept_code[kept] = codes[i]
            if len(labels):
                kept_label[kept] = labels[i]
            kept += np.uint64(keeps[i])
        before[len(keeps)] = kept
        while event < len(counts) and offsets[event + 1] <= start + len(keeps):
            counts[event] = before[offsets[event + 1] - start] - previous
            previous += counts[event]
            event += 1


@kernel
def take_lists(values: np.ndarray, starts: np.ndarray, stops: np.ndarray, out: np.ndarray) -> None:
    """Copy the values from each of `starts` to its stop, one list after the other."""
    done = np.uint64(0)
    for n in range(len(starts)):
        for i in range(np.uint64(starts[n]), np.uint64(stops[n])):
            out[done] = values[i]
            done += np.uint64(1)


@kernel
def fold_codes(code: np.ndarray, label: np.ndarray, folding: Any, low: np.ndarray, high: np.ndarray) -> None:
    """Put codes and labels into the two parts of `Codes`. `label` may be empty."""
    bits, least, halved = folding
    rest = np.empty(2 * len(high), np.uint8) if halved else high
    rest[-1] = 0
    for i in range(len(code)):
        low[i], rest[i] = code[i], (code[i] >> 16) << (bits & 7)
    for i in range(len(label)):
        rest[i] |= label[i] - least
    for i in range(np.uint64(len(high) * halved)):
        high[i] = rest[i + i] | rest[i + i + np.uint64(1)] << 4


@kernel
def unfold_codes(
    low: np.ndarray, high: np.ndarray, folding: Any, code: np.ndarray, label: np.ndarray
) -> None:
    """The inverse of `fold_codes`."""
    bits, least, halved = folding
    rest = high
    if halved:
        rest = np.empty(2 * len(high), np.uint8)
        for i in range(np.uint64(len(high))):
            rest[i + i], rest[i + i + np.uint64(1)] = high[i] & 15, high[i] >> 4
    for i in range(len(code)):
        code[i] = (rest[i] >> (bits & 7)) << 16 | low[i]
    for i in range(len(label)):
        label[i] = (rest[i] & (1 << bits) - 1) + least


@kernel
def mark_among(
    codes: np.ndarray, labels: np.ndarray, code: np.ndarray, label: np.ndarray, marks: np.ndarray
) -> bool:
    """Set a bit for each of the first tracks that makes the second, in order; False if they cannot."""
    one, wanted, n = np.uint64(1), np.uint64(len(code)), np.uint64(0)
    for word in range(np.uint64(len(marks))):
        first, bits = word * np.uint64(64), np.uint64(0)
        if wanted - n > np.uint64(len(codes)) - first:
            return False
        for i in range(first, min(first + np.uint64(64), np.uint64(len(codes)))):
            if n < wanted and codes[i] == code[n] and (not len(label) or labels[i] == label[n]):
                bits, n = bits | one << (i - first), n + one
        marks[word] = bits
    return bool(n == wanted)


@kernel
def take_marked(
    codes: np.ndarray,
    labels: np.ndarray,
    marks: np.ndarray,
    code: np.ndarray,
    label: np.ndarray,
) -> None:
    """Fill `code` and `label` with the marked tracks. The labels may be empty."""
    n = np.uint64(0)
    for word in range(np.uint64((len(codes) + 63) // 64)):
        first, bits = word * np.uint64(64), marks[word]
        for i in range(first, min(first + np.uint64(64), np.uint64(len(codes)))):
            # Each is written, and overwritten unless it is marked.
            if n < np.uint64(len(code)):
                code[n] = codes[i]
                if len(label):
                    label[n] = labels[i]
            n, bits = n + (bits & np.uint64(1)), bits >> np.uint64(1)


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
def count_codes(
    offsets: np.ndarray, code: np.ndarray, events: np.ndarray, rows: np.ndarray, counts: np.ndarray
) -> None:
    """Histogram the tracks of some events, each into its row of `counts`."""
    for event in events:
        row = np.uint64(rows[event])
        for i in range(np.uint64(offsets[event]), np.uint64(offsets[event + 1])):
            counts[row, code[i]] += 1
