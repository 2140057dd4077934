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
from idfit.results.classes import estimate_in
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


def _class_axis(panel: Axes, rows: Sequence[Row], along: str | None) -> tuple[Array, Array | None, list[str]]:
    """The place and half-width of each row on one column of its label, and the name of its series.

    That is the first column, whose single values are mere names, or else the numbers of `along`.
    """
    column = along or next(iter(rows[0].label), "")
    bins = [row.label.get(column, "all events") for row in rows]
    series = [describe({key: bin_ for key, bin_ in row.label.items() if key != column}) for row in rows]
    panel.set_xlabel("centrality" if column.lower() == "cent" else style.column_label(column))
    if isinstance(bins[0], list):
        low, high = np.array(bins, dtype=float).T
        panel.set_xlim(low.min(), high.max())
        return (low + high) / 2, (high - low) / 2, series
    if along and not any(isinstance(value, str) for value in bins):
        x = np.array(bins, dtype=float)
        margin = 0.06 * (np.ptp(x) or abs(x[0]) or 1.0)
        panel.set_xlim(x.min() - margin, x.max() + margin)
        return x, None, series
    values = list(dict.fromkeys(bins))
    style.named_ticks(panel.xaxis, np.arange(len(values)), [style.literal(str(value)) for value in values])
    panel.set_xlim(-0.5, len(values) - 0.5)
    return np.array([values.index(value) for value in bins], dtype=float), None, series


def _acceptance_axis(panel: Axes, rows: Sequence[Row], nominal: float | None) -> Array:
    """The place of each row of a scan.

    If its limit is unknown, the whole acceptance stands one step further.
    """
    limits = sorted({row.limit for row in rows if row.acceptance})
    panel.set_xlabel(f"upper limit of {style.column_label(next(iter(rows[0].acceptance)))}")
    if nominal is None:
        nominal = limits[-1] + (np.ptp(limits) / max(len(limits) - 1, 1) or abs(limits[0]) or 1.0)
        shown = limits[:: 1 + len(limits) // 9]
        panel.set_xticks([*shown, nominal], [*(f"{limit:g}" for limit in shown), "nominal"])
    x = np.array([row.limit if row.acceptance else nominal for row in rows])
    margin = 0.08 * (np.ptp(x) or abs(x[0]) or 1.0)
    panel.set_xlim(x.min() - margin, x.max() + margin)
    return x


def nominal_limit(result: Result) -> float | None:
    """The limit that the config's own selections put on the column of the scan, if they all put the same."""
    config = result.record.get("config", {})
    column = re.escape(next(iter(result.scan[0].acceptance)).replace(" ", ""))
    selections = [config.get("input", {}).get("select"), config.get("moments", {}).get("select")]
    selections += [species.get("acceptance") for species in config.get("species", {}).values()]
    pattern = rf"(?:^|and){column}<=?(\d*\.?\d+)(?:$|and)"
    found = {float(x) for text in selections if text for x in re.findall(pattern, text.replace(" ", ""))}
    return found.pop() if len(found) == 1 else None


def draw(
    rows: Sequence[Row],
    names: Sequence[str],
    baseline: Sequence[Row] = (),
    *,
    formula: str | None = None,
    nominal: float | None = None,
    along: str | None = None,
    ax: Axes | None = None,
) -> Figure:
    """The rows of one quantity. Their first error is drawn as bars, and a second as boxes.

    The `baseline_rows` of the same classes and acceptances are drawn as lines. `formula` is that of a named
    observable. Rows of the whole acceptance among those of a scan stand at the limit `nominal`, if it is
    known.
    """
    figure, (panel,) = style.canvas(ax=ax)
    if rows[0].acceptance:
        x, half, series = _acceptance_axis(panel, rows, nominal), None, [row.class_name for row in rows]
    else:
        x, half, series = _class_axis(panel, rows, along)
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
        before = np.array([row.other("uncorrected").number for row in rows])[members]
        panel.plot(places, before, marker, ms=6, mfc="none", color=colour, alpha=0.6, gid="uncorrected")
        true = np.array([row.other("truth").number for row in rows])[members]
        panel.plot(places, true, "x", ms=7, color=style.INK, zorder=3, gid="truth")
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
    if any("uncorrected" in row.beside for row in rows):
        panel.plot([], [], "o", mfc="none", color=style.GREY, label="before corrections")
    if any("truth" in row.beside for row in rows):
        panel.plot([], [], "x", color=style.INK, label="truth")
    for pattern, value in _BASELINES.items():
        if re.fullmatch(pattern, (formula or rows[0].quantity).replace(" ", "")) and np.isfinite(y).any():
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
    others = {"uncorrected": entry.uncorrected, "truth": entry.truth}
    found = {name: estimate_in(moments, quantity) for name, moments in others.items() if moments}
    beside = {name: (each.value, each.error_total) for name, each in found.items() if each is not None}
    return Row(
        quantity,
        estimate.value,
        {"error": estimate.error_total},
        entry.label,
        entry.acceptance,
        beside=beside,
    )


def _measured(entries: Sequence[ClassResult]) -> ClassResult:
    return next((entry for entry in entries if entry.moments), entries[0])


def baseline_rows(entries: Sequence[ClassResult], quantity: str) -> list[Row]:
    """The canonical baseline of a quantity in each entry; empty unless the observables give it one."""
    first = _measured(entries)
    if first.moments is None:
        return []
    observables = map(first.formula, first.observables)
    text = canonical_baseline(first.formula(quantity), observables, first.moments.names)
    return [_row(entry, text) for entry in entries] if text else []


def draw_entries(
    entries: Sequence[ClassResult], rows: Sequence[Row], nominal: float | None, ax: Axes | None
) -> Figure:
    """The rows of one quantity in these entries, with its baseline."""
    first, quantity = _measured(entries), rows[0].quantity
    names = first.moments.names if first.moments else ()
    baseline = baseline_rows(entries, quantity)
    return draw(rows, names, baseline, formula=first.formula(quantity), nominal=nominal, ax=ax)


def against_class(result: Result, quantity: str, *, ax: Axes | None = None) -> Figure:
    """A moment or any observable in each class, with its total error.

    If an observable of the config calls ``canonical``, the baseline of the quantity is drawn with it. Open
    markers are the values before `[corrections]`.
    """
    if not result.classes:
        raise ValueError("this plot needs moments, and the result is of a fit alone")
    return draw_entries(result.classes, [_row(entry, quantity) for entry in result.classes], None, ax)


def against_acceptance(result: Result, quantity: str, *, ax: Axes | None = None) -> Figure:
    """A moment or any observable in each step of the acceptance scan and in the whole, class by class.

    The canonical baseline is drawn as in `against_class`.
    """
    if not result.scan:
        raise ValueError("this plot needs a scan of the acceptance: set moments.scan")
    entries = (*result.scan, *result.classes)
    return draw_entries(entries, [_row(entry, quantity) for entry in entries], nominal_limit(result), ax)
