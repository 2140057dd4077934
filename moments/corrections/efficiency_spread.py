"""An efficiency that varies between events, by one factor for all tracks and independently of them."""

from __future__ import annotations

import numpy as np

from idfit.moments import series
from idfit.moments.series import Basis, full_basis


def factor_moments(order: int, spread: np.ndarray, beta_mean: float | None = None) -> np.ndarray:
    """⟨εᵏ⟩ / ⟨ε⟩ᵏ for k from 0 to `order`, (order + 1, columns), given the relative rms of ε in each column.

    ε is Gaussian, or follows the beta distribution that has the mean `beta_mean`.
    """
    if beta_mean is None:
        basis = full_basis(1, max(order, 2))
        cumulants = np.zeros((len(basis), len(spread)))
        cumulants[1] = 1.0
        cumulants[2] = spread**2 / 2
        return (series.exp(basis, cumulants) * basis.factorials[:, None])[: order + 1]
    # With 1 / (a + b) in place of a and b, the product Π (a + i) / (a + b + i) stays finite without spread.
    variance = spread**2 * beta_mean
    steps = np.arange(order)[:, None] * variance / (1 - beta_mean - variance)
    return np.cumprod([np.ones(len(spread)), *((1 + steps / beta_mean) / (1 + steps))], axis=0)


def at_constant_efficiency(basis: Basis, cumulants: np.ndarray, factors: np.ndarray) -> np.ndarray:
    """The cumulant series without the spread, from one that is corrected for the mean efficiency.

    Each factorial moment of total order k is divided by ``factors[k]`` of `factor_moments`.
    """
    factorial = series.to_factorial(basis, cumulants)
    first = basis.of_degree(1)
    means = np.zeros_like(factorial)
    means[first] = factorial[first]
    # Only the change goes through the raw moments, and is moved to the mean, to keep digits.
    change = series.exp(basis, factorial) * (1 / factors[basis.degrees] - 1)
    central = series.exp(basis, factorial - means) + series.multiply(basis, change, series.exp(basis, -means))
    return series.from_factorial(basis, series.log(basis, central) + means)
