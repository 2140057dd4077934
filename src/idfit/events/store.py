"""The binned tracks of a sample, block by block."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from idfit.events.binning import Binning
from idfit.events.chunk import ADDED, UNCLASSED, Chunk, EventNames, Origin, offsets_of, reordered
from idfit.events.codes import Codes, MarkedCodes, unpacked_codes
from idfit.events.packing import ArrayStore, Ids, Packed, unpacked
from idfit.events.tally import Tally
from idfit.utilities import cores

MEMORY = 600_000_000
# Smaller blocks are joined when handed out, so that the cost per chunk does not count.
_SMALLEST_CHUNK = 2**20
# With more bins than this in all classes, the tables of a pass outgrow the processor's cache. Large chunks
# of few classes then use each part of them more often once it is loaded.
_CACHED_BINS, _TRACKS_IN_FLIGHT = 10**6, 2**23
_SHELVES, _TRACKS_WORTH_SHELVES = 8, 2**17


def _outgrows_cache(binning: Binning) -> bool:
    return binning.n_classes * binning.n_cells * binning.n_bins > _CACHED_BINS


def worth_shelves(binning: Binning, tracks: int) -> bool:
    """Whether a block of so many tracks should be stored class by class."""
    return binning.n_classes > 1 and _outgrows_cache(binning) and tracks >= _TRACKS_WORTH_SHELVES


@dataclass(frozen=True)
class Shelves:
    """A block whose events are sorted by class, cut into shelves of neighbouring classes.

    `events` and `tracks` say where each shelf starts and where the last ends. `places` has the position of
    each event of the file in the block.
    """

    events: tuple[int, ...]
    tracks: tuple[int, ...]
    places: Packed

    @classmethod
    def of(
        cls, store: ArrayStore, binning: Binning, classes: np.ndarray, counts: np.ndarray, order: np.ndarray
    ) -> Shelves:
        """From the sorted `classes` and `counts`, and the `order` that sorted them."""
        events = np.searchsorted(classes, np.arange(_SHELVES + 1) * binning.n_classes // _SHELVES)
        places = np.empty_like(order)
        places[order] = np.arange(len(order))
        return cls(tuple(events.tolist()), tuple(offsets_of(counts)[events].tolist()), Packed(store, places))


@dataclass(frozen=True)
class Block:
    """A stored chunk. Events that are left out are still in it, without tracks.

    `track_values` has the binning's track values, and then its track bins.
    """

    counts: Packed
    classes: Packed
    subsample: Packed
    codes: Codes | MarkedCodes
    event_values: tuple[Packed, ...] = ()
    track_values: tuple[Packed, ...] = ()
    numbers: Ids | None = None
    origin: Origin = ADDED
    shelves: Shelves | None = None

    @classmethod
    def of_added(cls, store: ArrayStore, chunk: Chunk, binning: Binning) -> Block:
        """The block for a chunk of events that were added without rows."""
        pack = partial(Packed, store)
        nothing = pack(chunk.code)
        return cls(
            pack(np.diff(chunk.offsets)),
            pack(chunk.event_class),
            pack(chunk.subsample),
            Codes(nothing, nothing),
            tuple(pack(chunk.event_values[text]) for text in binning.event_values),
            (nothing,) * (len(binning.track_values) + len(binning.track_bins)),
        )


class _Part(NamedTuple):
    """Some events of a block, and their tracks."""

    block: Block
    events: range
    tracks: range

    @classmethod
    def whole(cls, block: Block) -> _Part:
        return cls(block, range(block.counts.size), range(block.codes.size))


def _converted(value: Any, kind: type, convert: Callable[[Any], Any]) -> Any:
    """Blocks with everything of one kind in them converted."""
    if isinstance(value, kind):
        return convert(value)
    if isinstance(value, tuple):
        return tuple(_converted(item, kind, convert) for item in value)
    if isinstance(value, Block | Codes | MarkedCodes | Ids | Shelves):
        return type(value)(*_converted(tuple(vars(value).values()), kind, convert))
    return value


@dataclass(frozen=True, eq=False, repr=False)
class Tracks:
    """The binned tracks of a sample. Iterating gives `Chunk` objects, any number of times, in any thread.

    Attributes
    ----------
    tally
        What was read, kept and left out.
    warnings
        Warnings about the input that the user should see.
    """

    binning: Binning
    tally: Tally
    warnings: tuple[str, ...]
    blocks: tuple[Block, ...]

    def __repr__(self) -> str:
        return f"<Tracks: {self.tally.tracks_kept:,} tracks in {self.tally.events:,} events>"

    @property
    def bytes_in_memory(self) -> int:
        """The size of what is not spilled to disk. Tracks that several binnings share count for one."""
        parts: list[Packed] = []
        _converted(_converted(self.blocks, MarkedCodes, lambda codes: codes.marks), Packed, parts.append)
        return sum(part.bytes_in_memory for part in parts)

    def __iter__(self) -> Iterator[Chunk]:
        return self._chunks(self._groups(map(_Part.whole, self.blocks)), in_order=True)

    def by_class(self) -> Iterator[Chunk]:
        """All events in the order that is fastest for a pass. The first chunk is that of plain iteration."""
        first = next(self._groups(map(_Part.whole, self.blocks)), [])
        rest = self.blocks[len(first) :]
        yield from self._chunks([first] if first else [], in_order=True)
        yield from self._chunks(self._groups(_Part.whole(block) for block in rest if not block.shelves))
        for i in range(_SHELVES):
            parts = (
                _Part(block, range(*shelves.events[i : i + 2]), range(*shelves.tracks[i : i + 2]))
                for block in rest
                if (shelves := block.shelves) and shelves.events[i] < shelves.events[i + 1]
            )
            yield from self._chunks(self._groups(parts))

    def _groups(self, parts: Iterable[_Part]) -> Iterator[list[_Part]]:
        """The parts that make each chunk."""
        least = max(_SMALLEST_CHUNK, _outgrows_cache(self.binning) * _TRACKS_IN_FLIGHT // max(cores(), 2))
        group, size = [], 0
        for part in parts:
            group.append(part)
            size += len(part.tracks) + len(part.events)
            if size >= least:
                yield group
                group, size = [], 0
        if group:
            yield group

    def _chunks(self, groups: Iterable[list[_Part]], in_order: bool = False) -> Iterator[Chunk]:
        chunks = (self._chunk(parts, _file_order(parts) if in_order else None) for parts in groups)
        return (chunk for chunk in chunks if len(chunk.subsample))

    def _chunk(self, parts: Sequence[_Part], order: np.ndarray | None) -> Chunk:
        binning, (blocks, events, tracks) = self.binning, zip(*parts, strict=True)
        classes = unpacked([block.classes for block in blocks], np.uint16, events)
        counts = unpacked([block.counts for block in blocks], np.int64, events)
        ends = np.cumsum([len(part.events) for part in parts])
        kept: slice | np.ndarray = slice(None) if order is None else order
        if classes.max(initial=0) >= UNCLASSED:
            classed = classes[kept] < UNCLASSED
            kept, ends = np.arange(len(classes))[kept][classed], offsets_of(classed)[ends]

        def of_events(columns: Iterable[Packed | Ids], kind: Any) -> np.ndarray:
            return unpacked(list(columns), kind, events)[kept]

        def in_order(values: np.ndarray) -> np.ndarray:
            return values if order is None else reordered(values, offsets_of(counts), order)

        def of_tracks(columns: Iterable[Packed], kind: Any) -> np.ndarray:
            return in_order(unpacked(list(columns), kind, tracks))

        code, label = unpacked_codes([b.codes for b in blocks], binning.code_type, binning.labelled, tracks)
        names = None
        if binning.name_events:
            # Added events have no numbers, and no tracks: their counts stand in as zeros.
            numbers = of_events((block.numbers or block.counts for block in blocks), np.uint64)
            names = EventNames(numbers, tuple(block.origin for block in blocks), ends)
        return Chunk(
            offsets_of(counts[kept]),
            in_order(code),
            in_order(label) if binning.labelled else None,
            of_events((block.subsample for block in blocks), np.uint16),
            classes[kept],
            {
                text: of_events((block.event_values[i] for block in blocks), np.float64)
                for i, text in enumerate(binning.event_values)
            },
            {
                text: of_tracks((block.track_values[i] for block in blocks), np.float32)
                for i, text in enumerate(binning.track_values)
            },
            names,
            tuple(
                of_tracks((block.track_values[i] for block in blocks), kind)
                for i, kind in enumerate(binning.track_bin_types, len(binning.track_values))
            ),
        )

    def __reduce__(self) -> tuple[Any, ...]:
        """Hand the tracks to another process, which has no access to our temporary file."""
        arrays = _converted(self.blocks, Packed, Packed.narrow)
        return _restore, (self.binning, self.tally, self.warnings, arrays)


def _file_order(parts: Sequence[_Part]) -> np.ndarray | None:
    """Where the events of some whole blocks are stored, in the order of the file; None if in that order."""
    if not any(part.block.shelves for part in parts):
        return None
    starts = offsets_of(np.array([len(part.events) for part in parts]))
    return np.concatenate(
        [
            start + (unpacked([block.shelves.places], np.int64) if block.shelves else np.arange(len(events)))
            for start, (block, events, _) in zip(starts, parts, strict=False)
        ]
    )


def _restore(binning: Binning, tally: Tally, warnings: tuple[str, ...], arrays: tuple[Block, ...]) -> Tracks:
    blocks = _converted(arrays, np.ndarray, partial(Packed, ArrayStore(MEMORY)))
    return Tracks(binning, tally, warnings, blocks)
