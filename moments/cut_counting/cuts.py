"""A cut on the signal, as the bins that it keeps in each cell."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from idfit.moments.request import BACKGROUND
from idfit.templates import Templates

Interval = tuple[float, float]

_BELOW_ONE_SIGMA = 0.158655


@dataclass(frozen=True)
class Cut:
    """Conditions on a track's signals, all of which must hold. See `idfit.config.species.cuts.CutSection`."""

    n_sigma: Interval | None = None
    veto: float | None = None
    ranges: tuple[Interval | None, Interval | None] = (None, None)
    probability: float | None = None


def _quantile(shapes: np.ndarray, edges: np.ndarray, share: float) -> np.ndarray:
    """Return the quantile `share` of each row of bin probabilities, (rows, 1), and NaN for an empty row."""
    cumulative = np.cumsum(shapes, axis=1)
    target = share * cumulative[:, -1:]
    crossing_bin = np.argmax(cumulative >= target, axis=1)[:, None]
    excess, content = (
        np.take_along_axis(each, crossing_bin, axis=1) for each in (cumulative - target, shapes)
    )
    return edges[crossing_bin + 1] - np.diff(edges)[crossing_bin] * excess / np.where(
        content > 0, content, np.nan
    )


def _centres(templates: Templates) -> list[np.ndarray]:
    """The value of each signal in each bin; NaN where the second is missing."""
    first, *second = (np.asarray(axis.centers) for axis in templates.signals)
    grids = np.meshgrid(first, *(np.append(values, np.nan) for values in second), indexing="ij")
    return [grid.ravel() for grid in grids]


def _in_band(templates: Templates, species: int, band: Interval) -> np.ndarray:
    """Whether all measured signals of each bin lie within `band` widths of a species' peak, (cells, bins)."""
    shapes = templates.probabilities[:, species]
    by_signal = shapes.reshape(len(shapes), templates.signals[0].size, -1)
    marginals = (by_signal.sum(axis=2), by_signal.sum(axis=1)[:, :-1])
    inside = np.ones(shapes.shape, dtype=bool)
    for axis, marginal, values in zip(templates.signals, marginals, _centres(templates), strict=False):
        low, peak, high = (
            _quantile(marginal, np.asarray(axis.edges), share)
            for share in (_BELOW_ONE_SIGMA, 0.5, 1 - _BELOW_ONE_SIGMA)
        )
        distance = (values - peak) / ((high - low) / 2)
        inside &= np.isnan(values) | ((distance >= band[0]) & (distance <= band[1]))
    return inside


def kept_bins(cut: Cut, templates: Templates, species: int, identities: np.ndarray) -> np.ndarray:
    """Whether the cut of a species keeps each bin, (cells, bins), given its identities there.

    A bin is judged by its centre. A peak and its width are the median and half of the central 68% of the
    line shape, which any shape has.
    """
    kept = identities >= (cut.probability or 0.0)
    if cut.n_sigma:
        kept &= _in_band(templates, species, cut.n_sigma)
    for interval, values in zip(cut.ranges, _centres(templates), strict=False):
        if interval:
            kept &= (values >= interval[0]) & (values < interval[1])
    for other, name in enumerate(templates.species):
        if cut.veto and other != species and name != BACKGROUND:
            kept &= ~_in_band(templates, other, (-cut.veto, cut.veto))
    return kept
