"""Limits and constraints on peaks and widths that follow a law. They act on the law, and leave them on it."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from idfit.fitting.optimize.arrowhead import Arrowhead
from idfit.fitting.settings import Parameter
from idfit.templates.axes import Array
from idfit.templates.parameter_map import ParameterMap

_WALL = 3e-4
"""A limit is a steep wall. It costs 1 in χ² to pass it by this share of the value."""


@dataclass(frozen=True, eq=False)
class Bound:
    """What the user has said of one slot in some cells."""

    name: str
    slot: int
    cells: Array
    setting: Parameter


@dataclass(frozen=True, eq=False)
class Bounds:
    """The penalty of all `bounds`. Limits hold in each cell, and a constraint for the mean over its cells.

    Attributes
    ----------
    values_of
        The map from the parameters to the slots of all bounds in all their cells, in a row.
    """

    bounds: Sequence[Bound]
    values_of: ParameterMap

    @classmethod
    def of(cls, bounds: Sequence[Bound], layout: ParameterMap) -> Bounds:
        rows = np.concatenate([each.cells * layout.offset.shape[1] + each.slot for each in bounds])
        entries = [np.arange(*layout.starts[row : row + 2]) for row in rows.tolist()]
        starts, at = np.cumsum([0, *map(len, entries)]), np.concatenate(entries)
        offset, sign = layout.offset.ravel()[None, rows], layout.sign.ravel()[None, rows]
        return cls(
            bounds, ParameterMap(offset, sign, starts, layout.columns[at], layout.weights[at], layout.size)
        )

    def _squares(self, values: Array) -> tuple[list[str], Array, Array, Array]:
        """For each constraint and each cell beyond a limit: name, residual, gradient, and which it is."""
        found = self.values_of.quantities(values)
        starts, columns, slopes = self.values_of.jacobian(values, found)
        names, residuals, mixing, constrained, first = [], [], [], [], 0
        for bound in self.bounds:
            rows, setting = first + np.arange(len(bound.cells)), bound.setting
            own, first = found[0, rows], first + len(rows)
            terms = []
            if setting.sigma is not None and setting.value is not None:
                terms.append(
                    (rows, (own.mean() - setting.value) / setting.sigma, 1 / setting.sigma / len(rows))
                )
            allowed = own.clip(*setting.limits or (-np.inf, np.inf))
            for i in np.flatnonzero(allowed != own):
                width = _WALL * (abs(allowed[i]) or np.abs(own).max())
                terms.append((rows[[i]], (own[i] - allowed[i]) / width, 1 / width))
            for number, (members, residual, factor) in enumerate(terms):
                names.append(bound.name)
                residuals.append(residual)
                constrained.append(number == 0 and setting.sigma is not None)
                span = slice(starts[members[0]], starts[members[-1] + 1])
                mixing.append(np.bincount(columns[span], factor * slopes[span], len(values)))
        return names, np.array(residuals), np.reshape(mixing, (-1, len(values))), np.array(constrained, bool)

    def at_limits(self, values: Array) -> list[str]:
        """The names of the bounds whose limits hold the fit back."""
        names, _, _, constrained = self._squares(values)
        return list(dict.fromkeys(name for name, kind in zip(names, constrained, strict=True) if not kind))

    def penalty(self, values: Array) -> float:
        return float((self._squares(values)[1] ** 2).sum() / 2)

    def gradient(self, values: Array) -> Array:
        _, residuals, rows, _ = self._squares(values)
        return np.asarray(residuals @ rows)

    def add_curvature(self, values: Array, matrix: Arrowhead) -> None:
        rows = self._squares(values)[2][:, len(matrix.band) :]
        matrix.corner[:] += rows.T @ rows

    def pulls(self, values: Array, signs: Callable[[Iterable[str]], Array]) -> Array | float:
        """Random gradients (parameters, draws) of the constraints."""
        names, _, rows, constrained = self._squares(values)
        return rows[constrained].T @ signs(np.array(names)[constrained]) if constrained.any() else 0.0
