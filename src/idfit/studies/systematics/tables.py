"""A study as tables for people."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping, Sequence

from idfit.moments.estimate import rounded
from idfit.results.labels import describe
from idfit.results.result import Result
from idfit.results.tables import DisplayTable
from idfit.studies.execution.fits import Quality
from idfit.studies.systematics.combination import SystematicSource
from idfit.studies.systematics.measurements import ClassStudy

INCOMPLETE = "†"


def shown(key: str, entry: ClassStudy) -> str:
    return f"⟨{key}⟩" if key in (entry.nominal.moments or ()) else key


def rounded_together(value: float, error: float, others: Sequence[float]) -> list[str]:
    """Round a value and its errors alike: to two digits of `error`, or four of a much larger one."""
    largest = max((size for size in others if math.isfinite(size)), default=0.0)
    texts = rounded(value, max(error, largest / 100), error, *others)
    numbers = zip((value, error, *others), (texts[0], *texts[2:]), strict=True)
    return [text if math.isfinite(number) else "–" for number, text in numbers]


def breakdown(entry: ClassStudy) -> DisplayTable:
    """Each leading result with its errors, and the size of each source."""
    nominal = entry.nominal
    keys = entry.leading
    rows = []
    budget = entry.budget(keys)
    for k, key in enumerate(keys):
        estimate = nominal.values[key]
        pairs = [budget.sides[:, k], *budget.by_source[:, :, k]]
        value, error, *sizes = rounded_together(estimate.value, estimate.error, [x for p in pairs for x in p])
        total, *parts = (
            up if up == down else f"+{up} −{down}" for up, down in zip(sizes[::2], sizes[1::2], strict=True)
        )
        if budget.missing(k):
            total += INCOMPLETE
        rows.append([shown(key, entry), value, error, total, *parts])
    rows += [[key, "undefined", *[""] * (2 + len(budget.sources))] for key in nominal.undefined]
    title = ", ".join(filter(None, [nominal.name, f"{nominal.events:,} events"]))
    if any(row[3].endswith(INCOMPLETE) for row in rows):
        title += f" ({INCOMPLETE} incomplete: a variation is missing)"
    return DisplayTable(title, ["quantity", "value", "stat", "syst", *budget.sources], rows)


def shift_table(entry: ClassStudy, key: str) -> DisplayTable:
    shifts = entry[key].shifts
    rows = []
    for source, members in entry.sources.items():
        for name in members.variations:
            if shift := shifts.get(name):
                numbers = rounded_together(shift.value, shift.error, [abs(shift.value)])[:2]
                rows.append(
                    [name, source, *numbers, f"{shift.significance:.1f}", "yes" if shift.counted else "no"]
                )
            else:
                rows.append([name, source, "–", "–", "–", "missing"])
    title = ", ".join(filter(None, [shown(key, entry), entry.nominal.name]))
    return DisplayTable(title, ["variation", "source", "shift", "error", "significance", "counted"], rows)


def source_table(sources: Mapping[str, SystematicSource]) -> DisplayTable:
    rows = [
        [
            name,
            source.rule if source.variations else "its excess over the variations of shapes and priors",
            "all" if source.count_insignificant else f"above {source.threshold:g}σ",
            str(len(source.variations)),
        ]
        for name, source in sources.items()
    ]
    return DisplayTable("Sources", ["source", "rule", "shifts that count", "variations"], rows)


def quality_table(
    analyses: Mapping[str, Result | None], qualities: Mapping[str, Quality], failed: Collection[str]
) -> DisplayTable:
    """A row for each analysis; None stands for one that did not finish."""
    rows = []
    for name, result in analyses.items():
        if result is None:
            rows.append([name, "FAILED", "", "", "", ""])
            continue
        fits = qualities[name]
        quality = ["–", "–"]
        if fits:
            worst = max(fits, key=lambda fit: fit["misplaced"] or 0)
            place = f" ({describe(worst['class'])})" if len(fits) > 1 and worst["misplaced"] else ""
            chi2, ndf = (sum(fit[key] or 0 for fit in fits) for key in ("chi2", "ndf"))
            quality = [f"{chi2:.0f}/{ndf:.0f}", f"{worst['misplaced'] or 0:.2%}{place}"]
        if not result.valid:
            state = "NOT VALID"
        elif name in failed:
            state = "FAILED"
        else:
            state = "valid" if fits else "not fitted"
        tracks = result.record["input"]["tracks_kept"]
        rows.append([name or "nominal", state, *quality, f"{tracks:,}", str(len(result.warnings))])
    return DisplayTable("Fits", ["analysis", "fit", "χ²/ndf", "misplaced", "tracks", "warnings"], rows)
