"""The penalty that keeps the composition smooth in momentum.

It acts on the logarithm of each yield over that of the commonest species, so a cell's total stays free,
and on the shares of tracks that lack a second signal. Its tails are heavy: where peaks are apart and
the data show a kink, such as an acceptance edge, the penalty gives way.

Several rows of cells share one such curve, to which each charge adds a slope and a curvature of its own. Each
row has its own level, and departs further from the curve only as far as the data show that rows do.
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
_MODES = 16
"""The most modes of the curve that the rows share."""
_FINEST = 3e-6
"""No difference between neighbours is held tighter than this, or rounding would swamp the data."""


def differences(log_momentum: Array, chain: Array, order: int = ORDER) -> tuple[Array, Array]:
    """First cell and coefficients of each run of neighbours; their squares add up to ∫ (∂ⁿu)² d ln p.

    Every run has `ORDER` + 1 cells, of which one of a lower order uses some.
    """
    first = np.arange(len(chain) - order if len(chain) > ORDER else 0)
    at = log_momentum[first[:, None] + np.arange(order + 1)]
    usable = (chain[first] == chain[first + order]) & (np.diff(at) > 0).all(1)
    first, at = first[usable], at[usable]
    gaps = at[:, :, None] - at[:, None, :] + np.eye(order + 1)
    start, coefficients = np.minimum(first, len(chain) - ORDER - 1), np.zeros((len(first), ORDER + 1))
    used = math.factorial(order) / gaps.prod(-1) * np.sqrt((at[:, -1:] - at[:, :1]) / order)
    np.put_along_axis(coefficients, (first - start)[:, None] + np.arange(order + 1), used, axis=1)
    return start, coefficients


def curve_bases(momenta: Momenta, filled: Array) -> list[Array]:
    """The curves that rows share, (cells, modes): the bends of all, and a parabola for each charge.

    There are none if there is but one row.
    """
    basis = _curve_basis(momenta, filled)
    charges = np.unique(momenta.charge[filled])[1:] if basis.size else ()
    return [basis, *(basis[:, :2] * (momenta.charge == charge)[:, None] for charge in charges)]


def _curve_basis(momenta: Momenta, filled: Array) -> Array:
    """The curves for the rows of the `filled` cells.

    The first two are a line and a parabola. The rest have ∫ (∂³u)² d ln p = 1 and no such product with
    each other, so that the penalty on their sum is a constraint on each coefficient.
    """
    bins, chain = cell_bins(momenta.cells)[momenta.axis], momenta.chain
    counts = np.bincount(bins)
    log = (np.bincount(bins, np.log(momenta.centre)) / counts)[bins].round(9)
    known = np.unique(log[filled])
    if len(np.unique(chain[filled])) < 2 or len(known) <= ORDER:
        return np.zeros((len(log), 0))
    # Many bins are thinned, as only smooth modes are kept.
    knots = known[np.unique(np.linspace(0, len(known) - 1, 6 * _MODES).round().astype(int))]
    first, coefficients = differences(knots, np.zeros(len(knots)))
    matrix = np.zeros((len(first), len(knots)))
    np.put_along_axis(matrix, first[:, None] + np.arange(ORDER + 1), coefficients, axis=1)
    _, sizes, modes = np.linalg.svd(matrix, full_matrices=False)
    modes = (modes * np.sign(modes[:, -1:]) / sizes[:, None])[::-1][: _MODES - 2]
    centred = log - knots.mean()
    return np.column_stack([centred, centred**2 / 2, _cubic(knots, modes.T, log)])


def _cubic(knots: Array, values: Array, x: Array) -> Array:
    """Each column of `values`, interpolated through the four nearest knots."""
    near = (np.searchsorted(knots, x) - 2).clip(0, len(knots) - 4)[:, None] + np.arange(4)
    at, others = knots[near], ~np.eye(4, dtype=bool)
    ratios = np.where(
        others, (x[:, None] - at)[:, None, :] / (at[:, :, None] - at[:, None, :] + np.eye(4)), 1
    )
    return np.einsum("cn,cnm->cm", ratios.prod(-1), values[near])


@kernel
def _add_border(
    border: Array, first: Array, rows: Array, columns: Array, scale: Array, shared: Array
) -> None:
    for r in range(len(first)):
        for f in range(len(columns)):
            for i in range(rows.shape[2]):
                factor = rows[r, f, i] * scale[r, f]
                if factor != 0:
                    target = border[first[r] + i, columns[f] : columns[f] + shared.shape[1]]
                    for k in range(len(target)):
                        target[k] -= factor * shared[r, k]


class Squares(NamedTuple):
    """The residuals (runs, features), their slopes by the run's own parameters, and by the derivative."""

    residuals: Array
    rows: Array
    scale: Array


@dataclass(frozen=True, eq=False)
class Smoothness:
    """Cells are counted in the order of the parameters here, and only filled ones.

    Attributes
    ----------
    names
        Of the features: the yields but the first, then the missing shares.
    first, coefficients, kind, labels
        Of each run of cells. `kind` is 0 for a third derivative and 1 for a first, and `labels` counts the
        run's row and its bin on the momentum axis.
    shared, curves
        The derivatives of the modes of the rows' common curve, (runs, modes), and where their coefficients
        are among the parameters, (features, modes).
    yields, missing
        Which of a cell's parameters are smoothed. The first yield is the reference.
    least
        In each cell, a yield below which a species is as good as absent.
    idle
        The runs that hold a fixed yield, and so have no penalty, (runs, features).
    inside
        The share of each smoothed yield that lies inside the signal range, (cells, yields).
    roughness, default_roughness
        The expected size of each derivative, (kinds, features), as estimated and before.
    kink
        The squared pull beyond which the penalty gives way.
    robust
        Whether the tails are heavy yet; a fit starts without.
    error_floor
        For errors: by cell, the yield below which no difference is known. The logarithm of an absent species
        would hold its yields so tightly that rounding, and not the data, would decide their error.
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

    def _table(self, values: Array) -> Array:
        return values[: len(self.least) * self.per_cell].reshape(-1, self.per_cell)

    def _padded(self, values: Array) -> Array:
        return self._table(values)[:, self.yields].clip(0) + self.least[:, None]

    @cached_property
    def _sizes(self) -> Array:
        finest = _FINEST * np.linalg.norm(self.coefficients, axis=1, keepdims=True)
        return np.where(self.idle, 1e30, np.hypot(self.roughness[self.kind], finest))

    @cached_property
    def _cells(self) -> Array:
        return self.first[:, None] + np.arange(ORDER + 1)

    def residuals(self, values: Array) -> Array:
        """The derivatives, less those of the common curve, in units of their size: (runs, features)."""
        padded = self._padded(values)
        features = np.hstack([np.log(padded[:, 1:] / padded[:, :1]), self._table(values)[:, self.missing]])
        derivatives = np.einsum("rn,rnf->rf", self.coefficients, features[self._cells])
        return (derivatives - self.shared @ values[self.curves].T) / self._sizes

    def centred(self, values: Array, sigma: Array) -> Array:
        """The values with the common curve that suits their yields, under its constraints `sigma`."""
        values, residuals = values.copy(), self.residuals(values)
        for at, sizes, misses in zip(self.curves, self._sizes.T, residuals.T, strict=True):
            basis = self.shared / sizes[:, None]
            normal = basis.T @ basis + np.diag(sigma[at] ** -2)
            values[at] = np.linalg.solve(normal, basis.T @ (misses + basis @ values[at]))
        return values

    def penalty(self, values: Array) -> float:
        squares = self.residuals(values) ** 2
        return float((self.kink * np.log1p(squares / self.kink) if self.robust else squares).sum() / 2)

    def linearised(self, values: Array) -> Squares:
        """The penalty as a sum of squares around these values; weighted, if it is robust."""
        for known, linearised in self._last:
            if np.array_equal(known, values):
                return linearised
        residuals, padded, ratios = self.residuals(values), self._padded(values), len(self.yields) - 1
        weight = 1 / np.sqrt(1 + residuals**2 / self.kink) if self.robust else np.ones_like(residuals)
        scale, inverse = weight / self._sizes, self.coefficients[:, :, None] / padded[self._cells]
        if self.error_floor is not None:
            steepest = np.abs(inverse).max(1)
            tightness = scale[:, :ratios] * np.maximum(steepest[:, 1:], steepest[:, :1])
            scale[:, :ratios] /= np.hypot(1, tightness * self.error_floor[self.first, None])
        rows = np.zeros((len(self.first), len(self.names), ORDER + 1, self.per_cell))
        for f, column in enumerate([*self.yields[1:], *self.missing]):
            rows[:, f, :, column] = scale[:, [f]] * (
                inverse[:, :, f + 1] if f < ratios else self.coefficients
            )
            if f < ratios:
                rows[:, f, :, self.yields[0]] = -scale[:, [f]] * inverse[:, :, 0]
        linearised = Squares(residuals * weight, rows.reshape(*scale.shape, -1), scale)
        self._last[:] = [(values.copy(), linearised)]
        return linearised

    def times(self, values: Array, steps: Array) -> Array:
        """The change of the residuals, (runs, features, m), for steps (parameters, m)."""
        _, rows, scale = self.linearised(values)
        local = rows @ steps[self.first[:, None] * self.per_cell + np.arange(rows.shape[2])]
        return local - scale[..., None] * (self.shared @ steps[self.curves]).transpose(1, 0, 2)

    def transposed(self, values: Array, amounts: Array) -> Array:
        """The residuals' gradients times `amounts` (runs, features, m), summed: (parameters, m)."""
        _, rows, scale = self.linearised(values)
        columns = self.first[:, None, None] * self.per_cell + np.arange(rows.shape[2])
        starts, columns = np.arange(scale.size + 1) * rows.shape[2], np.broadcast_to(columns, rows.shape)
        out = np.zeros((len(values), amounts.shape[2]))
        pull_back(starts, columns.ravel(), rows.ravel(), amounts.reshape(scale.size, -1), out)
        out[self.curves] -= self.shared.T @ (amounts * scale[..., None]).transpose(1, 0, 2)
        return out

    def gradient(self, values: Array) -> Array:
        return self.transposed(values, self.linearised(values).residuals[..., None])[:, 0]

    def add_curvature(self, values: Array, matrix: Arrowhead) -> None:
        _, rows, scale = self.linearised(values)
        first, common = self.first * self.per_cell, self.curves - len(matrix.band)
        matrix.add_rows(np.repeat(first, len(self.names)), rows.reshape(scale.size, -1))
        if self.curves.size:
            _add_border(matrix.border, first, rows, common[:, 0].copy(), scale, self.shared)
            for at, factors in zip(common, scale.T, strict=True):
                basis = self.shared * factors[:, None]
                matrix.corner[np.ix_(at, at)] += basis.T @ basis

    def pulls(self, values: Array, signs: Callable[[Iterable[str]], Array]) -> Array:
        """Random gradients (parameters, draws) whose covariance is the penalty's curvature."""
        rows, bins = self.labels
        draws = signs(f"row {i}" for i in range(2 * rows.max() + 2))[2 * rows + self.kind]
        draws = draws * signs(f"momentum bin {b}" for b in range(bins.max() + 1))[bins]
        return self.transposed(values, draws[:, None] * signs(self.names))

    def floors(self, values: Array, low: Array) -> Array:
        """The lower limits for a straight step, given that `bend` follows it."""
        low, old = low.copy(), self._padded(values)
        least = self._table(low)[:, self.yields].clip(0) + self.least[:, None]
        self._table(low)[:, self.yields] = self._table(values)[:, self.yields] + old * np.log(least / old)
        return low

    def bend(self, values: Array, trial: Array) -> None:
        """Make a step in the yields straight in their logarithms, as the penalty sees them, in place.

        Each cell's total inside the range, which the data fix best, still changes as in the straight step.
        """
        old = self._padded(values)
        change = self._table(trial)[:, self.yields] - self._table(values)[:, self.yields]
        # Beyond a few e-folds of growth, the straight step that the data ask for is the better guess.
        new = old * np.exp((change / old).clip(-30, 2)) * (change / old - 1).clip(1)
        before, straight, bent = (np.vecdot(each, self.inside)[:, None] for each in (old, old + change, new))
        self._table(trial)[:, self.yields] = (
            new * np.maximum(straight, 0.1 * before) / bent - self.least[:, None]
        )
