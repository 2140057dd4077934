"""The spectra of the negative and of the positive tracks as one."""

from __future__ import annotations

from typing import Any

import boost_histogram as bh
import numpy as np

from idfit.events.binning import edges_of, is_category
from idfit.events.errors import InputError
from idfit.events.histograms.rebinning import described, filled

SIGN = "sign"
"""The name of the cell axis that two histograms with the same bins get."""


def nearest_cells(negative: bh.Histogram, number: int, wanted: Any) -> Any:
    """Return the axis nearest to `wanted` whose edges are on axis `number` of the negative tracks.

    The edges are mirrored if the histogram has its tracks at negative momenta.
    """
    stored = negative.axes[number]
    if is_category(wanted) or is_category(stored):
        return wanted
    stored_edges = edges_of(stored)
    edges = edges_of(wanted)
    totals = negative.project(number).values()
    if edges[0] >= 0 and totals[stored_edges[1:] <= 0].sum() > 100 * totals[stored_edges[:-1] >= 0].sum():
        edges = -edges[::-1]
    nearest = stored_edges[np.abs(edges[:, None] - stored_edges).argmin(axis=1)]
    if np.allclose(nearest, edges_of(wanted), rtol=0, atol=1e-3 * np.diff(stored_edges).min()):
        return wanted
    if len(kept := np.unique(nearest)) < 2:
        raise InputError(
            f"the negative tracks' axis ({described(stored)}) has no bin in the range of the cells"
        )
    return bh.axis.Variable(kept, metadata=wanted.metadata, underflow=False, overflow=False)


def joined(negative: bh.Histogram, positive: bh.Histogram, cells: int) -> bh.Histogram:
    """Join both charges into one spectrum. The first `cells` axes of each histogram are cell axes.

    With the same bins, the charges get a further cell axis. If their momentum bins differ, they stand on
    either side of zero on one signed axis, with an empty cell between them.
    """
    axes = list(positive.axes)
    differing = [number for number, axis in enumerate(axes) if axis != negative.axes[number]]
    if len(differing) > 1 or (differing and (differing[0] >= cells or edges_of(axes[differing[0]])[0] < 0)):
        raise InputError("the histograms of the two charges may differ only in their bins of momentum")
    tables = [[part.values(flow=True), part.variances(flow=True)] for part in (negative, positive)]
    if not differing:
        axes.insert(cells, bh.axis.IntCategory([-1, 1], metadata=SIGN, overflow=False))
        values, variances = np.stack(tables, axis=cells + 1)
    else:
        (number,) = differing
        # The first dimension of these arrays separates values and variances, so the axes are shifted by one.
        below, above = map(np.array, tables)
        edges = edges_of(negative.axes[number])
        upper = edges_of(axes[number])
        if edges[-1] > 0:
            edges = -edges[::-1]
            below = np.flip(below, number + 1)
        edges = np.unique([*edges, *upper])
        gap = len(edges) - 1 - below.shape[number + 1] - above.shape[number + 1]
        empty = np.zeros_like(above.take(range(gap), axis=number + 1))
        values, variances = np.concatenate([below, empty, above], axis=number + 1)
        axes[number] = bh.axis.Variable(
            edges, metadata=axes[number].metadata, underflow=False, overflow=False
        )
    return filled(axes, values, None if np.array_equal(values, variances) else variances)
