"""The spread of each peak that comes from the range of momenta inside its cell.

A peak becomes a weighted sum over *nodes*, which is the sum over k in (1) of docs/likelihood.md. The spread
of a peak is an array (cells, nodes, 3): the weight of each node, the shift of its mean, and the factor on its
width.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np

from idfit.fitting.laws.momenta import FRACTIONS, Interior, Momenta
from idfit.fitting.likelihood.admixtures import Displacement, hit_shares
from idfit.fitting.likelihood.builder import Band
from idfit.fitting.likelihood.channel import Channel
from idfit.fitting.likelihood.nll import Problem
from idfit.fitting.likelihood.tilts import tilts_in_rows
from idfit.templates.axes import Array
from idfit.templates.components import Component, relinked
from idfit.templates.line_shapes.admixture import Admixture
from idfit.templates.line_shapes.lines import Function, Peak

_MOST_NODES = 32


class _PeakAcrossCells(NamedTuple):
    """The mean and the width of one peak, as the momentum changes inside each cell.

    Attributes
    ----------
    means, widths
        The values at the `FRACTIONS` of each cell, (cells, 5).
    central
        The mean and the width that the cell's slots hold, (cells, 2); see `Momenta.central`.
    visible
        Whether the peak comes within four widths of the signal range, (cells,).
    """

    means: Array
    widths: Array
    central: Array
    visible: Array


def _tilts(momenta: Momenta, yields: Array, usable: Array) -> Array:
    """Return the change of ln(yield per momentum) from one edge of each cell to the other, (cells,)."""
    order = momenta.order(usable)[: usable.sum()]
    p = momenta.centre[order]
    cell_widths = momenta.across[:, -1] - momenta.across[:, 0]
    linked = (np.diff(momenta.chain[order]) == 0) & (np.diff(p) > 0)
    tilts = np.zeros(len(yields))
    tilts[order] = tilts_in_rows(p, cell_widths[order], yields[order], linked)
    return tilts


@cache
def _nodes(count: int) -> tuple[Array, Array, Array]:
    """Return Gauss–Legendre points and weights, and the matrix that interpolates from `FRACTIONS` to them."""
    points, weights = np.polynomial.legendre.leggauss(count)
    interpolation = np.vander((points + 1) / 2, len(FRACTIONS)) @ np.linalg.inv(np.vander(FRACTIONS))
    return points, weights, interpolation.T


def _spread_along_one_axis(peak: _PeakAcrossCells, tilts: Array) -> Array:
    """Return the spread on Gauss–Legendre nodes. A cell gets more nodes the more the peak changes in it."""
    means, widths = peak.means, peak.widths
    mean_change = np.ptp(means, axis=1) / widths.min(axis=1)
    width_change = np.ptp(np.log(widths), axis=1)
    needs_nodes = peak.visible & ((mean_change > 0.5) | (width_change > 0.05))
    n_nodes = np.where(needs_nodes, np.ceil(1.2 + 0.8 * mean_change + 2 * width_change), 1)
    n_nodes = n_nodes.clip(1, _MOST_NODES).astype(int)

    spread = np.zeros((len(means), n_nodes.max(), 3))
    spread[:, :, 2] = 1
    for count in np.unique(n_nodes).tolist():
        cells = n_nodes == count
        central_mean, central_width = means[cells, 2:3], widths[cells, 2:3]
        points, weights, to_nodes = _nodes(3 if count == 1 else count)
        weights = weights * np.exp(tilts[cells, None] * points / 2)
        weights /= weights.sum(1, keepdims=True)
        shifts = (means[cells] - central_mean) @ to_nodes
        factors = np.exp(np.log(widths[cells] / central_width) @ to_nodes)
        if count == 1:  # Replace the three nodes by one with the same mean and variance.
            mean_shift = (weights * shifts).sum(1, keepdims=True)
            squares = factors**2 + ((shifts - mean_shift) / central_width) ** 2
            factors = np.sqrt((weights * squares).sum(1, keepdims=True))
            shifts = mean_shift
            weights = np.ones_like(mean_shift)
        spread[cells, :count] = np.stack([weights, shifts, factors], axis=-1)
    return spread


def _point_weights(momenta: Momenta, interior: Interior, yields: Array) -> Array:
    """Return the share of a cell's tracks at each interior point, (cells, points).

    It follows from the slope of the yield along each axis on which the momentum changes.
    """
    grid = yields.reshape([axis.size for axis in momenta.cells])
    tilts_by_axis = []
    for i in interior.axes:
        axis = momenta.cells[i]
        counts = np.moveaxis(grid, i, -1)
        centres = np.broadcast_to(axis.centers, counts.shape).ravel()
        widths = np.broadcast_to(axis.widths, counts.shape).ravel()
        filled = counts.ravel() > 0
        linked = filled[1:] & filled[:-1] & (np.diff(centres) > 0)
        tilts = tilts_in_rows(centres, widths, counts.ravel(), linked).reshape(counts.shape)
        tilts_by_axis.append(np.moveaxis(tilts, -1, i).ravel())
    weights = interior.weights * np.exp(np.transpose(tilts_by_axis) @ interior.offsets)
    return weights / weights.sum(1, keepdims=True)


def _spread_along_several_axes(peak: _PeakAcrossCells, fractions: Array, weights: Array) -> Array:
    """Return the spread with one node for each slice of a cell in momentum.

    A node has the mean and the variance of the interior points in its slice. `fractions` and `weights`, both
    (cells, points), give the momentum of each point within the range of its cell, and its share of the
    tracks.
    """
    means, widths, central, visible = peak
    n_cells = len(means)
    change = np.ptp(means, axis=1) / widths.min(axis=1) + 3 * np.ptp(np.log(widths), axis=1)
    n_nodes = np.where(visible, np.ceil(1.6 * change), 1).clip(1, _MOST_NODES).astype(int)
    max_nodes = n_nodes.max()

    powers = np.vander(fractions.ravel(), len(FRACTIONS)).reshape(*fractions.shape, -1)
    to_polynomial = np.linalg.inv(np.vander(FRACTIONS)).T
    shifts = np.einsum("cpk,ck->cp", powers, (means - central[:, :1]) @ to_polynomial)
    log_widths = np.einsum("cpk,ck->cp", powers, np.log(widths) @ to_polynomial)

    node_in_cell = np.minimum(fractions * n_nodes[:, None], n_nodes[:, None] - 1).astype(int)
    node = (node_in_cell + max_nodes * np.arange(n_cells)[:, None]).ravel()

    def sum_by_node(by_point: Array | int) -> Array:
        return np.bincount(node, (weights * by_point).ravel(), max_nodes * n_cells).reshape(-1, max_nodes)

    node_weights = sum_by_node(1)
    divisor = np.where(node_weights > 0, node_weights, 1)
    mean_shifts = sum_by_node(shifts) / divisor
    mean_squares = sum_by_node(shifts**2 + np.exp(2 * log_widths)) / divisor
    factors = np.sqrt((mean_squares - mean_shifts**2).clip(0)) / central[:, 1:]
    return np.stack([node_weights, mean_shifts, np.where(node_weights > 0, factors, 1)], axis=-1)


def _spread(peak: _PeakAcrossCells, momenta: Momenta, yields: Array, usable: Array) -> Array:
    """Return the spread of a peak, for the momentum spectrum that its `yields` in the `usable` cells show."""
    if momenta.interior is None:
        return _spread_along_one_axis(peak, _tilts(momenta, yields.clip(0), usable))
    weights = _point_weights(momenta, momenta.interior, yields.clip(0) * usable)
    return _spread_along_several_axes(peak, momenta.interior.fractions, weights)


def _placed_admixtures(
    problem: Problem, values: Array, bands: Sequence[Band], quantities: Array
) -> dict[str, tuple[Admixture, ...]]:
    """Return the admixtures of each component, at the places that the laws give them for these values."""
    n_local = problem.parameters.n_local
    fitted = dict(zip(problem.parameters.names[n_local:], values[n_local:].tolist(), strict=True))
    beta_gammas, tracks = [], []
    displacements: dict[tuple[str, int, str], Displacement] = {}
    for band in bands:
        component = problem.components[band.component]
        if band.curves is not None:
            mass, charge = band.curves.particles[component.name]
            beta_gammas.append(band.curves.momenta.centre * charge / mass)
            tracks.append(np.minimum(quantities[:, component.area], problem.spectra.data.counts.sum(1)))
        for displacement in band.displacements:
            displacements[component.name, band.signal, displacement.cause] = displacement
    hits = hit_shares(np.array(beta_gammas), np.array(tracks))
    return {
        component.name: tuple(
            displacements[component.name, admixture.signal, admixture.cause].placed(admixture, fitted, hits)
            for admixture in component.admixtures
        )
        for component in problem.components
    }


def _peak_across_cells(
    problem: Problem, values: Array, quantities: Array, band: Band, momenta: Momenta
) -> _PeakAcrossCells:
    """Evaluate the laws of a band across each cell. A mean or width without a law is constant in a cell."""
    common = values[problem.parameters.n_local :]
    means, widths = (
        np.repeat(quantities[:, [slot]], len(FRACTIONS), 1) if law is None else law.across(common)
        for law, slot in zip(band.laws, band.slots, strict=True)
    )
    central = np.column_stack([(table * momenta.central).sum(1) for table in (means, widths)])
    edges = problem.edges[band.signal]
    visible = ((means + 4 * widths).max(1) > edges[0]) & ((means - 4 * widths).min(1) < edges[-1])
    return _PeakAcrossCells(means, widths, central, visible)


def with_spread(problem: Problem, values: Array, bands: Sequence[Band], momenta: Momenta) -> Problem:
    """Return the problem with the spread of each peak, and the places of its admixtures, at these values.

    Each sample has its own momentum spectrum, and so its own spread.
    """
    quantities = problem.layout.quantities(values)
    peaks = {}
    for band in bands:
        if band.laws != (None, None):
            name = problem.components[band.component].name
            peaks[name, band.signal] = _peak_across_cells(problem, values, quantities, band, momenta)
    admixtures_by_name = _placed_admixtures(problem, values, bands, quantities)

    def updated(channel: Channel, component: Component) -> Component:
        yield_slot = component.area if channel.total is None else channel.total
        yields = quantities[:, yield_slot] / channel.unit
        lines = list(component.lines)
        admixtures = admixtures_by_name[component.name]
        for signal, line in enumerate(component.lines):
            peak = peaks.get((component.name, signal))
            if peak is None or not isinstance(line, Peak | Function):
                continue
            spread = _spread(peak, momenta, yields, channel.sample.filled)
            if signal == 0:
                # Where the peak is outside the signal range, its tails must not serve as a background.
                spread[~peak.visible, :, 0] = 0
                admixtures = tuple(admixture.only_in(peak.visible) for admixture in admixtures)
            lines[signal] = replace(line, spread=spread)
        return replace(component, lines=tuple(lines), admixtures=admixtures)

    channels = []
    for channel in problem.channels:
        components = [updated(channel, component) for component in channel.components]
        channels.append(replace(channel, components=relinked(components)))
    return replace(problem, channels=tuple(channels))
