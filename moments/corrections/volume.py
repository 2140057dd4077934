"""Volume fluctuations: the cumulants that the events would have at a fixed number of independent sources.

V. Skokov, B. Friman and K. Redlich, arXiv:1205.4756, and P. Braun-Munzinger, A. Rustamov and J. Stachel,
arXiv:1612.00702. The cumulants of the volume are taken from data as by R. Holzmann, V. Koch, A. Rustamov and
J. Stroth, arXiv:2403.03598.
"""

from __future__ import annotations

import math

import numpy as np

from idfit.moments import series
from idfit.moments.series import Basis


def at_fixed_volume(basis: Basis, cumulants: np.ndarray, volume: np.ndarray) -> np.ndarray:
    """The cumulant series X at fixed volume, from the measured one, K = X + Σ v_n Xⁿ / n!.

    `volume` holds v_n = κ_n(V) / ⟨V⟩ⁿ from n = 2 to the order of the basis, (order − 1, columns).
    """
    fixed = cumulants
    # X has no constant term, so each round settles one more order.
    for _ in range(1, basis.order):
        power = fixed
        excess = np.zeros_like(fixed)
        for n in range(2, basis.order + 1):
            power = series.multiply(basis, power, fixed)
            excess += volume[n - 2] / math.factorial(n) * power
        fixed = cumulants - excess
    return fixed


def volume_cumulants(basis: Basis, reference: np.ndarray) -> np.ndarray:
    """The v_n of `at_fixed_volume`, from the cumulant series of one or two reference multiplicities.

    For one, M, they are its factorial cumulants over ⟨M⟩ⁿ, which is exact if M is Poissonian at fixed volume.
    Two need only be independent at fixed volume: v_n is then what makes their mixed cumulants of order n
    vanish there, starting with v₂ = cov(A, B)/(⟨A⟩⟨B⟩).
    """
    if basis.variables == 1:
        factorial = series.to_factorial(basis, reference) * basis.factorials[:, None]
        return factorial[2:] / factorial[1] ** basis.degrees[2:, None]
    means = reference[basis.of_degree(1)]
    mean_products = np.prod(means ** basis.exponents[:, :, None], axis=1) / basis.factorials[:, None]
    volume = np.zeros((basis.order - 1, reference.shape[1]))
    for n in range(2, basis.order + 1):
        mixed = (basis.degrees == n) & basis.exponents.all(axis=1)
        volume[n - 2] = at_fixed_volume(basis, reference, volume)[mixed].sum(0) / mean_products[mixed].sum(0)
    return volume
