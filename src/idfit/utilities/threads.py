"""How many threads a process may use, and how nested work shares them."""

from __future__ import annotations

import functools
import math
import os
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path
from typing import Any, TypeVar

_worker = threading.local()

Piece = TypeVar("Piece")
Result = TypeVar("Result")

# OPENBLAS_NUM_THREADS and MKL_NUM_THREADS are not among them: each speaks for its library alone.
_THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OMP_THREAD_LIMIT",
    "NUMBA_NUM_THREADS",
    "ROOT_MAX_THREADS",
    "SLURM_CPUS_PER_TASK",
    "NSLOTS",
)


def cores() -> int:
    """The number of threads that this process should keep busy.

    That is ``IDFIT_THREADS`` if it is set. Otherwise it is the least of the cores that the process may
    run on, the CPU quota of its cgroup, and the usual thread variables of OpenMP and batch systems.
    A worker of a `dividing_pool` has only its share of them.
    """
    if chosen := getattr(_worker, "threads", 0) or _count_in("IDFIT_THREADS"):
        return chosen
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min(filter(None, [allowed, cgroup_quota(), *map(_count_in, _THREAD_VARIABLES)]))


def dividing_pool(workers: int, threads: int) -> ThreadPoolExecutor:
    """A pool whose workers together keep so many `threads` busy, or one each if those are fewer."""
    shares = [max(1, (threads + i) // workers) for i in range(workers)]
    return ThreadPoolExecutor(workers, "idfit", lambda: setattr(_worker, "threads", shares.pop()))


def in_threads(work: Callable[[Piece], Result], pieces: Iterable[Piece], most: int = 8) -> list[Result]:
    """The work on each piece, in up to `most` threads.

    Work that is itself in such a thread starts none, until the last pieces leave some of them idle.
    """
    pieces, spare = list(pieces), getattr(_worker, "spare", cores)()
    threads, finished = min(spare, most, len(pieces)), list[None]()
    if threads < 2:
        return list(map(work, pieces))

    def shared(piece: Piece) -> Result:
        _worker.spare = lambda: max(1, threads // (len(pieces) - len(finished)))
        try:
            return work(piece)
        finally:
            finished.append(None)

    with dividing_pool(threads, threads) as pool:
        return list(pool.map(shared, pieces))


def side_by_side(parallel: Callable[[], Piece], serial: Callable[[], Result]) -> tuple[Piece, Result]:
    """The outcomes of two works. The `serial` one has a single thread until the other ends."""
    threads, before = cores(), getattr(_worker, "spare", cores)
    with dividing_pool(1, threads - 1) as pool:
        running = pool.submit(parallel)
        _worker.spare = lambda: before() if running.done() else 1
        try:
            found = serial()
        finally:
            _worker.spare = before
        return running.result(), found


@contextmanager
def in_background(work: Callable[[], Result]) -> Iterator[Future[Result]]:
    """Do work that holds the GIL in the gaps that the block's own threads leave. The block's end awaits it.

    Meanwhile the GIL changes hands quickly in the whole process, or each short kernel would wait 5 ms for it.
    """

    def yielding() -> Result:
        before = sys.getswitchinterval()
        sys.setswitchinterval(1e-4)
        try:
            return work()
        finally:
            sys.setswitchinterval(before)

    with dividing_pool(1, 1) as pool:
        yield pool.submit(yielding)


class cached_property(functools.cached_property[Result]):  # noqa: TID251
    """That of `functools` without its lock, by which Python 3.11 computes it for one instance at a time."""

    def __init__(self, function: Callable[[Any], Result]) -> None:
        super().__init__(function)
        self.lock = nullcontext()


def _count_in(variable: str) -> int:
    """OpenMP allows a list, whose first number is for the outermost level. 0 stands for none."""
    text = os.environ.get(variable, "").partition(",")[0].strip()
    return int(text) if text.isdecimal() else 0


@functools.cache
def cgroup_quota(root: Path = Path("/")) -> int | None:
    """The CPUs that the cgroup of this process and those above it allow, rounded up; None if unlimited."""
    quotas, mount, lines = [], root / "sys/fs/cgroup", []
    with suppress(OSError):
        lines = (root / "proc/self/cgroup").read_text().splitlines()
    for _, controllers, name in (line.split(":", 2) for line in lines if line.count(":") >= 2):
        if controllers and "cpu" not in controllers.split(","):
            continue
        files = ("cpu.cfs_quota_us", "cpu.cfs_period_us") if controllers else ("cpu.max",)
        group = Path(name.lstrip("/"))
        for folder in (mount / controllers / each for each in (group, *group.parents)):
            with suppress(OSError, ValueError):
                quota, period = map(int, " ".join((folder / file).read_text() for file in files).split())
                quotas += [math.ceil(quota / period)] if quota > 0 else []
    return min(quotas, default=None)


@contextmanager
def thread_limit(threads: int | None) -> Iterator[None]:
    """Have `cores`, and the libraries that are loaded within the block, keep to a number of threads.

    With None the number is that of `cores`. BLAS gets one thread unless the user says otherwise, since
    our own threads fill the cores.
    """
    if threads is not None and threads < 1:
        raise ValueError(f"the number of threads must be at least 1, not {threads}")
    count = threads or cores()
    wanted = {"IDFIT_THREADS": count, "OMP_NUM_THREADS": count}
    wanted |= {name: min(_count_in(name) or 1, count) for name in ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")}
    before = {name: os.environ.get(name) for name in wanted}
    os.environ.update({name: str(value) for name, value in wanted.items()})
    try:
        yield
    finally:
        for name, value in before.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value
