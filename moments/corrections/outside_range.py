"""Tracks whose signal lies outside its range. The line shapes tell their share, which is an efficiency."""

from __future__ import annotations

import numpy as np

from idfit.templates import Templates
from idfit.templates.axes import cell_bins, describe_bins
from idfit.utilities import Message

LEAST_INSIDE = 0.5
"""With less of a peak inside the range, the rest is not extrapolated."""


def shares_inside(templates: Templates, inside: np.ndarray | None = None) -> np.ndarray:
    """The efficiency of the signal range, (cells, species), from the templates' `inside` or a varied one.

    It is 1 where the templates know no line shape, and no less than half of `LEAST_INSIDE` anywhere.
    """
    shares = np.maximum(templates.inside if inside is None else inside, LEAST_INSIDE / 2)
    return np.where(templates.has_line_shape, shares, 1.0)


def beyond_extrapolation(templates: Templates, counted: np.ndarray) -> dict[str, Message]:
    """The species that get no value, and why. `counted` (cells, species) marks where each is counted."""
    mostly_outside = counted & (shares_inside(templates) < LEAST_INSIDE)
    edges = templates.signals[0].edges
    reasons = {}
    for j in np.flatnonzero(mostly_outside.any(axis=0)):
        name = templates.species[j]
        places = []
        for axis, bins in zip(templates.cells, cell_bins(templates.cells), strict=True):
            affected = bins[mostly_outside[:, j]]
            if len(np.unique(affected)) < axis.size:
                places.append(describe_bins(axis, int(affected.min()), int(affected.max())))
        where = f" at {' and '.join(places)}" if places else ""
        remedy = ", or leave those cells out" if places else ""
        reasons[name] = Message(
            "withheld",
            f"{name} has no value, since most of it lies outside the signal range ({edges[0]:g} to "
            f"{edges[-1]:g}){where}",
            f"Widen signal.range{remedy}. To count only the tracks inside the range, "
            'set moments.outside_range = "ignore"',
            place=" and ".join(places),
        )
    return reasons
