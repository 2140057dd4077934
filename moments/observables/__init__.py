"""The quantities that fluctuation papers publish.

Each takes `Moments` and multiplicities as text: a name (``"K"``, ``"p.pos"``) or a linear combination
(``"p.pos - p.neg"``). The name of a species alone stands for its sum over the windows.
``"sum(K, pT)"``, the sum of a column over the particles of a species, can stand wherever a multiplicity does.
In the general moments and cumulants a number is the power of the multiplicity before it, so that
``cumulant(m, "pi", 2, "K")`` is the mixed third-order cumulant of π, π and K.
"""

from idfit.moments.observables.definitions import (
    b_corr,
    canonical,
    central_moment,
    covariance,
    cumulant,
    delta,
    factorial_cumulant,
    factorial_moment,
    mean,
    moment,
    nu_dyn,
    omega,
    phi,
    poisson,
    pt_correlator,
    sigma,
    skellam,
    variance,
)

__all__ = [
    "b_corr",
    "canonical",
    "central_moment",
    "covariance",
    "cumulant",
    "delta",
    "factorial_cumulant",
    "factorial_moment",
    "mean",
    "moment",
    "nu_dyn",
    "omega",
    "phi",
    "poisson",
    "pt_correlator",
    "sigma",
    "skellam",
    "variance",
]
