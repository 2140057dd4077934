"""The loops over tracks, compiled and free of the GIL.

Importing numba is slow, so this module is imported only where it is used. Indices are unsigned where
it matters, which spares numba's test for negative ones.
"""

from __future__ import annotations

from typing import Any

import numba
import numpy as np

from idfit import utilities

_BLOCK = 2048
_AXIS_BLOCK = 512

kernel = utilities.kernel(error_model="numpy")


def frozen(array: np.ndarray) -> np.ndarray:
    """Return a contiguous, read-only view, since numba compiles anew for each other kind of array."""
    view = np.ascontiguousarray(array).view()
    view.flags.writeable = False
    return view


@kernel
def find_runs(ids: np.ndarray, starts: np.ndarray) -> int:
    """Find the runs of adjacent equal ids, and return their number.

    `ids` has the shape (rows,). `starts`, of shape (rows + 1,), receives the first row of each run and then
    the number of rows.
    """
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
    """Return the i for which ``edges[i] <= value < edges[i + 1]``, by a bisection without branches."""
    found = 0
    span = len(edges) - 1
    while span > 1:
        half = span >> 1
        found += half * (value >= edges[np.uint64(found + half)])
        span -= half
    return found


@numba.njit(forceinline=True)
def _select(condition: Any, chosen: Any, other: Any) -> Any:
    """Choose between two values that are already computed, which compiles to a vector instruction."""
    return chosen if condition else other


@numba.njit(forceinline=True)
def _extended_code(before: Any, value: Any, found: Any, rules: tuple[Any, ...]) -> Any:
    """Return ``before * size + bin``, where the bin is `found` if the value lies on the axis.

    A negative code `before` is returned unchanged, and a negative bin is returned by itself.
    """
    low, high, infinity, missing, beyond, faulty, size = rules
    new = _select((value >= low) & (value < high), found, beyond)
    new = _select((abs(value) < infinity) & (value != missing), new, faulty)
    factor = _select(before < 0, np.int32(1), _select(new < 0, np.int32(0), size))
    return before * factor + _select(before < 0, np.int32(0), new)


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
    """Extend the flat bin index of each track by one axis, in place: ``code = code * size + bin``.

    `code` and `values` have the shape (tracks,). A negative code says why a track is left out, and is never
    changed. A value beyond the axis gets the bin `outside`, and one that is not finite or equals `sentinel`
    gets the bin `invalid`. If that bin is negative, it becomes the code. `edges`, `bins` and `margin` come
    from a `Grid`, and all arithmetic is done in the type of the edges.

    The first loop computes each bin as if the edges were evenly spaced. It has no table look-ups, so that it
    compiles to vector instructions. The second loop corrects the values near an edge by bisection.
    """
    real = edges.dtype.type
    integer = np.int32
    evenly_spaced = margin < 0.5
    low = edges[0]
    high = edges[-1]
    half = real(0.5)
    infinity = real(np.inf)
    missing = real(sentinel)
    scale = real((len(edges) - 1) / (np.float64(high) - low) if evenly_spaced else 0.0)
    safe_distance = real(0.5 - margin)
    origin = low if evenly_spaced else real(0)
    # The codes as they were, and the values near an edge, are kept for the bisection.
    old_codes = np.empty(_AXIS_BLOCK, np.int32)
    near_edge_values = np.empty(_AXIS_BLOCK, edges.dtype)
    rules = (low, high, infinity, missing, integer(outside), integer(invalid), integer(size))
    for start in range(0, len(values), _AXIS_BLOCK):
        given = values[start : start + _AXIS_BLOCK]
        codes = code[start : start + _AXIS_BLOCK]
        block = near_edge_values[: len(given)]
        needs_bisection = False
        for i in range(len(block)):
            value = real(given[i])
            old_codes[i] = codes[i]
            place = (value - origin) * scale if (value >= low) & (value < high) else half
            guess = np.floor(place)
            near_edge = (value >= low) & (value < high) & (abs(place - guess - half) >= safe_distance)
            block[i] = _select(near_edge, value, infinity)
            needs_bisection = needs_bisection | near_edge
            codes[i] = _extended_code(old_codes[i], value, integer(guess), rules)
        for i in range(len(block) if needs_bisection else 0):
            if block[i] < infinity:
                exact = bins[np.uint64(_interval(edges, block[i]))]
                codes[i] = _extended_code(
                    old_codes[i], block[i], integer(exact if exact >= 0 else outside), rules
                )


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
    """Copy the tracks for which `keep` is true to `kept_code` and `kept_label`, and count them in each event.

    `keep`, `code` and `label` have the shape (tracks,), but `label` may be empty. `offsets` has the shape
    (events + 1,), and `counts` (events,).

    Every track is written, and overwritten if it is not kept, so the outputs need one spare element. This
    avoids a branch on the selection and a loop for each event, which the processor could not predict.
    """
    kept = np.uint64(0)
    event = 0
    previous = 0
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
    """Concatenate the slices ``values[starts[n]:stops[n]]`` into `out`."""
    done = np.uint64(0)
    for n in range(len(starts)):
        for i in range(np.uint64(starts[n]), np.uint64(stops[n])):
            out[done] = values[i]
            done += np.uint64(1)


@kernel
def fold_codes(code: np.ndarray, label: np.ndarray, folding: Any, low: np.ndarray, high: np.ndarray) -> None:
    """Bit-pack codes and labels into the arrays `low` and `high` of a `Codes`. `label` may be empty."""
    bits, smallest_label, two_per_byte = folding
    rest = np.empty(2 * len(high), np.uint8) if two_per_byte else high
    rest[-1] = 0
    for i in range(len(code)):
        low[i] = code[i]
        rest[i] = (code[i] >> 16) << (bits & 7)
    for i in range(len(label)):
        rest[i] |= label[i] - smallest_label
    for i in range(np.uint64(len(high) * two_per_byte)):
        high[i] = rest[i + i] | rest[i + i + np.uint64(1)] << 4


@kernel
def unfold_codes(
    low: np.ndarray, high: np.ndarray, folding: Any, code: np.ndarray, label: np.ndarray
) -> None:
    """Fill `code` and `label` from the bit-packed arrays `low` and `high` that `fold_codes` wrote."""
    bits, smallest_label, two_per_byte = folding
    rest = high
    if two_per_byte:
        rest = np.empty(2 * len(high), np.uint8)
        for i in range(np.uint64(len(high))):
            rest[i + i], rest[i + i + np.uint64(1)] = high[i] & 15, high[i] >> 4
    for i in range(len(code)):
        code[i] = (rest[i] >> (bits & 7)) << 16 | low[i]
    for i in range(len(label)):
        label[i] = (rest[i] & (1 << bits) - 1) + smallest_label


@kernel
def mark_among(
    codes: np.ndarray, labels: np.ndarray, code: np.ndarray, label: np.ndarray, marks: np.ndarray
) -> bool:
    """Find the tracks (`code`, `label`) as a subsequence of the tracks (`codes`, `labels`).

    Set the bit of each matching track in the 64-bit words of `marks`, and return whether all were found.
    """
    one = np.uint64(1)
    wanted = np.uint64(len(code))
    n = np.uint64(0)
    for word in range(np.uint64(len(marks))):
        first = word * np.uint64(64)
        bits = np.uint64(0)
        if wanted - n > np.uint64(len(codes)) - first:
            return False
        for i in range(first, min(first + np.uint64(64), np.uint64(len(codes)))):
            if n < wanted and codes[i] == code[n] and (not len(label) or labels[i] == label[n]):
                bits = bits | one << (i - first)
                n = n + one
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
    """Copy the tracks whose bit is set in `marks` to `code` and `label`. The labels may be empty."""
    n = np.uint64(0)
    for word in range(np.uint64((len(codes) + 63) // 64)):
        first = word * np.uint64(64)
        bits = marks[word]
        for i in range(first, min(first + np.uint64(64), np.uint64(len(codes)))):
            # Each is written, and overwritten unless it is marked.
            if n < np.uint64(len(code)):
                code[n] = codes[i]
                if len(label):
                    label[n] = labels[i]
            n = n + (bits & np.uint64(1))
            bits = bits >> np.uint64(1)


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
    """Add 1 to ``counts[rows[event], code[track]]`` for each track of each of the given `events`.

    For a chunk of n events, `offsets` has the shape (n + 1,), `rows` (n,), and `code` (tracks,). `counts` has
    the shape (rows, codes).
    """
    for event in events:
        row = np.uint64(rows[event])
        for i in range(np.uint64(offsets[event]), np.uint64(offsets[event + 1])):
            counts[row, code[i]] += 1
