"""How the templates change when all signals of an event drift together.

A drift g moves a signal by v(x)·g: a gain for an energy loss, a start time for a time of flight. A line
shape ρ then becomes ρ + g·D₁ + g²·D₂/2, with D₁ = −∂(vρ)/∂x and D₂ = −∂(vD₁)/∂x. D₁ and D₂ are its
*modes*. They are taken from differences of log ρ, which are exact for a Gaussian however coarse the bins.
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
# This share of the highest density is added everywhere, so that the logarithm is finite.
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
        The coefficients a, b and c of v = a + b·x + c·x², (cells or 1, 3).
    root
        Whether v is instead the square root of that polynomial, as for m².
    """

    kind: str
    polynomial: Array
    root: bool = False

    def velocity(self, x: Array) -> Array:
        """Return v = dx/dg at the points `x`, (cells or 1, points)."""
        values = self.polynomial @ np.vander(x, 3, increasing=True).T
        return np.sqrt(np.maximum(values, 0)) if self.root else values


GAIN = Drift("gain", np.array([[0.0, 1.0, 0.0]]))
SHIFT = Drift("shift", np.array([[1.0, 0.0, 0.0]]))


class LineShapes(Protocol):
    """The part of `Templates` that the modes depend on."""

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
    """The kind of the signal's `Drift`, or "widths" if g moves each peak by that many of its widths."""
    first: Array
    """D₁ for one track of each species, (cells, species, bins). Like the shapes it keeps the tracks inside
    the signal range, so each row sums to zero."""
    second: Array
    """D₂ for one track of each species, (cells, species, bins). Each row sums to zero."""


def modes_of(templates: LineShapes, fallback: Drift | None = None) -> list[Modes]:
    """Compute the modes of each signal that has enough bins.

    A signal that was fitted under a law drifts as the law says, and any other as `fallback` does. Without
    that, it has a gain if its peaks lie far from zero. Otherwise each peak moves in proportion to its
    width, which is right for nσ and a logarithm, and nearly so for m².
    """
    known: Sequence[Drift | None] = getattr(templates, "drifts", ()) or [None] * len(templates.signals)
    return [
        _modes_of_signal(templates, signal, drift or fallback)
        for signal, drift in enumerate(known)
        if templates.signals[signal].size >= FEWEST_BINS
    ]


def _modes_of_signal(templates: LineShapes, signal: int, drift: Drift | None) -> Modes:
    """Compute the modes of one signal from its marginal line shapes. Without a `drift`, one is guessed."""
    axis = templates.signals[signal]
    probabilities = templates.probabilities
    shapes = probabilities.reshape(*probabilities.shape[:2], templates.signals[0].size, -1)
    signal_first = shapes if signal == 0 else shapes.swapaxes(2, 3)
    marginal = np.maximum(signal_first[:, :, : axis.size].sum(axis=3), 0)
    tabulated = [j for j, component in enumerate(templates.components) if component.table is not None]
    if drift is None or tabulated:
        low, median, high = (_quantile(marginal, np.array(axis.edges), q) for q in (0.1587, 0.5, 0.8413))
        widths = (high - low) / 2
    if drift is None and _peaks_far_from_zero(templates, median, widths):
        drift = GAIN
    x = np.array(axis.centers)
    velocity = drift.velocity(x)[:, None] if drift else np.broadcast_to(widths[:, :, None], marginal.shape)

    density = marginal / axis.widths
    for j in tabulated:
        widths_in_bins = widths[:, j] / np.interp(median[:, j], x, axis.widths)
        density[:, j] = _smoothed(density[:, j], widths_in_bins)
    density += _FLOOR * density.max(axis=2, keepdims=True) + 1e-300
    # Smoothing widens a peak, and so flattens the slope of its logarithm by this factor.
    slope_factors = np.where(np.isin(range(probabilities.shape[1]), tabulated), 1 + _SMOOTHING**2, 1.0)
    first = np.log(density, out=density)
    second = np.empty(density.shape)
    inputs = [np.ascontiguousarray(array) for array in (marginal, velocity, _derivative_stencils(x))]
    _scores(*inputs, slope_factors, first, second)

    def mode_from_score(score: Array) -> Array:
        """Multiply D/ρ, (cells, species, bins of this signal), by the line shapes ρ."""
        if probabilities.shape == score.shape:
            return np.multiply(score, probabilities, out=score)
        if signal == 0:
            return (shapes * score[:, :, :, None]).reshape(probabilities.shape)
        # The last bin holds the tracks that lack this signal.
        return (shapes * np.pad(score, [(0, 0), (0, 0), (0, 1)])[:, :, None]).reshape(probabilities.shape)

    return Modes(drift.kind if drift else "widths", mode_from_score(first), mode_from_score(second))


def _derivative_stencils(x: Array) -> Array:
    """Return the weights, (3, points), of three neighbouring values in the derivative at each point of `x`.

    The derivative is that of the parabola through the three.
    """
    near = x[np.arange(len(x)).clip(1, len(x) - 2) + np.arange(-1, 2)[:, None]]
    one = np.roll(near, 1, axis=0)
    other = np.roll(near, 2, axis=0)
    return np.asarray(((x - one) + (x - other)) / ((near - one) * (near - other)))


@numba.njit(inline="always")
def _derivative(values: Array, stencils: Array, out: Array) -> None:
    """Write the derivative of `values`, (bins,), into `out`, with weights from `_derivative_stencils`."""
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
    """Compute the scores D₁/ρ and D₂/ρ in place, and subtract their means under the line shape.

        D₁/ρ = −(∂v/∂x + v · ∂ ln ρ/∂x),    D₂/ρ = (D₁/ρ)² − v · ∂(D₁/ρ)/∂x

    `shares` (the bin probabilities), `first` and `second` are (cells, species, bins), and `first` holds ln ρ
    on entry. `velocity` is (cells or 1, species or 1, bins). `gains`, (species,), multiply ∂ ln ρ/∂x.
    """
    bins = shares.shape[2]
    slope = np.empty(bins)
    v_slope = np.empty(bins)
    for c, j in np.ndindex(shares.shape[:2]):
        v = velocity[c % len(velocity), j % velocity.shape[1]]
        score1 = first[c, j]
        score2 = second[c, j]
        _derivative(score1, stencils, slope)
        _derivative(v, stencils, v_slope)
        for b in range(bins):
            score1[b] = -(v_slope[b] + v[b] * slope[b] * gains[j])
        _derivative(score1, stencils, slope)
        total = sum1 = sum2 = 0.0
        for b in range(bins):
            score2[b] = score1[b] ** 2 - v[b] * slope[b]
            share = shares[c, j, b]
            total = total + share
            sum1 = sum1 + share * score1[b]
            sum2 = sum2 + share * score2[b]
        mean1 = sum1 / max(total, 1e-300)
        mean2 = sum2 / max(total, 1e-300)
        for b in range(bins):
            score1[b] -= mean1
            score2[b] -= mean2


def _quantile(shares: Array, edges: Array, level: float) -> Array:
    """Return a quantile, (cells, species), of the bin contents `shares`, (cells, species, bins)."""
    cumulative = np.cumsum(shares, axis=2)
    target = level * cumulative[:, :, -1:]
    index = np.argmax(cumulative >= target, axis=2, keepdims=True)
    excess = np.take_along_axis(cumulative, index, 2) - target
    part = excess / np.maximum(np.take_along_axis(shares, index, 2), 1e-300)
    return np.asarray(edges[index + 1] - part * np.diff(edges)[index])[:, :, 0]


def _peaks_far_from_zero(templates: LineShapes, middle: Array, widths: Array) -> bool:
    """Whether nine in ten tracks belong to peaks that lie over `_FAR_FROM_ZERO` of their widths from zero."""
    peaks = [component.name != "background" for component in templates.components]
    yields = np.maximum(templates.yields, 0) * peaks
    return bool(yields[np.abs(middle) > _FAR_FROM_ZERO * widths].sum() > 0.9 * yields.sum())


def _smoothed(rows: Array, widths: Array) -> Array:
    """Smooth each of the `rows`, (cells, bins), with a Gaussian. `widths` are those of the peaks, in bins."""
    from scipy.ndimage import gaussian_filter1d

    return np.array(
        [
            gaussian_filter1d(row, max(_SMOOTHING * width, 0.1), mode="nearest")
            for row, width in zip(rows, widths, strict=True)
        ]
    )
