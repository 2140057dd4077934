"""Classes and acceptances in words."""

from __future__ import annotations

from typing import Any

Label = dict[str, Any]
"""A class maps each column to a value or to [low, high]. An acceptance maps a column to its upper limit."""


def describe(label: Label, acceptance: Label | None = None) -> str:
    """Put a class and an acceptance into words, such as ``cent 0–5, abs(eta) < 0.4``.

    The text is empty for all events in the whole acceptance.
    """
    classes = (
        f"{column} {bin_[0]:g}–{bin_[1]:g}" if isinstance(bin_, list) else f"{column} = {bin_}"
        for column, bin_ in label.items()
    )
    limits = (f"{column} < {limit:g}" for column, limit in (acceptance or {}).items())
    return ", ".join([*classes, *limits])
