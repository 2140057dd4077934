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
    """The outcome of a comparison.

    Attributes
    ----------
    results
        The number of results that were compared.
    failures
        The differences that are significant and large enough to matter, the most significant first.
    shift, significance
        The size and significance of the first failure, or without one, of the most significant difference.
    """

    results: int
    failures: list[Bias]
    shift: float
    significance: float
    evidence: Evidence


def compared(ours: Moments, others: Moments, keys: Iterable[str], trials: int) -> Agreement | None:
    """Compare the results named by `keys` that both sets of moments have. Return None if there are none."""
    theirs = defined(others, keys)
    own = defined(ours, theirs)
    if not own:
        return None
    differences = records([own[key] - theirs[key] for key in own])
    biases = [Bias(key, each["value"], own[key]) for key, each in zip(own, differences, strict=True)]
    errors = np.array([record["error"] for record in records(list(own.values()))])
    shifts = np.array([bias.shift for bias in biases])
    # Where peaks stand apart, the difference and its error are both rounding, so that error has a floor.
    ratios = shifts / np.maximum([each["error_total"] for each in differences], 1e-3 * errors + 1e-300)
    # The errors come from a limited number of subsamples, so the ratios follow Student's t.
    tail_probabilities = scipy.special.stdtr(ours.columns.subsamples - 1, -np.abs(ratios))
    pulls = np.sign(ratios) * significance_of(tail_probabilities)
    failed = (np.abs(pulls) > threshold(trials * len(pulls))) & (np.abs(shifts) > TOLERATED_BIAS * errors)

    ranked = np.lexsort([-np.abs(ratios), ~failed])
    shown = np.sort(ranked[:_MOST_SHOWN])
    names = [biases[i].key for i in shown]
    return Agreement(
        results=len(biases),
        failures=[biases[i] for i in ranked[: failed.sum()]],
        shift=shifts[ranked[0]],
        significance=pulls[ranked[0]],
        evidence=Evidence(
            x_label="",
            y_label="difference ÷ its error",
            x=names,
            y=ratios[shown],
            errors=np.ones(len(shown)),
            marked=failed[shown],
        ),
    )
