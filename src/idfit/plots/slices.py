"""The spectra of cells as they are drawn: cropped to their tracks, in a readable number of bins."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from idfit.plots.view import View
from idfit.templates.axes import Array
from idfit.utilities import kernel


class Slices(NamedTuple):
    """The rebinned spectra of some cells on one signal.

    Cell c shows `size[c]` bins of `step[c]` original bins each, starting at the original bin `start[c]`.
    """

    start: Array
    step: Array
    size: Array
    counts: Array
    """The data, (cells, bins)."""
    variances: Array
    """The variances of the counts, for their error bars, (cells, bins)."""
    components: Array
    """The expected counts of each component, (cells, components, bins)."""
    pulls: Array
    """The deviance residuals, (cells, bins)."""
    truth: Array
    """The tracks with each component's true label, (cells, components, bins), or (cells, 0, bins) if none."""


def pulls_of(counts: Array, expected: Array, variances: Array) -> Array:
    """Return the deviance residuals, which unlike (n − μ)/σ stay sensible for few tracks.

    For counts n, expected counts μ and the weight w of a track, they are
    sign(n − μ) √(2 [n log(n/μ) − n + μ] / w). All arrays have the same shape.
    """
    weight = track_weight(expected, variances)
    mean = expected.clip(1e-12 * weight)
    deviance = 2 * (counts * np.log(counts.clip(1e-300) / mean) - counts + mean) / weight
    return np.sign(counts - expected) * np.sqrt(deviance.clip(0))


def track_weight(expected: Array, variances: Array) -> Array:
    """Return the weight of one track in each bin, variance / expected. It is 1 in an unweighted histogram."""
    overall = variances.sum() / expected.sum() if expected.sum() > 0 else 1.0
    known = (expected > 1e-100) & (variances > 0)
    return np.divide(variances, expected, out=np.full(expected.shape, overall), where=known)


@kernel
def _central(table: Array, share: float) -> tuple[Array, Array]:
    """Find the central part of each row of a table (rows, bins), without `share` of its sum on either side.

    Returns the first bin and the exclusive end of that part, each (rows,).
    """
    first = np.zeros(len(table), np.int64)
    end = np.ones(len(table), np.int64)
    below = np.empty(table.shape[1])
    for row in range(len(table)):
        total = 0.0
        for b in range(len(below)):
            below[b] = total = total + max(table[row, b], 0.0)
        before = within = 0
        for b in range(len(below)):
            before = before + (below[b] <= share * total)
            within = within + (below[b] < total - share * total)
        first[row], end[row] = before, within + 1
    return first, end


@kernel
def _merged(table: Array, bounds: Array) -> Array:
    """Sum a table (cells, rows, bins) between the `bounds` (cells, n + 1), giving (cells, rows, n)."""
    out = np.zeros((*table.shape[:2], bounds.shape[1] - 1))
    for c, row, i in np.ndindex(out.shape):
        for b in range(bounds[c, i], bounds[c, i + 1]):
            out[c, row, i] += table[c, row, b]
    return out


def _as_rows(table: Array, *shape: int) -> Array:
    """Reshape a table (…, bins) to the contiguous floats (*shape, rows, bins) that the kernels take."""
    return np.ascontiguousarray(table, float).reshape(*shape, -1, table.shape[-1])


def _rebinned(spectra: Array, bounds: Array) -> Array:
    """Sum spectra (cells, bins) between the `bounds` (cells, n + 1), giving (cells, n)."""
    return _merged(_as_rows(spectra, len(spectra)), bounds)[:, 0]


def occupied(counts: Array, components: Array, weight: Array | float) -> tuple[Array, Array]:
    """Find the range of bins that shows nearly all tracks, and every component with over 30 tracks.

    `counts` is (rows, bins), `components` is (rows, components, bins), and `weight` is that of a track in
    each row. Returns the first bin and the exclusive end of the range, each (rows,).
    """
    rows, bins = counts.shape
    first, end = _central(_as_rows(counts), 2e-5)
    component_first, component_end = _central(_as_rows(components), 2e-3)
    present = components.sum(-1) > 30 * np.reshape(weight, (-1, 1))
    first = np.minimum(first, np.where(present, component_first.reshape(rows, -1), bins).min(1))
    end = np.maximum(end, np.where(present, component_end.reshape(rows, -1), 0).max(1))
    empty = end <= first
    margin = 1 + (end - first) // 25
    first = first - np.minimum(margin, 1 + first // 5)
    return np.where(empty, 0, first.clip(0)), np.where(empty, bins, (end + margin).clip(max=bins))


def slices(view: View, cells: Array, signal: int, most: int) -> Slices:
    """Crop and rebin the spectra of these cells on one signal, for drawing.

    Each cell gets at most `most` bins, and fewer if it has few tracks. The arrays are padded with zeros.
    """
    counts = view.projected(view.counts[cells], signal).astype(float)
    variances = view.projected(view.variances[cells], signal)
    components = view.yields[cells, :, None] * view.projected(view.templates.probabilities[cells], signal)
    bins = counts.shape[1]
    weight = track_weight(components.sum(1).sum(1), variances.sum(1))
    tracks = counts.sum(1) / weight
    first, end = occupied(counts, components, weight)

    wanted_bins = (2 * np.sqrt(tracks)).clip(min(40, most), most).astype(int)
    step = np.ceil((end - first) / wanted_bins).astype(int)
    covering_bins = -((first - end) // step)  # This is (end − first) / step, rounded up.
    size = np.minimum(covering_bins, bins // step)
    start = np.minimum(first, bins - size * step)
    bounds = start[:, None] + step[:, None] * np.minimum(np.arange(min(most, bins) + 1), size[:, None])

    counts = _rebinned(counts, bounds)
    variances = _rebinned(variances, bounds)
    components = _merged(_as_rows(components, len(cells)), bounds)
    expected = components.sum(1)
    truth = np.zeros_like(components if view.truth else components[:, :0])
    for j, name in enumerate(view.templates.species):
        if name in view.truth:
            truth[:, j] = _rebinned(view.projected(view.truth[name][cells], signal), bounds)
    return Slices(
        start=start,
        step=step,
        size=size,
        counts=counts,
        variances=counts * track_weight(expected, variances),
        components=components,
        pulls=pulls_of(counts, expected, variances),
        truth=truth,
    )
