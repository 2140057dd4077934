"""The smoothed shapes of all species that have a simulation or a tabulated calibration sample."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import boost_histogram as bh
import numpy as np

from idfit.fitting.errors import FitError
from idfit.fitting.likelihood.priors import scaled_priors
from idfit.fitting.model import ADJUSTMENTS, Model, species_of
from idfit.fitting.simulated.alignment import Alignment, align
from idfit.fitting.simulated.tables import FEWEST_BINS, Simulated, smoothed_sample
from idfit.templates.axes import Array, Axis

SIMULATION = ".simulation"
"""Among the calibration samples, the simulation of a species has that species' name with this suffix."""


@dataclass(frozen=True, eq=False)
class SmoothedShapes:
    """The shapes by species, and on each signal the alignment from which their fit starts."""

    shapes: Mapping[str, Simulated] = field(default_factory=dict)
    starts: tuple[Alignment, ...] = ()

    def tables(self, signals: tuple[Axis, ...]) -> dict[str, tuple[Array, Array]]:
        """The aligned shapes as tables, (cells, bins), with zero variances. They serve to seed the fit."""
        shapes = list(self.shapes.values())
        by_signal = [
            start.shares(shapes, i, np.arange(len(shapes[0].known)), np.array(signals[i].edges))
            for i, start in enumerate(self.starts)
        ]
        tables = {}
        for name, table, *second in zip(self.shapes, *by_signal, strict=True):
            if second:
                # The added bin, for tracks that lack the second signal, is left empty.
                on_second = np.pad(second[0], ((0, 0), (0, 1)))
                table = (table[:, :, None] * on_second[:, None]).reshape(len(table), -1)
            tables[name] = (table, np.zeros_like(table))
        return tables


def smoothed_shapes(
    model: Model,
    calibration: Mapping[str, bh.Histogram],
    cells: tuple[Axis, ...],
    signals: tuple[Axis, ...],
    tracks: Array,
) -> SmoothedShapes:
    """Smooth the samples of a model, and align them with the spectrum's `tracks`, (cells, bins).

    A tabulated sample of two signals is left as it is, since its table keeps their correlation, and so is
    one with hardly any bins.
    """
    shapes = {}
    for name, species in species_of(model).items():
        if species.is_simulated:
            histogram = (
                calibration.get(name + SIMULATION) if species.simulation is True else species.simulation
            )
            if not isinstance(histogram, bh.Histogram):
                raise FitError(f"the simulation of {name} must be a boost-histogram")
            shape = smoothed_sample(histogram, name, f"the simulation of {name}", cells, signals, model)
            shapes[name] = replace(shape, adjust=tuple(species.adjust))
        elif (
            species.tabulated and name in calibration and len(signals) == 1 and signals[0].size >= FEWEST_BINS
        ):
            label = f"the calibration sample of {name}"
            shapes[name] = smoothed_sample(calibration[name], name, label, cells, signals, model)
    for key in calibration:
        if key.endswith(SIMULATION) and key.removesuffix(SIMULATION) not in shapes:
            raise FitError(f"there is a sample '{key}', but no such species is set to have a simulation")
    starts = [Alignment()] * len(signals) if shapes else []
    n_fully_adjusted = sum(set(shape.adjust) == set(ADJUSTMENTS) for shape in shapes.values())
    # Beside a species whose peak is not known yet, a scan could move the simulation onto that peak.
    if n_fully_adjusted == len(model.species):
        priors = scaled_priors(model.prior_scale)
        grid = tracks.reshape(len(tracks), signals[0].size, -1)
        marginals = (grid.sum(2), grid.sum(1)[:, :-1])
        for i, counts in enumerate(marginals[: len(signals)]):
            if counts.any():
                starts[i] = align(
                    list(shapes.values()),
                    index=i,
                    counts=counts,
                    edges=np.array(signals[i].edges),
                    gain=priors["simulation_gain"],
                    shift=priors["simulation_shift"],
                )
    return SmoothedShapes(shapes, tuple(starts))
