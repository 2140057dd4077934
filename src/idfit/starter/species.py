"""Which species have a band, once the curves say where to look."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from idfit.fitting.seeding.recognition import Bands
from idfit.starter.spectrum import Spectrum
from idfit.templates.axes import Array
from idfit.templates.particles import PARTICLES

SPECIES = ("e", "pi", "K", "p", "d")
"""The species that are looked for, in the order of the last axis of all positions."""
HADRONS = ("pi", "K", "p")
CANDIDATES = {name: PARTICLES[name] for name in SPECIES}
# A band is looked for where it is at least _APART widths from the others, in windows of _WINDOW widths.
_APART = 3.0
_WINDOW = 1.3
_SIGNIFICANCE = 4.0
# A band with a smaller share of the tracks is not worth a species.
_RAREST = 1e-5
# A hadron is absent if this share of the tracks would have shown.
_ABSENT = 0.01


@dataclass(frozen=True, eq=False)
class FilledBands(Bands):
    """Bands with their species: `seen` show a band, and `hidden` are hadrons that could be there unseen."""

    seen: tuple[str, ...] = ()
    hidden: tuple[str, ...] = ()

    @property
    def species(self) -> tuple[str, ...]:
        """The species to fit, from the lightest."""
        return tuple(name for name in SPECIES if name in self.seen + self.hidden)

    @property
    def convincing(self) -> bool:
        """Whether two or more hadrons follow the law, which hardly anything else would imitate."""
        hadrons = {*self.seen} & {*self.traced} & {*HADRONS}
        return self.explained >= 0.6 and len(hadrons) > 1 and self.main in hadrons


def _stands_out(left: Array, middle: Array, right: Array) -> Array:
    """Test whether the middle of three windows holds a band, as a peak or as a shoulder on another's flank.

    The arguments are the tracks in the three windows. They and the result have the same shape.
    """
    higher_side = np.maximum(left, right)
    excess = middle - (left + right) / 2
    peak = middle - higher_side > _SIGNIFICANCE / 2 * np.sqrt(middle + higher_side)
    peak &= excess > np.maximum(_SIGNIFICANCE * np.sqrt(middle + (left + right) / 4), 0.03 * middle)
    # A flank falls steeply or straight on a logarithmic scale. A shoulder is level, and then bends.
    left, middle, right = left + 1, middle + 1, right + 1
    curvature = np.log(middle**2 / (left * right))
    curvature_error = np.sqrt(4 / middle + 1 / left + 1 / right)
    shoulder = (curvature > np.maximum(_SIGNIFICANCE * curvature_error, 0.45)) & (higher_side < 1.6 * middle)
    return np.asarray(peak | shoulder)


class _BandSearch:
    """Tests for the band of each species in the rows of a spectrum.

    `position` and `width` are (rows, species), and `separation` is (rows, species, species).
    """

    def __init__(self, bands: Bands, spectrum: Spectrum) -> None:
        self.bands = bands
        self.spectrum = spectrum
        self.totals = spectrum.counts.sum(axis=1)
        p = spectrum.centres
        edges = spectrum.edges
        spread = np.diff(spectrum.momenta) / p / np.sqrt(12)  # The relative rms of the momenta in a row.
        self.position, width = bands.at(p, spread)
        self.separation = bands.separation(p, spread)
        self.width = np.maximum(width, 0.6 * np.interp(self.position, edges[1:], np.diff(edges)))

    def windows(self, name: str, steps: Array) -> Array:
        """Count the tracks between `steps` (sets, n), in widths from a band, giving (rows, sets, n − 1)."""
        j = SPECIES.index(name)
        bounds = self.position[:, j, None, None] + self.width[:, j, None, None] * steps
        # Where the axis ends inside the windows, what is left of a flank would pass for a band.
        whole = (bounds[..., :1] > self.spectrum.edges[0]) & (bounds[..., -1:] < self.spectrum.edges[-1])
        return np.asarray(self.spectrum.between(bounds) * whole)

    def distance(self, name: str, others: set[str]) -> Array:
        """Return a band's separation from the nearest of the `others`, (rows,).

        It is 0 off the signal axis.
        """
        j = SPECIES.index(name)
        edges = self.spectrum.edges
        from_centre = np.abs(self.position[:, j] - edges[[0, -1]].mean())
        inside = from_centre + 2 * self.width[:, j] < np.ptp(edges) / 2
        nearest = self.separation[:, j, [SPECIES.index(other) for other in others - {name}]]
        return np.where(inside, nearest.min(axis=1, initial=np.inf), 0)

    def shows(self, name: str, distance: Array) -> bool:
        """Add up the rows along a band, where no other crosses it, and see whether anything is there."""
        # The band may lie a little off the curve, and be wider.
        shifts, scales = (grid.reshape(-1, 1) for grid in np.meshgrid([-1, -0.5, 0, 0.5, 1], [1, 1.6]))
        windows = self.windows(name, shifts + scales * _WINDOW * np.array([-1.5, -0.5, 0.5, 1.5]))
        # Rows with much else in the windows would drown the rest, so parts of the band are tried too.
        groups = [distance > least * _APART for least in (1, 1.35, 2)]
        parts = [*map(np.flatnonzero, groups), *np.array_split(np.flatnonzero(groups[0]), 5)]
        left, middle, right = np.array([windows[rows].sum(axis=0) for rows in parts]).T
        found = _stands_out(left, middle, right) & (middle > _RAREST * self.totals[groups[0]].sum())
        if name not in self.bands.traced:
            # A strong band would have been traced, so this one is another's, where the curves are off.
            found &= middle < 0.1 * np.array([self.totals[rows].sum() for rows in parts])
        return bool(found.any())

    def beyond_pions(self, others: set[str]) -> bool:
        """Whether the electrons' place holds far more than even an exponential flank of the pions could."""
        e, pi = SPECIES.index("e"), SPECIES.index("pi")
        start = (self.position[:, e] - self.width[:, e] / 2 - self.position[:, pi]) / self.width[:, pi]
        # `start` is where the electron window begins, in pion widths above the pion peak.
        core, inner, outer = self.windows("pi", np.array([[-1, 1, 1.7, 2.4]]))[:, 0].T
        found = self.windows("e", np.array([[-0.5, 1.5]]))[:, 0, 0]
        for least in (2.5, 3.5, 4.5):
            rows = (start > least) & (self.distance("e", others - {"pi"}) > 1.15 * _APART)
            # Extrapolate the fall between two pion windows, each 0.7 widths wide, as a geometric series.
            fall = (outer[rows].sum() + 1) / (inner[rows].sum() + 1)
            flank = outer[rows] @ fall ** ((start[rows] - 1.7) / 0.7) / (1 - fall) if fall < 0.7 else np.inf
            needed = max(2 * flank, flank + _SIGNIFICANCE * np.sqrt(flank + 4), 0.004 * core[rows].sum())
            if found[rows].sum() > needed:
                return True
        return False

    def is_cut(self, name: str) -> bool:
        """Whether a band that the end of the axis cuts holds many tracks. It cannot stand out as a peak."""
        j = SPECIES.index(name)
        edges = self.spectrum.edges
        reach = 2 * np.maximum(self.width[:, j], np.diff(edges).min())
        cut = (np.abs(self.position[:, j, None] - edges[[0, -1]]) < reach[:, None]).any(axis=1)
        cut &= self.separation[:, j, SPECIES.index(self.bands.main)] > _APART
        found = self.spectrum.between(self.position[:, j, None] + reach[:, None] * [-1, 1])[:, 0]
        return bool(found[cut].sum() > max(0.1 * self.totals[cut].sum(), 0.01 * self.totals.sum()))

    def could_hide(self, name: str, distance: Array) -> bool:
        """Whether the tracks within one width (68%) of a band leave room for a share of `_ABSENT`."""
        clear = distance > 2 * _APART
        found = self.windows(name, np.array([[-1.0, 1.0]]))[clear].sum()
        return bool(found + 5 > _ABSENT * self.totals[clear].sum() * 0.68 - 3 * np.sqrt(found))


def with_species(bands: Bands, spectrum: Spectrum) -> FilledBands:
    """Find the species that fill the bands of a spectrum."""
    search = _BandSearch(bands, spectrum)
    seen = {bands.main}
    hidden: set[str] = set()
    if bands.main in ("e", "K") and bands.purity > 0.9:
        # Only a tag gives such a sample. Beside its faint impurities, a fit could misname the main band.
        return FilledBands(**vars(bands), seen=(bands.main,))
    if search.is_cut("pi"):
        seen.add("pi")
    # A selected sample, in which pions are not the most, is not taken to have what it does not show.
    unselected = bands.main == "pi" or bands.purity < 0.9
    for name in (*HADRONS, "d", "e"):
        if name == bands.main:
            continue
        others = seen | hidden
        if name == "e":
            others |= set(HADRONS)  # Seen or not, a hadron's band must not pass for that of the electrons.
        distance = search.distance(name, others)
        on_flank = (
            name == "e" and "pi" in seen and not bands.law.time_of_flight and search.beyond_pions(others)
        )
        if on_flank or search.shows(name, distance):
            seen.add(name)
        elif name in HADRONS and "pi" in seen and unselected and search.could_hide(name, distance):
            hidden.add(name)
    return FilledBands(
        **vars(bands), seen=tuple(sorted(seen, key=SPECIES.index)), hidden=tuple(sorted(hidden))
    )
