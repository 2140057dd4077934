"""Line shapes on one signal, as bin integrals in each cell.

A *line* reads its parameters from some `slots` of the per-cell quantities (see `ParameterMap`). Its method
`evaluate` takes the `values` of those slots, (cells, slots), the numbers of the `cells`, and the bin `edges`.
It returns the bin integrals, (cells, 1, bins). With `slopes`, the derivatives by each slot follow them, which
gives (cells, 1 + slots, bins).
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from idfit.templates.axes import Array
from idfit.templates.errors import TemplateError
from idfit.templates.line_shapes.integrals import Target, integrate
from idfit.templates.line_shapes.morphed import Morphed
from idfit.templates.line_shapes.shape import Shape
from idfit.utilities import kernel

_NO_SPREAD = np.array([[[1.0, 0.0, 1.0]]])


@dataclass(frozen=True, eq=False)
class Peak:
    """A peak with a parametric shape. Its slots are the mean, the width and the shape's parameters.

    Attributes
    ----------
    mirror
        For each cell, −1 if the shape is flipped, as for a signed dE/dx, and else 1.
    spread
        How the peak moves across a cell, (cells, momenta, 3): at each of a few momenta its weight, the shift
        of its mean and the factor on its width.
    logarithmic
        Whether the shape is a function of ln(x / mean). The width is still given on the signal's own scale.
    """

    slots: tuple[int, ...]
    shape: Shape
    mirror: Array
    spread: Array | None = None
    logarithmic: bool = False

    def evaluate(self, values: Array, cells: Array, edges: Array, slopes: bool | Target) -> Array:
        spread = _NO_SPREAD if self.spread is None else self.spread
        nodes = _nodes(np.ascontiguousarray(values), spread, cells)
        return integrate(
            self.shape,
            values[:, 2:],
            nodes=nodes,
            mirror=self.mirror[cells],
            edges=edges,
            slopes=slopes,
            logarithmic=self.logarithmic,
        )


@kernel
def _nodes(values: Array, spread: Array, cells: Array) -> Array:
    """Return the weight, mean, width and width factor of the peak at each momentum, (cells, momenta, 4)."""
    nodes = np.empty((len(cells), spread.shape[1], 4))
    for c, node in np.ndindex(nodes.shape[:2]):
        weight, shift, factor = spread[cells[c] % len(spread), node]
        nodes[c, node] = weight, values[c, 0] + shift, abs(values[c, 1]) * factor, factor
    return nodes


@dataclass(frozen=True, eq=False)
class Continuum:
    """A background that is flat, or with one slot ∝ exp(−slope · x). It is normalised inside the range."""

    slots: tuple[int, ...] = ()

    def evaluate(self, values: Array, cells: Array, edges: Array, slopes: bool) -> Array:
        widths = np.diff(edges)
        centres = (edges[1:] + edges[:-1]) / 2
        if not self.slots:
            return np.tile(widths / widths.sum(), (len(cells), 1, 1))
        # The integral over a bin is exp(−slope · centre) · width · sinh(half) / half.
        half = (values * widths / 2).clip(-300, 300)
        half[np.abs(half) < 1e-5] = 1e-5
        exponent = -values * centres + np.log(widths * np.sinh(half) / half)
        share = np.exp(exponent - exponent.max(axis=1, keepdims=True))
        share /= share.sum(axis=1, keepdims=True)
        if not slopes:
            return share[:, None]
        log_slope = widths / 2 * (1 / np.tanh(half) - 1 / half) - centres
        mean_log_slope = (share * log_slope).sum(axis=1, keepdims=True)
        return np.stack([share, share * (log_slope - mean_log_slope)], axis=1)


@dataclass(frozen=True, eq=False)
class Flank:
    """A long tail on one `side` (±1) of a peak, normalised inside the range.

    Its slots are the peak's mean and width, and its own length in widths and heaviness. It falls as a
    generalised Pareto density, from an exponential at heaviness 0 to an inverse square at 1. On the other
    side it falls as an exponential of one width.
    """

    slots: tuple[int, ...]
    side: int

    def evaluate(self, values: Array, cells: Array, edges: Array, slopes: bool) -> Array:
        width = np.abs(values[:, 1:2]) + 1e-300
        length = np.maximum(values[:, 2:3], 1e-3)
        z = self.side * (edges - values[:, :1]) / width
        rising = np.exp(z.clip(-50, 0))
        t = z.clip(0) / length
        heaviness = np.maximum(values[:, 3:], 1e-3)
        exponent = np.log1p(heaviness * t) / heaviness
        slope = t / (1 + heaviness * t)
        survival = np.exp(-exponent)
        density = rising * survival / (1 + heaviness * t)
        cumulative = [rising + length * (1 - survival)]
        if slopes:
            # These are the derivatives by the mean, the width, the length and the heaviness.
            cumulative += [-self.side * density / width, -z * density / width, 1 - survival * (1 + slope)]
            cumulative.append(length * survival * (slope - exponent) / heaviness)
        integrals = self.side * np.diff(np.stack(cumulative, axis=1))
        totals = integrals.sum(-1, keepdims=True)
        integrals /= totals[:, :1] + 1e-30
        integrals[:, 1:] -= integrals[:, :1] * totals[:, 1:] / (totals[:, :1] + 1e-30)
        return integrals


@dataclass(frozen=True, eq=False)
class Function:
    """A user's density ``function(x, **parameters)``, normalised inside the range.

    Its derivatives are central differences with these `steps`. The step of the momentum is 0, as it is not
    fitted. Each bin is integrated with five Gauss–Legendre points.
    """

    slots: tuple[int, ...]
    function: Callable[..., Array]
    names: tuple[str, ...]
    steps: tuple[float, ...]
    spread: Array | None = None

    def evaluate(self, values: Array, cells: Array, edges: Array, slopes: bool) -> Array:
        points, weights = np.polynomial.legendre.leggauss(5)
        widths = np.diff(edges)
        x = (edges[:-1, None] + widths[:, None] * (points + 1) / 2).ravel()

        def shares(row: Array, cell: int) -> Array:
            """Return the bin integrals, (bins,), for one row of parameter values."""
            given = dict(zip(self.names, row.tolist(), strict=True))
            nodes = [(1, 0, 1)] if self.spread is None else self.spread[cell]
            total = np.zeros(len(widths))
            for weight, shift, factor in nodes:
                if weight:
                    parameters = dict(given)
                    if self.spread is not None:
                        parameters.update(mean=given["mean"] + shift, width=given["width"] * factor)
                    area = self._density(x, parameters).reshape(-1, len(points)) @ weights * widths
                    total += weight * area / (area.sum() or 1)
            return total

        n_rows = 1 + len(self.slots) if slopes else 1
        out = np.zeros((len(cells), n_rows, len(widths)))
        with np.errstate(all="ignore"):
            for i, (row, cell) in enumerate(zip(values, cells, strict=True)):
                if i and self.spread is None and np.array_equal(row, values[i - 1]):
                    out[i] = out[i - 1]
                    continue
                out[i, 0] = shares(row, cell)
                if not slopes:
                    continue
                for m, step in enumerate(np.diag(self.steps)):
                    if not step.any():
                        continue
                    up, down = shares(row + step, cell), shares(row - step, cell)
                    # At the edge of the function's domain only one side exists.
                    sides = [side for side in (up - out[i, 0], out[i, 0] - down) if np.isfinite(side).all()]
                    out[i, m + 1] = sum(sides) / (max(len(sides), 1) * self.steps[m])
        return out

    def _density(self, x: Array, parameters: dict[str, float]) -> Array:
        density = np.asarray(self.function(x, **parameters), dtype=float)
        if density.shape != x.shape:
            raise TemplateError("a line-shape function must return one density for each x in its array")
        return np.where(density < 0, np.nan, density)


@dataclass(frozen=True, eq=False)
class Linearised:
    """A line shape to first order in its parameters, which is how a user's function is stored without code.

    `table`, (cells, 1 + slots, bins), holds the bin integrals and their derivatives at the parameter values
    `origin`, (cells, slots).
    """

    slots: tuple[int, ...]
    table: Array
    origin: Array

    def evaluate(self, values: Array, cells: Array, edges: Array, slopes: bool) -> Array:
        out = self.table[cells]
        out[:, 0] += np.einsum("cs,csb->cb", values - self.origin[cells], out[:, 1:])
        return out if slopes else out[:, :1]


Line: TypeAlias = Peak | Continuum | Flank | Function | Linearised | Morphed
