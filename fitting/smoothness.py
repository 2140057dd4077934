"""The penalty that keeps the composition smooth in momentum.

It acts on the logarithm of each species' share of its cell, so a cell's total stays free, and on the
shares of tracks that lack a second signal. Its tails are heavy: where peaks are apart and the data
show a kink, such as an acceptance edge, the penalty gives way.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from idfit.fitting.arrowhead import pull_back
from idfit.templates.axes import Array

ORDER = 3
_TAILS = 8.0


def differences(log_momentum: Array, chain: Array) -> tuple[Array, Array]:
    """First cell and coefficients of each run of neighbours; their squares add up to ∫ (∂ⁿu)² d ln p."""
    first = np.arange(max(len(chain) - ORDER, 0))
    first = first[(chain[first] == chain[first + ORDER]) & (chain[first] >= 0)]
    at = log_momentum[first[:, None] + np.arange(ORDER + 1)]
    gaps = at[:, :, None] - at[:, None, :] + np.eye(ORDER + 1)
    step = np.abs(at[:, -1:] - at[:, :1]) / ORDER
    return first, math.factorial(ORDER) / gaps.prod(-1) * np.sqrt(step)


@dataclass(frozen=True, eq=False)
class Smoothness:
    """Cells are counted in the order of the parameters here.

    Attributes
    ----------
    yields, missing
        Which of a cell's parameters are smoothed.
    inside
        The share of each yield that is inside the signal range, (cells, yields).
    least
        A share of the cell below which a species is as good as absent.
    roughness
        The expected size of the derivative, for each yield and then each missing share.
    robust
        Whether the tails are heavy yet; a fit starts without.
    """

    names: tuple[str, ...]
    first: Array
    coefficients: Array
    per_cell: int
    yields: Array
    missing: Array
    inside: Array
    least: float
    roughness: Array
    robust: bool = False

    def _table(self, values: Array) -> Array:
        return values[: len(self.inside) * self.per_cell].reshape(-1, self.per_cell)

    def _shares(self, values: Array) -> tuple[Array, Array]:
        yields = self._table(values)[:, self.yields]
        total = np.maximum((yields * self.inside).sum(1, keepdims=True), 1e-100)
        return yields / total, total

    def residuals(self, values: Array) -> Array:
        """The derivatives in units of their expected size, (runs, features)."""
        shares = np.log(self._shares(values)[0].clip(0) + self.least)
        features = np.concatenate([shares, self._table(values)[:, self.missing]], axis=1)
        runs = features[self.first[:, None] + np.arange(ORDER + 1)]
        return np.einsum("rn,rnf->rf", self.coefficients, runs) / self.roughness

    def penalty(self, values: Array) -> float:
        squares = self.residuals(values) ** 2
        return float((_TAILS * np.log1p(squares / _TAILS) if self.robust else squares).sum() / 2)

    def linearised(self, values: Array) -> tuple[Array, Array, Array]:
        """Residuals, the first parameter of each one's gradient, and the gradients; weighted if robust."""
        residuals, (shares, total), k = self.residuals(values), self._shares(values), len(self.yields)
        slopes = np.zeros((len(shares), len(self.roughness), self.per_cell))
        by_yield = np.eye(k) - shares[:, :, None] * self.inside[:, None, :]
        by_yield /= (total * (shares.clip(0) + self.least))[:, :, None]
        slopes[:, :k, self.yields] = by_yield
        slopes[:, k + np.arange(len(self.missing)), self.missing] = 1
        weight = 1 / np.sqrt(1 + residuals**2 / _TAILS) if self.robust else np.ones_like(residuals)
        rows = np.einsum(
            "rn,rnfp,rf->rfnp",
            self.coefficients,
            slopes[self.first[:, None] + np.arange(ORDER + 1)],
            weight / self.roughness,
        )
        first = np.repeat(self.first * self.per_cell, len(self.roughness))
        return (residuals * weight).ravel(), first, np.ascontiguousarray(rows.reshape(len(first), -1))

    def restrain(self, values: Array, trial: Array) -> None:
        """Bend steps that would take a yield to zero, as the penalty sees its logarithm."""
        offset = self.least * self._shares(values)[1]
        old, new = (self._table(v)[:, self.yields] + offset for v in (values, trial))
        ratio = new / old
        bent = np.where(ratio < 0.5, 0.5 / (2 - 2 * np.minimum(ratio, 0.5)), ratio)
        self._table(trial)[:, self.yields] = old * bent - offset


def spread_rows(first: Array, rows: Array, amounts: Array, size: int) -> Array:
    """The sum of the rows times `amounts` (rows, m), as vectors over all parameters."""
    width = rows.shape[1]
    columns = (first[:, None] + np.arange(width)).ravel()
    return pull_back(np.arange(len(first) + 1) * width, columns, rows.ravel(), amounts, size)
