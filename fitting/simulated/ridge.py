"""The centre and width of a sample's main peak in each cell, as smooth curves along the momentum."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from idfit.fitting.simulated.rows import Rows
from idfit.templates.axes import Array

_WINDOW = 1.5
"""Tracks are weighted by a Gaussian of this many widths, so that tails and further peaks do not count."""
_START_TRACKS = 30
_ROUNDS = 6


@dataclass(frozen=True, eq=False)
class Ridge:
    """By cell. `mirror` is −1 in rows whose signal is the negative of that in others."""

    centre: Array
    width: Array
    mirror: Array
    freedom: float
    """The effective number of parameters of the curves."""


def _shortest_half(edges: Array, counts: Array) -> tuple[Array, Array]:
    """Centre and width of the Gaussian that has the same shortest interval with half of the tracks."""
    found, levels = np.empty((2, len(counts))), np.linspace(0.01, 0.49, 25)
    for c, row in enumerate(counts):
        below = np.append(0, np.cumsum(row)) / row.sum()
        low, high = np.interp(levels, below, edges), np.interp(levels + 0.5, below, edges)
        best = np.argmin(high - low)
        found[:, c] = (low[best] + high[best]) / 2, (high[best] - low[best]) / 1.349
    return found[0], found[1]


def _smooth_curve(x: Array, y: Array, weight: Array, unit: Array, order: int) -> tuple[Array, float]:
    """A smoothing spline through `y` whose stiffness follows the data along `x`, and its freedom.

    The size of each difference of this `order` is estimated from its neighbourhood (empirical Bayes), and
    a difference far above that is taken for a jump. `unit` is a change of `y` that would matter.
    """
    known = weight > 0
    if not known.any():
        return np.zeros_like(y), 0.0
    order = min(order, int(known.sum()))
    start = np.interp(x, x[known], y[known])
    if len(x) <= order:
        return start, float(known.sum())
    runs = np.arange(len(x) - order)[:, None] + np.arange(order + 1)
    coefficients = 1 / (x[runs][:, :, None] - x[runs][:, None, :] + np.eye(order + 1)).prod(-1)
    differences = np.zeros((len(runs), len(x)))
    np.put_along_axis(differences, runs, coefficients / unit[runs].mean(1, keepdims=True), axis=1)
    # Where there are no tracks, the curve stays near that of the nearest cells that have some.
    weight, y = np.where(known, weight, 1e-4 / unit**2), start
    noise = differences**2 @ (1 / np.maximum(weight, 1 / unit**2))
    distance = np.subtract.outer(*[np.arange(len(runs))] * 2) / max(len(runs) / 8, 2)
    near, sizes = np.exp(-np.abs(distance)), 1e-2 * noise
    # Solved for the differences: the normal equations of a stiff curve would lose all digits of `used`.
    scatter, found = (differences / weight) @ differences.T, differences @ y
    scale = np.outer(noise, noise) ** -0.5
    for _ in range(12):
        inverse = np.linalg.inv((scatter + np.diag(sizes)) * scale) * scale
        pulls = inverse @ found
        squares, used = (sizes * pulls) ** 2, sizes * inverse.diagonal()
        usual = np.exp(near @ np.log(sizes) / near.sum(1))
        sizes = usual * (near @ (squares / sizes).clip(max=9)) / (near @ used)
        sizes = np.maximum(sizes, np.maximum(squares / 4, 1e-9 * noise))
    return y - pulls @ differences / weight, order + float(used.sum())


def _smooth(rows: Rows, y: Array, weight: Array, unit: Array) -> tuple[Array, float]:
    """One curve for all rows, plus each row's smooth difference from it."""
    x, step = np.unique(rows.position, return_inverse=True)
    members, apart, total = rows.members(), np.zeros_like(y), np.bincount(step, weight)
    units = np.bincount(step, unit) / np.bincount(step)
    for _ in range(1 + (len(members) > 1)):
        mean = np.bincount(step, weight * (y - apart)) / np.where(total > 0, total, 1)
        common, freedom = _smooth_curve(x, mean, total, units, 3)
        for cells in members if len(members) > 1 else ():
            rest = y[cells] - common[step[cells]]
            apart[cells], more = _smooth_curve(rows.position[cells], rest, weight[cells], unit[cells], 2)
            freedom += more
    return common[step] + apart, freedom


def find_ridge(edges: Array, counts: Array, rows: Rows) -> Ridge:
    """Follow the main peak of `counts`, (cells, bins), through the cells."""
    tracks, x, steps = counts.sum(1), (edges[1:] + edges[:-1]) / 2, np.diff(edges)
    pooled = rows.pooled(counts, tracks, _START_TRACKS)[0].clip(0)
    centre, width = _shortest_half(edges, np.where(pooled.any(1, keepdims=True), pooled, counts.sum(0)))
    below, above = (np.bincount(rows.row, tracks * (side * centre < 2 * width)) for side in (-1, 1))
    negative = below < 0.02 * np.bincount(rows.row, tracks)
    signed = (above < 0.02 * np.bincount(rows.row, tracks)).any()
    mirror = np.where(negative[rows.row] & signed, -1.0, 1.0)
    # Where the peak leaves the range, the curves go on as they were, unless that is most of the sample.
    cut = (np.minimum(centre - edges[0], edges[-1] - centre) < 2 * width) & (tracks > 0)
    whole = ~cut | (tracks[cut].sum() > 0.3 * tracks.sum())
    shrunk, span = _WINDOW**2 / (1 + _WINDOW**2), np.ptp(edges)
    for _ in range(_ROUNDS):
        width = width.clip(0.6 * np.interp(centre, x, steps), span)
        z = (x - centre[:, None]) / width[:, None]
        window = counts * np.exp(-0.5 * (z / _WINDOW) ** 2)
        # A step of Fisher scoring about the smooth curves, which needs no more than one track in a cell.
        mass = np.maximum(window.sum(1), 0.3 * tracks) * whole
        inverse = 1 / np.where(mass > 0, mass, np.inf)
        shift = (window * z).sum(1) * inverse / shrunk
        growth = ((window * (z * z - shrunk)).sum(1) * inverse / (2 * shrunk**2)).clip(-1, 1)
        centre, one = _smooth(rows, mirror * (centre + shift * width), mass / width**2, width)
        logarithm, other = _smooth(rows, np.log(width) + growth, 1.2 * mass, np.ones_like(mass))
        centre, width = (
            (mirror * centre).clip(edges[0] - span, edges[-1] + span),
            np.exp(logarithm.clip(-99, 99)),
        )
    return Ridge(centre, width.clip(0.6 * np.interp(centre, x, steps), span), mirror, one + other)
