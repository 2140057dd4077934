"""Fitted quantities against momentum."""

from __future__ import annotations

import itertools

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from idfit.plots import style
from idfit.plots.view import Fitted, Place, View, view_of
from idfit.templates.axes import Array

_MOST_PAIRS = 7


def _momentum_panel(
    view: View, at: Place | None, label: str, ax: Axes | None
) -> tuple[Figure, Axes, Array, Array]:
    """Return a figure, its panel against momentum, the rows of cells to draw, and the bin centres."""
    rows = view.rows(at)
    figure, (panel,) = style.canvas(ax=ax)
    edges = style.positions(panel, view.templates.cells[view.along], view.unit)
    panel.set_ylabel(label)
    place = style.literal(", ".join(filter(None, [view.name, view.shared_by(rows[0])])))
    shading = f"shaded: the range of {len(rows)} rows of cells" if len(rows) > 1 else ""
    panel.set_title(f"{place}\n{shading}".strip(), loc="left", fontsize=10, y=1.0)
    return figure, panel, rows, (edges[1:] + edges[:-1]) / 2


def _shade(panel: Axes, x: Array, by_row: Array, colour: str) -> None:
    """Shade the range that the curves `by_row`, (rows, points), span."""
    if len(by_row) > 1:
        panel.fill_between(x, np.fmin.reduce(by_row), np.fmax.reduce(by_row), color=colour, alpha=0.15, lw=0)


def _scale_to_values(panel: Axes, values: Array, errors: Array) -> None:
    """Set the y range from the values and a typical error, since errors at a crossing can be huge."""
    positive = values[values > 0]
    low, high = values.min(), values.max()
    if low >= 0 and len(positive) and high > 8 * positive.min():
        style.logarithmic(panel, max(np.quantile(positive, 0.02) / 1.6, 1e-6 * high), 1.6 * high)
    else:
        typical_error = np.median(np.nan_to_num(errors, posinf=0))
        margin = (0.12 * (high - low) + 1.3 * typical_error) or 0.1 * abs(high) or 1.0
        panel.set_ylim(low - margin, high + margin)


def _draw_by_species(
    view: View, at: Place | None, values: Array, errors: Array, *, label: str, ax: Axes | None
) -> Figure:
    """Draw `values` with their `errors`, both (cells, species), against momentum."""
    figure, panel, rows, x = _momentum_panel(view, at, label, ax)
    values = np.where(view.scores.tracks[:, None] > 0, values, np.nan)
    size = 4 if len(x) < 50 else 2.2
    for j, name in enumerate(view.templates.species):
        colour = view.colours[j]
        curves = values[rows, j]
        if np.isfinite(curves).any():
            _shade(panel, x, curves, colour)
            error = np.nan_to_num(errors[rows[0], j], posinf=0)
            marker = style.MARKERS[j % len(style.MARKERS)]
            panel.errorbar(
                x, curves[0], error, fmt=marker, ms=size, lw=1, color=colour, label=style.species_label(name)
            )
    drawn = values[rows][np.isfinite(values[rows])]
    if len(drawn):
        _scale_to_values(panel, drawn, errors[rows[0]])
        style.legend_beside(panel, markerscale=5 / size)
    return figure


def peaks(fit: Fitted, at: Place | None = None, *, signal: int = 0, ax: Axes | None = None) -> Figure:
    """Draw the parameter ``mean`` of each species against momentum, with its errors.

    With further cell axes the points are those of the fullest row of cells, and a shaded band spans all
    rows. Templates that were not fitted here show their medians, without errors.

    Parameters
    ----------
    fit
        A result with one fit, one of ``result.fits``, or an `idfit.fitting.Fit`.
    at
        Values that select bins of the other cell axes, such as ``{"sign": 1}``. By default all are used.
    signal
        0 for the first signal, and 1 for the second.
    ax
        The panel to draw in. By default a new figure is made.

    Returns
    -------
    Figure
        The matplotlib figure that holds the plot.
    """
    view = view_of(fit)
    name = style.column_label(view.signal_name(signal))
    if view.fit:
        values = view.quality.peaks[:, :, signal]
        errors = view.quality.peak_errors[:, :, signal]
    else:
        values = view.quantiles(np.arange(len(view.counts)), signal)[1].T
        errors = np.zeros_like(values)
    return _draw_by_species(view, at, values, errors, label=f"peak position ({name})", ax=ax)


def widths(fit: Fitted, at: Place | None = None, *, signal: int = 0, ax: Axes | None = None) -> Figure:
    """Draw the parameter ``width`` of each species against momentum, with its errors.

    With further cell axes the points are those of the fullest row of cells, and a shaded band spans all
    rows. Templates that were not fitted here show half of their central 68% interval, without errors.

    Parameters
    ----------
    fit
        A result with one fit, one of ``result.fits``, or an `idfit.fitting.Fit`.
    at
        Values that select bins of the other cell axes, such as ``{"sign": 1}``. By default all are used.
    signal
        0 for the first signal, and 1 for the second.
    ax
        The panel to draw in. By default a new figure is made.

    Returns
    -------
    Figure
        The matplotlib figure that holds the plot.
    """
    view = view_of(fit)
    name = style.column_label(view.signal_name(signal))
    if view.fit:
        values = view.quality.widths[:, :, signal]
        errors = view.quality.width_errors[:, :, signal]
    else:
        low, _, high = view.quantiles(np.arange(len(view.counts)), signal)
        values = (high - low).T / 2
        errors = np.zeros_like(values)
    return _draw_by_species(view, at, values, errors, label=f"width ({name})", ax=ax)


def yields(fit: Fitted, at: Place | None = None, *, ax: Axes | None = None) -> Figure:
    """Draw the yield of each species in each cell against momentum.

    With further cell axes the points are those of the fullest row of cells, and a shaded band spans all rows.

    Parameters
    ----------
    fit
        A result with one fit, one of ``result.fits``, or an `idfit.fitting.Fit`.
    at
        Values that select bins of the other cell axes, such as ``{"sign": 1}``. By default all are used.
    ax
        The panel to draw in. By default a new figure is made.

    Returns
    -------
    Figure
        The matplotlib figure that holds the plot.
    """
    view = view_of(fit)
    errors = view.quality.yield_errors if view.fit else np.zeros_like(view.yields)
    return _draw_by_species(view, at, view.yields.clip(0), errors, label="tracks per cell", ax=ax)


def separation(fit: Fitted, at: Place | None = None, *, ax: Axes | None = None) -> Figure:
    """Draw the separation power of the closest pairs of species against momentum.

    With further cell axes the lines are those of the fullest row of cells, and a shaded band spans all rows.

    Parameters
    ----------
    fit
        A result with one fit, one of ``result.fits``, or an `idfit.fitting.Fit`.
    at
        Values that select bins of the other cell axes, such as ``{"sign": 1}``. By default all are used.
    ax
        The panel to draw in. By default a new figure is made.

    Returns
    -------
    Figure
        The matplotlib figure that holds the plot.
    """
    view = view_of(fit)
    n_sigma = np.where(view.scores.tracks[:, None, None] > 0, view.quality.separation, np.nan)
    figure, panel, rows, x = _momentum_panel(view, at, r"separation ($\sigma$)", ax)
    names = view.templates.species
    pairs = itertools.combinations([j for j, name in enumerate(names) if name != "background"], 2)
    smallest = {(i, j): np.nanmin(n_sigma[rows, i, j]) for i, j in pairs}
    closest = sorted(smallest, key=lambda pair: smallest[pair])[:_MOST_PAIRS]
    shown = [pair for pair in closest if smallest[pair] < 8] or closest
    marker = "o" if len(x) < 20 else ""
    for n, (i, j) in enumerate(sorted(shown)):
        label = f"{style.species_label(names[i])} – {style.species_label(names[j])}"
        _shade(panel, x, n_sigma[rows, i, j], style.colour(n))
        panel.plot(x, n_sigma[rows[0], i, j], color=style.colour(n), marker=marker, ms=4, label=label)
    panel.axhspan(0, 2, color="#eceef2", lw=0, zorder=0)
    if shown:
        panel.set_ylim(0, max(10, 2 * smallest[closest[0]]))
        style.legend_beside(panel)
    return figure
