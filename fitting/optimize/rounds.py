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


def tuned(
    problem: Problem,
    values: Array,
    bands: Sequence[Band],
    momenta: Momenta,
    tick: Callable[[], None],
) -> tuple[Problem, State]:
    """Tune and minimise in turn, until the tuning no longer moves the minimum."""
    settled, default = False, problem.parameters.default_sigma
    if problem.smoothness is not None:
        problem = replace(problem, smoothness=replace(problem.smoothness, robust=True))
    for remaining in reversed(range(ROUNDS)):
        tick()
        if settled:
            continue
        problem = hyperparameters.with_measured_weight(with_spread(problem, values, bands, momenta), values)
        state = evaluate(problem, values)
        problem = hyperparameters.with_sizes(problem, state, default, _SIZE_STEPS)
        if remaining:
            minimum = minimise(problem, state, tolerance=0.05, iterations=25)
            values, settled = minimum.values, minimum.state is state
            _log.info(
                "round %d: −ln L = %.2f, median weight of the data %.3g",
                ROUNDS - remaining,
                objective(problem, minimum.state),
                np.median(problem.mean_weight[0, problem.filled]),
            )
        if settled:
            problem = hyperparameters.with_sizes(problem, state, default, 3 * _SIZE_STEPS)
    return problem, state
