"""How the analysed tracks of each species are distributed over the cells.

A response that is averaged over cells needs these yields. Where a selection of tracks (a class, window or
acceptance) consists of whole cells of the fitted sample, they are the fitted yields. Otherwise they are
unfolded from each cell's own ⟨W⟩. Where bands cross, the ⟨W⟩ matrix is nearly singular. Along its degenerate
("blind") direction, the yields then follow a prior: the fitted yields, scaled to the selection's tracks in
each cell and of each species.

A selection may also have its own gain or matching rate. If the weights of these modes were summed too, their
mean amplitudes are measured, and the selection's response is evaluated at these amplitudes.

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
        The regularised inverse, (…, cells, species, identities).
    noise
        The variance of an unfolded yield divided by that of a plain count, (…, cells, species).
    blind
        The share of each yield that lies in the directions left out, (…, cells, species).
    """

    inverse: np.ndarray
    noise: np.ndarray
    blind: np.ndarray


def invert_cells(matrices: np.ndarray, yields: np.ndarray) -> InvertedCells:
    """Invert the ⟨W⟩ matrix of each cell, with a smooth cut-off on its small singular values.

    `matrices` is (…, cells, identities, species). `yields` (cells, species) are the positive yields from
    which the identities were made.
    """
    root_yields = np.sqrt(yields)
    scaled = matrices * root_yields[:, None, :] / root_yields[:, :, None]
    # This inverts each singular value s as s³/(s⁴ + _BLIND⁴).
    gram = scaled.mT @ scaled
    inverse = np.linalg.solve(gram @ gram + _BLIND**4 * np.eye(root_yields.shape[1]), gram @ scaled.mT)
    resolution = inverse @ scaled
    return InvertedCells(
        inverse=inverse * root_yields[:, :, None] / root_yields[:, None, :],
        noise=np.abs(np.sum(resolution * inverse, axis=-1)),
        blind=1 - np.diagonal(resolution, axis1=-2, axis2=-1),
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
    """Solve matrix @ x = right by least squares with the ridge `_RIDGE`, for a small square matrix A.

    This solves (AᵀA + _RIDGE² I) x = Aᵀ right by Gauss–Jordan elimination. The entries of A must be at most
    about 1. Directions far weaker than `_RIDGE` are left out.
    """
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
    species, cells = yields.shape
    tracks = np.zeros(cells)
    cell_factors = np.empty(cells)
    observed_totals = np.zeros(species)
    totals = np.empty(species)
    residual = np.empty(species)
    new_scales = np.empty(species)
    pooled_matrix = np.empty((species, species))
    for p in range(species):
        total = 0.0
        for c in range(cells):
            tracks[c] += observed[p, c]
            total += observed[p, c]
        observed_totals[p] = total
    scaled: np.ndarray = np.empty((species, cells))
    for _ in range(iterations):
        cell_factors[:] = 0.0
        for j in range(species):
            scale = scales[j]
            residual[j] = observed_totals[j]
            for c in range(cells):
                cell_factors[c] += scale * yields[j, c]
        for c in range(cells):
            cell_factors[c] = tracks[c] / cell_factors[c]
        for j in range(species):
            total = 0.0
            for c in range(cells):
                scaled[j, c] = cell_factors[c] * yields[j, c]
                total += scaled[j, c]
            totals[j] = max(scales[j] * total, 1e-300)
            for p in range(species):
                total = 0.0
                for c in range(cells):
                    total += scaled[j, c] * matrices[p, j, c]
                pooled_matrix[p, j] = scales[j] * total / totals[j]
                residual[p] -= scales[j] * total
        for j, change in enumerate(_least_squares(pooled_matrix, residual)):
            new_scales[j] = scales[j] * min(max(1 + change / totals[j], 0.2), 5.0)
            scales[j] = min(max(new_scales[j], 1e-3), 1e3)
    for j in range(species):
        scale = new_scales[j]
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
    """Unfold the yields (selections, species, cells) of one replica, to first order in the response.

    The result is prior + inverse @ (observed − matrices @ prior − share × change @ solution) in each cell,
    where the prior is the replica's fitted `yields` (species, cells), scaled by `_scaled_yields`.

    `observed` (selections, identities, cells) comes from the fraction `share` of the events, and the ⟨W⟩
    matrices have moved by `change` (identities, species, cells). `matrices`, `inverse`, `solution` and
    `scales` are nominal. There are either `matrices` and an `inverse` for each selection, or one of each for
    all.
    """
    out: np.ndarray = np.empty(observed.shape)
    moved_matrices = np.empty(change.shape)
    for s in range(len(observed)):
        matrix_index = s % len(matrices)
        if s == matrix_index:
            for p, j in np.ndindex(change.shape[:2]):
                for c in range(change.shape[2]):
                    moved_matrices[p, j, c] = matrices[matrix_index, p, j, c] + change[p, j, c]
        unfolded = _scaled_yields(yields, moved_matrices, observed[s], scales[s].copy(), _REPLICA_ITERATIONS)
        residual = observed[s].copy()
        _add_products(matrices[matrix_index], unfolded, -1.0, residual)
        _add_products(change, solution[s], -share, residual)
        _add_products(inverse[matrix_index], residual, 1.0, unfolded)
        for j, c in np.ndindex(unfolded.shape):
            out[s, j, c] = unfolded[j, c]
    return out


def _prior_variances(features: Features, yields: np.ndarray) -> np.ndarray:
    """Return the variance of the Gaussian prior on the amplitude of each mode, (modes,).

    For a drift, its width is `_DRIFT_PRIOR` times the resolution of one track. A matching rate or a share of
    mismatch may differ by its own size, and so has the variance 1.
    """
    slopes = np.einsum("cnp,cpn->n", features.sensors, features.modes_on(yields))
    squares = features.sums_of_squares(features.sensors, np.ones(len(yields)))
    variance_per_track = np.divide(
        squares * yields.sum(), slopes**2, out=np.zeros(len(slopes)), where=slopes != 0
    )
    return np.where(
        np.arange(features.modes) < features.drift_modes, _DRIFT_PRIOR**2 * variance_per_track, 1.0
    )


class _UnfoldedSelections:
    """The yields and the mean amplitudes of the selections that are not whole cells of the fitted sample.

    `observed` holds the summed features, (subsamples, selections, features, cells). The yields and the
    amplitudes depend on each other, and so are solved in turn.
    """

    def __init__(self, chosen: TemplateSet, observed: np.ndarray, features: Features | None) -> None:
        self._chosen = chosen
        self._observed = observed
        self._features = features
        self._total = observed.sum(axis=0)
        selections = len(self._total)
        self._species = chosen.yields.shape[1]
        self._nominal = chosen.w_matrices if features is None else features.to_species
        self._scales = np.ones((selections, self._species))
        self.amplitudes = np.zeros((selections, 0 if features is None else features.modes))
        self._unfold_cells(_NOMINAL_ITERATIONS)
        if features is not None and features.modes:
            self._fit_amplitudes(features)

    def _fit_amplitudes(self, features: Features) -> None:
        """Estimate the amplitudes and unfold the yields in turn, for a fixed number of iterations."""
        no_change = np.zeros(self._responses.shape[1:])
        for _ in range(_AMPLITUDE_ITERATIONS):
            self._make_amplitude_estimators(features)
            # The priors shrink the present amplitudes, as well as the step from them.
            shrunk = np.einsum(
                "smpc,spnc,sn->sm", self._sensors, self._to_modes, self.amplitudes, optimize=True
            )
            self.amplitudes = shrunk + self._amplitude_steps(self._total, 1.0, no_change)
            self._unfold_cells(_REPLICA_ITERATIONS)
        self._make_amplitude_estimators(features)
        self._nominal_steps = self._amplitude_steps(self._total, 1.0, no_change)

    def _unfold_cells(self, iterations: int) -> None:
        """Unfold the yields in each cell, with the response at the present amplitudes.

        They are prior + inverse @ (observed − matrix @ prior), with `iterations` steps for the scales of the
        prior.
        """
        species = self._species
        yields = self._chosen.yields
        responses = self._nominal[None]
        if self._features is not None and self.amplitudes.any():
            responses = np.array([self._features.at(each).to_species for each in self.amplitudes])
        self.inverted = invert_cells(responses[:, :, :species], yields)
        self._responses = _cells_last(responses, 1)
        self._matrices = np.ascontiguousarray(self._responses[:, :species])
        self._inverse = _cells_last(self.inverted.inverse, 1)
        self.prior, self._yields = np.empty((2, len(self._total), species, len(yields)))
        by_species = _cells_last(yields, 0)
        for s, total in enumerate(self._total[:, :species]):
            matrix_index = s % len(responses)
            residual = total.copy()
            self.prior[s] = _scaled_yields(
                yields=by_species,
                matrices=self._matrices[matrix_index],
                observed=residual,
                scales=self._scales[s],
                iterations=iterations,
            )
            self._yields[s] = self.prior[s]
            _add_products(self._matrices[matrix_index], self.prior[s], -1.0, residual)
            _add_products(self._inverse[matrix_index], residual, 1.0, self._yields[s])

    def _make_amplitude_estimators(self, features: Features) -> None:
        """Build the weights that estimate each selection's amplitudes from its summed features.

        The amplitudes have Gaussian priors, so that those which the tracks barely constrain stay near zero.
        With the prior covariance P, the residual sensors R, their slopes S by the amplitudes and their noise
        covariance V, the estimator is P Sᵀ (S P Sᵀ + V)⁻¹ R. The response of the summed features to the modes
        is kept too.
        """
        fitted = self._chosen.yields
        priors = np.diag(_prior_variances(features, fitted))
        sensors = []
        to_modes = []
        for s, yields in enumerate(self._yields):
            matrix_index = s % len(self._responses)
            residual = features.sensors.copy()
            response = np.moveaxis(self._responses[matrix_index], -1, 0)
            cell_inverses = self.inverted.inverse[matrix_index]
            residual[:, :, : self._species] -= features.sensors @ response @ cell_inverses
            to_modes.append(features.at(self.amplitudes[s]).modes_on(yields.T))
            slopes = (residual @ to_modes[-1]).sum(axis=0)
            fractions = self._total[s, : self._species].sum(axis=0).clip(0) / fitted.sum(axis=1)
            noise = np.tensordot(fractions, residual @ features.products @ residual.mT, 1)
            covariance = slopes @ priors @ slopes.T + noise
            inverse_sigma = 1 / np.sqrt(np.maximum(np.diag(covariance), 1e-300))
            # Inverting the correlation matrix makes the cut-off independent of the units of the modes.
            to_correlation = np.outer(inverse_sigma, inverse_sigma)
            inverse = np.linalg.pinv(covariance * to_correlation, 1e-12, hermitian=True) * to_correlation
            sensors.append(priors @ slopes.T @ inverse @ residual)
        self._sensors, self._to_modes = (_cells_last(np.array(each), 1) for each in (sensors, to_modes))

    def _amplitude_steps(self, observed: np.ndarray, share: float, change: np.ndarray) -> np.ndarray:
        """Estimate by how much the amplitudes (selections, modes) exceed the present ones.

        `observed` is summed over the fraction `share` of the events, and the response has moved by `change`.
        """
        residual = observed / share
        for s, yields in enumerate(self._yields):
            _add_products(self._responses[s % len(self._responses)], yields, -1.0, residual[s])
            _add_products(change, yields, -1.0, residual[s])
        sensors = self._sensors.reshape(*self.amplitudes.shape, -1)
        return np.asarray(sensors @ residual.reshape(len(residual), -1, 1))[:, :, 0]

    def at(
        self, yields: np.ndarray, response: np.ndarray, row: int, alone: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the yields (selections, cells, species) and the amplitude steps in one replica.

        Row 0 has all events. Row n leaves out subsample n − 1 or, with `alone`, has only that one. `yields`
        (cells, species) and `response` (cells, features, species) are those of the replica's templates.
        """
        observed = self._total
        share = 1.0
        species = self._species
        if row and alone:
            observed = len(self._observed) * self._observed[row - 1]
        elif row:
            observed = observed - self._observed[row - 1]
            share = 1 - 1 / len(self._observed)
        change = _cells_last(response - self._nominal, 0)
        steps = np.zeros(self.amplitudes.shape)
        identities = observed[:, :species]
        if steps.size:
            steps = self._amplitude_steps(observed, share, change) - self._nominal_steps
            identities = identities - share * (steps[:, None, None] @ self._to_modes[:, :species])[:, :, 0]
        unfolded = _replica_yields(
            yields=_cells_last(np.maximum(yields, 0.1 * self._chosen.yields), 0),
            change=change[:species],
            observed=np.ascontiguousarray(identities),
            share=share,
            matrices=self._matrices,
            inverse=self._inverse,
            solution=self._yields,
            scales=self._scales,
        )
        return unfolded.swapaxes(1, 2), steps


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
        The fraction of each yield that cannot be unfolded and follows the prior, (selections, species).
    amplitudes
        The mean amplitude of each mode of the features, (selections, modes).
    """

    def __init__(
        self,
        chosen: TemplateSet,
        observed: np.ndarray | None,
        occupied: np.ndarray,
        columns: ReplicaLayout,
        features: Features | None = None,
    ) -> None:
        self._alone = columns.alone
        self._occupied = occupied[:, :, None]
        fitted = self._occupied * chosen.yields
        species = chosen.yields.shape[1]
        self.solved = np.zeros(len(occupied), dtype=bool)
        self.nominal, self.variance, self.smooth, self.fallback = (fitted.copy() for _ in range(4))
        self.assumed = np.zeros((len(occupied), species))
        self.amplitudes = np.zeros((len(occupied), 0 if features is None else features.modes))
        self._solution: _UnfoldedSelections | None = None
        if observed is None:
            return

        tracks = observed[:, :, :species].sum(axis=(0, 2))
        # Identities in single precision add up to 1 only within their rounding.
        fitted_tracks = occupied * chosen.counts.sum(axis=1)
        has_whole_cells = np.isclose(tracks, fitted_tracks, rtol=1e-7, atol=0.5).all(axis=1)
        self.solved = ~has_whole_cells | (chosen.replicas is None)
        scale = tracks.sum(axis=1) / np.maximum(fitted.sum(axis=(1, 2)), 1e-300)
        self.fallback *= np.where(scale > 0, scale, 1.0)[:, None, None]
        if not self.solved.any():
            return

        solved = self.solved
        solution = _UnfoldedSelections(chosen, observed if solved.all() else observed[:, solved], features)
        self._solution = solution
        self.amplitudes[solved] = solution.amplitudes
        nominal = chosen.w_matrices if features is None else features.to_species
        self.nominal[solved] = solution.at(chosen.yields, nominal, row=0, alone=False)[0]
        prior = solution.prior.swapaxes(1, 2).clip(0)
        self.smooth[solved] = prior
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
        found = self._occupied * yields
        steps = np.zeros(self.amplitudes.shape)
        if self._solution is not None:
            found[self.solved], steps[self.solved] = self._solution.at(yields, response, row, self._alone)
        return found, steps


def measured(totals: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """Whether yields lie over three standard deviations above zero, so that one can divide by them."""
    return totals > 3 * np.sqrt(np.maximum(variances, 1e-300))
