"""The spectra of cells as they are drawn: cropped to their tracks, in a readable number of bins."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from idfit.plots.view import View
from idfit.templates.axes import Array
from idfit.utilities import kernel


class Slices(NamedTuple):
    """Cell c shows `size[c]` bins of `step[c]` original bins each, from the original bin `start[c]`."""

    start: Array
    step: Array
    size: Array
    counts: Array
    variances: Array
    """Of the counts, for their error bars."""
    components: Array
    """(cells, components, bins)"""
    pulls: Array
    truth: Array
    """The tracks with the label of each component, shaped alike. Without labels there are no components."""


def pulls_of(counts: Array, expected: Array, variances: Array) -> Array:
    """The signed root of the Poisson deviance, which unlike (n − μ)/σ stays sensible for few tracks."""
    unit = track_weight(expected, variances)
    mean = expected.clip(1e-12 * unit)
    deviance = 2 * (counts * np.log(counts.clip(1e-300) / mean) - counts + mean) / unit
    return np.sign(counts - expected) * np.sqrt(deviance.clip(0))


def track_weight(expected: Array, variances: Array) -> Array:
    """What one track adds to each bin: 1, unless the histogram is weighted."""
    overall = variances.sum() / expected.sum() if expected.sum() > 0 else 1.0
    known = (expected > 1e-100) & (variances > 0)
    return np.divide(variances, expected, out=np.full(expected.shape, overall), where=known)


@kernel
def _central(table: Array, share: float) -> tuple[Array, Array]:
    """The first bin and the end of the part of each row that leaves out `share` of it on either side."""
    first, end, below = (
        np.zeros(len(table), np.int64),
        np.ones(len(table), np.int64),
        np.empty(table.shape[1]),
    )
    for row in range(len(table)):
        total = 0.0
        for b in range(len(below)):
            below[b] = total = total + max(table[row, b], 0.0)
        before = within = 0
        for b in range(len(below)):
            before, within = before + (below[b] <= share * total), within + (below[b] < total - share * total)
        first[row], end[row] = before, within + 1
    return first, end


@kernel
def _merged(table: Array, bounds: Array) -> Array:
    """A table (cells, rows, bins) summed between the `bounds` of each cell."""
    out = np.zeros((*table.shape[:2], bounds.shape[1] - 1))
    for c, row, i in np.ndindex(out.shape):
        for b in range(bounds[c, i], bounds[c, i + 1]):
            out[c, row, i] += table[c, row, b]
    return out


def _rows(table: Array, *shape: int) -> Array:
    return np.ascontiguousarray(table, float).reshape(*shape, -1, table.shape[-1])


def occupied(counts: Array, components: Array, weight: Array | float) -> tuple[Array, Array]:
    """The first bin and the end of the range that shows nearly all tracks, and even a rare component.

    `counts` is (rows, bins), `components` (rows, components, bins), and `weight` what a track adds to a row.
    """
    (first, end), size = _central(_rows(counts), 2e-5), counts.shape[1]
    firsts, ends = (each.reshape(len(counts), -1) for each in _central(_rows(components), 2e-3))
    present = components.sum(-1) > 30 * np.reshape(weight, (-1, 1))
    first = np.minimum(first, np.where(present, firsts, size).min(1))
    end = np.maximum(end, np.where(present, ends, 0).max(1))
    margin, empty = 1 + (end - first) // 25, end <= first
    first = first - np.minimum(margin, 1 + first // 5)
    return np.where(empty, 0, first.clip(0)), np.where(empty, size, (end + margin).clip(max=size))


def slices(view: View, cells: Array, signal: int, most: int) -> Slices:
    """At most `most` bins for each cell, and fewer for a cell with few tracks. Further entries are zero."""
    counts = view.projected(view.counts[cells], signal).astype(float)
    variances = view.projected(view.variances[cells], signal)
    components = view.yields[cells, :, None] * view.projected(view.templates.probabilities[cells], signal)
    expected, bins = components.sum(1), counts.shape[1]
    weight = track_weight(expected.sum(1), variances.sum(1))
    tracks, (first, end) = counts.sum(1) / weight, occupied(counts, components, weight)
    step = np.ceil((end - first) / (2 * np.sqrt(tracks)).clip(min(40, most), most).astype(int)).astype(int)
    size = np.minimum(-((first - end) // step), bins // step)
    start = np.minimum(first, bins - size * step)
    bounds = start[:, None] + step[:, None] * np.minimum(np.arange(min(most, bins) + 1), size[:, None])
    counts, variances = (_merged(_rows(table, len(cells)), bounds)[:, 0] for table in (counts, variances))
    components = _merged(_rows(components, len(cells)), bounds)
    expected = components.sum(1)
    spread = counts * track_weight(expected, variances)
    truth = np.zeros_like(components if view.truth else components[:, :0])
    for j, name in enumerate(view.templates.species):
        if name in view.truth:
            truth[:, j] = _merged(_rows(view.projected(view.truth[name][cells], signal), len(cells)), bounds)[
                :, 0
            ]
    return Slices(start, step, size, counts, spread, components, pulls_of(counts, expected, variances), truth)
