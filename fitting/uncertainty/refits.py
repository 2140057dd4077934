"""The profile likelihood of the yields that overlap with others.

The curvature at the minimum misses what can hide under another peak. So each such yield is drawn up and down
until χ² has risen by about 4, with all other parameters refitted. Where that interval is wider than two
first-order errors, the excess goes into `error_model`, and the refit becomes an alternative of the templates.
"""

from __future__ import annotations

import logging
from dataclasses import dataclass, replace

import numpy as np

from idfit.fitting.likelihood.admixtures import HIDDEN
from idfit.fitting.likelihood.held_yield import HeldYield
from idfit.fitting.likelihood.nll import Problem, State, information, objective
from idfit.fitting.likelihood.parameters import Parameters
from idfit.fitting.optimize.fisher_scoring import minimise
from idfit.fitting.optimize.per_cell import source
from idfit.templates.alternatives import ASPECTS
from idfit.templates.axes import Array
from idfit.utilities import in_threads

_log = logging.getLogger(__name__)

_SIGMAS = 2.0
_SPRING = 0.3
"""The stiffness of the spring, relative to the curvature of the profile at the minimum."""
_OVERLAPPING = 4.0
"""A yield is profiled if its variance exceeds that of counting alone by this factor."""
_SAME_VALLEY = 0.9
"""Of two yields that are correlated beyond this, only the one that is less well known is profiled."""
_LEAST_EXCESS = 1.1
"""An interval that is not wider than the first-order one by this factor adds nothing."""
_ITERATIONS = 25


@dataclass(frozen=True, eq=False)
class Refit:
    """The minimum with one `aspect` of one `component` changed.

    Attributes
    ----------
    parameters, before, after
        The parameters of the fit that was profiled, and their values at its minimum and in the refit.
    size
        The part of the way to the refit that is one standard deviation of `error_model`.
    """

    aspect: str
    component: int
    parameters: Parameters
    before: Array
    after: Array
    size: float

    def shift(self, parameters: Parameters, values: Array) -> Array:
        """The like change of another fit of the same model, such as that of a class.

        Yields change by the same factors, and all other parameters by the same amounts.
        """
        position = {name: i for i, name in enumerate(self.parameters.names)}
        at = np.array([position[name] for name in parameters.names])
        before, shift = self.before[at], (self.after - self.before)[at]
        areas = [parameters.local(name) for name in parameters.local_names if name.endswith(".yield")]
        # A yield near zero may grow by any factor, so its change is scaled with the tracks of its cell.
        scale = values[areas].sum(0) / np.maximum(before[areas].sum(0), 1e-100)
        for own in areas:
            rare = before[own] < np.abs(shift[own])
            shift[own] *= np.where(rare, scale, values[own] / np.maximum(before[own], 1e-100))
            shift[own] *= parameters.free[own]
        return np.asarray((values + shift).clip(parameters.low, parameters.high) - values)


@dataclass(frozen=True, eq=False)
class Profiles:
    """The refits that add to `error_model`, and the `stretches` of each yield's interval.

    The stretches, (components, 2), are the lengths of the interval below and above the fitted value, in units
    of what the first-order error gives.
    """

    refits: tuple[Refit, ...]
    stretches: Array


def _drawn(
    problem: Problem, minimum: State, total: HeldYield, error: float, side: int
) -> tuple[Array, float]:
    """The parameters of the refit on one side, and the number of standard deviations that it lies away."""
    target = total.target + side * _SIGMAS * (1 + 1 / _SPRING) * error
    spring = replace(total, target=target, width=error / np.sqrt(_SPRING))
    state = minimise(
        replace(problem, held_yield=spring), minimum, tolerance=0.1, iterations=_ITERATIONS
    ).state
    rise = 2 * (objective(problem, state) - objective(problem, minimum))
    # Where χ² has hardly risen, the interval is not extrapolated far beyond the refit.
    return state.values, float(np.sqrt(max(rise, 1.0)))


def _hidden_mismatch(problem: Problem, minimum: State) -> list[Refit]:
    """The refit in which more of the heavy tracks hide under the pions, if mismatch is fitted."""
    parameters = problem.parameters
    if HIDDEN not in parameters.names:
        return []
    start = minimum.values.copy()
    start[parameters.names.index(HIDDEN)] = problem.priors["mismatch_hidden"]
    state = minimise(problem, start, tolerance=0.02, iterations=_ITERATIONS).state
    size = 1.0
    if len(problem.edges) == 2 or problem.spectra.tagged:  # These tell the species of such tracks.
        size /= np.sqrt(1 + 2 * abs(objective(problem, state) - objective(problem, minimum)))
    areas = [component.area for component in problem.components]
    gains = (state.quantities - minimum.quantities)[:, areas].sum(0)
    return [Refit("hidden mismatch", int(gains.argmax()), parameters, minimum.values, state.values, size)]


def profile_yields(problem: Problem, start: State) -> Profiles:
    """Profile the overlapping yields of a global fit. `start` is near its minimum."""
    count = len(problem.components)
    stretches = np.ones((count, 2))
    minimum = minimise(problem, start, tolerance=0.02, iterations=25).state
    values, cells = minimum.values, np.arange(problem.n_cells)
    sums = np.zeros((len(values), count))
    for j, component in enumerate(problem.components):
        inside = component.evaluate(minimum.quantities, cells, problem.edges, False)[:, 0].sum(-1)
        sums[source(problem, component.area), j] = inside
    sums *= problem.parameters.free[:, None]
    factor = information(problem.for_errors(), minimum).factor(problem.parameters.free, np.zeros(len(values)))
    covariance, yields = sums.T @ factor.solve(sums), values @ sums
    errors = np.sqrt(covariance.diagonal().clip(1e-300))
    correlation = covariance / errors / errors[:, None]

    unit = float(np.median(problem.spectra.data.cell_unit[problem.filled]))
    chosen: list[int] = []
    for j in np.argsort((yields + errors) / errors).tolist():
        overlapping = errors[j] ** 2 > _OVERLAPPING * unit * yields[j] and sums[:, j].any()
        if overlapping and not (np.abs(correlation[j, chosen]) > _SAME_VALLEY).any():
            chosen.append(j)

    def refit(task: tuple[int, int]) -> tuple[Array, float]:
        j, side = task
        at = np.flatnonzero(sums[:, j])
        return _drawn(problem, minimum, HeldYield(at, sums[at, j], yields[j], 1.0), errors[j], side)

    tasks = [(j, side) for j in chosen for side in (-1, 1)]
    found = dict(zip(tasks, in_threads(refit, tasks), strict=True))
    refits, covered = [], np.zeros(count)
    for j in chosen:
        ends = np.array([found[j, side][0] for side in (-1, 1)])
        sigmas = np.array([found[j, side][1] for side in (-1, 1)])
        moves = (ends - values) @ sums
        stretches[j] = np.abs(moves[:, j]) / sigmas / errors[j]
        _log.info("the interval of %s is stretched by %s", problem.components[j].name, stretches[j].round(2))
        for other in np.flatnonzero(np.abs(correlation[j]) > _SAME_VALLEY):
            if other not in chosen:
                stretches[other] = stretches[j] if correlation[j, other] > 0 else stretches[j, ::-1]
        side = int(stretches[j].argmax())
        excess = (stretches[j, side] ** 2 - 1) * errors[j] ** 2 - covered[j]
        if stretches[j, side] > _LEAST_EXCESS and excess > 0:
            size = float(np.sqrt(excess) / abs(moves[side, j]))
            refits.append(Refit("profile", j, problem.parameters, values, ends[side], size))
            covered += (size * moves[side]) ** 2
    return Profiles((*refits, *_hidden_mismatch(problem, minimum)), stretches)


def with_refits(
    changes: dict[str, Array], refits: tuple[Refit, ...], parameters: Parameters, values: Array
) -> dict[str, Array]:
    """The `model_changes` of a fit at these `values`, and one more for each refit."""
    if not refits:
        return changes
    count = changes["places"].shape[1]
    more = {
        "aspects": [ASPECTS.index(refit.aspect) * count + refit.component for refit in refits],
        "shifts": [refit.size * refit.shift(parameters, values) for refit in refits],
        "steps": [1 / refit.size for refit in refits],
        "amplitudes": np.zeros((len(refits), *changes["amplitudes"].shape[1:])),
    }
    changes = changes | {"steps": np.zeros(len(changes["aspects"]))}
    return changes | {key: np.concatenate([changes[key], rows]) for key, rows in more.items()}


def asymmetric_errors(errors: Array, model_errors: Array, stretches: Array) -> Array:
    """The total error of each yield below and above its value, (components, 2).

    The wider side has the whole of it. The other lacks what its profile is shorter by.
    """
    totals = np.hypot(errors, np.nan_to_num(model_errors))[:, None]
    longest = stretches.max(1, keepdims=True).clip(1)
    shorter = np.where(longest > _LEAST_EXCESS, longest**2 - stretches**2, 0) * errors[:, None] ** 2
    return np.asarray(np.sqrt(np.maximum(totals**2 - shorter, (totals * stretches / longest) ** 2)))
