"""Binned tracks as the pipeline sees them: something that passes can be run over.

A pass is a frozen dataclass that is called with chunks of events, and returns an array or a dataclass
that merges with `+`. Both may hold arrays, plain values, axes, tuples, lists, dictionaries and the
dataclasses listed in `idfit.scaling.part_files`. Any such pass runs in one process, on Dask and in batch
jobs.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import reduce
from typing import Any, Protocol, TypeVar, cast

import numpy as np

from idfit.events.binning import Binning
from idfit.events.counting import narrow_counts
from idfit.events.reading.reader import read
from idfit.events.source import Source
from idfit.events.store import MEMORY, Chunk, Tracks
from idfit.events.tally import Tally
from idfit.progress import stage
from idfit.utilities import Message

Outcome = TypeVar("Outcome")
Pass = Callable[[Iterable[Chunk]], Any]


class Sample(Protocol):
    """Tracks that were read, in this process or elsewhere. Those in this process are also its `tracks`."""

    @property
    def tally(self) -> Tally: ...
    @property
    def warnings(self) -> tuple[Message, ...]: ...

    def run(self, job: Callable[[Iterable[Chunk]], Outcome]) -> Outcome:
        """One round over all events. The outcomes of a job on separate events merge with `+`."""


def merge(*outcomes: Any) -> Any:
    """The outcome of all their events together; None stands for no events. Counts are widened."""
    present = [outcome for outcome in outcomes if outcome is not None]
    if len(present) > 1 and isinstance(present[0], np.ndarray) and present[0].dtype.kind in "iu":
        present[0] = present[0].astype(np.int64, copy=False)
    return reduce(operator.add, present) if present else None


@dataclass(frozen=True)
class Chunks:
    """Chunks that can be gone through any number of times, as `make` gives them anew."""

    make: Callable[[], Iterable[Chunk]]

    def __iter__(self) -> Iterator[Chunk]:
        return iter(self.make())


@dataclass(frozen=True)
class Counting:
    """The pass that makes the spectra, (subsamples, groups of classes, cells, bins).

    They are held through all fits, so they come in the smallest type that they need.
    """

    binning: Binning
    groups: np.ndarray

    def __call__(self, chunks: Iterable[Chunk]) -> np.ndarray:
        return narrow_counts(chunks, self.binning, self.groups)


@dataclass(frozen=True)
class RoundOutcome:
    """What the passes of a `Round` gave."""

    main: Any
    extras: Mapping[str, Any]

    def __add__(self, other: RoundOutcome) -> RoundOutcome:
        both = [name for name in self.extras if name in other.extras]
        extras = {name: merge(self.extras[name], other.extras[name]) for name in both}
        return RoundOutcome(merge(self.main, other.main), extras)


@dataclass(frozen=True)
class Round:
    """Several passes as one. Each goes through the chunks by itself."""

    main: Pass
    extras: Mapping[str, Pass]

    def each(self, run: Callable[[Pass], Any]) -> RoundOutcome:
        return RoundOutcome(run(self.main), {name: run(job) for name, job in self.extras.items()})

    def __call__(self, chunks: Iterable[Chunk]) -> RoundOutcome:
        if isinstance(chunks, Iterator):
            raise TypeError("a round needs chunks that it can go through more than once")
        return self.each(lambda job: job(chunks))


def run_together(sample: Sample, passes: Mapping[str, Pass]) -> dict[str, Any]:
    """The outcomes of some passes by name, from one round over the events."""
    first, *others = passes
    found = sample.run(Round(passes[first], {name: passes[name] for name in others}))
    return {first: found.main, **{name: found.extras[name] for name in others}}


class WithPasses:
    """A sample whose next round after the spectra makes some further passes too.

    So they cost a batch job no round of their own. Wrap a sample, hand it to the stage that makes the
    main pass, and then ask for each `outcome`. A pass given as None is left out.
    """

    def __init__(self, sample: Sample, **passes: Pass | None) -> None:
        self._sample = sample
        self._waiting = {name: job for name, job in passes.items() if job is not None}
        self._outcomes: dict[str, Any] = dict.fromkeys(passes)

    @property
    def tally(self) -> Tally:
        return self._sample.tally

    @property
    def warnings(self) -> tuple[Message, ...]:
        return self._sample.warnings

    def run(self, job: Callable[[Iterable[Chunk]], Outcome]) -> Outcome:
        if not self._waiting or isinstance(job, Counting):
            return self._sample.run(job)
        inner = job if isinstance(job, Round) else Round(job, {})
        if twice := inner.extras.keys() & self._waiting:
            raise ValueError(f"two passes of one round are called {min(twice)}")
        found = self._sample.run(Round(inner.main, {**inner.extras, **self._waiting}))
        self._outcomes |= {name: found.extras[name] for name in self._waiting}
        self._waiting = {}
        return cast(Outcome, found if inner is job else found.main)

    def outcome(self, name: str) -> Any:
        """That of a further pass, or None if that was given as None."""
        if name in self._waiting:
            first = next(iter(self._waiting))
            self._outcomes[first] = self.run(self._waiting.pop(first))
        return self._outcomes[name]


@dataclass(frozen=True)
class LocalSample:
    """Tracks in this process. A pass may name its progress bar in a class attribute `title`."""

    tracks: Tracks

    @property
    def tally(self) -> Tally:
        return self.tracks.tally

    @property
    def warnings(self) -> tuple[Message, ...]:
        return self.tracks.warnings

    def run(self, job: Callable[[Iterable[Chunk]], Outcome]) -> Outcome:
        if isinstance(job, Round):
            return cast(Outcome, job.each(self.run))
        if isinstance(job, Counting):
            return cast(Outcome, job(self.tracks))
        with stage(getattr(job, "title", "Passing over the tracks")) as advance:

            def counted() -> Iterator[Chunk]:
                done = 0
                for chunk in self.tracks:
                    yield chunk
                    done += len(chunk.code)
                    advance(done, self.tally.tracks_kept)

            return job(Chunks(counted))


def read_sample(source: Source, binning: Binning, memory: int = MEMORY) -> LocalSample:
    with stage("Reading tracks") as advance:
        return LocalSample(read(source, binning, memory=memory, progress=advance))
