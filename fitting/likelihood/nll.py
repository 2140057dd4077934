"""The extended binned likelihood, with its analytic gradient and expected information."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import TypeVar

import numpy as np

from idfit.fitting.likelihood.abundances import Abundances
from idfit.fitting.likelihood.bounds import Bounds
from idfit.fitting.likelihood.channel import Bins, Channel
from idfit.fitting.likelihood.data import Spectra
from idfit.fitting.likelihood.held_yield import HeldYield
from idfit.fitting.likelihood.parameters import Parameters
from idfit.fitting.likelihood.priors import Priors
from idfit.fitting.likelihood.regularisation import ORDER, Smoothness
from idfit.fitting.likelihood.shared_constraints import SharedConstraint
from idfit.fitting.optimize.arrowhead import Arrowhead, Sparse
from idfit.fitting.optimize.kernels import pull_back
from idfit.templates.axes import Array
from idfit.templates.components import Component
from idfit.templates.parameter_map import ParameterMap
from idfit.utilities import cached_property, in_threads, kernel

Result = TypeVar("Result")

_BINS_WORTH_JOINING = 150
# Smaller pieces of work would suit the cache better, but pass the GIL between threads too often.
_CHUNK_NUMBERS, _PULLED_NUMBERS = 2**20, 2**18


@dataclass(frozen=True, eq=False)
class Problem:
    """A likelihood with its penalties. The first channel is the data.

    `data_weight` (channels, cells) is a factor on the likelihood, by which a rough start counts fewer tracks.
    `wall` is the χ² that a misfit still weighs, and so the stiffness of the `walled` parameters' walls.
    """

    spectra: Spectra
    channels: tuple[Channel, ...]
    parameters: Parameters
    layout: ParameterMap
    data_weight: Array
    priors: Priors
    smoothness: Smoothness | None = None
    wall: float = 0.0
    borrowed: SharedConstraint | None = None
    abundances: Abundances | None = None
    held_yield: HeldYield | None = None
    bounds: Bounds | None = None

    @property
    def penalties(self) -> list[Smoothness | SharedConstraint | Abundances | HeldYield | Bounds]:
        """Those that tie several parameters together."""
        penalties = (self.smoothness, self.borrowed, self.abundances, self.held_yield, self.bounds)
        return [penalty for penalty in penalties if penalty is not None]

    @cached_property
    def edges(self) -> list[Array]:
        return self.spectra.edges

    @property
    def components(self) -> tuple[Component, ...]:
        return self.channels[0].components

    @property
    def n_cells(self) -> int:
        return len(self.parameters.order)

    @property
    def independent(self) -> bool:
        """Whether each cell is a fit of its own."""
        return self.smoothness is None and not self.parameters.free[self.parameters.n_local :].any()

    @cached_property
    def filled(self) -> Array:
        """The cells in which any sample has tracks."""
        return np.flatnonzero(sum(channel.sample.counts.sum(1) for channel in self.channels))

    @property
    def least_yield(self) -> float:
        """The yield, in tracks a cell, below which errors stop shrinking."""
        return 1.0 if self.smoothness is None else 1 / len(self.filled)

    @property
    def misfit_features(self) -> float:
        """The number of independent features that a misfit has in each cell."""
        return self.priors["misfit_modes"] / (1 if self.smoothness is None else self.priors["misfit_cells"])

    @property
    def mean_weight(self) -> Array:
        """The weight that the allowance for misfit leaves to the average track, (channels, cells)."""
        ones = np.ones(self.n_cells)
        return np.array([ones if c.allowance is None else c.allowance.mean_weight for c in self.channels])

    def allowing(self, sizes: Sequence[Array], quantities: Array) -> Problem:
        """The problem with an allowance for a misfit of these `sizes`, (cells, components) by channel."""
        pairs = zip(self.channels, sizes, strict=True)
        return replace(self, channels=tuple(c.allowing(size, quantities, self.edges) for c, size in pairs))

    def weighted(self, data_weight: Array) -> Problem:
        """The same problem with another weight on the data."""
        return replace(self, data_weight=data_weight)

    def for_errors(self) -> Problem:
        """The problem whose information gives the errors: no yield is held tighter than rounding allows."""
        if self.smoothness is None:
            return replace(self, wall=0.0)
        data = self.spectra.data
        noise = np.sqrt((data.counts * data.unit).sum(1) / self.mean_weight[0])[self.parameters.order]
        return replace(self, wall=0.0, smoothness=replace(self.smoothness, error_floor=5e-5 * noise))

    def on(self, spectra: Spectra) -> Problem:
        """The same problem on other signal bins."""
        samples = {"": spectra.data, **spectra.tagged}
        channels = []
        for channel in self.channels:
            moved, allowance = replace(channel, sample=samples[channel.name]), channel.allowance
            if allowance is not None:
                moved = moved.allowing(allowance.sizes, allowance.quantities, spectra.edges)
            channels.append(moved)
        return replace(self, spectra=spectra, channels=tuple(channels))

    def bins(self, channel: Channel, cells: Array) -> Bins:
        """Those on which to evaluate some cells. Independent cells come in changing company, and keep all."""
        worth = not self.independent and channel.sample.counts.shape[1] > _BINS_WORTH_JOINING
        return channel.bins(self.edges, cells if worth else None)

    def in_chunks(self, work: Callable[[Array], Result], cells: Array, rows: int = 0) -> list[Result]:
        """Run `work` on equal pieces of `cells`, whose slopes and further `rows` of bins fit the cache."""
        numbers = (self.layout.offset.shape[1] + rows) * self.spectra.data.counts.shape[1]
        count = math.ceil(len(cells) / max(1, _CHUNK_NUMBERS // numbers))
        return in_threads(work, np.array_split(cells, count) if count else [])


@dataclass(frozen=True, eq=False)
class State:
    """The likelihood at one point: −ln L of each cell, and its gradient and curvature by slot."""

    values: Array
    quantities: Array
    loss: Array
    gradient: Array
    curvature: Array
    expected: bool = False
    """Whether the curvature is the expected information at this very point."""
    by_parameter: list[Arrowhead] = field(default_factory=list)
    """The curvature by parameter, once it has been asked for."""
    _jacobian: list[Sparse] = field(default_factory=list, init=False)

    def jacobian(self, layout: ParameterMap) -> Sparse:
        """d quantities / d parameters here."""
        self._jacobian[:] = known = self._jacobian[:] or [layout.jacobian(self.values, self.quantities)]
        return known[0]

    def forget(self) -> None:
        """Free what is large, and is made again if it is asked for."""
        self.by_parameter.clear()
        self._jacobian.clear()


@kernel(error_model="numpy")
def _compare(counts: Array, unit: Array, expected: Array, guarded: bool) -> tuple[Array, Array, Array]:
    loss, pull, curvature = np.zeros(len(counts)), np.empty_like(counts), np.empty_like(counts)
    for c in range(counts.shape[0]):
        for b in range(counts.shape[1]):
            n, mu, weight = counts[c, b], expected[c, b], 1 / unit[c, b]
            if n == 0:
                loss[c] += weight * mu
            else:
                # As a deviance, which keeps its precision at any number of counts.
                excess = (mu - n) / n
                loss[c] += weight * n * (excess - (np.log1p(excess) if excess > -0.5 else np.log(mu / n)))
            pull[c, b] = weight * (1 - n / mu)
            # Far above the model, the expected curvature is too low and steps would overshoot.
            observed = n - 2 * np.sqrt(mu * unit[c, b]) if guarded and n > mu else 0.0
            curvature[c, b] = weight * max(mu, observed) / (mu * mu)
    return loss, pull, curvature


@kernel
def _scatter(target: Array, cells: Array, slots: Array, blocks: Array) -> None:
    for c in range(len(cells)):
        for a in range(len(slots)):
            row = target[cells[c], slots[a]]
            for b in range(len(slots)):
                row[slots[b]] += blocks[c, a, b]


def evaluate(
    problem: Problem,
    values: Array,
    cells: Array | None = None,
    *,
    errors: bool = False,
    like: State | None = None,
) -> State:
    """The likelihood of some cells. With `errors`, the curvature is the expected information.

    The curvature is most of the work; that of `like`, a point nearby, can stand in for it.
    """
    quantities = problem.layout.quantities(values)
    n_cells, n_slots = quantities.shape
    loss, gradient = np.zeros(n_cells), np.zeros((n_cells, n_slots))
    blocks = np.zeros((n_cells, n_slots, n_slots)) if like is None else like.curvature

    def work(chunk: Array) -> None:
        for channel, data_weight in zip(problem.channels, problem.data_weight[:, chunk], strict=True):
            bins = problem.bins(channel, chunk)
            expected, slopes, padded = channel.expectation(
                quantities, chunk, bins, problem.least_yield * errors
            )
            counts, unit = map(np.ascontiguousarray, channel.contents(chunk, bins))
            weights, roots = channel.weighing(chunk, bins)
            unit = np.ascontiguousarray(unit / (weights * data_weight[:, None]))
            deviance, pull, weight = _compare(counts, unit, expected, not errors)
            if roots is not None:
                roots = roots * np.sqrt(data_weight)[:, None, None]
                misses = roots @ (counts - expected)[:, :, None]
                deviance += (misses**2).sum((1, 2)) / 2
                pull -= (misses.mT @ roots)[:, 0]
            loss[chunk] += deviance
            with np.errstate(all="ignore"):
                gradient[chunk[:, None], channel.slots] += (slopes @ pull[:, :, None])[:, :, 0]
                if like is None and roots is not None:
                    summed = slopes @ roots.mT
                    _scatter(blocks, chunk, channel.slots, summed @ summed.mT)
                if like is None:
                    slopes *= np.sqrt(1 / (padded * unit) if errors else weight)[:, None, :]
                    _scatter(blocks, chunk, channel.slots, slopes @ slopes.transpose(0, 2, 1))

    problem.in_chunks(work, problem.filled if cells is None else cells)
    broken = ~np.isfinite(loss + np.abs(gradient).sum(1) + np.einsum("cii->c", blocks))
    loss[broken], gradient[broken] = np.inf, 0
    if like is not None:
        return replace(
            like, values=values, quantities=quantities, loss=loss, gradient=gradient, expected=False
        )
    blocks[broken] = 0
    return State(values, quantities, loss, gradient, blocks, errors)


def constraints(problem: Problem, values: Array) -> Array:
    """The penalty of each parameter's Gaussian constraint, and of its wall."""
    parameters, away = problem.parameters, values - problem.parameters.centre
    return 0.5 * parameters.free * away**2 * (parameters.sigma**-2 + _walls(problem, values))


def _walls(problem: Problem, values: Array) -> Array:
    """The χ² of each parameter's quartic wall, over its squared distance from the centre."""
    parameters, stiffness = problem.parameters, np.zeros(len(values))
    at = np.flatnonzero(parameters.walled)
    distance = problem.priors["wall"] * parameters.default_sigma[at]
    stiffness[at] = problem.wall * (values[at] - parameters.centre[at]) ** 2 / distance**4
    return stiffness


def constraint_slopes(problem: Problem, values: Array) -> tuple[Array, Array]:
    """The gradient of `constraints`, and their curvature with the faint ridge."""
    parameters, walls = problem.parameters, _walls(problem, values)
    return (values - parameters.centre) * (parameters.sigma**-2 + 2 * walls), parameters.stiffness + 6 * walls


def objective(problem: Problem, state: State) -> float:
    """−ln L with all penalties."""
    penalties = sum(penalty.penalty(state.values) for penalty in problem.penalties)
    return float(state.loss.sum() + constraints(problem, state.values).sum() + penalties)


def to_parameters(problem: Problem, state: State, by_slot: Array, factors: Array | None = None) -> Array:
    """Gradients by slot, (cells, slots, m), as gradients by parameter.

    With `factors` (cells, k), the gradients times each in turn: k·m columns.
    """
    by_slot = by_slot.reshape(*state.gradient.shape, -1)
    width = by_slot.shape[2] * (1 if factors is None else factors.shape[1])

    def of_cells(cells: slice) -> Array:
        return by_slot[cells] if factors is None else by_slot[cells, :, None] * factors[cells, None, :, None]

    return add_by_parameter(problem, state, of_cells, np.zeros((len(state.values), width)))


def add_by_parameter(problem: Problem, state: State, of_cells: Callable[[slice], Array], out: Array) -> Array:
    """Add `to_parameters` to `out`, for gradients that are made for a few cells at a time, to save memory."""
    (starts, columns, values), (n_cells, n_slots) = state.jacobian(problem.layout), state.gradient.shape
    step = max(1, _PULLED_NUMBERS // (n_slots * out.shape[1]))
    for first in range(0, n_cells, step):
        flat = np.ascontiguousarray(of_cells(slice(first, first + step))).reshape(-1, out.shape[1])
        pull_back(starts[first * n_slots :], columns, values, flat, out)
    return out


def gradient_of(problem: Problem, state: State) -> Array:
    """The gradient of `objective`."""
    gradient = (
        to_parameters(problem, state, state.gradient)[:, 0] + constraint_slopes(problem, state.values)[0]
    )
    for penalty in problem.penalties:
        gradient += penalty.gradient(state.values)
    return gradient


def data_information(problem: Problem, state: State) -> Arrowhead:
    """The curvature of the likelihood alone."""
    parameters = problem.parameters
    if not state.by_parameter:
        matrix = Arrowhead.from_blocks(
            state.jacobian(problem.layout),
            state.curvature,
            parameters.n_local,
            len(state.values) - parameters.n_local,
            max(1, parameters.per_cell * (1 if problem.smoothness is None else ORDER + 1)),
        )
        state.by_parameter.append(matrix)
    return state.by_parameter[0]


def information(problem: Problem, state: State) -> Arrowhead:
    """The curvature of `objective`."""
    matrix = data_information(problem, state).copy()
    matrix.add_diagonal(constraint_slopes(problem, state.values)[1])
    for penalty in problem.penalties:
        penalty.add_curvature(state.values, matrix)
    return matrix


def penalty_pulls(problem: Problem, values: Array, signs: Callable[[Iterable[str]], Array]) -> Array | float:
    """Random gradients (parameters, draws) with the covariance of all penalties but the single constraints.

    `signs` gives random ±1, (names, draws), that depend on nothing but the names.
    """
    return sum((penalty.pulls(values, signs) for penalty in problem.penalties), 0.0)
