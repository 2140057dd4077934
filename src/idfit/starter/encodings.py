"""The forms in which experiments store a signal or a momentum, and the way back from each."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from idfit.expressions.expression import Expression
from idfit.starter.vocabulary import Meaning, words
from idfit.templates.axes import Array

# STAR keeps nσ times 1000 and β times 20,000, and ALICE keeps nσ in steps of 0.05.
_N_SIGMA_FACTORS = (1, 10, 20, 100, 1000, 10_000)
_BETA_FACTORS = (1, 100, 1000, 10_000, 20_000, 30_000, 50_000, 100_000)
# NA49 and NA61 bin in charge × ln(c·p), with a factor c that keeps the logarithm positive.
_LOG_FACTORS = (1, 10, 20, 100, 1000)
# A bin or a value at the end of the range is a spike if it holds this many times as much as its neighbours.
_SPIKE = 8


@dataclass(frozen=True)
class Encoding:
    """How a stored number becomes the quantity: a rising function, written with {} for that number.

    `guessed` says that only the bands speak for it, and no name.
    """

    form: str = "{}"
    guessed: bool = False

    def __bool__(self) -> bool:
        return self.form != "{}"

    def __call__(self, stored: Array) -> Array:
        return np.asarray(Expression(self.text("x"))({"x": stored}), dtype=float)

    def text(self, stored: str) -> str:
        """Return the expression of the quantity, given the expression of the stored number."""
        plain = stored.replace(".", "_").isidentifier() or not self
        return self.form.replace("{}", stored if plain else f"({stored})")


AS_STORED = Encoding()


def signal_encoding(named: Meaning, values: Array, counts: Array | None = None) -> Encoding:
    """Infer how a signal is stored from its name and the size of its `values`.

    For a histogram, `values` are the bin centres and `counts` their contents.
    """
    weights = np.ones(len(values)) if counts is None else counts
    if not weights.sum() > 0:
        return AS_STORED
    lower_quartile, median, upper_quartile = np.quantile(
        values, [0.25, 0.5, 0.75], weights=weights, method="inverted_cdf"
    )
    if named.quantity == "mass":
        # A negative mass stands for a negative m². A median above 5 means that the mass is in MeV.
        square = "{} * abs({})" if values.min() < 0 else "{}**2"
        return Encoding(f"{square} / 1e6" if median > 5 else square)
    factor = 1
    if named.quantity in ("beta", "invbeta") and median > 0:
        # The fastest tracks have β near 1.
        factor = _nearest(_BETA_FACTORS, upper_quartile if named.quantity == "beta" else lower_quartile)
    elif named.quantity == "nsigma":
        width = _width_of_tallest(values, weights)
        # Another species' peak can be many σ wide, so small factors need whole numbers too.
        if width > 70 or np.diff(np.unique(values[:20_000])).min(initial=np.inf) > 0.99:
            factor = _nearest(_N_SIGMA_FACTORS, width)
    return Encoding(f"{{}} / {factor}") if factor > 1 else AS_STORED


def _nearest(factors: tuple[int, ...], size: float) -> int:
    """Return the factor that is nearest to `size` on a logarithmic scale."""
    return min(factors, key=lambda factor: abs(np.log(max(size, 1e-9) / factor)))


def _width_of_tallest(values: Array, weights: Array) -> float:
    """Estimate the σ of the tallest peak from the shortest interval that holds a quarter of all tracks."""
    shares = np.linspace(0.005, 0.995, 100)
    quantiles = np.quantile(values, shares, weights=weights, method="inverted_cdf")
    # That interval is 0.64σ for a single Gaussian, and about σ if the peak has two thirds of the tracks.
    return 1.3 * float(np.min(quantiles[25:] - quantiles[:-25]))


def momentum_encodings(name: str, low: float, high: float) -> Iterator[Encoding]:
    """Yield the likely encodings of a momentum with this name or title, and values from `low` to `high`.

    The sign of a momentum, which is that of the charge, is kept.
    """
    found = words(name)
    logarithmic = bool({"log", "lg", "ln"} & set(found))
    if not logarithmic:
        yield AS_STORED
    if (found and not logarithmic) or max(-low, high) > 12:
        return
    decimal = "lg" in found or ("log", "10") in pairwise(found)
    if decimal:
        powers = ["10**{}"]
    elif "ln" in found:
        powers = ["exp({})"]
    else:
        powers = ["10**{}", "exp({})"]
    signed = low < 0 < high and (not found or bool({"q", "charge", "sign", "z"} & set(found)))
    for power in powers:
        if not (signed and found):
            yield Encoding(power, guessed=not found or len(powers) > 1)
            if high > 2:
                yield Encoding(f"{power} / 1000", guessed=True)
        if signed:
            magnitude = power.replace("{}", "abs({})")
            for factor in _LOG_FACTORS:
                divisor = f" / {factor}" if factor > 1 else ""
                yield Encoding(f"sign({{}}) * {magnitude}{divisor}", guessed=True)


def without_spikes(counts: Array) -> slice:
    """Return the slice of ordered `counts` without a spike at either end, where a number saturates."""
    filled = np.flatnonzero(counts)
    if len(filled) < 20:
        return slice(0, len(counts))
    least = max(30, 0.001 * counts.sum())

    def is_spike(end: int, inner: Array) -> bool:
        return bool(counts[end] > max(least, _SPIKE * counts[inner].max()))

    start = filled[0] + 1 if is_spike(filled[0], filled[1:6]) else 0
    stop = filled[-1] if is_spike(filled[-1], filled[-6:-1]) else len(counts)
    return slice(int(start), int(stop))
