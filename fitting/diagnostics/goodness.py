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
    out = np.zeros((5, len(counts)))
    for c in range(len(counts)):
        found = wanted = 0.0
        left = (expected[c] / unit[c]).sum()
        for b in range(counts.shape[1]):
            n, mu = counts[c, b] / unit[c, b], expected[c, b] / unit[c, b]
            # The mean of |n − μ| for a Poisson count; its variance follows from that of n.
            whole = math.floor(mu)
            noise = math.sqrt(2 * mu / math.pi)
            if 0 < mu < 1e-3:  # most bins; the series of the line below
                noise = 2 * mu * (1 - mu * (1 - mu / 2))
            elif 0 < mu < 1:
                noise = 2 * mu * math.exp(-mu)
            elif 0 < mu < 1000:
                noise = 2 * math.exp((whole + 1) * math.log(mu) - mu - math.lgamma(whole + 1))
            out[2, c] += (abs(n - mu) - noise) * unit[c, b] / 2
            out[3, c] += (mu - noise * noise) * unit[c, b] ** 2 / 4
            out[4, c] += counts[c, b] if mu < 1e-3 else 0.0
            found, wanted, left = found + n, wanted + mu, left - mu
            if wanted > 0 and ((wanted >= 5 and left >= 5) or b == counts.shape[1] - 1):
                square = (found - wanted) ** 2 / wanted
                if square > 25 and found > wanted:
                    square = max(25.0, 2 * (found * math.log(found / wanted) - found + wanted))
                out[0, c] += square
                out[1, c] += 1
                found = wanted = 0.0
    return out


@dataclass(frozen=True, eq=False)
class Goodness:
    """One sample against the model, by cell.

    Attributes
    ----------
    chi2, bins
        Pearson's χ², over this many groups of bins that expect 5 tracks or more. Beyond 5σ of excess,
        the deviance stands in, so that one outlier does not make the sum.
    misplaced, noise
        Half the sum of |data − model| beyond what Poisson noise gives, and the variance of that noise.
    strays
        Tracks in bins where the model expects next to none.
    """

    chi2: Array
    bins: Array
    misplaced: Array
    noise: Array
    strays: Array


def goodness_of_counts(counts: Array, expected: Array) -> Goodness:
    """Of unweighted counts against any expectation, both (cells, bins)."""
    counts = counts.astype(float)
    return Goodness(*compare(counts, expected + 1e-9, np.ones_like(counts)))


def goodness(problem: Problem, channel: Channel, quantities: Array) -> Goodness:
    out, sample = np.zeros((5, problem.n_cells)), channel.sample

    def work(cells: Array) -> None:
        rows, expected = quantities[cells], np.zeros((len(cells), sample.counts.shape[1]))
        for component in channel.components:
            expected += (
                rows[:, [component.area]] * component.evaluate(rows, cells, problem.edges, False)[:, 0]
            )
        expected = expected.clip(0) * (1 if channel.total is None else rows[:, [channel.total]])
        expected += STRAYS / expected.shape[1] * channel.unit[cells, None]
        unit = (
            bin_units(problem, quantities, cells, expected) if channel.total is None else sample.unit[cells]
        )
        out[:, cells] = compare(sample.counts[cells], expected, np.ascontiguousarray(unit))

    problem.in_chunks(work, np.flatnonzero(sample.filled))
    return Goodness(*out)
