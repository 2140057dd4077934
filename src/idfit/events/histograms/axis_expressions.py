"""Expressions on the axes of a histogram: cuts and transformations. Neither may divide a bin."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np

from idfit.events.binning import edges_of, is_category
from idfit.events.errors import InputError
from idfit.events.histograms.bins import FilledBins
from idfit.expressions.expression import Expression

# Edges that passed through single precision are off by less than this fraction of a bin.
_NEAR_EDGE = 1e-3
_TEST_FRACTIONS = np.linspace(0, 1, 9)
_MOST_CUT_AXES = 10


def _point_in_bin(axis: Any, index: np.ndarray, fraction: float) -> np.ndarray:
    """Return a value in each bin of `index`, a `fraction` of the way across it. Flow bins reach very far."""
    if is_category(axis):
        return np.array([np.nan, *axis, np.nan])[index]
    edges = edges_of(axis)
    widths = np.diff(edges)
    inner = edges[:-1] + np.clip(fraction, _NEAR_EDGE, 1 - _NEAR_EDGE) * widths
    below, above = widths[[0, -1]] * _NEAR_EDGE * 1e12 ** np.array([1 - fraction, fraction])
    return np.concatenate([[edges[0] - below], inner, [edges[-1] + above]])[index]


def _bin_text(axis: Any, index: int) -> str:
    edges = [-np.inf, *edges_of(axis), np.inf]
    return f"from {edges[index]:g} to {edges[index + 1]:g}"


def cut(bins: FilledBins, names: Sequence[str], condition: Expression) -> FilledBins:
    """Keep the bins in which a condition holds throughout, and refuse one that divides a filled bin.

    `names` are the names by which the condition refers to the axes.
    """
    used = [names.index(name) for name in condition.columns]
    if len(used) > _MOST_CUT_AXES:
        raise InputError(f"a selection may use at most {_MOST_CUT_AXES} axes")
    # The condition is tried once for each combination of bins on its own axes.
    group = np.zeros(len(bins.values), np.int64)
    first = np.arange(min(1, len(group)))
    for k in used:
        combination = group * (bins.axes[k].size + 2) + bins.index[k]
        _, first, group = np.unique(combination, return_index=True, return_inverse=True)
    passes, fails = np.zeros((2, len(first)), bool)
    # Each bin is tested near its corners and along its diagonal.
    corners = product((0.0, 1.0), repeat=len(used))
    diagonal = ((fraction,) * len(used) for fraction in _TEST_FRACTIONS)
    for fractions in {*corners, *diagonal}:
        points = {
            names[k]: _point_in_bin(bins.axes[k], bins.index[k][first], s)
            for k, s in zip(used, fractions, strict=True)
        }
        holds = np.abs(condition(points).astype(float)) > 0
        passes = passes | holds
        fails = fails | ~holds
    if (divided := passes & fails).any():
        row = first[divided.argmax()]
        where = " and ".join(f"'{names[k]}' {_bin_text(bins.axes[k], int(bins.index[k][row]))}" for k in used)
        raise InputError(
            f"the selection '{condition.text}' divides the filled bin with {where}, and counts cannot be "
            "divided. Cut with < and > at edges that the histogram has"
        )
    return bins.chosen(passes[group])


def transformed(bins: FilledBins, number: int, formula: Expression) -> tuple[FilledBins, bool]:
    """Replace the axis `number` with a function of it. Bins on which that is not finite are left out.

    Returns
    -------
    bins
        The bins on the new axis.
    incomplete
        Whether tracks in the flow bins would belong within the new axis, as for ``abs`` on a lopsided one.
    """
    import boost_histogram as bh

    axis = bins.axes[number]
    (name,) = formula.columns
    if is_category(axis):
        raise InputError(f"'{formula.text}' needs an axis with edges")
    old_edges = edges_of(axis)
    with np.errstate(all="ignore"):
        # The values of the formula across each old bin, of shape (bins, test points).
        images = formula(
            {name: old_edges[:-1, None] * (1 - _TEST_FRACTIONS) + old_edges[1:, None] * _TEST_FRACTIONS}
        ).astype(float)
        low, high = images.min(axis=1), images.max(axis=1)
        usable = np.isfinite(images).all(axis=1) & (high > low)
    refusal = (
        f"'{formula.text}' does not take each bin of the axis "
        f"({axis.size} from {old_edges[0]:g} to {old_edges[-1]:g}) "
        "to a bin of its own or to the same as another, and counts cannot be divided. Fill the histogram "
        "with that expression"
    )
    if not usable.any() or (np.isfinite(images).all(axis=1) & ~usable).any():
        raise InputError(refusal)
    low, high = low[usable], high[usable]
    # Limits that agree within the tolerance are one new edge. Each old bin must span exactly one new bin.
    bounds = np.concatenate([low, high])
    tolerance = np.tile(_NEAR_EDGE * (high - low), 2)
    order = np.argsort(bounds)
    is_new_edge = np.diff(bounds[order], prepend=-np.inf) > np.minimum(
        tolerance[order], np.roll(tolerance[order], 1)
    )
    rank = np.empty(len(bounds), np.int64)
    rank[order] = np.cumsum(is_new_edge)
    if (rank[len(low) :] != rank[: len(low)] + 1).any():
        raise InputError(refusal)
    edges = bounds[order][is_new_edge]
    new_index = np.zeros(axis.size + 2, np.int64)
    new_index[1:-1][usable] = rank[: len(low)]
    outside = np.intersect1d([0, axis.size + 1], bins.index[number])
    beyond = (
        formula({name: _point_in_bin(axis, outside, 0.0)}),
        formula({name: _point_in_bin(axis, outside, 1.0)}),
    )
    incomplete = any(((values > edges[0]) & (values < edges[-1])).any() for values in beyond)
    axes = list(bins.axes)
    index = list(bins.index)
    axes[number] = bh.axis.Variable(edges, metadata=formula.text, underflow=False, overflow=False)
    index[number] = new_index[index[number]]
    return replace(bins, axes=tuple(axes), index=tuple(index)), incomplete
