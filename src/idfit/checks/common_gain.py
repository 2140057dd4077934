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

from idfit.checks.criteria import Bias, intolerable, some, threshold
from idfit.moments.multiplicities import Moments
from idfit.moments.weights.drift import MeasuredDrift, measured_drift
from idfit.results.findings import Evidence, Finding
from idfit.results.labels import Label

NAME = "common-gain"
# Beyond this rms, in units of the noise of one track, the expansion in the gain fails whatever the errors.
_LARGEST_ABSORBED = 0.35
_NOUN_AND_UNIT = {
    "gain": ("gain", ""),
    "start time": ("start time", "L/c"),
    "shift": ("offset", "units"),
    "widths": ("offset", "widths"),
}


class CommonMode(NamedTuple):
    """A drift that all signals of an event may share, and what it does to the chosen method.

    Attributes
    ----------
    kind
        The kind of drift, as named in `idfit.templates.modes`.
    absorbed
        Whether the method's weights are protected against the drift.
    leakage
        A function that computes `ModelSpectra.gain_leakage`. It is called only for a significant drift.
    """

    kind: str
    absorbed: bool
    species: tuple[str, ...]
    leakage: Callable[[], np.ndarray]

    @property
    def noun(self) -> str:
        return _NOUN_AND_UNIT[self.kind][0]

    @property
    def unit(self) -> str:
        """The unit of the drift, which is empty for a relative change."""
        return _NOUN_AND_UNIT[self.kind][1]

    def size(self, value: float) -> str:
        """Format a drift with its unit, or as a percentage."""
        return f"{value:.3g} {self.unit}" if self.unit else f"{value:.2%}"


def _shifts(moments: Moments, mode: CommonMode, variance: float, correlation: float) -> dict[str, float]:
    """Estimate what a drift g adds to second-order results, given var(g) and cov(g, n)/⟨n⟩.

    If it adds L·g to a multiplicity N, the variance of N gains L² var(g) + 2 L cov(g, N).
    """
    if mode.absorbed:
        # What is left is the third mode, whose amplitude is (g³ − 3 var(g) g)/6 for a Gaussian drift.
        variance, correlation = variance**3 / 6, 0.0
    leakage = mode.leakage()
    means = {name: max(moments[name].value, 1 / moments.events) for name in moments.names}
    leaked: dict[str, float] = {}
    names_of_species: dict[str, list[str]] = {}
    for i, species in enumerate(mode.species):
        own_names = [name for name in means if species in (name, name.rpartition(".")[0])]
        for name in own_names:
            window = name.removeprefix(species)
            leaked[name] = leakage[i] @ [means.get(other + window, 0.0) for other in mode.species]
            names_of_species.setdefault(species, []).append(name)
    relative = {
        species: sum(leaked[name] for name in names) / sum(means[name] for name in names)
        for species, names in names_of_species.items()
    }
    # All species follow the multiplicity alike, so the correlation cancels in ν_dyn.
    shifts = {
        f"nu_dyn({a}, {b})": variance * (relative[a] - relative[b]) ** 2
        for a, b in itertools.combinations(relative, 2)
    }
    for name, tracks in leaked.items():
        shifts[f"omega({name})"] = variance * tracks**2 / means[name] + 2 * tracks * correlation
    return shifts


def _evidence(drift: MeasuredDrift, mode: CommonMode, passed: bool) -> Evidence:
    """The points of the plot: the variance of the drift against the number of tracks in the event."""
    events, tracks, pairs, products, variances = drift.by_size
    shown = (pairs > 0) & (events >= 0.002 * events.sum())
    scale = 1.0 if mode.unit else 1e4
    unit = mode.unit or "%"
    return Evidence(
        x_label="tracks in the event",
        y_label=f"variance of the {mode.noun} ({unit}²)",
        x=tracks[shown] / events[shown],
        y=scale * products[shown] / pairs[shown],
        errors=scale * np.sqrt(variances[shown]) / pairs[shown],
        marked=not passed,
    )


def _effect_and_remedy(mode: CommonMode, biases: list[Bias]) -> str:
    effect = f"it moves {some(biases, 3)}, and higher moments too" if biases else "all moments are at risk"
    if mode.absorbed:
        remedy = "That is more than this method absorbs: make the cause a class"
    else:
        remedy = 'Set method = "robust" and drift = "auto" in [moments]'
    return f"{effect}. {remedy}, or calibrate the signal"


def check(label: Label, sums: np.ndarray, moments: Moments, mode: CommonMode, trials: int) -> Finding:
    """Test one class for a common drift of one signal. The value of the finding is the rms of the drift.

    `sums` are those of a `DriftSummation` for the first mode of that signal, in the narrow classes.
    """
    drift = measured_drift(sums)
    if drift is None:
        return Finding.not_tested(NAME, label, f"these tracks cannot show a common {mode.noun}")
    variance = drift.variance
    correlation = drift.with_multiplicity
    rms = math.sqrt(max(variance.value, 0.0))
    limit = threshold(2 * trials)
    varies = variance.significance > limit
    correlated = abs(correlation.significance) > limit
    significance = variance.significance
    if correlated:
        significance = max(significance, abs(correlation.significance))

    biases = []
    if varies or correlated:
        # Both are means over pairs of tracks, of which there are more than ⟨n⟩² if the volume varies.
        sizes = (1 + drift.volume) * np.array([rms**2, correlation.value])
        biases = intolerable(moments, _shifts(moments, mode, *sizes))
    too_large = varies and rms > _LARGEST_ABSORBED * math.sqrt(drift.noise)
    passed = not (biases or too_large)

    if varies:
        message = f"the {mode.noun} varies between events by {mode.size(rms)} rms"
    else:
        upper_limit = math.sqrt(rms**2 + 2 * variance.error)
        message = f"the {mode.noun} varies between events by less than {mode.size(upper_limit)} rms"
    if correlated:
        message += f" and {'rises' if correlation.value > 0 else 'falls'} with the multiplicity"
    if not passed:
        message += f", which fakes fluctuations: {_effect_and_remedy(mode, biases)}"
    elif varies or correlated:
        message += ", which this method does not feel beyond its errors"
    return Finding(
        NAME,
        label,
        passed=passed,
        value=rms,
        significance=significance,
        message=message,
        evidence=_evidence(drift, mode, passed),
    )
