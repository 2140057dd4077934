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

# Edges that passed through single precision are off by less than this share of a bin.
_NEAR_EDGE = 1e-3
_ACROSS = np.linspace(0, 1, 9)
_MOST_CUT_AXES = 10


def _point(axis: Any, index: np.ndarray, share: float) -> np.ndarray:
    """A value within each bin, by its `share` of the way across. Flow bins reach very far."""
    if is_category(axis):
        return np.array([np.nan, *axis, np.nan])[index]
    edges = edges_of(axis)
    widths = np.diff(edges)
    inner = edges[:-1] + np.clip(share, _NEAR_EDGE, 1 - _NEAR_EDGE) * widths
    below, above = widths[[0, -1]] * _NEAR_EDGE * 1e12 ** np.array([1 - share, share])
    return np.concatenate([[edges[0] - below], inner, [edges[-1] + above]])[index]


def _bin_text(axis: Any, index: int) -> str:
    edges = [-np.inf, *edges_of(axis), np.inf]
    return f"from {edges[index]:g} to {edges[index + 1]:g}"


def cut(bins: FilledBins, names: Sequence[str], condition: Expression) -> FilledBins:
    """The bins in which a condition on the axes, which have these `names`, holds throughout."""
    used = [names.index(name) for name in condition.columns]
    if len(used) > _MOST_CUT_AXES:
        raise InputError(f"a selection may use at most {_MOST_CUT_AXES} axes")
    # The condition is tried once for each combination of bins on its own axes.
    group = np.zeros(len(bins.values), np.int64)
    first = np.arange(min(1, len(group)))
    for k in used:
        _, first, group = np.unique(group * (bins.axes[k].size + 2) + bins.index[k], True, True)
    passes, fails = np.zeros((2, len(first)), bool)
    for shares in {*product((0.0, 1.0), repeat=len(used)), *((share,) * len(used) for share in _ACROSS)}:
        points = {
            names[k]: _point(bins.axes[k], bins.index[k][first], s) for k, s in zip(used, shares, strict=True)
        }
        holds = np.abs(condition(points).astype(float)) > 0
        passes, fails = passes | holds, fails | ~holds
    if (divided := passes & fails).any():
        row = first[divided.argmax()]
        where = " and ".join(f"'{names[k]}' {_bin_text(bins.axes[k], int(bins.index[k][row]))}" for k in used)
        raise InputError(
            f"the selection '{condition.text}' divides the filled bin with {where}, and counts cannot be "
            "divided. Cut with < and > at edges that the histogram has"
        )
    return bins.chosen(passes[group])


def transformed(bins: FilledBins, number: int, formula: Expression) -> tuple[FilledBins, bool]:
    """The bins with a function of one axis in its place. Those on which it is not finite are left out.

    Returns
    -------
    bins
    incomplete
        Whether tracks in the flow bins would belong within the new axis, as for ``abs`` on a lopsided one.
    """
    import boost_histogram as bh

    axis, (name,) = bins.axes[number], formula.columns
    if is_category(axis):
        raise InputError(f"'{formula.text}' needs an axis with edges")
    old = edges_of(axis)
    with np.errstate(all="ignore"):
        images = formula({name: old[:-1, None] * (1 - _ACROSS) + old[1:, None] * _ACROSS}).astype(float)
        low, high = images.min(axis=1), images.max(axis=1)
        usable = np.isfinite(images).all(axis=1) & (high > low)
    refusal = (
        f"'{formula.text}' does not take each bin of the axis ({axis.size} from {old[0]:g} to {old[-1]:g}) "
        "to a bin of its own or to the same as another, and counts cannot be divided. Fill the histogram "
        "with that expression"
    )
    if not usable.any() or (np.isfinite(images).all(axis=1) & ~usable).any():
        raise InputError(refusal)
    low, high = low[usable], high[usable]
    bounds, tolerance = np.concatenate([low, high]), np.tile(_NEAR_EDGE * (high - low), 2)
    order = np.argsort(bounds)
    new = np.diff(bounds[order], prepend=-np.inf) > np.minimum(tolerance[order], np.roll(tolerance[order], 1))
    rank = np.empty(len(bounds), np.int64)
    rank[order] = np.cumsum(new)
    if (rank[len(low) :] != rank[: len(low)] + 1).any():
        raise InputError(refusal)
    edges, places = bounds[order][new], np.zeros(axis.size + 2, np.int64)
    places[1:-1][usable] = rank[: len(low)]
    outside = np.intersect1d([0, axis.size + 1], bins.index[number])
    beyond = formula({name: _point(axis, outside, 0.0)}), formula({name: _point(axis, outside, 1.0)})
    incomplete = any(((values > edges[0]) & (values < edges[-1])).any() for values in beyond)
    axes, index = list(bins.axes), list(bins.index)
    axes[number] = bh.axis.Variable(edges, metadata=formula.text, underflow=False, overflow=False)
    index[number] = places[index[number]]
    return replace(bins, axes=tuple(axes), index=tuple(index)), incomplete
