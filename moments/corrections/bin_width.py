"""The bin-width correction: cumulants are taken in narrow classes, and averaged.

The cumulants of a sample of n events are biased, κ₄ by about −6κ₂²/n, and averaging does not shrink that.
Narrow classes therefore use k-statistics, which have no bias.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from idfit.moments import series
from idfit.moments.errors import MomentError
from idfit.moments.multiplicities import Moments
from idfit.moments.replica_layout import common_columns
from idfit.moments.series import Basis


def k_statistics(basis: Basis, powers: Sequence[np.ndarray]) -> np.ndarray:
    """The unbiased estimate of the series log⟨F⟩, from the sums of F, F², … over events, up to the order.

    With X = F − 1, log⟨F⟩ = ⟨X⟩ − ⟨X⟩²/2 + …, and the mean of a product over r distinct events estimates ⟨X⟩ʳ
    without bias. Newton's identities give those products from the sums of powers. Terms of a higher degree
    than there are events have no such estimate; they come out finite, and mean nothing.
    """
    events, degrees = powers[0][0], basis.degrees[:, None]
    centred = [
        sum((-1) ** (m - r) * math.comb(m, r) * powers[r - 1] for r in range(1, m + 1)) * (degrees >= m)
        for m in range(1, basis.order + 1)
    ]
    products: list[np.ndarray] = []
    total, choices = np.zeros(powers[0].shape), np.ones(len(events))
    for r in range(1, basis.order + 1):
        mixed = np.zeros(total.shape)
        for m in range(1, r):
            # A product of m factors X has no terms below degree m.
            rows = series.products_from(basis, r - m, m)
            mixed -= (-1) ** m * series.multiply(basis, products[r - m - 1], centred[m - 1], rows)
        products.append((mixed - (-1) ** r * centred[r - 1]) / r)
        choices *= np.maximum(events - r + 1, 1) / r
        total -= (-1) ** r / r * (events >= r) * products[-1] / choices
    return total


def bin_width_corrected(narrow: Sequence[Moments]) -> Moments:
    """The event-weighted mean of the cumulants of narrow classes.

    It removes the fluctuation that a wide class has only because its mean multiplicity varies. A class of
    n events takes part in the cumulants up to order n.
    """
    basis, columns = narrow[0].basis, common_columns([part.columns for part in narrow])
    total, weights = np.zeros((len(basis), len(columns))), np.zeros((basis.order + 1, len(columns)))
    for part in narrow:
        events = part.columns.widen(part.weights, columns)
        known = np.searchsorted(basis.degrees, part.events, side="right")
        total[:known] += events * part.columns.widen(part.coefficients[:known], columns)
        weights[: max(part.events, 0) + 1] += events
    if not weights[-1, 0]:
        raise MomentError(
            f"cumulants of order {basis.order} need that many events in one narrow class, and the fullest "
            f"has {max(part.events for part in narrow)}: raise narrow_width, or lower the order"
        )
    by_term = weights[basis.degrees]
    mean = np.divide(
        total, by_term, out=(total[:, :1] / by_term[:, :1]).repeat(len(columns), 1), where=by_term != 0
    )
    events = np.sum([part.columns.widen(part.replica_events, columns) for part in narrow], axis=0)
    total_weight = None if narrow[0].replica_weights is None else weights[0]
    return Moments(
        narrow[0].names,
        basis,
        mean,
        events,
        columns,
        parts=narrow[0].parts,
        replica_weights=total_weight,
    )
