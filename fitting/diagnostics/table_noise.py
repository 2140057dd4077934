"""What the statistical noise of tabulated shapes does to the goodness of a fit and to its yields."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from idfit.fitting.likelihood.nll import Problem
from idfit.templates.axes import Array
from idfit.templates.components import Component, normalise


def _noisy_tables(problem: Problem, cells: Array) -> Iterator[tuple[Component, Array, Array]]:
    """Yield each component with a noisy table, its bin probabilities and their variances, (cells, bins)."""
    for component in problem.components:
        if component.name in problem.spectra.tables:
            table, variances = (rows[cells % len(rows)] for rows in problem.spectra.tables[component.name])
            if variances.any():
                totals = table.sum(1, keepdims=True)
                yield component, normalise(table), variances / np.where(totals > 0, totals, np.inf) ** 2


def bin_units(problem: Problem, quantities: Array, cells: Array, expected: Array) -> Array:
    """Compute var(data − model) / model, (cells, bins). It is 1 for unweighted counts and exact shapes."""
    if not problem.spectra.tables and not any(component.noise for component in problem.components):
        return np.asarray(problem.spectra.data.unit[cells])
    table_variance, cell_average = np.zeros((2, *expected.shape))
    for component, _, variances in _noisy_tables(problem, cells):
        table_variance += quantities[cells, component.area, None] ** 2 * variances
    for component in problem.components:
        if component.noise:
            shares = component.evaluate(quantities[cells], cells, problem.edges, False)[:, 0]
            table_variance += quantities[cells, component.area, None] ** 2 * component.noise.variances(
                shares, cells
            )
    totals = expected.sum(1, keepdims=True)
    cell_average += table_variance.sum(1, keepdims=True) / np.where(totals > 0, totals, np.inf)
    # Where all tables are empty, a track of theirs would weigh as much as it does elsewhere in the cell.
    ratio = np.divide(table_variance, expected, out=cell_average, where=expected > 1e-3 * cell_average)
    return problem.spectra.data.unit[cells] + ratio


def bias_score(problem: Problem, quantities: Array) -> Array:
    """The mean score of each slot, (cells, slots), that the noise of the tables causes at second order.

    Noise makes shapes look more distinct than they are, so the fit moves tracks from an abundant species
    to one that overlaps it. The bias grows with the bins and does not average out over cells.
    """
    score = np.zeros_like(quantities)

    def add_cells(cells: Array) -> None:
        channel = problem.channels[0]
        expected, slopes, _ = channel.expectation(quantities, cells, channel.bins(problem.edges))
        weight = problem.mean_weight[0, cells, None] / (expected * channel.sample.unit[cells])
        noise = np.zeros_like(expected)
        for component, shares, variances in _noisy_tables(problem, cells):
            area = quantities[cells, component.area, None]
            excess = variances - shares**2 * variances.sum(1, keepdims=True)
            noise += area**2 * excess
            score[cells, component.area] -= (area * excess * weight).sum(1)
        score[cells[:, None], channel.slots] += (slopes @ (noise * weight / expected)[:, :, None])[:, :, 0]

    if any(variances.any() for _, variances in problem.spectra.tables.values()):
        problem.in_chunks(add_cells, problem.filled)
    return score
