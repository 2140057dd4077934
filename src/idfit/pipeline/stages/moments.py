"""From templates and tracks to the moments of each class."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from idfit.checks.momentum_modes import NAME as MODES_CHECK
from idfit.moments.corrections.bin_width import bin_width_corrected
from idfit.moments.errors import MomentError
from idfit.moments.multiplicities import Moments, as_subsamples, withholding
from idfit.moments.reconstruction import Reconstruction, doubts, reconstruct_classes
from idfit.moments.request import Request
from idfit.moments.solver.linear_system import check_separation
from idfit.moments.solver.sums import Place
from idfit.moments.weights.identities import TemplateSet
from idfit.pipeline.samples import Sample, run_together
from idfit.pipeline.stages import corrections, cuts
from idfit.pipeline.stages.corrections import Messages
from idfit.pipeline.stages.fit import Fitted, outside_range
from idfit.pipeline.stages.settings import CheckSettings, MomentSettings
from idfit.results.classes import ClassResult
from idfit.templates.axes import cell_bins, is_category
from idfit.utilities import Message, located

# The share of events that may lie in narrow classes too small for the highest order.
_LEFT_OUT = 0.02
# Being blind to a drift is worth a note if it raises the mean square of a weight by this factor.
_COSTLY = 1.5
# The share of an acceptance from which the last bin of a cell axis counts as filled.
_FILLED = 1e-3
_NOTED_OUTSIDE = 0.002


class Solved(NamedTuple):
    """The outcome of this stage. Warnings call for action, and notes state facts of the detector.

    Attributes
    ----------
    drift, drift_kinds
        For the checks, as in `Reconstructions`.
    finer
        For the checks: each class and step of the scan by name, to second order with more momentum modes.
    """

    classes: tuple[ClassResult, ...]
    scan: tuple[ClassResult, ...]
    warnings: tuple[Message, ...]
    w_sample: np.ndarray
    notes: tuple[Message, ...]
    drift: np.ndarray | None
    drift_kinds: tuple[str, ...]
    finer: dict[str, Moments]


def _finer_request(settings: MomentSettings) -> Request | None:
    """That against which the momentum modes of the configured method are checked, if there is any."""
    first = settings.requests[0]
    if first.order < 2 or settings.binning.n_cells == 1 or (method := first.method.finer) is None:
        return None
    return replace(first, method=method, order=2)


def solve_moments(
    settings: MomentSettings, sample: Sample, fitted: Fitted, *, checks: CheckSettings | None = None
) -> Solved:
    """The moments of each class and acceptance by each method, with all corrections.

    What the `checks` need of the weights is measured as well.
    """
    sample = corrections.with_reference(settings, sample)
    sets, set_of_class = list(fitted.sets.values()), fitted.positions(settings.set_of_class)
    # The subsamples of narrow classes are too small to be solved alone, so each is left out instead.
    by_jackknife = settings.by_subsamples and not settings.setup.columns.alone
    if by_jackknife:
        sets = [_left_out(chosen) for chosen in sets]
    finer = _finer_request(settings) if checks and MODES_CHECK not in checks.skip else None
    requests = list(dict.fromkeys([*settings.requests, *([finer] if finer else [])]))
    found, drift, kinds = reconstruct_classes(
        partial(run_together, sample),
        requests,
        sets,
        set_of_class,
        replace(settings.setup, checked=bool(checks)),
    )
    outcomes = found[: len(settings.requests)]

    entries, messages = _entries(settings, outcomes[0], fitted)
    entries, found_too = corrections.corrected(settings, sample, entries, outcomes)
    messages += found_too
    if all(entry.moments is None for entry in entries):
        failures = [message for message in messages if message[1].code == "no-moments"]
        raise MomentError(f"no class has moments; {': '.join(failures[0])}")
    entries, found_too = cuts.with_cuts(settings, sample, sets, set_of_class, entries)
    messages += found_too
    if named := {name: text for name, text in settings.observables.items() if name != text}:
        entries = [entry.with_each(partial(replace, named=named)) for entry in entries]
    messages += [
        (each.name, why) for each in entries if each.moments for why in each.moments.withheld.values()
    ]

    finer_moments = {}
    if finer and (found[-1].degrees > outcomes[0].degrees).any():
        finer_moments = _averaged(settings, found[-1], entries)
    if by_jackknife:
        entries = [entry.with_each(as_subsamples) for entry in entries]
        finer_moments = {name: as_subsamples(moments) for name, moments in finer_moments.items()}
    notes = [
        *_notes(settings, outcomes),
        *_outside_notes(settings, fitted, entries),
        *(_cut_by_cells(settings, outcomes[0]) if sample.tally.tracks_outside_cells else ()),
    ]
    return Solved(
        classes=tuple(entry for entry in entries if not entry.acceptance),
        scan=tuple(entry for entry in entries if entry.acceptance),
        warnings=(*settings.warnings, *_once(messages, len(entries)), *_undefined(entries)),
        w_sample=outcomes[0].w_sample,
        notes=tuple(notes),
        drift=drift,
        drift_kinds=kinds,
        finer=finer_moments,
    )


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
            averaged = bin_width_corrected([outcome.moments[place] for place in places])
            found[entry.name] = replace(averaged, named=entry.moments.named)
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


def _once(messages: Messages, places: int) -> Iterator[Message]:
    """Each warning once for all classes. Of those that differ only in their numbers, the first speaks."""
    kinds: dict[str, Messages] = {}
    for place, message in messages:
        without_numbers = re.sub(r"(?<![\w.])[-−]?\d[\d.,]*(e[-+]?\d+)?", "", message)
        kinds.setdefault(without_numbers, []).append((place, message))
    for alike in kinds.values():
        first_place, first = alike[0]
        if all(message == first for _, message in alike):
            yield from located(alike, places)
            continue
        others = "; ".join(dict.fromkeys(place for place, _ in alike if place != first_place))
        statement = f"{first.statement} (likewise in {others})" if others else first.statement
        yield Message(first.code, statement, first.remedy, first.place).at(first_place)


def _notes(settings: MomentSettings, outcomes: Sequence[Reconstruction]) -> Iterator[Message]:
    yield from {note.code: note for outcome in reversed(outcomes) for note in outcome.notes}.values()
    request, ratios = settings.requests[0], outcomes[0].noise_ratio
    reported = sorted({v % len(ratios) for v in request.reported})
    if costly := [f"{request.species[j]} ({ratios[j]:.1f} times)" for j in reported if ratios[j] > _COSTLY]:
        yield Message(
            "drift-cost",
            "a common drift looks much like a change of the species here, so protection against it "
            f"raises the mean square weight, and with it the errors, of {', '.join(costly)}",
            'If the detector is known to be steady, moments.drift = "none" saves that',
        )
    degrees = outcomes[0].degrees
    if fewer := [
        f"{request.species[j]} ({degrees[j]})" for j in reported if degrees[j] < request.method.polynomials
    ]:
        yield Message(
            "fewer-modes",
            "the bands cross over so much of the counted momenta that fewer momentum modes were used "
            f"for {', '.join(fewer)}; finer correlations in momentum are not resolved",
        )


def _outside_notes(
    settings: MomentSettings, fitted: Fitted, entries: Sequence[ClassResult]
) -> Iterator[Message]:
    """The larger shares of species that lie outside the signal range, in the class where each is largest."""
    withheld = {
        name.partition(".")[0] for entry in entries if entry.moments for name in entry.moments.withheld
    }
    by_set = [outside_range(chosen.templates) for chosen in fitted.sets.values()]
    largest = {name: max(shares[name] for shares in by_set) for name in by_set[0] if name not in withheld}
    if listed := [f"{share:.1%} of {name}" for name, share in largest.items() if share > _NOTED_OUTSIDE]:
        effect = "the moments are corrected for that" if settings.setup.outside_range else "it is not counted"
        yield Message(
            "outside-range", f"the share outside the signal range is {', '.join(listed)}, and {effect}"
        )


def _cut_by_cells(settings: MomentSettings, outcome: Reconstruction) -> Iterator[Message]:
    """A note for each acceptance that is still filled where the cells end."""
    cells = settings.binning.cells
    for j, name in enumerate(settings.requests[0].species):
        if outcome.accepted is None or name not in settings.with_acceptance:
            continue
        ends = []
        for axis, bins in zip(cells, cell_bins(cells), strict=True):
            if is_category(axis) or axis.size < 2:
                continue
            yields = np.bincount(bins, outcome.accepted[:, j])
            density = yields / axis.widths
            ends += [
                f"{axis.metadata} = {axis.edges[end]:g}"
                for end, inner in ((0, 1), (-1, -2))
                if density[end] > density[inner] / 2 and yields[end] > _FILLED * yields.sum()
            ]
        if ends:
            yield Message(
                "acceptance-end",
                f"the acceptance of {name} reaches the end of the cells at {' and '.join(ends)}. Tracks "
                "beyond are not counted, even if they meet it",
                "Extend the cells",
                place=" and ".join(ends),
            )


def _undefined(entries: list[ClassResult]) -> Iterator[Message]:
    """One warning for each observable that is undefined anywhere. The results give every cause."""
    for text in entries[0].observables:
        undefined = (entry for entry in entries if entry.moments and text in entry.undefined)
        if hit := [each for each in undefined if each.undefined[text] not in each.moments.withheld.values()]:  # type: ignore[union-attr]
            where = hit[0].name + (f" (and {len(hit) - 1} more)" if len(hit) > 1 else "")
            remedy = "Add events, or quote its parts"
            yield Message("undefined", hit[0].undefined[text], remedy, text).at(where.strip())
