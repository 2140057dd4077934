"""Which law a spectrum follows, and which of its peaks is which species, from the peaks alone.

This is far quicker than a fit, and takes no notice of what lies between the bands. So it can judge many
spectra over their whole range.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace

import boost_histogram as bh
import numpy as np

from idfit.fitting.laws.base import ODD_UNIT, Anchor, Law
from idfit.fitting.laws.momenta import FRACTIONS, Momenta
from idfit.fitting.laws.terms import Particle, Terms
from idfit.fitting.likelihood.parameters import Builder
from idfit.fitting.likelihood.priors import scaled_priors
from idfit.fitting.seeding.ridges import Ridges
from idfit.templates.axes import Array

# A peak lies on a band within about this many of its own widths.
_TOLERANCE = 0.6
# The momentum resolution that is allowed for.
_BLUR = 0.015
_CELLS, _REFINED = 20, 5


@dataclass(frozen=True, eq=False)
class Bands:
    """A law as it lies over a spectrum.

    Attributes
    ----------
    names
        The species that were looked for.
    momentum, position, width
        Rising momenta, and the bands there: (momenta, species).
    explained
        The share of the peaks that lie on its bands.
    merit
        The number of those peaks, less a cost for unusual parameters.
    main
        The species with the most tracks.
    traced
        The species whose curve passes through a peak beside another species' in several slices.
    purity
        The share of the main species in all peaks.
    peaks
        The most that `merit` could be.
    """

    law: Law
    names: tuple[str, ...]
    momentum: Array
    position: Array
    width: Array
    merit: float
    main: str
    explained: float = 0.0
    traced: tuple[str, ...] = ()
    purity: float = 0.0
    peaks: float = 1.0

    def _between(self, table: Array, p: Array) -> Array:
        return _interpolation(self.momentum, p) @ table

    def _slopes(self, p: Array) -> Array:
        """How fast the bands move with ln p."""
        return np.abs(self._between(np.gradient(self.position, np.log(self.momentum), axis=0), p))

    def at(self, p: Array, spread: Array | float = 0.0) -> tuple[Array, Array]:
        """Positions and widths, (momenta, species), for tracks whose ln p has the rms `spread`."""
        smear = self._slopes(p) * np.hypot(spread, _BLUR).reshape(-1, 1)
        return self._between(self.position, p), np.hypot(self._between(self.width, p), smear)

    def separation(self, p: Array, spread: Array | float = 0.0) -> Array:
        """The distance between each two bands in their mean width, (momenta, species, species)."""
        position, width = self.at(p, spread)
        return 2 * np.abs(position[..., None] - position[:, None]) / (width[..., None] + width[:, None])

    def judged(self, ridges: Ridges) -> Bands | None:
        """With the widths of the main peaks, and what the bands explain. None if they miss all of those."""
        distances = np.abs(_distances(self._between(self.position, ridges.momentum), ridges))
        nearest = distances.argmin(axis=1)
        near = distances.min(axis=1) < 2 * _TOLERANCE
        own = ridges.main & near
        if not own.any():
            return None
        # The resolution is that of the main peaks, less what the spread of momenta adds.
        p, place = ridges.momentum[own], (np.arange(own.sum()), nearest[own])
        smear = self._slopes(p)[place] * ridges.spread[own]
        width = np.sqrt(np.maximum(ridges.width[own] ** 2 - smear**2, ridges.width[own] ** 2 / 4))
        factors = width / self._between(self.width, p)[place]
        smooth = _running_median(factors)

        gap = np.abs(ridges.position[:, None] - ridges.position) / (ridges.width[:, None] + ridges.width)
        beside = (ridges.momentum[:, None] == ridges.momentum) & (nearest[:, None] != nearest) & (gap > 1.5)
        peaks = np.bincount(nearest[near & (beside & near).any(axis=1)], minlength=len(self.names))
        on_main = distances[:, self.names.index(self.main)] < 2 * _TOLERANCE
        return replace(
            self,
            width=self.width * np.interp(np.log(self.momentum), np.log(p), smooth)[:, None],
            explained=float(np.average(near, weights=ridges.weight)),
            traced=tuple(
                name for name, n in zip(self.names, peaks, strict=True) if n >= min(2, ridges.slices / 2)
            ),
            purity=float(np.average(on_main, weights=ridges.tracks)),
            peaks=float(np.sqrt(ridges.weight).sum()),
        )


def _running_median(values: Array) -> Array:
    return np.array([np.median(values[max(i - 2, 0) : i + 3]) for i in range(len(values))])


def _interpolation(known: Array, wanted: Array) -> Array:
    """The matrix that interpolates linearly in ln p, (wanted, known)."""
    places = np.interp(np.log(wanted), np.log(known), np.arange(len(known)))
    return (1 - np.abs(places[:, None] - np.arange(len(known)))).clip(0)


def _distances(positions: Array, ridges: Ridges) -> Array:
    """Of each peak from each band at its momentum, in widths of the peak: (..., peaks, species)."""
    return (ridges.position[:, None] - positions) / ridges.width[:, None]


class _Search:
    """The search for one set of particles among the peaks of one spectrum."""

    def __init__(
        self, ridges: Ridges, particles: Mapping[str, Particle], momenta: tuple[float, float], expected: str
    ) -> None:
        self._ridges, self._particles, self._names = ridges, particles, tuple(particles)
        self._masses, self._charges = np.array(list(particles.values())).T
        # Protons can well be the most abundant, but electrons only in a sample that was selected for them.
        self._surprise = (np.array(self._names) != expected) * np.where(self._masses < 0.01, 2, 1)
        # A law declares its terms at five momenta across each cell, of which neighbours share one.
        edges = np.geomspace(max(momenta[0], 0.02) / 1.05, 1.05 * momenta[1], _CELLS + 1)
        self._cells = Momenta(
            (bh.axis.Variable(edges),), 0, edges[:-1, None] + np.diff(edges)[:, None] * FRACTIONS
        )
        self._p = self._cells.across[:, :-1].ravel()
        self._to_ridges = _interpolation(self._p, ridges.momentum)

    def _merits(self, positions: Array, tolerance: float) -> tuple[Array, Array]:
        """The merit of bands (..., momenta, species), and the species that each takes for the main one."""
        ridges = self._ridges
        closeness = 1 / (1 + (_distances(self._to_ridges @ positions, ridges) / tolerance / 1.5) ** 2) ** 2
        # Where several bands pass through the main peaks, the expected species is the main one.
        main = ((ridges.tracks @ closeness) * np.where(self._surprise, 1.0, 1.2)).argmax(axis=-1)
        # Beside lighter particles, nuclei are rarer than protons.
        beside, nuclei = (ridges.tracks * ~ridges.main) @ closeness, self._masses > 1.5
        outnumbered = beside @ nuclei > 2 * beside @ (~nuclei & (self._masses > 0.9))
        surprise = (1 + 0.05 * ridges.slices) * (
            self._surprise[main] + (outnumbered & (self._masses[main] < 0.9))
        )
        return closeness.max(axis=-1) @ np.sqrt(ridges.weight) - surprise, main

    def starts(self, law: Law, bin_width: float) -> list[Bands]:
        """Of the trials with about the right widths: the best few, and the best for each main species."""
        ridges = self._ridges
        main = np.flatnonzero(ridges.main)
        chosen = main[np.rint(np.array([0.15, 0.45, 0.75]) * (len(main) - 1)).astype(int)]
        # Noise can make a single peak look far too narrow, and the trials take their widths from the
        # narrowest.
        widths = ridges.width.copy()
        widths[main] = _running_median(widths[main])
        anchors = [
            Anchor(ridges.momentum[i], ridges.position[i], widths[i], ridges.main[i])
            for i in np.flatnonzero(np.isin(ridges.momentum, ridges.momentum[chosen]) & (ridges.weight == 1))
        ]
        if not (any(anchor.tallest for anchor in anchors) and law.allows(float(np.median(widths[main])))):
            return []
        trials = law.trials(self._p, self._masses, self._charges, anchors, bin_width)
        if not (trials := [trial for trial in trials if trial.cost < ODD_UNIT]):
            return []
        mean, width, _, cost = (np.array(column) for column in zip(*trials, strict=True))
        merits, mains = self._merits(mean, 1.5 * _TOLERANCE)
        main_widths = np.take_along_axis(self._to_ridges[main] @ width, mains[:, None, None], axis=2)[..., 0]
        wrong_width = np.median(np.abs(np.log(main_widths / widths[main])), axis=1)
        merits -= cost / 2 + wrong_width / 2
        ranked = [i for i in np.argsort(-merits) if wrong_width[i] < 1]
        found = {*ranked[:3], *{mains[i]: i for i in reversed(ranked)}.values()}
        return [
            Bands(law, self._names, self._p, mean[i], width[i], merits[i], self._names[mains[i]])
            for i in sorted(found)
        ]

    def _on_grid(self, tables: Iterable[Array]) -> Array:
        """From (cells, 5, ...) for each species to (momenta, species, ...)."""
        return np.stack([table[:, :-1].reshape(len(self._p), *table.shape[2:]) for table in tables], axis=1)

    def refined(self, start: Bands) -> Bands:
        """The bands after a few Gauss–Newton steps in the law's parameters. Far peaks count for little."""
        ridges, to_ridges, on_grid = self._ridges, self._to_ridges, self._on_grid
        law = start.law.through(self._p, self._masses, self._charges, start.position, start.width)
        builder, ones = Builder(np.arange(_CELLS)), np.ones(_CELLS)
        terms = Terms(self._cells, ones > 0, self._particles, ones, scaled_priors(), builder, "", (), {})
        peaks, widths = zip(*(law.peak_and_width(terms, name, False) for name in self._names), strict=True)
        specs, values = builder.common_specs, builder.common_values({})
        centre, sigma, low = np.array([(spec.centre, spec.sigma, spec.low) for spec in specs.values()]).T
        free = np.array(
            [spec.free and name.partition(".")[0] not in self._names for name, spec in specs.items()]
        )
        free &= np.any([peak.slopes(values) for peak in peaks], axis=(0, 1, 2))
        prior = 0.5 * np.diag(1 / sigma[free])

        # The first steps bring the law to the start, and the others to the peaks.
        for tolerance in [None, None, *np.geomspace(3 * _TOLERANCE, _TOLERANCE, 4)]:
            position = to_ridges @ on_grid(peak.across(values) for peak in peaks)
            slopes = np.tensordot(to_ridges, on_grid(peak.slopes(values)[..., free] for peak in peaks), 1)
            if tolerance is None:
                misses, weight = to_ridges @ start.position - position, 1 / (to_ridges @ start.width)
            else:
                distances = np.abs(_distances(position, ridges)) / tolerance
                # Where bands merge, the main peak stays with the main species.
                stays = ridges.main[:, None] & (np.array(self._names) == start.main) & (distances < 3)
                ranks = np.where(stays, -1, distances)
                nearest = ranks == ranks.min(axis=1, keepdims=True)
                misses = ridges.position[:, None] - position
                weight = nearest * (1 + (distances / 1.5) ** 2) ** -1.5 / (tolerance * ridges.width[:, None])
            used = weight > 0
            rows = np.vstack([slopes[used] * weight[used, None], prior])
            wanted = np.append(misses[used] * weight[used], prior @ (centre - values)[free])
            values[free] += np.linalg.lstsq(rows, wanted)[0]
            values = values.clip(low)
        position, width = (on_grid(each.across(values) for each in sums) for sums in (peaks, widths))
        merit, main = self._merits(position, _TOLERANCE)
        unusual = np.sum((prior @ (values - centre)[free]) ** 2) + law.unit_cost()
        return Bands(law, self._names, self._p, position, width, float(merit - unusual), self._names[main])


def recognise(
    ridges: Ridges,
    laws: Iterable[Law],
    particles: Mapping[str, Particle],
    *,
    momenta: tuple[float, float],
    bin_width: float,
    expected: str = "pi",
) -> Bands | None:
    """The law that lies best over the peaks, or None if none can.

    The bands are given over the range of `momenta`. `expected` is the species that is taken for the most
    abundant one where the curves leave that open.
    """
    if not len(ridges):
        return None
    search = _Search(ridges, particles, momenta, expected)
    with np.errstate(all="ignore"):
        starts = [start for law in laws for start in search.starts(law, bin_width)]
        starts.sort(key=lambda start: -start.merit)
        least = max([0.3 * np.sqrt(ridges.weight).sum() - 4, *(0.8 * start.merit - 1 for start in starts)])
        refined = (search.refined(start) for start in starts[:_REFINED] if start.merit > least)
        judged = [bands.judged(ridges) for bands in refined if np.isfinite(bands.merit)]
    return max(filter(None, judged), key=lambda bands: bands.merit, default=None)
