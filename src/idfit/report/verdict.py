"""The opening of the report: whether to trust the result, and where the fit is worst."""

from __future__ import annotations

from collections.abc import Sequence

from idfit import plots
from idfit.plots.view import View
from idfit.report import page
from idfit.report.gallery import Gallery
from idfit.results.result import Result
from idfit.templates.axes import describe_cell

_MOST_LISTED = 8
_CAPTIONS = ("The worst cell.", "The second worst cell.")


def cell_link(text: str, fit: int, cell: int) -> str:
    return page.tag("a", text, href=f"#cell-{fit}-{cell}", data_fit=str(fit), data_cell=str(cell))


def _with_link(warning: str, views: Sequence[View]) -> str:
    """Add to a warning the link to a cell that shows its cause, if a fit has named one."""
    for number, view in enumerate(views):
        if not view.fit or len(view.counts) <= 1:
            continue
        for own in view.fit.warnings:
            if own.cell is not None and warning.endswith(own):
                return page.join(f"{warning}. ", cell_link("Show the cell", number, own.cell))
    return warning


def _banner(result: Result, views: Sequence[View]) -> str:
    warnings = [_with_link(warning, views) for warning in result.warnings]
    if result.faults:
        faults = "; ".join(result.faults)
        return page.banner("bad", f"{faults[0].upper()}{faults[1:]}: do not use these results", warnings)
    if not views:
        state = "This result was stored by an earlier release, without its spectra"
    elif any(view.fit for view in views):
        state = "The fit is valid" if len(views) == 1 else f"All {len(views)} fits are valid"
    else:
        state = "The templates come from elsewhere"
    if count := len(result.warnings):
        to_read = f"these {count} warnings" if count > 1 else "this warning"
        return page.banner("warn", f"{state}. Read {to_read} first", warnings)
    return page.banner("good", f"{state}, and there are no warnings")


def _tiles(result: Result, views: Sequence[View]) -> str:
    figures = {"events": f"{sum(entry.events for entry in result.classes):,}"} if result.classes else {}
    if scores := [view.scores for view in views]:
        tracks = sum(each.tracks.sum() for each in scores)
        chi2 = sum(each.chi2.sum() for each in scores)
        ndf = sum(each.ndf.sum() for each in scores)
        cells = sum((each.tracks > 0).sum() for each in scores)
        misplaced = sum(each.total_misplaced * each.tracks.sum() for each in scores)
        figures["tracks"] = f"{tracks:,.0f}" if tracks > 1000 else f"{tracks:.4g}"
        if cells > 1:
            figures["cells with tracks"] = f"{cells:,}"
        figures[f"χ²/ndf, for ndf = {ndf:,.0f}"] = f"{chi2 / ndf:.2f}" if ndf >= 1 else "–"
        figures["of tracks misplaced"] = f"{misplaced / tracks:.2%}"
    return page.tiles(figures)


def _worst_cells(views: Sequence[View]) -> list[tuple[int, int]]:
    """Return the worst cells of all fits as (number of the fit, number of the cell), the worst first."""
    found = [
        (tuple(view.scores.badness[:, cell]), i, int(cell))
        for i, view in enumerate(views)
        for cell in view.scores.worst_first[:_MOST_LISTED]
    ]
    return [(i, cell) for _, i, cell in sorted(found, key=lambda each: each[0], reverse=True)[:_MOST_LISTED]]


def _worst_table(views: Sequence[View], worst: Sequence[tuple[int, int]]) -> str:
    header = ("cell", "tracks", "χ²/ndf", "misplaced", "converged")
    rows = [page.tag("tr", *(page.tag("th", title) for title in header))]
    for i, cell in worst:
        view = views[i]
        scores = view.scores
        name = ", ".join(filter(None, [view.name, describe_cell(view.templates.cells, cell)]))
        cells = [
            cell_link(name, i, cell),
            f"{scores.tracks[cell]:,.0f}",
            f"{scores.chi2[cell]:,.0f} / {scores.ndf[cell]:.0f}",
            f"{scores.misplaced[cell]:.2%}",
            "yes" if scores.converged[cell] else "NO",
        ]
        rows.append(page.tag("tr", *(page.tag("td", text) for text in cells)))
    return page.tag("div", page.tag("table", *rows, id="worst"), class_="table")


def section(result: Result, views: Sequence[View], gallery: Gallery) -> list[str]:
    """Build the opening: the verdict, the key numbers, the notes and the worst cells."""
    parts = [_banner(result, views), _tiles(result, views)]
    worst = _worst_cells(views)
    if result.notes:
        parts += [page.tag("h3", "Notes"), page.tag("ul", *(page.tag("li", text) for text in result.notes))]
    figures = []
    if len(worst) > 1:
        parts += [
            page.tag("h3", "The worst cells"),
            page.note(
                "Misplaced is the share of tracks that the model puts in the wrong signal bin, beyond "
                "statistical noise. With many tracks χ² sees every blemish; the share says if it matters."
            ),
            _worst_table(views, worst),
        ]
        for n, (i, cell) in enumerate(worst[: len(_CAPTIONS)]):
            plot = plots.cell(views[i], cell)
            figures.append(gallery.add(f"worst cell {n + 1}", plot, _CAPTIONS[n], kind="png"))
    elif worst:
        i, cell = worst[0]
        for title, log, scale in (("fit", False, "linear"), ("fit log", True, "logarithmic")):
            plot = plots.cell(views[i], cell, log=log)
            figures.append(gallery.add(title, plot, f"The spectrum, on a {scale} scale.", kind="png"))
    return [*parts, page.grid(*figures)]
