"""Passes on a Dask cluster.

Each worker reads its files once and keeps their binned tracks, and every pass goes to them. Only
histograms and sums travel, and they merge in a tree. A lost worker costs time only.
"""

from __future__ import annotations

import copy
import threading
import time
import warnings
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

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

_BRANCHES = 4
_FEWEST_SHARES = 64
_SHARES_PER_WORKER = 4
# Dask starts to spill a worker's data at 60% of its memory, and a pass needs room too.
_MEMORY_SHARE = 0.3
_PATIENCE_SECONDS, _FETCH_SECONDS = 0.5, 600
_MOST_ATTEMPTS = 4
_DYING = "workers keep dying, perhaps for lack of memory"


@contextmanager
def connected(client: Any) -> Iterator[Any]:
    """A Dask client: the one given, or one for the address of a scheduler. None stays None."""
    with warnings.catch_warnings():
        # Scattered data dies with its worker; as a task, the scheduler can send it again.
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


class _Parcel:
    """Keeps Dask from searching a value for tasks, and from rebuilding its dataclasses."""

    def __init__(self, value: Any) -> None:
        self.value = value


def _unpacked(parcel: _Parcel) -> Any:
    return parcel.value


def sent(client: Any, value: Any) -> Any:
    """A future of a value, so that it is uploaded once for any number of tasks."""
    return client.submit(_unpacked, _Parcel(value), pure=False)


def result_of(future: Any, timeout: float | None = None) -> Any:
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
        self._recipe, self._lock = (parts, binnings, memory), threading.Lock()
        self._by_part: list[list[Tracks | InputError]] | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return Share, self._recipe

    def __sizeof__(self) -> int:
        read = (each for part in self._by_part or () for each in part if isinstance(each, Tracks))
        return sum(tracks.bytes_in_memory for tracks in read)

    def read(self) -> list[list[Tracks | InputError]]:
        parts, binnings, memory = self._recipe
        with self._lock:
            if self._by_part is None:
                self._by_part = [
                    read_part_many(part, binnings, memory=memory // len(parts)) for part in parts
                ]
            return self._by_part

    def tracks(self, number: int) -> Iterator[Tracks]:
        """Those of each file in the binning with this number."""
        for part in self.read():
            if isinstance(tracks := part[number], InputError):
                raise tracks
            yield tracks


def _read(unread: Share) -> Share:
    share = copy.copy(unread)
    share.read()
    return share


def _visit(number: int, job: Pass | None, *shares: Share) -> Any:
    tracks = [each for share in shares for each in share.tracks(number)]
    return tally_of(tracks) if job is None else run_on(tracks, job)


def read_shares(client: Any, source: Source, binnings: Sequence[Binning], memory: int) -> list[Any]:
    """Futures of the shares of a source, once all are read. `memory` is for each worker."""
    from distributed import wait

    if not source.files:
        raise ConfigError("a cluster reads files; tracks in memory are analysed without a client")
    parts, workers = split(source), max(1, len(client.nthreads()))
    limits = (worker.get("memory_limit") for worker in client.scheduler_info()["workers"].values())
    memory = min([memory, *(int(_MEMORY_SHARE * limit) for limit in limits if limit)])
    count = min(len(parts), max(_FEWEST_SHARES, _SHARES_PER_WORKER * workers))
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
                wait(shares, _PATIENCE_SECONDS)
            finished = [share for share in shares if share.done()]
            watch.check()
            for share in finished:
                if share.status in ("error", "cancelled"):
                    result_of(share)
            advance(len(finished), count)
    return shares


class ClusterSample(SplitSample):
    """Tracks on a cluster: read now, or binning `number` of `shares` that are read already."""

    def __init__(
        self, client: Any, reading: Reading, memory: int, shares: Sequence[Any] = (), number: int = 0
    ) -> None:
        self._client, self._number = client, number
        self._watch = WorkerWatch(client)
        self._shares = shares or read_shares(client, reading.source, [reading.binning], memory)
        super().__init__(reading.source, reading.binning, self._on_holders(None, lambda *_: None))

    def run(self, job: Pass) -> Any:
        with stage("Passing over the tracks") as advance:
            return self.completed(job, self._on_holders(sent(self._client, job), advance))

    def _on_holders(self, job: Any, advance: Callable[[int, int], None]) -> Any:
        """Run a job where the shares are, and merge the outcomes.

        Each task is bound to its worker, or Dask would balance the load by moving shares. It would also
        wait for a dead worker for ever, so we hand that worker's shares out again ourselves.
        """
        tasks: list[tuple[str, list[int], Any]] = []
        attempts, root = Counter[int](), None
        while True:
            self._watch.check()
            threads = self._client.nthreads()
            tasks = [task for task in tasks if task[0] in threads]
            assigned = {number for _, numbers, _ in tasks for number in numbers}
            if waiting := [number for number in range(len(self._shares)) if number not in assigned]:
                root, added = None, self._submitted(job, waiting, threads)
                attempts.update(number for _, numbers, _ in added for number in numbers)
                if max(attempts.values(), default=0) > _MOST_ATTEMPTS:
                    raise ConfigError(_DYING)
                tasks = sorted(tasks + added, key=lambda task: task[1])
                if sum(len(numbers) for _, numbers, _ in added) == len(waiting):
                    root = self._tree([future for *_, future in tasks])
            advance(sum(len(numbers) for _, numbers, future in tasks if future.done()), len(self._shares))
            if root is None:
                time.sleep(_PATIENCE_SECONDS)
                continue
            try:
                if root.exception(_PATIENCE_SECONDS):
                    # Of several faults, the first in the order of the files is named, as in one process.
                    root = next((f for *_, f in tasks if f.exception(_PATIENCE_SECONDS)), root)
                return result_of(root, _FETCH_SECONDS)
            except TimeoutError:
                if all(future.done() for *_, future in tasks) and root.status == "error":
                    raise

    def _submitted(
        self, job: Any, numbers: list[int], threads: dict[str, int]
    ) -> list[tuple[str, list[int], Any]]:
        """A task for each thread of each worker. Shares that are being read again are left for later."""
        holders, held = self._client.who_has([self._shares[number] for number in numbers]), defaultdict(list)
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
                tasks.append(
                    (worker, chosen, self._client.submit(_visit, *arguments, workers=[worker], pure=False))
                )
        return tasks

    def _tree(self, futures: Sequence[Any]) -> Any:
        while len(futures) > 1:
            groups = (futures[i : i + _BRANCHES] for i in range(0, len(futures), _BRANCHES))
            futures = [self._client.submit(merge, *group, priority=1) for group in groups]
        return futures[0]


def open_sample(plan: Plan, client: Any = None, already_read: Sample | None = None) -> Sample:
    """The tracks of a plan with its further samples, on a cluster if there is a `client`."""

    samples: dict[int, Sample] = {}
    if client is None and already_read is None:
        # Further samples of the same files share their decompression.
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
