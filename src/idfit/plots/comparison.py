"""Two fits of the same spectrum, one over the other."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from idfit.plots import style
from idfit.plots.slices import slices
from idfit.plots.view import Fitted, Place, View, view_of
from idfit.templates.axes import Array, axis_name, cell_bins, centres, describe_cell

_LINES = ("-", "--")


def _matching_cell(first: View, second: View, cell: int) -> int | None:
    """Return the fullest cell of the second fit that contains the centre of a cell of the first, if any."""
    axes = first.templates.cells
    place = {
        axis_name(axis): centres(axis)[i] for axis, i in zip(axes, cell_bins(axes)[:, cell], strict=True)
    }
    shared = {axis_name(axis) for axis in second.templates.cells}
    try:
        inside = second.inside({name: value for name, value in place.items() if name in shared})
    except ValueError:
        return None
    return int(np.where(inside, second.scores.tracks, -1).argmax())


def _yield_ratios(first: View, second: View, cells: Array, matches: list[int | None]) -> dict[str, Array]:
    """Return, for each species of both fits, its yield in the second fit over that in the first, (cells,).

    `matches` holds the matching cell of the second fit for each of the `cells`. The ratio is NaN where there
    is no match, or where the first fit has at most 10 tracks of the species.
    """
    found = [position for position, match in enumerate(matches) if match is not None]
    others = [match for match in matches if match is not None]
    ratios = {}
    for j, name in enumerate(first.templates.species):
        if name in second.templates.species:
            after = second.yields[others, second.templates.species.index(name)]
            before = first.yields[cells[found], j]
            ratios[name] = np.full(len(cells), np.nan)
            with np.errstate(all="ignore"):
                ratios[name][found] = np.where(before > 10 * first.weight, after / before, np.nan)
    return ratios


def _draw_fit(view: View, cell: int, *, top: Axes, bottom: Axes, label: str, number: int) -> float:
    """Draw the data, model and components of one fit per unit of the signal, and its pulls below them.

    `number` is 0 for the first fit and 1 for the second. Returns the lowest positive point of the data.
    """
    shown = slices(view, np.array([cell]), signal=0, most=300)
    size = int(shown.size[0])
    edges = view.templates.signals[0].edges[shown.start[0] + shown.step[0] * np.arange(size + 1)]
    x = (edges[1:] + edges[:-1]) / 2
    widths = np.diff(edges)
    data = shown.counts[0, :size] / widths
    components = shown.components[0, :, :size] / widths
    is_first = number == 0
    line = _LINES[number]
    model_colour = "#d1242f" if is_first else style.INK
    top.plot(x[data > 0], data[data > 0], "o", ms=2.4, color=style.GREY, label="data" if is_first else "")
    top.plot(x, components.sum(0), line, color=model_colour, lw=1.4, label=label)
    for name, component, colour in zip(view.templates.species, components, view.colours, strict=True):
        top.plot(
            x, component, line, color=colour, lw=1.1, label=style.species_label(name) if is_first else ""
        )
    bottom.stairs(shown.pulls[0, :size], edges, color=model_colour, ls=line)
    return float(data[data > 0].min(initial=np.inf))


def compare(
    first: Fitted,
    second: Fitted,
    at: int | Place | None = None,
    *,
    labels: tuple[str, str] = ("first", "second"),
) -> Figure:
    """Overlay two fits in one cell, with their pulls, and draw the ratio of their yields against momentum.

    Parameters
    ----------
    first, second
        Results with one fit, entries of ``result.fits``, or fits. Their bins and cells may differ.
    at
        The cell of the first fit, as for `cell`. By default it is the first fit's worst cell.
    labels
        The names of the two fits in the legend.

    Returns
    -------
    Figure
        The matplotlib figure that holds the plot.
    """
    views = view_of(first), view_of(second)
    cell = int(views[0].scores.worst_first[0]) if at is None else views[0].cell_at(at)
    matching_cell = _matching_cell(*views, cell)
    place = describe_cell(views[0].templates.cells, cell)
    if matching_cell is None:
        raise ValueError(f"the second fit has no cell at {place}: choose another with `at`")
    several = len(views[0].counts) > 1
    figure = style.ShownFigure(figsize=(12.0 if several else 7.0, 4.8), layout="constrained")
    layout = [["top", "ratio"], ["bottom", "ratio"]] if several else [["top"], ["bottom"]]
    panels = figure.subplot_mosaic(layout, height_ratios=(3.2, 1))  # type: ignore[arg-type]
    top, bottom = panels["top"], panels["bottom"]
    bottom.sharex(top)
    lowest = min(
        _draw_fit(view, where, top=top, bottom=bottom, label=style.literal(label, 24), number=number)
        for number, (view, where, label) in enumerate(zip(views, (cell, matching_cell), labels, strict=True))
    )
    highest = top.dataLim.y1
    style.logarithmic(top, max(min(lowest, highest) / 2, 1e-6 * highest), 3 * highest)
    top.tick_params(labelbottom=False)
    top.set_ylabel("tracks per unit of the signal")
    bottom.set(xlabel=style.column_label(views[0].signal_name(0)), ylabel="pull")
    style.heading(top, views[0].name, place)
    style.legend(top, loc="upper left", bbox_to_anchor=(1.0, 1.0))
    if several:
        _draw_ratios(views, cell, panels["ratio"], labels)
    return figure


def _draw_ratios(views: tuple[View, View], cell: int, panel: Axes, labels: tuple[str, str]) -> None:
    """Draw the ratios of the yields along the row of cells that contains `cell`."""
    first = views[0]
    row = next(row for row in first.grid if cell in row)
    edges = style.positions(panel, first.templates.cells[first.along], first.unit)
    ratios = _yield_ratios(*views, row, [_matching_cell(*views, each) for each in row])
    for name, colour in zip(first.templates.species, first.colours, strict=True):
        if name in ratios:
            panel.plot((edges[1:] + edges[:-1]) / 2, ratios[name], "o-", ms=3.5, lw=1, color=colour)
    if panel.dataLim.y1 > 5:
        style.logarithmic(panel, max(panel.dataLim.y0, 1e-3) / 1.5, 1.5 * panel.dataLim.y1)
    panel.axhline(1, color=style.GREY, ls=":", lw=1)
    panel.set_ylabel(style.literal(f"tracks in a cell: {labels[1]} / {labels[0]}"))
