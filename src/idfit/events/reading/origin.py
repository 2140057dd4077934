"""What tells whether two analyses may have events in common."""

from __future__ import annotations

import hashlib
import os
from contextlib import suppress

import numpy as np

from idfit.events.binning import Binning
from idfit.events.formats.arrays import ArrayTable
from idfit.events.formats.remote import is_remote
from idfit.events.source import Source
from idfit.events.tables.names import Names

_END_BYTES = 4096
_FIRST_ENTRIES = 200


def _digest(content: bytes) -> int:
    return int.from_bytes(hashlib.blake2b(content, digest_size=8).digest())


def _of_file(name: str) -> int:
    """By its size and its ends, so that a copy is recognised. A remote file goes by its name."""
    if not is_remote(name):
        with suppress(OSError), open(name, "rb") as file:
            start, size = file.read(_END_BYTES), file.seek(0, os.SEEK_END)
            file.seek(max(0, size - _END_BYTES))
            return _digest(start + file.read() + str(size).encode())
    return _digest(name.encode())


def origin_of(source: Source, binning: Binning) -> frozenset[int]:
    """A digest of each file. For arrays, one of the first values of each column that signals or cells use."""
    if source.files:
        return frozenset(map(_of_file, source.files))
    table = ArrayTable(source.arrays, "the arrays")
    texts = [axis.metadata for axis in (*binning.signals, *binning.cells)]
    names = Names(source, table)
    batch = table.head(names.columns(filter(names.has, texts)), _FIRST_ENTRIES)
    columns = [column.values for column in batch.columns.values()] if batch else []
    # A column of few distinct values, such as the charge, could be the same by design.
    return frozenset(
        _digest(values.tobytes()) for values in columns if len(np.unique(values)) > len(values) / 2
    )
