"""A moment or an observable against class or acceptance."""

from __future__ import annotations

import math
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

_MOST_IN_LEGEND = 31
_BASELINE_STYLE: dict[str, Any] = {"lw": 1.2, "marker": "_", "ms": 12, "alpha": 0.6, "zorder": 1}
_POISSON_BASELINES = {
    r"(nu_dyn|phi)\((\w+)(\.\w+)?,(?!\2\b)[\w.]+\)": 0.0,
    r"omega\([\w.]+\)|(sigma|delta)\((\w+)(\.\w+)?,(?!\2\b)[\w.]+\)": 1.0,
    r"cumulant\((.+)-(.+),(\d+)\)/skellam\(\1[,-]\2,\3\)|cumulant(\(.+\))/poisson\4": 1.0,
}
"""The values of some observables for independent Poisson multiplicities of different species."""


def _class_axis(panel: Axes, rows: Sequence[Row], along: str | None) -> tuple[Array, Array | None, list[str]]:
    """Set up the x axis for classes, and return each row's position, half-width and series name.

    The axis shows the class column `along`, or else the first one, and the other columns name the series.
    Only ranges have half-widths. Single values are categories, unless `along` is given and they are numbers.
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
    """Set up the x axis for an acceptance scan, and return the position of each row.

    The whole acceptance stands at the limit `nominal`, or one step beyond the scan if that is None.
    """
    limits = sorted({row.limit for row in rows if row.acceptance})
    panel.set_xlabel(f"upper limit of {style.column_label(next(iter(rows[0].acceptance)))}")
    if nominal is None:
        mean_step = np.ptp(limits) / max(len(limits) - 1, 1)
        nominal = limits[-1] + (mean_step or abs(limits[0]) or 1.0)
        shown = limits[:: 1 + len(limits) // 9]
        panel.set_xticks([*shown, nominal], [*(f"{limit:g}" for limit in shown), "nominal"])
    x = np.array([row.limit if row.acceptance else nominal for row in rows])
    margin = 0.08 * (np.ptp(x) or abs(x[0]) or 1.0)
    panel.set_xlim(x.min() - margin, x.max() + margin)
    return x


def nominal_limit(result: Result) -> float | None:
    """Return the upper limit that the config's selections put on the scanned column, if there is just one."""
    config = result.record.get("config", {})
    column = re.escape(next(iter(result.scan[0].acceptance)).replace(" ", ""))
    selections = [config.get("input", {}).get("select"), config.get("moments", {}).get("select")]
    selections += [species.get("acceptance") for species in config.get("species", {}).values()]
    pattern = rf"(?:^|and){column}<=?(\d*\.?\d+)(?:$|and)"
    found = {float(x) for text in selections if text for x in re.findall(pattern, text.replace(" ", ""))}
    return found.pop() if len(found) == 1 else None


def _draw_series(
    panel: Axes,
    rows: Sequence[Row],
    x: Array,
    *,
    half_widths: Array | None,
    box_width: float,
    marker: str,
    colour: Any,
    label: str,
) -> None:
    """Draw the rows of one series at the positions `x`, with their uncorrected and true values."""
    defined = np.array([row.defined for row in rows])
    places = x[defined]
    y = np.array([row.number for row in rows])[defined]
    # The errors are (rows, first or second error, down or up), and zero where a row has none.
    padded = [[*map(sides, row.errors.values()), (0, 0), (0, 0)] for row in rows]
    errors = np.nan_to_num([pairs[:2] for pairs in padded])[defined]
    xerr = None if half_widths is None else half_widths[defined]
    panel.errorbar(
        places, y, yerr=errors[:, 0].T, xerr=xerr, fmt=marker, ms=6, lw=1.2, color=colour, label=label
    )
    uncorrected = np.array([row.other("uncorrected").number for row in rows])[defined]
    panel.plot(places, uncorrected, marker, ms=6, mfc="none", color=colour, alpha=0.6, gid="uncorrected")
    true = np.array([row.other("truth").number for row in rows])[defined]
    panel.plot(places, true, "x", ms=7, color=style.INK, zorder=3, gid="truth")
    if errors[:, 1].any():
        down, up = errors[:, 1].T
        panel.bar(places, down + up, width=box_width, bottom=y - down, color=colour, alpha=0.25, lw=0)
    for place in x[~defined]:
        options = {"rotation": 90, "ha": "center", "size": 8, "transform": panel.get_xaxis_transform()}
        panel.text(place, 0.03, "undefined", options, color=colour)


def _draw_poisson_baseline(panel: Axes, formula: str) -> None:
    """Draw the value of an observable for independent Poisson multiplicities, if it is known."""
    for pattern, value in _POISSON_BASELINES.items():
        if re.fullmatch(pattern, formula.replace(" ", "")):
            panel.axhline(value, color=style.GREY, ls="--", lw=1, zorder=0, label="Poisson")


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
    """Draw the rows of one quantity against class or acceptance.

    The first error of a row is drawn as a bar, and a second one as a box.

    `names` are the names of the multiplicities. `baseline` holds the `baseline_rows` of the same classes and
    acceptances, which are drawn as lines. `formula` is the definition of a named observable. In a scan, the
    rows of the whole acceptance stand at the limit `nominal`. `along` is the class column for the x axis.
    """
    figure, (panel,) = style.canvas(ax=ax)
    if rows[0].acceptance:
        x = _acceptance_axis(panel, rows, nominal)
        half_widths = None
        series = [row.class_name for row in rows]
    else:
        x, half_widths, series = _class_axis(panel, rows, along)
    groups = list(dict.fromkeys(series))

    # The series are shifted a little against each other, so that their error bars do not overlap.
    span = np.ptp(panel.get_xlim())
    gap = np.diff(np.unique(x)).min(initial=span)
    spread = min(0.5 * gap, 0.1 * span)
    shift_per_series = min(0.012 * span, spread / len(groups))
    legend_step = math.ceil(len(groups) / _MOST_IN_LEGEND)

    by_place = {describe(row.label, row.acceptance): row.number for row in baseline}
    expected = np.array([by_place.get(describe(row.label, row.acceptance), np.nan) for row in rows])
    for n, group in enumerate(groups):
        members = [i for i, name in enumerate(series) if name == group]
        colour = style.colour(n) if len(groups) <= 6 else colormaps["viridis"](0.9 * n / len(groups))
        places = x[members] + (n - (len(groups) - 1) / 2) * shift_per_series
        if np.isfinite(expected[members]).any():
            panel.plot(places, expected[members], color=colour, gid="canonical", **_BASELINE_STYLE)
        _draw_series(
            panel,
            [rows[i] for i in members],
            places,
            half_widths=half_widths if len(groups) == 1 else None,
            box_width=min(0.03 * span, 0.5 * gap / len(groups)),
            marker=style.MARKERS[n % len(style.MARKERS)],
            colour=colour,
            label=style.literal(group, 40) if n % legend_step == 0 else "",
        )

    # Lines without points add one entry to the legend for all series.
    if np.isfinite(expected).any():
        colour = style.colour(0) if len(groups) == 1 else style.GREY
        panel.plot([], [], color=colour, label="canonical", **_BASELINE_STYLE)
    if any("uncorrected" in row.beside for row in rows):
        panel.plot([], [], "o", mfc="none", color=style.GREY, label="before corrections")
    if any("truth" in row.beside for row in rows):
        panel.plot([], [], "x", color=style.INK, label="truth")
    any_defined = any(row.defined for row in rows)
    if any_defined:
        _draw_poisson_baseline(panel, formula or rows[0].quantity)

    panel.use_sticky_edges = False
    panel.margins(y=0.12)
    panel.ticklabel_format(axis="y", useOffset=False, useMathText=True)
    panel.tick_params(labelleft=any_defined)
    size = np.clip(700 / len(rows[0].quantity), 8, 14)
    panel.set_ylabel(style.quantity_label(rows[0].quantity, names), size=size)
    if len(groups) > 1:
        style.legend_beside(panel)
    elif panel.get_legend_handles_labels()[1]:
        style.legend(panel)
    return figure


def _row(entry: ClassResult, quantity: str) -> Row:
    """Return a quantity in one class as a row, with its total error and its uncorrected and true values."""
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
        value=estimate.value,
        errors={"error": estimate.error_total},
        label=entry.label,
        acceptance=entry.acceptance,
        beside=beside,
    )


def _first_with_moments(entries: Sequence[ClassResult]) -> ClassResult:
    return next((entry for entry in entries if entry.moments), entries[0])


def baseline_rows(entries: Sequence[ClassResult], quantity: str) -> list[Row]:
    """Return the canonical baseline of a quantity in each entry, if the observables define one."""
    first = _first_with_moments(entries)
    if first.moments is None:
        return []
    observables = map(first.formula, first.observables)
    text = canonical_baseline(first.formula(quantity), observables, first.moments.names)
    return [_row(entry, text) for entry in entries] if text else []


def draw_entries(
    entries: Sequence[ClassResult], rows: Sequence[Row], nominal: float | None, ax: Axes | None
) -> Figure:
    """Draw the rows of one quantity in these entries, with its baseline."""
    first = _first_with_moments(entries)
    quantity = rows[0].quantity
    names = first.moments.names if first.moments else ()
    baseline = baseline_rows(entries, quantity)
    return draw(rows, names, baseline, formula=first.formula(quantity), nominal=nominal, ax=ax)


def against_class(result: Result, quantity: str, *, ax: Axes | None = None) -> Figure:
    """Draw a moment or any observable in each class, with its total error.

    If an observable of the config calls ``canonical``, the baseline of the quantity is drawn with it. Open
    markers are the values before `[corrections]`.

    Parameters
    ----------
    result
        The result of a run.
    quantity
        A moment or an observable, such as ``"nu_dyn(K, p)"``.
    ax
        The panel to draw in. By default a new figure is made.

    Returns
    -------
    Figure
        The matplotlib figure that holds the plot.
    """
    if not result.classes:
        raise ValueError("this plot needs moments, and the result is of a fit alone")
    return draw_entries(result.classes, [_row(entry, quantity) for entry in result.classes], None, ax)


def against_acceptance(result: Result, quantity: str, *, ax: Axes | None = None) -> Figure:
    """Draw a moment or any observable in each step of the acceptance scan and in the whole, class by class.

    The canonical baseline is drawn as in `against_class`.

    Parameters
    ----------
    result
        The result of a run with ``moments.scan``.
    quantity
        A moment or an observable, such as ``"nu_dyn(K, p)"``.
    ax
        The panel to draw in. By default a new figure is made.

    Returns
    -------
    Figure
        The matplotlib figure that holds the plot.
    """
    if not result.scan:
        raise ValueError("this plot needs a scan of the acceptance: set moments.scan")
    entries = (*result.scan, *result.classes)
    return draw_entries(entries, [_row(entry, quantity) for entry in entries], nominal_limit(result), ax)
