"""A fit linearised at its minimum, and extended by nuisance parameters of its line shapes."""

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

# A bin that expects next to nothing must not seem to forbid a tail. So the variance of each bin is raised by
# a flat background with this share of the cell's tracks, or by half a track if that is less.
_LEAST_SHARE = 3e-3


class Design(NamedTuple):
    """The design matrix of one sample in some cells. The last axis of each array runs over the signal bins.

    Attributes
    ----------
    slopes
        The derivatives of the expected contents, (cells, rows, bins). The rows are the slots of a cell, and
        then the changes of the `ShapeNuisances`.
    owner
        The component that each row changes, or −1.
    contents
        The expected contents of each component, (cells, components, bins).
    residuals, weights
        Data − model, and its weight in a sum of squares, which is lower under a peak that misfits. Both are
        (cells, bins).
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
    nuisances: ShapeNuisances,
    channel: Channel,
    *,
    misfit: Array,
    quantities: Array,
    cells: Array,
) -> Design:
    """Linearise one channel in some `cells`. `misfit` holds its `misfit_sizes`, (all cells, components)."""
    expected, slot_slopes, padded = channel.expectation(
        quantities, cells, channel.bins(problem.edges), problem.least_yield
    )
    names = [component.name for component in problem.components]
    n_slots = quantities.shape[1]
    n_bins = expected.shape[1]
    n_distortions = len(DISTORTIONS)

    slopes = np.zeros((len(cells), n_slots + nuisances.changes, n_bins))
    slopes[:, channel.slots] = slot_slopes
    owner = np.full(slopes.shape[1], -1)
    contents = np.zeros((len(cells), len(names), n_bins))
    is_data = channel.total is None
    normalisation = np.ones((len(cells), 1)) if is_data else quantities[cells, channel.total, None]

    counts = channel.sample.counts[cells]
    unit = channel.sample.unit[cells]
    variances = np.maximum(padded, counts - 2 * np.sqrt(expected * unit))
    variances += np.minimum(_LEAST_SHARE * expected.mean(1, keepdims=True), unit / 2)

    for component, misfit_size in zip(channel.components, misfit[cells].T, strict=True):
        j = names.index(component.name)
        area = quantities[cells, component.area, None]
        owner[[component.area, *(slot for line in component.lines for slot in line.slots)]] = j
        contents[:, j] = (area * slopes[:, component.area]).clip(0)
        variances += misfit_size[:, None] * contents[:, j]
        shape = slopes[:, component.area] / np.maximum(normalisation, 1e-100)
        for signal in range(len(problem.edges)):
            first_row = n_slots + (signal * len(names) + j) * n_distortions
            rows = slice(first_row, first_row + n_distortions)
            places = nuisances.places[signal, j, cells]
            change = distorted(DISTORTIONS[None], places, problem.edges, signal, shape)
            np.multiply(change, (area * normalisation)[:, None], out=slopes[:, rows])
            owner[rows] = j
        if is_data and j in nuisances.hiding:
            # The last rows, one for each component, add a Gaussian peak where an absent one could hide.
            row = j - len(names)
            peak = distorted(GAUSSIAN, nuisances.hiding[j][cells], problem.edges, 0, shape)[:, 0]
            slopes[:, row] = peak * counts.sum(1, keepdims=True)
            owner[row] = j
    return Design(
        cells=cells,
        edges=problem.edges,
        slopes=slopes,
        owner=owner,
        contents=contents,
        residuals=counts - expected,
        weights=1 / (variances * unit),
    )


@dataclass(frozen=True, eq=False)
class LinearisedFit:
    """The Gaussian posterior of the shape nuisance parameters θ, with the parameters of the fit profiled.

    Each θ has a unit Gaussian prior. The parameters of the fit are whitened: in their basis, the information
    matrix of the fit is the unit matrix.

    Attributes
    ----------
    problem, state, factor
        The fit on merged bins, its state at the minimum, and the factorisation of its information matrix.
    freedom
        The nuisance parameters.
    coupling
        The block of the information matrix between the whitened parameters (rows) and θ (columns).
    covariance, best
        The posterior covariance and mean of θ.
    gradient
        The gradient of the log-likelihood by the whitened parameters, at the fitted values.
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
        """Convert gradients by the rows of the `Design` into gradients by the parameters.

        `by_row` is (cells, rows, m). Returned are the gradients by the whitened parameters of the fit, and
        those by θ with the fit's parameters profiled. Both have m columns. With `factors`, (cells, k), the
        gradients are multiplied by each factor in turn, which gives k·m columns.
        """
        n_slots = self.state.quantities.shape[1]
        basis = self.freedom.basis
        if factors is None:
            factors = np.ones((len(basis), 1))
        by_parameter = to_parameters(self.problem, self.state, by_row[:, :n_slots], factors)
        whitened = self.factor.whiten(by_parameter)
        by_amplitude = np.tensordot(basis[:, :, None] * factors[:, None], by_row, (0, 0))[:, :, n_slots:]
        by_amplitude = by_amplitude.transpose(2, 0, 1, 3).reshape(-1, whitened.shape[1])
        return whitened, self.freedom.root.T @ by_amplitude - self.coupling.T @ whitened


def widen(
    solution: Solution, freedom: ShapeNuisances, visitors: Sequence[Callable[[Design], None]]
) -> LinearisedFit:
    """Linearise a fit, and extend it by the nuisance parameters `freedom`.

    With I the information on θ and s its score, both with the fit's parameters profiled, the posterior of θ
    has the covariance (1 + I)⁻¹ and the mean (1 + I)⁻¹ s.

    The design matrix is built once, in chunks of cells. Each of the `visitors` is called with each chunk of
    the data, but not with those of calibration samples.
    """
    values = solution.minimum.values
    quantities = solution.minimum.state.quantities
    problem = with_merged_bins(solution.loosened, values, solution.bands).for_errors()
    n_cells, n_slots = quantities.shape
    basis = freedom.basis
    root = freedom.root
    n_changes = freedom.changes
    misfits = [misfit_sizes(problem, channel, quantities) for channel in problem.channels]

    slot_information = np.zeros((n_cells, n_slots, n_slots))
    cross_information = np.zeros((n_cells, n_slots, n_changes))
    scores = np.zeros((n_cells, n_slots + n_changes))

    def add_cells(cells: Array) -> Array:
        """Fill the arrays above, and return the amplitudes' information: (terms, terms, changes, changes)."""
        change_information = np.zeros((len(cells), n_changes, n_changes))
        for channel, misfit in zip(problem.channels, misfits, strict=True):
            design = _design(problem, freedom, channel, misfit=misfit, quantities=quantities, cells=cells)
            if channel.total is None:
                for visit in visitors:
                    visit(design)
            rows = design.slopes
            scores[cells] += (rows @ (design.residuals * design.weights)[:, :, None])[:, :, 0]
            rows *= np.sqrt(design.weights)[:, None]
            products = rows @ rows.transpose(0, 2, 1)
            slot_information[cells] += products[:, :n_slots, :n_slots]
            cross_information[cells] += products[:, :n_slots, n_slots:]
            change_information += products[:, n_slots:, n_slots:]
        return np.tensordot(basis[cells, :, None] * basis[cells, None, :], change_information, (0, 0))

    by_chunk = problem.in_chunks(add_cells, problem.filled, 2 * n_changes)
    amplitude_information = np.sum(by_chunk, axis=0).transpose(2, 0, 3, 1).reshape(len(root), -1)

    state = State(values, quantities, np.zeros(n_cells), -scores[:, :n_slots], slot_information)
    factor = information(problem, state).factor(problem.parameters.free, np.zeros(len(values)))
    # These columns are ordered by term and then by change, and the rows of `root` the other way round.
    cross_by_term = to_parameters(problem, state, cross_information, basis)
    term_order = np.arange(len(root)).reshape(n_changes, -1).T.ravel()
    coupling = factor.whiten(cross_by_term @ root[term_order])

    profiled_information = root.T @ amplitude_information @ root - coupling.T @ coupling
    eigenvalues, eigenvectors = np.linalg.eigh(profiled_information)
    covariance = eigenvectors / (1 + eigenvalues.clip(0)) @ eigenvectors.T
    gradient = -factor.whiten(gradient_of(problem, state)[:, None])[:, 0]
    profiled_score = root.T @ (scores[:, n_slots:].T @ basis).ravel() - coupling.T @ gradient
    return LinearisedFit(
        problem=problem,
        freedom=freedom,
        state=state,
        factor=factor,
        coupling=coupling,
        covariance=covariance,
        best=covariance @ profiled_score,
        gradient=gradient,
    )
