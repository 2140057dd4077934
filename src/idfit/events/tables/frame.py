"""Frames, which evaluate expressions for each entry or for each track of a batch."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from idfit.events.chunk import offsets_of
from idfit.events.errors import InputError
from idfit.events.formats.table import Batch, Column
from idfit.events.tables.names import Names, as_text
from idfit.expressions.arithmetic import whole
from idfit.expressions.expression import Reference


def native(values: np.ndarray) -> np.ndarray:
    """Convert values to the byte order of this machine."""
    return values.astype(values.dtype.newbyteorder("="), copy=False)


def element(batch: Batch, name: str, indices: tuple[int, ...]) -> Column:
    """Apply indices to a column, which leaves one number per entry, or one per track if it stays jagged."""
    column = batch.columns[name]
    values = column.values
    offsets = column.offsets
    as_written = as_text((name, indices))
    if offsets is None and len(indices) < values.ndim - 1:
        if column.filled is not None:
            values = _filled_elements(batch, name, values, column.filled)
            offsets = offsets_of(column.filled)
        elif values.shape[1] == 1:
            values = values[:, 0]
    if offsets is not None and len(indices) == values.ndim:
        # The index is into the list itself, as for a vertex stored in a vector.
        short = np.flatnonzero(np.diff(offsets) <= indices[0])
        if len(short):
            raise InputError(
                f"{batch.locate(short[0])}: '{name}' is too short to have an element {indices[0]}"
            )
        values = values[offsets[:-1] + indices[0]]
        offsets = None
        indices = indices[1:]
    shape = values.shape[1:]
    if len(indices) < len(shape):
        example = as_text((name, (0,) * len(shape)))
        message = f"{batch.place}: '{name}' is an array of shape {shape}; pick an element, as in '{example}'"
        if offsets is None:
            message += ". If it holds tracks, name the column that says how many in `counter`"
        raise InputError(message)
    if len(indices) > len(shape) or any(index >= size for index, size in zip(indices, shape, strict=True)):
        holds = f"has the shape {shape}, counted from 0" if shape else "is not an array"
        raise InputError(f"{batch.place}: there is no '{as_written}', since '{name}' {holds}")
    for index in indices:
        values = values[:, index]
    return Column(values, offsets)


def column_of(names: Names, batch: Batch, reference: Reference) -> Column:
    """Return the column that a reference to the first table means. A derived one is cached in the batch."""
    _, name, indices = names.origins[reference]
    if name not in batch.columns:
        batch.columns[name] = _derived(names, batch, name)
    return element(batch, name, indices)


def _derived(names: Names, batch: Batch, name: str) -> Column:
    """Compute a column that is derived from others: a count(…), or an element that an index points to."""
    if name in names.event_counts:
        return Column(names.event_counts[name](raw_ids(names, batch, names.source.event or "")))
    argument, looked_up = names.derived[name]
    if looked_up:
        return _looked_up(names.stored, batch, looked_up, argument)
    if not first_jagged(names.stored, batch, argument):
        raise InputError(
            f"{batch.place}: {name} needs lists of tracks, or the event id of each row in `event`"
        )
    return Column(counted_in_entries(names.stored, batch, argument))


def _frame_for(names: Names, batch: Batch, text: str) -> tuple[Frame, np.ndarray | None]:
    """Return the frame on which an expression is evaluated, and the offsets of its rows.

    That is the frame of the tracks if the expression uses a jagged column. Otherwise it is the frame of the
    entries, and the offsets are None.
    """
    entries = entry_frame(names, batch)
    jagged = first_jagged(names, batch, text)
    if jagged is None:
        return entries, None
    return track_frame(entries, batch, jagged), column_of(names, batch, jagged).offsets


def counted_in_entries(names: Names, batch: Batch, condition: str) -> np.ndarray:
    """Return how many values of each entry meet a condition."""
    frame, offsets = _frame_for(names, batch, condition)
    holds = frame.holds(condition)
    if offsets is None:
        return holds.astype(np.int64)
    cumulative = offsets_of(holds)
    return np.diff(cumulative[offsets])


def _looked_up(names: Names, batch: Batch, target: str, index: str) -> Column:
    """Take from each entry's list `target` the elements that `index` points to.

    A negative index gives NaN.
    """
    lists = column_of(names, batch, names.expression(target).references[0])
    if lists.offsets is None:
        raise InputError(f"{batch.place}: {target} is no list, so '{index}' cannot be an index into it")
    frame, offsets = _frame_for(names, batch, index)
    positions = whole(frame.values(index), f"the index '{index}'").astype(np.int64)
    entries = np.arange(batch.size) if offsets is None else np.repeat(np.arange(batch.size), np.diff(offsets))
    if (beyond := positions >= np.diff(lists.offsets)[entries]).any():
        row = int(beyond.argmax())
        raise InputError(
            f"{batch.locate(int(entries[row]))}: the index '{index}' is {positions[row]}, but {target} has "
            f"only {np.diff(lists.offsets)[entries[row]]} values. If such a value means none, make it "
            "negative with where(…)"
        )
    values = np.full(len(positions), np.nan, np.result_type(native(lists.values), np.float32))
    valid = positions >= 0
    values[valid] = lists.values[lists.offsets[entries[valid]] + positions[valid]]
    return Column(values, offsets)


def _filled_elements(batch: Batch, name: str, values: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Concatenate the first ``counts[i]`` elements of each row ``values[i]``."""
    size = values.shape[1]
    if (wrong := (counts < 0) | (counts > size)).any():
        entry = int(wrong.argmax())
        raise InputError(
            f"{batch.locate(entry)}: the `counter` is {counts[entry]}, but '{name}' has room for {size} "
            f"tracks; if it is not an array of tracks pick an element, as in '{name}[0]'"
        )
    return values[np.arange(size) < counts[:, None]]


class Frame:
    """Evaluates expressions to one value for each of `size` rows, and caches what binnings can share."""

    def __init__(self, names: Names, place: str, size: int, fetch: Callable[[Reference], np.ndarray]) -> None:
        self.names = names
        self.place = place
        self.size = size
        self._fetch = fetch
        self._cache: dict[Any, Any] = {}

    def shared(self, key: Hashable, compute: Callable[[], Any]) -> Any:
        """Return the value that is cached under `key`, and compute it on first use."""
        if key not in self._cache:
            self._cache[key] = compute()
        return self._cache[key]

    def column(self, reference: Reference) -> np.ndarray:
        return self.shared(("column", reference), lambda: native(self._fetch(reference)))

    def values(self, text: str, condition: bool = False) -> np.ndarray:
        expression = self.names.expression(text)
        for reference in expression.references:
            self.column(reference)
        try:
            result = expression.evaluate(self.column, self._cache, condition)
        except InputError as error:
            raise InputError(f"{self.place}: {error}") from None
        return result if result.ndim else np.full(self.size, result)

    def holds(self, text: str) -> np.ndarray:
        """Return the mask of the rows in which a condition is true."""
        return self.shared(("holds", text), lambda: self.values(text, condition=True))

    def undefined(self, text: str) -> np.ndarray | None:
        """Return the mask of the rows in which NaN leaves an expression undefined, or None without NaN."""
        expression = self.names.expression(text)

        def has_nan(reference: Reference) -> bool:
            values = self.column(reference)
            return values.dtype.kind == "f" and bool(np.isnan(values).any())

        if not any(self.shared(("NaN", each), partial(has_nan, each)) for each in expression.references):
            return None
        return np.broadcast_to(expression.undefined(self.column, self._cache), self.size)


def entry_frame(names: Names, batch: Batch, joined: Callable[[Reference], np.ndarray] | None = None) -> Frame:
    """Make a frame with one row for each entry of the batch. `joined` gives the columns of an event table."""

    def fetch(reference: Reference) -> np.ndarray:
        in_event_table = names.origins[reference][0] > 0
        if joined and in_event_table:
            return joined(reference)
        column = column_of(names, batch, reference)
        if column.offsets is not None and not column.is_single:
            entry = int((np.diff(column.offsets) != 1).argmax())
            raise InputError(
                f"{batch.locate(entry)}: '{as_text(reference)}' has a value for each track, where one for "
                f"each event is needed; for the first of a list, write '{as_text(reference)}[0]'"
            )
        return column.values

    return Frame(names, batch.place, batch.size, fetch)


def first_jagged(names: Names, batch: Batch, text: str) -> Reference | None:
    """Return the first jagged column of an expression, or None if it has none.

    Columns with exactly one value in every entry come last, since they may describe the event and not its
    tracks.
    """
    references = names.expression(text).references
    in_first_table = [reference for reference in references if names.origins[reference][0] == 0]
    columns = {reference: column_of(names, batch, reference) for reference in in_first_table}
    lists = [reference for reference, column in columns.items() if column.offsets is not None]
    return min(lists, key=lambda reference: columns[reference].is_single, default=None)


def track_frame(entries: Frame, batch: Batch, jagged: Reference) -> Frame:
    """Make a frame with a row for each value of the column `jagged`. Flat columns are repeated to match."""
    names = entries.names
    offsets = column_of(names, batch, jagged).offsets
    assert offsets is not None

    def fetch(reference: Reference) -> np.ndarray:
        in_event_table = names.origins[reference][0] > 0
        column = None if in_event_table else column_of(names, batch, reference)
        if column is None or column.offsets is None or column.is_single:
            return np.repeat(entries.column(reference), np.diff(offsets))
        if not np.array_equal(column.offsets, offsets):
            entry = int((column.offsets != offsets).argmax()) - 1
            raise InputError(
                f"{batch.locate(entry)}: '{as_text(reference)}' has {np.diff(column.offsets)[entry]} values "
                f"and '{as_text(jagged)}' has {np.diff(offsets)[entry]}, so they do not describe the same "
                "tracks"
            )
        return column.values

    return Frame(names, batch.place, int(offsets[-1]), fetch)


def raw_ids(names: Names, batch: Batch, text: str) -> np.ndarray:
    """Return the event id of each entry, as integers of any size and byte order."""
    expression = names.expression(text)
    if expression.is_column:
        column = column_of(names, batch, expression.references[0])
        if column.offsets is None and column.values.dtype.kind in "iu":
            return column.values
    for name in names.columns([text]):
        if rounded := batch.columns[name].rounded:
            raise InputError(
                f"{batch.place}: the event id '{name}' is written as {rounded}, which has lost its last "
                "digits, so different events would be merged. Write the ids as whole numbers"
            )
    values = entry_frame(names, batch).values(text)
    if values.dtype.kind == "f" and np.isnan(values).any():
        raise InputError(f"{batch.locate(int(np.isnan(values).argmax()))}: the event id '{text}' is missing")
    try:
        return whole(values, f"the event id '{text}'")
    except InputError as error:
        raise InputError(f"{batch.place}: {error}") from None


@dataclass(frozen=True)
class Runs:
    """The runs of adjacent rows with one id. Negative ids wrap round to unsigned ones, and stay distinct."""

    offsets: np.ndarray
    ids: np.ndarray

    @classmethod
    def of(cls, ids: np.ndarray) -> Runs:
        from idfit.events import kernels

        # Equality does not depend on the byte order, so only the first id of each run is converted.
        raw = ids.view(f"u{ids.itemsize}") if ids.itemsize >= 4 else ids.astype(np.uint32)
        starts = np.empty(len(ids) + 1, np.int64)
        n_runs = kernels.find_runs(kernels.frozen(raw), starts)
        offsets = starts[: n_runs + 1]
        return cls(offsets, ids[offsets[:-1]].astype(np.uint64))
