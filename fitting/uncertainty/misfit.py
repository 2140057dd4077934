"""A misfit treated as further noise, and its effect on a fit that makes no allowance for it.

A wrong line shape moves the tracks of a species between bins, but makes and loses none. It therefore adds
no error to the yield of a peak that stands apart.
"""

from __future__ import annotations

import numpy as np

from idfit.fitting.likelihood.misfit import misfit_sizes
from idfit.fitting.likelihood.nll import Problem
from idfit.templates.axes import Array


def misfit_blocks(problem: Problem, quantities: Array) -> Array:
    """The covariance that the misfit adds to the score of the slots of each cell, (cells, slots, slots).

    It is G C Gᵀ, where G is the derivative of the score by the bin contents, (slots, bins). The noise is
    multinomial in each species j: C = Σ_j [diag(v_j) − v_j v_jᵀ / Σ_b v_jb], where v_j is the expected
    contents of the species times the size of its misfit and the weight of a track.
    """
    blocks = np.zeros((*quantities.shape, quantities.shape[1]))
    sizes = [misfit_sizes(problem, channel, quantities) for channel in problem.channels]

    def add_cells(cells: Array) -> None:
        for channel, size, weight in zip(problem.channels, sizes, problem.data_weight, strict=True):
            if not size.any():
                continue
            _, slopes, padded = channel.expectation(
                quantities, cells, channel.bins(problem.edges), problem.least_yield
            )
            unit = channel.sample.unit[cells]
            slopes *= (weight[cells, None] / (padded * unit))[:, None]
            noise = size[cells, :, None] * channel.parts(quantities, cells, problem.edges) * unit[:, None]
            # The multinomial is a Poisson covariance, less the part that would change a species' total.
            of_totals = slopes @ noise.transpose(0, 2, 1) / np.sqrt(noise.sum(-1) + 1e-100)[:, None]
            covariance = slopes * noise.sum(1)[:, None] @ slopes.transpose(0, 2, 1)
            covariance -= of_totals @ of_totals.transpose(0, 2, 1)
            blocks[np.ix_(cells, channel.slots, channel.slots)] += covariance

    problem.in_chunks(add_cells, problem.filled)
    return blocks


def block_roots(blocks: Array) -> Array:
    """Find square roots R, with R Rᵀ ≈ C, of covariance matrices C, (cells, n, n), that may be singular."""
    scale = np.sqrt(np.abs(np.einsum("cii->ci", blocks))) + 1e-150
    correlations = blocks / scale[:, :, None] / scale[:, None, :]
    try:
        roots = np.linalg.cholesky(correlations + 1e-7 * np.eye(scale.shape[1]))
    except np.linalg.LinAlgError:  # Rounding in a difference has left negative eigenvalues.
        eigenvalues, eigenvectors = np.linalg.eigh(correlations.clip(-1, 1))
        roots = eigenvectors * np.sqrt(eigenvalues.clip(0))[:, None] @ eigenvectors.transpose(0, 2, 1)
    return scale[:, :, None] * roots
