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


def _subtract_in_class(everything: Moments, unwanted: Moments, share: np.ndarray) -> Moments:
    """Remove the fraction `share` (columns,) of unwanted events from one narrow class.

    With the cumulant series K of all events and K_out of the unwanted ones, the result is
    K + log[(1 − s exp(K_out − K)) / (1 − s)]. Forming K_out − K first avoids a loss of digits at large means.
    """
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
    all_events, second_sample = (
        {n: widened(part, columns) for n, part in each.items()} for each in (measured, unwanted)
    )
    total, total_unwanted = (
        sum(part.weights for part in each.values()) for each in (all_events, second_sample)
    )
    normalisation = share.in_columns(columns) * total / total_unwanted
    corrected = {}
    for number, part in all_events.items():
        if number not in second_sample:
            corrected[number] = part
            continue
        share_in_class = (
            normalisation * second_sample[number].weights / np.where(part.weights > 0, part.weights, np.inf)
        )
        if share_in_class.max() < 1 - _LEAST_LEFT:
            corrected[number] = _subtract_in_class(part, second_sample[number], share_in_class)
    if not corrected:
        raise MomentError("corrections.subtract leaves no events: lower its share")
    return corrected
