"""A histogram of one species with its statistical noise taken out.

The logarithm of the density is the sum of two smooth surfaces over signal and cells. One moves and widens
with the main peak. The other stays in place, as mismatched or wrongly tagged tracks do. Both are fitted by
penalised likelihood, and the size of each scale of detail is estimated from the sample (empirical Bayes).
What they miss by more than chance is then taken from the histogram, so a large sample is followed exactly.
"""

from __future__ import annotations

from dataclasses import dataclass

import numba
import numpy as np

from idfit.fitting.simulated.ridge import Ridge, find_ridge
from idfit.fitting.simulated.rows import Rows
from idfit.templates.axes import Array
from idfit.templates.components import normalise
from idfit.utilities import kernel

_SPLINES = 30
"""Cubic B-splines along the signal, in each surface."""
_KNEE = 4.0
"""Half of the knots of the surface that moves with the peak lie within this many widths of it."""
_DETAIL = 64
"""The highest product of the frequencies along the signal and along the cells."""
_ROUNDS = 25
_CHANCE = 12.0
"""The deviance up to which a residual is taken for noise."""


@dataclass(frozen=True, eq=False)
class Smoothed:
    """Bin probabilities (cells, bins), the main peak, and the effective number of parameters in them."""

    table: Array
    ridge: Ridge
    freedom: float


@numba.njit(inline="always")
def _splines(place: float, weights: Array) -> int:
    """Store the four non-zero splines at a `place` in [0, 1] in `weights`, and return the first index."""
    first = min(int(place * (_SPLINES - 3)), _SPLINES - 4)
    s = place * (_SPLINES - 3) - first
    weights[0] = (1 - s) ** 3 / 6
    weights[3] = s**3 / 6
    weights[1] = 2 / 3 - s * s * (1 - s / 2)
    weights[2] = 1 - weights[0] - weights[1] - weights[3]
    return first


@kernel
def _surface(places: Array, coefficients: Array) -> Array:
    """Evaluate the sum of the spline surfaces in each bin, (cells, bins).

    `places` is (cells, surfaces, bins), and `coefficients` is (cells, surfaces, splines).
    """
    out = np.zeros((places.shape[0], places.shape[2]))
    weights = np.empty(4)
    for c in range(places.shape[0]):
        for surface in range(places.shape[1]):
            for b in range(places.shape[2]):
                first = _splines(places[c, surface, b], weights)
                for i in range(4):
                    out[c, b] += weights[i] * coefficients[c, surface, first + i]
    return out


@kernel
def _spline_sums(places: Array, counts: Array, expected: Array) -> tuple[Array, Array, Array]:
    """Compute Σ_b B_i·n, Σ_b B_i·μ and Σ_b B_i·B_k·μ in each cell, for the splines B of all surfaces.

    The `counts` n and the `expected` μ are (cells, bins), and `places` is (cells, surfaces, bins). The first
    two sums are (cells, surfaces × splines), and the third has one more such axis.
    """
    cells, surfaces, bins = places.shape
    observed = np.zeros((cells, surfaces * _SPLINES))
    predicted = np.zeros((cells, surfaces * _SPLINES))
    products = np.zeros((cells, surfaces * _SPLINES, surfaces * _SPLINES))
    weights = np.empty(4 * surfaces)
    index = np.empty(4 * surfaces, dtype=np.int64)
    for c in range(cells):
        for b in range(bins):
            if counts[c, b] == 0 and expected[c, b] < 1e-8:
                continue
            for surface in range(surfaces):
                first = surface * _SPLINES + _splines(places[c, surface, b], weights[4 * surface :])
                for i in range(4):
                    index[4 * surface + i] = first + i
            for i in range(len(index)):
                share = weights[i] * expected[c, b]
                observed[c, index[i]] += weights[i] * counts[c, b]
                predicted[c, index[i]] += share
                for k in range(len(index)):
                    products[c, index[i], index[k]] += share * weights[k]
    return observed, predicted, products


def _places(edges: Array, counts: Array, ridge: Ridge, z: Array) -> Array:
    """The coordinate of each bin on the two surfaces, from 0 to 1: (cells, 2, bins).

    The first is a function of `z`, the distance from the peak in its widths. The second is a function of the
    signal, and has more knots where the tracks are dense.
    """
    moving = (1 + z / (_KNEE + np.abs(z))) / 2
    x = ridge.mirror[:, None] * (edges[1:] + edges[:-1]) / 2
    values, index = np.unique(x, return_inverse=True)
    summed = np.bincount(index.ravel(), counts.ravel())
    knot_density = np.sqrt(np.convolve(summed, [0.25, 0.5, 0.25])[1:-1])
    knot_density += 0.2 * knot_density.mean()
    fixed = (np.cumsum(knot_density) - knot_density / 2) / knot_density.sum()
    return np.stack([moving, np.interp(x, values, fixed)], axis=1)


def _octave(frequency: Array) -> Array:
    return np.ceil(np.log2(frequency + 1)).astype(int)


def _fit_surfaces(places: Array, base: Array, counts: Array, rows: Rows) -> tuple[Array, float]:
    """Maximise the penalised multinomial likelihood of `counts`, (cells, bins), by Newton's method.

    The logarithm of the density is `base` plus the two surfaces. Each parameter multiplies a cosine k over
    the spline coefficients of one surface by a polynomial m over the cells, and has a Gaussian prior. The
    priors of parameters with a similar scale of detail share a factor, which is estimated along the way.

    Returned are the bin probabilities, (cells, bins), and the effective number of parameters.
    """
    from scipy import linalg

    tracks = counts.sum(1)
    polynomials, axis, degree = rows.polynomials(tracks > 0)
    n_cells = len(polynomials)
    polynomial_pairs = (polynomials[:, :, None] * polynomials[:, None, :]).reshape(n_cells, -1)
    frequency = np.arange(1, _SPLINES)
    cosines = np.kron(np.eye(2), np.cos(np.pi * np.outer(np.arange(_SPLINES) + 0.5, frequency) / _SPLINES))
    surface = np.repeat([0, 1], len(frequency))
    frequency = np.tile(frequency, 2)

    k, m = np.nonzero(np.outer(frequency, degree) <= _DETAIL)
    scales = np.stack([surface[k], _octave(frequency[k]), axis[m], _octave(degree[m])])
    group = np.unique(scales, axis=1, return_inverse=True)[1].ravel()
    default_variances = (3.0 / (frequency[k] * (1 + 2 * degree[m]) * (1 + 2 * surface[k]))) ** 2

    def evaluate(values: Array) -> tuple[Array, float]:
        """The bin probabilities and the log-likelihood for these values of the parameters."""
        grid = np.zeros((len(frequency), len(degree)))
        grid[k, m] = values
        coefficients = (polynomials @ (cosines @ grid).T).reshape(n_cells, 2, -1)
        log_density = base + _surface(places, coefficients)
        log_density -= log_density.max(1, keepdims=True)
        density = np.exp(log_density.clip(-60))
        total = density.sum(1)
        return density / total[:, None], float(np.vdot(counts, log_density) - tracks @ np.log(total))

    def gradient_and_information(shares: Array) -> tuple[Array, Array]:
        """The gradient of the log-likelihood and its negative Hessian, at these bin probabilities."""
        observed, predicted, products = _spline_sums(places, counts, tracks[:, None] * shares)
        # The number of tracks in each cell is fixed, which makes the covariance multinomial.
        products -= predicted[:, :, None] * (predicted / np.maximum(tracks, 1e-300)[:, None])[:, None, :]
        gradient = (cosines.T @ (observed - predicted).T @ polynomials)[k, m]
        by_pair = (polynomial_pairs.T @ products.reshape(n_cells, -1)).reshape(-1, *products.shape[1:])
        blocks = cosines.T @ by_pair @ cosines
        return gradient, blocks[m[:, None] * len(degree) + m, k[:, None], k]

    values = np.zeros(len(k))
    group_factors = np.ones(group.max() + 1)
    effective = np.zeros(len(k))  # How far the data, and not the prior, determine each parameter.
    shares, log_likelihood = evaluate(values)
    for _ in range(_ROUNDS):
        # Find the Newton step. In units of the priors' widths, the penalty adds 1 to the Hessian's diagonal.
        gradient, information = gradient_and_information(shares)
        sigmas = np.sqrt(default_variances * group_factors[group])
        hessian = information * np.outer(sigmas, sigmas)
        hessian[np.diag_indices(len(k))] += 1 + 1e-12 * hessian.diagonal()
        inverse_root = linalg.lapack.dtrtri(linalg.cholesky(hessian, lower=True), lower=True)[0]
        whitened = inverse_root @ (sigmas * gradient - values / sigmas)
        step = sigmas * (inverse_root.T @ whitened)

        # The line search halves the step until the penalised likelihood does not fall.
        before = log_likelihood - 0.5 * ((values / sigmas) ** 2).sum()
        length = 1.0
        while length > 1e-3:
            trial = values + length * step
            trial_shares, trial_log_likelihood = evaluate(trial)
            if trial_log_likelihood - 0.5 * ((trial / sigmas) ** 2).sum() >= before:
                values = trial
                shares = trial_shares
                log_likelihood = trial_log_likelihood
                break
            length /= 2

        n_before = effective.sum()
        effective = 1 - (inverse_root**2).sum(0)
        if whitened @ whitened < 1 and abs(effective.sum() - n_before) < 0.01 * n_before + 0.2:
            break
        # At the highest marginal likelihood, a group's squared pulls add up to its effective parameters.
        squared_pulls = np.bincount(group, (values / sigmas) ** 2)
        ratio = (squared_pulls + 0.01) / (np.bincount(group, effective).clip(0) + 0.01)
        group_factors = (group_factors * ratio.clip(0.1, 10)).clip(1e-8, 30)
    return shares, float(effective.sum())


def _correction(observed: Array, predicted: Array) -> Array:
    """The factor that brings `predicted` to `observed`, as far as their difference is beyond chance."""
    ratio = observed / np.maximum(predicted, 1e-30)
    deviance = 2 * (observed * np.log(np.maximum(ratio, 1e-300)) - observed + predicted)
    return 1 + (ratio - 1) * (1 - _CHANCE / np.maximum(deviance, _CHANCE))


def smooth(edges: Array, counts: Array, rows: Rows) -> Smoothed:
    """Smooth a table of tracks, (cells, bins). Cells without tracks get the shape of their neighbours."""
    ridge = find_ridge(edges, counts, rows)
    tracks = counts.sum(1, keepdims=True)
    z = ((edges[1:] + edges[:-1]) / 2 - ridge.centre[:, None]) * (ridge.mirror / ridge.width)[:, None]
    places = _places(edges, counts, ridge, z)
    bin_widths = np.diff(edges)
    # The surfaces multiply a Gaussian peak with faint power-law tails.
    cauchy = bin_widths / (1 + z * z / 9)
    base = np.log(bin_widths * np.exp(-0.5 * z * z) + 1e-3 * cauchy / (1 + z * z / 9))
    shares, n_parameters = _fit_surfaces(places, base, counts, rows)
    # No bin is known to be emptier than the sample can tell.
    shares += normalise(cauchy) / (counts.sum() + 1)
    # Significant residuals are put back: first on the scale of the splines, and then bin by bin.
    moving = np.ascontiguousarray(places[:, :1])
    for _ in range(3):
        observed, predicted, _ = _spline_sums(moving, counts, tracks * shares)
        # A sum weighted by a spline scatters like a count of twice as many tracks.
        shares = normalise(shares * _surface(moving, _correction(2 * observed, 2 * predicted)[:, None]))
    shares *= _correction(counts, tracks * shares)
    return Smoothed(normalise(shares), ridge, n_parameters + ridge.freedom)
