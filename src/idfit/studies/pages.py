"""The HTML pages of a study, a closure test and a series."""

from __future__ import annotations

import json
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path

from matplotlib.figure import Figure

from idfit.exports.files import leading_quantities
from idfit.plots.images import image, plain_style
from idfit.report import checks, page
from idfit.report.gallery import Gallery
from idfit.results.tables import DisplayTable
from idfit.studies import plots
from idfit.studies.closure.outcome import Closure
from idfit.studies.systematics.outcome import Study
from idfit.studies.systematics.tables import breakdown, shift_table, source_table
from idfit.utilities import write_text

_MAX_PLOTS = 200
_MAX_SHIFT_TABLES = 200


def _verdict(study: Study) -> list[str]:
    if study.failed or not study.nominal.usable:
        faults = [f"in the nominal analysis {fault}" for fault in study.nominal.faults]
        if study.failed:
            faults.insert(0, f"the systematic errors are incomplete without {', '.join(study.failed):.200}")
        why = "; ".join(faults)
        why = why[0].upper() + why[1:]
        banner = page.banner("bad", why, study.warnings)
    else:
        if study.warnings:
            banner = page.banner("warn", "Every variation finished, with warnings", study.warnings)
        else:
            banner = page.banner("good", "Every variation finished", study.warnings)
    figures = {
        "events": f"{sum(entry.events for entry in study.nominal.classes):,}",
        "variations": str(sum(len(source.variations) for source in study.sources.values())),
        "sources": str(len(study.sources)),
        "failed": str(len(study.failed)),
    }
    return [banner, page.tiles(figures), *map(page.note, study.notes)]


def _plotted(study: Study) -> list[str]:
    """Return the quantities to plot, with the observables before the means."""
    defined = [
        key
        for key in leading_quantities(study.nominal)
        if any(key in entry.leading for entry in study.classes)
    ]
    observables = study.nominal.classes[0].observables
    return sorted(defined, key=lambda key: key not in observables)


def _figures(study: Study, gallery: Gallery) -> tuple[list[str], list[str]]:
    """Return the HTML of the figures of the results, and that of the figures of the shifts."""
    quantities = _plotted(study)
    caption = "Statistical errors as bars, systematic errors as boxes"
    results: list[str] = []
    if len(study.classes) == 1:
        results.append(gallery.add("results", plots.side_by_side(study, quantities[:_MAX_PLOTS]), caption))
    for quantity in quantities[:_MAX_PLOTS]:
        if len(study.classes) > 1:
            results.append(gallery.add(f"class {quantity}", plots.results(study, quantity), caption))
        if any(quantity in entry.nominal.values for entry in study.scan):
            results.append(
                gallery.add(f"acceptance {quantity}", plots.results(study, quantity, scan=True), caption)
            )
    for name, table in study.nominal.classes[0].pairs.items():
        results += [
            gallery.add(f"pairs {name} {text}", plots.pairs(study, name, text), caption)
            for text in table.values
        ]
    return results, _shift_figures(study, quantities, gallery)


def _shift_figures(study: Study, quantities: list[str], gallery: Gallery) -> list[str]:
    """Draw the shifts of each leading result.

    Each named class gets a collapsible section, of which only the first is open.
    """
    parts: list[str] = []
    remaining = _MAX_PLOTS
    wanted = 0
    for number, entry in enumerate(study.classes):
        keys = [key for key in quantities if key in entry.leading]
        figures = []
        for key in keys[:remaining]:
            title = f"{key} {entry.nominal.name}".strip()
            figures.append(gallery.add(f"shifts {title}", plots.shifts(study, key, number), title))
        remaining -= len(figures)
        wanted += len(keys)
        if figures:
            grid = page.grid(*figures)
            parts.append(
                page.folded(entry.nominal.name, grid, open_=not parts) if entry.nominal.name else grid
            )
    if wanted > _MAX_PLOTS:
        text = f"These are the first {_MAX_PLOTS} of {wanted} plots. idfit.studies.plots.shifts draws any."
        parts.append(page.note(text))
    return parts


def _shift_tables(study: Study) -> Iterator[str]:
    remaining = _MAX_SHIFT_TABLES
    for entry in study.classes:
        if keys := entry.leading[:remaining]:
            remaining -= len(keys)
            tables = (page.table(shift_table(entry, key)) for key in keys)
            yield page.folded(" ".join(["The shifts in numbers", entry.nominal.name]), *tables)


def write_study_page(study: Study, folder: Path, name: str) -> None:
    with plain_style():
        write_text(folder / "study.html", _study_page(study, Gallery(folder / "study_plots"), name))


def _study_page(study: Study, gallery: Gallery, name: str) -> str:
    results, shifts = _figures(study, gallery)
    sections: dict[str, list[str]] = {
        "Verdict": _verdict(study),
        "Results": [
            page.note("The sources, in the last columns, add in quadrature to the systematic error."),
            *(page.table(breakdown(entry)) for entry in study.classes),
            page.grid(*results),
        ],
        "Shifts": [
            page.note(
                "Each shift is the variation minus the nominal. Its error comes from the same subsamples of "
                "both, so the noise that they share cancels. study_shifts.csv has every class and moment."
            ),
            page.table(source_table(study.sources)),
            *shifts,
            *_shift_tables(study),
        ],
        "Checks of the nominal": checks.section(study.nominal, gallery),
        "Fits": [
            page.note("χ² is summed over the classes. The share of misplaced tracks is that of the worst."),
            page.table(study.fit_table()),
        ],
    }
    return page.document(
        page.title_of("study", name, study.nominal.record), sections, ("chart.js", "checks.js")
    )


def _closure_banner(closure: Closure) -> str:
    faults = [warning.statement for warning in closure.warnings if warning.code == "not-closed"]
    if faults:
        return page.banner("bad", f"The analysis does not close – {' – '.join(faults)}", closure.warnings)
    if closure.failed:
        return page.banner("bad", f"{len(closure.failed)} of {closure.toys} toys failed", closure.warnings)
    headline = "No bias or wrong pull width shows with this many toys"
    if closure.warnings:
        return page.banner("warn", f"{headline}, but read the warnings", closure.warnings)
    return page.banner("good", headline)


def write_closure_page(closure: Closure, folder: Path, name: str) -> None:
    generate = closure.record["generate"]
    with plain_style():
        figures = [
            page.figure(page.source(image(plots.pulls(closure, n))), entry.name or "All events")
            for n, entry in enumerate(closure.classes[:_MAX_PLOTS])
            if entry.leading
        ]
    sections: dict[str, list[str]] = {
        "Verdict": [
            _closure_banner(closure),
            page.tiles({"toys": str(closure.toys), "events in each": f"{closure.events:,}"}),
            *map(page.note, closure.notes),
        ],
        "Results": [
            page.note(
                "The bias is the mean of the toys minus their truth. The error is the one that a single toy "
                "reports, and it is right if the pull width is 1."
            ),
            page.note(f"The toys follow a fit of the data with {json.dumps(generate)}.") if generate else "",
            *map(page.table, closure.tables()),
            page.grid(*figures),
        ],
    }
    write_text(
        folder / "closure.html", page.document(page.title_of("closure test", name, closure.record), sections)
    )


def write_series_page(
    tables: Sequence[DisplayTable],
    figures: Mapping[str, Callable[[], Figure]],
    caveats: Sequence[str],
    folder: Path,
    name: str,
) -> None:
    """Write series.html. `figures` gives, for each quantity, the function that draws it."""
    gallery = Gallery(folder / "series_plots")
    with plain_style():
        drawn = [
            gallery.add(key, draw(), f"{key}: statistical bars and systematic boxes")
            for key, draw in figures.items()
        ]
    banner = page.banner("good", "Every data set is usable")
    if caveats:
        banner = page.banner("bad", "Some data sets are not usable, or incomplete", caveats)
    sections = {"Verdict": [banner], "Results": [page.grid(*drawn), page.grid(*map(page.table, tables))]}
    write_text(folder / "series.html", page.document(page.title_of("series", name, {}), sections))
