"""Small tools that every stage may use. They know nothing of physics."""

from __future__ import annotations

import difflib
import functools
import hashlib
import io
import itertools
import logging
import math
import os
import pickle
import sys
import tempfile
import threading
import uuid
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path
from types import FunctionType, ModuleType
from typing import Any, TypeVar

logger = logging.getLogger(__name__)

_worker = threading.local()
OWN_PROCESS = threading.Event()
"""Set if this process is the command `idfit`, and not a user's program."""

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


class cached_property(functools.cached_property[Result]):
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


def nearest(name: str, known: Iterable[str]) -> str | None:
    """The known name that is closest to a mistyped one, ignoring case and any dotted prefix."""

    def likeness(other: str) -> tuple[float, float]:
        whole, last = (
            difflib.SequenceMatcher(None, name.lower(), form).ratio()
            for form in (other.lower(), other.lower().rpartition(".")[2])
        )
        return max(whole, last), whole

    return max(known, key=likeness, default=None)


def did_you_mean(name: str, known: Iterable[str]) -> str:
    """The end of a message about an unknown name; empty if no name is known."""
    closest = nearest(name, known)
    return "" if closest is None else f"; did you mean '{closest}'?"


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a scratch path that replaces `path` only if the block ends without an error."""
    path.parent.mkdir(parents=True, exist_ok=True)
    scratch = path.with_name(f".{path.stem}.{uuid.uuid4().hex[:8]}{path.suffix}")
    try:
        yield scratch
        with scratch.open("rb+") as file:
            os.fsync(file.fileno())
        scratch.replace(path)
    finally:
        scratch.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    """Write a file whole or not at all."""
    with replacing(path) as scratch:
        scratch.write_text(text, encoding="utf-8", newline="")


def kernel(function: Callable[..., Any] | None = None, **options: Any) -> Any:
    """A decorator like `numba.njit`, whose code releases the GIL and is kept on disk where that is possible.

    numba's ``cache=True`` stops a run that has nowhere to write, and its index can pair a signature with
    the code of another when several processes compile at once.
    """
    if function is None:
        return functools.partial(kernel, **options)
    import numba

    if OWN_PROCESS.is_set():  # No kernel needs the extensions of other libraries, which are slow to load.
        numba.core.entrypoints._already_initialized = True  # noqa: SLF001
    compiled = numba.njit(**{"nogil": True, **options})(function)
    compiled._cache = _KernelCache(function)  # noqa: SLF001
    return compiled


@functools.cache
def _use_fresh_symbols() -> None:
    """Have the code that this process compiles share no symbol with code that another has stored.

    numba tells functions of one name apart by a counter that starts at 1 in every process. So the sort
    of one stored kernel could get the name of another's argsort, and run in its place.
    """
    from numba.core.bytecode import FunctionIdentity

    FunctionIdentity._unique_ids = itertools.count(2**48 + uuid.uuid4().int % 2**48)  # noqa: SLF001


def _inlined(function: Any, seen: set[Any]) -> Iterator[bytes]:
    """What a kernel's code takes in from outside: constants, and the source of the kernels that it calls."""
    names = function.__code__.co_names
    found = [function.__globals__.get(name) for name in names]
    ours = [each for each in found if isinstance(each, ModuleType) and each.__name__.startswith("idfit.")]
    for value in (*found, *(vars(module).get(name) for module in ours for name in names)):
        if isinstance(value, int | float):
            yield repr(value).encode()
        elif isinstance(called := getattr(value, "__wrapped__", None), FunctionType) and called not in seen:
            seen.add(called)
            with suppress(OSError):
                yield Path(called.__code__.co_filename).read_bytes()
            yield from _inlined(called, seen)


class _KernelUnpickler(pickle.Unpickler):
    """Stored code names each part of numba that it was compiled from, and runs without those slow imports."""

    def find_class(self, module: str, name: str) -> Any:
        found = super().find_class(module, name)
        if name != "_rebuild_env":
            return found
        return lambda source, *rest: found(source if source in sys.modules else "numba", *rest)


class _KernelCache:
    """One file for each signature, named by all that its code depends on, and checked when it is read."""

    def __init__(self, function: Any) -> None:
        self._function, self._source = function, Path(function.__code__.co_filename)
        self.cache_path = str(self._source.with_name("__pycache__"))
        self._text = None
        with suppress(OSError):
            self._text = self._source.read_bytes()

    def _folders(self) -> Iterator[Path]:
        if chosen := os.environ.get("NUMBA_CACHE_DIR"):
            yield Path(chosen, "idfit")
        else:
            yield Path(self.cache_path)
        if (home := Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))).is_absolute():
            yield home / "idfit"
        if hasattr(os, "getuid"):
            with suppress(OSError):
                folder = Path(tempfile.gettempdir(), f"idfit-kernels-{os.getuid()}")
                folder.mkdir(0o700, exist_ok=True)
                # The files hold machine code, so nobody else may be able to put one there.
                if (status := folder.lstat()).st_uid == os.getuid() and not status.st_mode & 0o077:
                    yield folder

    def _name(self, signature: Any, codegen: Any) -> str:
        import numba
        from numba.core.serialize import dumps

        function = self._function
        closed = dumps([cell.cell_contents for cell in function.__closure__ or ()])
        setting = (function.__module__, function.__code__.co_firstlineno, signature, codegen.magic_tuple())
        versions = (numba.__version__, sys.version, numba.config.BOUNDSCHECK)
        key = hashlib.sha256(repr((setting, versions)).encode() + closed + (self._text or b""))
        key.update(b"".join(_inlined(function, {function})))
        return f"{self._source.stem}.{function.__name__}.{key.hexdigest()[:28]}.kernel"

    def load_overload(self, signature: Any, context: Any) -> Any:
        from numba.core.compiler import CompileResult
        from numba.core.runtime import rtsys

        # Stored code needs only the runtime. numba's own cache loads the whole compiler, which is slow.
        rtsys.initialize(context)
        name = self._name(signature, context.codegen())
        for folder in self._folders() if self._text else ():
            with suppress(OSError):
                content = (folder / name).read_bytes()
                if hashlib.sha256(content[32:]).digest() == content[:32]:
                    stored = _KernelUnpickler(io.BytesIO(content[32:])).load()
                    return CompileResult._rebuild(context, *stored)  # noqa: SLF001
        _use_fresh_symbols()
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        from numba.core.serialize import dumps

        if not self._text or result.library.has_dynamic_globals or result.lifted:
            return
        name, content = self._name(signature, result.codegen), dumps(result._reduce())  # noqa: SLF001
        for folder in self._folders():
            with suppress(OSError):
                with replacing(folder / name) as scratch:
                    scratch.write_bytes(hashlib.sha256(content).digest() + content)
                return
        logger.info("No folder takes the compiled %s; set NUMBA_CACHE_DIR to save time", name)

    def flush(self) -> None:
        """numba asks for this to compile afresh; an edit of the source does that here."""
