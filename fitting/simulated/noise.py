"""How the statistical error of smoothed tables moves a fit."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from idfit.fitting.likelihood.channel import Bins, Channel
from idfit.fitting.likelihood.nll import Problem
from idfit.templates.axes import Array
from idfit.templates.line_shapes.morphed import NOISE_DRAWS, NOISE_NAMES

Change = Callable[[Channel, Array, Bins], Array | None]


def noise_shifts(problem: Problem, quantities: Array, respond: Callable[[Change, int], Array]) -> Array:
    """Shifts (draws, parameters) whose outer products add up to that covariance; none without such tables.

    `respond` gives the fit's answer to changes of the counts. A shape that changes pulls on the fit like the
    opposite change of the data.
    """
    names = problem.parameters.names
    if not any(component.noise for component in problem.components):
        return np.zeros((0, len(names)))

    def change(channel: Channel, cells: Array, _: Bins) -> Array | None:
        rows, total = quantities[cells], None
        for component in channel.components:
            if component.noise:
                area = rows[:, component.area] * (1 if channel.total is None else rows[:, channel.total])
                shares = component.evaluate(rows, cells, problem.edges, False)[:, 0]
                delta = component.noise.changes(shares, cells) * -area[:, None, None]
                total = delta if total is None else total + delta
        return total

    shifts, first = np.array(respond(change, NOISE_DRAWS)), names.index(NOISE_NAMES[0])
    shifts[:, first : first + NOISE_DRAWS] = np.eye(NOISE_DRAWS)
    return shifts / np.sqrt(NOISE_DRAWS)
