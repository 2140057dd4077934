"""The results of one class with their shifts and systematic errors."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from idfit.moments.errors import MomentError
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


@dataclass(frozen=True, eq=False)
class Measurement(NDArrayOperatorsMixin):
    """A nominal result with its statistical and systematic errors.

    Arithmetic and NumPy functions act on the nominal and on each variation, so that the outcome has its own
    systematic errors. Variations of one name in two studies are taken to be made together.

    Attributes
    ----------
    value, error
        The value and the statistical error in the nominal analysis.
    systematic
        The sizes of all sources in quadrature.
    systematic_up, systematic_down
        Equal to `systematic`, unless a source has the rule "envelope".
    sources
        The size of each source. That of "error_model" is its excess over the variations of the model.
    shifts
        The `Shift` in each variation, by name.
    missing
        The variations that failed or do not have this result, so that `systematic` lacks them.
    nominal, varied, rules
        What it is made from: the `Estimate` of the nominal and of each variation, and the rules of the
        sources.
    """

    value: float
    error: float
    systematic: float
    systematic_up: float
    systematic_down: float
    sources: Mapping[str, float] = field(repr=False)
    shifts: Mapping[str, Shift] = field(repr=False)
    missing: tuple[str, ...]
    nominal: Estimate = field(repr=False)
    varied: Mapping[str, Estimate | None] = field(repr=False)
    rules: Mapping[str, SystematicSource] = field(repr=False)

    @classmethod
    def of(
        cls, nominal: Estimate, varied: Mapping[str, Estimate | None], rules: Mapping[str, SystematicSource]
    ) -> Measurement:
        """Combine the nominal result with that of each variation, or None where a variation lacks it."""
        budget = _budget([nominal], {name: [each] for name, each in varied.items()}, rules)
        known = dict(zip(varied, np.isfinite(budget.shifts[:, 0]), strict=True))
        shifts = {
            name: Shift(*(table[i, 0].item() for table in budget.tables)) for i, name in enumerate(varied)
        }
        sizes = zip(rules, budget.sizes[:, 0].tolist(), strict=True)
        return cls(
            value=nominal.value,
            error=nominal.error,
            systematic=float(budget.total[0]),
            systematic_up=float(budget.sides[0, 0]),
            systematic_down=float(budget.sides[1, 0]),
            sources={name: size for name, size in sizes if np.isfinite(size)},
            shifts={name: shift for name, shift in shifts.items() if known[name]},
            missing=tuple(name for name in varied if not known[name]),
            nominal=nominal,
            varied=varied,
            rules=rules,
        )

    def in_variation(self, name: str) -> Estimate | None:
        """Return the result in a variation, marked as coming from the nominal's events.

        A variation that belongs to another study leaves the result at its nominal value.
        """
        if (found := self.varied.get(name, self.nominal)) is None or found.columns.joined:
            return found
        return Estimate(found.replicas, replace(found.columns, origin=self.nominal.columns.origin))

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **kwargs: Any) -> Any:
        in_place = all(isinstance(target, Measurement | Estimate) for target in kwargs.pop("out", ()))
        if method != "__call__" or kwargs or not in_place:
            return NotImplemented
        nominal = ufunc(*(x.nominal if isinstance(x, Measurement) else x for x in inputs))
        if not isinstance(nominal, Estimate):
            return nominal
        rules = _joint_rules([x.rules for x in inputs if isinstance(x, Measurement)])
        varied: dict[str, Estimate | None] = {}
        for name in (name for source in rules.values() for name in source.variations):
            operands = [x.in_variation(name) if isinstance(x, Measurement) else x for x in inputs]
            varied[name] = None if any(x is None for x in operands) else ufunc(*operands)
        return Measurement.of(nominal, varied, rules)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Measurement) and (self.value, self.error, self.sources, self.shifts) == (
            other.value,
            other.error,
            other.sources,
            other.shifts,
        )

    def __ne__(self, other: object) -> bool:
        return not self == other

    def __hash__(self) -> int:
        return hash(self.value)

    def __str__(self) -> str:
        return format(self)

    def __format__(self, specification: str) -> str:
        numbers = self.value, self.error, self.systematic
        value, error, systematic = (
            (format(x, specification) for x in numbers) if specification else rounded(*numbers)
        )
        label = "syst, incomplete" if self.missing else "syst"
        return f"{value} ± {error} (stat) ± {systematic} ({label})"


def _budget(
    nominal: Sequence[Estimate],
    varied: Mapping[str, Sequence[Estimate | None]],
    rules: Mapping[str, SystematicSource],
) -> Budget:
    shifts, errors = map(
        np.array, zip(*(paired_shifts(nominal, each) for each in varied.values()), strict=True)
    )
    return Budget(rules, list(varied), shifts, errors, model_deviations(nominal))


def _joint_rules(studies: Sequence[Mapping[str, SystematicSource]]) -> dict[str, SystematicSource]:
    """The sources of several studies. Those of one name are one, with the variations of all."""
    rules: dict[str, SystematicSource] = {}
    for name, source in (item for study in studies for item in study.items()):
        known = rules.get(name, source)
        if (known.rule, known.count_insignificant) != (source.rule, source.count_insignificant):
            raise MomentError(f"the two studies combine the source '{name}' by different rules")
        rules[name] = replace(
            known,
            variations=tuple(dict.fromkeys([*known.variations, *source.variations])),
            model_variations=tuple(dict.fromkeys([*known.model_variations, *source.model_variations])),
        )
    return rules


@dataclass(frozen=True, eq=False)
class ClassStudy:
    """One class of a study. Index it with a moment's key or any observable to get a `Measurement`."""

    nominal: ClassResult
    partners: Mapping[str, ClassResult | None] = field(repr=False)
    sources: Mapping[str, SystematicSource] = field(repr=False)

    def __getitem__(self, key: str) -> Measurement:
        varied = {name: estimate_of(other, key) for name, other in self.partners.items()}
        return Measurement.of(self.nominal[key], varied, self.sources)

    @cached_property
    def pairs(self) -> dict[str, dict[str, list[Measurement | None]]]:
        """By table and observable, the pair correlation at each separation of ``nominal.pairs``."""
        found: dict[str, dict[str, list[Measurement | None]]] = {}
        for point in self.nominal.pair_points:
            series = found.setdefault(point.table, {}).setdefault(point.observable, [])
            series.append(None if point.estimate is None else self[point.key])
        return found

    def estimates(self, keys: Sequence[str]) -> list[Estimate]:
        """Return the nominal results with these keys."""
        values = self.nominal.values
        return [values[key] if key in values else self.nominal[key] for key in keys]

    def budget(self, keys: Sequence[str]) -> Budget:
        varied = {name: [estimate_of(other, key) for key in keys] for name, other in self.partners.items()}
        return _budget(self.estimates(keys), varied, self.sources)

    @property
    def keys(self) -> list[str]:
        """The keys of all moments and observables, followed by those of the pair correlations."""
        return [*self.nominal.values, *self.nominal.pair_values]

    @cached_property
    def full_budget(self) -> Budget:
        """The systematic error budget of all results in `keys`."""
        return self.budget(self.keys)

    @property
    def leading(self) -> list[str]:
        return list(dict.fromkeys(key for key in self.nominal.headline() if key in self.nominal.values))


def joint_covariance(chosen: Sequence[tuple[ClassStudy, Sequence[str]]]) -> np.ndarray:
    budgets = [entry.budget(keys) for entry, keys in chosen]
    shifts, errors = np.hstack([b.shifts for b in budgets]), np.hstack([b.errors for b in budgets])
    model = model_deviations([each for entry, keys in chosen for each in entry.estimates(keys)])
    return Budget(budgets[0].sources, budgets[0].variations, shifts, errors, model).covariance()
