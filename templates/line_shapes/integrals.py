"""Bin integrals of any shape, from a table of its cumulative distribution.

Most shapes have no closed integral. Each is integrated once on a grid in u = z / (4 + |z|), which
reaches both infinities, and is then interpolated by cubic pieces: a few nanoseconds a bin, with
errors near 1e-9.
"""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np

from idfit.templates.axes import Array
from idfit.templates.line_shapes.shape import Density, Shape, wide_tail
from idfit.utilities import kernel

STEPS = 8
"""Up to this many variants of a shape, each one's table is remembered."""

_KNEE = 4.0
_PIECES = 512
_NEGLIGIBLE = 1e-13
_U = np.linspace(-1, 1, 2 * _PIECES + 1).clip(-1 + 1e-6, 1 - 1e-6)
_Z = _KNEE * _U / (1 - np.abs(_U))
_STEP = _KNEE / (1 - np.abs(_U)) ** 2 * 2 / _PIECES
_STEP[[0, -1]] = 0
_SIMPSON = np.where(np.arange(len(_U)) % 2, 2 / 3, 1 / 3)[:, None]


@kernel
def _cubics(slopes: Array, z: Array) -> tuple[Array, Array]:
    cubic, support = np.empty((len(slopes), _PIECES, slopes.shape[1], 4)), np.empty((len(slopes), 2))
    for row in range(len(slopes)):
        first, last = _PIECES, 0
        for m in range(slopes.shape[1]):
            below = 0.0
            for i in range(_PIECES):
                left, right = slopes[row, m, 2 * i], slopes[row, m, 2 * i + 2]
                area = (left + 4 * slopes[row, m, 2 * i + 1] + right) / 6
                cubic[row, i, m, 0], cubic[row, i, m, 1] = below, left
                cubic[row, i, m, 2], cubic[row, i, m, 3] = (
                    3 * area - 2 * left - right,
                    left + right - 2 * area,
                )
                below += area
                if abs(area) > _NEGLIGIBLE:
                    first, last = min(first, i), max(last, i + 1)
        support[row, 0], support[row, 1] = z[2 * first], z[2 * last]
    return cubic, support


def _normalised(density: Density) -> Array:
    """Density per piece and its derivatives after normalisation, shape (rows, 1 + parameters, grid)."""
    slopes = np.stack([np.atleast_2d(part) for part in (density[0], *density[1])], axis=1) * _STEP
    totals = slopes @ _SIMPSON
    slopes /= totals[:, :1]
    slopes[:, 1:] -= slopes[:, :1] * totals[:, 1:] / totals[:, :1]
    return slopes


@functools.lru_cache(maxsize=16)
def _one_tail(*values: float) -> Array:
    return _normalised(wide_tail(_Z, *np.array(values)[:, None, None]))


def _tabulate(shape: Shape, rows: Array) -> tuple[Array, Array]:
    """Cubic coefficients (rows, pieces, 1 + parameters, 4), and the z range that holds each shape."""
    values = [rows[:, [i]] for i in range(rows.shape[1])]
    for i, (name, allowed) in enumerate(shape.parameters.items()):
        if name != "tail_share":  # linear, so it may pass smoothly through zero
            values[i] = values[i].clip(allowed.low - 0.05, allowed.high + 0.05)
    n_core = len(shape.form.parameters)
    slopes = _normalised(shape.form.with_slopes(_Z, *values[:n_core]))
    if shape.tail:
        share = values[n_core][:, :, None]
        tail = values[n_core + 1 :]  # as a rule, the same for all species
        wide = _one_tail(*np.ravel(tail).tolist()) if len(rows) == 1 else _normalised(wide_tail(_Z, *tail))
        excess = wide[:, :1] - slopes[:, :1]
        parts = [slopes[:, :1] + share * excess, (1 - share) * slopes[:, 1:], excess, share * wide[:, 1:]]
        slopes = np.concatenate(parts, axis=1)
    return _cubics(slopes, _Z)


@functools.lru_cache(maxsize=320)
def _tabulate_one(shape: Shape, row: tuple[float, ...]) -> tuple[Array, Array]:
    return _tabulate(shape, np.array([row]))


@functools.lru_cache(maxsize=32)
def _tabulate_few(shape: Shape, rows: tuple[tuple[float, ...], ...]) -> tuple[Array, Array]:
    cubics, supports = zip(*(_tabulate_one(shape, row) for row in rows), strict=True)
    return (cubics[0], supports[0]) if len(rows) == 1 else (np.concatenate(cubics), np.concatenate(supports))


@kernel(error_model="numpy", fastmath={"contract"})
def _integrate(
    cubic: Array,
    support: Array,
    table: Array,
    nodes: Array,
    mirror: Array,
    edges: Array,
    out: Array,
    rows: Array,
    factors: Array,
) -> None:
    """Each step is a loop of its own over the edges, and its indices are unsigned, so that it vectorises."""
    n_out, one = len(rows), np.uint64(1)
    pieces, work = np.empty(len(edges), np.uint32), np.empty((3, len(edges)))
    below = np.empty((max(n_out, 3), len(edges)))
    for c in range(out.shape[0]):
        t, side = np.uint64(table[c]), mirror[c]
        for node in range(nodes.shape[1]):
            weight, mean, width = nodes[c, node, 0] * side, nodes[c, node, 1], nodes[c, node, 2]
            if weight == 0 or not (width > 0 and abs(mean) + width < np.inf):
                continue
            low, high = mean + side * width * support[t, 0], mean + side * width * support[t, 1]
            start = min(max(np.searchsorted(edges, min(low, high)) - 1, 0), len(edges) - 1)
            stop = min(max(np.searchsorted(edges, max(low, high), "right"), start), len(edges) - 1)
            first, last, per_width = np.uint64(start), np.uint64(stop), side / width
            for e in range(first, last + one):
                z = (edges[e] - mean) * per_width
                inverse = 1 / (_KNEE + abs(z))
                position = (z * inverse + 1) * (_PIECES / 2)
                piece = min(max(np.floor(position), 0.0), _PIECES - 1.0)
                pieces[e] = min(np.uint32(np.int32(piece)), np.uint32(_PIECES - 1))
                work[0, e], work[1, e], work[2, e] = position - piece, z, inverse
            for e in range(first, last + one):
                i, s = pieces[e], work[0, e]
                a, b, d = cubic[t, i, 0, 1], cubic[t, i, 0, 2], cubic[t, i, 0, 3]
                below[0, e] = cubic[t, i, 0, 0] + s * (a + s * (b + s * d))
                below[1, e] = a + s * (2 * b + 3 * s * d)
                for m in range(1, n_out - 2):
                    a, b, d = cubic[t, i, m, 1], cubic[t, i, m, 2], cubic[t, i, m, 3]
                    below[m + 2, e] = cubic[t, i, m, 0] + s * (a + s * (b + s * d))
            row = np.uint64(rows[0])
            for e in range(first, last):
                share = weight * (below[0, e + one] - below[0, e])
                # Interpolation can dip below zero.
                out[c, row, e] += share if (share > 0) | (share < -_NEGLIGIBLE) else 0.0
            if n_out == 1:
                continue
            by_width = side * nodes[c, node, 3]
            for e in range(first, last + one):
                slope = -below[1, e] * (_PIECES / 2 * _KNEE * per_width) * work[2, e] ** 2
                below[1, e], below[2, e] = slope, slope * work[1, e] * by_width
            for m in range(1, n_out):
                row, factor = np.uint64(rows[m]), weight * factors[c]
                for e in range(first, last):
                    out[c, row, e] += factor * (below[m, e + one] - below[m, e])


@kernel
def _variants(values: Array, most: int) -> tuple[Array, Array]:
    """The number of each row among the distinct ones, and where those first stand. It stops past `most`."""
    numbers, firsts, found = np.zeros(len(values), np.int64), np.zeros(most + 1, np.int64), 0
    for row in range(len(values)):
        number = column = 0
        while number < found and column < values.shape[1]:
            same = values[row, column] == values[firsts[number], column]
            number, column = (number, column + 1) if same else (number + 1, 0)
        numbers[row] = number
        if number == found:
            firsts[found], found = row, found + 1
            if found > most:
                break
    return numbers, firsts[:found]


class Target(NamedTuple):
    """The `rows` of a `table` (cells, rows, bins) to which bin integrals and their derivatives are added.

    The derivatives are multiplied by the `factors` of the cells.
    """

    table: Array
    rows: Array
    factors: Array


def integrate(
    shape: Shape, values: Array, nodes: Array, mirror: Array, edges: Array, slopes: bool | Target
) -> Array:
    """Bin integrals of a weighted sum of peaks in each cell.

    Parameters
    ----------
    values
        The shape's parameters, (cells, parameters).
    nodes
        Weight, mean, width and d width / d (the cell's width) of each peak, (cells, peaks, 4).
    mirror
        −1 where the shape is flipped, as for a signed dE/dx; else 1.
    slopes
        Whether to add the derivatives by the mean, the width and each parameter; or where to add all.

    Returns
    -------
    Array of shape (cells, 1 or 3 + parameters, bins), or the target's table.
    """
    table, firsts = _variants(np.ascontiguousarray(values), STEPS)
    if len(firsts) > STEPS:
        variants, table = np.unique(values, axis=0, return_inverse=True)
        (cubic, support), table = _tabulate(shape, variants), table.ravel()
    else:
        cubic, support = _tabulate_few(shape, tuple(map(tuple, values[firsts].tolist())))
    if not isinstance(slopes, Target):
        rows = np.arange(3 + values.shape[1] if slopes else 1)
        slopes = Target(np.zeros((len(values), len(rows), len(edges) - 1)), rows, np.ones(len(values)))
    _integrate(cubic, support, table, nodes, mirror, edges, *slopes)
    return slopes.table


@functools.lru_cache(maxsize=64)
def centre_and_spread(shape: Shape, values: tuple[float, ...]) -> tuple[float, float]:
    """Median and half of the central 68% interval in z: the Gaussian that the shape resembles."""
    below = _tabulate_one(shape, values)[0][0, :, 0, 0]
    low, middle, high = np.interp([0.158655, 0.5, 0.841345], below, _Z[:-1:2])
    return float(middle), float(high - low) / 2
