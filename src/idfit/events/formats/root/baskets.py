"""The baskets of a branch as numbers."""

from __future__ import annotations

import struct
from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from idfit.events.chunk import offsets_of
from idfit.events.formats.root.compression import KEY, decompressed, has_checksum
from idfit.events.formats.root.layouts import COLLECTION_HEADER, Layout
from idfit.events.formats.storage import Storage
from idfit.events.formats.table import Column

# The end of a basket's key: the entries, the end of their bytes, and a flag.
_KEY_END = struct.Struct(">iib")
_MEMBERWISE = 0x40


@dataclass(frozen=True)
class Basket:
    """Decompressed bytes. `starts` has those at which the entries begin, if the basket records them."""

    data: np.ndarray
    starts: np.ndarray | None
    verified: bool


def read_baskets(branch: Any, storage: Storage, offsets: Sequence[int], numbers: range) -> list[Basket]:
    """Some baskets of a branch, which begin at the entries `offsets`. Any error means damage."""
    written = range(numbers.start, min(numbers.stop, branch.member("fWriteBasket")))
    seeks, sizes = (
        branch.member(key)[written.start : written.stop].tolist() for key in ("fBasketSeek", "fBasketBytes")
    )
    records = storage.read([(seek, seek + size) for seek, size in zip(seeks, sizes, strict=True)])
    baskets = [
        _basket(memoryview(record), offsets[number + 1] - offsets[number], branch.file.source)
        for number, record in zip(written, records, strict=True)
    ]
    # The last one may have been saved with the tree itself.
    for embedded in map(branch.basket, numbers[len(written) :]):
        starts = embedded.byte_offsets
        baskets.append(Basket(embedded.data, None if starts is None else starts[:-1], False))
    return baskets


def _basket(record: memoryview, entries: int, source: Any) -> Basket:
    stored, _, size, _, key = KEY.unpack_from(record)
    count, end, _ = _KEY_END.unpack_from(record, key - _KEY_END.size)
    if stored != len(record) or count != entries or not key <= end <= key + size:
        raise ValueError("a basket has a wrong header")
    data, starts = decompressed(record[key:], size, source), None
    if end - key < size:
        starts = np.frombuffer(data, ">i4", count, end - key + 4) - key
    return Basket(data[: end - key], starts, has_checksum(record[key:], size))


def read_column(
    branch: Any, layout: Layout, member: str, storage: Storage, offsets: Sequence[int], start: int, stop: int
) -> Column:
    """Entries of one member of a branch, in the file's byte order, which spares a swap of every event id.

    Raises
    ------
    NotImplementedError
        If bytes that seem sound do not have the layout. Any other error means damage.
    """
    numbers = range(bisect_right(offsets, start) - 1, bisect_left(offsets, stop))
    baskets, first, last = (
        read_baskets(branch, storage, offsets, numbers),
        offsets[numbers.start],
        offsets[numbers.stop],
    )
    data = baskets[0].data if len(baskets) == 1 else np.concatenate([basket.data for basket in baskets])
    try:
        if layout.jagged:
            bounds = _bounds(branch, layout, baskets, first, last)
            data, entry_offsets = _without_headers(data, bounds, layout)
        elif len(data) == (last - first) * layout.item.itemsize:
            entry_offsets = None
        else:
            raise ValueError("its entries do not have the size of their type")
    except ValueError as error:
        if layout.objects or all(basket.verified for basket in baskets):
            raise NotImplementedError(error) from None
        raise
    return Column(layout.numbers(data, member), entry_offsets).slice(start - first, stop - first)


def _bounds(branch: Any, layout: Layout, baskets: list[Basket], first: int, last: int) -> np.ndarray:
    """Where each entry begins in the joined baskets, and where the last one ends."""
    if all(basket.starts is not None for basket in baskets):
        ends = offsets_of(np.array([len(basket.data) for basket in baskets]))
        return np.concatenate([*(b.starts + end for b, end in zip(baskets, ends, strict=False)), ends[-1:]])
    if branch.count_branch is None:
        raise NotImplementedError("it does not record the lengths of its entries")
    counts = branch.count_branch.array(entry_start=first, entry_stop=last, library="np", array_cache=None)
    return offsets_of(counts.astype(np.int64) * layout.item.itemsize + layout.header)


def _without_headers(data: np.ndarray, bounds: np.ndarray, layout: Layout) -> tuple[np.ndarray, np.ndarray]:
    """The bytes of the items alone, and the offsets of the entries in items."""
    ends = bounds - layout.header * np.arange(len(bounds)) if layout.header else bounds
    offsets = ends // layout.item.itemsize
    intact = bounds[0] == 0 and bounds[-1] == len(data) and (ends[1:] >= ends[:-1]).all()
    if (
        intact
        and layout.objects
        and layout.header == COLLECTION_HEADER
        and (data[bounds[:-1] + 4] & _MEMBERWISE).any()
    ):
        raise NotImplementedError("it is unsplit, and its objects are written member by member")
    if not intact or (offsets * layout.item.itemsize != ends).any():
        raise ValueError("its entries do not have the size of their type")
    if not layout.header:
        return data, offsets
    if layout.header == COLLECTION_HEADER:
        stated = data[bounds[:-1, None] + np.arange(6, 10)].view(">u4")[:, 0]
        if not np.array_equal(stated, np.diff(offsets)):
            raise ValueError("its entries do not have the lengths that they state")
    from idfit.events import kernels

    items = np.empty(ends[-1], np.uint8)
    kernels.take_lists(*map(kernels.frozen, (data, bounds[:-1] + layout.header, bounds[1:])), items)
    return items, offsets
