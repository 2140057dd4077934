"""Everything that a run writes into its folder."""

from __future__ import annotations

import os
import warnings
from collections.abc import Sequence
from concurrent.futures import Future
from contextlib import ExitStack, closing
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from idfit.errors import AnalysisWarning
from idfit.exports.files import PATTERNS as EXPORTS
from idfit.exports.files import write_exports
from idfit.io import result_files
from idfit.io.folder import claimed, staging
from idfit.io.json_files import write_json
from idfit.io.template_files import write_templates
from idfit.painter import Painter
from idfit.progress import stage
from idfit.results.result import ClassFit, Result
from idfit.utilities import in_background

if TYPE_CHECKING:
    from idfit.report.writing import FitPart

PathLike = str | os.PathLike[str]
_REPORT = ("report.html", "plots/*.png", "plots/*.svg")


class Output(ExitStack):
    """The `claimed` folder of a run, if it has one, for as long as the block lasts."""

    def __init__(self, folder: PathLike | None, report: bool) -> None:
        super().__init__()
        self.enter_context(claimed(folder))
        self._folder, self._report = None if folder is None else Path(folder), report and folder is not None
        self._painter: Painter | None = None
        self._early: Future[FitPart] | None = None

    def begin(self, fits: Sequence[ClassFit]) -> None:
        """Have the plots of the fits drawn while the moments are solved, if a helper is there to draw."""
        if self._report and self._painter is None:
            self._painter = self.enter_context(closing(Painter()))
            if self._painter.helped:
                self._early = self.enter_context(in_background(partial(_fit_part, fits, self._painter)))

    def deliver(self, result: Result) -> Result:
        """The results are written while the plots are drawn, and also if those fail or are interrupted."""
        for message in result.warnings:
            warnings.warn(message, AnalysisWarning, stacklevel=3)
        if self._folder is None:
            return result
        self.begin(result.fits)
        if self._painter is None:
            _write_results(result, self._folder)
            return result
        try:
            with stage("Preparing the report"):
                begun = self._early.result() if self._early else _fit_part(result.fits, self._painter)
                from idfit.report.writing import begin_report

                write = begin_report(result, begun)
        finally:
            _write_results(result, self._folder)
        with staging(self._folder) as scratch, stage("Writing the report"):
            write(scratch)
        return result


def _fit_part(fits: Sequence[ClassFit], painter: Painter) -> FitPart:
    """matplotlib is slow to import, so that is part of the work."""
    from idfit.report.writing import fit_part

    return fit_part(fits, painter)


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
