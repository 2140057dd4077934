"""Compiled loops, and the folders in which their code is kept between runs."""

from __future__ import annotations

import functools
import hashlib
import itertools
import logging
import os
import pickle
import sys
import tempfile
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

from idfit.utilities.files import replacing

logger = logging.getLogger(__name__)


def kernel(function: Callable[..., Any] | None = None, **options: Any) -> Any:
    """Compile a function like `numba.njit`, releasing the GIL and keeping the code on disk where possible.

    numba's ``cache=True`` stops a run that has nowhere to write, and its index can pair a signature with
    the code of another when several processes compile at once. Our cache uses private names of numba. If any
    of them is gone, the kernel is compiled in every run.
    """
    if function is None:
        return functools.partial(kernel, **options)
    import numba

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

    first = next(FunctionIdentity._unique_ids) + 2**48 + uuid.uuid4().int % 2**48  # noqa: SLF001
    FunctionIdentity._unique_ids = itertools.count(first)  # noqa: SLF001


def _names_in(code: CodeType) -> list[str]:
    """List the global and attribute names that some code uses, including those of its nested functions."""
    inner = (name for each in code.co_consts if isinstance(each, CodeType) for name in _names_in(each))
    return [*code.co_names, *inner]


def _dependencies(function: Any, seen: set[Any]) -> Iterator[bytes]:
    """Yield what a kernel's code takes from outside: numeric constants, and the source of all it calls."""
    names = _names_in(function.__code__)
    found = [function.__globals__.get(name) for name in names]
    ours = [each for each in found if isinstance(each, ModuleType) and each.__name__.startswith("idfit.")]
    for value in (*found, *(vars(module).get(name) for module in ours for name in names)):
        if isinstance(value, int | float):
            yield repr(value).encode()
        elif isinstance(called := getattr(value, "__wrapped__", value), FunctionType) and called not in seen:
            seen.add(called)
            with suppress(OSError):
                yield Path(called.__code__.co_filename).read_bytes()
            yield from _dependencies(called, seen)


@contextmanager
def _without_cache_if_broken() -> Iterator[None]:
    try:
        yield
    except (AttributeError, ImportError, TypeError) as error:
        logger.info("Compiled code cannot be kept with this version of numba: %r", error)


@functools.cache
def _announce_compiling() -> None:
    logger.warning(
        "idfit is compiling its loops for this machine. That takes up to half a minute, and later runs "
        "reuse them."
    )


class _KernelCache:
    """A replacement for numba's cache, with one file for each signature.

    A file is named by a hash of all that its code depends on. Its first 32 bytes are the SHA-256 of the rest,
    which is checked when it is read.
    """

    def __init__(self, function: Any) -> None:
        self._function = function
        self._source = Path(function.__code__.co_filename)
        self.cache_path = str(self._source.with_name("__pycache__"))
        self._text = None
        with suppress(OSError):
            self._text = self._source.read_bytes()

    def _folders(self) -> Iterator[Path]:
        """Yield the folders that may hold compiled code, the preferred one first."""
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
        closure = dumps([cell.cell_contents for cell in function.__closure__ or ()])
        setting = (function.__module__, function.__code__.co_firstlineno, signature, codegen.magic_tuple())
        versions = (numba.__version__, sys.version, numba.config.BOUNDSCHECK)
        key = hashlib.sha256(repr((setting, versions)).encode() + closure + (self._text or b""))
        key.update(b"".join(_dependencies(function, {function})))
        return f"{self._source.stem}.{function.__name__}.{key.hexdigest()[:28]}.kernel"

    def _read(self, name: str) -> bytes | None:
        """Return the code in the first file of this name whose checksum is right, if there is one."""
        for folder in self._folders():
            with suppress(OSError):
                content = (folder / name).read_bytes()
                checksum, code = content[:32], content[32:]
                if hashlib.sha256(code).digest() == checksum:
                    return code
        return None

    def load_overload(self, signature: Any, context: Any) -> Any:
        """Return the stored code, or None to have numba compile it."""
        with _without_cache_if_broken():
            from numba.core.compiler import CompileResult
            from numba.core.runtime import rtsys

            _use_fresh_symbols()
            # Stored code needs only the runtime. numba's own cache loads the whole compiler, which is slow.
            rtsys.initialize(context)
            name = self._name(signature, context.codegen())
            if self._text and (code := self._read(name)) is not None:
                return CompileResult._rebuild(context, *pickle.loads(code))  # noqa: SLF001
        _announce_compiling()
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        """Store compiled code in the first folder that can be written to."""
        with _without_cache_if_broken():
            from numba.core.serialize import dumps

            _use_fresh_symbols()
            if not self._text or result.library.has_dynamic_globals or result.lifted:
                return
            name = self._name(signature, result.codegen)
            content = dumps(result._reduce())  # noqa: SLF001
            for folder in self._folders():
                with suppress(OSError):
                    with replacing(folder / name) as scratch:
                        scratch.write_bytes(hashlib.sha256(content).digest() + content)
                    return
            logger.info("No folder takes the compiled %s; set NUMBA_CACHE_DIR to save time", name)

    def flush(self) -> None:
        """Do nothing. numba calls this to compile afresh, but here only an edit of the source does that."""
