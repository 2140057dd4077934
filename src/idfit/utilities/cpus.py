"""How many threads this process may use."""

from __future__ import annotations

import functools
import math
import os
import threading
from collections.abc import Iterator
from contextlib import ContextDecorator, ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

# Each BLAS variable limits only its own library, whereas the thread variables limit the whole process.
_BLAS_VARIABLES = ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
_THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OMP_THREAD_LIMIT",
    "NUMBA_NUM_THREADS",
    "ROOT_MAX_THREADS",
    "SLURM_CPUS_PER_TASK",
    "NSLOTS",
)


def allowed_cores() -> int:
    """Return the number of threads that this process should keep busy.

    That is ``IDFIT_THREADS`` if it is set. Otherwise it is the least of the cores that the process may
    run on, the CPU quota of its cgroup, and the usual thread variables of OpenMP and batch systems.
    """
    if chosen := _count_in("IDFIT_THREADS"):
        return chosen
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min(filter(None, [allowed, cgroup_quota(), *map(_count_in, _THREAD_VARIABLES)]))


def _count_in(variable: str) -> int:
    """Return the number of threads in an environment variable, or 0 if it holds none.

    OpenMP allows a list, whose first number is for the outermost level.
    """
    text = os.environ.get(variable, "").partition(",")[0].strip()
    return int(text) if text.isdecimal() else 0


@functools.cache
def cgroup_quota(root: Path = Path("/")) -> int | None:
    """Return the CPUs that this process's cgroup and its parents allow, rounded up, or None if unlimited."""
    mount = root / "sys/fs/cgroup"
    lines = []
    with suppress(OSError):
        lines = (root / "proc/self/cgroup").read_text().splitlines()
    quotas = []
    for _, controllers, name in (line.split(":", 2) for line in lines if line.count(":") >= 2):
        if controllers and "cpu" not in controllers.split(","):
            continue
        # Version 1 of cgroups names its controllers and has two files, and version 2 has one.
        files = ("cpu.cfs_quota_us", "cpu.cfs_period_us") if controllers else ("cpu.max",)
        group = Path(name.lstrip("/"))
        for folder in (mount / controllers / each for each in (group, *group.parents)):
            with suppress(OSError, ValueError):
                quota, period = map(int, " ".join((folder / file).read_text() for file in files).split())
                if quota > 0:
                    quotas.append(math.ceil(quota / period))
    return min(quotas, default=None)


@contextmanager
def thread_limit(threads: int | None) -> Iterator[None]:
    """Have `allowed_cores`, and the libraries that are loaded within the block, keep to a number of threads.

    With None the number is that of `allowed_cores`. BLAS gets one thread unless the user says otherwise,
    since our own threads fill the cores.
    """
    if threads is not None and threads < 1:
        raise ValueError(f"the number of threads must be at least 1, not {threads}")
    count = threads or allowed_cores()
    wanted = {"IDFIT_THREADS": count, "OMP_NUM_THREADS": count}
    wanted |= {name: min(_count_in(name) or 1, count) for name in _BLAS_VARIABLES}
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


class _SingleThreadedBlas(ContextDecorator):
    """A context that keeps BLAS to one thread while any analysis runs, unless the user has set its threads.

    Our own threads fill the cores, and those of BLAS would only spin beside them. The setting belongs to the
    whole process, so it is restored when the last of several concurrent analyses ends.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._restoring = ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if not self._users and not any(map(_count_in, _BLAS_VARIABLES)):
                self._restoring.enter_context(_loaded_libraries().limit(limits=1, user_api="blas"))
            self._users += 1

    def __exit__(self, *exception: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._restoring.close()


@functools.cache
def _loaded_libraries() -> Any:
    import scipy.linalg  # noqa: F401  # SciPy brings its own BLAS, which must be loaded to be found.
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


single_threaded_blas = _SingleThreadedBlas()
