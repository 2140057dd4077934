"""The exports of one result."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from idfit.exports.hepdata import write_hepdata
from idfit.exports.root import write_root
from idfit.exports.rows import Row, sides
from idfit.exports.tidy import write_csv
from idfit.moments.estimate import Estimate, independent_errors, records
from idfit.results.classes import estimate_in
from idfit.results.result import ClassResult, Result

PATTERNS = ("results.csv", "results.root", "hepdata/*.yaml")
"""The files that `write_exports` writes."""


def leading_quantities(result: Result) -> list[str]:
    """The means and the observables; without observables, the lowest moments."""
    return list(dict.fromkeys(key for entry in result.classes for key in entry.headline()))


def values_beside(entry: ClassResult, key: str) -> dict[str, tuple[float, float]]:
    """The uncorrected value of a result, that from cuts, and its difference from that, with their errors."""
    found = {
        "uncorrected": entry.uncorrected and estimate_in(entry.uncorrected, key),
        "cuts": entry.cuts and estimate_in(entry.cuts.moments, key),
    }
    estimates = {name: each for name, each in found.items() if isinstance(each, Estimate)}
    if "cuts" in estimates:
        estimates["minus_cuts"] = entry.values[key] - estimates["cuts"]
    return {name: (each.value, each.error) for name, each in estimates.items()}


def _class_rows(entry: ClassResult, quantities: Sequence[str], note: str) -> list[Row]:
    defined = [key for key in quantities if key in entry.values]
    numbers = dict(zip(defined, records([entry.values[key] for key in defined]), strict=True))
    return [
        Row(
            key,
            numbers[key].pop("value"),
            numbers[key],
            entry.label,
            entry.acceptance,
            note,
            values_beside(entry, key),
        )
        if key in numbers
        else Row(key, None, {}, entry.label, entry.acceptance, entry.undefined.get(key, "no moments"))
        for key in quantities
    ]


def result_rows(result: Result) -> list[Row]:
    """Every quantity in every class and acceptance, with the joint error and its parts."""
    entries = (*result.classes, *result.scan)
    quantities = list(
        dict.fromkeys(
            key for entry in entries for key in (*entry.values, *entry.observables, *entry.undefined)
        )
    )
    note = "; ".join(result.faults)
    return [row for entry in entries for row in _class_rows(entry, quantities, note)]


def _independent(row: Row) -> Row:
    """With errors that add in quadrature, as the parts from the events and the fit do not."""
    if not row.defined:
        return row
    errors = independent_errors({key: max(sides(error)) for key, error in row.errors.items()})
    return replace(row, errors={name if name == "stat" else f"sys,{name}": e for name, e in errors.items()})


def write_exports(result: Result, folder: Path) -> None:
    """Write results.csv, results.root and hepdata/ into a folder. A fit alone has nothing to export."""
    if not (rows := result_rows(result)):
        return
    folder, leading = Path(folder), set(leading_quantities(result))
    warnings = "\n".join(f"Warning: {text}" for text in result.warnings)
    write_csv(rows, folder / "results.csv")
    write_root(rows, folder / "results.root", "error", leading, warnings)
    write_hepdata(
        [_independent(row) for row in rows if row.quantity in leading], folder / "hepdata", warnings
    )
