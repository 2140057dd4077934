"""A misfit as further noise: where in the spectrum it lies, and how it pulls on the fit.

A wrong line shape moves the tracks of a species between bins, but makes and loses none. It therefore adds
no error to the yield of a peak that stands apart.
"""

from __future__ import annotations

import numpy as np

from idfit.fitting.likelihood.channel import Channel
from idfit.fitting.likelihood.nll import Problem
from idfit.templates.axes import Array

_LEAST_TRACKS = 3.0
# Standard deviations by which χ² must exceed chance: of one peak in one cell, and of all its cells.
_IN_A_CELL, _IN_ALL = 4.0, 2.0


def _contents(problem: Problem, channel: Channel, quantities: Array, cells: Array) -> Array:
    """The expected contents of the channel's components, (cells, components, bins)."""
    rows = quantities[cells]
    parts = [
        rows[:, [c.area], None] * c.evaluate(rows, cells, problem.edges, False) for c in channel.components
    ]
    return np.concatenate(parts, 1).clip(0) * (1 if channel.total is None else rows[:, [channel.total], None])


def misfit_sizes(problem: Problem, channel: Channel, quantities: Array) -> Array:
    """The variance of the misfit under each of the channel's peaks over its Poisson one, (cells, components).

    It is the peak's χ² beyond chance, shared among a few features. What no single cell shows beyond doubt is
    spread over the cells by their tracks.
    """
    sums = np.zeros((4, problem.n_cells, len(channel.components)))

    def work(cells: Array) -> None:
        unit = channel.sample.unit[cells]
        tracks = _contents(problem, channel, quantities, cells) / unit[:, None]
        expected, found = tracks.sum(1), channel.sample.counts[cells] / unit
        shares = tracks / np.where(expected > _LEAST_TRACKS, expected, np.inf)[:, None]
        squares = (found - expected) ** 2 / np.maximum(expected, found - 3 * np.sqrt(expected)).clip(1)
        sums[:, cells] = [part.sum(-1) for part in (shares * squares[:, None], shares, 2 * shares**2, tracks)]

    problem.in_chunks(work, problem.filled)
    chi2, bins, variance, tracks = sums
    local = (chi2 - bins - _IN_A_CELL * np.sqrt(variance) - 1).clip(0)
    spread = ((chi2 - bins - local).sum(0) - _IN_ALL * np.sqrt(variance.sum(0))).clip(0)
    return (local + spread * tracks / (tracks.sum(0) + 1e-100)) / problem.priors["misfit_modes"]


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
            noise = size[cells, :, None] * _contents(problem, channel, quantities, cells) * unit[:, None]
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
