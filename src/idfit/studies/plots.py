"""Plots of a study and of a closure test. Each returns its figure."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from idfit.exports.rows import Row
from idfit.moments.errors import MomentError
from idfit.plots import series, style
from idfit.plots.pair_correlations import draw_pairs
from idfit.studies.closure.outcome import Closure
from idfit.studies.systematics.combination import MODEL_SOURCE
from idfit.studies.systematics.outcome import ClassStudy, Study
from idfit.studies.systematics.pairing import estimate_of
from idfit.studies.systematics.rows import study_pair_rows, totals

__all__ = ["pairs", "pulls", "results", "shifts"]

_MOST_NAMED = 60
_PANELS_IN_A_ROW = 4


def _list_downwards(panel: Axes, names: Sequence[str]) -> None:
    style.named_ticks(panel.yaxis, np.arange(len(names)), names, _MOST_NAMED)
    panel.set_ylim(len(names) - 0.4, -0.6)
    panel.tick_params(axis="y", length=0)


def _height(rows: int) -> float:
    return max(3.0, 1.3 + 0.26 * min(rows, _MOST_NAMED))


def shifts(study: Study, quantity: str, class_number: int = 0, *, ax: Axes | None = None) -> Figure:
    """The shift of one result in each variation, beside its statistical and systematic errors."""
    entry = study.classes[class_number]
    found = entry[quantity]
    names = [*entry.partners, *([MODEL_SOURCE] if MODEL_SOURCE in found.sources else [])]
    figure, (panel,) = style.canvas(size=(7.6, _height(len(names))), ax=ax)
    panel.axvspan(-found.error, found.error, color=style.GREY, alpha=0.22, lw=0, label="stat")
    panel.axvline(0, color=style.GREY, lw=0.8)
    for side, label in ((found.systematic_up, "syst"), (-found.systematic_down, "")):
        panel.axvline(side, color=style.INK, ls="--", lw=1, label=label)
    for n, (source, members) in enumerate(pair for pair in entry.sources.items() if pair[1].variations):
        colour, marker = style.colour(n), style.MARKERS[n % len(style.MARKERS)]
        for counted in (True, False):
            chosen = {
                v: s for v, s in found.shifts.items() if v in members.variations and s.counted == counted
            }
            x, errors = [s.value for s in chosen.values()], [s.error for s in chosen.values()]
            rows, face = list(map(names.index, chosen)), colour if counted else "white"
            panel.errorbar(x, rows, xerr=errors, fmt=marker, color=colour, mfc=face, ms=6, lw=1.2)
        panel.plot([], [], marker, color=colour, label=style.literal(source, 20) * (n < 12))
    if MODEL_SOURCE in found.sources:
        size = entry.nominal[quantity].error_model
        panel.barh(len(names) - 1, 2 * size, 0.5, -size, color=style.INK, alpha=0.45, label=MODEL_SOURCE)
    if not all(shift.counted for shift in found.shifts.values()):
        panel.plot([], [], "o", color=style.GREY, mfc="white", label="not counted")
    for name in found.missing:
        panel.text(
            0, names.index(name), " failed" if name in study.failed else " missing", va="center", size=9
        )
    _list_downwards(panel, [style.literal(name, 32) for name in names])
    panel.use_sticky_edges = False
    panel.locator_params(axis="x", nbins=5)
    panel.ticklabel_format(axis="x", scilimits=(-2, 4), useMathText=True)
    panel.set_xlabel(f"shift of {style.quantity_label(quantity, study.names)}")
    style.heading(panel, entry.nominal.name)
    style.legend_beside(panel)
    return figure


def _row(entry: ClassStudy, quantity: str) -> Row:
    nominal = entry.nominal
    if estimate_of(nominal, quantity) is None:
        return Row(quantity, None, {}, nominal.label, nominal.acceptance)
    found = entry[quantity]
    errors = {"stat": (found.error, found.error), "syst": (found.systematic_down, found.systematic_up)}
    return Row(quantity, found.value, errors, nominal.label, nominal.acceptance)


def results(study: Study, quantity: str, *, scan: bool = False, ax: Axes | None = None) -> Figure:
    """One result against the class, or the acceptance of a scan: statistical bars and systematic boxes."""
    if scan and not study.scan:
        raise MomentError("this plot needs a scan of the acceptance: set moments.scan")
    entries = (*study.scan, *study.classes) if scan else study.classes
    rows = [_row(entry, quantity) for entry in entries]
    if not any(row.defined for row in rows):
        study.classes[0][quantity]  # Raises the reason.
    limit = series.nominal_limit(study.nominal) if scan else None
    return series.draw_entries([entry.nominal for entry in entries], rows, limit, ax)


def pairs(study: Study, table: str, observable: str, *, ax: Axes | None = None) -> Figure:
    """A pair observable against the separation: statistical bars and systematic boxes."""
    return draw_pairs(list(map(totals, study_pair_rows(study))), table, observable, ax)


def side_by_side(study: Study, quantities: Sequence[str]) -> Figure:
    """Several results of a study with one class, each on its own scale."""
    columns = min(len(quantities), _PANELS_IN_A_ROW)
    rows = math.ceil(len(quantities) / columns)
    figure, panels = style.canvas(rows, columns, (2.4 * columns, 2.3 * rows))
    for panel, quantity in zip(panels, quantities, strict=False):
        found = study[quantity]
        low, height = found.value - found.systematic_down, found.systematic_up + found.systematic_down
        panel.bar(0, height, 0.5, low, color=style.colour(0), alpha=0.25, lw=0)
        panel.errorbar(0, found.value, found.error, fmt="o", color=style.colour(0), lw=1.2)
        panel.use_sticky_edges = False
        panel.set(xlim=(-1, 1), xticks=[], ymargin=0.25)
        panel.ticklabel_format(axis="y", useOffset=False)
        panel.set_xlabel(style.quantity_label(quantity, study.names))
    for panel in panels[len(quantities) :]:
        panel.remove()
    return figure


def pulls(closure: Closure, class_number: int = 0) -> Figure:
    """The bias of each leading result in units of one toy's error, and the width of its pulls."""
    entry = closure.classes[class_number]
    checks, rows = [entry[key] for key in entry.leading], np.arange(len(entry.leading))
    figure, (left, right) = style.canvas(1, 2, (7.6, _height(len(rows))), sharey=True)
    for panel, label, ideal, points in (
        (left, "bias / error", 0, [(c.bias / c.error, c.bias_error / c.error) for c in checks]),
        (right, "pull width", 1, [(c.pull_width, c.pull_width_error) for c in checks]),
    ):
        values, errors = np.reshape(points, (-1, 2)).T
        panel.axvline(ideal, color=style.GREY, ls="--", lw=1)
        panel.errorbar(values, rows, xerr=errors, fmt="o", color=style.colour(0), lw=1.2)
        extent = 1.15 * np.max(np.abs(values - ideal) + errors, initial=0.5)
        panel.set_xlim(max(ideal - extent, 0 if ideal else -np.inf), ideal + extent)
        panel.locator_params(axis="x", nbins=5)
        panel.set_xlabel(label)
    _list_downwards(left, [style.quantity_label(key, closure.names) for key in entry.leading] or [""])
    right.tick_params(axis="y", length=0)
    style.heading(left, entry.name)
    return figure
