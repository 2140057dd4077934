"""A moment or an observable against class or acceptance."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from idfit.exports.rows import Row, sides
from idfit.moments.errors import UndefinedError
from idfit.moments.observables.formula import canonical_baseline
from idfit.plots import style
from idfit.results.labels import describe
from idfit.results.result import ClassResult, Result
from idfit.templates.axes import Array

_MOST_NAMED = 31
_BASELINE_STYLE: dict[str, Any] = {"lw": 1.2, "marker": "_", "ms": 12, "alpha": 0.6, "zorder": 1}
_BASELINES = {
    r"(nu_dyn|phi)\((\w+)(\.\w+)?,(?!\2\b)[\w.]+\)": 0.0,
    r"omega\([\w.]+\)|(sigma|delta)\((\w+)(\.\w+)?,(?!\2\b)[\w.]+\)": 1.0,
    r"cumulant\((.+)-(.+),(\d+)\)/skellam\(\1[,-]\2,\3\)|cumulant(\(.+\))/poisson\4": 1.0,
}
"""The values of some observables for independent Poisson multiplicities of different species."""


def _class_axis(panel: Axes, rows: Sequence[Row]) -> tuple[Array, Array | None, list[str]]:
    """The place and half-width of each row on the first class column, and the name of its series."""
    column = next(iter(rows[0].label), "")
    bins = [row.label.get(column, "all events") for row in rows]
    series = [describe({key: bin_ for key, bin_ in row.label.items() if key != column}) for row in rows]
    panel.set_xlabel("centrality" if column.lower() == "cent" else style.column_label(column))
    if isinstance(bins[0], list):
        low, high = np.array(bins, dtype=float).T
        panel.set_xlim(low.min(), high.max())
        return (low + high) / 2, (high - low) / 2, series
    values = list(dict.fromkeys(bins))
    style.named_ticks(panel.xaxis, np.arange(len(values)), [style.literal(str(value)) for value in values])
    panel.set_xlim(-0.5, len(values) - 0.5)
    return np.array([values.index(value) for value in bins], dtype=float), None, series


def draw(rows: Sequence[Row], names: Sequence[str], baseline: Sequence[Row] = ()) -> Figure:
    """The rows of one quantity. Their first error is drawn as bars, and a second as boxes.

    The `baseline_rows` of the same classes and acceptances are drawn as lines.
    """
    figure, (panel,) = style.canvas()
    if rows[0].acceptance:
        x, half, series = np.array([row.limit for row in rows]), None, [row.class_name for row in rows]
        panel.set_xlabel(f"upper limit of {style.column_label(next(iter(rows[0].acceptance)))}")
        margin = 0.08 * (np.ptp(x) or abs(x[0]) or 1.0)
        panel.set_xlim(x.min() - margin, x.max() + margin)
    else:
        x, half, series = _class_axis(panel, rows)
    groups, span = list(dict.fromkeys(series)), np.ptp(panel.get_xlim())
    gap = np.diff(np.unique(x)).min(initial=span)
    spread = min(0.5 * gap, 0.1 * span)
    y = np.array([row.number for row in rows])
    errors = np.nan_to_num([[*map(sides, row.errors.values()), (0, 0), (0, 0)][:2] for row in rows])
    by_place = {describe(row.label, row.acceptance): row.number for row in baseline}
    expected = np.array([by_place.get(describe(row.label, row.acceptance), np.nan) for row in rows])
    for n, group in enumerate(groups):
        members = np.array([name == group for name in series])
        colour = style.colour(n) if len(groups) <= 6 else colormaps["viridis"](0.9 * n / len(groups))
        shift = (n - (len(groups) - 1) / 2) * min(0.012 * span, spread / len(groups))
        if np.isfinite(expected[members]).any():
            panel.plot(
                x[members] + shift, expected[members], color=colour, gid="canonical", **_BASELINE_STYLE
            )
        members, undefined = members & np.isfinite(y), members & ~np.isfinite(y)
        places, marker = x[members] + shift, style.MARKERS[n % len(style.MARKERS)]
        across = half[members] if half is not None and len(groups) == 1 else None
        label = style.literal(group, 40) if n % -(-len(groups) // _MOST_NAMED) == 0 else ""
        panel.errorbar(
            places,
            y[members],
            errors[members, 0].T,
            across,
            fmt=marker,
            ms=6,
            lw=1.2,
            color=colour,
            label=label,
        )
        if errors[members, 1].any():
            down, up = errors[members, 1].T
            box = min(0.03 * span, 0.5 * gap / len(groups))
            panel.bar(places, down + up, box, y[members] - down, color=colour, alpha=0.25, lw=0)
        for place in x[undefined] + shift:
            options = {"rotation": 90, "ha": "center", "size": 8, "transform": panel.get_xaxis_transform()}
            panel.text(place, 0.03, "undefined", options, color=colour)
    if np.isfinite(expected).any():
        colour = style.colour(0) if len(groups) == 1 else style.GREY
        panel.plot([], [], color=colour, label="canonical", **_BASELINE_STYLE)
    for pattern, value in _BASELINES.items():
        if re.fullmatch(pattern, rows[0].quantity.replace(" ", "")) and np.isfinite(y).any():
            panel.axhline(value, color=style.GREY, ls="--", lw=1, zorder=0, label="Poisson")
    panel.use_sticky_edges = False
    panel.margins(y=0.12)
    panel.ticklabel_format(axis="y", useOffset=False, useMathText=True)
    panel.tick_params(labelleft=bool(np.isfinite(y).any()))
    size = np.clip(700 / len(rows[0].quantity), 8, 14)
    panel.set_ylabel(style.quantity_label(rows[0].quantity, names), size=size)
    if len(groups) > 1:
        style.legend_beside(panel)
    elif panel.get_legend_handles_labels()[1]:
        style.legend(panel)
    return figure


def _row(entry: ClassResult, quantity: str) -> Row:
    try:
        estimate = entry[quantity] if entry.moments else None
    except UndefinedError:
        estimate = None
    if estimate is None:
        return Row(quantity, None, {}, entry.label, entry.acceptance)
    return Row(quantity, estimate.value, {"error": estimate.error_total}, entry.label, entry.acceptance)


def _names(entries: Sequence[ClassResult]) -> tuple[str, ...]:
    return next((entry.moments.names for entry in entries if entry.moments), ())


def baseline_rows(entries: Sequence[ClassResult], quantity: str) -> list[Row]:
    """The canonical baseline of a quantity in each entry; empty unless the observables give it one."""
    names = _names(entries)
    text = canonical_baseline(quantity, entries[0].observables, names) if names else None
    return [_row(entry, text) for entry in entries] if text else []


def _plot(entries: Sequence[ClassResult], quantity: str) -> Figure:
    return draw(
        [_row(entry, quantity) for entry in entries], _names(entries), baseline_rows(entries, quantity)
    )


def against_class(result: Result, quantity: str) -> Figure:
    """A moment or any observable in each class, with its total error.

    If an observable of the config calls ``canonical``, the baseline of the quantity is drawn with it.
    """
    if not result.classes:
        raise ValueError("this plot needs moments, and the result is of a fit alone")
    return _plot(result.classes, quantity)


def against_acceptance(result: Result, quantity: str) -> Figure:
    """A moment or any observable in each step of the acceptance scan, class by class.

    The canonical baseline is drawn as in `against_class`.
    """
    if not result.scan:
        raise ValueError("this plot needs a scan of the acceptance: set moments.scan")
    return _plot(result.scan, quantity)
