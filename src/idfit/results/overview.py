"""A whole result in a few tables, with one row for each class."""

from __future__ import annotations

from collections.abc import Sequence

from idfit.moments.estimate import records, rounded
from idfit.results.classes import ClassFit, ClassResult, estimate_in
from idfit.results.findings import Finding, worst_first
from idfit.results.labels import describe
from idfit.results.tables import DisplayTable


def results_tables(classes: Sequence[ClassResult]) -> list[DisplayTable]:
    """Tabulate the observables by class, or the means if there are none. A single class is shown in full."""
    if len(classes) <= 1:
        return [entry.table() for entry in classes]
    names = next((entry.moments.names for entry in classes if entry.moments), ())
    keys = list(dict.fromkeys(classes[0].observables or names))
    rows = []
    for entry in classes:
        defined = [key for key in keys if key in entry.values]
        numbers = records([entry.values[key] for key in defined])
        cells = {
            key: " ± ".join(rounded(record["value"], record["error_total"]))
            for key, record in zip(defined, numbers, strict=True)
        }
        rows.append([entry.name, f"{entry.events:,}", *(cells.get(key, "undefined") for key in keys)])
    title = "Results: value ± total error"
    header = ["class", "events", *(f"⟨{key}⟩" if key in names else key for key in keys)]
    return [DisplayTable(title, header, rows, kept=2)]


def correction_tables(classes: Sequence[ClassResult]) -> list[DisplayTable]:
    """Tabulate each observable, or else each mean, before and after `[corrections]` in every class."""
    corrected = [(entry, entry.uncorrected) for entry in classes if entry.uncorrected is not None]
    if not corrected:
        return []
    first_entry, first_moments = corrected[0]
    tables = []
    for key in dict.fromkeys(first_entry.observables or first_moments.names):
        rows = []
        for entry, uncorrected in corrected:
            before = estimate_in(uncorrected, key)
            after = entry.values.get(key)
            change = None if before is None or after is None else after - before
            cells = ["undefined" if x is None else str(x) for x in (before, after, change)]
            rows.append([entry.name or "all", *cells])
        tables.append(DisplayTable(key, ["class", "uncorrected", "corrected", "change"], rows))
    return tables


def truth_tables(classes: Sequence[ClassResult]) -> list[DisplayTable]:
    """Tabulate the leading results of each class beside a simulation's truth."""
    tables = []
    for entry in classes:
        if not entry.truth:
            continue
        rows = []
        for key in entry.headline():
            true = estimate_in(entry.truth, key) if key in entry.values else None
            if true is not None:
                difference = entry.values[key] - true
                pull = f"{difference.value / difference.error_total:+.1f}" if difference.error_total else ""
                rows.append([key, str(entry.values[key]), str(true), str(difference), pull])
        if rows:
            tables.append(DisplayTable(entry.name, ["quantity", "value", "truth", "difference", "σ"], rows))
    return tables


def pair_table(entry: ClassResult, name: str) -> DisplayTable:
    """Tabulate the pair correlations `name` of one class against the separation."""
    table = entry.pairs[name]
    columns = {**table.values, **{f"true {text}": values for text, values in table.truth.items()}}
    rows = [
        [
            f"{separation:g}",
            *("undefined" if values[i] is None else str(values[i]) for values in columns.values()),
        ]
        for i, separation in enumerate(table.separation)
    ]
    return DisplayTable(
        ", ".join(filter(None, ["Pair correlations", entry.name])), [f"Δ{name}", *columns], rows
    )


def cut_tables(classes: Sequence[ClassResult]) -> list[DisplayTable]:
    """Tabulate the purity and the efficiency of each cut, if species were also counted with cuts."""
    rows = [
        [", ".join(filter(None, [entry.name, name])), f"{purity:.1%}", f"{entry.cuts.efficiency[name]:.1%}"]
        for entry in classes
        if entry.cuts
        for name, purity in entry.cuts.purity.items()
    ]
    if not rows:
        return []
    return [DisplayTable("Counting with cuts", ["multiplicity", "purity", "efficiency"], rows)]


def fit_tables(fits: Sequence[ClassFit]) -> list[DisplayTable]:
    """Tabulate the quality of each fit. A single fit is shown with its yields."""
    summaries = [(entry, entry.fit.summary()) for entry in fits if entry.fit]
    if len(summaries) <= 1:
        return [table for entry, _ in summaries if (table := entry.table())]
    rows = [
        [
            describe(entry.label),
            "valid" if summary["valid"] else "NOT VALID",
            f"{summary['chi2']:.0f}/{summary['ndf']:.0f}",
            f"{summary['misplaced']:.2%}",
            f"{summary['data_weight']:.2g}",
        ]
        for entry, summary in summaries
    ]
    return [DisplayTable("Fits", ["class", "fit", "χ²/ndf", "misplaced", "weight of the data"], rows)]


def checks_line(findings: Sequence[Finding]) -> str:
    """Say which checks failed in any class, which passed in all, and which could not run in some."""
    verdicts: dict[str, list[str]] = {"FAILED": [], "passed": [], "not tested": []}
    for name, ranked in worst_first(findings).items():
        untested = sum(not finding.tested for finding in ranked)
        if not ranked[0].passed:
            verdicts["FAILED"].append(name)
        elif untested == len(ranked):
            verdicts["not tested"].append(name)
        else:
            verdicts["passed"].append(name)
            if untested:
                verdicts["not tested"].append(f"{name} (in {untested} of {len(ranked)} cases)")
    return "\n".join(f"Checks {verdict}: {', '.join(names)}" for verdict, names in verdicts.items() if names)
