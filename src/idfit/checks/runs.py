"""`run-multiplicity` and `run-gain`: whether some runs differ from the others."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from idfit.checks.check_sums import RUN_SUMS
from idfit.checks.common_gain import CommonMode
from idfit.checks.criteria import TOLERATED_BIAS, some, threshold
from idfit.checks.histograms import SparseSums
from idfit.results.findings import Evidence, Finding

# With this many runs, a run must also stand out from the scatter of the others, by this factor.
_MANY_RUNS, _SCATTERS = 8, 3.5
# The means of fewer events are not Gaussian enough to judge.
_FEWEST_EVENTS = 30
# A run whose gain is off by less than this share of the resolution is not worth naming.
_SMALLEST_GAIN = 0.02


def _deviations(
    run: np.ndarray, group: np.ndarray, x: np.ndarray, y: np.ndarray, squares: np.ndarray, unit: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """By run, the deviation of Σy/Σx from that of each class, in the class's `unit`, and its error.

    `squares` holds the sums over events of x², xy and y². Every argument has one entry for each (run, class).
    """

    def of_class(terms: np.ndarray) -> np.ndarray:
        return np.bincount(group, terms)[group]

    total = np.maximum(of_class(x), 1e-300)
    ratio = of_class(y) / total
    scatter = of_class(squares[2] - 2 * ratio * squares[1] + ratio**2 * squares[0]) / total
    weight = unit / np.maximum(scatter, 1e-300) * (scatter > 1e-12 * unit**2)
    information = np.maximum(np.bincount(run, weight * unit * x), 1e-300)
    return np.bincount(run, weight * (y - ratio * x)) / information, 1 / np.sqrt(information)


def _judge(
    name: str,
    noun: str,
    runs: np.ndarray,
    measured: tuple[np.ndarray, np.ndarray],
    smallest: float,
    size: Callable[[float], str],
    risk: str,
) -> Finding:
    deviations, errors = measured
    middle = np.argsort(deviations, kind="stable")
    weights = np.cumsum(errors[middle] ** -2)
    centre = middle[np.searchsorted(weights, weights[-1] / 2)]
    deviations = deviations - deviations[centre]
    pulls = deviations / np.hypot(errors, min(errors[centre], 1.25 / math.sqrt(weights[-1]) * 1.5))
    scatter = 1.4826 * np.median(np.abs(deviations)) * (len(runs) >= _MANY_RUNS)
    odd = (np.abs(pulls) > threshold(len(runs))) & (np.abs(deviations) > max(_SCATTERS * scatter, smallest))
    worst = int(np.argmax(np.abs(pulls) + 1e6 * odd))
    message = f"none of the {len(runs):,} runs stands out in its {noun}"
    if odd.any():
        ranked = sorted(np.flatnonzero(odd), key=lambda i: -abs(pulls[i]))
        listed = some(
            (f"{runs[i]:.15g} ({'+' * int(deviations[i] > 0)}{size(deviations[i])})" for i in ranked), 10
        )
        message = (
            f"the {noun} stands out in {odd.sum():,} of {len(runs):,} runs: {listed}. {risk}. "
            "Leave these runs out with input.event_select, or make the run a class"
        )
    names = [f"{number:.15g}" for number in runs]
    evidence = Evidence("run", f"deviation of the {noun}", names, deviations, errors, marked=odd)
    return Finding(name, {}, not odd.any(), deviations[worst], pulls[worst], message, evidence)


def check(sums: SparseSums, mode: CommonMode | None) -> list[Finding]:
    """Each run is compared with the others class by class, so their mixtures of classes may differ."""
    numbers, run = np.unique(sums.keys[:, 0], return_inverse=True)
    group, of = sums.keys[:, 1].astype(np.int64), dict(zip(RUN_SUMS, sums.sums.T, strict=True))
    judged = np.bincount(run, of["events"]) >= _FEWEST_EVENTS
    if judged.sum() < 2:
        message = f"there are not two runs of {_FEWEST_EVENTS} events to compare"
        return [Finding.not_tested(name, {}, message) for name in ("run-multiplicity", "run-gain")]

    mean = (np.bincount(group, of["tracks"]) / np.maximum(np.bincount(group, of["events"]), 1))[group]
    squares = np.array([of["events"], of["tracks"], of["tracks_squared"]])
    deviations, errors = _deviations(run, group, of["events"], of["tracks"], squares, mean)
    # Even if all runs were off by less, to either side, ω of all tracks would stay within its tolerance.
    smallest = math.sqrt(TOLERATED_BIAS * math.sqrt(2 * of["events"].sum()) / of["tracks"].sum()) / 2
    risk = "Such runs widen the multiplicity distribution, and so bias its second and higher cumulants"
    measured = (deviations[judged], errors[judged])
    findings = [
        _judge(
            "run-multiplicity",
            "mean multiplicity",
            numbers[judged],
            measured,
            smallest,
            "{:.2%}".format,
            risk,
        )
    ]

    if mode is None or not of["gain_squared"].sum() > 0:
        findings.append(Finding.not_tested("run-gain", {}, "these tracks cannot show a common gain"))
    else:
        squares = np.array([of["tracks_squared"], of["gain_tracks"], of["gain_squared"]])
        deviations, errors = _deviations(run, group, of["tracks"], of["gain"], squares, np.ones(len(run)))
        smallest = _SMALLEST_GAIN * math.sqrt(of["gain_squared"].sum() / of["tracks"].sum())
        risk = (
            "Their calibration is in doubt"
            if mode.absorbed
            else "That fakes fluctuations in every observable"
        )
        measured = (deviations[judged], errors[judged])
        findings.append(_judge("run-gain", mode.noun, numbers[judged], measured, smallest, mode.size, risk))
    return findings
