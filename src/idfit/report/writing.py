"""The writing of report.html and of the folder plots/."""

from __future__ import annotations

import json
from collections.abc import Sequence
from pathlib import Path

from idfit.plots.images import plain_style
from idfit.plots.view import view_of
from idfit.report import browser, checks, fits, outcomes, page, verdict
from idfit.report.gallery import Gallery
from idfit.results.result import Result
from idfit.utilities import write_text

_MOST_FILES = 50


def _record(result: Result) -> list[str]:
    record = dict(result.record)
    given = dict(record.get("input", {}))
    if len(files := given.get("files", ())) > _MOST_FILES:
        record["input"] = given | {"files": [*files[:_MOST_FILES], f"and {len(files) - _MOST_FILES} more"]}
    parts = {"The config": record.pop("config", {}), "Input, versions and seed": record}
    return [
        page.folded(title, page.tag("pre", json.dumps(content, indent=2, ensure_ascii=False, default=str)))
        for title, content in parts.items()
    ]


def write_report(result: Result, folder: Path, name: str = "") -> None:
    """Write report.html, which needs no other file and no network, and its plots into plots/.

    Parameters
    ----------
    result
        The result of a fit or a run.
    folder
        The folder to write into.
    name
        The name of the output folder, for the title of the page. By default it is that of `folder`.
    """
    views = [view_of(entry) for entry in result.fits]
    gallery = Gallery(Path(folder, "plots"))
    with plain_style():
        sections: dict[str, Sequence[str]] = {
            "Verdict": verdict.section(result, views, gallery),
            "Results": outcomes.results_section(result, gallery),
            "Pairs": outcomes.pairs_section(result, gallery),
            "Checks": checks.section(result, gallery),
            "Fit": fits.section(views, len(result.classes), gallery),
            "Cells": browser.section(views),
            "Identities": outcomes.identities_section(result, views, gallery),
            "Ranking": outcomes.ranking_section(result),
            "Record": _record(result),
        }
    title = page.title_of("run" if result.classes else "fit", name or folder.name, result.record)
    document = page.document(
        title, sections, ("chart.js", "spectrum.js", "browser.js", "ranking.js", "checks.js")
    )
    write_text(Path(folder, "report.html"), document)
