"""The profile likelihood of the yields that overlap with others.

The curvature at the minimum misses what can hide under another peak. So a penalty pulls each such yield up
and down until χ² has risen by about 4, with all other parameters refitted. Where that interval is wider than
two first-order errors, the excess goes into `error_model`, and the refit becomes an alternative of the
templates.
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
_PENALTY_CURVATURE = 0.3
"""The curvature of the penalty on a yield, relative to that of its profile likelihood at the minimum."""
_OVERLAPPING = 4.0
"""A yield is profiled if its variance exceeds that of counting alone by this factor."""
_DEGENERATE = 0.9
"""Of two yields that are correlated beyond this, only the one that is less well known is profiled."""
_LEAST_EXCESS = 1.1
"""An interval adds to the error only if it is wider than the first-order one by this factor."""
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
        """Transfer this refit to another fit of the same model, such as that of a class, as a shift.

        Yields change by the same factors, and all other parameters by the same amounts.
        """
        position = {name: i for i, name in enumerate(self.parameters.names)}
        matching = np.array([position[name] for name in parameters.names])
        before = self.before[matching]
        shift = (self.after - self.before)[matching]
        yields = [parameters.local(name) for name in parameters.local_names if name.endswith(".yield")]
        # A yield near zero may grow by any factor, so its change is scaled with the tracks of its cell.
        cell_ratio = values[yields].sum(0) / np.maximum(before[yields].sum(0), 1e-100)
        for own in yields:
            near_zero = before[own] < np.abs(shift[own])
            own_ratio = values[own] / np.maximum(before[own], 1e-100)
            shift[own] *= np.where(near_zero, cell_ratio, own_ratio)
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


def _profile_point(
    problem: Problem, minimum: State, total: HeldYield, *, error: float, side: int
) -> tuple[Array, float]:
    """Refit with a `total` yield pulled down (`side` = −1) or up (+1).

    Returned are the parameters of the refit, and its distance from the minimum in standard deviations, √Δχ².
    """
    # If the profile is a parabola, the penalised minimum lies `_SIGMAS` errors from the fitted value.
    target = total.target + side * _SIGMAS * (1 + 1 / _PENALTY_CURVATURE) * error
    penalty = replace(total, target=target, width=error / np.sqrt(_PENALTY_CURVATURE))
    penalised = replace(problem, held_yield=penalty)
    state = minimise(penalised, minimum, tolerance=0.1, iterations=_ITERATIONS).state
    delta_chi2 = 2 * (objective(problem, state) - objective(problem, minimum))
    # Where χ² has hardly risen, the interval is not extrapolated far beyond the refit.
    return state.values, float(np.sqrt(max(delta_chi2, 1.0)))


def _hidden_mismatch(problem: Problem, minimum: State) -> list[Refit]:
    """The refit in which more of the heavy tracks hide under the pions, if mismatch is fitted."""
    parameters = problem.parameters
    if HIDDEN not in parameters.names:
        return []
    start = minimum.values.copy()
    start[parameters.names.index(HIDDEN)] = problem.priors["mismatch_hidden"]
    state = minimise(problem, start, tolerance=0.02, iterations=_ITERATIONS).state
    size = 1.0
    # A second signal or a calibration sample tells the species of such tracks, so χ² limits the change.
    if len(problem.edges) == 2 or problem.spectra.tagged:
        size /= np.sqrt(1 + 2 * abs(objective(problem, state) - objective(problem, minimum)))
    areas = [component.area for component in problem.components]
    gains = (state.quantities - minimum.quantities)[:, areas].sum(0)
    refit = Refit(
        aspect="hidden mismatch",
        component=int(gains.argmax()),
        parameters=parameters,
        before=minimum.values,
        after=state.values,
        size=size,
    )
    return [refit]


def _yield_gradients(problem: Problem, minimum: State) -> Array:
    """The derivatives of each component's tracks in the signal range by its free yield parameters.

    The result is (parameters, components), and zero for all other parameters.
    """
    cells = np.arange(problem.n_cells)
    gradients = np.zeros((len(minimum.values), len(problem.components)))
    for j, component in enumerate(problem.components):
        share_inside = component.evaluate(minimum.quantities, cells, problem.edges, False)[:, 0].sum(-1)
        gradients[source(problem, component.area), j] = share_inside
    gradients *= problem.parameters.free[:, None]
    return gradients


def _worth_profiling(
    problem: Problem, gradients: Array, *, yields: Array, errors: Array, correlation: Array
) -> list[int]:
    """Choose the components whose peaks overlap with others, the largest relative error first."""
    track_weight = float(np.median(problem.spectra.data.cell_unit[problem.filled]))
    chosen: list[int] = []
    for j in np.argsort((yields + errors) / errors).tolist():
        overlapping = errors[j] ** 2 > _OVERLAPPING * track_weight * yields[j] and gradients[:, j].any()
        if overlapping and not (np.abs(correlation[j, chosen]) > _DEGENERATE).any():
            chosen.append(j)
    return chosen


def profile_yields(problem: Problem, start: State) -> Profiles:
    """Profile the overlapping yields of a global fit. `start` is near its minimum."""
    n_components = len(problem.components)
    minimum = minimise(problem, start, tolerance=0.02, iterations=25).state
    values = minimum.values
    gradients = _yield_gradients(problem, minimum)
    yields = values @ gradients
    factor = information(problem.for_errors(), minimum).factor(problem.parameters.free, np.zeros(len(values)))
    covariance = gradients.T @ factor.solve(gradients)
    errors = np.sqrt(covariance.diagonal().clip(1e-300))
    correlation = covariance / errors / errors[:, None]
    chosen = _worth_profiling(problem, gradients, yields=yields, errors=errors, correlation=correlation)

    def profile_point(task: tuple[int, int]) -> tuple[Array, float]:
        j, side = task
        at = np.flatnonzero(gradients[:, j])
        total = HeldYield(at=at, weights=gradients[at, j], target=yields[j], width=1.0)
        return _profile_point(problem, minimum, total, error=errors[j], side=side)

    tasks = [(j, side) for j in chosen for side in (-1, 1)]
    points = dict(zip(tasks, in_threads(profile_point, tasks), strict=True))

    refits = []
    stretches = np.ones((n_components, 2))
    covered_variance = np.zeros(n_components)  # What the refits so far add to the variance of each yield.
    for j in chosen:
        ends = np.array([points[j, side][0] for side in (-1, 1)])
        sigmas = np.array([points[j, side][1] for side in (-1, 1)])
        yield_changes = (ends - values) @ gradients
        stretches[j] = np.abs(yield_changes[:, j]) / sigmas / errors[j]
        _log.info("the interval of %s is stretched by %s", problem.components[j].name, stretches[j].round(2))
        for other in np.flatnonzero(np.abs(correlation[j]) > _DEGENERATE):
            if other not in chosen:
                stretches[other] = stretches[j] if correlation[j, other] > 0 else stretches[j, ::-1]
        wider = int(stretches[j].argmax())
        excess_variance = (stretches[j, wider] ** 2 - 1) * errors[j] ** 2 - covered_variance[j]
        if stretches[j, wider] > _LEAST_EXCESS and excess_variance > 0:
            size = float(np.sqrt(excess_variance) / abs(yield_changes[wider, j]))
            refit = Refit(
                aspect="profile",
                component=j,
                parameters=problem.parameters,
                before=values,
                after=ends[wider],
                size=size,
            )
            refits.append(refit)
            covered_variance += (size * yield_changes[wider]) ** 2
    return Profiles((*refits, *_hidden_mismatch(problem, minimum)), stretches)


def with_refits(
    changes: dict[str, Array], refits: tuple[Refit, ...], parameters: Parameters, values: Array
) -> dict[str, Array]:
    """Add an alternative for each refit to the `model_changes` of a fit at these parameter `values`."""
    if not refits:
        return changes
    n_components = changes["places"].shape[1]
    more = {
        "aspects": [ASPECTS.index(refit.aspect) * n_components + refit.component for refit in refits],
        "shifts": [refit.size * refit.shift(parameters, values) for refit in refits],
        "steps": [1 / refit.size for refit in refits],
        "amplitudes": np.zeros((len(refits), *changes["amplitudes"].shape[1:])),
    }
    changes = changes | {"steps": np.zeros(len(changes["aspects"]))}
    return changes | {key: np.concatenate([changes[key], rows]) for key, rows in more.items()}


def asymmetric_errors(errors: Array, model_errors: Array, stretches: Array) -> Array:
    """The total error of each yield below and above its value, (components, 2).

    The side with the longer profile interval has the full error: `errors` and `model_errors` in quadrature.
    On the other side, the variance is lower by the difference of the two squared intervals. The error there
    is at least the full one times the ratio of the intervals.
    """
    totals = np.hypot(errors, np.nan_to_num(model_errors))[:, None]
    longest = stretches.max(1, keepdims=True).clip(1)
    reduction = np.where(longest > _LEAST_EXCESS, longest**2 - stretches**2, 0) * errors[:, None] ** 2
    least_variance = (totals * stretches / longest) ** 2
    return np.asarray(np.sqrt(np.maximum(totals**2 - reduction, least_variance)))
