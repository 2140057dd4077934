"""Plots of a study and of a closure test. Each returns its figure."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from idfit.exports.rows import Row
from idfit.moments.errors import MomentError
from idfit.plots import series, style
from idfit.plots.pair_correlations import draw_pairs
from idfit.studies.closure.outcome import Closure
from idfit.studies.systematics.combination import MODEL_SOURCE
from idfit.studies.systematics.outcome import ClassStudy, Measurement, Study
from idfit.studies.systematics.pairing import estimate_of
from idfit.studies.systematics.rows import study_pair_rows, totals

__all__ = ["pairs", "pulls", "results", "shifts"]

_MAX_TICK_LABELS = 60
_MAX_SOURCES_IN_LEGEND = 12
_PANELS_IN_A_ROW = 4


def _label_rows(panel: Axes, names: Sequence[str]) -> None:
    """Label the rows of a panel with these names, from the top down."""
    style.named_ticks(panel.yaxis, np.arange(len(names)), names, _MAX_TICK_LABELS)
    panel.set_ylim(len(names) - 0.4, -0.6)
    panel.tick_params(axis="y", length=0)


def _height(rows: int) -> float:
    return max(3.0, 1.3 + 0.26 * min(rows, _MAX_TICK_LABELS))


def _draw_source(
    panel: Axes, measurement: Measurement, variations: Sequence[str], names: list[str], number: int
) -> tuple[Any, str]:
    """Draw the shifts of the source with this number, each in the row that it has in `names`.

    Shifts that do not count get open markers. The colour and the marker of the source are returned.
    """
    colour = style.colour(number)
    marker = style.MARKERS[number % len(style.MARKERS)]
    for counted in (True, False):
        chosen = {
            name: shift
            for name, shift in measurement.shifts.items()
            if name in variations and shift.counted == counted
        }
        values = [shift.value for shift in chosen.values()]
        errors = [shift.error for shift in chosen.values()]
        rows = [names.index(name) for name in chosen]
        face = colour if counted else "white"
        panel.errorbar(values, rows, xerr=errors, fmt=marker, color=colour, mfc=face, ms=6, lw=1.2)
    return colour, marker


def shifts(study: Study, quantity: str, class_number: int = 0, *, ax: Axes | None = None) -> Figure:
    """Plot the shift of one result in each variation, beside its statistical and systematic errors.

    Parameters
    ----------
    study
        The outcome of `idfit.study`.
    quantity
        The key of a moment, or an observable such as "omega(K)".
    class_number
        The position of the class in ``study.classes``.
    ax
        The axes to draw into. By default a new figure is made.

    Returns
    -------
    Figure
        The figure, with one row for each variation.
    """
    entry = study.classes[class_number]
    found = entry[quantity]
    names = list(entry.partners)
    if MODEL_SOURCE in found.sources:
        names.append(MODEL_SOURCE)
    figure, (panel,) = style.canvas(size=(7.6, _height(len(names))), ax=ax)
    panel.axvspan(-found.error, found.error, color=style.GREY, alpha=0.22, lw=0, label="stat")
    panel.axvline(0, color=style.GREY, lw=0.8)
    for side, label in ((found.systematic_up, "syst"), (-found.systematic_down, "")):
        panel.axvline(side, color=style.INK, ls="--", lw=1, label=label)
    varied_sources = {name: source for name, source in entry.sources.items() if source.variations}
    for number, (name, source) in enumerate(varied_sources.items()):
        colour, marker = _draw_source(panel, found, source.variations, names=names, number=number)
        label = style.literal(name, 20) if number < _MAX_SOURCES_IN_LEGEND else ""
        panel.plot([], [], marker, color=colour, label=label)
    if MODEL_SOURCE in found.sources:
        size = entry.nominal[quantity].error_model
        panel.barh(
            len(names) - 1,
            width=2 * size,
            height=0.5,
            left=-size,
            color=style.INK,
            alpha=0.45,
            label=MODEL_SOURCE,
        )
    if not all(shift.counted for shift in found.shifts.values()):
        panel.plot([], [], "o", color=style.GREY, mfc="white", label="not counted")
    for name in found.missing:
        text = " failed" if name in study.failed else " missing"
        panel.text(0, names.index(name), text, va="center", size=9)
    _label_rows(panel, [style.literal(name, 32) for name in names])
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
    """Plot one result against the class or the acceptance, with statistical bars and systematic boxes.

    Parameters
    ----------
    study
        The outcome of `idfit.study`.
    quantity
        The key of a moment, or an observable such as "omega(K)".
    scan
        Whether to plot against the acceptance of ``[moments.scan]`` instead of the class.
    ax
        The axes to draw into. By default a new figure is made.

    Returns
    -------
    Figure
        The figure that holds the plot.
    """
    if scan and not study.scan:
        raise MomentError("this plot needs a scan of the acceptance: set moments.scan")
    entries = (*study.scan, *study.classes) if scan else study.classes
    rows = [_row(entry, quantity) for entry in entries]
    if not any(row.defined for row in rows):
        study.classes[0][quantity]  # This raises an error that says why the result is undefined.
    limit = series.nominal_limit(study.nominal) if scan else None
    return series.draw_entries([entry.nominal for entry in entries], rows, limit, ax)


def pairs(study: Study, table: str, observable: str, *, ax: Axes | None = None) -> Figure:
    """Plot a pair observable against the separation, with statistical bars and systematic boxes.

    Parameters
    ----------
    study
        The outcome of `idfit.study`.
    table
        The NAME of a ``[pairs.NAME]`` table of the config.
    observable
        One of the observables of that table, such as "r2(pi, K)".
    ax
        The axes to draw into. By default a new figure is made.

    Returns
    -------
    Figure
        The figure that holds the plot.
    """
    return draw_pairs(list(map(totals, study_pair_rows(study))), table, observable, ax)


def side_by_side(study: Study, quantities: Sequence[str]) -> Figure:
    """Plot several results of a study with one class, each in its own panel."""
    columns = min(len(quantities), _PANELS_IN_A_ROW)
    rows = math.ceil(len(quantities) / columns)
    figure, panels = style.canvas(rows, columns, (2.4 * columns, 2.3 * rows))
    for panel, quantity in zip(panels, quantities, strict=False):
        found = study[quantity]
        bottom = found.value - found.systematic_down
        height = found.systematic_up + found.systematic_down
        panel.bar(0, height, width=0.5, bottom=bottom, color=style.colour(0), alpha=0.25, lw=0)
        panel.errorbar(0, found.value, found.error, fmt="o", color=style.colour(0), lw=1.2)
        panel.use_sticky_edges = False
        panel.set(xlim=(-1, 1), xticks=[], ymargin=0.25)
        panel.ticklabel_format(axis="y", useOffset=False)
        panel.set_xlabel(style.quantity_label(quantity, study.names))
    for panel in panels[len(quantities) :]:
        panel.remove()
    return figure


def pulls(closure: Closure, class_number: int = 0) -> Figure:
    """Plot the bias of each leading result, in units of one toy's error, and the width of its pulls.

    Parameters
    ----------
    closure
        The outcome of `idfit.closure`.
    class_number
        The position of the class in ``closure.classes``.

    Returns
    -------
    Figure
        The figure, with the biases on the left and the pull widths on the right.
    """
    entry = closure.classes[class_number]
    checks = [entry[key] for key in entry.leading]
    rows = np.arange(len(checks))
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
    _label_rows(left, [style.quantity_label(key, closure.names) for key in entry.leading] or [""])
    right.tick_params(axis="y", length=0)
    style.heading(left, entry.name)
    return figure
