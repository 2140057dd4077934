"""Histograms as tables of contents and variances on given cells and signal bins."""

from __future__ import annotations

from collections.abc import Sequence

import boost_histogram as bh
import numpy as np

from idfit.templates.axes import Array, Axis, axis_name, count_cells, flatten, is_category, split_axes
from idfit.templates.errors import TemplateError


def contents(histogram: bh.Histogram, signals: int, label: str) -> tuple[Array, Array | None]:
    """Return the checked contents and variances, each (cells, bins). Unknown variances are None."""
    if histogram.kind != bh.Kind.COUNT:
        raise TemplateError(f"{label} is a profile; it must hold counts")
    values = flatten(histogram, signals, histogram.values(flow=True))
    if not np.isfinite(values).all():
        raise TemplateError(f"{label} has bins that are NaN or infinite")
    if (values < 0).any():
        raise TemplateError(
            f"{label} has {np.count_nonzero(values < 0)} negative bins, which no count of tracks can give: "
            "use the histogram from before the subtraction, and fit the background as a component"
        )
    stored = histogram.variances(flow=True)
    if histogram.storage_type is not bh.storage.Weight:
        are_counts = (values == np.rint(values)).all()
        # boost-histogram forgets the variances even in a sum of two plain histograms. Whole numbers
        # without a common factor are then still taken for counts.
        if are_counts and stored is None:
            are_counts = values.max() < 2**62 and np.gcd.reduce(values.astype(np.int64), axis=None) <= 1
        return values, values if are_counts else None
    assert stored is not None
    variances = flatten(histogram, signals, stored)
    if not (np.isfinite(variances) & (variances >= 0)).all():
        raise TemplateError(f"{label} has variances that are negative, NaN or infinite")
    return values, variances


def _bin_mapping(source: Axis, target: Axis, label: str) -> Array:
    """Return, for each bin of the axis `source`, its bin on the axis `target`, or −1 if it has none."""
    name = axis_name(target, "an axis")
    if is_category(target):
        wanted = list(target)
        present = list(source) if is_category(source) else np.ceil(source.edges[:-1]).tolist()
        if not set(wanted) <= set(present):
            raise TemplateError(f"{label} lacks some of the values {wanted} of {name}")
        return np.array([wanted.index(value) if value in wanted else -1 for value in present])
    if is_category(source):
        raise TemplateError(f"{label} has categories where {name} has a range")
    edges = source.edges
    tolerance = 1e-4 * np.diff(source.edges).min()
    for edge in target.edges:
        nearest = edges[np.abs(edges - edge).argmin()]
        if abs(nearest - edge) > tolerance:
            raise TemplateError(
                f"{label} has no bin edge at {edge:.6g} on {name} (the nearest is {nearest:.6g}): "
                "choose a range and bins whose edges are among the histogram's"
            )
    bins = np.searchsorted(target.edges, source.centers) - 1
    return np.where(bins < target.size, bins, -1)


def on_axes(
    histogram: bh.Histogram, cells: Sequence[Axis], signals: Sequence[Axis], label: str
) -> tuple[Array, Array | None]:
    """Return the contents and variances of a histogram, cropped and merged onto other axes.

    Both are (cells, bins), or (1, bins) if the histogram has no cell axes. The variances are None if they are
    unknown. `label` names the histogram in error messages.
    """
    its_cells, its_signals = split_axes(histogram, len(signals))
    if its_cells and len(its_cells) != len(cells):
        raise TemplateError(
            f"{label} has {histogram.ndim} axes, but needs the {len(cells)} of the cells and then the signal"
        )
    pairs = list(zip((*its_cells, *its_signals), (*cells[: len(its_cells)], *signals), strict=True))
    names = [axis_name(source) for source, _ in pairs]
    wanted = [axis_name(target) for _, target in pairs]
    if names != wanted and sorted(names) == sorted(wanted):
        raise TemplateError(f"{label} has its axes in the order {names}, not {wanted}")
    maps = [_bin_mapping(source, target, label) for source, target in pairs]
    sizes = [target.size for _, target in pairs]
    if len(signals) == 2:
        # Tracks outside the range of the second signal join those that lack it, in one more bin.
        maps[-1] = np.append(np.where(maps[-1] < 0, sizes[-1], maps[-1]), sizes[-1])
        sizes[-1] += 1

    def merge(table: Array) -> Array:
        table = table.reshape([len(bins) for bins in maps])
        for axis, (bins, size) in enumerate(zip(maps, sizes, strict=True)):
            if not np.array_equal(bins, np.arange(size)):
                merged = np.zeros((size + 1, *np.delete(table.shape, axis)))
                np.add.at(merged, bins, np.moveaxis(table, axis, 0))
                table = np.moveaxis(merged[:-1], 0, axis)
        return np.ascontiguousarray(table.reshape(count_cells(cells) if its_cells else 1, -1))

    values, variances = contents(histogram, len(signals), label)
    return merge(values), None if variances is None else merge(variances)
