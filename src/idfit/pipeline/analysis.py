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
    """All stages after the reading; without the fit, if `fitted` is given."""
    config = plan.job.config
    if fitted is None:
        fitted = fit_tracks(plan.fit, sample, read_calibration(plan.samples, plan.binning, plan.job.memory))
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
        solved, found = _moments(plan.moments, plan.checks if checks else None, sample, fitted, origin)
        if solved.true_spectra:
            fits = {i: replace(entry, truth=solved.true_spectra[i]) for i, entry in fitted.fits.items()}
            fitted = replace(fitted, fits=fits)
        if percentiles := plan.moments.classes.percentiles:
            record["percentiles"] = percentiles
        findings += found
        method, *others = (request.method.name for request in plan.moments.requests)
        record |= {"method": method, "errors": config.moments.errors, "subsamples": plan.binning.subsamples}
        if others:
            record["other_method"] = others[0]
    if plan.templates_file:
        record["templates"] = _file_records([plan.templates_file])[0]
    return _result(plan.job, fitted, solved, findings, sample.warnings, record)


def _moments(
    settings: MomentSettings,
    checks: CheckSettings | None,
    sample: Sample,
    fitted: Fitted,
    origin: frozenset[int],
) -> tuple[Solved, list[Finding]]:
    with stage("Solving for the moments"):
        checker = EventChecks(checks, settings, fitted) if checks else None
        sample = WithPasses(sample, checks=checker.census_pass if checker else None)
        solved = solve_moments(settings, sample, fitted, checks=checks, origin=origin)
    if not (checker and (census := sample.outcome("checks"))):
        return solved, []
    with stage("Checking the assumptions"):
        return solved, [*checker.findings(census, solved), *cell_limits.check(settings.binning)]


def analyse_histogram(job: Job, start: Templates | None = None) -> Result:
    """The fit of a spectrum that exists as a histogram."""
    model, given = job.model, read_spectrum(job)
    fitted = fit_histogram(
        given.spectrum, model, read_calibration(job.samples, given.binning, job.memory), start
    )
    record = {"input": {**given.record, "files": _file_records(given.record["files"])}}
    findings = _check_fits(fitted) if job.config.checks.enabled else []
    return _result(job, fitted, None, findings, given.warnings, record)


def _check_fits(fitted: Fitted) -> list[Finding]:
    fits = ((entry.label, entry.fit) for entry in fitted.fits.values())
    return [missing_species.check(label, fit) for label, fit in fits if isinstance(fit, Fit) and fit.valid]


def _loaded_libraries() -> dict[str, str]:
    """The versions that a result records."""
    return {name: sys.modules[name].__version__ for name in _LIBRARIES if name in sys.modules}


def _file_records(files: Iterable[str]) -> list[dict[str, Any]]:
    return [
        {"path": name, "bytes": os.path.getsize(name) if os.path.exists(name) else None} for name in files
    ]


def _result(
    job: Job,
    fitted: Fitted,
    solved: Solved | None,
    findings: Iterable[Finding],
    doubts: Iterable[Message],
    details: Mapping[str, Any],
) -> Result:
    fits = tuple(fitted.fits.values())
    findings = tuple(finding for finding in findings if finding.name not in job.config.checks.skip)
    messages = [*doubts, *as_warnings(findings), *fitted.warnings, *(solved.warnings if solved else ())]
    record = {
        "seed": job.config.moments.seed,
        **details,
        "calibration": _file_records(fitted.files),
        "outside_range": [{"class": entry.label, "shares": outside_range(entry.templates)} for entry in fits],
        "versions": {"idfit": __version__, "python": platform.python_version(), **_loaded_libraries()},
        "config": job.table,
    }
    return Result(
        tuple(job.config.species)
        or tuple(name for name in fits[0].templates.species if name != "background"),
        solved.classes if solved else (),
        solved.scan if solved else (),
        fits,
        fitted.valid,
        tuple(dict.fromkeys(messages)),
        plain(record),
        solved.w_sample if solved else None,
        tuple(dict.fromkeys([*fitted.notes, *(solved.notes if solved else ())])),
        findings,
    )
