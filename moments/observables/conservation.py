"""The cumulants that the conservation of baryon number alone gives in an acceptance.

P. Braun-Munzinger, B. Friman, K. Redlich, A. Rustamov and J. Stachel, arXiv:2007.02463.
"""

from __future__ import annotations

import math
from functools import lru_cache

import numpy as np

from idfit.moments import series
from idfit.moments.series import full_basis


@lru_cache(maxsize=256)
def _pair_cumulants(pairs: float, net: float, order: int) -> np.ndarray:
    """Return the cumulant series of the number n of baryon–antibaryon pairs, whose mean is `pairs`.

    The distribution is P(n) ∝ z²ⁿ / (n! (n + net)!), and z is solved for from the mean.
    """
    from scipy import optimize, special

    basis = full_basis(1, order)
    if not pairs:
        return np.zeros(len(basis))
    # The distribution is narrower than a Poisson one.
    span = 15 * math.sqrt(pairs) + 40
    n = np.arange(max(0, math.floor(pairs - span)), math.ceil(pairs + span))
    log_denominators = np.log(n[1:] * (n[1:] + net))

    def probabilities(log_z2: float) -> np.ndarray:
        return special.softmax(np.cumsum(np.append(0.0, log_z2 - log_denominators)))

    low, high = (math.log(pairs * (pairs + net + extra)) for extra in (0, 1))
    solved_log_z2 = optimize.brentq(lambda x: probabilities(x) @ (n - pairs), low - 1, high + 1, xtol=1e-14)
    central_moments = (n - pairs) ** basis.degrees[:, None] @ probabilities(solved_log_z2)
    cumulants = series.log(basis, (central_moments / basis.factorials)[:, None])[:, 0]
    cumulants[1] = pairs
    return cumulants


def canonical_cumulant(
    order: int, baryons: float, antibaryons: float, seen: np.ndarray, antiseen: np.ndarray
) -> np.ndarray:
    """Return κ_order of the counted net baryon number, (columns,).

    `baryons` and `antibaryons` are the means in full phase space, whose difference is fixed. `seen` and
    `antiseen` are the probabilities p and q to count a baryon and an antibaryon, (columns,).

    With g₊ = log(1 − p + p eᵗ) and g₋ = log(1 − q + q e⁻ᵗ), the cumulant series is net × g₊ + K(g₊ + g₋),
    where K is that of the number of pairs. If antibaryons are in excess, the first term has g₋.
    """
    basis = full_basis(1, order)
    exp_series = 1 / basis.factorials[:, None]
    of_baryon = series.log(basis, seen * exp_series)
    of_antibaryon = series.log(basis, antiseen * exp_series * (-1.0) ** basis.degrees[:, None])
    net = abs(baryons - antibaryons)
    total = net * (of_baryon if baryons >= antibaryons else of_antibaryon)
    power = of_baryon + of_antibaryon
    for coefficient in _pair_cumulants(min(baryons, antibaryons), net, order)[1:]:
        total += coefficient * power
        power = series.multiply(basis, power, of_baryon + of_antibaryon)
    return total[-1] * basis.factorials[-1]
