"""Figures to images.

The helper of a `Painter` must start quickly. So all that a pickled figure needs of idfit stands here, and
this module imports nothing else of it.
"""

from __future__ import annotations

import io
import math
import os
import warnings
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, Literal

import matplotlib.style
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

Kind = Literal["svg", "png"]
_DPI = 150
_PLAIN: Any = ["default", {"svg.hashsalt": "idfit"}]


class ShownFigure(Figure):
    def _repr_png_(self) -> bytes:
        """Lets a notebook show the figure even if pyplot was never imported."""
        stream = io.BytesIO()
        self.savefig(stream, format="png", dpi=110)
        return stream.getvalue()


def power_of_ten(value: float, _position: float) -> str:
    """The label of a decade in plain text, which is far quicker to draw than mathematics."""
    return "10" + str(round(math.log10(value))).translate(str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹"))


def plain_style() -> AbstractContextManager[None]:
    """The user's own settings, such as text.usetex, must not decide whether a page can be drawn."""
    return matplotlib.style.context(_PLAIN)


def image(plot: Figure, kind: Kind = "svg") -> bytes:
    stream = io.BytesIO()
    with warnings.catch_warnings():
        # A name in a script that the font lacks shows as boxes in a plot, and in full in the tables.
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        # Left to itself, savefig draws the whole plot a second time for the sake of its layout.
        FigureCanvasAgg(plot).figure.set_dpi(_DPI)
        if engine := plot.get_layout_engine():
            engine.execute(plot)
            plot.set_layout_engine(None)
        options: dict[str, Any] = {"pil_kwargs": {"compress_level": 3}} if kind == "png" else {}
        plot.savefig(stream, format=kind, dpi=_DPI, metadata={"Date": None}, **options)
    return stream.getvalue()


def drawer() -> Callable[[Figure, Kind], bytes]:
    """Prepare a helper process to draw. Fonts and the parser of mathematics take a while to load."""
    if hasattr(os, "nice"):  # It is to fill the gaps that the analysis leaves, and not to compete with it.
        os.nice(10)
    matplotlib.style.use(_PLAIN)
    first = Figure()
    first.text(0, 0, r"$\pi$")
    image(first)
    return image
