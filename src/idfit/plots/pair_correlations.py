"""A pair correlation against the separation."""

from __future__ import annotations

from collections.abc import Sequence

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from idfit.exports.files import pair_rows, with_total_error
from idfit.exports.rows import Row
from idfit.plots import series, style
from idfit.results.result import Result


def draw_pairs(rows: Sequence[Row], table: str, observable: str, ax: Axes | None = None) -> Figure:
    """Draw one observable among the rows of pair correlations, with a series for each class."""
    chosen = [row for row in rows if row.quantity == f"{observable} in {table}"]
    if not chosen:
        known = ", ".join(dict.fromkeys(row.quantity for row in rows)) or "none: add [pairs] to the config"
        raise ValueError(f"there is no pair observable '{observable}' in '{table}'; there are {known}")
    figure = series.draw(chosen, (), along=f"Δ{table}", ax=ax)
    panel = ax or figure.axes[0]
    panel.axhline(0, color=style.GREY, lw=0.8, zorder=0)
    panel.set_ylabel(style.literal(observable, 50))
    return figure


def pairs(result: Result, table: str, observable: str, *, ax: Axes | None = None) -> Figure:
    """Draw a pair observable against the separation, with its total error.

    Crosses are the values from a simulation's true labels.

    Parameters
    ----------
    result
        The result of a run.
    table
        The name of the config's table ``[pairs.TABLE]``.
    observable
        One of the observables of that table.
    ax
        The panel to draw in. By default a new figure is made.

    Returns
    -------
    Figure
        The matplotlib figure that holds the plot.
    """
    return draw_pairs(list(map(with_total_error, pair_rows(result))), table, observable, ax)
