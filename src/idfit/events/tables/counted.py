"""Tracks in arrays of a fixed size, of which a counter says how many are filled."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from idfit.events.errors import InputError
from idfit.events.formats.table import Batch, Column, Table, Wrapped
from idfit.events.source import Source
from idfit.events.tables.frame import entry_frame
from idfit.events.tables.names import Names
from idfit.expressions.arithmetic import whole


class _Counted(Wrapped):
    """A table whose fixed-size arrays carry the number of their elements that are filled."""

    def __init__(self, table: Table, names: Names, counter: str) -> None:
        super().__init__(table)
        self._names = names
        self._counter = counter
        self._columns = names.columns([counter])

    def column(self, name: str, start: int, stop: int) -> Column:
        column = self.table.column(name, start, stop)
        if column.offsets is not None or column.values.ndim == 1:
            return column
        columns = {needed: self.table.column(needed, start, stop) for needed in self._columns}
        batch = Batch(columns, stop - start, self.place, lambda row: f"{self.place}, entry {start + row}")
        counts = entry_frame(self._names, batch).values(self._counter)
        try:
            return replace(column, filled=whole(counts, f"the counter '{self._counter}'").astype(np.int64))
        except InputError as error:
            raise InputError(f"{self.place}: {error}") from None


def with_counter(source: Source, table: Table) -> Table:
    """Attach the source's `counter` to the fixed-size arrays of a table. A tagged sample may lack it."""
    if not source.counter or not table.seekable:
        return table
    names = Names(source, table)
    if source.tagged and not names.has(source.counter):
        return table
    return _Counted(table, names, source.counter)
