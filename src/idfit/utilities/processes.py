"""Settings for a process that is idfit's alone. They would be intrusive in a user's program."""

from __future__ import annotations

import ctypes
import gc
import threading
from contextlib import suppress

OWN_PROCESS = threading.Event()
"""Set if this process is the command `idfit` or one of its workers."""

_HEAP_BYTES = 2**28
# The numbers of glibc's options.
_TRIM_THRESHOLD = -1
_MMAP_THRESHOLD = -3
_ARENA_MAX = -8


def own_process() -> None:
    """Tune the garbage collector and the allocator; docs/performance.md has what that saves.

    The libraries make a great many lasting objects as they load, which by default the garbage collector goes
    through again and again. Fresh pages from the system cost several times as much as freed ones, so glibc
    keeps one heap for all threads and all but huge arrays.
    """
    gc.set_threshold(1_000_000, 50, 100)
    with suppress(AttributeError, OSError, TypeError):
        set_option = ctypes.CDLL(None).mallopt
        set_option(_ARENA_MAX, 1)
        # Older versions refuse this threshold, and then keep their own.
        if set_option(_MMAP_THRESHOLD, _HEAP_BYTES):
            set_option(_TRIM_THRESHOLD, 2 * _HEAP_BYTES)
    OWN_PROCESS.set()
