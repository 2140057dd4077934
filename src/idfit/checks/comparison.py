"""The comparison of results that two sets of weights give on the same events."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import scipy

from idfit.checks.criteria import TOLERATED_BIAS, Bias, defined, significance_of, threshold
from idfit.moments.estimate import records
from idfit.moments.multiplicities import Moments
from idfit.results.findings import Evidence

_MOST_SHOWN = 12


class Agreement(NamedTuple):
    """How many `results` were compared, those that differ, and the most significant difference."""

    results: int
    failures: list[Bias]
    shift: float
    significance: float
    evidence: Evidence


def compared(ours: Moments, others: Moments, keys: Iterable[str], trials: int) -> Agreement | None:
    """Of those results that both have; None if there is none."""
    theirs = defined(others, keys)
    own = defined(ours, theirs)
    if not own:
        return None
    differences = records([own[key] - theirs[key] for key in own])
    biases = [Bias(key, each["value"], own[key]) for key, each in zip(own, differences, strict=True)]
    sizes = np.array([record["error"] for record in records(list(own.values()))])
    shifts = np.array([bias.shift for bias in biases])
    # Where peaks stand apart, the difference and its error are both rounding.
    ratios = shifts / np.maximum([each["error_total"] for each in differences], 1e-3 * sizes + 1e-300)
    pulls = np.sign(ratios) * significance_of(
        scipy.special.stdtr(ours.columns.subsamples - 1, -np.abs(ratios))
    )
    failed = (np.abs(pulls) > threshold(trials * len(pulls))) & (np.abs(shifts) > TOLERATED_BIAS * sizes)

    ranked = np.lexsort([-np.abs(ratios), ~failed])
    shown = np.sort(ranked[:_MOST_SHOWN])
    names = [biases[i].key for i in shown]
    return Agreement(
        results=len(biases),
        failures=[biases[i] for i in ranked[: failed.sum()]],
        shift=shifts[ranked[0]],
        significance=pulls[ranked[0]],
        evidence=Evidence(
            "", "difference ÷ its error", names, ratios[shown], np.ones(len(shown)), marked=failed[shown]
        ),
    )
