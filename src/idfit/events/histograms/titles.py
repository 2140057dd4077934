"""What the title of an axis says about it."""

from __future__ import annotations

import re
from typing import Any

_MOMENTUM = re.compile(
    r"^((q|z|charge|sign)[*.x]?(times)?)?(p(t|tot|tpc|in|inner|tof|lab)?|mom|betagamma)(?![a-z0-9])"
    r"|momentum|rigidity"
)
_MOMENTUM_UNIT = re.compile(r"[gm]ev/c(?![2²m])")
_SIGNAL = re.compile(r"de/?dx|signal|^m[2²]|msq|mass|beta|β|sigma|σ|energyloss|ioni[sz]ation")


def title_of(axis: Any, number: int) -> str:
    """Return the title of the axis at this place in a histogram; empty if it has only ROOT's default."""
    title = axis.metadata if isinstance(axis.metadata, str) else ""
    return "" if title in ("xyz"[number : number + 1], f"axis{number}") else title


def _plain(text: str) -> str:
    """Convert a text to lower case, and remove spaces and ROOT's LaTeX."""
    return re.sub(r"[#\\](it|bf|rm|mathrm|font\[\d+\]|left|right|[lr]angle)|[#\\${}^_\s]", "", text.lower())


def is_titled(title: str, column: str) -> bool:
    """Return whether a title is this column, perhaps with a unit: "d#it{E}/d#it{x} (a.u.)" is ``dEdx``."""
    title, column = (_plain(text).replace("de/dx", "dedx") for text in (title, column))
    return bool(column) and re.match(rf"{re.escape(column)}([(\[,;]|$)", title) is not None


def kind_of(title: str) -> str | None:
    """Return "momentum" or "signal" if a title or the name of a column looks like one, and otherwise None."""
    plain = _plain(title)
    if _MOMENTUM.search(plain):
        return "momentum"
    if _SIGNAL.search(plain):
        return "signal"
    return "momentum" if _MOMENTUM_UNIT.search(plain) else None
