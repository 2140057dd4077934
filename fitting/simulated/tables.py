"""From the histogram of a simulation, or of tagged tracks, to a smooth line on each signal."""

from __future__ import annotations

import functools
import hashlib
import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import boost_histogram as bh
import numpy as np

from idfit.fitting.errors import FitError
from idfit.fitting.model import Model
from idfit.fitting.simulated.ridge import Ridge
from idfit.fitting.simulated.rows import Rows
from idfit.fitting.simulated.smoothing import smooth
from idfit.templates.axes import Array, Axis, count_cells, split_axes
from idfit.templates.line_shapes.morphed import Morphed, TableNoise
from idfit.templates.line_shapes.tabulated import on_axes

log = logging.getLogger(__name__)

_MARGIN = 0.5
"""How much of the histogram is kept on either side of the signal range, as a share of that range."""
_MOST_BINS, _MOST_STEPS = 1200, 4096
_FEWEST_TRACKS = 20
FEWEST_BINS = 5


@dataclass(frozen=True, eq=False)
class Simulated:
    """The smoothed shape of one species.

    Attributes
    ----------
    lines, ridges
        For each signal, the line shape, which has no slots yet, and the main peak in every cell.
    noise
        The statistical error of the shape.
    known
        The cells that lie between cells with tracks. Elsewhere the lines are empty.
    adjust
        Which of "shift", "stretch" and "smearing" are fitted.
    """

    lines: tuple[Morphed, ...]
    ridges: tuple[Ridge, ...]
    noise: TableNoise
    known: Array
    adjust: Sequence[str] = ()


@dataclass(frozen=True)
class _Sample:
    """Tracks on one signal. Samples with the same content are equal, so each is smoothed once."""

    digest: bytes
    edges: Array = field(compare=False)
    counts: Array = field(compare=False)
    rows: Rows = field(compare=False)

    @classmethod
    def of(cls, edges: Array, counts: Array, rows: Rows) -> _Sample:
        digest = hashlib.blake2b()
        for array in (edges, counts, rows.row, rows.position, rows.others):
            digest.update(np.ascontiguousarray(array).tobytes())
        return cls(digest.digest(), edges, counts, rows)


def _refined(edges: Array, table: Array, parts: int) -> tuple[Array, Array]:
    """Divide each bin of `table`, (cells, bins), into `parts`, and return the new edges and table.

    The parts share the bin's content according to an interpolation of the logarithm of the density.
    """
    from scipy.interpolate import Akima1DInterpolator

    fine_edges = np.interp(np.arange((len(edges) - 1) * parts + 1) / parts, np.arange(len(edges)), edges)
    fine_centres = (fine_edges[1:] + fine_edges[:-1]) / 2
    centres = (edges[1:] + edges[:-1]) / 2
    log_density = Akima1DInterpolator(centres, np.log(table / np.diff(edges)), axis=1, method="makima")
    shares = np.exp(log_density(fine_centres.clip(centres[0], centres[-1])))
    shares = shares.reshape(*table.shape, parts)
    return fine_edges, (shares * (table / shares.sum(-1))[:, :, None]).reshape(len(table), -1)


def _on_even_steps(edges: Array, table: Array, narrowest: float) -> tuple[Array, float]:
    """Rebin `table` to equal bins that resolve a peak of the width `narrowest`; also return their width.

    The table is padded to a length that is fast for a Fourier transform.
    """
    from scipy.fft import next_fast_len

    bin_widths = np.diff(edges)
    span = np.ptp(edges)
    even = np.allclose(bin_widths, bin_widths[0], rtol=1e-4, atol=0)
    parts = int(np.clip(np.ceil(2 * bin_widths[0] / narrowest), 1, 4)) if even else 8
    if parts > 1:
        edges, table = _refined(edges, table, parts)
    if not even:
        step = min(narrowest / 2, np.median(bin_widths))
        n_steps = int(np.clip(np.ceil(span / step), len(bin_widths), _MOST_STEPS))
        grid = np.linspace(edges[0], edges[-1], n_steps + 1)
        cumulative = np.pad(table.cumsum(1), ((0, 0), (1, 0)))
        table = np.diff([np.interp(grid, edges, row) for row in cumulative]).clip(0)
    padding = next_fast_len(table.shape[1], real=True) - table.shape[1]
    return np.pad(table, ((0, 0), (0, padding)), "edge"), float(span / table.shape[1])


@functools.lru_cache(maxsize=12)
def _line(sample: _Sample) -> tuple[Morphed, Ridge, Array, float]:
    """Smooth a sample on one signal.

    Returned are its line, its main peak, the cells in which it has a shape, and its effective parameters.
    """
    smoothed = smooth(sample.edges, sample.counts, sample.rows)
    position = sample.rows.position
    filled = sample.counts.any(1)
    known = (position >= position[filled].min()) & (position <= position[filled].max())
    narrowest = float(np.quantile(smoothed.ridge.width[filled], 0.02))
    table, step = _on_even_steps(sample.edges, smoothed.table, narrowest)
    line = Morphed((), table * known[:, None], float(sample.edges[0]), step, smoothed.ridge.centre)
    return line, smoothed.ridge, known, smoothed.freedom


def _around(axis: Axis, signal: Axis, label: str) -> Axis:
    """Make an axis of the bins of `axis` in and near the range of `signal`, merged if they are very many."""
    low, high = signal.edges[[0, -1]]
    edges = np.array(axis.edges)
    tolerance = signal.widths.min()
    if edges[0] > low + tolerance or edges[-1] < high - tolerance:
        raise FitError(
            f"{label} covers the signal from {edges[0]:.4g} to {edges[-1]:.4g}, but the spectrum runs from "
            f"{low:.4g} to {high:.4g}: narrow the signal range, or check that both are in the same unit"
        )
    margin = _MARGIN * (high - low)
    first = max(np.searchsorted(edges, low - margin) - 1, 0)
    last = np.searchsorted(edges, high + margin)
    edges = edges[first : last + 1]
    if len(edges) <= FEWEST_BINS:
        raise FitError(f"{label} has only {len(edges) - 1} bins in the signal range: fill it with finer bins")
    merging = math.ceil(len(edges) / _MOST_BINS)
    return bh.axis.Variable(edges[::merging], metadata=axis.metadata)


def smoothed_sample(
    histogram: bh.Histogram,
    name: str,
    label: str,
    cells: tuple[Axis, ...],
    signals: tuple[Axis, ...],
    model: Model,
) -> Simulated:
    """Smooth the histogram of the species `name`, which messages call `label`.

    The histogram may have finer cells than the spectrum, or none, and any bins of the signal.
    """
    sample_cells, sample_signals = split_axes(histogram, len(signals))
    axes = [_around(*pair, label) for pair in zip(sample_signals, signals, strict=True)]
    values, variances = on_axes(histogram, cells, axes, label)
    if variances is None or (values.any() and not variances.any()):
        raise FitError(
            f"{label} is weighted or scaled but has no variances, so its noise is unknown: use the unscaled "
            "histogram, or one with Weight storage (in ROOT, Sumw2)"
        )
    # Weighted entries are scaled to the effective number of tracks in each cell.
    counts = values * (values.sum(1) / np.maximum(variances.sum(1), 1e-300))[:, None]
    rows = Rows.of(cells if sample_cells else (), model)
    grid = counts.reshape(len(counts), axes[0].size, -1)
    marginals = (grid.sum(2), grid.sum(1)[:, :-1])
    by_signal = []
    for axis, signal, marginal in zip(axes, signals, marginals, strict=False):
        inside = marginal[:, (axis.centers > signal.edges[0]) & (axis.centers < signal.edges[-1])].sum()
        if inside < _FEWEST_TRACKS:
            fault = f"too small, with {inside:.0f} tracks" if inside else "empty"
            raise FitError(
                f"{label} is {fault} inside the cells and the signal range: check them, its selection and "
                "its unit"
            )
        by_signal.append(_line(_Sample.of(np.array(axis.edges), marginal, rows)))
    lines, ridges, known, n_parameters = zip(*by_signal, strict=True)
    log.info("smoothed %s: %.0f tracks, %.0f parameters", label, counts.sum(), sum(n_parameters))

    # A sparse cell has its shape from its neighbours, and so their precision.
    pooled_tracks, n_pooled = rows.pooled(counts.sum(1), counts.sum(1), _FEWEST_TRACKS)
    # The detail that smoothing takes out of a bin adds about half to the noise that it leaves there.
    parameters_per_cell = 1.5 * sum(n_parameters) / counts.any(1).sum()
    noise = TableNoise(name, np.maximum(pooled_tracks, 1) / n_pooled, parameters_per_cell)
    # A sample without cells serves all cells of the spectrum.
    in_sample = np.arange(count_cells(cells)) % len(counts)
    ridges = tuple(
        replace(r, centre=r.centre[in_sample], width=r.width[in_sample], mirror=r.mirror[in_sample])
        for r in ridges
    )
    return Simulated(lines, ridges, noise, np.all(known, axis=0)[in_sample])
