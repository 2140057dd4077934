"""Recognition of the law that a spectrum follows, and of the species of its peaks, from the peaks alone.

This is far quicker than a fit, and ignores what lies between the bands. So it can be applied to many spectra
over their whole range.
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

_TOLERANCE = 0.6
"""A peak lies on a band if it is within about this many of its own widths."""

_MOMENTUM_RESOLUTION = 0.015
"""The relative momentum resolution that is allowed for."""

_CELLS = 20
"""The number of momentum cells on which a law is evaluated."""

_MOST_REFINED = 5
"""The number of trial curves, at most, that are fitted to the peaks."""


@dataclass(frozen=True, eq=False)
class Bands:
    """The bands of a law, and how well they match the peaks of a spectrum.

    Attributes
    ----------
    names
        The species that were looked for.
    momentum, position, width
        Rising momenta, and the bands there: (momenta, species).
    explained
        The share of the peaks that lie on its bands.
    merit
        The weighted number of those peaks, minus a penalty for unusual parameters or abundances.
    main
        The species with the most tracks.
    traced
        The species that have a peak of their own, clearly apart from another species' peak, in two slices or
        in half of them.
    purity
        The share of the main species in all peaks.
    peaks
        The weighted number of all peaks, which is the upper limit of `merit`.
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

    def _interpolate(self, table: Array, p: Array) -> Array:
        return _interpolation(self.momentum, p) @ table

    def _slopes(self, p: Array) -> Array:
        """Return |d position / d ln p| at the momenta `p`: (momenta, species)."""
        return np.abs(self._interpolate(np.gradient(self.position, np.log(self.momentum), axis=0), p))

    def at(self, p: Array, spread: Array | float = 0.0) -> tuple[Array, Array]:
        """Return the positions and widths, (momenta, species), for tracks whose ln p has the rms `spread`."""
        smear = self._slopes(p) * np.hypot(spread, _MOMENTUM_RESOLUTION).reshape(-1, 1)
        return self._interpolate(self.position, p), np.hypot(self._interpolate(self.width, p), smear)

    def separation(self, p: Array, spread: Array | float = 0.0) -> Array:
        """Return the distance between each two bands over their mean width: (momenta, species, species)."""
        position, width = self.at(p, spread)
        return 2 * np.abs(position[..., None] - position[:, None]) / (width[..., None] + width[:, None])

    def judged(self, ridges: Ridges) -> Bands | None:
        """Scale the widths to those of the main peaks, and measure how many of the peaks the bands explain.

        The result is None if no main peak lies on a band.
        """
        distances = np.abs(_distances(self._interpolate(self.position, ridges.momentum), ridges))
        nearest = distances.argmin(axis=1)
        on_band = distances.min(axis=1) < 2 * _TOLERANCE
        matched = ridges.main & on_band
        if not matched.any():
            return None

        # The resolution is the width of the main peaks, less what the spread of momenta adds.
        p = ridges.momentum[matched]
        own_band = (np.arange(matched.sum()), nearest[matched])
        smear = self._slopes(p)[own_band] * ridges.spread[matched]
        observed = ridges.width[matched]
        resolution = np.sqrt(np.maximum(observed**2 - smear**2, observed**2 / 4))
        width_factors = _running_median(resolution / self._interpolate(self.width, p)[own_band])

        # For each species, count its peaks that are clearly apart from another species' peak in the same
        # slice.
        gap = np.abs(ridges.position[:, None] - ridges.position) / (ridges.width[:, None] + ridges.width)
        same_slice = ridges.momentum[:, None] == ridges.momentum
        resolved_pair = same_slice & (nearest[:, None] != nearest) & (gap > 1.5)
        resolved = on_band & (resolved_pair & on_band).any(axis=1)
        n_resolved = np.bincount(nearest[resolved], minlength=len(self.names))
        enough = min(2, ridges.slices / 2)

        on_main_band = distances[:, self.names.index(self.main)] < 2 * _TOLERANCE
        return replace(
            self,
            width=self.width * np.interp(np.log(self.momentum), np.log(p), width_factors)[:, None],
            explained=float(np.average(on_band, weights=ridges.weight)),
            traced=tuple(name for name, n in zip(self.names, n_resolved, strict=True) if n >= enough),
            purity=float(np.average(on_main_band, weights=ridges.tracks)),
            peaks=float(np.sqrt(ridges.weight).sum()),
        )


def _running_median(values: Array) -> Array:
    return np.array([np.median(values[max(i - 2, 0) : i + 3]) for i in range(len(values))])


def _interpolation(known: Array, wanted: Array) -> Array:
    """Return the matrix, (wanted, known), that interpolates linearly in ln p."""
    places = np.interp(np.log(wanted), np.log(known), np.arange(len(known)))
    return (1 - np.abs(places[:, None] - np.arange(len(known)))).clip(0)


def _distances(positions: Array, ridges: Ridges) -> Array:
    """Return the signed distance of each peak from each band, in peak widths: (..., peaks, species)."""
    return (ridges.position[:, None] - positions) / ridges.width[:, None]


class _Search:
    """The search for one set of particles among the peaks of one spectrum."""

    def __init__(
        self, ridges: Ridges, particles: Mapping[str, Particle], momenta: tuple[float, float], expected: str
    ) -> None:
        self._ridges = ridges
        self._particles = particles
        self._names = tuple(particles)
        self._masses, self._charges = np.array(list(particles.values())).T
        # The penalty for taking a species as the most abundant one. Protons can well be that, but electrons
        # only in a sample that was selected for them.
        if_unexpected = np.where(self._masses < 0.01, 2, 1)
        self._main_penalty = np.where(np.array(self._names) == expected, 0, if_unexpected)
        # A law declares its terms at five momenta across each cell, of which neighbours share one.
        edges = np.geomspace(max(momenta[0], 0.02) / 1.05, 1.05 * momenta[1], _CELLS + 1)
        across = edges[:-1, None] + np.diff(edges)[:, None] * FRACTIONS
        self._cells = Momenta(cells=(bh.axis.Variable(edges),), axis=0, across=across)
        self._p = self._cells.across[:, :-1].ravel()
        self._to_ridges = _interpolation(self._p, ridges.momentum)

    def _merits(self, positions: Array, tolerance: float) -> tuple[Array, Array]:
        """Return the merit of each set of bands (..., momenta, species), and the index of its main species.

        The merit is a weighted count of the peaks near a band, minus a penalty for implausible abundances.
        """
        ridges = self._ridges
        distances = _distances(self._to_ridges @ positions, ridges)
        closeness = 1 / (1 + (distances / tolerance / 1.5) ** 2) ** 2
        # Where several bands pass through the main peaks, the expected species is the main one.
        preference = np.where(self._main_penalty, 1.0, 1.2)
        main = ((ridges.tracks @ closeness) * preference).argmax(axis=-1)
        # If the main species is lighter than the proton, nuclei should be rarer than protons.
        is_nucleus = self._masses > 1.5
        is_proton = ~is_nucleus & (self._masses > 0.9)
        minor_tracks = (ridges.tracks * ~ridges.main) @ closeness
        too_many_nuclei = (minor_tracks @ is_nucleus > 2 * minor_tracks @ is_proton) & (
            self._masses[main] < 0.9
        )
        penalty = (1 + 0.05 * ridges.slices) * (self._main_penalty[main] + too_many_nuclei)
        return closeness.max(axis=-1) @ np.sqrt(ridges.weight) - penalty, main

    def starts(self, law: Law, bin_width: float) -> list[Bands]:
        """Among trials with plausible widths, return the best three and the best for each main species."""
        ridges = self._ridges
        main = np.flatnonzero(ridges.main)
        chosen = main[np.rint(np.array([0.15, 0.45, 0.75]) * (len(main) - 1)).astype(int)]
        # Noise can make a single peak look far too narrow, and the trials take their widths from the
        # narrowest.
        widths = ridges.width.copy()
        widths[main] = _running_median(widths[main])
        is_anchor = np.isin(ridges.momentum, ridges.momentum[chosen]) & (ridges.weight == 1)
        anchors = [
            Anchor(ridges.momentum[i], ridges.position[i], widths[i], tallest=ridges.main[i])
            for i in np.flatnonzero(is_anchor)
        ]
        if not any(anchor.tallest for anchor in anchors) or not law.allows(float(np.median(widths[main]))):
            return []
        trials = law.trials(self._p, self._masses, self._charges, anchors=anchors, bin_width=bin_width)
        trials = [trial for trial in trials if trial.cost < ODD_UNIT]
        if not trials:
            return []

        mean, width, _, cost = (np.array(column) for column in zip(*trials, strict=True))
        merits, main_species = self._merits(mean, 1.5 * _TOLERANCE)
        at_main_peaks = self._to_ridges[main] @ width
        main_widths = np.take_along_axis(at_main_peaks, main_species[:, None, None], axis=2)[..., 0]
        width_mismatch = np.median(np.abs(np.log(main_widths / widths[main])), axis=1)
        merits -= cost / 2 + width_mismatch / 2
        ranked = [i for i in np.argsort(-merits) if width_mismatch[i] < 1]
        best_by_species = {main_species[i]: i for i in reversed(ranked)}
        return [
            Bands(
                law=law,
                names=self._names,
                momentum=self._p,
                position=mean[i],
                width=width[i],
                merit=merits[i],
                main=self._names[main_species[i]],
            )
            for i in sorted({*ranked[:3], *best_by_species.values()})
        ]

    def _on_grid(self, tables: Iterable[Array]) -> Array:
        """Stack one table (cells, 5, ...) for each species into an array (momenta, species, ...)."""
        return np.stack([table[:, :-1].reshape(len(self._p), *table.shape[2:]) for table in tables], axis=1)

    def _robust_weights(self, position: Array, main_species: str, tolerance: float) -> Array:
        """Return the weights, (peaks, species), of the residuals of the peaks from the bands at `position`.

        Each peak counts only for its nearest band, and the less the farther it is from that band.
        """
        ridges = self._ridges
        distances = np.abs(_distances(position, ridges)) / tolerance
        # Where bands merge, the main peak stays with the main species.
        stays = ridges.main[:, None] & (np.array(self._names) == main_species) & (distances < 3)
        ranks = np.where(stays, -1, distances)
        nearest = ranks == ranks.min(axis=1, keepdims=True)
        return np.asarray(
            nearest * (1 + (distances / 1.5) ** 2) ** -1.5 / (tolerance * ridges.width[:, None])
        )

    def refined(self, start: Bands) -> Bands:
        """Fit the law's parameters to the peaks by a few robust Gauss–Newton steps, and return the bands."""
        to_ridges = self._to_ridges
        law = start.law.through(self._p, self._masses, self._charges, mean=start.position, width=start.width)
        builder = Builder(np.arange(_CELLS))
        terms = Terms(
            momenta=self._cells,
            filled=np.ones(_CELLS, dtype=bool),
            particles=self._particles,
            sign=np.ones(_CELLS),
            priors=scaled_priors(),
            builder=builder,
            prefix="",
            split=(),
            given={},
        )
        peaks, widths = zip(
            *(law.peak_and_width(terms, name, clustered=False) for name in self._names), strict=True
        )
        specs = builder.common_specs
        values = builder.common_values({})
        centre, sigma, low = np.array([(spec.centre, spec.sigma, spec.low) for spec in specs.values()]).T
        # Only the parameters that all species share, and that move a peak, are fitted.
        free = np.array(
            [spec.free and name.partition(".")[0] not in self._names for name, spec in specs.items()]
        )
        free &= np.any([peak.slopes(values) for peak in peaks], axis=(0, 1, 2))
        prior = 0.5 * np.diag(1 / sigma[free])

        # Two steps fit the law to the start, and four more fit it to the peaks with a shrinking tolerance.
        for tolerance in [None, None, *np.geomspace(3 * _TOLERANCE, _TOLERANCE, 4)]:
            position = to_ridges @ self._on_grid(peak.across(values) for peak in peaks)
            jacobian = np.tensordot(
                to_ridges, self._on_grid(peak.slopes(values)[..., free] for peak in peaks), 1
            )
            if tolerance is None:
                residuals = to_ridges @ start.position - position
                weight = 1 / (to_ridges @ start.width)
            else:
                residuals = self._ridges.position[:, None] - position
                weight = self._robust_weights(position, start.main, tolerance)
            used = weight > 0
            design = np.vstack([jacobian[used] * weight[used, None], prior])
            target = np.append(residuals[used] * weight[used], prior @ (centre - values)[free])
            values[free] += np.linalg.lstsq(design, target)[0]
            values = values.clip(low)

        position = self._on_grid(peak.across(values) for peak in peaks)
        merit, main = self._merits(position, _TOLERANCE)
        penalty = np.sum((prior @ (values - centre)[free]) ** 2) + law.unit_cost()
        return Bands(
            law=law,
            names=self._names,
            momentum=self._p,
            position=position,
            width=self._on_grid(width.across(values) for width in widths),
            merit=float(merit - penalty),
            main=self._names[main],
        )


def recognise(
    ridges: Ridges,
    laws: Iterable[Law],
    particles: Mapping[str, Particle],
    *,
    momenta: tuple[float, float],
    bin_width: float,
    expected: str = "pi",
) -> Bands | None:
    """Return the bands of the law that best matches the peaks, or None if no law matches.

    The bands are given over the range of `momenta`. `expected` is the species that is taken for the most
    abundant one where the curves leave that open.
    """
    if not len(ridges):
        return None
    search = _Search(ridges, particles, momenta, expected)
    with np.errstate(all="ignore"):
        starts = [start for law in laws for start in search.starts(law, bin_width)]
        starts.sort(key=lambda start: -start.merit)
        # Only starts that explain a fair share of the peaks, and come near the best start, are refined.
        most_merit = np.sqrt(ridges.weight).sum()
        least = max([0.3 * most_merit - 4, *(0.8 * start.merit - 1 for start in starts)])
        refined = (search.refined(start) for start in starts[:_MOST_REFINED] if start.merit > least)
        judged = [bands.judged(ridges) for bands in refined if np.isfinite(bands.merit)]
    return max(filter(None, judged), key=lambda bands: bands.merit, default=None)
