"""The exponential of each event's series L(t), summed over the events of each group.

For f = exp(L) and any variable v of a term α, α_v f_α = Σ_β β_v L_β f_(α−β). The same recurrence leads from
L^(r−1)/(r−1)! to L^r/r!. A `Recurrence` lists these products, and a compiled loop works through the list for
many events at a time.
"""

from __future__ import annotations

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from idfit.moments.series import Basis
from idfit.utilities import kernel

_EVENTS_AT_ONCE = 128


class Monomials(NamedTuple):
    """The sums over an event's tracks that L consists of. Those of one window are adjacent.

    Attributes
    ----------
    terms
        The term of the basis that each monomial belongs to.
    means
        For each variable, the index of the monomial that is its first power.
    window_starts
        Where each window begins, and where the last one ends.
    parents, factors
        For each monomial beyond the first powers, the two earlier monomials whose product it is.
    """

    terms: np.ndarray
    means: np.ndarray
    window_starts: np.ndarray
    parents: np.ndarray
    factors: np.ndarray


@cache
def monomials_of(basis: Basis, species: int, windows: int, distinct: bool) -> Monomials:
    """List the monomials of the track weights that must be summed over the tracks of each event.

    Sums over `distinct` tracks need all monomials within a window, and plain sums need only first powers.
    """
    in_window = basis.exponents.reshape(len(basis), -1, windows, species).sum(axis=(1, 3))
    wanted = (basis.degrees > 0) & (basis.degrees <= (basis.order if distinct else 1))
    per_window = [np.flatnonzero((in_window[:, w] == basis.degrees) & wanted) for w in range(windows)]
    terms = np.concatenate(per_window)
    place = np.full(len(basis), -1)
    place[terms] = np.arange(len(terms))
    means = place[basis.of_degree(1)]
    return Monomials(
        terms=terms,
        means=means,
        window_starts=np.cumsum([0, *map(len, per_window)]),
        parents=np.maximum(place[basis.parents[terms]], 0).astype(np.uint32),
        factors=means[basis.factors[terms]].astype(np.uint32),
    )


class Recurrence(NamedTuple):
    """How each output follows from rows of numbers: the monomials, a row of ones, and earlier outputs.

    Attributes
    ----------
    starts, pairs, scales
        Output i is the sum of scales[s] × row[pairs[s, 0]] × row[pairs[s, 1]] over the steps s from
        `starts[i]` to `starts[i + 1]`.
    rows
        The row that keeps each output. Those that no later one needs share the last row.
    places
        Where each output is added: part × terms + term.
    """

    starts: np.ndarray
    pairs: np.ndarray
    scales: np.ndarray
    rows: np.ndarray
    places: np.ndarray


@cache
def recurrence_of(basis: Basis, species: int, windows: int, distinct: bool, by_power: bool) -> Recurrence:
    """Build the recurrence that leads from the summed monomials of an event to the terms of exp(L).

    The outputs form a single part. With `by_power`, part r − 1 is instead L^r/r!, for r from 1 to the order.
    """
    inputs = monomials_of(basis, species, windows, distinct).terms
    size = len(basis)
    input_row = np.full(size, -1)
    input_row[inputs] = np.arange(len(inputs))

    # For v, take the variable with the lowest nonzero power in each term, which needs the fewest products.
    pivot = np.argmin(np.where(basis.exponents > 0, basis.exponents, basis.order + 1), axis=1)
    beta, rest, alpha = basis.products[input_row[basis.products[:, 0]] >= 0].T
    used = basis.exponents[beta, pivot[alpha]] > 0
    beta = beta[used]
    rest = rest[used]
    alpha = alpha[used]
    # The coefficient of u^β t^β in log(1 + t·u) is (−1)^(n−1) (n−1)!/β! for a monomial of degree n.
    log_coefficients = np.array(
        [0.0, *(-((-1) ** n) * math.factorial(n - 1) for n in range(1, basis.order + 1))]
    )
    scales = log_coefficients[basis.degrees[beta]] / basis.factorials[beta]
    scales *= basis.exponents[beta, pivot[alpha]] / basis.exponents[alpha, pivot[alpha]]

    # Each step reads the place `source` and adds to the place `target`. Place 0 is the row of ones.
    steps = np.arange(len(alpha))
    source = rest
    target = alpha
    if by_power:
        steps_by_part = [np.flatnonzero(rest == 0)]
        for _ in range(1, basis.order):
            steps_by_part.append(np.flatnonzero(np.isin(rest, alpha[steps_by_part[-1]])))
        steps = np.concatenate(steps_by_part)
        part = np.repeat(np.arange(basis.order), [len(each) for each in steps_by_part])
        source = np.maximum(part - 1, 0) * size + rest[steps]
        target = part * size + alpha[steps]

    places, starts = np.unique(target, return_index=True)
    needed_later = np.union1d(source, [0])
    row_of_place = np.full(basis.order * size, len(inputs) + len(needed_later))
    row_of_place[needed_later] = len(inputs) + np.arange(len(needed_later))
    return Recurrence(
        starts=np.append(starts, len(steps)),
        pairs=np.column_stack([input_row[beta[steps]], row_of_place[source]]).astype(np.uint32),
        scales=scales[steps],
        rows=row_of_place[places].astype(np.uint32),
        places=places.astype(np.uint32),
    )


@kernel(error_model="numpy", fastmath={"reassoc", "contract"})
def sum_exponentials(
    inputs: np.ndarray,
    groups: np.ndarray,
    weights: np.ndarray | None,
    starts: np.ndarray,
    pairs: np.ndarray,
    scales: np.ndarray,
    rows: np.ndarray,
    places: np.ndarray,
    out: np.ndarray,
) -> None:
    """Add the outputs of a `Recurrence` for each event, times the event's weight, to out[its group].

    `inputs` holds the summed monomials, (monomials, events). `out` is (groups, parts × terms), and its column
    0 sums the weights. The loop is fastest if the events of one group are adjacent.
    """
    input_count, events = inputs.shape
    work = np.zeros((np.int64(rows.max()) + 1, _EVENTS_AT_ONCE))
    work[input_count] = 1.0
    run_ends = np.empty(_EVENTS_AT_ONCE, np.uint64)
    run_groups = np.empty(_EVENTS_AT_ONCE, np.uint64)
    for first in range(0, events, _EVENTS_AT_ONCE):
        size = min(_EVENTS_AT_ONCE, events - first)
        runs = 0
        for i in range(np.uint64(input_count)):
            for lane in range(np.uint64(size)):
                work[i, lane] = inputs[i, np.uint64(first) + lane]
        for e in range(size):
            group = groups[first + e]
            out[group, 0] += 1.0 if weights is None else weights[first + e]
            if e == size - 1 or groups[first + e + 1] != group:
                run_ends[runs] = e + 1
                run_groups[runs] = group
                runs += 1
        for output in range(len(rows)):
            row = rows[output]
            place = places[output]
            step = starts[output]
            left, right, scale = pairs[step, 0], pairs[step, 1], scales[step]
            for e in range(_EVENTS_AT_ONCE):
                work[row, e] = scale * work[left, e] * work[right, e]
            for step in range(starts[output] + 1, starts[output + 1]):
                left, right, scale = pairs[step, 0], pairs[step, 1], scales[step]
                for e in range(_EVENTS_AT_ONCE):
                    work[row, e] += scale * work[left, e] * work[right, e]
            start = np.uint64(0)
            for run in range(np.uint64(runs)):
                total = 0.0
                for lane in range(start, run_ends[run]):
                    total += work[row, lane] * (1.0 if weights is None else weights[np.uint64(first) + lane])
                out[run_groups[run], place] += total
                start = run_ends[run]
