"""The look that all plots share. Nothing here touches matplotlib's global settings."""

from __future__ import annotations

import io
import math
import re
import zlib
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.mathtext import MathTextParser
from matplotlib.ticker import LogLocator, NullFormatter, NullLocator

from idfit.exports.notation import symbol, typeset
from idfit.templates.axes import Array, Axis, axis_name, is_category
from idfit.templates.particles import particle

# Okabe and Ito's colours, which most colour-blind readers can tell apart, and then some more.
_COLOURS = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#7b3294", "#56b4e9", "#d55e00", "#8c510a", "#8a8f00")
_COLOURED = ("pi", "K", "p", "e", "d", "mu", "t", "He3", "He4")
GREY = "#8a919c"
INK = "#1c2430"
MARKERS = "osD^v<>ph"
_COLUMNS = {
    "dedx": r"$\mathrm{d}E/\mathrm{d}x$",
    "de/dx": r"$\mathrm{d}E/\mathrm{d}x$",
    "m2": "$m^2$",
    "beta": r"$\beta$",
    "p": "$p$",
    "pt": r"$p_\mathrm{T}$",
    "eta": r"$\eta$",
    "abs(eta)": r"$|\eta|$",
    "phi": r"$\varphi$",
}


class ShownFigure(Figure):
    def _repr_png_(self) -> bytes:
        """Let a notebook show the figure even if pyplot was never imported."""
        stream = io.BytesIO()
        self.savefig(stream, format="png", dpi=110)
        return stream.getvalue()


def power_of_ten(value: float, _position: float) -> str:
    """Format a power of ten as plain text, which is far quicker to draw than mathematics."""
    return "10" + str(round(math.log10(value))).translate(str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹"))


def colour(index: int) -> str:
    return _COLOURS[index % len(_COLOURS)]


def species_colours(names: Sequence[str]) -> list[str]:
    """Choose a colour for each species from its name, so that it is the same in every analysis.

    If a colour is taken, the species gets the next free one. The background is grey.
    """
    known = [particle(name) for name in _COLOURED]
    wanted = {
        name: known.index(particle(name)) if particle(name) in known else zlib.crc32(name.encode())
        for name in names
        if name != "background"
    }
    given: dict[str, str] = {}
    for name in sorted(wanted, key=lambda name: (wanted[name], name)):
        candidates = [colour(wanted[name] + step) for step in range(len(_COLOURS))]
        given[name] = next((each for each in candidates if each not in given.values()), candidates[0])
    return [given.get(name, GREY) for name in names]


def literal(text: str, longest: int = 90) -> str:
    """Make matplotlib show a text as it is: no mathematics, no control characters, and of bounded length."""
    if len(text) > longest:
        text = text[: longest - 1] + "…"
    text = re.sub(r"[\x00-\x1f\x7f]", " ", text)
    if text.startswith("_"):
        text = " " + text  # A legend leaves out a label that starts with an underscore.
    return text.replace("$", r"\$")


def given_label(text: str) -> str:
    """Return a user's label with its TeX if matplotlib can parse it, and otherwise as plain text."""
    try:
        MathTextParser("path").parse(text)
    except ValueError:
        return literal(text)
    return text


def species_label(name: str) -> str:
    formula = symbol(name)
    return f"${formula}$" if formula and not formula.endswith(f"{{{name}}}") else literal(name, 24)


def column_label(column: str) -> str:
    return _COLUMNS.get(column.lower(), literal(column, 50))


def quantity_label(quantity: str, names: Sequence[str]) -> str:
    """Label a moment or an observable of the multiplicities `names`, as a formula where possible."""
    formula = typeset(quantity, names) if len(quantity) < 120 else None
    return f"${formula}$" if formula else literal(quantity, 60)


def canvas(
    rows: int = 1,
    columns: int = 1,
    size: tuple[float, float] = (6.4, 4.4),
    *,
    ax: Axes | None = None,
    **options: Any,
) -> tuple[Figure, list[Axes]]:
    """Return a new figure, which is not registered with pyplot, and its panels row by row.

    If the user's own panel `ax` is given, return that panel and its figure instead.
    """
    if ax is not None:
        owner: Any = ax.figure
        return owner.figure, [ax]
    figure = ShownFigure(figsize=size, layout="constrained")
    panels = list(figure.subplots(rows, columns, squeeze=False, **options).ravel())
    for panel in panels:
        panel.tick_params(which="both", direction="in", top=True, right=True, labelsize=11)
        panel.xaxis.label.set_size(13)
        panel.yaxis.label.set_size(13)
    return figure, panels


def heading(panel: Axes, *parts: str) -> None:
    """Put the parts that are not empty above a panel, as plain text."""
    panel.set_title(literal(", ".join(filter(None, parts))), loc="left", fontsize=11, y=1.0)


def legend(panel: Axes, **options: Any) -> None:
    panel.legend(**{"frameon": False, "fontsize": 11, "handlelength": 1.4, "labelspacing": 0.3, **options})


def positions(panel: Axes, axis: Axis, unit: str = "") -> Array:
    """Make a cell axis the x axis of a panel, and return the edges at which its bins are drawn."""
    panel.set_xlabel(column_label(axis_name(axis, "cell axis")) + (f" ({unit})" if unit else ""))
    edges = np.arange(axis.size + 1.0) if is_category(axis) else np.array(axis.edges)
    if is_category(axis):
        named_ticks(panel.xaxis, edges[:-1] + 0.5, [literal(str(value)) for value in axis])
    elif edges[0] > 0 and edges[-1] > 20 * edges[0] and axis.widths[-1] > 5 * axis.widths[0]:
        panel.set_xscale("log")
    panel.set_xlim(edges[0], edges[-1])
    return edges


def named_ticks(axis: Any, places: Array, names: Sequence[str], most: int = 12, **options: Any) -> None:
    """Label at most `most` of the places, at even steps."""
    step = math.ceil(len(names) / most)
    axis.set_ticks(places[::step], names[::step], **options)


def logarithmic(panel: Axes, low: float, high: float) -> None:
    """Make the y axis logarithmic. Minor ticks are slow to draw, so only a short range gets them."""
    panel.set_yscale("log")
    panel.set_ylim(low, high)
    if high > 300 * low:
        panel.yaxis.set_major_formatter(power_of_ten)
        panel.yaxis.set_minor_locator(NullLocator())
    else:
        panel.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        panel.yaxis.set_major_formatter("{x:g}")
        panel.yaxis.set_minor_formatter(NullFormatter())


def colour_bar(panel: Axes, image: Any, label: str, **options: Any) -> Any:
    bar = panel.figure.colorbar(image, ax=panel, pad=0.02, **options)
    bar.set_label(label, size=12)
    bar.minorticks_off()
    return bar


def legend_beside(panel: Axes, **options: Any) -> None:
    """Put the legend to the right of the panel, where it hides nothing."""
    columns = 1 + (len(panel.get_legend_handles_labels()[1]) - 1) // 16
    figure: Any = panel.figure
    if isinstance(figure, ShownFigure):
        figure.set_figwidth(figure.get_figwidth() + 2.4 * (columns - 1))
    legend(panel, loc="upper left", bbox_to_anchor=(1.0, 1.0), ncols=columns, **options)
