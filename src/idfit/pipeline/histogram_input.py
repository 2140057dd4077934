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
    spectrum: bh.Histogram
    binning: Binning
    warnings: tuple[Message, ...]
    record: dict[str, Any]
    """The files and histograms that were read, and the files that were skipped."""


@contextmanager
def _naming(origin: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{origin}: {error}") from None


def read_spectrum(job: Job) -> HistogramInput:
    """The histogram of [input], or the one given as data."""
    names = job.config.input.histogram
    if not isinstance(names, ChargeHistograms) or isinstance(job.data, bh.Histogram):
        return _read(job, () if isinstance(names, ChargeHistograms) else names or (), job.config.cells)
    cells = {column: axis for column, axis in job.config.cells.items() if column != SIGN}
    positive = _read(job, names.positive, cells)
    negative = _read(job, names.negative, cells, like=positive.spectrum)
    spectrum = joined(negative.spectrum, positive.spectrum, len(cells))
    return HistogramInput(
        spectrum,
        replace(positive.binning, cells=tuple(spectrum.axes)[: -len(job.config.signals)]),
        tuple(dict.fromkeys([*negative.warnings, *positive.warnings])),
        positive.record | {"histograms": negative.record["histograms"] + positive.record["histograms"]},
    )


def _read(
    job: Job, names: str | Sequence[str], cell_axes: Mapping[str, CellAxis], like: bh.Histogram | None = None
) -> HistogramInput:
    """The sum of the named histograms, or the one given as data, on these cell axes.

    That of the negative tracks gets its cells nearest to those of the positive ones, which are `like`.
    """
    config, skipped = job.config, dict[str, str]()
    given, signals = config.input, config.signals
    samples = any(species.calibration for species in config.species.values())
    if config.classes or (given.event_select and not samples):
        raise ConfigError(
            "a histogram has no tracks or events, so [classes] and input.event_select cannot apply to it. If "
            "centrality is one of its axes, make that a cell axis, or cut on it with input.select"
        )
    wanted = Wanted(
        tuple(cell_axes),
        tuple(section.column for section in signals.values()),
        given.axes,
        given.select,
        given.columns,
        tuple(section.bounds for section in signals.values()),
    )
    files: tuple[str, ...] = ()
    if isinstance(job.data, bh.Histogram):
        origin = "the histogram"
        with _naming(origin):
            stored = arranged(job.data, wanted, optional_select=samples)
    else:
        files, skipping = job.source.files, skipped if given.skip_unreadable else None
        stored = read_arranged(files, names, wanted, skipping, optional_select=samples)
        origin = f"{listed(stored.paths)} in {job.source.name}"

    histogram, cells = stored.histogram, len(cell_axes)
    described: list[Any] = [
        *((column, f"cells.{column}", section) for column, section in cell_axes.items()),
        *((section.column or place, place, section) for place, section in signals.items()),
    ]
    chosen: list[tuple[Any, list[Message]]] = [
        (nearest_cells(histogram, number, like.axes[number]), [])
        if like is not None and number < cells
        else section.axis_within(column, place, histogram.axes[number])
        for number, (column, place, section) in enumerate(described)
    ]
    axes = tuple(axis for axis, _ in chosen)
    binning = Binning(axes[cells:], axes[:cells], subsamples=1)
    if config.second_signal:
        binning = replace(binning, second_missing=config.second_signal.missing)
    with _naming(origin):
        spectrum = rebin(histogram, histogram_axes(binning))
    warnings = (
        *stored.warnings,
        *(text for _, texts in chosen for text in texts),
        *(
            Message("skipped-file", f"skipped: {cause}", "Replace it, since its tracks are missing")
            for cause in skipped.values()
        ),
    )
    return HistogramInput(
        spectrum, binning, warnings, {"files": files, "histograms": stored.paths, "skipped": skipped}
    )
