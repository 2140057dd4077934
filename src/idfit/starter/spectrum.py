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
    """`counts` is (rows, bins), in the equivalent of unweighted tracks.

    Attributes
    ----------
    momenta
        The edges of the rows: positive, rising and in GeV/c. Without a momentum there is one row.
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
        """The tracks of each row between successive signals: (rows, ..., n) gives (rows, ..., n − 1)."""
        below = np.pad(np.cumsum(self.counts, axis=1), ((0, 0), (1, 0)))
        return np.diff([np.interp(at, self.edges, row) for at, row in zip(bounds, below, strict=True)])

    @property
    def information(self) -> float:
        """The mutual information of signal and momentum. It is larger where bands are sharper."""
        counts = self.counts
        for axis, groups in enumerate((16, 32)):
            share = np.cumsum(counts.sum(axis=1 - axis)) / self.tracks
            starts = np.unique(np.searchsorted(share, np.arange(groups) / groups))
            counts = np.add.reduceat(counts, starts, axis=axis)
        filled = counts > 0
        apart = np.outer(counts.sum(axis=1), counts.sum(axis=0))[filled] / self.tracks
        return float((counts[filled] @ np.log(counts[filled] / apart) - filled.sum() / 2) / self.tracks)


def quantiles(edges: Array, counts: Array, shares: list[float]) -> Array:
    """The values below which these shares of a one-dimensional histogram lie, moved outwards to edges."""
    bins = np.searchsorted(np.cumsum(counts), np.multiply(shares, counts.sum())).clip(0, len(counts) - 1)
    return np.asarray(edges[bins + (np.array(shares) > 0.5)])


def step_of(values: Array) -> float:
    """The step to which a column was rounded, or 0 if it is as good as continuous."""
    distinct = np.unique(values[:20_000])
    if not 1 < len(distinct) < len(values[:20_000]) / 3:
        return 0.0
    steps = np.sort(np.diff(distinct))
    return float(steps[np.abs(steps / steps[len(steps) // 2] - 1) < 0.4].mean())


def of_tracks(signal: Array, momentum: Array | None) -> Spectrum:
    """The spectrum of finite signals and positive momenta. Its bins are finest where most tracks are."""
    # Rounded values would make a comb of peaks, so each is spread over its step.
    signal = signal + step_of(signal) * np.random.default_rng(0).uniform(-0.5, 0.5, len(signal))
    low, first, middle, third, high = np.quantile(signal, [0.0001, 0.25, 0.5, 0.75, 0.9999])
    scale = 2 * (third - first) or abs(middle) or 1.0
    ends = np.arcsinh((np.array([low, high]) - middle) / scale) + np.array([-0.3, 0.3])
    edges = middle + scale * np.sinh(np.linspace(ends[0], ends[1], _SIGNAL_BINS + 1))
    if momentum is None:
        return Spectrum(np.array([1.0, 1.0]), edges, np.histogram(signal, edges)[0][None].astype(float))
    unit = 1e-3 if np.median(momentum) > _MEV else 1.0
    start, stop = np.quantile(momentum, [0.001, 0.999]) * unit * [0.999, 1.001]
    momenta = np.geomspace(start, stop, int(np.clip(np.log(stop / start) / _ROW_WIDTH, 1, 300)) + 1)
    return Spectrum(momenta, edges, np.histogram2d(momentum * unit, signal, (momenta, edges))[0], unit)


def of_histogram(momenta: Array | None, edges: Array, counts: Array, side: int = 0) -> Spectrum | None:
    """The filled rows of a histogram on one `side` of zero momentum, by default the fuller one.

    Returns None if there are none.
    """
    counts = np.clip(counts, 0, None).reshape(-1, len(edges) - 1)
    if momenta is None:
        return Spectrum(np.array([1.0, 1.0]), edges, counts) if counts.any() else None
    slack, totals = 1e-6 * np.diff(momenta).min(), counts.sum(axis=1)
    side = side or (
        -1 if totals[momenta[1:] <= slack].sum() > 1.2 * totals[momenta[:-1] >= -slack].sum() else 1
    )
    momenta, counts = side * momenta[::side], counts[::side]
    filled = np.flatnonzero((momenta[:-1] >= -slack) & counts.any(axis=1))
    if not len(filled):
        return None
    momenta, counts = momenta[filled[0] : filled[-1] + 2].clip(0), counts[filled[0] : filled[-1] + 1]
    unit = 1e-3 if quantiles(momenta, counts.sum(axis=1), [0.5])[0] > _MEV else 1.0
    return Spectrum(momenta * unit, edges, counts.astype(float), side * unit)
