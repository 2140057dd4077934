"""Evaluating count(…) over the rows of each event, in a table that has one row for each track."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from idfit.events.errors import InputError
from idfit.events.formats.table import Table
from idfit.events.source import Source
from idfit.events.tables.frame import counted_in_entries, first_jagged, raw_ids
from idfit.events.tables.names import Names

_BATCH = 2**20


@dataclass(frozen=True)
class EventCounts:
    """The number of rows that meet a condition, for each of some event ids in rising order."""

    ids: np.ndarray
    counts: np.ndarray

    def __call__(self, ids: np.ndarray) -> np.ndarray:
        """Return the count of each of these events, which is 0 for an event without rows."""
        if not len(self.ids):
            return np.zeros(len(ids), np.int64)
        ids = ids.astype(np.uint64)
        positions = np.searchsorted(self.ids, ids).clip(max=len(self.ids) - 1)
        return np.where(self.ids[positions] == ids, self.counts[positions], 0)


def _sum_by_id(ids: np.ndarray, counts: np.ndarray) -> EventCounts:
    distinct, event_of_row = np.unique(ids, return_inverse=True)
    return EventCounts(distinct, np.bincount(event_of_row, counts).astype(np.int64))


def count_by_event(source: Source, tables: Iterable[Table], condition: str) -> EventCounts | None:
    """Count the rows of each event that meet a condition, in a separate pass over the tables of a unit.

    The pass is needed because the rows of an event may lie anywhere in the tables. Named columns in
    `condition` must already be expanded. The result is None if each entry is a whole event, which needs no
    such pass.
    """
    assert source.event is not None
    parts = [EventCounts(np.empty(0, np.uint64), np.empty(0, np.int64))]
    for table in tables:
        names = Names(source, table)
        columns = dict.fromkeys([*names.columns([source.event]), *names.stored.columns([condition])])
        for load, _ in table.batches(list(columns), _BATCH):
            batch = load()
            if first_jagged(names.stored, batch, condition) and not source.has_event_table:
                return None
            if source.event_scope == "adjacent":
                raise InputError(
                    f"{table.place}: count(…) needs an id for each event, and with `event_scope = "
                    '"adjacent"` '
                    "the ids repeat. Give `event` as an expression that tells the events apart"
                )
            ids = raw_ids(names, batch, source.event).astype(np.uint64)
            parts.append(_sum_by_id(ids, counted_in_entries(names.stored, batch, condition)))
    return _sum_by_id(
        np.concatenate([part.ids for part in parts]), np.concatenate([part.counts for part in parts])
    )
