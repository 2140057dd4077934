"""Candidates from tables and histograms in one order, and what speaks against the best."""

from __future__ import annotations

import heapq
import itertools
import logging
from collections.abc import Iterable, Iterator

from idfit.starter.candidates.histograms import HistogramCandidate, histogram_candidates
from idfit.starter.candidates.tracks import TrackCandidate, track_candidates
from idfit.starter.contents import Contents
from idfit.starter.options import NONE, Options
from idfit.starter.vocabulary import SIGNALS
from idfit.utilities import Message

_log = logging.getLogger(__name__)

Candidate = TrackCandidate | HistogramCandidate

_KEPT = 8
_FEW_TRACKS = 2000


def _logged(candidates: Iterable[Candidate]) -> Iterator[Candidate]:
    for candidate in candidates:
        _log.info("%.1f points for %s: %s", candidate.score, candidate.label, candidate.evidence.summary)
        yield candidate


def rank(contents: Contents, options: Options) -> list[Candidate]:
    """Return the best few spectra of a file, the best first. A histogram appears only with its best axes."""
    columns = {column.name for table in contents.tables for column in table.columns}
    # A signal that is given belongs to a histogram only if it can be nothing else.
    signal_is_axis = (
        options.signal and options.signal not in columns and options.signal in _axis_names(contents)
    )
    try_tracks = not (options.histogram or signal_is_axis)
    only_tracks = options.tree or options.event or (options.signal and contents.tables and try_tracks)
    try_histograms = options.histogram or not only_tracks
    found: Iterable[Candidate] = itertools.chain(
        track_candidates(contents, options) if try_tracks else (),
        histogram_candidates(contents, options) if try_histograms else (),
    )
    best: dict[object, Candidate] = {}
    for candidate in heapq.nlargest(_KEPT, _logged(found), key=lambda candidate: candidate.score):
        best.setdefault(
            candidate.parts if isinstance(candidate, HistogramCandidate) else candidate, candidate
        )
    return list(best.values())


def _axis_names(contents: Contents) -> set[str]:
    axes = [pair for item in contents.histograms for pair in enumerate(item.titles)]
    return {name for i, title in axes for name in (title, str(i + 1), "xyz"[i : i + 1])}


def open_question(candidate: Candidate, options: Options) -> Message | None:
    """Return a question for the user if a candidate lacks the bands that its name promises, or else None."""
    evidence = candidate.evidence
    if evidence.bands or options.law or options.species or candidate.momentum is None:
        return None
    if evidence.spectrum is None or evidence.spectrum.tracks < _FEW_TRACKS:
        return None
    # Peaks of any other signal may stand still, as those of a simple simulation do.
    if not evidence.law and evidence.named.quantity != "nsigma":
        return None
    return Message(
        "init-question",
        "The contents show no bands of particles where the names would put them, so the species are left "
        "out. The signal or the momentum may be scaled, or stored in another form",
        "Give each as an expression in its usual unit, with --signal and --momentum or in the config. If "
        "they are right as they are, give --species, or remove the # before the species.",
    )


def doubts(candidate: Candidate, options: Options) -> Iterator[Message]:
    """Yield the warnings that the user should read before trusting a fit of this candidate."""
    evidence = candidate.evidence
    spectrum = evidence.spectrum
    bands = evidence.bands
    if spectrum is None:
        yield Message(
            "init-guess",
            "There are no tracks to look at, so only names were used",
            "Run `idfit init` on a fuller file.",
        )
        return
    if question := open_question(candidate, options):
        yield question
    elif bands is None and (evidence.law or len(evidence.peaks) < 2):
        yield Message(
            "init-guess",
            "The contents show no bands of particles, so the choice rests on the name alone",
            "If it is no identification signal, choose another with --signal or --histogram.",
        )
    elif bands is None and not options.species:
        named = "" if evidence.named.quantity in SIGNALS else "No name says that this is a signal. "
        yield Message(
            "init-guess",
            f"{named}The peaks follow no law in momentum, so the species were named by their order",
            "Check them, and correct them with --species.",
        )
    elif bands and (len(bands.species) == 1 or (bands.main != "pi" and bands.purity > 0.9)):
        yield Message(
            "init-tagged",
            f"Nearly all tracks lie on the band of {bands.main}",
            "This may be a tagged or selected sample, which suits `calibration`; moments need all tracks.",
        )
    elif bands and not bands.convincing:
        yield Message(
            "init-guess",
            f"Only the band of {bands.main} is clear, so the law and the species rest mostly on the name",
            "Check them in the plots of the fit.",
        )
    if bands and bands.convincing and bands.hidden:
        yield Message(
            "poorly-determined",
            f"No band of {' or '.join(bands.hidden)} stands apart from the others. It is listed since it "
            "may be there, but its yield will rest on the line shape.",
        )
    if isinstance(candidate, HistogramCandidate) and candidate.momentum_encoding.guessed:
        yield Message(
            "init-momentum",
            f"No title says how the momentum is stored. The bands fit best if it is "
            f"{candidate.momentum_encoding.text('x')} in GeV/c, with x along the axis",
            "Confirm that, or correct `momentum` in [model].",
        )
    if candidate.transverse and evidence.law:
        yield Message(
            "init-momentum",
            "Only pT was found, and it stands in for p. That holds near midrapidity; elsewhere the bands "
            "are smeared",
            "Give the total momentum with --momentum if there is one.",
        )
    if candidate.momentum is None and options.momentum != NONE:
        yield Message(
            "init-momentum",
            "No momentum was found, so all tracks form one spectrum",
            "If there is one, give --momentum.",
        )
    if spectrum.tracks < _FEW_TRACKS:
        yield Message(
            "init-guess",
            f"There are only {spectrum.tracks:,.0f} tracks, so rare species may have gone unseen.",
        )
