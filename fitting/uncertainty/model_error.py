"""The error of the model: what the spectrum leaves open among plausible line shapes.

The model is extended, to first order, by nuisance parameters of the line shapes. The error of a result is the
shift of its value in the extended model and its spread within that model, added in quadrature. Both are
stored as a few alternative templates.
"""

from __future__ import annotations

import numpy as np

from idfit.fitting.likelihood.nll import Problem, to_parameters
from idfit.fitting.optimize.per_cell import source
from idfit.fitting.uncertainty.linearised_fit import Design, LinearisedFit
from idfit.fitting.uncertainty.misfit import misfit_blocks
from idfit.fitting.uncertainty.propagation import Response
from idfit.fitting.uncertainty.shape_nuisances import ShapeNuisances
from idfit.templates.alternatives import DISTORTIONS
from idfit.templates.axes import Array

# An aspect gets an alternative of its own if the part of its spread that earlier alternatives do not cover
# exceeds both this share of the spread and this multiple of its error in the fit. The entries are for the
# yield, the slope and the purity. Each alternative costs the moments as much as a subsample.
_SHARE_LEFT = (0.15, 0.6, 0.6)
_ERRORS_LEFT = (0.02, 1.0, 1.0)
_ROUNDING = 1e-12
_YIELD, _SLOPE, _PURITY = range(3)


class Aspects:
    """Collects the gradients of three aspects of each component: its yield, slope in momentum and purity.

    Pass it to `widen` as a visitor.

    Attributes
    ----------
    gradients
        The gradients by the rows of the `Design`, (cells, rows, aspects, components). `by_row` completes
        them.
    yields, pure
        The tracks of each component, and the sum of its own identity over them, (cells, components).
    """

    def __init__(self, freedom: ShapeNuisances, n_slots: int) -> None:
        _, n_components, n_cells, _ = freedom.places.shape
        self.gradients = np.zeros((n_cells, n_slots + freedom.changes, len(_SHARE_LEFT), n_components))
        self.yields, self.pure = np.zeros((2, n_cells, n_components))

    def __call__(self, design: Design) -> None:
        cells = design.cells
        contents = design.contents
        identities = contents / (contents.sum(1, keepdims=True) + 1e-100)
        owns_row = design.owner[:, None] == np.arange(contents.shape[1])
        of_tracks = design.slopes @ np.ones(contents.shape[2])
        of_identities = design.slopes @ np.ascontiguousarray(identities.mT)
        self.gradients[cells, :, _YIELD] = of_tracks[:, :, None] * owns_row
        self.gradients[cells, :, _PURITY] = of_identities * owns_row
        self.yields[cells] = contents.sum(-1)
        self.pure[cells] = (contents * identities).sum(-1)

    def by_row(self, basis: Array) -> Array:
        """The gradients, (cells, rows, aspects × components). Slope and purity are taken at a fixed yield."""
        totals = self.yields.sum(0) + 1e-100
        gradients = self.gradients.copy()
        slope = basis[:, min(1, basis.shape[1] - 1)]
        centred_slope = slope[:, None] - slope @ self.yields / totals
        gradients[:, :, _SLOPE] = gradients[:, :, _YIELD] * centred_slope[:, None]
        gradients[:, :, _PURITY] -= gradients[:, :, _YIELD] * self.pure.sum(0) / totals
        return gradients.reshape(*gradients.shape[:2], -1)


def _from_misfit(response: Response, merged: Problem, gradients: Array) -> Array:
    """Multiply `gradients`, (parameters, m), by the covariance H⁻¹ V H⁻¹ that a misfit gives the parameters.

    V is the covariance that the misfit adds to the score. A global fit allows for its misfit in its errors,
    so its result is zero. A free fit does not, so there the misfit is part of the error of the model.
    """
    if response.allows_misfit or response.problem.smoothness is not None:
        return np.zeros_like(gradients)
    slot_changes = response.slot_changes(response.factor.solve(gradients))
    scores = misfit_blocks(merged, response.state.quantities) @ slot_changes
    return response.factor.solve(to_parameters(response.problem, response.state, scores))


def model_error(
    response: Response, widened: LinearisedFit, aspects: Aspects
) -> tuple[Array, dict[str, Array]]:
    """Compute the model error of each component's total yield, and the `model_changes` of the templates.

    Each alternative is the change that raises one aspect by one standard deviation, at fixed values of the
    earlier aspects. So in the fits of different classes, alternatives of the same name are similar changes.
    """
    n_components = aspects.yields.shape[1]
    n_slots = widened.state.quantities.shape[1]
    by_row = aspects.by_row(widened.freedom.basis)
    by_whitened, by_theta = widened.split(by_row)
    by_parameter = to_parameters(widened.problem, widened.state, by_row[:, :n_slots])

    # The second moment of θ about zero holds both its spread and its shift.
    theta_moment = widened.covariance + np.outer(widened.best, widened.best)
    theta_shifts = theta_moment @ by_theta
    misfit_shifts = _from_misfit(response, widened.problem, by_parameter)
    covariance = by_theta.T @ theta_shifts + by_parameter.T @ misfit_shifts
    spreads = np.sqrt(covariance.diagonal().clip(0))

    fit_errors = np.linalg.norm(by_whitened, axis=0)
    thresholds = np.maximum(
        np.repeat(_SHARE_LEFT, n_components) * spreads, np.repeat(_ERRORS_LEFT, n_components) * fit_errors
    )
    combinations = _gram_schmidt(covariance, thresholds, rounding=_ROUNDING * aspects.yields.sum())
    chosen = np.reshape(list(combinations.values()), (-1, len(covariance))).T
    changes = _alternatives(widened, list(combinations), theta_shifts @ chosen, misfit_shifts @ chosen)
    return spreads[:n_components], changes


def _gram_schmidt(covariance: Array, thresholds: Array, rounding: float) -> dict[int, Array]:
    """Find uncorrelated combinations of the aspects with unit variance, each under its leading aspect.

    An aspect is skipped if the spread that the earlier combinations leave of it is below its threshold.
    """
    combinations: dict[int, Array] = {}
    for i, unit_vector in enumerate(np.eye(len(covariance))):
        projection = sum(earlier * (earlier @ covariance[:, i]) for earlier in combinations.values())
        rest = unit_vector - projection
        variance = rest @ covariance @ rest
        if variance > thresholds[i] ** 2 + rounding**2:
            combinations[i] = rest / np.sqrt(variance)
    return combinations


def _alternatives(
    widened: LinearisedFit, aspects: list[int], theta: Array, shifts: Array
) -> dict[str, Array]:
    """Build the `model_changes` of the templates, with one alternative for each of the `aspects`.

    `theta` holds the nuisance parameters of the alternatives, and `shifts` what a misfit adds to the
    parameters of the fit. Each has one column for each alternative.
    """
    problem = widened.problem
    nuisances = widened.freedom
    n_signals, n_components = nuisances.places.shape[:2]
    n_terms = nuisances.basis.shape[1]
    # The parameters of the fit are profiled, so they follow θ.
    shifts = shifts - widened.factor.colour(widened.coupling @ theta)
    amplitudes = (nuisances.root @ theta).reshape(nuisances.changes, n_terms, len(aspects))
    tracks = problem.spectra.data.counts.sum(1, keepdims=True)
    for component, extra_share in zip(problem.components, amplitudes[-n_components:], strict=True):
        shifts[source(problem, component.area)] += tracks * (nuisances.basis @ extra_share)
    distortions = amplitudes[:-n_components].reshape(
        n_signals, n_components, len(DISTORTIONS), n_terms, len(aspects)
    )
    return {
        "aspects": np.array(aspects, dtype=float),
        "shifts": np.ascontiguousarray(shifts.T),
        "amplitudes": np.ascontiguousarray(np.moveaxis(distortions, -1, 0)),
        "basis": nuisances.basis,
        "places": nuisances.places,
    }
