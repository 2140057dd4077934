"""`empty-events`: whether the events without a track fit the rest of the multiplicity distribution.

The usual distributions obey (n + 1) P(n + 1) = (a + bn) P(n) + c P(n − 1): binomial, Poisson and negative
binomial ones with c = 0, and Poisson ones with pairs from decays with b = 0. This is fitted to the events
that have tracks, and followed down to n = 0.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import scipy

from idfit.checks.criteria import intolerable, significance_of, some, threshold
from idfit.moments.multiplicities import Moments
from idfit.results.findings import Evidence, Finding
from idfit.results.labels import Label
from idfit.utilities import kernel

NAME = "empty-events"
# How well P(0) is known, relatively, if a simple form describes all events, and if only the first bins do.
_SIMPLE_ERROR, _GENERAL_ERROR = 0.03, 0.2
# A wide distribution that peaks at zero, as that of minimum bias does, says little of its peak's height.
_PEAKED_ERROR, _WIDE = 0.5, 4
# Triggers, and classes whose collisions each give some tracks, leave fewer empty events than expected.
_LACK_ERROR = 0.12
_LOCAL_BINS, _FEWEST_BINS, _MOST_BINS = 6, 8, 128
# With fewer events of one or two tracks the distribution starts well above zero, and needs no fit.
_SPARSE = 10


class _Extrapolation(NamedTuple):
    expected: np.ndarray
    """Events, from n = 0."""
    error: float
    """Of the logarithm at n = 0."""


@kernel
def _distribution(a: float, b: float, c: float, size: int) -> np.ndarray:
    """P(n) for n below `size`, over the sum from n = 1."""
    shape = np.ones(size)
    for n in range(size - 1):
        earlier = shape[n - 1] if n else 0.0
        shape[n + 1] = max((a + b * n) * shape[n] + c * earlier, 1e-9 * shape[n]) / (n + 1)
        if shape[n + 1] > 1e100:
            shape /= 1e100
    return shape / shape[1:].sum()


def _extrapolate(counts: np.ndarray, slope: bool, pairs: bool, model_error: float) -> _Extrapolation | None:
    """From the events with 1, 2, … tracks, if the form with b (`slope`) and c (`pairs`) describes them."""
    mean = np.average(np.arange(len(counts))[1:], weights=counts[1:] + 1e-9)
    # Loose bounds on b and c keep the fit defined where very few bins are filled.
    scales = np.array([2.0, 1 + mean])

    def expected(values: np.ndarray) -> np.ndarray:
        b, c = values[2:] * (slope, pairs)
        return np.exp(values[0]) * _distribution(np.exp(values[1]), b, c, len(counts))

    def residuals(values: np.ndarray) -> np.ndarray:
        return np.append(
            2 * (np.sqrt(expected(values)[1:] + 3 / 8) - np.sqrt(counts[1:] + 3 / 8)), values[2:] / scales
        )

    start = np.array([math.log(counts[1:].sum() + 1), math.log(mean), 0.0, 0.0])
    fit = scipy.optimize.least_squares(residuals, start, bounds=([-50, -12, -1e3, -1e3], [50, 12, 1e3, 1e3]))
    filled = np.count_nonzero(np.maximum(counts, expected(fit.x))[1:] >= 1)
    if scipy.special.chdtrc(max(filled - 2 - slope - pairs, 1), 2 * fit.cost) < 0.01:
        return None
    moved = np.log([max(expected(values)[0], 1e-300) for values in fit.x + 1e-6 * np.eye(5, 4)])
    slopes = (moved[:4] - moved[4]) / 1e-6
    variance = slopes @ np.linalg.solve(fit.jac.T @ fit.jac + 1e-2 * np.eye(4), slopes)
    if mean > _WIDE and expected(fit.x)[1] > expected(fit.x)[2]:
        model_error = _PEAKED_ERROR
    return _Extrapolation(expected(fit.x), math.sqrt(variance + model_error**2))


def _extrapolations(counts: np.ndarray) -> list[_Extrapolation]:
    """By the simple forms that describe all events; failing that, by the general one as far as it does."""
    counts = np.pad(counts, (0, _FEWEST_BINS))[: _MOST_BINS + 1]
    simple = (_extrapolate(counts, slope, not slope, _SIMPLE_ERROR) for slope in (True, False))
    if found := [fit for fit in simple if fit is not None]:
        # A mixture of volumes can pass for a simple form, yet bend away from it in the lowest bins.
        lowest = max(_LOCAL_BINS, int(np.searchsorted(np.cumsum(counts[1:]), 0.6 * counts[1:].sum())) - 1)
        return [*found, *filter(None, [_extrapolate(counts[:lowest], True, False, _SIMPLE_ERROR)])]
    top = len(counts)
    while top > _FEWEST_BINS:
        if (fit := _extrapolate(counts[:top], True, True, _GENERAL_ERROR)) is not None:
            return [fit]
        top = top // 2 + 1
    return []


def _pull(found: float, expected: float, error: float) -> float:
    """Of a Poisson count whose expectation has a log-normal error."""
    error = math.hypot(error, _LACK_ERROR * (found < expected))
    steps = np.linspace(0, 1, 201) * math.log(max(found, 1e-3) / max(expected, 1e-300))
    means = max(expected, 1e-300) * np.exp(steps)
    deviance = 2 * (scipy.special.xlogy(found, found / means) - found + means)
    return math.copysign(math.sqrt(max(np.min(deviance + (steps / error) ** 2), 0.0)), found - expected)


def check(label: Label, counts: np.ndarray, moments: Moments, trials: int, listed: bool = False) -> Finding:
    """`counts` holds the events of a class with 0, 1, 2, … tracks. `listed` says that none lacks rows."""
    empty, events, few_tracks = int(counts[0]), counts.sum(), counts[1:3].sum()
    rising = few_tracks < 0.01 * counts[1:].sum()
    fits = [] if rising and few_tracks < _SPARSE else _extrapolations(counts)
    fit = min(fits, key=lambda each: abs(_pull(empty, each.expected[0], each.error)), default=None)
    if fit is None and not rising:
        message = f"{empty:,} events are empty; the distribution is too irregular to say how many should be"
        return Finding.not_tested(NAME, label, message)
    expected = float(fit.expected[0]) if fit else 0.0
    significance = _pull(empty, expected, fit.error) if fit else 0.0
    if rising and empty > expected:
        # Below the start of a distribution there are no more events than in its first bins.
        significance = max(
            significance, float(significance_of(scipy.special.pdtrc(empty - 1, few_tracks + 1)))
        )

    excess = (empty - expected) / events
    shifts = {f"mean({name})": -excess * moments[name].value for name in moments.names}
    shifts |= {f"omega({name})": excess * moments[name].value for name in moments.names}
    biases = intolerable(moments, shifts) if abs(significance) > threshold(trials) else []
    message = f"{empty:,} events are empty, and the other events suggest {expected:,.0f}"
    if biases and listed and excess < 0:
        return Finding.not_tested(NAME, label, f'{message}, but events = "listed" says that none is missing')
    if biases:
        remedy = (
            "Count in input.events only the events that pass your cuts, and see that no id is used twice"
            if excess > 0
            else "Give the true number of events, or an event table, in [input]. If your trigger or class "
            "demands a track, skip this check"
        )
        message += (
            f". The {'excess' if excess > 0 else 'lack'} biases every moment: {some(biases, 3)}. {remedy}"
        )

    top = int(np.searchsorted(np.cumsum(counts[1:]), 0.9 * counts[1:].sum())) + 3
    n = np.arange(min(top, len(counts)))
    curve = np.full(len(n), np.nan)
    if fit:
        curve[: len(fit.expected)] = fit.expected[: len(n)]
    marked = (n == 0) & bool(biases)
    evidence = Evidence(
        "tracks in the event", "events", n, counts[n], np.sqrt(counts[n]), curve, marked, True
    )
    return Finding(NAME, label, not biases, excess, significance, message, evidence)
