"""The look that all plots share. Nothing here touches matplotlib's global settings."""

from __future__ import annotations

import io
import re
from collections.abc import Sequence
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from idfit.exports.notation import symbol, typeset

# Okabe and Ito's colours, which most colour-blind readers can tell apart, and then some more.
_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#7b3294", "#8c510a", "#8a8f00")
GREY, INK = "#8a919c", "#1c2430"
MARKERS = "osD^v<>ph"
_COLUMNS = {
    "dedx": r"$\mathrm{d}E/\mathrm{d}x$",
    "m2": "$m^2$",
    "p": "$p$",
    "pt": r"$p_\mathrm{T}$",
    "eta": r"$\eta$",
    "abs(eta)": r"$|\eta|$",
    "phi": r"$\varphi$",
}


def colour(index: int, name: str = "") -> str:
    return GREY if name == "background" else _COLOURS[index % len(_COLOURS)]


def literal(text: str, longest: int = 90) -> str:
    """Text that matplotlib shows as it is: no mathematics, no control characters, and of bounded length."""
    text = re.sub(r"[\x00-\x1f\x7f]", " ", text if len(text) <= longest else text[: longest - 1] + "…")
    # A legend leaves out a label that starts with an underscore.
    return " " * text.startswith("_") + text.replace("$", r"\$")


def species_label(name: str) -> str:
    formula = symbol(name)
    return f"${formula}$" if formula and not formula.endswith(f"{{{name}}}") else literal(name, 24)


def column_label(column: str) -> str:
    return _COLUMNS.get(column.lower(), literal(column, 50))


def quantity_label(quantity: str, names: Sequence[str]) -> str:
    """A moment or an observable of the multiplicities `names`, as a formula where possible."""
    formula = typeset(quantity, names) if len(quantity) < 120 else None
    return f"${formula}$" if formula else literal(quantity, 60)


def canvas(
    rows: int = 1, columns: int = 1, size: tuple[float, float] = (6.4, 4.4), **options: Any
) -> tuple[Figure, list[Axes]]:
    """A figure that pyplot knows nothing of, and its panels row by row."""
    figure = _Figure(figsize=size, layout="constrained")
    panels = list(figure.subplots(rows, columns, squeeze=False, **options).ravel())
    for panel in panels:
        panel.tick_params(which="both", direction="in", top=True, right=True, labelsize=11)
        panel.xaxis.label.set_size(13)
        panel.yaxis.label.set_size(13)
    return figure, panels


class _Figure(Figure):
    def _repr_png_(self) -> bytes:
        """Lets a notebook show the figure even if pyplot was never imported."""
        stream = io.BytesIO()
        self.savefig(stream, format="png", dpi=110)
        return stream.getvalue()


def heading(panel: Axes, *parts: str) -> None:
    """Put the parts that are not empty above a panel, as plain text."""
    panel.set_title(literal(", ".join(filter(None, parts))), loc="left", fontsize=11, y=1.0)


def legend(panel: Axes, **options: Any) -> None:
    panel.legend(**{"frameon": False, "fontsize": 11, "handlelength": 1.4, "labelspacing": 0.3, **options})
