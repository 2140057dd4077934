"""From templates and tracks to the moments of each class."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from idfit.errors import ConfigError
from idfit.moments.corrections.bin_width import bin_width_corrected
from idfit.moments.errors import MomentError
from idfit.moments.multiplicities import Moments, as_subsamples
from idfit.moments.reconstruction import Reconstruction, doubts, reconstruct_classes
from idfit.moments.solver.cumulants import Place
from idfit.moments.solver.linear_system import check_separation
from idfit.moments.weights.identities import TemplateSet
from idfit.pipeline.plan import Plan
from idfit.pipeline.samples import Sample
from idfit.pipeline.stages import corrections, cuts
from idfit.pipeline.stages.fit import Fitted
from idfit.results.classes import ClassResult
from idfit.results.labels import describe, located
from idfit.templates.axes import cell_bins, is_category

# The share of events that may lie in narrow classes too small for the highest order.
_LEFT_OUT = 0.02
# Being blind to a drift is worth a note if it raises the mean square of a weight by this factor.
_COSTLY = 1.5
# The share of an acceptance from which the last bin of a cell axis counts as filled.
_FILLED = 1e-3


class Solved(NamedTuple):
    """The outcome of this stage. Warnings call for action, and notes state facts of the detector."""

    classes: tuple[ClassResult, ...]
    scan: tuple[ClassResult, ...]
    warnings: tuple[str, ...]
    w_sample: np.ndarray
    notes: tuple[str, ...] = ()


def solve_moments(plan: Plan, sample: Sample, fitted: Fitted) -> Solved:
    """The moments of each class and acceptance by the plan's methods, with all corrections."""
    if sample.tally.ungrouped:
        raise ConfigError(
            f"{plan.source.name} has one row per track, so moments need the event id: "
            "set input.event to its column"
        )
    sample = corrections.with_reference(plan, sample)
    config, present, sets = plan.job.config, list(fitted.sets), list(fitted.sets.values())
    # A class without tracks has no templates; any will do to count its events.
    set_of_class = np.array([present.index(i) if i in present else 0 for i in plan.set_of_class])
    by_jackknife = plan.columns != plan.setup.columns
    if by_jackknife:
        sets = [_left_out(chosen) for chosen in sets]
    outcomes = reconstruct_classes(sample.run, plan.requests, sets, set_of_class, plan.setup)
    scan = config.moments.scan
    acceptances = [*({scan.column: limit} for limit in scan.limits), {}] if scan else [{}]
    entries, messages = [], []
    for wide, label in enumerate(plan.classes.labels):
        narrow = np.flatnonzero(plan.classes.owners == wide)
        occupancy = outcomes[0].occupancy[narrow]
        for level, acceptance in enumerate(acceptances):
            places = [(level, int(i)) for i in narrow if (level, i) in outcomes[0].moments]
            entry = ClassResult(label, round(occupancy.sum()), None, config.moments.observables, acceptance)
            try:
                if not places or plan.set_of_class[narrow[0]] not in present:
                    raise MomentError("there are no tracks")
                entry, found = _class_result(plan, entry, outcomes, places, occupancy)
                found += sets[set_of_class[narrow[0]]].warnings
            except MomentError as error:
                if len(plan.classes.labels) == 1:
                    raise
                found = [f"no moments: {error}"]
            entries.append(entry)
            messages += [(describe(label, acceptance), text) for text in found]
    entries, found_too = corrections.corrected(plan, sample, entries, [each.moments for each in outcomes])
    messages += found_too
    if all(entry.moments is None for entry in entries):
        failures = [message for message in messages if message[1].startswith("no moments")]
        raise MomentError(f"no class has moments; {': '.join(failures[0])}")
    entries, found_too = cuts.with_cuts(plan, sample, sets, set_of_class, entries)
    messages += found_too
    if by_jackknife:
        entries = [_as_subsamples(entry) for entry in entries]
    return Solved(
        tuple(entry for entry in entries if not entry.acceptance),
        tuple(entry for entry in entries if entry.acceptance),
        (*plan.warnings, *_once(messages, len(entries)), *_undefined(entries)),
        outcomes[0].w_sample,
        (
            *_notes(plan, outcomes),
            *(_cut_by_cells(plan, outcomes[0]) if sample.tally.tracks_outside_cells else ()),
        ),
    )


def _left_out(chosen: TemplateSet) -> TemplateSet:
    """Turn the fits of each subsample alone into the shifts that leaving it out would give."""
    if chosen.replicas is None:
        return chosen
    shifts = chosen.replicas.subsamples
    return replace(chosen, replicas=replace(chosen.replicas, subsamples=shifts / (1 - len(shifts))))


def _as_subsamples(entry: ClassResult) -> ClassResult:
    held = {name: as_subsamples(value) for name, value in vars(entry).items() if isinstance(value, Moments)}
    cuts = entry.cuts and replace(entry.cuts, moments=as_subsamples(entry.cuts.moments))
    return replace(entry, cuts=cuts, **held)  # type: ignore[arg-type]


def _class_result(
    plan: Plan, empty: ClassResult, outcomes: list[Reconstruction], places: list[Place], occupancy: np.ndarray
) -> tuple[ClassResult, list[str]]:
    """The entry by the first method before any correction, and its warnings."""
    request, first = plan.requests[0], outcomes[0]
    parts = [first.moments[place] for place in places]
    moments = bin_width_corrected(parts) if len(occupancy) > 1 else parts[0]
    w_matrix = np.mean([first.w_matrices[place] for place in places], axis=0)
    found = [text for matrix in w_matrix for text in check_separation(matrix, request.species, request.order)]
    found += doubts(moments, occupancy.sum(axis=0))
    left_out = sum(part.events for part in parts if part.events < request.order) / moments.events
    if len(occupancy) > 1 and left_out > _LEFT_OUT:
        found.append(
            f"{left_out:.0%} of the events lie in narrow classes of fewer than {request.order} events, and "
            "are left out of the highest cumulants: raise narrow_width"
        )
    return replace(empty, moments=moments, w_matrix=w_matrix), found


def _once(messages: Sequence[tuple[str, str]], places: int) -> Iterator[str]:
    """Each warning once for all classes. Of those that differ only in their numbers, the first speaks."""
    kinds: dict[str, list[tuple[str, str]]] = {}
    for place, text in messages:
        kinds.setdefault(re.sub(r"(?<![\w.])[-−]?\d[\d.,]*(e[-+]?\d+)?", "", text), []).append((place, text))
    for alike in kinds.values():
        (first, text), *_ = alike
        if len({text for _, text in alike}) == 1:
            yield from located(alike, places)
        else:
            others = "; ".join(dict.fromkeys(place for place, _ in alike if place != first))
            yield f"{first}: " * bool(first) + text + f" (likewise in {others})" * bool(others)


def _notes(plan: Plan, outcomes: Sequence[Reconstruction]) -> Iterator[str]:
    yield from {note[:20]: note for outcome in reversed(outcomes) for note in outcome.notes}.values()
    request, ratios = plan.requests[0], outcomes[0].noise_ratio
    reported = sorted({v % len(ratios) for v in request.reported})
    if costly := [f"{request.species[j]} ({ratios[j]:.1f} times)" for j in reported if ratios[j] > _COSTLY]:
        yield (
            f"a common drift looks much like a change of the species here, so being blind to it raises the "
            f"mean square weight, and with it the errors, of {', '.join(costly)}. If the detector is known "
            'to be steady, moments.drift = "none" saves that'
        )


def _cut_by_cells(plan: Plan, outcome: Reconstruction) -> Iterator[str]:
    """A note for each acceptance that is still filled where the cells end."""
    cells, sections = plan.binning.cells, plan.job.config.species
    for j, name in enumerate(plan.requests[0].species):
        if outcome.accepted is None or not (name in sections and sections[name].acceptance):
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
            yield (
                f"the acceptance of {name} reaches the end of the cells at {' and '.join(ends)}. Tracks "
                "beyond are not counted, even if they meet it"
            )


def _undefined(entries: list[ClassResult]) -> Iterator[str]:
    """One warning for each observable that is undefined anywhere. The results give every cause."""
    for text in entries[0].observables:
        if hit := [entry for entry in entries if text in entry.undefined]:
            where = hit[0].name + (f" (and {len(hit) - 1} more)" if len(hit) > 1 else "")
            yield (f"{where.strip()}: " if where else "") + hit[0].undefined[text]
