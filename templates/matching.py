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
    """Return whether the tracks in each bin have the second signal, (bins,)."""
    first, second = templates.signals
    return np.tile(np.arange(second.size + 1) < second.size, first.size)


def matching_mode(templates: Templates, shapes: Array) -> Array:
    """Return the change of `shapes`, (cells, species, bins), when the matching rate rises.

    The tracks that gain a second signal leave the bin without one, at the same first signal. `shapes` are the
    templates' probabilities, or a change of them.
    """
    mode = shapes.reshape(*shapes.shape[:2], templates.signals[0].size, -1).copy()
    mode[..., -1] = -mode[..., :-1].sum(axis=-1)
    return mode.reshape(shapes.shape)


def _mismatch_slot(component: Component) -> int | None:
    """Return the slot of the share of mismatched tracks, or None if the component has none."""
    if component.mismatch:
        return component.mismatch.share
    return next((each.slots[0] for each in component.admixtures if each.cause == MISMATCH), None)


def mismatch_mode(templates: Templates) -> Array | None:
    """Return the change of the probabilities, (cells, species, bins), when more tracks are mismatched.

    The result is None unless there are two signals and mismatch is modelled.
    """
    slots = {j: _mismatch_slot(each) for j, each in enumerate(templates.components)}
    mismatched = {j: slot for j, slot in slots.items() if slot is not None}
    if len(templates.signals) < 2 or not mismatched:
        return None
    mode = np.zeros(templates.probabilities.shape)
    cells = np.arange(len(mode))
    edges = [np.array(axis.edges) for axis in templates.signals]
    for j, slot in mismatched.items():
        quantities = templates.quantities.copy()
        quantities[:, slot] = 0.0
        pure = normalise(templates.components[j].evaluate(quantities, cells, edges, slopes=False)[:, 0])
        mode[:, j] = (templates.probabilities[:, j] - pure) * (templates.inside[:, [j]] > 0)
    return mode
