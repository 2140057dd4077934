"""Templates whose peaks or widths are moved as a whole, whatever law they follow."""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np

from idfit.templates.axes import Array
from idfit.templates.line_shapes.lines import Function, Linearised, Peak
from idfit.templates.templates import Templates

_NAME = re.compile(
    r"(?:(?P<species>.+?)\.)??(?P<second>second\.)?(?P<key>mean|width|scale|resolution)(?:\[(?P<cell>\d+)\])?"
)
# The slots of a line that each name moves: 0 is the mean, and 1 the width.
_MOVED = {"mean": (0,), "width": (1,), "scale": (0, 1), "resolution": (1,)}


def slots_named(templates: Templates, name: str) -> Array | None:
    """Return a mask, (cells, slots), of the peaks or widths under a law that a name stands for, or None.

    ``K.mean`` and ``K.width`` are those of one species, and ``mean`` and ``width`` those of all.
    ``resolution`` stands for all widths, and ``scale`` for all peaks with their widths.
    """
    match = _NAME.fullmatch(name)
    if match is None:
        return None
    signal = 1 if match["second"] else 0
    # Only a signal that was fitted under a law has a drift.
    if signal >= len(templates.drifts) or templates.drifts[signal] is None:
        return None
    chosen = np.zeros(templates.quantities.shape, dtype=bool)
    for component in templates.components:
        if not component.lines or component.name == "background":
            continue
        line = component.lines[signal]
        if isinstance(line, Peak | Function | Linearised) and match["species"] in (None, component.name):
            chosen[:, [line.slots[i] for i in _MOVED[match["key"]]]] = True
    if match["cell"]:
        chosen[np.arange(len(chosen)) != int(match["cell"])] = False
    return chosen if chosen.any() else None


def relative_error(templates: Templates, chosen: Array) -> float:
    """Return the relative error of the slots in the mask `chosen`, averaged over the tracks."""
    tracks = templates.yields.sum(1, keepdims=True) * chosen
    nominal = templates.quantities
    weights = tracks * np.sign(nominal) / (tracks * np.abs(nominal)).sum()
    moved = (templates.parameter_map.quantities(templates.parameters + row) for row in templates.deviations)
    return float(np.linalg.norm([(weights * (each - nominal)).sum() for each in moved]))


def scaled(templates: Templates, chosen: Array, factor: float) -> Templates:
    """Multiply the slots in the mask `chosen`, (cells, slots), by a positive factor in all replicas."""
    layout = templates.parameter_map
    exponential = layout.sign != 0
    scaled_offset = np.where(exponential, layout.offset + np.log(factor), layout.offset * factor)
    offset = np.where(chosen, scaled_offset, layout.offset)
    scaled_entries = np.repeat((chosen & ~exponential).ravel(), np.diff(layout.starts))
    weights = np.where(scaled_entries, factor * layout.weights, layout.weights)
    return replace(templates, parameter_map=replace(layout, offset=offset, weights=weights))


def with_yields(templates: Templates, yields: Array) -> Templates:
    """Return the templates with other `yields` inside the signal range, (cells, species)."""
    layout = templates.parameter_map
    parameters = templates.parameters.copy()
    for j, component in enumerate(templates.components):
        yield_parameters = layout.columns[layout.starts[component.area : -1 : layout.offset.shape[1]]]
        inside = templates.inside[:, j]
        parameters[yield_parameters] = np.where(
            inside > 0.01, yields[:, j] / inside.clip(0.01), parameters[yield_parameters]
        )
    return replace(templates, parameters=parameters)
