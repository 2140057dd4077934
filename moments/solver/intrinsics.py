"""Machine instructions that numba does not choose by itself, for the loops over tracks."""

from __future__ import annotations

from functools import reduce
from itertools import chain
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


def row_pointer(
    context: Any, builder: Any, kind: Any, array: Any, row: Any, width: int, column: int = 0, lanes: int = 0
) -> Any:
    """To a row as one vector, or to so many `lanes` of it from a `column` on."""
    data = context.make_array(kind)(context, builder, array).data
    start = builder.gep(data, [builder.add(builder.mul(row, cgutils.intp_t(width)), cgutils.intp_t(column))])
    return builder.bitcast(
        start, ir.VectorType(context.get_data_type(kind.dtype), lanes or width).as_pointer()
    )


def repeated(builder: Any, value: Any, times: int) -> Any:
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
        sums = row_pointer(context, builder, target, arguments[0], arguments[1], len(width))
        new = builder.load(
            row_pointer(context, builder, source, arguments[2], arguments[3], len(width)), align=4
        )
        old = builder.load(sums, align=4)
        factors = repeated(builder, arguments[5], len(width))
        builder.store(builder.fadd(old, builder.fmul(builder.fpext(new, old.type), factors)), sums, align=4)

    signature = numba.void(target, numba.intp, source, numba.intp, width, target.dtype)
    return (signature, generate) if _tables(target, source) else None


@intrinsic
def sum_rows(
    context: Any,
    target: Any,
    place: Any,
    labels: Any,
    source: Any,
    base: Any,
    width: Any,
    code: Any,
    label: Any,
    first: Any,
    stop: Any,
) -> Any:
    """`add_row` for each row `base + code[first:stop]`, with the sums kept in registers meanwhile.

    Each goes to the row `place` plus its `label`, which is 0 without labels, and less than the length of the
    tuple `labels`. Returns the summed squares of the last column and of the one before it.
    """
    lanes, labelled = min(len(width), LANES), not isinstance(label, numba.types.NoneType)
    # The last vector overlaps its neighbour, where that saves one of an odd size.
    columns, count = (
        [*range(0, len(width) - lanes, lanes), len(width) - lanes],
        len(labels) if labelled else 1,
    )

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        def item(kind: Any, array: Any, index: Any) -> Any:
            made = context.make_array(kind)(context, builder, array)
            found = builder.load(cgutils.get_item_pointer(context, builder, kind, made, [index]))
            return context.cast(builder, found, kind.dtype, numba.intp)

        def parts(kind: Any, array: Any, row: Any) -> list[Any]:
            return [row_pointer(context, builder, kind, array, row, len(width), at, lanes) for at in columns]

        def add(total: Any, term: Any, factor: Any) -> None:
            product = term if factor is None else builder.fmul(term, factor, flags=["contract"])
            builder.store(builder.fadd(builder.load(total), product, flags=["contract"]), total)

        sums = [
            parts(target, arguments[0], builder.add(arguments[1], cgutils.intp_t(i))) for i in range(count)
        ]
        totals = [[cgutils.alloca_once_value(builder, builder.load(p, align=8)) for p in row] for row in sums]
        zeros = ir.Constant(ir.VectorType(ir.DoubleType(), lanes), None)
        squares, table = cgutils.alloca_once_value(builder, zeros), numba.float64[:, ::1]
        # A product with 0 or 1 picks the sum, since a branch on the label could not be predicted.
        unit = context.make_constant_array(builder, table, np.eye(count).repeat(lanes, axis=1))
        with cgutils.for_range(builder, arguments[9], start=arguments[8]) as loop:
            row = parts(source, arguments[3], builder.add(arguments[4], item(code, arguments[6], loop.index)))
            new = [builder.fpext(builder.load(part, align=4), zeros.type) for part in row]
            add(squares, new[-1], new[-1])
            for i, running in enumerate(totals):
                pick = None
                if labelled:
                    own = item(label, arguments[7], loop.index)
                    at = row_pointer(context, builder, table, unit, own, count * lanes, i * lanes, lanes)
                    pick = builder.load(at, align=8)
                for total, term in zip(running, new, strict=True):
                    add(total, term, pick)
        for total, part in zip(chain(*totals), chain(*sums), strict=True):
            builder.store(builder.load(total), part, align=8)
        last = (cgutils.int32_t(max(lanes - back, 0)) for back in (1, 2))
        found = [builder.extract_element(builder.load(squares), lane) for lane in last]
        return context.make_tuple(builder, signature.return_type, found)

    index, pair = numba.intp, numba.types.UniTuple(numba.float64, 2)
    signature = pair(target, index, labels, source, index, width, code, label, index, index)
    return (signature, generate) if _tables(target, source) else None


@intrinsic
def row_times(
    context: Any, source: Any, row: Any, width: Any, matrices: Any, place: Any, columns: Any
) -> Any:
    """A row of `source` times one of the `matrices`, which have `width` rows and `columns`, as a tuple."""
    result = numba.types.UniTuple(numba.float64, len(columns))

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        given = builder.load(
            row_pointer(context, builder, source, arguments[0], arguments[1], len(width)), align=4
        )
        given, products = builder.fpext(given, ir.VectorType(ir.DoubleType(), len(width))), []
        for p in range(len(width)):
            at = builder.add(builder.mul(arguments[4], cgutils.intp_t(len(width))), cgutils.intp_t(p))
            line = builder.load(
                row_pointer(context, builder, matrices, arguments[3], at, len(columns)), align=8
            )
            factors = repeated(builder, builder.extract_element(given, cgutils.int32_t(p)), len(columns))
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
            row_pointer(context, builder, table, array, builder.mul(row, length), LANES) for row in rows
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
