"""The user's limits and constraints on means and widths that follow a law.

They are penalties on the parameters of the law, so the means and widths keep following it.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from idfit.fitting.optimize.arrowhead import Arrowhead
from idfit.fitting.settings import Parameter
from idfit.templates.axes import Array
from idfit.templates.parameter_map import ParameterMap

_WALL = 3e-4
"""A limit is a steep quadratic penalty: passing it by this fraction of its value costs 1 in χ²."""


@dataclass(frozen=True, eq=False)
class Bound:
    """The user's limits or constraint for one slot in some cells."""

    name: str
    slot: int
    cells: Array
    setting: Parameter


class _Residuals(NamedTuple):
    """The terms of the penalty: one for each constraint, and one for each cell that is beyond a limit.

    `jacobian` has the shape (terms, parameters), and the other fields have one entry for each term.
    """

    names: list[str]
    values: Array
    jacobian: Array
    is_constraint: Array


@dataclass(frozen=True, eq=False)
class Bounds:
    """The penalty of all `bounds`. Limits hold in each cell, and a constraint for the mean over its cells.

    Attributes
    ----------
    values_of
        The map from the parameters to the bounded slots. It has a single row, with an entry for each bound
        in each of its cells.
    """

    bounds: Sequence[Bound]
    values_of: ParameterMap

    @classmethod
    def of(cls, bounds: Sequence[Bound], layout: ParameterMap) -> Bounds:
        n_slots = layout.offset.shape[1]
        rows = np.concatenate([bound.cells * n_slots + bound.slot for bound in bounds])
        entries_by_row = [np.arange(*layout.starts[row : row + 2]) for row in rows.tolist()]
        entries = np.concatenate(entries_by_row)
        values_of = ParameterMap(
            offset=layout.offset.ravel()[None, rows],
            sign=layout.sign.ravel()[None, rows],
            starts=np.cumsum([0, *map(len, entries_by_row)]),
            columns=layout.columns[entries],
            weights=layout.weights[entries],
            size=layout.size,
        )
        return cls(bounds, values_of)

    def _residuals(self, values: Array) -> _Residuals:
        quantities = self.values_of.quantities(values)
        starts, columns, derivatives = self.values_of.jacobian(values, quantities)
        names, residuals, jacobian, is_constraint = [], [], [], []
        first_row = 0
        for bound in self.bounds:
            setting = bound.setting
            rows = first_row + np.arange(len(bound.cells))
            first_row += len(rows)
            bounded = quantities[0, rows]
            # Each term has its rows, its residual, and the derivative of the residual by each of these rows.
            terms = []
            if setting.sigma is not None and setting.value is not None:
                pull = (bounded.mean() - setting.value) / setting.sigma
                terms.append((rows, pull, 1 / setting.sigma / len(rows)))
            low, high = setting.limits or (-np.inf, np.inf)
            clipped = bounded.clip(low, high)
            for i in np.flatnonzero(clipped != bounded):
                width = _WALL * (abs(clipped[i]) or np.abs(bounded).max())
                terms.append((rows[[i]], (bounded[i] - clipped[i]) / width, 1 / width))
            for number, (term_rows, residual, factor) in enumerate(terms):
                names.append(bound.name)
                residuals.append(residual)
                is_constraint.append(number == 0 and setting.sigma is not None)
                entries = slice(starts[term_rows[0]], starts[term_rows[-1] + 1])
                jacobian.append(np.bincount(columns[entries], factor * derivatives[entries], len(values)))
        return _Residuals(
            names=names,
            values=np.array(residuals),
            jacobian=np.reshape(jacobian, (-1, len(values))),
            is_constraint=np.array(is_constraint, bool),
        )

    def at_limits(self, values: Array) -> list[str]:
        """Return the names of the bounds whose limits restrain the fit."""
        residuals = self._residuals(values)
        terms = zip(residuals.names, residuals.is_constraint, strict=True)
        return list(dict.fromkeys(name for name, is_constraint in terms if not is_constraint))

    def penalty(self, values: Array) -> float:
        return float((self._residuals(values).values ** 2).sum() / 2)

    def gradient(self, values: Array) -> Array:
        residuals = self._residuals(values)
        return np.asarray(residuals.values @ residuals.jacobian)

    def add_curvature(self, values: Array, matrix: Arrowhead) -> None:
        """Add the Gauss–Newton curvature JᵀJ to the block of the common parameters."""
        jacobian = self._residuals(values).jacobian[:, len(matrix.band) :]
        matrix.corner[:] += jacobian.T @ jacobian

    def pulls(self, values: Array, signs: Callable[[Iterable[str]], Array]) -> Array | float:
        """Draw random gradients, (parameters, draws), that carry the uncertainty of the constraints."""
        names, _, jacobian, is_constraint = self._residuals(values)
        if not is_constraint.any():
            return 0.0
        return jacobian[is_constraint].T @ signs(np.array(names)[is_constraint])
