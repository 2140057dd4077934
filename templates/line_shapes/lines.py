"""Line shapes on one signal, as bin integrals in each cell.

A line reads its parameters from some `slots` of the table of per-cell quantities. `evaluate` gets
those columns for a set of cells and returns (cells, 1, bins), or with `slopes` the derivatives by
each slot too, (cells, 1 + slots, bins).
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
    """A built-in shape. Its slots are the mean, the width and the shape's parameters.

    `spread` describes how the peak moves across a cell: weight, shift of the mean and factor on
    the width at a few momenta, (cells, momenta, 3). The shape of a `logarithmic` peak is a function of
    ln(x / mean), and its width is still that on the signal's own scale.
    """

    slots: tuple[int, ...]
    shape: Shape
    mirror: Array
    spread: Array | None = None
    logarithmic: bool = False

    def evaluate(self, values: Array, cells: Array, edges: Array, slopes: bool | Target) -> Array:
        nodes = _nodes(
            np.ascontiguousarray(values), _NO_SPREAD if self.spread is None else self.spread, cells
        )
        return integrate(
            self.shape, values[:, 2:], nodes, self.mirror[cells], edges, slopes, logarithmic=self.logarithmic
        )


@kernel
def _nodes(values: Array, spread: Array, cells: Array) -> Array:
    nodes = np.empty((len(cells), spread.shape[1], 4))
    for c, node in np.ndindex(nodes.shape[:2]):
        weight, shift, factor = spread[cells[c] % len(spread), node]
        nodes[c, node] = weight, values[c, 0] + shift, abs(values[c, 1]) * factor, factor
    return nodes


@dataclass(frozen=True, eq=False)
class Continuum:
    """A flat background, or with one slot exp(−slope · x), normalised inside the range."""

    slots: tuple[int, ...] = ()

    def evaluate(self, values: Array, cells: Array, edges: Array, slopes: bool) -> Array:
        widths, middle = np.diff(edges), (edges[1:] + edges[:-1]) / 2
        if not self.slots:
            return np.tile(widths / widths.sum(), (len(cells), 1, 1))
        half = (values * widths / 2).clip(-300, 300)
        half[np.abs(half) < 1e-5] = 1e-5
        exponent = -values * middle + np.log(widths * np.sinh(half) / half)
        share = np.exp(exponent - exponent.max(axis=1, keepdims=True))
        share /= share.sum(axis=1, keepdims=True)
        if not slopes:
            return share[:, None]
        pull = widths / 2 * (1 / np.tanh(half) - 1 / half) - middle
        return np.stack([share, share * (pull - (share * pull).sum(axis=1, keepdims=True))], axis=1)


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
        width, length = np.abs(values[:, 1:2]) + 1e-300, np.maximum(values[:, 2:3], 1e-3)
        z = self.side * (edges - values[:, :1]) / width
        near, t, heaviness = np.exp(z.clip(-50, 0)), z.clip(0) / length, np.maximum(values[:, 3:], 1e-3)
        exponent, slope = np.log1p(heaviness * t) / heaviness, t / (1 + heaviness * t)
        beyond = np.exp(-exponent)
        density = near * beyond / (1 + heaviness * t)
        below = [near + length * (1 - beyond)]
        if slopes:
            below += [-self.side * density / width, -z * density / width, 1 - beyond * (1 + slope)]
            below.append(length * beyond * (slope - exponent) / heaviness)
        parts = self.side * np.diff(np.stack(below, axis=1))
        totals = parts.sum(-1, keepdims=True)
        parts /= totals[:, :1] + 1e-30
        parts[:, 1:] -= parts[:, :1] * totals[:, 1:] / (totals[:, :1] + 1e-30)
        return parts


@dataclass(frozen=True, eq=False)
class Function:
    """A user's density ``function(x, **parameters)``, normalised inside the range.

    `steps` are the steps of the central differences that stand in for its derivatives; 0 for the momentum.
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
            given = dict(zip(self.names, row.tolist(), strict=True))
            total = np.zeros(len(widths))
            for weight, shift, factor in [(1, 0, 1)] if self.spread is None else self.spread[cell]:
                if weight:
                    at = dict(given)
                    if self.spread is not None:
                        at.update(mean=given["mean"] + shift, width=given["width"] * factor)
                    area = self._density(x, at).reshape(-1, len(points)) @ weights * widths
                    total += weight * area / (area.sum() or 1)
            return total

        out = np.zeros((len(cells), 1 + len(self.slots) * slopes, len(widths)))
        with np.errstate(all="ignore"):
            for i, (row, cell) in enumerate(zip(values, cells, strict=True)):
                if i and self.spread is None and np.array_equal(row, values[i - 1]):
                    out[i] = out[i - 1]
                    continue
                out[i, 0] = shares(row, cell)
                for m, step in enumerate(np.diag(self.steps) if slopes else ()):
                    if not step.any():
                        continue
                    up, down = shares(row + step, cell), shares(row - step, cell)
                    # At the edge of the function's domain only one side exists.
                    sides = [s for s in (up - out[i, 0], out[i, 0] - down) if np.isfinite(s).all()]
                    out[i, m + 1] = sum(sides) / (max(len(sides), 1) * self.steps[m])
        return out

    def _density(self, x: Array, parameters: dict[str, float]) -> Array:
        density = np.asarray(self.function(x, **parameters), dtype=float)
        if density.shape != x.shape:
            raise TemplateError("a line-shape function must return one density for each x in its array")
        return np.where(density < 0, np.nan, density)


@dataclass(frozen=True, eq=False)
class Linearised:
    """Bin integrals and their derivatives at `origin`: how a user's function is stored without code."""

    slots: tuple[int, ...]
    table: Array
    origin: Array

    def evaluate(self, values: Array, cells: Array, edges: Array, slopes: bool) -> Array:
        out = self.table[cells]
        out[:, 0] += np.einsum("cs,csb->cb", values - self.origin[cells], out[:, 1:])
        return out if slopes else out[:, :1]


Line: TypeAlias = Peak | Continuum | Flank | Function | Linearised | Morphed
