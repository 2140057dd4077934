"""Cells and signal bins, described by boost-histogram axes whose metadata is the column."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from typing import Any, TypeAlias

import boost_histogram as bh
import numpy as np
from numpy.typing import NDArray

from idfit.templates.errors import TemplateError

Axis: TypeAlias = Any
Array: TypeAlias = NDArray[Any]

MAX_BINS = 50_000_000
"""The largest number of cells × signal bins."""


def is_category(axis: Axis) -> bool:
    return isinstance(axis, bh.axis.IntCategory | bh.axis.StrCategory)


def axis_name(axis: Axis, default: str = "") -> str:
    """Return the column of an axis, which is its metadata or, with the `hist` package, its `name`."""
    for name in (axis.metadata, getattr(axis, "name", None)):
        if isinstance(name, str) and name:
            return name
    return default


def count_cells(cells: Sequence[Axis]) -> int:
    return math.prod(axis.size for axis in cells)


def count_bins(signals: Sequence[Axis]) -> int:
    """Count the signal bins of one cell. A second signal has one more bin, for the tracks that lack it."""
    if len(signals) == 2:
        return int(signals[0].size * (signals[1].size + 1))
    return int(signals[0].size)


def check_size(cells: Sequence[Axis], signals: Sequence[Axis]) -> None:
    n_cells = count_cells(cells)
    n_bins = count_bins(signals)
    if n_cells * n_bins > MAX_BINS:
        raise TemplateError(
            f"{n_cells:,} cells × {n_bins:,} signal bins is more than the limit of {MAX_BINS:,}: "
            "use fewer cells or fewer signal bins"
        )


def cell_bins(cells: Sequence[Axis]) -> Array:
    """Return the bin of every cell on every axis, (axes, cells)."""
    return np.indices([axis.size for axis in cells]).reshape(len(cells), count_cells(cells))


def centres(axis: Axis) -> Array:
    return np.array(list(axis) if is_category(axis) else axis.centers)


def describe_bins(axis: Axis, first: int, last: int) -> str:
    name = axis_name(axis, "axis")
    if is_category(axis):
        return f"{name} = " + ", ".join(str(axis.value(i)) for i in range(first, last + 1))
    return f"{axis.value(first):.4g} < {name} < {axis.value(last + 1):.4g}"


def describe_cell(cells: Sequence[Axis], cell: int) -> str:
    """Put a cell into words, such as ``0.6 < p < 0.65, sign = 1``."""
    bins = np.unravel_index(cell, [axis.size for axis in cells]) if cells else ()
    return ", ".join(describe_bins(axis, int(i), int(i)) for axis, i in zip(cells, bins, strict=True))


def describe_cells(cells: Sequence[Axis]) -> list[str]:
    """Put every cell into words, as `describe_cell` does for one."""
    by_axis = ([describe_bins(axis, i, i) for i in range(axis.size)] for axis in cells)
    return list(map(", ".join, itertools.product(*by_axis)))


def axis_to_dict(axis: Axis) -> dict[str, Any]:
    if is_category(axis):
        return {"column": axis_name(axis), "values": list(axis)}
    if isinstance(axis, bh.axis.Regular) and axis.transform is None:
        return {"column": axis_name(axis), "range": axis.edges[[0, -1]].tolist(), "bins": axis.size}
    return {"column": axis_name(axis), "edges": axis.edges.tolist()}


def axis_from_dict(stored: dict[str, Any], overflow: bool = False) -> Axis:
    column = stored["column"] or None
    if "values" in stored:
        has_strings = any(isinstance(value, str) for value in stored["values"])
        kind: Any = bh.axis.StrCategory if has_strings else bh.axis.IntCategory
        return kind(stored["values"], metadata=column, overflow=False)
    options: dict[str, Any] = {"metadata": column, "underflow": False, "overflow": overflow}
    if "range" in stored:
        if stored["bins"] > MAX_BINS:
            raise TemplateError(f"an axis with {stored['bins']:,} bins is beyond the limit of {MAX_BINS:,}")
        return bh.axis.Regular(stored["bins"], *stored["range"], **options)
    return bh.axis.Variable(stored["edges"], **options)


def split_axes(histogram: bh.Histogram, signals: int) -> tuple[tuple[Axis, ...], tuple[Axis, ...]]:
    """Return the cell axes and the signal axes of a spectrum.

    They have no flow bins, except the overflow of a second signal, which holds the tracks that lack it.
    """
    if not isinstance(histogram, bh.Histogram):
        raise TemplateError(f"expected a boost-histogram, not {type(histogram).__name__}")
    if histogram.ndim < signals:
        raise TemplateError(f"the model has {signals} signals, but the histogram has {histogram.ndim} axis")
    axes = [
        axis_from_dict(axis_to_dict(axis), overflow=signals == 2 and i == histogram.ndim - 1)
        for i, axis in enumerate(histogram.axes)
    ]
    if any(is_category(axis) for axis in axes[-signals:]):
        raise TemplateError("the signal must be the last axis of a histogram, and cannot be a category")
    check_size(axes[:-signals], axes[-signals:])
    return tuple(axes[:-signals]), tuple(axes[-signals:])


def flatten(histogram: bh.Histogram, signals: int, with_flow: Array) -> Array:
    """Reshape an array like ``histogram.values(flow=True)`` to (cells, signal bins).

    Both flow bins of a second signal go into its bin for the tracks that lack it. Other flow bins are
    dropped.
    """
    inner = [slice(int(a.traits.underflow), int(a.traits.underflow) + a.size) for a in histogram.axes]
    values = np.asarray(with_flow[tuple(inner)], dtype=float)
    if signals == 2:
        rows = with_flow[tuple(inner[:-1])]
        lacking = rows[..., : inner[-1].start].sum(-1) + rows[..., inner[-1].stop :].sum(-1)
        values = np.concatenate([values, lacking[..., None]], axis=-1)
    return np.array(values.reshape(math.prod(values.shape[:-signals]), -1))


def describe_box(cells: Sequence[Axis], marked: Array) -> str:
    """Describe the smallest box around the `marked` cells, such as ``0.5 < p < 0.65, sign = 1``."""
    bins = cell_bins(cells)[:, marked]
    ranges = (describe_bins(axis, own.min(), own.max()) for axis, own in zip(cells, bins, strict=True))
    return ", ".join(ranges)
