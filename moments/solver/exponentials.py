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
        The term of the basis that each belongs to.
    means
        The place of each variable's first power.
    window_starts
        Where each window begins, and where the last one ends.
    parents, factors
        The earlier places whose product each is.
    """

    terms: np.ndarray
    means: np.ndarray
    window_starts: np.ndarray
    parents: np.ndarray
    factors: np.ndarray


@cache
def monomials_of(basis: Basis, species: int, windows: int, distinct: bool) -> Monomials:
    """Sums over `distinct` tracks need all monomials within a window, and plain sums only first powers."""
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
        Where each is added: part × terms + term.
    """

    starts: np.ndarray
    pairs: np.ndarray
    scales: np.ndarray
    rows: np.ndarray
    places: np.ndarray


@cache
def recurrence_of(basis: Basis, species: int, windows: int, distinct: bool, by_power: bool) -> Recurrence:
    """That for exp(L) as one part; or `by_power`, for L^r/r! as part r − 1, from r = 1 to the order."""
    inputs, size = monomials_of(basis, species, windows, distinct).terms, len(basis)
    input_row = np.full(size, -1)
    input_row[inputs] = np.arange(len(inputs))

    # The rarest variable of a term needs the fewest products.
    pivot = np.argmin(np.where(basis.exponents > 0, basis.exponents, basis.order + 1), axis=1)
    beta, rest, alpha = basis.products[input_row[basis.products[:, 0]] >= 0].T
    used = basis.exponents[beta, pivot[alpha]] > 0
    beta, rest, alpha = beta[used], rest[used], alpha[used]
    # The coefficient of u^β t^β in log(1 + t·u) is (−1)^(n−1) (n−1)!/β! for a monomial of degree n.
    signed = np.array([0.0, *(-((-1) ** n) * math.factorial(n - 1) for n in range(1, basis.order + 1))])
    scales = signed[basis.degrees[beta]] / basis.factorials[beta]
    scales *= basis.exponents[beta, pivot[alpha]] / basis.exponents[alpha, pivot[alpha]]

    # Each step reads the place `source` and adds to the place `target`. Place 0 is the row of ones.
    steps, source, target = np.arange(len(alpha)), rest, alpha
    if by_power:
        chosen = [np.flatnonzero(rest == 0)]
        for _ in range(1, basis.order):
            chosen.append(np.flatnonzero(np.isin(rest, alpha[chosen[-1]])))
        steps = np.concatenate(chosen)
        part = np.repeat(np.arange(basis.order), [len(each) for each in chosen])
        source = np.maximum(part - 1, 0) * size + rest[steps]
        target = part * size + alpha[steps]

    places, starts = np.unique(target, return_index=True)
    kept = np.union1d(source, [0])
    row_of_place = np.full(basis.order * size, len(inputs) + len(kept))
    row_of_place[kept] = len(inputs) + np.arange(len(kept))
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
    """Add the outputs of a `Recurrence` for each event to out[its group], times its weight.

    Place 0 sums the weights.

    `inputs` has the monomials, (monomials, events). Events of one group should be adjacent.
    """
    width, events = inputs.shape
    work = np.zeros((np.int64(rows.max()) + 1, _EVENTS_AT_ONCE))
    work[width] = 1.0
    ends, owners = np.empty(_EVENTS_AT_ONCE, np.uint64), np.empty(_EVENTS_AT_ONCE, np.uint64)
    for first in range(0, events, _EVENTS_AT_ONCE):
        size, runs = min(_EVENTS_AT_ONCE, events - first), 0
        for i in range(np.uint64(width)):
            for lane in range(np.uint64(size)):
                work[i, lane] = inputs[i, np.uint64(first) + lane]
        for e in range(size):
            group = groups[first + e]
            out[group, 0] += 1.0 if weights is None else weights[first + e]
            if e == size - 1 or groups[first + e + 1] != group:
                ends[runs], owners[runs] = e + 1, group
                runs += 1
        for output in range(len(rows)):
            row, place = rows[output], places[output]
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
                for lane in range(start, ends[run]):
                    total += work[row, lane] * (1.0 if weights is None else weights[np.uint64(first) + lane])
                out[owners[run], place] += total
                start = ends[run]
