"""The exports of one result."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from idfit.config.publication import PublicationSection
from idfit.exports.hepdata import write_hepdata
from idfit.exports.root import write_root
from idfit.exports.rows import Error, Row, sides
from idfit.exports.tidy import write_csv
from idfit.moments.estimate import Estimate, independent_errors, records
from idfit.results.classes import PairPoint, estimate_in
from idfit.results.result import ClassResult, Result

PATTERNS = ("results.csv", "results.root", "pairs.csv", "hepdata/*.yaml")
"""The files that `write_exports` writes."""


def leading_quantities(result: Result) -> list[str]:
    """List the means and the observables, or the lowest moments if there are no observables."""
    return list(dict.fromkeys(key for entry in result.classes for key in entry.headline()))


def values_beside(entry: ClassResult, key: str) -> dict[str, tuple[float, float]]:
    """Return the values that accompany a result, each as (value, error).

    They are the uncorrected value, those from cuts and from the truth, and the result minus the last two.
    """
    found = {
        "uncorrected": entry.uncorrected and estimate_in(entry.uncorrected, key),
        "cuts": entry.cuts and estimate_in(entry.cuts.moments, key),
        "truth": entry.truth and estimate_in(entry.truth, key),
    }
    estimates = {name: each for name, each in found.items() if isinstance(each, Estimate)}
    for name in ("cuts", "truth"):
        if name in estimates:
            estimates[f"minus_{name}"] = entry.values[key] - estimates[name]
    return {name: (each.value, each.error) for name, each in estimates.items()}


def _class_rows(entry: ClassResult, quantities: Sequence[str], note: str) -> list[Row]:
    defined = [key for key in quantities if key in entry.values]
    numbers = dict(zip(defined, records([entry.values[key] for key in defined]), strict=True))
    rows = []
    for key in quantities:
        row = Row(key, value=None, label=entry.label, acceptance=entry.acceptance)
        if key in numbers:
            errors = numbers[key]
            value = errors.pop("value")
            rows.append(replace(row, value=value, errors=errors, note=note, beside=values_beside(entry, key)))
        else:
            rows.append(replace(row, note=entry.undefined.get(key, "no moments")))
    return rows


def result_rows(result: Result) -> list[Row]:
    """Return a row for every quantity in every class and acceptance, with the joint error and its parts."""
    entries = (*result.classes, *result.scan)
    quantities = list(
        dict.fromkeys(
            key for entry in entries for key in (*entry.values, *entry.observables, *entry.undefined)
        )
    )
    note = "; ".join(result.faults)
    return [row for entry in entries for row in _class_rows(entry, quantities, note)]


def pair_row(entry: ClassResult, point: PairPoint, errors: Mapping[str, Error]) -> Row:
    """Return the row of one point of a pair correlation.

    The separation joins the class columns in the label, so that tables have it as a further variable.
    """
    label = {**entry.label, f"Δ{point.table}": point.separation}
    beside = {}
    if point.estimate is not None and point.truth is not None:
        estimates = {"truth": point.truth, "minus_truth": point.estimate - point.truth}
        beside = {name: (each.value, each.error) for name, each in estimates.items()}
    value = None if point.estimate is None else point.estimate.value
    return Row(f"{point.observable} in {point.table}", value, errors, label, beside=beside)


def pair_rows(result: Result) -> list[Row]:
    """Return a row for each pair observable at each separation in every class."""
    rows = []
    for entry in result.classes:
        for point in entry.pair_points:
            errors = {} if point.estimate is None else records([point.estimate])[0]
            rows.append(
                pair_row(entry, point, {name: size for name, size in errors.items() if name != "value"})
            )
    return rows


def with_total_error(row: Row) -> Row:
    return replace(row, errors={name: size for name, size in row.errors.items() if name == "error_total"})


def with_independent_errors(row: Row) -> Row:
    """Replace a row's errors by ones that add in quadrature, which those of the events and the fit do not."""
    if not row.defined:
        return row
    errors = independent_errors({key: max(sides(error)) for key, error in row.errors.items()})
    return replace(row, errors={name if name == "stat" else f"sys,{name}": e for name, e in errors.items()})


def write_exports(result: Result, folder: Path) -> None:
    """Write results.csv, results.root and hepdata/ into a folder, and pairs.csv for any pair observables.

    Parameters
    ----------
    result
        The result of a run. A fit alone has nothing to export.
    folder
        The folder to write into.
    """
    if not (rows := result_rows(result)):
        return
    folder = Path(folder)
    leading = set(leading_quantities(result))
    warnings = "\n".join(f"Warning: {text}" for text in result.warnings)
    write_csv(rows, folder / "results.csv")
    if pairs := pair_rows(result):
        write_csv(pairs, folder / "pairs.csv")
    write_root(rows, folder / "results.root", error="error", leading=leading, comment=warnings, pairs=pairs)
    published = [*(row for row in rows if row.quantity in leading), *pairs]
    publication = PublicationSection.of(result.record)
    write_hepdata(list(map(with_independent_errors, published)), folder / "hepdata", warnings, publication)
