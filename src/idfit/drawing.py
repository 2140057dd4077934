"""Figures to images. That is slow, and matplotlib holds the GIL, so a second process can take a share.

That process must start quickly. So all that a pickled figure needs of idfit stands here, and this
module imports nothing else of it.
"""

from __future__ import annotations

import io
import logging
import math
import pickle
import subprocess
import sys
import threading
import warnings
from contextlib import AbstractContextManager, suppress
from queue import Empty, SimpleQueue
from typing import IO, Any, Literal

import matplotlib.style
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

logger = logging.getLogger(__name__)

Kind = Literal["svg", "png"]
_DPI = 150
# The seconds to wait for the helper's last figure.
_PATIENCE = 60
_HELPER = "import sys; sys.path[:] = sys.argv[1:]; from idfit.drawing import serve; serve()"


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
    return matplotlib.style.context(["default", {"svg.hashsalt": "idfit"}])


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


def _send(value: Any, stream: IO[bytes]) -> None:
    stream.write(pickle.dumps(value))
    stream.flush()


def serve() -> None:
    """Answer each figure on the standard input with its image. The first answer says that it is ready."""
    answers, sys.stdout = sys.stdout.buffer, sys.stderr
    with plain_style():
        _send(None, answers)
        while True:
            _send(image(*pickle.load(sys.stdin.buffer)), answers)


class Painter:
    """Draws the figures that are added. Whatever its helper process does not deliver, it draws itself."""

    def __init__(self, helped: bool) -> None:
        self._figures: list[tuple[Figure, Kind]] = []
        self._images: dict[int, bytes] = {}
        self._waiting: SimpleQueue[int | None] = SimpleQueue()
        self._helper: subprocess.Popen[bytes] | None = None
        self._feeder = threading.Thread(target=self._feed, daemon=True)
        self._ready = False
        with suppress(OSError):
            if helped and sys.executable:
                pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
                command = [sys.executable, "-c", _HELPER, *sys.path]
                self._helper = subprocess.Popen(command, stderr=subprocess.DEVNULL, **pipes)
                self._feeder.start()

    def add(self, plot: Figure, kind: Kind) -> None:
        """The figure must not be touched afterwards."""
        self._figures.append((plot, kind))
        self._waiting.put(len(self._figures) - 1)

    def _feed(self) -> None:
        assert self._helper and self._helper.stdin and self._helper.stdout
        try:
            pickle.load(self._helper.stdout)
            self._ready = True
            for number in iter(self._waiting.get, None):
                _send(self._figures[number], self._helper.stdin)
                self._images[number] = pickle.load(self._helper.stdout)
        except Exception as error:
            logger.debug("The process that helps to draw has stopped: %r", error)

    def images(self) -> list[bytes]:
        """Those of all figures, in order. Call it once, in `plain_style`."""
        with suppress(Empty):
            for number in iter(self._waiting.get_nowait, None):
                self._images[number] = image(*self._figures[number])
        self._waiting.put(None)
        if self._ready:
            self._feeder.join(_PATIENCE)
        self.close()
        return [self._images.get(n) or image(*figure) for n, figure in enumerate(self._figures)]

    def close(self) -> None:
        if self._helper and self._helper.returncode is None:
            with suppress(OSError), self._helper:
                self._helper.kill()
                self._waiting.put(None)
                self._feeder.join()
