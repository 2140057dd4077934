"""`method-agreement`: whether two methods give the same results on the same events."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

from idfit.checks.comparison import compared
from idfit.checks.criteria import some
from idfit.results.classes import ClassResult
from idfit.results.findings import Finding

NAME = "method-agreement"


def check(entry: ClassResult, species: Sequence[str], methods: Sequence[str], trials: int) -> Finding:
    """Compare the means, the observables, and the second-order results that both methods have."""
    assert entry.moments is not None and entry.other_method is not None
    keys = [
        *entry.moments.names,
        *entry.observables,
        *(f"omega({name})" for name in species),
        *(f"nu_dyn({a}, {b})" for a, b in itertools.combinations(species, 2)),
    ]
    both = f"the {' and '.join(methods)} methods"
    agreement = compared(entry.moments, entry.other_method, keys, trials)
    if agreement is None:
        return Finding.not_tested(NAME, entry.label, f"{both} have no result in common")
    message = f"{both} agree in {agreement.results} results"
    if agreement.failures:
        message = (
            f"{both} differ in {some(agreement.failures)}, so an assumption of one of them is broken. The "
            "pooled method needs a steady detector and steady momentum spectra. Only the resolved one "
            "allows for any correlation in momentum"
        )
    return Finding(
        NAME,
        entry.label,
        passed=not agreement.failures,
        value=agreement.shift,
        significance=agreement.significance,
        message=message,
        evidence=agreement.evidence,
    )
