"""How the analysed tracks of each species are shared among the cells.

A response pooled over cells needs these shares. Where a selection of tracks (a class, window or
acceptance) consists of whole cells of the fitted sample, they are the fitted yields. Otherwise they
are solved from each cell's own ⟨W⟩. Where bands cross, that has no solution; the blind direction
then follows the fitted yields, scaled to the selection's tracks per cell and per species.

If the modes' weights were summed too, the selection's own mean drift is measured and taken out first.
"""

from __future__ import annotations

import numpy as np

from idfit.moments.estimate import Columns
from idfit.moments.weights.duals import mode_duals
from idfit.moments.weights.features import Features
from idfit.moments.weights.identities import TemplateSet
from idfit.utilities import kernel

# Directions of a cell's ⟨W⟩ matrix with a smaller eigenvalue than this count as blind.
_BLIND = 0.01
_RIDGE = 1e-6
_NOMINAL_ITERATIONS = 20
_REPLICA_ITERATIONS = 3
_DRIFT_ITERATIONS = 2
FEW_TRACKS = 300
"""A selection with fewer tracks has no composition that could be measured."""


def _cells_last(array: np.ndarray, axis: int = -2) -> np.ndarray:
    """The same array with the cells, on `axis`, adjacent in memory, so that loops over them vectorise."""
    return np.moveaxis(np.ascontiguousarray(np.moveaxis(array, axis, -1)), -1, axis)


@kernel(fastmath={"contract"})
def _add_products(matrices: np.ndarray, vectors: np.ndarray, factor: float, out: np.ndarray) -> None:
    k = vectors.shape[1]
    for s in range(len(vectors)):
        for p in range(len(matrices)):
            for j in range(0, k - 1, 2):
                for c in range(vectors.shape[2]):
                    pair = matrices[p, j, c] * vectors[s, j, c] + matrices[p, j + 1, c] * vectors[s, j + 1, c]
                    out[s, p, c] += factor * pair
            for c in range(vectors.shape[2] * (k % 2)):
                out[s, p, c] += factor * matrices[p, k - 1, c] * vectors[s, k - 1, c]


def _added(start: np.ndarray, factor: float, matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Add matrices (cells, p, j) on vectors (selections, cells, j) to `start`, in place where it can."""
    given = (matrices.transpose(1, 2, 0), vectors.swapaxes(1, 2))
    _add_products(
        *map(np.ascontiguousarray, given), factor, out := np.ascontiguousarray(start.swapaxes(1, 2))
    )
    return out.swapaxes(1, 2)


@kernel(error_model="numpy")
def _least_squares(matrix: np.ndarray, right: np.ndarray) -> np.ndarray:
    """For a matrix whose entries are at most about 1. Directions far weaker than `_RIDGE` are left out."""
    k = len(right)
    system = np.zeros((k, k + 1))
    for i in range(k):
        system[i, i] = _RIDGE**2
        for p in range(k):
            system[i, k] += matrix[p, i] * right[p]
            for j in range(k):
                system[i, j] += matrix[p, i] * matrix[p, j]
    for i in range(k):
        for other in range(k):
            factor = system[other, i] / system[i, i] * (other != i)
            for j in range(k + 1):
                system[other, j] -= factor * system[i, j]
    for i in range(k):
        system[i, k] /= system[i, i]
    return system[:, k]


@kernel(error_model="numpy", fastmath={"reassoc", "contract"})
def _scale_yields(
    yields: np.ndarray,
    weighted: np.ndarray,
    observed: np.ndarray,
    scales: np.ndarray,
    iterations: int,
    prior: np.ndarray,
) -> None:
    """`Shares._prior` with the cells last. `weighted` is ⟨W⟩ times the yields; `scales` change in place."""
    k, cells = yields.shape
    tracks, by_cell = np.empty(cells), np.empty(cells)
    summed, totals, missing, updated = np.empty(k), np.empty(k), np.empty(k), np.empty(k)
    pooled = np.empty((k, k))
    for s in range(len(observed)):
        tracks[:] = 0.0
        for p in range(k):
            total = 0.0
            for c in range(cells):
                tracks[c] += observed[s, p, c]
                total += observed[s, p, c]
            summed[p] = total
        for _ in range(iterations):
            by_cell[:] = 0.0
            for j in range(k):
                scale, missing[j] = scales[s, j], summed[j]
                for c in range(cells):
                    by_cell[c] += scale * yields[j, c]
            for c in range(cells):
                by_cell[c] = tracks[c] / by_cell[c]
            for j in range(k):
                total = 0.0
                for c in range(cells):
                    total += by_cell[c] * yields[j, c]
                totals[j] = max(scales[s, j] * total, 1e-300)
                for p in range(k):
                    total = 0.0
                    for c in range(cells):
                        total += by_cell[c] * weighted[p, j, c]
                    pooled[p, j] = scales[s, j] * total / totals[j]
                    missing[p] -= scales[s, j] * total
            for j, change in enumerate(_least_squares(pooled, missing)):
                updated[j] = scales[s, j] * min(max(1 + change / totals[j], 0.2), 5.0)
                scales[s, j] = min(max(updated[j], 1e-3), 1e3)
        for j in range(k):
            scale = updated[j]
            for c in range(cells):
                prior[s, j, c] = by_cell[c] * yields[j, c] * scale


@kernel
def _solved(
    yields: np.ndarray,
    matrices: np.ndarray,
    observed: np.ndarray,
    share: float,
    nominal: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray],
) -> np.ndarray:
    """`Shares._solve` with the cells last, and one selection at a time, which fits the processor's cache."""
    usual, inverse, solution, scales = nominal
    weighted, change, out = np.empty(usual.shape), np.empty(usual.shape), np.empty(observed.shape)
    for p, j in np.ndindex(usual.shape[:2]):
        for c in range(usual.shape[2]):
            weighted[p, j, c] = matrices[p, j, c] * yields[j, c]
            change[p, j, c] = matrices[p, j, c] - usual[p, j, c]
    for s in range(len(observed)):
        prior, excess = out[s : s + 1], observed[s : s + 1].copy()
        _scale_yields(yields, weighted, excess, scales[s : s + 1].copy(), _REPLICA_ITERATIONS, prior)
        _add_products(usual, prior, -1.0, excess)
        _add_products(change, solution[s : s + 1], -share, excess)
        _add_products(inverse, excess, 1.0, prior)
    return out


class Shares:
    """The yields per cell, (selections, cells, species), of selections that use one set of templates.

    `observed` holds the identities, or all `features`, summed per (subsample, selection, cell). It is None
    if the selections are whole cells of the fitted sample. `occupied` marks the cells that each can have.
    All arrays have only the given `cells` of the templates.
    """

    def __init__(
        self,
        chosen: TemplateSet,
        observed: np.ndarray | None,
        occupied: np.ndarray,
        columns: Columns,
        features: Features | None = None,
        cells: np.ndarray | slice = slice(None),
    ) -> None:
        self._yields, self._observed, self._alone = chosen.yields[cells], observed, columns.alone
        self._occupied, self._k = occupied[:, :, None], chosen.yields.shape[1]
        self._features = features if features is not None and features.modes else None
        self._drift: tuple[np.ndarray, np.ndarray, np.ndarray] | None = None
        fitted = self._occupied * self._yields
        self.solved = np.zeros(len(occupied), dtype=bool)
        self.nominal, self.variance = fitted.copy(), fitted.copy()
        self.assumed = np.zeros((len(occupied), fitted.shape[2]))
        """The share of each species whose cells are blind, so that it follows the fitted yields."""
        if observed is not None:
            self._total = observed.sum(axis=0)
            tracks = self._total[:, :, : self._k].sum(axis=2)
            # Identities in single precision add up to 1 only within their rounding.
            fitted_tracks = occupied * chosen.counts.sum(axis=1)[cells]
            whole = np.isclose(tracks, fitted_tracks, rtol=1e-7, atol=0.5).all(axis=1)
            self.solved = ~whole | (chosen.replicas is None)
            scale = tracks.sum(axis=1) / np.maximum(fitted.sum(axis=(1, 2)), 1e-300)
            fitted = fitted * np.where(scale > 0, scale, 1.0)[:, None, None]
        if self.solved.any():
            solved = slice(None) if self.solved.all() else self.solved
            self._observed = _cells_last(self._observed[:, solved])  # type: ignore[index]
            self._total = _cells_last(self._total[solved])
            self._prepare(_cells_last(chosen.w_matrices[cells], 0))
        self.fallback = fitted
        """Positive yields that stand in where a species is too rare for its shares to be measured."""

    def _prepare(self, matrices: np.ndarray) -> None:
        yields = self._yields
        root = np.sqrt(yields)
        values, vectors = np.linalg.eigh(matrices * root[:, None, :] / root[:, :, None])
        gains = values**3 / (values**4 + _BLIND**4)
        inverse = (vectors * gains[:, None, :]) @ vectors.transpose(0, 2, 1)
        self._matrices = matrices
        self._inverse = _cells_last(inverse * root[:, :, None] / root[:, None, :], 0)

        self._scales = np.ones((len(self._total), self._k))
        total = self._total[:, :, : self._k]
        for iteration in range(1 + _DRIFT_ITERATIONS if self._features else 1):
            if self._features and iteration:
                self._prepare_drift(self._features)
                total = self._without_drift(self._total, self._features.to_species)
            steps = _REPLICA_ITERATIONS if iteration else _NOMINAL_ITERATIONS
            prior = self._prior(total, steps)
            excess = _added(total.copy("K"), -1.0, matrices, prior)
            self._solution = _added(prior.copy("K"), 1.0, self._inverse, excess)
        self.nominal[self.solved] = self._solve(yields, matrices, total)

        per_track = yields / yields.sum(axis=1, keepdims=True)
        per_track *= np.einsum("cjn,cn->cj", vectors**2, gains**2 * values)
        self.variance[self.solved] = np.abs(total.sum(axis=2, keepdims=True)) * per_track
        blind = np.einsum("cjn,cn->cj", vectors**2, 1 - gains * values)
        self.assumed[self.solved] = (prior * blind).sum(axis=1) / np.maximum(prior.sum(axis=1), 1e-300)

    def _prepare_drift(self, features: Features) -> None:
        """From the present solution: the weights that measure each selection's drift, and what it does."""
        k, yields = self._k, self._solution
        residual = np.tile(np.eye(k + features.modes)[k:], (len(features.table), 1, 1))
        residual[:, :, :k] = -features.to_species[:, k:] @ self._inverse
        to_modes = np.einsum("cpmj,gcj->gcpm", features.to_modes, yields)
        duals = np.array([mode_duals(residual, each) for each in to_modes])
        duals *= (yields.sum(axis=(1, 2)) > FEW_TRACKS)[:, None, None, None]
        self._drift = duals.swapaxes(1, 2).reshape(len(duals), features.modes, -1), to_modes[:, :, :k], yields

    def _without_drift(self, observed: np.ndarray, to_species: np.ndarray, share: float = 1.0) -> np.ndarray:
        """The summed identities at zero drift. `observed` comes from this `share` of the events."""
        if self._drift is None:
            return observed
        duals, to_modes, yields = self._drift
        excess = _added(observed.copy("K"), -share, to_species, yields)
        amplitudes = duals @ excess.reshape(len(excess), -1, 1)
        return np.asarray(
            observed[:, :, : self._k] - np.einsum("gcpm,gm->gcp", to_modes, amplitudes[:, :, 0])
        )

    def _prior(self, observed: np.ndarray, iterations: int) -> np.ndarray:
        """The fitted yields, scaled to the tracks of each cell and to the ⟨W⟩ of each species."""
        yields = self._yields
        given = (yields.T, (self._matrices * yields[:, None, :]).transpose(1, 2, 0), observed.swapaxes(1, 2))
        prior = np.empty(given[2].shape)
        _scale_yields(*map(np.ascontiguousarray, given), self._scales, iterations, prior)
        return prior.swapaxes(1, 2)

    def _solve(
        self, yields: np.ndarray, matrices: np.ndarray, observed: np.ndarray, share: float = 1.0
    ) -> np.ndarray:
        """`observed` comes from this `share` of the events."""
        yields = np.maximum(yields, 0.1 * self._yields)
        given = (yields.T, matrices.transpose(1, 2, 0), observed.swapaxes(1, 2))
        ours = (self._matrices.transpose(1, 2, 0), self._inverse.transpose(1, 2, 0))
        nominal = (*ours, self._solution.swapaxes(1, 2), self._scales)
        return _solved(*map(np.ascontiguousarray, given), share, nominal).swapaxes(1, 2)

    def at(self, yields: np.ndarray, matrices: np.ndarray, row: int) -> np.ndarray:
        """The yields for row `row` of `Columns.vary`, and templates with this response (cells, p, j)."""
        solution = None
        if self._observed is not None and self.solved.any():
            observed, share, n = self._total, 1.0, len(self._observed)
            if row and self._alone:
                observed = n * self._observed[row - 1]
            elif row:
                observed, share = observed - self._observed[row - 1], 1 - 1 / n
            observed = self._without_drift(observed, matrices, share)
            solution = self._solve(yields, matrices[:, : self._k], observed, share)
            if self.solved.all():
                return solution
        shares = (self._occupied.swapaxes(1, 2) * np.ascontiguousarray(yields.T)).swapaxes(1, 2)
        if solution is not None:
            shares[self.solved] = solution
        return shares


def measured(totals: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """Whether yields summed over cells are far enough above zero for shares to be taken of them."""
    return totals > 3 * np.sqrt(np.maximum(variances, 1e-300))
