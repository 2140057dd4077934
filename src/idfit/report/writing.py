"""report.html and plots/."""

from __future__ import annotations

import json
from collections.abc import Callable, Iterable, Sequence
from contextlib import closing
from pathlib import Path
from typing import NamedTuple

from idfit.drawing import plain_style
from idfit.painter import Painter
from idfit.plots.view import View, view_of
from idfit.report import browser, checks, fits, outcomes, page, verdict
from idfit.report.gallery import Gallery
from idfit.results.result import ClassFit, Result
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


class FitPart(NamedTuple):
    """What the page has of the fits alone. It needs no moments, and so can be made early."""

    views: list[View]
    gallery: Gallery
    section: list[str]


def write_report(result: Result, folder: Path) -> None:
    """Write report.html, which needs no other file and no network, and its plots into plots/."""
    with closing(Painter()) as painter:
        begin_report(result, fit_part(result.fits, painter))(folder)


def fit_part(entries: Iterable[ClassFit], painter: Painter) -> FitPart:
    gallery, views = Gallery(painter), list(map(view_of, entries))
    with plain_style():
        return FitPart(views, gallery, fits.section(views, gallery))


def begin_report(result: Result, begun: FitPart) -> Callable[[Path], None]:
    """Hand the other plots to the painter. Returns the function that writes all into a folder."""
    script = "".join(map(page.asset, ("dom.js", "spectrum.js", "browser.js", "ranking.js")))
    views, gallery = begun.views, begun.gallery
    with plain_style():
        sections: dict[str, Sequence[str]] = {
            "Verdict": verdict.section(result, views, gallery),
            "Results": outcomes.results_section(result, gallery),
            "Checks": checks.section(result, gallery),
            "Fit": begun.section,
            "Cells": browser.section(views),
            "Identities": outcomes.identities_section(result, views, gallery),
            "Ranking": outcomes.ranking_section(result),
            "Record": _record(result),
        }
    document = page.document(f"idfit: {', '.join(result.species)}", sections, script)

    def write(folder: Path) -> None:
        with plain_style():
            write_text(Path(folder, "report.html"), gallery.completed(document, Path(folder, "plots")))

    return write
