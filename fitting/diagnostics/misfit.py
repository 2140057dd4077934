"""Where in the spectrum a model fails, and what is likely to help."""

from __future__ import annotations

import numpy as np
from scipy.special import xlogy

from idfit.fitting.model import BACKGROUND
from idfit.templates.axes import Array
from idfit.templates.line_shapes.lines import Peak
from idfit.templates.line_shapes.own import OwnShape
from idfit.templates.templates import Templates

# Cutting the signal range is advised if it removes more than this share of the deviance, and loses at most
# these shares of all tracks and of the tracks of any one species.
_DEVIANCE_REMOVED = 0.4
_TRACKS_LOST = 0.03
_SPECIES_LOST = 0.1


def _on_first_signal(templates: Templates, counts: Array) -> tuple[Array, Array, Array]:
    """The data, the model and the Poisson deviance between them, each (cells, bins of the first signal)."""
    shape = (len(counts), templates.signals[0].size, -1)
    data = counts.reshape(shape).sum(-1).clip(0)
    model = np.einsum("ck,ckb->cb", templates.yields, templates.probabilities).reshape(shape).sum(-1)
    model = model.clip(1e-9 * data.mean())
    return data, model, 2 * (xlogy(data, data / model) - data + model).clip(0)


def worst_region(templates: Templates, counts: Array, cell: int, signal: str) -> str:
    """Describe the run of bins in one cell, all above or all below the model, with the largest deviance."""
    data, model, deviance = (table[cell] for table in _on_first_signal(templates, counts))
    excess = data > model
    starts = np.flatnonzero(np.diff(excess, prepend=~excess[0]))
    run = int(np.add.reduceat(deviance, starts).argmax())
    first, end = np.append(starts, len(data))[run : run + 2]
    edges = templates.signals[0].edges
    direction = "exceed" if excess[first] else "fall short of"
    return f"the data {direction} the model at {edges[first]:.4g} < {signal} < {edges[end]:.4g}"


def shapes_in_use(templates: Templates) -> str:
    """The line shapes of the species on the first signal, in words."""
    names = []
    for component in templates.components:
        line = component.lines[0] if component.lines else None
        if isinstance(line, Peak):
            name = "your own" if isinstance(line.shape.form, OwnShape) else line.shape.form.name
            names.append(name + (" with a tail" if line.shape.tail else ""))
        elif component.name != BACKGROUND:
            names.append("tabulated" if line is None else "your own or simulated")
    return " and ".join(dict.fromkeys(names))


def _advice_on_range(templates: Templates, counts: Array) -> str | None:
    """The advice to cut the signal range, if few tracks at one end of it hold much of the misfit."""
    data, _, deviance = (table.sum(0) for table in _on_first_signal(templates, counts))
    edges = np.array(templates.signals[0].edges)
    species = [name != BACKGROUND for name in templates.species]
    fitted = np.einsum("ck,ckb->kb", templates.yields, templates.probabilities)[species]
    fitted = fitted.reshape(len(fitted), len(data), -1).sum(-1)
    for verb, inwards in (("End", slice(None, None, -1)), ("Start", slice(None))):
        # Entry i of these arrays is for a cut that removes the outermost i + 1 bins.
        lost = np.cumsum(data[inwards]) / data.sum()
        lost_by_species = np.cumsum(fitted[:, inwards], axis=1)
        spares_species = (lost_by_species <= _SPECIES_LOST * fitted.sum(1, keepdims=True)).all(0)
        allowed = (lost <= _TRACKS_LOST) & spares_species
        removed = np.cumsum(deviance[inwards])[allowed] / deviance.sum()
        if len(removed) and removed[-1] > _DEVIANCE_REMOVED:
            # Advise the smallest cut that does nearly as much good as the largest allowed one.
            last = int(np.argmax(removed > 0.95 * removed[-1]))
            return (
                f"{verb} the signal range at {edges[inwards][last + 1]:.4g}: the {lost[last]:.1%} of the "
                f"tracks beyond that make {removed[last]:.0%} of χ²"
            )
    return None


def misfit_remedy(templates: Templates, counts: Array) -> str:
    """Suggest what to try against a misfit. The advice names nothing that the model already has."""
    if advice := _advice_on_range(templates, counts):
        return advice
    lines = [component.lines[0] for component in templates.components if component.lines]
    built_in_shapes = [line.shape for line in lines if isinstance(line, Peak) and line.shape.form.settable]
    options = ["a further species"]
    if BACKGROUND not in templates.species:
        options.append("a background")
    if built_in_shapes:
        options.append(
            "another shape" if all(shape.tail for shape in built_in_shapes) else "another shape or a tail"
        )
    if templates.cells:
        options.append("narrower cells, or leaving out the worst ones")
    return f"Try {'; '.join(options)}"
