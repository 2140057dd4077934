"""The momentum of each cell, and how cells line up along it."""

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
"""Where across a cell the laws are evaluated; the third is its centre."""

_USUAL_NAMES = ("p", "ptot", "p_tot", "mom", "momentum", "ptpc", "rigidity")
_CHARGE_NAMES = re.compile(r"sign|charge|^f?q$", re.IGNORECASE)


class HasMomentum(Protocol):
    """A model, as far as it says what the momentum of a cell is."""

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
    """Momenta at `FRACTIONS` of each cell, (cells, 5), and the axis along which they change most finely.

    If they change along several axes, `across` runs from a cell's lowest momentum to its highest, and
    `interior` samples the cell.
    """

    cells: tuple[Axis, ...]
    axis: int
    across: Array
    interior: Interior | None = None

    @cached_property
    def central(self) -> Array:
        """The weights (cells, 5) that make a cell's own value of what is known at `FRACTIONS`.

        It is the centre's, or with an `interior` the mean. There most tracks are far from the middle of the
        range, and a fit that moved the peak there would not settle.
        """
        if self.interior is None:
            return np.tile(np.eye(len(FRACTIONS))[2], (len(self.across), 1))
        powers = [self.interior.fractions**k @ self.interior.weights for k in reversed(range(len(FRACTIONS)))]
        return np.transpose(powers) @ np.linalg.inv(np.vander(FRACTIONS))

    @cached_property
    def centre(self) -> Array:
        return (self.across * self.central).sum(1)

    def scaled(self, factor: float) -> Momenta:
        return replace(self, across=self.across * factor)

    @cached_property
    def is_signed(self) -> bool:
        """Whether the momentum axis has cells on both sides of zero, one side for each charge."""
        return len(np.unique(self._falling)) == 2

    @property
    def _falling(self) -> Array:
        return np.asarray(self.across[:, -1] < self.across[:, 0])

    @cached_property
    def charge(self) -> Array:
        """0 or 1 for the charge of each cell, as far as a signed momentum or an axis of the sign tells it."""
        if self.is_signed:
            return self._falling.astype(int)
        for i, (axis, bins) in enumerate(zip(self.cells, cell_bins(self.cells), strict=True)):
            of_sign = is_category(axis) and {-1, 1} <= set(axis) <= {-1, 0, 1}
            if i != self.axis and (of_sign or _CHARGE_NAMES.search(axis_name(axis))):
                return np.asarray(centres(axis)[bins] > centres(axis).mean(), dtype=int)
        return np.zeros(len(self.across), dtype=int)

    @property
    def chain(self) -> Array:
        """A number for each row of cells along the momentum; a signed axis has a row on either side."""
        bins = cell_bins(self.cells)
        bins[self.axis] = self._falling
        sizes = [2 if i == self.axis else axis.size for i, axis in enumerate(self.cells)]
        return np.asarray(np.ravel_multi_index(tuple(bins), sizes))

    def order(self, filled: Array) -> Array:
        """The cells chain by chain in rising momentum, with the empty ones last."""
        return np.lexsort((self.centre, self.chain, ~filled))


def _across(cells: Sequence[Axis], index: int) -> dict[str, Array]:
    """The columns of all cells, (cells, 5): one runs across its bin, the others sit at their centres."""
    columns = {}
    for i, (axis, bins) in enumerate(zip(cells, cell_bins(cells), strict=True)):
        values = np.repeat(centres(axis)[bins, None], len(FRACTIONS), axis=1)
        if i == index:
            values = axis.edges[bins, None] + axis.widths[bins, None] * FRACTIONS
        columns[axis_name(axis, f"axis{i}")] = values
    return columns


def _spanned(
    cells: Sequence[Axis],
    axes: tuple[int, ...],
    momentum: Callable[[Mapping[str, Array]], Array],
    along: Array,
) -> tuple[Array, Interior]:
    """The momenta across cells in which they change along several axes; `along` the first, they are known."""
    rules = [
        np.polynomial.legendre.leggauss(12 if i == 0 else 24 // (len(axes) - 1) ** 2)
        for i in range(len(axes))
    ]
    offsets = np.reshape(np.meshgrid(*(points / 2 for points, _ in rules), indexing="ij"), (len(axes), -1))
    weights = np.prod(np.meshgrid(*(weights / 2 for _, weights in rules), indexing="ij"), axis=0).ravel()
    columns = {}
    for i, (axis, bins) in enumerate(zip(cells, cell_bins(cells), strict=True)):
        values = np.repeat(centres(axis)[bins, None], len(weights), axis=1)
        if i in axes:
            values = values + axis.widths[bins, None] * offsets[axes.index(i)]
        columns[axis_name(axis, f"axis{i}")] = values
    p = np.abs(np.asarray(momentum(columns), dtype=float))
    low, high = p.min(1, keepdims=True), p.max(1, keepdims=True)
    # The order of the ends says in which direction the momentum grows along the first axis.
    start, end = np.where(np.abs(along[:, -1:]) < np.abs(along[:, :1]), (high, low), (low, high))
    fractions = (p - start) / np.where(high > low, end - start, 1)
    return start + (end - start) * FRACTIONS, Interior(axes, offsets, weights, fractions)


def _named_axis(cells: Sequence[Axis], ranged: list[int], name: str | None) -> int:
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
    """The size of the momentum at the centre of each cell, if an axis is named like one."""
    for axis, bins in zip(cells, cell_bins(cells), strict=True):
        if not is_category(axis) and axis_name(axis).lower() in _USUAL_NAMES:
            return np.abs(centres(axis))[bins]
    return None


def momenta_of(cells: tuple[Axis, ...], model: HasMomentum) -> Momenta:
    ranged = [i for i, axis in enumerate(cells) if not is_category(axis)]
    if not ranged:
        raise FitError("a law needs cells in momentum, even if only one: add that axis, or drop the law")
    interior = None
    if callable(model.momentum):
        options = {i: np.asarray(model.momentum(_across(cells, i)), dtype=float) for i in ranged}
        index = max(ranged, key=lambda i: np.ptp(options[i], axis=1).mean() * cells[i].size ** 2)
        signed = options[index]
        others = [i for i in ranged if i != index and np.ptp(options[i], axis=1).any()]
        if others:
            signed, interior = _spanned(cells, (index, *others), model.momentum, signed)
    else:
        index = _named_axis(cells, ranged, model.momentum)
        signed = list(_across(cells, index).values())[index]
    if not np.isfinite(signed).all() or not np.ptp(signed, axis=1).any():
        raise FitError("the momentum must be finite in every cell, and change along a cell axis")
    across = np.abs(signed)
    return Momenta(
        cells, index, np.maximum(across, 0.05 * across.max(axis=1, keepdims=True) + 1e-9), interior
    )
