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

# A simulation is read with this share of further signal bins on either side of the range.
_MARGIN = 0.2
# The bins of a simulation are halved if its only signal has fewer than this many.
_FINE_BINS = 300
# Neither is done from this number of cells × bins on.
_MOST_WIDENED = 20_000_000


@dataclass(frozen=True)
class Calibration:
    """The tagged and simulated samples of a job.

    A simulation has a key such as "K.simulation" in `spectra`.
    """

    spectra: dict[str, bh.Histogram] = field(default_factory=dict)
    subsamples: dict[str, np.ndarray] = field(default_factory=dict)
    """The counts of each tagged sample, (subsamples, cells, bins)."""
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
        The sample's config keys, and the data's keys, which fill in those that it lacks.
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
    """Return the axes onto which an existing histogram is rebinned."""
    second = (with_flow(axis, overflow=True) for axis in binning.signals[1:])
    return [*binning.cells, binning.signals[0], *second]


def _describe_sample(key: str) -> str:
    name = key.removesuffix(SIMULATION)
    return f"the calibration sample of {name}" if name == key else f"the simulation of {name}"


@contextmanager
def _naming_sample(key: str) -> Iterator[None]:
    """Prefix errors of the input or the config with the sample that they concern."""
    try:
        yield
    except (InputError, ConfigError) as error:
        raise ConfigError(f"{_describe_sample(key)}: {error}") from None


def _widened_axis(axis: Any, parts: int, overflow: bool) -> Any:
    """Divide each bin into `parts`, and add a margin on either side, from which a shift may bring tracks."""
    steps = np.arange(1, int(_MARGIN * axis.size) + 1)
    inner = np.array(axis.edges)
    below = inner[0] - axis.widths[0] * steps[::-1]
    above = inner[-1] + axis.widths[-1] * steps
    edges = np.concatenate([below, inner, above])
    positions = np.arange((len(edges) - 1) * parts + 1) / parts
    fine = np.interp(positions, np.arange(len(edges)), edges)
    return bh.axis.Variable(fine, metadata=axis.metadata, underflow=False, overflow=overflow)


def calibration_reads(
    samples: Mapping[str, SampleInput], binning: Binning
) -> dict[str, tuple[Source, Binning]]:
    """Return the source and the binning of each sample that consists of tracks, and not of a histogram."""
    reads = {}
    for key, sample in samples.items():
        with _naming_sample(key):
            section = sample.section.resolved(sample.defaults)
            if section.histogram:
                continue
            signals = binning.signals
            simulated = key.endswith(SIMULATION)
            if simulated and binning.n_cells * binning.n_bins < _MOST_WIDENED:
                parts = 2 if len(signals) == 1 and signals[0].size < _FINE_BINS else 1
                signals = tuple(_widened_axis(axis, parts, overflow=i > 0) for i, axis in enumerate(signals))
            first = with_flow(signals[0], overflow=False).__copy__()
            first.metadata = sample.section.signal or first.metadata
            sample_binning = Binning(
                signals=(first, *signals[1:]),
                cells=binning.cells,
                select=section.select,
                event_select=section.event_select,
                second_missing=binning.second_missing,
                subsamples=1 if simulated else binning.subsamples,
                seed=binning.seed,
            )
            reads[key] = section.source(sample.base), sample_binning
    return reads


def _read_histogram(given: SampleInput) -> tuple[Arranged, tuple[str, ...]]:
    """Return the histogram of a sample, with its axes in the order of the data's, and its files."""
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
    paths = section.source(given.base).files
    names = section.histogram or ()
    if isinstance(names, ChargeHistograms):
        raise ConfigError("a sample takes one histogram, or a list to be summed, and not one for each charge")

    def read(axes: Wanted) -> tuple[Arranged, tuple[str, ...]]:
        optional = not (simulated and sample.select)
        return read_arranged(paths, names, axes, optional_select=optional), paths

    # The sample need not have the further axes of the data's histogram, nor a simulation any cells.
    fallbacks = []
    if section.axes:
        fallbacks.append(replace(wanted, axes=()))
    if simulated:
        fallbacks.append(replace(wanted, cells=(), axes=SIGNALS[: len(wanted.signals)]))
    try:
        return read(wanted)
    except InputError:
        if not sample.axes:
            for fallback in fallbacks:
                with suppress(InputError):
                    return read(fallback)
        raise


def read_calibration(
    samples: Mapping[str, SampleInput],
    binning: Binning,
    memory: int = MEMORY,
    known: Mapping[str, Tracks] | None = None,
) -> Calibration:
    """Read the spectra of all tagged and simulated samples.

    `known` holds the tracks of any of the `calibration_reads` that have been read already.
    """
    spectra = {}
    subsamples = {}
    warnings = list[Message]()
    files = list[str]()
    reads = calibration_reads(samples, binning)
    for key, sample in samples.items():
        simulated = key.endswith(SIMULATION)
        with _naming_sample(key):
            if key in reads:
                source, sample_binning = reads[key]
                if known and key in known:
                    tracks = known[key]
                else:
                    tracks = read_sample(source, sample_binning, memory).tracks
                counts = count_tracks(tracks, sample_binning)[:, 0]
                spectra[key] = as_histogram(sample_binning if simulated else binning, counts.sum(axis=0))
                warnings += [message.at(_describe_sample(key)) for message in tracks.warnings]
                files += source.files
            else:
                stored, paths = _read_histogram(sample)
                histogram = stored.histogram
                warnings += [message.at(_describe_sample(key)) for message in stored.warnings]
                files += paths
                if simulated:
                    spectra[key] = histogram
                else:
                    spectra[key] = rebin(histogram, histogram_axes(binning))
                    counts = np.array(list(_random_subsamples(histogram, binning, key)))
            if not simulated:
                subsamples[key] = counts
    return Calibration(spectra, subsamples, tuple(warnings), tuple(dict.fromkeys(files)))


def _random_subsamples(histogram: bh.Histogram, binning: Binning, name: str) -> Iterator[np.ndarray]:
    """Split the counts of a histogram at random, and yield each subsample as (cells, bins).

    The split is made in the histogram's own bins, so that analyses with other bins get the same subsamples.
    """
    counts = histogram.values(flow=True)
    rng = np.random.default_rng([binning.seed, *name.encode()])
    variances = histogram.variances(flow=True)
    if binning.subsamples > 1 and (np.any(counts != np.rint(counts)) or np.any(counts != variances)):
        raise ConfigError("its histogram is weighted or scaled, and moments need the plain counts")
    filled = np.nonzero(counts)
    part = bh.Histogram(*histogram.axes)
    left = counts[filled]
    for remaining in range(binning.subsamples, 0, -1):
        taken = rng.binomial(left.astype(np.int64), 1 / remaining) if remaining > 1 else left
        part.view(flow=True)[filled] = taken
        left = left - taken
        binned = rebin(part, histogram_axes(binning))
        yield flatten(binned, len(binning.signals), binned.values(flow=True))
