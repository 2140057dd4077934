"""Rounds in which the hyperparameters are estimated and the likelihood is minimised in turn."""

from __future__ import annotations

import logging
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from idfit.fitting.laws.momenta import Momenta
from idfit.fitting.likelihood import hyperparameters
from idfit.fitting.likelihood.builder import Band
from idfit.fitting.likelihood.nll import Problem, State, evaluate, objective
from idfit.fitting.likelihood.spread import with_spread
from idfit.fitting.optimize.fisher_scoring import minimise
from idfit.templates.axes import Array

_log = logging.getLogger(__name__)

ROUNDS = 10
_SIZE_STEPS = 4
"""The most updates of the widths of the priors in one round."""


def tuned(
    problem: Problem,
    values: Array,
    bands: Sequence[Band],
    momenta: Momenta,
    tick: Callable[[], None],
) -> tuple[Problem, State]:
    """Estimate the hyperparameters and minimise in turn, until the minimum no longer moves.

    The last round only estimates the hyperparameters. `tick` reports the progress, and is called `ROUNDS`
    times even if fewer rounds are needed.
    """
    default_sigma = problem.parameters.default_sigma
    if problem.smoothness is not None:
        problem = replace(problem, smoothness=replace(problem.smoothness, robust=True))
    converged = False
    for number in range(1, ROUNDS + 1):
        tick()
        if converged:
            continue
        problem = with_spread(problem, values, bands, momenta)
        problem = hyperparameters.with_measured_weight(problem, values)
        state = evaluate(problem, values)
        problem = hyperparameters.with_sizes(problem, state, default_sigma, _SIZE_STEPS)
        if number < ROUNDS:
            minimum = minimise(problem, state, tolerance=0.05, iterations=25)
            values = minimum.values
            converged = minimum.state is state  # No step was taken.
            _log.info(
                "round %d: −ln L = %.2f, median weight of the data %.3g",
                number,
                objective(problem, minimum.state),
                np.median(problem.mean_weight[0, problem.filled]),
            )
        if converged:
            problem = hyperparameters.with_sizes(problem, state, default_sigma, 3 * _SIZE_STEPS)
    return problem, state
