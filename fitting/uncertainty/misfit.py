"""A misfit as further noise: how it pulls on a fit that makes no allowance for it.

A wrong line shape moves the tracks of a species between bins, but makes and loses none. It therefore adds
no error to the yield of a peak that stands apart.
"""

from __future__ import annotations

import numpy as np

from idfit.fitting.likelihood.misfit import misfit_sizes
from idfit.fitting.likelihood.nll import Problem
from idfit.templates.axes import Array


def misfit_blocks(problem: Problem, quantities: Array) -> Array:
    """The covariance of the misfit's pull on the slots of each cell, (cells, slots, slots)."""
    blocks = np.zeros((*quantities.shape, quantities.shape[1]))
    sizes = [misfit_sizes(problem, channel, quantities) for channel in problem.channels]

    def work(cells: Array) -> None:
        for channel, size, weight in zip(problem.channels, sizes, problem.data_weight, strict=True):
            if not size.any():
                continue
            _, slopes, padded = channel.expectation(
                quantities, cells, channel.bins(problem.edges), problem.least_yield
            )
            unit = channel.sample.unit[cells]
            slopes *= (weight[cells, None] / (padded * unit))[:, None]
            noise = size[cells, :, None] * channel.parts(quantities, cells, problem.edges) * unit[:, None]
            # Multinomial in each species: Poisson, less the part that would change its number of tracks.
            whole = slopes @ noise.transpose(0, 2, 1) / np.sqrt(noise.sum(-1) + 1e-100)[:, None]
            products = slopes * noise.sum(1)[:, None] @ slopes.transpose(0, 2, 1)
            products -= whole @ whole.transpose(0, 2, 1)
            blocks[np.ix_(cells, channel.slots, channel.slots)] += products

    problem.in_chunks(work, problem.filled)
    return blocks


def block_roots(blocks: Array) -> Array:
    """Square roots of covariance matrices (cells, n, n) that may be singular."""
    scale = np.sqrt(np.abs(np.einsum("cii->ci", blocks))) + 1e-150
    scaled = blocks / scale[:, :, None] / scale[:, None, :]
    try:
        roots = np.linalg.cholesky(scaled + 1e-7 * np.eye(scale.shape[1]))
    except np.linalg.LinAlgError:  # a difference has lost its digits
        sizes, vectors = np.linalg.eigh(scaled.clip(-1, 1))
        roots = vectors * np.sqrt(sizes.clip(0))[:, None] @ vectors.transpose(0, 2, 1)
    return scale[:, :, None] * roots
