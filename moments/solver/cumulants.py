"""The steps that all methods share: from sums to cumulants in every replica, and on to the result."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import lru_cache

import numpy as np

from idfit.moments import series
from idfit.moments.corrections.bin_width import k_statistics
from idfit.moments.multiplicities import Moments
from idfit.moments.replica_layout import STEP, ReplicaLayout
from idfit.moments.request import Request, wanted_terms
from idfit.moments.settings import Setup
from idfit.moments.solver.sums import Place, Sums


def _effective_events(sums: Sums, number: int, columns: ReplicaLayout) -> tuple[np.ndarray, np.ndarray]:
    """Return the effective number of events (Σw)²/Σw² of a class, and its weight Σw, in each replica."""
    _, weights, squares = columns.vary(sums.tallies[number]).T
    return np.divide(weights**2, squares, out=np.zeros(len(weights)), where=squares > 0), weights


def summed_cumulants(sums: Sums, place: Place, columns: ReplicaLayout, unbiased: bool) -> np.ndarray:
    """Return the series log⟨exp L⟩ of a class that has events, (terms, rows of `ReplicaLayout.vary`).

    With `unbiased`, the terms are k-statistics as far as the class has enough events for their order.
    """
    basis = sums.request.basis
    events, weights = _effective_events(sums, place[1], columns)
    # Weighted events are treated as their effective number of events, each of weight 1.
    scale = np.divide(events, weights, out=np.zeros(len(events)), where=weights > 0)
    totals = scale * columns.vary(sums.power(place)).T
    # A replica without events carries no weight; nominal values keep it finite.
    means = np.where(events > 0, totals / np.maximum(events, 0.5), totals[:, :1] / events[0])
    cumulants = series.log(basis, means)
    if unbiased:
        degrees = basis.degrees[:, None]
        powers = [totals, *(scale * columns.vary(sums.power(place, m)).T for m in range(2, basis.order + 1))]
        k_values = k_statistics(basis, powers)
        # A replica with too few events for a term takes the nominal k-statistic, if there is one.
        fallback = np.where(degrees <= events[0], k_values[:, :1], cumulants)
        cumulants = np.where(degrees <= events, k_values, fallback)
    cumulants[basis.of_degree(1)] += sums.shift[place][:, None]
    return cumulants


def solved_moments(
    sums: Sums,
    place: Place,
    columns: ReplicaLayout,
    setup: Setup,
    identify: Callable[[np.ndarray], np.ndarray],
    efficiency: np.ndarray,
    changes: Mapping[str, np.ndarray],
) -> Moments:
    """The moments of a class that has events.

    `identify` turns the summed cumulants (terms, `columns`) into those of the multiplicities. These are then
    corrected for `efficiency`, (slots, species, `columns` or 1). Its relative `changes`, each shaped
    (slots, species), become further sources.
    """
    request = sums.request
    rows = columns.event_rows
    wider = replace(columns, sources=(*columns.sources, *changes))
    by_column = np.broadcast_to(1 / efficiency.reshape(request.variables, -1), (request.variables, len(rows)))
    inverse_efficiency = np.array(columns.widen(by_column, wider))
    for column, change in enumerate(changes.values(), len(columns)):
        inverse_efficiency[:, column] /= 1 + STEP * change.ravel()
    events, weights = (each[wider.event_rows] for each in _effective_events(sums, place[1], columns))
    reported = list(request.reported_variables)
    parts = tuple(request.reported_parts.values())
    names = tuple(request.names[v] for v in reported[: len(reported) - len(parts)])

    def solve(unbiased: bool) -> Moments:
        cumulants = identify(summed_cumulants(sums, place, columns, unbiased)[:, rows])
        basis, cumulants = _efficiency_corrected(request, columns.widen(cumulants, wider), inverse_efficiency)
        # The pooled method has no weights to square. It is no more precise than a count of known tracks.
        counted = np.abs(cumulants[basis.of_degree(1), 0]) * inverse_efficiency[reported, 0]
        squares = (sums.squares[place] * inverse_efficiency[:, 0] ** 2)[reported] / sums.events[
            place[1]
        ].sum()
        return Moments(
            names=names,
            basis=basis,
            coefficients=cumulants,
            replica_events=events,
            columns=wider,
            squares=np.where(squares > 0, squares, counted),
            parts=parts,
            replica_weights=weights if setup.factors.event_weight else None,
        )

    narrow = setup.is_narrow(place[1])
    moments = solve(unbiased=narrow)
    if narrow and events[0] < setup.sparse:
        return replace(moments, plug_in=solve(unbiased=False))
    return moments


@lru_cache(maxsize=32)
def _reported_terms(request: Request) -> tuple[series.Basis, np.ndarray]:
    """The basis of the result, and the places of its terms in the accumulated one."""
    reported = list(request.reported_variables)
    wanted = np.array(wanted_terms(request))[:, reported]
    kept = series.Basis([*series.exponents_up_to(len(reported), 1), *map(tuple, wanted.tolist())])
    exponents = np.zeros((len(kept), request.variables), dtype=int)
    exponents[:, reported] = kept.exponents
    return kept, np.array([request.basis.index[tuple(alpha)] for alpha in exponents.tolist()])


def _efficiency_corrected(
    request: Request, solved: np.ndarray, scale: np.ndarray
) -> tuple[series.Basis, np.ndarray]:
    """Return the basis and the ordinary cumulant series of the reported variables, corrected for losses.

    `solved` is (terms, columns). It holds factorial cumulants for dual weights, and ordinary ones for the
    pooled method. The factorial cumulant with the exponents α is multiplied by Π_v scale_v^α_v, where `scale`
    is 1/efficiency, (variables, columns).
    """
    kept, places = _reported_terms(request)
    solved = solved[places]
    exponents = request.basis.exponents[places]
    lossless = (scale == 1).all()
    if not request.method.uses_duals:
        if lossless:
            return kept, solved
        solved = series.to_factorial(kept, solved)
    if not lossless:
        solved = solved * np.exp(exponents @ np.log(scale))
    return kept, series.from_factorial(kept, solved)
