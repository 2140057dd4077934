"""The results of one class with their shifts and systematic errors."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from idfit.moments.estimate import Estimate, rounded
from idfit.results.result import ClassResult
from idfit.studies.systematics.combination import Budget, SystematicSource
from idfit.studies.systematics.pairing import estimate_of, model_deviations, paired_shifts
from idfit.utilities import cached_property


@dataclass(frozen=True)
class Shift:
    """A variation minus the nominal, with the error of that difference.

    Attributes
    ----------
    value, error
        The shift, and its scatter over the subsamples that both analyses share.
    significance
        The size of the shift over its error.
    counted
        Whether it enters the systematic error.
    """

    value: float
    error: float
    significance: float
    counted: bool


@dataclass(frozen=True)
class Measurement:
    """A nominal result with its statistical and systematic errors.

    Attributes
    ----------
    value, error
        Those of the nominal analysis.
    systematic
        The sizes of all sources in quadrature.
    systematic_up, systematic_down
        Equal to `systematic`, unless a source has the rule "envelope".
    sources
        The size of each source. That of "error_model" is its excess over the variations of the model.
    shifts
        By variation.
    missing
        The variations that failed or do not have this result, so that `systematic` lacks them.
    """

    value: float
    error: float
    systematic: float
    systematic_up: float
    systematic_down: float
    sources: Mapping[str, float] = field(repr=False)
    shifts: Mapping[str, Shift] = field(repr=False)
    missing: tuple[str, ...]

    def __str__(self) -> str:
        return format(self)

    def __format__(self, specification: str) -> str:
        numbers = self.value, self.error, self.systematic
        value, error, systematic = (
            (format(x, specification) for x in numbers) if specification else rounded(*numbers)
        )
        return f"{value} ± {error} (stat) ± {systematic} (syst{', incomplete' * bool(self.missing)})"


@dataclass(frozen=True, eq=False)
class ClassStudy:
    """One class of a study. Index it with a moment's key or any observable to get a `Measurement`."""

    nominal: ClassResult
    partners: Mapping[str, ClassResult | None] = field(repr=False)
    sources: Mapping[str, SystematicSource] = field(repr=False)

    def __getitem__(self, key: str) -> Measurement:
        budget, estimate = self.budget([key]), self.nominal[key]
        known = np.isfinite(budget.shifts[:, 0])
        shifts = (Shift(*(table[i, 0].item() for table in budget.tables)) for i in range(len(known)))
        sizes = zip(self.sources, budget.sizes[:, 0].tolist(), strict=True)
        return Measurement(
            estimate.value,
            estimate.error,
            float(budget.total[0]),
            float(budget.sides[0, 0]),
            float(budget.sides[1, 0]),
            {name: size for name, size in sizes if np.isfinite(size)},
            {name: shift for name, shift, has in zip(self.partners, shifts, known, strict=True) if has},
            tuple(name for name, has in zip(self.partners, known, strict=True) if not has),
        )

    def estimates(self, keys: Sequence[str]) -> list[Estimate]:
        """The nominal's."""
        values = self.nominal.values
        return [values[key] if key in values else self.nominal[key] for key in keys]

    def budget(self, keys: Sequence[str]) -> Budget:
        nominal = self.estimates(keys)
        pairs = [
            paired_shifts(nominal, [estimate_of(other, key) for key in keys])
            for other in self.partners.values()
        ]
        shifts, errors = map(np.array, zip(*pairs, strict=True))
        return Budget(self.sources, list(self.partners), shifts, errors, model_deviations(nominal))

    @cached_property
    def full_budget(self) -> Budget:
        """Of all of `nominal.values`."""
        return self.budget(list(self.nominal.values))

    @property
    def leading(self) -> list[str]:
        return list(dict.fromkeys(key for key in self.nominal.headline() if key in self.nominal.values))


def joint_covariance(chosen: Sequence[tuple[ClassStudy, Sequence[str]]]) -> np.ndarray:
    budgets = [entry.budget(keys) for entry, keys in chosen]
    shifts, errors = np.hstack([b.shifts for b in budgets]), np.hstack([b.errors for b in budgets])
    model = model_deviations([each for entry, keys in chosen for each in entry.estimates(keys)])
    return Budget(budgets[0].sources, budgets[0].variations, shifts, errors, model).covariance()
