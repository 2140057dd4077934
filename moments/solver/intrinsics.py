"""Machine instructions that numba does not choose by itself, for the innermost loops."""

from __future__ import annotations

from functools import partial, reduce
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic

LANES = 4
AHEAD = 24
"""With many cells the tables outgrow the processor's cache, so rows are asked for this many tracks early."""


def _prefetch(builder: Any, pointer: Any) -> None:
    kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, *[cgutils.int32_t] * 3])
    function = builder.module.declare_intrinsic("llvm.prefetch", [cgutils.voidptr_t], kind)
    for_reading, keep, data = map(cgutils.int32_t, (0, 3, 1))
    builder.call(function, [builder.bitcast(pointer, cgutils.voidptr_t), for_reading, keep, data])


@intrinsic
def prefetch(context: Any, address: Any) -> Any:
    """Start loading the memory at an address. It is a hint, so any address is safe."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        _prefetch(builder, builder.inttoptr(arguments[0], cgutils.voidptr_t))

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
def add_product(context: Any, width: Any, target: Any, left: Any, right: Any) -> Any:
    """Add the product of two rows to a third. Each is a table and its row, as for `add_row`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        pairs = (cgutils.unpack_tuple(builder, pair) for pair in arguments[1:])
        total, *factors = (
            row_pointer(context, builder, kind[0], table, row, len(width))
            for kind, (table, row) in zip((target, left, right), pairs, strict=True)
        )
        add_at(builder, total, *(builder.load(each, align=8) for each in factors))

    fit = _tables(target[0], left[0], right[0])
    return (numba.void(width, target, left, right), generate) if fit else None


def item_at(
    context: Any, builder: Any, kind: Any, array: Any, row: Any, width: int = 1, column: int = 0
) -> Any:
    """One number of a row. A whole number is widened to an index."""
    pointer = row_pointer(context, builder, kind, array, row, width, column, 1)
    found = builder.load(builder.bitcast(pointer, context.get_data_type(kind.dtype).as_pointer()))
    whole = isinstance(kind.dtype, numba.types.Integer)
    return context.cast(builder, found, kind.dtype, numba.intp) if whole else found


def add_at(builder: Any, total: Any, term: Any, factor: Any = None) -> None:
    """Add `term`, or its product with `factor`, to the vector at the pointer `total`."""
    product = term if factor is None else builder.fmul(term, factor, flags=["contract"])
    builder.store(builder.fadd(builder.load(total, align=8), product, flags=["contract"]), total, align=8)


@intrinsic
def sum_rows(context: Any, sizes: Any, tracks: Any, source: Any, sums: Any, further: Any, cells: Any) -> Any:
    """Add up the rows of a table for the tracks of one event, with the sums kept in registers meanwhile.

    Parameters
    ----------
    sizes
        The `width_of` the identities, and of the further columns after them; and a tuple as long as the
        labels but 0, or an empty one if they do not fit into registers.
    tracks
        The codes, the labels or None if all are 1, and the first track and the end.
    source
        The table, and the row of code 0.
    sums
        The summed identities, and their row for label 1. Tracks with label 0 are left out.
    further
        The sums of the further columns and of their squares, and the event's row in them.
    cells
        None, or where the identities are added too: the address of cell 0 for each label, and a factor and
        a shift that take a code to its cell.
    """
    (k, more, held), labelled = map(len, sizes), not isinstance(tracks[1], numba.types.NoneType)
    lanes, index, double = min(k, LANES), cgutils.intp_t, ir.DoubleType()
    # The last vector overlaps its neighbour, where that saves one of an odd size.
    columns = [*range(0, k - lanes, lanes), k - lanes]

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        (code, label, first, stop), (table, base), (out, place), (rest, event) = (
            cgutils.unpack_tuple(builder, each) for each in arguments[1:5]
        )
        item, pointer = partial(item_at, context, builder), partial(row_pointer, context, builder)

        def zeros(size: int) -> Any:
            return cgutils.alloca_once_value(builder, ir.Constant(ir.VectorType(double, size), None))

        totals = [[zeros(lanes) for _ in columns] for _ in range(held)]
        powers = [zeros(more) for _ in range(2)] if more else []
        # A product with 0 or 1 picks the sum, since a branch on the label could not be predicted.
        kind, picks = numba.float64[:, ::1], np.eye(held + 1)[:, 1:].repeat(lanes, axis=1)
        unit = context.make_constant_array(builder, kind, picks) if held else None
        end = context.make_array(tracks[0])(context, builder, code).nitems
        with cgutils.for_range(builder, stop, start=first) as loop:
            own = item(tracks[1], label, loop.index) if labelled else index(1)
            bin_ = item(tracks[0], code, loop.index)

            later = builder.add(loop.index, index(AHEAD))
            later = builder.select(builder.icmp_signed("<", later, end), later, loop.index)
            coming = builder.add(base, item(tracks[0], code, later))
            _prefetch(builder, pointer(source[0], table, coming, k + more))

            def loaded(column: int, size: int) -> Any:
                at = pointer(source[0], table, builder.add(base, bin_), k + more, column, size)
                return builder.fpext(builder.load(at, align=4), ir.VectorType(double, size))

            new = [loaded(column, lanes) for column in columns]
            for i, running in enumerate(totals):
                pick = builder.load(pointer(kind, unit, own, held * lanes, i * lanes, lanes), align=8)
                for total, term in zip(running, new, strict=True):
                    add_at(builder, total, term, pick)
            if more:
                add_at(builder, powers[0], value := loaded(k, more))
                add_at(builder, powers[1], value, value)
            if not isinstance(cells, numba.types.NoneType):
                starts, factor, shift = cgutils.unpack_tuple(builder, arguments[5])
                cell = builder.lshr(builder.mul(bin_, factor), shift)
                address = builder.add(item(cells[0], starts, own), builder.mul(cell, index(8 * k)))
                add_at(
                    builder, builder.inttoptr(address, ir.VectorType(double, k).as_pointer()), loaded(0, k)
                )
            if not held:
                with builder.if_then(builder.icmp_unsigned("!=", own, index(0))):
                    row = builder.add(place, builder.sub(own, index(1)))
                    add_at(builder, pointer(sums[0], out, row, k), loaded(0, k))
        for i, running in enumerate(totals):
            for column, total in zip(columns, running, strict=True):
                at = pointer(sums[0], out, builder.add(place, index(i)), k, column, lanes)
                builder.store(builder.load(total), at, align=8)
        for i, total in enumerate(powers):
            builder.store(
                builder.load(total), pointer(further[0], rest, event, 2 * more, i * more, more), align=8
            )

    signature = numba.void(sizes, tracks, source, sums, further, cells)
    return (signature, generate) if _tables(source[0], sums[0], further[0]) else None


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
