"""Turning one batch of a table into a `BinnedBatch` for each binning, whatever the layout of its events."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from idfit.events.chunk import Origin
from idfit.events.errors import InputError, UnreadableError, listed
from idfit.events.formats.table import Batch, Column, Table
from idfit.events.reading.bin_indices import Binner
from idfit.events.reading.binned_batch import BinnedBatch, differ
from idfit.events.source import Source
from idfit.events.tables.event_counts import EventCounts
from idfit.events.tables.event_table import EventTable
from idfit.events.tables.frame import Frame, Runs, column_of, entry_frame, first_jagged, raw_ids, track_frame
from idfit.events.tables.names import Names, as_text
from idfit.events.tally import Tally
from idfit.expressions.expression import Reference


@dataclass(frozen=True)
class Decoded:
    """A batch of binned tracks, with the tally of its tracks and how its runs relate to events.

    Attributes
    ----------
    numbered
        Whether the events have no ids, and are identified by their entry number.
    whole
        Whether each run is a whole event, whatever the ids of the others.
    origin
        The table that the batch is from.
    """

    batch: BinnedBatch
    tally: Tally
    numbered: bool
    whole: bool
    origin: Origin


def event_column(source: Source, table: Table) -> str | None:
    """Return the event id column, or None if there is none or it is optional and this table lacks it."""
    if source.event and "event" in source.optional and not Names(source, table).has(source.event):
        return None
    return source.event


def class_conflict(place: str, event_id: int, texts: tuple[str, ...]) -> InputError:
    return InputError(
        f"{place}: the rows of event {event_id} disagree on {listed(texts)}, which must have one value per "
        'event. If ids are used again for other events within a file, set `event_scope = "adjacent"`'
    )


class Decoder:
    """Finds the columns of one table that the binnings need, and bins batches of these columns.

    Binnings are identified by their number. The error of one that does not fit the table is put into
    `failures`, and the others go on. `count_rows` counts the rows of each event that meet a condition, in all
    tables of the unit.
    """

    def __init__(
        self,
        source: Source,
        table: Table,
        events: EventTable | None,
        binners: Mapping[int, Binner],
        count_rows: Callable[[str], EventCounts | None],
    ) -> None:
        self.source = source
        self.events = events
        self._count_rows = count_rows
        self.event = event_column(source, table)
        self.names = Names(source, table, *(events.tables[:1] if events else ()))
        self.failures: dict[int, InputError] = {}
        self.binners: dict[int, Binner] = {}
        self.event_selects: dict[int, str | None] = {}
        #: With an event table, the class of each of its events, or why it alone cannot give them.
        self.table_classes: dict[int, np.ndarray | InputError] = {}
        columns = []
        if self.event:
            # This raises an error unless the table of tracks itself has the columns of the id.
            Names(source, table).expression(self.event)
            if not (columns := self.names.columns([self.event])):
                raise InputError(f"`event` must name a column, and '{self.event}' is a constant")
        for number, binner in binners.items():
            try:
                columns += self._prepare_binning(number, binner)
                self.binners[number] = binner
            except UnreadableError:
                raise
            except InputError as error:
                self.failures[number] = error
        self.columns = list(dict.fromkeys(columns))

    def _prepare_binning(self, number: int, binner: Binner) -> list[str]:
        """Check the expressions of a binning, and return the columns that it needs from the table of tracks.

        If there is an event table, also classify its events.
        """
        binning = binner.binning
        names = self.names
        events = self.events
        columns = names.columns(binning.track_texts)
        if not names.columns(binning.track_texts[:1]):
            raise InputError(
                f"the signal '{binning.track_texts[0]}' uses no column of {names.tables[0].place}"
            )
        select = binning.event_select
        event_names = events.names if events else names
        if select and "event_select" in self.source.optional and not event_names.has(select):
            select = None
        self.event_selects[number] = select
        texts = [text for text in (*(axis.metadata for axis in binning.classes), select) if text]
        texts += binning.event_values
        self._count_over_rows([*binning.track_texts, *texts])
        if events is None:
            return columns + names.columns(texts)
        # Load the needed columns of the event table, which is table number 1, before the threads use them.
        for text in (*binning.track_texts, *texts):
            for reference in names.expression(text).references:
                if names.origins[reference][0] == 1:
                    events.column(reference)
        try:
            events.names.columns(texts)
        except InputError as error:
            self.table_classes[number] = error
            return columns + names.columns(texts)
        binner.event_values(events.frame)
        self.table_classes[number] = events.frame.shared(
            binner.class_key(select), lambda: binner.classes(events.frame, select)
        )
        return columns

    def _count_over_rows(self, texts: list[str]) -> None:
        """Evaluate each count(…) in these expressions that needs a pass over all the rows of each event."""
        if not self.event:
            return
        references = (reference for text in texts for reference in self.names.expression(text).references)
        for name, _ in references:
            derived = self.names.derived.get(name)
            if derived and not derived.looked_up and (counts := self._count_rows(derived.argument)):
                self.names.event_counts[name] = counts
                if self.events:
                    self.events.names.event_counts[name] = counts

    def without_tracks(self, number: int, binner: Binner) -> BinnedBatch | None:
        """Return the events of the event table that no track refers to, or None without such a table."""
        if self.events is None:
            return None
        empty = ~self.events.has_tracks
        if isinstance(classes := self.table_classes[number], InputError):
            if empty.any():
                raise InputError(
                    f"{empty.sum():,} events have no tracks, so only the event table can tell of them, but "
                    f"{classes}"
                )
            return binner.without_tracks(self.events.ids[empty], np.empty(0, np.uint16), ())
        values = tuple(column[empty] for column in binner.event_values(self.events.frame))
        return binner.without_tracks(self.events.ids[empty], classes[empty], values)

    def decode(self, batch: Batch) -> dict[int, Decoded | InputError]:
        """Bin a batch, and return the result or the error of each binning."""
        view = _BatchView(self, batch)
        results: dict[int, Decoded | InputError] = {}
        for number, binner in self.binners.items():
            try:
                results[number] = view.decode(number, binner)
            except InputError as error:
                results[number] = error
        # Frames refer back to the view; without this the batch would wait for the garbage collector.
        view.frames.clear()
        del view.entries
        return results


class _BatchView:
    """One batch, with the event ids and the evaluated expressions that all binnings share."""

    def __init__(self, decoder: Decoder, batch: Batch) -> None:
        self.decoder = decoder
        self.names = decoder.names
        self.batch = batch
        self.unassigned = 0
        self.ids: np.ndarray | None = None
        self.frames: dict[Reference | None, Frame] = {}
        if decoder.event:
            self.ids = raw_ids(self.names, batch, decoder.event)
            is_index = decoder.events.numbered if decoder.events else decoder.event.startswith("fIndex")
            is_flat = all(
                column.offsets is None and column.filled is None for column in batch.columns.values()
            )
            if is_index and self.ids.dtype.kind == "i" and is_flat:
                self._drop_unassigned(self.ids)
        self.entries = entry_frame(self.names, self.batch, self._of_event_table)

    def _drop_unassigned(self, ids: np.ndarray) -> None:
        """Remove the tracks with a negative event index, which belong to no event."""
        if ids.min(initial=0) < 0:
            rows = np.flatnonzero(ids >= 0)
            batch = self.batch
            columns = {name: Column(column.values[rows]) for name, column in batch.columns.items()}
            self.batch = Batch(columns, len(rows), batch.place, lambda row: batch.locate(int(rows[row])))
            self.ids = ids[rows]
            self.unassigned = batch.size - len(rows)

    def decode(self, number: int, binner: Binner) -> Decoded:
        if not self.batch.size:
            nothing = binner.without_tracks(np.empty(0, np.uint64), np.empty(0, np.uint16), ())
            decoded = Decoded(
                batch=nothing, tally=Tally(), numbered=False, whole=False, origin=self._origin(binner)
            )
        elif jagged := first_jagged(self.names, self.batch, binner.binning.track_texts[0]):
            decoded = self._entries_as_events(number, binner, jagged)
        else:
            decoded = self._rows_as_tracks(number, binner)
        if not self.unassigned:
            return decoded
        unassigned = Tally(tracks_read=self.unassigned, tracks_unassigned=self.unassigned)
        return replace(decoded, tally=decoded.tally + unassigned)

    def _origin(self, binner: Binner) -> Origin:
        if self.ids is None:
            return Origin(self.batch.place, "entry")
        signed = binner.binning.name_events and len(self.ids) and self.ids[self._runs.offsets[:-1]].min() < 0
        return Origin(self.batch.place, "event", bool(signed))

    def _column(self, reference: Reference) -> Column:
        return column_of(self.names, self.batch, reference)

    def _entry_classes(self, number: int, binner: Binner) -> np.ndarray:
        select = self.decoder.event_selects[number]
        return self.entries.shared(binner.class_key(select), lambda: binner.classes(self.entries, select))

    def _entries_as_events(self, number: int, binner: Binner, jagged: Reference) -> Decoded:
        """Bin a batch with one entry per event, whose tracks are the values of the column `jagged`."""
        batch = self.batch
        offsets = self._column(jagged).offsets
        assert offsets is not None

        def locate(track: int) -> str:
            return batch.locate(int(np.searchsorted(offsets, track, "right")) - 1)

        frame = self.frames.setdefault(jagged, track_frame(self.entries, batch, jagged))
        ids = np.empty(0, np.uint64) if self.ids is None else self.ids.astype(np.uint64)
        if joined := self._from_event_table(number, binner, by_entry=True):
            classes, values = joined
        else:
            classes = self._entry_classes(number, binner)
            values = binner.event_values(self.entries)
        binned, tally = binner.bin_tracks(
            frame, offsets=offsets, ids=ids, classes=classes, event_values=values, locate=locate
        )
        return Decoded(
            batch=binned, tally=tally, numbered=self.ids is None, whole=True, origin=self._origin(binner)
        )

    def _rows_as_tracks(self, number: int, binner: Binner) -> Decoded:
        """Bin a batch with one row per track. Without event ids, each row counts as an event."""
        batch = self.batch
        binning = binner.binning
        origin = self._origin(binner)
        if self.ids is None:
            offsets = np.arange(batch.size + 1)
            no_ids = np.empty(0, np.uint64)
            classes = self._entry_classes(number, binner)
            values = binner.event_values(self.entries)
            binned, tally = binner.bin_tracks(
                self._flat_frame,
                offsets=offsets,
                ids=no_ids,
                classes=classes,
                event_values=values,
                locate=batch.locate,
            )
            return Decoded(
                batch=binned,
                tally=replace(tally, ungrouped=batch.size),
                numbered=True,
                whole=True,
                origin=origin,
            )
        runs = self._runs
        if joined := self._from_event_table(number, binner, by_entry=False):
            classes, values = joined
        else:
            classes = np.zeros(len(runs.ids), np.uint16)
            if binning.event_texts:
                classes = self._per_run(self._entry_classes(number, binner), binning.event_texts)
            per_row = zip(binner.event_values(self.entries), binning.event_values, strict=True)
            values = tuple(self._per_run(column, (text,)) for column, text in per_row)
        binned, tally = binner.bin_tracks(
            self._flat_frame,
            offsets=runs.offsets,
            ids=runs.ids,
            classes=classes,
            event_values=values,
            locate=batch.locate,
        )
        return Decoded(batch=binned, tally=tally, numbered=False, whole=False, origin=origin)

    def _from_event_table(
        self, number: int, binner: Binner, by_entry: bool
    ) -> tuple[np.ndarray, tuple[np.ndarray, ...]] | None:
        """Return the class and the event values of each run or entry, if an event table alone gives them."""
        if (events := self.decoder.events) is None:
            return None
        rows = np.repeat(self._event_rows, np.diff(self._runs.offsets)) if by_entry else self._event_rows
        if isinstance(classes := self.decoder.table_classes[number], InputError):
            return None
        return classes[rows], tuple(column[rows] for column in binner.event_values(events.frame))

    def _per_run(self, per_row: np.ndarray, texts: tuple[str, ...]) -> np.ndarray:
        """Reduce a value for each row to one for each run, and refuse runs whose rows disagree."""
        assert self.ids is not None
        offsets = self._runs.offsets
        per_run = per_row[offsets[:-1]]
        if (differs := differ(np.repeat(per_run, np.diff(offsets)), per_row)).any():
            row = int(differs.argmax())
            raise class_conflict(self.batch.locate(row), int(self.ids[row]), texts)
        return per_run

    @property
    def _runs(self) -> Runs:
        ids = self.ids
        assert ids is not None
        return self.entries.shared("runs", lambda: Runs.of(ids))

    @property
    def _event_rows(self) -> np.ndarray:
        """The row in the event table of each run."""
        return self.entries.shared("event rows", self._look_up_events)

    def _look_up_events(self) -> np.ndarray:
        """Find the event of each run in the event table, and record there that it has tracks."""
        events = self.decoder.events
        assert events is not None and self.ids is not None
        rows, found = events.rows(self._runs.ids)
        if not found.all():
            row = int(self._runs.offsets[found.argmin()])
            raise InputError(
                f"{self.batch.locate(row)}: the track's event {self.ids[row]} is not in the event table "
                f"{events.place}, which has {len(events.ids):,} events"
            )
        events.has_tracks[rows] = True
        return rows

    def _of_event_table(self, reference: Reference) -> np.ndarray:
        """Return a column of the event table, for each entry of the batch."""
        assert self.decoder.events is not None
        return np.repeat(self.decoder.events.column(reference)[self._event_rows], np.diff(self._runs.offsets))

    @property
    def _flat_frame(self) -> Frame:
        """The frame of a flat table."""

        def fetch(reference: Reference) -> np.ndarray:
            in_event_table = self.names.origins[reference][0] > 0
            column = None if in_event_table else self._column(reference)
            if column is not None and column.offsets is not None and not column.is_single:
                raise InputError(
                    f"{self.batch.place}: '{as_text(reference)}' has several values in each entry, and the "
                    "signal has one"
                )
            return self.entries.column(reference)

        return self.frames.setdefault(None, Frame(self.names, self.batch.place, self.batch.size, fetch))
