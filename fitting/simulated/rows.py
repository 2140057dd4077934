"""Cells as rows along the momentum, and smooth functions of them."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from idfit.fitting.errors import FitError
from idfit.fitting.laws.momenta import momenta_of
from idfit.fitting.model import Model
from idfit.templates.axes import Array, Axis, axis_name, cell_bins, count_cells, is_category

_DEGREE_ALONG, _DEGREE_ACROSS = 11, 4


@dataclass(frozen=True, eq=False)
class Rows:
    """The cells, arranged in rows along the momentum.

    Attributes
    ----------
    row
        The row of each cell. A signed momentum axis has a row on either side of zero.
    position
        The logarithm of each cell's absolute centre on the momentum axis.
    others
        The bin of each cell on each axis, (axes, cells). For the momentum axis, it is 1 below zero and else
        0.
    """

    row: Array
    position: Array
    others: Array

    @classmethod
    def of(cls, cells: tuple[Axis, ...], model: Model) -> Rows:
        """Arrange cells along the model's momentum, or if it has none, along the axis with the most bins."""
        bins = cell_bins(cells)
        numeric_axes = [i for i, axis in enumerate(cells) if not is_category(axis)]
        if not numeric_axes:
            return cls(np.arange(count_cells(cells)), np.zeros(count_cells(cells)), bins)
        try:
            along = momenta_of(cells, model).axis
        except FitError:
            longest = max(numeric_axes, key=lambda i: cells[i].size)
            name = axis_name(cells[longest], f"axis{longest}")
            along = momenta_of(cells, replace(model, momentum=name)).axis
        centres = cells[along].centers[bins[along]]
        widths = cells[along].widths[bins[along]]
        position = np.log(np.maximum(np.abs(centres), widths / 4)).round(9)
        bins[along] = centres < 0
        row = np.unique(bins, axis=1, return_inverse=True)[1].ravel()
        return cls(row, position, bins)

    def members(self) -> list[Array]:
        """The cells of each row, in rising momentum."""
        order = np.lexsort((self.position, self.row))
        return np.split(order, np.flatnonzero(np.diff(self.row[order])) + 1)

    def scaled(self, filled: Array) -> Array:
        """The position from −1 to 1 over the `filled` cells, and constant beyond them."""
        low, high = self.position[filled].min(), self.position[filled].max()
        return (2 * (self.position - low) / (high - low or 1) - 1).clip(-1, 1)

    def hats(self, filled: Array, most: int) -> Array:
        """A basis (cells, functions) for linear interpolation between at `most` so many momenta.

        No function is negative, and they add up to 1.
        """
        positions = self.position[filled]
        count = min(int(np.ceil(2 * np.ptp(positions))) + 1, len(np.unique(positions)), most)
        knots = np.linspace(-1, 1, count)
        return np.stack([np.interp(self.scaled(filled), knots, row) for row in np.eye(count)], axis=1)

    def curves(self, filled: Array) -> Array:
        """A basis (cells, functions) whose sum with unit coefficients is a slow random curve of size 1."""
        return slow_curves(self.position, self.position[filled])

    def polynomials(self, filled: Array) -> tuple[Array, Array, Array]:
        """Return Legendre polynomials along each axis, (cells, functions), and the axis and degree of each.

        The momentum is axis 0, and the first function is constant.
        """
        n_positions = len(np.unique(self.position[filled]))
        parts = [np.polynomial.legendre.legvander(self.scaled(filled), min(n_positions - 1, _DEGREE_ALONG))]
        for bins in self.others:
            degree = min(np.ptp(bins), _DEGREE_ACROSS)
            parts.append(np.polynomial.legendre.legvander(2 * bins / max(bins.max(), 1) - 1, degree)[:, 1:])
        axis = np.repeat(np.arange(len(parts)), [part.shape[1] for part in parts])
        # Only the polynomials in the momentum include the constant.
        degrees = np.concatenate(
            [np.arange(parts[0].shape[1]), *(np.arange(part.shape[1]) + 1 for part in parts[1:])]
        )
        return np.hstack(parts) * np.sqrt(2 * degrees + 1), axis, degrees

    def pooled(self, table: Array, tracks: Array, least: float) -> tuple[Array, Array]:
        """Sum `table`, (cells, …), over the fewest neighbours in each cell's row that hold `least` tracks.

        Returned are the sums, and the number of cells in each of them.
        """
        sums = np.zeros(table.shape)
        n_pooled = np.ones(len(table))
        for cells in self.members():
            places = np.arange(len(cells))
            cumulative_tracks = np.append(0, np.cumsum(tracks[cells]))
            reach = np.zeros(len(cells), dtype=int)
            for _ in cells:
                low = (places - reach).clip(0)
                high = (places + reach + 1).clip(max=len(cells))
                too_few = cumulative_tracks[high] - cumulative_tracks[low] < least
                if not too_few.any():
                    break
                reach += too_few
            cumulative = np.concatenate([np.zeros_like(table[:1]), np.cumsum(table[cells], axis=0)])
            sums[cells] = cumulative[high] - cumulative[low]
            n_pooled[cells] = high - low
        return sums, n_pooled


def slow_curves(x: Array, known: Array) -> Array:
    """Legendre polynomials in `x` over the range of `known`, without the constant: (points, functions).

    Higher degrees are scaled down, so that a sum with random coefficients changes over about one unit of `x`.
    """
    low, span = known.min(), np.ptp(known)
    degree = np.arange(1, min(int(np.ceil(2 + 2 * span)), len(np.unique(known)), 9))
    scaled = (2 * (x - low) / (span or 1) - 1).clip(-1, 1)
    sizes = np.sqrt(2 * degree + 1) / (1 + (degree / (0.5 + span)) ** 2)
    return np.polynomial.legendre.legvander(scaled, len(degree))[:, 1:] * sizes
