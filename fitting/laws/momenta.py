"""The momentum of each cell, and the rows that the cells form along the momentum."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np

from idfit.fitting.errors import FitError
from idfit.templates.axes import Array, Axis, axis_name, cell_bins, centres, is_category
from idfit.utilities import cached_property, did_you_mean

FRACTIONS = (1 - np.cos(np.linspace(0, np.pi, 5))) / 2
"""The five fractions of a cell's momentum range at which laws are evaluated. The third is the centre."""

_USUAL_NAMES = ("p", "ptot", "p_tot", "mom", "momentum", "ptpc", "rigidity")
_CHARGE_NAMES = re.compile(r"sign|charge|^f?q$", re.IGNORECASE)


class HasMomentum(Protocol):
    """Any model that says which axis or function gives the momentum of a cell."""

    @property
    def momentum(self) -> str | Callable[[Mapping[str, Array]], Array] | None: ...


class Interior(NamedTuple):
    """Gauss–Legendre points inside every cell, over the `axes` along which the momentum changes.

    `offsets` (axes, points) are from the centre, in bins. `fractions` (cells, points) say where each point's
    momentum lies between the cell's lowest and highest.
    """

    axes: tuple[int, ...]
    offsets: Array
    weights: Array
    fractions: Array


@dataclass(frozen=True, eq=False)
class Momenta:
    """The momenta of all cells.

    Attributes
    ----------
    axis
        The index of the cell axis along which the momentum is binned most finely.
    across
        The size of the momentum at `FRACTIONS` of each cell, (cells, 5). If the momentum changes along
        several axes, it spans the range from the cell's lowest momentum to its highest.
    interior
        The integration points inside the cells, if the momentum changes along several axes.
    """

    cells: tuple[Axis, ...]
    axis: int
    across: Array
    interior: Interior | None = None

    @cached_property
    def central(self) -> Array:
        """The weights, (cells, 5), that reduce values at `FRACTIONS` to one value for each cell.

        They pick the centre or, with an `interior`, give the mean over the cell. In that case most tracks are
        far from the middle of the momentum range, and a fit that moved the peak there would not converge.
        """
        if self.interior is None:
            return np.tile(np.eye(len(FRACTIONS))[2], (len(self.across), 1))
        # Average the polynomial through the five values, using the moments of the fraction in each cell.
        fractions, weights = self.interior.fractions, self.interior.weights
        moments = [fractions**k @ weights for k in reversed(range(len(FRACTIONS)))]
        return np.transpose(moments) @ np.linalg.inv(np.vander(FRACTIONS))

    @cached_property
    def centre(self) -> Array:
        """The central momentum of each cell, (cells,)."""
        return (self.across * self.central).sum(1)

    def scaled(self, factor: float) -> Momenta:
        return replace(self, across=self.across * factor)

    @cached_property
    def is_signed(self) -> bool:
        """Whether the momentum axis has cells on both sides of zero, one side for each charge."""
        return len(np.unique(self._falling)) == 2

    @property
    def _falling(self) -> Array:
        """Whether |p| falls along the axis in each cell, as on the negative side of a signed axis."""
        return np.asarray(self.across[:, -1] < self.across[:, 0])

    @cached_property
    def charge(self) -> Array:
        """The charge of each cell as a label 0 or 1, from a signed momentum or a sign axis; else all 0."""
        if self.is_signed:
            return self._falling.astype(int)
        for i, (axis, bins) in enumerate(zip(self.cells, cell_bins(self.cells), strict=True)):
            has_sign_values = is_category(axis) and {-1, 1} <= set(axis) <= {-1, 0, 1}
            if i != self.axis and (has_sign_values or _CHARGE_NAMES.search(axis_name(axis))):
                return np.asarray(centres(axis)[bins] > centres(axis).mean(), dtype=int)
        return np.zeros(len(self.across), dtype=int)

    @property
    def chain(self) -> Array:
        """The index of the row that each cell belongs to.

        A signed axis has one row on either side of zero.
        """
        bins = cell_bins(self.cells)
        bins[self.axis] = self._falling
        sizes = [2 if i == self.axis else axis.size for i, axis in enumerate(self.cells)]
        return np.asarray(np.ravel_multi_index(tuple(bins), sizes))

    def order(self, filled: Array) -> Array:
        """Return the indices of the cells, row by row in rising momentum, with the empty ones last."""
        return np.lexsort((self.centre, self.chain, ~filled))


def _columns_across(cells: Sequence[Axis], index: int) -> dict[str, Array]:
    """Return the coordinates of all cells by axis name, each (cells, 5).

    The coordinate of axis `index` runs across its bin at `FRACTIONS`. The others are the bin centres.
    """
    columns = {}
    for i, (axis, bins) in enumerate(zip(cells, cell_bins(cells), strict=True)):
        values = np.repeat(centres(axis)[bins, None], len(FRACTIONS), axis=1)
        if i == index:
            values = axis.edges[bins, None] + axis.widths[bins, None] * FRACTIONS
        columns[axis_name(axis, f"axis{i}")] = values
    return columns


def _over_several_axes(
    cells: Sequence[Axis],
    axes: tuple[int, ...],
    momentum: Callable[[Mapping[str, Array]], Array],
    along: Array,
) -> tuple[Array, Interior]:
    """Return `Momenta.across` and `Momenta.interior` for a momentum that changes along several `axes`.

    `along` (cells, 5) holds the momenta across the first of those axes alone.
    """
    n_points = [12] + [24 // (len(axes) - 1) ** 2] * (len(axes) - 1)
    rules = [np.polynomial.legendre.leggauss(n) for n in n_points]
    offset_grids = np.meshgrid(*(points / 2 for points, _ in rules), indexing="ij")
    weight_grids = np.meshgrid(*(weights / 2 for _, weights in rules), indexing="ij")
    offsets = np.reshape(offset_grids, (len(axes), -1))
    weights = np.prod(weight_grids, axis=0).ravel()
    columns = {}
    for i, (axis, bins) in enumerate(zip(cells, cell_bins(cells), strict=True)):
        values = np.repeat(centres(axis)[bins, None], len(weights), axis=1)
        if i in axes:
            values = values + axis.widths[bins, None] * offsets[axes.index(i)]
        columns[axis_name(axis, f"axis{i}")] = values
    p = np.abs(np.asarray(momentum(columns), dtype=float))
    low, high = p.min(1, keepdims=True), p.max(1, keepdims=True)
    # The order of the ends says in which direction the momentum grows along the first axis.
    falling = np.abs(along[:, -1:]) < np.abs(along[:, :1])
    start, end = np.where(falling, (high, low), (low, high))
    fractions = (p - start) / np.where(high > low, end - start, 1)
    return start + (end - start) * FRACTIONS, Interior(axes, offsets, weights, fractions)


def _named_axis(cells: Sequence[Axis], ranged: list[int], name: str | None) -> int:
    """Find the index of the momentum axis among the non-category axes `ranged`, by `name` or a usual name."""
    names = {axis_name(cells[i], f"axis{i}"): i for i in ranged}
    if name in names:
        return names[name]
    if len(ranged) == 1 and (name is None or not axis_name(cells[ranged[0]])):
        return ranged[0]
    if name is not None:
        raise FitError(f"the momentum '{name}' is not a cell axis with a range{did_you_mean(name, names)}")
    usual = [i for text, i in names.items() if text.lower() in _USUAL_NAMES]
    if len(usual) != 1:
        raise FitError(f"say which of the cell axes {', '.join(names)} is the momentum of the law")
    return usual[0]


def usual_momentum(cells: Sequence[Axis]) -> Array | None:
    """Return |p| at the centre of each cell, or None if no axis has a usual name of a momentum."""
    for axis, bins in zip(cells, cell_bins(cells), strict=True):
        if not is_category(axis) and axis_name(axis).lower() in _USUAL_NAMES:
            return np.abs(centres(axis))[bins]
    return None


def momenta_of(cells: tuple[Axis, ...], model: HasMomentum) -> Momenta:
    """Compute the momenta of the cells from the axis or the function that the model names."""
    ranged = [i for i, axis in enumerate(cells) if not is_category(axis)]
    if not ranged:
        raise FitError("a law needs cells in momentum, even if only one: add that axis, or drop the law")
    interior = None
    if callable(model.momentum):
        along = {i: np.asarray(model.momentum(_columns_across(cells, i)), dtype=float) for i in ranged}
        # The main axis is that with the largest product of its range of momentum and its number of bins.
        index = max(ranged, key=lambda i: np.ptp(along[i], axis=1).mean() * cells[i].size ** 2)
        signed = along[index]
        others = [i for i in ranged if i != index and np.ptp(along[i], axis=1).any()]
        if others:
            signed, interior = _over_several_axes(cells, (index, *others), model.momentum, signed)
    else:
        index = _named_axis(cells, ranged, model.momentum)
        signed = list(_columns_across(cells, index).values())[index]
    if not np.isfinite(signed).all() or not np.ptp(signed, axis=1).any():
        raise FitError("the momentum must be finite in every cell, and change along a cell axis")
    across = np.abs(signed)
    # The laws diverge at p = 0, so no momentum lies below 5% of the highest in its cell.
    lowest = 0.05 * across.max(axis=1, keepdims=True) + 1e-9
    return Momenta(cells, index, np.maximum(across, lowest), interior)
