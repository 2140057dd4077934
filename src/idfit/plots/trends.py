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


def _frame(view: View, at: Place | None, label: str, ax: Axes | None) -> tuple[Figure, Axes, Array, Array]:
    """A panel, the rows of cells to draw, and the centres of their bins."""
    rows = view.rows(at)
    figure, (panel,) = style.canvas(ax=ax)
    edges = style.positions(panel, view.templates.cells[view.along], view.unit)
    panel.set_ylabel(label)
    others = f"shaded: the range of {len(rows)} rows of cells" * (len(rows) > 1)
    panel.set_title(
        f"{style.literal(', '.join(filter(None, [view.name, view.shared_by(rows[0])])))}\n{others}".strip(),
        loc="left",
        fontsize=10,
        y=1.0,
    )
    return figure, panel, rows, (edges[1:] + edges[:-1]) / 2


def _shade(panel: Axes, x: Array, by_row: Array, colour: str) -> None:
    if len(by_row) > 1:
        panel.fill_between(x, np.fmin.reduce(by_row), np.fmax.reduce(by_row), color=colour, alpha=0.15, lw=0)


def _by_species(
    view: View, at: Place | None, values: Array, errors: Array, label: str, ax: Axes | None
) -> Figure:
    figure, panel, rows, x = _frame(view, at, label, ax)
    values = np.where(view.scores.tracks[:, None] > 0, values, np.nan)
    for j, name in enumerate(view.templates.species):
        colour, curve = view.colours[j], values[rows, j]
        if np.isfinite(curve).any():
            _shade(panel, x, curve, colour)
            error = np.nan_to_num(errors[rows[0], j], posinf=0)
            marker, size = style.MARKERS[j % len(style.MARKERS)], 4 if len(x) < 50 else 2.2
            panel.errorbar(
                x, curve[0], error, fmt=marker, ms=size, lw=1, color=colour, label=style.species_label(name)
            )
    # The scale follows the values, since the errors at a crossing can be huge.
    drawn = values[rows][np.isfinite(values[rows])]
    if len(drawn):
        positive = drawn[drawn > 0]
        low, high = drawn.min(), drawn.max()
        if low >= 0 and len(positive) and high > 8 * positive.min():
            style.logarithmic(panel, max(np.quantile(positive, 0.02) / 1.6, 1e-6 * high), 1.6 * high)
        else:
            typical = np.median(np.nan_to_num(errors[rows[0]], posinf=0))
            margin = 0.12 * (high - low) + 1.3 * typical or 0.1 * abs(high) or 1.0
            panel.set_ylim(low - margin, high + margin)
        style.legend_beside(panel, markerscale=5 / size)
    return figure


def peaks(fit: Fitted, at: Place | None = None, *, signal: int = 0, ax: Axes | None = None) -> Figure:
    """The parameter ``mean`` of each species against momentum, with its errors.

    With further cell axes the points are those of the fullest row of cells, and a shade spans all
    rows. `at` picks bins of those axes, as in ``{"sign": 1}``. `signal` is 1 for the second signal. `ax` is a
    panel of your own to draw in. Templates that were not fitted here show their medians, without errors.
    """
    view = view_of(fit)
    name = style.column_label(view.signal_name(signal))
    if view.fit:
        values, errors = view.quality.peaks[:, :, signal], view.quality.peak_errors[:, :, signal]
    else:
        values = view.quantiles(np.arange(len(view.counts)), signal)[1].T
        errors = np.zeros_like(values)
    return _by_species(view, at, values, errors, f"peak position ({name})", ax)


def widths(fit: Fitted, at: Place | None = None, *, signal: int = 0, ax: Axes | None = None) -> Figure:
    """The parameter ``width`` of each species against momentum. The arguments are those of `peaks`."""
    view = view_of(fit)
    name = style.column_label(view.signal_name(signal))
    if view.fit:
        values, errors = view.quality.widths[:, :, signal], view.quality.width_errors[:, :, signal]
    else:
        low, _, high = view.quantiles(np.arange(len(view.counts)), signal)
        values, errors = (high - low).T / 2, np.zeros_like(low.T)
    return _by_species(view, at, values, errors, f"width ({name})", ax)


def yields(fit: Fitted, at: Place | None = None, *, ax: Axes | None = None) -> Figure:
    """The tracks of each species in each cell against momentum. The arguments are those of `peaks`."""
    view = view_of(fit)
    errors = view.quality.yield_errors if view.fit else np.zeros_like(view.yields)
    return _by_species(view, at, view.yields.clip(0), errors, "tracks per cell", ax)


def separation(fit: Fitted, at: Place | None = None, *, ax: Axes | None = None) -> Figure:
    """The separation of the closest pairs of species against momentum. The arguments are those of `peaks`."""
    view = view_of(fit)
    apart = np.where(view.scores.tracks[:, None, None] > 0, view.quality.separation, np.nan)
    figure, panel, rows, x = _frame(view, at, r"separation ($\sigma$)", ax)
    names = view.templates.species
    pairs = list(itertools.combinations([j for j, name in enumerate(names) if name != "background"], 2))
    closest = sorted(pairs, key=lambda pair: np.nanmin(apart[rows, pair[0], pair[1]]))[:_MOST_PAIRS]
    shown = [pair for pair in closest if np.nanmin(apart[rows, pair[0], pair[1]]) < 8] or closest
    for n, (i, j) in enumerate(sorted(shown)):
        label = f"{style.species_label(names[i])} – {style.species_label(names[j])}"
        _shade(panel, x, apart[rows, i, j], style.colour(n))
        panel.plot(
            x, apart[rows[0], i, j], color=style.colour(n), marker="o" * (len(x) < 20), ms=4, label=label
        )
    panel.axhspan(0, 2, color="#eceef2", lw=0, zorder=0)
    if shown:
        panel.set_ylim(0, max(10, 2 * np.nanmin(apart[rows, closest[0][0], closest[0][1]])))
        style.legend_beside(panel)
    return figure
