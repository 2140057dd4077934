"""Processes that are idfit's alone: the command itself, and helpers for work that the GIL would hold up."""

from __future__ import annotations

import ctypes
import gc
import pickle
import pkgutil
import signal
import subprocess
import sys
import threading
from contextlib import suppress
from typing import Any

from idfit.utilities.threads import cores

OWN_PROCESS = threading.Event()
"""Set if this process is the command `idfit` or its helper, and not a user's program."""

_HEAP_BYTES = 2**28
_HELPER = "import sys; sys.path[:] = sys.argv[2:]; from idfit.utilities.processes import serve; serve()"


def own_process() -> None:
    """Make the settings that would be intrusive in a user's program.

    The libraries make a great many lasting objects as they load, which by default the garbage collector goes
    through again and again. Fresh pages from the system cost several times as much as freed ones, so glibc
    keeps one heap for all threads and all but huge arrays.
    """
    gc.set_threshold(1_000_000, 50, 100)
    trim_threshold, mmap_threshold, arena_max = -1, -3, -8
    with suppress(AttributeError, OSError, TypeError):
        set_option = ctypes.CDLL(None).mallopt
        set_option(arena_max, 1)
        # Older versions refuse this threshold, and then keep their own.
        if set_option(mmap_threshold, _HEAP_BYTES):
            set_option(trim_threshold, 2 * _HEAP_BYTES)
    OWN_PROCESS.set()


class Helper:
    """A second process that answers calls, one at a time. Any error in a call means that it has stopped."""

    def __init__(self, maker: str) -> None:
        command = [sys.executable, "-c", _HELPER, maker, *sys.path]
        pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        self.process: Any = subprocess.Popen(command, stderr=subprocess.DEVNULL, **pipes)
        self.ready = False

    @classmethod
    def started(cls, maker: str) -> Helper | None:
        """`maker`, as ``module:function``, prepares the helper and returns the function that answers.

        Only the command line has helpers, since in a user's program `sys.executable` may be no Python.
        """
        with suppress(OSError):
            if OWN_PROCESS.is_set() and cores() > 1 and sys.executable:
                return cls(maker)
        return None

    def wait_until_ready(self) -> None:
        self.ready = self.ready or pickle.load(self.process.stdout)

    def __call__(self, *arguments: Any) -> Any:
        self.wait_until_ready()
        pickle.dump(arguments, self.process.stdin, protocol=5)
        self.process.stdin.flush()
        return pickle.load(self.process.stdout)

    def close(self) -> None:
        with suppress(OSError), self.process:
            self.process.kill()


def serve() -> None:
    """The life of a helper. It ends with its input, and leaves an interrupt to the process that it helps."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    own_process()
    answers, sys.stdout = sys.stdout.buffer, sys.stderr
    respond, answer = pkgutil.resolve_name(sys.argv[1])(), True
    while True:
        answers.write(pickle.dumps(answer))
        answers.flush()
        answer = respond(*pickle.load(sys.stdin.buffer))
