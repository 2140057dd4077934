"""The fit of one variation: made, stored, or derived from another by shifting a parameter."""

from __future__ import annotations

import json
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import boost_histogram as bh
import numpy as np

from idfit import fitting
from idfit.errors import ConfigError
from idfit.events.counting import as_histogram
from idfit.events.tally import Tally
from idfit.fitting.classes import can_share
from idfit.fitting.optimize.global_fit import Tuning
from idfit.fitting.record import SavedFit, summary_of
from idfit.io.json_files import plain
from idfit.io.spectra_files import read_spectra, write_spectra
from idfit.moments.weights.identities import TemplateSet
from idfit.pipeline.calibration import Calibration
from idfit.pipeline.samples import Counting, Sample
from idfit.pipeline.stages.fit import Fitted, fit_tracks, with_warnings
from idfit.pipeline.stages.settings import FitSettings
from idfit.results.result import ClassFit
from idfit.studies.variations import ParameterShift
from idfit.templates import TemplateReplicas, Templates
from idfit.templates.shifts import relative_error, scaled, slots_named, with_yields
from idfit.utilities import Message, did_you_mean, in_threads

Quality = list[dict[str, Any]]
_QUALITY_KEYS = ("valid", "chi2", "ndf", "misplaced", "yields")


@dataclass(frozen=True, eq=False)
class StoredFit:
    """What a study keeps of the fits of one analysis."""

    fitted: Fitted
    quality: Quality
    """The goodness of fit of each class that was fitted."""
    errors: dict[int, np.ndarray]
    """The errors of the fit parameters, for each set of templates."""

    @classmethod
    def of(cls, fitted: Fitted) -> StoredFit:
        quality, errors = [], {}
        for i, entry in fitted.fits.items():
            errors[i] = np.linalg.norm(entry.templates.deviations, axis=0)
            if entry.fit:
                summary = summary_of(entry.fit)
                quality.append({"class": entry.label, **{key: summary[key] for key in _QUALITY_KEYS}})
                # The deviations of a large fit are random draws; the summary has its main errors exactly.
                for number, name in enumerate(entry.templates.names):
                    if name in summary["parameters"]:
                        errors[i][number] = summary["parameters"][name]["error"]
        fits = {
            i: replace(entry, fit=entry.fit and SavedFit.of(entry.fit)) for i, entry in fitted.fits.items()
        }
        sets = dict(fitted.sets)
        for i in (i for i in fits if fits[i].templates.model_changes):
            # Only the nominal has an error_model, and that is analysed with its whole fit.
            templates = replace(fits[i].templates, model_changes={})
            fits[i], sets[i] = replace(fits[i], templates=templates), replace(sets[i], templates=templates)
        return cls(replace(fitted, fits=fits, sets=sets), plain(quality), errors)

    def save(self, folder: Path) -> None:
        arrays: dict[str, Any] = {}
        sets = {}
        encoded = in_threads(lambda chosen: chosen.templates.to_dict(), self.fitted.sets.values())
        for (i, chosen), templates in zip(self.fitted.sets.items(), encoded, strict=True):
            assert chosen.replicas is not None
            independent = chosen.replicas.independent
            arrays |= {
                f"{i} counts": chosen.counts,
                f"{i} errors": self.errors[i],
                f"{i} subsamples": chosen.replicas.subsamples,
                f"{i} independent": np.array(list(independent.values())),
            }
            sets[i] = {
                "class": self.fitted.fits[i].label,
                "origin": chosen.origin,
                "independent": list(independent),
                "templates": templates,
            }
        if tuning := self.fitted.tuning:
            arrays |= {"sigma": tuning.sigma, "roughness": tuning.roughness}
        np.savez(folder / "fit.npz", **arrays)
        write_spectra(folder / "spectra.npz", list(self.fitted.fits.values()))
        content = {
            "valid": self.fitted.valid,
            "warnings": list(map(vars, self.fitted.warnings)),
            "notes": list(map(vars, self.fitted.notes)),
            "quality": self.quality,
            "pooled": tuning and tuning.templates.to_dict(),
        }
        (folder / "fit.json").write_text(json.dumps({**content, "sets": sets}), encoding="utf-8")

    @classmethod
    def load(cls, folder: Path) -> StoredFit:
        content = json.loads((folder / "fit.json").read_bytes())
        fits, sets, errors = {}, {}, {}
        with np.load(folder / "fit.npz", allow_pickle=False) as arrays:
            for key, stored in content["sets"].items():
                i = int(key)
                templates = Templates.from_dict(stored["templates"])
                counts = arrays[f"{key} counts"]
                independent = dict(zip(stored["independent"], arrays[f"{i} independent"], strict=True))
                replicas = TemplateReplicas(arrays[f"{i} subsamples"], independent)
                fits[i] = ClassFit(stored["class"], templates, counts)
                errors[i] = arrays[f"{i} errors"]
                sets[i] = TemplateSet(templates, counts, replicas, stored["origin"])
            known = [(entry.label, entry.templates) for entry in fits.values()]
            fits = dict(zip(fits, read_spectra(folder / "spectra.npz", known).fits, strict=True))
            pooled = content["pooled"]
            tuning = None
            if pooled:
                tuning = Tuning(Templates.from_dict(pooled), arrays["sigma"], arrays["roughness"])
        return cls(
            Fitted(
                fits=fits,
                sets=sets,
                valid=content["valid"],
                warnings=Message.of(content["warnings"]),
                files=(),
                notes=Message.of(content["notes"]),
                tuning=tuning,
            ),
            content["quality"],
            errors,
        )


@dataclass(frozen=True)
class CountedSample:
    """A sample of which only the spectra are left, so that a fit of them can be made anywhere."""

    counts: np.ndarray
    tally: Tally
    warnings: tuple[Message, ...] = ()

    def run(self, job: Any) -> Any:
        if not isinstance(job, Counting):
            raise TypeError(f"a fit made the pass {type(job).__name__}, and has only its spectra")
        return self.counts


def fit_stage(
    settings: FitSettings, sample: Sample, calibration: Calibration, start: StoredFit | None, rough: bool
) -> StoredFit:
    """Fit from the values of `start`, and from scratch if there are none or that gives no valid fit."""
    if start is not None:
        try:
            fitted = fit_tracks(settings, sample, calibration, start=start.fitted, rough=rough)
            if fitted.valid:
                return StoredFit.of(fitted)
        except fitting.FitError:
            pass
    return StoredFit.of(fit_tracks(settings, sample, calibration, rough=rough))


def _parameter_positions(templates: Templates, parameter: str) -> np.ndarray:
    """Return the positions of a parameter in the templates: in all cells, unless its name gives one."""
    stems = [name.rpartition("[")[0] or name for name in templates.names]
    chosen = np.flatnonzero([parameter in pair for pair in zip(templates.names, stems, strict=True)])
    if not len(chosen):
        known = list(dict.fromkeys(stems))
        more = ", …" if len(known) > 30 else ""
        raise ConfigError(
            f"the fit has no parameter '{parameter}'{did_you_mean(parameter, known)} "
            f"It has {', '.join(known[:30])}{more}"
        )
    return chosen


def _held_fit(
    spectrum: bh.Histogram,
    model: fitting.Model,
    calibration: Calibration,
    start: Templates,
    chosen: np.ndarray,
    shift: ParameterShift,
    values: np.ndarray,
) -> fitting.Fit:
    """The fit with the `chosen` parameters held at their `values`."""
    held = {**model.held, **{start.names[n]: float(values[n]) for n in chosen}}
    fit = fitting.fit(spectrum, replace(model, held=held), calibration=calibration.spectra, start=start)
    if fit.templates.names != start.names:
        raise ConfigError(
            f"with {shift.parameter} held the fit has other parameters: set shift.refit = false"
        )
    return fit


def _with_moved_peaks(before: TemplateSet, slots: np.ndarray, shift: ParameterShift) -> TemplateSet:
    """Move the peaks or widths themselves, since the other parameters of a law would undo a move of one."""
    step = shift.relative + (shift.sigmas * relative_error(before.templates, slots) if shift.sigmas else 0)
    if shift.sigmas and not step:
        raise ConfigError(f"{shift.parameter} is fixed, and has no error, so this shift does not move it")
    if step <= -1:
        raise ConfigError(f"{shift.parameter} cannot be lowered by {-step:.0%}")
    moved = scaled(before.templates, slots, 1 + step)
    if shift.refit and step:
        moved = with_yields(moved, TemplateSet(moved, before.counts).yields)
    return replace(before, templates=moved)


def shifted(
    stage: StoredFit, shift: ParameterShift, settings: FitSettings, calibration: Calibration
) -> StoredFit:
    """The templates with one parameter moved from its fitted value, in every class."""
    if shift.refit and settings.model is None:
        raise ConfigError("templates from elsewhere cannot be refitted: set shift.refit = false")
    fits, sets = {}, {}
    for i, before in stage.fitted.sets.items():
        templates = before.templates
        fit = None
        if (slots := slots_named(templates, shift.parameter)) is not None:
            sets[i] = _with_moved_peaks(before, slots, shift)
            fits[i] = ClassFit(stage.fitted.fits[i].label, sets[i].templates, before.counts)
            continue
        chosen = _parameter_positions(templates, shift.parameter)
        step = np.zeros(len(templates.parameters))
        step[chosen] = shift.relative * templates.parameters[chosen] + shift.sigmas * stage.errors[i][chosen]
        if not step.any() and (shift.relative or shift.sigmas):
            why = "is zero" if shift.relative else "is fixed, and has no error"
            raise ConfigError(f"{shift.parameter} {why}, so this shift does not move it")
        moved = templates.moved(step)
        if shift.refit and settings.model is not None and step.any():
            spectrum = as_histogram(settings.binning, before.counts)
            refit = partial(
                _held_fit, spectrum, settings.model, calibration, templates, np.flatnonzero(step), shift
            )
            fit = refit(moved.parameters)
            moved = fit.templates
            if len(stage.fitted.sets) > 1 and can_share(settings.model, calibration.spectra):
                # A class fitted alone differs from the joint fit, and that is no part of the shift.
                unmoved = refit(templates.parameters)
                moved = templates.moved(moved.parameters - unmoved.templates.parameters)
                fit = fit if unmoved.valid else unmoved
        fits[i] = ClassFit(stage.fitted.fits[i].label, moved, before.counts, fit)
        sets[i] = replace(before, templates=moved, replicas=_shifted_replicas(before.replicas, chosen, shift))
    outcome = StoredFit.of(with_warnings(fits, sets, (), ()))
    if outcome.quality:
        return outcome
    return replace(outcome, fitted=replace(outcome.fitted, valid=stage.fitted.valid))


def _shifted_replicas(
    replicas: TemplateReplicas | None, chosen: np.ndarray, shift: ParameterShift
) -> TemplateReplicas | None:
    """Return the replicas of shifted templates, in which the parameter varies as in the unshifted fit.

    A shift starts from the fitted value, and so follows it from one replica to the next. The replicas of the
    fit that fixes the parameter would keep it constant, and so put the whole error of the parameter into the
    error of the shift.
    """
    if replicas is None:
        return None
    scale = np.ones(replicas.subsamples.shape[1])
    scale[chosen] += shift.relative
    return TemplateReplicas(
        replicas.subsamples * scale, {name: steps * scale for name, steps in replicas.independent.items()}
    )


def for_plots(entry: ClassFit) -> ClassFit:
    """The fit of a variation as a study keeps it, without its large replicas and uncertainty."""
    templates = replace(entry.templates, deviations=entry.templates.deviations[:0], model_changes={})
    fit = replace(entry.fit, templates=templates) if entry.fit else None
    return ClassFit(entry.label, templates, fit.counts if fit else entry.counts, fit)
