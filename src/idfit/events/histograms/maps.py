"""Values on a grid, such as efficiencies, from the ROOT classes that people keep them in."""

from __future__ import annotations

import os
import re
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from idfit.events.errors import InputError, decoding
from idfit.events.formats.files import resolve
from idfit.events.histograms.root_classes import HISTOGRAM, axes_of, filled_bins, with_flow_bins
from idfit.events.histograms.root_histograms import HistogramFile

MAP = re.compile(rf"{HISTOGRAM.pattern}|TEfficiency|TProfile([23]D)?|TGraph(Errors|AsymmErrors)?")


@dataclass(frozen=True)
class Map:
    """Values in bins.

    Attributes
    ----------
    kind
        The ROOT class.
    axes
        The axes, with their titles as metadata.
    values
        The value in each bin, or NaN where nothing was measured.
    errors
        Standard deviations, or None if the file has none.
    points
        For a graph whose points do not stand for bins, their x in rising order. The axis then has
        its edges midway between them, and its ends at the first and the last.
    """

    kind: str
    axes: tuple[Any, ...]
    values: np.ndarray
    errors: np.ndarray | None
    points: np.ndarray | None = None


def read_map(file: str, name: str, *, base: str | os.PathLike[str] = ".") -> Map:
    """Read a histogram, a TEfficiency, a TProfile or a TGraph from one file."""
    (path, *others) = resolve([file], Path(base))
    if others:
        raise InputError(f"the map '{name}' must be in one file, and '{file}' names several")
    place = f"{path}:{name}"
    with closing(HistogramFile(path)) as opened, decoding(place), np.errstate(all="ignore"):
        item = opened.find(name, MAP)
        if item.classname == "TEfficiency":
            return _efficiency(item, place)
        if item.classname.startswith("TProfile"):
            return _profile(item, place)
        if item.classname.startswith("TGraph"):
            return _graph(item, place)
        bins = filled_bins(item, place)
        values, variances = bins.projected(range(len(bins.axes)))
        # Without stored variances ROOT takes the root of a bin's content, which means nothing for a ratio.
        stored = bins.variances is not None and not np.array_equal(values, variances, equal_nan=True)
        return Map(item.classname, bins.axes, values, np.sqrt(variances) if stored else None)


def _efficiency(item: Any, place: str) -> Map:
    """Convert a TEfficiency to the efficiency ε = passed / total in each bin.

    The error is half the width of the 1σ Wilson interval, which does not vanish if all tracks pass:
    √(V + 1/(4n²)) / (1 + 1/n). Here n = (Σw)² / Σw² is the effective number of tracks, and
    V = [(1 − 2ε) Σ_passed w² + ε² Σw²] / (Σw)² is the binomial variance for weighted tracks.
    """
    passed_bins = filled_bins(item.member("fPassedHistogram"), place)
    total_bins = filled_bins(item.member("fTotalHistogram"), place)
    passed, passed_squares = passed_bins.projected(range(len(passed_bins.axes)))
    total, total_squares = total_bins.projected(range(len(total_bins.axes)))
    efficiency = np.where(total > 0, passed / total, np.nan)
    n_effective = total**2 / total_squares
    variance = np.maximum(passed_squares * (1 - 2 * efficiency) + total_squares * efficiency**2, 0) / total**2
    error = np.sqrt(variance + 0.25 / n_effective**2) / (1 + 1 / n_effective)
    return Map("TEfficiency", total_bins.axes, efficiency, error)


def _profile(item: Any, place: str) -> Map:
    """Convert a TProfile to the mean in each bin and the error of that mean, whatever it is set to draw."""
    axes = axes_of(item)
    buffer = item.member("fBuffer")
    if buffer is not None and len(buffer) and buffer[0] > 0:
        raise InputError(
            f"{place} has entries that are still in its buffer; call BufferEmpty before saving it"
        )
    inside = (slice(1, -1),) * len(axes)
    stored = [with_flow_bins(item, name) for name in (None, "fSumw2", "fBinEntries", "fBinSumw2")]
    sums, squares, weights, *weight_squares = (
        array[inside].astype(float) for array in stored if array is not None
    )
    mean = np.where(weights > 0, sums / weights, np.nan)
    # Without stored squares, all weights are 1.
    n_effective = weights**2 / (weight_squares[0] if weight_squares else weights)
    variance = np.maximum(squares / weights - mean**2, 0)
    return Map(item.classname, tuple(axes), mean, np.sqrt(variance / n_effective))


def _graph(item: Any, place: str) -> Map:
    """Convert a TGraph to a map with one axis. Asymmetric errors are averaged."""
    import boost_histogram as bh

    order = np.argsort(item.member("fX"))

    def member(*names: str) -> np.ndarray:
        """Return the first of these arrays that the graph has, sorted by x, or zeros if it has none."""
        found = next((item.member(name) for name in names if item.has_member(name)), np.zeros(len(order)))
        return np.asarray(found, np.float64)[order]

    x, values = member("fX"), member("fY")
    errors = (member("fEYlow", "fEY") + member("fEYhigh", "fEY")) / 2
    low, high = x - member("fEXlow", "fEX"), x + member("fEXhigh", "fEX")
    if not len(x) or not np.isfinite(x).all() or not np.diff(x).all():
        raise InputError(f"{place} must have points, each at its own finite x")
    frame = item.member("fHistogram")
    titles = str(item.member("fTitle")).split(";")
    title = str(frame.member("fXaxis").member("fTitle")) if frame is not None else "".join(titles[1:2])
    points = None
    tolerance = 1e-4 * (high - low).min()
    # Horizontal error bars that touch are the bins of a histogram, of which the empty ones have no point.
    bars_are_disjoint = (low[1:] > high[:-1] - tolerance).all()
    bars_touch = len(x) == 1 or (low[1:] < high[:-1] + tolerance).any()
    if tolerance > 0 and bars_are_disjoint and bars_touch:
        bounds = np.column_stack([low, high]).ravel()
        edges = bounds[np.diff(bounds, prepend=-np.inf) > tolerance]
        contents = np.full((2, len(edges) - 1), np.nan)
        contents[:, np.searchsorted(edges, (low + high) / 2) - 1] = values, errors
        values, errors = contents
    elif len(x) > 1:
        points = x
        edges = np.concatenate([x[:1], (x[1:] + x[:-1]) / 2, x[-1:]])
    else:
        raise InputError(f"{place} has only one point, and no range; give its value as a number")
    axis = bh.axis.Variable(edges, metadata=title or "x", underflow=False, overflow=False)
    return Map(
        kind=item.classname,
        axes=(axis,),
        values=values,
        errors=errors if np.nansum(errors) else None,
        points=points,
    )
