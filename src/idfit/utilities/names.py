"""Suggestions for a mistyped name."""

from __future__ import annotations

import difflib
from collections.abc import Iterable


def nearest(name: str, known: Iterable[str]) -> str | None:
    """Return the known name that is closest to a mistyped one, ignoring case and any dotted prefix.

    Examples
    --------
    >>> nearest("dedx", ["track.p", "track.dEdx"])
    'track.dEdx'
    """

    def likeness(other: str) -> tuple[float, float]:
        whole, last = (
            difflib.SequenceMatcher(None, name.lower(), form).ratio()
            for form in (other.lower(), other.lower().rpartition(".")[2])
        )
        return max(whole, last), whole

    return max(known, key=likeness, default=None)


def did_you_mean(name: str, known: Iterable[str]) -> str:
    """Return a suggestion to end a message about an unknown name. It is empty if no name is known."""
    closest = nearest(name, known)
    return "" if closest is None else f"; did you mean '{closest}'?"
