"""`method-agreement`: whether two methods give the same results on the same events."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import numpy as np
import scipy

from idfit.checks.criteria import TOLERATED_BIAS, Bias, defined, significance_of, some, threshold
from idfit.results.classes import ClassResult
from idfit.results.findings import Evidence, Finding

NAME = "method-agreement"
_MOST_SHOWN = 12


def check(entry: ClassResult, species: Sequence[str], methods: Sequence[str], trials: int) -> Finding:
    """Compares the means, the observables, and the second-order results that both methods have."""
    assert entry.moments is not None and entry.other_method is not None
    keys = [
        *entry.moments.names,
        *entry.observables,
        *(f"omega({name})" for name in species),
        *(f"nu_dyn({a}, {b})" for a, b in itertools.combinations(species, 2)),
    ]
    others = defined(entry.other_method, keys)
    ours = defined(entry.moments, others)
    differences = [ours[key] - others[key] for key in ours]
    biases = [Bias(key, each.value, ours[key]) for key, each in zip(ours, differences, strict=True)]
    # Where peaks stand apart, the difference and its error are both rounding.
    errors = np.array(
        [max(d.error, 1e-3 * b.estimate.error, 1e-300) for d, b in zip(differences, biases, strict=True)]
    )
    ratios = np.array([bias.shift for bias in biases]) / errors
    pulls = np.sign(ratios) * significance_of(
        scipy.special.stdtr(entry.moments.columns.subsamples - 1, -np.abs(ratios))
    )
    sizes = np.array([bias.errors for bias in biases])
    failed = (np.abs(pulls) > threshold(trials * len(pulls))) & (sizes > TOLERATED_BIAS)

    ranked = np.lexsort([-np.abs(ratios), ~failed])
    both = f"the {' and '.join(methods)} methods"
    message = f"{both} agree in {len(pulls)} results"
    if failed.any():
        message = (
            f"{both} differ in {some(biases[i] for i in ranked[: failed.sum()])}, so an assumption "
            "of one of them is broken. If the gain varies, use the robust method; if not, tracks are "
            "probably correlated in momentum, which only the resolved method allows for"
        )
    shown = np.sort(ranked[:_MOST_SHOWN])
    names = [biases[i].key for i in shown]
    evidence = Evidence(
        "", "difference ÷ its error", names, ratios[shown], np.ones(len(shown)), marked=failed[shown]
    )
    return Finding(
        NAME, entry.label, not failed.any(), biases[ranked[0]].shift, pulls[ranked[0]], message, evidence
    )
