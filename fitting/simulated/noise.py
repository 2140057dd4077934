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
    """Draw shifts, (draws, parameters), whose outer products add up to the covariance from smoothed tables.

    Without such tables there are no draws. `respond` is `Response.shifts`, which gives the shifts for changes
    of the counts. A change of a shape acts on the fit like the opposite change of the data.
    """
    names = problem.parameters.names
    if not any(component.noise for component in problem.components):
        return np.zeros((0, len(names)))

    def change(channel: Channel, cells: Array, _: Bins) -> Array | None:
        values = quantities[cells]
        normalisation = 1 if channel.total is None else values[:, channel.total]
        total = None
        for component in channel.components:
            if component.noise:
                tracks = values[:, component.area] * normalisation
                shares = component.evaluate(values, cells, problem.edges, False)[:, 0]
                delta = component.noise.changes(shares, cells) * -tracks[:, None, None]
                total = delta if total is None else total + delta
        return total

    shifts = np.array(respond(change, NOISE_DRAWS))
    # Each draw also moves its own noise parameter, which applies the same change to the shapes themselves.
    first = names.index(NOISE_NAMES[0])
    shifts[:, first : first + NOISE_DRAWS] = np.eye(NOISE_DRAWS)
    return shifts / np.sqrt(NOISE_DRAWS)
