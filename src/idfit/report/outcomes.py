"""The parts of the report about the moments: their values, their identities, and what drives them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from idfit import plots
from idfit.exports.files import leading_quantities
from idfit.fitting.glossary import meaning_of
from idfit.plots.identity import conditioning
from idfit.plots.impacts import KIND_COLOURS, Ranking, rankings
from idfit.plots.view import View, fit_of
from idfit.report import page
from idfit.report.gallery import Gallery
from idfit.results.budget import error_contributions
from idfit.results.overview import correction_tables, cut_tables, pair_table, results_tables, truth_tables
from idfit.results.result import ClassResult, Result
from idfit.results.tables import DisplayTable

_MOST_PLOTTED = 8
_MOST_CLASSES = 100
_MOST_ROWS = 5000
_CORRECTIONS = {
    "subtract": "the events of the second sample's kind",
    "efficiency_spread": "an efficiency that varies between events",
    "pileup": "pile-up",
    "volume": "volume fluctuations",
    "feed_down": "feed-down",
}


def _class_tables(entries: Sequence[ClassResult], everything: bool = False) -> str:
    shown = entries[:_MOST_CLASSES]
    tables = [
        page.table(entry.table(list(entry.values)[: _MOST_ROWS // len(shown)] if everything else None))
        if entry.moments
        else page.note(f"{entry.name}, {entry.events:,} events: no moments.")
        for entry in shown
    ]
    return page.grid(
        *tables, page.note("The other classes are in results.csv.") if len(entries) > len(shown) else ""
    )


def _corrections(result: Result) -> list[str]:
    """Say what the results are corrected for, and tabulate the effect of `[corrections]` on each."""
    config = result.record.get("config", {})
    built_in = []  # Even the "uncorrected" values have these corrections.
    if any("efficiency" in species for species in config.get("species", {}).values()):
        built_in.append("the efficiency")
    if any("narrow" in key for axis in config.get("classes", {}).values() for key in axis):
        built_in.append("the width of the classes")
    tables = correction_tables(result.classes[:_MOST_CLASSES])
    if not tables:
        return [page.note(f"The results are corrected for {' and '.join(built_in)}.")] if built_in else []
    applied = [_CORRECTIONS.get(key, key) for key in config.get("corrections", {})]
    text = (
        f"The corrections are for {', '.join(applied)}. Open markers in the plots are the uncorrected values."
    )
    if built_in:
        text += f" Those are already corrected for {' and '.join(built_in)}."
    return [
        page.tag("h3", "The effect of the corrections"),
        page.note(text),
        page.grid(*map(page.table, tables)),
    ]


def _truth(result: Result) -> list[str]:
    if not (tables := truth_tables(result.classes[:_MOST_CLASSES])):
        return []
    origin = (
        "the generated particles"
        if "generated" in result.record.get("config", {})
        else "the labels of the same tracks"
    )
    text = f"The truth comes from {origin}. The noise that both values share cancels in the difference."
    return [page.tag("h3", "Closure against the truth"), page.note(text), page.grid(*map(page.table, tables))]


def results_section(result: Result, gallery: Gallery) -> list[str]:
    if not result.classes:
        return []
    plotted = (result.classes[0].observables or leading_quantities(result))[:_MOST_PLOTTED]
    several = len(result.classes) > 1
    figures = []
    for quantity in dict.fromkeys(plotted):
        if several and any(quantity in entry.values for entry in result.classes):
            figures.append(gallery.add(f"class {quantity}", plots.against_class(result, quantity), quantity))
        if any(quantity in entry.values for entry in result.scan):
            figures.append(
                gallery.add(f"acceptance {quantity}", plots.against_acceptance(result, quantity), quantity)
            )
    parts: list[str] = [
        page.note(
            "Quote the total error. It adds two in quadrature. The error is the joint one of the events and "
            "the fit, whose parts are correlated and need not add up to it. The model error is what the "
            "spectrum leaves open among plausible line shapes."
        )
    ]
    if several:
        parts += map(page.table, results_tables(result.classes[:_MOST_CLASSES]))
    parts += [page.grid(*figures), *_corrections(result), *_truth(result)]
    class_tables = _class_tables(result.classes)
    parts.append(page.folded("Each class in full", class_tables) if several else class_tables)
    parts += map(page.table, cut_tables(result.classes[:_MOST_CLASSES]))
    parts.append(page.folded("All moments", _class_tables(result.classes, everything=True)))
    if result.scan:
        parts.append(page.folded("The steps of the scan", _class_tables(result.scan)))
    return parts


def pairs_section(result: Result, gallery: Gallery) -> list[str]:
    if not result.classes:
        return []
    parts: list[str] = []
    for name, table in result.classes[0].pairs.items():
        figures = [
            gallery.add(f"pairs {name} {text}", plots.pairs(result, name, text), f"{text} against Δ{name}")
            for text in table.values
        ]
        tables = [page.table(pair_table(entry, name)) for entry in result.classes[:_MOST_CLASSES]]
        parts += [page.grid(*figures), page.folded(f"The values against Δ{name}", page.grid(*tables))]
    return parts


def _conditioning_table(result: Result) -> str:
    windows = list(result.record.get("config", {}).get("windows", ())) or [""]
    rows = [
        [", ".join(filter(None, [entry.name, window])), *(f"{number:.3g}" for number in conditioning(matrix))]
        for entry in result.classes[:_MOST_CLASSES]
        if entry.w_matrix is not None
        for window, matrix in zip(windows, entry.w_matrix, strict=False)
    ]
    header = ["class, window", "smallest eigenvalue", "condition number"]
    return page.table(DisplayTable("Conditioning of the ⟨W⟩ matrix", header, rows)) if len(rows) > 1 else ""


def identities_section(result: Result, views: Sequence[View], gallery: Gallery) -> list[str]:
    if not views:
        return []
    fullest = max(views, key=lambda view: view.scores.tracks.sum())
    caption = "The identity w of a track is its probability to be of a species; ideally 0 or 1."
    parts: list[str] = [gallery.add("identities", plots.identities(fullest), caption)]
    if result.w_sample is not None and len(result.w_sample):
        caption = "W is the sum of w over an event. It peaks at whole numbers for a well identified species."
        parts.append(gallery.add("identity sums", plots.identity_sums(result), caption))
    smallest_eigenvalues = {
        index: min(conditioning(matrix)[0] for matrix in entry.w_matrix)
        for index, entry in enumerate(result.classes)
        if entry.w_matrix is not None
    }
    if smallest_eigenvalues:
        caption = (
            "The ⟨W⟩ matrix links ⟨W⟩ to ⟨N⟩. Its smallest eigenvalue is 1 for perfect identification, and "
            "falls to 0 as two line shapes coincide."
        )
        worst_class = min(smallest_eigenvalues, key=lambda index: smallest_eigenvalues[index])
        plot = plots.w_matrix(result, worst_class)
        parts += [gallery.add("w matrix", plot, caption), _conditioning_table(result)]
    return [page.grid(*parts)]


def _chart_data(
    entry: ClassResult, key: str, ranked: Ranking | None, species: Sequence[str]
) -> dict[str, Any]:
    """Return what the page's script needs to draw the error budget and the ranking of one result."""
    estimate = entry.values[key]
    parts = [(part.meaning, part.size, KIND_COLOURS[part.kind]) for part in error_contributions(estimate)]
    content = {"key": key, "result": str(estimate), "total": estimate.error_total, "parts": parts}
    if ranked is None:
        return content | {"parameters": []}
    parameters = [
        (name, meaning_of(name.partition(" at ")[0], species), shift)
        for name, shift in zip(ranked.names, ranked.shifts, strict=True)
        if abs(shift) > ranked.noise
    ]
    return content | {"parameters": parameters, "errorFit": ranked.error_fit}


def ranking_section(result: Result) -> list[str]:
    classes = []
    entries = result.classes[:_MOST_CLASSES]
    for entry in entries:
        if entry.moments is None:
            continue
        wanted = (*entry.observables, *list(entry.moments)[: _MOST_ROWS // 5 // len(entries)])
        keys = [key for key in dict.fromkeys(wanted) if key in entry.values]
        class_fit = fit_of(result, entry)
        ranked = rankings(class_fit, [entry.values[key] for key in keys]) if class_fit else [None] * len(keys)
        quantities = [
            _chart_data(entry, key, ranking, result.species)
            for key, ranking in zip(keys, ranked, strict=True)
        ]
        classes.append({"name": entry.name, "quantities": quantities})
    if not classes:
        return []
    return [
        page.note(
            "The first chart takes the total error apart. Its bars add in quadrature to about the total. The "
            "second shows how far the result moves when one line-shape parameter rises by its error, and the "
            "others follow as the fit correlates them. It lists only shifts that the subsamples can resolve."
        ),
        page.data("ranking-data", classes),
        page.tag("div", id="ranking-chart"),
    ]
