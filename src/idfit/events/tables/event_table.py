"""A table with one row per event, which also lists the events that have no tracks."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from idfit.events.errors import InputError, listed
from idfit.events.formats.table import Batch, Table
from idfit.events.source import ROW_NUMBER, Source
from idfit.events.tables.frame import Frame, entry_frame, raw_ids
from idfit.events.tables.names import Names, as_text
from idfit.expressions.expression import Reference

_BATCH = 2**22


def key_of(source: Source, table: Table) -> str | None:
    """Return the id column of an event table, or None if tracks refer to its rows by number."""
    assert source.event is not None
    if source.event_key:
        return None if source.event_key == ROW_NUMBER else source.event_key
    if Names(source, table).has(source.event):
        return source.event
    if "index" in source.event.lower():
        return None
    raise InputError(
        f"{table.place} has no column '{source.event}' to match tracks to events. Set `event_key` to its id "
        f"column (it has {listed(table.names)}), or to '{ROW_NUMBER}' if '{source.event}' is the row number, "
        "from 0"
    )


class EventTable:
    """The event table of one unit. Only the columns in use are loaded."""

    def __init__(self, source: Source, tables: Sequence[Table]) -> None:
        self._source = source
        self.tables = tables
        self.place = tables[0].place
        self.names = Names(source, tables[0])
        key = key_of(source, tables[0])
        self.numbered = key is None
        if key is None and any(table.reshuffled for table in tables):
            raise InputError(
                f"{self.place}: its entries were reshuffled when ROOT wrote them with several threads, so "
                "tracks cannot refer to them by number. Set `event_key` to a column with the event's id"
            )
        if key is None:
            self.ids = np.arange(sum(table.entries for table in tables), dtype=np.uint64)
        else:
            parts = [raw_ids(*batch, key).astype(np.uint64) for batch in self._batches(source, key)]
            self.ids = np.concatenate([np.empty(0, np.uint64), *parts])
        self._order = np.argsort(self.ids, kind="stable")
        self._sorted_ids = self.ids[self._order]
        repeated = np.flatnonzero(self._sorted_ids[1:] == self._sorted_ids[:-1])
        if len(repeated):
            raise InputError(
                f"{self.place}: the event id {self._sorted_ids[repeated[0]]} has more than one row"
            )
        self.has_tracks = np.zeros(len(self.ids), bool)
        #: Why the columns cannot be matched to the tracks, if they cannot.
        self.refusal: str | None = None
        self._columns: dict[Reference, np.ndarray] = {}
        self.frame = Frame(self.names, self.place, len(self.ids), self.column)

    def column(self, reference: Reference) -> np.ndarray:
        """Load a column, and return its value for each event."""
        if self.refusal:
            raise InputError(self.refusal)
        if counts := self.names.event_counts.get(reference[0]):
            return counts(self.ids)
        if reference not in self._columns:
            text = as_text((f"`{reference[0]}`", reference[1]))
            # A reference is always to a stored column, since named columns are already expanded.
            batches = self._batches(replace(self._source, columns=()), text)
            parts = [entry_frame(names, batch).values(text) for names, batch in batches]
            self._columns[reference] = np.concatenate(parts) if parts else np.empty(0)
        return self._columns[reference]

    def _batches(self, source: Source, text: str) -> Iterator[tuple[Names, Batch]]:
        for table in self.tables:
            names = Names(source, table)
            for load, _ in table.batches(names.columns([text]), _BATCH):
                yield names, load()

    def rows(self, ids: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the row of each id, and a mask of the ids that were found. The other rows mean nothing."""
        if not len(self.ids):
            return np.zeros(len(ids), np.int64), np.zeros(len(ids), bool)
        position = ids if self.numbered else np.searchsorted(self._sorted_ids, ids)
        position = np.minimum(position, len(self.ids) - 1)
        return self._order[position], self._sorted_ids[position] == ids
