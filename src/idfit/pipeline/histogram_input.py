"""A spectrum that exists as a histogram, brought onto the axes of the config."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, NamedTuple

import boost_histogram as bh

from idfit.config.axes import CellAxis
from idfit.config.input import ChargeHistograms
from idfit.errors import ConfigError
from idfit.events.binning import Binning
from idfit.events.errors import InputError, listed
from idfit.events.histograms.charges import SIGN, joined, nearest_cells
from idfit.events.histograms.rebinning import rebin
from idfit.events.histograms.roles import Wanted
from idfit.events.histograms.spectra import arranged, read_arranged
from idfit.pipeline.calibration import histogram_axes
from idfit.pipeline.job import Job
from idfit.utilities import Message


class HistogramInput(NamedTuple):
    """A spectrum on the axes of the config, with what was found in reading it."""

    spectrum: bh.Histogram
    binning: Binning
    warnings: tuple[Message, ...]
    record: dict[str, Any]
    """The files and histograms that were read, and the files that were skipped."""


@contextmanager
def _naming_origin(origin: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{origin}: {error}") from None


def read_spectrum(job: Job) -> HistogramInput:
    """Read the histogram of [input], or take the one given as data.

    Two charges are joined into one spectrum.
    """
    names = job.config.input.histogram
    if not isinstance(names, ChargeHistograms):
        return _read_on_cells(job, names or (), job.config.cells)
    if isinstance(job.data, bh.Histogram):
        return _read_on_cells(job, (), job.config.cells)
    cells = {column: axis for column, axis in job.config.cells.items() if column != SIGN}
    positive = _read_on_cells(job, names.positive, cells)
    negative = _read_on_cells(job, names.negative, cells, like=positive.spectrum)
    spectrum = joined(negative.spectrum, positive.spectrum, len(cells))
    return HistogramInput(
        spectrum=spectrum,
        binning=replace(positive.binning, cells=tuple(spectrum.axes)[: -len(job.config.signals)]),
        warnings=tuple(dict.fromkeys([*negative.warnings, *positive.warnings])),
        record=positive.record
        | {"histograms": negative.record["histograms"] + positive.record["histograms"]},
    )


def _read_on_cells(
    job: Job, names: str | Sequence[str], cell_axes: Mapping[str, CellAxis], like: bh.Histogram | None = None
) -> HistogramInput:
    """Sum the named histograms, or take the one given as data, and rebin the result onto these cell axes.

    When the negative tracks are read, `like` is the spectrum of the positive ones, and the cells are chosen
    as close as possible to its cells.
    """
    config = job.config
    skipped = dict[str, str]()
    given = config.input
    signals = config.signals
    has_calibration = any(species.calibration for species in config.species.values())
    if config.classes or (given.event_select and not has_calibration):
        raise ConfigError(
            "a histogram has no tracks or events, so [classes] and input.event_select cannot apply to it. If "
            "centrality is one of its axes, make that a cell axis, or cut on it with input.select"
        )
    wanted = Wanted(
        cells=tuple(cell_axes),
        signals=tuple(section.column for section in signals.values()),
        axes=given.axes,
        select=given.select,
        columns=given.columns,
        ranges=tuple(section.bounds for section in signals.values()),
    )
    files: tuple[str, ...] = ()
    if isinstance(job.data, bh.Histogram):
        origin = "the histogram"
        with _naming_origin(origin):
            stored = arranged(job.data, wanted, optional_select=has_calibration)
    else:
        files = job.source.files
        skipping = skipped if given.skip_unreadable else None
        stored = read_arranged(files, names, wanted, skipping, optional_select=has_calibration)
        origin = f"{listed(stored.paths)} in {job.source.name}"

    histogram = stored.histogram
    n_cell_axes = len(cell_axes)
    described: list[Any] = [
        *((column, f"cells.{column}", section) for column, section in cell_axes.items()),
        *((section.column or place, place, section) for place, section in signals.items()),
    ]
    axes: list[Any] = []
    warnings = list(stored.warnings)
    for number, (column, place, section) in enumerate(described):
        if like is not None and number < n_cell_axes:
            axis = nearest_cells(histogram, number, like.axes[number])
        else:
            axis, axis_warnings = section.axis_within(column, place, histogram.axes[number])
            warnings += axis_warnings
        axes.append(axis)
    binning = Binning(signals=tuple(axes[n_cell_axes:]), cells=tuple(axes[:n_cell_axes]), subsamples=1)
    if config.second_signal:
        binning = replace(binning, second_missing=config.second_signal.missing)
    with _naming_origin(origin):
        spectrum = rebin(histogram, histogram_axes(binning))
    warnings += [
        Message("skipped-file", f"skipped: {cause}", "Replace it, since its tracks are missing")
        for cause in skipped.values()
    ]
    record = {"files": files, "histograms": stored.paths, "skipped": skipped}
    return HistogramInput(spectrum, binning, tuple(warnings), record)
