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
    """Return an axis with bins centred on the limits if evenly spaced, and else labelled with them."""
    limits = [row.limit for row in rows]
    title = f"upper limit of {next(iter(rows[0].acceptance))}"
    steps = np.diff(limits)
    if len(steps) and np.allclose(steps, steps[0], rtol=1e-6, atol=0):
        return _titled(
            bh.axis.Regular(len(limits), limits[0] - steps[0] / 2, limits[-1] + steps[0] / 2), title
        )
    return _titled(bh.axis.StrCategory([repr(limit) for limit in limits]), title)


def _histogram(title: str, rows: Sequence[Row], error: str, *axes: Any) -> bh.Histogram:
    """Return a histogram with one bin for each row. Of an asymmetric `error`, a bin gets the larger side."""
    histogram: Any = bh.Histogram(*axes, storage=bh.storage.Weight())
    contents = [(row.number, max(sides(row.errors.get(error, math.nan))) ** 2) for row in rows]
    histogram[...] = np.reshape(contents, (*histogram.shape, 2))
    histogram.title = title
    return histogram


def _pair_histograms(rows: Sequence[Row], error: str) -> dict[str, bh.Histogram]:
    """Return a histogram for each pair observable and class, whose bins are centred on the separations."""
    series: dict[tuple[str, str, str], list[Row]] = {}
    for row in rows:
        *of_class, (column, _) = row.label.items()
        series.setdefault((describe(dict(of_class)), row.quantity, column), []).append(row)
    folders = safe_names(place for place, _, _ in series)
    names = safe_names(quantity for _, quantity, _ in series)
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
    """Write the rows as ROOT histograms. Every class needs the same quantities.

    The histogram "values" holds all quantities, with the error named `error`. The `leading` quantities get
    their own histograms against class and acceptance, with the total error if the rows have one. `pairs` are
    the rows of pair correlations.
    """
    import uproot  # Slow to import, and a fit or a run without output has no need of it.

    series = against_class(rows)
    class_rows = next(iter(series.values()))  # One row for each class.
    has_classes = bool(class_rows[0].label)
    names = safe_names(row.quantity for row in rows if row.quantity in leading)
    axes = [_titled(bh.axis.StrCategory(list(series)), "quantity")]
    if has_classes:
        axes.append(_class_axis(class_rows))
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
    if has_classes:
        for quantity, name in names.items():
            objects[f"class/{name}"] = _histogram(quantity, series[quantity], error, axes[1])
    folders = safe_names(row.class_name for row in class_rows)
    for quantity, classes in against_acceptance(row for row in rows if row.quantity in leading).items():
        for name, points in classes.items():
            title = ", ".join(filter(None, [quantity, name]))
            key = f"acceptance/{folders[name]}/{names[quantity]}"
            objects[key] = _histogram(title, points, error, _acceptance_axis(points))
    objects |= _pair_histograms(pairs, error)
    with path.open("w+b") as file, uproot.recreate(file, compression=None) as output:
        output.update(objects)
