"""From spectra to templates: one fit for each class, or one for all."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import boost_histogram as bh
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
from idfit.pipeline.calibration import Calibration
from idfit.pipeline.samples import Counting, Sample
from idfit.pipeline.stages.settings import FitSettings
from idfit.progress import stage
from idfit.results.labels import describe
from idfit.results.result import ClassFit
from idfit.templates import TemplateReplicas, Templates
from idfit.templates.axes import flatten
from idfit.templates.templates import beyond_estimate, shares_outside
from idfit.utilities import Message, located

# A fit alone warns if more than this share of a species lies outside the signal range.
_LOST_SHARE = 0.01


@dataclass(frozen=True)
class Fitted:
    """The outcome of the fit stage, by the number of each set of templates.

    Sets without tracks are left out.
    """

    fits: dict[int, ClassFit]
    sets: dict[int, TemplateSet]
    """The templates as the moment stage takes them; empty for a fit alone."""
    valid: bool
    warnings: tuple[Message, ...]
    files: tuple[str, ...]
    """Calibration samples and histograms that were read."""
    notes: tuple[Message, ...] = ()
    """Remarks that call for no action, each given once for all classes."""
    tuning: Tuning | None = None
    """The tuning of a joint fit of the classes, from which a later fit can start."""

    def positions(self, set_of_class: np.ndarray) -> np.ndarray:
        """Return the position in `sets` of each narrow class's templates.

        A class whose set is absent gets 0.
        """
        present = list(self.sets)
        return np.array([present.index(i) if i in present else 0 for i in set_of_class])


def outside_range(templates: Templates) -> dict[str, float]:
    """Return the share of each species that lies outside the signal range."""
    shares = zip(templates.species, shares_outside(templates).tolist(), strict=True)
    return {name: share for name, share in shares if name != "background"}


def _judge_given_templates(chosen: TemplateSet) -> tuple[bool, list[Message]]:
    """Test line shapes from elsewhere against this spectrum, whatever their yields.

    Returns whether they are valid, and any warning.
    """
    counts = chosen.counts
    expected = np.einsum("cj,cjb->cb", chosen.yields, chosen.templates.probabilities)
    goodness = goodness_of_counts(counts, expected)
    misplaced = goodness.misplaced.sum() / counts.sum()
    by_chance = np.sqrt(goodness.noise.sum()) / counts.sum()
    if misplaced < max(MISFIT, 4 * by_chance):
        return True, []
    return not is_gross(misplaced, by_chance), [
        Message(
            "foreign-misfit",
            f"the given templates of {', '.join(chosen.templates.species)} do not describe these tracks: "
            f"{misplaced:.1%} are misplaced, which biases the moments",
            "Fit these data",
        )
    ]


def _outside_range_warnings(templates: Templates) -> list[Message]:
    """Return a warning for each species of which a noticeable share lies outside the signal range."""
    is_lower_limit = dict(zip(templates.species, beyond_estimate(templates), strict=True))
    messages = []
    for name, share in outside_range(templates).items():
        if share > _LOST_SHARE:
            amount = f"at least {share:.1%}" if is_lower_limit[name] else f"{share:.1%}"
            statement = f"{amount} of {name} lies outside the signal range and is not counted"
            remedy = "Widen the range, or leave out the momenta at which its peak lies beyond it"
            messages.append(Message("outside-range", statement, remedy))
    return messages


def with_warnings(
    fits: dict[int, ClassFit], sets: dict[int, TemplateSet], warnings: Sequence[Message], files: Sequence[str]
) -> Fitted:
    """Judge each fit, and return the outcome of the stage with the warnings of all classes."""
    messages = []
    all_valid = True
    for i, entry in fits.items():
        if entry.fit:
            valid = entry.fit.valid
            texts = list(entry.fit.warnings)
        else:
            valid, texts = _judge_given_templates(sets[i])
        if not valid:
            names = ", ".join(entry.templates.species)
            texts.insert(
                0, Message("not-valid", f"the fit of {names} is not valid", "Do not use these results")
            )
        # Moments are corrected for this loss, but the yields of a fit alone are those inside the range.
        if not sets:
            texts += _outside_range_warnings(entry.templates)
        messages += [(describe(entry.label), text) for text in texts]
        all_valid &= valid
    notes = common_notes([entry.fit for entry in fits.values() if entry.fit])
    return Fitted(
        fits=fits,
        sets=sets,
        valid=all_valid,
        warnings=(*warnings, *located(messages, len(fits))),
        files=tuple(files),
        notes=notes,
    )


def fit_tracks(
    settings: FitSettings,
    sample: Sample,
    calibration: Calibration,
    *,
    start: Fitted | None = None,
    rough: bool = False,
) -> Fitted:
    """Fit the spectra of a sample, or take the templates from elsewhere.

    `start` is an earlier outcome that gives start values, for the classes that it shares with this one.
    `rough` says that the errors of single cells and parameters of a joint fit will not be read.
    """
    counts = sample.run(Counting(settings.binning, settings.set_of_class))
    totals = {i: total for i, total in enumerate(total_of(counts).astype(np.int64)) if total.any()}
    found: dict[int, tuple[fitting.Fit, TemplateReplicas | None]] = {}
    tuning = None
    if settings.model is not None:
        found, tuning = _fit_classes(settings, counts, totals, calibration, start=start, rough=rough)
    fits = {}
    sets = {}
    for i, total in totals.items():
        label = settings.labels[i]
        fit, replicas = found.get(i, (None, None))
        templates = fit.templates if fit else settings.templates[i]
        if templates is None:
            raise ConfigError(f"there are no templates for the class {describe(label)}")
        fits[i] = ClassFit(label=label, templates=templates, counts=total, fit=fit, replicas=replicas)
        if settings.errors:
            sets[i] = TemplateSet(templates, total, replicas, f"templates {describe(label)}".strip())
    return replace(with_warnings(fits, sets, calibration.warnings, calibration.files), tuning=tuning)


def _fit_classes(
    settings: FitSettings,
    counts: np.ndarray,
    totals: dict[int, np.ndarray],
    calibration: Calibration,
    *,
    start: Fitted | None,
    rough: bool,
) -> tuple[dict[int, tuple[fitting.Fit, TemplateReplicas | None]], Tuning | None]:
    """Fit each set that has tracks, jointly if the model allows it.

    `counts` is (subsamples, sets, cells, bins), and `totals` holds its sums over the subsamples. Returns the
    fit of each set, with its replicas if moments are to follow, and the tuning of a joint fit.
    """
    model = settings.model
    assert model is not None
    indices = list(totals)
    names = [describe(settings.labels[i]) for i in totals]
    spectra = [counting.as_histogram(settings.binning, total) for total in totals.values()]
    starts = settings.starts
    if start:
        starts = {describe(entry.label): entry.templates for entry in start.fits.values()}
    joint = None
    if len(names) > 1 and settings.jointly and can_share(model, calibration.spectra):
        tuning = start.tuning if start else None
        with stage(f"Fitting {len(names)} classes") as advance:
            by_name = dict(zip(names, spectra, strict=True))
            joint = fit_classes(by_name, model, starts=starts, tuning=tuning, progress=advance, rough=rough)
            if settings.errors == "jackknife":
                shifts = joint_replicas(joint, lambda k: counts[:, indices[k]])
                with_replicas = zip(joint.fits, shifts, strict=True)
                return dict(zip(indices, with_replicas, strict=True)), joint.tuning
    found = {}
    for k, (i, name, spectrum) in enumerate(zip(indices, names, spectra, strict=True)):
        with stage(f"Fitting {name}") as advance, naming(name):
            if joint:
                fit = joint.fits[k]
            else:
                fit = fitting.fit(
                    spectrum, model, calibration=calibration.spectra, start=starts.get(name), progress=advance
                )
            replicas = None
            if settings.errors:
                alone = settings.errors == "subsamples"
                replicas = fitting.replicas(fit, counts[:, i], calibration.subsamples, alone=alone)
        found[i] = fit, replicas
    return found, joint.tuning if joint else None


def fit_histogram(
    spectrum: bh.Histogram, model: fitting.Model, calibration: Calibration, start: Templates | None = None
) -> Fitted:
    """Fit an existing histogram."""
    with stage("Fitting") as advance:
        fit = fitting.fit(spectrum, model, calibration=calibration.spectra, start=start, progress=advance)
    counts = flatten(spectrum, len(fit.templates.signals), spectrum.values(flow=True))
    fits = {0: ClassFit({}, fit.templates, counts, fit)}
    return with_warnings(fits, sets={}, warnings=calibration.warnings, files=calibration.files)
