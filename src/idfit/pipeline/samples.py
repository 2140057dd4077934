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
    """Binned tracks, held in this process or elsewhere, over which passes can be run."""

    @property
    def tally(self) -> Tally: ...
    @property
    def warnings(self) -> tuple[Message, ...]: ...

    def run(self, job: Callable[[Iterable[Chunk]], Outcome]) -> Outcome:
        """Run a pass over all events. Its outcomes on separate events must merge with `+`."""


def merge(*outcomes: Any) -> Any:
    """Add up outcomes from separate events, where None stands for no events.

    Integers are added in 64 bits.
    """
    present = [outcome for outcome in outcomes if outcome is not None]
    if len(present) > 1 and isinstance(present[0], np.ndarray) and present[0].dtype.kind in "iu":
        present[0] = present[0].astype(np.int64, copy=False)
    return reduce(operator.add, present) if present else None


@dataclass(frozen=True)
class Chunks:
    """Chunks that can be iterated over any number of times, because `make` produces them anew."""

    make: Callable[[], Iterable[Chunk]]

    def __iter__(self) -> Iterator[Chunk]:
        return iter(self.make())


@dataclass(frozen=True)
class Counting:
    """The pass that fills the spectra, (subsamples, groups of classes, cells, bins).

    The spectra stay in memory through all fits, so they have the smallest integer type that holds them.
    """

    binning: Binning
    groups: np.ndarray

    def __call__(self, chunks: Iterable[Chunk]) -> np.ndarray:
        return narrow_counts(chunks, self.binning, self.groups)


@dataclass(frozen=True)
class RoundOutcome:
    """The outcome of the main pass of a `Round`, and those of its extra passes by name."""

    main: Any
    extras: Mapping[str, Any]

    def __add__(self, other: RoundOutcome) -> RoundOutcome:
        names = dict.fromkeys([*self.extras, *other.extras])
        extras = {name: merge(self.extras.get(name), other.extras.get(name)) for name in names}
        return RoundOutcome(merge(self.main, other.main), extras)


@dataclass(frozen=True)
class Round:
    """Several passes that are run as one. Each iterates over the chunks by itself."""

    main: Pass
    extras: Mapping[str, Pass]

    def each(self, run: Callable[[Pass], Any]) -> RoundOutcome:
        """Call `run` on each pass, and collect the outcomes."""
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
    """Redirect all passes of a calculation to the further sample of this name."""
    reply: Any = None
    while True:
        try:
            passes = calculation.send(reply)
        except StopIteration as finished:
            return cast(Outcome, finished.value)
        reply = yield {name: On(sample, job) for name, job in passes.items()}


class Reading(NamedTuple):
    """The source and the binning from which a sample is read."""

    source: Source
    binning: Binning


class WithOthers:
    """The main sample with the further ones. Each of those is read when the first pass is run `On` it."""

    def __init__(
        self, sample: Sample, others: Mapping[str, Reading], read: Callable[[Reading], Sample]
    ) -> None:
        self._sample = sample
        self._readings = others
        self._read = read
        self._others: dict[str, Sample] = {}

    @property
    def tally(self) -> Tally:
        return self._sample.tally

    @property
    def warnings(self) -> tuple[Message, ...]:
        of_main = self._sample.warnings
        of_others = (
            each.at(name)
            for name, other in self._others.items()
            for each in other.warnings
            if each not in of_main
        )
        return (*of_main, *of_others)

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
    """Prefix errors of the input or the config with the name of the further sample that they concern."""
    try:
        yield
    except (InputError, ConfigError) as error:
        raise type(error)(f"{name}: {error}") from None


def require_whole_events(source: Source, tally: Tally) -> None:
    """Refuse input that has no event ids, or from which events are certainly missing."""
    if refusal := why_no_moments(source, tally):
        raise ConfigError(refusal)


def run_together(sample: Sample, passes: Mapping[str, Pass]) -> dict[str, Any]:
    """Run several passes in one round over the events, and return their outcomes by name."""
    first, *others = passes
    found = sample.run(Round(passes[first], {name: passes[name] for name in others}))
    return {first: found.main, **{name: found.extras[name] for name in others}}


class WithPasses:
    """A sample that adds some extra passes to its next round, unless that round only fills the spectra.

    The extra passes thus cost a batch job no round of their own. Wrap a sample, hand it to the stage that
    runs the main pass, and then ask for each `outcome`. A pass given as None is left out.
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
        if duplicates := inner.extras.keys() & self._waiting:
            raise ValueError(f"two passes of one round are called {min(duplicates)}")
        outcome = self._sample.run(Round(inner.main, {**inner.extras, **self._waiting}))
        self._outcomes |= {name: outcome.extras[name] for name in self._waiting}
        self._waiting = {}
        return cast(Outcome, outcome if inner is job else outcome.main)

    def outcome(self, name: str) -> Any:
        """Return the outcome of an extra pass, and run it now if need be. A pass given as None gives None."""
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

            def with_progress() -> Iterator[Chunk]:
                done = 0
                for chunk in self.tracks:
                    yield chunk
                    done += len(chunk.code)
                    advance(done, self.tally.tracks_kept)

            return job(Chunks(with_progress))


def read_sample(source: Source, binning: Binning, memory: int = MEMORY) -> LocalSample:
    return read_samples(source, [binning], memory)[0]


def read_samples(source: Source, binnings: Sequence[Binning], memory: int) -> list[LocalSample]:
    """Read the tracks of one source in several binnings, in one pass over its files."""
    with stage("Reading tracks") as advance:
        results = read_many(source, binnings, memory=memory, progress=advance)
    return [LocalSample(or_raise(tracks)) for tracks in results]
