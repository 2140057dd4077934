"""The files that a study writes."""

from __future__ import annotations

import shutil
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path

from idfit.exports.files import leading_quantities, values_beside
from idfit.exports.hepdata import write_hepdata
from idfit.exports.latex import Line, write_latex, write_table
from idfit.exports.rows import Error, Row
from idfit.exports.tidy import write_csv, write_listing
from idfit.io.folder import staging
from idfit.io.json_files import write_json
from idfit.moments.estimate import records
from idfit.results.labels import describe
from idfit.studies.systematics.json_content import FORMAT, SHIFT_KEYS, study_content
from idfit.studies.systematics.outcome import ClassStudy, Study
from idfit.studies.systematics.tables import INCOMPLETE, breakdown

ANALYSES = "study_analyses"
PAGES = ("study.html", "study_plots/*.svg", "study_plots/*.png")
_OUTDATED = (*PAGES, "study_hepdata/*.yaml", f"{ANALYSES}/*/*")
SOURCE = "sys,"


def _class_rows(entry: ClassStudy, faults: list[str]) -> Iterator[Row]:
    nominal, budget = entry.nominal, entry.full_budget
    uneven = any(source.rule == "envelope" and source.model_variations for source in budget.sources.values())
    sided = [source.rule == "envelope" if source.variations else uneven for source in budget.sources.values()]

    def size(pair: list[float], both: bool) -> Error:
        up, down = pair
        return (down, up) if both else up

    for k, (key, record) in enumerate(
        zip(nominal.values, records(list(nominal.values.values())), strict=True)
    ):
        errors = {"stat": record["error"], "syst": size(budget.sides[:, k].tolist(), any(sided))}
        for name, pair, both in zip(budget.sources, budget.by_source[:, :, k].tolist(), sided, strict=True):
            errors[SOURCE + name] = size(pair, both)
        missing = budget.missing(k)
        notes = [*faults, f"incomplete: lacks {', '.join(missing)}"] if missing else faults
        yield Row(
            key,
            record["value"],
            errors,
            nominal.label,
            nominal.acceptance,
            "; ".join(notes),
            values_beside(nominal, key),
        )
    for key, why in nominal.undefined.items():
        yield Row(key, None, {}, nominal.label, nominal.acceptance, why)
    for key in nominal.observables if nominal.moments is None else ():
        yield Row(key, None, {}, nominal.label, nominal.acceptance, "no moments")


def study_rows(study: Study) -> list[Row]:
    """Every result with its statistical error, its systematic error and the size of each source."""
    return [
        row for entry in (*study.classes, *study.scan) for row in _class_rows(entry, study.nominal.faults)
    ]


def totals(row: Row) -> Row:
    return replace(row, errors={name: size for name, size in row.errors.items() if name in ("stat", "syst")})


def _caveat(study: Study, rows: list[Row]) -> str:
    lacking = dict.fromkeys(row.quantity for row in rows if row.defined and "incomplete" in row.note)
    texts = [f"Do not use these results: in the nominal analysis, {fault}." for fault in study.nominal.faults]
    if study.failed:
        texts.append(f"INCOMPLETE: the systematic errors lack the variations {', '.join(study.failed)}.")
    elif lacking:
        texts.append(f"INCOMPLETE: the systematic errors of {', '.join(lacking)} lack a variation.")
    return " ".join(texts)


def _shift_rows(study: Study) -> Iterator[list[object]]:
    source_of = {name: source for source, members in study.sources.items() for name in members.variations}
    for entry in (*study.classes, *study.scan):
        nominal, budget = entry.nominal, entry.full_budget
        place = [describe(nominal.label), describe({}, nominal.acceptance)]
        for key, *columns in zip(nominal.values, *(table.T.tolist() for table in budget.tables), strict=True):
            for name, *cells in zip(budget.variations, *columns, strict=True):
                yield [*place, key, source_of[name], name, *cells]


def _write_breakdown(study: Study, path: Path, note: str) -> None:
    """A tabular with a column for each source."""

    def number(text: str) -> str:
        up, _, down = text.removesuffix(INCOMPLETE).partition(" −")
        if not up or not up[-1].isdigit():
            return "---"
        up, down = (
            rf"{digits} \times 10^{{{int(power)}}}" if power else digits
            for digits, _, power in (side.partition("e") for side in (up, down))
        )
        return rf"${{}}^{{{up}}}_{{-{down}}}$" if down else f"${up}$"

    lines = []
    for entry in study.classes:
        for key, (_, value, error, total, *parts) in zip(entry.leading, breakdown(entry).rows, strict=False):
            lines.append(Line((entry.nominal.name,), key, list(map(number, (value, error, *parts, total)))))
    write_table(path, [], ["Value", "Stat.", *study.sources, "Total syst."], lines, study.names, note, "r")


def write_study(study: Study, folder: Path, report: bool, stored: Mapping[str, Path]) -> None:
    """`stored` has the folder in the cache of the nominal, under "", and of each variation."""
    with staging(folder, _OUTDATED) as scratch:
        for number, name in enumerate(["", *study.variations]):
            ignored = shutil.ignore_patterns("checksum", "fits.json")
            shutil.copytree(stored[name], scratch / ANALYSES / str(number), ignore=ignored)
        _write_tables(study, scratch)
        if report:
            from idfit.studies.pages import write_study_page

            write_study_page(study, scratch, folder.resolve().name)


def _write_tables(study: Study, folder: Path) -> None:
    rows, wanted = study_rows(study), set(leading_quantities(study.nominal))
    leading = [row for row in rows if row.quantity in wanted]
    note = _caveat(study, leading)
    write_json(folder / "study.json", study_content(study))
    write_csv(rows, folder / "study.csv")
    header = ["class", "acceptance", "quantity", "source", "variation", *SHIFT_KEYS]
    write_listing(folder / "study_shifts.csv", header, _shift_rows(study), FORMAT)
    write_latex(list(map(totals, leading)), folder / "study.tex", study.names, note)
    _write_breakdown(study, folder / "study_sources.tex", note)
    parts = [replace(row, errors={k: v for k, v in row.errors.items() if k != "syst"}) for row in leading]
    write_hepdata(parts, folder / "study_hepdata", note)
