"""How uproot gets the bytes of a file."""

from __future__ import annotations

from typing import Any

import numpy as np
import uproot
import xxhash
from uproot.source.chunk import Chunk
from uproot.source.futures import TrivialFuture

from idfit.events.errors import reading
from idfit.events.formats.storage import Storage

_CHECKSUM_BYTES = 8

# libdeflate gives the same bytes as zlib, and verifies the same checksum, at two to three times the speed.
uproot.ZLIB.library = "deflate"


class CheckedSource(uproot.source.chunk.Source):
    """An uproot source that reads in the calling thread, and verifies the checksums of RNTuple pages."""

    closed = False

    def __init__(self, file_path: str, *, storage: Storage, **options: Any) -> None:
        super().__init__()
        self._storage = storage
        self._pages = np.zeros((0, 2), np.int64)

    @property
    def file_path(self) -> str:
        return self._storage.name

    @property
    def num_bytes(self) -> int:
        return self._storage.size

    def verify_when_read(self, pages: list[tuple[int, int]]) -> None:
        """Register the byte ranges of pages, each of which is followed by its checksum in the file."""
        self._pages = np.unique(np.vstack([self._pages, *pages]), axis=0)

    def chunk(self, start: int, stop: int) -> Any:
        return self.chunks([(start, stop)], None)[0]

    def chunks(self, ranges: list[tuple[int, int]], notifications: Any) -> list[Any]:
        extra = _CHECKSUM_BYTES if len(self._pages) else 0
        parts = self._storage.read([(start, stop + extra) for start, stop in ranges])
        chunks = []
        for (start, stop), part in zip(ranges, parts, strict=True):
            data = memoryview(part)
            self._verify(start, stop, data)
            chunks.append(Chunk(self, start, stop, TrivialFuture(data[: stop - start])))
            if notifications is not None:
                notifications.put(chunks[-1])
        return chunks

    def _verify(self, start: int, stop: int, data: memoryview) -> None:
        first, last = np.searchsorted(self._pages[:, 0], [start, stop])
        for low, high in self._pages[first:last] - start:
            stated = int.from_bytes(data[high : high + _CHECKSUM_BYTES], "little")
            if start + high <= stop and xxhash.xxh3_64_intdigest(data[low:high]) != stated:
                with reading(self._storage.name):
                    raise ValueError(f"the page at byte {start + low:,} fails its checksum")

    def __enter__(self) -> CheckedSource:
        return self

    def __exit__(self, *_: object) -> None:
        self.closed = True
