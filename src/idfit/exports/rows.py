"""The neutral table that every export is written from."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field

from idfit.results.labels import Label, describe

FORMAT = 1
"""The version of the layout of all exports."""

Error = float | tuple[float, float]
"""A symmetric error, or the sizes (downwards, upwards) of an asymmetric one."""


@dataclass(frozen=True)
class Row:
    """One quantity in one class and acceptance. A value of None is undefined, and `note` says why."""

    quantity: str
    value: float | None
    errors: Mapping[str, Error] = field(default_factory=dict)
    label: Label = field(default_factory=dict)
    acceptance: Label = field(default_factory=dict)
    note: str = ""
    beside: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    """Further values of the quantity with their errors, such as the "uncorrected" one."""

    def other(self, name: str) -> Row:
        """Return one of the values `beside` as a row of its own, which is undefined if there is none."""
        value, error = self.beside.get(name, (None, math.nan))
        return Row(self.quantity, value, {"total": error}, self.label, self.acceptance)

    @property
    def defined(self) -> bool:
        return self.value is not None and math.isfinite(self.value)

    @property
    def number(self) -> float:
        """The value as a float, which is NaN if it is undefined."""
        return float(self.value) if self.value is not None and self.defined else math.nan

    @property
    def class_name(self) -> str:
        return describe(self.label)

    @property
    def limit(self) -> float:
        """The upper limit of a step of a scan."""
        return float(*self.acceptance.values())


def sides(error: Error) -> tuple[float, float]:
    """Return the sizes (downwards, upwards) of a symmetric or asymmetric error."""
    down, up = error if isinstance(error, tuple | list) else (error, error)
    return abs(float(down)), abs(float(up))


def against_class(rows: Iterable[Row]) -> dict[str, list[Row]]:
    """Group the rows of the whole acceptance by quantity."""
    found: dict[str, list[Row]] = {}
    for row in rows:
        if not row.acceptance:
            found.setdefault(row.quantity, []).append(row)
    return found


def against_acceptance(rows: Iterable[Row]) -> dict[str, dict[str, list[Row]]]:
    """Group the rows of a scan by quantity, and then by the name of the class."""
    found: dict[str, dict[str, list[Row]]] = {}
    for row in rows:
        if row.acceptance:
            found.setdefault(row.quantity, {}).setdefault(row.class_name, []).append(row)
    return found


def class_edges(labels: Sequence[Label]) -> list[float] | None:
    """Return the edges of classes that are adjacent ranges of one column, and None for any other classes."""
    bins = [bin_ for label in labels for bin_ in label.values()]
    if len(bins) != len(labels) or not all(isinstance(bin_, list) for bin_ in bins):
        return None
    edges = [bins[0][0], *(high for _, high in bins)]
    return edges if [low for low, _ in bins] == edges[:-1] else None


def safe_names(texts: Iterable[str], longest: int = 48) -> dict[str, str]:
    """Give each text a name of ASCII letters, digits and underscores, distinct even if case is ignored.

    Examples
    --------
    >>> safe_names(["omega(K+)", "omega(k+)"])
    {'omega(K+)': 'omega_K_plus', 'omega(k+)': 'omega_k_plus__2'}
    """
    words = {"+": "plus", "-": "minus", "−": "minus", "/": "over", "*": "times", "<": "lt"}
    names: dict[str, str] = {}
    taken: set[str] = set()
    for text in dict.fromkeys(texts):
        spelt = "".join(f" {words[c]} " if c in words else c for c in text.replace("^", ""))
        name = stem = "_".join(re.findall("[A-Za-z0-9]+", spelt))[:longest].rstrip("_") or "all"
        copy = 1
        while name.lower() in taken:
            copy += 1
            name = f"{stem}__{copy}"
        taken.add(name.lower())
        names[text] = name
    return names
