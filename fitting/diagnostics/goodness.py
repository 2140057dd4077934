"""How far the model is from the data: χ², and the share of tracks misplaced."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from idfit.fitting.diagnostics.table_noise import bin_units
from idfit.fitting.likelihood.channel import STRAYS, Channel
from idfit.fitting.likelihood.nll import Problem
from idfit.templates.axes import Array
from idfit.utilities import kernel


@kernel(error_model="numpy")
def compare(counts: Array, expected: Array, unit: Array) -> Array:
    """Compare `counts` with their expectation, and return the five fields of `Goodness`, (5, cells).

    All arguments are (cells, bins). Dividing by `unit`, the weight of a track, makes a content a Poisson
    count.
    """
    out = np.zeros((5, len(counts)))
    for c in range(len(counts)):
        observed = predicted = 0.0
        remaining = (expected[c] / unit[c]).sum()
        for b in range(counts.shape[1]):
            n = counts[c, b] / unit[c, b]
            mu = expected[c, b] / unit[c, b]
            # The mean of |n − μ| for a Poisson count; its variance follows from that of n.
            whole = math.floor(mu)
            noise = math.sqrt(2 * mu / math.pi)
            if 0 < mu < 1e-3:  # Most bins are like this. The next line is the series of 2μ·exp(−μ).
                noise = 2 * mu * (1 - mu * (1 - mu / 2))
            elif 0 < mu < 1:
                noise = 2 * mu * math.exp(-mu)
            elif 0 < mu < 1000:
                noise = 2 * math.exp((whole + 1) * math.log(mu) - mu - math.lgamma(whole + 1))
            out[2, c] += (abs(n - mu) - noise) * unit[c, b] / 2
            out[3, c] += (mu - noise * noise) * unit[c, b] ** 2 / 4
            out[4, c] += counts[c, b] if mu < 1e-3 else 0.0
            observed = observed + n
            predicted = predicted + mu
            remaining = remaining - mu
            # A group of bins ends when both it and the rest of the cell expect 5 tracks.
            if predicted > 0 and ((predicted >= 5 and remaining >= 5) or b == counts.shape[1] - 1):
                chi2 = (observed - predicted) ** 2 / predicted
                if chi2 > 25 and observed > predicted:
                    chi2 = max(25.0, 2 * (observed * math.log(observed / predicted) - observed + predicted))
                out[0, c] += chi2
                out[1, c] += 1
                observed = predicted = 0.0
    return out


@dataclass(frozen=True, eq=False)
class Goodness:
    """The goodness of fit of one sample. Each array has one entry for each cell.

    Attributes
    ----------
    chi2, bins
        Pearson's χ², and the number of groups of bins that it is summed over. Each group expects 5 tracks or
        more. For an excess beyond 5σ the deviance is used, so that one outlier does not dominate the sum.
    misplaced, noise
        Half the sum of |data − model| beyond what Poisson noise gives, and the variance of that noise.
    strays
        The tracks in bins where the model expects next to none.
    """

    chi2: Array
    bins: Array
    misplaced: Array
    noise: Array
    strays: Array


def goodness_of_counts(counts: Array, expected: Array) -> Goodness:
    """Compute the goodness of fit of unweighted counts against any expectation, both (cells, bins)."""
    counts = counts.astype(float)
    return Goodness(*compare(counts, expected + 1e-9, np.ones_like(counts)))


def goodness(problem: Problem, channel: Channel, quantities: Array) -> Goodness:
    """Compute the goodness of fit of one channel, with the slots at `quantities`, (cells, slots)."""
    sample = channel.sample
    fields = np.zeros((5, problem.n_cells))

    def compare_cells(cells: Array) -> None:
        values = quantities[cells]
        expected = np.zeros((len(cells), sample.counts.shape[1]))
        for component in channel.components:
            shape = component.evaluate(values, cells, problem.edges, False)[:, 0]
            expected += values[:, [component.area]] * shape
        normalisation = 1 if channel.total is None else values[:, [channel.total]]
        expected = expected.clip(0) * normalisation
        expected += STRAYS / expected.shape[1] * channel.unit[cells, None]
        is_data = channel.total is None
        unit = bin_units(problem, quantities, cells, expected) if is_data else sample.unit[cells]
        fields[:, cells] = compare(sample.counts[cells], expected, np.ascontiguousarray(unit))

    problem.in_chunks(compare_cells, np.flatnonzero(sample.filled))
    return Goodness(*fields)
