"""The spectra that a file's histograms hold, alone or added up."""

from __future__ import annotations

import logging
import math
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase

import numpy as np

from idfit.errors import ConfigError
from idfit.starter.contents import Contents, HistogramInfo, reason
from idfit.starter.encodings import AS_STORED, Encoding, momentum_encodings, signal_encoding, without_spikes
from idfit.starter.evidence import BandEvidence, weigh
from idfit.starter.options import NONE, Options
from idfit.starter.spectrum import of_histogram
from idfit.starter.vocabulary import (
    SIGNALS,
    Meaning,
    abscissa_in_title,
    meaning,
    meaning_in_title,
    species_in,
    species_named_in,
)
from idfit.templates.axes import Array
from idfit.templates.particles import PARTICLES
from idfit.utilities import did_you_mean

_log = logging.getLogger(__name__)

# How many pairs of axes are read at most, in the order of their names, and how many bins a pair may have.
_MOST_TRIED = 200
_MOST_BINS = 10_000_000
# A signal axis with fewer bins is taken for a count or a code.
_FEWEST_BINS = 25
# A momentum axis is taken as it is stored if its bands have more than the merit _BEYOND_DOUBT, or if no other
# encoding improves the merit by more than _MARGIN.
_BEYOND_DOUBT = 1.0
_MARGIN = 0.03
_CHARGE_WORDS = (("negative", "positive"), ("neg", "pos"), ("minus", "plus"))
_ABSCISSA = {"p": 1.0, "pt": 0.1, "": 0.0}


@dataclass(frozen=True, eq=False)
class HistogramCandidate:
    """Histograms that are added, and the numbers of their axes.

    Attributes
    ----------
    abscissa
        "p" or "pt" where a name or a title says which the momentum axis is, else "".
    side
        −1 if the signal is a dE/dx below zero.
    partial
        Whether this is one species of several that have a histogram each.
    mirrored
        Whether the momentum is signed by the charge, and has tracks on both sides of zero.
    signal_bins
        The first bin of the signal and the one after the last, without those in which it saturates.
    """

    evidence: BandEvidence
    parts: tuple[HistogramInfo, ...]
    signal: int
    momentum: int | None
    abscissa: str = ""
    charge: int | None = None
    side: int = 1
    partial: bool = False
    mirrored: bool = False
    signal_encoding: Encoding = AS_STORED
    momentum_encoding: Encoding = AS_STORED
    signal_bins: tuple[int, int | None] = (0, None)

    @property
    def score(self) -> float:
        kinematics = -0.5 if self.momentum is None else _ABSCISSA[self.abscissa]
        score = self.evidence.score + kinematics
        if self.partial:
            score -= 2
        # Among equals, prefer one histogram to a sum, and the signal on the later axis.
        if len(self.parts) > 1:
            score -= 0.1
        return score + 0.01 * self.signal

    @property
    def transverse(self) -> bool:
        return self.abscissa == "pt"

    def axis_label(self, number: int) -> str:
        titles = self.parts[0].titles
        return titles[number].strip() or ("xyz"[number] if len(titles) < 4 else f"axis {number + 1}")

    @property
    def label(self) -> str:
        first = self.parts[0].name
        name = (
            f"histogram {first}"
            if len(self.parts) == 1
            else f"the sum of {first} and {len(self.parts) - 1} more"
        )
        against = "" if self.momentum is None else f" against {self.axis_label(self.momentum)}"
        return f"{name}, {self.axis_label(self.signal)}{against}"


def _signal_meaning(item: HistogramInfo, number: int) -> Meaning:
    """Infer the meaning of an axis from its title.

    The histogram's name and title fill in what that leaves open.
    """
    of_axis = meaning(item.titles[number])
    name = item.name.rpartition("/")[2]
    of_name = max(map(meaning_in_title, (name, item.title)), key=lambda one: one.score)
    if of_axis.quantity:
        return replace(
            of_axis,
            detector=of_axis.detector or of_name.detector,
            hypothesis=of_axis.hypothesis or of_name.hypothesis,
        )
    on_other_axis = any(meaning(title).quantity in SIGNALS for title in item.titles)
    return Meaning() if on_other_axis else of_name


def _abscissa(item: HistogramInfo, number: int) -> str:
    """Return the quantity on an axis. Without a title, the name of a 1-D or 2-D histogram may tell."""
    quantity = meaning(item.titles[number]).quantity
    if quantity or item.titles[number] or len(item.edges) > 2:
        return quantity
    return abscissa_in_title(item.name.rpartition("/")[2]) or abscissa_in_title(item.title)


def _axis(item: HistogramInfo, text: str) -> int:
    """Return the index of the axis that an option names by its title, its letter or its number from 1."""
    for number, title in enumerate(item.titles):
        if text in (title, "xyz"[number : number + 1], str(number + 1)):
            return number
    known = ", ".join(f"{number + 1} ('{title}')" for number, title in enumerate(item.titles))
    raise ConfigError(f"'{item.name}' has no axis '{text}'. Give its letter, number or title: {known}")


def _axis_choices(parts: tuple[HistogramInfo, ...], options: Options) -> Iterator[HistogramCandidate]:
    """Yield each choice of axes that the titles and the options allow, without reading the contents."""
    item = parts[0]
    numbers = range(len(item.edges))

    def allowed(option: str | None, found: list[int]) -> list[int]:
        if option is None:
            return found
        return [] if option == NONE else [_axis(item, option)]

    signals = [
        i
        for i in numbers
        if _signal_meaning(item, i).quantity in ("", *SIGNALS) and len(item.edges[i]) > _FEWEST_BINS
    ]
    momenta = allowed(options.momentum, [i for i in numbers if _abscissa(item, i) in _ABSCISSA])
    signed = [i for i in numbers if meaning(item.titles[i]).quantity == "charge" and item.edges[i][0] < 0]
    charge = next(iter(allowed(options.charge, signed)), None)
    for signal in allowed(options.signal, signals):
        named = _signal_meaning(item, signal)
        if named.quantity not in SIGNALS:
            named = Meaning("signal", 0.5) if options.signal or options.histogram else Meaning()
        base = HistogramCandidate(BandEvidence(named), parts, signal=signal, momentum=None, charge=charge)
        abscissas = {i: _abscissa(item, i) for i in momenta if i != signal}
        for number, kind in abscissas.items():
            yield replace(base, momentum=number, abscissa="p" if options.momentum and kind != "pt" else kind)
        if named.quantity and not (any(abscissas.values()) or (abscissas and options.momentum)):
            yield base


def _counts(candidate: HistogramCandidate) -> Array:
    """Sum the parts, and scale them to the number of unweighted tracks that would be as precise.

    The result is (momentum bins, signal bins), or (signal bins,) without a momentum.
    """
    keep = (candidate.signal,) if candidate.momentum is None else (candidate.momentum, candidate.signal)
    values = np.zeros(())
    variance = 0.0
    for part in candidate.parts:
        contents, variances = part.read(keep)
        values = values + contents
        variance = variance + variances.sum()
    return np.asarray(values * (values.sum() / variance if variance else 0))


def _on_signal(counts: Array) -> Array:
    """Project counts (…, signal bins) onto the signal."""
    return counts.reshape(-1, counts.shape[-1]).sum(axis=0)


def _one_side_of_signed_dedx(edges: Array, counts: Array) -> tuple[int, Array, Array]:
    """Keep one side of a dE/dx that is signed by the charge, as positive values.

    Returns the side, +1 or −1, with its edges and counts. A signal that is not signed stays as it is.
    """
    # A dE/dx that is signed by the charge leaves a gap around zero, which its logarithm would not.
    totals = _on_signal(counts)
    magnitude = np.abs(edges[1:] + edges[:-1]) / 2
    near_zero = totals[magnitude * totals.sum() < 0.2 * (totals @ magnitude)].sum()
    has_gap = near_zero < 0.02 * totals.sum()
    if not has_gap:
        return 1, edges, counts
    side = -1 if totals[edges[1:] <= 0].sum() > 1.2 * totals[edges[:-1] >= 0].sum() else 1
    edges = side * edges[::side]
    counts = counts[..., ::side]
    first = min(int(np.searchsorted(edges, -1e-9)), len(edges) - 2)
    return side, edges[first:], counts[..., first:]


def _weighed(candidate: HistogramCandidate, options: Options) -> HistogramCandidate | None:
    """Read a candidate's contents, and return it with their evidence, or None if they speak against it."""
    named = candidate.evidence.named
    counts = _counts(candidate)
    stored_edges = candidate.parts[0].edges[candidate.signal]
    edges = stored_edges
    side = 1
    if named.quantity == "dedx" and edges[0] < 0 and not named.logarithmic:
        side, edges, counts = _one_side_of_signed_dedx(edges, counts)
    first_bin_holds_pions = named.quantity == "m2" and edges[1] > PARTICLES["pi"][0] ** 2
    if not first_bin_holds_pions:
        if edges[0] == 0 and len(edges) > 2 and counts[..., 0].sum() > 10 * counts[..., 1].sum():
            edges, counts = edges[1:], counts[..., 1:]  # Tracks without this signal were filled at zero.
        elif side == 1 and len(edges) == len(stored_edges):
            kept = without_spikes(_on_signal(counts))
            edges, counts = edges[kept.start : kept.stop + 1], counts[..., kept]
            candidate = replace(candidate, signal_bins=(kept.start, kept.stop))
    encoding = signal_encoding(named, (edges[1:] + edges[:-1]) / 2, _on_signal(counts).clip(0))
    candidate = replace(candidate, side=side, signal_encoding=encoding)
    return _with_best_momentum_encoding(candidate, encoding(edges), counts, options)


def _with_best_momentum_encoding(
    candidate: HistogramCandidate, edges: Array, counts: Array, options: Options
) -> HistogramCandidate | None:
    """Try each way in which the momentum may be stored, and keep the one whose bands fit best."""
    item = candidate.parts[0]
    encodings = [AS_STORED]
    if candidate.momentum is not None:
        stored = item.edges[candidate.momentum]
        encodings = list(momentum_encodings(item.titles[candidate.momentum], stored[0], stored[-1]))
    best: HistogramCandidate | None = None
    for encoding in encodings:
        found = _with_evidence(replace(candidate, momentum_encoding=encoding), edges, counts, options)
        if found is None or (encoding.guessed and not candidate.abscissa and not found.evidence.shows_bands):
            continue
        if not encoding and found.evidence.merit > _BEYOND_DOUBT:
            return found
        margin = 0 if best and best.momentum_encoding else _MARGIN
        if best is None or found.evidence.merit > best.evidence.merit + margin:
            best = found
    return best


def _with_evidence(
    candidate: HistogramCandidate, edges: Array, counts: Array, options: Options
) -> HistogramCandidate | None:
    """Return the candidate with what its contents show, or None if they speak against it.

    `edges` are the edges of the signal bins.
    """
    item = candidate.parts[0]
    named = candidate.evidence.named
    momenta = (
        None if candidate.momentum is None else candidate.momentum_encoding(item.edges[candidate.momentum])
    )
    spectrum = of_histogram(momenta, edges, counts, int(np.sign(sum(options.momentum_range))))
    if spectrum is None:
        return None
    # A species in the name of an nσ is its hypothesis, so there only the folders tell of a selection.
    place = item.name.rpartition("/")[0] if named.quantity == "nsigma" else item.name
    expected = "" if len(candidate.parts) > 1 else species_named_in(place)
    evidence = weigh(
        named, spectrum, against_momentum=momenta is not None, options=options, expected=expected
    )
    _log.debug(
        "%s, as %s: %s, merit %.3f",
        candidate.label,
        candidate.momentum_encoding.form,
        evidence.summary,
        evidence.merit,
    )
    # An axis that nothing calls a momentum must be confirmed by bands.
    unconfirmed_momentum = momenta is not None and not candidate.abscissa and not evidence.confirms_momentum
    if not evidence.plausible or unconfirmed_momentum:
        return None
    mirrored = False
    if momenta is not None:
        totals = counts.sum(axis=1)
        negative = totals[momenta[1:] <= 0].sum()
        positive = totals[momenta[:-1] >= 0].sum()
        mirrored = min(negative, positive) > 0.02 * totals.sum()
    return replace(candidate, evidence=evidence, mirrored=bool(mirrored))


def _same_axes(one: HistogramInfo, other: HistogramInfo) -> bool:
    return len(one.edges) == len(other.edges) and all(map(np.array_equal, one.edges, other.edges))


def _families(histograms: tuple[HistogramInfo, ...]) -> Iterator[tuple[HistogramInfo, ...]]:
    """Yield the groups of histograms whose names differ only in a species, as a simulation keeps its truth.

    A group must have pions and at least one other species, and the same axes throughout.
    """
    families: dict[tuple[str, str], dict[HistogramInfo, str]] = {}
    for item in histograms:
        if any(_signal_meaning(item, i).quantity == "nsigma" for i in range(len(item.edges))):
            continue  # These are the same tracks under several hypotheses.
        for word in re.finditer(r"-?\d+|[A-Z]?[a-z]+|[A-Z]", item.name):
            if species := species_in([word[0].lstrip("-").lower()]):
                families.setdefault((item.name[: word.start()], item.name[word.end() :]), {})[item] = species
    for family in families.values():
        parts = tuple(family)
        if {"pi"} < set(family.values()) and all(_same_axes(parts[0], part) for part in parts):
            yield parts


def _alike_but_for_momentum(item: HistogramInfo, best: HistogramCandidate) -> bool:
    edges = best.parts[0].edges
    others = [number for number in range(len(edges)) if number != best.momentum]
    return len(item.edges) == len(edges) and all(np.array_equal(item.edges[i], edges[i]) for i in others)


def both_charges(best: HistogramCandidate, contents: Contents) -> dict[str, list[str]] | None:
    """Find the histograms of each charge, if the chosen ones are named for one and the other is there."""
    known = {item.name: item for item in contents.histograms}
    for words in _CHARGE_WORDS:
        for spelling in (str.lower, str.capitalize, str.upper):
            negative, positive = map(spelling, words)
            pattern = re.compile(f"({negative}|{positive})(?![a-z])")
            names = [[pattern.sub(word, part.name) for part in best.parts] for word in (negative, positive)]
            found = (
                name in known and _alike_but_for_momentum(known[name], best)
                for side in names
                for name in side
            )
            if not set(names[0]) & set(names[1]) and all(found):
                return {"negative": names[0], "positive": names[1]}
    return None


def _named(contents: Contents, patterns: tuple[str, ...]) -> tuple[HistogramInfo, ...]:
    """Return the histograms that match these names or patterns, which must all have the same bins."""
    known = {item.name: item for item in contents.histograms}
    parts: dict[str, HistogramInfo] = {}
    for pattern in patterns:
        names = [pattern] if pattern in known else [name for name in known if fnmatchcase(name, pattern)]
        if not names:
            raise ConfigError(
                f"{contents.files[0]} has no histogram '{pattern}'{did_you_mean(pattern, known)}"
            )
        parts |= {name: known[name] for name in names}
    first, *rest = parts.values()
    for other in rest:
        if not _same_axes(first, other):
            raise ConfigError(f"'{other.name}' has other bins than '{first.name}', so they cannot be added")
    return (first, *rest)


def histogram_candidates(contents: Contents, options: Options) -> Iterator[HistogramCandidate]:
    """Yield every plausible spectrum among the histograms whose names are the most promising."""
    candidates: list[HistogramCandidate] = []
    if options.histogram:
        candidates += _axis_choices(_named(contents, options.histogram), options)
    else:
        families = list(_families(contents.histograms))
        members = {item for family in families for item in family}
        for parts in [*((item,) for item in contents.histograms), *families]:
            partial = len(parts) == 1 and parts[0] in members
            # A histogram may lack an axis that an option names.
            with suppress(ConfigError):
                candidates += [
                    replace(candidate, partial=partial) for candidate in _axis_choices(parts, options)
                ]
    with_bands: list[HistogramInfo] = []
    candidates = sorted(candidates, key=lambda candidate: -candidate.score)[:_MOST_TRIED]
    # A list is read whole, so its histograms go together.
    for candidate in sorted(
        candidates, key=lambda candidate: (not candidate.evidence.named.quantity, candidate.parts[0].name)
    ):
        # Once a name has led to bands, a histogram without one must at least have the same axes.
        has_name = bool(candidate.evidence.named.quantity)
        if (
            with_bands
            and not has_name
            and not any(_same_axes(candidate.parts[0], each) for each in with_bands)
        ):
            continue
        bins = math.prod(
            len(candidate.parts[0].edges[i]) for i in (candidate.signal, candidate.momentum) if i is not None
        )
        try:
            weighed = _weighed(candidate, options) if bins <= _MOST_BINS or options.histogram else None
        except Exception as error:
            if options.histogram:
                raise
            _log.info("%s is passed over: %s", candidate.label, reason(error))
            if has_name or len(contents.histograms) == 1:
                contents.faults[candidate.parts[0].name] = reason(error)
            continue
        if weighed:
            if weighed.evidence.shows_bands and has_name:
                with_bands.append(candidate.parts[0])
            yield weighed
