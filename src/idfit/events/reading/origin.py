"""Fingerprints of the input, which show whether two analyses may have events in common."""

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


def _file_digest(name: str) -> int:
    """Hash the size and both ends of a file, so that a copy is recognised.

    For a remote file, hash the name.
    """
    if not is_remote(name):
        with suppress(OSError), open(name, "rb") as file:
            start = file.read(_END_BYTES)
            size = file.seek(0, os.SEEK_END)
            file.seek(max(0, size - _END_BYTES))
            return _digest(start + file.read() + str(size).encode())
    return _digest(name.encode())


def origin_of(source: Source, binning: Binning) -> frozenset[int]:
    """Return a digest of each file, or for arrays, of the first values of each signal and cell column."""
    if source.files:
        return frozenset(map(_file_digest, source.files))
    table = ArrayTable(source.arrays, "the arrays")
    texts = [axis.metadata for axis in (*binning.signals, *binning.cells)]
    names = Names(source, table)
    batch = table.head(names.columns(filter(names.has, texts)), _FIRST_ENTRIES)
    columns = [column.values for column in batch.columns.values()] if batch else []
    # A column of few distinct values, such as the charge, could be the same by design.
    return frozenset(
        _digest(values.tobytes()) for values in columns if len(np.unique(values)) > len(values) / 2
    )
