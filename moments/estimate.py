"""A number together with its replicas, so that anything computed from it has a joint error."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from idfit.moments.errors import MomentError

# Independent sources are moved by this many standard deviations, to stay as linear as the jackknife.
STEP = 0.05
EFFICIENCY = "efficiency"


@dataclass(frozen=True)
class Columns:
    """The meaning of the columns in which a result is evaluated.

    Column 0 is nominal. Three blocks of one column per subsample follow: events and fit varied
    together, the events alone, the fit alone. Last comes one column per independent source.
    """

    subsamples: int
    sources: tuple[str, ...] = ()
    alone: bool = False
    """Whether a replica is one subsample alone (the paper's recipe), not all but one."""
    seed: int = 0

    def __len__(self) -> int:
        return 1 + 3 * self.subsamples + len(self.sources)

    def block(self, number: int) -> slice:
        """Block 0 is joint, 1 the events, 2 the fit and 3 the sources."""
        start = 1 + number * self.subsamples
        return slice(start, start + self.subsamples if number < 3 else None)

    def vary(self, per_subsample: np.ndarray) -> np.ndarray:
        """From sums per subsample (first axis): the total, and then the sum of each replica."""
        total = per_subsample.sum(axis=0, keepdims=True)
        return np.concatenate([total, per_subsample if self.alone else total - per_subsample])

    @property
    def event_rows(self) -> np.ndarray:
        """For each column, its row in the outcome of `vary`."""
        each = np.arange(1, self.subsamples + 1)
        return np.concatenate([[0], each, each, np.zeros(self.subsamples + len(self.sources), dtype=int)])

    def deviations(self, values: np.ndarray, number: int) -> np.ndarray:
        """One block of `values` (last axis), scaled so that its squares add up to the variance."""
        part, n = values[..., self.block(number)] - values[..., :1], self.subsamples
        if number == 3:
            return part / STEP
        scale = 1 / (n * (n - 1)) if self.alone else (n - 1) / n
        return (part - part.mean(axis=-1, keepdims=True)) * math.sqrt(scale)

    def errors(self, values: np.ndarray) -> dict[str, np.ndarray]:
        """The joint error of `values` (columns last), and its parts."""
        joint, events, fit, sources = (self.deviations(values, number) ** 2 for number in range(4))
        efficiency = np.array([source.startswith(EFFICIENCY) for source in self.sources], dtype=bool)
        return {
            "error": np.sqrt(joint.sum(-1) + sources.sum(-1)),
            "error_events": np.sqrt(events.sum(-1)),
            "error_fit": np.sqrt(fit.sum(-1) + sources[..., ~efficiency].sum(-1)),
            "error_efficiency": np.sqrt(sources[..., efficiency].sum(-1)),
        }

    def widen(self, values: np.ndarray, wider: Columns) -> np.ndarray:
        """`values` in columns with more sources. A source that they lack leaves them nominal."""
        if wider == self:
            return values
        first = self.block(3).start
        place = {source: first + i for i, source in enumerate(self.sources)}
        return values[..., [*range(first), *(place.get(source, 0) for source in wider.sources)]]


def common_columns(layouts: Sequence[Columns]) -> Columns:
    if len({replace(layout, sources=()) for layout in set(layouts)}) > 1:
        raise MomentError(
            "results can be combined only if their subsamples, seed and error recipe are the same"
        )
    sources = dict.fromkeys(source for layout in dict.fromkeys(layouts) for source in layout.sources)
    return replace(layouts[0], sources=tuple(sources))


class Estimate(NDArrayOperatorsMixin):
    """A result with its errors.

    Arithmetic and NumPy functions act on every replica, so `a / b` or `np.sqrt(a)` has the right
    joint error, correlations included. That also holds across classes, and across analyses of the
    same events with the same seed.
    """

    def __init__(self, values: np.ndarray, columns: Columns) -> None:
        self._values, self._columns = values, columns

    @property
    def value(self) -> float:
        return float(self._values[0])

    def _error(self, part: str) -> float:
        return float(self._columns.errors(self._values)[part])

    @property
    def error(self) -> float:
        """The joint error. Its parts are correlated, so it need not be their sum in quadrature."""
        return self._error("error")

    @property
    def error_events(self) -> float:
        """The error with the templates held fixed."""
        return self._error("error_events")

    @property
    def error_fit(self) -> float:
        """The error from the templates alone."""
        return self._error("error_fit")

    @property
    def error_efficiency(self) -> float:
        return self._error("error_efficiency")

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **kwargs: Any) -> Any:
        # `a += b` passes `out`; an estimate never changes, so it rebinds the name instead.
        in_place = all(isinstance(target, Estimate) for target in kwargs.pop("out", ()))
        if method != "__call__" or kwargs or not in_place:
            return NotImplemented
        if any(not isinstance(x, Estimate) and np.ndim(x) for x in inputs):
            return NotImplemented
        columns = common_columns([x._columns for x in inputs if isinstance(x, Estimate)])
        with np.errstate(all="ignore"):
            values = ufunc(
                *(x._columns.widen(x._values, columns) if isinstance(x, Estimate) else x for x in inputs)
            )
        return bool(values[0]) if values.dtype == bool else Estimate(values, columns)

    def __str__(self) -> str:
        return " ± ".join(rounded(self.value, self.error))

    def __repr__(self) -> str:
        return f"Estimate({self})"


def rounded(value: float, *errors: float) -> tuple[str, ...]:
    """A value and its errors as text, to the second significant digit of the first error."""
    if not (math.isfinite(value) and math.isfinite(errors[0]) and errors[0] > 1e-13 * abs(value)):
        return (f"{value:.6g}", *(f"{error:.2g}" for error in errors))
    last = int(f"{errors[0]:.1e}".partition("e")[2]) - 1
    size = max(abs(value), errors[0])
    if 1e-4 <= size < 1e9:
        return tuple(f"{round(x, -last) + 0.0:.{max(0, -last)}f}" for x in (value, *errors))
    power = max(math.floor(math.log10(size)), last)
    return tuple(f"{x / 10**power:z.{power - last}f}e{power}" for x in (value, *errors))


def _aligned(estimates: Sequence[Estimate]) -> tuple[np.ndarray, Columns]:
    columns = common_columns([estimate._columns for estimate in estimates])
    return np.array([estimate._columns.widen(estimate._values, columns) for estimate in estimates]), columns


def records(estimates: Sequence[Estimate]) -> list[dict[str, float]]:
    """The value and errors of each result. The efficiency's part is left out where it has none."""
    if not estimates:
        return []
    values, columns = _aligned(estimates)
    table = {"value": values[:, 0], **columns.errors(values)}
    if not table["error_efficiency"].any():
        del table["error_efficiency"]
    return [dict(zip(table, row, strict=True)) for row in np.column_stack(list(table.values())).tolist()]


def propagate(function: Callable[..., float], *estimates: Estimate) -> Estimate:
    """The joint error of any function of results. It is called with plain floats, once per replica."""
    values, columns = _aligned(estimates)
    return Estimate(np.array([float(function(*column)) for column in values.T.tolist()]), columns)


def covariance_matrix(estimates: Sequence[Estimate]) -> np.ndarray:
    """The joint covariance of results. Its rank is at most the number of subsamples and sources."""
    values, columns = _aligned(estimates)
    deviations = np.hstack([columns.deviations(values, block) for block in (0, 3)])
    return deviations @ deviations.T
