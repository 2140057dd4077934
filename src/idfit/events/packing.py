"""Arrays in their narrowest type, in memory within a budget and on disk beyond it."""

from __future__ import annotations

import tempfile
import threading
import weakref
from collections.abc import Sequence
from dataclasses import dataclass
from typing import IO, Any

import numpy as np

from idfit.events.errors import InputError

_SHORT_BYTES = 2**16


class ArrayStore:
    """Space for arrays: a budget of memory, then a temporary file that vanishes with the process."""

    def __init__(self, memory: int) -> None:
        self.free = memory
        self._reserve_for_short = memory // 10
        self._file: IO[bytes] | None = None
        # Re-entrant, because the garbage collector may release an array while the lock is held.
        self._lock = threading.RLock()

    def reserve(self, size: int) -> bool:
        """Take `size` bytes from the memory budget, and return whether they were available.

        The last tenth of the budget is kept for short arrays, each of which would cost a disk read of its
        own.
        """
        must_stay_free = self._reserve_for_short if size > _SHORT_BYTES else 0
        with self._lock:
            if size + must_stay_free > self.free:
                return False
            self.free -= size
            return True

    def release(self, size: int) -> None:
        with self._lock:
            self.free += size

    def write(self, array: np.ndarray) -> int:
        """Append an array to the temporary file, and return its position there."""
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
        """Fill an array from a position in the temporary file."""
        file: Any = self._file
        with self._lock:
            file.seek(position)
            if file.readinto(array.data) != array.nbytes:
                raise InputError(
                    f"the temporary file of binned tracks in {tempfile.gettempdir()} was cut short"
                )


def _narrowest(values: np.ndarray) -> np.dtype | None:
    """Return the smallest type that holds the values exactly, or None for integers that are all zero."""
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
    """An array of floats or non-negative integers, kept on an `ArrayStore` in the narrowest exact type.

    Integers that are all zero take no space.
    """

    __slots__ = ("_array", "_position", "_store", "_type", "size")

    def __init__(self, store: ArrayStore, values: np.ndarray) -> None:
        self._array: np.ndarray | None = None
        self._position: int | None = None
        self._store = store
        self.size = len(values)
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
        """Return the values in the type in which they are stored."""
        if self._array is None:
            array = np.empty(self.size, self._type)
            self.unpack(array)
            return array
        return self._array

    def unpack(self, out: np.ndarray) -> None:
        """Fill `out` with the values."""
        if self._position is None:
            out[:] = 0 if self._array is None else self._array
        elif out.dtype == self._type:
            self._store.read(self._position, out)
        else:
            out[:] = self.narrow()


@dataclass(frozen=True)
class Ids:
    """Unsigned 64-bit ids, stored as their differences from the smallest, which mostly fit into two bytes."""

    least: np.uint64
    distances: Packed

    @classmethod
    def of(cls, store: ArrayStore, ids: np.ndarray) -> Ids:
        least = ids.min()
        return cls(least, Packed(store, ids - least))

    @property
    def size(self) -> int:
        return self.distances.size

    def unpack(self, out: np.ndarray) -> None:
        self.distances.unpack(out)
        out += self.least


def unpacked(parts: Sequence[Packed | Ids], kind: Any) -> np.ndarray:
    """Return the concatenated values of all parts, as a new array of the type `kind`."""
    values = np.empty(sum(part.size for part in parts), kind)
    done = 0
    for part in parts:
        part.unpack(values[done : done + part.size])
        done += part.size
    return values
