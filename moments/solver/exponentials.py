"""The compiled loop over events: each event's series is exponentiated and added to its group."""

from __future__ import annotations

from functools import reduce
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic

from idfit.moments.solver.intrinsics import add_at, item_at, repeated, row_pointer
from idfit.utilities import kernel

# Events of one group go through so many at a time, as a few vectors.
_LANES = 8
_BLOCK = 4 * _LANES


@intrinsic
def _add_term(
    context: Any,
    work: Any,
    totals: Any,
    term: Any,
    place: Any,
    steps: Any,
    scales: Any,
    first: Any,
    stop: Any,
) -> Any:
    """Put Σ scales[r] × work[steps[r, 0]] × work[steps[r, 1]] into work[place], and add it to totals[term].

    The rows of `work` have a `_BLOCK` of events, and those of `totals` have `_LANES` partial sums. With a
    negative `place` it is only added.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        def parts(row: Any) -> list[Any]:
            columns = range(0, _BLOCK, _LANES)
            return [
                row_pointer(context, builder, work, arguments[0], row, _BLOCK, at, _LANES) for at in columns
            ]

        zeros = ir.Constant(ir.VectorType(ir.DoubleType(), _LANES), [-0.0] * _LANES)
        sums = [cgutils.alloca_once_value(builder, zeros) for _ in range(_BLOCK // _LANES)]
        with cgutils.for_range(builder, arguments[7], start=arguments[6]) as loop:
            scale = repeated(builder, item_at(context, builder, scales, arguments[5], loop.index), _LANES)
            rows = (item_at(context, builder, steps, arguments[4], loop.index, 2, i) for i in (0, 1))
            for total, left, right in zip(sums, *map(parts, rows), strict=True):
                factor = builder.fmul(scale, builder.load(left, align=8))
                add_at(builder, total, factor, builder.load(right, align=8))
        values = list(map(builder.load, sums))
        with builder.if_then(builder.icmp_signed(">=", arguments[3], cgutils.intp_t(0))):
            for value, target in zip(values, parts(arguments[3]), strict=True):
                builder.store(value, target, align=8)
        running = row_pointer(context, builder, totals, arguments[1], arguments[2], _LANES)
        add_at(builder, running, reduce(builder.fadd, values))

    index = numba.intp
    return numba.void(work, totals, index, index, steps, scales, index, index), generate


@kernel(error_model="numpy")
def sum_exponentials(
    inputs: np.ndarray,
    order: np.ndarray,
    event_group: np.ndarray,
    shifts: np.ndarray,
    starts: np.ndarray,
    steps: np.ndarray,
    scales: np.ndarray,
    out: np.ndarray,
) -> None:
    """Exponentiate the series of each event in `order`, which is by group, and add it to out[its group].

    The factors are the event's inputs less their shifts, and then its terms. Term i is the sum of
    scales[r] × factor[steps[r, 0]] × factor[steps[r, 1]] over the rows r from `starts[i]`.
    """
    width, terms, per_shift = inputs.shape[1], out.shape[1], len(out) // len(shifts)
    # Terms that feed no later one need no row.
    kept = max(np.int64(steps.max()), width) + 1
    room = np.zeros(kept * _BLOCK + terms * _LANES + 8)
    room = room[-np.int64(room.ctypes.data) % 64 // 8 :]
    work = room[: kept * _BLOCK].reshape(-1, _BLOCK)
    totals = room[work.size : work.size + terms * _LANES].reshape(-1, _LANES)
    done, events = np.uint64(0), np.uint64(len(order))
    while done < events:
        group, size = np.uint64(event_group[order[done]]), np.uint64(0)
        shift = shifts[group // np.uint64(per_shift)]
        while size < _BLOCK and done < events and event_group[order[done]] == group:
            event = np.uint64(order[done])
            for i in range(np.uint64(width)):
                work[i, size] = inputs[event, i] - shift[i]
            size, done = size + np.uint64(1), done + np.uint64(1)
        # Every term is a multiple of the constant one, so a zero there empties the rest of the block.
        for e in range(_BLOCK):
            work[width, e] = e < size
        out[group, 0] += size
        for term in range(np.uint64(1), np.uint64(terms)):
            rows = starts[term], starts[term + np.uint64(1)]
            place = width + np.int64(term)
            _add_term(work, totals, term, place if place < kept else -1, steps, scales, *rows)
        if done == events or event_group[order[done]] != group:
            for term in range(np.uint64(1), np.uint64(terms)):
                total = 0.0
                for lane in range(_LANES):
                    total += totals[term, lane]
                    totals[term, lane] = 0.0
                out[group, term] += total
