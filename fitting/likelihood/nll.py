"""The extended binned likelihood, with its analytic gradient and expected information.

The parameters enter through *slots*, which are the quantities of each cell: its yields, means, widths and
shape parameters. Derivatives are first taken by slot, and then by parameter with the chain rule. The
equations are (1) and (2) in docs/likelihood.md.
"""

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
"""Empty bins are merged only in spectra with more bins than this."""
# The sizes of the pieces of work in `Problem.in_chunks` and in `add_by_parameter`, in array entries. Smaller
# pieces would suit the cache better, but would pass the GIL between threads too often.
_CHUNK_NUMBERS = 2**20
_PULLED_NUMBERS = 2**18


@dataclass(frozen=True, eq=False)
class Problem:
    """A likelihood with its penalties.

    Attributes
    ----------
    channels
        The fitted samples: first the data, and then the tagged samples.
    layout
        The map from the parameters to the slots of each cell.
    data_weight
        A factor on the log-likelihood, (channels, cells). It is below 1 while a fit is far from its minimum.
    smoothness, abundances
        The penalty on the roughness of the composition, and the priors on the ratios of the yields.
    wall
        W in (6) of docs/likelihood.md: the χ² that a misfit still contributes after its allowance. It is the
        strength of the quartic penalty ("wall") on the `walled` parameters.
    borrowed
        In the fit of a class of events, the constraint from the other classes.
    held_yield
        The constraint that is used to scan the profile likelihood of a total yield.
    bounds
        The user's limits and constraints on means and widths that follow a law.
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
        """The penalties that couple several parameters."""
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
        """The indices of the cells in which any sample has tracks."""
        return np.flatnonzero(sum(channel.sample.counts.sum(1) for channel in self.channels))

    @property
    def least_yield(self) -> float:
        """The yield, in tracks per cell, below which errors stop shrinking."""
        return 1.0 if self.smoothness is None else 1 / len(self.filled)

    @property
    def misfit_features(self) -> float:
        """The number of independent modes that a misfit has in each cell: F in (8) of docs/likelihood.md."""
        return self.priors["misfit_modes"] / (1 if self.smoothness is None else self.priors["misfit_cells"])

    @property
    def mean_weight(self) -> Array:
        """The weight that the allowance for misfit leaves to the average track, (channels, cells)."""
        ones = np.ones(self.n_cells)
        return np.array([ones if c.allowance is None else c.allowance.mean_weight for c in self.channels])

    def allowing(self, sizes: Sequence[Array], quantities: Array) -> Problem:
        """Return the problem with an allowance for misfit.

        `sizes` is (cells, components) for each channel.
        """
        pairs = zip(self.channels, sizes, strict=True)
        return replace(self, channels=tuple(c.allowing(size, quantities, self.edges) for c, size in pairs))

    def weighted(self, data_weight: Array) -> Problem:
        """Return the problem with another weight on the data."""
        return replace(self, data_weight=data_weight)

    def for_errors(self) -> Problem:
        """Return the problem whose information matrix gives the errors.

        It has no walls, and its smoothness penalty ties no yield more tightly than rounding allows.
        """
        if self.smoothness is None:
            return replace(self, wall=0.0)
        data = self.spectra.data
        error_of_total = np.sqrt((data.counts * data.unit).sum(1) / self.mean_weight[0])
        error_floor = 5e-5 * error_of_total[self.parameters.order]
        return replace(self, wall=0.0, smoothness=replace(self.smoothness, error_floor=error_floor))

    def on(self, spectra: Spectra) -> Problem:
        """Return the problem for other spectra with the same cells, such as those with merged signal bins."""
        samples = {"": spectra.data, **spectra.tagged}
        channels = []
        for channel in self.channels:
            moved = replace(channel, sample=samples[channel.name])
            if channel.allowance is not None:
                moved = moved.allowing(channel.allowance.sizes, channel.allowance.quantities, spectra.edges)
            channels.append(moved)
        return replace(self, spectra=spectra, channels=tuple(channels))

    def bins(self, channel: Channel, cells: Array) -> Bins:
        """Return the signal bins on which to evaluate some cells.

        Empty bins are merged only if the cells are coupled. Independent cells are evaluated in changing
        groups, and their likelihood must not depend on the group.
        """
        merge_empty = not self.independent and channel.sample.counts.shape[1] > _BINS_WORTH_JOINING
        return channel.bins(self.edges, cells if merge_empty else None)

    def in_chunks(self, work: Callable[[Array], Result], cells: Array, rows: int = 0) -> list[Result]:
        """Run `work` in threads on equal chunks of `cells`, and return its results.

        The chunks are sized so that an array (cells, slots + `rows`, bins) fits into the cache.
        """
        entries_per_cell = (self.layout.offset.shape[1] + rows) * self.spectra.data.counts.shape[1]
        n_chunks = math.ceil(len(cells) / max(1, _CHUNK_NUMBERS // entries_per_cell))
        return in_threads(work, np.array_split(cells, n_chunks) if n_chunks else [])


@dataclass(frozen=True, eq=False)
class State:
    """The likelihood, without its penalties, at one point.

    Attributes
    ----------
    values
        The values of the parameters, (parameters,).
    quantities
        The values of the slots, (cells, slots).
    loss
        −ln L of each cell, (cells,).
    gradient, curvature
        The gradient of `loss` by slot, (cells, slots), and its approximate Hessian, (cells, slots, slots).
    expected
        Whether the curvature is the expected information at exactly this point.
    by_parameter
        The cache of `data_information`, which is empty or holds one matrix.
    """

    values: Array
    quantities: Array
    loss: Array
    gradient: Array
    curvature: Array
    expected: bool = False
    by_parameter: list[Arrowhead] = field(default_factory=list)
    _jacobian: list[Sparse] = field(default_factory=list, init=False)

    def jacobian(self, layout: ParameterMap) -> Sparse:
        """Return d quantities / d parameters at this point, which is computed once and then cached."""
        cached = self._jacobian[:]  # A copy, since another thread may call `forget`.
        if not cached:
            cached = [layout.jacobian(self.values, self.quantities)]
        self._jacobian[:] = cached
        return cached[0]

    def forget(self) -> None:
        """Free the cached matrices, which are computed again when they are needed."""
        self.by_parameter.clear()
        self._jacobian.clear()


@kernel(error_model="numpy")
def _poisson_terms(counts: Array, unit: Array, expected: Array, guarded: bool) -> tuple[Array, Array, Array]:
    """Return −ln L of each cell, (cells,), and its slope and curvature by each expectation, (cells, bins).

    With the counts n and their expectations μ, both (cells, bins),

        −ln L = Σ_bins [μ − n + n ln(n / μ)] / unit

    The curvature is the expected one, 1 / (μ · unit). If `guarded`, it is raised towards the observed one in
    bins where n exceeds μ by over two standard deviations.
    """
    loss = np.zeros(len(counts))
    slope = np.empty_like(counts)
    curvature = np.empty_like(counts)
    for c in range(counts.shape[0]):
        for b in range(counts.shape[1]):
            n, mu = counts[c, b], expected[c, b]
            weight = 1 / unit[c, b]
            if n == 0:
                loss[c] += weight * mu
            else:
                # This form of the deviance keeps its precision at any number of counts.
                excess = (mu - n) / n
                loss[c] += weight * n * (excess - (np.log1p(excess) if excess > -0.5 else np.log(mu / n)))
            slope[c, b] = weight * (1 - n / mu)
            # Far above the model, the expected curvature is too low and steps would overshoot.
            observed = n - 2 * np.sqrt(mu * unit[c, b]) if guarded and n > mu else 0.0
            curvature[c, b] = weight * max(mu, observed) / (mu * mu)
    return loss, slope, curvature


@kernel
def _scatter(target: Array, cells: Array, slots: Array, blocks: Array) -> None:
    """Add `blocks`, (cells, slots, slots), to the entries of `target` for these `cells` and `slots`."""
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
    """Evaluate −ln L, without the penalties, and its derivatives by slot.

    Parameters
    ----------
    values
        The values of the parameters, (parameters,).
    cells
        The indices of the cells to evaluate, by default all filled ones. The others get a loss of 0.
    errors
        Whether the curvature is to be the expected information. Otherwise it is raised in bins that lie far
        above the model, which suits minimisation.
    like
        A state nearby, whose curvature is reused. The curvature is most of the work.

    Returns
    -------
    State
        The likelihood at `values`. A cell in which it is not finite gets an infinite loss and no gradient.
    """
    quantities = problem.layout.quantities(values)
    n_cells, n_slots = quantities.shape
    loss = np.zeros(n_cells)
    gradient = np.zeros((n_cells, n_slots))
    curvature = np.zeros((n_cells, n_slots, n_slots)) if like is None else like.curvature
    least_yield = problem.least_yield if errors else 0.0

    def add_channel(channel: Channel, data_weight: Array, chunk: Array) -> None:
        bins = problem.bins(channel, chunk)
        expected, derivatives, expected_for_variance = channel.expectation(
            quantities, chunk, bins, least_yield
        )
        counts, unit = map(np.ascontiguousarray, channel.contents(chunk, bins))
        misfit_weights, misfit_roots = channel.weighing(chunk, bins)
        unit = np.ascontiguousarray(unit / (misfit_weights * data_weight[:, None]))
        chunk_loss, bin_slope, bin_curvature = _poisson_terms(counts, unit, expected, not errors)
        if misfit_roots is not None:
            # The allowance for misfit adds ½ |R (n − μ)|².
            misfit_roots = misfit_roots * np.sqrt(data_weight)[:, None, None]
            residuals = misfit_roots @ (counts - expected)[:, :, None]
            chunk_loss += (residuals**2).sum((1, 2)) / 2
            bin_slope -= (residuals.mT @ misfit_roots)[:, 0]
        loss[chunk] += chunk_loss
        with np.errstate(all="ignore"):
            gradient[chunk[:, None], channel.slots] += (derivatives @ bin_slope[:, :, None])[:, :, 0]
            if like is not None:
                return
            if misfit_roots is not None:
                residual_derivatives = derivatives @ misfit_roots.mT
                _scatter(curvature, chunk, channel.slots, residual_derivatives @ residual_derivatives.mT)
            if errors:
                bin_curvature = 1 / (expected_for_variance * unit)
            derivatives *= np.sqrt(bin_curvature)[:, None, :]
            _scatter(curvature, chunk, channel.slots, derivatives @ derivatives.transpose(0, 2, 1))

    def add_chunk(chunk: Array) -> None:
        for channel, data_weight in zip(problem.channels, problem.data_weight[:, chunk], strict=True):
            add_channel(channel, data_weight, chunk)

    problem.in_chunks(add_chunk, problem.filled if cells is None else cells)
    not_finite = ~np.isfinite(loss + np.abs(gradient).sum(1) + np.einsum("cii->c", curvature))
    loss[not_finite] = np.inf
    gradient[not_finite] = 0
    if like is not None:
        return replace(
            like, values=values, quantities=quantities, loss=loss, gradient=gradient, expected=False
        )
    curvature[not_finite] = 0
    return State(
        values=values,
        quantities=quantities,
        loss=loss,
        gradient=gradient,
        curvature=curvature,
        expected=errors,
    )


def constraints(problem: Problem, values: Array) -> Array:
    """Return the penalty from the Gaussian constraint and the wall of each free parameter, (parameters,).

    These are the terms of (5) and (6) in docs/likelihood.md.
    """
    parameters = problem.parameters
    deviation = values - parameters.centre
    return 0.5 * parameters.free * deviation**2 * (parameters.sigma**-2 + _wall_stiffness(problem, values))


def _wall_stiffness(problem: Problem, values: Array) -> Array:
    """Return the χ² of each parameter's quartic wall, divided by its squared distance from the centre."""
    parameters = problem.parameters
    at = np.flatnonzero(parameters.walled)
    wall_distance = problem.priors["wall"] * parameters.default_sigma[at]
    stiffness = np.zeros(len(values))
    stiffness[at] = problem.wall * (values[at] - parameters.centre[at]) ** 2 / wall_distance**4
    return stiffness


def constraint_slopes(problem: Problem, values: Array) -> tuple[Array, Array]:
    """Return the first and the second derivative of `constraints`, both (parameters,).

    The second includes the weak ridge of `Parameters.stiffness`. Fixed parameters are not masked.
    """
    parameters = problem.parameters
    walls = _wall_stiffness(problem, values)
    gradient = (values - parameters.centre) * (parameters.sigma**-2 + 2 * walls)
    curvature = parameters.stiffness + 6 * walls
    return gradient, curvature


def objective(problem: Problem, state: State) -> float:
    """Return −ln L with all penalties."""
    penalties = sum(penalty.penalty(state.values) for penalty in problem.penalties)
    return float(state.loss.sum() + constraints(problem, state.values).sum() + penalties)


def to_parameters(problem: Problem, state: State, by_slot: Array, factors: Array | None = None) -> Array:
    """Turn gradients by slot, (cells, slots, m), into gradients by parameter, (parameters, m).

    With `factors`, (cells, k), the gradients are multiplied by each column in turn, which gives k·m columns.
    """
    by_slot = by_slot.reshape(*state.gradient.shape, -1)
    n_columns = by_slot.shape[2] * (1 if factors is None else factors.shape[1])

    def of_cells(cells: slice) -> Array:
        if factors is None:
            return by_slot[cells]
        return by_slot[cells, :, None] * factors[cells, None, :, None]

    return add_by_parameter(problem, state, of_cells, np.zeros((len(state.values), n_columns)))


def add_by_parameter(problem: Problem, state: State, of_cells: Callable[[slice], Array], out: Array) -> Array:
    """Turn gradients by slot into gradients by parameter, add them to `out`, (parameters, m), and return it.

    To save memory, `of_cells` is asked for the gradients, (cells, slots, m), of a few cells at a time.
    """
    starts, columns, values = state.jacobian(problem.layout)
    n_cells, n_slots = state.gradient.shape
    cells_per_chunk = max(1, _PULLED_NUMBERS // (n_slots * out.shape[1]))
    for first in range(0, n_cells, cells_per_chunk):
        by_slot = np.ascontiguousarray(of_cells(slice(first, first + cells_per_chunk)))
        pull_back(starts[first * n_slots :], columns, values, by_slot.reshape(-1, out.shape[1]), out)
    return out


def gradient_of(problem: Problem, state: State) -> Array:
    """Return the gradient of `objective`, (parameters,)."""
    from_data = to_parameters(problem, state, state.gradient)[:, 0]
    gradient = from_data + constraint_slopes(problem, state.values)[0]
    for penalty in problem.penalties:
        gradient += penalty.gradient(state.values)
    return gradient


def data_information(problem: Problem, state: State) -> Arrowhead:
    """Return the curvature of −ln L by parameter, without the penalties. The matrix is cached in `state`."""
    parameters = problem.parameters
    if not state.by_parameter:
        # The band needs room for the neighbouring cells that the smoothness penalty couples.
        coupled_cells = 1 if problem.smoothness is None else ORDER + 1
        matrix = Arrowhead.from_blocks(
            jacobian=state.jacobian(problem.layout),
            blocks=state.curvature,
            n_local=parameters.n_local,
            n_common=len(state.values) - parameters.n_local,
            width=max(1, parameters.per_cell * coupled_cells),
        )
        state.by_parameter.append(matrix)
    return state.by_parameter[0]


def information(problem: Problem, state: State) -> Arrowhead:
    """Return the information matrix, which stands for the Hessian of `objective`."""
    matrix = data_information(problem, state).copy()
    matrix.add_diagonal(constraint_slopes(problem, state.values)[1])
    for penalty in problem.penalties:
        penalty.add_curvature(state.values, matrix)
    return matrix


def penalty_pulls(problem: Problem, values: Array, signs: Callable[[Iterable[str]], Array]) -> Array | float:
    """Draw random gradients, (parameters, draws), that carry the uncertainty of `problem.penalties`.

    The constraints on single parameters are not included. `signs` gives random ±1, (names, draws), that
    depend on nothing but the names.
    """
    return sum((penalty.pulls(values, signs) for penalty in problem.penalties), 0.0)
