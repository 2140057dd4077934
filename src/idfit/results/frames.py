"""The columns that say which class and acceptance a row of a DataFrame is about."""

from __future__ import annotations

from typing import Any

from idfit.results.labels import Label, describe


def place_columns(label: Label, acceptance: Label) -> dict[str, Any]:
    """Return the columns that give a class in words and in numbers, and the limit of an acceptance."""
    columns: dict[str, Any] = {"class": describe(label)} if label else {}
    for name, bin_ in label.items():
        if isinstance(bin_, list):
            columns[f"{name}_low"] = bin_[0]
            columns[f"{name}_high"] = bin_[1]
        else:
            columns[name] = bin_
    if acceptance:
        (limit,) = acceptance.values()
        columns["acceptance_limit"] = float(limit)
    return columns
