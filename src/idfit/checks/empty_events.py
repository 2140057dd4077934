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
# The relative error of P(0) from the choice of form: for a simple one (b = 0 or c = 0), and the general one.
_SIMPLE_ERROR, _GENERAL_ERROR = 0.03, 0.2
# A wide distribution that peaks at zero, as that of minimum bias does, says little of its peak's height.
_PEAKED_ERROR, _WIDE = 0.5, 4
# Triggers, and classes whose collisions each give some tracks, leave fewer empty events than expected.
_LACK_ERROR = 0.12
_LOCAL_BINS, _FEWEST_BINS, _MOST_BINS = 6, 8, 128
# With fewer events of one or two tracks the distribution starts well above zero, and needs no fit.
_SPARSE = 10


class _Extrapolation(NamedTuple):
    """A fit to the events that have tracks, continued down to n = 0."""

    expected: np.ndarray
    """The expected numbers of events with n = 0, 1, 2, … tracks."""
    error: float
    """The error of the logarithm of the expected number at n = 0."""


@kernel
def _distribution(a: float, b: float, c: float, size: int) -> np.ndarray:
    """Compute P(n) for n below `size` by the recursion, normalised so that the sum from n = 1 is 1."""
    shape = np.ones(size)
    for n in range(size - 1):
        earlier = shape[n - 1] if n else 0.0
        shape[n + 1] = max((a + b * n) * shape[n] + c * earlier, 1e-9 * shape[n]) / (n + 1)
        if shape[n + 1] > 1e100:
            shape /= 1e100
    return shape / shape[1:].sum()


def _extrapolate(
    counts: np.ndarray, *, with_b: bool, with_c: bool, model_error: float
) -> _Extrapolation | None:
    """Fit the recursion to the events with 1, 2, … tracks. Return None if it does not describe them.

    The parameters are the logarithm of the number of these events, ln a, b and c. Without `with_b` or
    `with_c`, that coefficient is zero.
    """
    mean = np.average(np.arange(len(counts))[1:], weights=counts[1:] + 1e-9)
    # Wide priors on b and c keep the fit defined where very few bins are filled.
    prior_widths = np.array([2.0, 1 + mean])

    def expected(values: np.ndarray) -> np.ndarray:
        b = values[2] if with_b else 0.0
        c = values[3] if with_c else 0.0
        return np.exp(values[0]) * _distribution(np.exp(values[1]), b, c, len(counts))

    def residuals(values: np.ndarray) -> np.ndarray:
        # The Anscombe transform 2√(n + 3/8) gives a Poisson count about unit variance.
        of_counts = 2 * (np.sqrt(expected(values)[1:] + 3 / 8) - np.sqrt(counts[1:] + 3 / 8))
        return np.append(of_counts, values[2:] / prior_widths)

    start = np.array([math.log(counts[1:].sum() + 1), math.log(mean), 0.0, 0.0])
    fit = scipy.optimize.least_squares(residuals, start, bounds=([-50, -12, -1e3, -1e3], [50, 12, 1e3, 1e3]))
    fitted = expected(fit.x)
    n_filled = np.count_nonzero(np.maximum(counts, fitted)[1:] >= 1)
    n_parameters = 2 + sum([with_b, with_c])
    if scipy.special.chdtrc(max(n_filled - n_parameters, 1), 2 * fit.cost) < 0.01:
        return None

    # The error at n = 0 follows from finite differences. The last of the five points is the minimum itself.
    log_empty = np.log([max(expected(values)[0], 1e-300) for values in fit.x + 1e-6 * np.eye(5, 4)])
    slopes = (log_empty[:4] - log_empty[4]) / 1e-6
    variance = slopes @ np.linalg.solve(fit.jac.T @ fit.jac + 1e-2 * np.eye(4), slopes)
    if mean > _WIDE and fitted[1] > fitted[2]:
        model_error = _PEAKED_ERROR
    return _Extrapolation(fitted, math.sqrt(variance + model_error**2))


def _extrapolations(counts: np.ndarray) -> list[_Extrapolation]:
    """Extrapolate to n = 0 with the simple forms that describe all events.

    If neither does, the general form is fitted to fewer and fewer of the lowest bins, until it describes
    them.
    """
    counts = np.pad(counts, (0, _FEWEST_BINS))[: _MOST_BINS + 1]
    simple = [
        _extrapolate(counts, with_b=True, with_c=False, model_error=_SIMPLE_ERROR),
        _extrapolate(counts, with_b=False, with_c=True, model_error=_SIMPLE_ERROR),
    ]
    if any(fit is not None for fit in simple):
        # A mixture of volumes can pass for a simple form, yet bend away from it in the lowest bins.
        n_bins = max(_LOCAL_BINS, int(np.searchsorted(np.cumsum(counts[1:]), 0.6 * counts[1:].sum())) - 1)
        local = _extrapolate(counts[:n_bins], with_b=True, with_c=False, model_error=_SIMPLE_ERROR)
        return [fit for fit in (*simple, local) if fit is not None]
    n_bins = len(counts)
    while n_bins > _FEWEST_BINS:
        general = _extrapolate(counts[:n_bins], with_b=True, with_c=True, model_error=_GENERAL_ERROR)
        if general is not None:
            return [general]
        n_bins = n_bins // 2 + 1
    return []


def _pull(observed: float, expected: float, error: float) -> float:
    """The signed significance of a Poisson count whose expectation has a log-normal `error`.

    The true mean is profiled on a grid between the expected and the observed number.
    """
    if observed < expected:
        error = math.hypot(error, _LACK_ERROR)
    log_factors = np.linspace(0, 1, 201) * math.log(max(observed, 1e-3) / max(expected, 1e-300))
    means = max(expected, 1e-300) * np.exp(log_factors)
    deviance = 2 * (scipy.special.xlogy(observed, observed / means) - observed + means)
    chi2 = np.min(deviance + (log_factors / error) ** 2)
    return math.copysign(math.sqrt(max(chi2, 0.0)), observed - expected)


def _evidence(counts: np.ndarray, fit: _Extrapolation | None, failed: bool) -> Evidence:
    """The points of the plot: the multiplicity distribution without its upper tail, and the fit to it."""
    n_shown = int(np.searchsorted(np.cumsum(counts[1:]), 0.9 * counts[1:].sum())) + 3
    n = np.arange(min(n_shown, len(counts)))
    curve = np.full(len(n), np.nan)
    if fit:
        curve[: len(fit.expected)] = fit.expected[: len(n)]
    return Evidence(
        x_label="tracks in the event",
        y_label="events",
        x=n,
        y=counts[n],
        errors=np.sqrt(counts[n]),
        expected=curve,
        marked=(n == 0) & failed,
        logarithmic=True,
    )


def check(label: Label, counts: np.ndarray, moments: Moments, trials: int, listed: bool = False) -> Finding:
    """Test the number of empty events in one class. The finding's value is their excess, over all events.

    `counts` holds the numbers of events with 0, 1, 2, … tracks. `listed` says that the input lists every
    event, so that none can be missing.
    """
    empty = int(counts[0])
    events = counts.sum()
    with_few_tracks = counts[1:3].sum()
    starts_above_zero = with_few_tracks < 0.01 * counts[1:].sum()
    fits = [] if starts_above_zero and with_few_tracks < _SPARSE else _extrapolations(counts)
    fit = min(fits, key=lambda each: abs(_pull(empty, each.expected[0], each.error)), default=None)
    if fit is None and not starts_above_zero:
        message = f"{empty:,} events are empty; the distribution is too irregular to say how many should be"
        return Finding.not_tested(NAME, label, message)
    expected = float(fit.expected[0]) if fit else 0.0
    significance = _pull(empty, expected, fit.error) if fit else 0.0
    if starts_above_zero and empty > expected:
        # Below the start of a distribution there are no more events than in its first bins.
        probability = scipy.special.pdtrc(empty - 1, with_few_tracks + 1)
        significance = max(significance, float(significance_of(probability)))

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

    return Finding(
        NAME,
        label,
        passed=not biases,
        value=excess,
        significance=significance,
        message=message,
        evidence=_evidence(counts, fit, failed=bool(biases)),
    )
