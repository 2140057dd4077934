"""The data beside the model: in one cell, and against momentum."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap, LogNorm
from matplotlib.figure import Figure
from matplotlib.patheffects import withStroke
from matplotlib.ticker import FuncFormatter, SymmetricalLogLocator
from numpy.lib.stride_tricks import sliding_window_view

from idfit.plots import style
from idfit.plots.slices import occupied, pulls_of, slices
from idfit.plots.style import power_of_ten
from idfit.plots.view import Fitted, Place, View, view_of
from idfit.templates.axes import Array, describe_cell

_DENSITY = LinearSegmentedColormap.from_list("density", ["#f1f3f6", "#b4bcc8", "#5f6b7d", "#10151d"])
_MOST_ROWS = 4


def _curves(view: View, at: int, signal: int, step: int) -> tuple[Array, Array]:
    """Sum the components of a cell in a sliding window of `step` bins.

    The curves are smooth, yet exact at each merged bin. Returns the centres of the windows, (points,), and
    the sums, (components, points).
    """
    edges = view.templates.signals[signal].edges
    parts = view.yields[at, :, None] * view.projected(view.templates.probabilities[at], signal)
    return (edges[step:] + edges[:-step]) / 2, sliding_window_view(parts, step, axis=1).sum(-1)


def _draw_pulls(panel: Axes, residuals: Array, edges: Array, xlabel: str) -> None:
    limit = max(4.0, 1.15 * np.abs(residuals).max())
    panel.axhspan(-2, 2, color="#e6e9ee", lw=0, zorder=0)
    panel.stairs(residuals, edges, fill=True, color="#4b5868")
    panel.set(xlim=edges[[0, -1]], ylim=(-limit, limit), ylabel="pull")
    panel.set_xlabel(xlabel)
    panel.locator_params(axis="x", nbins=7)
    panel.locator_params(axis="y", nbins=5, integer=True, steps=[1, 2, 5, 10])


def _draw_cell(view: View, at: int, signal: int, *, top: Axes, bottom: Axes, log: bool | None) -> None:
    """Draw the data and the model of the cell `at` on one signal in `top`, and the pulls in `bottom`."""
    shown = slices(view, np.array([at]), signal, most=300)
    size = int(shown.size[0])
    edges = view.templates.signals[signal].edges[shown.start[0] + shown.step[0] * np.arange(size + 1)]
    centres = (edges[1:] + edges[:-1]) / 2
    counts = shown.counts[0, :size]
    x, parts = _curves(view, at, signal, int(shown.step[0]))
    filled = counts > 0
    highest = max(counts.max(), parts.sum(0).max()) or 1.0
    lowest = counts[filled].min(initial=highest)
    if log is None:
        has_rare_species = bool((parts.max(1) < 0.1 * highest).any())
        log = highest > 100 * lowest and has_rare_species
    errors = np.sqrt(shown.variances[0, :size][filled])
    data = top.errorbar(
        centres[filled], counts[filled], errors, fmt="o", ms=2.4, lw=0.8, color=style.INK, label="data"
    )
    lines = top.plot(
        x, parts.sum(0), color="#d1242f", lw=1.5, zorder=1.9, label="fit" if view.fit else "templates"
    )
    for j, (name, part) in enumerate(zip(view.templates.species, parts, strict=True)):
        colour = view.colours[j]
        top.fill_between(x, part, color=colour, alpha=0.18, lw=0)
        lines += top.plot(x, part, color=colour, lw=1.3, zorder=1.5, label=style.species_label(name))
    for true, colour in zip(shown.truth[0], view.colours, strict=False):
        top.stairs(true[:size], edges, color=colour, lw=1.1, ls="--", zorder=1.8, gid="truth")
    if view.truth:
        lines += top.plot([], [], "--", color=style.GREY, lw=1.1, label="true labels")
    if log:
        style.logarithmic(top, max(0.5 * lowest, 1e-6 * highest), 3 * highest)
    else:
        top.set_ylim(0, 1.08 * (highest + errors.max(initial=0)))
        top.ticklabel_format(axis="y", useMathText=True)
    top.set_ylabel("tracks per bin")
    if signal == len(view.templates.signals) - 1:
        style.legend(top, handles=[data, *lines], loc="upper left", bbox_to_anchor=(1.0, 1.0))
    _draw_pulls(bottom, shown.pulls[0, :size], edges, style.column_label(view.signal_name(signal)))


def cell(fit: Fitted, at: int | Place | None = None, *, log: bool | None = None) -> Figure:
    """Draw the spectrum of one cell, with the model, its components and the pulls.

    Parameters
    ----------
    fit
        A result with one fit, one of ``result.fits``, or an `idfit.fitting.Fit`.
    at
        The number of the cell, or values inside it such as ``{"p": 0.6}``. Of the cells that match,
        the fullest is drawn.
    log
        Whether the counts are on a logarithmic scale. By default they are if a species is rare.

    Returns
    -------
    Figure
        The matplotlib figure that holds the plot.
    """
    view = view_of(fit)
    scores = view.scores
    signals = len(view.templates.signals)
    at = view.cell_at(at)
    size = (2.0 + 4.8 * signals, 4.8)
    figure, panels = style.canvas(rows=2, columns=signals, size=size, sharex="col", height_ratios=(3.2, 1))
    for signal in range(signals):
        _draw_cell(view, at, signal, top=panels[signal], bottom=panels[signals + signal], log=log)
    if scores.tracks[at]:
        verdict = f"χ²/ndf = {scores.chi2[at]:.0f}/{scores.ndf[at]:.0f}, {scores.misplaced[at]:.2%} misplaced"
        if not scores.converged[at]:
            verdict += ", NOT CONVERGED"
    else:
        verdict = "no tracks"
    place = style.literal(", ".join(filter(None, [view.name, describe_cell(view.templates.cells, at)])))
    figure.suptitle(f"{place}\n{verdict}".strip(), fontsize=11)
    return figure


def _against_momentum(
    view: View, rows: Array, signal: int, *tables: Array, ax: Axes | None
) -> tuple[Figure, Axes, Array, Array, list[Array]]:
    """Prepare a map of the signal against momentum from tables (cells, bins).

    Returns the figure, its panel, the x and y edges, and each table summed over the `rows` of cells, cropped
    and rebinned to (signal bins, momentum bins). The first table decides the cropping.
    """
    name = view.signal_name(signal)
    summed = [view.projected(table[rows].sum(0), signal) for table in tables]
    chosen = np.isin(np.arange(len(view.counts)), rows)[:, None]
    totals = view.projected(
        np.einsum("ck,ckb->kb", view.yields * chosen, view.templates.probabilities), signal
    )
    (first,), (end,) = occupied(summed[0].sum(0)[None], totals[None], view.weight)
    starts = np.arange(first, end, 1 + (end - first) // 500)
    y = np.array(view.templates.signals[signal].edges)[[*starts, end]]
    figure, (panel,) = style.canvas(ax=ax)
    x = style.positions(panel, view.templates.cells[view.along], view.unit)
    panel.set_ylabel(style.column_label(name))
    if y[0] > 0 and y[-1] > 8 * y[0]:
        style.logarithmic(panel, y[0], y[-1])
    elif y[-1] < 0 and y[0] < 8 * y[-1]:
        panel.set_yscale("symlog", linthresh=-y[-1] / 100)
        panel.yaxis.set_major_locator(SymmetricalLogLocator(panel.yaxis.get_transform(), subs=(1, 2, 5)))
        panel.yaxis.set_major_formatter("{x:g}")
    panel.set_ylim(y[0], y[-1])
    style.heading(panel, view.name, view.shared_by(rows))
    return figure, panel, x, y, [np.add.reduceat(table[:, :end], starts, axis=1).T for table in summed]


def _draw_quantiles(panel: Axes, view: View, rows: Array, signal: int, centres: Array) -> None:
    """Draw the median of each line shape in these rows of cells, and the central 68% in the first row."""
    halo = [withStroke(linewidth=3.4, foreground="white")]
    marker = "o" if len(centres) < 8 else ""
    for i, row in enumerate(rows):
        low, median, high = view.quantiles(row, signal)
        for j, name in enumerate(view.templates.species):
            if name == "background":
                continue
            options: dict[str, Any] = {"color": view.colours[j], "lw": 0.9}
            if i == 0:
                panel.plot(centres, np.c_[low[j], high[j]], ls="--", **options)
                options |= {"lw": 1.6, "path_effects": halo, "zorder": 3, "label": style.species_label(name)}
            panel.plot(centres, median[j], marker=marker, **options)


def bands(fit: Fitted, at: Place | None = None, *, signal: int = 0, ax: Axes | None = None) -> Figure:
    """Draw the signal against momentum, with the median and the central 68% of each line shape.

    The data are summed over the selected bins of the other cell axes.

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
    rows = view.rows(at)
    figure, panel, x, y, (counts,) = _against_momentum(view, rows, signal, view.counts, ax=ax)
    highest = counts.max() or 1.0
    norm = LogNorm(max(counts[counts > 0].min(initial=highest) / 2, 1e-6 * highest), highest)
    mesh = panel.pcolormesh(
        x, y, np.ma.masked_less_equal(counts, 0), norm=norm, cmap=_DENSITY, rasterized=True
    )
    style.colour_bar(panel, mesh, "tracks per bin", format=FuncFormatter(power_of_ten))
    _draw_quantiles(panel, view, rows[:_MOST_ROWS], signal, centres=(x[1:] + x[:-1]) / 2)
    options = {"columnspacing": 0.9, "handletextpad": 0.4, "borderaxespad": 0, "borderpad": 0.2}
    style.legend(panel, loc="lower right", bbox_to_anchor=(1, 1), ncols=6, **options)
    if panel.get_title("left"):
        panel.set_title(panel.get_title("left"), loc="left", fontsize=11, y=1.07)
    return figure


def pulls(fit: Fitted, at: Place | None = None, *, signal: int = 0, ax: Axes | None = None) -> Figure:
    """Draw where the data exceed the model (red) or fall short of it (blue), in signal and momentum.

    The data and the model are summed over the selected bins of the other cell axes.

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
    tables = (view.counts, view.expected, view.variances)
    figure, panel, x, y, summed = _against_momentum(view, view.rows(at), signal, *tables, ax=ax)
    residuals = pulls_of(*summed)
    limit = max(4.0, np.quantile(np.abs(residuals), 0.99))
    mesh = panel.pcolormesh(x, y, residuals, vmin=-limit, vmax=limit, cmap="RdBu_r", rasterized=True)
    style.colour_bar(panel, mesh, "pull", extend="both")
    return figure
