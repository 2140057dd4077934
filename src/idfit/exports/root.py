"""ROOT histograms, written through uproot."""

from __future__ import annotations

import math
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any

import boost_histogram as bh
import numpy as np

from idfit.exports.rows import FORMAT, Row, against_acceptance, against_class, class_edges, safe_names, sides
from idfit.results.labels import describe


def _titled(axis: Any, title: str) -> Any:
    axis.label = title
    return axis


def _class_axis(rows: Sequence[Row]) -> Any:
    edges = class_edges([row.label for row in rows])
    if edges is None:
        return _titled(bh.axis.StrCategory([row.class_name for row in rows]), "class")
    return _titled(bh.axis.Variable(edges), next(iter(rows[0].label)))


def _acceptance_axis(rows: Sequence[Row]) -> Any:
    """Bins centred on the limits if these are evenly spaced, and otherwise labelled with them."""
    limits, title = [row.limit for row in rows], f"upper limit of {next(iter(rows[0].acceptance))}"
    steps = np.diff(limits)
    if len(steps) and np.allclose(steps, steps[0], rtol=1e-6, atol=0):
        return _titled(
            bh.axis.Regular(len(limits), limits[0] - steps[0] / 2, limits[-1] + steps[0] / 2), title
        )
    return _titled(bh.axis.StrCategory([repr(limit) for limit in limits]), title)


def _histogram(title: str, rows: Sequence[Row], error: str, *axes: Any) -> bh.Histogram:
    histogram: Any = bh.Histogram(*axes, storage=bh.storage.Weight())
    contents = [(row.number, max(sides(row.errors.get(error, math.nan))) ** 2) for row in rows]
    histogram[...] = np.reshape(contents, (*histogram.shape, 2))
    histogram.title = title
    return histogram


def _pair_histograms(rows: Sequence[Row], error: str) -> dict[str, bh.Histogram]:
    """One for each pair observable and class, whose bins are centred on the separations."""
    series: dict[tuple[str, str, str], list[Row]] = {}
    for row in rows:
        *of_class, (column, _) = row.label.items()
        series.setdefault((describe(dict(of_class)), row.quantity, column), []).append(row)
    folders, names = (safe_names(key[i] for key in series) for i in range(2))
    found = {}
    for (place, quantity, column), points in series.items():
        step = points[1].label[column] if len(points) > 1 else 1.0
        axis = _titled(bh.axis.Regular(len(points), -step / 2, (len(points) - 0.5) * step), column)
        title = ", ".join(filter(None, [quantity, place]))
        found[f"pairs/{folders[place]}/{names[quantity]}"] = _histogram(title, points, error, axis)
    return found


def write_root(
    rows: Sequence[Row],
    path: Path,
    error: str,
    leading: Collection[str],
    comment: str,
    pairs: Sequence[Row] = (),
) -> None:
    """Every class needs the same quantities. `error` names the error that the bins get.

    One histogram holds all quantities; the `leading` ones get their own against class and acceptance. These
    have the total error, if the rows have one. `pairs` are the rows of pair correlations.
    """
    import uproot  # Slow to import, and a fit or a run without output has no need of it.

    series = against_class(rows)
    first, names = (
        next(iter(series.values())),
        safe_names(row.quantity for row in rows if row.quantity in leading),
    )
    axes = [_titled(bh.axis.StrCategory(list(series)), "quantity")]
    axes += [_class_axis(first)] if first[0].label else []
    objects: dict[str, Any] = {"format": str(FORMAT), "warnings": comment}
    table = [row for points in series.values() for row in points]
    objects["values"] = _histogram("values", table, error, *axes)
    if any("error_model" in row.errors for row in table):
        objects["values_error_model"] = _histogram("values with error_model", table, "error_model", *axes)
    if any("error_total" in row.errors for row in table):
        error = "error_total"
        objects["values_error_total"] = _histogram("values with error_total", table, error, *axes)
    if any("uncorrected" in row.beside for row in table):
        uncorrected = [row.other("uncorrected") for row in table]
        objects["uncorrected"] = _histogram("uncorrected", uncorrected, "total", *axes)
    for quantity in names if first[0].label else ():
        objects[f"class/{names[quantity]}"] = _histogram(quantity, series[quantity], error, axes[1])
    folders = safe_names(row.class_name for row in first)
    for quantity, classes in against_acceptance(row for row in rows if row.quantity in leading).items():
        for name, points in classes.items():
            title = ", ".join(filter(None, [quantity, name]))
            key = f"acceptance/{folders[name]}/{names[quantity]}"
            objects[key] = _histogram(title, points, error, _acceptance_axis(points))
    objects |= _pair_histograms(pairs, error)
    with path.open("w+b") as file, uproot.recreate(file, compression=None) as output:
        output.update(objects)
