"""Warnings for a fit that rests on more than its simulation can tell."""

from __future__ import annotations

import itertools
from collections.abc import Iterator

import numpy as np

from idfit.fitting.model import Model
from idfit.fitting.simulated.rows import Rows
from idfit.fitting.simulated.samples import SmoothedShapes
from idfit.fitting.simulated.tables import Simulated
from idfit.templates.axes import Array, describe_box
from idfit.templates.templates import Templates
from idfit.utilities import Message

_FEW_TRACKS = 1.0
_SHARE = 0.01
_OVERLAP = np.exp(-1 / 8)
"""The Bhattacharyya overlap of two Gaussians that are one standard deviation apart."""
_FAR_SHIFT, _FAR_STRETCH = 3.0, 1.6


def _describe_cells(templates: Templates, marked: Array) -> str:
    noun = "cells" if marked.sum() > 1 else "cell"
    return f"{marked.sum()} {noun} within {describe_box(templates.cells, marked)}"


def _inseparable(smoothed: SmoothedShapes, templates: Templates) -> Iterator[Message]:
    """Warn of a species that lies mostly under another's peak, if both simulations are adjusted.

    Its tracks change the spectrum much as a shift and a smearing of the other species do.
    """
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


def _sparse_sample(templates: Templates, j: int, shape: Simulated, model: Model) -> Iterator[Message]:
    """Warn if component `j` probably has many tracks in cells where its sample has next to none."""
    name = templates.components[j].name
    tracks = templates.yields.sum(1)
    yields = templates.yields[:, j].clip(0)
    position = Rows.of(templates.cells, model).position
    low, high = position[shape.known].min(), position[shape.known].max()
    # Beyond the sample, the species would have about the share that it has where the sample ends.
    guessed = yields.copy()
    for end, beyond in ((low, position < low), (high, position > high)):
        at_end = position == end
        guessed[beyond] = tracks[beyond] * yields[at_end].sum() / max(tracks[at_end].sum(), 1e-300)
    sparse = np.resize(shape.noise.tracks, len(yields)) < _FEW_TRACKS
    unknown = (~shape.known | sparse) & (guessed > 0)
    if templates.cells and guessed[unknown].sum() > _SHARE * yields.sum():
        place = _describe_cells(templates, unknown)
        yield Message(
            "sparse-table",
            f"the sample that gives the shape of {name} has next to no tracks in {place}, so {name} is "
            "missing or guessed there",
            "Add tracks to it, or leave those cells out",
            place=place,
        )


def _far_from_data(templates: Templates, j: int, shape: Simulated) -> Iterator[Message]:
    """Warn of each signal on which the simulation of component `j` was shifted or stretched very far."""
    component = templates.components[j]
    yields = templates.yields[:, j].clip(0)
    for line, ridge in zip(component.lines, shape.ridges, strict=True):
        shift, stretch, variance = templates.quantities[:, line.slots].T
        mean_shift = np.average(np.abs(shift) / np.sqrt(ridge.width**2 + variance.clip(0)), weights=yields)
        mean_stretch = np.average(stretch, weights=yields)
        if mean_shift > _FAR_SHIFT or not 1 / _FAR_STRETCH < mean_stretch < _FAR_STRETCH:
            yield Message(
                "simulation-far",
                f"the simulation of {component.name} is far from the data: it was shifted by "
                f"{mean_shift:.1f} widths and stretched by {mean_stretch:.2f}, and may have taken another "
                "species' peak",
                "Check the plot, and calibrate the simulated signal first",
            )


def smoothed_warnings(smoothed: SmoothedShapes, templates: Templates, model: Model) -> Iterator[Message]:
    """Warn of cells that a sample leaves without a shape, and of simulations whose adjustment is in doubt."""
    yield from _inseparable(smoothed, templates)
    for j, component in enumerate(templates.components):
        if component.name in smoothed.shapes and templates.yields[:, j].clip(0).any():
            shape = smoothed.shapes[component.name]
            yield from _sparse_sample(templates, j, shape, model)
            yield from _far_from_data(templates, j, shape)
