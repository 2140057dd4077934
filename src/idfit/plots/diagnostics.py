"""The goodness of a fit in all its cells, and the correlations of its parameters."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from idfit.fitting.diagnostics.warnings import MISFIT
from idfit.plots import style
from idfit.plots.view import Fitted, View, view_of
from idfit.templates.axes import Array, axis_name, centres, is_category

_RED = "#d1242f"
_PALE = "#e6e9ee"


def _draw_goodness_points(view: View, top: Axes, bottom: Axes) -> None:
    """Draw χ²/ndf and the misplaced share of a single row of cells, over bands of statistical noise."""
    scores = view.scores
    failed = ~scores.converged
    to_percent = np.where(scores.tracks > 0, 100.0, np.nan)  # NaN hides the empty cells.
    tables = {"χ²/ndf": scores.reduced_chi2, "misplaced (%)": to_percent * scores.misplaced}
    for panel, (label, values) in zip((top, bottom), tables.items(), strict=True):
        edges = style.positions(panel, view.templates.cells[view.along], view.unit)
        x = (edges[1:] + edges[:-1]) / 2
        panel.plot(x, values, "o", ms=3.5, color=style.colour(0), clip_on=False, in_layout=False)
        if failed.any():
            panel.plot(x[failed], np.nan_to_num(values[failed]), "x", ms=8, color=_RED, label="not converged")
        panel.set_ylabel(label)
        always_shown = 1.5 if panel is top else 100 * MISFIT
        panel.set_ylim(0, 1.35 * np.fmax.reduce(values, initial=always_shown))
    # The standard deviation of χ²/ndf is √(2/ndf).
    two_sigma = np.nan_to_num(np.where(scores.ndf >= 1, 2 * np.sqrt(2 / scores.ndf.clip(1)), np.nan))
    pale: dict[str, Any] = {"fill": True, "color": _PALE, "zorder": 0}
    top.stairs(1 + two_sigma, edges, baseline=1 - two_sigma, label=r"noise, $2\sigma$", **pale)
    bottom.stairs(np.nan_to_num(2 * to_percent * scores.noise), edges, **pale)
    bottom.axhline(100 * MISFIT, color=style.GREY, ls=":", label="warning level")
    for panel in (top, bottom):
        style.legend(panel, loc="upper right", fontsize=10, ncols=2)


def _draw_goodness_maps(view: View, top: Axes, bottom: Axes) -> None:
    """Draw χ²/ndf and the misplaced share as colour maps, with one line for each row of cells."""
    first, *rest = [axis for i, axis in enumerate(view.templates.cells) if i != view.along]
    scores = view.scores
    rows = len(view.grid)
    failed_rows, failed_columns = np.nonzero(~scores.converged[view.grid])
    names = [style.literal(str(value)) if is_category(first) else f"{value:.3g}" for value in centres(first)]
    title = ", then ".join(style.column_label(axis_name(axis, "cell axis")) for axis in (first, *rest))
    surely = np.where(scores.tracks > 0, 100 * scores.surely_misplaced, np.nan)
    for panel, values, label, good, bad in (
        (top, scores.reduced_chi2, "χ²/ndf", 1.0, 3.0),
        (bottom, surely, "misplaced, less\n" r"$3\sigma$ of noise (%)", 0.0, 200 * MISFIT),
    ):
        x = style.positions(panel, view.templates.cells[view.along], view.unit)
        y = np.arange(rows + 1.0)
        highest = max(bad, np.quantile(np.nan_to_num(values), 0.99))
        mesh = panel.pcolormesh(
            x, y, values[view.grid], vmin=good, vmax=highest, cmap="YlOrRd", rasterized=True
        )
        style.colour_bar(panel, mesh, label, extend="both" if good else "max", aspect=12)
        panel.plot((x[1:] + x[:-1])[failed_columns] / 2, failed_rows + 0.5, "x", color="black", ms=5)
        style.named_ticks(panel.yaxis, (np.arange(first.size) + 0.5) * rows / first.size, names, 6)
        panel.set(ylabel=title, facecolor=_PALE)


def goodness(fit: Fitted) -> Figure:
    """Draw χ²/ndf and the share of misplaced tracks in each cell. Crosses mark cells that did not converge.

    Parameters
    ----------
    fit
        A result with one fit, one of ``result.fits``, or an `idfit.fitting.Fit`.

    Returns
    -------
    Figure
        The matplotlib figure that holds the plot.
    """
    view = view_of(fit)
    draw = _draw_goodness_points if len(view.grid) == 1 else _draw_goodness_maps
    figure, panels = style.canvas(2, sharex=True)
    draw(view, *panels)
    panels[0].set_xlabel("")
    style.heading(panels[0], view.name)
    figure.align_ylabels(panels)
    return figure


def draw_matrix(panel: Axes, matrix: Array, names: Sequence[str], digits: int, **options: Any) -> Any:
    """Draw a square matrix in colours, with its numbers if it has at most 10 rows, and return the image."""
    size = len(names)
    image = panel.imshow(matrix, interpolation="none", **options)
    font = 11 if size <= 10 else max(5, min(9, 260 / size))
    slant: dict[str, Any] = {}
    if size > 6 or max(map(len, names)) > 12:
        slant = {"rotation": 50, "ha": "right", "rotation_mode": "anchor"}
    panel.set_xticks(range(size), names, size=font, **slant)
    panel.set_yticks(range(size), names, size=font)
    panel.tick_params(length=0, top=False, right=False)
    if size > 10:
        return image
    for (row, column), value in np.ndenumerate(matrix):
        # Adding 0.0 turns −0.0 into 0.0.
        text = f"{round(value, digits) + 0.0:.{digits}f}".replace("-", "−")
        ink = "white" if abs(value) > 0.6 else style.INK
        panel.text(
            column, row, text, ha="center", va="center", color=ink, size=min(12, 72 / size), in_layout=False
        )
    return image


def correlations(fit: Fitted, *, ax: Axes | None = None) -> Figure:
    """Draw the correlation matrix of the leading free parameters.

    Parameters
    ----------
    fit
        A result with one fit, one of ``result.fits``, or an `idfit.fitting.Fit`.
    ax
        The panel to draw in. By default a new figure is made.

    Returns
    -------
    Figure
        The matplotlib figure that holds the plot.
    """
    view = view_of(fit)
    names = [style.literal(name, 28) for name in view.quality.correlated]
    if not names:
        raise ValueError("this fit has no leading free parameters to correlate")
    figure, (panel,) = style.canvas(size=(6.4, 5.2), ax=ax)
    image = draw_matrix(panel, view.quality.correlation, names, digits=2, cmap="RdBu_r", vmin=-1, vmax=1)
    style.colour_bar(panel, image, "correlation", ticks=[-1, -0.5, 0, 0.5, 1])
    style.heading(panel, view.name)
    return figure
