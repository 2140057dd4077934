"""The centre and width of a sample's main peak in each cell, as smooth curves along the momentum."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from idfit.fitting.simulated.rows import Rows
from idfit.templates.axes import Array

_WINDOW = 1.5
"""Tracks are weighted by a Gaussian of this many widths, so that tails and further peaks do not count."""
_START_TRACKS = 30
_ROUNDS = 6


@dataclass(frozen=True, eq=False)
class Ridge:
    """The centre and width of the main peak in each cell.

    `mirror` is −1 in rows whose signal is the negative of that in other rows, and +1 elsewhere.
    """

    centre: Array
    width: Array
    mirror: Array
    freedom: float
    """The effective number of parameters of the curves."""


def _shortest_half(edges: Array, counts: Array) -> tuple[Array, Array]:
    """Estimate each cell's peak robustly, from the shortest interval that holds half of its tracks.

    `counts` is (cells, bins). Returned are the centre and width of the Gaussian with the same interval.
    """
    centres, widths = np.empty((2, len(counts)))
    levels = np.linspace(0.01, 0.49, 25)
    for cell, row in enumerate(counts):
        cumulative = np.append(0, np.cumsum(row)) / row.sum()
        low = np.interp(levels, cumulative, edges)
        high = np.interp(levels + 0.5, cumulative, edges)
        best = np.argmin(high - low)
        centres[cell] = (low[best] + high[best]) / 2
        widths[cell] = (high[best] - low[best]) / 1.349
    return centres, widths


def _smooth_curve(x: Array, y: Array, weight: Array, *, unit: Array, order: int) -> tuple[Array, float]:
    """Fit a smoothing spline whose stiffness varies along `x`. All arrays have one entry for each point.

    The curve f minimises Σ weight·(y − f)² + Σ_i (D f)_i² / v_i, where D takes the divided differences of
    this `order`. Each prior variance v_i is estimated from its neighbourhood (empirical Bayes), and a
    difference far above it is taken for a jump. `unit` is a change of `y` that would matter.

    Returned are the curve and its effective number of parameters.
    """
    known = weight > 0
    if not known.any():
        return np.zeros_like(y), 0.0
    order = min(order, int(known.sum()))
    # Where there are no tracks, the curve stays near that of the nearest cells that have some.
    y = np.interp(x, x[known], y[known])
    if len(x) <= order:
        return y, float(known.sum())
    weight = np.where(known, weight, 1e-4 / unit**2)

    stencils = np.arange(len(x) - order)[:, None] + np.arange(order + 1)
    coefficients = 1 / (x[stencils][:, :, None] - x[stencils][:, None, :] + np.eye(order + 1)).prod(-1)
    differences = np.zeros((len(stencils), len(x)))
    np.put_along_axis(differences, stencils, coefficients / unit[stencils].mean(1, keepdims=True), axis=1)
    noise = differences**2 @ (1 / np.maximum(weight, 1 / unit**2))
    positions = np.arange(len(stencils))
    distance = np.subtract.outer(positions, positions) / max(len(stencils) / 8, 2)
    neighbourhood = np.exp(-np.abs(distance))

    # The system is solved for the differences. For a stiff curve, the normal equations would lose all digits
    # of the effective number of parameters.
    observed = differences @ y
    data_covariance = (differences / weight) @ differences.T
    scale = np.outer(noise, noise) ** -0.5
    prior_variances = 1e-2 * noise
    for _ in range(12):
        inverse = np.linalg.inv((data_covariance + np.diag(prior_variances)) * scale) * scale
        multipliers = inverse @ observed
        fitted_squares = (prior_variances * multipliers) ** 2
        effective = prior_variances * inverse.diagonal()
        local_mean = np.exp(neighbourhood @ np.log(prior_variances) / neighbourhood.sum(1))
        squared_pulls = (fitted_squares / prior_variances).clip(max=9)
        prior_variances = local_mean * (neighbourhood @ squared_pulls) / (neighbourhood @ effective)
        prior_variances = np.maximum(prior_variances, np.maximum(fitted_squares / 4, 1e-9 * noise))
    return y - multipliers @ differences / weight, order + float(effective.sum())


def _smooth(rows: Rows, y: Array, weight: Array, unit: Array) -> tuple[Array, float]:
    """Smooth `y`, (cells,), as one curve for all rows plus each row's smooth difference from that curve.

    Returned are the smoothed values and their effective number of parameters.
    """
    x, point_of_cell = np.unique(rows.position, return_inverse=True)
    total_weight = np.bincount(point_of_cell, weight)
    mean_unit = np.bincount(point_of_cell, unit) / np.bincount(point_of_cell)
    members = rows.members()
    several_rows = len(members) > 1
    of_row = np.zeros_like(y)
    for _ in range(2 if several_rows else 1):
        mean = np.bincount(point_of_cell, weight * (y - of_row)) / np.where(total_weight > 0, total_weight, 1)
        common, n_parameters = _smooth_curve(x, mean, total_weight, unit=mean_unit, order=3)
        if several_rows:
            for cells in members:
                residuals = y[cells] - common[point_of_cell[cells]]
                of_row[cells], n_more = _smooth_curve(
                    rows.position[cells], residuals, weight[cells], unit=unit[cells], order=2
                )
                n_parameters += n_more
    return common[point_of_cell] + of_row, n_parameters


def _mirror(rows: Rows, tracks: Array, centre: Array, width: Array) -> Array:
    """Give −1 to the cells of rows whose peak is clearly negative, if it is clearly positive in another row.

    All other cells get +1.
    """
    negligible = 0.02 * np.bincount(rows.row, tracks)
    negative = np.bincount(rows.row, tracks * (-centre < 2 * width)) < negligible
    positive = np.bincount(rows.row, tracks * (centre < 2 * width)) < negligible
    return np.where(negative[rows.row] & positive.any(), -1.0, 1.0)


def find_ridge(edges: Array, counts: Array, rows: Rows) -> Ridge:
    """Follow the main peak of `counts`, (cells, bins), through the cells."""
    tracks = counts.sum(1)
    x = (edges[1:] + edges[:-1]) / 2
    bin_widths = np.diff(edges)
    span = np.ptp(edges)
    pooled = rows.pooled(counts, tracks, _START_TRACKS)[0].clip(0)
    centre, width = _shortest_half(edges, np.where(pooled.any(1, keepdims=True), pooled, counts.sum(0)))
    mirror = _mirror(rows, tracks, centre, width)
    # Cells in which the peak leaves the range get no weight, unless they hold much of the sample.
    truncated = (np.minimum(centre - edges[0], edges[-1] - centre) < 2 * width) & (tracks > 0)
    usable = ~truncated | (tracks[truncated].sum() > 0.3 * tracks.sum())
    # This is the variance of a unit Gaussian after weighting with the window.
    windowed_variance = _WINDOW**2 / (1 + _WINDOW**2)
    for _ in range(_ROUNDS):
        width = width.clip(0.6 * np.interp(centre, x, bin_widths), span)
        z = (x - centre[:, None]) / width[:, None]
        windowed = counts * np.exp(-0.5 * (z / _WINDOW) ** 2)
        # Take a step of Fisher scoring from the smooth curves, which needs no more than one track in a cell.
        weight = np.maximum(windowed.sum(1), 0.3 * tracks) * usable
        per_track = 1 / np.where(weight > 0, weight, np.inf)
        shift = (windowed * z).sum(1) * per_track / windowed_variance
        excess_variance = (windowed * (z * z - windowed_variance)).sum(1) * per_track
        log_width_step = (excess_variance / (2 * windowed_variance**2)).clip(-1, 1)

        centre, n_for_centre = _smooth(rows, mirror * (centre + shift * width), weight / width**2, width)
        log_width, n_for_width = _smooth(
            rows, np.log(width) + log_width_step, 1.2 * weight, np.ones_like(weight)
        )
        centre = (mirror * centre).clip(edges[0] - span, edges[-1] + span)
        width = np.exp(log_width.clip(-99, 99))
    width = width.clip(0.6 * np.interp(centre, x, bin_widths), span)
    return Ridge(centre, width, mirror, n_for_centre + n_for_width)
