"""results.json, fit.json and replicas.npz, and the way back from them to a `Result`."""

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
_MOST_INDENTED = 2000
_TEMPLATES = {False: "templates.json", True: "given_templates.json"}
"""The file of the templates, by whether they came from elsewhere."""
RUN_FILES = ("results.json", "replicas.npz", "fit.json", "spectra.npz", _TEMPLATES[True])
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


def _beside(name: str, estimate: Estimate, other: Estimate) -> dict[str, Any]:
    """Another value of a result, and the difference from it with its paired error."""
    (alone, difference), prefix = records([other, estimate - other]), _DIFFERENCES[name]
    return {name: alone, prefix: difference["value"], f"{prefix}_error": difference["error"]}


def _pairs_content(entry: ClassResult) -> dict[str, Any]:
    content: dict[str, Any] = {
        name: {"separation": table.separation, "values": {text: [] for text in table.values}}
        for name, table in entry.pairs.items()
    }
    for point in entry.pair_points:
        value: dict[str, Any] = {
            **dict.fromkeys(("value", *_ERRORS)),
            "undefined": "no pair of bins has particles",
        }
        if point.estimate is not None:
            value = records([point.estimate])[0] | (
                {} if point.truth is None else _beside("truth", point.estimate, point.truth)
            )
        content[point.table]["values"][point.observable].append(value)
    return content


def _entry_content(entry: ClassResult) -> dict[str, Any]:
    values: dict[str, dict[str, Any]] = dict(
        zip(entry.values, records(list(entry.values.values())), strict=True)
    )
    for key, estimate in entry.values.items():
        for name, moments in entry.cross_checks.items():
            if (other := estimate_in(moments, key)) is not None:
                values[key] |= _beside(name, estimate, other)
        if entry.uncorrected is not None:
            before = estimate_in(entry.uncorrected, key)
            values[key] |= {
                "uncorrected": before and before.value,
                "uncorrected_error": before and before.error,
            }
    values |= {
        key: {**dict.fromkeys(("value", *_ERRORS)), "undefined": why} for key, why in entry.undefined.items()
    }
    content: dict[str, Any] = {
        "class": entry.label,
        **({"acceptance": entry.acceptance} if entry.acceptance else {}),
    }
    content |= {"events": entry.events, "values": values}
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


def _head(result: Result) -> dict[str, Any]:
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
    """What results.json holds."""
    return {
        **_head(result),
        "results": [_entry_content(entry) for entry in result.classes],
        **({"scan": [_entry_content(entry) for entry in result.scan]} if result.scan else {}),
        **result.record,
    }


def _summed(model_errors: list[Any]) -> float | None:
    """Classes share their model, so a fault of it moves their yields together."""
    return None if None in model_errors else sum(model_errors)


def fit_content(result: Result) -> dict[str, Any]:
    """What fit.json holds. The yields are summed over the classes."""
    summaries = [{"class": entry.label, **entry.fit.summary()} for entry in result.fits if entry.fit]
    yields: dict[str, dict[str, Any]] = {
        name: {
            "value": sum(summary["yields"][name]["value"] for summary in summaries),
            "error": math.hypot(*(summary["yields"][name]["error"] for summary in summaries)),
            "error_model": _summed([summary["yields"][name]["error_model"] for summary in summaries]),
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
        **_head(result),
        "yields": yields,
        "includes": {name: found for name, found in includes.items() if found},
        "fits": summaries,
        **result.record,
    }


def _stored_moments(result: Result) -> Iterator[tuple[str, Moments]]:
    for i, entry in enumerate((*result.classes, *result.scan)):
        kinds = {"moments": entry.moments, "other": entry.other_method, "uncorrected": entry.uncorrected}
        for kind, moments in {**kinds, "cuts": entry.cross_checks.get("cuts"), "truth": entry.truth}.items():
            if moments is not None:
                yield f"{i}/{kind}/", moments


def save(result: Result, folder: Path) -> dict[str, Any]:
    """Write the moments, and return the content of results.json."""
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
    many = sum(len(entry.values) for entry in (*result.classes, *result.scan)) > _MOST_INDENTED
    write_json(folder / "results.json", content, indent=None if many else 1)
    return content


def typed_messages(content: Mapping[str, Any], key: str) -> tuple[Message, ...]:
    """The warnings or notes of a file. Releases before 0.3 stored only their text."""
    typed = {str(message): message for message in Message.of(content.get("messages", ()))}
    return tuple(typed.get(text) or Message("", text) for text in content.get(key, ()))


def save_fits(result: Result, folder: Path) -> None:
    """Write the templates and the spectra, so that every plot can be drawn from the folder."""
    if any(entry.fit for entry in result.fits):
        write_json(folder / "fit.json", fit_content(result))
    if result.fits:
        # Templates from elsewhere may be this folder's templates.json, which must stay as it is.
        name = _TEMPLATES[not any(entry.fit for entry in result.fits)]
        write_templates(folder / name, [(entry.label, entry.templates) for entry in result.fits])
        evidence = [finding.evidence for finding in result.findings]
        write_spectra(folder / "spectra.npz", result.fits, evidence, result.w_sample)


def load_result(folder: Path) -> Result:
    """The run or the fit in a folder. That of an earlier release has no spectra, and so no fits."""
    has_moments = (folder / "results.json").exists() or not (folder / "fit.json").exists()
    content = read_json(folder / ("results.json" if has_moments else "fit.json"), FORMAT)
    try:
        entries = _entries(content, folder / "replicas.npz") if has_moments else []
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
        given = folder / _TEMPLATES[True]
        templates = read_templates(given if given.exists() else folder / _TEMPLATES[False])
        stored = read_spectra(folder / "spectra.npz", templates)
        findings = [
            replace(each, evidence=x) for each, x in zip(result.findings, stored.evidence, strict=True)
        ]
        return replace(result, fits=stored.fits, findings=tuple(findings), w_sample=stored.w_sample)
    except ConfigError:
        raise
    except (KeyError, IndexError, TypeError, ValueError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        raise ConfigError(f"the results in {folder} are damaged ({error!r})") from None


def _entries(content: dict[str, Any], path: Path) -> list[ClassResult]:
    with path.open("rb") as file, np.load(file, allow_pickle=False) as stored:
        arrays = dict(stored)
    check_format({"format": arrays["format"].item()}, FORMAT, path)
    return [_entry(i, each, arrays) for i, each in enumerate([*content["results"], *content.get("scan", ())])]


def _entry(number: int, content: dict[str, Any], arrays: dict[str, np.ndarray]) -> ClassResult:
    def stored(kind: str) -> Moments | None:
        selected = under(f"{number}/{kind}/", arrays)
        return from_arrays(selected) if selected else None

    moments, counted, values = stored("moments"), stored("cuts"), content["values"]
    if moments is None and values:
        raise ValueError("replicas.npz lacks a class of results.json")
    if moments and not all(
        math.isclose(moments[key].value, values[key]["value"], rel_tol=1e-9) for key in moments
    ):
        raise ValueError("replicas.npz and results.json come from different runs")
    return ClassResult(
        content["class"],
        content["events"],
        moments,
        tuple(key for key in values if key not in (moments or ())),
        content.get("acceptance", {}),
        stored("other"),
        np.array(content["w_matrix"]) if "w_matrix" in content else None,
        stored("uncorrected"),
        None if counted is None else CutCounts(counted, **content["cuts"]),
        stored("truth"),
        read_pairs(content.get("pairs", {}), under(f"{number}/pairs/", arrays)),
    )
