"""From templates and tracks to the moments of each class."""

from __future__ import annotations

import sys
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from idfit.checks.momentum_modes import NAME as MODES_CHECK
from idfit.moments.corrections.bin_width import bin_width_corrected
from idfit.moments.errors import MomentError
from idfit.moments.estimate import Estimate
from idfit.moments.multiplicities import Moments, as_subsamples, restricted_to, withholding
from idfit.moments.pairs import PairCorrelations, correlation
from idfit.moments.reconstruction import PreparedTemplates, Reconstruction, doubts, reconstruct_classes
from idfit.moments.request import Request
from idfit.moments.rounds import Rounds, side_by_side
from idfit.moments.solver.linear_system import check_separation
from idfit.moments.solver.sums import Place
from idfit.moments.weights.identities import TemplateSet
from idfit.pipeline.samples import Sample, on_sample, run_together
from idfit.pipeline.stages import corrections, cuts, remarks, truth
from idfit.pipeline.stages.corrections import ByPlace, Corrector, Messages
from idfit.pipeline.stages.fit import Fitted
from idfit.pipeline.stages.settings import SUBTRACTED, CheckSettings, MomentSettings, TruthSettings
from idfit.results.classes import ClassResult
from idfit.utilities import Message

# The share of events that may lie in narrow classes too small for the highest order.
_LEFT_OUT = 0.02


class Solved(NamedTuple):
    """The outcome of this stage. Warnings call for action, and notes state facts of the detector.

    Attributes
    ----------
    drift, drift_kinds
        For the checks, as in `Reconstructions`.
    finer
        For the checks: each class and step of the scan by name, to second order with more momentum modes.
    true_spectra
        For each set of templates, the spectrum of each true label; empty without labels.
    """

    classes: tuple[ClassResult, ...]
    scan: tuple[ClassResult, ...]
    warnings: tuple[Message, ...]
    w_sample: np.ndarray
    notes: tuple[Message, ...]
    drift: np.ndarray | None
    drift_kinds: tuple[str, ...]
    finer: dict[str, Moments]
    true_spectra: list[dict[str, np.ndarray]]


def _finer_request(settings: MomentSettings) -> Request | None:
    """That against which the momentum modes of the configured method are checked, if there is any."""
    first = settings.requests[0]
    if first.order < 2 or settings.binning.n_cells == 1 or (method := first.method.finer) is None:
        return None
    return replace(first, method=method, order=2)


def solve_moments(
    settings: MomentSettings,
    sample: Sample,
    fitted: Fitted,
    *,
    checks: CheckSettings | None = None,
    origin: frozenset[int] = frozenset(),
) -> Solved:
    """The moments and pair correlations of each class and acceptance by each method, with all corrections.

    What the `checks` need of the weights is measured as well. `origin` is that of the results' columns.
    """
    sample = corrections.with_reference(settings, sample)
    templates = prepared_templates(settings, fitted)
    finer = _finer_request(settings) if checks and MODES_CHECK not in checks.skip else None
    calculations = _calculations(settings, templates, finer, checked=bool(checks))
    found = side_by_side(partial(run_together, sample), calculations)
    reconstructed, drift, kinds = found["moments"]
    outcomes = reconstructed[: len(settings.requests)]

    entries, messages = _entries(settings, outcomes[0], fitted)
    unwanted = [_unwanted(found, "moments", number) for number in range(len(outcomes))]
    entries, found_too = corrections.corrected(settings, sample, entries, outcomes, unwanted)
    messages += found_too
    if all(entry.moments is None for entry in entries):
        failures = [message for message in messages if message[1].code == "no-moments"]
        raise MomentError(f"no class has moments; {': '.join(failures[0])}")
    entries, found_too = cuts.with_cuts(settings, sample, templates.sets, templates.set_of_class, entries)
    messages += found_too
    messages += [
        (each.name, why) for each in entries if each.moments for why in each.moments.withheld.values()
    ]

    corrector = corrections.prepare(settings, sample)
    if settings.truth:
        true = _true(settings.truth, corrector, found["true moments"], entries)
        entries = [replace(entry, truth=each) for entry, each in zip(entries, true, strict=True)]
    finish = partial(_finished, settings, origin)
    entries = [entry.with_each(finish) for entry in entries]
    classes = [entry for entry in entries if not entry.acceptance]
    for name in settings.pairs:
        classes = _with_pairs(name, corrector, found, classes, finish)
    messages += truth.differences(entries)

    finer_moments = {}
    if finer and (reconstructed[-1].degrees > outcomes[0].degrees).any():
        finer_moments = {
            name: finish(each) for name, each in _averaged(settings, reconstructed[-1], entries).items()
        }
    notes = [
        *remarks.percentile_notes(settings),
        *remarks.notes_on_weights(settings, outcomes),
        *remarks.outside_notes(settings, fitted, entries),
        *(remarks.cut_by_cells(settings, outcomes[0]) if sample.tally.tracks_outside_cells else ()),
    ]
    return Solved(
        classes=tuple(classes),
        scan=tuple(entry for entry in entries if entry.acceptance),
        warnings=(
            *settings.warnings,
            *remarks.once(messages, len(entries)),
            *remarks.undefined_observables(entries),
        ),
        w_sample=outcomes[0].w_sample,
        notes=tuple(notes),
        drift=drift,
        drift_kinds=kinds,
        finer=finer_moments,
        true_spectra=found.get("true spectra", []),
    )


def _by_jackknife(settings: MomentSettings) -> bool:
    """The subsamples of narrow classes are too small to be solved alone, so each is left out instead."""
    return settings.by_subsamples and not settings.setup.columns.alone


def prepared_templates(settings: MomentSettings, fitted: Fitted) -> PreparedTemplates:
    sets = [_left_out(chosen) if _by_jackknife(settings) else chosen for chosen in fitted.sets.values()]
    setup = settings.setup
    return PreparedTemplates(sets, fitted.positions(settings.set_of_class), setup.along, setup.fallback)


def _calculations(
    settings: MomentSettings, templates: PreparedTemplates, finer: Request | None, *, checked: bool
) -> dict[str, Rounds[Any]]:
    """The moments and each table of pairs: of the events, of those to subtract, and from the true labels."""
    wanted = {"moments": (settings.requests, settings.setup)}
    wanted |= {f"pairs {name}": ((each.request,), each.setup) for name, each in settings.pairs.items()}
    calculations: dict[str, Rounds[Any]] = {
        name: reconstruct_classes(requests, templates, setup) for name, (requests, setup) in wanted.items()
    }
    requests = list(dict.fromkeys([*settings.requests, *([finer] if finer else [])]))
    calculations["moments"] = reconstruct_classes(
        requests, templates, replace(settings.setup, checked=checked)
    )
    for name, (own, setup) in wanted.items() if settings.corrections.subtracted else ():
        # Raw moments are subtracted, and only plain sample cumulants give these without bias.
        others = reconstruct_classes(own, templates, replace(setup, sparse=sys.maxsize), as_fitted=False)
        calculations[f"unwanted {name}"] = on_sample(SUBTRACTED, others)
    if labels := settings.truth:
        calculations["true spectra"] = truth.true_spectra(settings)
        calculations["true moments"] = truth.true_moments(
            labels, labels.moments.requests[0], labels.moments.setup
        )
        for name, each in labels.moments.pairs.items():
            calculations[f"true pairs {name}"] = truth.true_moments(labels, each.request, each.setup)
    return calculations


def _unwanted(found: Mapping[str, Any], name: str, method: int = 0) -> ByPlace | None:
    outcome = found.get(f"unwanted {name}")
    return None if outcome is None else outcome.outcomes[method].moments


def _true(
    labels: TruthSettings, corrector: Corrector, narrow: ByPlace, entries: Sequence[ClassResult]
) -> list[Moments | None]:
    """For each entry, the corrected moments of those species that have a label."""
    corrected, _ = replace(corrector, settings=labels.moments)(narrow, entries)
    found: list[Moments | None] = []
    for moments in corrected:
        owners = moments.owners if moments else ()
        known = [name for name in owners if {name, name.rpartition(".")[0]} & {*labels.labels}]
        found.append(restricted_to(moments, known) if moments and known else None)
    return found


def _finished(settings: MomentSettings, origin: frozenset[int], moments: Moments) -> Moments:
    """Moments as the user gets them."""
    moments = as_subsamples(moments) if _by_jackknife(settings) else moments
    named = {name: text for name, text in settings.observables.items() if name != text}
    return replace(moments, named=named, columns=replace(moments.columns, origin=origin))


def _with_pairs(
    name: str,
    corrector: Corrector,
    found: Mapping[str, Any],
    classes: Sequence[ClassResult],
    finish: Callable[[Moments], Moments],
) -> list[ClassResult]:
    """The classes with one more table of pair correlations."""
    settings, key = corrector.settings, f"pairs {name}"
    table = settings.pairs[name]

    def observables(moments: Moments | None) -> dict[str, list[Estimate | None]]:
        nothing: list[Estimate | None] = [None] * len(table.bins.separations)
        finished = moments and finish(moments)
        return {
            text: correlation(finished, text, table.names, table.bins) if finished else nothing
            for text in table.observables
        }

    measured, _ = corrector(found[key].outcomes[0].moments, classes, _unwanted(found, key))
    true = _true(settings.truth, corrector, found[f"true {key}"], classes) if settings.truth else None
    return [
        replace(
            entry,
            pairs={
                **entry.pairs,
                name: PairCorrelations(
                    table.bins.separations, observables(measured[i]), observables(true[i]) if true else {}
                ),
            },
        )
        for i, entry in enumerate(classes)
    ]


def _places(settings: MomentSettings, outcome: Reconstruction, wide: int, level: int) -> list[Place]:
    """Those of the narrow classes of one class that have events."""
    narrow = np.flatnonzero(settings.classes.owners == wide).tolist()
    return [(level, number) for number in narrow if (level, number) in outcome.moments]


def _entries(
    settings: MomentSettings, outcome: Reconstruction, fitted: Fitted
) -> tuple[list[ClassResult], Messages]:
    """Each class in each acceptance before any correction, and warnings. The acceptance varies fastest."""
    entries, messages = [], []
    for wide, label in enumerate(settings.classes.labels):
        narrow = np.flatnonzero(settings.classes.owners == wide)
        occupancy, chosen = outcome.occupancy[narrow], fitted.sets.get(settings.set_of_class[narrow[0]])
        for level, acceptance in enumerate([*settings.scan, {}]):
            places = _places(settings, outcome, wide, level)
            entry = ClassResult(label, round(occupancy.sum()), None, tuple(settings.observables), acceptance)
            try:
                if not places or chosen is None:
                    raise MomentError("there are no tracks")
                entry, found = _class_result(settings, entry, outcome, places, occupancy)
                found += chosen.warnings
            except MomentError as error:
                if len(settings.classes.labels) == 1:
                    raise
                found = [Message("no-moments", f"no moments: {error}")]
            entries.append(entry)
            messages += [(entry.name, text) for text in found]
    return entries, messages


def _averaged(
    settings: MomentSettings, outcome: Reconstruction, entries: Sequence[ClassResult]
) -> dict[str, Moments]:
    """For each entry that has moments, those of another outcome, without `[corrections]`."""
    found = {}
    for number, entry in enumerate(entries):
        if entry.moments is not None:
            places = _places(settings, outcome, *divmod(number, settings.requests[0].levels))
            found[entry.name] = bin_width_corrected([outcome.moments[place] for place in places])
    return found


def _left_out(chosen: TemplateSet) -> TemplateSet:
    """Turn the fits of each subsample alone into the shifts that leaving it out would give."""
    if chosen.replicas is None:
        return chosen
    shifts = chosen.replicas.subsamples
    return replace(chosen, replicas=replace(chosen.replicas, subsamples=shifts / (1 - len(shifts))))


def _class_result(
    settings: MomentSettings,
    empty: ClassResult,
    first: Reconstruction,
    places: list[Place],
    occupancy: np.ndarray,
) -> tuple[ClassResult, list[Message]]:
    """The entry by the first method before any correction, and its warnings."""
    request = settings.requests[0]
    parts = [first.moments[place] for place in places]
    moments = bin_width_corrected(parts) if len(occupancy) > 1 else parts[0]
    moments = withholding(moments, first.withheld[places[0]])
    w_matrix = np.mean([first.w_matrices[place] for place in places], axis=0)
    found = [text for matrix in w_matrix for text in check_separation(matrix, request.species, request.order)]
    found += doubts(moments, occupancy.sum(axis=0))
    left_out = sum(part.events for part in parts if part.events < request.order) / moments.events
    if len(occupancy) > 1 and left_out > _LEFT_OUT:
        found.append(
            Message(
                "narrow-classes",
                f"{left_out:.0%} of the events lie in narrow classes of fewer than {request.order} events, "
                "and are left out of the highest cumulants",
                "Raise narrow_width",
            )
        )
    return replace(empty, moments=moments, w_matrix=w_matrix), found
