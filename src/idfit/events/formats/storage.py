"""The bytes of a file, on a disk or behind a URL.

A failure to fetch bytes says nothing about the file, so it is never an `UnreadableError`.
"""

from __future__ import annotations

import io
import os
import threading
import weakref
from bisect import bisect_right
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import lru_cache
from typing import IO, Any

from idfit.events.errors import InputError, cause_of
from idfit.events.formats.remote import file_system, is_remote, retried

Range = tuple[int, int]

# Ranges that are closer than this are fetched in one request.
_GAP = 2**15
_BUFFER = 2**16
_CACHED_BLOCKS = 64


@contextmanager
def accessing(name: str) -> Iterator[None]:
    """Turn any failure to reach a file into an `InputError`."""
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
        """Return the bytes of each range (start, stop), as far as it lies within the file."""
        inside = [
            (min(max(0, start), self.size), min(max(0, start, stop), self.size)) for start, stop in ranges
        ]
        with accessing(self.name):
            return self._read(inside)

    def _read(self, ranges: list[Range]) -> list[Any]:
        raise NotImplementedError

    def close(self) -> None:
        """Release the file."""


class _Local(Storage):
    """A file on a disk. It is not mapped, since mapped pages count towards a batch job's memory limit."""

    def __init__(self, name: str) -> None:
        self.name = name
        self._lock = threading.Lock()
        self._file = open(name, "rb")  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        self.size = self._file.seek(0, io.SEEK_END)

    def _read(self, ranges: list[Range]) -> list[Any]:
        return [self._range(start, stop - start) for start, stop in ranges]

    def _range(self, start: int, size: int) -> bytes:
        """Read with pread, which needs no lock. Use a plain read if pread is absent or gives too little."""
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
        self.system, self.path = file_system(name)
        # Some servers answer nothing but requests for a range. This one stands for the whole file.
        options = {"headers": {"Range": f"bytes=0-{2**48}"}} if name.startswith("http") else {}
        size = retried(name, lambda: self.system.info(self.path, **options))["size"]
        if size is None:
            raise self._no_ranges()
        self.size = size
        self._cached_block = lru_cache(_CACHED_BLOCKS)(self._block)

    def _no_ranges(self) -> InputError:
        return InputError(
            f"the server of {self.name} does not send parts of a file (byte ranges); download the file, and "
            "name the copy"
        )

    def _fetch(self, starts: list[int], stops: list[int]) -> list[bytes]:
        """Request these ranges of bytes from the server."""

        def request() -> list[bytes]:
            parts = self.system.cat_ranges([self.path] * len(starts), starts, stops)
            for part, start, stop in zip(parts, starts, stops, strict=True):
                if isinstance(part, Exception):
                    raise part
                if len(part) > stop - start:
                    raise self._no_ranges()
                if len(part) < stop - start:
                    raise OSError("the transfer broke off")
            return list(parts)

        return retried(self.name, request)

    def _block(self, number: int) -> bytes:
        return self._fetch([number * _BUFFER], [min((number + 1) * _BUFFER, self.size)])[0]

    def _from_blocks(self, start: int, stop: int) -> bytes:
        first, last = start // _BUFFER, (stop - 1) // _BUFFER
        content = b"".join(map(self._cached_block, range(first, last + 1)))
        return content[start - first * _BUFFER : stop - first * _BUFFER]

    def _read(self, ranges: list[Range]) -> list[Any]:
        from fsspec.utils import merge_offset_ranges

        wanted = [(start, stop) for start, stop in ranges if stop > start]
        if not wanted:
            return [b""] * len(ranges)
        firsts, lasts = map(list, zip(*wanted, strict=True))
        _, starts, stops = merge_offset_ranges([self.path] * len(wanted), firsts, lasts, max_gap=_GAP)
        if len(starts) == 1 and stops[0] - starts[0] < _BUFFER:
            # Headers and small baskets come one by one, and mostly beside the previous one.
            parts = [self._from_blocks(starts[0], stops[0])]
        else:
            parts = self._fetch(starts, stops)
        owners = (max(bisect_right(starts, start) - 1, 0) for start, _ in ranges)
        return [
            memoryview(parts[owner])[start - starts[owner] : stop - starts[owner]]
            for owner, (start, stop) in zip(owners, ranges, strict=True)
        ]

    def close(self) -> None:
        self._cached_block.cache_clear()


def open_storage(name: str) -> Storage:
    """Open a path or a URL."""
    with accessing(name):
        return _Remote(name) if is_remote(name) else _Local(name)


class _Stream(io.RawIOBase):
    """A seekable binary stream on a `Storage`."""

    def __init__(self, storage: Storage) -> None:
        self._storage = storage
        self._position = 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        origins = (0, self._position, self._storage.size)  # for SEEK_SET, SEEK_CUR and SEEK_END
        self._position = offset + origins[whence]
        return self._position

    def readinto(self, buffer: Any) -> int:
        (data,) = self._storage.read([(self._position, self._position + len(buffer))])
        buffer[: len(data)] = data
        self._position += len(data)
        return len(data)


def open_binary(name: str, buffer: int = _BUFFER) -> IO[bytes]:
    """Open a path or a URL as a seekable file. Each request for a URL fetches at least `buffer` bytes."""
    if is_remote(name):
        return io.BufferedReader(_Stream(open_storage(name)), buffer)
    with accessing(name):
        return open(name, "rb")
