"""Histograms checked and flattened for the likelihood."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import boost_histogram as bh
import numpy as np

from idfit.fitting.errors import FitError
from idfit.fitting.model import BACKGROUND, Model, signals_of, species_of
from idfit.fitting.simulated.samples import SIMULATION, SmoothedShapes, smoothed_shapes
from idfit.templates.axes import Array, Axis, split_axes
from idfit.templates.line_shapes.tabulated import contents, on_axes
from idfit.utilities import Message, cached_property, did_you_mean


@dataclass(frozen=True, eq=False)
class BinContents:
    """Bin contents and the content that one track adds to each, both (cells, bins).

    A weighted bin is treated as `unit` times a Poisson count, which gives it the right variance.
    """

    counts: Array
    unit: Array

    @classmethod
    def of(cls, values: Array, variances: Array) -> BinContents:
        if np.array_equal(values, variances):
            return cls(values, np.broadcast_to(1.0, values.shape))
        # The unit is variance / content. A bin's own ratio would be correlated with its content, so the ratio
        # is pooled over nearby bins. Ten pseudo-tracks draw it towards the ratio of the cell, and three draw
        # that towards the overall ratio.
        overall_unit = variances.sum() / values.sum()
        cell_variances = variances.sum(1, keepdims=True) + 3 * overall_unit**2
        cell_unit = cell_variances / (values.sum(1, keepdims=True) + 3 * overall_unit)
        unit = (_moving_sum(variances) + 10 * cell_unit**2) / (_moving_sum(values) + 10 * cell_unit)
        return cls(values, unit)

    @property
    def tracks(self) -> Array:
        """The number of unweighted tracks that each bin is worth."""
        return self.counts / self.unit

    @cached_property
    def filled(self) -> Array:
        """Whether each cell has tracks."""
        return self.counts.sum(1) > 0

    @cached_property
    def cell_unit(self) -> Array:
        """The mean content that one track adds in each cell, (cells,)."""
        tracks = self.tracks.sum(1)
        return np.where(tracks > 0, self.counts.sum(1) / np.maximum(tracks, 1e-300), self.unit[:, 0])


def _moving_sum(table: Array, radius: int = 2) -> Array:
    """Sum each bin of a (cells, bins) table with the `radius` bins on either side."""
    padded = np.pad(table, ((0, 0), (radius, radius)))
    return np.lib.stride_tricks.sliding_window_view(padded, 2 * radius + 1, axis=1).sum(-1)


@dataclass(frozen=True, eq=False)
class Spectra:
    """All histograms that enter a fit.

    Attributes
    ----------
    data, tagged
        The spectrum, and the calibration samples of tagged tracks by species.
    tables
        The contents and the variances of each tabulated shape, by component.
    smoothed
        The smoothed shapes from simulations. They are also in `tables`, for start values and merged cells.
    """

    cells: tuple[Axis, ...]
    signals: tuple[Axis, ...]
    data: BinContents
    tagged: dict[str, BinContents]
    tables: dict[str, tuple[Array, Array]]
    smoothed: SmoothedShapes = field(default_factory=SmoothedShapes)

    @property
    def edges(self) -> list[Array]:
        return [np.array(axis.edges) for axis in self.signals]

    def mapped(
        self, merge: Callable[[Array], Array], cells: tuple[Axis, ...], signals: tuple[Axis, ...]
    ) -> Spectra:
        """Return the spectra on new axes. `merge` sums a (cells, bins) table into the new cells and bins."""

        def sample(full: BinContents) -> BinContents:
            return BinContents.of(merge(full.counts), merge(full.counts * full.unit))

        tagged = {name: sample(full) for name, full in self.tagged.items()}
        tables = {name: (merge(table), merge(variances)) for name, (table, variances) in self.tables.items()}
        return Spectra(cells, signals, data=sample(self.data), tagged=tagged, tables=tables)

    def marginal(self, index: int) -> Spectra:
        """Return the spectra of one signal alone."""
        if len(self.signals) == 1:
            return self
        return self.mapped(
            lambda table: project(table, self.signals, index), self.cells, (self.signals[index],)
        )


def project(table: Array, signals: tuple[Axis, ...], index: int) -> Array:
    """Project a (cells, bins) table onto one signal.

    The projection onto the second signal leaves out its last bin, which holds the tracks that lack it.
    """
    grid = table.reshape(len(table), signals[0].size, -1)
    return np.ascontiguousarray(grid.sum(1)[:, :-1] if index else grid.sum(2))


def _checked_contents(values: Array, variances: Array | None, label: str) -> BinContents:
    if not values.any():
        raise FitError(f"{label} is empty: check the signal range, the cells and the selection")
    if variances is None or not variances.any():
        raise FitError(
            f"{label} is weighted or scaled but has no variances, so its errors are unknown: use the "
            "unscaled histogram, or one with Weight storage (in ROOT, Sumw2)"
        )
    return BinContents.of(values, variances)


def taken_for_counts(spectrum: bh.Histogram, calibration: Mapping[str, bh.Histogram]) -> list[Message]:
    """Return warnings for the histograms that `gather` accepts though they may be weighted."""
    labelled = {"the spectrum": spectrum}
    for name, histogram in calibration.items():
        labelled[f"the calibration sample of {name}"] = histogram
    return [
        Message(
            "no-variances",
            f"{label} was added up or filled with weights, and has no variances. Its whole numbers were "
            "taken for plain counts",
            "If they are not, the errors are wrong, and it needs Weight storage",
        )
        for label, histogram in labelled.items()
        if histogram.variances() is None
    ]


def gather(spectrum: bh.Histogram, model: Model, calibration: Mapping[str, bh.Histogram]) -> Spectra:
    """Check the histograms of a fit and bring them onto the spectrum's axes."""
    species = species_of(model)
    n_signals = len(signals_of(model))
    cells, signals = split_axes(spectrum, n_signals)
    data = _checked_contents(*contents(spectrum, n_signals, "the spectrum"), "the spectrum")
    smoothed = smoothed_shapes(model, calibration, cells, signals, data.tracks)
    tagged = {}
    tables = smoothed.tables(signals)
    for name, histogram in calibration.items():
        if name.endswith(SIMULATION) or (name in smoothed.shapes and species[name].tabulated):
            continue
        label = f"the calibration sample of {name}"
        if name not in species:
            raise FitError(
                f"there is a calibration sample for the unknown '{name}'{did_you_mean(name, species)}"
            )
        if species[name].histogram is not None:
            raise FitError(f"{name} has both a histogram and a calibration sample: keep one")
        sample = _checked_contents(*on_axes(histogram, cells, signals, label), label)
        if sample.counts.shape != data.counts.shape:
            raise FitError(f"{label} needs the same cell axes as the spectrum")
        if species[name].tabulated:
            tables[name] = (sample.counts, sample.counts * sample.unit)
        else:
            tagged[name] = sample

    histograms = {name: entry.histogram for name, entry in species.items()} | {BACKGROUND: model.background}
    for name, shape in histograms.items():
        if isinstance(shape, bh.Histogram):
            values, variances = on_axes(shape, cells, signals, f"the histogram of {name}")
            if not values.any():
                raise FitError(f"the histogram of {name} is empty inside the signal range")
            tables[name] = (values, np.zeros_like(values) if variances is None else variances)

    for name, entry in species.items():
        if (entry.tabulated or entry.impurity) and name not in calibration:
            raise FitError(f"{name} is set to be tabulated or impure, but has no calibration sample")
    return Spectra(cells, signals, data=data, tagged=tagged, tables=tables, smoothed=smoothed)
