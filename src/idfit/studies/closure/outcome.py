"""What a closure test returns."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from idfit.moments.errors import MomentError
from idfit.moments.estimate import rounded
from idfit.results.labels import Label, describe
from idfit.results.tables import DisplayTable, as_html, as_text
from idfit.utilities import Message, did_you_mean


@dataclass(frozen=True)
class Check:
    """One result over the toys.

    Attributes
    ----------
    truth
        The true value in the pool of events that the toys are drawn from.
    bias, bias_error
        The mean of the toys minus the truth, and the error of that mean.
    error, scatter
        The root mean square of the errors that the toys report, and the standard deviation of their values.
    pull_mean, pull_width, pull_width_error
        The mean and the width of the pulls, (value − truth) / error, and the error of that width. Correct
        errors give a width of 1.
    toys
        The number of toys in which the result is defined.
    """

    truth: float
    bias: float
    bias_error: float
    error: float
    scatter: float
    pull_mean: float
    pull_width: float
    pull_width_error: float
    toys: int

    @classmethod
    def of(cls, truth: float, values: np.ndarray, errors: np.ndarray) -> Check:
        """Summarise the values and the errors that the toys gave for one result.

        Examples
        --------
        >>> check = Check.of(10.0, values=np.array([9.5, 10.5, 11.5]), errors=np.ones(3))
        >>> check.bias, check.pull_width
        (0.5, 1.0)
        """
        pulls = (values - truth) / errors
        toys = len(values)
        scatter = float(values.std(ddof=1))
        width = float(pulls.std(ddof=1))
        return cls(
            truth=truth,
            bias=float(values.mean() - truth),
            bias_error=scatter / math.sqrt(toys),
            error=math.sqrt(np.mean(errors**2)),
            scatter=scatter,
            pull_mean=float(pulls.mean()),
            pull_width=width,
            pull_width_error=width / math.sqrt(2 * (toys - 1)),
            toys=toys,
        )


@dataclass(frozen=True, eq=False)
class ClassClosure:
    """One class. Index it with a moment's key or a configured observable to get a `Check`."""

    label: Label
    acceptance: Label
    values: Mapping[str, Check] = field(repr=False)
    leading: tuple[str, ...] = field(repr=False)

    def __getitem__(self, key: str) -> Check:
        if key not in self.values:
            hint = did_you_mean(key, self.values)
            raise MomentError(f"'{key}' is not among the results of the toys{hint}")
        return self.values[key]

    @property
    def name(self) -> str:
        return describe(self.label, self.acceptance)


@dataclass(frozen=True, eq=False, repr=False)
class Closure:
    """The outcome of `idfit.closure`. With one class, ``closure["omega(K)"]`` gives a `Check`.

    Attributes
    ----------
    classes
        The results of each class.
    scan
        Each class in each step of an acceptance scan.
    toys, events
        The number of toys, and of events in each.
    failed
        The cause for each toy that is left out, by its number.
    warnings
        Biases and wrong pull widths, the warnings of the data, and what the toys leave out.
    """

    classes: tuple[ClassClosure, ...]
    scan: tuple[ClassClosure, ...]
    toys: int
    events: int
    failed: Mapping[int, str]
    warnings: tuple[Message, ...]
    names: tuple[str, ...]
    record: Mapping[str, Any]

    def __getitem__(self, key: str) -> Check:
        if len(self.classes) != 1:
            raise MomentError(f"this closure has {len(self.classes)} classes: index one of `closure.classes`")
        return self.classes[0][key]

    def _table(self, entry: ClassClosure) -> DisplayTable:
        rows = []
        for key in entry.leading:
            check = entry[key]
            bias, bias_error, error = rounded(check.bias, check.bias_error, check.error)
            rows.append(
                [
                    f"⟨{key}⟩" if "(" not in key else key,
                    rounded(check.truth, check.bias_error)[0],
                    f"{bias} ± {bias_error}",
                    error,
                    f"{check.bias / check.error:+.2f}",
                    f"{check.pull_width:.2f} ± {check.pull_width_error:.2f}",
                ]
            )
        size = f"{self.toys - len(self.failed)} toys of {self.events:,} events"
        if entry.label:
            size += " in all"
        header = ["quantity", "truth", "bias", "error", "bias / error", "pull width"]
        return DisplayTable(", ".join(filter(None, [entry.name, size])), header, rows)

    def tables(self) -> list[DisplayTable]:
        return [self._table(entry) for entry in self.classes]

    @property
    def checks(self) -> list[dict[str, Any]]:
        """The checks of the analysis of the data. The toys are not checked."""
        return list(self.record["checks"])

    @property
    def notes(self) -> tuple[Message, ...]:
        """The notes of the analysis of the data."""
        return tuple(self.record["notes"])

    def overview(self) -> str:
        """What is printed: a table for each class, and the notes."""
        notes = "\n".join(f"Note: {text}" for text in self.notes)
        return "\n\n".join(filter(None, [*map(as_text, self.tables()), notes]))

    def __repr__(self) -> str:
        return "\n\n".join([self.overview(), *(f"WARNING: {text}" for text in self.warnings)])

    def _repr_html_(self) -> str:
        warnings = (
            [DisplayTable("", ["Warnings"], [[text] for text in self.warnings])] if self.warnings else []
        )
        return "".join(map(as_html, [*warnings, *self.tables()]))
