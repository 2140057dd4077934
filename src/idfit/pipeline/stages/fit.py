"""From spectra to templates: one fit for each class, or one for all."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from idfit import fitting
from idfit.errors import ConfigError
from idfit.events import counting
from idfit.fitting.classes import can_share, fit_classes, joint_replicas, naming
from idfit.fitting.diagnostics.goodness import goodness_of_counts
from idfit.fitting.diagnostics.notes import common_notes
from idfit.fitting.diagnostics.warnings import MISFIT, is_gross
from idfit.fitting.optimize.global_fit import Tuning
from idfit.fitting.uncertainty.jackknife import total_of
from idfit.moments.weights.identities import TemplateSet
from idfit.pipeline.calibration import Calibration, read_calibration
from idfit.pipeline.histogram_input import read_spectrum
from idfit.pipeline.plan import Job, Plan
from idfit.pipeline.samples import Counting, Sample
from idfit.progress import stage
from idfit.results.labels import describe, located
from idfit.results.result import ClassFit
from idfit.templates import TemplateReplicas, Templates
from idfit.templates.axes import flatten
from idfit.templates.templates import beyond_estimate, shares_outside

_LOST_SHARE = 0.01


@dataclass(frozen=True)
class Fitted:
    """The outcome of this stage. Sets that have no tracks are missing from both mappings."""

    fits: dict[int, ClassFit]
    sets: dict[int, TemplateSet]
    """Empty unless moments are to follow."""
    valid: bool
    warnings: tuple[str, ...]
    files: tuple[str, ...]
    """Calibration samples and histograms that were read."""
    notes: tuple[str, ...] = ()
    """What is worth knowing and no fault, once for all classes."""
    tuning: Tuning | None = None
    """That of a joint fit of the classes, for a later one to start from."""


def outside_range(templates: Templates) -> dict[str, float]:
    """The share of each species that lies outside the signal range."""
    shares = zip(templates.species, shares_outside(templates).tolist(), strict=True)
    return {name: share for name, share in shares if name != "background"}


def _foreign_misfit(chosen: TemplateSet) -> tuple[bool, list[str]]:
    """Whether line shapes that were fitted elsewhere serve for this spectrum, whatever their yields."""
    counts = chosen.counts
    found = goodness_of_counts(counts, np.einsum("cj,cjb->cb", chosen.yields, chosen.templates.probabilities))
    misplaced, by_chance = found.misplaced.sum() / counts.sum(), np.sqrt(found.noise.sum()) / counts.sum()
    if misplaced < max(MISFIT, 4 * by_chance):
        return True, []
    return not is_gross(misplaced, by_chance), [
        f"the given templates of {', '.join(chosen.templates.species)} do not describe these tracks: "
        f"{misplaced:.1%} are misplaced, which biases the moments"
    ]


def with_warnings(
    fits: dict[int, ClassFit], sets: dict[int, TemplateSet], warnings: Sequence[str], files: Sequence[str]
) -> Fitted:
    messages, all_valid = [], True
    for i, entry in fits.items():
        valid, texts = (entry.fit.valid, list(entry.fit.warnings)) if entry.fit else _foreign_misfit(sets[i])
        if not valid:
            names = ", ".join(entry.templates.species)
            texts.insert(0, f"the fit of {names} is not valid: do not use these results")
        # Moments are corrected for this loss, but the yields of a fit alone are those inside the range.
        beyond = dict(zip(entry.templates.species, beyond_estimate(entry.templates), strict=True))
        texts += [
            f"{'at least ' * bool(beyond[name])}{share:.1%} of {name} lies outside the signal range "
            "and is not counted"
            for name, share in outside_range(entry.templates).items()
            if share > _LOST_SHARE and not sets
        ]
        messages += [(describe(entry.label), text) for text in texts]
        all_valid &= valid
    notes = common_notes([entry.fit for entry in fits.values() if entry.fit])
    return Fitted(fits, sets, all_valid, (*warnings, *located(messages, len(fits))), tuple(files), notes)


def fit_tracks(
    plan: Plan,
    sample: Sample,
    *,
    start: Fitted | None = None,
    calibration: Calibration | None = None,
    rough: bool = False,
) -> Fitted:
    """Fit the spectra of a sample, or take the plan's templates from elsewhere.

    `start` gives start values, for the classes that it has too. `rough` is as for `fit_classes`.
    """
    counts = sample.run(Counting(plan.binning, plan.set_of_class))
    if calibration is None:
        calibration = read_calibration(plan.job, plan.binning) if plan.model else Calibration()
    totals = {i: total for i, total in enumerate(total_of(counts).astype(np.int64)) if total.any()}
    found, tuning = (
        _fit_classes(plan, plan.model, counts, totals, calibration, start, rough)
        if plan.model
        else ({}, None)
    )
    fits, sets = {}, {}
    for i, total in totals.items():
        label, (fit, replicas) = plan.set_labels[i], found.get(i, (None, None))
        name, templates = describe(label), fit.templates if fit else plan.templates[i]
        if templates is None:
            raise ConfigError(f"there are no templates for the class {name}")
        fits[i] = ClassFit(label, templates, total, fit, replicas)
        if plan.requests:
            sets[i] = TemplateSet(templates, total, replicas, f"templates {name}".strip())
    return replace(with_warnings(fits, sets, calibration.warnings, calibration.files), tuning=tuning)


def _is_joint(plan: Plan, model: fitting.Model, sets: int, samples: Collection[str]) -> bool:
    """Whether so many sets of templates are fitted jointly, given the names of the calibration samples."""
    return sets > 1 and plan.job.config.model.per_class != "separate" and can_share(model, samples)


def _fit_classes(
    plan: Plan,
    model: fitting.Model,
    counts: np.ndarray,
    totals: dict[int, np.ndarray],
    calibration: Calibration,
    start: Fitted | None,
    rough: bool,
) -> tuple[dict[int, tuple[fitting.Fit, TemplateReplicas | None]], Tuning | None]:
    """The fit of each set that has tracks, with its replicas if moments are to follow; and their tuning."""
    indices, names = list(totals), [describe(plan.set_labels[i]) for i in totals]
    spectra = [counting.as_histogram(plan.binning, total) for total in totals.values()]
    starts = {describe(entry.label): entry.templates for entry in start.fits.values()} if start else {}
    joint = None
    if _is_joint(plan, model, len(names), calibration.spectra):
        tuning = start.tuning if start else None
        with stage(f"Fitting {len(names)} classes") as advance:
            joint = fit_classes(dict(zip(names, spectra, strict=True)), model, starts, tuning, advance, rough)
            if plan.requests and not plan.columns.alone:
                shifts = joint_replicas(joint, lambda k: counts[:, indices[k]])
                return dict(zip(indices, zip(joint.fits, shifts, strict=True), strict=True)), joint.tuning
    found = {}
    for k, (i, name, spectrum) in enumerate(zip(indices, names, spectra, strict=True)):
        with stage(f"Fitting {name}") as advance, naming(name):
            fit = (
                joint.fits[k]
                if joint
                else fitting.fit(
                    spectrum, model, calibration=calibration.spectra, start=starts.get(name), progress=advance
                )
            )
            replicas = None
            if plan.requests:
                replicas = fitting.replicas(
                    fit, counts[:, i], calibration.subsamples, alone=plan.columns.alone
                )
        found[i] = fit, replicas
    return found, joint.tuning if joint else None


def fit_histogram(job: Job) -> tuple[Fitted, dict[str, Any]]:
    """Fit an existing histogram. Also returns the record of the input."""
    model, given = job.model, read_spectrum(job)
    spectrum, calibration = given.spectrum, read_calibration(job, given.binning)
    with stage("Fitting") as advance:
        fit = fitting.fit(spectrum, model, calibration=calibration.spectra, progress=advance)
    counts = flatten(spectrum, len(given.binning.signals), spectrum.values(flow=True))
    warnings = [*given.warnings, *calibration.warnings]
    fitted = with_warnings({0: ClassFit({}, fit.templates, counts, fit)}, {}, warnings, calibration.files)
    return fitted, given.record
