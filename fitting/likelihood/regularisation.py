"""The penalty that keeps the composition smooth in momentum.

It acts on the logarithm of each yield over that of the commonest species, so a cell's total stays free,
and on the shares of tracks that lack a second signal. Its tails are heavy: where peaks are apart and
the data show a kink, such as an acceptance edge, the penalty grows only logarithmically.

Several rows of cells share one such curve, to which each charge adds a slope and a curvature of its own. Each
row has its own level, and departs further from the curve only as far as the data show that rows do.

A *feature* is one smoothed quantity: a log ratio of yields, or a missing share. A *run* is a set of
`ORDER` + 1 neighbouring cells in a row, over which one finite difference is taken. The penalty is (7) in
docs/likelihood.md.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from idfit.fitting.laws.momenta import Momenta
from idfit.fitting.optimize.arrowhead import Arrowhead
from idfit.fitting.optimize.kernels import pull_back
from idfit.templates.axes import Array, cell_bins
from idfit.utilities import cached_property, kernel

ORDER = 3
"""The order of the derivative that is penalised."""
_MODES = 16
"""The most modes of the curve that the rows share."""
_FINEST = 3e-6
"""No difference between neighbours is constrained more tightly than this, or rounding would swamp the
data."""


def differences(log_momentum: Array, chain: Array, order: int = ORDER) -> tuple[Array, Array]:
    """Return the finite differences of this `order` along the rows of cells; `chain` is each cell's row.

    They are scaled so that their squares add up to ∫ (∂ⁿu / ∂(ln p)ⁿ)² d ln p.

    Returns
    -------
    first
        The first cell of each run, (runs,).
    coefficients
        The coefficients of its cells, (runs, `ORDER` + 1). A difference of a lower order is padded with
        zeros.
    """
    first = np.arange(len(chain) - order if len(chain) > ORDER else 0)
    points = log_momentum[first[:, None] + np.arange(order + 1)]
    usable = (chain[first] == chain[first + order]) & (np.diff(points) > 0).all(1)
    first, points = first[usable], points[usable]

    # The derivative is n! times the divided difference, and each run stands for one mean step in ln p.
    gaps = points[:, :, None] - points[:, None, :] + np.eye(order + 1)
    mean_step = (points[:, -1:] - points[:, :1]) / order
    unpadded = math.factorial(order) / gaps.prod(-1) * np.sqrt(mean_step)

    padded_first = np.minimum(first, len(chain) - ORDER - 1)
    coefficients = np.zeros((len(first), ORDER + 1))
    np.put_along_axis(coefficients, (first - padded_first)[:, None] + np.arange(order + 1), unpadded, axis=1)
    return padded_first, coefficients


def curve_bases(momenta: Momenta, filled: Array) -> list[Array]:
    """Return the bases, each (cells, modes), of the curve that the rows share.

    The first basis is for all rows. Each further one is a line and a parabola for one charge but the first.
    With a single row there is only the first basis, and it has no modes.
    """
    basis = _curve_basis(momenta, filled)
    if not basis.size:
        return [basis]
    charges = np.unique(momenta.charge[filled])[1:]
    return [basis, *(basis[:, :2] * (momenta.charge == charge)[:, None] for charge in charges)]


def _curve_basis(momenta: Momenta, filled: Array) -> Array:
    """Return the modes, (cells, modes), of the curve that all rows of the `filled` cells share.

    The first two are a line and a parabola in ln p. The rest are orthonormal under ∫ ∂³u ∂³v d ln p, so that
    the penalty on their sum is an independent constraint on each coefficient.
    """
    # Each cell takes the mean ln p of its bin on the momentum axis.
    bins = cell_bins(momenta.cells)[momenta.axis]
    log_p = (np.bincount(bins, np.log(momenta.centre)) / np.bincount(bins))[bins].round(9)
    distinct = np.unique(log_p[filled])
    n_rows = len(np.unique(momenta.chain[filled]))
    if n_rows < 2 or len(distinct) <= ORDER:
        return np.zeros((len(log_p), 0))
    # Only the smoothest modes are kept, so a subset of the bins is enough for the knots.
    knots = distinct[np.unique(np.linspace(0, len(distinct) - 1, 6 * _MODES).round().astype(int))]
    first, coefficients = differences(knots, np.zeros(len(knots)))
    derivative = np.zeros((len(first), len(knots)))
    np.put_along_axis(derivative, first[:, None] + np.arange(ORDER + 1), coefficients, axis=1)
    _, singular_values, modes = np.linalg.svd(derivative, full_matrices=False)
    normalised = modes * np.sign(modes[:, -1:]) / singular_values[:, None]
    smoothest = normalised[::-1][: _MODES - 2]
    centred = log_p - knots.mean()
    return np.column_stack([centred, centred**2 / 2, _interpolate_cubic(knots, smoothest.T, log_p)])


def _interpolate_cubic(knots: Array, values: Array, x: Array) -> Array:
    """Interpolate each column of `values`, (knots, m), to x by Lagrange's formula on four nearby knots."""
    nearby = (np.searchsorted(knots, x) - 2).clip(0, len(knots) - 4)[:, None] + np.arange(4)
    points = knots[nearby]
    ratios = (x[:, None] - points)[:, None, :] / (points[:, :, None] - points[:, None, :] + np.eye(4))
    weights = np.where(~np.eye(4, dtype=bool), ratios, 1).prod(-1)
    return np.einsum("cn,cnm->cm", weights, values[nearby])


@kernel
def _add_border(
    border: Array, first: Array, rows: Array, columns: Array, scale: Array, shared: Array
) -> None:
    """Add the part of JᵀJ that couples the local parameters to the coefficients of the shared curve.

    `first` is the first parameter of each run, and `columns` the first coefficient of each feature. `rows`
    and `scale` are as in `Squares`, and `shared` is as in `Smoothness`.
    """
    for r in range(len(first)):
        for f in range(len(columns)):
            for i in range(rows.shape[2]):
                factor = rows[r, f, i] * scale[r, f]
                if factor != 0:
                    target = border[first[r] + i, columns[f] : columns[f] + shared.shape[1]]
                    for k in range(len(target)):
                        target[k] -= factor * shared[r, k]


class Squares(NamedTuple):
    """The smoothness penalty, linearised as a sum of squared residuals.

    Attributes
    ----------
    residuals
        The weighted residuals, (runs, features).
    rows
        Their derivatives by the local parameters of the run, (runs, features, (`ORDER` + 1) · per_cell).
    scale
        The factor that turns a finite difference into a weighted residual, (runs, features).
    """

    residuals: Array
    rows: Array
    scale: Array


@dataclass(frozen=True, eq=False)
class Smoothness:
    """The smoothness penalty. Its cells are the filled ones, in the order of the parameters.

    Attributes
    ----------
    names
        The names of the features: all smoothed yields but the reference, and then the missing shares.
    first, coefficients
        The first cell of each run, and the coefficients of its finite difference; see `differences`.
    kind
        For each run, 0 if it is a third derivative and 1 if it is a first.
    labels
        The row of each run and its bin on the momentum axis, (2, runs).
    shared
        The finite differences of the modes of the curve that the rows share, (runs, modes).
    curves
        The positions of the coefficients of that curve among the parameters, (features, modes).
    per_cell
        The number of parameters in each cell.
    yields, missing
        The positions of the smoothed parameters within a cell. The first yield is the reference.
    least
        In each cell, a small number that is added to the yields to keep their logarithms finite.
    idle
        The runs that contain a fixed yield, and so have no penalty, (runs, features).
    inside
        The share of each smoothed yield that lies inside the signal range, (cells, yields).
    roughness, default_roughness
        The expected size of each derivative, (kinds, features): as estimated, and by default.
    kink
        The squared pull beyond which the robust penalty grows only logarithmically.
    robust
        Whether the penalty has its heavy tails. A fit starts with a quadratic penalty.
    error_floor
        For errors only: in each cell, the least uncertainty that the penalty leaves to a yield. Without it,
        the logarithm would tie the yields of an absent species so tightly that rounding decides their error.
    """

    names: tuple[str, ...]
    first: Array
    coefficients: Array
    kind: Array
    labels: Array
    shared: Array
    curves: Array
    per_cell: int
    yields: Array
    missing: Array
    least: Array
    idle: Array
    inside: Array
    roughness: Array
    default_roughness: Array
    kink: float
    robust: bool = False
    error_floor: Array | None = None
    _last: list[tuple[Array, Squares]] = field(default_factory=list, init=False)

    def _by_cell(self, values: Array) -> Array:
        """Return a view of the local parameters of the filled cells, (cells, per_cell)."""
        return values[: len(self.least) * self.per_cell].reshape(-1, self.per_cell)

    def _positive_yields(self, values: Array) -> Array:
        """Return the smoothed yields plus `least`, (cells, yields)."""
        return self._by_cell(values)[:, self.yields].clip(0) + self.least[:, None]

    @cached_property
    def _widths(self) -> Array:
        """The width of the constraint on each finite difference, (runs, features)."""
        finest = _FINEST * np.linalg.norm(self.coefficients, axis=1, keepdims=True)
        return np.where(self.idle, 1e30, np.hypot(self.roughness[self.kind], finest))

    @cached_property
    def _cells(self) -> Array:
        """The cells of each run, (runs, `ORDER` + 1)."""
        return self.first[:, None] + np.arange(ORDER + 1)

    def residuals(self, values: Array) -> Array:
        """Return the pulls (derivative − derivative of the shared curve) / width, (runs, features)."""
        yields = self._positive_yields(values)
        log_ratios = np.log(yields[:, 1:] / yields[:, :1])
        features = np.hstack([log_ratios, self._by_cell(values)[:, self.missing]])
        derivatives = np.einsum("rn,rnf->rf", self.coefficients, features[self._cells])
        return (derivatives - self.shared @ values[self.curves].T) / self._widths

    def centred(self, values: Array, sigma: Array) -> Array:
        """Return the values with the shared curve fitted to their yields by least squares.

        `sigma` has the widths of the constraints, (parameters,), which act on the coefficients of the curve.
        """
        residuals = self.residuals(values)
        values = values.copy()
        for at, widths, feature_residuals in zip(self.curves, self._widths.T, residuals.T, strict=True):
            design = self.shared / widths[:, None]
            normal_matrix = design.T @ design + np.diag(sigma[at] ** -2)
            values[at] = np.linalg.solve(normal_matrix, design.T @ (feature_residuals + design @ values[at]))
        return values

    def penalty(self, values: Array) -> float:
        squares = self.residuals(values) ** 2
        if self.robust:
            squares = self.kink * np.log1p(squares / self.kink)
        return float(squares.sum() / 2)

    def linearised(self, values: Array) -> Squares:
        """Return the penalty as a sum of squares around these values. The latest result is cached.

        The residuals of the robust penalty are weighted, as in iteratively reweighted least squares.
        """
        for cached_values, cached in self._last:
            if np.array_equal(cached_values, values):
                return cached
        residuals = self.residuals(values)
        n_ratios = len(self.yields) - 1
        weight = 1 / np.sqrt(1 + residuals**2 / self.kink) if self.robust else np.ones_like(residuals)
        scale = weight / self._widths
        # The derivative of each finite difference of ln(yield) by the yields: (runs, cells of a run, yields).
        by_yield = self.coefficients[:, :, None] / self._positive_yields(values)[self._cells]
        if self.error_floor is not None:
            steepest = np.abs(by_yield).max(1)
            inverse_error = scale[:, :n_ratios] * np.maximum(steepest[:, 1:], steepest[:, :1])
            scale[:, :n_ratios] /= np.hypot(1, inverse_error * self.error_floor[self.first, None])

        rows = np.zeros((len(self.first), len(self.names), ORDER + 1, self.per_cell))
        reference = self.yields[0]
        for feature, column in enumerate(self.yields[1:]):
            rows[:, feature, :, column] = scale[:, [feature]] * by_yield[:, :, feature + 1]
            rows[:, feature, :, reference] = -scale[:, [feature]] * by_yield[:, :, 0]
        for feature, column in enumerate(self.missing, n_ratios):
            rows[:, feature, :, column] = scale[:, [feature]] * self.coefficients
        linearised = Squares(residuals * weight, rows.reshape(*scale.shape, -1), scale)
        self._last[:] = [(values.copy(), linearised)]
        return linearised

    def times(self, values: Array, steps: Array) -> Array:
        """Return J · steps, (runs, features, m), for the residuals' Jacobian J and steps (parameters, m)."""
        _, rows, scale = self.linearised(values)
        parameters_of_run = self.first[:, None] * self.per_cell + np.arange(rows.shape[2])
        from_local = rows @ steps[parameters_of_run]
        from_curve = scale[..., None] * (self.shared @ steps[self.curves]).transpose(1, 0, 2)
        return from_local - from_curve

    def transposed(self, values: Array, amounts: Array) -> Array:
        """Return Jᵀ · amounts, (parameters, m), for the residuals' Jacobian J and (runs, features, m)."""
        _, rows, scale = self.linearised(values)
        parameters_of_run = self.first[:, None, None] * self.per_cell + np.arange(rows.shape[2])
        columns = np.broadcast_to(parameters_of_run, rows.shape)
        starts = np.arange(scale.size + 1) * rows.shape[2]
        out = np.zeros((len(values), amounts.shape[2]))
        pull_back(starts, columns.ravel(), rows.ravel(), amounts.reshape(scale.size, -1), out)
        out[self.curves] -= self.shared.T @ (amounts * scale[..., None]).transpose(1, 0, 2)
        return out

    def gradient(self, values: Array) -> Array:
        return self.transposed(values, self.linearised(values).residuals[..., None])[:, 0]

    def add_curvature(self, values: Array, matrix: Arrowhead) -> None:
        """Add the Gauss–Newton curvature JᵀJ of the penalty to the matrix."""
        _, rows, scale = self.linearised(values)
        first_parameter = self.first * self.per_cell
        matrix.add_rows(np.repeat(first_parameter, len(self.names)), rows.reshape(scale.size, -1))
        if not self.curves.size:
            return
        in_corner = self.curves - len(matrix.band)
        _add_border(matrix.border, first_parameter, rows, in_corner[:, 0].copy(), scale, self.shared)
        for at, feature_scale in zip(in_corner, scale.T, strict=True):
            design = self.shared * feature_scale[:, None]
            matrix.corner[np.ix_(at, at)] += design.T @ design

    def pulls(self, values: Array, signs: Callable[[Iterable[str]], Array]) -> Array:
        """Draw random gradients, (parameters, draws), whose covariance is the curvature of the penalty.

        The sign of a residual is the product of signs for its row and kind, momentum bin, and feature.
        """
        rows, bins = self.labels
        row_signs = signs(f"row {i}" for i in range(2 * rows.max() + 2))[2 * rows + self.kind]
        bin_signs = signs(f"momentum bin {b}" for b in range(bins.max() + 1))[bins]
        return self.transposed(values, (row_signs * bin_signs)[:, None] * signs(self.names))

    def floors(self, values: Array, low: Array) -> Array:
        """Return the lower limits for a linear step that `bend` will turn into a step in ln(yield).

        `bend` turns y + Δ into about y · exp(Δ / y), which reaches the limit at Δ = y · ln(limit / y).
        """
        yields = self._positive_yields(values)
        longest_step = yields * np.log(self._positive_yields(low) / yields)
        low = low.copy()
        self._by_cell(low)[:, self.yields] = self._by_cell(values)[:, self.yields] + longest_step
        return low

    def bend(self, values: Array, trial: Array) -> None:
        """Change `trial` in place, so that the step from `values` is linear in the logarithms of the yields.

        The penalty is nearly quadratic in those logarithms. Each cell's total inside the signal range, which
        the data determine best, still changes as in the linear step, but falls at most to a tenth.
        """
        old = self._positive_yields(values)
        change = self._by_cell(trial)[:, self.yields] - self._by_cell(values)[:, self.yields]
        relative_change = change / old
        # Beyond two e-folds the growth goes on linearly, which is closer to what the data ask for.
        new = old * np.exp(relative_change.clip(-30, 2)) * (relative_change - 1).clip(1)

        def total_in_range(yields: Array) -> Array:
            return np.asarray(np.vecdot(yields, self.inside)[:, None])

        target_total = np.maximum(total_in_range(old + change), 0.1 * total_in_range(old))
        self._by_cell(trial)[:, self.yields] = new * target_total / total_in_range(new) - self.least[:, None]
