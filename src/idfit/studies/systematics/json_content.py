"""What study.json holds."""

from __future__ import annotations

from dataclasses import asdict
from typing import Any

from idfit.io.result_files import results_content
from idfit.results.classes import ClassResult
from idfit.studies.systematics.measurements import ClassStudy, joint_covariance
from idfit.studies.systematics.outcome import Study

FORMAT = 1
MAX_COVARIED = 500
SHIFT_KEYS = ("shift", "shift_error", "significance", "counted")
Content = dict[str, Any]


def _entries(content: Content) -> list[Content]:
    return [*content["results"], *content.get("scan", ())]


def _values(content: Content, entry: ClassResult) -> dict[str, Content]:
    """The stored values of an entry by key, with those of its pair correlations."""
    tables = content.get("pairs", {}).values()
    of_pairs = [value for table in tables for series in table["values"].values() for value in series]
    return {
        **content["values"],
        **dict(zip((point.key for point in entry.pair_points), of_pairs, strict=True)),
    }


def _add_systematics(content: Content, entry: ClassStudy) -> None:
    budget = entry.full_budget
    values = _values(content, entry.nominal)
    for value in values.values():
        value["systematic"] = None
    for k, key in enumerate(entry.keys):
        values[key] |= {
            "systematic": budget.total[k],
            "systematic_up": budget.sides[0, k],
            "systematic_down": budget.sides[1, k],
            "sources": {
                name: {"up": up, "down": down}
                for name, (up, down) in zip(budget.sources, budget.by_source[:, :, k].tolist(), strict=True)
            },
            "missing": budget.missing(k),
        }
    if keys := entry.leading:
        content["systematic_covariance"] = {"keys": keys, "matrix": joint_covariance([(entry, keys)])}


def _variation(study: Study, name: str, source: str) -> Content:
    result = study.variations[name]
    content = {**results_content(result), "source": source, "fits": study.quality[name]}
    by_entry = dict(zip((*result.classes, *result.scan), _entries(content), strict=True))
    for own, stored in by_entry.items():
        for value in _values(stored, own).values():
            value |= {**dict.fromkeys(SHIFT_KEYS), "counted": False}
            value.pop("error_model", None)
    for entry in (*study.classes, *study.scan):
        if (other := entry.partners[name]) is not None:
            budget, values = entry.full_budget, _values(by_entry[other], other)
            row = budget.variations.index(name)
            for key, *numbers in zip(entry.keys, *(c[row].tolist() for c in budget.tables), strict=True):
                if key in values:
                    values[key] |= dict(zip(SHIFT_KEYS, numbers, strict=True))
    return content


def study_content(study: Study) -> Content:
    nominal = {**results_content(study.nominal), "fits": study.quality[""]}
    for stored, entry in zip(_entries(nominal), (*study.classes, *study.scan), strict=True):
        _add_systematics(stored, entry)
    content = {
        "format": FORMAT,
        "complete": study.complete,
        "failed": dict(study.failed),
        "warnings": study.warnings,
        "notes": study.notes,
        "messages": [vars(message) for message in study.warnings],
        "checks": study.checks,
        "analyses": {name: number for number, name in enumerate(["", *study.variations])},
        "sources": {name: asdict(source) for name, source in study.sources.items()},
        "nominal": nominal,
        "variations": {
            name: _variation(study, name, source)
            for source, members in study.sources.items()
            for name in members.variations
            if name in study.variations
        },
    }
    chosen = [(entry, entry.leading) for entry in study.classes]
    keys = [{"class": entry.nominal.label, "key": key} for entry, leading in chosen for key in leading]
    if len(keys) <= MAX_COVARIED:
        content["systematic_covariance"] = {"keys": keys, "matrix": joint_covariance(chosen)}
    return content
