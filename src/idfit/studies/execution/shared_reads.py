"""Reads and passes that several analyses have in common are made once."""

from __future__ import annotations

import contextlib
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, cast

import numpy as np

from idfit.errors import ConfigError
from idfit.events.binning import Binning
from idfit.events.errors import InputError
from idfit.events.reading.reader import read_many
from idfit.events.source import Source
from idfit.events.store import Chunk, Tracks
from idfit.pipeline.calibration import Calibration, calibration_reads, read_calibration
from idfit.pipeline.plan import Plan
from idfit.pipeline.samples import Counting, LocalSample, Outcome, Reading, Round, Sample
from idfit.progress import stage
from idfit.scaling.cluster import ClusterSample, read_shares
from idfit.studies.execution.digests import digest, memory_identity
from idfit.studies.execution.tasks import Task, calibration_settings, source_key

# More binnings in one read would save little time, and each needs room for its tracks.
_BINNINGS_AT_ONCE = 24
_CALIBRATION_SHARE = 0.25

Tagged = dict[str, list[Tracks]]
"""Calibration samples that are read already, by the key of their source."""


class SharedSample:
    """Binned tracks that several analyses share.

    The last outcome of each kind of pass is remembered, and so is the last calibration. If one analysis uses
    the tracks `alone`, the spectra are the only pass that is remembered, since no other will come twice.
    """

    def __init__(self, sample: Sample, tagged: Tagged, alone: bool = False) -> None:
        self._alone = alone
        self._sample = sample
        self._tagged = tagged
        self._lock = threading.RLock()
        self.tally, self.warnings = sample.tally, sample.warnings
        self._last: dict[str, tuple[str, Any]] = {}

    def _once(self, kind: str, key: str, make: Callable[[], Outcome]) -> Outcome:
        with self._lock:
            if self._last.get(kind, ("",))[0] != key:
                self._last.pop(kind, None)
                self._last[kind] = key, make()
            return cast(Outcome, self._last[kind][1])

    def run(self, job: Callable[[Iterable[Chunk]], Outcome]) -> Outcome:
        if self._alone and not isinstance(job, Counting):
            return self._sample.run(job)
        if isinstance(job, Round):
            return cast(Outcome, job.each(self.run))
        key = digest(job.groups) if isinstance(job, Counting) else memory_identity(job)
        return self._once(type(job).__name__, key, lambda: self._sample.run(job))

    def counts(self, plan: Plan) -> np.ndarray:
        return self.run(Counting(plan.binning, plan.fit.set_of_class))

    def calibration(self, plan: Plan) -> Calibration:
        def read() -> Calibration:
            samples = {
                name: tracks
                for name, (source, binning) in calibration_reads(plan.samples, plan.binning).items()
                for tracks in self._tagged.get(source_key(source), ())
                if tracks.binning == binning
            }
            return read_calibration(plan.samples, plan.binning, plan.job.memory, samples)

        key = digest(plan.job.config.input, calibration_settings(plan.job))
        return self._once("calibration", key, read) if plan.fit.model else Calibration()


@dataclass(frozen=True)
class _Group:
    """Tasks with the same binned tracks."""

    source: Source
    binning: Binning
    tasks: list[Task]


def _batches(tasks: Sequence[Task]) -> Iterator[list[_Group]]:
    by_source: dict[str, list[_Group]] = {}
    for task in tasks:
        groups = by_source.setdefault(task.source_key, [])
        group = next((group for group in groups if group.binning == task.plan.binning), None)
        if group is None:
            groups.append(group := _Group(task.plan.source, task.plan.binning, []))
        group.tasks.append(task)
    for groups in by_source.values():
        for start in range(0, len(groups), _BINNINGS_AT_ONCE):
            yield groups[start : start + _BINNINGS_AT_ONCE]


def _read(source: Source, binnings: Sequence[Binning], memory: int) -> list[Tracks | InputError]:
    try:
        with stage("Reading tracks") as advance:
            return read_many(source, binnings, memory=memory, progress=advance)
    except InputError as error:
        return [error] * len(binnings)


def _read_tagged(batch: Sequence[_Group], memory: int) -> Tagged:
    """Read the calibration samples of a batch.

    A sample that cannot be read is left out here, so that its error is raised for the task that needs it.
    """
    wanted: dict[str, tuple[Source, list[Binning]]] = {}
    for plan in (task.plan for group in batch for task in group.tasks if task.plan.fit.model):
        with contextlib.suppress(ConfigError):
            for source, binning in calibration_reads(plan.samples, plan.binning).values():
                binnings = wanted.setdefault(source_key(source), (source, []))[1]
                if binning not in binnings:
                    binnings.append(binning)
    return {
        key: [tracks for tracks in _read(*read, memory // len(wanted)) if isinstance(tracks, Tracks)]
        for key, read in wanted.items()
    }


def _samples(batch: Sequence[_Group], memory: int, client: Any) -> list[Sample | InputError]:
    source, binnings = batch[0].source, [group.binning for group in batch]
    if client is None:
        return [
            LocalSample(each) if isinstance(each, Tracks) else each
            for each in _read(source, binnings, memory)
        ]
    try:
        shares = read_shares(client, source, binnings, memory)
    except InputError as error:
        return [error] * len(batch)
    samples: list[Sample | InputError] = []
    for number, group in enumerate(batch):
        try:
            samples.append(ClusterSample(client, Reading(source, group.binning), memory, shares, number))
        except InputError as error:
            samples.append(error)
    return samples


def with_samples(
    tasks: Sequence[Task], memory: int, client: Any = None
) -> Iterator[tuple[list[Task], SharedSample | InputError]]:
    """Tasks that can share a fit, with their tracks or with the reason why they have none.

    The first task stays first. All tracks together stay within `memory`, on each worker if a Dask
    `client` is to read them.
    """
    for batch in _batches(tasks):
        reserved = int(memory * _CALIBRATION_SHARE)
        tagged = _read_tagged(batch, reserved)
        available = memory - reserved if tagged and client is None else memory
        samples = _samples(batch, available, client)
        for group in batch:
            read = samples.pop(0)
            sample = (
                read if isinstance(read, InputError) else SharedSample(read, tagged, len(group.tasks) == 1)
            )
            by_model: dict[str, list[Task]] = {}
            for task in group.tasks:
                by_model.setdefault(task.model_key, []).append(task)
            for alike in by_model.values():
                yield sorted(alike, key=lambda task: bool(task.shift)), sample
            del read, sample
        del tagged
