"""What the spectrum leaves open among plausible line shapes.

The model is widened by further freedom, to first order. The error of a result is its shift to the widened
model and its spread within that, in quadrature. Both are kept as a few alternatives of the templates.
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

# An aspect gets an alternative of its own if the earlier ones leave this share of its spread, and this
# multiple of its error in the fit. Each alternative costs the moments as much as a subsample.
_SHARE_LEFT = (0.15, 0.6, 0.6)
_ERRORS_LEFT = (0.02, 1.0, 1.0)
_ROUNDING = 1e-12


class Aspects:
    """Collects the gradients of each component's yield, of its slope in momentum, and of its purity."""

    def __init__(self, freedom: ShapeNuisances, n_slots: int) -> None:
        _, count, cells, _ = freedom.places.shape
        self.gradients = np.zeros((cells, n_slots + freedom.changes, len(_SHARE_LEFT), count))
        self.yields, self.pure = np.zeros((2, cells, count))

    def __call__(self, design: Design) -> None:
        cells, contents = design.cells, design.contents
        identities = contents / (contents.sum(1, keepdims=True) + 1e-100)
        owns = design.owner[:, None] == np.arange(contents.shape[1])
        shares = design.slopes @ np.ascontiguousarray(identities.mT)
        self.gradients[cells, :, 0] = (design.slopes @ np.ones(contents.shape[2]))[:, :, None] * owns
        self.gradients[cells, :, 2] = shares * owns
        self.yields[cells], self.pure[cells] = contents.sum(-1), (contents * identities).sum(-1)

    def by_row(self, basis: Array) -> Array:
        """The gradients, (cells, rows, aspects × components). Slope and purity are those at a fixed yield."""
        totals, gradients = self.yields.sum(0) + 1e-100, self.gradients.copy()
        slope = basis[:, min(1, basis.shape[1] - 1)]
        gradients[:, :, 1] = gradients[:, :, 0] * (slope[:, None] - slope @ self.yields / totals)[:, None]
        gradients[:, :, 2] -= gradients[:, :, 0] * self.pure.sum(0) / totals
        return gradients.reshape(*gradients.shape[:2], -1)


def _from_misfit(response: Response, merged: Problem, gradients: Array) -> Array:
    """The covariance that a misfit gives the parameters, times `gradients`.

    A global fit allows for its misfit in the errors. A free one does not, so there it is the model's.
    """
    if response.allows_misfit or response.problem.smoothness is not None:
        return np.zeros_like(gradients)
    slots = response.slot_changes(response.factor.solve(gradients))
    pulls = misfit_blocks(merged, response.state.quantities) @ slots
    return response.factor.solve(to_parameters(response.problem, response.state, pulls))


def model_error(
    response: Response, widened: LinearisedFit, aspects: Aspects
) -> tuple[Array, dict[str, Array]]:
    """The model's error of each component's total yield, and the `model_changes` of the templates.

    Each alternative is the change that goes with one standard deviation more of one aspect, at fixed values
    of the earlier ones. Fits of different classes thereby give one name to like changes.
    """
    by_row, count = aspects.by_row(widened.freedom.basis), aspects.yields.shape[1]
    white, effects = widened.split(by_row)
    gradients = to_parameters(widened.problem, widened.state, by_row[:, : widened.state.quantities.shape[1]])
    theta = (widened.covariance + np.outer(widened.best, widened.best)) @ effects
    shifts = _from_misfit(response, widened.problem, gradients)
    covariance = effects.T @ theta + gradients.T @ shifts
    spreads, errors = np.sqrt(covariance.diagonal().clip(0)), np.linalg.norm(white, axis=0)
    needed = np.maximum(np.repeat(_SHARE_LEFT, count) * spreads, np.repeat(_ERRORS_LEFT, count) * errors)
    mixtures: dict[int, Array] = {}
    for i, mixture in enumerate(np.eye(len(covariance))):  # Gram–Schmidt
        mixture = mixture - sum(earlier * (earlier @ covariance[:, i]) for earlier in mixtures.values())
        variance = mixture @ covariance @ mixture
        if variance > needed[i] ** 2 + (_ROUNDING * aspects.yields.sum()) ** 2:
            mixtures[i] = mixture / np.sqrt(variance)
    chosen = np.reshape(list(mixtures.values()), (-1, len(covariance))).T
    return spreads[:count], _changes(widened, list(mixtures), theta @ chosen, shifts @ chosen)


def _changes(widened: LinearisedFit, aspects: list[int], theta: Array, shifts: Array) -> dict[str, Array]:
    problem, freedom = widened.problem, widened.freedom
    signals, count = freedom.places.shape[:2]
    terms = freedom.basis.shape[1]
    shifts = shifts - widened.factor.colour(widened.coupling @ theta)
    amplitudes = (freedom.root @ theta).reshape(freedom.changes, terms, len(aspects))
    tracks = problem.spectra.data.counts.sum(1, keepdims=True)
    for component, further in zip(problem.components, amplitudes[-count:], strict=True):
        shifts[source(problem, component.area)] += tracks * (freedom.basis @ further)
    of_lines = amplitudes[:-count].reshape(signals, count, len(DISTORTIONS), terms, len(aspects))
    return {
        "aspects": np.array(aspects, dtype=float),
        "shifts": np.ascontiguousarray(shifts.T),
        "amplitudes": np.ascontiguousarray(np.moveaxis(of_lines, -1, 0)),
        "basis": freedom.basis,
        "places": freedom.places,
    }
