"""Digests of everything that a result depends on: settings, arrays, files and the code."""

from __future__ import annotations

import functools
import hashlib
import json
import os
import pickle
import sys
import uuid
from collections.abc import Iterator, Mapping
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np
import xxhash

from idfit.events.errors import InputError
from idfit.events.formats.files import is_remote, resolve
from idfit.events.reading.containers import friend_files
from idfit.events.source import Source
from idfit.scaling.fingerprints import content_identity

_LIBRARIES = ("numpy", "scipy", "iminuit", "boost_histogram", "uproot", "awkward", "numba", "pyarrow")
_FILE_KEYS = ("file", "files", "event_files", "friend_files")
_END_BYTES = 2**16


def digest(*parts: Any) -> str:
    """Hash JSON types, paths and arrays. The order of keys counts, as that of species and cells does."""

    def other(value: Any) -> Any:
        if isinstance(value, np.ndarray):
            return [
                value.dtype.str,
                value.shape,
                xxhash.xxh3_128(np.ascontiguousarray(value).data).hexdigest(),
            ]
        return repr(value)

    return hashlib.sha256(json.dumps(parts, default=other).encode()).hexdigest()[:32]


@functools.cache
def code_identity() -> str:
    """Hash idfit's source text, which a version number does not pin down, and the libraries' versions."""
    from importlib.metadata import version

    return digest(source_identity(Path(__file__).parents[2]), sys.version, list(map(version, _LIBRARIES)))


def source_identity(package: Path) -> str:
    """Hash the Python files of a package, those in linked folders included."""
    paths = (Path(folder, name) for folder, _, names in os.walk(package, followlinks=True) for name in names)
    texts = hashlib.sha256()
    for path in sorted(path for path in paths if path.suffix == ".py"):
        texts.update(path.read_bytes())
    return texts.hexdigest()


def file_identity(name: str) -> Any:
    """What changes when a file does, short of reading all of it.

    A rewrite that keeps the size and restores the time of modification still moves the time of the last
    status change. The first and last bytes cover file systems whose clocks are coarse.
    """
    if is_remote(name):
        return [name, content_identity(name) or uuid.uuid4().hex]
    try:
        with open(name, "rb") as file:
            status, ends = os.fstat(file.fileno()), hashlib.sha256(file.read(_END_BYTES))
            file.seek(max(_END_BYTES, status.st_size - _END_BYTES))
            ends.update(file.read())
    except OSError as error:
        return [name, error.strerror]
    return [name, status.st_size, status.st_mtime_ns, status.st_ctime_ns, status.st_ino, ends.hexdigest()]


def memory_identity(value: Any) -> str:
    """Hash any value in memory. The pickle is only hashed, never stored or read."""
    state = hashlib.sha256()
    try:
        pickle.Pickler(SimpleNamespace(write=state.update), protocol=5).dump(value)
    except (pickle.PicklingError, TypeError, AttributeError, BufferError):
        return uuid.uuid4().hex
    return state.hexdigest()


class Inputs:
    """The identities of the files that a study reads, each taken once."""

    def __init__(self, base: Path) -> None:
        self._base = base
        self._seen: dict[str, Any] = {}
        self._friends: dict[str, tuple[str, ...]] = {}

    def of_file(self, name: str | Path) -> Any:
        if (name := str(name)) not in self._seen:
            self._seen[name] = file_identity(name)
        return self._seen[name]

    def of_friends(self, source: Source) -> list[Any]:
        """Return the identities of the files that a source's trees refer to, which no config names."""
        if (key := digest(source.files, source.trees, source.friends)) not in self._friends:
            self._friends[key] = friend_files(source)
        return [self.of_file(name) for name in self._friends[key]]

    def named_in(self, settings: Any) -> Iterator[Any]:
        """Yield the identities of all files in a part of the config, with globs and lists expanded."""
        if not isinstance(settings, Mapping):
            return
        for key, value in settings.items():
            if key in _FILE_KEYS and value and not isinstance(value, Mapping):
                try:
                    names = resolve([value] if isinstance(value, str) else value, self._base)
                except InputError as error:
                    yield str(error)
                else:
                    yield [self.of_file(name) for name in names]
            else:
                yield from self.named_in(value)

    def changed(self) -> list[str]:
        """The local files that are no longer as they were."""
        return [
            name for name, was in self._seen.items() if not is_remote(name) and file_identity(name) != was
        ]
