"""Toys of an analysis: binned tracks drawn from its fitted templates.

They are made in the form that the reader gives, so cells, classes, windows and acceptances are kept
whatever the expressions that define them.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from idfit.events.counting import as_histogram
from idfit.events.reading.piece import offsets_of
from idfit.events.store import Chunk
from idfit.events.tally import Tally
from idfit.moments.corrections.efficiency import efficiency_table
from idfit.moments.multiplicities import Moments
from idfit.pipeline.calibration import Calibration
from idfit.pipeline.samples import Chunks, Outcome, Sample
from idfit.pipeline.stages.fit import Fitted
from idfit.pipeline.stages.settings import MomentSettings
from idfit.results.result import Result
from idfit.studies.closure.population import make_pool, measured_shape, pool_cumulants, true_moments
from idfit.templates import Templates
from idfit.utilities import Message

_TRACKS_AT_ONCE = 2**20
_POOL_EVENTS = (2_000, 100_000)
_POOL_NUMBERS = 200_000_000


@dataclass(frozen=True, eq=False)
class _Stream:
    """Tracks of one species: their shares in (labels, cells), and its line shape (cells, bins)."""

    species: int
    shares: np.ndarray
    shape: np.ndarray
    window: int = 0
    inside: np.ndarray | float = 1.0
    """The share of each cell's particles whose signal lies in the range."""

    def draw(self, weights: np.ndarray, size: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """The labels and codes of tracks whose places follow `weights`, in random order."""
        cells, bins = self.shape.shape
        in_place = rng.multinomial(size, weights.ravel() / weights.sum())
        places = np.flatnonzero(in_place)
        counts = rng.multinomial(in_place[places], self.shape[places % cells])
        flat = np.repeat((places[:, None] * bins + np.arange(bins)).ravel(), counts.ravel())
        rng.shuffle(flat)
        return np.divmod(flat, cells * bins)


@dataclass(frozen=True, eq=False)
class _Population:
    """The events of one class.

    Attributes
    ----------
    counted
        For each multiplicity of the pool; the shares are of the produced particles.
    others
        The background and the tracks outside the counted acceptance; the shares are means per event.
    truths
        For each step of the scan, and last for the whole acceptance.
    """

    pool: np.ndarray
    counted: list[_Stream]
    others: list[_Stream]
    truths: list[Moments]


def _normalised(weights: np.ndarray, axis: int | None = None) -> np.ndarray:
    total = weights.sum(axis=axis, keepdims=True)
    return np.divide(weights, total, out=np.zeros(weights.shape), where=total > 0)


def _shapes(templates: Templates) -> np.ndarray:
    return _normalised(templates.probabilities.clip(0), 2)


@dataclass(frozen=True)
class _Occupancy:
    """The pass that counts the tracks by (class, label, cell), and after them the events by narrow class."""

    shape: tuple[int, int, int]
    owners: np.ndarray
    bins: int

    def __call__(self, chunks: Iterable[Chunk]) -> np.ndarray:
        events, tracks = np.zeros(len(self.owners)), np.zeros(np.prod(self.shape))
        for chunk in chunks:
            events += np.bincount(chunk.event_class, minlength=len(events))
            wide = np.repeat(self.owners[chunk.event_class], np.diff(chunk.offsets))
            place = (wide * self.shape[1] + (1 if chunk.label is None else chunk.label)) * self.shape[2]
            tracks += np.bincount(place + chunk.code.astype(np.int64) // self.bins, minlength=len(tracks))
        return np.concatenate([tracks, events])


def _occupancy(settings: MomentSettings, sample: Sample) -> tuple[np.ndarray, np.ndarray]:
    """The events of each narrow class, and the tracks by (class, label, cell)."""
    binning, request = settings.binning, settings.requests[0]
    shape = (len(settings.classes.labels), 1 + request.levels * request.window_count, binning.n_cells)
    tracks, events = np.split(
        sample.run(_Occupancy(shape, settings.classes.owners, binning.n_bins)), [np.prod(shape)]
    )
    return events, tracks.reshape(shape)


@dataclass(frozen=True)
class ToySample:
    tally: Tally
    chunks: Callable[[], Iterable[Chunk]]
    warnings: tuple[Message, ...] = ()

    def run(self, job: Callable[[Iterable[Chunk]], Outcome]) -> Outcome:
        return job(Chunks(self.chunks))


class ToyGenerator:
    """Draws toys like the tracks of `sample`, whose analysis gave `fitted` and `result`.

    The toys are what the detector counts, so they follow the moments before any `[corrections]`.
    """

    def __init__(
        self,
        settings: MomentSettings,
        sample: Sample,
        fitted: Fitted,
        result: Result,
        *,
        seed: int,
        memory: int,
    ) -> None:
        self._memory = memory
        self._settings, self._seed = settings, seed
        self._templates = {number: chosen.templates for number, chosen in fitted.sets.items()}
        request, cells = settings.requests[0], settings.binning.cells
        self._efficiency = [
            efficiency_table(request, settings.setup.efficiencies, cells, window)
            for window in range(request.window_count)
        ]
        self._narrow_events, tracks = _occupancy(settings, sample)
        self._populations = {
            wide: self._population(wide, entry.uncorrected or entry.moments, tracks[wide])
            for wide, entry in enumerate(result.classes)
            if entry.moments is not None
        }
        self._narrow_events *= np.isin(settings.classes.owners, list(self._populations))
        self.events = round(self._narrow_events.sum())
        self.tracks_per_event = tracks[list(self._populations)].sum() / self.events

    def truths(self, wide: int) -> list[Moments]:
        """For each step of the scan and then the whole acceptance; none for a class without moments."""
        return self._populations[wide].truths if wide in self._populations else []

    def _population(self, wide: int, moments: Moments, tracks: np.ndarray) -> _Population:
        settings, request = self._settings, self._settings.requests[0]
        narrow = np.flatnonzero(settings.classes.owners == wide)
        templates, k = self._templates[settings.set_of_class[narrow[0]]], len(request.species)
        shapes = _shapes(templates)
        composition = _normalised(templates.yields.clip(0) * shapes.any(axis=2), 1)
        left = tracks[:, :, None] * composition / self._narrow_events[narrow].sum()
        counted = []
        inside = settings.setup.inside(templates)
        for window, j in (divmod(v, k) for v in request.reported if request.names[v] in moments.names):
            labels, produced = slice(1 + window, None, request.window_count), np.zeros(tracks.shape)
            efficiency = np.average(self._efficiency[window][narrow, :, j], 0, self._narrow_events[narrow])
            produced[labels] = left[labels, :, j] / (efficiency * inside[:, j])
            left[labels, :, j] = 0
            counted.append(_Stream(j, _normalised(produced), shapes[:, j], window, inside[:, j]))
        others = [_Stream(j, left[:, :, j], shapes[:, j]) for j in range(k) if left[:, :, j].any()]

        means, covariance = measured_shape(moments)
        means *= [stream.shares.any() for stream in counted]
        size = np.clip(_POOL_NUMBERS // (len(moments.basis) * len(settings.classes.labels)), *_POOL_EVENTS)
        pool = make_pool(means, covariance, size, np.random.default_rng([self._seed, 0, wide]))
        cumulants = pool_cumulants(pool, moments.basis)
        ends = 1 + request.window_count * np.arange(1, request.levels + 1)
        accepted = [np.array([1 - stream.shares[end:].sum() for stream in counted]) for end in ends]
        return _Population(pool, counted, others, [true_moments(moments, cumulants, a) for a in accepted])

    def sample(self, toy: int, events: int) -> ToySample:
        """A toy that does not fit into memory is drawn again for each pass."""
        tracks = round(events * self.tracks_per_event)
        tally = Tally(events_read=events, tracks_read=tracks, tracks_kept=tracks)
        if 5 * tracks + 12 * events > self._memory:
            return ToySample(tally, lambda: self._chunks(toy, events))
        chunks = list(self._chunks(toy, events))
        return ToySample(tally, lambda: chunks)

    def _chunks(self, toy: int, events: int) -> Iterator[Chunk]:
        rng = np.random.default_rng([self._seed, 1, toy])
        for narrow, size in enumerate(rng.multinomial(events, _normalised(self._narrow_events)).tolist()):
            if size:
                population = self._populations[self._settings.classes.owners[narrow]]
                mean = population.pool.mean(axis=0).sum() + sum(s.shares.sum() for s in population.others)
                step = int(_TRACKS_AT_ONCE / (1 + mean)) + 1
                for start in range(0, size, step):
                    yield self._chunk(population, narrow, min(step, size - start), rng)

    def _chunk(self, population: _Population, narrow: int, size: int, rng: np.random.Generator) -> Chunk:
        binning = self._settings.binning
        produced = population.pool[rng.integers(len(population.pool), size=size)].T
        weights = [
            s.shares * s.inside * self._efficiency[s.window][narrow, :, s.species] for s in population.counted
        ]
        counts = [rng.binomial(n, min(w.sum(), 1.0)) for n, w in zip(produced, weights, strict=True)]
        weights += [stream.shares for stream in population.others]
        counts += [rng.poisson(stream.shares.sum(), size) for stream in population.others]
        offsets = offsets_of(np.sum(counts, axis=0))
        code, label = np.empty(offsets[-1], binning.code_type), np.empty(offsets[-1], np.uint8)
        free = offsets[:-1].copy()
        for stream, weight, n in zip((*population.counted, *population.others), weights, counts, strict=True):
            if total := int(n.sum()):
                rows = np.repeat(free - offsets_of(n)[:-1], n) + np.arange(total)
                label[rows], code[rows] = stream.draw(weight, total, rng)
                free += n
        subsample = rng.integers(binning.subsamples, size=size, dtype=np.uint16)
        classes = np.full(size, narrow, np.uint16)
        return Chunk(offsets, code, label if binning.labelled else None, subsample, classes)

    def calibration(self, toy: int, real: Calibration) -> Calibration:
        """Pure samples with as many tracks in each cell as the real ones, on average."""
        rng, binning = np.random.default_rng([self._seed, 2, toy]), self._settings.binning
        sets, subsamples = list(self._templates.values()), {}
        for name, counts in real.subsamples.items():
            j = sets[0].species.index(name)
            shape = _normalised(
                np.sum([_shapes(t)[:, j] * (t.yields[:, j, None].clip(0) + 1e-9) for t in sets], axis=0), 1
            )
            subsamples[name] = rng.poisson(counts.mean(axis=0).sum(axis=1)[:, None] * shape, counts.shape)
        spectra = {name: as_histogram(binning, counts.sum(axis=0)) for name, counts in subsamples.items()}
        return Calibration({**real.spectra, **spectra}, subsamples)
