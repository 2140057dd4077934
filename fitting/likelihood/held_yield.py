"""A spring that draws the total yield of one species away from its fitted value, to trace its profile."""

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
        """The curvature would tie all cells together. The spring is soft, so scoring converges without it."""

    def pulls(self, values: Array, signs: Callable[[Iterable[str]], Array]) -> float:
        return 0.0
