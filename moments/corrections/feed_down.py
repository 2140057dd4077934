"""Feed-down: the cumulants of the primary particles, where secondaries were counted with them."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from idfit.moments import series
from idfit.moments.corrections.inputs import FeedDown
from idfit.moments.multiplicities import Moments
from idfit.moments.series import Basis


def primary_shares(feed_down: Sequence[FeedDown], moments: Moments) -> tuple[np.ndarray, np.ndarray]:
    """Return the shares of primaries for conserved and for independent secondaries.

    Each has the shape (variables, columns), and is 1 where a multiplicity has no secondaries of that kind.
    """
    conserved = np.ones((len(moments.owners), len(moments.columns)))
    independent = np.ones_like(conserved)
    for each in feed_down:
        shares = conserved if each.conserved else independent
        shares[np.isin(moments.owners, each.multiplicities)] = each.primary.in_columns(moments.columns)
    return conserved, independent


def factorial_scales(basis: Basis, conserved: np.ndarray) -> np.ndarray:
    """Return the factor, (terms, columns), by which conserved feed-down scales each factorial cumulant.

    A cumulant of the orders k_j gets the factor Π_j s_j^k_j, where s_j are the `conserved` shares.
    """
    return np.asarray(np.exp(basis.exponents @ np.log(conserved)))


def of_primaries(
    basis: Basis, cumulants: np.ndarray, conserved: np.ndarray, independent: np.ndarray
) -> np.ndarray:
    """The cumulant series of the primaries, given their shares, each (variables, columns).

    With the share `conserved`, each counted particle is a primary by chance, so every factorial cumulant
    scales with the shares of its factors. With `independent`, the secondaries are Poissonian and add to the
    mean alone.
    """
    factorial = series.to_factorial(basis, cumulants) * factorial_scales(basis, conserved)
    factorial[basis.of_degree(1)] *= independent
    return series.from_factorial(basis, factorial)
