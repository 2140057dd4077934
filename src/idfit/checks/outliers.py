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
# A true tail may hold this many times the events of the modelled one.
_TAIL_ALLOWANCE = 4.0
# An outlier has a tail probability below this.
_FAR = 1e-3
# Outliers are at most this share of the events.
_LARGEST_SHARE = 0.05
# The tolerated shift of a cumulant, in errors of the other events. At this shift, the outliers also
# set the error of the cumulant.
_TOLERATED_SHIFT = 2.0
_FEWEST_EVENTS = 20
_CUMULANTS = {2: "variance", 3: "third cumulant", 4: "fourth cumulant"}


class _Tail(NamedTuple):
    """The outliers on one side of one variable. `bins` lists the bins that hold them, the furthest first."""

    variable: int
    significance: float
    bins: np.ndarray
    order: int = 0
    shift: float = 0.0
    """The largest shift of a cumulant by the outliers, in its errors. That cumulant has the order `order`."""


class _Distribution:
    """The filled bins of one variable in the narrow classes of a class.

    Arrays have one entry for each bin.
    """

    def __init__(self, classes: np.ndarray, values: np.ndarray, counts: np.ndarray) -> None:
        self.classes = classes
        self.values = values
        self.counts = counts
        self._narrow = np.unique(classes, return_inverse=True)[1]

    def _by_class(self, terms: np.ndarray) -> np.ndarray:
        """For each bin, the sum of `terms` over all bins of its narrow class."""
        return np.bincount(self._narrow, terms)[self._narrow]

    def deviations(self, counts: np.ndarray) -> np.ndarray:
        """The distance of each bin from the mean of its narrow class, if the bins hold these `counts`."""
        return self.values - self._by_class(counts * self.values) / np.maximum(self._by_class(counts), 1)

    def tail_probabilities(self, bulk: np.ndarray, skewed: bool = True) -> tuple[np.ndarray, np.ndarray]:
        """For each bin, the probability in its narrow class of its value or more, and of its value or less.

        The distributions have the moments of the counts `bulk`. Without `skewed`, the gamma one is left out.
        """
        x = self.values
        events = np.maximum(self._by_class(bulk), 1)
        deviations = self.deviations(bulk)
        mean = np.maximum(self.values - deviations, 1 / events)
        sample_variance = self._by_class(bulk * deviations**2) / events
        variance = np.maximum(sample_variance, 1.0001 * mean) * (1 + 2 / np.sqrt(events))

        # The negative binomial has the parameters r and p. Below the mean, a Gaussian may be heavier.
        r = mean**2 / (variance - mean)
        p = mean / variance
        above = scipy.special.betainc(np.maximum(x, 1e-9), r, 1 - p)
        gaussian_below = scipy.special.ndtr((x + 0.5 - mean) / np.sqrt(variance))
        below = np.maximum(scipy.special.betainc(r, x + 1, p), gaussian_below)

        skewness = (bulk * deviations**3 / variance**1.5).sum() / max(bulk.sum(), 1)
        if skewed and abs(skewness) > 1e-3:
            z = math.copysign(1, skewness) * (x - mean) / np.sqrt(variance) - 0.5 / np.sqrt(variance)
            shape = 4 / skewness**2
            gamma_tail = scipy.special.gammaincc(shape, np.maximum(shape + 2 * z / abs(skewness), 0))
            if skewness > 0:
                above = np.maximum(above, gamma_tail)
            else:
                below = np.maximum(below, gamma_tail)
        too_few = events < _FEWEST_EVENTS
        return np.where(too_few, 1.0, above), np.where(too_few, 1.0, below)

    def bulk(self) -> np.ndarray:
        """The counts without the events that lie beyond where any is expected."""
        bulk = self.counts
        # Outliers widen the tail that is to expose them, so the bulk is first cut too small and then regrown.
        for regrowing in (False, False, True, True, True):
            probability = np.minimum(*self.tail_probabilities(bulk, skewed=regrowing))
            cut = min(_FAR, 0.1 / self.counts.sum()) if regrowing else _FAR
            bulk = self.counts * (probability > cut)
        return bulk

    def cumulants(self, counts: np.ndarray, order: int) -> tuple[np.ndarray, np.ndarray]:
        """Return κ_n / n! for n from 2 to `order`, and their errors, about each narrow class's mean."""
        basis = series.full_basis(1, order)
        deviations = self.deviations(counts)
        powers = deviations ** np.arange(order + 1)[:, None] / basis.factorials[:, None]
        moments = powers @ counts[:, None] / counts.sum()
        # The influence of an event on log M(t) is exp(tx) / M(t) − 1.
        reciprocal = series.exp(basis, -series.log(basis, moments))
        influence = series.multiply(basis, powers, np.repeat(reciprocal, len(counts), axis=1))
        return series.log(basis, moments)[2:, 0], np.sqrt(influence[2:] ** 2 @ counts) / counts.sum()


def _tail(variable: int, distribution: _Distribution, probabilities: np.ndarray, order: int) -> _Tail:
    """Find the outliers on the side with these tail `probabilities`, and their effect up to this `order`."""
    counts = distribution.counts
    events = counts.sum()
    bins = np.flatnonzero(probabilities < _FAR)
    bins = bins[np.argsort(probabilities[bins], kind="stable")]
    # These are the events in each bin or further out, and how many of them a sound tail may hold.
    observed = np.cumsum(counts[bins])
    allowed = _TAIL_ALLOWANCE * events * probabilities[bins]
    few = observed <= max(_LARGEST_SHARE * events, 1)
    pulls = significance_of(scipy.special.gammainc(observed, allowed)) * few
    in_excess = np.flatnonzero(few & (observed > 2 * allowed))
    if not in_excess.size:
        return _Tail(variable, float(pulls.max(initial=0.0)), bins[:0])

    bins = bins[: in_excess[-1] + 1]
    other_events = counts.copy()
    other_events[bins] = 0
    with_outliers, _ = distribution.cumulants(counts, max(order, 2))
    without, errors = distribution.cumulants(other_events, max(order, 2))
    shifts = (with_outliers - without) / np.maximum(errors, 1e-9)
    worst = int(np.argmax(np.abs(shifts)))
    return _Tail(variable, float(pulls.max()), bins, order=worst + 2, shift=float(shifts[worst]))


def _evidence(distribution: _Distribution, name: str, outlying: np.ndarray) -> Evidence:
    """The points of the plot: a histogram about the means of the narrow classes, with the outliers marked."""
    deviations = distribution.deviations(distribution.bulk())
    step = max(1, math.ceil(np.ptp(deviations) / 80))
    place = np.rint(deviations / step).astype(np.int64)
    low = place.min()
    n_bins = np.ptp(place) + 1
    counts = np.bincount(place - low, distribution.counts, n_bins)
    return Evidence(
        x_label=f"{name}, from the mean of its class",
        y_label="events",
        x=(low + np.arange(n_bins)) * step,
        y=counts,
        errors=np.sqrt(counts),
        expected=np.nan,
        marked=np.isin(np.arange(n_bins), place[outlying] - low),
        logarithmic=True,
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
    """Look for outliers in one class, which consists of the narrow `classes`.

    `variables` names the variables of `histograms` to test, and `pileup` is the share of events that is
    corrected for. The value of the finding is the share of events that are outliers.
    """
    distributions = {variable: _Distribution(*histograms.select(variable, classes)) for variable in variables}
    tails = []
    for variable, distribution in distributions.items():
        above, below = distribution.tail_probabilities(distribution.bulk())
        tails.append(_tail(variable, distribution, above, order))
        if variable == 0:  # Empty events have their own check.
            tails.append(_tail(variable, distribution, np.where(distribution.values > 0, below, 1.0), order))

    limit = threshold(3 * trials * len(tails))
    driving = [tail for tail in tails if tail.significance > limit and abs(tail.shift) > _TOLERATED_SHIFT]
    worst = max(driving or tails, key=lambda tail: tail.significance)
    distribution = distributions[worst.variable]
    name = variables[worst.variable]
    if not driving:
        return Finding(
            NAME,
            label,
            passed=True,
            value=0.0,
            significance=worst.significance,
            message="no events stand out enough to drive a cumulant",
            evidence=_evidence(distribution, name, worst.bins[:0]),
        )

    n_outliers = int(distribution.counts[worst.bins].sum())
    events = distribution.counts.sum()
    named = [
        f"{event} ({distribution.values[i]})"
        for i in worst.bins[:20]
        for event in histograms.names(worst.variable, distribution.classes[i], distribution.values[i])
    ]
    effects = [
        f"the {_CUMULANTS.get(tail.order, f'cumulant of order {tail.order}')} of {variables[tail.variable]} "
        f"by {tail.shift:+.0f}"
        for tail in sorted(driving, key=lambda tail: (tail.variable == 0, -abs(tail.shift)))
    ]
    message = f"{n_outliers:,} of {events:,} events lie far out in {name}"
    if named:
        message += f", the furthest being {', '.join(named[:5])}"
    message += f". They move {some(effects, 3)} errors of the other events. "
    above_mean = distribution.deviations(distribution.counts)[worst.bins[0]] > 0
    passed = bool(above_mean and n_outliers <= pileup * events)
    if passed:
        message += "The pile-up correction allows for that many"
    else:
        message += "Reject them with input.event_select"
        if above_mean:
            message += ", or if they are pile-up, set corrections.pileup"
    return Finding(
        NAME,
        label,
        passed=passed,
        value=n_outliers / events,
        significance=worst.significance,
        message=message,
        evidence=_evidence(distribution, name, worst.bins),
    )
