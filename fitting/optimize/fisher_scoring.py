"""Damped Fisher scoring within limits. Cells that are independent fits each go at their own pace."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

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
from idfit.fitting.optimize.arrowhead import Arrowhead, Factor
from idfit.templates.axes import Array
from idfit.templates.particles import PARTICLES, particle


@dataclass(frozen=True, eq=False)
class Minimum:
    """Where a minimisation ended, and for each cell whether it had converged."""

    state: State
    converged: Array

    @property
    def values(self) -> Array:
        return self.state.values


class _Groups:
    """The parts of a problem that can be minimised separately: each cell, or the whole."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.apart = problem, problem.independent
        self.of_cell = np.arange(problem.n_cells) * self.apart
        self.of_parameter = np.zeros(len(problem.parameters.names), dtype=int)
        self.of_parameter[: problem.parameters.n_local] = problem.parameters.cell * self.apart
        self.size = problem.n_cells if self.apart else 1

    def total(self, by_parameter: Array) -> Array:
        return np.bincount(self.of_parameter, by_parameter, self.size)

    def objective(self, state: State) -> Array:
        if self.apart:
            return state.loss + self.total(constraints(self.problem, state.values))
        return np.array([objective(self.problem, state)])

    def choose(self, take: Array, new: State, old: State) -> State:
        if take.all() or not take.any():
            return new if take.all() else old
        return State(
            np.where(take[self.of_parameter], new.values, old.values),
            np.where(take[:, None], new.quantities, old.quantities),
            np.where(take, new.loss, old.loss),
            np.where(take[:, None], new.gradient, old.gradient),
            np.where(take[:, None, None], new.curvature, old.curvature),
        )


def movable(problem: Problem, values: Array, gradient: Array) -> Array:
    """The free parameters that are not pressed against a limit."""
    limits = problem.parameters
    return (
        limits.free & ~((values <= limits.low) & (gradient > 0)) & ~((values >= limits.high) & (gradient < 0))
    )


def _step(
    problem: Problem,
    values: Array,
    gradient: Array,
    matrix: Arrowhead,
    factor: Callable[[Array], Factor],
    extra: Array,
) -> Array:
    """The scoring step. Parameters that would cross a limit stop there, and the others adapt."""
    parameters, smoothness = problem.parameters, problem.smoothness
    low = parameters.low if smoothness is None else smoothness.floors(values, parameters.low)
    stiffness, target = np.zeros_like(values), np.zeros_like(values)
    for _ in range(6):
        step = factor(extra + stiffness).solve(stiffness * target - gradient)
        allowed = step.clip(low - values, parameters.high - values)
        crossing = (allowed != step) & (stiffness == 0)
        if not crossing.any():
            break
        stiffness[crossing], target[crossing] = 1e8 * matrix.diagonal[crossing], allowed[crossing]
    return np.where(stiffness > 0, target * (1 + 1e-12), allowed)


def minimise(
    problem: Problem,
    start: Array | State,
    *,
    tolerance: float = 1e-5,
    iterations: int = 200,
    cells: Array | None = None,
    errors: bool = False,
) -> Minimum:
    """Minimise until −ln L is expected to fall by less than `tolerance`.

    `cells` marks the cells to work on, if they are independent. With `errors`, a step of a class that is
    likely to be its last is evaluated as its errors will need it.
    """
    groups, parameters = _Groups(problem), problem.parameters
    state = (
        start if isinstance(start, State) else evaluate(problem, start.clip(parameters.low, parameters.high))
    )
    if not np.isfinite(state.loss).all():
        raise FitError("a line shape is negative, NaN or infinite at the start values: give other ones")
    level = groups.objective(state)
    # A class starts from the fit of all classes. There its steps need no damping, and the curvature holds
    # while the common parameters move by about their errors.
    near = problem.borrowed is not None
    first, least, slight = (
        (1e-10, 1e-10, max(len(state.values) - parameters.n_local, 20) / 2) if near else (1e-6, 1e-12, 10)
    )
    damping, calm = np.full(groups.size, first), np.zeros(groups.size, dtype=int)
    idle = ~cells if cells is not None and groups.apart else np.zeros(groups.size, dtype=bool)
    done, moved = idle.copy(), True
    length, kept, levels = np.ones(groups.size), False, []
    for _ in range(iterations):
        if moved:
            gradient = gradient_of(problem, state)
        if moved and not (near and kept):
            matrix, factored = information(problem, state), None
            # The penalty is nearly quadratic and can be very stiff, so it has no part in the damping.
            diagonal = data_information(problem, state).diagonal + parameters.stiffness
        free = movable(problem, state.values, gradient) & ~done[groups.of_parameter]
        if factored is None or not np.array_equal(free, factored):
            factor, factored = matrix.factors(free), free
        step = _step(problem, state.values, gradient, matrix, factor, damping[groups.of_parameter] * diagonal)
        hoped = -0.5 * groups.total(gradient * step)
        # A bad model at a huge number of counts leaves more rounding in the sum than the tolerance.
        small = np.abs(hoped) < tolerance + 1e-11 * level
        calm = np.where(small, calm + 1, calm)
        done |= small & ((damping < 1e-9) | (calm > 3))
        # A yield that fades away, or a peak that hardly matters, makes a valley with no end in sight.
        levels.append(level.sum())
        done |= not groups.apart and len(levels) > 30 and levels[-30] - levels[-1] < 0.05 and hoped[0] < 0.5
        if done.all():
            break
        if (done | (small & (calm == 1))).all():  # it may be the damping that makes the step small
            damping, moved = np.minimum(damping, 1e-10), False
            continue
        trial = state.values + length[groups.of_parameter] * step
        if problem.smoothness is not None:
            problem.smoothness.bend(state.values, trial)
        trial = np.where(free, trial.clip(parameters.low, parameters.high), state.values)
        active = problem.filled[~done[groups.of_cell[problem.filled]]]
        # After a small step of a large fit the curvature is kept, but not twice in a row.
        kept = not groups.apart and not kept and hoped[0] < slight
        last = errors and near and kept
        candidate = evaluate(problem, trial, active, errors=last, like=state if kept and not last else None)
        gain = level - groups.objective(candidate)
        take = (gain > 0) & ~done
        state, level, moved = (
            groups.choose(take, candidate, state),
            level - np.where(take, gain, 0),
            bool(take.any()),
        )
        due = hoped * length * (2 - length)
        change = np.select([small, gain > 0.7 * due, gain > 0.25 * due], [1e-4, 0.05, 0.7], 3.0)
        # A little damping changes nothing where all is well determined, so a failed step is shortened too.
        length = np.where(take, np.minimum(length * np.where(gain > 0.25 * due, 3, 1), 1), length * 0.4)
        length = length.clip(0.05)
        damping = np.where(take | small, damping * change, np.maximum(damping * 10, 1e-7)).clip(least, 1e8)
    return Minimum(state, (done & ~idle)[groups.of_cell])


def better(problem: Problem, one: Minimum, other: Minimum) -> Minimum:
    """For each independent part, the lower of two minima; the first unless the other is clearly lower."""
    groups = _Groups(problem)
    gain = groups.objective(one.state) - groups.objective(other.state)
    rescued = (other.converged & ~one.converged)[: groups.size]
    return merged(problem, one, other, (gain > np.where(rescued, -0.1, 1e-2))[groups.of_cell])


def merged(problem: Problem, one: Minimum, other: Minimum, cells: Array) -> Minimum:
    """The other minimum in the marked cells; in all, if they are not independent."""
    groups = _Groups(problem)
    take = cells if groups.apart else np.array([cells.any()])
    state = groups.choose(take, other.state, one.state)
    return Minimum(state, np.where(take[groups.of_cell], other.converged, one.converged))


def share_out(problem: Problem, values: Array, rounds: int = 15) -> Array:
    """Start values for the yields, by expectation–maximisation with the shapes as they are."""
    parameters, layout, values = problem.parameters, problem.layout, values.copy()
    quantities, data = layout.quantities(values), problem.spectra.data.counts

    # Where the bands do not tell, leptons must not start with the tracks of the pions.
    masses = np.array([(particle(component.name) or PARTICLES["pi"])[0] for component in problem.components])
    first_shares = np.where(masses < PARTICLES["pi"][0], 0.02, 1.0)
    first_shares /= first_shares.sum()

    def work(chunk: Array) -> None:
        shapes = [c.evaluate(quantities[chunk], chunk, problem.edges, False) for c in problem.components]
        shares, counts = np.nan_to_num(np.concatenate(shapes, axis=1)).clip(0), data[chunk]
        total, inside = counts.sum(1, keepdims=True), np.maximum(shares.sum(-1), 0.05)
        yields = total * first_shares
        for _ in range(rounds):
            expected = (yields[:, None, :] @ shares)[:, 0] + (1e-5 * total + 1e-100) / data.shape[1]
            yields *= (shares @ (counts / expected)[:, :, None])[:, :, 0] / inside
        for j, component in enumerate(problem.components):
            at = layout.columns[layout.starts[chunk * quantities.shape[1] + component.area]]
            values[at] = np.where(parameters.free[at], yields[:, j] + 1e-5 * total[:, 0], values[at])

    problem.in_chunks(work, problem.filled)
    return values.clip(parameters.low, parameters.high)
