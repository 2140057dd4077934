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
_MOST_LEFT_OUT = 0.02


class Solved(NamedTuple):
    """The outcome of the moment stage. Warnings call for action, and notes state facts of the detector.

    Attributes
    ----------
    drift, drift_kinds
        For the checks: the sums that measure a common drift, and the kind of drift of each signal.
    finer
        For the checks: the moments to second order with more momentum modes, by the name of each entry.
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
    """Return the second-order request with more momentum modes, for the check of the modes, if it applies."""
    first = settings.requests[0]
    method = first.method.finer
    if first.order < 2 or settings.binning.n_cells == 1 or method is None:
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
    """Solve and correct the moments and pair correlations of each class and acceptance, by each method.

    What the `checks` need of the weights is measured as well. `origin` identifies the input, and is stored
    in the replica layout of the results.
    """
    sample = corrections.with_reference(settings, sample)
    templates = prepared_templates(settings, fitted)
    finer_request = _finer_request(settings) if checks and MODES_CHECK not in checks.skip else None
    calculations = _calculations(settings, templates, finer_request, checked=bool(checks))
    calculated = side_by_side(partial(run_together, sample), calculations)
    reconstructed, drift, kinds = calculated["moments"]
    outcomes = reconstructed[: len(settings.requests)]

    entries, messages = _uncorrected_entries(settings, outcomes[0], fitted)
    unwanted = [_moments_to_subtract(calculated, "moments", number) for number in range(len(outcomes))]
    entries, further_messages = corrections.corrected(
        settings, sample, entries, outcomes=outcomes, unwanted=unwanted
    )
    messages += further_messages
    if all(entry.moments is None for entry in entries):
        failures = [message for message in messages if message[1].code == "no-moments"]
        raise MomentError(f"no class has moments; {': '.join(failures[0])}")
    entries, further_messages = cuts.with_cuts(
        settings, sample, sets=templates.sets, set_of_class=templates.set_of_class, entries=entries
    )
    messages += further_messages
    for entry in entries:
        if entry.moments:
            messages += [(entry.name, reason) for reason in entry.moments.withheld.values()]

    corrector = corrections.prepare(settings, sample)
    if settings.truth:
        true = _corrected_truth(settings.truth, corrector, calculated["true moments"], entries)
        entries = [replace(entry, truth=each) for entry, each in zip(entries, true, strict=True)]
    finish = partial(_for_user, settings, origin)
    entries = [entry.with_each(finish) for entry in entries]
    classes = [entry for entry in entries if not entry.acceptance]
    for name in settings.pairs:
        classes = _with_pairs(name, classes, corrector=corrector, calculated=calculated, finish=finish)
    messages += truth.differences(entries)

    finer_moments = {}
    if finer_request and (reconstructed[-1].degrees > outcomes[0].degrees).any():
        averages = _class_averages(settings, reconstructed[-1], entries)
        finer_moments = {name: finish(moments) for name, moments in averages.items()}
    notes = [
        *remarks.percentile_notes(settings),
        *remarks.notes_on_weights(settings, outcomes),
        *remarks.outside_notes(settings, fitted, entries),
    ]
    if sample.tally.tracks_outside_cells:
        notes += remarks.cut_by_cells(settings, outcomes[0])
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
        true_spectra=calculated.get("true spectra", []),
    )


def _by_jackknife(settings: MomentSettings) -> bool:
    """Whether subsample errors were asked for, but have to be computed through a jackknife.

    The subsamples of narrow classes are too small to be solved alone, so each is left out in turn.
    """
    return settings.by_subsamples and not settings.setup.columns.alone


def prepared_templates(settings: MomentSettings, fitted: Fitted) -> PreparedTemplates:
    """Return the fitted templates in the form that the reconstruction takes."""
    sets = [_as_jackknife(chosen) if _by_jackknife(settings) else chosen for chosen in fitted.sets.values()]
    setup = settings.setup
    return PreparedTemplates(sets, fitted.positions(settings.set_of_class), setup.along, setup.fallback)


def _calculations(
    settings: MomentSettings, templates: PreparedTemplates, finer: Request | None, *, checked: bool
) -> dict[str, Rounds[Any]]:
    """Set up all calculations that need passes over the events, by name.

    These are the moments and each table of pairs: of the data, of the sample to subtract, and from the true
    labels.
    """
    wanted = {"moments": (settings.requests, settings.setup)}
    wanted |= {f"pairs {name}": ((each.request,), each.setup) for name, each in settings.pairs.items()}
    calculations: dict[str, Rounds[Any]] = {
        name: reconstruct_classes(requests, templates, setup) for name, (requests, setup) in wanted.items()
    }
    requests = list(settings.requests)
    if finer:
        requests.append(finer)
    calculations["moments"] = reconstruct_classes(
        list(dict.fromkeys(requests)), templates, replace(settings.setup, checked=checked)
    )
    if settings.corrections.subtracted:
        for name, (own_requests, setup) in wanted.items():
            # Raw moments are subtracted, and only plain sample cumulants give these without bias.
            plain_setup = replace(setup, sparse=sys.maxsize)
            unwanted = reconstruct_classes(own_requests, templates, plain_setup, as_fitted=False)
            calculations[f"unwanted {name}"] = on_sample(SUBTRACTED, unwanted)
    if labels := settings.truth:
        calculations["true spectra"] = truth.true_spectra(settings)
        calculations["true moments"] = truth.true_moments(
            labels, labels.moments.requests[0], labels.moments.setup
        )
        for name, each in labels.moments.pairs.items():
            calculations[f"true pairs {name}"] = truth.true_moments(labels, each.request, each.setup)
    return calculations


def _moments_to_subtract(calculated: Mapping[str, Any], name: str, method: int = 0) -> ByPlace | None:
    """Return what the calculation `name` gave on the sample to subtract, or None without such a sample."""
    outcome = calculated.get(f"unwanted {name}")
    return None if outcome is None else outcome.outcomes[method].moments


def _corrected_truth(
    labels: TruthSettings, corrector: Corrector, narrow: ByPlace, entries: Sequence[ClassResult]
) -> list[Moments | None]:
    """Return, for each entry, the corrected true moments of those species that have a label."""
    truth_corrector = replace(corrector, settings=labels.moments)
    corrected, _ = truth_corrector(narrow, entries)
    found: list[Moments | None] = []
    for moments in corrected:
        owners = moments.owners if moments else ()
        known = [name for name in owners if {name, name.rpartition(".")[0]} & {*labels.labels}]
        found.append(restricted_to(moments, known) if moments and known else None)
    return found


def _for_user(settings: MomentSettings, origin: frozenset[int], moments: Moments) -> Moments:
    """Return the moments with the configured kind of errors, the named observables and their origin."""
    if _by_jackknife(settings):
        moments = as_subsamples(moments)
    named = {name: text for name, text in settings.observables.items() if name != text}
    return replace(moments, named=named, columns=replace(moments.columns, origin=origin))


def _with_pairs(
    name: str,
    classes: Sequence[ClassResult],
    *,
    corrector: Corrector,
    calculated: Mapping[str, Any],
    finish: Callable[[Moments], Moments],
) -> list[ClassResult]:
    """Return the classes with the table of pair correlations `name` added."""
    settings = corrector.settings
    table = settings.pairs[name]
    key = f"pairs {name}"

    def observables(moments: Moments | None) -> dict[str, list[Estimate | None]]:
        nothing: list[Estimate | None] = [None] * len(table.bins.separations)
        finished = moments and finish(moments)
        return {
            text: correlation(finished, text, table.names, table.bins) if finished else nothing
            for text in table.observables
        }

    narrow = calculated[key].outcomes[0].moments
    measured, _ = corrector(narrow, classes, _moments_to_subtract(calculated, key))
    true = None
    if settings.truth:
        true = _corrected_truth(settings.truth, corrector, calculated[f"true {key}"], classes)
    results = []
    for i, entry in enumerate(classes):
        values = observables(measured[i])
        true_values = observables(true[i]) if true else {}
        correlations = PairCorrelations(table.bins.separations, values, true_values)
        results.append(replace(entry, pairs={**entry.pairs, name: correlations}))
    return results


def _places(settings: MomentSettings, outcome: Reconstruction, wide: int, level: int) -> list[Place]:
    """Return (scan level, narrow class) for each narrow class of the class `wide` that has moments."""
    narrow = np.flatnonzero(settings.classes.owners == wide).tolist()
    return [(level, number) for number in narrow if (level, number) in outcome.moments]


def _uncorrected_entries(
    settings: MomentSettings, outcome: Reconstruction, fitted: Fitted
) -> tuple[list[ClassResult], Messages]:
    """Return an entry for each class in each acceptance, before any correction, and the warnings.

    The acceptance varies fastest among the entries.
    """
    entries = []
    messages = []
    for wide, label in enumerate(settings.classes.labels):
        narrow = np.flatnonzero(settings.classes.owners == wide)
        occupancy = outcome.occupancy[narrow]
        template_set = fitted.sets.get(settings.set_of_class[narrow[0]])
        for level, acceptance in enumerate([*settings.scan, {}]):
            places = _places(settings, outcome, wide, level)
            entry = ClassResult(
                label=label,
                events=round(occupancy.sum()),
                moments=None,
                observables=tuple(settings.observables),
                acceptance=acceptance,
            )
            try:
                if not places or template_set is None:
                    raise MomentError("there are no tracks")
                entry, warnings = _class_result(settings, entry, outcome, places=places, occupancy=occupancy)
                warnings += template_set.warnings
            except MomentError as error:
                if len(settings.classes.labels) == 1:
                    raise
                warnings = [Message("no-moments", f"no moments: {error}")]
            entries.append(entry)
            messages += [(entry.name, text) for text in warnings]
    return entries, messages


def _class_averages(
    settings: MomentSettings, outcome: Reconstruction, entries: Sequence[ClassResult]
) -> dict[str, Moments]:
    """Average the narrow classes of `outcome` for each entry that has moments, without `[corrections]`."""
    found = {}
    for number, entry in enumerate(entries):
        if entry.moments is not None:
            wide, level = divmod(number, settings.requests[0].levels)
            places = _places(settings, outcome, wide, level)
            found[entry.name] = bin_width_corrected([outcome.moments[place] for place in places])
    return found


def _as_jackknife(chosen: TemplateSet) -> TemplateSet:
    """Turn the parameter shifts from fitting each subsample alone into those from leaving it out."""
    if chosen.replicas is None:
        return chosen
    shifts = chosen.replicas.subsamples
    return replace(chosen, replicas=replace(chosen.replicas, subsamples=shifts / (1 - len(shifts))))


def _class_result(
    settings: MomentSettings,
    empty: ClassResult,
    outcome: Reconstruction,
    *,
    places: list[Place],
    occupancy: np.ndarray,
) -> tuple[ClassResult, list[Message]]:
    """Fill an empty entry with the uncorrected moments of the configured method, and return its warnings too.

    `occupancy` counts the events, (narrow classes of this class, subsamples).
    """
    request = settings.requests[0]
    parts = [outcome.moments[place] for place in places]
    moments = bin_width_corrected(parts) if len(occupancy) > 1 else parts[0]
    moments = withholding(moments, outcome.withheld[places[0]])
    w_matrix = np.mean([outcome.w_matrices[place] for place in places], axis=0)
    warnings = [
        text for matrix in w_matrix for text in check_separation(matrix, request.species, request.order)
    ]
    warnings += doubts(moments, occupancy.sum(axis=0))
    left_out = sum(part.events for part in parts if part.events < request.order) / moments.events
    if len(occupancy) > 1 and left_out > _MOST_LEFT_OUT:
        warnings.append(
            Message(
                "narrow-classes",
                f"{left_out:.0%} of the events lie in narrow classes of fewer than {request.order} events, "
                "and are left out of the highest cumulants",
                "Raise narrow_width",
            )
        )
    return replace(empty, moments=moments, w_matrix=w_matrix), warnings
