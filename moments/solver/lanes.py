"""Sums over chunks on several threads, whose rounding does not depend on their timing."""

from __future__ import annotations

import operator
from collections import deque
from collections.abc import Callable, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack
from functools import reduce
from typing import TypeVar

import numpy as np

from idfit.moments.weights.track_factors import ChunkLike
from idfit.utilities import cores

Total = TypeVar("Total")
_THREAD_BYTES = 1 << 28


def accumulate(
    chunks: Iterable[ChunkLike], empty: Callable[[], Total], add: Callable[[ChunkLike, Total], None]
) -> Total:
    """Give the chunks to the threads in turn. Each adds to its own dataclass; those merge with `+`."""
    totals = [empty()]
    size = sum(part.nbytes for part in vars(totals[0]).values() if isinstance(part, np.ndarray))
    threads = max(1, min(cores(), _THREAD_BYTES // max(size, 1)))
    pending: deque[Future[None]] = deque()
    with ExitStack() as stack:
        lanes = [stack.enter_context(ThreadPoolExecutor(1)) for _ in range(threads)]
        for i, chunk in enumerate(chunks):
            if 0 < i < threads:
                totals.append(empty())
            pending.append(lanes[i % threads].submit(add, chunk, totals[i % threads]))
            if len(pending) > threads:
                pending.popleft().result()
        for future in pending:
            future.result()
    return reduce(operator.iadd, totals)
