"""A fit linearised at its minimum, with further freedom in its line shapes."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from idfit.fitting.likelihood.channel import Channel
from idfit.fitting.likelihood.merging import with_merged_bins
from idfit.fitting.likelihood.misfit import misfit_sizes
from idfit.fitting.likelihood.nll import Problem, State, gradient_of, information, to_parameters
from idfit.fitting.optimize.arrowhead import Factor
from idfit.fitting.optimize.per_cell import Solution
from idfit.fitting.uncertainty.shape_nuisances import ShapeNuisances
from idfit.templates.alternatives import DISTORTIONS, GAUSSIAN, distorted
from idfit.templates.axes import Array

# A bin that expects next to nothing must not seem to forbid a tail. Its variance is at least that of a
# flat background with this share of the cell's tracks, or of half a track.
_LEAST_SHARE = 3e-3


class Design(NamedTuple):
    """One sample in some cells, to first order. The last axis is that of the bins between `edges`.

    Attributes
    ----------
    slopes
        Of the expected contents by each slot and then by each change of the `ShapeNuisances`: (cells, rows,
        bins).
    owner
        The component that each row changes, or −1.
    contents
        Expected of each component, (cells, components, bins).
    residuals, weights
        Data − model, and its weight in a sum of squares, which is lower under a peak that misfits.
    """

    cells: Array
    edges: list[Array]
    slopes: Array
    owner: Array
    contents: Array
    residuals: Array
    weights: Array


def _design(
    problem: Problem,
    freedom: ShapeNuisances,
    channel: Channel,
    misfit: Array,
    quantities: Array,
    cells: Array,
) -> Design:
    expected, by_slot, padded = channel.expectation(
        quantities, cells, channel.bins(problem.edges), problem.least_yield
    )
    names, n_slots, modes = [c.name for c in problem.components], quantities.shape[1], len(DISTORTIONS)
    slopes = np.zeros((len(cells), n_slots + freedom.changes, expected.shape[1]))
    slopes[:, channel.slots] = by_slot
    owner, contents = np.full(slopes.shape[1], -1), np.zeros((len(cells), len(names), expected.shape[1]))
    scale = np.ones((len(cells), 1)) if channel.total is None else quantities[cells, channel.total, None]
    counts, unit = channel.sample.counts[cells], channel.sample.unit[cells]
    variances = np.maximum(padded, counts - 2 * np.sqrt(expected * unit))
    variances += np.minimum(_LEAST_SHARE * expected.mean(1, keepdims=True), unit / 2)
    for component, size in zip(channel.components, misfit[cells].T, strict=True):
        j, area = names.index(component.name), quantities[cells, component.area, None]
        owner[[component.area, *(slot for line in component.lines for slot in line.slots)]] = j
        contents[:, j] = (area * slopes[:, component.area]).clip(0)
        variances += size[:, None] * contents[:, j]
        shape = slopes[:, component.area] / np.maximum(scale, 1e-100)
        for i in range(len(problem.edges)):
            first = n_slots + (i * len(names) + j) * modes
            change = distorted(DISTORTIONS[None], freedom.places[i, j, cells], problem.edges, i, shape)
            np.multiply(change, (area * scale)[:, None], out=slopes[:, first : first + modes])
            owner[first : first + modes] = j
        if channel.total is None and j in freedom.hiding:
            peak = distorted(GAUSSIAN, freedom.hiding[j][cells], problem.edges, 0, shape)[:, 0]
            slopes[:, j - len(names)], owner[j - len(names)] = peak * counts.sum(1, keepdims=True), j
    return Design(cells, problem.edges, slopes, owner, contents, counts - expected, 1 / (variances * unit))


@dataclass(frozen=True, eq=False)
class LinearisedFit:
    """The parameters θ of the further freedom, which have a unit prior, with those of the fit profiled.

    Attributes
    ----------
    problem, state, factor
        The fit on merged bins, with its curvature and the factor of its information.
    coupling
        The information between the fit's parameters, in their white basis, and θ.
    covariance, best
        Of θ, given the data.
    gradient
        What pulls on the fit's parameters at their fitted values, in the white basis.
    """

    problem: Problem
    freedom: ShapeNuisances
    state: State
    factor: Factor
    coupling: Array
    covariance: Array
    best: Array
    gradient: Array

    def split(self, by_row: Array, factors: Array | None = None) -> tuple[Array, Array]:
        """Gradients (cells, rows, m) by the fit's white parameters; and by θ, with those following it.

        With `factors` (cells, k), the gradients times each in turn: k·m columns.
        """
        n_slots, basis = self.state.quantities.shape[1], self.freedom.basis
        factors = np.ones((len(basis), 1)) if factors is None else factors
        white = self.factor.whiten(to_parameters(self.problem, self.state, by_row[:, :n_slots], factors))
        direct = np.tensordot(basis[:, :, None] * factors[:, None], by_row, (0, 0))[:, :, n_slots:]
        direct = direct.transpose(2, 0, 1, 3).reshape(-1, white.shape[1])
        return white, self.freedom.root.T @ direct - self.coupling.T @ white


def widen(
    solution: Solution, freedom: ShapeNuisances, visitors: Sequence[Callable[[Design], None]]
) -> LinearisedFit:
    """Linearise a fit with this freedom. The `visitors` see each piece of the data, in the one pass made."""
    values, quantities = solution.minimum.values, solution.minimum.state.quantities
    problem = with_merged_bins(solution.loosened, values, solution.bands).for_errors()
    (n_cells, n_slots), basis, root, changes = quantities.shape, freedom.basis, freedom.root, freedom.changes
    blocks, cross = np.zeros((n_cells, n_slots, n_slots)), np.zeros((n_cells, n_slots, changes))
    pulls = np.zeros((n_cells, n_slots + changes))
    misfits = [misfit_sizes(problem, channel, quantities) for channel in problem.channels]

    def work(cells: Array) -> Array:
        among = np.zeros((len(cells), changes, changes))
        for channel, misfit in zip(problem.channels, misfits, strict=True):
            design = _design(problem, freedom, channel, misfit, quantities, cells)
            for visit in visitors if channel.total is None else ():
                visit(design)
            rows = design.slopes
            pulls[cells] += (rows @ (design.residuals * design.weights)[:, :, None])[:, :, 0]
            rows *= np.sqrt(design.weights)[:, None]
            products = rows @ rows.transpose(0, 2, 1)
            blocks[cells] += products[:, :n_slots, :n_slots]
            cross[cells] += products[:, :n_slots, n_slots:]
            among += products[:, n_slots:, n_slots:]
        return np.tensordot(basis[cells, :, None] * basis[cells, None, :], among, (0, 0))

    among = np.sum(problem.in_chunks(work, problem.filled, 2 * changes), axis=0).transpose(2, 0, 3, 1)
    state = State(values, quantities, np.zeros(n_cells), -pulls[:, :n_slots], blocks)
    factor = information(problem, state).factor(problem.parameters.free, np.zeros(len(values)))
    by_term = to_parameters(problem, state, cross, basis)
    coupling = factor.whiten(by_term @ root[np.arange(len(root)).reshape(changes, -1).T.ravel()])
    sizes, vectors = np.linalg.eigh(root.T @ among.reshape(len(root), -1) @ root - coupling.T @ coupling)
    covariance = vectors / (1 + sizes.clip(0)) @ vectors.T
    gradient = -factor.whiten(gradient_of(problem, state)[:, None])[:, 0]
    score = root.T @ (pulls[:, n_slots:].T @ basis).ravel() - coupling.T @ gradient
    return LinearisedFit(problem, freedom, state, factor, coupling, covariance, covariance @ score, gradient)
