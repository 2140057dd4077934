"""The removal of events of an unwanted kind, which a second sample shows alone, such as target-out events.

If a share s of the events is of that kind, the raw moments of the others are (M − s M_out) / (1 − s).
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from idfit.moments import series
from idfit.moments.corrections.inputs import Uncertain
from idfit.moments.errors import MomentError
from idfit.moments.multiplicities import Moments, widened
from idfit.moments.replica_layout import common_columns

_LEAST_LEFT = 0.01
"""A class in which a smaller share of the events is left, in any replica, is dropped."""


def _without(everything: Moments, unwanted: Moments, share: np.ndarray) -> Moments:
    """The ratio of the two generating functions is formed first, so that large means cost no digits."""
    ratio = series.exp(everything.basis, unwanted.coefficients - everything.coefficients)
    change = series.log(everything.basis, -share / (1 - share) * ratio)
    weights = everything.replica_weights
    return replace(
        everything,
        coefficients=everything.coefficients + change,
        replica_events=everything.replica_events * (1 - share),
        replica_weights=None if weights is None else weights * (1 - share),
    )


def subtracted(
    measured: Mapping[int, Moments], unwanted: Mapping[int, Moments], share: Uncertain
) -> dict[int, Moments]:
    """The narrow classes without the unwanted events, which are a `share` of those in all classes together.

    The second sample says how they are distributed over the classes.
    """
    unwanted = {number: part.plug_in or part for number, part in unwanted.items()}
    columns = common_columns([part.columns for part in (*measured.values(), *unwanted.values())])
    ours, theirs = ({n: widened(part, columns) for n, part in each.items()} for each in (measured, unwanted))
    total, total_unwanted = (sum(part.weights for part in each.values()) for each in (ours, theirs))
    expected = share.in_columns(columns) * total / total_unwanted
    found = {}
    for number, part in ours.items():
        if number not in theirs:
            found[number] = part
            continue
        in_class = expected * theirs[number].weights / np.where(part.weights > 0, part.weights, np.inf)
        if in_class.max() < 1 - _LEAST_LEFT:
            found[number] = _without(part, theirs[number], in_class)
    if not found:
        raise MomentError("corrections.subtract leaves no events: lower its share")
    return found
