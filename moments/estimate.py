"""A number together with its replicas, so that anything computed from it has a joint error."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from idfit.moments.replica_layout import ReplicaLayout, common_columns

EVENTS = "events"
EFFICIENCY = "efficiency"
CORRECTIONS = "corrections"
MODEL = "model"


@dataclass(frozen=True)
class ErrorPart:
    """One part of an error. Declared on `Estimate`, it reaches the tables, the stored files and the exports.

    Attributes
    ----------
    name
        The attribute and the stored key are ``error_<name>``. An independent source whose name starts
        with this one belongs to the part; any other belongs to the fit.
    block
        The block of replicas that it has, if any.
    systematic
        Whether it stays the same when the events are drawn again, and so is quoted apart in a paper.
    in_error
        Whether the joint `error` includes it.
    optional
        Whether it is left out of tables and files where it is zero.
    """

    name: str
    description: str
    block: int | None = None
    systematic: bool = False
    in_error: bool = True
    optional: bool = False

    @property
    def key(self) -> str:
        return f"error_{self.name}"

    def of(self, values: np.ndarray, columns: ReplicaLayout) -> np.ndarray:
        """This part of the errors of `values`, whose last axis is the columns."""
        chosen = np.array([part_of(source) is self for source in columns.sources], dtype=bool)
        variance = (columns.deviations(values, 3)[..., chosen] ** 2).sum(-1)
        if self.block is not None:
            variance = (columns.deviations(values, self.block) ** 2).sum(-1) + variance
        return np.sqrt(variance)

    def __get__(self, estimate: Estimate | None, owner: type) -> float:
        if estimate is None:
            return self  # type: ignore[return-value]
        return float(self.of(estimate.replicas, estimate.columns))


class Estimate(NDArrayOperatorsMixin):
    """A result with its errors.

    Arithmetic and NumPy functions act on every replica, so `a / b` or `np.sqrt(a)` has the right
    joint error, correlations included. That also holds across classes, and across analyses of the
    same events with the same seed. Results from other files, or other arrays, count as independent.
    """

    error_events = ErrorPart(EVENTS, "The error with the templates held fixed.", block=1)
    error_fit = ErrorPart("fit", "The error from the templates alone.", block=2)
    error_efficiency = ErrorPart(
        EFFICIENCY, "The error from the efficiencies.", systematic=True, optional=True
    )
    error_corrections = ErrorPart(
        CORRECTIONS, "The error from the inputs of `[corrections]`.", systematic=True, optional=True
    )
    error_model = ErrorPart(
        MODEL,
        "What the choice of the fit's model leaves open. It is not part of `error`.",
        systematic=True,
        in_error=False,
    )

    def __init__(self, values: np.ndarray, columns: ReplicaLayout) -> None:
        self.replicas, self.columns = values, columns

    @property
    def value(self) -> float:
        """The nominal value, from all events."""
        return float(self.replicas[0])

    @property
    def error(self) -> float:
        """The joint error. Its parts are correlated, so it need not be their sum in quadrature."""
        return float(np.linalg.norm(_joint_deviations(self.replicas, self.columns)))

    @property
    def error_total(self) -> float:
        """The error to quote: `error` and `error_model` in quadrature."""
        return math.hypot(self.error, self.error_model)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **kwargs: Any) -> Any:
        # `a += b` passes `out`; an estimate never changes, so it rebinds the name instead.
        in_place = all(isinstance(target, Estimate) for target in kwargs.pop("out", ()))
        if method != "__call__" or kwargs or not in_place:
            return NotImplemented
        if not all(
            isinstance(x, Estimate) or np.isscalar(x) or getattr(x, "shape", None) == () for x in inputs
        ):
            return NotImplemented
        columns = common_columns([x.columns for x in inputs if isinstance(x, Estimate)])
        with np.errstate(all="ignore"):
            values = ufunc(
                *(x.columns.widen(x.replicas, columns) if isinstance(x, Estimate) else x for x in inputs)
            )
        return bool(values[0]) if values.dtype == bool else Estimate(values, columns)

    def __str__(self) -> str:
        return " ± ".join(rounded(self.value, self.error_total))

    def __format__(self, specification: str) -> str:
        """With a specification such as ``.3f``, the value and its total error, each in that format."""
        if not specification or specification[-1] not in "eEfFgGn%":
            return format(str(self), specification)
        return f"{self.value:{specification}} ± {self.error_total:{specification.replace('+', '')}}"

    def __repr__(self) -> str:
        return f"Estimate({self})"


ERROR_PARTS = tuple(part for part in vars(Estimate).values() if isinstance(part, ErrorPart))


@lru_cache(maxsize=4096)
def part_of(source: str) -> ErrorPart:
    """The part of the error that an independent source belongs to."""
    named = (part for part in ERROR_PARTS if source.startswith(f"{part.name} "))
    return next(named, vars(Estimate)["error_fit"])


def _joint_deviations(values: np.ndarray, columns: ReplicaLayout) -> np.ndarray:
    """The deviations (last axis) whose products add up to the covariance that `error` stands for."""
    counted = np.array([part_of(source).in_error for source in columns.sources], dtype=bool)
    return np.concatenate([columns.deviations(values, 0), columns.deviations(values, 3)[..., counted]], -1)


def independent_errors(record: Mapping[str, float]) -> dict[str, float]:
    """The errors of one of `records` as "stat" and each systematic part by name, which add in quadrature."""
    found = [part for part in ERROR_PARTS if part.systematic and record.get(part.key)]
    variance = record["error"] ** 2 - sum(record[part.key] ** 2 for part in found if part.in_error)
    return {"stat": math.sqrt(max(variance, 0.0)), **{part.name: record[part.key] for part in found}}


def rounded(value: float, *errors: float) -> tuple[str, ...]:
    """A value and its errors as text, to the second significant digit of the first error.

    A further error that would be rounded to zero gets one digit of its own.
    """
    texts = _to_common_digit(value, errors)
    further = (
        f"{x:.0e}" if x > 0 and float(text) == 0 else text
        for x, text in zip(errors[1:], texts[2:], strict=True)
    )
    return (*texts[:2], *(text.replace("e-0", "e-") for text in further))


def _to_common_digit(value: float, errors: Sequence[float]) -> tuple[str, ...]:
    if not (math.isfinite(value) and math.isfinite(errors[0]) and errors[0] > 1e-13 * abs(value)):
        return (f"{value:.6g}", *(f"{error:.2g}" for error in errors))
    last = int(f"{errors[0]:.1e}".partition("e")[2]) - 1
    size = max(abs(value), errors[0])
    if 1e-4 <= size < 1e9:
        return tuple(f"{round(x, -last) + 0.0:.{max(0, -last)}f}" for x in (value, *errors))
    power = max(math.floor(math.log10(size)), last)
    return tuple(f"{x / 10**power:z.{power - last}f}e{power}" for x in (value, *errors))


def _aligned(estimates: Sequence[Estimate]) -> tuple[np.ndarray, ReplicaLayout]:
    columns = common_columns([estimate.columns for estimate in estimates])
    return np.array([estimate.columns.widen(estimate.replicas, columns) for estimate in estimates]), columns


def records(estimates: Sequence[Estimate]) -> list[dict[str, float]]:
    """The value and errors of each result. An optional part is left out where none has it."""
    if not estimates:
        return []
    values, columns = _aligned(estimates)
    table = {"value": values[:, 0], "error": np.linalg.norm(_joint_deviations(values, columns), axis=-1)}
    for part in ERROR_PARTS:
        if (errors := part.of(values, columns)).any() or not part.optional:
            table[part.key] = errors
    table["error_total"] = np.hypot(table["error"], table["error_model"])
    return [dict(zip(table, row, strict=True)) for row in np.column_stack(list(table.values())).tolist()]


def propagate(function: Callable[..., float], *estimates: Estimate) -> Estimate:
    """The joint error of any function of results. It is called with plain floats, once per replica."""
    values, columns = _aligned(estimates)
    return Estimate(np.array([float(function(*column)) for column in values.T.tolist()]), columns)


def covariance_matrix(estimates: Sequence[Estimate]) -> np.ndarray:
    """The joint covariance of results. Its rank is at most the number of subsamples and sources."""
    deviations = _joint_deviations(*_aligned(estimates))
    return deviations @ deviations.T
