"""Multiplicities that resemble the measured ones, and whose moments are known exactly.

A population is a finite pool of events. Toys draw from it with replacement, so the pool's own moments are
the truth at every order.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from idfit.moments import series
from idfit.moments.multiplicities import Moments
from idfit.moments.replica_layout import ReplicaLayout
from idfit.moments.series import Basis

_ROUNDS = 4
_MIN_OMEGA = 0.05
_BLOCK_NUMBERS = 2**22


def measured_shape(moments: Moments) -> tuple[np.ndarray, np.ndarray]:
    """Return the means of the multiplicities and their covariance matrix.

    Second moments that were not reconstructed are taken from independent Poisson distributions.
    """
    basis = moments.basis
    cumulants = moments.coefficients[:, 0] * basis.factorials
    count = len(moments.names)
    means = cumulants[basis.of_degree(1)][:count].clip(0)
    second = basis.up[basis.of_degree(1)][:count, :count]
    return means, np.where(second >= 0, cumulants[second], np.diag(means))


def _thresholds(mean: float, variance: float) -> np.ndarray:
    """Return the standard normal quantiles at which a count with this mean and variance steps up.

    With ω = variance / mean, the count is negative binomial for ω > 1, binomial for ω < 1, and else Poisson.
    """
    omega = max(variance / mean, _MIN_OMEGA)
    counts = np.arange(int(mean + 12 * np.sqrt(mean * omega) + 30 * omega))
    if omega > 1.001:
        cumulative = special.betainc(mean / (omega - 1), counts + 1, 1 / omega)
    elif omega < 0.999:
        trials = max(round(mean / (1 - omega)), int(mean) + 1)
        cumulative = special.bdtr(counts[:trials], trials, mean / trials)
    else:
        cumulative = special.pdtr(counts, mean)
    return np.asarray(special.ndtri(cumulative))


def _correlation(covariance: np.ndarray) -> np.ndarray:
    spread = np.sqrt(np.diag(covariance).clip(1e-300))
    return np.where(np.eye(len(spread), dtype=bool), 1.0, (covariance / np.outer(spread, spread)).clip(-1, 1))


def _correlation_root(correlation: np.ndarray) -> np.ndarray:
    """Return a matrix R with unit columns, such that RᵀR is a valid correlation matrix near the given one."""
    values, vectors = np.linalg.eigh(correlation)
    root = (vectors * np.sqrt(values.clip(1e-9))) @ vectors.T
    return np.asarray(root / np.linalg.norm(root, axis=0))


def make_pool(means: np.ndarray, covariance: np.ndarray, size: int, rng: np.random.Generator) -> np.ndarray:
    """Draw `size` events with about these means and covariances, as an array (size, multiplicities).

    Each multiplicity is binomial, Poisson or negative binomial, and a Gaussian copula correlates them.
    """
    steps = [
        _thresholds(m, v) if m > 0 else np.empty(0) for m, v in zip(means, np.diag(covariance), strict=True)
    ]
    normals = rng.standard_normal((size, len(means)))
    wanted = _correlation(covariance)
    latent = wanted
    # Whole numbers are less correlated than the normals behind them, which each round makes up for.
    for _ in range(_ROUNDS):
        columns = (normals @ _correlation_root(latent)).T
        pool = np.array([np.searchsorted(step, z) for step, z in zip(steps, columns, strict=True)], np.int32)
        latent = (latent + wanted - _correlation(np.atleast_2d(np.cov(pool)))).clip(-1, 1)
    return pool.T


def pool_cumulants(pool: np.ndarray, basis: Basis) -> np.ndarray:
    """Return the cumulants of a pool (events, multiplicities) as series coefficients (terms, 1)."""
    means = pool.mean(axis=0)
    sums = np.zeros(len(basis))
    for block in np.array_split(pool, len(pool) * len(basis) // _BLOCK_NUMBERS + 1):
        centred = (block - means).T
        powers = np.ones((len(basis), len(block)))
        for term in range(1, len(basis)):
            np.multiply(powers[basis.parents[term]], centred[basis.factors[term]], out=powers[term])
        sums += powers.sum(axis=1)
    cumulants = series.log(basis, (sums / len(pool) / basis.factorials)[:, None])
    cumulants[basis.of_degree(1)] += means[:, None]
    return cumulants


def _particles(moments: Moments) -> np.ndarray:
    """How many particles of each multiplicity each term is about, (terms, multiplicities)."""
    return np.asarray(moments.basis.exponents @ np.equal.outer(moments.owners, moments.names))


def plain_basis(moments: Moments) -> Basis:
    """Return the basis in the unmarked multiplicities whose terms determine all of `moments`."""
    return Basis(map(tuple, _particles(moments).tolist()))


def true_moments(like: Moments, cumulants: np.ndarray, per_particle: np.ndarray) -> Moments:
    """Return the exact moments of a pool with these `cumulants`, in the same terms as `like`.

    Particles are counted or marked independently. `per_particle` is what one particle adds on average to each
    variable: its probability to be counted, or its mark.
    """
    basis = like.basis
    plain = plain_basis(like)
    columns = ReplicaLayout(2)
    terms = [plain.index[tuple(alpha)] for alpha in _particles(like).tolist()]
    factorial = (series.to_factorial(plain, cumulants)[:, 0] * plain.factorials)[terms]
    factorial *= np.prod(per_particle**basis.exponents, axis=1) / basis.factorials
    values = np.repeat(series.from_factorial(basis, factorial[:, None]), len(columns), axis=1)
    events = np.full(len(columns), like.events)
    return Moments(
        like.names, basis, values, events, columns, like.class_number, named=like.named, parts=like.parts
    )
