"""Binned tracks as the pipeline sees them: something that passes can be run over.

A pass is a frozen dataclass that is called with chunks of events, and returns an array or a dataclass
that merges with `+`. Both may hold arrays, plain values, axes, tuples, lists, dictionaries and the
dataclasses listed in `idfit.scaling.part_files`. Any such pass runs in one process, on Dask and in batch
jobs.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import reduce
from typing import Any, NamedTuple, Protocol, TypeVar, cast

import numpy as np

from idfit.errors import ConfigError
from idfit.events.binning import Binning
from idfit.events.counting import narrow_counts
from idfit.events.errors import InputError
from idfit.events.reading.completion import why_no_moments
from idfit.events.reading.reader import or_raise, read_many
from idfit.events.source import Source
from idfit.events.store import MEMORY, Chunk, Tracks
from idfit.events.tally import Tally
from idfit.moments.rounds import Rounds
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
        names = dict.fromkeys([*self.extras, *other.extras])
        extras = {name: merge(self.extras.get(name), other.extras.get(name)) for name in names}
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


@dataclass(frozen=True)
class On:
    """A pass over one of the further samples of an analysis, which is named by `sample`."""

    sample: str
    job: Pass

    def __call__(self, chunks: Iterable[Chunk]) -> Any:
        raise TypeError(f"this pass is for the sample {self.sample}")


def on_sample(sample: str, calculation: Rounds[Outcome]) -> Rounds[Outcome]:
    """A calculation whose passes go over a further sample."""
    reply: Any = None
    while True:
        try:
            passes = calculation.send(reply)
        except StopIteration as finished:
            return cast(Outcome, finished.value)
        reply = yield {name: On(sample, job) for name, job in passes.items()}


class Reading(NamedTuple):
    """What makes a sample."""

    source: Source
    binning: Binning


class WithOthers:
    """A sample and its further ones, which `read` reads when a pass is first `On` them."""

    def __init__(
        self, sample: Sample, others: Mapping[str, Reading], read: Callable[[Reading], Sample]
    ) -> None:
        self._sample, self._readings, self._read = sample, others, read
        self._others: dict[str, Sample] = {}

    @property
    def tally(self) -> Tally:
        return self._sample.tally

    @property
    def warnings(self) -> tuple[Message, ...]:
        ours = self._sample.warnings
        theirs = (
            each.at(name)
            for name, other in self._others.items()
            for each in other.warnings
            if each not in ours
        )
        return (*ours, *theirs)

    def run(self, job: Callable[[Iterable[Chunk]], Outcome]) -> Outcome:
        if isinstance(job, Round) and any(isinstance(each, On) for each in (job.main, *job.extras.values())):
            return cast(Outcome, job.each(self.run))
        if not isinstance(job, On):
            return self._sample.run(job)
        if job.sample not in self._others:
            reading = self._readings[job.sample]
            with naming_sample(job.sample):
                self._others[job.sample] = self._read(reading)
                require_whole_events(reading.source, self._others[job.sample].tally)
        return cast(Outcome, self._others[job.sample].run(job.job))


@contextmanager
def naming_sample(name: str) -> Iterator[None]:
    """Let faults of the input say which further sample they are about."""
    try:
        yield
    except (InputError, ConfigError) as error:
        raise type(error)(f"{name}: {error}") from None


def require_whole_events(source: Source, tally: Tally) -> None:
    if refusal := why_no_moments(source, tally):
        raise ConfigError(refusal)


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
    return read_samples(source, [binning], memory)[0]


def read_samples(source: Source, binnings: Sequence[Binning], memory: int) -> list[LocalSample]:
    """The tracks of one source in several binnings, from one pass over its files."""
    with stage("Reading tracks") as advance:
        results = read_many(source, binnings, memory=memory, progress=advance)
    return [LocalSample(or_raise(tracks)) for tracks in results]
