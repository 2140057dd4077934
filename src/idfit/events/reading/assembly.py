"""Assembling batches of binned tracks into whole events in the store.

While ids ascend, only an event that straddles two batches needs joining. Otherwise the binned tracks, which
are far smaller than the input, are distributed over buckets by a hash of their id, and sorted one bucket at a
time.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise

import numpy as np

from idfit.events.binning import Binning
from idfit.events.chunk import REJECTED, REJECTED_FOR_NAN, UNCLASSED, UNCLASSED_FOR_NAN, Origin, offsets_of
from idfit.events.codes import Codes, Siblings, unpacked_codes
from idfit.events.packing import ArrayStore, Ids, Packed, unpacked
from idfit.events.reading.binned_batch import BinnedBatch, differ, joined, spread
from idfit.events.reading.decoding import Decoded, class_conflict
from idfit.events.source import Source, Unit
from idfit.events.store import Block
from idfit.events.tally import Tally
from idfit.utilities import Message, ordered_map

# Added to the ids after each restart. Any large odd number keeps equal ids apart.
_RESTART_OFFSET = np.uint64(0xD1B54A32D192ED03)
# The most ids that are sorted at once to see whether any repeats, in units of the chunk size.
_MAX_SORTED_CHUNKS = 48


@dataclass(frozen=True)
class _StoredBatch:
    """A `BinnedBatch` that is packed onto the array store."""

    block: Block
    ids: Ids
    rows: Packed

    @classmethod
    def of(
        cls,
        store: ArrayStore,
        batch: BinnedBatch,
        subsample: np.ndarray,
        origin: Origin,
        siblings: Siblings | None = None,
    ) -> _StoredBatch:
        pack = partial(Packed, store)
        store_codes = siblings.stored if siblings else Codes.of
        block = Block(
            counts=pack(batch.counts),
            classes=pack(batch.classes),
            subsample=pack(subsample),
            codes=store_codes(store, batch.code, batch.label),
            event_values=tuple(map(pack, batch.event_values)),
            track_values=tuple(map(pack, batch.track_values)),
            numbers=Ids.of(store, batch.numbers) if len(batch.numbers) else None,
            origin=origin,
        )
        return cls(block, Ids.of(store, batch.ids), pack(batch.rows))

    def unpack(self, binning: Binning) -> BinnedBatch:
        block = self.block
        code, label = unpacked_codes([block.codes], binning.code_type, binning.labelled)
        return BinnedBatch(
            ids=unpacked([self.ids], np.uint64),
            rows=unpacked([self.rows], np.int64),
            counts=unpacked([block.counts], np.int64),
            classes=unpacked([block.classes], np.uint16),
            code=code,
            label=label,
            event_values=tuple(unpacked([values], np.float64) for values in block.event_values),
            track_values=tuple(values.narrow() for values in block.track_values),
            numbers=unpacked([block.numbers] if block.numbers else [], np.uint64),
        )


class Assembler:
    """Collects the batches of one `Unit` for one binning, in row order, and forms whole events."""

    def __init__(
        self, source: Source, unit: Unit, binning: Binning, store: ArrayStore, chunk_size: int
    ) -> None:
        self._source = source
        self._unit = unit
        self._binning = binning
        self._store = store
        self._chunk_size = chunk_size
        self._place = ":".join(filter(None, unit.places[0])) or source.name
        self._stored: list[_StoredBatch] = []
        self._track_tally = Tally()
        self._event_tally = Tally()
        self._last_run: BinnedBatch | None = None
        self._entries = 0
        # The number of runs whose id is not above that of the run before.
        self._descents = 0
        self._last_id: np.uint64 | None = None
        # Whether the table has one row per track, so that an event may consist of several runs.
        self._by_rows = False
        self._origin = Origin(self._place, "event")
        self._first_entry = 0

    def add(self, decoded: Decoded, siblings: Siblings) -> None:
        """Store the next batch."""
        batch = decoded.batch
        self._track_tally += decoded.tally
        if not len(batch):
            return
        self._update_origin(decoded)
        if decoded.numbered:
            batch = replace(batch, ids=np.arange(self._entries, self._entries + len(batch), dtype=np.uint64))
            self._entries += len(batch)
        if self._binning.name_events:
            batch = replace(batch, numbers=batch.ids - np.uint64(self._first_entry))
        if decoded.whole:
            self._keep(batch, siblings)
            return
        self._by_rows = True
        # The last run may go on in the next batch, so it is held back.
        if (held := self._last_run) is not None:
            batch = joined([held, batch])
            if batch.ids[0] == batch.ids[1]:
                self._require_agreement(batch.cut(2)[0])
                batch = batch.without_first()
        batch, self._last_run = batch.cut(len(batch) - 1)
        self._keep_runs(batch, siblings)

    def close(self, without_tracks: BinnedBatch | None) -> tuple[list[Block], Tally]:
        """Finish the unit, and return its blocks and its tally.

        `without_tracks` has the events of the event table that no track refers to. It is None without such a
        table.
        """
        if self._last_run is not None:
            self._keep_runs(self._last_run)
        if self._descents and self._source.event_scope != "adjacent" and self._ids_may_repeat():
            self._regroup()
        if without_tracks is not None and len(without_tracks):
            if self._stored and not self._by_rows:
                self._event_tally += Tally(notes=(_absent_entries(self._place),))
            if self._binning.name_events:
                without_tracks = replace(without_tracks, numbers=without_tracks.ids)
            self._keep(without_tracks)
        tally = self._track_tally + self._event_tally
        if self._by_rows and without_tracks is None:
            lows, highs, counts = zip(*tally.id_ranges, strict=True)
            tally = replace(tally, id_ranges=((min(lows), max(highs), sum(counts)),))
        else:
            tally = replace(tally, id_ranges=(), by_rows=())
        return [stored.block for stored in self._stored], tally

    def _update_origin(self, decoded: Decoded) -> None:
        """Record where the next events come from. The rows of an event may lie in any file of the unit."""
        origin = decoded.origin
        places = self._unit.places
        if not decoded.whole and len(places) > 1:
            origin = replace(origin, place=f"{places[0][0]} to {places[-1][0]}")
        if origin.place != self._origin.place:
            self._first_entry = self._entries
        self._origin = replace(origin, signed=origin.signed or self._origin.signed)

    def _require_agreement(self, batch: BinnedBatch) -> None:
        """Raise an error unless adjacent runs with one id have the same class and event values."""
        same = batch.ids[1:] == batch.ids[:-1]
        binning = self._binning
        texts = [binning.event_texts, *((text,) for text in binning.event_values)]
        for values, named in zip((batch.classes, *batch.event_values), texts, strict=True):
            if (conflict := same & differ(values[1:], values[:-1])).any():
                raise class_conflict(self._place, int(batch.ids[conflict.argmax()]), named)

    def _keep_runs(self, batch: BinnedBatch, siblings: Siblings | None = None) -> None:
        """Store runs of rows, and count how often their ids fail to ascend."""
        if not len(batch):
            return
        descends = np.empty(len(batch), bool)
        descends[0] = self._last_id is not None and batch.ids[0] <= self._last_id
        np.less_equal(batch.ids[1:], batch.ids[:-1], out=descends[1:])
        self._last_id = batch.ids[-1]
        if self._source.event_scope == "adjacent":
            restarts = np.cumsum(descends, dtype=np.uint64) + np.uint64(self._descents)
            batch = replace(batch, ids=batch.ids + restarts * _RESTART_OFFSET)
        self._descents += int(np.count_nonzero(descends))
        self._keep(batch, siblings)

    def _keep(self, batch: BinnedBatch, siblings: Siblings | None = None) -> None:
        self._record(self._pack(batch, siblings))

    def _record(self, finished: tuple[_StoredBatch, Tally]) -> None:
        stored, tally = finished
        self._stored.append(stored)
        self._event_tally += tally

    def _pack(self, batch: BinnedBatch, siblings: Siblings | None = None) -> tuple[_StoredBatch, Tally]:
        """Assign the events to subsamples, and return the packed batch and the tally of its events."""
        binning = self._binning
        unit = self._unit
        ids = batch.ids + np.uint64(unit.first) if unit.first else batch.ids
        subsample = spread(ids, binning.subsamples, binning.seed, unit.salt)
        left_out = batch.classes[batch.classes >= UNCLASSED]
        tally = Tally(
            events_read=len(batch),
            events_rejected=int(np.count_nonzero(left_out >= REJECTED)),
            events_unclassed=int(np.count_nonzero(left_out < REJECTED)),
            rejected_for_nan=int(np.count_nonzero(left_out == REJECTED_FOR_NAN)),
            unclassed_for_nan=int(np.count_nonzero(left_out == UNCLASSED_FOR_NAN)),
            by_subsample=tuple(np.bincount(subsample, minlength=binning.subsamples).tolist()),
            by_rows=(len(batch), *(int(np.count_nonzero(batch.rows == rows)) for rows in (1, 2))),
            id_ranges=((int(ids.min()), int(ids.max()), len(batch)),) if self._by_rows else (),
        )
        return _StoredBatch.of(self._store, batch, subsample, self._origin, siblings), tally

    def _ids_may_repeat(self) -> bool:
        """Return False if the ids are known to be distinct though unsorted, as bunch-crossing ids are."""
        if self._event_tally.events_read > _MAX_SORTED_CHUNKS * self._chunk_size:
            return True
        # In shuffled rows the first batch settles it.
        for stored in (self._stored[:1], self._stored):
            ids = unpacked([one.ids for one in stored], np.uint64)
            ids.sort()
            if (ids[1:] == ids[:-1]).any():
                return True
        return False

    def _regroup(self) -> None:
        """Join all stored runs that have the same id into one event."""
        runs = self._event_tally.events_read
        size = max(runs, self._track_tally.tracks_kept // 2)
        # Beyond this many buckets, keeping track of their parts would cost more than it saves.
        n_buckets = min(size // self._chunk_size + 1, 4096, int(size**0.5) // 8 + 1)
        buckets: list[list[_StoredBatch]] = [[] for _ in range(n_buckets)]

        waiting = self._stored[::-1]
        self._stored = []
        self._event_tally = Tally()

        def groups() -> Iterator[list[_StoredBatch]]:
            """Yield the stored batches, with small ones grouped.

            Each is dropped once taken, to free its memory.
            """
            while waiting:
                group = [waiting.pop()]
                while waiting and len(group) < n_buckets and group[0].rows.size * len(group) < 4096:
                    group.append(waiting.pop())
                yield group

        for parts in ordered_map(lambda group: self._distribute(group, n_buckets), groups()):
            for number, part in parts.items():
                buckets[number].append(part)
        # Each bucket is removed from the list as it is merged, which frees its memory.
        filled_buckets = filter(None, (buckets.pop() for _ in range(n_buckets)))
        for merged in ordered_map(self._merge, filled_buckets):
            self._record(merged)
        events = self._event_tally.events_read
        regrouped = events if events < runs else 0
        self._event_tally += Tally(regrouped=regrouped, notes=self._restart_warnings(events, runs))

    def _restart_warnings(self, events: int, runs: int) -> tuple[Message, ...]:
        """Warn if runs were joined although the ids look like those of several jobs that count anew."""
        # In shuffled rows every other id descends. Restarts give a few long ascending stretches instead.
        few_descents = self._descents < runs / 10
        scope_is_guessed = self._source.event_scope is None and not self._source.has_event_table
        if not (events < runs and few_descents and scope_is_guessed):
            return ()
        warning = Message(
            "event-scope",
            f"{self._place}: the event ids in '{self._source.event}' start again {self._descents:,} "
            "times, and rows with equal ids were joined into one event",
            "If the file was merged from jobs that each count their events anew, set "
            '`event_scope = "adjacent"`; if joining is right, set it to "file"',
            place=self._place,
        )
        return (warning,)

    def _distribute(self, group: list[_StoredBatch], n_buckets: int) -> dict[int, _StoredBatch]:
        """Split batches by a hash of the event id, and return the part for each bucket that gets any runs."""
        batch = joined([stored.unpack(self._binning) for stored in group])
        bucket = spread(batch.ids, n_buckets)
        batch = batch.take(np.argsort(bucket, kind="stable"))
        parts = {}
        for number, (start, stop) in enumerate(pairwise(offsets_of(np.bincount(bucket)).tolist())):
            if stop > start:
                part, batch = batch.cut(stop - start)
                parts[number] = _StoredBatch.of(self._store, part, np.empty(0, np.uint16), self._origin)
        return parts

    def _merge(self, bucket: list[_StoredBatch]) -> tuple[_StoredBatch, Tally]:
        """Sort the runs of a bucket by their id, and merge those of each event."""
        batch = joined([stored.unpack(self._binning) for stored in bucket])
        batch = batch.take(np.argsort(batch.ids))
        self._require_agreement(batch)
        starts = np.flatnonzero(np.concatenate([[True], batch.ids[1:] != batch.ids[:-1]]))
        return self._pack(batch.merged(starts))


def _absent_entries(place: str) -> Message:
    return Message(
        "skimmed-tree",
        "some events of the event table have no entry here, and count as events without tracks",
        "If the tree is a skim of them, give the table as an indexed friend, or select the same events with "
        "`event_select`",
    ).at(place)
