"""How the templates change when all signals of an event drift together.

A drift g moves a signal by v(x)·g: a gain for an energy loss, a start time for a time of flight. A line
shape ρ then becomes ρ + g·D₁ + g²·D₂/2, with D₁ = −∂(vρ)/∂x and D₂ = −∂(vD₁)/∂x. These are its modes.
They are taken from differences of log ρ, which are exact for a Gaussian however coarse the bins.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numba
import numpy as np

from idfit.templates.axes import Array, Axis
from idfit.templates.components import Component
from idfit.utilities import kernel

# Without a law, a signal is taken for an energy loss if its peaks lie this many widths from zero.
_FAR_FROM_ZERO = 4.0
# The noise of a tabulated shape is smoothed over this share of its width before it is differentiated.
_SMOOTHING = 0.35
_FLOOR = 1e-9
FEWEST_BINS = 3
"""A signal with fewer bins has no modes."""


@dataclass(frozen=True, eq=False)
class Drift:
    """How one signal moves with a drift g.

    Attributes
    ----------
    kind
        What g is: "gain" (relative), "start time" (over L/c, which is the shift of 1/β), or "shift".
    polynomial
        (cells or 1, 3): the a, b and c of v = a + b·x + c·x².
    root
        Whether v is the square root of that, as for m².
    """

    kind: str
    polynomial: Array
    root: bool = False

    def velocity(self, x: Array) -> Array:
        """dx/dg at the points `x`, (cells or 1, points)."""
        values = self.polynomial @ np.vander(x, 3, increasing=True).T
        return np.sqrt(np.maximum(values, 0)) if self.root else values


GAIN = Drift("gain", np.array([[0.0, 1.0, 0.0]]))
SHIFT = Drift("shift", np.array([[1.0, 0.0, 0.0]]))


class LineShapes(Protocol):
    """Templates, as far as their modes depend on them."""

    @property
    def signals(self) -> tuple[Axis, ...]: ...
    @property
    def components(self) -> tuple[Component, ...]: ...
    @property
    def yields(self) -> Array: ...
    @property
    def probabilities(self) -> Array: ...


class Modes(NamedTuple):
    """The modes of one signal."""

    kind: str
    """That of its `Drift`, or "widths" if g moves each peak by that many of its widths."""
    first: Array
    """D₁ for one track of each species, (cells, species, bins). Like the shapes it keeps the tracks inside
    the signal range, so each row sums to zero."""
    second: Array
    """D₂ likewise."""


def modes_of(templates: LineShapes, fallback: Drift | None = None) -> list[Modes]:
    """The modes of each signal that has enough bins.

    A signal that was fitted under a law drifts as the law says, and any other as `fallback` does. Without
    that, it has a gain if its peaks lie far from zero. Otherwise each peak moves in proportion to its
    width, which is right for nσ and a logarithm, and nearly so for m².
    """
    known: Sequence[Drift | None] = getattr(templates, "drifts", ()) or [None] * len(templates.signals)
    return [
        _modes(templates, signal, drift or fallback)
        for signal, drift in enumerate(known)
        if templates.signals[signal].size >= FEWEST_BINS
    ]


def _modes(templates: LineShapes, signal: int, drift: Drift | None) -> Modes:
    axis, flat = templates.signals[signal], templates.probabilities
    shapes = flat.reshape(*flat.shape[:2], templates.signals[0].size, -1)
    along = shapes if signal == 0 else shapes.swapaxes(2, 3)
    marginal = np.maximum(along[:, :, : axis.size].sum(axis=3), 0)
    tabulated = [j for j, component in enumerate(templates.components) if component.table is not None]
    if drift is None or tabulated:
        low, middle, high = (_quantile(marginal, np.array(axis.edges), q) for q in (0.1587, 0.5, 0.8413))
        widths = (high - low) / 2
    if drift is None and _far_from_zero(templates, middle, widths):
        drift = GAIN
    x = np.array(axis.centers)
    velocity = drift.velocity(x)[:, None] if drift else np.broadcast_to(widths[:, :, None], marginal.shape)

    density = marginal / axis.widths
    for j in tabulated:
        density[:, j] = _smoothed(density[:, j], widths[:, j] / np.interp(middle[:, j], x, axis.widths))
    density += _FLOOR * density.max(axis=2, keepdims=True) + 1e-300
    gains = np.where(np.isin(range(flat.shape[1]), tabulated), 1 + _SMOOTHING**2, 1.0)
    scores = np.log(density, out=density), np.empty(density.shape)
    _scores(*map(np.ascontiguousarray, (marginal, velocity, _stencils(x))), gains, *scores)

    def spectrum(score: Array) -> Array:
        if flat.shape == score.shape:
            return np.multiply(score, flat, out=score)
        if signal == 0:
            return (shapes * score[:, :, :, None]).reshape(flat.shape)
        # The last bin holds the tracks that lack this signal.
        return (shapes * np.pad(score, [(0, 0), (0, 0), (0, 1)])[:, :, None]).reshape(flat.shape)

    return Modes(drift.kind if drift else "widths", *map(spectrum, scores))


def _stencils(x: Array) -> Array:
    """(3, points): the weights of three neighbours in the slope of the parabola through them."""
    near = x[np.arange(len(x)).clip(1, len(x) - 2) + np.arange(-1, 2)[:, None]]
    one, other = np.roll(near, 1, axis=0), np.roll(near, 2, axis=0)
    return np.asarray(((x - one) + (x - other)) / ((near - one) * (near - other)))


@numba.njit(inline="always")
def _derivative(values: Array, stencils: Array, out: Array) -> None:
    last = len(out) - 1
    for b in range(last - 1):
        middle = values[b + 1]
        out[b + 1] = stencils[0, b + 1] * (values[b] - middle) + stencils[2, b + 1] * (values[b + 2] - middle)
    for end, b in ((0, 1), (last, last - 1)):
        out[end] = stencils[0, end] * (values[b - 1] - values[b]) + stencils[2, end] * (
            values[b + 1] - values[b]
        )


@kernel(error_model="numpy", fastmath={"reassoc", "contract"})
def _scores(
    shares: Array, velocity: Array, stencils: Array, gains: Array, first: Array, second: Array
) -> None:
    """D₁/ρ and D₂/ρ, less their means. `first` comes as log ρ, and `gains` scale each species' slope."""
    bins = shares.shape[2]
    slope, stretch = np.empty(bins), np.empty(bins)
    for c, j in np.ndindex(shares.shape[:2]):
        v, one, two = velocity[c % len(velocity), j % velocity.shape[1]], first[c, j], second[c, j]
        _derivative(one, stencils, slope)
        _derivative(v, stencils, stretch)
        for b in range(bins):
            one[b] = -(stretch[b] + v[b] * slope[b] * gains[j])
        _derivative(one, stencils, slope)
        total = sum_one = sum_two = 0.0
        for b in range(bins):
            two[b] = one[b] ** 2 - v[b] * slope[b]
            share = shares[c, j, b]
            total, sum_one, sum_two = total + share, sum_one + share * one[b], sum_two + share * two[b]
        mean_one, mean_two = sum_one / max(total, 1e-300), sum_two / max(total, 1e-300)
        for b in range(bins):
            one[b] -= mean_one
            two[b] -= mean_two


def _quantile(shares: Array, edges: Array, level: float) -> Array:
    below = np.cumsum(shares, axis=2)
    target = level * below[:, :, -1:]
    index = np.argmax(below >= target, axis=2, keepdims=True)
    excess = np.take_along_axis(below, index, 2) - target
    part = excess / np.maximum(np.take_along_axis(shares, index, 2), 1e-300)
    return np.asarray(edges[index + 1] - part * np.diff(edges)[index])[:, :, 0]


def _far_from_zero(templates: LineShapes, middle: Array, widths: Array) -> bool:
    """Whether nine in ten tracks belong to peaks that a gain moves more than it widens them."""
    peaks = [component.name != "background" for component in templates.components]
    yields = np.maximum(templates.yields, 0) * peaks
    return bool(yields[np.abs(middle) > _FAR_FROM_ZERO * widths].sum() > 0.9 * yields.sum())


def _smoothed(rows: Array, widths: Array) -> Array:
    """Each row smoothed by a Gaussian, given the width of its peak in bins."""
    from scipy.ndimage import gaussian_filter1d

    return np.array(
        [
            gaussian_filter1d(row, max(_SMOOTHING * width, 0.1), mode="nearest")
            for row, width in zip(rows, widths, strict=True)
        ]
    )
