"""The correlated Gaussian constraint that other classes of events put on the shared parameters of a class."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from idfit.fitting.optimize.arrowhead import Arrowhead
from idfit.templates.axes import Array


@dataclass(frozen=True, eq=False)
class SharedConstraint:
    """The penalty ½ (θ − centre)ᵀ · precision · (θ − centre) on the common parameters θ at positions `at`.

    Attributes
    ----------
    root
        A matrix R for which R Rᵀ is the covariance of the penalty's gradient. Usually R Rᵀ = `precision`.
    """

    names: tuple[str, ...]
    at: Array
    centre: Array
    precision: Array
    root: Array

    def penalty(self, values: Array) -> float:
        deviation = values[self.at] - self.centre
        return float(deviation @ self.precision @ deviation / 2)

    def gradient(self, values: Array) -> Array:
        gradient = np.zeros(len(values))
        gradient[self.at] = self.precision @ (values[self.at] - self.centre)
        return gradient

    def add_curvature(self, values: Array, matrix: Arrowhead) -> None:
        common = self.at - len(matrix.band)
        matrix.corner[np.ix_(common, common)] += self.precision

    def pulls(self, values: Array, signs: Callable[[Iterable[str]], Array]) -> Array:
        """Draw random gradients, (parameters, draws), from random signs that are the same in all classes."""
        draws = self.root @ signs(self.names)
        pulls = np.zeros((len(values), draws.shape[1]))
        pulls[self.at] = draws
        return pulls


@dataclass(frozen=True, eq=False)
class Quadratic:
    """A Gaussian likelihood of x, exp(`pull` · x − x · `precision` · x / 2). `+` multiplies two."""

    precision: Array
    pull: Array

    def __add__(self, other: Quadratic) -> Quadratic:
        return Quadratic(self.precision + other.precision, self.pull + other.pull)

    def times(self, weight: float) -> Quadratic:
        return Quadratic(weight * self.precision, weight * self.pull)


def through_spread(evidence: Quadratic, spread: float) -> tuple[Quadratic, Array]:
    """Convolve a Gaussian likelihood of x with N(0, spread²), to get that of a quantity scattered around x.

    Also returns the matrix T = (1 + spread² · precision)⁻¹, which turns the old `pull` into the new one.
    """
    transfer = np.linalg.inv(np.eye(len(evidence.pull)) + spread**2 * evidence.precision)
    precision = transfer @ evidence.precision
    return Quadratic((precision + precision.T) / 2, transfer @ evidence.pull), transfer


def class_spread(classes: Sequence[Quadratic], prior: Quadratic, most: float) -> float:
    """Estimate how far the shared parameters differ between classes: η in (10) of docs/likelihood.md.

    The result is the largest spread, on a grid up to `most`, whose log marginal likelihood is within ½ of the
    maximum.
    """
    spreads = most * np.geomspace(1e-3, 1, 13)
    decompositions = [np.linalg.eigh(evidence.precision) for evidence in classes]
    log_likelihoods = []
    for spread in spreads:
        # Integrate over the deviation of each class from the mean, in the eigenbasis of its precision.
        of_mean = prior
        twice_log_likelihood = 0.0
        for evidence, (eigenvalues, eigenvectors) in zip(classes, decompositions, strict=True):
            shrinkage = 1 / (1 + spread**2 * eigenvalues)
            pull = evidence.pull @ eigenvectors
            twice_log_likelihood += np.log(shrinkage).sum() + spread**2 * shrinkage @ pull**2
            precision = eigenvectors * (eigenvalues * shrinkage) @ eigenvectors.T
            of_mean += Quadratic(precision, eigenvectors @ (shrinkage * pull))
        # Integrate over the mean.
        log_determinant = np.linalg.slogdet(of_mean.precision)[1]
        twice_log_likelihood += (
            of_mean.pull @ np.linalg.solve(of_mean.precision, of_mean.pull) - log_determinant
        )
        log_likelihoods.append(twice_log_likelihood / 2)
    return float(spreads[np.array(log_likelihoods) >= max(log_likelihoods) - 0.5].max())
