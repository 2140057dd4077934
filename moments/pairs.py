"""Pair correlations of identified species, against their separation (Pruneau and Ohlson, arXiv:1806.02264).

n_a(y) is the number of particles a in one bin, and ⟨n_a n_b⟩ counts only pairs of distinct particles.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from idfit.moments import series
from idfit.moments.errors import MomentError
from idfit.moments.estimate import Estimate
from idfit.moments.multiplicities import Moments
from idfit.moments.observables.syntax import combination, tree

OBSERVABLES = ("r2", "balance")


@dataclass(frozen=True)
class PairBins:
    """Equal bins of one quantity. If they are `periodic`, the last is a neighbour of the first."""

    count: int
    width: float
    periodic: bool

    @property
    def steps(self) -> np.ndarray:
        """How many bins apart each pair of bins is, (bins, bins)."""
        apart = np.abs(np.subtract.outer(np.arange(self.count), np.arange(self.count)))
        return np.asarray(np.minimum(apart, self.count - apart) if self.periodic else apart)

    @property
    def separations(self) -> tuple[float, ...]:
        return tuple(float(f"{step * self.width:.12g}") for step in range(self.steps.max() + 1))


def parse_pair(text: str, names: tuple[str, ...]) -> tuple[str, np.ndarray, np.ndarray]:
    """The name of a pair observable, and the coefficient of each multiplicity in its two arguments."""
    try:
        root = tree(text, names)
        if root.function.lower() not in OBSERVABLES or len(root.children) != 2:
            raise MomentError("write r2(A, B) or balance(A, B)")
        first, second = (np.array(combination(child.text, names)) for child in root.children)
    except MomentError as error:
        raise MomentError(f"pair observable '{text:.200}': {error}") from None
    return root.function.lower(), first, second


class _Densities:
    """The single-particle and pair densities of linear combinations of multiplicities, in every column."""

    def __init__(self, moments: Moments, names: tuple[str, ...], bins: int) -> None:
        basis = moments.basis
        factorial = series.to_factorial(basis, moments.coefficients) * basis.factorials[:, None]
        self._means = factorial[basis.of_degree(1)]
        self._cumulants = factorial[basis.up[basis.of_degree(1)]]
        self._in_bin = np.array([[part.bin == b for part in moments.parts] for b in range(bins)], dtype=float)
        self._owners = [names.index(part.multiplicity) for part in moments.parts]

    def _selector(self, coefficients: np.ndarray) -> np.ndarray:
        """Return the matrix (bins, variables) that sums the variables of each bin with these coefficients."""
        return np.asarray(self._in_bin * coefficients[self._owners])

    def single(self, a: np.ndarray) -> np.ndarray:
        """Return the single-particle density ⟨n_a(y)⟩, (bins, columns)."""
        return np.asarray(self._selector(a) @ self._means)

    def pair(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """Return the pair density ⟨n_a(y₁) n_b(y₂)⟩, (bins, bins, columns)."""
        correlated = self._selector(b) @ np.tensordot(self._selector(a), self._cumulants, 1)
        return np.asarray(correlated + self.single(a)[:, None] * self.single(b))


def correlation(moments: Moments, text: str, names: tuple[str, ...], bins: PairBins) -> list[Estimate | None]:
    """Evaluate a pair observable at each separation.

    An entry is None if no pair of bins at that separation has particles, or if a species has no value.

    `moments` are those of the multiplicities in each bin, and `names` are all multiplicities.

    r2(a, b) is ⟨n_a n_b⟩ / (⟨n_a⟩⟨n_b⟩) − 1, averaged over the pairs of bins at each separation.
    balance(a, b) is ½ [⟨n_a n_b − n_a n_a⟩ / ⟨N_a⟩ + ⟨n_a n_b − n_b n_b⟩ / ⟨N_b⟩], summed over those pairs
    and divided by the width of a bin.
    """
    kind, a, b = parse_pair(text, names)
    for name, used in zip(names, np.abs(a) + np.abs(b), strict=True):
        if used and name not in moments.owners:
            return [None] * len(bins.separations)
    densities = _Densities(moments, names, bins.count)
    density_a = densities.single(a)
    density_b = densities.single(b)
    pair_density = densities.pair(a, b)
    with np.errstate(all="ignore"):
        if kind == "r2":
            by_bins = pair_density / (density_a[:, None] * density_b) - 1
            usable = np.outer(density_a[:, 0] > 0, density_b[:, 0] > 0) & np.isfinite(by_bins).all(axis=-1)
        else:
            per_a = (pair_density - densities.pair(a, a)) / density_a.sum(axis=0)
            per_b = (pair_density - densities.pair(b, b)) / density_b.sum(axis=0)
            by_bins = (per_a + per_b) / 2 / bins.width
            usable = np.isfinite(by_bins).all(axis=-1)
    estimates: list[Estimate | None] = []
    for step in range(len(bins.separations)):
        at_separation = by_bins[usable & (bins.steps == step)]
        if not len(at_separation):
            estimates.append(None)
            continue
        total = at_separation.sum(axis=0)
        if kind == "r2":
            total = total / len(at_separation)
        estimates.append(Estimate(total, moments.columns))
    return estimates


@dataclass(frozen=True, eq=False)
class PairCorrelations:
    """The observables of one table of `[pairs]`. Index it with one to get an `Estimate` at each separation.

    Attributes
    ----------
    separation
        The distances between the centres of two bins, from 0 on.
    values
        The estimates at each separation, by observable. An entry is None where it is undefined.
    truth
        The observables from the true labels, laid out like `values`. It is empty without such labels.
    """

    separation: tuple[float, ...]
    values: Mapping[str, list[Estimate | None]]
    truth: Mapping[str, list[Estimate | None]]

    def __getitem__(self, observable: str) -> list[Estimate | None]:
        if observable not in self.values:
            raise MomentError(f"there is no pair observable '{observable}', only {', '.join(self.values)}")
        return self.values[observable]
