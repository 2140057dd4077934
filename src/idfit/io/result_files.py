"""Writing a `Result` to results.json, fit.json and replicas.npz, and reading it back."""

from __future__ import annotations

import math
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from idfit.errors import ConfigError
from idfit.io.json_files import check_format, read_json, write_json
from idfit.io.pair_files import pair_arrays, read_pairs, under
from idfit.io.spectra_files import read_spectra, write_spectra
from idfit.io.template_files import read_templates, write_templates
from idfit.moments.cut_counting.result import CutCounts
from idfit.moments.estimate import ERROR_PARTS, Estimate, covariance_matrix, records
from idfit.moments.multiplicities import Moments, from_arrays, to_arrays
from idfit.results.classes import estimate_in
from idfit.results.findings import Finding
from idfit.results.result import ClassResult, Result
from idfit.utilities import Message

FORMAT = 1
_MAX_INDENTED_VALUES = 2000
_FITTED_TEMPLATES = "templates.json"
_GIVEN_TEMPLATES = "given_templates.json"
RUN_FILES = ("results.json", "replicas.npz", "fit.json", "spectra.npz", _GIVEN_TEMPLATES)
"""The files that describe one run or fit, and would contradict a later one."""
_RESULT_KEYS = (
    "format",
    "species",
    "valid",
    "usable",
    "warnings",
    "notes",
    "messages",
    "checks",
    "results",
    "scan",
    "yields",
    "includes",
    "fits",
)
_ERRORS = ("error", "error_total", *(part.key for part in ERROR_PARTS if not part.optional))
_DIFFERENCES = {"other_method": "difference", "cuts": "cuts_difference", "truth": "truth_difference"}


def _comparison(name: str, estimate: Estimate, other: Estimate) -> dict[str, Any]:
    """Return the stored form of a cross-check `other`, and of `estimate` − `other` with its paired error."""
    other_record, difference = records([other, estimate - other])
    prefix = _DIFFERENCES[name]
    return {name: other_record, prefix: difference["value"], f"{prefix}_error": difference["error"]}


def _undefined_content(reason: str) -> dict[str, Any]:
    return {**dict.fromkeys(("value", *_ERRORS)), "undefined": reason}


def _pairs_content(entry: ClassResult) -> dict[str, Any]:
    content: dict[str, Any] = {
        name: {"separation": table.separation, "values": {text: [] for text in table.values}}
        for name, table in entry.pairs.items()
    }
    for point in entry.pair_points:
        if point.estimate is None:
            value = _undefined_content("no pair of bins has particles")
        else:
            value = records([point.estimate])[0]
            if point.truth is not None:
                value = value | _comparison("truth", point.estimate, point.truth)
        content[point.table]["values"][point.observable].append(value)
    return content


def _values_content(entry: ClassResult) -> dict[str, dict[str, Any]]:
    """Return each moment and observable of a class with its errors and cross-checks, by key."""
    values: dict[str, dict[str, Any]] = dict(
        zip(entry.values, records(list(entry.values.values())), strict=True)
    )
    for key, estimate in entry.values.items():
        for name, moments in entry.cross_checks.items():
            if (other := estimate_in(moments, key)) is not None:
                values[key] |= _comparison(name, estimate, other)
        if entry.uncorrected is not None:
            before = estimate_in(entry.uncorrected, key)
            values[key] |= {
                "uncorrected": before and before.value,
                "uncorrected_error": before and before.error,
            }
    values |= {key: _undefined_content(reason) for key, reason in entry.undefined.items()}
    return values


def _class_content(entry: ClassResult) -> dict[str, Any]:
    content: dict[str, Any] = {"class": entry.label}
    if entry.acceptance:
        content["acceptance"] = entry.acceptance
    content |= {"events": entry.events, "values": _values_content(entry)}
    if entry.pairs:
        content["pairs"] = _pairs_content(entry)
    if entry.cuts:
        content["cuts"] = {"purity": entry.cuts.purity, "efficiency": entry.cuts.efficiency}
    if keys := [key for key in entry.headline() if key in entry.values]:
        content["covariance"] = {
            "keys": keys,
            "matrix": covariance_matrix([entry.values[key] for key in keys]),
        }
        content["w_matrix"] = entry.w_matrix
    return content


def _common_content(result: Result) -> dict[str, Any]:
    """Return the keys with which both results.json and fit.json begin."""
    return {
        "format": FORMAT,
        "species": result.species,
        "valid": result.valid,
        "usable": result.usable,
        "warnings": result.warnings,
        "notes": result.notes,
        "messages": [vars(message) for message in (*result.warnings, *result.notes)],
        "checks": result.checks,
    }


def results_content(result: Result) -> dict[str, Any]:
    """Return the content of results.json."""
    return {
        **_common_content(result),
        "results": [_class_content(entry) for entry in result.classes],
        **({"scan": [_class_content(entry) for entry in result.scan]} if result.scan else {}),
        **result.record,
    }


def _summed_model_error(model_errors: list[Any]) -> float | None:
    """Add the model errors of the classes linearly, since the classes share their model."""
    return None if None in model_errors else sum(model_errors)


def fit_content(result: Result) -> dict[str, Any]:
    """Return the content of fit.json. The yields are summed over the classes."""
    summaries = [{"class": entry.label, **entry.fit.summary()} for entry in result.fits if entry.fit]
    yields: dict[str, dict[str, Any]] = {
        name: {
            "value": sum(summary["yields"][name]["value"] for summary in summaries),
            "error": math.hypot(*(summary["yields"][name]["error"] for summary in summaries)),
            "error_model": _summed_model_error(
                [summary["yields"][name]["error_model"] for summary in summaries]
            ),
        }
        for name in summaries[0]["yields"]
    }
    for found in yields.values():
        found["error_total"] = math.hypot(found["error"], found["error_model"] or 0.0)
    includes = {
        name: list(dict.fromkeys(other for each in summaries for other in each["includes"].get(name, ())))
        for name in yields
    }
    return {
        **_common_content(result),
        "yields": yields,
        "includes": {name: found for name, found in includes.items() if found},
        "fits": summaries,
        **result.record,
    }


def _stored_moments(result: Result) -> Iterator[tuple[str, Moments]]:
    """Yield each set of moments of a result, with the prefix of its arrays in replicas.npz."""
    for i, entry in enumerate((*result.classes, *result.scan)):
        kinds = {
            "moments": entry.moments,
            "other": entry.other_method,
            "uncorrected": entry.uncorrected,
            "cuts": entry.cross_checks.get("cuts"),
            "truth": entry.truth,
        }
        for kind, moments in kinds.items():
            if moments is not None:
                yield f"{i}/{kind}/", moments


def save(result: Result, folder: Path) -> dict[str, Any]:
    """Write replicas.npz and results.json, and return the content of the latter."""
    arrays: dict[str, Any] = {
        prefix + key: array
        for prefix, moments in _stored_moments(result)
        for key, array in to_arrays(moments).items()
    }
    for number, entry in enumerate(result.classes):
        arrays |= pair_arrays(number, entry)
    np.savez(folder / "replicas.npz", format=FORMAT, **arrays)
    content = results_content(result)
    # Indenting is slow, and nobody reads so many values by eye.
    many = sum(len(entry.values) for entry in (*result.classes, *result.scan)) > _MAX_INDENTED_VALUES
    write_json(folder / "results.json", content, indent=None if many else 1)
    return content


def typed_messages(content: Mapping[str, Any], key: str) -> tuple[Message, ...]:
    """Read the "warnings" or the "notes" of a file as messages.

    Releases before 0.3 stored only their text.
    """
    typed = {str(message): message for message in Message.of(content.get("messages", ()))}
    return tuple(typed.get(text) or Message("", text) for text in content.get(key, ()))


def save_fits(result: Result, folder: Path) -> None:
    """Write the templates and the spectra, so that every plot can be drawn from the folder."""
    was_fitted = any(entry.fit for entry in result.fits)
    if was_fitted:
        write_json(folder / "fit.json", fit_content(result))
    if result.fits:
        # Templates from elsewhere may be this folder's templates.json, which must stay as it is.
        name = _FITTED_TEMPLATES if was_fitted else _GIVEN_TEMPLATES
        write_templates(folder / name, [(entry.label, entry.templates) for entry in result.fits])
        evidence = [finding.evidence for finding in result.findings]
        write_spectra(folder / "spectra.npz", result.fits, evidence, result.w_sample)


def load_result(folder: Path) -> Result:
    """Read the run or the fit in a folder.

    Early releases stored no spectra, so their results have no fits.
    """
    has_moments = (folder / "results.json").exists() or not (folder / "fit.json").exists()
    content = read_json(folder / ("results.json" if has_moments else "fit.json"), FORMAT)
    try:
        entries = _read_classes(content, folder / "replicas.npz") if has_moments else []
        classes = len(content["results"]) if has_moments else 0
        result = Result(
            species=tuple(content["species"]),
            classes=tuple(entries[:classes]),
            scan=tuple(entries[classes:]),
            fits=(),
            valid=content["valid"],
            warnings=typed_messages(content, "warnings"),
            record={key: value for key, value in content.items() if key not in _RESULT_KEYS},
            notes=typed_messages(content, "notes"),
            findings=tuple(map(Finding.from_dict, content.get("checks", ()))),
        )
        if not (folder / "spectra.npz").exists():
            return result
        given = folder / _GIVEN_TEMPLATES
        templates = read_templates(given if given.exists() else folder / _FITTED_TEMPLATES)
        stored = read_spectra(folder / "spectra.npz", templates)
        findings = [
            replace(finding, evidence=evidence)
            for finding, evidence in zip(result.findings, stored.evidence, strict=True)
        ]
        return replace(result, fits=stored.fits, findings=tuple(findings), w_sample=stored.w_sample)
    except ConfigError:
        raise
    except (KeyError, IndexError, TypeError, ValueError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        raise ConfigError(f"the results in {folder} are damaged ({error!r})") from None


def _read_classes(content: dict[str, Any], path: Path) -> list[ClassResult]:
    with path.open("rb") as file, np.load(file, allow_pickle=False) as stored:
        arrays = dict(stored)
    check_format({"format": arrays["format"].item()}, FORMAT, path)
    return [
        _read_class(i, each, arrays) for i, each in enumerate([*content["results"], *content.get("scan", ())])
    ]


def _read_class(number: int, content: dict[str, Any], arrays: dict[str, np.ndarray]) -> ClassResult:
    def stored(kind: str) -> Moments | None:
        selected = under(f"{number}/{kind}/", arrays)
        return from_arrays(selected) if selected else None

    moments = stored("moments")
    cut_moments = stored("cuts")
    values = content["values"]
    if moments is None and values:
        raise ValueError("replicas.npz lacks a class of results.json")
    if moments and not all(
        math.isclose(moments[key].value, values[key]["value"], rel_tol=1e-9) for key in moments
    ):
        raise ValueError("replicas.npz and results.json come from different runs")
    return ClassResult(
        label=content["class"],
        events=content["events"],
        moments=moments,
        observables=tuple(key for key in values if key not in (moments or ())),
        acceptance=content.get("acceptance", {}),
        other_method=stored("other"),
        w_matrix=np.array(content["w_matrix"]) if "w_matrix" in content else None,
        uncorrected=stored("uncorrected"),
        cuts=None if cut_moments is None else CutCounts(cut_moments, **content["cuts"]),
        truth=stored("truth"),
        pairs=read_pairs(content.get("pairs", {}), under(f"{number}/pairs/", arrays)),
    )
