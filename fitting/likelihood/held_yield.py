"""A constraint that moves the total yield of one species, to scan its profile likelihood."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from idfit.fitting.optimize.arrowhead import Arrowhead
from idfit.templates.axes import Array


@dataclass(frozen=True, eq=False)
class HeldYield:
    """The penalty ½ ((Y − `target`) / `width`)², where Y sums the parameters `at` times their `weights`."""

    at: Array
    weights: Array
    target: float
    width: float

    def _pull(self, values: Array) -> float:
        return float((self.weights @ values[self.at] - self.target) / self.width)

    def penalty(self, values: Array) -> float:
        return self._pull(values) ** 2 / 2

    def gradient(self, values: Array) -> Array:
        gradient = np.zeros(len(values))
        gradient[self.at] = self._pull(values) * self.weights / self.width
        return gradient

    def add_curvature(self, values: Array, matrix: Arrowhead) -> None:
        """Add nothing: the curvature would couple all cells, and scoring converges without it."""

    def pulls(self, values: Array, signs: Callable[[Iterable[str]], Array]) -> float:
        """Return 0, since this constraint is no source of uncertainty."""
        return 0.0
