"""Pieces to whole events in the store.

While ids ascend, only an event that straddles two pieces needs joining. Otherwise the binned tracks,
which are far smaller than the input, are dealt into buckets by their id and sorted one bucket at a time.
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

# Added to the ids after each restart. Any large odd number keeps the rounds apart.
_ROUND = np.uint64(0xD1B54A32D192ED03)
# The most ids that are sorted at once to see whether any repeats, in units of the chunk size.
_SORTABLE = 48


@dataclass(frozen=True)
class _StoredBatch:
    """A piece on the array store."""

    block: Block
    ids: Ids
    rows: Packed

    @classmethod
    def of(
        cls,
        store: ArrayStore,
        piece: BinnedBatch,
        subsample: np.ndarray,
        origin: Origin,
        siblings: Siblings | None = None,
    ) -> _StoredBatch:
        pack = partial(Packed, store)
        block = Block(
            pack(piece.counts),
            pack(piece.classes),
            pack(subsample),
            (siblings.stored if siblings else Codes.of)(store, piece.code, piece.label),
            tuple(map(pack, piece.event_values)),
            tuple(map(pack, piece.track_values)),
            Ids.of(store, piece.numbers) if len(piece.numbers) else None,
            origin,
        )
        return cls(block, Ids.of(store, piece.ids), pack(piece.rows))

    def piece(self, binning: Binning) -> BinnedBatch:
        block = self.block
        return BinnedBatch(
            unpacked([self.ids], np.uint64),
            unpacked([self.rows], np.int64),
            unpacked([block.counts], np.int64),
            unpacked([block.classes], np.uint16),
            *unpacked_codes([block.codes], binning.code_type, binning.labelled),
            tuple(unpacked([values], np.float64) for values in block.event_values),
            tuple(values.narrow() for values in block.track_values),
            unpacked([block.numbers] if block.numbers else [], np.uint64),
        )


class Assembler:
    """Collects the pieces of one unit for one binning, in the order of the rows."""

    def __init__(
        self, source: Source, unit: Unit, binning: Binning, store: ArrayStore, chunk_size: int
    ) -> None:
        self._source, self._unit, self._binning = source, unit, binning
        self._store, self._chunk_size = store, chunk_size
        self._place = ":".join(filter(None, unit.places[0])) or source.name
        self._stored: list[_StoredBatch] = []
        self._tracks, self._events = Tally(), Tally()
        self._open: BinnedBatch | None = None
        self._entries = self._descents = 0
        self._last: np.uint64 | None = None
        self._by_rows = False
        self._origin, self._first_entry = Origin(self._place, "event"), 0

    def add(self, decoded: Decoded, siblings: Siblings) -> None:
        piece = decoded.piece
        self._tracks += decoded.tally
        if not len(piece):
            return
        self._follow(decoded)
        if decoded.numbered:
            piece = replace(piece, ids=np.arange(self._entries, self._entries + len(piece), dtype=np.uint64))
            self._entries += len(piece)
        if self._binning.name_events:
            piece = replace(piece, numbers=piece.ids - np.uint64(self._first_entry))
        if decoded.whole:
            self._keep(piece, siblings)
            return
        self._by_rows = True
        # The last run may go on in the next piece, so it is held back.
        if (held := self._open) is not None:
            piece = joined([held, piece])
            if piece.ids[0] == piece.ids[1]:
                self._require_agreement(piece.cut(2)[0])
                piece = piece.without_first()
        piece, self._open = piece.cut(len(piece) - 1)
        self._keep_runs(piece, siblings)

    def close(self, without_tracks: BinnedBatch | None) -> tuple[list[Block], Tally]:
        """Finish the unit. `without_tracks` has the remaining events of its event table, if it has one."""
        if self._open is not None:
            self._keep_runs(self._open)
        if self._descents and self._source.event_scope != "adjacent" and self._ids_may_repeat():
            self._regroup()
        if without_tracks is not None and len(without_tracks):
            if self._stored and not self._by_rows:
                self._events += Tally(notes=(_absent_entries(self._place),))
            if self._binning.name_events:
                without_tracks = replace(without_tracks, numbers=without_tracks.ids)
            self._keep(without_tracks)
        tally = self._tracks + self._events
        if self._by_rows and without_tracks is None:
            lows, highs, counts = zip(*tally.id_ranges, strict=True)
            tally = replace(tally, id_ranges=((min(lows), max(highs), sum(counts)),))
        else:
            tally = replace(tally, id_ranges=(), by_rows=())
        return [stored.block for stored in self._stored], tally

    def _follow(self, decoded: Decoded) -> None:
        """Note where the events from now on come from. The rows of one may lie in any file of the unit."""
        origin, places = decoded.origin, self._unit.places
        if not decoded.whole and places[1:]:
            origin = replace(origin, place=f"{places[0][0]} to {places[-1][0]}")
        if origin.place != self._origin.place:
            self._first_entry = self._entries
        self._origin = replace(origin, signed=origin.signed or self._origin.signed)

    def _require_agreement(self, piece: BinnedBatch) -> None:
        """Neighbouring runs with one id must have one class, and the same event values."""
        same, binning = piece.ids[1:] == piece.ids[:-1], self._binning
        texts = [binning.event_texts, *((text,) for text in binning.event_values)]
        for values, named in zip((piece.classes, *piece.event_values), texts, strict=True):
            if (conflict := same & differ(values[1:], values[:-1])).any():
                raise class_conflict(self._place, int(piece.ids[conflict.argmax()]), named)

    def _keep_runs(self, piece: BinnedBatch, siblings: Siblings | None = None) -> None:
        if not len(piece):
            return
        descends = np.empty(len(piece), bool)
        descends[0] = self._last is not None and piece.ids[0] <= self._last
        np.less_equal(piece.ids[1:], piece.ids[:-1], out=descends[1:])
        self._last = piece.ids[-1]
        if self._source.event_scope == "adjacent":
            rounds = np.cumsum(descends, dtype=np.uint64) + np.uint64(self._descents)
            piece = replace(piece, ids=piece.ids + rounds * _ROUND)
        self._descents += int(np.count_nonzero(descends))
        self._keep(piece, siblings)

    def _keep(self, piece: BinnedBatch, siblings: Siblings | None = None) -> None:
        self._record(self._finished(piece, siblings))

    def _record(self, finished: tuple[_StoredBatch, Tally]) -> None:
        self._stored.append(finished[0])
        self._events += finished[1]

    def _finished(self, piece: BinnedBatch, siblings: Siblings | None = None) -> tuple[_StoredBatch, Tally]:
        binning, unit = self._binning, self._unit
        ids = piece.ids + np.uint64(unit.first) if unit.first else piece.ids
        subsample = spread(ids, binning.subsamples, binning.seed, unit.salt)
        left_out = piece.classes[piece.classes >= UNCLASSED]
        tally = Tally(
            events_read=len(piece),
            events_rejected=int(np.count_nonzero(left_out >= REJECTED)),
            events_unclassed=int(np.count_nonzero(left_out < REJECTED)),
            rejected_for_nan=int(np.count_nonzero(left_out == REJECTED_FOR_NAN)),
            unclassed_for_nan=int(np.count_nonzero(left_out == UNCLASSED_FOR_NAN)),
            by_subsample=tuple(np.bincount(subsample, minlength=binning.subsamples).tolist()),
            by_rows=(len(piece), *(int(np.count_nonzero(piece.rows == rows)) for rows in (1, 2))),
            id_ranges=((int(ids.min()), int(ids.max()), len(piece)),) if self._by_rows else (),
        )
        return _StoredBatch.of(self._store, piece, subsample, self._origin, siblings), tally

    def _ids_may_repeat(self) -> bool:
        """False if the ids are known to be merely unsorted, as ids made from bunch crossings are."""
        if self._events.events_read > _SORTABLE * self._chunk_size:
            return True
        # In shuffled rows the first piece settles it.
        for stored in (self._stored[:1], self._stored):
            ids = unpacked([one.ids for one in stored], np.uint64)
            ids.sort()
            if (ids[1:] == ids[:-1]).any():
                return True
        return False

    def _regroup(self) -> None:
        runs = self._events.events_read
        size = max(runs, self._tracks.tracks_kept // 2)
        # Beyond this many buckets, keeping track of their parts would cost more than it saves.
        count = min(size // self._chunk_size + 1, 4096, int(size**0.5) // 8 + 1)
        buckets: list[list[_StoredBatch]] = [[] for _ in range(count)]

        waiting, self._stored, self._events = self._stored[::-1], [], Tally()

        def groups() -> Iterator[list[_StoredBatch]]:
            """Each piece is given up once it is taken, which frees its memory for its parts."""
            while waiting:
                group = [waiting.pop()]
                while waiting and len(group) < count and group[0].rows.size * len(group) < 4096:
                    group.append(waiting.pop())
                yield group

        for parts in ordered_map(lambda group: self._distribute(group, count), groups()):
            for number, part in parts.items():
                buckets[number].append(part)
        for merged in ordered_map(self._merge, filter(None, (buckets.pop() for _ in range(count)))):
            self._record(merged)
        events = self._events.events_read
        notes: tuple[Message, ...] = ()
        # Shuffled rows descend at every other step. A few long ascending stretches are another matter.
        undecided = self._source.event_scope is None and not self._source.has_event_table
        if events < runs and self._descents < runs / 10 and undecided:
            notes = (
                Message(
                    "event-scope",
                    f"{self._place}: the event ids in '{self._source.event}' start again {self._descents:,} "
                    "times, and rows with equal ids were joined into one event",
                    "If the file was merged from "
                    'jobs that each count their events anew, set `event_scope = "adjacent"`; if joining is '
                    'right, set it to "file"',
                    place=self._place,
                ),
            )
        self._events += Tally(regrouped=events if events < runs else 0, notes=notes)

    def _distribute(self, group: list[_StoredBatch], count: int) -> dict[int, _StoredBatch]:
        piece = joined([stored.piece(self._binning) for stored in group])
        bucket = spread(piece.ids, count)
        piece = piece.take(np.argsort(bucket, kind="stable"))
        parts = {}
        for number, (start, stop) in enumerate(pairwise(offsets_of(np.bincount(bucket)).tolist())):
            if stop > start:
                part, piece = piece.cut(stop - start)
                parts[number] = _StoredBatch.of(self._store, part, np.empty(0, np.uint16), self._origin)
        return parts

    def _merge(self, bucket: list[_StoredBatch]) -> tuple[_StoredBatch, Tally]:
        piece = joined([stored.piece(self._binning) for stored in bucket])
        piece = piece.take(np.argsort(piece.ids))
        self._require_agreement(piece)
        starts = np.flatnonzero(np.concatenate([[True], piece.ids[1:] != piece.ids[:-1]]))
        return self._finished(piece.merged(starts))


def _absent_entries(place: str) -> Message:
    return Message(
        "skimmed-tree",
        "some events of the event table have no entry here, and count as events without tracks",
        "If the tree is a skim of them, give the table as an indexed friend, or select the same events with "
        "`event_select`",
    ).at(place)
