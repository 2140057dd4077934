"""How far each peak moves across its cell, as the momentum changes inside it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cache

import numpy as np

from idfit.fitting.laws.momenta import FRACTIONS, Interior, Momenta
from idfit.fitting.likelihood.admixtures import Displacement, hit_shares
from idfit.fitting.likelihood.builder import Band
from idfit.fitting.likelihood.channel import Channel
from idfit.fitting.likelihood.nll import Problem
from idfit.fitting.likelihood.tilts import tilts_in_rows
from idfit.templates.axes import Array
from idfit.templates.components import relinked
from idfit.templates.line_shapes.admixture import Admixture
from idfit.templates.line_shapes.lines import Function, Peak

_MOST_NODES = 32


def _tilts(momenta: Momenta, yields: Array, usable: Array) -> Array:
    """The change of ln(yield per momentum) from one edge of each cell to the other."""
    order = momenta.order(usable)[: usable.sum()]
    p, chain, size = momenta.centre[order], momenta.chain[order], momenta.across[:, -1] - momenta.across[:, 0]
    linked = (np.diff(chain) == 0) & (np.diff(p) > 0)
    tilts = np.zeros(len(yields))
    tilts[order] = tilts_in_rows(p, size[order], yields[order], linked)
    return tilts


@cache
def _nodes(count: int) -> tuple[Array, Array, Array]:
    """Gauss–Legendre points and weights, and the matrix that interpolates from `FRACTIONS` to them."""
    points, weights = np.polynomial.legendre.leggauss(count)
    return (
        points,
        weights,
        (np.vander((points + 1) / 2, len(FRACTIONS)) @ np.linalg.inv(np.vander(FRACTIONS))).T,
    )


def _spread(means: Array, widths: Array, tilts: Array, visible: Array) -> Array:
    """Gauss–Legendre nodes across each cell, as many as the motion of the peak needs."""
    motion = np.ptp(means, axis=1) / widths.min(axis=1)
    growth = np.ptp(np.log(widths), axis=1)
    counts = np.where(
        visible & ((motion > 0.5) | (growth > 0.05)), np.ceil(1.2 + 0.8 * motion + 2 * growth), 1
    )
    counts = counts.clip(1, _MOST_NODES).astype(int)
    spread = np.zeros((len(means), counts.max(), 3))
    spread[:, :, 2] = 1
    for count in np.unique(counts).tolist():
        alike = counts == count
        points, weights, to_nodes = _nodes(3 if count == 1 else count)
        weights = weights * np.exp(tilts[alike, None] * points / 2)
        weights /= weights.sum(1, keepdims=True)
        shifts = (means[alike] - means[alike, 2:3]) @ to_nodes
        factors = np.exp(np.log(widths[alike] / widths[alike, 2:3]) @ to_nodes)
        if count == 1:  # one peak with the same mean and variance
            shift = (weights * shifts).sum(1, keepdims=True)
            squares = factors**2 + ((shifts - shift) / widths[alike, 2:3]) ** 2
            weights, shifts, factors = (
                np.ones_like(shift),
                shift,
                np.sqrt((weights * squares).sum(1, keepdims=True)),
            )
        spread[alike, :count] = np.stack([weights, shifts, factors], axis=-1)
    return spread


def _point_weights(momenta: Momenta, interior: Interior, yields: Array) -> Array:
    """The share of a cell's tracks at each interior point, from the slope of the yield along each axis."""
    grid, slopes = yields.reshape([axis.size for axis in momenta.cells]), []
    for i in interior.axes:
        axis, counts = momenta.cells[i], np.moveaxis(grid, i, -1)
        centres, widths = (
            np.broadcast_to(each, counts.shape).ravel() for each in (axis.centers, axis.widths)
        )
        filled = counts.ravel() > 0
        linked = filled[1:] & filled[:-1] & (np.diff(centres) > 0)
        tilts = tilts_in_rows(centres, widths, counts.ravel(), linked).reshape(counts.shape)
        slopes.append(np.moveaxis(tilts, -1, i).ravel())
    weights = interior.weights * np.exp(np.transpose(slopes) @ interior.offsets)
    return weights / weights.sum(1, keepdims=True)


def _sliced(
    means: Array, widths: Array, central: Array, fractions: Array, weights: Array, visible: Array
) -> Array:
    """Slices of each cell in momentum, each as one peak with the mean and variance of its points.

    Shifts and factors are from the mean and width `central`, (cells, 2).
    """
    motion = np.ptp(means, axis=1) / widths.min(axis=1) + 3 * np.ptp(np.log(widths), axis=1)
    counts = np.where(visible, np.ceil(1.6 * motion), 1).clip(1, _MOST_NODES).astype(int)
    powers = np.vander(fractions.ravel(), len(FRACTIONS)).reshape(*fractions.shape, -1)
    inverse = np.linalg.inv(np.vander(FRACTIONS))
    shifts, logs = (
        np.einsum("cpk,ck->cp", powers, table @ inverse.T)
        for table in (means - central[:, :1], np.log(widths))
    )
    size = counts.max()
    node = np.minimum(fractions * counts[:, None], counts[:, None] - 1).astype(int)
    node = (node + size * np.arange(len(means))[:, None]).ravel()
    total, first, second = (
        np.bincount(node, (weights * part).ravel(), size * len(means)).reshape(-1, size)
        for part in (1, shifts, shifts**2 + np.exp(2 * logs))
    )
    safe = np.where(total > 0, total, 1)
    factors = np.sqrt((second / safe - (first / safe) ** 2).clip(0)) / central[:, 1:]
    return np.stack([total, first / safe, np.where(total > 0, factors, 1)], axis=-1)


def _placed(
    problem: Problem, values: Array, bands: Sequence[Band], quantities: Array
) -> dict[str, tuple[Admixture, ...]]:
    """The admixtures of each component, where the laws put them at these values."""
    n = problem.parameters.n_local
    fitted = dict(zip(problem.parameters.names[n:], values[n:].tolist(), strict=True))
    speeds, tracks = [], []
    displacements: dict[tuple[str, int, str], Displacement] = {}
    for band in bands:
        component = problem.components[band.component]
        if band.curves is not None:
            mass, charge = band.curves.particles[component.name]
            speeds.append(band.curves.momenta.centre * charge / mass)
            tracks.append(np.minimum(quantities[:, component.area], problem.spectra.data.counts.sum(1)))
        displacements |= {(component.name, band.signal, each.cause): each for each in band.displacements}
    hits = hit_shares(np.array(speeds), np.array(tracks))
    return {
        c.name: tuple(displacements[c.name, a.signal, a.cause].placed(a, fitted, hits) for a in c.admixtures)
        for c in problem.components
    }


def with_spread(problem: Problem, values: Array, bands: Sequence[Band], momenta: Momenta) -> Problem:
    """Put the momentum spread of each cell into its peaks. Each sample has its own momentum spectrum."""
    quantities, common = problem.layout.quantities(values), values[problem.parameters.n_local :]
    across = {}
    for band in (band for band in bands if band.laws != (None, None)):
        means, widths = (
            np.repeat(quantities[:, [slot]], len(FRACTIONS), 1) if law is None else law.across(common)
            for law, slot in zip(band.laws, band.slots, strict=True)
        )
        edges = problem.edges[band.signal]
        visible = ((means + 4 * widths).max(1) > edges[0]) & ((means - 4 * widths).min(1) < edges[-1])
        across[problem.components[band.component].name, band.signal] = (
            means,
            widths,
            np.column_stack([(table * momenta.central).sum(1) for table in (means, widths)]),
            visible,
        )

    admixtures = _placed(problem, values, bands, quantities)

    def refreshed(channel: Channel) -> Channel:
        components, usable = [], channel.sample.filled
        for component in channel.components:
            yields = quantities[:, component.area if channel.total is None else channel.total] / channel.unit
            lines, own = list(component.lines), admixtures[component.name]
            for i, line in enumerate(lines):
                if (component.name, i) in across and isinstance(line, Peak | Function):
                    means, widths, central, visible = across[component.name, i]
                    if (interior := momenta.interior) is None:
                        spread = _spread(means, widths, _tilts(momenta, yields.clip(0), usable), visible)
                    else:
                        weights = _point_weights(momenta, interior, yields.clip(0) * usable)
                        spread = _sliced(means, widths, central, interior.fractions, weights, visible)
                    if i == 0:  # Its tails must not serve as a background where the peak is out of range.
                        spread[~visible, :, 0] = 0
                        own = tuple(each.only_in(visible) for each in own)
                    lines[i] = replace(line, spread=spread)
            components.append(replace(component, lines=tuple(lines), admixtures=own))
        return replace(channel, components=relinked(components))

    return replace(problem, channels=tuple(refreshed(channel) for channel in problem.channels))
