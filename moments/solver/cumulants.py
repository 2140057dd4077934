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


def _sizes(sums: Sums, number: int, columns: ReplicaLayout) -> tuple[np.ndarray, np.ndarray]:
    """In each replica, the effective number of events (Σw)²/Σw² of a class, and their weight Σw."""
    _, weights, squares = columns.vary(sums.tallies[number]).T
    return np.divide(weights**2, squares, out=np.zeros(len(weights)), where=squares > 0), weights


def summed_cumulants(sums: Sums, place: Place, columns: ReplicaLayout, unbiased: bool) -> np.ndarray:
    """The logarithm of the mean series of a class that has events, for each row of `ReplicaLayout.vary`."""
    basis = sums.request.basis
    events, weights = _sizes(sums, place[1], columns)
    # Weighted events are taken as so many events of one weight.
    scale = np.divide(events, weights, out=np.zeros(len(events)), where=weights > 0)
    totals = scale * columns.vary(sums.power(place)).T
    # A replica without events carries no weight; nominal values keep it finite.
    means = np.where(events > 0, totals / np.maximum(events, 0.5), totals[:, :1] / events[0])
    cumulants = series.log(basis, means)
    if unbiased:
        degrees = basis.degrees[:, None]
        powers = [totals, *(scale * columns.vary(sums.power(place, m)).T for m in range(2, basis.order + 1))]
        exact = k_statistics(basis, powers)
        cumulants = np.where(
            degrees <= events, exact, np.where(degrees <= events[0], exact[:, :1], cumulants)
        )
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
    request, rows = sums.request, columns.event_rows
    wider = replace(columns, sources=(*columns.sources, *changes))
    by_column = np.broadcast_to(1 / efficiency.reshape(request.variables, -1), (request.variables, len(rows)))
    scale = np.array(columns.widen(by_column, wider))
    for column, change in enumerate(changes.values(), len(columns)):
        scale[:, column] /= 1 + STEP * change.ravel()
    events, weights = (each[wider.event_rows] for each in _sizes(sums, place[1], columns))
    reported, parts = list(request.reported_variables), tuple(request.reported_parts.values())
    names = tuple(request.names[v] for v in reported[: len(reported) - len(parts)])

    def solved(unbiased: bool) -> Moments:
        cumulants = identify(summed_cumulants(sums, place, columns, unbiased)[:, rows])
        kept, cumulants = _corrected(request, columns.widen(cumulants, wider), scale)
        # The pooled method has no weights to square. It is no more precise than a count of known tracks.
        counted = np.abs(cumulants[kept.of_degree(1), 0]) * scale[reported, 0]
        squares = (sums.squares[place] * scale[:, 0] ** 2)[reported] / sums.events[place[1]].sum()
        return Moments(
            names,
            kept,
            cumulants,
            events,
            wider,
            squares=np.where(squares > 0, squares, counted),
            parts=parts,
            replica_weights=weights if setup.factors.event_weight else None,
        )

    moments = solved(narrow := setup.is_narrow(place[1]))
    return replace(moments, plug_in=solved(False)) if narrow and events[0] < setup.sparse else moments


@lru_cache(maxsize=32)
def _reported_terms(request: Request) -> tuple[series.Basis, np.ndarray]:
    """The basis of the result, and the places of its terms in the accumulated one."""
    reported = list(request.reported_variables)
    wanted = np.array(wanted_terms(request))[:, reported]
    kept = series.Basis([*series.exponents_up_to(len(reported), 1), *map(tuple, wanted.tolist())])
    exponents = np.zeros((len(kept), request.variables), dtype=int)
    exponents[:, reported] = kept.exponents
    return kept, np.array([request.basis.index[tuple(alpha)] for alpha in exponents.tolist()])


def _corrected(request: Request, solved: np.ndarray, scale: np.ndarray) -> tuple[series.Basis, np.ndarray]:
    """The ordinary cumulants of the reported multiplicities, each scaled up for its binomial losses."""
    kept, places = _reported_terms(request)
    solved, exponents = solved[places], request.basis.exponents[places]
    lossless = (scale == 1).all()
    if not request.method.uses_duals:
        if lossless:
            return kept, solved
        solved = series.to_factorial(kept, solved)
    return kept, series.from_factorial(
        kept, solved if lossless else solved * np.exp(exponents @ np.log(scale))
    )
