"""Pile-up: the moments of single collisions, where some events are the sum of two.

T. Nonaka, M. Kitazawa and S. Esumi, arXiv:2006.15809. In unit bins m of a reference multiplicity, let
F_m = P(m) ⟨exp(t·N)⟩_m, f_m the same for single collisions, and T_m = f_m(0). With the shares α of in-time
and β of out-of-time pile-up, whose second collision adds to m but not to N,

    F = (1 − α − β) f + α f∗f + β f∗T,

where ∗ is the convolution in m. That is solved for f bin by bin, from m = 0.
"""

from __future__ import annotations

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from idfit.moments import series
from idfit.moments.corrections.inputs import SMALL_CLASS
from idfit.moments.series import Basis, full_basis
from idfit.utilities import kernel

# Single collisions are significant if they reach a minimum number, and a minimum number of standard
# deviations of the pile-up. These are the two limits for a group of bins, whose fourth cumulants are unstable
# with less, and for a whole class.
_GROUP_LIMITS = (SMALL_CLASS, 15.0)
_CLASS_LIMITS = (20, 5.0)


class Singles(NamedTuple):
    """Single collisions in each bin m."""

    series: np.ndarray
    """T_m ⟨exp(t·(N − slope·m))⟩_m, (bins, terms, columns). The shift keeps digits at large N."""
    slope: np.ndarray
    """The mean of each multiplicity per unit of m, (variables,)."""


def _shift_series(basis: Basis, step: np.ndarray) -> np.ndarray:
    """The series exp(t·step) as one column."""
    return (np.prod(step**basis.exponents, axis=1) / basis.factorials)[:, None]


@kernel
def _convolution(rows: np.ndarray, left: np.ndarray, right: np.ndarray, m: int) -> np.ndarray:
    """Σ left[i] × right[m − i] over 0 < i < m, for series whose products are `rows`."""
    out = np.zeros(left.shape[1:])
    for i in range(1, m):
        for row in range(len(rows)):
            a, b, c = left[i, rows[row, 0]], right[m - i, rows[row, 1]], out[rows[row, 2]]
            for column in range(len(c)):
                c[column] += a[column] * b[column]
    return out


def _power(basis: Basis, base: np.ndarray, exponent: float) -> np.ndarray:
    """Raise a series (terms, columns) with a positive constant term to any power."""
    return base[0] ** exponent * series.exp(basis, exponent * series.log(basis, base / base[0]))


def _deconvolve(basis: Basis, measured: np.ndarray, in_time: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Solve measured = f ∗ (in_time × f + known) for f, where ∗ is the convolution over the bins.

    `measured`, `known` and f are (bins, terms, columns), and known[0] is a constant series. Bin 0 is the root
    of a quadratic equation. Each further bin is linear in its f, given the lower bins.
    """
    discriminant = 4 * in_time * measured[0]
    discriminant[0] += known[0, 0] ** 2
    root = _power(basis, discriminant, 0.5)
    inverse_root = _power(basis, discriminant, -0.5)
    single = np.empty_like(measured)
    partner = np.empty_like(measured)
    single[0] = 2 * series.multiply(basis, measured[0], _power(basis, root + known[0], -1))
    for m in range(1, len(measured)):
        from_lower_bins = _convolution(basis.products, single, partner, m)
        from_lower_bins += series.multiply(basis, single[0], known[m])
        single[m] = series.multiply(basis, measured[m] - from_lower_bins, inverse_root)
        partner[m] = in_time * single[m] + known[m]
    return single


def single_collisions(
    basis: Basis,
    probabilities: np.ndarray,
    cumulants: np.ndarray,
    share: np.ndarray,
    out_of_time: float = 0.0,
) -> Singles:
    """Remove pile-up from events in unit bins of the reference multiplicity, or in one bin for all.

    `probabilities` is (bins, columns), the cumulant series of each bin (bins, terms, columns), and the
    `share` of events with pile-up (columns,). The fraction `out_of_time` of it does not add to N.
    """
    first = basis.of_degree(1)
    bins = np.arange(len(probabilities))
    slope = probabilities[:, 0] @ cumulants[:, first, 0] / (probabilities[:, 0] @ bins or np.inf)
    measured = np.empty_like(cumulants)
    for m in bins:
        shifted = cumulants[m].copy()
        shifted[first] -= m * slope[:, None]
        measured[m] = probabilities[m] * series.exp(basis, shifted)
    known = np.zeros_like(measured)
    known[0, 0] = 1 - share
    if out_of_time:
        single_probabilities = _deconvolve(
            full_basis(1, 0), probabilities[:, None].copy(), share, known[:, :1].copy()
        )
        shifts = np.array([_shift_series(basis, -m * slope) for m in bins])
        known += out_of_time * share * single_probabilities * shifts
    return Singles(_deconvolve(basis, measured, (1 - out_of_time) * share, known), slope)


def significant_groups(singles: np.ndarray, events: np.ndarray) -> list[np.ndarray]:
    """Find runs of adjacent bins in which the `singles` are significant among all `events`.

    A bin of the tail may hold pile-up alone, and then has no cumulants. What is left over at the low end
    joins the last run. There is none if all bins together are not enough.
    """

    def is_significant(bins: slice, fewest: int, significance: float) -> bool:
        single_count = singles[bins].sum()
        event_count = events[bins].sum()
        pileup_sigma = math.sqrt(max(event_count - single_count, 0.0))
        return bool(single_count >= max(fewest, significance * pileup_sigma))

    bounds = [len(events)]
    for start in range(len(events) - 1, -1, -1):
        if is_significant(slice(start, bounds[-1]), *_GROUP_LIMITS):
            bounds.append(start)
    if len(bounds) == 1 and is_significant(slice(None), *_CLASS_LIMITS):
        bounds.append(0)
    bounds[-1] = 0
    return [np.arange(low, high) for high, low in pairwise(bounds)][::-1]


def group_cumulants(
    basis: Basis, singles: Singles, bins: np.ndarray, trend: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The probability of single collisions in some bins, (columns,), and their cumulant series.

    `trend` is the rise of each mean from one bin to the next. It is taken out, so that the width of the
    group adds no fluctuation. A replica without single collisions gets no weight and the nominal values.
    """
    first = basis.of_degree(1)
    parts = singles.series[bins]
    total = np.zeros(parts.shape[1:])
    for step, part in zip(bins - bins[0], parts, strict=True):
        shift = _shift_series(basis, step * (singles.slope - trend))
        total += series.multiply(basis, part, np.broadcast_to(shift, part.shape).copy())
    sums = parts[:, first].sum(axis=0) + np.outer(singles.slope, bins @ parts[:, 0])
    columns = np.where(total[0] > 0, np.arange(total.shape[1]), 0)
    cumulants = series.log(basis, total[:, columns] / total[0, columns])
    cumulants[first] = sums[:, columns] / total[0, columns]
    return np.maximum(total[0], 0.0), cumulants
