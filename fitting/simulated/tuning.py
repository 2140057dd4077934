"""Estimates the priors' widths and the misfit in a fit that adjusts a simulation without a law."""

from __future__ import annotations

from dataclasses import replace

from idfit.fitting.likelihood import hyperparameters
from idfit.fitting.likelihood.nll import evaluate
from idfit.fitting.optimize.fisher_scoring import minimise
from idfit.fitting.optimize.minuit import confirm
from idfit.fitting.optimize.per_cell import Solution

_ROUNDS = 3
_STEPS = 6


def tuned(solution: Solution) -> Solution:
    """Estimate how large the smooth corrections are and allow for misfit, as under a law, and fit again."""
    problem = solution.problem
    minimum = solution.minimum
    if not problem.parameters.family.astype(bool).any():
        return solution
    default_sigmas = problem.parameters.sigma
    for _ in range(_ROUNDS):
        problem = hyperparameters.with_measured_weight(problem, minimum.values)
        state = evaluate(problem, minimum.values)
        problem = hyperparameters.with_sizes(problem, state, default_sigmas, _STEPS)
        minimum = minimise(problem, state, tolerance=2e-3, iterations=150)
    return replace(solution, problem=problem, minimum=confirm(problem, minimum))
