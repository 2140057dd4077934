"""How templates on two signals change with the matching rate of the second, and with its mismatch.

Both changes are exactly linear. Each is given for one track of each species, (cells, species, bins), and
for a unit of the relative change.
"""

from __future__ import annotations

import numpy as np

from idfit.templates.axes import Array
from idfit.templates.components import Component, normalise
from idfit.templates.line_shapes.admixture import MISMATCH
from idfit.templates.templates import Templates


def matched_bins(templates: Templates) -> Array:
    """Whether the tracks in each bin have the second signal."""
    first, second = templates.signals
    return np.tile(np.arange(second.size + 1) < second.size, first.size)


def matching_mode(templates: Templates, shapes: Array) -> Array:
    """More tracks gain a second signal, and leave the bin without one at the same first signal.

    `shapes` are the templates' own, or a change of them.
    """
    mode = shapes.reshape(*shapes.shape[:2], templates.signals[0].size, -1).copy()
    mode[..., -1] = -mode[..., :-1].sum(axis=-1)
    return mode.reshape(shapes.shape)


def _mismatch_share(component: Component) -> int | None:
    """The slot of the share of mismatched tracks, if the component has any."""
    if component.mismatch:
        return component.mismatch.share
    return next((each.slots[0] for each in component.admixtures if each.cause == MISMATCH), None)


def mismatch_mode(templates: Templates) -> Array | None:
    """More tracks get another track's signal. None unless there are two signals, and mismatch is modelled."""
    slots = {j: _mismatch_share(each) for j, each in enumerate(templates.components)}
    mismatched = {j: slot for j, slot in slots.items() if slot is not None}
    if len(templates.signals) < 2 or not mismatched:
        return None
    mode = np.zeros(templates.probabilities.shape)
    cells, edges = np.arange(len(mode)), [np.array(axis.edges) for axis in templates.signals]
    for j, slot in mismatched.items():
        quantities = templates.quantities.copy()
        quantities[:, slot] = 0.0
        pure = normalise(templates.components[j].evaluate(quantities, cells, edges, False)[:, 0])
        mode[:, j] = (templates.probabilities[:, j] - pure) * (templates.inside[:, [j]] > 0)
    return mode
