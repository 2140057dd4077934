"""An ordered map and reduce on threads. The results do not depend on their timing."""

from __future__ import annotations

import functools
import operator
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import nullcontext
from contextvars import copy_context
from dataclasses import is_dataclass
from typing import Any, TypeVar

from idfit.utilities.cpus import allowed_cores

Piece = TypeVar("Piece")
Result = TypeVar("Result")

# Beyond this many threads, the interpreter lock is the limit.
_MOST_THREADS = 16
# The memory for the totals of all threads in `accumulate`.
_TOTAL_BYTES = 2**28
_worker = threading.local()


def cores() -> int:
    """Return how many threads the caller may keep busy: all allowed ones, or its share within a map."""
    return getattr(_worker, "threads", 0) or allowed_cores()


def ordered_map(
    work: Callable[[Piece], Result], pieces: Iterable[Piece], *, threads: int | None = None, ahead: int = 0
) -> Generator[Result, None, None]:
    """Apply `work` to each piece like `map`, but on several `threads`, which share the caller's `cores`.

    A piece is started only once the result that came `ahead` places before it has been taken. That bounds the
    memory. By default there is a thread for each core, and two pieces are in flight for each thread.
    """
    available = cores()
    if threads is None:
        threads = min(available, _MOST_THREADS)
    if threads < 2:
        yield from map(work, pieces)
        return
    shares = [max((available + number) // threads, 1) for number in range(threads)]
    pool = ThreadPoolExecutor(
        max_workers=threads,
        thread_name_prefix="idfit",
        initializer=lambda: setattr(_worker, "threads", shares.pop()),
    )
    running: deque[Future[Result]] = deque()
    try:
        for piece in pieces:
            if len(running) == (ahead or 2 * threads + 1):
                yield running.popleft().result()
            running.append(pool.submit(copy_context().run, work, piece))
        while running:
            yield running.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)


def in_threads(work: Callable[[Piece], Result], pieces: Iterable[Piece], most: int = 8) -> list[Result]:
    """Return the result of the work on each piece, in order, using up to `most` threads."""
    pieces = list(pieces)
    return list(ordered_map(work, pieces, threads=min(cores(), most, len(pieces)), ahead=len(pieces)))


def _bytes_of(total: Any) -> int:
    if is_dataclass(total):
        return sum(map(_bytes_of, vars(total).values()))
    return getattr(total, "nbytes", 0)


def accumulate(
    pieces: Iterable[Piece], empty: Callable[[], Result], add: Callable[[Piece, Result], object]
) -> Result:
    """Sum over all pieces, with one running total for each thread.

    `empty` makes a total, `add` adds one piece to a total in place, and totals merge with `+`. The pieces go
    to the totals in turn, so the rounding is the same in every run.
    """
    totals = [empty()]
    totals_in_memory = _TOTAL_BYTES // max(_bytes_of(totals[0]), 1)
    threads = max(1, min(cores(), _MOST_THREADS, totals_in_memory))

    def with_totals() -> Iterator[tuple[Piece, Result]]:
        for number, piece in enumerate(pieces):
            if 0 < number < threads:
                totals.append(empty())
            yield piece, totals[number % threads]

    # With only one piece in flight for each total, no two threads write to the same one.
    for _ in ordered_map(lambda pair: add(*pair), with_totals(), threads=threads, ahead=threads):
        pass
    return functools.reduce(operator.iadd, totals)


class cached_property(functools.cached_property[Result]):  # noqa: TID251
    """`functools.cached_property` without the lock by which Python 3.11 computes one instance at a time."""

    def __init__(self, function: Callable[[Any], Result]) -> None:
        super().__init__(function)
        self.lock = nullcontext()
