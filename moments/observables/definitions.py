"""The definition of each observable, in terms of joint moments and cumulants."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from typing import Protocol

import numpy as np

from idfit.moments.errors import MomentError, UndefinedError
from idfit.moments.estimate import Estimate
from idfit.moments.observables.conservation import canonical_cumulant
from idfit.moments.observables.syntax import Combination, combination, powers
from idfit.moments.request import MAX_ORDER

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

# A ratio whose denominator is closer to zero than this many errors has no meaningful error itself.
_SIGNIFICANCE = 3.0
MAX_BARYONS = 1e6


class Distribution(Protocol):
    """A joint distribution of multiplicities, as `idfit.moments.Moments` is."""

    @property
    def names(self) -> tuple[str, ...]: ...
    @property
    def quantities(self) -> tuple[str, ...]: ...
    @property
    def class_number(self) -> int | None: ...

    def joint(
        self,
        factors: Mapping[Combination, int],
        *,
        raw: bool,
        central: bool,
        factorial: bool,
        independent: bool,
    ) -> Estimate: ...


def nonzero(estimate: Estimate, what: str, scale: float = 0.0) -> Estimate:
    """Return `estimate` if it differs significantly from zero, and raise an `UndefinedError` otherwise.

    `what` names it in the message. If it is a difference, `scale` is the size of its terms, so that a
    rounding error is not taken for a value.
    """
    if not abs(estimate.value) > _SIGNIFICANCE * estimate.error + 1e-10 * abs(scale):
        raise UndefinedError(f"{what} is {estimate}, which is compatible with zero")
    return estimate


def _joint(
    m: Distribution,
    factors: tuple[str | int, ...],
    *,
    raw: bool = False,
    central: bool = False,
    factorial: bool = False,
    independent: bool = False,
) -> Estimate:
    counted: Counter[tuple[float, ...]] = Counter()
    for text, power in powers(factors):
        counted[combination(text, m.names, m.quantities)] += power
    return m.joint(counted, raw=raw, central=central, factorial=factorial, independent=independent)


def moment(m: Distribution, *factors: str | int) -> Estimate:
    """The raw moment ⟨Aⁿ Bᵐ …⟩.

    Parameters
    ----------
    m
        The reconstructed `Moments`.
    *factors
        Multiplicities as text, each optionally followed by its power.

    Returns
    -------
    Estimate
        The moment.
    """
    return _joint(m, factors, raw=True)


def central_moment(m: Distribution, *factors: str | int) -> Estimate:
    """The central moment ⟨(A − ⟨A⟩)ⁿ (B − ⟨B⟩)ᵐ …⟩.

    Parameters
    ----------
    m
        The reconstructed `Moments`.
    *factors
        Multiplicities as text, each optionally followed by its power.

    Returns
    -------
    Estimate
        The central moment.
    """
    return _joint(m, factors, raw=True, central=True)


def factorial_moment(m: Distribution, *factors: str | int) -> Estimate:
    """The factorial moment ⟨A(A−1)…(A−n+1) B(B−1)…⟩.

    Parameters
    ----------
    m
        The reconstructed `Moments`.
    *factors
        Multiplicities as text, each optionally followed by its power.

    Returns
    -------
    Estimate
        The factorial moment.
    """
    return _joint(m, factors, raw=True, factorial=True)


def cumulant(m: Distribution, *factors: str | int) -> Estimate:
    """The cumulant κ_n(A), or a mixed cumulant of several multiplicities.

    Parameters
    ----------
    m
        The reconstructed `Moments`.
    *factors
        Multiplicities as text, each optionally followed by its power.

    Returns
    -------
    Estimate
        The cumulant.
    """
    return _joint(m, factors)


def factorial_cumulant(m: Distribution, *factors: str | int) -> Estimate:
    """The factorial cumulant, the n-th derivative of log⟨z^A⟩ at z = 1, or a mixed one.

    Parameters
    ----------
    m
        The reconstructed `Moments`.
    *factors
        Multiplicities as text, each optionally followed by its power.

    Returns
    -------
    Estimate
        The factorial cumulant.
    """
    return _joint(m, factors, factorial=True)


def mean(m: Distribution, a: str) -> Estimate:
    """The mean ⟨A⟩.

    Parameters
    ----------
    m
        The reconstructed `Moments`.
    a
        A multiplicity, or a linear combination of them, as text.

    Returns
    -------
    Estimate
        The mean per event.
    """
    return cumulant(m, a)


def variance(m: Distribution, a: str) -> Estimate:
    """The variance ⟨A²⟩ − ⟨A⟩².

    Parameters
    ----------
    m
        The reconstructed `Moments`.
    a
        A multiplicity, or a linear combination of them, as text.

    Returns
    -------
    Estimate
        The variance between events.
    """
    return cumulant(m, a, 2)


def covariance(m: Distribution, a: str, b: str) -> Estimate:
    """The covariance ⟨AB⟩ − ⟨A⟩⟨B⟩.

    Parameters
    ----------
    m
        The reconstructed `Moments`.
    a, b
        Two multiplicities, or linear combinations of them, as text.

    Returns
    -------
    Estimate
        The covariance between events.
    """
    return cumulant(m, a, b)


def _nonzero_mean(m: Distribution, a: str) -> Estimate:
    return nonzero(mean(m, a), f"the mean of {a}")


def omega(m: Distribution, a: str) -> Estimate:
    """The scaled variance ω = Var(A)/⟨A⟩.

    Parameters
    ----------
    m
        The reconstructed `Moments`.
    a
        A multiplicity, or a linear combination of them, as text.

    Returns
    -------
    Estimate
        ω, which is 1 for a Poisson distribution.
    """
    return variance(m, a) / _nonzero_mean(m, a)


def nu_dyn(m: Distribution, a: str, b: str) -> Estimate:
    """The dynamical fluctuation ν_dyn = ⟨A(A−1)⟩/⟨A⟩² + ⟨B(B−1)⟩/⟨B⟩² − 2⟨AB⟩/(⟨A⟩⟨B⟩).

    Parameters
    ----------
    m
        The reconstructed `Moments`.
    a, b
        Two multiplicities, or linear combinations of them, as text.

    Returns
    -------
    Estimate
        ν_dyn, which is zero for independent Poisson multiplicities.
    """
    mean_a, mean_b = _nonzero_mean(m, a), _nonzero_mean(m, b)
    same_species = factorial_cumulant(m, a, 2) / mean_a**2 + factorial_cumulant(m, b, 2) / mean_b**2
    return same_species - 2 * covariance(m, a, b) / (mean_a * mean_b)


def _is_sum(m: Distribution, a: str) -> bool:
    """Whether the combination `a` contains the sum of a quantity, such as ``sum(K, pT)``."""
    return any(combination(a, m.names, m.quantities)[len(m.names) :])


def _sum_normalisation(m: Distribution, a: str, b: str) -> Estimate | None:
    """Return ⟨N⟩ ω(pT), if A is the sum of some pT over the particles N that B counts.

    Returns None if neither is a sum. Any other use of a sum is an error.
    """
    if not (_is_sum(m, a) or _is_sum(m, b)):
        return None
    # Row 0 holds the coefficients of the counts, and each further row those of the sums of one quantity.
    of_a, of_b = (np.reshape(combination(x, m.names, m.quantities), (-1, len(m.names))) for x in (a, b))
    a_is_pure_sum = not of_a[0].any()
    b_is_plain_count = not _is_sum(m, b) and np.isin(of_b[0], (0, 1)).all()
    same_particles = (of_a.any(axis=0) == of_b[0]).all()
    if not (a_is_pure_sum and b_is_plain_count and same_particles):
        raise MomentError(
            "of sums, Σ, Δ and Φ take the sum first and its multiplicity second: (sum(K, pT), K)"
        )
    total = _nonzero_mean(m, a)
    count = _nonzero_mean(m, b)
    return nonzero((poisson(m, a, 2) - total**2 / count) * count / total, "the spread of the summed quantity")


def sigma(m: Distribution, a: str, b: str) -> Estimate:
    """The strongly intensive Σ = (⟨B⟩ω_A + ⟨A⟩ω_B − 2 Cov(A, B)) / (⟨A⟩ + ⟨B⟩).

    Σ[P_T, N] is ``sigma(sum(K, pT), K)``. Its denominator is ⟨N⟩ ω(pT), as in arXiv:1303.0871.

    Parameters
    ----------
    m
        The reconstructed `Moments`.
    a, b
        Two multiplicities, or linear combinations of them, as text.

    Returns
    -------
    Estimate
        Σ, which is 1 for independent Poisson multiplicities.
    """
    mean_a, mean_b = mean(m, a), mean(m, b)
    norm = _sum_normalisation(m, a, b)
    numerator = mean_b * omega(m, a) + mean_a * omega(m, b) - 2 * covariance(m, a, b)
    if norm is None:
        norm = nonzero(mean_a + mean_b, "the sum of the means")
    return numerator / norm


def delta(m: Distribution, a: str, b: str) -> Estimate:
    """The strongly intensive Δ = (⟨B⟩ω_A − ⟨A⟩ω_B) / (⟨B⟩ − ⟨A⟩); undefined at equal means.

    Δ[P_T, N] is ``delta(sum(K, pT), K)``, with the denominator ⟨N⟩ ω(pT).

    Parameters
    ----------
    m
        The reconstructed `Moments`.
    a, b
        Two multiplicities, or linear combinations of them, as text.

    Returns
    -------
    Estimate
        Δ, which is 1 for independent Poisson multiplicities.
    """
    mean_a, mean_b = mean(m, a), mean(m, b)
    norm = _sum_normalisation(m, a, b)
    if norm is None:
        norm = nonzero(mean_b - mean_a, f"Δ needs unequal means, but ⟨{b}⟩ − ⟨{a}⟩", mean_a.value)
    return (mean_b * omega(m, a) - mean_a * omega(m, b)) / norm


def phi(m: Distribution, a: str, b: str) -> Estimate:
    """The strongly intensive Φ = √(⟨A⟩⟨B⟩) / (⟨A⟩ + ⟨B⟩) · (√Σ − 1).

    Φ_pT is ``phi(sum(K, pT), K)``. There the factor in front is the standard deviation of one particle's pT.

    Parameters
    ----------
    m
        The reconstructed `Moments`.
    a, b
        Two multiplicities, or linear combinations of them, as text.

    Returns
    -------
    Estimate
        Φ, which is zero for independent Poisson multiplicities.
    """
    mean_a, mean_b = mean(m, a), mean(m, b)
    root = nonzero(sigma(m, a, b), "Φ takes the root of Σ, which", 1.0) ** 0.5
    norm = _sum_normalisation(m, a, b)
    if norm is not None:
        return (norm * mean_a) ** 0.5 / mean_b * (root - 1)
    return (mean_a * mean_b) ** 0.5 / (mean_a + mean_b) * (root - 1)


def pt_correlator(m: Distribution, a: str, quantity: str) -> Estimate:
    """The correlator ⟨δpT δpT⟩ / ⟨pT⟩² over pairs of distinct particles, as in ``pt_correlator(K, pT)``.

    δpT is the distance from the mean over all particles of the class.

    Parameters
    ----------
    m
        The reconstructed `Moments`.
    a
        The multiplicity whose particles are paired.
    quantity
        The column or expression that stands for pT.

    Returns
    -------
    Estimate
        The dimensionless correlator.
    """
    total = f"sum({a}, {quantity})"
    average = _nonzero_mean(m, total) / _nonzero_mean(m, a)

    def of_pairs(x: str, y: str) -> Estimate:
        """The covariance without the terms that pair a particle with itself."""
        return covariance(m, x, y) - _joint(m, (x, y), independent=True)

    pairs = nonzero(factorial_moment(m, a, 2), f"the number of pairs of {a}")
    return (of_pairs(total, total) / average**2 - 2 * of_pairs(total, a) / average + of_pairs(a, a)) / pairs


def b_corr(m: Distribution, forward: str, backward: str) -> Estimate:
    """The correlation strength Cov(F, B) / Var(F).

    Parameters
    ----------
    m
        The reconstructed `Moments`.
    forward, backward
        The multiplicities F and B, as text.

    Returns
    -------
    Estimate
        The slope of the linear regression of B on F.
    """
    spread = nonzero(variance(m, forward), f"the variance of {forward}", mean(m, forward).value)
    return covariance(m, forward, backward) / spread


def poisson(m: Distribution, a: str, n: int) -> Estimate:
    """The cumulant κ_n that A = Σ a_j N_j would have with independent Poisson N_j: Σ a_jⁿ ⟨N_j⟩.

    For the sum of a quantity x it is ⟨Σ xⁿ⟩.

    Parameters
    ----------
    m
        The reconstructed `Moments`.
    a
        A multiplicity, or a linear combination of them, as text.
    n
        The order of the cumulant.

    Returns
    -------
    Estimate
        The Poisson baseline of κ_n(A).
    """
    if not 1 <= n <= MAX_ORDER:
        raise MomentError(f"the order of a cumulant is at least 1 and at most {MAX_ORDER}, not {n}")
    return _joint(m, (a, n), independent=True)


def skellam(m: Distribution, a: str, b: str, n: int) -> Estimate:
    """The Skellam baseline of κ_n(A − B), ⟨A⟩ + (−1)ⁿ⟨B⟩.

    Parameters
    ----------
    m
        The reconstructed `Moments`.
    a, b
        Two multiplicities, or linear combinations of them, as text.
    n
        The order of the cumulant.

    Returns
    -------
    Estimate
        The baseline for independent Poisson multiplicities.
    """
    return poisson(m, f"({a}) - ({b})", n)


def _accepted_fraction(m: Distribution, a: str, total: float) -> Estimate:
    """Return the mean of `a` as a fraction of the `total` in full phase space."""
    if _is_sum(m, a):
        raise MomentError("the canonical baseline is for multiplicities, not for sums")
    counted = mean(m, a)
    if abs(counted.value) > total * (1 + 1e-9) + _SIGNIFICANCE * counted.error:
        raise UndefinedError(f"the mean of {a} is {counted}, more than the {total:g} in full phase space")
    return counted / total if total else 0 * counted


def canonical(
    m: Distribution, a: str, b: str | None, n: int, baryons: float, antibaryons: float = 0.0
) -> Estimate:
    """The baseline of κ_n(A − B) with the net baryon number conserved (arXiv:2007.02463).

    Each baryon or antibaryon is counted, as A or B, with the probability that gives the measured mean.

    Parameters
    ----------
    m
        The reconstructed `Moments`.
    a, b
        The counted baryons and antibaryons, as text. With `b` None, the baseline is that of κ_n(A).
    n
        The order of the cumulant.
    baryons, antibaryons
        The mean numbers in full phase space.

    Returns
    -------
    Estimate
        The canonical baseline, with the errors of the measured means.
    """
    if not 1 <= n <= MAX_ORDER:
        raise MomentError(f"the order of a cumulant is from 1 to {MAX_ORDER}, not {n}")
    if not (0 <= baryons <= MAX_BARYONS and 0 <= antibaryons <= MAX_BARYONS):
        raise MomentError(f"the means in full phase space must lie between 0 and {MAX_BARYONS:g}")
    baryon_fraction = _accepted_fraction(m, a, baryons)
    antibaryon_fraction = 0 * baryon_fraction if b is None else _accepted_fraction(m, b, antibaryons)
    values = canonical_cumulant(
        order=n,
        baryons=baryons,
        antibaryons=antibaryons,
        seen=baryon_fraction.replicas,
        antiseen=antibaryon_fraction.replicas,
    )
    return Estimate(values, baryon_fraction.columns)
