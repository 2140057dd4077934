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
    lost = counted & (shares_inside(templates) < LEAST_INSIDE)
    edges, reasons = templates.signals[0].edges, {}
    for j in np.flatnonzero(lost.any(axis=0)):
        name, places = templates.species[j], []
        for axis, bins in zip(templates.cells, cell_bins(templates.cells), strict=True):
            hit = bins[lost[:, j]]
            if len(np.unique(hit)) < axis.size:
                places.append(describe_bins(axis, int(hit.min()), int(hit.max())))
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
