"""The binned tracks of a sample, block by block."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from idfit.events.binning import Binning
from idfit.events.chunk import ADDED, UNCLASSED, Chunk, EventNames, Origin, offsets_of
from idfit.events.codes import Codes, MarkedCodes, unpacked_codes
from idfit.events.packing import ArrayStore, Ids, Packed, unpacked
from idfit.events.tally import Tally
from idfit.utilities import Message, cores

MEMORY = 600_000_000
# The number of tracks plus events that all threads together work on at one time. More would only take memory,
# and with far fewer the overhead of each chunk would matter.
_IN_FLIGHT = 2**20
_SMALLEST_CHUNK = 2**16


@dataclass(frozen=True)
class Block:
    """A chunk in its stored form. Events that are left out are still in it, without tracks.

    `counts` is the number of kept tracks in each event. `track_values` has the binning's track values,
    followed by its track bins. `numbers` and `origin` serve to name the events in messages.
    """

    counts: Packed
    classes: Packed
    subsample: Packed
    codes: Codes | MarkedCodes
    event_values: tuple[Packed, ...] = ()
    track_values: tuple[Packed, ...] = ()
    numbers: Ids | None = None
    origin: Origin = ADDED

    @property
    def bytes_in_memory(self) -> int:
        codes = (
            [self.codes.marks] if isinstance(self.codes, MarkedCodes) else [self.codes.low, self.codes.high]
        )
        numbers = [self.numbers.distances] if self.numbers else []
        per_event = [self.counts, self.classes, self.subsample, *self.event_values, *numbers]
        return sum(part.bytes_in_memory for part in (*per_event, *codes, *self.track_values))

    @classmethod
    def of_added(cls, store: ArrayStore, chunk: Chunk, binning: Binning) -> Block:
        """Store a chunk of empty events, which were added because they have no rows in the input."""
        pack = partial(Packed, store)
        empty = pack(chunk.code)
        return cls(
            counts=pack(np.diff(chunk.offsets)),
            classes=pack(chunk.event_class),
            subsample=pack(chunk.subsample),
            codes=Codes(empty, empty),
            event_values=tuple(pack(chunk.event_values[text]) for text in binning.event_values),
            track_values=(empty,) * (len(binning.track_values) + len(binning.track_bins)),
        )


@dataclass(frozen=True, eq=False, repr=False)
class Tracks:
    """The binned tracks of a sample. Iterating gives `Chunk` objects, any number of times, in any thread.

    Attributes
    ----------
    tally
        What was read, kept and left out.
    warnings
        Warnings about the input that the user should see.
    why_no_moments
        The reason, if these tracks serve for a fit but would give wrong moments.
    """

    binning: Binning
    tally: Tally
    warnings: tuple[Message, ...]
    blocks: tuple[Block, ...]
    why_no_moments: str | None = None

    def __repr__(self) -> str:
        return f"<Tracks: {self.tally.tracks_kept:,} tracks in {self.tally.events:,} events>"

    @property
    def bytes_in_memory(self) -> int:
        """The bytes that are not spilled to disk. Tracks that several binnings share count for only one."""
        return sum(block.bytes_in_memory for block in self.blocks)

    def __iter__(self) -> Iterator[Chunk]:
        chunk_size = max(_IN_FLIGHT // max(cores(), 2), _SMALLEST_CHUNK)
        return (
            part for blocks in self._groups(chunk_size) for part in self._chunk(blocks).divided(chunk_size)
        )

    def _groups(self, min_size: int) -> Iterator[list[Block]]:
        """Yield groups of adjacent blocks. All but the last hold at least `min_size` tracks plus events."""
        group = []
        size = 0
        for block in self.blocks:
            group.append(block)
            size += block.codes.size + block.counts.size
            if size >= min_size:
                yield group
                group = []
                size = 0
        if group:
            yield group

    def _chunk(self, blocks: Sequence[Block]) -> Chunk:
        """Unpack blocks into one chunk, without the events that are left out."""
        binning = self.binning
        classes = unpacked([block.classes for block in blocks], np.uint16)
        ends = np.cumsum([block.counts.size for block in blocks])
        kept: slice | np.ndarray = slice(None)
        if classes.max(initial=0) >= UNCLASSED:
            in_a_class = classes < UNCLASSED
            kept = np.flatnonzero(in_a_class)
            ends = offsets_of(in_a_class)[ends]

        def event_column(columns: Iterable[Packed | Ids], kind: Any) -> np.ndarray:
            return unpacked(list(columns), kind)[kept]

        def track_column(number: int, kind: Any) -> np.ndarray:
            return unpacked([block.track_values[number] for block in blocks], kind)

        code, label = unpacked_codes([block.codes for block in blocks], binning.code_type, binning.labelled)
        names = None
        if binning.name_events:
            # Added events have no numbers, and no tracks: their counts stand in as zeros.
            numbers = event_column((block.numbers or block.counts for block in blocks), np.uint64)
            names = EventNames(numbers, tuple(block.origin for block in blocks), ends)
        return Chunk(
            offsets=offsets_of(event_column((block.counts for block in blocks), np.int64)),
            code=code,
            label=label if binning.labelled else None,
            subsample=event_column((block.subsample for block in blocks), np.uint16),
            event_class=classes[kept],
            event_values={
                text: event_column((block.event_values[i] for block in blocks), np.float64)
                for i, text in enumerate(binning.event_values)
            },
            track_values={text: track_column(i, np.float32) for i, text in enumerate(binning.track_values)},
            event_names=names,
            track_bins=tuple(
                track_column(i, kind)
                for i, kind in enumerate(binning.track_bin_types, len(binning.track_values))
            ),
        )
