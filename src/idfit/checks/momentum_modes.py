"""`momentum-modes`: whether the second-order results stay the same with more momentum modes.

The results are compared in forms that do not change with the means, so that only correlations count.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence

from idfit.checks.comparison import compared
from idfit.checks.criteria import some
from idfit.moments.multiplicities import Moments
from idfit.results.findings import Finding
from idfit.results.labels import Label

NAME = "momentum-modes"


def _keys(names: Sequence[str], species: Sequence[str]) -> list[str]:
    """The results to compare: ν_dyn of each pair, and each normalised second factorial cumulant."""
    pairs = [*itertools.combinations(species, 2), *itertools.combinations(names, 2)]
    keys = [f"nu_dyn({a}, {b})" for a, b in pairs]
    keys += [f"factorial_cumulant({name}, 2) / mean({name})^2" for name in (*species, *names)]
    return list(dict.fromkeys(keys))


def check(
    label: Label,
    steps: Sequence[tuple[str, Moments, Moments]],
    species: Sequence[str],
    modes: int,
    trials: int,
) -> Finding:
    """Compare the results of one class with those from more momentum modes, and report the worst acceptance.

    Each of the `steps` has the name of an acceptance, its moments, and its moments with this many `modes`.
    """
    outcomes = []
    for name, ours, finer in steps:
        agreement = compared(ours, finer, _keys(ours.names, species), trials * len(steps))
        if agreement is not None:
            outcomes.append((name, agreement))
    if not outcomes:
        why = "that needs second moments, and cells in momentum that allow more modes"
        return Finding.not_tested(NAME, label, f"no results with more momentum modes: {why}")
    name, worst = max(outcomes, key=lambda each: (bool(each[1].failures), abs(each[1].significance)))
    n_results = sum(agreement.results for _, agreement in outcomes)
    message = f"{n_results} results agree with those from {modes} modes"
    if worst.failures:
        where = f" at {name}" if name else ""
        message = (
            f"the results{where} differ from those with {modes} momentum modes in {some(worst.failures)}. So "
            f"tracks are correlated in momentum more finely than the weights allow for. Set "
            f'moments.momentum_modes = {modes}, or method = "resolved"'
        )
    return Finding(
        NAME,
        label,
        passed=not worst.failures,
        value=worst.shift,
        significance=worst.significance,
        message=message,
        evidence=worst.evidence,
    )
