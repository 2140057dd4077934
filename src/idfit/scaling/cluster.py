"""Passes over the tracks on a Dask cluster.

The files are divided into shares. Each worker reads its shares once and keeps their binned tracks, and every
pass is sent to the workers that hold them. Only histograms and sums travel back, and they are merged in a
tree. If a worker is lost, another one reads its files again.
"""

from __future__ import annotations

import copy
import threading
import time
import warnings
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

from idfit.errors import ConfigError
from idfit.events.binning import Binning
from idfit.events.errors import InputError
from idfit.events.reading.reader import read_part_many
from idfit.events.reading.survey import split
from idfit.events.source import Source
from idfit.events.store import Tracks
from idfit.pipeline.plan import Plan
from idfit.pipeline.samples import Pass, Reading, Sample, WithOthers, merge, read_sample, read_samples
from idfit.progress import stage
from idfit.scaling.shares import SplitSample, run_on, share_of, tally_of
from idfit.scaling.workers import WorkerWatch

_MERGED_AT_ONCE = 4
_MIN_SHARES = 64
_SHARES_PER_WORKER = 4
# Dask starts to spill a worker's data at 60% of its memory, and a pass needs room too.
_MEMORY_FRACTION = 0.3
_POLL_SECONDS = 0.5
_FETCH_SECONDS = 600
_MAX_ATTEMPTS = 4
_DYING = "workers keep dying, perhaps for lack of memory"


@contextmanager
def connected(client: Any) -> Iterator[Any]:
    """Yield a Dask client: the one given, or a new one if `client` is a scheduler's address.

    None stays None.
    """
    with warnings.catch_warnings():
        # Large values are sent as tasks on purpose: unlike scattered data, they survive a worker's death.
        warnings.filterwarnings("ignore", "Sending large graph")
        if not isinstance(client, str):
            yield client
            return
        try:
            from distributed import Client
        except ImportError:
            raise ConfigError("a scheduler needs Dask: install idfit with its extra, as `.[dask]`") from None
        try:
            opened = Client(client, set_as_default=False)
        except (OSError, ValueError) as error:
            raise ConfigError(f"cannot reach the Dask scheduler at {client}: {error}") from None
        with opened:
            yield opened


class _Opaque:
    """A wrapper that keeps Dask from searching a value for tasks, and from rebuilding its dataclasses."""

    def __init__(self, value: Any) -> None:
        self.value = value


def _unpacked(wrapped: _Opaque) -> Any:
    return wrapped.value


def sent(client: Any, value: Any) -> Any:
    """Upload a value once, and return a future of it that any number of tasks can use."""
    return client.submit(_unpacked, _Opaque(value), pure=False)


def result_of(future: Any, timeout: float | None = None) -> Any:
    """Wait for the result of a future, and report workers that keep dying as a `ConfigError`."""
    from distributed import KilledWorker

    try:
        return future.result(timeout)
    except KilledWorker as error:
        raise ConfigError(f"{_DYING}: {error}") from None


class Share:
    """Some files and their tracks in each binning, on the worker that read them.

    Its pickle holds no tracks. Where Dask must move it, as from a worker that retires, the files are
    read again within the same budget of memory.
    """

    def __init__(self, parts: Sequence[Source], binnings: Sequence[Binning], memory: int) -> None:
        self._arguments = (parts, binnings, memory)
        self._lock = threading.Lock()
        self._by_part: list[list[Tracks | InputError]] | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return Share, self._arguments

    def __sizeof__(self) -> int:
        read = (each for part in self._by_part or () for each in part if isinstance(each, Tracks))
        return sum(tracks.bytes_in_memory for tracks in read)

    def read(self) -> list[list[Tracks | InputError]]:
        """Return the tracks or the error of each part in each binning. The files are read only once."""
        parts, binnings, memory = self._arguments
        with self._lock:
            if self._by_part is None:
                self._by_part = [
                    read_part_many(part, binnings, memory=memory // len(parts)) for part in parts
                ]
            return self._by_part

    def tracks(self, number: int) -> Iterator[Tracks]:
        """Yield the tracks of each part of this share, in the binning with this number."""
        for part in self.read():
            if isinstance(tracks := part[number], InputError):
                raise tracks
            yield tracks


def _read(unread: Share) -> Share:
    share = copy.copy(unread)
    share.read()
    return share


def _run_on_shares(number: int, job: Pass | None, *shares: Share) -> Any:
    """Run a pass on the shares in binning `number`. Without a `job`, return their tally."""
    tracks = [each for share in shares for each in share.tracks(number)]
    return tally_of(tracks) if job is None else run_on(tracks, job)


def read_shares(client: Any, source: Source, binnings: Sequence[Binning], memory: int) -> list[Any]:
    """Have the workers read a source, and return a future for each share once all are read.

    `memory` is the budget of each worker, in bytes.
    """
    from distributed import wait

    if not source.files:
        raise ConfigError("a cluster reads files; tracks in memory are analysed without a client")
    parts = split(source)
    workers = max(1, len(client.nthreads()))
    limits = (worker.get("memory_limit") for worker in client.scheduler_info()["workers"].values())
    memory = min([memory, *(int(_MEMORY_FRACTION * limit) for limit in limits if limit)])
    count = min(len(parts), max(_MIN_SHARES, _SHARES_PER_WORKER * workers))
    unread = (
        Share(share_of(parts, number, count), binnings, memory * min(workers, count) // count)
        for number in range(count)
    )
    watch = WorkerWatch(client)
    watch.check()
    shares = [client.submit(_read, share, pure=False) for share in unread]
    with stage("Reading tracks") as advance:
        finished: list[Any] = []
        while len(finished) < count:
            with suppress(TimeoutError), client.as_current():
                wait(shares, _POLL_SECONDS)
            finished = [share for share in shares if share.done()]
            watch.check()
            for share in finished:
                if share.status in ("error", "cancelled"):
                    result_of(share)
            advance(len(finished), count)
    return shares


class _Assignment(NamedTuple):
    """A task that runs a pass on some shares, and the worker that it is bound to."""

    worker: str
    share_numbers: list[int]
    future: Any


class ClusterSample(SplitSample):
    """A sample whose tracks are held by the workers of a cluster.

    The tracks are read at once, unless `shares` gives them already. `number` then picks one of their
    binnings.
    """

    def __init__(
        self, client: Any, reading: Reading, memory: int, shares: Sequence[Any] = (), number: int = 0
    ) -> None:
        self._client = client
        self._number = number
        self._watch = WorkerWatch(client)
        self._shares = shares or read_shares(client, reading.source, [reading.binning], memory)
        tally = self._run_on_workers(None, lambda *_: None)
        super().__init__(reading.source, reading.binning, tally)

    def run(self, job: Pass) -> Any:
        with stage("Passing over the tracks") as advance:
            return self.completed(job, self._run_on_workers(sent(self._client, job), advance))

    def _run_on_workers(self, job: Any, advance: Callable[[int, int], None]) -> Any:
        """Run a pass on the workers that hold the shares, and merge the outcomes.

        Each task is bound to its worker, since Dask would otherwise balance the load by moving shares. Dask
        would wait for ever for a task that is bound to a dead worker, so this loop submits those again.
        """
        tasks: list[_Assignment] = []
        attempts = Counter[int]()
        merged = None  # The future of the total, once every share has a task.
        while True:
            self._watch.check()
            threads = self._client.nthreads()
            tasks = [task for task in tasks if task.worker in threads]
            assigned = {number for task in tasks for number in task.share_numbers}
            if waiting := [number for number in range(len(self._shares)) if number not in assigned]:
                merged = None
                added = self._submit(job, waiting, threads)
                attempts.update(number for task in added for number in task.share_numbers)
                if max(attempts.values(), default=0) > _MAX_ATTEMPTS:
                    raise ConfigError(_DYING)
                tasks = sorted(tasks + added, key=lambda task: task.share_numbers)
                if sum(len(task.share_numbers) for task in added) == len(waiting):
                    merged = self._merge_in_tree([task.future for task in tasks])
            advance(sum(len(task.share_numbers) for task in tasks if task.future.done()), len(self._shares))
            if merged is None:
                time.sleep(_POLL_SECONDS)
                continue
            try:
                if merged.exception(_POLL_SECONDS):
                    # Of several errors, the first in the order of the files is raised, as in one process.
                    failed = (task.future for task in tasks if task.future.exception(_POLL_SECONDS))
                    merged = next(failed, merged)
                return result_of(merged, _FETCH_SECONDS)
            except TimeoutError:
                if all(task.future.done() for task in tasks) and merged.status == "error":
                    raise

    def _submit(self, job: Any, numbers: list[int], threads: dict[str, int]) -> list[_Assignment]:
        """Submit the pass for the shares with these numbers, as one task for each thread of their workers.

        Shares that are still being read again are left for a later call.
        """
        holders = self._client.who_has([self._shares[number] for number in numbers])
        held = defaultdict(list)
        for number in numbers:
            if (share := self._shares[number]).status in ("error", "cancelled"):
                result_of(share)
            if alive := [worker for worker in holders.get(share.key, ()) if worker in threads]:
                held[alive[0]].append(number)
        tasks = []
        for worker, all_held in held.items():
            count = min(threads[worker], len(all_held))
            for chosen in (list(share_of(all_held, i, count)) for i in range(count)):
                arguments = (self._number, job, *(self._shares[number] for number in chosen))
                future = self._client.submit(_run_on_shares, *arguments, workers=[worker], pure=False)
                tasks.append(_Assignment(worker, chosen, future))
        return tasks

    def _merge_in_tree(self, futures: Sequence[Any]) -> Any:
        while len(futures) > 1:
            groups = (futures[i : i + _MERGED_AT_ONCE] for i in range(0, len(futures), _MERGED_AT_ONCE))
            futures = [self._client.submit(merge, *group, priority=1) for group in groups]
        return futures[0]


def open_sample(plan: Plan, client: Any = None, already_read: Sample | None = None) -> Sample:
    """Open the main sample of a plan together with its other samples, on a cluster if there is a `client`."""

    samples: dict[int, Sample] = {}
    if client is None and already_read is None:
        # Samples that come from the same files are read together, so that these are decompressed once.
        binnings = [
            plan.binning,
            *(each.binning for each in plan.others.values() if each.source is plan.source),
        ]
        already_read, *others = read_samples(plan.source, binnings, plan.job.memory)
        samples = dict(zip(map(id, binnings[1:]), others, strict=True))

    def read(reading: Reading) -> Sample:
        if client is not None:
            return ClusterSample(client, reading, plan.job.memory)
        return samples.get(id(reading.binning)) or read_sample(*reading, plan.job.memory)

    return WithOthers(already_read or read(Reading(plan.source, plan.binning)), plan.others, read)
