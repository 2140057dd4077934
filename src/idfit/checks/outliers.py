"""`outliers`: whether a few events far in a tail drive a cumulant.

The bulk of each narrow class gives a tail that is generous on purpose: the heavier of a negative binomial
with its variance and a gamma distribution with its skewness. Events are outliers only if there are many
times more of them than that allows.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import scipy

from idfit.checks.criteria import significance_of, some, threshold
from idfit.checks.histograms import EventHistograms
from idfit.moments import series
from idfit.results.findings import Evidence, Finding
from idfit.results.labels import Label

NAME = "outliers"
# A true tail may hold this many times the events of ours.
_TAIL_ALLOWANCE = 4.0
_FAR, _LARGEST_SHARE = 1e-3, 0.05
# In errors of the other events. At this shift, the outliers also set the error of the cumulant.
_TOLERATED_SHIFT = 2.0
_FEWEST_EVENTS = 20
_CUMULANTS = {2: "variance", 3: "third cumulant", 4: "fourth cumulant"}


class _Tail(NamedTuple):
    """The outliers on one side of one variable. `bins` lists theirs, the furthest first."""

    variable: int
    significance: float
    bins: np.ndarray
    order: int = 0
    shift: float = 0.0
    """Of the cumulant of that order, in errors."""


class _Distribution:
    """The filled bins of one variable in the narrow classes of a class."""

    def __init__(self, classes: np.ndarray, values: np.ndarray, counts: np.ndarray) -> None:
        self.classes, self.values, self.counts = classes, values, counts
        self._narrow = np.unique(classes, return_inverse=True)[1]

    def _by_class(self, terms: np.ndarray) -> np.ndarray:
        return np.bincount(self._narrow, terms)[self._narrow]

    def deviations(self, counts: np.ndarray) -> np.ndarray:
        """Of each bin from the mean of its narrow class."""
        return self.values - self._by_class(counts * self.values) / np.maximum(self._by_class(counts), 1)

    def tail_probabilities(self, bulk: np.ndarray, skewed: bool = True) -> tuple[np.ndarray, np.ndarray]:
        """For each bin, the chance in its narrow class of its value or more, and of its value or less."""
        x = self.values
        events, deviations = np.maximum(self._by_class(bulk), 1), self.deviations(bulk)
        mean = np.maximum(self.values - deviations, 1 / events)
        measured = self._by_class(bulk * deviations**2) / events
        variance = np.maximum(measured, 1.0001 * mean) * (1 + 2 / np.sqrt(events))
        shape, chance = mean**2 / (variance - mean), mean / variance
        above = scipy.special.betainc(np.maximum(x, 1e-9), shape, 1 - chance)
        below = np.maximum(
            scipy.special.betainc(shape, x + 1, chance),
            scipy.special.ndtr((x + 0.5 - mean) / np.sqrt(variance)),
        )
        skewness = (bulk * deviations**3 / variance**1.5).sum() / max(bulk.sum(), 1)
        if skewed and abs(skewness) > 1e-3:
            z = math.copysign(1, skewness) * (x - mean) / np.sqrt(variance) - 0.5 / np.sqrt(variance)
            gamma = scipy.special.gammaincc(
                4 / skewness**2, np.maximum(4 / skewness**2 + 2 * z / abs(skewness), 0)
            )
            above, below = (
                (np.maximum(above, gamma), below) if skewness > 0 else (above, np.maximum(below, gamma))
            )
        return np.where(events < _FEWEST_EVENTS, 1.0, above), np.where(events < _FEWEST_EVENTS, 1.0, below)

    def bulk(self) -> np.ndarray:
        """The counts without the events that lie beyond where any is expected."""
        bulk = self.counts
        # Outliers widen the tail that is to expose them, so the bulk is first cut too small and then regrown.
        for regrowing in (False, False, True, True, True):
            chance = np.minimum(*self.tail_probabilities(bulk, skewed=regrowing))
            bulk = self.counts * (chance > (min(_FAR, 0.1 / self.counts.sum()) if regrowing else _FAR))
        return bulk

    def cumulants(self, counts: np.ndarray, order: int) -> tuple[np.ndarray, np.ndarray]:
        """From the second up, with their errors; about the means of the narrow classes."""
        basis, deviations = series.full_basis(1, order), self.deviations(counts)
        powers = deviations ** np.arange(order + 1)[:, None] / basis.factorials[:, None]
        moments = powers @ counts[:, None] / counts.sum()
        # The influence of an event on log M(t) is exp(tx) / M(t) − 1.
        reciprocal = series.exp(basis, -series.log(basis, moments))
        influence = series.multiply(basis, powers, np.repeat(reciprocal, len(counts), axis=1))
        return series.log(basis, moments)[2:, 0], np.sqrt(influence[2:] ** 2 @ counts) / counts.sum()


def _tail(variable: int, found: _Distribution, chances: np.ndarray, order: int) -> _Tail:
    events = found.counts.sum()
    bins = np.flatnonzero(chances < _FAR)
    bins = bins[np.argsort(chances[bins], kind="stable")]
    beyond, allowed = np.cumsum(found.counts[bins]), _TAIL_ALLOWANCE * events * chances[bins]
    few = beyond <= max(_LARGEST_SHARE * events, 1)
    pulls = significance_of(scipy.special.gammainc(beyond, allowed)) * few
    if not (excess := np.flatnonzero(few & (beyond > 2 * allowed))).size:
        return _Tail(variable, float(pulls.max(initial=0.0)), bins[:0])
    bins, rest = bins[: excess[-1] + 1], found.counts.copy()
    rest[bins] = 0
    (whole, _), (without, errors) = (
        found.cumulants(counts, max(order, 2)) for counts in (found.counts, rest)
    )
    shifts = (whole - without) / np.maximum(errors, 1e-9)
    worst = int(np.argmax(np.abs(shifts)))
    return _Tail(variable, float(pulls.max()), bins, worst + 2, float(shifts[worst]))


def _evidence(found: _Distribution, name: str, outlying: np.ndarray) -> Evidence:
    bulk = found.bulk()
    deviations = found.deviations(bulk)
    step = max(1, math.ceil(np.ptp(deviations) / 80))
    place = np.rint(deviations / step).astype(np.int64)
    low, size = place.min(), np.ptp(place) + 1
    counts = np.bincount(place - low, found.counts, size)
    marked = np.isin(np.arange(size), place[outlying] - low)
    x = (low + np.arange(size)) * step
    return Evidence(
        f"{name}, from the mean of its class", "events", x, counts, np.sqrt(counts), np.nan, marked, True
    )


def check(
    label: Label,
    histograms: EventHistograms,
    classes: np.ndarray,
    variables: Mapping[int, str],
    order: int,
    pileup: float,
    trials: int,
) -> Finding:
    """Of one class, made of the narrow `classes`. `pileup` is the share of events that is corrected for."""
    distributions = {variable: _Distribution(*histograms.select(variable, classes)) for variable in variables}
    tails = []
    for variable, found in distributions.items():
        above, below = found.tail_probabilities(found.bulk())
        tails.append(_tail(variable, found, above, order))
        if variable == 0:  # Empty events have their own check.
            tails.append(_tail(variable, found, np.where(found.values > 0, below, 1.0), order))

    limit = threshold(3 * trials * len(tails))
    driving = [tail for tail in tails if tail.significance > limit and abs(tail.shift) > _TOLERATED_SHIFT]
    worst = max(driving or tails, key=lambda tail: tail.significance)
    found, name = distributions[worst.variable], variables[worst.variable]
    if not driving:
        message, evidence = (
            "no events stand out enough to drive a cumulant",
            _evidence(found, name, worst.bins[:0]),
        )
        return Finding(NAME, label, True, 0.0, worst.significance, message, evidence)

    count, events = int(found.counts[worst.bins].sum()), found.counts.sum()
    named = [
        f"{event} ({found.values[i]})"
        for i in worst.bins[:20]
        for event in histograms.names(worst.variable, found.classes[i], found.values[i])
    ]
    effects = [
        f"the {_CUMULANTS.get(tail.order, f'cumulant of order {tail.order}')} of {variables[tail.variable]} "
        f"by {tail.shift:+.0f}"
        for tail in sorted(driving, key=lambda tail: (tail.variable == 0, -abs(tail.shift)))
    ]
    message = f"{count:,} of {events:,} events lie far out in {name}"
    message += f", the furthest being {', '.join(named[:5])}" * bool(named)
    message += f". They move {some(effects, 3)} errors of the other events. "
    high = found.deviations(found.counts)[worst.bins[0]] > 0
    passed = bool(high and count <= pileup * events)
    message += (
        "The pile-up correction allows for that many"
        if passed
        else "Reject them with input.event_select"
        + ", or if they are pile-up, set corrections.pileup" * bool(high)
    )
    return Finding(
        NAME, label, passed, count / events, worst.significance, message, _evidence(found, name, worst.bins)
    )
