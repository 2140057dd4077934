"""A rough gain, shift and smearing that bring a simulation onto the data, from which the fit starts."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from idfit.fitting.simulated.tables import Simulated
from idfit.templates.axes import Array

_CELLS = 8
_TRACKS = 5000.0
"""Fuller cells are scaled down to this many tracks, so that the priors decide between similar alignments."""


def narrowest_width(shapes: Sequence[Simulated], index: int) -> Array:
    """The width of the narrowest peak in each cell."""
    return np.min([shape.ridges[index].width for shape in shapes], axis=0)


def resolution(shape: Simulated, index: int, narrowest: Array) -> Array:
    """The width of a peak in each cell, as far as the detector's resolution can have made it.

    Mismatch and energy loss can make it far wider, and a wrong resolution does not scale with those.
    """
    ridge = shape.ridges[index]
    return np.minimum(ridge.width, np.maximum(2 * narrowest, 0.1 * np.abs(ridge.centre)))


class Alignment(NamedTuple):
    """The signal x is smeared, and then becomes (1 + gain) x + offset.

    The variance of the smearing is `variance`, plus `narrow` and `relative` times the squares of the
    narrowest width and of the species' resolution.
    """

    gain: float = 0.0
    offset: float = 0.0
    variance: float = 0.0
    narrow: float = 0.0
    relative: float = 0.0

    def shares(self, shapes: Sequence[Simulated], index: int, cells: Array, edges: Array) -> list[Array]:
        """The bin integrals of each aligned species on the signal `index`, (cells, bins)."""
        narrowest = narrowest_width(shapes, index)
        integrals = []
        for shape in shapes:
            ridge = shape.ridges[index]
            shift = self.gain * ridge.centre + self.offset * ridge.mirror
            stretch = np.full_like(shift, 1 + self.gain)
            variance = self.narrow * narrowest**2 + self.relative * resolution(shape, index, narrowest) ** 2
            values = np.stack([shift, stretch, self.variance + variance], axis=1)
            integrals.append(shape.lines[index].evaluate(values[cells], cells, edges, False)[:, 0].clip(0))
        return integrals


def align(
    shapes: Sequence[Simulated], index: int, counts: Array, edges: Array, gain: float, shift: float
) -> Alignment:
    """Find the alignment on the signal `index` by scanning one parameter at a time, in a few full cells.

    `counts` is the spectrum in tracks, (cells, bins). `gain` and `shift` are the typical sizes of the gain
    and of the offset, which set their priors. `shift` is in widths of the narrowest peak.
    """
    totals = counts.sum(1)
    cumulative = np.cumsum(np.sqrt(totals))
    cells = np.unique(np.searchsorted(cumulative, np.linspace(0.05, 0.95, _CELLS) * cumulative[-1]))
    data = counts[cells] * np.minimum(1, _TRACKS / totals[cells, None])
    width = float(np.median(narrowest_width(shapes, index)[cells]))
    background = 1e-3 * data.sum(1, keepdims=True) * np.diff(edges) / np.ptp(edges)
    losses: dict[Alignment, float] = {}

    def loss(trial: Alignment) -> float:
        """The Poisson negative log-likelihood plus the priors. Expectation–maximisation gives the yields."""
        if trial not in losses:
            shares = np.stack(trial.shares(shapes, index, cells, edges), axis=1)
            inside = shares.sum(-1).clip(0.05)
            yields = np.ones_like(inside) * data.sum(1, keepdims=True)
            for _ in range(12):
                expected = (yields[:, None] @ shares)[:, 0] + background
                yields *= (shares @ (data / expected)[:, :, None])[:, :, 0] / inside
            prior = (trial.gain / gain) ** 2 + (trial.offset / (shift * width)) ** 2
            losses[trial] = float((expected - data * np.log(expected)).sum() + 2 * prior)
        return losses[trial]

    grids = {"gain": np.linspace(-0.3, 0.3, 21), "offset": np.linspace(-5, 5, 21) * width}
    smearing_units = {"variance": width**2, "narrow": 1.0, "relative": 1.0}

    def scan(start: Alignment, key: str, steps: Array) -> Alignment:
        """The best of `start` and the alignments that differ from it by these `steps` in one parameter."""
        values = getattr(start, key) + steps
        if key in smearing_units:
            values = values.clip(0)
        trials = (start._replace(**{key: float(value)}) for value in values)
        return min(start, *trials, key=loss)

    # Gain and offset are both scanned from zero, since one can pass for the other and leave a peak misplaced.
    best = min((scan(Alignment(), key, grid) for key, grid in grids.items()), key=loss)
    for size in (1.0, 0.4, 0.15):
        steps = size * np.array([-2, -1, -0.3, 0.3, 1, 2])
        best = min((scan(best, key, steps * unit) for key, unit in smearing_units.items()), key=loss)
        for key, grid in grids.items():
            best = scan(best, key, steps * (grid[1] - grid[0]))
    return best
