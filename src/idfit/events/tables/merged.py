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
# Below this chance, events without tracks at the end of a table are no accident.
_UNLIKELY = 1e-9
_REMEDY = "Read the files that were merged instead, or merge AO2D files with o2-aod-merger"


class _Shifted(Wrapped):
    """Tracks whose event numbers grow by ``shifts[k]`` from the row ``rows[k]`` on."""

    def __init__(self, table: Table, name: str, rows: np.ndarray, shifts: np.ndarray) -> None:
        super().__init__(table)
        self._name, self._rows, self._shifts = name, rows, shifts

    def column(self, name: str, start: int, stop: int) -> Column:
        column = self.table.column(name, start, stop)
        if name != self._name:
            return column
        lengths = np.diff(np.clip([*self._rows, stop], start, stop))
        numbers = column.values.astype(np.int64)
        return Column(np.where(numbers < 0, numbers, numbers + np.repeat(self._shifts, lengths)))


def kept_apart(source: Source, tracks: Table, events: EventTable) -> Table:
    """The tracks, with the row numbers of their events mended if both tables were merged."""
    names, size = Names(source, tracks), len(events.ids)
    text = names.expression(source.event or "").text.strip()
    if not (tracks.entries and tracks.seekable and is_name(text)):
        return tracks
    (name,) = names.columns([source.event or ""])
    last = tracks.tail([name], _LAST_ROWS).columns[name]
    # After a merge the numbers do not reach the end of the event table.
    if (
        last.offsets is not None
        or last.values.ndim > 1
        or last.values.dtype.kind not in "iu"
        or last.values.max() >= size - 1
    ):
        return tracks
    runs = _runs(tracks, name, size)
    if runs is None or not len(runs[1]):
        return tracks
    rows, numbers = runs
    if not (descents := np.flatnonzero(np.diff(numbers) < 0) + 1).size:
        # An input with a single event leaves no descent, but a basket as short as the gap at the end.
        if ":DF_" in tracks.place and _boundaries(events.tables[0])[1] < size - numbers[-1]:
            raise InputError(
                f"{tracks.place} seems to have been merged with hadd, and it cannot be told where the tracks "
                "of "
                f'each input begin. {_REMEDY}; if none were, set `event_scope = "file"`'
            )
        return tracks
    needed = np.maximum.reduceat(numbers, [0, *descents]) + 1
    distinct, seen = len(np.unique(numbers)), int(needed.max())
    if needed.sum() > size:
        empty = (seen - distinct + 1) / (seen + 2)
        if distinct < len(numbers) and empty ** (size - seen) < _UNLIKELY:
            raise InputError(
                f"{tracks.place}: the row numbers in '{name}' repeat, and no track is in the last "
                f"{size - seen:,} of {size:,} events, as if files were merged with hadd. {_REMEDY}; if none "
                'were, set `event_scope = "file"`'
            )
        return tracks
    copied = _at_baskets(tracks, name, rows, descents)
    if distinct == len(numbers) and not copied:
        return tracks
    shifts = offsets_of(needed)[:-1]
    if needed.sum() < size:
        if not copied or (found := _starts(needed, _boundaries(events.tables[0]), size)) is None:
            events.refusal = (
                f"{tracks.place} was merged from {len(needed)} files, as by hadd, and it cannot be told "
                f"where the events of each begin in {events.place}, so their columns cannot be used. "
                + _REMEDY
            )
        else:
            shifts = found
    return _Shifted(tracks, name, np.array([0, *rows[descents]]), shifts)


def _boundaries(table: Table) -> list[int]:
    """The rows at which all columns begin a basket, and the end."""
    return sorted(set.intersection(*(set(table.boundaries([column])) for column in table.names)))


def _runs(tracks: Table, name: str, size: int) -> tuple[np.ndarray, np.ndarray] | None:
    """The first row and the number of each run of tracks with an event; None if they cannot be merged."""
    rows, numbers, done, previous = [], [], 0, -1
    for load, _ in tracks.batches([name], _BATCH):
        values = load().columns[name].values.astype(np.int64)
        if values.max() >= size - 1:
            return None
        assigned = np.flatnonzero(values >= 0)
        first = assigned[np.diff(values[assigned], prepend=previous) != 0]
        rows.append(first + done)
        numbers.append(values[first])
        done, previous = done + len(values), values[first[-1]] if len(first) else previous
    return np.concatenate(rows), np.concatenate(numbers)


def _at_baskets(tracks: Table, name: str, rows: np.ndarray, descents: np.ndarray) -> bool:
    """Whether a basket begins between each run that descends and the one before."""
    boundaries = tracks.boundaries([name])
    before, after = (np.searchsorted(boundaries, rows[runs], "right") for runs in (descents - 1, descents))
    return bool((after > before).all())


def _starts(needed: np.ndarray, boundaries: Sequence[int], size: int) -> np.ndarray | None:
    """The first event of each input, if only one choice among the boundaries gives each the events it needs.

    hadd copies baskets as they are, so each input begins with a new one.
    """
    earliest, latest = [0], [size]
    for first, last in zip(needed[:-1], needed[:0:-1], strict=True):
        earliest.append(next((row for row in boundaries if row >= earliest[-1] + first), size))
        latest.append(next((row for row in reversed(boundaries) if row <= latest[-1] - last), -1))
    fits = all(
        stop - start >= need for (start, stop), need in zip(pairwise([*earliest, size]), needed, strict=True)
    )
    return np.array(earliest) if fits and earliest[1:] == latest[:0:-1] else None
