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
    events = powers[0][0]
    degrees = basis.degrees[:, None]
    # The sums of X, X², … over the events, from the binomial expansion of (F − 1)^m.
    power_sums = [
        sum((-1) ** (m - r) * math.comb(m, r) * powers[r - 1] for r in range(1, m + 1)) * (degrees >= m)
        for m in range(1, basis.order + 1)
    ]
    # Entry r − 1 is the sum of the products of X over all sets of r distinct events.
    symmetric_sums: list[np.ndarray] = []
    total = np.zeros(powers[0].shape)
    tuple_count = np.ones(len(events))
    for r in range(1, basis.order + 1):
        mixed = np.zeros(total.shape)
        for m in range(1, r):
            # A product of m factors X has no terms below degree m.
            rows = series.products_from(basis, r - m, m)
            mixed -= (-1) ** m * series.multiply(basis, symmetric_sums[r - m - 1], power_sums[m - 1], rows)
        symmetric_sums.append((mixed - (-1) ** r * power_sums[r - 1]) / r)
        tuple_count *= np.maximum(events - r + 1, 1) / r
        total -= (-1) ** r / r * (events >= r) * symmetric_sums[-1] / tuple_count
    return total


def bin_width_corrected(narrow: Sequence[Moments]) -> Moments:
    """The event-weighted mean of the cumulants of narrow classes.

    It removes the fluctuation that a wide class has only because its mean multiplicity varies. A class of
    n events takes part in the cumulants up to order n.
    """
    basis = narrow[0].basis
    columns = common_columns([part.columns for part in narrow])
    total = np.zeros((len(basis), len(columns)))
    weights = np.zeros((basis.order + 1, len(columns)))
    for part in narrow:
        events = part.columns.widen(part.weights, columns)
        known_terms = np.searchsorted(basis.degrees, part.events, side="right")
        total[:known_terms] += events * part.columns.widen(part.coefficients[:known_terms], columns)
        weights[: max(part.events, 0) + 1] += events
    if not weights[-1, 0]:
        raise MomentError(
            f"cumulants of order {basis.order} need that many events in one narrow class, and the fullest "
            f"has {max(part.events for part in narrow)}: raise narrow_width, or lower the order"
        )
    term_weights = weights[basis.degrees]
    # A replica in which no class has any weight takes the nominal value.
    nominal = (total[:, :1] / term_weights[:, :1]).repeat(len(columns), axis=1)
    mean = np.divide(total, term_weights, out=nominal, where=term_weights != 0)
    events = np.sum([part.columns.widen(part.replica_events, columns) for part in narrow], axis=0)
    total_weight = None if narrow[0].replica_weights is None else weights[0]
    return Moments(
        names=narrow[0].names,
        basis=basis,
        coefficients=mean,
        replica_events=events,
        columns=columns,
        parts=narrow[0].parts,
        replica_weights=total_weight,
    )
