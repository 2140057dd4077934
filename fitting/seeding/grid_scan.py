"""Finding the scale and the resolution of a law, in any units, from the species' masses alone.

The cells are merged into a few momentum groups. Each clear peak is then tried as each species, for a
grid of curves, and the candidates are ranked by a likelihood with broadened peaks.
"""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import boost_histogram as bh
import numpy as np

from idfit.fitting.errors import FitError
from idfit.fitting.laws.base import Anchor, Law, Trial
from idfit.fitting.laws.momenta import Momenta
from idfit.fitting.likelihood.data import BinContents, Spectra
from idfit.fitting.seeding.peak_finder import robust_peak
from idfit.fitting.seeding.recognition import recognise
from idfit.fitting.seeding.ridges import find_ridges, standing_peaks
from idfit.templates.axes import Array, axis_name

_GROUPS = 24
_KEPT = 4
_RIVAL = 15.0


@dataclass(frozen=True, eq=False)
class Candidate:
    """Peak and width of each species, (momenta, species), at rising momenta in the cells' own unit.

    `unit` turns those into GeV/c, and `law` is the form of the law that they follow.
    """

    momentum: Array
    mean: Array
    width: Array
    law: Law
    unit: float = 1.0

    def at(self, momentum: Array) -> tuple[Array, Array]:
        """Mean and width at other momenta; NaN well outside the known ones."""
        known, wanted = np.log(self.momentum), np.log(momentum)
        near = (wanted > known[0] - 0.03) & (wanted < known[-1] + 0.03)
        near |= not near.any()
        mean, width = (
            np.stack([np.where(near, np.interp(wanted, known, column), np.nan) for column in table.T], axis=1)
            for table in (self.mean, self.width)
        )
        return mean, width


def signs(spectra: Spectra, momenta: Momenta) -> Array:
    """The sign of dE/dx in each cell; it is the same along a row of momenta."""
    edges, counts, chain = spectra.edges[0], spectra.data.counts, momenta.chain
    below, above = (np.bincount(chain, counts[:, side].sum(1)) for side in (edges[1:] <= 0, edges[:-1] >= 0))
    if np.minimum(below, above).sum() > 0.02 * counts.sum():
        name = axis_name(spectra.signals[0], "dEdx")
        raise FitError(
            f"{name} has both signs in the same cells, which dE/dx cannot have. If it is in nσ or a "
            'logarithm, set law = "n-sigma" or "log-bethe-bloch". If it is signed by charge, add cells '
            "in the charge or choose a range of one sign"
        )
    return np.where((below > above) | (edges[-1] <= 0), -1.0, 1.0)[chain]


def coarsen(spectra: Spectra, momenta: Momenta, sign: Array) -> Spectra:
    """The spectra in a few groups of momentum, with a positive signal. With both signs, the commoner."""
    totals = spectra.data.counts.sum(1)
    side = 1 if totals @ sign >= 0 else -1
    used = np.flatnonzero((totals > 0) & (sign == side))
    used = used[np.argsort(momenta.centre[used], kind="stable")]
    log = np.log(momenta.centre[used])
    count = int(np.clip(totals[used].sum() / spectra.data.cell_unit[used].mean() / 300, 4, _GROUPS))
    group = np.minimum((log - log[0]) / (np.ptp(log) + 1e-12) * count, count - 1).astype(int)
    first = np.flatnonzero(np.diff(group, prepend=-1))
    across = momenta.across * (momenta.centre / momenta.across[:, 2])[:, None]
    low = np.minimum.reduceat(across[used].min(1), first)
    high = np.maximum.reduceat(across[used].max(1), first)
    # Groups that do not touch get an empty cell between them.
    bounds, rows = [low[0]], []
    for g in range(len(first)):
        if low[g] > bounds[-1] * 1.001:
            bounds.append(low[g])
        rows.append(len(bounds) - 1)
        bounds.append(
            max(
                high[g] if g == len(first) - 1 else min(high[g], (high[g] + low[g + 1]) / 2),
                bounds[-1] * 1.001,
            )
        )

    def merge(table: Array) -> Array:
        if len(table) < len(totals):
            return np.ascontiguousarray(table[:, ::side])
        merged = np.zeros((len(bounds) - 1, table.shape[1]))
        merged[rows] = np.add.reduceat(table[used], first)[:, ::side]
        return merged

    signal = bh.axis.Variable(side * spectra.edges[0][::side], metadata=spectra.signals[0].metadata)
    return spectra.mapped(merge, (bh.axis.Variable(bounds, metadata="p"),), (signal,))


def rebin(spectra: Spectra, narrowest: float, relative: float) -> Spectra:
    """Crop the signal to what is filled, and merge bins that are far finer than the peaks."""
    edges, filled = spectra.edges[0], np.flatnonzero(spectra.data.counts.any(0))
    kept, last = [max(filled[0] - 2, 0)], min(filled[-1] + 3, len(edges) - 1)
    while kept[-1] < last:
        at = edges[kept[-1]]
        allowed = max(narrowest, relative * abs(at), (edges[last] - edges[kept[0]]) / 2000) / 2
        kept.append(int(np.clip(np.searchsorted(edges, at + allowed, "right") - 1, kept[-1] + 1, last)))
    signal = bh.axis.Variable(edges[kept], metadata=spectra.signals[0].metadata)
    return spectra.mapped(
        lambda table: np.add.reduceat(table[:, :last], kept[:-1], axis=1), spectra.cells, (signal,)
    )


def probe(spectra: Spectra) -> list[Anchor]:
    """The peaks of a few well-filled groups, from low to high momentum in the cells' own unit."""
    tracks, edges, momentum = spectra.data.tracks, spectra.edges[0], _momenta(spectra)[2::4]
    totals = tracks.sum(1)
    good = np.flatnonzero(totals >= min(totals.max() / 3, max(300, totals.max() / 300)))
    found = []
    for row in np.unique(good[np.rint(np.array([0.1, 0.35, 0.7]) * (len(good) - 1)).astype(int)]):
        peaks = list(standing_peaks(edges, tracks[row]))
        if not peaks:  # Among few tracks no peak stands out, and neither does one that the signal range cuts.
            (median,), (width,) = robust_peak(edges, tracks[[row]], 4)
            peaks = [(median, width, 1.0)] if width > 0 else []
        heights = [size / np.sqrt(width) for _, width, size in peaks]
        for (position, width, _), height in zip(peaks, heights, strict=True):
            found.append(Anchor(float(momentum[row]), position, width, height == max(heights)))
    if not found:
        raise FitError("the spectrum shows no peak from which to find the scale of the law")
    return found


def _momenta(spectra: Spectra) -> Array:
    """The edges of the groups, with three momenta between each two."""
    bounds = np.array(spectra.cells[0].edges)
    bounds[0] = max(bounds[0], 0.05 * bounds[1])
    return np.interp(np.arange(4 * len(bounds) - 3) / 4, np.arange(len(bounds)), bounds)


def _scores(sample: BinContents, edges: Array, mean: Array, width: Array) -> tuple[Array, Array]:
    """−ln L of each candidate (candidates, groups, species) with its best yields, and those yields."""
    totals = sample.tracks.sum(1, keepdims=True)
    counts = (sample.tracks * np.minimum(1, 300 / np.maximum(totals, 1))).astype(np.float32)
    x, dx = (edges[1:] + edges[:-1]) / 2, np.diff(edges)
    floor = (0.002 * dx / dx.sum()).astype(np.float32)
    scores, shares = np.zeros(len(mean)), np.zeros((len(mean), mean.shape[-1]))
    for g in np.flatnonzero(totals):
        used = counts[g] > 0
        n, sigma = counts[g, used], np.hypot(width[:, g, :, None], dx[used] / 3.5).astype(np.float32)
        z = np.minimum(np.abs(x[used] - mean[:, g, :, None]).astype(np.float32) / sigma, 9)
        shapes = np.exp(-0.5 * z * z) * (0.3989 * dx[used]).astype(np.float32) / sigma
        share = np.full((len(mean), 1, mean.shape[-1]), 1 / mean.shape[-1], dtype=np.float32)
        for _ in range(8):
            model = share @ shapes + floor[used]
            share = share * ((n / model) @ shapes.transpose(0, 2, 1)) / n.sum() + 1e-9
        scores -= np.log(model[:, 0]) @ n
        shares += share[:, 0] * n.sum()
    return scores, shares / counts.sum()


def candidates(
    spectra: Spectra,
    laws: Sequence[Law],
    particles: Mapping[str, tuple[float, float]],
    anchors: Sequence[Anchor],
) -> list[Candidate]:
    """The best few candidates that differ in which species they see in the main peaks."""
    momentum, edges = _momenta(spectra), spectra.edges[0]
    masses, charges = np.array(list(particles.values())).T
    grid: list[Trial] = []
    origins: list[tuple[Law, float]] = []
    # Momenta this large may be in MeV/c.
    for law, unit in itertools.product(laws, (1.0, 1e-3) if momentum[-1] > 50 else (1.0,)):
        trials = law.trials(
            unit * momentum,
            masses,
            charges,
            [anchor._replace(momentum=unit * anchor.momentum) for anchor in anchors],
            np.diff(edges).min(),
        )
        grid, origins = grid + trials, origins + [(law, unit)] * len(trials)
    if not grid:
        raise FitError(f"the spectrum has no peak at a positive signal, as the law '{laws[0].name}' needs")
    mean, width, mean_error, cost = (np.array(column) for column in zip(*grid, strict=True))
    spread = (mean[:, 4::4] - mean[:, :-1:4]) / np.sqrt(12)
    broad = np.sqrt(width[:, 2::4] ** 2 + mean_error[:, 2::4] ** 2 + spread**2)
    scores, shares = _scores(spectra.data, edges, mean[:, 2::4], broad)
    for j, name in enumerate(particles):
        if name in spectra.tagged:
            scores += _scores(spectra.tagged[name], edges, mean[:, 2::4, [j]], broad[..., [j]])[0]
    ranked = scores + cost
    # The best curve in a usual unit always gets its rough fit, however it ranks here.
    usual = np.flatnonzero((cost == 0) & laws[0].time_of_flight)
    kept = [int(usual[ranked[usual].argmin()])] if len(usual) else []
    for i in np.argsort(ranked):
        distances = [
            np.minimum(np.abs(mean[i, 2::4] - mean[o, 2::4]) / broad[o], 3).mean(0) @ shares[o]
            for o in kept
            if origins[o][0] is origins[i][0]
        ]
        if len(kept) == _KEPT or ranked[i] > ranked.min() + 100 + 30 * (spectra.cells[0].size + 1):
            break
        if min(distances, default=np.inf) > 0.7:
            kept.append(i)
    kept += _relabelled(kept, ranked, shares, mean[:, 2::4] / broad[ranked.argmin()])
    found = [Candidate(momentum, mean[i], width[i], *origins[i]) for i in kept]
    return found + _through_faint_bands(spectra, laws, particles, found)


def _relabelled(kept: list[int], ranked: Array, shares: Array, places: Array) -> list[int]:
    """The best trial that takes a minor species off its band, if one ranks about as well.

    `places` (trials, groups, species) are the peaks in units of the best trial's widths.
    """
    best = int(ranked.argmin())
    emptied = (shares[best] > 1e-3) & (shares < 0.3 * shares[best])
    moved = np.median(np.abs(places - places[best]), axis=1) > 2
    rivals = (emptied & moved).any(1) & (ranked < ranked[best] + _RIVAL)
    if not rivals.any() or rivals[kept].any():
        return []
    return [int(np.where(rivals, ranked, np.inf).argmin())]


def _through_faint_bands(
    spectra: Spectra,
    laws: Sequence[Law],
    particles: Mapping[str, tuple[float, float]],
    found: list[Candidate],
) -> list[Candidate]:
    """The candidate that passes through most peaks, if it is new. The scan hardly sees faint bands."""
    unit, bounds = found[0].unit, np.array(spectra.cells[0].edges)
    ridges = find_ridges(unit * bounds, spectra.edges[0], spectra.data.tracks)
    momenta = unit * found[0].momentum
    bands = recognise(
        ridges, laws, particles, momenta=(momenta[0], momenta[-1]), bin_width=np.diff(spectra.edges[0]).min()
    )
    if bands is None or len(bands.traced) < 2:
        return []
    mean, width = bands.at(momenta)
    traced = np.isin(bands.names, bands.traced)
    if any(np.mean(np.abs(other.mean - mean) / width, axis=0)[traced].max() < 1 for other in found):
        return []
    return [Candidate(found[0].momentum, mean, width, bands.law, unit)]
