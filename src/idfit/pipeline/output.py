"""Everything that a run writes into its folder."""

from __future__ import annotations

import os
import warnings
from pathlib import Path

from idfit.errors import AnalysisWarning
from idfit.exports.files import PATTERNS as EXPORTS
from idfit.exports.files import write_exports
from idfit.io import result_files
from idfit.io.folder import staging
from idfit.io.json_files import write_json
from idfit.io.template_files import write_templates
from idfit.progress import stage
from idfit.results.result import Result

PathLike = str | os.PathLike[str]
_REPORT = ("report.html", "plots/*.png", "plots/*.svg")


def deliver(result: Result, folder: PathLike | None, report: bool) -> Result:
    """Issue the warnings, and write the results. They are in place before the report is begun."""
    for message in result.warnings:
        warnings.warn(message, AnalysisWarning, stacklevel=3)
    if folder is None:
        return result
    _write_results(result, Path(folder))
    if report:
        with staging(Path(folder)) as scratch, stage("Writing the report"):
            from idfit.report.writing import write_report  # matplotlib is slow to import.

            write_report(result, scratch)
    return result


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
