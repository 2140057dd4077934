"""The size of the misfit of each peak, estimated from the χ² under it."""

from __future__ import annotations

import numpy as np

from idfit.fitting.likelihood.channel import Channel
from idfit.fitting.likelihood.nll import Problem
from idfit.templates.axes import Array

_LEAST_TRACKS = 3.0
"""Only bins that expect more tracks than this count in χ²."""
# The standard deviations by which the χ² of a peak must exceed its expectation: in one cell, and in all
# cells.
_THRESHOLD_IN_CELL = 4.0
_THRESHOLD_OVERALL = 2.0


def misfit_sizes(problem: Problem, channel: Channel, quantities: Array) -> Array:
    """Return the variance of each peak's misfit in units of its Poisson variance, (cells, components).

    This is s in (8) of docs/likelihood.md: the significant excess of χ² under the peak, divided by the number
    of modes of a misfit. An excess that is not significant in a single cell is shared among the cells in
    proportion to their tracks. With a smoothness penalty, which implies a law and so one shape for all cells,
    the whole excess is shared.
    """
    sums = np.zeros((4, problem.n_cells, len(channel.components)))

    def sum_over_bins(cells: Array) -> None:
        unit = channel.sample.unit[cells]
        tracks = channel.parts(quantities, cells, problem.edges) / unit[:, None]  # (cells, components, bins)
        expected = tracks.sum(1)
        observed = channel.sample.counts[cells] / unit
        # The χ² of a bin is divided among the components by their shares of its tracks.
        shares = tracks / np.where(expected > _LEAST_TRACKS, expected, np.inf)[:, None]
        bin_variance = np.maximum(expected, observed - 3 * np.sqrt(expected)).clip(1)
        bin_chi2 = (observed - expected) ** 2 / bin_variance
        sums[:, cells] = [
            part.sum(-1) for part in (shares * bin_chi2[:, None], shares, 2 * shares**2, tracks)
        ]

    problem.in_chunks(sum_over_bins, problem.filled)
    chi2, ndf, chi2_variance, tracks = sums
    cell_excess = (chi2 - ndf - _THRESHOLD_IN_CELL * np.sqrt(chi2_variance) - 1).clip(0)
    if problem.smoothness is not None:
        cell_excess[:] = 0
    remainder = (chi2 - ndf - cell_excess).sum(0)
    shared_excess = (remainder - _THRESHOLD_OVERALL * np.sqrt(chi2_variance.sum(0))).clip(0)
    return (cell_excess + shared_excess * tracks / (tracks.sum(0) + 1e-100)) / problem.misfit_features
