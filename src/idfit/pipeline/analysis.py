"""The stages in order, from a sample or a histogram to a result."""

from __future__ import annotations

import os
import platform
import sys
from collections.abc import Iterable, Mapping
from typing import Any

from idfit import __version__
from idfit.checks import cell_limits, missing_species
from idfit.io.json_files import plain
from idfit.pipeline.plan import Job, Plan
from idfit.pipeline.samples import Sample, WithPasses
from idfit.pipeline.stages.checks import EventChecks
from idfit.pipeline.stages.fit import Fitted, fit_histogram, fit_tracks, outside_range
from idfit.pipeline.stages.moments import Solved, solve_moments
from idfit.progress import stage
from idfit.results.findings import Finding, as_warnings
from idfit.results.result import Result

_LIBRARIES = ("numpy", "scipy", "iminuit", "boost_histogram", "uproot", "numba")


def analyse(plan: Plan, sample: Sample, fitted: Fitted | None = None, *, checks: bool = True) -> Result:
    """All stages after the reading; without the fit, if `fitted` is given."""
    fitted = fitted or fit_tracks(plan, sample)
    checks, solved = checks and plan.job.config.checks.enabled, None
    findings = _check_fits(fitted) if checks else []
    if plan.requests:
        with stage("Solving for the moments"):
            checker = EventChecks(plan, fitted) if checks else None
            sample = WithPasses(sample, checks=checker.census_pass if checker else None)
            solved = solve_moments(plan, sample, fitted, checked=checks)
        if checker and (census := sample.outcome("checks")):
            with stage("Checking the assumptions"):
                findings += [*checker.findings(census, solved), *cell_limits.check(plan.binning)]
    source, moments = plan.source, plan.job.config.moments
    record: dict[str, Any] = {
        "input": {"files": _file_records([*source.files, *source.event_files]), **sample.tally.summary()}
    }
    if solved:
        record |= {"method": moments.method, "errors": moments.errors, "subsamples": plan.binning.subsamples}
    if len(plan.requests) > 1:
        record["other_method"] = plan.requests[1].method.name
    if plan.templates_file:
        record["templates"] = _file_records([plan.templates_file])[0]
    return _result(plan.job, fitted, solved, findings, sample.warnings, record)


def analyse_histogram(job: Job) -> Result:
    """The fit of a spectrum that exists as a histogram."""
    fitted, given = fit_histogram(job)
    record = {"input": {**given, "files": _file_records(given["files"])}}
    return _result(job, fitted, None, _check_fits(fitted) if job.config.checks.enabled else [], (), record)


def _check_fits(fitted: Fitted) -> list[Finding]:
    fits = ((entry.label, entry.fit) for entry in fitted.fits.values())
    return [missing_species.check(label, fit) for label, fit in fits if fit and fit.valid]


def loaded_libraries() -> dict[str, str]:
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
    doubts: Iterable[str],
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
        "versions": {"idfit": __version__, "python": platform.python_version(), **loaded_libraries()},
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
