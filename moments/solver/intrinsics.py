"""Machine instructions that numba does not choose by itself, for the loops over tracks."""

from __future__ import annotations

from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic


@intrinsic
def prefetch(context: Any, address: Any) -> Any:
    """Start loading the memory at an address. It is a hint, so any address is safe."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, *[cgutils.int32_t] * 3])
        function = builder.module.declare_intrinsic("llvm.prefetch", [cgutils.voidptr_t], kind)
        for_reading, keep, data = map(cgutils.int32_t, (0, 3, 1))
        builder.call(function, [builder.inttoptr(arguments[0], cgutils.voidptr_t), for_reading, keep, data])

    return numba.void(numba.intp), generate


@numba.njit(inline="always")
def prefetch_row(table: np.ndarray, row: int) -> None:
    """Start loading one row of a table."""
    start = np.int64(table.ctypes.data) + np.int64(row) * table.strides[0]
    prefetch(start)
    prefetch(start + table.strides[0] - 1)


@numba.njit(inline="always")
def prefetch_event(offsets: np.ndarray, code: np.ndarray, label: np.ndarray, event: int) -> None:
    """Start loading the tracks of an event, for loops that take the events out of their order."""
    first, size = offsets[event], min(offsets[event + 1] - offsets[event], 256)
    for track in range(first, first + size + 15, 16):
        prefetch(np.int64(code.ctypes.data) + track * code.itemsize)
    for track in range(first, first + size + 63, 64):
        prefetch(np.int64(label.ctypes.data) + track)


def width_of(table: np.ndarray) -> tuple[int, ...]:
    """The length of a table's rows, as that of a tuple. A kernel is compiled for each such length."""
    return (0,) * table.shape[-1]


@intrinsic
def add_row(context: Any, target: Any, place: Any, source: Any, row: Any, width: Any) -> Any:
    """Add one row of `source` to one of `target`, in vector instructions and without a check of bounds.

    Both are C-contiguous, have rows of this `width_of`, and are indexed as if they had only two axes.
    """
    if not all(
        array.layout == "C" and isinstance(array.dtype, numba.types.Float) for array in (target, source)
    ):
        return None

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        def pointer(at: int) -> Any:
            kind = signature.args[at]
            data = context.make_array(kind)(context, builder, arguments[at]).data
            start = builder.gep(data, [builder.mul(arguments[at + 1], cgutils.intp_t(len(width)))])
            vector = ir.VectorType(context.get_data_type(kind.dtype), len(width))
            return builder.bitcast(start, vector.as_pointer())

        old, new = builder.load(sums := pointer(0), align=4), builder.load(pointer(2), align=4)
        builder.store(builder.fadd(old, builder.fpext(new, old.type)), sums, align=4)

    return numba.void(target, numba.intp, source, numba.intp, width), generate
