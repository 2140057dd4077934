"""Writing simulated tracks, a batch at a time."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from idfit.events.errors import InputError
from idfit.events.formats.table import Column
from idfit.utilities import replacing

Batches = Iterator[dict[str, Column]]


def write_tracks(path: Path, batches: Batches, layout: str) -> None:
    """Write batches of events in the format that the suffix names. A failure leaves `path` as it was."""
    writer = {".root": _write_root, ".parquet": _write_parquet, ".csv": _write_csv}.get(path.suffix.lower())
    if writer is None:
        raise InputError(f"{path}: the name must end in .root, .parquet or .csv")
    if layout not in ("events", "tracks"):
        raise InputError(f"the layout must be 'events' or 'tracks', not {layout!r}")
    if writer is _write_csv and layout == "events":
        raise InputError(f"{path}: a CSV file has one row per track, so the layout must be 'tracks'")
    if layout == "tracks":
        batches = _flattened(batches)
    with replacing(path) as scratch:
        first = next(batches)
        with scratch.open("w+b") as file:
            writer(file, first, chain([first], batches))


def _flattened(batches: Batches) -> Batches:
    """Convert batches with one entry per event to one row per track, with the event id in ``gid``."""
    done = 0
    for batch in batches:
        if "gid" in batch:
            raise InputError("the column name 'gid' is taken by the event id")
        counts = np.diff(next(column.offsets for column in batch.values() if column.offsets is not None))
        columns = {"gid": Column(np.arange(done, done + len(counts), dtype=np.uint64)), **batch}
        yield {
            name: Column(np.repeat(column.values, counts) if column.offsets is None else column.values)
            for name, column in columns.items()
        }
        done += len(counts)


def _write_root(file: Any, first: dict[str, Column], batches: Iterable[dict[str, Column]]) -> None:
    import awkward as ak
    import uproot

    def array(column: Column) -> Any:
        if column.offsets is None:
            return column.values
        return ak.Array(
            ak.contents.ListOffsetArray(
                ak.index.Index64(column.offsets), ak.contents.NumpyArray(column.values)
            )
        )

    for name in first:
        if name == "ntracks" or set(name) & set("/[]:"):
            raise InputError(f"'{name}' cannot be the name of a ROOT branch here; rename it or write Parquet")
    types = {
        name: ("" if column.offsets is None else "var * ") + column.values.dtype.name
        for name, column in first.items()
    }
    with uproot.recreate(file, compression=uproot.ZLIB(1)) as output:
        tree = output.mktree("tracks", types, counter_name=lambda _: "ntracks")
        for batch in batches:
            if len(next(iter(batch.values()))):
                tree.extend({name: array(column) for name, column in batch.items()})


def _arrow_table(batch: dict[str, Column]) -> Any:
    import pyarrow as pa

    def array(column: Column) -> Any:
        if column.offsets is None:
            return column.values
        return pa.LargeListArray.from_arrays(column.offsets, column.values)

    return pa.table({name: array(column) for name, column in batch.items()})


def _write_parquet(file: Any, first: dict[str, Column], batches: Iterable[dict[str, Column]]) -> None:
    import pyarrow.parquet

    with pyarrow.parquet.ParquetWriter(
        file, _arrow_table(first).schema, use_dictionary=False, write_page_checksum=True
    ) as output:
        for batch in batches:
            output.write_table(_arrow_table(batch))


def _write_csv(file: Any, first: dict[str, Column], batches: Iterable[dict[str, Column]]) -> None:
    import pyarrow.csv

    def in_double_precision(batch: dict[str, Column]) -> Any:
        # The shortest text of a float32 reads back as another double, which could lie in another bin.
        return _arrow_table(
            {
                name: Column(column.values.astype(float)) if column.values.dtype.kind == "f" else column
                for name, column in batch.items()
            }
        )

    with pyarrow.csv.CSVWriter(file, in_double_precision(first).schema) as output:
        for batch in batches:
            output.write_table(in_double_precision(batch))
