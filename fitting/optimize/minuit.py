"""The use of Minuit: to finish and validate a minimisation, and for MINOS intervals and contours."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from iminuit import Minuit

from idfit.fitting.likelihood.nll import Problem, State, evaluate, gradient_of, information, objective
from idfit.fitting.optimize.arrowhead import Factor
from idfit.fitting.optimize.fisher_scoring import Minimum, minimise, movable
from idfit.templates.axes import Array

FEW = 40
"""Minuit varies all free parameters if there are at most this many."""


class _Cost:
    """A cost function for Minuit, which computes value and gradient together and caches the latest pair."""

    errordef = Minuit.LIKELIHOOD

    def __init__(self, function: Callable[[Array], tuple[float, Array]]) -> None:
        self._function, self._point = function, np.zeros(0)

    def _at(self, point: Array) -> tuple[float, Array]:
        if not np.array_equal(point, self._point):
            self._point = np.array(point)
            self._result = self._function(self._point)
        return self._result

    def __call__(self, point: Array) -> float:
        return min(self._at(point)[0], 1e300)

    def grad(self, point: Array) -> Array:
        return self._at(point)[1]


def confirm(problem: Problem, minimum: Minimum) -> Minimum:
    """Let MIGRAD finish the minimisation and decide whether it has converged.

    MIGRAD works in the basis where the information matrix is the unit matrix, so the strong correlations of
    overlapping peaks do not trouble it. In a large fit it varies the common parameters, and the per-cell ones
    follow linearly. Of many independent cells, it gets only the first 200 in which scoring did not converge.
    """
    parameters = problem.parameters
    free = movable(problem, minimum.values, gradient_of(problem, minimum.state))
    if not problem.independent or free.sum() <= FEW:
        return _migrad(problem, minimum, free, cells=None)
    for cell in np.flatnonzero(~minimum.converged)[:200]:
        in_cell = np.zeros_like(free)
        in_cell[: parameters.n_local] = parameters.cell == cell
        minimum = _migrad(problem, minimum, free & in_cell, cells=np.array([cell]))
    return Minimum(evaluate(problem, minimum.values), minimum.converged)


def _migrad(problem: Problem, minimum: Minimum, free: Array, cells: Array | None) -> Minimum:
    """Run MIGRAD from a minimum over the `free` parameters, on the given cells or on all."""
    parameters = problem.parameters
    origin = minimum.state if cells is None else evaluate(problem, minimum.values, cells)
    factor = information(problem, origin).factor(free, np.zeros(len(free)))

    # Choose the coordinates of the white basis that Minuit varies.
    locals_profiled = free.sum() > FEW and cells is None
    varied = np.arange(parameters.n_local, factor.white_size)
    if not locals_profiled:
        varied = np.append(np.flatnonzero(free[: parameters.n_local]), varied)
    if not len(varied):
        return minimum
    unit_vectors = np.zeros((factor.white_size, len(varied)))
    unit_vectors[varied, np.arange(len(varied))] = 1
    basis = factor.colour(unit_vectors)
    nll_at_origin = objective(problem, origin)

    @functools.lru_cache(maxsize=3)
    def state_at(point: tuple[float, ...]) -> State:
        if not any(point):
            return origin
        values = (origin.values + basis @ np.array(point)).clip(parameters.low, parameters.high)
        return evaluate(problem, values, cells, like=origin)

    def cost(point: Array) -> tuple[float, Array]:
        state = state_at(tuple(point))
        gradient = _white_gradient(problem, state, factor)
        return objective(problem, state) - nll_at_origin, gradient[varied]

    function = _Cost(cost)
    minuit = Minuit(
        function, np.zeros(len(varied)), grad=function.grad, g2=lambda point: np.ones(len(varied))
    )
    minuit.errors = 1.0
    minuit.strategy = 0
    minuit.tol = max(10.0, 1e-6 * nll_at_origin)  # 10 is an EDM of 0.01: a seventh of a standard deviation.
    minuit.migrad(ncall=60 if locals_profiled else 600, iterate=1)
    state = state_at(tuple(minuit.values)) if minuit.fval < 0 else minimum.state

    valid = minuit.valid
    if valid and locals_profiled:
        valid = _locals_converged(problem, state, factor)
    # Where a parameter has no effect, such as the width of an absent peak, there is no minimum for Minuit to
    # accept. A fit that converged in scoring then stays converged, unless Minuit got clearly lower.
    converged = minimum.converged.copy()
    fitted_cells = slice(None) if cells is None else cells
    still_converged = converged[fitted_cells] & (minuit.fval > -0.5)
    converged[fitted_cells] = still_converged | valid
    return Minimum(state, converged)


def _white_gradient(problem: Problem, state: State, factor: Factor) -> Array:
    """Return the gradient by the movable parameters, in the white basis of `factor`."""
    gradient = gradient_of(problem, state)
    projected = gradient * movable(problem, state.values, gradient)
    return factor.whiten(projected[:, None])[:, 0]


def _locals_converged(problem: Problem, state: State, factor: Factor) -> bool:
    """Return whether refitting the per-cell parameters is predicted to lower χ² by less than 1."""
    local_gradient = _white_gradient(problem, state, factor)[: problem.parameters.n_local]
    return bool((local_gradient**2).sum() < 1)


def profile(problem: Problem, values: Array, chosen: Sequence[int], covariance: Array) -> Minuit:
    """Return a Minuit object, after MIGRAD, for the profile likelihood of the `chosen` parameters.

    All other free parameters are refitted at each call. `values` is the minimum of the fit, and `covariance`
    is the covariance of the chosen parameters.
    """
    parameters = problem.parameters
    at = np.array(chosen)
    nuisance = parameters.free.copy()
    nuisance[at] = False
    conditional = replace(problem, parameters=replace(parameters, free=nuisance))
    nll_at_minimum = objective(problem, evaluate(problem, values))

    def cost(point: Array) -> tuple[float, Array]:
        trial = values.copy()
        trial[at] = point
        if nuisance.any():
            state = minimise(conditional, trial, tolerance=1e-6).state
        else:
            state = evaluate(problem, trial)
        # `objective` counts only the constraints of free parameters, so it needs the original problem.
        return objective(problem, state) - nll_at_minimum, gradient_of(problem, state)[at]

    errors = np.sqrt(covariance.diagonal())
    correlation = covariance / errors / errors[:, None]
    hessian = np.linalg.pinv(correlation, hermitian=True) / errors / errors[:, None]
    names = [parameters.names[i] for i in chosen]
    function = _Cost(cost)
    minuit = Minuit(function, values[at], grad=function.grad, hessian=lambda point: hessian, name=names)
    minuit.errors = errors
    # Minuit transforms a limited parameter nonlinearly, so it gets only the limits within ten errors.
    for name, i, error in zip(names, chosen, errors, strict=True):
        limits = parameters.low[i], parameters.high[i]
        minuit.limits[name] = tuple(
            limit if abs(limit - values[i]) < 10 * error else None for limit in limits
        )
    return minuit.migrad()
