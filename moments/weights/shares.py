"""How the analysed tracks of each species are shared among the cells.

A response pooled over cells needs these shares. Where a selection of tracks (a class, window or
acceptance) consists of whole cells of the fitted sample, they are the fitted yields. Otherwise they
are solved from each cell's own ⟨W⟩. Where bands cross, that has no solution; the blind direction
then follows the fitted yields, scaled to the selection's tracks per cell and per species.

A selection may also have its own gain or matching rate. If the weights of these modes were summed too, their
mean amplitudes are measured, and the selection's response is that at these amplitudes.

The kernels take their arrays with the cells last, so that loops over the cells vectorise.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from idfit.moments.replica_layout import ReplicaLayout
from idfit.moments.weights.features import Features
from idfit.moments.weights.identities import TemplateSet
from idfit.utilities import kernel

# Directions of a cell's ⟨W⟩ matrix with a smaller eigenvalue than this count as blind.
_BLIND = 0.01
_RIDGE = 1e-6
_NOMINAL_ITERATIONS = 20
_REPLICA_ITERATIONS = 3
_AMPLITUDE_ITERATIONS = 3
# The prior on the mean drift of a selection, in units of what one track of known species measures.
_DRIFT_PRIOR = 0.5
FEW_TRACKS = 300
"""A selection with fewer tracks has no composition that could be measured."""


class InvertedCells(NamedTuple):
    """The inverse of each cell's ⟨W⟩ matrix, without the directions in which species cannot be told apart.

    Attributes
    ----------
    inverse
        (…, cells, species, identities).
    noise
        The variance of a solved yield over that of a count, (…, cells, species).
    blind
        The share of each yield that lies in the directions left out, (…, cells, species).
    """

    inverse: np.ndarray
    noise: np.ndarray
    blind: np.ndarray


def invert_cells(matrices: np.ndarray, yields: np.ndarray) -> InvertedCells:
    """For matrices (…, cells, identities, species), made with the positive `yields` (cells, species)."""
    root = np.sqrt(yields)
    scaled = matrices * root[:, None, :] / root[:, :, None]
    # This inverts each singular value s as s³/(s⁴ + _BLIND⁴).
    square = scaled.mT @ scaled
    inverse = np.linalg.solve(square @ square + _BLIND**4 * np.eye(root.shape[1]), square @ scaled.mT)
    kept = inverse @ scaled
    return InvertedCells(
        inverse=inverse * root[:, :, None] / root[:, None, :],
        noise=np.abs(np.sum(kept * inverse, axis=-1)),
        blind=1 - np.diagonal(kept, axis1=-2, axis2=-1),
    )


def _cells_last(array: np.ndarray, axis: int) -> np.ndarray:
    return np.ascontiguousarray(np.moveaxis(array, axis, -1))


@kernel(fastmath={"contract"})
def _add_products(matrices: np.ndarray, vectors: np.ndarray, factor: float, out: np.ndarray) -> None:
    """out[p, cell] += factor × Σ_j matrices[p, j, cell] × vectors[j, cell]."""
    for p in range(len(out)):
        for j in range(len(vectors)):
            for c in range(vectors.shape[1]):
                out[p, c] += factor * matrices[p, j, c] * vectors[j, c]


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
            if other != i:
                factor = system[other, i] / system[i, i]
                for j in range(k + 1):
                    system[other, j] -= factor * system[i, j]
    for i in range(k):
        system[i, k] /= system[i, i]
    return system[:, k]


@kernel(error_model="numpy", fastmath={"reassoc", "contract"})
def _scaled_yields(
    yields: np.ndarray, matrices: np.ndarray, observed: np.ndarray, scales: np.ndarray, iterations: int
) -> np.ndarray:
    """The fitted `yields`, scaled to one selection's tracks in each cell and to its ⟨W⟩ of each species.

    `yields` and `observed` are (species, cells), and `matrices` are (identities, species, cells). The factor
    on each species starts from `scales`, which are changed in place.
    """
    k, cells = yields.shape
    tracks, by_cell, summed = np.zeros(cells), np.empty(cells), np.zeros(k)
    totals, missing, updated, pooled = np.empty(k), np.empty(k), np.empty(k), np.empty((k, k))
    for p in range(k):
        total = 0.0
        for c in range(cells):
            tracks[c] += observed[p, c]
            total += observed[p, c]
        summed[p] = total
    scaled: np.ndarray = np.empty((k, cells))
    for _ in range(iterations):
        by_cell[:] = 0.0
        for j in range(k):
            scale, missing[j] = scales[j], summed[j]
            for c in range(cells):
                by_cell[c] += scale * yields[j, c]
        for c in range(cells):
            by_cell[c] = tracks[c] / by_cell[c]
        for j in range(k):
            total = 0.0
            for c in range(cells):
                scaled[j, c] = by_cell[c] * yields[j, c]
                total += scaled[j, c]
            totals[j] = max(scales[j] * total, 1e-300)
            for p in range(k):
                total = 0.0
                for c in range(cells):
                    total += scaled[j, c] * matrices[p, j, c]
                pooled[p, j] = scales[j] * total / totals[j]
                missing[p] -= scales[j] * total
        for j, change in enumerate(_least_squares(pooled, missing)):
            updated[j] = scales[j] * min(max(1 + change / totals[j], 0.2), 5.0)
            scales[j] = min(max(updated[j], 1e-3), 1e3)
    for j in range(k):
        scale = updated[j]
        for c in range(cells):
            scaled[j, c] *= scale
    return scaled


@kernel
def _replica_yields(
    yields: np.ndarray,
    change: np.ndarray,
    observed: np.ndarray,
    share: float,
    matrices: np.ndarray,
    inverse: np.ndarray,
    solution: np.ndarray,
    scales: np.ndarray,
) -> np.ndarray:
    """The yields (selections, species, cells) of a replica, from the last four arguments, which are nominal.

    `observed` comes from this `share` of the events, and the ⟨W⟩ matrices have moved by `change`. There are
    either `matrices` and an `inverse` for each selection, or one of each for all.
    """
    out: np.ndarray = np.empty(observed.shape)
    moved = np.empty(change.shape)
    for s in range(len(observed)):
        own = s % len(matrices)
        if s == own:
            for p, j in np.ndindex(change.shape[:2]):
                for c in range(change.shape[2]):
                    moved[p, j, c] = matrices[own, p, j, c] + change[p, j, c]
        found = _scaled_yields(yields, moved, observed[s], scales[s].copy(), _REPLICA_ITERATIONS)
        excess = observed[s].copy()
        _add_products(matrices[own], found, -1.0, excess)
        _add_products(change, solution[s], -share, excess)
        _add_products(inverse[own], excess, 1.0, found)
        for j, c in np.ndindex(found.shape):
            out[s, j, c] = found[j, c]
    return out


def _prior_variances(features: Features, yields: np.ndarray) -> np.ndarray:
    """Of the amplitude of each mode. A matching rate or a share of mismatch may differ by its own size."""
    slopes = np.einsum("cnp,cpn->n", features.sensors, features.modes_on(yields))
    squares = features.sums_of_squares(features.sensors, np.ones(len(yields)))
    of_one_track = np.divide(squares * yields.sum(), slopes**2, out=np.zeros(len(slopes)), where=slopes != 0)
    return np.where(np.arange(features.modes) < features.drift_modes, _DRIFT_PRIOR**2 * of_one_track, 1.0)


class _Solution:
    """The yields and mean amplitudes of the selections that have to be solved, and their replicas."""

    def __init__(self, chosen: TemplateSet, observed: np.ndarray, features: Features | None) -> None:
        """`observed` is (subsamples, selections, features, cells)."""
        self._chosen, self._observed, self._features = chosen, observed, features
        self._total = observed.sum(axis=0)
        selections, self._species = len(self._total), chosen.yields.shape[1]
        self._nominal = chosen.w_matrices if features is None else features.to_species
        self._scales = np.ones((selections, self._species))
        self.amplitudes = np.zeros((selections, 0 if features is None else features.modes))
        self._solve(_NOMINAL_ITERATIONS)
        if features is not None and features.modes:
            for _ in range(_AMPLITUDE_ITERATIONS):
                self._prepare_amplitudes(features)
                kept = np.einsum(
                    "smpc,spnc,sn->sm", self._sensors, self._to_modes, self.amplitudes, optimize=True
                )
                self.amplitudes = kept + self._measured(self._total, 1.0, np.zeros(self._responses.shape[1:]))
                self._solve(_REPLICA_ITERATIONS)
            self._prepare_amplitudes(features)
            self._offset = self._measured(self._total, 1.0, np.zeros(self._responses.shape[1:]))

    def _solve(self, iterations: int) -> None:
        """Solve each cell at the present amplitudes."""
        k, yields, responses = self._species, self._chosen.yields, self._nominal[None]
        if self._features is not None and self.amplitudes.any():
            responses = np.array([self._features.at(each).to_species for each in self.amplitudes])
        self.inverted = invert_cells(responses[:, :, :k], yields)
        self._responses = _cells_last(responses, 1)
        self._matrices = np.ascontiguousarray(self._responses[:, :k])
        self._inverse = _cells_last(self.inverted.inverse, 1)
        self.prior, self._yields = np.empty((2, len(self._total), k, len(yields)))
        by_species = _cells_last(yields, 0)
        for s, total in enumerate(self._total[:, :k]):
            own, excess = s % len(responses), total.copy()
            self.prior[s] = _scaled_yields(
                by_species, self._matrices[own], excess, self._scales[s], iterations
            )
            self._yields[s] = self.prior[s]
            _add_products(self._matrices[own], self.prior[s], -1.0, excess)
            _add_products(self._inverse[own], excess, 1.0, self._yields[s])

    def _prepare_amplitudes(self, features: Features) -> None:
        """The weights that measure each selection's amplitudes, and what these do to its summed features.

        The amplitudes have Gaussian priors, so that those which few tracks cannot tell stay near zero.
        """
        fitted = self._chosen.yields
        priors = np.diag(_prior_variances(features, fitted))
        sensors, to_modes = [], []
        for s, yields in enumerate(self._yields):
            own = s % len(self._responses)
            residual = features.sensors.copy()
            response = np.moveaxis(self._responses[own], -1, 0)
            residual[:, :, : self._species] -= features.sensors @ response @ self.inverted.inverse[own]
            to_modes.append(features.at(self.amplitudes[s]).modes_on(yields.T))
            slopes = (residual @ to_modes[-1]).sum(axis=0)
            fractions = self._total[s, : self._species].sum(axis=0).clip(0) / fitted.sum(axis=1)
            noise = np.tensordot(fractions, residual @ features.products @ residual.mT, 1)
            covariance = slopes @ priors @ slopes.T + noise
            unit = 1 / np.sqrt(np.maximum(np.diag(covariance), 1e-300))
            inverse = np.linalg.pinv(covariance * np.outer(unit, unit), 1e-12, True) * np.outer(unit, unit)
            sensors.append(priors @ slopes.T @ inverse @ residual)
        self._sensors, self._to_modes = (_cells_last(np.array(each), 1) for each in (sensors, to_modes))

    def _measured(self, observed: np.ndarray, share: float, change: np.ndarray) -> np.ndarray:
        """How far the amplitudes (selections, modes) in a `share` of the events exceed the present ones."""
        excess = observed / share
        for s, yields in enumerate(self._yields):
            _add_products(self._responses[s % len(self._responses)], yields, -1.0, excess[s])
            _add_products(change, yields, -1.0, excess[s])
        sensors = self._sensors.reshape(*self.amplitudes.shape, -1)
        return np.asarray(sensors @ excess.reshape(len(excess), -1, 1))[:, :, 0]

    def at(
        self, yields: np.ndarray, response: np.ndarray, row: int, alone: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """As `Shares.at`."""
        observed, share, k = self._total, 1.0, self._species
        if row and alone:
            observed = len(self._observed) * self._observed[row - 1]
        elif row:
            observed, share = observed - self._observed[row - 1], 1 - 1 / len(self._observed)
        change, steps = _cells_last(response - self._nominal, 0), np.zeros(self.amplitudes.shape)
        identities = observed[:, :k]
        if steps.size:
            steps = self._measured(observed, share, change) - self._offset
            identities = identities - share * (steps[:, None, None] @ self._to_modes[:, :k])[:, :, 0]
        found = _replica_yields(
            yields=_cells_last(np.maximum(yields, 0.1 * self._chosen.yields), 0),
            change=change[:k],
            observed=np.ascontiguousarray(identities),
            share=share,
            matrices=self._matrices,
            inverse=self._inverse,
            solution=self._yields,
            scales=self._scales,
        )
        return found.swapaxes(1, 2), steps


class Shares:
    """The yields per cell, (selections, cells, species), of selections that use one set of templates.

    `observed` holds the identities, or all `features`, summed per (subsample, selection, feature, cell). It
    is None if the selections are whole cells of the fitted sample. `occupied` marks the cells that each has.

    Attributes
    ----------
    solved
        Whether each selection differs from whole cells of the fitted sample.
    nominal, variance
        The yields, and their variances.
    smooth
        Positive yields: the fitted ones, scaled to the selection.
    fallback
        Positive yields that stand in where a species is too rare for its shares to be measured.
    assumed
        (selections, species): the share whose cells are blind, so that it follows the fitted yields.
    amplitudes
        (selections, modes): the mean of each mode of the features.
    """

    def __init__(
        self,
        chosen: TemplateSet,
        observed: np.ndarray | None,
        occupied: np.ndarray,
        columns: ReplicaLayout,
        features: Features | None = None,
    ) -> None:
        self._alone, self._occupied = columns.alone, occupied[:, :, None]
        fitted, species = self._occupied * chosen.yields, chosen.yields.shape[1]
        self.solved = np.zeros(len(occupied), dtype=bool)
        self.nominal, self.variance, self.smooth, self.fallback = (fitted.copy() for _ in range(4))
        self.assumed = np.zeros((len(occupied), species))
        self.amplitudes = np.zeros((len(occupied), 0 if features is None else features.modes))
        self._solution: _Solution | None = None
        if observed is None:
            return

        tracks = observed[:, :, :species].sum(axis=(0, 2))
        # Identities in single precision add up to 1 only within their rounding.
        whole = np.isclose(tracks, occupied * chosen.counts.sum(axis=1), rtol=1e-7, atol=0.5).all(axis=1)
        self.solved = ~whole | (chosen.replicas is None)
        scale = tracks.sum(axis=1) / np.maximum(fitted.sum(axis=(1, 2)), 1e-300)
        self.fallback *= np.where(scale > 0, scale, 1.0)[:, None, None]
        if not self.solved.any():
            return

        solved = self.solved
        solution = _Solution(chosen, observed if solved.all() else observed[:, solved], features)
        self._solution, self.amplitudes[solved] = solution, solution.amplitudes
        nominal = chosen.w_matrices if features is None else features.to_species
        self.nominal[solved] = solution.at(chosen.yields, nominal, 0, False)[0]
        self.smooth[solved] = prior = solution.prior.swapaxes(1, 2).clip(0)
        composition = chosen.yields / chosen.yields.sum(axis=1, keepdims=True)
        self.variance[solved] = np.abs(tracks[solved, :, None]) * composition * solution.inverted.noise
        blind = (prior * solution.inverted.blind).sum(axis=1)
        self.assumed[solved] = blind / np.maximum(prior.sum(axis=1), 1e-300)

    def at(self, yields: np.ndarray, response: np.ndarray, row: int) -> tuple[np.ndarray, np.ndarray]:
        """The yields, and the changes of the `amplitudes`, in row `row` of `ReplicaLayout.vary`.

        The templates have these `yields` (cells, species) and this `response` (cells, features, species).
        """
        if self._solution is not None and self.solved.all():
            return self._solution.at(yields, response, row, self._alone)
        found, steps = self._occupied * yields, np.zeros(self.amplitudes.shape)
        if self._solution is not None:
            found[self.solved], steps[self.solved] = self._solution.at(yields, response, row, self._alone)
        return found, steps


def measured(totals: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """Whether yields summed over cells are far enough above zero for shares to be taken of them."""
    return totals > 3 * np.sqrt(np.maximum(variances, 1e-300))
