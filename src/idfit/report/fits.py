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


def _short_table(title: str, header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    """Return a table of the first `_MOST_ROWS` rows, or nothing if there are no rows."""
    if not rows:
        return ""
    if len(rows) > _MOST_ROWS:
        title += f" (the first {_MOST_ROWS} of {len(rows):,})"
    return page.table(DisplayTable(title, header, rows[:_MOST_ROWS]))


def _separations(view: View) -> list[list[str]]:
    """List each pair of species with its smallest separation, and the ranges in which its bands cross."""
    names = view.templates.species
    n_sigma = view.quality.separation[view.scores.tracks > 0]
    rows = []
    for i, j in itertools.combinations([j for j, name in enumerate(names) if name != "background"], 2):
        ranges = (
            f"{crossing.low:.4g} < {crossing.column} < {crossing.high:.4g}" if crossing.column else "yes"
            for crossing in view.quality.crossings
            if set(crossing.species) == {names[i], names[j]}
        )
        smallest = np.fmin.reduce(n_sigma[:, i, j])
        rows.append([f"{names[i]} – {names[j]}", f"{smallest:.1f}σ", "; ".join(ranges)])
    return rows


def _tables(view: View) -> list[str]:
    if view.fit is None:
        totals = zip(view.templates.species, view.yields.sum(0), strict=True)
        rows = [[name, f"{total:,.0f}"] for name, total in totals]
        return [_short_table("Yields adapted to this spectrum", ["species", "tracks"], rows)]
    quality = view.quality
    yields = [
        [*yield_row(name, found), "" if name == "background" else f"{found['outside']:.2%}"]
        for name, found in view.fit.summary()["yields"].items()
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
            "yes" if name in quality.at_limits else "",
        ]
        for name, (value, error) in quality.parameters.items()
    ]
    tables = [
        _short_table("Yields", [*YIELD_COLUMNS, "outside the range"], yields),
        _short_table("Separation power", ["pair", "smallest", "cannot be told apart"], _separations(view)),
        _short_table("Calibration samples", ["species", "χ²/ndf", "misplaced"], samples),
        _short_table("Parameters at limits", ["parameter"], [[name] for name in quality.at_limits]),
    ]
    listed = _short_table("Parameters", ["parameter", "meaning", "value", "error", "at a limit"], parameters)
    return [
        page.grid(*tables),
        "" if quality.at_limits else page.note("No parameter is at a limit."),
        page.folded("The main parameters", listed) if listed else "",
    ]


def _figures_across_cells(view: View, gallery: Gallery) -> Iterator[str]:
    suffixes = [view.name, f"second {view.name}"][: len(view.templates.signals)]
    for signal, suffix in enumerate(suffixes):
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
    yield gallery.add(f"goodness {view.name}", plots.goodness(view), "The goodness of fit in each cell.")
    if view.fit:
        yield gallery.add(
            f"yields {view.name}", plots.yields(view), "Yields. A kink at a crossing is a sign of trouble."
        )
        for signal, suffix in enumerate(suffixes):
            yield gallery.add(f"peaks {suffix}", plots.peaks(view, signal=signal), "Peak positions.")
            yield gallery.add(f"widths {suffix}", plots.widths(view, signal=signal), "Widths.")
        caption = "Separation power. In the grey zone, two peaks of like height merge into one."
        yield gallery.add(f"separation {view.name}", plots.separation(view), caption)


def _figures(view: View, gallery: Gallery) -> Iterator[str]:
    """Draw the full set of plots of one fit."""
    if len(view.counts) > 1:
        yield from _figures_across_cells(view, gallery)
    if view.fit and len(view.quality.correlated) > 1:
        caption = "Correlations of the leading free parameters."
        yield gallery.add(f"correlations {view.name}", plots.correlations(view), caption)


def _validity(view: View) -> str:
    if not view.fit:
        return "–"
    return "yes" if view.fit.valid else "NO"


def _overview(views: Sequence[View]) -> str:
    rows = [
        [
            view.name,
            f"{view.scores.tracks.sum():,.0f}",
            f"{view.scores.chi2.sum():,.0f} / {view.scores.ndf.sum():,.0f}",
            f"{view.scores.total_misplaced:.2%}",
            _validity(view),
        ]
        for view in views
    ]
    return page.table(
        DisplayTable("The fit of each class", ["class", "tracks", "χ²/ndf", "misplaced", "valid"], rows)
    )


def section(views: Sequence[View], classes: int, gallery: Gallery) -> list[str]:
    """Show the tables and plots of the fits.

    Plots take time, so the full set is drawn only for the fullest class, and for the worst one if it has a
    misfit or did not converge.
    """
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
        spectrum_wanted = number < _MOST_SPECTRA and len(view.counts) <= _FEW_CELLS
        # If there is only one spectrum in all, the verdict shows it already.
        if (view in drawn or spectrum_wanted) and len(views) * len(view.counts) > 1:
            caption = "The fullest cell." if view.templates.cells else "The spectrum."
            figures.append(gallery.add(f"fit {view.name}", plots.cell(view), caption, kind="png"))
        if view in drawn or number < _MOST_FITS:
            content = [*_tables(view), page.grid(*figures)]
            if len(views) == 1:
                parts += content
            else:
                link = cell_link("Browse the cells of this class", number, view.scores.worst_first[0])
                parts.append(page.folded(view.name, link, *content, open_=view in drawn))
    if len(views) == 1:
        return [page.note(f"All {classes} classes share this one fit.") if classes > 1 else "", *parts]
    advice = (
        f"All plots are drawn for {' and '.join(view.name for view in views if view in drawn)}. "
        "The cell browser covers every class, and idfit.plots draws any plot for any class."
    )
    return [_overview(views), page.note(advice), *parts]
