"""How much each peak misfits, from the χ² under it."""

from __future__ import annotations

import numpy as np

from idfit.fitting.likelihood.channel import Channel
from idfit.fitting.likelihood.nll import Problem
from idfit.templates.axes import Array

_LEAST_TRACKS = 3.0
# Standard deviations by which χ² must exceed chance: of one peak in one cell, and of all its cells.
_IN_A_CELL, _IN_ALL = 4.0, 2.0


def misfit_sizes(problem: Problem, channel: Channel, quantities: Array) -> Array:
    """The variance of the misfit under each of the channel's peaks over its Poisson one, (cells, components).

    It is the peak's χ² beyond chance, shared among a few features. What no single cell shows beyond doubt is
    spread over the cells by their tracks. Under a law all of it is, since the cells have one shape.
    """
    sums = np.zeros((4, problem.n_cells, len(channel.components)))

    def work(cells: Array) -> None:
        unit = channel.sample.unit[cells]
        tracks = channel.parts(quantities, cells, problem.edges) / unit[:, None]
        expected, found = tracks.sum(1), channel.sample.counts[cells] / unit
        shares = tracks / np.where(expected > _LEAST_TRACKS, expected, np.inf)[:, None]
        squares = (found - expected) ** 2 / np.maximum(expected, found - 3 * np.sqrt(expected)).clip(1)
        sums[:, cells] = [part.sum(-1) for part in (shares * squares[:, None], shares, 2 * shares**2, tracks)]

    problem.in_chunks(work, problem.filled)
    chi2, bins, variance, tracks = sums
    local = (chi2 - bins - _IN_A_CELL * np.sqrt(variance) - 1).clip(0)
    if problem.smoothness is not None:
        local[:] = 0
    spread = ((chi2 - bins - local).sum(0) - _IN_ALL * np.sqrt(variance.sum(0))).clip(0)
    return (local + spread * tracks / (tracks.sum(0) + 1e-100)) / problem.misfit_features
