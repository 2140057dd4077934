"""The part of the report that shows the checks of the method's assumptions."""

from __future__ import annotations

from typing import Any

from idfit.plots.checks import evidence
from idfit.report import page
from idfit.report.gallery import Gallery
from idfit.results.findings import Finding, worst_first
from idfit.results.labels import describe
from idfit.results.result import Result

_MOST_ROWS = 1000


def _table(findings: list[Finding]) -> str:
    rows = [
        page.tag("tr", *(page.tag("th", title) for title in ("check", "class", "verdict", "σ", "finding")))
    ]
    for finding in findings[:_MOST_ROWS]:
        cells = [
            finding.name,
            describe(finding.label) or "all",
            finding.verdict if finding.passed else page.tag("strong", "FAILED"),
            "" if finding.significance is None else f"{finding.significance:z.1f}",
            finding.message,
        ]
        rows.append(page.tag("tr", *(page.tag("td", cell) for cell in cells)))
    return page.tag("div", page.tag("table", *rows, class_="findings"), class_="table")


def _caption(finding: Finding) -> str:
    return f"{finding.name}: {finding.message.partition('. ')[0]}."


def _chart_data(finding: Finding) -> dict[str, Any]:
    """Return what the page's script needs to draw one finding."""
    place = describe(finding.label) or "all classes together"
    content = {"place": place, "verdict": finding.verdict, "message": finding.message}
    return content | ({"evidence": vars(finding.evidence)} if finding.evidence else {})


def section(result: Result, gallery: Gallery) -> list[str]:
    """Show each check in its worst class, with a plot. The other classes are folded away."""
    ranked = worst_first(result.findings)
    if not ranked:
        return []
    drawn = (next((each for each in findings if each.evidence), None) for findings in ranked.values())
    figures = [
        gallery.add(f"check {finding.name.replace('-', ' ')}", evidence(finding), _caption(finding))
        for finding in drawn
        if finding
    ]
    several_classes = len(result.findings) > len(ranked)
    explanation = (
        "A check fails if a broken assumption is both significant and large enough to matter beside the "
        "errors."
    )
    if several_classes:
        explanation += " Each is shown in its worst class, and below in any class."
    parts: list[str] = [
        page.note(explanation),
        _table([findings[0] for findings in ranked.values()]),
        page.grid(*figures),
    ]
    if several_classes:
        charts = {name: [_chart_data(each) for each in found[:_MOST_ROWS]] for name, found in ranked.items()}
        parts += [
            page.tag("h3", "Any check in any class"),
            page.data("check-data", charts),
            page.tag("div", id="check-chart"),
            page.folded("All classes", _table(list(result.findings))),
        ]
    return parts
