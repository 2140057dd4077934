"""Suggestions for a mistyped name."""

from __future__ import annotations

import difflib
from collections.abc import Iterable


def nearest(name: str, known: Iterable[str]) -> str | None:
    """The known name that is closest to a mistyped one, ignoring case and any dotted prefix."""

    def likeness(other: str) -> tuple[float, float]:
        whole, last = (
            difflib.SequenceMatcher(None, name.lower(), form).ratio()
            for form in (other.lower(), other.lower().rpartition(".")[2])
        )
        return max(whole, last), whole

    return max(known, key=likeness, default=None)


def did_you_mean(name: str, known: Iterable[str]) -> str:
    """The end of a message about an unknown name; empty if no name is known."""
    closest = nearest(name, known)
    return "" if closest is None else f"; did you mean '{closest}'?"
