"""`common-gain`: whether all signals of an event move together, by more than the method can take.

The drift is measured as in `idfit.moments.weights.drift`: its variance, and its correlation with the
multiplicity. The second biases a method that is not blind to it already at first order in the drift.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from idfit.checks.criteria import intolerable, some, threshold
from idfit.moments.multiplicities import Moments
from idfit.moments.weights.drift import MeasuredDrift, measured_drift
from idfit.results.findings import Evidence, Finding
from idfit.results.labels import Label

NAME = "common-gain"
# Beyond this rms, in units of the noise of one track, the expansion in the gain fails whatever the errors.
_LARGEST_ABSORBED = 0.35
_WORDS = {
    "gain": ("gain", ""),
    "start time": ("start time", "L/c"),
    "shift": ("offset", "units"),
    "widths": ("offset", "widths"),
}


class CommonMode(NamedTuple):
    """What all signals of an event may have in common, and what it does to the chosen method.

    Attributes
    ----------
    kind
        As in `idfit.templates.modes`.
    absorbed
        Whether the method's weights are protected against it.
    leakage
        Gives `ModelSpectra.gain_leakage`, which only a significant drift needs.
    """

    kind: str
    absorbed: bool
    species: tuple[str, ...]
    leakage: Callable[[], np.ndarray]

    @property
    def noun(self) -> str:
        return _WORDS[self.kind][0]

    @property
    def unit(self) -> str:
        """Empty for a relative change."""
        return _WORDS[self.kind][1]

    def size(self, value: float) -> str:
        return f"{value:.3g} {self.unit}" if self.unit else f"{value:.2%}"


def _shifts(moments: Moments, mode: CommonMode, variance: float, correlation: float) -> dict[str, float]:
    """What a drift g adds to second-order results, given var(g) and cov(g, n)/⟨n⟩.

    If it adds L·g to a multiplicity N, the variance of N gains L² var(g) + 2 L cov(g, N).
    """
    if mode.absorbed:
        # What is left is the third mode, whose amplitude is (g³ − 3 var(g) g)/6 for a Gaussian drift.
        variance, correlation = variance**3 / 6, 0.0
    leakage = mode.leakage()
    means = {name: max(moments[name].value, 1 / moments.events) for name in moments.names}
    moves: dict[str, float] = {}
    totals: dict[str, list[str]] = {}
    for i, species in enumerate(mode.species):
        for name in (name for name in means if species in (name, name.rpartition(".")[0])):
            window = name.removeprefix(species)
            moves[name] = leakage[i] @ [means.get(other + window, 0.0) for other in mode.species]
            totals.setdefault(species, []).append(name)
    relative = {
        species: sum(moves[name] for name in names) / sum(means[name] for name in names)
        for species, names in totals.items()
    }
    # All species follow the multiplicity alike, so the correlation cancels in ν_dyn.
    shifts = {
        f"nu_dyn({a}, {b})": variance * (relative[a] - relative[b]) ** 2
        for a, b in itertools.combinations(relative, 2)
    }
    for name, move in moves.items():
        shifts[f"omega({name})"] = variance * move**2 / means[name] + 2 * move * correlation
    return shifts


def _evidence(drift: MeasuredDrift, mode: CommonMode, passed: bool) -> Evidence:
    events, tracks, pairs, products, variances = drift.by_size
    shown = (pairs > 0) & (events >= 0.002 * events.sum())
    scale, unit = (1.0, mode.unit) if mode.unit else (1e4, "%")
    return Evidence(
        "tracks in the event",
        f"variance of the {mode.noun} ({unit}²)",
        tracks[shown] / events[shown],
        scale * products[shown] / pairs[shown],
        scale * np.sqrt(variances[shown]) / pairs[shown],
        marked=not passed,
    )


def check(label: Label, sums: np.ndarray, moments: Moments, mode: CommonMode, trials: int) -> Finding:
    """`sums` are those of a `DriftSummation` for the first mode of one signal, in the narrow classes."""
    if (drift := measured_drift(sums)) is None:
        return Finding.not_tested(NAME, label, f"these tracks cannot show a common {mode.noun}")
    variance, correlation = drift.variance, drift.with_multiplicity
    rms, limit = math.sqrt(max(variance.value, 0.0)), threshold(2 * trials)
    varies, follows = variance.significance > limit, abs(correlation.significance) > limit

    found = f"the {mode.noun} varies between events by {mode.size(rms)} rms"
    if not varies:
        highest = math.sqrt(rms**2 + 2 * variance.error)
        found = f"the {mode.noun} varies between events by less than {mode.size(highest)} rms"
    if follows:
        found += f" and {'rises' if correlation.value > 0 else 'falls'} with the multiplicity"
    biases = []
    if varies or follows:
        # Both are means over pairs of tracks, of which there are more than ⟨n⟩² if the volume varies.
        sizes = (1 + drift.volume) * np.array([rms**2, correlation.value])
        biases = intolerable(moments, _shifts(moments, mode, *sizes))
    passed = not (biases or (varies and rms > _LARGEST_ABSORBED * math.sqrt(drift.noise)))

    message = found
    if not passed:
        effect = (
            f"it moves {some(biases, 3)}, and higher moments too" if biases else "all moments are at risk"
        )
        remedy = 'Set method = "robust" and drift = "auto" in [moments]'
        if mode.absorbed:
            remedy = "That is more than this method absorbs: make the cause a class"
        message = f"{found}, which fakes fluctuations: {effect}. {remedy}, or calibrate the signal"
    elif varies or follows:
        message = f"{found}, which this method does not feel beyond its errors"
    significance = (
        max(variance.significance, abs(correlation.significance)) if follows else variance.significance
    )
    return Finding(NAME, label, passed, rms, significance, message, _evidence(drift, mode, passed))
