"""The bytes of a file, on a disk or behind a URL.

A failure to fetch bytes says nothing about the file, so it is never an `UnreadableError`.
"""

from __future__ import annotations

import io
import os
import re
import threading
import weakref
from bisect import bisect_right
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import IO, Any

from idfit.events.errors import InputError, cause_of

Range = tuple[int, int]

_PACKAGES = {"root": "fsspec-xrootd", "roots": "fsspec-xrootd", "s3": "s3fs", "gs": "gcsfs", "gcs": "gcsfs"}
# Ranges that are closer than this are fetched in one request.
_GAP = 2**15
_BUFFER = 2**16


def is_remote(name: str) -> bool:
    return re.match(r"[a-z][a-z0-9+]+://", name) is not None


@contextmanager
def _accessing(name: str) -> Iterator[None]:
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:  # Each protocol has its own errors.
        cause = "there is no such file" if isinstance(error, FileNotFoundError) else cause_of(error)
        check = "the URL and the server" if is_remote(name) else "its permissions and its storage"
        raise InputError(f"{name} cannot be accessed ({cause}); check {check}, and try again") from error


class Storage:
    """An open file, of which any thread may read ranges."""

    name: str
    size: int

    def read(self, ranges: Sequence[Range]) -> list[Any]:
        """The bytes of each range, as far as it lies within the file."""
        inside = [
            (min(max(0, start), self.size), min(max(0, start, stop), self.size)) for start, stop in ranges
        ]
        with _accessing(self.name):
            return self._read(inside)

    def _read(self, ranges: list[Range]) -> list[Any]:
        raise NotImplementedError

    def close(self) -> None:
        """Release the file."""


class _Local(Storage):
    """Plain reads. The pages of a mapped file would count towards the memory limit of a batch job."""

    def __init__(self, name: str) -> None:
        self.name, self._lock = name, threading.Lock()
        self._file = open(name, "rb")  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        self.size = self._file.seek(0, io.SEEK_END)

    def _read(self, ranges: list[Range]) -> list[Any]:
        return [self._range(start, stop - start) for start, stop in ranges]

    def _range(self, start: int, size: int) -> bytes:
        """Threads read side by side where the system allows it. The plain read mends a short one."""
        if hasattr(os, "pread") and len(data := os.pread(self._file.fileno(), size, start)) == size:
            return data
        with self._lock:
            self._file.seek(start)
            return self._file.read(size)

    def close(self) -> None:
        self._file.close()


class _Remote(Storage):
    """A file behind any protocol that fsspec knows."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.system, self.path = _file_system(name)
        size = self.system.size(self.path)
        if size is None:
            raise self._no_ranges()
        self.size = size

    def _no_ranges(self) -> InputError:
        return InputError(
            f"the server of {self.name} does not send parts of a file (byte ranges); download the file, and "
            "name the copy"
        )

    def _read(self, ranges: list[Range]) -> list[Any]:
        from fsspec.utils import merge_offset_ranges

        wanted = [(start, stop) for start, stop in ranges if stop > start]
        if not wanted:
            return [b""] * len(ranges)
        firsts, lasts = map(list, zip(*wanted, strict=True))
        paths, starts, stops = merge_offset_ranges([self.path] * len(wanted), firsts, lasts, max_gap=_GAP)
        parts = self.system.cat_ranges(paths, starts, stops)
        for part, start, stop in zip(parts, starts, stops, strict=True):
            if isinstance(part, Exception):
                raise part
            if len(part) != stop - start:
                raise self._no_ranges() if len(part) > stop - start else OSError("the transfer broke off")
        owners = (max(bisect_right(starts, start) - 1, 0) for start, _ in ranges)
        return [
            memoryview(parts[owner])[start - starts[owner] : stop - starts[owner]]
            for owner, (start, stop) in zip(owners, ranges, strict=True)
        ]


def _file_system(name: str) -> tuple[Any, str]:
    import fsspec

    protocol = name.partition("://")[0]
    try:
        fsspec.get_filesystem_class(protocol)
    except (ImportError, ValueError) as error:
        package = _PACKAGES.get(protocol)
        remedy = f"`pip install {package}`" if package else f"fsspec says: {cause_of(error)}"
        remedy += " (with the package xrootd)" * protocol.startswith("root")
        raise InputError(f"{name} needs a package for {protocol}:// that is missing; {remedy}") from None
    return fsspec.core.url_to_fs(name)


def open_storage(name: str) -> Storage:
    """Open a path or a URL."""
    with _accessing(name):
        return _Remote(name) if is_remote(name) else _Local(name)


class _Stream(io.RawIOBase):
    def __init__(self, storage: Storage) -> None:
        self._storage, self._position = storage, 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._position = offset + (0, self._position, self._storage.size)[whence]
        return self._position

    def readinto(self, buffer: Any) -> int:
        (data,) = self._storage.read([(self._position, self._position + len(buffer))])
        buffer[: len(data)] = data
        self._position += len(data)
        return len(data)


def open_binary(name: str, buffer: int = _BUFFER) -> IO[bytes]:
    """A path or a URL as a seekable file. Each request for a URL fetches at least `buffer` bytes."""
    if is_remote(name):
        return io.BufferedReader(_Stream(open_storage(name)), buffer)
    with _accessing(name):
        return open(name, "rb")
