"""The stages in order, from a sample or a histogram to a result."""

from __future__ import annotations

import os
import platform
import sys
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

from idfit import __version__
from idfit.checks import cell_limits, missing_species
from idfit.events.reading.origin import origin_of
from idfit.fitting import Fit
from idfit.io.json_files import plain
from idfit.pipeline.calibration import read_calibration
from idfit.pipeline.histogram_input import read_spectrum
from idfit.pipeline.job import Job
from idfit.pipeline.plan import Plan
from idfit.pipeline.samples import Sample, WithPasses, require_whole_events
from idfit.pipeline.stages.checks import EventChecks
from idfit.pipeline.stages.fit import Fitted, fit_histogram, fit_tracks, outside_range
from idfit.pipeline.stages.moments import Solved, solve_moments
from idfit.pipeline.stages.settings import CheckSettings, MomentSettings
from idfit.progress import stage
from idfit.results.findings import Finding, as_warnings
from idfit.results.result import Result
from idfit.templates import Templates
from idfit.utilities import Message

_LIBRARIES = ("numpy", "scipy", "iminuit", "boost_histogram", "uproot", "numba")


def analyse(plan: Plan, sample: Sample, fitted: Fitted | None = None, *, checks: bool = True) -> Result:
    """Run all stages after the reading. The fit is skipped if its outcome is given as `fitted`."""
    config = plan.job.config
    if fitted is None:
        calibration = read_calibration(plan.samples, plan.binning, plan.job.memory)
        fitted = fit_tracks(plan.fit, sample, calibration)
    checks = checks and config.checks.enabled
    findings = _check_fits(fitted) if checks else []
    record: dict[str, Any] = {
        "input": {
            "files": _file_records([*plan.source.files, *plan.source.event_files]),
            **sample.tally.summary(),
        }
    }
    solved = None
    if plan.moments:
        require_whole_events(plan.source, sample.tally)
        origin = origin_of(plan.source, plan.binning)
        check_settings = plan.checks if checks else None
        solved, event_findings = _solve_and_check(
            plan.moments, sample, fitted, checks=check_settings, origin=origin
        )
        if solved.true_spectra:
            fits = {i: replace(entry, truth=solved.true_spectra[i]) for i, entry in fitted.fits.items()}
            fitted = replace(fitted, fits=fits)
        if percentiles := plan.moments.classes.percentiles:
            record["percentiles"] = percentiles
        findings += event_findings
        method, *others = (request.method.name for request in plan.moments.requests)
        record |= {"method": method, "errors": config.moments.errors, "subsamples": plan.binning.subsamples}
        if others:
            record["other_method"] = others[0]
    if plan.templates_file:
        record["templates"] = _file_records([plan.templates_file])[0]
    return _assemble_result(
        plan.job, fitted, solved, findings=findings, input_warnings=sample.warnings, details=record
    )


def _solve_and_check(
    settings: MomentSettings,
    sample: Sample,
    fitted: Fitted,
    *,
    checks: CheckSettings | None,
    origin: frozenset[int],
) -> tuple[Solved, list[Finding]]:
    """Solve for the moments, and run the checks that look at events in the same round over them."""
    with stage("Solving for the moments"):
        checker = EventChecks(checks, settings, fitted) if checks else None
        sample = WithPasses(sample, checks=checker.census_pass if checker else None)
        solved = solve_moments(settings, sample, fitted, checks=checks, origin=origin)
    check_sums = sample.outcome("checks") if checker else None
    if not checker or not check_sums:
        return solved, []
    with stage("Checking the assumptions"):
        return solved, [*checker.findings(check_sums, solved), *cell_limits.check(settings.binning)]


def analyse_histogram(job: Job, start: Templates | None = None) -> Result:
    """Fit a spectrum that is given as a histogram. `start` gives the start values."""
    model = job.model
    given = read_spectrum(job)
    calibration = read_calibration(job.samples, given.binning, job.memory)
    fitted = fit_histogram(given.spectrum, model, calibration, start)
    record = {"input": {**given.record, "files": _file_records(given.record["files"])}}
    findings = _check_fits(fitted) if job.config.checks.enabled else []
    return _assemble_result(
        job, fitted, solved=None, findings=findings, input_warnings=given.warnings, details=record
    )


def _check_fits(fitted: Fitted) -> list[Finding]:
    """Look for a missing species in each valid fit."""
    fits = ((entry.label, entry.fit) for entry in fitted.fits.values())
    return [missing_species.check(label, fit) for label, fit in fits if isinstance(fit, Fit) and fit.valid]


def _loaded_libraries() -> dict[str, str]:
    """Return the version of each numerical library that has been imported."""
    return {name: sys.modules[name].__version__ for name in _LIBRARIES if name in sys.modules}


def _file_records(files: Iterable[str]) -> list[dict[str, Any]]:
    return [
        {"path": name, "bytes": os.path.getsize(name) if os.path.exists(name) else None} for name in files
    ]


def _assemble_result(
    job: Job,
    fitted: Fitted,
    solved: Solved | None,
    *,
    findings: Iterable[Finding],
    input_warnings: Iterable[Message],
    details: Mapping[str, Any],
) -> Result:
    """Collect the outcomes of all stages. `solved` is None after a fit alone; `details` join the record."""
    fits = tuple(fitted.fits.values())
    findings = tuple(finding for finding in findings if finding.name not in job.config.checks.skip)
    warnings = [*input_warnings, *as_warnings(findings), *fitted.warnings]
    notes = list(fitted.notes)
    if solved:
        warnings += solved.warnings
        notes += solved.notes
    record = {
        "seed": job.config.moments.seed,
        **details,
        "calibration": _file_records(fitted.files),
        "outside_range": [{"class": entry.label, "shares": outside_range(entry.templates)} for entry in fits],
        "versions": {"idfit": __version__, "python": platform.python_version(), **_loaded_libraries()},
        "config": job.table,
    }
    species = tuple(job.config.species)
    if not species:
        species = tuple(name for name in fits[0].templates.species if name != "background")
    return Result(
        species=species,
        classes=solved.classes if solved else (),
        scan=solved.scan if solved else (),
        fits=fits,
        valid=fitted.valid,
        warnings=tuple(dict.fromkeys(warnings)),
        record=plain(record),
        w_sample=solved.w_sample if solved else None,
        notes=tuple(dict.fromkeys(notes)),
        findings=findings,
    )
