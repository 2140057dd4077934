"""The part of the report that shows each fit across its cells."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from idfit import plots
from idfit.fitting.glossary import meaning_of
from idfit.moments.estimate import rounded
from idfit.plots.view import View
from idfit.report import page
from idfit.report.gallery import Gallery
from idfit.report.verdict import cell_link
from idfit.results.classes import YIELD_COLUMNS, yield_row
from idfit.results.tables import DisplayTable

_MOST_SPECTRA = 10
# Among more cells than this, one spectrum says little of a class.
_FEW_CELLS = 200
_MOST_FITS = 100
_MOST_ROWS = 100


def _bounded(title: str, header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    more = f" (the first {_MOST_ROWS} of {len(rows):,})" * (len(rows) > _MOST_ROWS)
    return page.table(DisplayTable(title + more, header, rows[:_MOST_ROWS])) if rows else ""


def _separations(view: View) -> list[list[str]]:
    names, apart = view.templates.species, view.quality.separation[view.scores.tracks > 0]
    rows = []
    for i, j in itertools.combinations([j for j, name in enumerate(names) if name != "background"], 2):
        ranges = (
            f"{crossing.low:.4g} < {crossing.column} < {crossing.high:.4g}" if crossing.column else "yes"
            for crossing in view.quality.crossings
            if set(crossing.species) == {names[i], names[j]}
        )
        rows.append([f"{names[i]} – {names[j]}", f"{np.fmin.reduce(apart[:, i, j]):.1f}σ", "; ".join(ranges)])
    return rows


def _tables(view: View) -> list[str]:
    if view.fit is None:
        totals = zip(view.templates.species, view.yields.sum(0), strict=True)
        rows = [[name, f"{total:,.0f}"] for name, total in totals]
        return [_bounded("Yields adapted to this spectrum", ["species", "tracks"], rows)]
    quality, summary = view.quality, view.fit.summary()
    yields = [
        [*yield_row(name, found), f"{found['outside']:.2%}" * (name != "background")]
        for name, found in summary["yields"].items()
    ]
    samples = [
        [name, f"{chi2:,.0f} / {ndf:.0f}", f"{share:.2%}"]
        for name, (chi2, ndf, share) in quality.calibration.items()
    ]
    parameters = [
        [
            name,
            meaning_of(name, view.templates.species),
            *(rounded(value, error) if error else (f"{value:.6g}", "fixed")),
            "yes" * (name in quality.at_limits),
        ]
        for name, (value, error) in quality.parameters.items()
    ]
    tables = [
        _bounded(
            "Yields",
            [*YIELD_COLUMNS, "outside the range"],
            yields,
        ),
        _bounded("Separation power", ["pair", "smallest", "cannot be told apart"], _separations(view)),
        _bounded("Calibration samples", ["species", "χ²/ndf", "misplaced"], samples),
        _bounded("Parameters at limits", ["parameter"], [[name] for name in quality.at_limits]),
    ]
    listed = _bounded("Parameters", ["parameter", "meaning", "value", "error", "at a limit"], parameters)
    return [
        page.grid(*tables),
        "" if quality.at_limits else page.note("No parameter is at a limit."),
        listed and page.folded("The main parameters", listed),
    ]


def _figures(view: View, gallery: Gallery) -> Iterator[str]:
    several, signals = len(view.counts) > 1, range(len(view.templates.signals))
    suffixes = [f"{'second ' * signal}{view.name}" for signal in signals]
    for signal, suffix in enumerate(suffixes) if several else ():
        yield gallery.add(
            f"bands {suffix}",
            plots.bands(view, signal=signal),
            "The data, with the median (solid) and the central 68% (dashed) of each line shape.",
        )
        yield gallery.add(
            f"pulls {suffix}",
            plots.pulls(view, signal=signal),
            "Data minus model, in σ. A stripe along a band means a wrong line shape or position.",
        )
    if several:
        yield gallery.add(f"goodness {view.name}", plots.goodness(view), "The goodness of fit in each cell.")
    if several and view.fit:
        yield gallery.add(
            f"yields {view.name}", plots.yields(view), "Yields. A kink at a crossing is a sign of trouble."
        )
        for signal, suffix in enumerate(suffixes):
            yield gallery.add(f"peaks {suffix}", plots.peaks(view, signal=signal), "Peak positions.")
            yield gallery.add(f"widths {suffix}", plots.widths(view, signal=signal), "Widths.")
        caption = "Separation power. In the grey zone, two peaks of like height merge into one."
        yield gallery.add(f"separation {view.name}", plots.separation(view), caption)
    if view.fit and len(view.quality.correlated) > 1:
        caption = "Correlations of the leading free parameters."
        yield gallery.add(f"correlations {view.name}", plots.correlations(view), caption)


def _overview(views: Sequence[View]) -> str:
    rows = [
        [
            view.name,
            f"{view.scores.tracks.sum():,.0f}",
            f"{view.scores.chi2.sum():,.0f} / {view.scores.ndf.sum():,.0f}",
            f"{view.scores.total_misplaced:.2%}",
            "–" if not view.fit else "yes" if view.fit.valid else "NO",
        ]
        for view in views
    ]
    return page.table(
        DisplayTable("The fit of each class", ["class", "tracks", "χ²/ndf", "misplaced", "valid"], rows)
    )


def section(views: Sequence[View], classes: int, gallery: Gallery) -> list[str]:
    """Plots take time, so the full set is drawn only for the fullest class, and for a worse one if any."""
    if not views:
        return []
    fullest = max(views, key=lambda view: view.scores.tracks.sum())
    worst = max(
        views, key=lambda view: (not view.scores.converged.all(), view.misfit, view.scores.total_misplaced)
    )
    drawn = {fullest, worst} if worst.misfit or not worst.scores.converged.all() else {fullest}
    parts: list[str] = []
    for number, view in enumerate(views):
        figures = list(_figures(view, gallery)) if view in drawn else []
        telling = number < _MOST_SPECTRA and len(view.counts) <= _FEW_CELLS
        if (view in drawn or telling) and len(views) * len(view.counts) > 1:
            caption = "The fullest cell." if view.templates.cells else "The spectrum."
            figures.append(gallery.add(f"fit {view.name}", plots.cell(view), caption, kind="png"))
        if view in drawn or number < _MOST_FITS:
            content = [*_tables(view), page.grid(*figures)]
            if len(views) > 1:
                content.insert(
                    0, cell_link("Browse the cells of this class", number, view.scores.worst_first[0])
                )
            parts += content if len(views) == 1 else [page.folded(view.name, *content, open_=view in drawn)]
    if len(views) == 1:
        return [page.note(f"All {classes} classes share this one fit.") if classes > 1 else "", *parts]
    advice = (
        f"All plots are drawn for {' and '.join(view.name for view in views if view in drawn)}. "
        "The cell browser covers every class, and idfit.plots draws any plot for any class."
    )
    return [_overview(views), page.note(advice), *parts]
