"""ROOT's compressed records."""

from __future__ import annotations

import struct
from collections.abc import Callable
from typing import Any

import deflate
import numpy as np
import uproot
from uproot.source.chunk import Chunk
from uproot.source.cursor import Cursor

#: The start of a record's key: its stored bytes, a version, the bytes of its content, a date, its length.
KEY = struct.Struct(">ihiIh")
_HEADER = 9
_WITH_CHECKSUM = (b"ZL", b"XZ", b"L4")


def _zstd(block: memoryview, size: int) -> Any:
    import pyarrow as pa

    return pa.decompress(block, size, "zstd", memory_pool=pa.system_memory_pool())


_CODECS: dict[bytes, Callable[[memoryview, int], Any]] = {b"ZL": deflate.zlib_decompress, b"ZS": _zstd}


def has_checksum(stored: Any, size: int) -> bool:
    """Whether altered bytes would be noticed in a record that has `size` bytes once it is decompressed."""
    return len(stored) != size and bytes(stored[:2]) in _WITH_CHECKSUM


def decompressed(stored: Any, size: int, source: Any) -> np.ndarray:
    """The `size` bytes of a record. For zlib and ZSTD, libdeflate and Arrow are faster than uproot."""
    if len(stored) == size:
        return np.frombuffer(stored, np.uint8)
    if bytes(stored[:2]) == b"CS":
        raise NotImplementedError("it has the compression of ROOT 2; copy the file with hadd -f")
    if codec := _CODECS.get(bytes(stored[:2])):
        data = _by_blocks(memoryview(stored), codec)
    else:
        chunk = Chunk.wrap(source, np.frombuffer(stored, np.uint8))
        data = uproot.compression.decompress(chunk, Cursor(0), {}, len(stored), size).raw_data
    if len(data) != size:
        raise ValueError(f"a record has {len(data)} of its {size} bytes")
    return np.frombuffer(data, np.uint8)


def _by_blocks(stored: memoryview, codec: Callable[[memoryview, int], Any]) -> Any:
    blocks = []
    while len(stored):
        packed, size = (int.from_bytes(stored[at : at + 3], "little") for at in (3, 6))
        blocks.append(codec(stored[_HEADER : _HEADER + packed], size))
        stored = stored[_HEADER + packed :]
    return blocks[0] if len(blocks) == 1 else b"".join(blocks)
