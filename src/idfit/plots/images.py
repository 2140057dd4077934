"""The rendering of figures as SVG or PNG images."""

from __future__ import annotations

import io
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Literal

import matplotlib.style
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

Kind = Literal["svg", "png"]
_DPI = 150
_DRAWING = threading.RLock()
_PLAIN: Any = ["default", {"svg.hashsalt": "idfit"}]


@contextmanager
def plain_style() -> Iterator[None]:
    """Draw with matplotlib's default settings, since a user's own, such as text.usetex, may break a page.

    All threads share matplotlib's settings and its parser of formulae, so only one thread draws at a time.
    """
    with _DRAWING, matplotlib.style.context(_PLAIN):
        yield


def image(plot: Figure, kind: Kind = "svg") -> bytes:
    """Render a figure, and return the content of its image file."""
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
