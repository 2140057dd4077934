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
"""Up to this many variants of a shape, their table is remembered."""

_KNEE = 4.0
_NEGLIGIBLE = 1e-13
_FAR = 1e6


@functools.cache
def _grid(pieces: int) -> tuple[Array, Array]:
    """The ends and middles of all pieces in z, and the length of a piece at each."""
    u = np.linspace(-1, 1, 2 * pieces + 1).clip(-1 + 1e-6, 1 - 1e-6)
    lengths = _KNEE / (1 - np.abs(u)) ** 2 * 2 / pieces
    lengths[[0, -1]] = 0
    return _KNEE * u / (1 - np.abs(u)), lengths


@kernel(error_model="numpy", fastmath={"contract", "reassoc"})
def _cubics(density: Array, slopes: Array, lengths: Array) -> Array:
    """The normalised integral and its derivatives as cubics, (variants, pieces, 4, 1 + parameters).

    `density` is (variants, points), and its `slopes` are (parameters, variants, points).
    """
    count, pieces = 1 + len(slopes), len(lengths) // 2
    cubic, values = np.empty((len(density), pieces, 4, count)), np.empty((len(lengths), count))
    totals, below = np.empty(count), np.empty(count)
    for row in range(len(density)):
        for m in range(count):
            source, total = slopes[m - 1, row] if m else density[row], 0.0
            for i in range(len(lengths)):
                values[i, m] = source[i] * lengths[i]
                total += values[i, m] * (1 + i % 2) / 3
            totals[m] = total
        inverse = 1 / totals[0]
        for i in range(len(lengths)):
            values[i, 0] *= inverse
            for m in range(1, count):
                values[i, m] = (values[i, m] - values[i, 0] * totals[m]) * inverse
        below[:] = 0.0
        for i in range(pieces):
            for m in range(count):
                left, right = values[2 * i, m], values[2 * i + 2, m]
                area = (left + 4 * values[2 * i + 1, m] + right) / 6
                cubic[row, i, 0, m] = below[m]
                cubic[row, i, 1, m] = left
                cubic[row, i, 2, m] = 3 * area - 2 * left - right
                cubic[row, i, 3, m] = left + right - 2 * area
                below[m] += area
    return cubic


@kernel
def _supports(cubic: Array, z: Array) -> Array:
    """The range of z outside which each variant and its derivatives are negligible, (variants, 2)."""
    support = np.empty((len(cubic), 2))
    for row in range(len(cubic)):
        first, last = 0, cubic.shape[1] - 1
        while first < last and np.abs(cubic[row, first, 1:]).max() < _NEGLIGIBLE:
            first += 1
        while first < last and np.abs(cubic[row, last, 1:]).max() < _NEGLIGIBLE:
            last -= 1
        support[row, 0], support[row, 1] = z[2 * first], z[2 * last + 2]
    return support


def _integrated(density: Density, pieces: int) -> Array:
    values = np.atleast_2d(density[0])
    slopes = np.reshape(density[1], (len(density[1]), *values.shape))
    return _cubics(values, slopes, _grid(pieces)[1])


def _tabulate(shape: Shape, rows: Array, slopes: bool) -> tuple[Array, Array]:
    """The `_cubics` and `_supports` of a shape for each row of its parameters' values."""
    form, z = shape.form, _grid(shape.form.pieces)[0]
    low, high = np.reshape([(each.low, each.high) for each in shape.parameters.values()], (-1, 2)).T
    # The tail's share enters linearly, so it may pass smoothly through zero.
    values = list(np.clip(rows, low - 0.05, high + 0.05).T[:, :, None])
    count = len(form.parameters)
    core = form.with_slopes(z, *values[:count]) if slopes else (form.checked_density(z, *values[:count]), [])
    cubic = _integrated(core, form.pieces)
    if shape.tail:
        share = rows[:, count, None, None, None]
        density, derivatives = wide_tail(z, *values[count + 1 :])
        wide = _integrated((density, derivatives if slopes else []), form.pieces)
        excess = wide[..., :1] - cubic[..., :1]
        parts = [cubic[..., :1] + share * excess]
        if slopes:
            parts += [(1 - share) * cubic[..., 1:], excess, share * wide[..., 1:]]
        cubic = np.concatenate(parts, axis=-1)
    return cubic, _supports(cubic, z)


@functools.lru_cache(maxsize=32)
def _tabulate_few(shape: Shape, rows: tuple[tuple[float, ...], ...], slopes: bool) -> tuple[Array, Array]:
    return _tabulate(shape, np.array(rows), slopes)


@kernel(error_model="numpy", fastmath={"contract"})
def _integrate(
    cubic: Array,
    support: Array,
    table: Array,
    nodes: Array,
    mirror: Array,
    edges: Array,
    logarithmic: bool,
    out: Array,
    rows: Array,
    factors: Array,
) -> None:
    """The nodes of a cell are summed at each edge. Unsigned indices let the loops vectorise."""
    pieces, count, one = cubic.shape[1], np.uint64(cubic.shape[3]), np.uint64(1)
    logs = np.log(np.abs(edges) + 1e-300)
    below, moves = np.empty((len(edges), count)), np.empty((2, len(edges)))
    places, fractions, distances = np.empty(len(edges), np.uint32), np.empty(len(edges)), np.empty(len(edges))
    for c in range(out.shape[0]):
        t, side = np.uint64(table[c]), mirror[c]
        start, stop = len(edges) - 1, 0
        for node in range(nodes.shape[1]):
            weight, mean, width = nodes[c, node, 0], nodes[c, node, 1], nodes[c, node, 2]
            if weight != 0 and width > 0 and abs(mean) + width < np.inf:
                ends = mean + side * width * support[t, 0], mean + side * width * support[t, 1]
                start = min(start, 0 if logarithmic else max(np.searchsorted(edges, min(ends)) - 1, 0))
                stop = max(stop, len(edges) if logarithmic else np.searchsorted(edges, max(ends), "right"))
        first, last = np.uint64(start), np.uint64(max(min(stop, len(edges) - 1), start))
        below[first : last + one] = 0.0
        moves[:, first : last + one] = 0.0
        for node in range(nodes.shape[1]):
            weight, mean, width = nodes[c, node, 0] * side, nodes[c, node, 1], nodes[c, node, 2]
            if weight == 0 or not (width > 0 and abs(mean) + width < np.inf):
                continue
            relative = width / abs(mean) if logarithmic else 0.0
            origin = np.log(abs(mean)) if logarithmic else mean
            scale = 1 / relative if logarithmic else side / width
            source = logs if logarithmic else edges
            for e in range(first, last + one):
                z = (source[e] - origin) * scale
                z = -_FAR if logarithmic and edges[e] * mean <= 0 else z
                position = (z / (_KNEE + abs(z)) + 1) * (pieces / 2)
                piece = min(max(np.floor(position), 0.0), pieces - 1.0)
                places[e] = min(np.uint32(np.int32(piece)), np.uint32(pieces - 1))
                fractions[e], distances[e] = position - piece, z
            for e in range(first, last + one):
                i, s = places[e], fractions[e]
                for m in range(count):
                    value = cubic[t, i, 2, m] + s * cubic[t, i, 3, m]
                    below[e, m] += weight * (cubic[t, i, 0, m] + s * (cubic[t, i, 1, m] + s * value))
            if len(rows) > 1:
                by_mean, by_width = -weight * side / width, -weight * nodes[c, node, 3] / width
                for e in range(first, last + one):
                    i, s, z = places[e], fractions[e], distances[e]
                    slope = cubic[t, i, 1, 0] + s * (2 * cubic[t, i, 2, 0] + 3 * s * cubic[t, i, 3, 0])
                    density = slope * (pieces / 2 * _KNEE) / (_KNEE + abs(z)) ** 2
                    moves[0, e] += by_mean * density * (1 - z * relative)
                    moves[1, e] += by_width * density * z
        target = out[c, rows[0]]
        for e in range(first, last):
            share = below[e + one, 0] - below[e, 0]
            # Interpolation can dip below zero.
            target[e] += share if (share > 0) | (share < -_NEGLIGIBLE) else 0.0
        for m in range(1, len(rows)):
            target, factor = out[c, rows[m]], factors[c]
            if m < 3:
                for e in range(first, last):
                    target[e] += factor * (moves[m - 1, e + one] - moves[m - 1, e])
            else:
                column = np.uint64(m - 2)
                for e in range(first, last):
                    target[e] += factor * (below[e + one, column] - below[e, column])


@kernel
def _variants(values: Array) -> tuple[Array, Array]:
    """The number of each row among the distinct ones, and where those first stand."""
    numbers, firsts, found = np.zeros(len(values), np.int64), np.zeros(len(values), np.int64), 0
    for row in range(len(values)):
        # Rows that are alike mostly stand together, so the search goes backwards.
        number, column = found - 1, 0
        while number >= 0 and column < values.shape[1]:
            if values[row, column] == values[firsts[number], column]:
                column += 1
            else:
                number, column = number - 1, 0
        if number < 0:
            number, firsts[found] = found, row
            found += 1
        numbers[row] = number
    return numbers, firsts[:found]


class Target(NamedTuple):
    """The `rows` of a `table` (cells, rows, bins) to which bin integrals and their derivatives are added.

    The derivatives are multiplied by the `factors` of the cells.
    """

    table: Array
    rows: Array
    factors: Array


def integrate(
    shape: Shape,
    values: Array,
    nodes: Array,
    mirror: Array,
    edges: Array,
    slopes: bool | Target,
    *,
    logarithmic: bool = False,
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
    logarithmic
        Whether z is ln(x / mean) · mean / width, in place of (x − mean) / width.

    Returns
    -------
    Array of shape (cells, 1 or 3 + parameters, bins), or the target's table.
    """
    table, firsts = _variants(np.ascontiguousarray(values))
    if len(firsts) > STEPS:
        cubic, support = _tabulate(shape, values[firsts], bool(slopes))
    else:
        cubic, support = _tabulate_few(shape, tuple(map(tuple, values[firsts].tolist())), bool(slopes))
    if not isinstance(slopes, Target):
        rows = np.arange(3 + values.shape[1] if slopes else 1)
        slopes = Target(np.zeros((len(values), len(rows), len(edges) - 1)), rows, np.ones(len(values)))
    _integrate(cubic, support, table, nodes, mirror, edges, logarithmic, *slopes)
    return slopes.table


@functools.lru_cache(maxsize=64)
def centre_and_spread(shape: Shape, values: tuple[float, ...]) -> tuple[float, float]:
    """Median and half of the central 68% interval in z: the Gaussian that the shape resembles."""
    below = _tabulate_few(shape, (values,), False)[0][0, :, 0, 0]
    low, middle, high = np.interp([0.158655, 0.5, 0.841345], below, _grid(len(below))[0][:-1:2])
    return float(middle), float(high - low) / 2
