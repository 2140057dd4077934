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
    """The single and the pair densities of two combinations of multiplicities, in every column."""

    def __init__(self, moments: Moments, names: tuple[str, ...], bins: int) -> None:
        basis = moments.basis
        factorial = series.to_factorial(basis, moments.coefficients) * basis.factorials[:, None]
        self._means = factorial[basis.of_degree(1)]
        self._cumulants = factorial[basis.up[basis.of_degree(1)]]
        self._in_bin = np.array([[part.bin == b for part in moments.parts] for b in range(bins)], dtype=float)
        self._owners = [names.index(part.multiplicity) for part in moments.parts]

    def _selector(self, coefficients: np.ndarray) -> np.ndarray:
        return np.asarray(self._in_bin * coefficients[self._owners])

    def single(self, a: np.ndarray) -> np.ndarray:
        """⟨n_a(y)⟩, (bins, columns)."""
        return np.asarray(self._selector(a) @ self._means)

    def pair(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """⟨n_a(y₁) n_b(y₂)⟩, (bins, bins, columns)."""
        correlated = self._selector(b) @ np.tensordot(self._selector(a), self._cumulants, 1)
        return np.asarray(correlated + self.single(a)[:, None] * self.single(b))


def correlation(moments: Moments, text: str, names: tuple[str, ...], bins: PairBins) -> list[Estimate | None]:
    """A pair observable at each separation; None where no pair of bins has particles, or a species no value.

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
    of_a, of_b, unlike = densities.single(a), densities.single(b), densities.pair(a, b)
    with np.errstate(all="ignore"):
        if kind == "r2":
            by_bins = unlike / (of_a[:, None] * of_b) - 1
            usable = np.outer(of_a[:, 0] > 0, of_b[:, 0] > 0) & np.isfinite(by_bins).all(axis=-1)
        else:
            per_a = (unlike - densities.pair(a, a)) / of_a.sum(axis=0)
            per_b = (unlike - densities.pair(b, b)) / of_b.sum(axis=0)
            by_bins = (per_a + per_b) / 2 / bins.width
            usable = np.isfinite(by_bins).all(axis=-1)
    found: list[Estimate | None] = []
    for step in range(len(bins.separations)):
        chosen = by_bins[usable & (bins.steps == step)]
        total = chosen.sum(axis=0) / (max(len(chosen), 1) if kind == "r2" else 1)
        found.append(Estimate(total, moments.columns) if len(chosen) else None)
    return found


@dataclass(frozen=True, eq=False)
class PairCorrelations:
    """The observables of one table of `[pairs]`. Index it with one to get an `Estimate` at each separation.

    Attributes
    ----------
    separation
        The distances between the centres of two bins, from 0 on.
    values
        By observable. An entry is None where it is undefined.
    truth
        The same from the true labels; empty without them.
    """

    separation: tuple[float, ...]
    values: Mapping[str, list[Estimate | None]]
    truth: Mapping[str, list[Estimate | None]]

    def __getitem__(self, observable: str) -> list[Estimate | None]:
        if observable not in self.values:
            raise MomentError(f"there is no pair observable '{observable}', only {', '.join(self.values)}")
        return self.values[observable]
