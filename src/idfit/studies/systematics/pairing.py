"""The difference between a variation and the nominal, replica by replica."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from idfit.moments.estimate import MODEL, Estimate, part_of
from idfit.results.classes import estimate_in
from idfit.results.labels import Label
from idfit.results.result import ClassResult

# A difference below this share of the nominal's error is rounding, and would get a random significance.
_ROUNDING = 1e-6


def _same_bin(ours: Any, theirs: Any) -> bool:
    if not (isinstance(ours, list) and isinstance(theirs, list)):
        return bool(ours == theirs)
    union_low, overlap_low = sorted((ours[0], theirs[0]))
    overlap_high, union_high = sorted((ours[1], theirs[1]))
    return bool(overlap_high - overlap_low > (union_high - union_low) / 2)


def _same_class(ours: Label, theirs: Label) -> bool:
    return len(ours) == len(theirs) and all(map(_same_bin, ours.values(), theirs.values()))


def partner(entry: ClassResult, others: Sequence[ClassResult]) -> ClassResult | None:
    """The class that stands for `entry` among `others`.

    Its columns may have other names, and its edges may have moved so long as the two classes have more
    than half of their joint range in common.
    """
    limits = list(entry.acceptance.values())
    return next(
        (o for o in others if list(o.acceptance.values()) == limits and _same_class(entry.label, o.label)),
        None,
    )


def estimate_of(entry: ClassResult | None, key: str) -> Estimate | None:
    """A result, or None if the class lacks it or it is undefined there."""
    if entry is None or entry.moments is None:
        return None
    if key in entry.pair_values:
        return entry.pair_values[key]
    return entry.values[key] if key in entry.values else estimate_in(entry.moments, key)


def model_deviations(estimates: Sequence[Estimate]) -> np.ndarray:
    """How each alternative of the model moves each result, (alternatives, results)."""
    moves: dict[str, np.ndarray] = {}
    for number, estimate in enumerate(estimates):
        columns = estimate.columns
        for source, move in zip(columns.sources, columns.deviations(estimate.replicas, 3), strict=True):
            if part_of(source).name == MODEL:
                if source not in moves:
                    moves[source] = np.zeros(len(estimates))
                moves[source][number] = move
    return np.reshape(list(moves.values()), (len(moves), len(estimates)))


def paired_shifts(
    nominal: Sequence[Estimate], varied: Sequence[Estimate | None]
) -> tuple[np.ndarray, np.ndarray]:
    """Each shift and its error; NaN where the variation has no result.

    The error is the scatter that the events and the calibration tracks cause. Constraints, smoothness,
    the allowance for a misfit and the errors of efficiencies stay out of it. They do not fluctuate between
    two analyses of the same events, and where only one of the two has them, they would pass a deliberate
    change off as noise.
    """
    shifts, errors = np.full((2, len(nominal)), np.nan)
    pairs = {i: pair for i, pair in enumerate(zip(nominal, varied, strict=True)) if pair[1] is not None}
    if pairs:
        columns = nominal[0].columns
        stop = columns.block(0).stop
        replicas = np.array(
            [[each.replicas[:stop] for each in pair if each is not None] for pair in pairs.values()]
        )
        # Both are (results, 1 + subsamples): the value, and then its joint replicas.
        before, after = replicas.swapaxes(0, 1)
        scale = np.linalg.norm(columns.deviations(before, 0), axis=1)
        error = np.linalg.norm(columns.deviations(after - before, 0), axis=1)
        shift = after[:, 0] - before[:, 0]
        real = np.maximum(np.abs(shift), error) > _ROUNDING * scale
        shifts[list(pairs)] = np.where(real, shift, 0.0)
        errors[list(pairs)] = np.where(real, error, 0.0)
    return shifts, errors
