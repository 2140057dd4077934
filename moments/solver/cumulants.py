"""The steps that all methods share: from sums to cumulants in every replica, and on to the result."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cache

import numpy as np

from idfit.moments import series
from idfit.moments.corrections.bin_width import k_statistics
from idfit.moments.estimate import STEP, Columns
from idfit.moments.multiplicities import Moments, with_counting_floor
from idfit.moments.request import Request, partial_basis
from idfit.moments.settings import Setup
from idfit.moments.solver.sums import Sums

Place = tuple[int, int]
"""A level and a class."""


def summed_cumulants(sums: Sums, place: Place, columns: Columns, unbiased: bool) -> np.ndarray:
    """The logarithm of the mean series of a class that has events, for each row of `Columns.vary`."""
    basis = sums.request.basis
    totals = columns.vary(sums.series[place]).T
    events = totals[0]
    # A replica without events carries no weight; nominal values keep it finite.
    means = np.where(events > 0, totals / np.maximum(events, 1), totals[:, :1] / events[0])
    cumulants = series.log(basis, means)
    if unbiased:
        degrees = basis.degrees[:, None]
        if sums.request.method == "pooled":
            powers = [totals * float(m) ** degrees for m in range(1, basis.order + 1)]
        else:
            powers = [columns.vary(power[place]).T for power in sums.powers]
        exact = k_statistics(basis, powers)
        cumulants = np.where(
            degrees <= events, exact, np.where(degrees <= events[0], exact[:, :1], cumulants)
        )
    cumulants[basis.of_degree(1)] += sums.shift[place][:, None]
    return cumulants


def solved_moments(
    sums: Sums,
    place: Place,
    columns: Columns,
    setup: Setup,
    identify: Callable[[np.ndarray], np.ndarray],
    efficiency: np.ndarray,
    changes: Mapping[str, np.ndarray],
) -> Moments:
    """The moments of a class that has events.

    `identify` turns the summed cumulants (terms, `columns`) into those of the multiplicities. These are then
    corrected for `efficiency`, (windows, species), whose relative `changes` become further sources.
    """
    request, rows = sums.request, columns.event_rows
    wider = replace(columns, sources=(*columns.sources, *changes))
    scale = np.repeat(1 / efficiency.reshape(-1, 1), len(wider), axis=1)
    for column, change in enumerate(changes.values(), len(columns)):
        scale[:, column] /= 1 + STEP * change.ravel()
    events = columns.vary(sums.series[place][:, 0])[wider.event_rows]
    names = tuple(request.names[v] for v in request.reported)

    def solved(unbiased: bool) -> Moments:
        cumulants = identify(summed_cumulants(sums, place, columns, unbiased)[:, rows])
        kept, cumulants = _corrected(request, columns.widen(cumulants, wider), scale)
        return with_counting_floor(Moments(names, kept, cumulants, events, wider))

    moments = solved(narrow := setup.is_narrow(place[1]))
    return replace(moments, plug_in=solved(False)) if narrow and events[0] < setup.sparse else moments


@cache
def _reported_terms(
    basis: series.Basis, reported: tuple[int, ...], followed: tuple[int, ...]
) -> tuple[series.Basis, np.ndarray]:
    """The basis of the reported multiplicities, and the places of its terms in that of all."""
    kept = partial_basis(len(reported), basis.order, tuple(map(reported.index, followed)))
    exponents = np.zeros((len(kept), basis.variables), dtype=int)
    exponents[:, reported] = kept.exponents
    return kept, np.array([basis.index[tuple(alpha)] for alpha in exponents.tolist()])


def _corrected(request: Request, solved: np.ndarray, scale: np.ndarray) -> tuple[series.Basis, np.ndarray]:
    """The ordinary cumulants of the reported multiplicities, each scaled up for its binomial losses."""
    kept, places = _reported_terms(request.basis, tuple(request.reported), tuple(request.followed))
    solved, exponents = solved[places], request.basis.exponents[places]
    lossless = (scale == 1).all()
    if request.method == "pooled":
        if lossless:
            return kept, solved
        solved = series.to_factorial(kept, solved)
    return kept, series.from_factorial(
        kept, solved if lossless else solved * np.exp(exponents @ np.log(scale))
    )
