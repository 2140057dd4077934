"""Classes and acceptances in words."""

from __future__ import annotations

from typing import Any

Label = dict[str, Any]
"""A class by column: a value, or [low, high]. An acceptance by column: its upper limit."""


def describe(label: Label, acceptance: Label | None = None) -> str:
    """For example ``cent 0–5, abs(eta) < 0.4``; empty for all events and the whole acceptance."""
    classes = (
        f"{column} {bin_[0]:g}–{bin_[1]:g}" if isinstance(bin_, list) else f"{column} = {bin_}"
        for column, bin_ in label.items()
    )
    return ", ".join([*classes, *(f"{column} < {limit:g}" for column, limit in (acceptance or {}).items())])
