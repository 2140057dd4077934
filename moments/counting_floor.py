"""The error that a jackknife cannot see: that from events which did not occur.

A factorial cumulant of order k counts the k-tuples of particles within an event. If few are expected, there
may be none, and the subsamples then agree perfectly on a wrong value. But independent particles give it the
variance k! Vᵏ / events, where V is the sum of the squared weights in an event. What the jackknife lacks of
this is added as a further source of the error from the events.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from idfit.moments import series
from idfit.moments.estimate import EVENTS
from idfit.moments.multiplicities import Moments, widened
from idfit.moments.replica_layout import STEP

# With so many tuples, the jackknife of the first three orders needs no help. Higher ones rest on the tail.
_MANY_TUPLES, _SAFE_ORDER = 30, 3


def _floors(moments: Moments, narrow: Sequence[Moments]) -> Iterator[tuple[int, float]]:
    """Terms of the factorial cumulant series, and the least variance that each has."""
    basis, events = moments.basis, moments.events
    kept = [narrow[0].names.index(name) for name in moments.names]
    sizes = np.array([part.replica_events[0] for part in narrow])
    means = np.array([part.coefficients[part.basis.of_degree(1), 0][kept] for part in narrow]).clip(0)
    squares = np.array([part.squares[kept] for part in narrow if part.squares is not None])
    # What one counted particle weighs: 1/ε, and more if it cannot be told from others.
    weights = np.maximum((sizes @ squares) / np.maximum(sizes @ means, 1.0), 1.0)

    nominal = series.to_factorial(basis, moments.coefficients[:, :1])
    raw = series.exp(basis, nominal)[:, 0]
    pair_terms = basis.up[basis.of_degree(1)][: len(kept), : len(kept)]
    # A distribution that is narrower than Poisson's has less in its tail too.
    narrowing = np.where(pair_terms.diagonal() >= 0, 2 * nominal[pair_terms.diagonal(), 0], 0.0).clip(max=0)
    variances = (squares + narrowing).clip(0)

    for v, weight in enumerate(weights):
        term, seen = 0, [float(events)]
        while (term := basis.up[term, v]) >= 0:
            order = len(seen)
            expected = sizes @ variances[:, v] ** order / math.factorial(order) / weight ** (2 * order)
            # Decays make pairs, so one is always possible. Higher tuples fall off as the lower ones did.
            unseen = 1.0 if order == 1 or (order == 2 and seen[1] > 0.5) else 0.0
            if order > 2 and min(seen[-2:]) > 0.5:
                unseen = min(1.0, seen[-1] ** 2 / seen[-2])
            if order > _SAFE_ORDER or max(expected, 0.0) < _MANY_TUPLES:
                yield term, max(expected, unseen) * (weight**order / events) ** 2
            seen.append(events * raw[term] / weight**order)
        for other in range(v):
            scale = (weight * weights[other]) ** 2
            expected = sizes @ (variances[:, v] * variances[:, other]) / scale
            if pair_terms[v, other] >= 0 and 0 < expected < _MANY_TUPLES:
                yield pair_terms[v, other], max(expected, 1.0) * scale / events**2


def with_counting_floor(moments: Moments, narrow: Sequence[Moments]) -> Moments:
    """The moments of a class with the further sources. `narrow` holds its classes as they were solved."""
    if not moments.names:
        return moments
    basis, columns = moments.basis, moments.columns
    factorial = series.to_factorial(basis, moments.coefficients[:, : columns.block(1).stop])
    found = np.sum(columns.deviations(factorial, 1) ** 2, axis=1)
    # The addition fades smoothly as the jackknife reaches the floor, so that similar analyses get like ones.
    missing = {
        term: floor * (1 - found[term] / floor) * (1 - (found[term] / floor) ** 2)
        for term, floor in _floors(moments, narrow)
        if found[term] < floor
    }
    if not missing:
        return moments
    steps = np.zeros((len(basis), len(missing)))
    steps[list(missing), range(len(missing))] = STEP * np.sqrt(list(missing.values()))
    names = (f"{EVENTS} unseen in class {moments.class_number or 0}: {moments.key(term)}" for term in missing)
    wider = replace(columns, sources=(*columns.sources, *names))
    floored = widened(moments, wider)
    floored.coefficients[:, len(columns) :] += series.from_factorial(basis, steps)
    return floored
