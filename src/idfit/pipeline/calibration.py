"""Tagged and simulated tracks of each species, in the cells of the data. One sample serves all classes."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import boost_histogram as bh
import numpy as np

from idfit.config.input import ChargeHistograms, InputSection
from idfit.config.species.samples import CalibrationSection, SimulatedSample
from idfit.errors import ConfigError
from idfit.events.binning import Binning
from idfit.events.counting import as_histogram, count_tracks
from idfit.events.errors import InputError
from idfit.events.histograms.rebinning import rebin, with_flow
from idfit.events.histograms.roles import SIGNALS, Wanted
from idfit.events.histograms.spectra import Arranged, read_arranged
from idfit.events.source import Source
from idfit.events.store import MEMORY, Tracks
from idfit.fitting.simulated.samples import SIMULATION
from idfit.pipeline.samples import read_sample
from idfit.templates.axes import flatten
from idfit.utilities import Message

_MARGIN = 0.2
_FINE_BINS = 300
_MOST_WIDENED = 20_000_000


@dataclass(frozen=True)
class Calibration:
    """The samples of a job. A simulation is among the `spectra`, under a key such as "K.simulation"."""

    spectra: dict[str, bh.Histogram] = field(default_factory=dict)
    subsamples: dict[str, np.ndarray] = field(default_factory=dict)
    """(subsamples, cells, bins) for each tagged sample."""
    warnings: tuple[Message, ...] = ()
    files: tuple[str, ...] = ()

    @property
    def contents(self) -> dict[str, Any]:
        """All the arrays that a fit depends on, by which a cache knows these samples."""
        others = {key: h for key, h in self.spectra.items() if key not in self.subsamples}
        return self.subsamples | {
            key: [h.values(flow=True), h.variances(flow=True), *(np.array(axis.edges) for axis in h.axes)]
            for key, h in others.items()
        }


@dataclass(frozen=True)
class SampleInput:
    """Where one tagged or simulated sample is read from.

    Attributes
    ----------
    section, defaults
        Its own keys, and those of the data, from which it takes the rest.
    base
        The folder that paths start from.
    axes
        The cells and signals of the data, which a histogram must have.
    """

    section: CalibrationSection | SimulatedSample
    defaults: InputSection
    base: Path
    axes: Wanted


def histogram_axes(binning: Binning) -> list[Any]:
    """The axes onto which an existing histogram is rebinned."""
    second = (with_flow(axis, overflow=True) for axis in binning.signals[1:])
    return [*binning.cells, binning.signals[0], *second]


def _label(key: str) -> str:
    name = key.removesuffix(SIMULATION)
    return f"the calibration sample of {name}" if name == key else f"the simulation of {name}"


@contextmanager
def _blaming(key: str) -> Iterator[None]:
    try:
        yield
    except (InputError, ConfigError) as error:
        raise ConfigError(f"{_label(key)}: {error}") from None


def _widened(axis: Any, parts: int, overflow: bool) -> Any:
    """An axis with each bin divided and a margin on either side, from which a shift may bring tracks in."""
    edges, steps = np.array(axis.edges), np.arange(1, int(_MARGIN * axis.size) + 1)
    edges = np.concatenate(
        [edges[0] - axis.widths[0] * steps[::-1], edges, edges[-1] + axis.widths[-1] * steps]
    )
    fine = np.interp(np.arange((len(edges) - 1) * parts + 1) / parts, np.arange(len(edges)), edges)
    return bh.axis.Variable(fine, metadata=axis.metadata, underflow=False, overflow=overflow)


def calibration_reads(
    samples: Mapping[str, SampleInput], binning: Binning
) -> dict[str, tuple[Source, Binning]]:
    """What to read for each sample that consists of tracks."""
    reads = {}
    for key, sample in samples.items():
        with _blaming(key):
            if (section := sample.section.resolved(sample.defaults)).histogram:
                continue
            signals, simulated = binning.signals, key.endswith(SIMULATION)
            if simulated and binning.n_cells * binning.n_bins < _MOST_WIDENED:
                parts = 2 if len(signals) == 1 and signals[0].size < _FINE_BINS else 1
                signals = tuple(_widened(axis, parts, i > 0) for i, axis in enumerate(signals))
            first = with_flow(signals[0], overflow=False).__copy__()
            first.metadata = sample.section.signal or first.metadata
            sample_binning = Binning(
                (first, *signals[1:]),
                binning.cells,
                select=section.select,
                event_select=section.event_select,
                second_missing=binning.second_missing,
                subsamples=1 if simulated else binning.subsamples,
                seed=binning.seed,
            )
            reads[key] = section.source(sample.base), sample_binning
    return reads


def _read_histogram(given: SampleInput) -> tuple[Arranged, tuple[str, ...]]:
    """The histogram of a sample with its axes in the order of the data's, and its files."""
    sample = given.section
    simulated = isinstance(sample, SimulatedSample)
    section = sample.resolved(given.defaults)
    first, *second = given.axes.signals
    wanted = replace(
        given.axes,
        signals=(sample.signal or first, *second),
        axes=section.axes,
        select=section.select,
        columns=section.columns,
    )
    paths, names = section.source(given.base).files, section.histogram or ()
    if isinstance(names, ChargeHistograms):
        raise ConfigError("a sample takes one histogram, or a list to be summed, and not one for each charge")

    def read(axes: Wanted) -> tuple[Arranged, tuple[str, ...]]:
        optional = not (simulated and sample.select)
        return read_arranged(paths, names, axes, optional_select=optional), paths

    # The sample need not have the further axes of the data's histogram, nor a simulation any cells.
    others = [replace(wanted, axes=())] * bool(section.axes)
    others += [replace(wanted, cells=(), axes=SIGNALS[: len(wanted.signals)])] * simulated
    try:
        return read(wanted)
    except InputError:
        for other in () if sample.axes else others:
            with suppress(InputError):
                return read(other)
        raise


def read_calibration(
    samples: Mapping[str, SampleInput],
    binning: Binning,
    memory: int = MEMORY,
    known: Mapping[str, Tracks] | None = None,
) -> Calibration:
    """`known` holds the outcome of any of `calibration_reads` that has been read already."""
    spectra, subsamples, warnings, files = {}, {}, list[Message](), list[str]()
    reads = calibration_reads(samples, binning)
    for key, sample in samples.items():
        simulated = key.endswith(SIMULATION)
        with _blaming(key):
            if key in reads:
                source, sample_binning = reads[key]
                tracks = (
                    known[key]
                    if known and key in known
                    else read_sample(source, sample_binning, memory).tracks
                )
                counts = count_tracks(tracks, sample_binning)[:, 0]
                spectra[key] = as_histogram(sample_binning if simulated else binning, counts.sum(axis=0))
                warnings += [message.at(_label(key)) for message in tracks.warnings]
                files += source.files
            else:
                stored, paths = _read_histogram(sample)
                histogram = stored.histogram
                warnings += [message.at(_label(key)) for message in stored.warnings]
                files += paths
                if simulated:
                    spectra[key] = histogram
                else:
                    spectra[key] = rebin(histogram, histogram_axes(binning))
                    counts = np.array(list(_dealt(histogram, binning, key)))
            if not simulated:
                subsamples[key] = counts
    return Calibration(spectra, subsamples, tuple(warnings), tuple(dict.fromkeys(files)))


def _dealt(histogram: bh.Histogram, binning: Binning, name: str) -> Iterator[np.ndarray]:
    """The counts of each subsample. A histogram has no tracks to hash, so they are dealt out at random.

    They are dealt in the histogram's own bins, so that analyses with other bins get the same deal.
    """
    counts, rng = histogram.values(flow=True), np.random.default_rng([binning.seed, *name.encode()])
    variances = histogram.variances(flow=True)
    if binning.subsamples > 1 and (np.any(counts != np.rint(counts)) or np.any(counts != variances)):
        raise ConfigError("its histogram is weighted or scaled, and moments need the plain counts")
    filled, part = np.nonzero(counts), bh.Histogram(*histogram.axes)
    left = counts[filled]
    for remaining in range(binning.subsamples, 0, -1):
        taken = rng.binomial(left.astype(np.int64), 1 / remaining) if remaining > 1 else left
        part.view(flow=True)[filled], left = taken, left - taken
        binned = rebin(part, histogram_axes(binning))
        yield flatten(binned, len(binning.signals), binned.values(flow=True))
