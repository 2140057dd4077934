"""What the contents of a spectrum say, taken together with its name."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from idfit.fitting.laws.base import Law
from idfit.fitting.laws.registry import LAWS
from idfit.fitting.laws.time_of_flight import MassSquared
from idfit.fitting.seeding.peak_finder import find_peaks
from idfit.fitting.seeding.recognition import recognise
from idfit.fitting.seeding.ridges import Ridges, find_ridges
from idfit.starter.options import NONE, Options
from idfit.starter.species import CANDIDATES, HADRONS, SPECIES, FilledBands, with_species
from idfit.starter.spectrum import Spectrum
from idfit.starter.vocabulary import SIGNALS, Meaning
from idfit.templates.axes import Array

_LAWS = {
    "dedx": ("bethe-bloch", "log-bethe-bloch"),
    "m2": ("mass-squared",),
    "mass": ("mass-squared",),
    "beta": ("beta",),
    "invbeta": ("inverse-beta",),
    "nsigma": ("n-sigma",),
    "tof": ("beta", "inverse-beta", "mass-squared"),
}
# Of two good signals dE/dx goes first, since every track has it, and nσ last, since bands leave its range.
_PREFERENCE = {"bethe-bloch": 0.8, "log-bethe-bloch": 0.7, "mass-squared": 0.3, "n-sigma": -1.0}
_BY_ORDER = {1: ("pi",), 2: ("pi", "p"), 3: HADRONS, 4: (*HADRONS, "d")}


@dataclass(frozen=True, eq=False)
class BandEvidence:
    """A spectrum and how it is best described.

    Attributes
    ----------
    spectrum
        The tracks that were looked at, or None if there are none.
    law
        The law to fit with. Without `bands` it rests on the name alone.
    peaks
        The position of each species' peak, if there is no law. Without `bands`, the peaks are assigned to
        species by their order.
    """

    named: Meaning
    spectrum: Spectrum | None = None
    law: Law | None = None
    bands: FilledBands | None = None
    peaks: dict[str, float] = field(default_factory=dict)

    @property
    def shows_bands(self) -> bool:
        """Whether the contents alone show that this is a signal."""
        return _convincing(self.bands)

    @property
    def confirms_momentum(self) -> bool:
        """Whether the bands show that what they are drawn against is the momentum."""
        if not (self.bands and self.law and self.shows_bands):
            return False
        if not isinstance(self.law, MassSquared):
            return True
        # Bands of m² are level against anything, but only with the momentum do they grow wider.
        widths = self.bands.width[[0, -1], 0]
        return bool(widths[1] > 2 * widths[0]) and self.sharpness > 0.1

    @property
    def plausible(self) -> bool:
        return self.named.quantity in SIGNALS or self.shows_bands or len(self.peaks) > 1

    @property
    def score(self) -> float:
        """The rank of this spectrum as the one to fit.

        It is about 2 for a signal's name, up to 6 for bands, and 0.4 for each factor of ten in tracks.
        """
        score = 2 * self.named.score if self.named.quantity in SIGNALS else 0.0
        if self.bands:
            points_per_hadron = 1.5 * min(self.bands.explained / 0.7, 1)
            if self.shows_bands:
                hadrons = len(set(self.bands.seen) & set(HADRONS))
                score += 1 + points_per_hadron * hadrons
            else:
                score += points_per_hadron
        else:
            score += 0.8 * min(len(self.peaks), 3)
        law = self.law.name if self.law else _LAWS.get(self.named.quantity, ("",))[0]
        score += _PREFERENCE.get(law, 0)
        return score + (0.4 * math.log10(1 + self.spectrum.tracks) if self.spectrum else 0)

    @property
    def sharpness(self) -> float:
        """The mutual information of signal and momentum, which is larger where the bands are sharper."""
        return self.spectrum.information if self.spectrum else 0.0

    @property
    def merit(self) -> float:
        """How well a law describes the peaks, to compare several readings of the same spectrum."""
        if not (self.bands and self.shows_bands):
            return 0.0
        return self.bands.explained + 0.1 * self.bands.merit / self.bands.peaks

    @property
    def summary(self) -> str:
        if self.bands:
            bands = "bands" if len(self.bands.seen) > 1 else "one band,"
            shown = f"{bands} of {', '.join(self.bands.seen)} ({self.bands.law})"
        elif self.peaks:
            shown = f"{len(self.peaks)} peaks" if len(self.peaks) > 1 else "1 peak"
        else:
            shown = "no bands"
        return f"{shown} in {self.spectrum.tracks:,.0f} tracks" if self.spectrum else "no tracks"


def _convincing(bands: FilledBands | None) -> bool:
    return bands is not None and bands.convincing


def _bands(spectrum: Spectrum, ridges: Ridges, laws: list[Law], expected: str = "pi") -> FilledBands | None:
    """Match the best of the `laws` to the ridges of a spectrum, and find the species that fill its bands."""
    momenta = (spectrum.momenta[0], spectrum.momenta[-1])
    bin_width = np.diff(spectrum.edges).min()
    bands = recognise(ridges, laws, CANDIDATES, momenta=momenta, bin_width=bin_width, expected=expected)
    return with_species(bands, spectrum) if bands else None


def _laws(named: Meaning, options: Options) -> tuple[list[Law], list[Law]]:
    """Return the laws that the name or the options ask for, and the others to try if those fail."""
    detector = options.detector or {"tpc": "dedx"}.get(named.detector, named.detector)
    wanted = (options.law,) if options.law and options.law != NONE else _LAWS.get(named.quantity, ())
    hypothesis = options.hypothesis or named.hypothesis
    hypotheses = [hypothesis] if hypothesis in SPECIES else ["pi", "K", "p", "e"]
    particles = {name: CANDIDATES[name] for name in hypotheses}
    every = [variant for law in LAWS.values() for variant in law.variants(particles, None, None)]
    preferred = [law for law in every if law.name in wanted]
    preferred.sort(key=lambda law: (law.name == "log-bethe-bloch") != named.logarithmic)
    if detector and "n-sigma" in wanted:
        preferred = [law for law in preferred if law.time_of_flight == (detector == "tof")]
    if options.law in wanted:
        return preferred, []
    return preferred, [law for law in every if law not in preferred]


def _peak_positions(spectrum: Spectrum) -> Array:
    """Find up to four peaks in the sum over all momenta, even if they overlap too much to stand out."""
    counts = spectrum.counts.sum(axis=0)
    # Thinned, so that a peak is not split for the sake of its tails.
    peaks = find_peaks(spectrum.edges, counts[None] * min(1, 20_000 / spectrum.tracks), 5)[0]
    kept: list[int] = []
    for i in np.argsort(-peaks.tracks / peaks.width):
        apart = np.abs(peaks.mean[i] - peaks.mean[kept]) > 0.8 * (peaks.width[i] + peaks.width[kept])
        # A component that is much wider than the tallest describes a continuum.
        narrow = not kept or peaks.width[i] < 4 * peaks.width[kept[0]]
        if apart.all() and narrow and peaks.tracks[i] > 0.005 * peaks.tracks.sum():
            kept.append(int(i))
    return np.sort(peaks.mean[kept[:4]])


def _without_law(
    named: Meaning, spectrum: Spectrum, ridges: Ridges, bands: FilledBands | None
) -> BandEvidence:
    """Describe a spectrum by peaks at fixed positions, named from the `bands` or else by their order."""
    if bands and bands.convincing and bands.explained > 0.9:
        positions = bands.at(np.array([np.median(ridges.momentum)]))[0][0]
        peaks = {name: positions[SPECIES.index(name)] for name in bands.species}
        return BandEvidence(named, spectrum, law=None, bands=bands, peaks=peaks)
    positions = ridges.steady()[0][:4]
    if named.quantity in SIGNALS and 0 < len(positions) < 3:
        positions = max(positions, _peak_positions(spectrum), key=len)
    if named.quantity == "beta":
        positions = positions[::-1]  # The lightest species is the fastest.
    species = _BY_ORDER.get(len(positions), ())
    return BandEvidence(named, spectrum, peaks=dict(zip(species, positions, strict=True)))


def _best_bands(
    named: Meaning,
    spectrum: Spectrum,
    ridges: Ridges,
    *,
    preferred: list[Law],
    others: list[Law],
    expected: str,
) -> FilledBands | None:
    """Match the preferred laws, and the others if those do not convince. Returns None for a poor match."""
    bands = _bands(spectrum, ridges, preferred, expected)
    if named.quantity == "dedx" and not _convincing(bands):
        # One band cannot tell dE/dx from its logarithm, so the name does.
        bands = _bands(spectrum, ridges, preferred[:1], expected) or bands
    if not _convincing(bands) and len(ridges) > ridges.slices:
        other = _bands(spectrum, ridges, others, expected)
        if (
            other
            and other.convincing
            and other.explained > 0.8
            and (bands is None or other.merit > bands.merit)
        ):
            bands = other
    if bands and bands.explained < 0.6:
        return None
    return bands


def _peaks_are_steady(ridges: Ridges, bands: FilledBands | None) -> bool:
    """Whether peaks that do not move with the momentum describe the ridges about as well as the bands do."""
    positions, share = ridges.steady()
    explained = bands.explained if bands else 0.0
    if bands and isinstance(bands.law, MassSquared) and explained > share - 0.1:
        return False  # Peaks of m² stay put by their law.
    return len(positions) > 1 and share > max(0.8, explained - 0.05)


def weigh(
    named: Meaning, spectrum: Spectrum | None, against_momentum: bool, options: Options, expected: str = ""
) -> BandEvidence:
    """Find the law and the species of a spectrum. `expected` is a species that the file is named after."""
    preferred, others = _laws(named, options)
    by_name = preferred[0] if preferred and against_momentum and options.law != NONE else None
    if spectrum is None:
        return BandEvidence(named, law=by_name)
    ridges = find_ridges(spectrum.momenta, spectrum.edges, spectrum.counts)
    if not against_momentum:
        mass_laws: list[Law] = [law for law in preferred + others if isinstance(law, MassSquared)]
        return _without_law(named, spectrum, ridges, _bands(spectrum, ridges, mass_laws))
    expected = expected if expected in SPECIES else "pi"
    bands = _best_bands(named, spectrum, ridges, preferred=preferred, others=others, expected=expected)
    steady = _peaks_are_steady(ridges, bands)
    if options.law == NONE or (steady and not options.law) or not (bands or by_name):
        return _without_law(named, spectrum, ridges, bands)
    return BandEvidence(named, spectrum, bands.law if bands else by_name, bands)
