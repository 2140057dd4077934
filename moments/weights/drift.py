"""The drift that all signals of an event share: its measurement, and the protection that it calls for.

Each track has a weight m whose mean is the amplitude g of a mode in its event, whatever its species and
cell. Given g, tracks are independent, so the product of the weights of two distinct tracks measures g². All
fitted tracks take part, also those that are not counted.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from idfit.moments.solver.kernels import by_group, fixed_length
from idfit.moments.weights.duals import mode_duals
from idfit.moments.weights.features import Features
from idfit.moments.weights.identities import TemplateSet
from idfit.moments.weights.shares import invert_cells
from idfit.moments.weights.track_factors import ChunkLike
from idfit.utilities import accumulate, kernel

SIZE_BINS = 28
"""Events are also grouped by their number of tracks, in steps of √2."""
DRIFT_SUMS = (
    "events",
    "tracks",
    "drift",
    "squares",
    "pairs",
    "pair_drift",
    "products",
    "products²",
    "chains",
)
"""With n tracks in an event and G = Σm: the sums over events of 1, n, G, Σm², n(n − 1), G(n − 1), the product
over distinct pairs G² − Σm², its square, and n(n − 1)²."""

# The drift that the weights do not cancel may bias a second-order result by this fraction of its error.
_TOLERATED_BIAS = 0.22
# Protection is always applied as far as it raises the variance of a weight by no more than this fraction.
# That guards the high orders against a few events with a large drift.
_NEGLIGIBLE_COST = 0.03


def drift_weights(chosen: TemplateSet, features: Features) -> np.ndarray:
    """The weight m for each drift mode, (cells, bins, modes). Its mean is 0 for any species in any cell."""
    features = features.common()
    species = chosen.yields.shape[1]
    residual = features.sensors.copy()
    inverse = invert_cells(features.to_species[:, :species], chosen.yields).inverse
    residual[:, :, :species] -= features.sensors @ features.to_species @ inverse
    duals = mode_duals(features, residual, features.modes_on(chosen.yields))[:, : features.drift_modes]
    weights = features.table.mT @ (chosen.yields.sum() * duals.mT).astype(np.float32)
    return np.asarray(weights * (np.abs(weights) >= 1e-15))  # Subnormal numbers are slow.


@kernel
def _add_events(
    offsets: np.ndarray,
    code: np.ndarray,
    events: np.ndarray,
    event_class: np.ndarray,
    sets: np.ndarray,
    table: np.ndarray,
    modes: tuple[int, ...],
    out: np.ndarray,
) -> None:
    """Add the `DRIFT_SUMS` of each of `events` to out[mode, class, multiplicity bin, sum].

    `table` holds the drift weights, (sets of templates, cells × bins, modes), and `sets` the set of each
    class.
    """
    for event in events:
        class_number = event_class[event]
        n = np.float64(offsets[event + 1] - offsets[event])
        rows = table[sets[class_number]]
        size_bin = min(int(2 * np.log2(max(n, 1.0))), SIZE_BINS - 1)
        for mode in range(len(modes)):
            total = squares = 0.0
            for track in range(np.uint64(offsets[event]), np.uint64(offsets[event + 1])):
                weight = np.float64(rows[np.uint64(code[track]), mode])
                total += weight
                squares += weight * weight
            products = total**2 - squares
            pairs = n * (n - 1)
            terms = (1.0, n, total, squares, pairs, total * (n - 1), products, products**2, pairs * (n - 1))
            for i in range(len(terms)):
                out[mode, class_number, size_bin, i] += terms[i]


@dataclass(frozen=True)
class DriftSummation:
    """The pass that gives `DRIFT_SUMS`, shaped (modes, classes, `SIZE_BINS`, sums).

    Attributes
    ----------
    table
        The `drift_weights`, (sets of templates, cells × bins, modes).
    sets
        The set of templates of each class.
    """

    title: ClassVar[str] = "Measuring the drift"

    table: np.ndarray
    sets: np.ndarray

    def __call__(self, chunks: Iterable[ChunkLike]) -> np.ndarray:
        shape = (self.table.shape[2], len(self.sets), SIZE_BINS, len(DRIFT_SUMS))
        return accumulate(chunks, lambda: np.zeros(shape), self._add)

    def _add(self, chunk: ChunkLike, sums: np.ndarray) -> None:
        events = by_group(self.sets[chunk.event_class])
        modes = fixed_length(len(sums))
        _add_events(
            offsets=chunk.offsets,
            code=chunk.code,
            events=events,
            event_class=chunk.event_class,
            sets=self.sets,
            table=self.table,
            modes=modes,
            out=sums,
        )


class Measured(NamedTuple):
    """A measured value and its standard error."""

    value: float
    error: float

    @property
    def significance(self) -> float:
        return self.value / self.error

    @property
    def allowance(self) -> float:
        """The size of the effect that the weights are protected against, error × (1 + significance²/2).

        It is one standard error for a value of zero, and always exceeds the size of the value.
        """
        return self.error * (1 + self.significance**2 / 2)


class MeasuredDrift(NamedTuple):
    """The measured drift of one mode, within the narrow classes of one class.

    Attributes
    ----------
    variance
        The variance of the amplitude g between events.
    with_multiplicity
        The mean of g over pairs of tracks minus its mean over tracks, which is about cov(g, n)/⟨n⟩.
    noise
        The variance of the weight of one track.
    volume
        ⟨n(n − 1)⟩/⟨n⟩² − 1, the relative variance of the multiplicity beyond Poisson's.
    by_size
        For each group of `SIZE_BINS`: its events, tracks, pairs, summed pair products, and their variance.
    """

    variance: Measured
    with_multiplicity: Measured
    noise: float
    volume: float
    events: float
    by_size: np.ndarray


def measured_drift(sums: np.ndarray) -> MeasuredDrift | None:
    """Estimate the drift from the sums of one mode, (narrow classes, `SIZE_BINS`, `DRIFT_SUMS`).

    Returns None if the sums hold no pair of tracks, or if the weights do not vary.
    """
    named = dict(zip(DRIFT_SUMS, np.moveaxis(sums, -1, 0), strict=True))
    events, tracks, pairs = (named[name].sum(axis=1, keepdims=True) for name in ("events", "tracks", "pairs"))
    divisor = np.maximum(tracks, 1)
    mean = named["drift"].sum(axis=1, keepdims=True) / divisor
    centred_squares = named["squares"].sum() - (mean**2 * tracks).sum()
    degrees_of_freedom = max(tracks.sum() - np.count_nonzero(tracks), 1)
    noise = float(centred_squares / degrees_of_freedom)
    if not (pairs.sum() > 0 and noise > 0):
        return None

    # The class's mean is taken from the same tracks, which lowers each product by its variance.
    products = (
        named["products"] - 2 * mean * named["pair_drift"] + (mean**2 + noise / divisor) * named["pairs"]
    )
    # With few events the measured scatter is itself uncertain; that of a steady detector is its floor.
    product_variance = np.maximum(named["products²"].sum(axis=0), 2 * noise**2 * named["pairs"].sum(axis=0))
    by_size = np.array(
        [
            *(named[name].sum(axis=0) for name in ("events", "tracks", "pairs")),
            products.sum(0),
            product_variance,
        ]
    )

    excess = named["pair_drift"].sum() - (mean * pairs).sum()
    lever_arm = max(named["chains"].sum() - (pairs**2 / divisor).sum(), 1.0)
    return MeasuredDrift(
        variance=Measured(products.sum() / pairs.sum(), math.sqrt(product_variance.sum()) / pairs.sum()),
        with_multiplicity=Measured(excess / pairs.sum(), math.sqrt(noise * lever_arm) / pairs.sum()),
        noise=noise,
        volume=max(pairs.sum() / (tracks**2 / np.maximum(events, 1)).sum() - 1, 0.0),
        events=events.sum(),
        by_size=by_size,
    )


def protection(
    drift: MeasuredDrift | None, leakage: np.ndarray, yields: np.ndarray, plain: np.ndarray, sensor: float
) -> np.ndarray:
    """The share of one mode's leakage that the weight of each species must cancel, from 0 to 1.

    A leakage L for each event and unit of g adds L² var(g) + 2 L ⟨N⟩ cov(g, n)/⟨n⟩ to the second factorial
    cumulant. Cancelling the share s of it raises the sum of squared weights V by s² L² Σm², and the error of
    that cumulant is V √(2/events). The least s is taken that keeps both terms small beside this error.

    Parameters
    ----------
    leakage, yields, plain
        For each species, summed over the events: L, its tracks, and V at s = 0.
    sensor
        Σm² over the counted tracks, for the weight whose sum over them is g.
    """
    if drift is None:
        return np.ones(len(leakage))
    variance = Measured(max(drift.variance.value, 0.0), drift.variance.error).allowance
    # The arrays below are (trial values of s, species), and are per event.
    fractions = np.linspace(0, 1, 101)[:, None]
    residual_leakage = (1 - fractions) * np.abs(leakage) / drift.events
    means = np.abs(yields) / drift.events
    squares = (plain + fractions**2 * leakage**2 * sensor) / drift.events
    tolerance = _TOLERATED_BIAS * math.sqrt(2 / drift.events) / (1 + drift.volume)
    # Fluctuations of the volume cancel in ν_dyn, and so does the term in cov(g, n), but not that in var(g).
    variance_bias = residual_leakage**2 * variance
    variance_limit = np.maximum(tolerance * squares, 1e-300)
    covariance_bias = 2 * residual_leakage * means * drift.with_multiplicity.allowance
    covariance_limit = np.maximum(tolerance * (squares + drift.volume * means**2), 1e-300)
    bias_over_limit = np.maximum(variance_bias / variance_limit, covariance_bias / covariance_limit)
    # The ratio falls with s. Find where it reaches 1; `np.interp` needs rising values, hence the signs.
    needed = [np.interp(-1, -ratios, fractions[:, 0]) for ratios in bias_over_limit.T]
    cheap = np.sqrt(_NEGLIGIBLE_COST * plain / np.maximum(leakage**2 * sensor, 1e-300))
    return np.asarray(np.maximum(needed, np.minimum(cheap, 1.0)))
