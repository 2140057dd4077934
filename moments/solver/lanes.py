"""Sums over chunks on several threads, whose rounding does not depend on their timing."""

from __future__ import annotations

import operator
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import is_dataclass
from functools import partial, reduce
from typing import Any, TypeVar

import numpy as np

from idfit.utilities import cores

Chunk = TypeVar("Chunk")
Total = TypeVar("Total")
_THREAD_BYTES = 1 << 28


def _in_lanes(tasks: Iterable[tuple[int, Callable[[], None]]], threads: int, ahead: int) -> None:
    """Each task in the thread that it names, in order, with at most `ahead` of them waiting.

    With one core, all are done in the caller's thread.
    """
    if cores() == 1:
        for _, task in tasks:
            task()
        return
    pending: deque[Future[None]] = deque()
    with ExitStack() as stack:
        lanes = [stack.enter_context(ThreadPoolExecutor(1)) for _ in range(threads)]
        for lane, task in tasks:
            pending.append(lanes[lane].submit(task))
            if len(pending) > ahead:
                pending.popleft().result()
        for future in pending:
            future.result()


def _bytes_of(total: Any) -> int:
    if is_dataclass(total):
        return sum(map(_bytes_of, vars(total).values()))
    return total.nbytes if isinstance(total, np.ndarray) else 0


def accumulate(
    chunks: Iterable[Chunk], empty: Callable[[], Total], add: Callable[[Chunk, Total], None]
) -> Total:
    """Give the chunks to the threads in turn. Each adds to its own dataclass; those merge with `+`."""
    totals = [empty()]
    threads = max(1, min(cores(), _THREAD_BYTES // max(_bytes_of(totals[0]), 1)))

    def tasks() -> Iterator[tuple[int, Callable[[], None]]]:
        for i, chunk in enumerate(chunks):
            if 0 < i < threads:
                totals.append(empty())
            yield i % threads, partial(add, chunk, totals[i % threads])

    _in_lanes(tasks(), threads, threads)
    return reduce(operator.iadd, totals)
