"""What every format is reduced to: named columns that are read in batches of entries."""

from __future__ import annotations

import threading
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from types import MappingProxyType
from typing import Any

import numpy as np

from idfit.events.chunk import offsets_of
from idfit.events.errors import InputError, reading


@dataclass(frozen=True)
class Column:
    """The numbers of one column, in any byte order. Dimensions after the first are those of fixed arrays.

    With `offsets` the column is jagged: entry ``i`` holds ``values[offsets[i]:offsets[i + 1]]``. With
    `filled`, the fixed array of each entry may be meant as a list of that many tracks.
    """

    values: np.ndarray
    offsets: np.ndarray | None = None
    filled: np.ndarray | None = None
    rounded: str | None = None
    """If whole numbers were written with too few digits to tell them apart, one of them as it was written."""

    def __len__(self) -> int:
        return len(self.values) if self.offsets is None else len(self.offsets) - 1

    def slice(self, start: int, stop: int) -> Column:
        if self.offsets is None:
            return self._rows(slice(start, stop))
        offsets = self.offsets[start : stop + 1]
        return Column(self.values[offsets[0] : offsets[-1]], offsets - offsets[0] if offsets[0] else offsets)

    def take(self, entries: np.ndarray) -> Column:
        """Return a column with these entries, in this order."""
        if self.offsets is None:
            return self._rows(entries)
        counts = np.diff(self.offsets)[entries]
        offsets = offsets_of(counts)
        shifts = np.repeat(self.offsets[entries] - offsets[:-1], counts)
        return Column(self.values[shifts + np.arange(offsets[-1])], offsets)

    def _rows(self, rows: Any) -> Column:
        return Column(self.values[rows], None, None if self.filled is None else self.filled[rows])

    @property
    def is_single(self) -> bool:
        """Whether every entry is a list of one value, as for the event in a collection of its own."""
        offsets = self.offsets
        return offsets is not None and offsets[-1] == len(self) and bool((np.diff(offsets) == 1).all())


@dataclass(frozen=True)
class Batch:
    """Some entries of a table. `locate` describes where one of them is in the input, for a message."""

    columns: dict[str, Column]
    size: int
    place: str
    locate: Callable[[int], str]


def column_from_awkward(array: Any, what: str) -> Column:
    """Convert an Awkward array to a column. Missing numbers become NaN, and missing lists become empty."""
    import awkward as ak

    offsets = None
    layout = array.layout
    while layout.is_option or layout.is_indexed:
        layout = layout.content
    if layout.parameter("__array__") in ("string", "bytestring"):
        raise InputError(f"{what} holds text, not numbers")
    if layout.is_list and not layout.is_regular:
        if array.layout.is_option:
            array = ak.fill_none(array, [], axis=0)
        offsets = offsets_of(ak.to_numpy(ak.num(array, axis=1)))
        array = ak.flatten(array, axis=1)
    try:
        values = ak.to_numpy(array)
    except (ValueError, TypeError):
        raise InputError(
            f"{what} has the type {array.type.content}, which is not a number per track"
        ) from None
    return Column(numbers(values, what), offsets)


def numbers(values: np.ndarray, what: str) -> np.ndarray:
    """Refuse an array that is not numeric, and replace masked values with NaN."""
    if values.dtype.kind not in "biuf":
        raise InputError(f"{what} does not hold numbers")
    if isinstance(values, np.ma.MaskedArray):
        return np.ma.filled(values.astype(np.float64), np.nan) if np.ma.is_masked(values) else values.data
    return values


class Table:
    """A tree, a Parquet or CSV file, or arrays.

    A format provides `names`, `entries` and `column`, and says where reading is cheap with `boundaries`.
    """

    place: str
    #: The names of the columns.
    names: Collection[str]
    #: Whether `column` can read any entries. Otherwise the table is read only through `batches`.
    seekable = True
    #: For each friend that the table has stored: its name here, its file ("" for this one) and its tree.
    friends: tuple[tuple[str, str, str], ...] = ()
    #: The expressions by which the table is matched to another, if it has stored any.
    index: tuple[str, ...] = ()
    #: Whether the entries were written in no particular order, as ROOT's threads do.
    reshuffled = False
    #: The expressions that the table has stored under names of their own.
    aliases: Mapping[str, str] = MappingProxyType({})
    #: A function that says which other table of the file has a column, if any has.
    neighbours: Callable[[str], str] | None = None

    @property
    def entries(self) -> int:
        raise NotImplementedError

    def column(self, name: str, start: int, stop: int) -> Column:
        raise NotImplementedError

    def type_of(self, name: str) -> str:
        """Return the type of a column, as the format names it."""
        raise NotImplementedError

    def title_of(self, name: str) -> str:
        """Return the description of a column, if the format has one."""
        return ""

    def hint(self, name: str) -> str:
        """Explain why a name is not a column, or return "" if a typing error is the best guess."""
        return self.neighbours(name) if self.neighbours else ""

    def boundaries(self, names: Sequence[str]) -> Sequence[int]:
        """Return the entries at which compressed blocks begin or end."""
        return (0, self.entries)

    def width(self, name: str) -> float:
        """Return the mean number of values per entry."""
        return 1.0

    def find(self, name: str) -> str | None:
        """Return the column that a name in an expression means, if any."""
        return name if name in self.names else None

    def batches(self, names: Sequence[str], size: int) -> Iterator[tuple[Callable[[], Batch], float]]:
        """Divide the table into batches of about `size` tracks.

        For each, yield a function that loads it in any thread, and the fraction of the table that is read
        after it.
        """
        entries = self.entries
        if not entries:
            return
        with reading(self.place):
            entries_per_batch = max(1, int(size / max([1.0, *map(self.width, names)])))
            boundaries = self.boundaries(names)
        start = 0
        for stop in boundaries:
            if stop - start >= entries_per_batch or start < stop == entries:
                span = _Span(self, names, start, stop)
                n_batches = 1 if stop - start < 2 * entries_per_batch else (stop - start) // entries_per_batch
                edges = (start + (stop - start) * i // n_batches for i in range(n_batches + 1))
                for low, high in pairwise(edges):
                    yield partial(span.load, low, high), high / entries
                start = stop

    def head(self, names: Sequence[str], size: int) -> Batch | None:
        """Return the first entries, or None if the table is empty."""
        stop = min(size, self.entries)
        return _Span(self, names, 0, stop).load(0, stop) if stop else None

    def tail(self, names: Sequence[str], size: int = 1) -> Batch:
        """Return the last `size` entries of a table that is not empty. A text file may give more or fewer."""
        start, stop = max(0, self.entries - size), self.entries
        return _Span(self, names, start, stop).load(start, stop)


class _Span:
    """Entries that are decompressed together, once, however many batches they make."""

    def __init__(self, table: Table, names: Sequence[str], start: int, stop: int) -> None:
        self.table = table
        self.start = start
        self.stop = stop
        self.locks = {name: threading.Lock() for name in names}
        self.columns: dict[str, Column] = {}

    def load(self, start: int, stop: int) -> Batch:
        place = self.table.place
        # First take the columns that no other thread is working on, then wait for the rest.
        for wait in (False, True):
            for name, lock in self.locks.items():
                if lock.acquire(blocking=wait):
                    try:
                        if name not in self.columns:
                            self.columns[name] = self._read(name)
                    finally:
                        lock.release()
        columns = {
            name: whole.slice(start - self.start, stop - self.start) for name, whole in self.columns.items()
        }
        return Batch(columns, stop - start, place, lambda row: f"{place}, entry {start + row}")

    def _read(self, name: str) -> Column:
        with reading(f"{self.table.place}, column '{name}', entries {self.start} to {self.stop},"):
            column = self.table.column(name, self.start, self.stop)
            if len(column) != self.stop - self.start:
                raise ValueError(f"it gave {len(column)} entries")
        return column


class Wrapped(Table):
    """A table that forwards everything to another one, except what a subclass overrides."""

    def __init__(self, table: Table) -> None:
        self.table = table
        self.place = table.place
        self.aliases = table.aliases

    @property
    def names(self) -> Collection[str]:  # type: ignore[override]
        return self.table.names

    @property
    def entries(self) -> int:
        return self.table.entries

    def find(self, name: str) -> str | None:
        return self.table.find(name)

    def hint(self, name: str) -> str:
        return self.table.hint(name)

    def type_of(self, name: str) -> str:
        return self.table.type_of(name)

    def width(self, name: str) -> float:
        return self.table.width(name)

    def boundaries(self, names: Sequence[str]) -> Sequence[int]:
        return self.table.boundaries(names)
