"""Tables that were appended to each other, as by ``hadd``, although tracks refer to events by row number.

The numbers then start again with each input, and must be shifted by the events of the inputs before it.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from idfit.events.chunk import offsets_of
from idfit.events.errors import InputError
from idfit.events.formats.table import Column, Table, Wrapped
from idfit.events.source import Source
from idfit.events.tables.event_table import EventTable
from idfit.events.tables.names import Names
from idfit.expressions.syntax import is_name

_BATCH = 2**20
_LAST_ROWS = 4096
# Below this probability, events without tracks at the end of a table are no accident.
_UNLIKELY = 1e-9
_REMEDY = "Read the files that were merged instead, or merge AO2D files with o2-aod-merger"


class _Shifted(Wrapped):
    """Tracks whose event numbers grow by ``shifts[k]`` from the row ``rows[k]`` on."""

    def __init__(self, table: Table, name: str, rows: np.ndarray, shifts: np.ndarray) -> None:
        super().__init__(table)
        self._name = name
        self._rows = rows
        self._shifts = shifts

    def column(self, name: str, start: int, stop: int) -> Column:
        column = self.table.column(name, start, stop)
        if name != self._name:
            return column
        lengths = np.diff(np.clip([*self._rows, stop], start, stop))
        numbers = column.values.astype(np.int64)
        return Column(np.where(numbers < 0, numbers, numbers + np.repeat(self._shifts, lengths)))


def kept_apart(source: Source, tracks: Table, events: EventTable) -> Table:
    """Return the table of tracks, with the row numbers of their events corrected if the file was merged.

    If a merge is suspected but the inputs cannot be told apart, either raise an error, or set
    ``events.refusal`` so that using a column of the event table raises one.
    """
    names = Names(source, tracks)
    n_events = len(events.ids)
    text = names.expression(source.event or "").text.strip()
    if not (tracks.entries and tracks.seekable and is_name(text)):
        return tracks
    (name,) = names.columns([source.event or ""])
    last = tracks.tail([name], _LAST_ROWS).columns[name]
    is_flat_integer = last.offsets is None and last.values.ndim <= 1 and last.values.dtype.kind in "iu"
    # After a merge the numbers do not reach the end of the event table.
    if not is_flat_integer or last.values.max() >= n_events - 1:
        return tracks
    runs = _runs(tracks, name, n_events)
    if runs is None or not len(runs[1]):
        return tracks
    rows, numbers = runs
    # Each run whose event number is lower than the one before may be the start of another input.
    descents = np.flatnonzero(np.diff(numbers) < 0) + 1
    if not descents.size:
        # An input with a single event leaves no descent, but a basket as short as the gap at the end.
        if ":DF_" in tracks.place and _boundaries(events.tables[0])[1] < n_events - numbers[-1]:
            raise InputError(
                f"{tracks.place} seems to have been merged with hadd, and it cannot be told where the tracks "
                f'of each input begin. {_REMEDY}; if none were, set `event_scope = "file"`'
            )
        return tracks
    # Each input has at least as many events as its highest number implies.
    needed = np.maximum.reduceat(numbers, [0, *descents]) + 1
    distinct = len(np.unique(numbers))
    n_reached = int(needed.max())
    if needed.sum() > n_events:
        empty_fraction = (n_reached - distinct + 1) / (n_reached + 2)
        if distinct < len(numbers) and empty_fraction ** (n_events - n_reached) < _UNLIKELY:
            raise InputError(
                f"{tracks.place}: the row numbers in '{name}' repeat, and no track is in the last "
                f"{n_events - n_reached:,} of {n_events:,} events, as if files were merged with hadd. "
                f'{_REMEDY}; if none were, set `event_scope = "file"`'
            )
        return tracks
    at_baskets = _descends_at_baskets(tracks, name, rows, descents)
    if distinct == len(numbers) and not at_baskets:
        return tracks
    shifts = offsets_of(needed)[:-1]
    if needed.sum() < n_events:
        # Some inputs end in events without tracks, so only the baskets show where the next begins.
        found = _first_events(needed, _boundaries(events.tables[0]), n_events) if at_baskets else None
        if found is None:
            events.refusal = (
                f"{tracks.place} was merged from {len(needed)} files, as by hadd, and it cannot be told "
                f"where the events of each begin in {events.place}, so their columns cannot be used. "
                + _REMEDY
            )
        else:
            shifts = found
    return _Shifted(tracks, name, np.array([0, *rows[descents]]), shifts)


def _boundaries(table: Table) -> list[int]:
    """Return the rows at which all columns begin a basket, and the end of the table."""
    return sorted(set.intersection(*(set(table.boundaries([column])) for column in table.names)))


def _runs(tracks: Table, name: str, n_events: int) -> tuple[np.ndarray, np.ndarray] | None:
    """Return the first row and the event number of each run of tracks that belong to an event.

    The result is None if a number reaches the last of the `n_events` events, which rules out a merge.
    """
    rows = []
    numbers = []
    done = 0
    previous = -1
    for load, _ in tracks.batches([name], _BATCH):
        values = load().columns[name].values.astype(np.int64)
        if values.max() >= n_events - 1:
            return None
        assigned = np.flatnonzero(values >= 0)
        first = assigned[np.diff(values[assigned], prepend=previous) != 0]
        rows.append(first + done)
        numbers.append(values[first])
        done += len(values)
        if len(first):
            previous = values[first[-1]]
    return np.concatenate(rows), np.concatenate(numbers)


def _descends_at_baskets(tracks: Table, name: str, rows: np.ndarray, descents: np.ndarray) -> bool:
    """Return whether a basket begins between each run in `descents` and the run before it."""
    boundaries = tracks.boundaries([name])
    before, after = (np.searchsorted(boundaries, rows[runs], "right") for runs in (descents - 1, descents))
    return bool((after > before).all())


def _first_events(needed: np.ndarray, boundaries: Sequence[int], n_events: int) -> np.ndarray | None:
    """Return the first event of each input, or None unless exactly one choice among the `boundaries` fits.

    Input k must get at least ``needed[k]`` events. hadd copies baskets as they are, so each input begins with
    a new one.
    """
    # Place the inputs as early as possible from the front, and as late as possible from the back.
    earliest, latest = [0], [n_events]
    for first, last in zip(needed[:-1], needed[:0:-1], strict=True):
        earliest.append(next((row for row in boundaries if row >= earliest[-1] + first), n_events))
        latest.append(next((row for row in reversed(boundaries) if row <= latest[-1] - last), -1))
    fits = all(
        stop - start >= need
        for (start, stop), need in zip(pairwise([*earliest, n_events]), needed, strict=True)
    )
    return np.array(earliest) if fits and earliest[1:] == latest[:0:-1] else None
