"""The files that a study writes."""

from __future__ import annotations

import shutil
from collections.abc import Iterator, Mapping
from pathlib import Path

from idfit.config.publication import PublicationSection
from idfit.exports.files import leading_quantities
from idfit.exports.hepdata import write_hepdata
from idfit.exports.latex import Line, with_given_names, write_latex, write_table
from idfit.exports.tidy import write_csv, write_listing
from idfit.io.folder import staging
from idfit.io.json_files import write_json
from idfit.results.labels import describe
from idfit.studies.systematics.json_content import FORMAT, SHIFT_KEYS, study_content
from idfit.studies.systematics.outcome import Study
from idfit.studies.systematics.rows import by_source, caveat, study_pair_rows, study_rows, totals
from idfit.studies.systematics.tables import INCOMPLETE, breakdown

ANALYSES = "study_analyses"
PAGES = ("study.html", "study_plots/*.svg", "study_plots/*.png")
_OUTDATED = (*PAGES, "study_pairs.csv", "study_pairs.tex", "study_hepdata/*.yaml", f"{ANALYSES}/*/*")


def _shift_rows(study: Study) -> Iterator[list[object]]:
    source_of = {name: source for source, members in study.sources.items() for name in members.variations}
    for entry in (*study.classes, *study.scan):
        nominal, budget = entry.nominal, entry.full_budget
        place = [describe(nominal.label), describe({}, nominal.acceptance)]
        for key, *columns in zip(entry.keys, *(table.T.tolist() for table in budget.tables), strict=True):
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
    """Write the files of a study.

    `stored` gives the cache folder of each variation, and of the nominal under "".
    """
    with staging(folder, _OUTDATED) as scratch:
        for number, name in enumerate(["", *study.variations]):
            ignored = shutil.ignore_patterns("checksum", "fits.json")
            shutil.copytree(stored[name], scratch / ANALYSES / str(number), ignore=ignored)
        _write_tables(study, scratch)
        if report:
            from idfit.studies.pages import write_study_page

            write_study_page(study, scratch, folder.resolve().name)


def _write_tables(study: Study, folder: Path) -> None:
    rows = study_rows(study)
    wanted = set(leading_quantities(study.nominal))
    leading = [row for row in rows if row.quantity in wanted]
    note = caveat(study, leading)
    publication = PublicationSection.of(study.nominal.record)
    write_json(folder / "study.json", study_content(study))
    write_csv(rows, folder / "study.csv")
    header = ["class", "acceptance", "quantity", "source", "variation", *SHIFT_KEYS]
    write_listing(folder / "study_shifts.csv", header, _shift_rows(study), FORMAT)
    write_latex(
        with_given_names(list(map(totals, leading)), publication), folder / "study.tex", study.names, note
    )
    _write_breakdown(study, folder / "study_sources.tex", note)
    if pairs := study_pair_rows(study):
        write_csv(pairs, folder / "study_pairs.csv")
        write_latex(
            with_given_names(list(map(totals, pairs)), publication), folder / "study_pairs.tex", note=note
        )
    write_hepdata(list(map(by_source, [*leading, *pairs])), folder / "study_hepdata", note, publication)
