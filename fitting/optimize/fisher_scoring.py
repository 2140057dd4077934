"""Minimisation of −ln L by damped Fisher scoring, within the limits of the parameters.

Fisher scoring is Newton's method with the information matrix in place of the Hessian. Each iteration computes
a step (`_step`), tests for convergence (`_test_convergence`), and tries the step (`_line_search`). Cells that
are independent fits each have their own damping, step length and convergence.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from idfit.fitting.errors import FitError
from idfit.fitting.likelihood.nll import (
    Problem,
    State,
    constraints,
    data_information,
    evaluate,
    gradient_of,
    information,
    objective,
)
from idfit.fitting.optimize.arrowhead import Factor
from idfit.templates.axes import Array
from idfit.templates.particles import PARTICLES, particle


@dataclass(frozen=True, eq=False)
class Minimum:
    """The point at which a minimisation ended, and whether each cell had converged, (cells,)."""

    state: State
    converged: Array

    @property
    def values(self) -> Array:
        return self.state.values


class _Groups:
    """The parts of a problem that can be minimised separately: each cell, or else the whole problem.

    Attributes
    ----------
    independent
        Whether each cell is a group of its own.
    size
        The number of groups.
    of_cell, of_parameter
        The group of each cell, and of each parameter.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.independent = problem.independent
        self.of_parameter = np.zeros(len(problem.parameters.names), dtype=int)
        if self.independent:
            self.size = problem.n_cells
            self.of_cell = np.arange(problem.n_cells)
            self.of_parameter[: problem.parameters.n_local] = problem.parameters.cell
        else:
            self.size = 1
            self.of_cell = np.zeros(problem.n_cells, dtype=int)

    def total(self, by_parameter: Array) -> Array:
        """Sum an array (parameters,) over each group."""
        return np.bincount(self.of_parameter, by_parameter, self.size)

    def objective(self, state: State) -> Array:
        """Return −ln L with its penalties for each group."""
        if self.independent:
            return state.loss + self.total(constraints(self.problem, state.values))
        return np.array([objective(self.problem, state)])

    def choose(self, take_new: Array, new: State, old: State) -> State:
        """Combine two states: `new` in the groups that `take_new` marks, and `old` in the others."""
        if take_new.all():
            return new
        if not take_new.any():
            return old
        return State(
            values=np.where(take_new[self.of_parameter], new.values, old.values),
            quantities=np.where(take_new[:, None], new.quantities, old.quantities),
            loss=np.where(take_new, new.loss, old.loss),
            gradient=np.where(take_new[:, None], new.gradient, old.gradient),
            curvature=np.where(take_new[:, None, None], new.curvature, old.curvature),
        )


@dataclass(frozen=True)
class _Strategy:
    """The settings that stay the same throughout a minimisation.

    Attributes
    ----------
    initial_damping, min_damping
        The damping at the start, and its lower limit.
    short_step_decrease
        A step is short if it is predicted to lower −ln L by less than this. The curvature of the likelihood
        can be reused after a short step.
    warm_start
        Whether the fit starts close to its minimum. After a short step it then reuses the whole Hessian,
        with the curvature of the penalties and the factorisation.
    prepare_errors
        Whether a short step is taken to be the last, and is evaluated as the errors will need it.
    """

    initial_damping: float
    min_damping: float
    short_step_decrease: float
    warm_start: bool = False
    prepare_errors: bool = False

    @classmethod
    def of(cls, problem: Problem, errors: bool) -> _Strategy:
        if problem.borrowed is None:
            return cls(initial_damping=1e-6, min_damping=1e-12, short_step_decrease=10)
        # A class of events starts from the fit of all classes. There its steps need no damping, and the
        # curvature stays valid while the common parameters move by about their errors.
        n_common = len(problem.parameters.names) - problem.parameters.n_local
        return cls(
            initial_damping=1e-10,
            min_damping=1e-10,
            short_step_decrease=max(n_common, 20) / 2,
            warm_start=True,
            prepare_errors=errors,
        )


@dataclass(eq=False)
class _Progress:
    """The variables that change from one iteration to the next. All arrays have the shape (groups,).

    Attributes
    ----------
    state, nll
        The best point so far, and −ln L with its penalties there.
    damping
        The Levenberg–Marquardt factor on the diagonal that is added to the Hessian.
    step_length
        The fraction of the step that the line search tries next.
    finished
        Whether the group has converged, or was not to be minimised.
    n_negligible_steps
        The number of steps so far whose predicted decrease was negligible.
    nll_history
        The sum of `nll` over the groups in each iteration.
    reuse_curvature
        Whether the last trial step was short enough for the curvature before it to be reused.
    """

    state: State
    nll: Array
    damping: Array
    step_length: Array
    finished: Array
    n_negligible_steps: Array
    nll_history: list[float] = field(default_factory=list)
    reuse_curvature: bool = False


class _Hessian:
    """The information matrix at one point, with the factorisation for the latest set of free parameters."""

    def __init__(self, problem: Problem, state: State) -> None:
        self.matrix = information(problem, state)
        # The penalties are nearly quadratic and can be very stiff, so they have no part in the damping.
        self.damping_scale = data_information(problem, state).diagonal + problem.parameters.stiffness
        self._free: Array | None = None

    def factors(self, free: Array) -> Callable[[Array], Factor]:
        """Return `Arrowhead.factors` of the matrix, which is reused while `free` stays the same."""
        if self._free is None or not np.array_equal(free, self._free):
            self._factors = self.matrix.factors(free)
            self._free = free
        return self._factors


class _Step(NamedTuple):
    """A proposed step.

    Attributes
    ----------
    shift, free
        The change of each parameter, and whether the parameter may move, (parameters,).
    predicted_decrease
        The decrease of −ln L that the quadratic approximation predicts, −gradient · shift / 2, (groups,).
    negligible
        Whether that decrease is within the tolerance, (groups,).
    """

    shift: Array
    free: Array
    predicted_decrease: Array
    negligible: Array


def movable(problem: Problem, values: Array, gradient: Array) -> Array:
    """Mark the free parameters, except those at a limit beyond which −ln L would fall."""
    parameters = problem.parameters
    stopped_below = (values <= parameters.low) & (gradient > 0)
    stopped_above = (values >= parameters.high) & (gradient < 0)
    return parameters.free & ~stopped_below & ~stopped_above


def _step(
    problem: Problem,
    groups: _Groups,
    progress: _Progress,
    gradient: Array,
    hessian: _Hessian,
    tolerance: float,
) -> _Step:
    """Solve (Hessian + damping) · shift = −gradient within the limits of the parameters.

    A parameter that would cross a limit is tied to it by a stiff constraint. The system is then solved again,
    so that the other parameters adapt.
    """
    parameters = problem.parameters
    values = progress.state.values
    free = movable(problem, values, gradient) & ~progress.finished[groups.of_parameter]
    factorise = hessian.factors(free)
    damping = progress.damping[groups.of_parameter] * hessian.damping_scale
    low = parameters.low
    if problem.smoothness is not None:
        low = problem.smoothness.floors(values, low)

    stiffness = np.zeros_like(values)
    shift_to_limit = np.zeros_like(values)
    for _ in range(6):
        unclipped = factorise(damping + stiffness).solve(stiffness * shift_to_limit - gradient)
        clipped = unclipped.clip(low - values, parameters.high - values)
        crossing = (clipped != unclipped) & (stiffness == 0)
        if not crossing.any():
            break
        stiffness[crossing] = 1e8 * hessian.matrix.diagonal[crossing]
        shift_to_limit[crossing] = clipped[crossing]
    shift = np.where(stiffness > 0, shift_to_limit * (1 + 1e-12), clipped)

    predicted_decrease = -0.5 * groups.total(gradient * shift)
    # For a bad model and a huge number of counts, the rounding error of −ln L exceeds the tolerance.
    negligible = np.abs(predicted_decrease) < tolerance + 1e-11 * progress.nll
    return _Step(shift, free, predicted_decrease, negligible)


def _test_convergence(groups: _Groups, progress: _Progress, step: _Step) -> bool:
    """Mark in `progress` the groups that have converged, and return whether all are finished.

    A group has converged if its step is negligible without damping, or is negligible for the fourth time.
    """
    progress.n_negligible_steps += step.negligible
    undamped = progress.damping < 1e-9
    progress.finished |= step.negligible & (undamped | (progress.n_negligible_steps > 3))

    # A yield that tends to zero, or a peak that hardly matters, lets −ln L fall very slowly for very long.
    history = progress.nll_history
    history.append(progress.nll.sum())
    stagnating = len(history) > 30 and history[-30] - history[-1] < 0.05
    if not groups.independent and stagnating and step.predicted_decrease[0] < 0.5:
        progress.finished[:] = True
    return bool(progress.finished.all())


def _line_search(
    problem: Problem, groups: _Groups, progress: _Progress, step: _Step, strategy: _Strategy
) -> bool:
    """Try the step at its current length, update `progress`, and return whether any group has moved.

    The trial point is accepted in the groups whose −ln L it lowers. This is one trial of a backtracking line
    search: the others try a shorter and more damped step in the next iteration.
    """
    parameters = problem.parameters
    state = progress.state
    trial = state.values + progress.step_length[groups.of_parameter] * step.shift
    if problem.smoothness is not None:
        problem.smoothness.bend(state.values, trial)
    trial = np.where(step.free, trial.clip(parameters.low, parameters.high), state.values)
    active_cells = problem.filled[~progress.finished[groups.of_cell[problem.filled]]]

    # A fit of coupled cells reuses the curvature after a short step, but not twice in a row.
    is_short = not groups.independent and step.predicted_decrease[0] < strategy.short_step_decrease
    progress.reuse_curvature = is_short and not progress.reuse_curvature
    if not progress.reuse_curvature:
        candidate = evaluate(problem, trial, active_cells)
    elif strategy.prepare_errors:
        candidate = evaluate(problem, trial, active_cells, errors=True)
    else:
        candidate = evaluate(problem, trial, active_cells, like=state)

    decrease = progress.nll - groups.objective(candidate)
    accepted = (decrease > 0) & ~progress.finished
    progress.state = groups.choose(accepted, candidate, state)
    progress.nll = progress.nll - np.where(accepted, decrease, 0)
    _adapt_length_and_damping(progress, step, decrease, accepted, min_damping=strategy.min_damping)
    return bool(accepted.any())


def _adapt_length_and_damping(
    progress: _Progress, step: _Step, decrease: Array, accepted: Array, *, min_damping: float
) -> None:
    """Set the next step length and damping from how the actual `decrease` compares with the prediction."""
    length = progress.step_length
    # Along a parabola, the fraction t of the step to the minimum gives t (2 − t) of the full decrease.
    predicted = step.predicted_decrease * length * (2 - length)
    good = decrease > 0.7 * predicted
    adequate = decrease > 0.25 * predicted

    # A little damping has no effect on well-determined parameters, so a rejected step is also shortened.
    length_if_accepted = np.minimum(length * np.where(adequate, 3, 1), 1)
    progress.step_length = np.where(accepted, length_if_accepted, length * 0.4).clip(0.05)

    damping_if_accepted = progress.damping * np.select(
        [step.negligible, good, adequate], [1e-4, 0.05, 0.7], 3.0
    )
    damping_if_rejected = np.maximum(progress.damping * 10, 1e-7)
    damping = np.where(accepted | step.negligible, damping_if_accepted, damping_if_rejected)
    progress.damping = damping.clip(min_damping, 1e8)


def minimise(
    problem: Problem,
    start: Array | State,
    *,
    tolerance: float = 1e-5,
    iterations: int = 200,
    cells: Array | None = None,
    errors: bool = False,
) -> Minimum:
    """Minimise −ln L until it is predicted to fall by less than the tolerance.

    Parameters
    ----------
    problem
        The likelihood and its penalties.
    start
        The start values, (parameters,), or the likelihood already evaluated there.
    tolerance
        The predicted decrease of −ln L below which a step is negligible.
    iterations
        The largest number of iterations.
    cells
        A mask of the cells to minimise, which applies only if the cells are independent. The other cells
        keep their values, and are reported as not converged.
    errors
        In the fit of a class of events, evaluate a step that is likely to be the last with the expected
        information, which the errors will need.

    Returns
    -------
    Minimum
        The lowest point that was found, and whether each cell has converged.
    """
    parameters = problem.parameters
    groups = _Groups(problem)
    strategy = _Strategy.of(problem, errors)
    if not isinstance(start, State):
        start = evaluate(problem, start.clip(parameters.low, parameters.high))
    if not np.isfinite(start.loss).all():
        raise FitError("a line shape is negative, NaN or infinite at the start values: give other ones")
    skipped = ~cells if cells is not None and groups.independent else np.zeros(groups.size, dtype=bool)
    progress = _Progress(
        state=start,
        nll=groups.objective(start),
        damping=np.full(groups.size, strategy.initial_damping),
        step_length=np.ones(groups.size),
        finished=skipped.copy(),
        n_negligible_steps=np.zeros(groups.size, dtype=int),
    )
    del start  # A state is large, and this one can be freed after the first step.

    moved = True
    for _ in range(iterations):
        if moved:
            gradient = gradient_of(problem, progress.state)
            if not (strategy.warm_start and progress.reuse_curvature):
                hessian = _Hessian(problem, progress.state)
        step = _step(problem, groups, progress, gradient, hessian, tolerance)
        if _test_convergence(groups, progress, step):
            break
        negligible_for_first_time = step.negligible & (progress.n_negligible_steps == 1)
        if (progress.finished | negligible_for_first_time).all():
            # The steps may be negligible only because of the damping, so compute them again with next to
            # none.
            progress.damping = np.minimum(progress.damping, 1e-10)
            moved = False
        else:
            moved = _line_search(problem, groups, progress, step, strategy)
    converged = progress.finished & ~skipped
    return Minimum(progress.state, converged[groups.of_cell])


def better(problem: Problem, one: Minimum, other: Minimum) -> Minimum:
    """Choose between two minima, separately for each cell if the cells are independent.

    `other` is chosen where it is clearly lower, or where it alone has converged and is hardly higher.
    """
    groups = _Groups(problem)
    decrease = groups.objective(one.state) - groups.objective(other.state)
    only_other_converged = (other.converged & ~one.converged)[: groups.size]
    take_other = decrease > np.where(only_other_converged, -0.1, 1e-2)
    return merged(problem, one, other, take_other[groups.of_cell])


def merged(problem: Problem, one: Minimum, other: Minimum, cells: Array) -> Minimum:
    """Combine two minima: `other` in the marked `cells`, and `one` in the rest.

    If the cells are not independent, `other` is taken as a whole as soon as any cell is marked.
    """
    groups = _Groups(problem)
    take_other = cells if groups.independent else np.array([cells.any()])
    state = groups.choose(take_other, other.state, one.state)
    return Minimum(state, np.where(take_other[groups.of_cell], other.converged, one.converged))


def share_out(problem: Problem, values: Array, rounds: int = 15) -> Array:
    """Return the values with start values for the free yields, found by expectation–maximisation.

    The line shapes stay fixed. With the counts n_b and the share f_jb of species j in bin b, each round does

        y_j ← y_j · Σ_b (f_jb n_b / μ_b) / Σ_b f_jb,    μ_b = Σ_j y_j f_jb
    """
    parameters = problem.parameters
    layout = problem.layout
    values = values.copy()
    quantities = layout.quantities(values)
    n_slots = quantities.shape[1]
    data = problem.spectra.data.counts

    # Where their peaks overlap, the leptons must not start with the tracks of the pions.
    masses = np.array([(particle(component.name) or PARTICLES["pi"])[0] for component in problem.components])
    initial_fractions = np.where(masses < PARTICLES["pi"][0], 0.02, 1.0)
    initial_fractions /= initial_fractions.sum()

    def estimate_yields(cells: Array) -> None:
        shapes = [c.evaluate(quantities[cells], cells, problem.edges, False) for c in problem.components]
        shares = np.nan_to_num(np.concatenate(shapes, axis=1)).clip(0)  # (cells, components, bins)
        share_in_range = np.maximum(shares.sum(-1), 0.05)
        counts = data[cells]
        total = counts.sum(1, keepdims=True)
        floor = (1e-5 * total + 1e-100) / data.shape[1]
        yields = total * initial_fractions
        for _ in range(rounds):
            expected = (yields[:, None, :] @ shares)[:, 0] + floor
            yields *= (shares @ (counts / expected)[:, :, None])[:, :, 0] / share_in_range
        for j, component in enumerate(problem.components):
            at = layout.columns[layout.starts[cells * n_slots + component.area]]
            values[at] = np.where(parameters.free[at], yields[:, j] + 1e-5 * total[:, 0], values[at])

    problem.in_chunks(estimate_yields, problem.filled)
    return values.clip(parameters.low, parameters.high)
