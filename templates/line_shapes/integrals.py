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
"""A variant of a shape is one set of parameter values. Tables of up to this many variants are cached."""

_KNEE = 4.0
_NEGLIGIBLE = 1e-13
_FAR = 1e6


@functools.cache
def _grid(pieces: int) -> tuple[Array, Array]:
    """Return the ends and middles of all pieces in z, and at each dz/du times a piece's length in u."""
    u = np.linspace(-1, 1, 2 * pieces + 1).clip(-1 + 1e-6, 1 - 1e-6)
    lengths = _KNEE / (1 - np.abs(u)) ** 2 * 2 / pieces
    lengths[[0, -1]] = 0
    return _KNEE * u / (1 - np.abs(u)), lengths


@kernel(error_model="numpy", fastmath={"contract", "reassoc"})
def _cubics(density: Array, slopes: Array, lengths: Array) -> Array:
    """Return the normalised integral and its derivatives as cubics, (variants, pieces, 4, 1 + parameters).

    `density` is (variants, points), and its `slopes` are (parameters, variants, points). Each piece is
    integrated by Simpson's rule. Its four numbers are the coefficients of the powers of the fraction s of the
    piece, from s⁰ to s³.
    """
    count = 1 + len(slopes)
    pieces = len(lengths) // 2
    cubic = np.empty((len(density), pieces, 4, count))
    values = np.empty((len(lengths), count))
    totals = np.empty(count)
    cumulative = np.empty(count)
    for row in range(len(density)):
        for m in range(count):
            source = slopes[m - 1, row] if m else density[row]
            total = 0.0
            for i in range(len(lengths)):
                values[i, m] = source[i] * lengths[i]
                total += values[i, m] * (1 + i % 2) / 3
            totals[m] = total
        inverse = 1 / totals[0]
        for i in range(len(lengths)):
            values[i, 0] *= inverse
            for m in range(1, count):
                values[i, m] = (values[i, m] - values[i, 0] * totals[m]) * inverse
        cumulative[:] = 0.0
        for i in range(pieces):
            for m in range(count):
                left, right = values[2 * i, m], values[2 * i + 2, m]
                area = (left + 4 * values[2 * i + 1, m] + right) / 6
                cubic[row, i, 0, m] = cumulative[m]
                cubic[row, i, 1, m] = left
                cubic[row, i, 2, m] = 3 * area - 2 * left - right
                cubic[row, i, 3, m] = left + right - 2 * area
                cumulative[m] += area
    return cubic


@kernel
def _supports(cubic: Array, z: Array) -> Array:
    """Return the range of z outside which each variant and its derivatives are negligible, (variants, 2)."""
    support = np.empty((len(cubic), 2))
    for row in range(len(cubic)):
        first, last = 0, cubic.shape[1] - 1
        while first < last and np.abs(cubic[row, first, 1:]).max() < _NEGLIGIBLE:
            first += 1
        while first < last and np.abs(cubic[row, last, 1:]).max() < _NEGLIGIBLE:
            last -= 1
        support[row, 0], support[row, 1] = z[2 * first], z[2 * last + 2]
    return support


def _cubics_of(density: Density, pieces: int) -> Array:
    values = np.atleast_2d(density[0])
    slopes = np.reshape(density[1], (len(density[1]), *values.shape))
    return _cubics(values, slopes, _grid(pieces)[1])


def _tabulate(shape: Shape, rows: Array, slopes: bool) -> tuple[Array, Array]:
    """Return the `_cubics` and the `_supports` of a shape. `rows` is (variants, parameters)."""
    form = shape.form
    z = _grid(shape.form.pieces)[0]
    low, high = np.reshape([(each.low, each.high) for each in shape.parameters.values()], (-1, 2)).T
    # The tail's share enters linearly, so it may pass smoothly through zero.
    values = list(np.clip(rows, low - 0.05, high + 0.05).T[:, :, None])
    n_core = len(form.parameters)
    core: Density
    if slopes:
        core = form.with_slopes(z, *values[:n_core])
    else:
        core = form.checked_density(z, *values[:n_core]), []
    cubic = _cubics_of(core, form.pieces)
    if shape.tail:
        share = rows[:, n_core, None, None, None]
        density, derivatives = wide_tail(z, *values[n_core + 1 :])
        wide = _cubics_of((density, derivatives if slopes else []), form.pieces)
        excess = wide[..., :1] - cubic[..., :1]
        parts = [cubic[..., :1] + share * excess]
        if slopes:
            parts += [(1 - share) * cubic[..., 1:], excess, share * wide[..., 1:]]
        cubic = np.concatenate(parts, axis=-1)
    return cubic, _supports(cubic, z)


@functools.lru_cache(maxsize=32)
def _tabulate_cached(shape: Shape, rows: tuple[tuple[float, ...], ...], slopes: bool) -> tuple[Array, Array]:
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
    """Add the bin integrals of each cell's peaks, and their derivatives, to `out`, (cells, any rows, bins).

    `cubic` and `support` come from `_tabulate`, and `table`, (cells,), holds the variant of each cell.
    `nodes`, `mirror` and `logarithmic` are the arguments of `integrate`. The integrals go to the row
    `rows[0]`. Further `rows` take the derivatives by the mean, the width and the shape's parameters, times
    the `factors` of the cells.

    The cumulative distributions of a cell's peaks are summed at each edge, and differenced at the end.
    Unsigned indices let the loops vectorise.
    """
    pieces = cubic.shape[1]
    count = np.uint64(cubic.shape[3])
    one = np.uint64(1)
    logs = np.log(np.abs(edges) + 1e-300)
    cumulative = np.empty((len(edges), count))
    edge_slopes = np.empty((2, len(edges)))
    piece_of_edge = np.empty(len(edges), np.uint32)
    fractions = np.empty(len(edges))
    distances = np.empty(len(edges))
    for c in range(out.shape[0]):
        variant = np.uint64(table[c])
        side = mirror[c]
        start, stop = len(edges) - 1, 0
        for node in range(nodes.shape[1]):
            weight, mean, width = nodes[c, node, 0], nodes[c, node, 1], nodes[c, node, 2]
            if weight != 0 and width > 0 and abs(mean) + width < np.inf:
                ends = mean + side * width * support[variant, 0], mean + side * width * support[variant, 1]
                start = min(start, 0 if logarithmic else max(np.searchsorted(edges, min(ends)) - 1, 0))
                stop = max(stop, len(edges) if logarithmic else np.searchsorted(edges, max(ends), "right"))
        first, last = np.uint64(start), np.uint64(max(min(stop, len(edges) - 1), start))
        cumulative[first : last + one] = 0.0
        edge_slopes[:, first : last + one] = 0.0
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
                piece_of_edge[e] = min(np.uint32(np.int32(piece)), np.uint32(pieces - 1))
                fractions[e] = position - piece
                distances[e] = z
            for e in range(first, last + one):
                i = piece_of_edge[e]
                s = fractions[e]
                for m in range(count):
                    value = cubic[variant, i, 2, m] + s * cubic[variant, i, 3, m]
                    cumulative[e, m] += weight * (
                        cubic[variant, i, 0, m] + s * (cubic[variant, i, 1, m] + s * value)
                    )
            if len(rows) > 1:
                by_mean = -weight * side / width
                by_width = -weight * nodes[c, node, 3] / width
                for e in range(first, last + one):
                    i = piece_of_edge[e]
                    s = fractions[e]
                    z = distances[e]
                    slope = cubic[variant, i, 1, 0] + s * (
                        2 * cubic[variant, i, 2, 0] + 3 * s * cubic[variant, i, 3, 0]
                    )
                    density = slope * (pieces / 2 * _KNEE) / (_KNEE + abs(z)) ** 2
                    edge_slopes[0, e] += by_mean * density * (1 - z * relative)
                    edge_slopes[1, e] += by_width * density * z
        target = out[c, rows[0]]
        for e in range(first, last):
            share = cumulative[e + one, 0] - cumulative[e, 0]
            # Interpolation can dip below zero.
            target[e] += share if (share > 0) | (share < -_NEGLIGIBLE) else 0.0
        for m in range(1, len(rows)):
            target = out[c, rows[m]]
            factor = factors[c]
            if m < 3:
                for e in range(first, last):
                    target[e] += factor * (edge_slopes[m - 1, e + one] - edge_slopes[m - 1, e])
            else:
                column = np.uint64(m - 2)
                for e in range(first, last):
                    target[e] += factor * (cumulative[e + one, column] - cumulative[e, column])


@kernel
def _variants(values: Array) -> tuple[Array, Array]:
    """Return the number of each row among the distinct rows, and the first row of each distinct one."""
    numbers = np.zeros(len(values), np.int64)
    firsts = np.zeros(len(values), np.int64)
    found = 0
    for row in range(len(values)):
        # Rows that are alike mostly stand together, so the search goes backwards.
        number = found - 1
        column = 0
        while number >= 0 and column < values.shape[1]:
            if values[row, column] == values[firsts[number], column]:
                column += 1
            else:
                number -= 1
                column = 0
        if number < 0:
            number = found
            firsts[found] = row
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
    """Return the bin integrals of a weighted sum of peaks in each cell.

    Parameters
    ----------
    shape
        The shape of all peaks.
    values
        The shape's parameters, (cells, parameters).
    nodes
        Weight, mean, width and d width / d (the cell's width) of each peak, (cells, peaks, 4).
    mirror
        −1 where the shape is flipped, as for a signed dE/dx; else 1.
    edges
        The bin edges, (bins + 1,).
    slopes
        Whether to append the derivatives by the mean, the width and each parameter. If it is a `Target`, the
        integrals and the derivatives are added to that.
    logarithmic
        Whether z is ln(x / mean) · mean / width, in place of (x − mean) / width.

    Returns
    -------
    Array of shape (cells, 1 or 3 + parameters, bins), or the target's table.
    """
    variant_of_cell, firsts = _variants(np.ascontiguousarray(values))
    variants = values[firsts]
    if len(variants) > STEPS:
        cubic, support = _tabulate(shape, variants, bool(slopes))
    else:
        cubic, support = _tabulate_cached(shape, tuple(map(tuple, variants.tolist())), bool(slopes))
    if isinstance(slopes, Target):
        target = slopes
    else:
        rows = np.arange(3 + values.shape[1] if slopes else 1)
        target = Target(np.zeros((len(values), len(rows), len(edges) - 1)), rows, np.ones(len(values)))
    _integrate(cubic, support, variant_of_cell, nodes, mirror, edges, logarithmic, *target)
    return target.table


@functools.lru_cache(maxsize=64)
def centre_and_spread(shape: Shape, values: tuple[float, ...]) -> tuple[float, float]:
    """Return the median and half the central 68% interval in z, which are μ and σ for a Gaussian."""
    cubic, _ = _tabulate_cached(shape, (values,), False)
    cumulative = cubic[0, :, 0, 0]
    low, middle, high = np.interp([0.158655, 0.5, 0.841345], cumulative, _grid(len(cumulative))[0][:-1:2])
    return float(middle), float(high - low) / 2
