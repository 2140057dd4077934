"""The total error of a result, taken apart into causes that a physicist can act on."""

from __future__ import annotations

import math
from collections import defaultdict
from typing import Literal, NamedTuple

from idfit.moments.estimate import CORRECTIONS, EFFICIENCY, MODEL, Estimate, part_of

Kind = Literal["statistical", "model", "input"]
_NEGLIGIBLE = 0.02
"""Contributions below this share of the total error are left out, but for the largest of each kind."""
_MODEL_CAUSES = {
    "yield": "other line shapes that change the yield of {}",
    "profile": "other line shapes that change the yield of {}",
    "momentum spectrum": "other line shapes that tilt the spectrum of {}",
    "purity": "other line shapes that change the purity of {}",
    "hidden mismatch": "mismatched tracks under the peak of {}",
}


class Contribution(NamedTuple):
    meaning: str
    kind: Kind
    size: float


def _cause(source: str) -> tuple[str, Kind] | None:
    """Describe an independent source of error in words.

    The sources of the fit give None, because `error_fit` sums them.
    """
    part = part_of(source).name
    name = source.removeprefix(f"{part} ")
    if part == MODEL:
        aspect, _, species = name.partition(" of ")
        return _MODEL_CAUSES.get(aspect, f"the model's {aspect} of {{}}").format(species), "model"
    if part == EFFICIENCY:
        return f"the uncertainty of the efficiency ({name.partition(' bins ')[0]})", "input"
    if part == CORRECTIONS:
        return f"the uncertainty of the correction's input {name}", "input"
    return None


def error_contributions(estimate: Estimate) -> list[Contribution]:
    """List the causes of an error, largest first.

    They add in quadrature to about the total error. The sum is not exact, because the two statistical ones
    are correlated.
    """
    variances: dict[tuple[str, Kind], float] = defaultdict(float)
    variances["the finite number of events", "statistical"] = estimate.error_events**2
    variances["the statistical error of the fitted line shapes", "statistical"] = estimate.error_fit**2
    shifts = estimate.columns.deviations(estimate.replicas, 3).tolist()
    for source, shift in zip(estimate.columns.sources, shifts, strict=True):
        if cause := _cause(source):
            variances[cause] += shift**2
    parts = [
        Contribution(meaning, kind, math.sqrt(variance)) for (meaning, kind), variance in variances.items()
    ]
    parts.sort(key=lambda part: -part.size)
    largest_of_each_kind = {part.kind: part for part in reversed(parts) if part.size > 0}.values()
    return [
        part
        for part in parts
        if part in largest_of_each_kind or part.size >= _NEGLIGIBLE * estimate.error_total
    ]
