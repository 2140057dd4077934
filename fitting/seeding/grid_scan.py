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

_MAX_GROUPS = 24
_MAX_CANDIDATES = 4
_RIVAL_MARGIN = 15.0
"""A trial with another assignment of the bands is kept if its −ln L is within this of the best."""

_CENTRES = slice(2, None, 4)
"""The points of `_momentum_grid` that are the centres of the momentum groups."""


@dataclass(frozen=True, eq=False)
class Candidate:
    """One candidate for the bands: the peak and width of each species, (momenta, species).

    The momenta rise and are in the cells' own unit, which `unit` converts to GeV/c. `law` is the variant of
    the law that the bands follow.
    """

    momentum: Array
    mean: Array
    width: Array
    law: Law
    unit: float = 1.0

    def at(self, momentum: Array) -> tuple[Array, Array]:
        """Interpolate the means and widths in ln p, giving (momenta, species) each.

        They are NaN more than 3% outside the known momenta, unless all of the wanted momenta lie there.
        """
        known, wanted = np.log(self.momentum), np.log(momentum)
        near = (wanted > known[0] - 0.03) & (wanted < known[-1] + 0.03)
        if not near.any():
            near[:] = True
        mean, width = (
            np.stack([np.where(near, np.interp(wanted, known, column), np.nan) for column in table.T], axis=1)
            for table in (self.mean, self.width)
        )
        return mean, width


def signs(spectra: Spectra, momenta: Momenta) -> Array:
    """Return the sign of dE/dx in each cell. It is the same for all cells of a row along the momentum."""
    edges = spectra.edges[0]
    counts = spectra.data.counts
    row = momenta.chain
    negative = np.bincount(row, counts[:, edges[1:] <= 0].sum(1))
    positive = np.bincount(row, counts[:, edges[:-1] >= 0].sum(1))
    if np.minimum(negative, positive).sum() > 0.02 * counts.sum():
        name = axis_name(spectra.signals[0], "dEdx")
        raise FitError(
            f"{name} has both signs in the same cells, which dE/dx cannot have. If it is in nσ or a "
            'logarithm, set law = "n-sigma" or "log-bethe-bloch". If it is signed by charge, add cells '
            "in the charge or choose a range of one sign"
        )
    return np.where((negative > positive) | (edges[-1] <= 0), -1.0, 1.0)[row]


def _group_edges(low: Array, high: Array) -> tuple[list[float], list[int]]:
    """Return the edges of a momentum axis for groups that span `low` to `high`, and each group's bin on it.

    Groups that overlap meet in the middle, and groups that do not touch get an empty bin between them.
    """
    edges = [low[0]]
    bins = []
    for g in range(len(low)):
        if low[g] > edges[-1] * 1.001:
            edges.append(low[g])
        bins.append(len(edges) - 1)
        is_last = g == len(low) - 1
        upper = high[g] if is_last else min(high[g], (high[g] + low[g + 1]) / 2)
        edges.append(max(upper, edges[-1] * 1.001))
    return edges, bins


def coarsen(spectra: Spectra, momenta: Momenta, sign: Array) -> Spectra:
    """Merge the cells into a few groups of equal width in ln p, and make the signal positive.

    If both signs of the signal occur, only the cells with the commoner sign are used.
    """
    totals = spectra.data.counts.sum(1)
    side = 1 if totals @ sign >= 0 else -1
    used = np.flatnonzero((totals > 0) & (sign == side))
    used = used[np.argsort(momenta.centre[used], kind="stable")]
    log_p = np.log(momenta.centre[used])
    tracks = totals[used].sum() / spectra.data.cell_unit[used].mean()
    n_groups = int(np.clip(tracks / 300, 4, _MAX_GROUPS))
    group = np.minimum((log_p - log_p[0]) / (np.ptp(log_p) + 1e-12) * n_groups, n_groups - 1).astype(int)
    group_starts = np.flatnonzero(np.diff(group, prepend=-1))
    across = momenta.across * (momenta.centre / momenta.across[:, 2])[:, None]
    low = np.minimum.reduceat(across[used].min(1), group_starts)
    high = np.maximum.reduceat(across[used].max(1), group_starts)
    momentum_edges, group_bins = _group_edges(low, high)

    def merge(table: Array) -> Array:
        if len(table) < len(totals):  # This table has no cell axes.
            return np.ascontiguousarray(table[:, ::side])
        merged = np.zeros((len(momentum_edges) - 1, table.shape[1]))
        merged[group_bins] = np.add.reduceat(table[used], group_starts)[:, ::side]
        return merged

    signal = bh.axis.Variable(side * spectra.edges[0][::side], metadata=spectra.signals[0].metadata)
    return spectra.mapped(merge, (bh.axis.Variable(momentum_edges, metadata="p"),), (signal,))


def rebin(spectra: Spectra, narrowest: float, relative: float) -> Spectra:
    """Crop the signal to its filled range, and merge bins that are far finer than the peaks.

    A merged bin at the signal x is at most half as wide as the largest of `narrowest`, `relative` · |x| and
    1/2000 of the range.
    """
    edges = spectra.edges[0]
    filled = np.flatnonzero(spectra.data.counts.any(0))
    first = max(filled[0] - 2, 0)
    last = min(filled[-1] + 3, len(edges) - 1)
    kept = [first]
    while kept[-1] < last:
        lower_edge = edges[kept[-1]]
        max_width = max(narrowest, relative * abs(lower_edge), (edges[last] - edges[first]) / 2000) / 2
        upper = np.searchsorted(edges, lower_edge + max_width, "right") - 1
        kept.append(int(np.clip(upper, kept[-1] + 1, last)))
    signal = bh.axis.Variable(edges[kept], metadata=spectra.signals[0].metadata)
    return spectra.mapped(
        lambda table: np.add.reduceat(table[:, :last], kept[:-1], axis=1), spectra.cells, (signal,)
    )


def probe(spectra: Spectra) -> list[Anchor]:
    """Find the peaks in up to three well-filled momentum groups. Momenta are in the cells' own unit."""
    tracks = spectra.data.tracks
    edges = spectra.edges[0]
    momentum = _momentum_grid(spectra)[_CENTRES]
    totals = tracks.sum(1)
    enough = min(totals.max() / 3, max(300, totals.max() / 300))
    well_filled = np.flatnonzero(totals >= enough)
    chosen = well_filled[np.rint(np.array([0.1, 0.35, 0.7]) * (len(well_filled) - 1)).astype(int)]
    found = []
    for row in np.unique(chosen):
        peaks = list(standing_peaks(edges, tracks[row]))
        if not peaks:  # Among few tracks no peak stands out, and neither does one that the signal range cuts.
            (median,), (width,) = robust_peak(edges, tracks[[row]], least=4)
            peaks = [(median, width, 1.0)] if width > 0 else []
        heights = [size / np.sqrt(width) for _, width, size in peaks]
        for (position, width, _), height in zip(peaks, heights, strict=True):
            found.append(Anchor(float(momentum[row]), position, width, tallest=height == max(heights)))
    if not found:
        raise FitError("the spectrum shows no peak from which to find the scale of the law")
    return found


def _momentum_grid(spectra: Spectra) -> Array:
    """Return the edges of the momentum groups with three points between each two: (4 · groups + 1,)."""
    bounds = np.array(spectra.cells[0].edges)
    bounds[0] = max(bounds[0], 0.05 * bounds[1])
    return np.interp(np.arange(4 * len(bounds) - 3) / 4, np.arange(len(bounds)), bounds)


def _mixture_fits(sample: BinContents, edges: Array, mean: Array, width: Array) -> tuple[Array, Array]:
    """Fit the yields of Gaussians with fixed `mean` and `width`, (trials, groups, species), to each group.

    The fit takes a few steps of expectation–maximisation, and a group counts for at most 300 tracks. Returns
    −ln L of each trial, (trials,), and the share of each species in all tracks, (trials, species).
    """
    n_trials, _, n_species = mean.shape
    totals = sample.tracks.sum(1, keepdims=True)
    counts = (sample.tracks * np.minimum(1, 300 / np.maximum(totals, 1))).astype(np.float32)
    x, dx = (edges[1:] + edges[:-1]) / 2, np.diff(edges)
    background = (0.002 * dx / dx.sum()).astype(np.float32)
    nll = np.zeros(n_trials)
    yields = np.zeros((n_trials, n_species))
    for g in np.flatnonzero(totals):
        used = counts[g] > 0
        n = counts[g, used]
        sigma = np.hypot(width[:, g, :, None], dx[used] / 3.5).astype(np.float32)
        z = np.minimum(np.abs(x[used] - mean[:, g, :, None]).astype(np.float32) / sigma, 9)
        shapes = np.exp(-0.5 * z * z) * (0.3989 * dx[used]).astype(np.float32) / sigma
        share = np.full((n_trials, 1, n_species), 1 / n_species, dtype=np.float32)
        for _ in range(8):
            model = share @ shapes + background[used]
            share = share * ((n / model) @ shapes.transpose(0, 2, 1)) / n.sum() + 1e-9
        nll -= np.log(model[:, 0]) @ n
        yields += share[:, 0] * n.sum()
    return nll, yields / counts.sum()


def _all_trials(
    spectra: Spectra,
    laws: Sequence[Law],
    particles: Mapping[str, tuple[float, float]],
    anchors: Sequence[Anchor],
) -> tuple[list[Trial], list[tuple[Law, float]]]:
    """Return the trial curves of all laws on `_momentum_grid`, and the law and momentum unit of each."""
    momentum = _momentum_grid(spectra)
    masses, charges = np.array(list(particles.values())).T
    bin_width = np.diff(spectra.edges[0]).min()
    # Momenta this large may be in MeV/c.
    units = (1.0, 1e-3) if momentum[-1] > 50 else (1.0,)
    trials: list[Trial] = []
    origins: list[tuple[Law, float]] = []
    for law, unit in itertools.product(laws, units):
        anchors_in_gev = [anchor._replace(momentum=unit * anchor.momentum) for anchor in anchors]
        of_law = law.trials(unit * momentum, masses, charges, anchors=anchors_in_gev, bin_width=bin_width)
        trials += of_law
        origins += [(law, unit)] * len(of_law)
    if not trials:
        raise FitError(f"the spectrum has no peak at a positive signal, as the law '{laws[0].name}' needs")
    return trials, origins


def candidates(
    spectra: Spectra,
    laws: Sequence[Law],
    particles: Mapping[str, tuple[float, float]],
    anchors: Sequence[Anchor],
) -> list[Candidate]:
    """Rank the trial curves, and return the best few that assign the main peaks to different species."""
    edges = spectra.edges[0]
    trials, origins = _all_trials(spectra, laws, particles, anchors)
    mean, width, mean_error, cost = (np.array(column) for column in zip(*trials, strict=True))

    # Each peak is broadened by the error of its trial, and by how far it moves across its momentum group.
    central_mean = mean[:, _CENTRES]
    spread = (mean[:, 4::4] - mean[:, :-1:4]) / np.sqrt(12)
    broadened = np.sqrt(width[:, _CENTRES] ** 2 + mean_error[:, _CENTRES] ** 2 + spread**2)
    nll, shares = _mixture_fits(spectra.data, edges, central_mean, broadened)
    for j, name in enumerate(particles):
        if name in spectra.tagged:
            nll += _mixture_fits(spectra.tagged[name], edges, central_mean[..., [j]], broadened[..., [j]])[0]
    score = nll + cost

    kept = []
    # For a time of flight, the best curve in a usual unit always gets a rough fit, however it ranks here.
    in_usual_unit = np.flatnonzero(cost == 0)
    if laws[0].time_of_flight and len(in_usual_unit):
        kept.append(int(in_usual_unit[score[in_usual_unit].argmin()]))
    worst_score = score.min() + 100 + 30 * (spectra.cells[0].size + 1)
    for i in np.argsort(score):
        if len(kept) == _MAX_CANDIDATES or score[i] > worst_score:
            break
        # The distance to each kept trial of the same law is in widths, averaged over groups and species.
        distances = [
            np.minimum(np.abs(central_mean[i] - central_mean[other]) / broadened[other], 3).mean(0)
            @ shares[other]
            for other in kept
            if origins[other][0] is origins[i][0]
        ]
        if min(distances, default=np.inf) > 0.7:
            kept.append(i)
    kept += _rival_assignment(kept, score, shares, central_mean / broadened[score.argmin()])
    momentum = _momentum_grid(spectra)
    found = [Candidate(momentum, mean[i], width[i], *origins[i]) for i in kept]
    return found + _through_faint_bands(spectra, laws, particles, found)


def _rival_assignment(kept: list[int], score: Array, shares: Array, positions: Array) -> list[int]:
    """Find the best trial that moves a species off its band and still scores about as well as the best.

    The result holds its index, or is empty if there is none or if `kept` has one already. `shares` is
    (trials, species), and `positions` (trials, groups, species) are the peaks in units of the best trial's
    widths.
    """
    best = int(score.argmin())
    emptied = (shares[best] > 1e-3) & (shares < 0.3 * shares[best])
    moved = np.median(np.abs(positions - positions[best]), axis=1) > 2
    rivals = (emptied & moved).any(1) & (score < score[best] + _RIVAL_MARGIN)
    if not rivals.any() or rivals[kept].any():
        return []
    return [int(np.where(rivals, score, np.inf).argmin())]


def _through_faint_bands(
    spectra: Spectra,
    laws: Sequence[Law],
    particles: Mapping[str, tuple[float, float]],
    found: list[Candidate],
) -> list[Candidate]:
    """Return the candidate that passes through the most peaks, unless one of those `found` is close to it.

    The likelihood scan is hardly sensitive to faint bands, whereas `recognise` counts each of their peaks.
    """
    unit = found[0].unit
    bounds = np.array(spectra.cells[0].edges)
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
