"""What one class borrows from the others: a correlated Gaussian on the parameters that they share."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from idfit.fitting.optimize.arrowhead import Arrowhead
from idfit.templates.axes import Array


@dataclass(frozen=True, eq=False)
class SharedConstraint:
    """A penalty on the parameters `at`, which are common ones.

    Attributes
    ----------
    root
        Times its transpose, the variance of the penalty's gradient: as a rule the `precision`.
    """

    names: tuple[str, ...]
    at: Array
    centre: Array
    precision: Array
    root: Array

    def penalty(self, values: Array) -> float:
        away = values[self.at] - self.centre
        return float(away @ self.precision @ away / 2)

    def gradient(self, values: Array) -> Array:
        gradient = np.zeros(len(values))
        gradient[self.at] = self.precision @ (values[self.at] - self.centre)
        return gradient

    def add_curvature(self, values: Array, matrix: Arrowhead) -> None:
        common = self.at - len(matrix.band)
        matrix.corner[np.ix_(common, common)] += self.precision

    def pulls(self, values: Array, signs: Callable[[Iterable[str]], Array]) -> Array:
        """Random gradients (parameters, draws), which are alike in all classes."""
        draws = self.root @ signs(self.names)
        pulls = np.zeros((len(values), draws.shape[1]))
        pulls[self.at] = draws
        return pulls


@dataclass(frozen=True, eq=False)
class Quadratic:
    """A Gaussian likelihood of x, exp(`pull` · x − x · `precision` · x / 2). Independent ones add."""

    precision: Array
    pull: Array

    def __add__(self, other: Quadratic) -> Quadratic:
        return Quadratic(self.precision + other.precision, self.pull + other.pull)

    def times(self, weight: float) -> Quadratic:
        return Quadratic(weight * self.precision, weight * self.pull)


def through_spread(evidence: Quadratic, spread: float) -> tuple[Quadratic, Array]:
    """The evidence on what differs from x by `spread`, and the matrix that carries a pull to it."""
    carry = np.linalg.inv(np.eye(len(evidence.pull)) + spread**2 * evidence.precision)
    precision = carry @ evidence.precision
    return Quadratic((precision + precision.T) / 2, carry @ evidence.pull), carry


def class_spread(classes: Sequence[Quadratic], prior: Quadratic, most: float) -> float:
    """How far classes differ: the largest spread whose marginal likelihood is within ½ of the best."""
    spreads, modes, levels = (
        most * np.geomspace(1e-3, 1, 13),
        [np.linalg.eigh(c.precision) for c in classes],
        [],
    )
    for spread in spreads:
        total, level = prior, 0.0
        for evidence, (sizes, vectors) in zip(classes, modes, strict=True):
            kept, pull = 1 / (1 + spread**2 * sizes), evidence.pull @ vectors
            level += np.log(kept).sum() + spread**2 * kept @ pull**2
            total += Quadratic(vectors * (sizes * kept) @ vectors.T, vectors @ (kept * pull))
        level += (
            total.pull @ np.linalg.solve(total.precision, total.pull) - np.linalg.slogdet(total.precision)[1]
        )
        levels.append(level / 2)
    return float(spreads[np.array(levels) >= max(levels) - 0.5].max())
