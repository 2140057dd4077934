"""Events with known multiplicities, for closure tests."""

from __future__ import annotations

import math
import os
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import Any, Literal

import numpy as np

from idfit.events.errors import InputError, listed
from idfit.events.formats.table import Column
from idfit.events.packing import ArrayStore, Packed, unpacked
from idfit.events.reading.binned_batch import offsets_of
from idfit.events.simulation.samplers import Sampler
from idfit.events.source import Source
from idfit.events.store import MEMORY
from idfit.expressions.arithmetic import whole

MAX_EVENTS = 10**10
MAX_MOMENTS = 100_000
MAX_MULTIPLICITY = 10_000_000
# These sizes fix which random numbers go where, so changing them changes every simulated sample.
_EVENTS_AT_ONCE = 2**17
_TRACKS_AT_ONCE = 2**20


@dataclass(frozen=True)
class _EventBlock:
    """The multiplicity of each species, and any per-event columns, for some events."""

    counts: tuple[Packed, ...]
    columns: dict[str, np.ndarray]


@dataclass(frozen=True, eq=False, repr=False)
class Simulation:
    """Simulated events, as `simulate` returns them.

    Only the multiplicities are stored. Tracks are drawn from the seed when they are asked for, and are
    the same each time, in memory or in a file.
    """

    species: tuple[str, ...]
    """The names of the species."""
    events: int
    """The number of events."""
    seed: int
    """The seed of all random numbers."""
    _samplers: tuple[Sampler, ...]
    _blocks: tuple[_EventBlock, ...]

    def __repr__(self) -> str:
        return f"<Simulation: {self.events:,} events of {', '.join(self.species)}>"

    @property
    def multiplicities(self) -> dict[str, np.ndarray]:
        """The generated number of tracks of each species in each event."""
        return {
            name: unpacked([drawn.counts[number] for drawn in self._blocks], np.int64)
            for number, name in enumerate(self.species)
        }

    def moments(self, order: int = 4) -> dict[str, float]:
        """Compute the moments of the generated multiplicities, such as ⟨N_π² N_K⟩.

        Parameters
        ----------
        order
            The highest total power.

        Returns
        -------
        dict
            The mean over the events of each product, under the key that the results use, such as ``"pi^2
            K"``.
        """
        if order < 1:
            raise InputError(f"the order must be at least 1, not {order}")
        if (count := math.comb(len(self.species) + order, order) - 1) > MAX_MOMENTS or order > 32:
            raise InputError(
                f"order {order} is too high: it has {count:,} moments (limits: 32 and {MAX_MOMENTS:,})"
            )
        sums: dict[tuple[int, ...], float] = {}

        def add_products(factors: tuple[int, ...], product: Any, counts: list[np.ndarray]) -> None:
            """Sum all products up to the order that extend `product`, whose species are `factors`."""
            for number in range(factors[-1] if factors else 0, len(counts)):
                longer = (*factors, number)
                values = product * counts[number]
                sums[longer] = sums.get(longer, 0.0) + float(values.sum())
                if len(longer) < order:
                    add_products(longer, values, counts)

        for drawn in self._blocks:
            add_products((), 1.0, [unpacked([counts], np.float64) for counts in drawn.counts])

        def key(factors: tuple[int, ...]) -> str:
            return " ".join(
                f"{self.species[j]}^{power}" if power > 1 else self.species[j]
                for j, power in Counter(factors).items()
            )

        return {key(factors): sums[factors] / self.events for factors in sorted(sums, key=len)}

    def source(self) -> Source:
        """Draw all tracks into memory.

        Returns
        -------
        Source
            The tracks, with one entry per event.
        """
        batches = list(self._batches())
        arrays = {}
        for name in batches[0]:
            columns = [batch[name] for batch in batches]
            counts = [np.diff(column.offsets) for column in columns if column.offsets is not None]
            values = np.concatenate([column.values for column in columns])
            arrays[name] = Column(values, offsets_of(np.concatenate(counts)) if counts else None)
        return Source.from_arrays(arrays)

    def write(
        self,
        path: str | os.PathLike[str],
        *,
        layout: Literal["events", "tracks"] = "events",
        progress: Callable[[int, int], None] | None = None,
    ) -> Source:
        """Stream the tracks to a ROOT, Parquet or CSV file, which appears whole or not at all.

        Parameters
        ----------
        path
            The file. Its suffix, .root, .parquet or .csv, chooses the format.
        layout
            "events" gives one entry per event. "tracks" gives one row per track with the event id
            ``gid``; empty events then have no row, so readers must be told the number of events.
        progress
            Called with the events written and their total.

        Returns
        -------
        Source
            The file, described so that reading it gives every event.
        """
        from idfit.events.simulation.writing import write_tracks

        def batches() -> Iterator[dict[str, Column]]:
            done = 0
            for batch in self._batches():
                yield batch
                done += len(next(iter(batch.values())))
                if progress:
                    progress(done, self.events)

        write_tracks(Path(path), batches(), layout)
        files = (str(Path(path).absolute()),)
        return Source(files) if layout == "events" else Source(files, event="gid", events=self.events)

    def _batches(self) -> Iterator[dict[str, Column]]:
        """Draw the tracks, and yield the columns of whole events with about `_TRACKS_AT_ONCE` tracks."""
        types = self.column_types()
        for number, block in enumerate(self._blocks):
            counts = np.stack([unpacked([packed], np.int64) for packed in block.counts], axis=1)
            offsets = offsets_of(counts.sum(axis=1))
            n_batches = int(offsets[-1]) // _TRACKS_AT_ONCE + 1
            first_events = np.searchsorted(offsets, np.arange(n_batches) * (offsets[-1] // n_batches))
            rngs = [np.random.default_rng([self.seed, 1, number, j]) for j in range(len(self.species))]
            for start, stop in pairwise(sorted({*first_events.tolist(), len(counts)})):
                columns = self._draw_tracks(counts[start:stop], types, rngs)
                batch_offsets = offsets[start : stop + 1] - offsets[start]
                yield {
                    **{name: Column(values, batch_offsets) for name, values in columns.items()},
                    **{name: Column(values[start:stop]) for name, values in block.columns.items()},
                }

    def _draw_tracks(
        self, counts: np.ndarray, types: dict[str, np.dtype], rngs: list[np.random.Generator]
    ) -> dict[str, np.ndarray]:
        """Draw the track columns for multiplicities of shape (events, species), by event and then species."""
        species = np.repeat(np.tile(np.arange(len(rngs), dtype=np.int16), len(counts)), counts.ravel())
        columns = {name: np.empty(len(species), kind) for name, kind in types.items()}
        for number, rng in enumerate(rngs):
            rows = np.flatnonzero(species == number)
            if len(rows):
                sample = self._sample(number, len(rows), rng)
                for name, values in columns.items():
                    values[rows] = sample[name]
        return columns

    def _sample(self, number: int, size: int, rng: np.random.Generator) -> dict[str, np.ndarray]:
        """Draw `size` tracks of the species with this number, and check what its sampler returns."""
        sample = self._samplers[number](size, rng)
        who = f"the sampler of '{self.species[number]}'"
        if not isinstance(sample, Mapping) or not sample:
            raise InputError(f"{who} must return a dict of columns, as in {{'dEdx': values}}")
        columns = {name: np.asarray(values) for name, values in sample.items()}
        for name, values in columns.items():
            if values.shape not in ((), (size,)) or values.dtype.kind not in "biuf":
                raise InputError(
                    f"{who} must give {size} numbers for '{name}', not {values.dtype} {values.shape}"
                )
        return columns

    def column_types(self) -> dict[str, np.dtype]:
        """Return the type of each track column. All species must have the same columns."""
        samples = [
            self._sample(j, 2, np.random.default_rng([self.seed, 2, j])) for j in range(len(self.species))
        ]
        for name, sample in zip(self.species, samples, strict=True):
            if set(sample) != set(samples[0]):
                raise InputError(
                    f"all species need the same columns, but '{self.species[0]}' has {listed(samples[0])} "
                    f"and '{name}' has {listed(sample)}"
                )
        if both := set(samples[0]) & set(self._blocks[0].columns):
            raise InputError(f"{listed(both)} is drawn both for each track and for each event")
        return {name: np.result_type(*(sample[name] for sample in samples)) for name in samples[0]}


def simulate(
    multiplicities: Mapping[Any, Any] | Callable[[int, np.random.Generator], Mapping[Any, Any]],
    samplers: Mapping[str, Sampler],
    events: int | None = None,
    *,
    seed: int = 0,
) -> Simulation:
    """Draw events whose multiplicities are known.

    Parameters
    ----------
    multiplicities
        For each species a Poisson mean, a function ``(size, rng) -> counts`` such as
        `negative_binomial`, or an array with one count per event. A tuple of species as the key adds
        the same count to each: ``{("K", "p"): 4}`` makes K = p, and ``{"p": 5, "pbar": 3,
        ("p", "pbar"): 2}`` is pair production. For any other correlation, pass one function
        ``(size, rng) -> {species: counts}``. An array or function under a name that is not a species
        becomes a per-event column, such as the centrality.
    samplers
        For each species a function ``(size, rng) -> {column: values}`` that draws its tracks:
        `gaussian`, `resample`, ``functools.partial(templates.sample, species)`` or your own.
    events
        The number of events; not needed if multiplicities are arrays.
    seed
        Equal seeds give equal events.

    Returns
    -------
    Simulation
        The events, whose tracks can be read in memory or written to a file.

    Examples
    --------
    >>> from idfit.events import gaussian
    >>> simulate({"pi": [2, 0, 1]}, {"pi": gaussian(50, 4)}).moments(2)
    {'pi': 1.0, 'pi^2': 1.6666666666666667}
    """
    species = tuple(samplers)
    if not species:
        raise InputError("a simulation needs at least one species")
    if seed < 0:
        raise InputError(f"the seed must not be negative, and is {seed}")
    rules = (
        {}
        if callable(multiplicities)
        else {key: _multiplicity_rule(key, rule, species) for key, rule in multiplicities.items()}
    )
    lengths = {len(rule) for rule in rules.values() if not callable(rule)} | ({events} - {None})
    if len(lengths) > 1:
        raise InputError(
            f"`events` and the arrays of multiplicities disagree on the number of events: {lengths}"
        )
    total = lengths.pop() if lengths else None
    if total is None or not 1 <= total <= MAX_EVENTS or total != int(total):
        raise InputError(f"give the number of events, a whole number from 1 to {MAX_EVENTS:,}")
    store = ArrayStore(MEMORY // 2)
    drawn = []
    for block, start in enumerate(range(0, int(total), _EVENTS_AT_ONCE)):
        size = min(_EVENTS_AT_ONCE, int(total) - start)
        rng = np.random.default_rng([seed, 0, block])
        if callable(multiplicities):
            values = multiplicities(size, rng)
        else:
            values = {
                key: rule(size, rng) if callable(rule) else rule[start : start + size]
                for key, rule in rules.items()
            }
        drawn.append(_event_block(values, species, size, store))
    simulation = Simulation(
        species=species,
        events=int(total),
        seed=seed,
        _samplers=tuple(samplers.values()),
        _blocks=tuple(drawn),
    )
    simulation.column_types()
    return simulation


def _multiplicity_rule(key: Any, rule: Any, species: tuple[str, ...]) -> Any:
    """Return an array of multiplicities, or a function that draws one. A number is a Poisson mean."""
    if callable(rule):
        return rule
    if np.ndim(rule):
        return np.asarray(rule)
    if isinstance(key, str) and key not in species:
        raise InputError(f"'{key}' has a multiplicity but no sampler; the species are {listed(species)}")
    if not 0 <= rule <= MAX_MULTIPLICITY:
        raise InputError(
            f"the mean multiplicity of {key!r} must be from 0 to {MAX_MULTIPLICITY:,}, not {rule}"
        )
    return lambda size, rng: rng.poisson(rule, size)


def _event_block(
    values: Mapping[Any, Any], species: tuple[str, ...], size: int, store: ArrayStore
) -> _EventBlock:
    """Check the values that were drawn for `size` events, and sum the multiplicities of each species."""
    counts: dict[str, np.ndarray] = {}
    columns = {}
    for key, given in values.items():
        array = np.array(given)
        if array.shape != (size,) or array.dtype.kind not in "biuf":
            raise InputError(
                f"{key!r} needs one number for each of {size} events, not {array.dtype} {array.shape}"
            )
        if isinstance(key, str) and key not in species:
            columns[key] = array
            continue
        array = whole(array, f"the multiplicity of {key!r}").astype(np.int64)
        if array.min() < 0 or array.max() > 2 * MAX_MULTIPLICITY:
            raise InputError(f"the multiplicity of {key!r} ranges from {array.min()} to {array.max()}")
        for name in [key] if isinstance(key, str) else key:
            if name not in species:
                raise InputError(f"'{name}' in {key!r} has no sampler; the species are {listed(species)}")
            counts[name] = counts.get(name, 0) + array
    if absent := [name for name in species if name not in counts]:
        raise InputError(f"no multiplicity is given for {listed(absent)}")
    return _EventBlock(tuple(Packed(store, counts[name]) for name in species), columns)
