"""Everything that a run writes into its folder."""

from __future__ import annotations

from contextlib import closing
from pathlib import Path

from idfit.exports.files import PATTERNS as EXPORTS
from idfit.exports.files import write_exports
from idfit.io import result_files
from idfit.io.folder import staging
from idfit.io.json_files import write_json
from idfit.io.template_files import write_templates
from idfit.painter import Painter
from idfit.progress import stage
from idfit.results.result import Result

_REPORT = ("report.html", "plots/*.png", "plots/*.svg")


def write_output(result: Result, folder: Path, report: bool) -> None:
    """The results are written while the plots are drawn, and also if those fail or are interrupted."""
    if not report:
        _write_results(result, folder)
        return
    with closing(Painter()) as painter:
        try:
            with stage("Preparing the report"):
                from idfit.report.writing import begin_report

                write = begin_report(result, painter)
        finally:
            _write_results(result, folder)
        with staging(folder) as scratch, stage("Writing the report"):
            write(scratch)


def _write_results(result: Result, folder: Path) -> None:
    """A fit alone leaves earlier moments in place, and a run with given templates leaves earlier fits."""
    with (
        staging(folder, (*_REPORT, *(EXPORTS if result.classes else ()))) as scratch,
        stage("Writing the results"),
    ):
        if any(entry.fit for entry in result.fits):
            write_json(scratch / "fit.json", result_files.fit_content(result))
            write_templates(
                scratch / "templates.json", [(entry.label, entry.templates) for entry in result.fits]
            )
        if result.classes:
            result_files.save(result, scratch)
            write_exports(result, scratch)
