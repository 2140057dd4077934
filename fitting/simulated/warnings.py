"""Where a fit rests on more than its simulation can tell."""

from __future__ import annotations

import itertools
from collections.abc import Iterator

import numpy as np

from idfit.fitting.model import Model
from idfit.fitting.simulated.rows import Rows
from idfit.fitting.simulated.samples import SmoothedShapes
from idfit.templates.axes import Array, describe_box
from idfit.templates.templates import Templates
from idfit.utilities import Message

_FEW_TRACKS = 1.0
_SHARE = 0.01
_OVERLAP = np.exp(-1 / 8)
"""That of two Gaussians one standard deviation apart."""
_FAR_SHIFT, _FAR_STRETCH = 3.0, 1.6


def _box(templates: Templates, marked: Array) -> str:
    return f"{marked.sum()} cell{'s' * int(marked.sum() > 1)} within {describe_box(templates.cells, marked)}"


def _inseparable(smoothed: SmoothedShapes, templates: Templates) -> Iterator[Message]:
    """A share of such a species changes the spectrum much as a shift and a smearing of the other do."""
    adjusted = [templates.species.index(name) for name, shape in smoothed.shapes.items() if shape.adjust]
    yields = templates.yields.clip(0)
    for pair in itertools.combinations(adjusted, 2):
        rare, common = sorted(pair, key=lambda j: yields[:, j].sum())
        overlap = np.sqrt(templates.probabilities[:, pair].clip(0).prod(1)).sum(1)
        if yields[overlap > _OVERLAP, rare].sum() > 0.5 * yields[:, rare].sum():
            one, other = templates.species[rare], templates.species[common]
            yield Message(
                "simulation-hidden",
                f"most of {one} lies under the peak of {other}, where adjusting their simulations can "
                f"pass for tracks of {one}, so it can take more of them than the errors suggest",
                f"Include momenta at which the two stand apart, or count {one} as {other} and sum their "
                "simulations",
            )


def smoothed_warnings(smoothed: SmoothedShapes, templates: Templates, model: Model) -> Iterator[Message]:
    """Cells that a sample leaves without a shape, and simulations whose adjustment is in doubt."""
    tracks = templates.yields.sum(1)
    yield from _inseparable(smoothed, templates)
    for j, component in enumerate(templates.components):
        name, yields = component.name, templates.yields[:, j].clip(0)
        if name not in smoothed.shapes or not yields.any():
            continue
        shape, position = smoothed.shapes[name], Rows.of(templates.cells, model).position
        # Beyond the sample, the species would have about the share that it has where the sample ends.
        guessed = yields.copy()
        for end, beyond in (
            (position[shape.known].min(), np.less),
            (position[shape.known].max(), np.greater),
        ):
            last, outside = position == end, beyond(position, end)
            guessed[outside] = tracks[outside] * yields[last].sum() / max(tracks[last].sum(), 1e-300)
        unknown = (~shape.known | (np.resize(shape.noise.tracks, len(yields)) < _FEW_TRACKS)) & (guessed > 0)
        if templates.cells and guessed[unknown].sum() > _SHARE * yields.sum():
            yield Message(
                "sparse-table",
                f"the sample that gives the shape of {name} has next to no tracks in "
                f"{_box(templates, unknown)}, so {name} is missing or guessed there",
                "Add tracks to it, or leave those cells out",
                place=_box(templates, unknown),
            )
        for line, ridge in zip(component.lines, shape.ridges, strict=True):
            shift, stretch, variance = templates.quantities[:, line.slots].T
            far = np.average(np.abs(shift) / np.sqrt(ridge.width**2 + variance.clip(0)), weights=yields)
            factor = np.average(stretch, weights=yields)
            if far > _FAR_SHIFT or not 1 / _FAR_STRETCH < factor < _FAR_STRETCH:
                yield Message(
                    "simulation-far",
                    f"the simulation of {name} is far from the data: it was shifted by {far:.1f} widths "
                    f"and stretched by {factor:.2f}, and may have taken another species' peak",
                    "Check the plot, and calibrate the simulated signal first",
                )
