"""Toys of an analysis: binned tracks drawn from its fitted templates.

They are made in the form that the reader gives, so cells, classes, windows and acceptances are kept
whatever the expressions that define them. Each track takes the kinematics of a real one.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from idfit.events.counting import as_histogram
from idfit.events.reading.binned_batch import offsets_of
from idfit.events.store import Chunk
from idfit.events.tally import Tally
from idfit.moments.corrections.efficiency import efficiency_table
from idfit.moments.multiplicities import Moments
from idfit.pipeline.calibration import Calibration
from idfit.pipeline.samples import Chunks, Outcome, Sample
from idfit.pipeline.stages.fit import Fitted
from idfit.pipeline.stages.settings import MomentSettings
from idfit.results.result import Result
from idfit.studies.closure.places import Places, survey
from idfit.studies.closure.population import (
    make_pool,
    measured_shape,
    plain_basis,
    pool_cumulants,
    true_moments,
)
from idfit.templates import Templates
from idfit.utilities import Message

_TRACKS_AT_ONCE = 2**20
_POOL_EVENTS = (2_000, 100_000)
_POOL_NUMBERS = 200_000_000


@dataclass(frozen=True, eq=False)
class _Component:
    """The toy tracks of one species.

    `shares`, of shape (places,), distributes them over phase space, and `shape` is the line shape, (cells,
    bins).
    """

    species: int
    shares: np.ndarray
    shape: np.ndarray
    window: int = 0
    seen: np.ndarray | float = 1.0
    """The share of each place's particles that gives a track, but for the efficiency of its cell."""

    def draw(
        self, weights: np.ndarray, cells: np.ndarray, size: int, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """Draw `size` tracks, and return their places and their (cell, signal bin) codes in random order.

        `weights` and `cells` give the relative probability and the cell of each place.
        """
        places = rng.permutation(
            np.repeat(np.arange(len(weights)), rng.multinomial(size, _normalised(weights)))
        )
        places = places[np.argsort(cells[places], kind="stable")]
        in_cell = np.bincount(cells[places], minlength=len(self.shape))
        codes = np.repeat(np.arange(self.shape.size), rng.multinomial(in_cell, self.shape).ravel())
        order = rng.permutation(size)
        return places[order], codes[order]


@dataclass(frozen=True, eq=False)
class _Population:
    """The population from which the toy events of one class are drawn.

    Attributes
    ----------
    pool
        The produced multiplicities, of shape (events, multiplicities).
    counted
        A component for each multiplicity of the pool. Its shares are fractions of the produced particles.
    others
        The components of the background and of the tracks outside the counted acceptance. Their shares are
        mean numbers per event.
    truths
        The true moments in each step of the scan, and last in the whole acceptance.
    """

    places: Places
    pool: np.ndarray
    counted: list[_Component]
    others: list[_Component]
    truths: list[Moments]


def _normalised(weights: np.ndarray, axis: int | None = None) -> np.ndarray:
    total = weights.sum(axis=axis, keepdims=True)
    return np.divide(weights, total, out=np.zeros(weights.shape), where=total > 0)


def _shapes(templates: Templates) -> np.ndarray:
    return _normalised(templates.probabilities.clip(0), 2)


@dataclass(frozen=True)
class ToySample:
    tally: Tally
    chunks: Callable[[], Iterable[Chunk]]
    warnings: tuple[Message, ...] = ()

    def run(self, job: Callable[[Iterable[Chunk]], Outcome]) -> Outcome:
        return job(Chunks(self.chunks))


class ToyGenerator:
    """Draws toys like the tracks of `sample`, whose analysis (`sampled`) gave `fitted` and `result`.

    The toys are what the detector counts, so they follow the moments before any `[corrections]`.
    """

    def __init__(
        self,
        settings: MomentSettings,
        sample: Sample,
        fitted: Fitted,
        result: Result,
        *,
        sampled: MomentSettings,
        seed: int,
        memory: int,
    ) -> None:
        self._memory = memory
        self._settings = settings
        self._seed = seed
        self._templates = {number: chosen.templates for number, chosen in fitted.sets.items()}
        request = settings.requests[0]
        cells = settings.binning.cells
        self._efficiency = [
            efficiency_table(request, settings.setup.efficiencies, cells, window)
            for window in range(request.window_count)
        ]
        self._narrow_events, places = survey(settings, sample, sampled)
        self._populations = {
            wide: self._population(wide, entry.uncorrected or entry.moments, places[wide])
            for wide, entry in enumerate(result.classes)
            if entry.moments is not None
        }
        self._narrow_events *= np.isin(settings.classes.owners, list(self._populations))
        self.events = round(self._narrow_events.sum())
        self.tracks_per_event = sum(places[wide].tracks.sum() for wide in self._populations) / self.events

    def truths(self, wide: int) -> list[Moments]:
        """Return the true moments of a class in each step of the scan, and last in the whole acceptance."""
        return self._populations[wide].truths if wide in self._populations else []

    def _population(self, wide: int, moments: Moments, places: Places) -> _Population:
        """Build the population of class `wide` from its measured moments and the places of its tracks."""
        settings = self._settings
        request = settings.requests[0]
        narrow = np.flatnonzero(settings.classes.owners == wide)
        templates = self._templates[settings.set_of_class[narrow[0]]]
        species_count = len(request.species)
        shapes = _shapes(templates)
        composition = _normalised(templates.yields.clip(0) * shapes.any(axis=2), 1)
        uncounted = places.tracks[:, None] * composition[places.cell] / self._narrow_events[narrow].sum()
        everywhere = np.arange(len(places.cell))
        no_events = np.empty(0, np.uint16)
        as_tracks = places.chunk(
            everywhere,
            everywhere,
            settings.binning.labelled,
            offsets=no_events,
            subsample=no_events,
            event_class=no_events,
        )
        windows, rings, factors = settings.setup.factors.of(as_tracks, request)
        weightings = settings.setup.factors.indices(request)
        inside = settings.setup.inside(templates)
        counted = []
        for window, j in (
            divmod(v, species_count) for v in request.reported if request.names[v] in moments.names
        ):
            accepted = (windows == window) & (factors[weightings[j]] > 0)
            seen = np.where(accepted, inside[places.cell, j] / np.maximum(factors[weightings[j]], 1), 1.0)
            efficiency = np.average(self._efficiency[window][narrow, :, j], 0, self._narrow_events[narrow])
            produced = accepted * uncounted[:, j] / (efficiency[places.cell] * seen)
            uncounted[accepted, j] = 0
            counted.append(_Component(j, _normalised(produced), shapes[:, j], window, seen))
        others = [
            _Component(j, uncounted[:, j], shapes[:, j])
            for j in range(species_count)
            if uncounted[:, j].any()
        ]

        means, covariance = measured_shape(moments)
        means *= [component.shares.any() for component in counted]
        size = np.clip(_POOL_NUMBERS // (len(moments.basis) * len(settings.classes.labels)), *_POOL_EVENTS)
        pool = make_pool(means, covariance, size, np.random.default_rng([self._seed, 0, wide]))
        truths = []
        cumulants = pool_cumulants(pool, plain_basis(moments))
        for level in range(request.levels):
            shares = {
                name: component.shares * (rings[weightings[component.species]] <= level)
                for name, component in zip(moments.names, counted, strict=True)
            }
            per_particle = [shares[name].sum() for name in moments.names] + [
                shares[part.multiplicity] @ np.nan_to_num(part.mark.of(places.track_values), posinf=0)
                for part in moments.parts
                if part.mark
            ]
            truths.append(true_moments(moments, cumulants, np.array(per_particle)))
        return _Population(places, pool, counted, others, truths)

    def sample(self, toy: int, events: int) -> ToySample:
        """Draw toy number `toy`.

        If it does not fit into memory, the same toy is drawn again for each pass.
        """
        binning = self._settings.binning
        tracks = round(events * self.tracks_per_event)
        tally = Tally(events_read=events, tracks_read=tracks, tracks_kept=tracks)
        bytes_per_track = 5 + 4 * len(binning.track_values) + 2 * len(binning.track_bins)
        if bytes_per_track * tracks + 12 * events > self._memory:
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
        """Draw `size` events of one narrow class: first their multiplicities, and then their tracks."""
        binning = self._settings.binning
        places = population.places
        produced = population.pool[rng.integers(len(population.pool), size=size)].T
        weights = [
            s.shares * s.seen * self._efficiency[s.window][narrow, places.cell, s.species]
            for s in population.counted
        ]
        counts = [rng.binomial(n, min(w.sum(), 1.0)) for n, w in zip(produced, weights, strict=True)]
        weights += [component.shares for component in population.others]
        counts += [rng.poisson(component.shares.sum(), size) for component in population.others]
        offsets = offsets_of(np.sum(counts, axis=0))
        code = np.empty(offsets[-1], binning.code_type)
        chosen = np.empty(offsets[-1], np.int64)
        free = offsets[:-1].copy()  # The first unfilled track of each event.
        for component, weight, n in zip(
            (*population.counted, *population.others), weights, counts, strict=True
        ):
            if total := int(n.sum()):
                rows = np.repeat(free - offsets_of(n)[:-1], n) + np.arange(total)
                chosen[rows], code[rows] = component.draw(weight, places.cell, total, rng)
                free += n
        subsample = rng.integers(binning.subsamples, size=size, dtype=np.uint16)
        classes = np.full(size, narrow, np.uint16)
        return places.chunk(
            chosen, code, binning.labelled, offsets=offsets, subsample=subsample, event_class=classes
        )

    def calibration(self, toy: int, real: Calibration) -> Calibration:
        """Pure samples with as many tracks in each cell as the real ones, on average."""
        rng = np.random.default_rng([self._seed, 2, toy])
        binning = self._settings.binning
        sets = list(self._templates.values())
        subsamples = {}
        for name, counts in real.subsamples.items():
            j = sets[0].species.index(name)
            shape = _normalised(
                np.sum([_shapes(t)[:, j] * (t.yields[:, j, None].clip(0) + 1e-9) for t in sets], axis=0), 1
            )
            subsamples[name] = rng.poisson(counts.mean(axis=0).sum(axis=1)[:, None] * shape, counts.shape)
        spectra = {name: as_histogram(binning, counts.sum(axis=0)) for name, counts in subsamples.items()}
        return Calibration({**real.spectra, **spectra}, subsamples)
