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
    run: np.ndarray,
    wide_class: np.ndarray,
    *,
    x: np.ndarray,
    y: np.ndarray,
    squares: np.ndarray,
    unit: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """For each run, the deviation of Σy/Σx from that of all runs, in units of `unit`, and its error.

    The deviation is taken in each class, and averaged over the classes with inverse variances as weights.
    Every argument has one entry for each (run, class). `squares` holds the sums over events of x², xy and y².
    """

    def class_sum(terms: np.ndarray) -> np.ndarray:
        return np.bincount(wide_class, terms)[wide_class]

    xx, xy, yy = squares
    total = np.maximum(class_sum(x), 1e-300)
    ratio = class_sum(y) / total
    variance = class_sum(yy - 2 * ratio * xy + ratio**2 * xx) / total
    weight = unit / np.maximum(variance, 1e-300) * (variance > 1e-12 * unit**2)
    information = np.maximum(np.bincount(run, weight * unit * x), 1e-300)
    return np.bincount(run, weight * (y - ratio * x)) / information, 1 / np.sqrt(information)


def _judge(
    name: str,
    *,
    noun: str,
    runs: np.ndarray,
    deviations: np.ndarray,
    errors: np.ndarray,
    smallest: float,
    format_size: Callable[[float], str],
    risk: str,
) -> Finding:
    """Find the runs that differ from the weighted median significantly, and by more than `smallest`."""
    order = np.argsort(deviations, kind="stable")
    cumulative_weight = np.cumsum(errors[order] ** -2)
    total_weight = cumulative_weight[-1]
    median_run = order[np.searchsorted(cumulative_weight, total_weight / 2)]
    median_error = min(errors[median_run], 1.25 / math.sqrt(total_weight) * 1.5)
    deviations = deviations - deviations[median_run]
    pulls = deviations / np.hypot(errors, median_error)
    # The median absolute deviation, scaled to the standard deviation of a Gaussian, measures the scatter.
    scatter = 1.4826 * np.median(np.abs(deviations)) if len(runs) >= _MANY_RUNS else 0.0
    odd = (np.abs(pulls) > threshold(len(runs))) & (np.abs(deviations) > max(_SCATTERS * scatter, smallest))
    worst = int(np.argmax(np.abs(pulls) + 1e6 * odd))

    names = [f"{number:.15g}" for number in runs]
    message = f"none of the {len(runs):,} runs stands out in its {noun}"
    if odd.any():
        entries = []
        for i in sorted(np.flatnonzero(odd), key=lambda i: -abs(pulls[i])):
            sign = "+" if deviations[i] > 0 else ""
            entries.append(f"{names[i]} ({sign}{format_size(deviations[i])})")
        message = (
            f"the {noun} stands out in {odd.sum():,} of {len(runs):,} runs: {some(entries, 10)}. {risk}. "
            "Leave these runs out with input.event_select, or make the run a class"
        )
    evidence = Evidence(
        x_label="run", y_label=f"deviation of the {noun}", x=names, y=deviations, errors=errors, marked=odd
    )
    return Finding(
        name,
        {},
        passed=not odd.any(),
        value=deviations[worst],
        significance=pulls[worst],
        message=message,
        evidence=evidence,
    )


def check(sums: SparseSums, mode: CommonMode | None) -> list[Finding]:
    """Compare the mean multiplicity and the gain of each run with those of the others.

    Runs are compared class by class, so their mixtures of classes may differ.
    """
    run_numbers, run = np.unique(sums.keys[:, 0], return_inverse=True)
    wide_class = sums.keys[:, 1].astype(np.int64)
    sum_of = dict(zip(RUN_SUMS, sums.sums.T, strict=True))
    events = sum_of["events"]
    tracks = sum_of["tracks"]
    judged = np.bincount(run, events) >= _FEWEST_EVENTS
    if judged.sum() < 2:
        message = f"there are not two runs of {_FEWEST_EVENTS} events to compare"
        return [Finding.not_tested(name, {}, message) for name in ("run-multiplicity", "run-gain")]

    class_means = np.bincount(wide_class, tracks) / np.maximum(np.bincount(wide_class, events), 1)
    squares = np.array([events, tracks, sum_of["tracks_squared"]])
    deviations, errors = _deviations(
        run, wide_class, x=events, y=tracks, squares=squares, unit=class_means[wide_class]
    )
    multiplicity = _judge(
        "run-multiplicity",
        noun="mean multiplicity",
        runs=run_numbers[judged],
        deviations=deviations[judged],
        errors=errors[judged],
        # Even if all runs were off by less, to either side, ω of all tracks would stay within its tolerance.
        smallest=math.sqrt(TOLERATED_BIAS * math.sqrt(2 * events.sum()) / tracks.sum()) / 2,
        format_size="{:.2%}".format,
        risk="Such runs widen the multiplicity distribution, and so bias its second and higher cumulants",
    )

    if mode is None or not sum_of["gain_squared"].sum() > 0:
        return [multiplicity, Finding.not_tested("run-gain", {}, "these tracks cannot show a common gain")]
    squares = np.array([sum_of["tracks_squared"], sum_of["gain_tracks"], sum_of["gain_squared"]])
    deviations, errors = _deviations(
        run, wide_class, x=tracks, y=sum_of["gain"], squares=squares, unit=np.ones(len(run))
    )
    risk = "Their calibration is in doubt" if mode.absorbed else "That fakes fluctuations in every observable"
    gain = _judge(
        "run-gain",
        noun=mode.noun,
        runs=run_numbers[judged],
        deviations=deviations[judged],
        errors=errors[judged],
        smallest=_SMALLEST_GAIN * math.sqrt(sum_of["gain_squared"].sum() / tracks.sum()),
        format_size=mode.size,
        risk=risk,
    )
    return [multiplicity, gain]
