"""Everything that a run writes into its folder."""

from __future__ import annotations

import os
import warnings
from collections.abc import Iterable
from pathlib import Path

from idfit.errors import AnalysisWarning
from idfit.exports.files import PATTERNS as EXPORTS
from idfit.exports.files import write_exports
from idfit.io import result_files
from idfit.io.folder import staging
from idfit.progress import stage
from idfit.results.result import Result

PathLike = str | os.PathLike[str]
REPORT = ("report.html", "plots/*.png", "plots/*.svg")


def main_files(*, fitted: bool, moments: bool, report: bool) -> list[str]:
    """List those files of a run or a fit whose names are known before the work is done."""
    names = ["spectra.npz"]
    if fitted:
        names += ["fit.json", "templates.json"]
    if moments:
        names += ["results.json", "replicas.npz", "results.csv", "results.root", "hepdata/submission.yaml"]
    if report:
        names.append("report.html")
    return names


def issue_warnings(messages: Iterable[str], stacklevel: int = 3) -> None:
    for message in messages:
        warnings.warn(message, AnalysisWarning, stacklevel=stacklevel)


def deliver(result: Result, folder: PathLike | None, report: bool) -> Result:
    """Issue the warnings, write the results, and then write the report. Return the same `result`."""
    issue_warnings(result.warnings, stacklevel=4)
    if folder is None:
        return result
    _write_results(result, Path(folder))
    if report:
        write_pages(result, Path(folder))
    return result


def write_pages(result: Result, folder: Path, outdated: Iterable[str] = ()) -> None:
    """Write the report and its plots, and remove earlier files that match the patterns `outdated`."""
    with staging(folder, outdated) as scratch, stage("Writing the report"):
        from idfit.report.writing import write_report  # matplotlib is slow to import.

        write_report(result, scratch, folder.resolve().name)


def _write_results(result: Result, folder: Path) -> None:
    """Write the result files.

    All that an earlier run or fit wrote there is replaced or removed, except templates that were given.
    """
    with (
        staging(folder, (*REPORT, *EXPORTS, *result_files.RUN_FILES)) as scratch,
        stage("Writing the results"),
    ):
        result_files.save_fits(result, scratch)
        if result.classes:
            result_files.save(result, scratch)
            write_exports(result, scratch)
