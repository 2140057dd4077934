"""The columns that say which class and acceptance a row of a DataFrame is about."""

from __future__ import annotations

from typing import Any

from idfit.results.labels import Label, describe


def place_columns(label: Label, acceptance: Label) -> dict[str, Any]:
    """A class and an acceptance as columns: in words, and as numbers."""
    columns: dict[str, Any] = {"class": describe(label)} if label else {}
    for name, bin_ in label.items():
        columns |= (
            {f"{name}_low": bin_[0], f"{name}_high": bin_[1]} if isinstance(bin_, list) else {name: bin_}
        )
    return columns | ({"acceptance_limit": float(*acceptance.values())} if acceptance else {})
