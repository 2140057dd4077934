"""The error that a jackknife cannot see: that from events which did not occur.

A factorial cumulant of order k counts the k-tuples of particles within an event. If few are expected, there
may be none, and the subsamples then agree perfectly on a wrong value. But independent particles give it the
variance k! Vᵏ / events, where V is the sum of the squared weights in an event. Where the jackknife variance
is below this floor, the deficit is added as a further source of the error from the events.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from idfit.moments import series
from idfit.moments.corrections.feed_down import factorial_scales, primary_shares
from idfit.moments.corrections.inputs import FeedDown
from idfit.moments.estimate import EVENTS
from idfit.moments.multiplicities import Moments, widened
from idfit.moments.replica_layout import STEP

# With this many tuples, the jackknife is reliable up to the safe order. Higher orders depend on the tail of
# the distribution, and always get a floor.
_MANY_TUPLES = 30
_SAFE_ORDER = 3


def _floors(moments: Moments, narrow: Sequence[Moments], scales: np.ndarray) -> Iterator[tuple[int, float]]:
    """Yield terms of the factorial cumulant series, each with the lower limit on its variance.

    The correction for feed-down has multiplied the factorial cumulants of `moments` by `scales`, (terms,).
    The limits are those before that correction.
    """
    basis = moments.basis
    events = moments.events
    kept = [narrow[0].names.index(name) for name in moments.names]
    class_events = np.array([part.replica_events[0] for part in narrow])
    means = np.array([part.coefficients[part.basis.of_degree(1), 0][kept] for part in narrow]).clip(0)
    squares = np.array([part.squares[kept] for part in narrow if part.squares is not None])
    # The weight of one counted particle: 1/ε, and more if its peak overlaps with others.
    weights = np.maximum((class_events @ squares) / np.maximum(class_events @ means, 1.0), 1.0)

    nominal = series.to_factorial(basis, moments.coefficients[:, :1]) / scales[:, None]
    factorial_moments = series.exp(basis, nominal)[:, 0]
    pair_terms = basis.up[basis.of_degree(1)][: len(kept), : len(kept)]
    # A distribution that is narrower than Poisson's has less in its tail too.
    narrowing = np.where(pair_terms.diagonal() >= 0, 2 * nominal[pair_terms.diagonal(), 0], 0.0).clip(max=0)
    variances = (squares + narrowing).clip(0)

    for v, weight in enumerate(weights):
        term = 0
        observed_tuples = [float(events)]
        while (term := basis.up[term, v]) >= 0:
            order = len(observed_tuples)
            expected_tuples = (
                class_events @ variances[:, v] ** order / math.factorial(order) / weight ** (2 * order)
            )
            # Decays make pairs, so one is always possible. Higher tuples fall off as the lower ones did.
            if order == 1 or (order == 2 and observed_tuples[1] > 0.5):
                possible_tuples = 1.0
            elif order > 2 and min(observed_tuples[-2:]) > 0.5:
                possible_tuples = min(1.0, observed_tuples[-1] ** 2 / observed_tuples[-2])
            else:
                possible_tuples = 0.0
            if order > _SAFE_ORDER or max(expected_tuples, 0.0) < _MANY_TUPLES:
                yield term, max(expected_tuples, possible_tuples) * (weight**order / events) ** 2
            observed_tuples.append(events * factorial_moments[term] / weight**order)
        for other in range(v):
            scale = (weight * weights[other]) ** 2
            expected_tuples = class_events @ (variances[:, v] * variances[:, other]) / scale
            if pair_terms[v, other] >= 0 and 0 < expected_tuples < _MANY_TUPLES:
                yield pair_terms[v, other], max(expected_tuples, 1.0) * scale / events**2


def with_counting_floor(
    moments: Moments, narrow: Sequence[Moments], feed_down: Sequence[FeedDown] = ()
) -> Moments:
    """Add a source of error for each factorial cumulant whose jackknife variance lies below its floor.

    `narrow` holds the moments of the narrow classes of this class, as they were solved. Conserved
    `feed_down` scales the factorial cumulants down, and their floors with them.
    """
    if not moments.names:
        return moments
    basis = moments.basis
    columns = moments.columns
    factorial = series.to_factorial(basis, moments.coefficients[:, : columns.block(1).stop])
    jackknife = np.sum(columns.deviations(factorial, 1) ** 2, axis=1)
    conserved, _ = primary_shares(feed_down, moments)
    scales = factorial_scales(basis, conserved)[:, 0]
    floors = {term: floor * scales[term] ** 2 for term, floor in _floors(moments, narrow, scales)}
    # The addition fades smoothly as the jackknife reaches the floor, so similar analyses get similar errors.
    deficits = {
        term: floor * (1 - jackknife[term] / floor) * (1 - (jackknife[term] / floor) ** 2)
        for term, floor in floors.items()
        if jackknife[term] < floor
    }
    if not deficits:
        return moments
    steps = np.zeros((len(basis), len(deficits)))
    steps[list(deficits), range(len(deficits))] = STEP * np.sqrt(list(deficits.values()))
    names = (
        f"{EVENTS} unseen in class {moments.class_number or 0}: {moments.key(term)}" for term in deficits
    )
    wider = replace(columns, sources=(*columns.sources, *names))
    floored = widened(moments, wider)
    floored.coefficients[:, len(columns) :] += series.from_factorial(basis, steps)
    return floored
