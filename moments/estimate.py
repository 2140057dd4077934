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
        The block of the `ReplicaLayout` whose jackknife variance the part includes, if any.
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
        own_sources = np.array([part_of(source) is self for source in columns.sources], dtype=bool)
        variance = (columns.deviations(values, 3)[..., own_sources] ** 2).sum(-1)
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

    Examples
    --------
    Estimates come from a reconstruction. This one is made by hand, with a single source of error.

    >>> from idfit.moments.replica_layout import STEP, ReplicaLayout
    >>> layout = ReplicaLayout(subsamples=2, sources=("gain",))
    >>> a = Estimate(np.array([4.0] * 7 + [4.0 + STEP * 0.2]), layout)
    >>> print(np.sqrt(a))
    2.000 ± 0.050
    >>> (a / a).error
    0.0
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
        self.replicas = values
        self.columns = columns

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
        if not all(map(_is_estimate_or_scalar, inputs)):
            return NotImplemented
        columns = common_columns([x.columns for x in inputs if isinstance(x, Estimate)])
        with np.errstate(all="ignore"):
            operands = [
                x.columns.widen(x.replicas, columns) if isinstance(x, Estimate) else x for x in inputs
            ]
            values = ufunc(*operands)
        if values.dtype == bool:  # A comparison is decided by the nominal values.
            return bool(values[0])
        return Estimate(values, columns)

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


def _is_estimate_or_scalar(operand: Any) -> bool:
    return isinstance(operand, Estimate) or np.isscalar(operand) or getattr(operand, "shape", None) == ()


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
    """Split the errors of one of `records` into parts that add in quadrature.

    The keys are "stat" and the name of each systematic part that is not zero.
    """
    systematic = [part for part in ERROR_PARTS if part.systematic and record.get(part.key)]
    variance = record["error"] ** 2 - sum(record[part.key] ** 2 for part in systematic if part.in_error)
    return {"stat": math.sqrt(max(variance, 0.0)), **{part.name: record[part.key] for part in systematic}}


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
    """Format a value and its errors, all rounded to the second significant digit of the first error."""
    if not (math.isfinite(value) and math.isfinite(errors[0]) and errors[0] > 1e-13 * abs(value)):
        return (f"{value:.6g}", *(f"{error:.2g}" for error in errors))
    last_digit = int(f"{errors[0]:.1e}".partition("e")[2]) - 1
    size = max(abs(value), errors[0])
    if 1e-4 <= size < 1e9:
        # Adding 0.0 turns a negative zero into a positive one.
        return tuple(f"{round(x, -last_digit) + 0.0:.{max(0, -last_digit)}f}" for x in (value, *errors))
    exponent = max(math.floor(math.log10(size)), last_digit)
    return tuple(f"{x / 10**exponent:z.{exponent - last_digit}f}e{exponent}" for x in (value, *errors))


def _aligned(estimates: Sequence[Estimate]) -> tuple[np.ndarray, ReplicaLayout]:
    """Return the replicas of all estimates in one common layout, (estimates, columns), and that layout."""
    columns = common_columns([estimate.columns for estimate in estimates])
    return np.array([estimate.columns.widen(estimate.replicas, columns) for estimate in estimates]), columns


def records(estimates: Sequence[Estimate]) -> list[dict[str, float]]:
    """The value and errors of each result. An optional part is left out where none has it."""
    if not estimates:
        return []
    values, columns = _aligned(estimates)
    table = {"value": values[:, 0], "error": np.linalg.norm(_joint_deviations(values, columns), axis=-1)}
    for part in ERROR_PARTS:
        errors = part.of(values, columns)
        if errors.any() or not part.optional:
            table[part.key] = errors
    table["error_total"] = np.hypot(table["error"], table["error_model"])
    return [dict(zip(table, row, strict=True)) for row in np.column_stack(list(table.values())).tolist()]


def propagate(function: Callable[..., float], *estimates: Estimate) -> Estimate:
    """Evaluate any function of results, with its joint error.

    Parameters
    ----------
    function
        It takes one plain float for each estimate, and is called once for each replica.
    *estimates
        The arguments of the function.

    Returns
    -------
    Estimate
        The value of the function, with errors that include the correlations of its arguments.

    Examples
    --------
    >>> from idfit.moments.replica_layout import STEP, ReplicaLayout
    >>> layout = ReplicaLayout(subsamples=2, sources=("gain",))
    >>> a = Estimate(np.array([4.0] * 7 + [4.0 + STEP * 0.2]), layout)  # 4.0 ± 0.2
    >>> print(propagate(math.log, a))
    1.386 ± 0.050
    """
    values, columns = _aligned(estimates)
    return Estimate(np.array([float(function(*column)) for column in values.T.tolist()]), columns)


def covariance_matrix(estimates: Sequence[Estimate]) -> np.ndarray:
    """Compute the joint covariance matrix of results.

    Parameters
    ----------
    estimates
        The results, which may come from different classes or analyses.

    Returns
    -------
    numpy.ndarray
        The matrix (estimates, estimates), whose diagonal holds the squares of `Estimate.error`. Its rank is
        at most the number of subsamples and sources.

    Examples
    --------
    >>> from idfit.moments.replica_layout import STEP, ReplicaLayout
    >>> layout = ReplicaLayout(subsamples=2, sources=("gain",))
    >>> a = Estimate(np.array([4.0] * 7 + [4.0 + STEP * 0.2]), layout)  # 4.0 ± 0.2
    >>> covariance_matrix([a, -2 * a]).round(2).tolist()
    [[0.04, -0.08], [-0.08, 0.16]]
    """
    deviations = _joint_deviations(*_aligned(estimates))
    return deviations @ deviations.T
