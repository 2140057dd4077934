"""Counts of a signal against the momentum, in the one form in which bands are looked for."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from idfit.templates.axes import Array

_SIGNAL_BINS = 800
_ROW_WIDTH = 0.02
# A typical momentum above this is in MeV/c.
_MEV = 100.0


@dataclass(frozen=True, eq=False)
class Spectrum:
    """Tracks in rows of momentum and bins of the signal.

    Attributes
    ----------
    momenta
        The edges of the rows: positive, rising and in GeV/c. Without a momentum there is one row.
    edges
        The edges of the signal bins.
    counts
        The equivalent number of unweighted tracks, (rows, bins).
    unit
        GeV/c in one unit of the file's momentum; negative if the rows are its negative side.
    """

    momenta: Array
    edges: Array
    counts: Array
    unit: float = 1.0

    @property
    def centres(self) -> Array:
        """The momentum at the middle of each row."""
        return (self.momenta[1:] + self.momenta[:-1]) / 2

    @property
    def tracks(self) -> float:
        return float(self.counts.sum())

    def between(self, bounds: Array) -> Array:
        """Count the tracks of each row between successive signals: (rows, …, n) gives (rows, …, n − 1)."""
        below = np.pad(np.cumsum(self.counts, axis=1), ((0, 0), (1, 0)))
        return np.diff([np.interp(at, self.edges, row) for at, row in zip(bounds, below, strict=True)])

    @property
    def information(self) -> float:
        """The mutual information of signal and momentum, which is larger where bands are sharper.

        The counts n are first merged into up to 16 × 32 groups, about equally filled along each axis. For N
        tracks it is then (Σ n log(n/m) − k/2) / N, where m are the counts expected under independence, and
        k/2, for k filled groups, removes most of the bias of a finite sample.
        """
        counts = self.counts
        for axis, groups in enumerate((16, 32)):
            share = np.cumsum(counts.sum(axis=1 - axis)) / self.tracks
            starts = np.unique(np.searchsorted(share, np.arange(groups) / groups))
            counts = np.add.reduceat(counts, starts, axis=axis)
        filled = counts > 0
        independent = np.outer(counts.sum(axis=1), counts.sum(axis=0))[filled] / self.tracks
        return float((counts[filled] @ np.log(counts[filled] / independent) - filled.sum() / 2) / self.tracks)


def quantiles(edges: Array, counts: Array, shares: list[float]) -> Array:
    """Return the quantiles of a one-dimensional histogram at these `shares`, moved outwards to bin edges."""
    bins = np.searchsorted(np.cumsum(counts), np.multiply(shares, counts.sum())).clip(0, len(counts) - 1)
    return np.asarray(edges[bins + (np.array(shares) > 0.5)])


def step_of(values: Array) -> float:
    """Return the step to which a column was rounded, or 0 if it is as good as continuous."""
    distinct = np.unique(values[:20_000])
    if not 1 < len(distinct) < len(values[:20_000]) / 3:
        return 0.0
    steps = np.sort(np.diff(distinct))
    median = steps[len(steps) // 2]
    return float(steps[np.abs(steps / median - 1) < 0.4].mean())


def of_tracks(signal: Array, momentum: Array | None) -> Spectrum:
    """Histogram finite signals against positive momenta, with the finest bins where most tracks are."""
    # Rounded values would make a comb of peaks, so each is spread over its step.
    signal = signal + step_of(signal) * np.random.default_rng(0).uniform(-0.5, 0.5, len(signal))
    low, lower_quartile, median, upper_quartile, high = np.quantile(signal, [0.0001, 0.25, 0.5, 0.75, 0.9999])
    # The bins are uniform in arsinh((signal − median) / scale).
    scale = 2 * (upper_quartile - lower_quartile) or abs(median) or 1.0
    ends = np.arcsinh((np.array([low, high]) - median) / scale) + np.array([-0.3, 0.3])
    edges = median + scale * np.sinh(np.linspace(ends[0], ends[1], _SIGNAL_BINS + 1))
    if momentum is None:
        return Spectrum(np.array([1.0, 1.0]), edges, np.histogram(signal, edges)[0][None].astype(float))
    unit = 1e-3 if np.median(momentum) > _MEV else 1.0
    start, stop = np.quantile(momentum, [0.001, 0.999]) * unit * [0.999, 1.001]
    momenta = np.geomspace(start, stop, int(np.clip(np.log(stop / start) / _ROW_WIDTH, 1, 300)) + 1)
    return Spectrum(momenta, edges, np.histogram2d(momentum * unit, signal, (momenta, edges))[0], unit)


def of_histogram(momenta: Array | None, edges: Array, counts: Array, side: int = 0) -> Spectrum | None:
    """Return the filled rows of a histogram on one `side` of zero momentum, or None if there are none.

    `side` is +1 or −1. By default it is the positive side, unless the negative one has 20% more tracks.
    """
    counts = np.clip(counts, 0, None).reshape(-1, len(edges) - 1)
    if momenta is None:
        return Spectrum(np.array([1.0, 1.0]), edges, counts) if counts.any() else None
    tolerance = 1e-6 * np.diff(momenta).min()
    if not side:
        totals = counts.sum(axis=1)
        negative = totals[momenta[1:] <= tolerance].sum()
        positive = totals[momenta[:-1] >= -tolerance].sum()
        side = -1 if negative > 1.2 * positive else 1
    momenta = side * momenta[::side]
    counts = counts[::side]
    filled = np.flatnonzero((momenta[:-1] >= -tolerance) & counts.any(axis=1))
    if not len(filled):
        return None
    momenta = momenta[filled[0] : filled[-1] + 2].clip(0)
    counts = counts[filled[0] : filled[-1] + 1]
    unit = 1e-3 if quantiles(momenta, counts.sum(axis=1), [0.5])[0] > _MEV else 1.0
    return Spectrum(momenta * unit, edges, counts.astype(float), side * unit)
