"""Parquet files as tables, through pyarrow."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext, suppress
from itertools import accumulate
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from idfit.events.chunk import offsets_of
from idfit.events.errors import InputError, reading
from idfit.events.formats.files import partition_of
from idfit.events.formats.remote import is_remote
from idfit.events.formats.storage import open_binary
from idfit.events.formats.table import Column, Table


class ParquetTable(Table):
    """A Parquet file with flat columns, lists, structs or lists of structs. Members have dotted names.

    A folder such as ``sign=-1`` above the file gives it a column with that value. So does the named
    RangeIndex of pandas, of which only the start and the step are stored.
    """

    def __init__(self, name: str) -> None:
        self.place = name
        with reading(name), self._opened() as file:
            self._metadata = file.metadata
            pandas = file.schema_arrow.pandas_metadata
            self._extension_fields = {field.name for field in file.schema_arrow if _has_extension(field.type)}
            leaves = [leaf for field in file.schema_arrow for leaf in _leaves(field.type, (field.name,))]
        groups = (self._metadata.row_group(number) for number in range(self._metadata.num_row_groups))
        self._group_starts = list(accumulate((group.num_rows for group in groups), initial=0))
        self._leaves = {".".join(path): (number, path, kind) for number, (path, kind) in enumerate(leaves)}
        self._leaves_match_columns = len(leaves) == self._metadata.num_columns
        self._repeated = {
            name for name in self._leaves if sum(".".join(path) == name for path, _ in leaves) > 1
        }
        self._partition = {key: text for key, text in partition_of(name).items() if key not in self._leaves}
        self._ranges = {
            index["name"]: range(index["start"], index["stop"], index["step"])
            for index in (pandas or {}).get("index_columns", ())
            if isinstance(index, dict) and index["name"] and index["name"] not in self._leaves
        }
        self.names = [*self._leaves, *self._partition, *self._ranges]

    @contextmanager
    def _opened(self, **options: Any) -> Iterator[Any]:
        with (
            open_binary(self.place) if is_remote(self.place) else nullcontext(self.place) as handle,
            pq.ParquetFile(handle, **options) as file,
        ):
            yield file

    @property
    def entries(self) -> int:
        return int(self._group_starts[-1])

    def type_of(self, name: str) -> str:
        if name in self._ranges:
            return "int64"
        return "partition" if name in self._partition else self._leaves[name][2]

    def boundaries(self, names: Sequence[str]) -> Sequence[int]:
        return self._group_starts

    def width(self, name: str) -> float:
        if name not in self._leaves:
            return 1.0
        group = self._metadata.row_group(0)
        numbers = [self._leaves[name][0]] if self._leaves_match_columns else range(group.num_columns)
        return max(group.column(number).num_values for number in numbers) / max(1, group.num_rows)

    def column(self, name: str, start: int, stop: int) -> Column:
        if name in self._partition:
            return Column(
                np.full(stop - start, _partition_value(self._partition[name], f"{self.place}: '{name}'"))
            )
        if name in self._ranges:
            if len(self._ranges[name]) != self.entries:
                raise InputError(
                    f"{self.place}: the index '{name}' was written for other rows than the file has"
                )
            rows = self._ranges[name][start:stop]
            return Column(np.arange(rows.start, rows.stop, rows.step, dtype=np.int64))
        if name in self._repeated:
            raise InputError(f"{self.place} has several columns named '{name}'")
        number, path, _ = self._leaves[name]
        starts = self._group_starts
        groups = [i for i in range(len(starts) - 1) if starts[i] < stop and starts[i + 1] > start]
        # pyarrow cannot read one member of an extension type, as Awkward Array writes them.
        member_only = self._leaves_match_columns and path[0] not in self._extension_fields
        stored = self._metadata.schema.column(number).path if member_only else path[0]
        # A reader must not be shared between threads, and a new one is cheap once the metadata is known.
        with self._opened(metadata=self._metadata, page_checksum_verification=True) as file:
            table = file.read_row_groups(groups, columns=[stored], use_threads=False)
        array = table.column(path[0]).slice(start - starts[groups[0]], stop - start).combine_chunks()
        return _column(array, path[1:], f"{self.place}: column '{name}'")


def _partition_value(text: str, what: str) -> Any:
    """Convert the value in the name of a partition's folder to a number."""
    words = {"true": True, "false": False, "__hive_default_partition__": np.nan}
    if text.lower() in words:
        return words[text.lower()]
    for kind in (np.int64, np.uint64, float):
        with suppress(ValueError, OverflowError):
            return kind(text)
    raise InputError(f"{what} is '{text}' by the name of its folder, which is not a number")


def _is_list(kind: Any) -> bool:
    return bool(pa.types.is_list(kind) or pa.types.is_large_list(kind))


def _has_extension(kind: Any) -> bool:
    members = (kind.field(number).type for number in range(kind.num_fields))
    return hasattr(kind, "storage_type") or any(map(_has_extension, members))


def _leaves(kind: Any, path: tuple[str, ...], suffix: str = "") -> Iterator[tuple[tuple[str, ...], str]]:
    """Yield the path and the name of the type of each leaf in a nested Arrow type."""
    kind = getattr(kind, "storage_type", kind)
    if pa.types.is_struct(kind):
        for field in kind:
            yield from _leaves(field.type, (*path, field.name), suffix)
    elif _is_list(kind) or pa.types.is_fixed_size_list(kind):
        yield from _leaves(kind.value_type, path, f"{suffix}[{getattr(kind, 'list_size', '')}]")
    else:
        yield path, f"{kind}{suffix}"


def _column(array: Any, fields: tuple[str, ...], what: str) -> Column:
    """Convert the member at the path `fields` of an Arrow array to a column.

    Missing numbers become NaN, and missing lists become empty.
    """
    offsets = None
    shape: list[int] = []
    while True:
        array = getattr(array, "storage", array)
        if pa.types.is_dictionary(array.type):
            array = array.dictionary_decode()
        elif pa.types.is_struct(array.type):
            array = pc.struct_field(array, [fields[0]])
            fields = fields[1:]
        elif _is_list(array.type) and offsets is None and not shape:
            offsets = offsets_of(array.value_lengths().fill_null(0).to_numpy())
            array = array.flatten()
        elif pa.types.is_fixed_size_list(array.type) and not array.null_count:
            shape.append(array.type.list_size)
            array = array.flatten()
        else:
            break
    if pa.types.is_null(array.type):
        array = array.cast(pa.float64())
    kind = array.type
    numeric_tests = (pa.types.is_integer, pa.types.is_floating, pa.types.is_boolean, pa.types.is_decimal)
    if not any(test(kind) for test in numeric_tests):
        raise InputError(f"{what} holds {kind}, not a number per track")
    if pa.types.is_decimal(kind):
        # pyarrow's direct cast is off by a rounding error, which would put 0.07 below an edge at 0.07.
        text = array.cast(pa.string())
        array = text.cast(pa.float64())
        if kind.scale == 0 and not array.null_count:
            for whole in (pa.uint64(), pa.int64()):
                with suppress(pa.ArrowInvalid):
                    array = text.cast(whole)
    elif array.null_count and not pa.types.is_floating(kind):
        array = array.cast(pa.float64(), safe=False)
    return Column(np.reshape(array.to_numpy(zero_copy_only=False), (-1, *shape)), offsets)
