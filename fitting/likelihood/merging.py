"""The merging of signal bins that are much finer than the peaks.

The preliminary rounds of a global fit need no finer bins, and are much faster on the merged ones.
"""

from __future__ import annotations

from collections.abc import Sequence

import boost_histogram as bh
import numpy as np

from idfit.fitting.likelihood.builder import Band
from idfit.fitting.likelihood.nll import Problem
from idfit.templates.axes import Array

_BINS_PER_WIDTH = 1.5
_SAMPLED_CELLS = 300
"""The number of cells whose peaks are sampled to choose the bins."""


def _edges_to_keep(edges: Array, means: Array, widths: Array) -> list[int]:
    """Return the indices of the edges to keep. Bins may grow with their distance from the peaks."""
    last = len(edges) - 1
    kept = [0]
    while kept[-1] < last:
        left = edges[kept[-1]]
        max_bin_width = np.maximum(widths, np.abs(left - means) / 3).min() / _BINS_PER_WIDTH
        right = np.searchsorted(edges, left + max_bin_width, "right") - 1
        kept.append(int(np.clip(right, kept[-1] + 1, last)))
    return kept


def with_merged_bins(problem: Problem, values: Array, bands: Sequence[Band]) -> Problem:
    """Return the problem on merged signal bins.

    All bins are kept if any species has no known width, as with a tabulated shape.
    """
    spectra = problem.spectra
    signals = spectra.signals
    n_species = sum(component.name != "background" for component in problem.components)
    if spectra.tables or len(bands) < len(signals) * n_species:
        return problem
    cells = problem.filled[np.linspace(0, len(problem.filled) - 1, _SAMPLED_CELLS).astype(int)]
    quantities = problem.layout.quantities(values)[cells]
    kept = []
    for i, edges in enumerate(problem.edges):
        means, widths = quantities[:, np.array([band.slots for band in bands if band.signal == i])].T
        kept.append(_edges_to_keep(edges, means.ravel(), np.abs(widths).ravel()))

    def merge(table: Array) -> Array:
        grid = np.add.reduceat(table.reshape(len(table), signals[0].size, -1), kept[0][:-1], axis=1)
        if len(kept) == 2:
            # The last edge of a second signal starts the bin of the tracks that lack it.
            grid = np.add.reduceat(grid, kept[1], axis=2)
        return grid.reshape(len(table), -1)

    axes = tuple(bh.axis.Variable(edges[at]) for edges, at in zip(problem.edges, kept, strict=True))
    return problem.on(spectra.mapped(merge, spectra.cells, axes))
