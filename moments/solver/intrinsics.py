"""Machine instructions that numba does not choose by itself, for the loops over tracks."""

from __future__ import annotations

from functools import reduce
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic

LANES = 4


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
def prefetch_row(table: np.ndarray, row: int, size: int) -> None:
    """Start loading one row of so many bytes."""
    start = np.int64(table.ctypes.data) + np.int64(row) * size
    prefetch(start + size - 1)
    for offset in range(0, size, 64):
        prefetch(start + offset)


@numba.njit(forceinline=True)
def prefetch_event(offsets: np.ndarray, code: np.ndarray, label: np.ndarray | None, event: int) -> None:
    """Start loading the tracks of an event, for loops that take the events out of their order."""
    first, size = offsets[event], min(offsets[event + 1] - offsets[event], 256)
    for track in range(first, first + size + 15, 16):
        prefetch(np.int64(code.ctypes.data) + track * code.itemsize)
    if label is not None:
        for track in range(first, first + size + 63, 64):
            prefetch(np.int64(label.ctypes.data) + track)


def width_of(table: np.ndarray) -> tuple[int, ...]:
    """The length of a table's rows, as that of a tuple. A kernel is compiled for each such length."""
    return (0,) * table.shape[-1]


def _row_pointer(context: Any, builder: Any, kind: Any, array: Any, row: Any, width: int) -> Any:
    data = context.make_array(kind)(context, builder, array).data
    start = builder.gep(data, [builder.mul(row, cgutils.intp_t(width))])
    return builder.bitcast(start, ir.VectorType(context.get_data_type(kind.dtype), width).as_pointer())


def _repeated(builder: Any, value: Any, times: int) -> Any:
    vector = ir.Constant(ir.VectorType(value.type, times), None)
    for lane in range(times):
        vector = builder.insert_element(vector, value, cgutils.int32_t(lane))
    return vector


def _tables(*arrays: Any) -> bool:
    return all(array.layout == "C" and isinstance(array.dtype, numba.types.Float) for array in arrays)


@intrinsic
def add_row(context: Any, target: Any, place: Any, source: Any, row: Any, width: Any, factor: Any) -> Any:
    """Add a multiple of a row of `source` to one of `target`, in vector instructions and without any check.

    Both are C-contiguous, have rows of this `width_of`, and are indexed as if they had only two axes.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        sums = _row_pointer(context, builder, target, arguments[0], arguments[1], len(width))
        new = builder.load(
            _row_pointer(context, builder, source, arguments[2], arguments[3], len(width)), align=4
        )
        old = builder.load(sums, align=4)
        factors = _repeated(builder, arguments[5], len(width))
        builder.store(builder.fadd(old, builder.fmul(builder.fpext(new, old.type), factors)), sums, align=4)

    signature = numba.void(target, numba.intp, source, numba.intp, width, target.dtype)
    return (signature, generate) if _tables(target, source) else None


@intrinsic
def add_rows(
    context: Any,
    target: Any,
    place: Any,
    source: Any,
    base: Any,
    width: Any,
    code: Any,
    first: Any,
    stop: Any,
) -> Any:
    """`add_row` for each row `base + code[first:stop]`, with the sum kept in registers meanwhile."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        sums = _row_pointer(context, builder, target, arguments[0], arguments[1], len(width))
        total = cgutils.alloca_once_value(builder, builder.load(sums, align=4))
        codes = context.make_array(code)(context, builder, arguments[5])
        with cgutils.for_range(builder, arguments[7], start=arguments[6]) as loop:
            found = builder.load(cgutils.get_item_pointer(context, builder, code, codes, [loop.index]))
            row = builder.add(arguments[3], context.cast(builder, found, code.dtype, numba.intp))
            new = builder.load(_row_pointer(context, builder, source, arguments[2], row, len(width)), align=4)
            old = builder.load(total)
            builder.store(builder.fadd(old, builder.fpext(new, old.type)), total)
        builder.store(builder.load(total), sums, align=4)

    signature = numba.void(target, numba.intp, source, numba.intp, width, code, numba.intp, numba.intp)
    return (signature, generate) if _tables(target, source) else None


@intrinsic
def row_times(
    context: Any, source: Any, row: Any, width: Any, matrices: Any, place: Any, columns: Any
) -> Any:
    """A row of `source` times one of the `matrices`, which have `width` rows and `columns`, as a tuple."""
    result = numba.types.UniTuple(numba.float64, len(columns))

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        given = builder.load(
            _row_pointer(context, builder, source, arguments[0], arguments[1], len(width)), align=4
        )
        given, products = builder.fpext(given, ir.VectorType(ir.DoubleType(), len(width))), []
        for p in range(len(width)):
            at = builder.add(builder.mul(arguments[4], cgutils.intp_t(len(width))), cgutils.intp_t(p))
            line = builder.load(
                _row_pointer(context, builder, matrices, arguments[3], at, len(columns)), align=8
            )
            factors = _repeated(builder, builder.extract_element(given, cgutils.int32_t(p)), len(columns))
            products.append(builder.fmul(line, factors))
        total = reduce(builder.fadd, products)
        lanes = [builder.extract_element(total, cgutils.int32_t(a)) for a in range(len(columns))]
        return context.make_tuple(builder, result, lanes)

    signature = result(source, numba.intp, width, matrices, numba.intp, columns)
    return (signature, generate) if _tables(source, matrices) else None


@intrinsic
def summed_product(context: Any, table: Any, target: Any, left: Any, right: Any, size: Any) -> Any:
    """Set a row of a table to the product of two others, and return its sum, over `size` columns.

    They are taken `LANES` at a time, and `size` must be a multiple of that. A loop that numba vectorises
    would leave the few tracks of an event to its scalar remainder.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        array, *rows, count = arguments
        lanes, zero = cgutils.intp_t(LANES), ir.Constant(ir.VectorType(ir.DoubleType(), LANES), None)
        length = builder.udiv(
            builder.extract_value(context.make_array(table)(context, builder, array).shape, 1), lanes
        )
        starts = [
            _row_pointer(context, builder, table, array, builder.mul(row, length), LANES) for row in rows
        ]
        total = cgutils.alloca_once_value(builder, zero)
        with cgutils.for_range(builder, builder.udiv(count, lanes)) as loop:
            out, *factors = (builder.gep(start, [loop.index]) for start in starts)
            builder.store(
                product := builder.fmul(*(builder.load(each, align=8) for each in factors)), out, align=8
            )
            builder.store(builder.fadd(builder.load(total), product), total)
        a, b, c, d = (builder.extract_element(builder.load(total), cgutils.int32_t(i)) for i in range(LANES))
        return builder.fadd(builder.fadd(a, c), builder.fadd(b, d))

    return numba.float64(table, *[numba.intp] * 4), generate
