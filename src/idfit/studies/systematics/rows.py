"""The results of a study as the rows that exports are written from."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

from idfit.exports.files import pair_row, values_beside
from idfit.exports.rows import Error, Row
from idfit.moments.estimate import records
from idfit.studies.systematics.outcome import ClassStudy, Study

SOURCE = "sys,"


def _errors(entry: ClassStudy) -> dict[str, dict[str, Error]]:
    """Return for each result its statistical error, its systematic error, and the size of each source."""
    budget = entry.full_budget
    model_is_asymmetric = any(
        source.rule == "envelope" and source.model_variations for source in budget.sources.values()
    )
    asymmetric = [
        source.rule == "envelope" if source.variations else model_is_asymmetric
        for source in budget.sources.values()
    ]

    def size(pair: list[float], both: bool) -> Error:
        up, down = pair
        return (down, up) if both else up

    found = {}
    for k, (key, record) in enumerate(zip(entry.keys, records(entry.estimates(entry.keys)), strict=True)):
        found[key] = {"stat": record["error"], "syst": size(budget.sides[:, k].tolist(), any(asymmetric))}
        for name, pair, both in zip(
            budget.sources, budget.by_source[:, :, k].tolist(), asymmetric, strict=True
        ):
            found[key][SOURCE + name] = size(pair, both)
    return found


def study_pair_rows(study: Study) -> list[Row]:
    """Each pair observable at each separation, with the errors of `study_rows`."""
    rows = []
    for entry in (entry for entry in study.classes if entry.nominal.pairs):
        errors = _errors(entry)
        rows += [
            pair_row(entry.nominal, point, errors.get(point.key, {})) for point in entry.nominal.pair_points
        ]
    return rows


def _class_rows(entry: ClassStudy, faults: list[str]) -> Iterator[Row]:
    nominal = entry.nominal
    errors = _errors(entry)
    for k, (key, estimate) in enumerate(nominal.values.items()):
        missing = entry.full_budget.missing(k)
        notes = [*faults, f"incomplete: lacks {', '.join(missing)}"] if missing else faults
        beside = values_beside(nominal, key)
        yield Row(
            key,
            estimate.value,
            errors[key],
            label=nominal.label,
            acceptance=nominal.acceptance,
            note="; ".join(notes),
            beside=beside,
        )
    for key, why in nominal.undefined.items():
        yield Row(key, None, {}, label=nominal.label, acceptance=nominal.acceptance, note=why)
    if nominal.moments is None:
        for key in nominal.observables:
            yield Row(key, None, {}, label=nominal.label, acceptance=nominal.acceptance, note="no moments")


def study_rows(study: Study) -> list[Row]:
    """Every result with its statistical error, its systematic error and the size of each source."""
    return [
        row for entry in (*study.classes, *study.scan) for row in _class_rows(entry, study.nominal.faults)
    ]


def by_source(row: Row) -> Row:
    """Drop the total systematic error from a row, so that the remaining errors add in quadrature."""
    return replace(row, errors={name: size for name, size in row.errors.items() if name != "syst"})


def totals(row: Row) -> Row:
    return replace(row, errors={name: size for name, size in row.errors.items() if name in ("stat", "syst")})


def caveat(study: Study, rows: list[Row]) -> str:
    lacking = dict.fromkeys(row.quantity for row in rows if row.defined and "incomplete" in row.note)
    texts = [f"Do not use these results: in the nominal analysis, {fault}." for fault in study.nominal.faults]
    if study.failed:
        texts.append(f"INCOMPLETE: the systematic errors lack the variations {', '.join(study.failed)}.")
    elif lacking:
        texts.append(f"INCOMPLETE: the systematic errors of {', '.join(lacking)} lack a variation.")
    return " ".join(texts)
