"""An efficiency that varies between events, and that also acts on the count which defines the classes.

The count R is Poissonian with the mean V·e, for a volume V and a factor e on the efficiency. So a class holds
events with a high e and a small V, and others with a low e and a large V: the measured multiplicities vary
less than the produced ones, and in the top class e lies above 1. The distribution of V is unfolded from that
of R, which gives the joint moments ⟨Vⁿ eᵏ⟩ of each class.

For independent sources with the factorial cumulant series C(t), the measured series of factorial moments is
⟨exp(V·C(e·t))⟩, and the wanted one is ⟨exp(V·C(t))⟩. The two differ only at the order of the variance of e,
so the result depends little on this model.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import scipy

from idfit.moments import series
from idfit.moments.corrections.reference import EventValues
from idfit.moments.errors import MomentError
from idfit.moments.series import Basis

LARGEST_COUNT = 20_000
_FACTOR_POINTS = 25
_UNFOLDING_STEPS = 300


@dataclass(frozen=True)
class CountHistogram:
    """The pass that counts the events at each value of an event column, from 0 to `size` − 1."""

    title: ClassVar[str] = "Measuring the count of the classes"

    text: str
    size: int

    def __call__(self, chunks: Iterable[EventValues]) -> np.ndarray:
        events = np.zeros(self.size, np.int64)
        for chunk in chunks:
            values = chunk.event_values[self.text]
            bad = values[(values != np.rint(values)) | (values < 0) | (values >= self.size)]
            if len(bad):
                raise MomentError(
                    f"corrections.efficiency_spread: '{self.text}' is {bad[0]:g} in an event. Classes that "
                    "share the efficiency must be those of the plain count of tracks, below "
                    f"{LARGEST_COUNT:,}"
                )
            events += np.bincount(values.astype(np.int64), minlength=self.size)
        return events


def _factor_distribution(rms: float, beta_mean: float | None) -> tuple[np.ndarray, np.ndarray]:
    """Return a grid of values of the factor e on the efficiency, and their probabilities.

    The distribution has the mean 1 and this `rms`. It is Gaussian, or a beta distribution if `beta_mean` is
    given.
    """
    if not rms:
        return np.ones(1), np.ones(1)
    highest = 1 + 5 * rms if beta_mean is None else min(1 + 5 * rms, 1 / beta_mean)
    edges = np.linspace(max(1 - 5 * rms, 0.0), highest, _FACTOR_POINTS + 1)
    factors = (edges[1:] + edges[:-1]) / 2
    log_density = -0.5 * ((factors - 1) / rms) ** 2
    if beta_mean is not None:
        alpha_plus_beta = (1 / beta_mean - 1) / rms**2 - 1
        log_density = (alpha_plus_beta * beta_mean - 1) * np.log(factors)
        log_density += (alpha_plus_beta * (1 - beta_mean) - 1) * np.log1p(-beta_mean * factors)
    probabilities = np.exp(log_density - log_density.max())
    probabilities /= probabilities.sum()
    # The grid is moved so that it has the mean and the variance exactly.
    deviations = factors - probabilities @ factors
    return np.maximum(1 + deviations * rms / math.sqrt(probabilities @ deviations**2), 1e-3), probabilities


def joint_moments(
    histogram: np.ndarray, edges: np.ndarray, rms: float, beta_mean: float | None, order: int
) -> np.ndarray:
    """⟨Vⁿ eᵏ⟩ for n and k up to `order` in each class of the count, (classes, n, k), in units where ⟨V⟩ = 1.

    `histogram` holds the events at each count from 0, and `edges` are those of the classes.
    """
    factors, probabilities = _factor_distribution(rms, beta_mean)
    highest = int(np.flatnonzero(histogram).max(initial=0))
    count_limit = highest * (1 + 5 * rms) + 5 * math.sqrt(highest) + 10
    counts = np.arange(max(math.ceil(edges[0]), 0), min(math.ceil(edges[-1]), math.ceil(count_limit)))
    events = np.append(histogram, np.zeros(counts[-1] + 1))[counts]
    # A Poisson distribution is half a unit wide in the square root of its mean.
    roots = np.arange(0.1, math.sqrt(count_limit * (1 + 5 * rms)) + 2, 0.2)
    volumes = roots**2
    log_factorials = scipy.special.gammaln(counts + 1)[:, None]

    def likelihood(factor: float) -> np.ndarray:
        """The Poisson probability P(count | factor × volume), (counts, volumes)."""
        return np.asarray(
            np.exp(np.outer(counts, np.log(factor * volumes)) - factor * volumes - log_factorials)
        )

    # Richardson–Lucy steps, from a flat distribution. Counts outside the classes are unknown, and not zero.
    response = sum(
        probability * likelihood(factor) for factor, probability in zip(factors, probabilities, strict=True)
    )
    acceptance = np.sum(response, axis=0)
    volume_distribution = roots.copy()
    for _ in range(_UNFOLDING_STEPS):
        ratios = events / np.maximum(response @ volume_distribution, 1e-300)
        volume_distribution *= np.divide(
            ratios @ response, acceptance, out=np.ones(len(acceptance)), where=acceptance > 1e-200
        )

    powers = np.arange(order + 1)
    weights = events / np.maximum(response @ volume_distribution, 1e-300)
    class_of_count = np.searchsorted(edges, counts, side="right") - 1
    moments = np.zeros((len(edges) - 1, order + 1, order + 1))
    for factor, probability in zip(factors, probabilities, strict=True):
        by_count = (probability * weights)[:, None] * (
            likelihood(factor) @ (volume_distribution[:, None] * volumes[:, None] ** powers)
        )
        np.add.at(moments, class_of_count, by_count[:, :, None] * factor**powers)
    moments[moments[:, 0, 0] <= 0] = 1.0
    moments /= moments[:, :1, :1].copy()
    return moments / moments[:, 1:2, :1] ** powers[:, None]


def at_unit_efficiency(basis: Basis, cumulants: np.ndarray, joint: np.ndarray) -> np.ndarray:
    """The cumulant series of the produced particles of a class, given its `joint_moments` (n, k, columns)."""

    def averaged(source: np.ndarray, measured: bool) -> np.ndarray:
        """⟨exp(V·C(e·t))⟩, or the same at e = 1. A term of degree k has the factor eᵏ."""
        total = np.zeros(source.shape)
        power = source
        for n in range(1, basis.order + 1):
            total += power / math.factorial(n) * (joint[n, basis.degrees] if measured else joint[n, 0])
            power = series.multiply(basis, power, source)
        return total

    # Solve for the series C of one source, degree by degree.
    moments = series.exp(basis, series.to_factorial(basis, cumulants))
    source = np.zeros(cumulants.shape)
    for degree in range(1, basis.order + 1):
        terms = basis.of_degree(degree)
        source[terms] = (moments - averaged(source, measured=True))[terms] / joint[1, degree]
    return series.from_factorial(basis, series.log(basis, averaged(source, measured=False)))
