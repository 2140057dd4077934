"""Friends: tables that add columns to the entries of another, row by row or matched by an index."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np

from idfit.events.errors import InputError, UnreadableError, listed, reading
from idfit.events.formats.table import Column, Table
from idfit.expressions.expression import Expression
from idfit.utilities import cached_property


def _keys(table: Table, index: Sequence[str], start: int, stop: int) -> list[np.ndarray]:
    """Evaluate each expression of an index for some entries, truncated to integers as in ROOT."""
    keys = []
    for expression in map(Expression, index):
        columns = {name: table.column(table.find(name) or name, start, stop) for name in expression.columns}
        for name, column in columns.items():
            if column.offsets is not None and (np.diff(column.offsets) != 1).any():
                raise InputError(f"{table.place}: the index '{name}' must have one value in each entry")
        values = expression({name: column.values for name, column in columns.items()})
        keys.append(np.broadcast_to(values, stop - start).astype(np.int64))
    return keys


class _Matched(Table):
    """A friend whose entries are matched to those of the main table by an index.

    Each column that is used is held in memory as a whole.
    """

    def __init__(self, main: Table, friend: Table, index: Sequence[str]) -> None:
        self.place = friend.place
        self.names = friend.names
        self._main = main
        self._friend = friend
        self._index = index
        self._columns: dict[str, Column] = {}
        self._lock = threading.Lock()
        with reading(friend.place):
            keys = _keys(friend, index, 0, friend.entries) if friend.entries else [np.empty(0) for _ in index]
        self._distinct_keys = [np.unique(key) for key in keys]
        self._ranks = self._ranked(keys)
        self._order = np.argsort(self._ranks, kind="stable")
        self._sorted_ranks = self._ranks[self._order]
        self._index_repeats = bool((self._sorted_ranks[1:] == self._sorted_ranks[:-1]).any())

    def _ranked(self, keys: list[np.ndarray]) -> np.ndarray:
        """Combine the keys of each entry into one number, which is -1 if the friend lacks one of the keys."""
        ranks = np.zeros(len(keys[0]), np.int64)
        known = np.ones(len(keys[0]), bool)
        for key, values in zip(keys, self._distinct_keys, strict=True):
            rank = np.searchsorted(values, key)
            known &= np.searchsorted(values, key, "right") > rank
            ranks = ranks * len(values) + rank
        return np.where(known, ranks, -1)

    def _rows(self, start: int, stop: int) -> np.ndarray:
        """Return the friend's entry for each entry of the main table from `start` to `stop`."""
        keys = _keys(self._main, self._index, start, stop)
        ranks = self._ranked(keys)
        if self._friend.entries == self.entries and np.array_equal(ranks, self._ranks[start:stop]):
            return np.arange(start, stop)
        if self._index_repeats:
            raise InputError(
                f"{self.place} is matched to {self._main.place} by its index {listed(self._index)}, which "
                "repeats. Give each of its entries its own index, and name the tracks first in `tree`"
            )
        position = np.searchsorted(self._sorted_ranks, ranks)
        if (absent := np.searchsorted(self._sorted_ranks, ranks, "right") == position).any():
            row = int(absent.argmax())
            values = ", ".join(f"{name} = {key[row]}" for name, key in zip(self._index, keys, strict=True))
            raise InputError(
                f"{self._main.place}, entry {start + row}: its friend {self.place} has no entry with {values}"
            )
        return self._order[position]

    @property
    def entries(self) -> int:
        return self._main.entries

    def column(self, name: str, start: int, stop: int) -> Column:
        rows = self._rows(start, stop)
        with self._lock:
            if name not in self._columns:
                self._columns[name] = self._friend.column(name, 0, self._friend.entries)
        return self._columns[name].take(rows)

    def boundaries(self, names: Sequence[str]) -> Sequence[int]:
        columns = Expression(self._index[0]).columns
        return self._main.boundaries([self._main.find(name) or name for name in columns])


def _aligned(main: Table, friend: Table, keys: tuple[str, str], place: str) -> Table:
    """Return the friend with its entries in the order of the main table.

    As in ROOT, an index is used if both tables have its columns. `keys` are the names of the two tables.
    """
    indices = [friend.index]
    if main.entries == friend.entries:
        indices.append(main.index)
    for index in indices:
        names = [name for text in index for name in Expression(text).columns]
        if names and all(main.find(name) and friend.find(name) for name in names):
            return _Matched(main, friend, index)
    if main.entries != friend.entries:
        raise InputError(
            f"{place}: friends, and the tables in `tree`, must have the same rows, but '{keys[0]}' has "
            f"{main.entries:,}, '{keys[1]}' has {friend.entries:,}. To match rows by an id, give the table "
            "of events as `event_table` or `event_files`"
        )
    for key, table in zip(keys, (main, friend), strict=True):
        if table.reshuffled:
            raise InputError(
                f"{place}: the entries of '{key}' were reshuffled when ROOT wrote them with several threads, "
                f"so '{keys[0]}' and '{keys[1]}' cannot be matched entry by entry. Give the friend an index "
                "(BuildIndex), match it by an id as `event_files`, or write it with one thread"
            )
    return friend


class Friends(Table):
    """A table with its friends. ``table.column`` names a column that several have.

    Parameters
    ----------
    tables
        The tables that the user named, the main one first.
    stored
        Functions that open the friends which the main table has stored. These friends are asked only for
        columns that `tables` lack.
    """

    def __init__(
        self, tables: Mapping[str, Table], stored: Mapping[str, Callable[[], Table]], place: str
    ) -> None:
        self.place = place
        self._named = dict(tables)
        self._stored = stored
        self._key, self._main = next(iter(tables.items()))
        self.aliases = self._main.aliases
        self._aligned = {
            key: table if key == self._key else _aligned(self._main, table, (self._key, key), place)
            for key, table in tables.items()
        }
        self._opened: dict[str, Table | InputError] = dict(tables)
        self._origins: dict[str, tuple[str, str]] = {}

    def _table(self, key: str) -> Table | None:
        """Return a table, and open it on first use. A stored friend that cannot be opened gives None."""
        if key not in self._opened:
            try:
                self._opened[key] = self._stored[key]()
            except InputError as error:
                self._opened[key] = error
        table = self._opened[key]
        return table if isinstance(table, Table) else None

    def _full_name(self, key: str, column: str) -> str:
        """Return the name that a column of the table `key` has here, and record where it comes from."""
        name = column if key == self._key and len(self._named) == 1 else f"{key}.{column}"
        self._origins[name] = key, column
        return name

    @cached_property
    def names(self) -> list[str]:  # type: ignore[override]
        tables = ((key, self._table(key)) for key in (*self._named, *self._stored))
        return [self._full_name(key, column) for key, table in tables if table for column in table.names]

    @property
    def entries(self) -> int:
        return self._main.entries

    def _matches(self, name: str, key: str) -> Iterator[str]:
        table = self._table(key)
        if table and (column := table.find(name) or table.find(name.removeprefix(f"{key}."))):
            yield self._full_name(key, column)

    def find(self, name: str) -> str | None:
        found = [full for key in self._named for full in self._matches(name, key)]
        if name in found:
            return name
        if len(found) > 1 and not any(name in table.index for table in self._named.values()):
            raise InputError(
                f"{self.place}: several tables have a column '{name}'; write one of {listed(found)}"
            )
        if found:
            return found[0]
        return next((full for key in self._stored for full in self._matches(name, key)), None)

    def hint(self, name: str) -> str:
        for key, failure in self._opened.items():
            if isinstance(failure, UnreadableError):
                raise failure
            if isinstance(failure, InputError):
                return f"it may be in the friend '{key}', but {failure}. Give its file as `friend_files`"
        return self._main.hint(name)

    def _stored_column(self, name: str) -> tuple[Table, str]:
        """Return the table that has a column, in its own order of entries, and the column's name there."""
        key, column = self._origins[name]
        table = self._table(key)
        assert table is not None
        return table, column

    def _aligned_column(self, name: str) -> tuple[Table, str]:
        """Return the table that has a column, aligned with the main table, and the column's name there."""
        key, column = self._origins[name]
        if key not in self._aligned:
            self._aligned[key] = _aligned(
                self._main, self._stored_column(name)[0], (self._key, key), self.place
            )
        return self._aligned[key], column

    def column(self, name: str, start: int, stop: int) -> Column:
        table, column = self._aligned_column(name)
        return table.column(column, start, stop)

    def type_of(self, name: str) -> str:
        table, column = self._stored_column(name)
        return table.type_of(column)

    def title_of(self, name: str) -> str:
        table, column = self._stored_column(name)
        return table.title_of(column)

    def width(self, name: str) -> float:
        table, column = self._stored_column(name)
        return table.width(column) if table.entries else 1.0

    def boundaries(self, names: Sequence[str]) -> Sequence[int]:
        return min(
            (table.boundaries([column]) for table, column in map(self._aligned_column, names)), key=len
        )
