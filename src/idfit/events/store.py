"""Binned tracks in compact form, in memory within a budget and on disk beyond it."""

from __future__ import annotations

import tempfile
import threading
import weakref
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import accumulate
from typing import IO, Any

import numpy as np

from idfit.events.binning import Binning
from idfit.events.chunk import ADDED, UNCLASSED, Chunk, EventNames, Origin, offsets_of
from idfit.events.errors import InputError
from idfit.events.tally import Tally
from idfit.utilities import cores

MEMORY = 600_000_000
# Smaller blocks are joined when handed out, so that the cost per chunk does not count.
_SMALLEST_CHUNK = 2**20
# Passes go through a chunk class by class. With more bins than this in all classes their tables outgrow the
# processor's cache, and larger chunks use each part more often once it is loaded.
_CACHED_BINS, _TRACKS_IN_FLIGHT = 10**6, 2**23


class ArrayStore:
    """Space for arrays: a budget of memory, then a temporary file that vanishes with the process."""

    def __init__(self, memory: int) -> None:
        self.free = memory
        self._file: IO[bytes] | None = None
        # Re-entrant, because the garbage collector may release an array while the lock is held.
        self._lock = threading.RLock()

    def reserve(self, size: int) -> bool:
        with self._lock:
            if size > self.free:
                return False
            self.free -= size
            return True

    def release(self, size: int) -> None:
        with self._lock:
            self.free += size

    def write(self, array: np.ndarray) -> int:
        with self._lock:
            try:
                if self._file is None:
                    self._file = tempfile.TemporaryFile(prefix="idfit-")  # noqa: SIM115
                    weakref.finalize(self, self._file.close)
                position = self._file.seek(0, 2)
                self._file.write(array.data)
                self._file.flush()
            except OSError as error:
                raise InputError(
                    f"the binned tracks do not fit into memory, and writing them to {tempfile.gettempdir()} "
                    f"failed ({error.strerror}); set TMPDIR to a folder with space"
                ) from None
        return position

    def read(self, position: int, array: np.ndarray) -> None:
        file: Any = self._file
        with self._lock:
            file.seek(position)
            if file.readinto(array.data) != array.nbytes:
                raise InputError(
                    f"the temporary file of binned tracks in {tempfile.gettempdir()} was cut short"
                )


def _narrowest(values: np.ndarray) -> np.dtype | None:
    """The smallest type that holds the values exactly, or None if they are all zero."""
    if values.dtype.kind != "f":
        largest = int(values.max(initial=0))
        return np.min_scalar_type(largest) if largest else None
    with np.errstate(invalid="ignore", over="ignore"):
        for kind in map(np.dtype, ("u1", "u2", "f4")):
            # The first few values rule out most types.
            if kind.itemsize < values.itemsize and all(
                np.array_equal(part.astype(kind), part, equal_nan=True) for part in (values[:64], values)
            ):
                return kind
    return values.dtype


class Packed:
    """Floats, or whole numbers that are not negative, kept on an array store in the narrowest type."""

    __slots__ = ("_array", "_position", "_store", "_type", "size")

    def __init__(self, store: ArrayStore, values: np.ndarray) -> None:
        self._array: np.ndarray | None = None
        self._position: int | None = None
        self._store, self.size = store, len(values)
        kind = _narrowest(values) if len(values) else None
        self._type = np.dtype(np.uint8) if kind is None else kind
        if kind is not None:
            if store.reserve(self.size * kind.itemsize):
                # A view is copied, or it would keep a larger array alive.
                self._array = values.astype(kind, copy=values.base is not None)
            else:
                self._position = store.write(np.ascontiguousarray(values, kind))

    def __del__(self) -> None:
        if self._array is not None:
            self._store.release(self._array.nbytes)

    @property
    def bytes_in_memory(self) -> int:
        return 0 if self._array is None else self._array.nbytes

    def narrow(self) -> np.ndarray:
        if self._array is None:
            self.unpack(array := np.empty(self.size, self._type))
            return array
        return self._array

    def unpack(self, out: np.ndarray) -> None:
        if self._position is None:
            np.copyto(out, 0 if self._array is None else self._array, casting="unsafe")
        elif out.dtype == self._type:
            self._store.read(self._position, out)
        else:
            np.copyto(out, self.narrow(), casting="unsafe")


def unpacked(parts: Sequence[Packed], kind: Any) -> np.ndarray:
    """A new array with the values of all parts."""
    starts = list(accumulate((part.size for part in parts), initial=0))
    values = np.empty(starts[-1], kind)
    for part, start in zip(parts, starts, strict=False):
        part.unpack(values[start : start + part.size])
    return values


@dataclass(frozen=True)
class Steps:
    """Unsigned 64-bit ids, kept as the steps between them, which mostly fit into a byte."""

    first: np.uint64
    steps: Packed

    @classmethod
    def of(cls, store: ArrayStore, ids: np.ndarray) -> Steps:
        return cls(ids[0], Packed(store, np.diff(ids)))

    def ids(self) -> np.ndarray:
        return np.cumsum(np.concatenate([[self.first], self.steps.narrow()], dtype=np.uint64))


@dataclass(frozen=True)
class Block:
    """A stored chunk. Events that are left out are still in it, without tracks.

    `track_values` has the binning's track values, and then its track bins.
    """

    counts: Packed
    classes: Packed
    subsample: Packed
    code: Packed
    label: Packed
    event_values: tuple[Packed, ...] = ()
    track_values: tuple[Packed, ...] = ()
    numbers: Steps | None = None
    origin: Origin = ADDED

    @classmethod
    def of_added(cls, store: ArrayStore, chunk: Chunk, binning: Binning) -> Block:
        """The block for a chunk of events that were added without rows."""
        pack = partial(Packed, store)
        nothing = pack(chunk.code)
        return cls(
            pack(np.diff(chunk.offsets)),
            pack(chunk.event_class),
            pack(chunk.subsample),
            nothing,
            nothing,
            tuple(pack(chunk.event_values[text]) for text in binning.event_values),
            (nothing,) * (len(binning.track_values) + len(binning.track_bins)),
        )


def _converted(value: Any, kind: type, convert: Callable[[Any], Any]) -> Any:
    """Blocks with everything of one kind in them converted."""
    if isinstance(value, kind):
        return convert(value)
    if isinstance(value, tuple):
        return tuple(_converted(item, kind, convert) for item in value)
    if isinstance(value, Block | Steps):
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
        """The size of what is not spilled to disk."""
        parts: list[Packed] = []
        _converted(self.blocks, Packed, parts.append)
        return sum(part.bytes_in_memory for part in parts)

    def __iter__(self) -> Iterator[Chunk]:
        group: list[Block] = []
        size, least, binning = 0, _SMALLEST_CHUNK, self.binning
        if binning.n_classes * binning.n_cells * binning.n_bins > _CACHED_BINS:
            least = max(least, _TRACKS_IN_FLIGHT // max(cores(), 2))
        for block in self.blocks:
            group.append(block)
            size += block.code.size + block.counts.size
            if size >= least or block is self.blocks[-1]:
                chunk = self._chunk(group)
                if len(chunk.subsample):
                    yield chunk
                group, size = [], 0

    def _chunk(self, blocks: list[Block]) -> Chunk:
        binning = self.binning
        classes = unpacked([block.classes for block in blocks], np.uint16)
        kept = slice(None) if classes.max(initial=0) < UNCLASSED else classes < UNCLASSED
        return Chunk(
            offsets_of(unpacked([block.counts for block in blocks], np.int64)[kept]),
            unpacked([block.code for block in blocks], binning.code_type),
            unpacked([block.label for block in blocks], np.uint8) if binning.labelled else None,
            unpacked([block.subsample for block in blocks], np.uint16)[kept],
            classes[kept],
            {
                text: unpacked([block.event_values[i] for block in blocks], np.float64)[kept]
                for i, text in enumerate(binning.event_values)
            },
            {
                text: unpacked([block.track_values[i] for block in blocks], np.float32)
                for i, text in enumerate(binning.track_values)
            },
            _names(blocks, kept) if binning.name_events else None,
            tuple(
                unpacked([block.track_values[i] for block in blocks], kind)
                for i, kind in enumerate(binning.track_bin_types, len(binning.track_values))
            ),
        )

    def __reduce__(self) -> tuple[Any, ...]:
        """Hand the tracks to another process, which has no access to our temporary file."""
        arrays = _converted(self.blocks, Packed, Packed.narrow)
        return _restore, (self.binning, self.tally, self.warnings, arrays)


def _names(blocks: list[Block], kept: slice | np.ndarray) -> EventNames:
    numbers = [b.numbers.ids() if b.numbers else np.zeros(b.counts.size, np.uint64) for b in blocks]
    ends = np.cumsum([block.counts.size for block in blocks])
    if not isinstance(kept, slice):
        ends = offsets_of(kept)[ends]
    return EventNames(np.concatenate(numbers)[kept], tuple(block.origin for block in blocks), ends)


def _restore(binning: Binning, tally: Tally, warnings: tuple[str, ...], arrays: tuple[Block, ...]) -> Tracks:
    blocks = _converted(arrays, np.ndarray, partial(Packed, ArrayStore(MEMORY)))
    return Tracks(binning, tally, warnings, blocks)
