"""Arrays in JSON. Small ones are lists; large ones are compressed, and may be rounded and shared."""

from __future__ import annotations

import base64
import hashlib
import math
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from idfit.templates.axes import MAX_BINS, Array
from idfit.templates.errors import TemplateError

_LIST_SIZE = 2000
_TYPES = ("<f8", "<f4", "<i4", "|i1")
_STEPS = 4
"""Draws are rounded to this many steps in a standard deviation, which changes an error by about 0.3%."""
_MOST_NUMBERS = 100 * MAX_BINS


def require(holds: Any, fault: str) -> None:
    """Raise the error for damaged templates, with this `fault`, unless the condition holds."""
    if not holds:
        raise TemplateError(f"the templates are damaged: {fault}")


def _to_single_precision(array: Array, bits: int) -> Array:
    """Convert to single precision, and round the mantissa to `bits` bits.

    An array stays in double precision if the magnitude of a column is too large or too small for that.
    """
    sizes = np.abs(array).max(axis=0, initial=0)
    if not ((sizes == 0) | ((sizes > 1e-30) & (sizes < 1e30))).all():
        return array.astype("<f8")
    dropped = 23 - bits
    as_integers = np.ascontiguousarray(array, "<f4").view("<u4")
    half = (1 << dropped) >> 1
    rounded = (as_integers + half) >> dropped << dropped
    return rounded.astype("<u4").view("<f4")


@dataclass
class Packer:
    """A converter of arrays into JSON values.

    Attributes
    ----------
    rounding
        Whether large arrays keep no more digits than matter beside the errors of a fit.
    shared
        If not None, it collects each large value once, and a reference stands in its place.
    """

    rounding: bool = False
    shared: list[Any] | None = None
    _known: dict[Any, Any] = field(default_factory=dict)

    def _share(self, key: Any, value: Any) -> Any:
        """Store a value among the `shared` ones and return a reference, or without sharing the value."""
        if self.shared is None:
            return value
        self._known[key] = {"shared": len(self.shared)}
        self.shared.append(value)
        return self._known[key]

    def texts(self, texts: tuple[str, ...]) -> Any:
        return self._known.get(texts) or self._share(texts, list(texts))

    def array(self, array: Array, *, bits: int | None = None, steps: bool = False) -> Any:
        """Convert an array to JSON: a list if it is small, and else compressed bytes.

        With `rounding`, only `bits` bits of the mantissa are kept. `steps` stores the differences of
        neighbouring entries, which compress better if these are alike.
        """
        if array.size <= _LIST_SIZE:
            return array.tolist()
        if array.dtype.kind in "iu":
            array = array.astype("|i1" if array.itemsize == 1 else "<i4")
        elif bits is not None and self.rounding:
            array = _to_single_precision(array, bits)
        array = np.ascontiguousarray(array, array.dtype.newbyteorder("<"))
        key = array.shape, array.dtype.str, steps, hashlib.sha256(array.data).digest()
        if key in self._known:
            return self._known[key]
        import deflate

        as_integers = array.reshape(-1).view(f"<i{array.itemsize}")
        if steps:
            as_integers = np.diff(as_integers, prepend=as_integers.dtype.type(0))
        # The first bytes of all numbers come first, then the second bytes, and so on, which compresses well.
        planes = as_integers.view(np.uint8).reshape(-1, array.itemsize).T.tobytes()
        text = base64.b64encode(deflate.zlib_compress(planes, 4)).decode()
        return self._share(
            key, {"shape": list(array.shape), "type": array.dtype.str, "steps": steps, "zlib": text}
        )

    def draws(self, draws: Array, block: int, bits: int = 23) -> Any:
        """Convert random shifts, (draws, parameters), to JSON.

        The columns within each `block` of that many may be closely correlated. They are rounded in a basis in
        which they are uncorrelated, so that every combination keeps its error. With a `block` of 0, they keep
        `bits` bits of their mantissa.
        """
        if draws.size <= _LIST_SIZE:
            return self.array(draws, bits=bits)
        if not (self.rounding and 0 < block < len(draws) / 2):
            return self.array(_to_single_precision(draws, 23), bits=bits)
        uncorrelated, roots = np.linalg.qr(draws.reshape(len(draws), -1, block).transpose(1, 0, 2))
        levels = (
            np.rint(uncorrelated * _STEPS * math.sqrt(len(draws))) * (np.abs(roots).sum(2) > 0)[:, None, :]
        )
        roots /= np.maximum(np.linalg.norm(levels, axis=1), 1)[:, :, None]
        return {"levels": self.array(levels.astype(np.int8)), "roots": self.array(roots, bits=15)}


def resolved(stored: Any, shared: Sequence[Any]) -> Any:
    """Return the JSON with each reference to a shared value replaced by that value."""
    if isinstance(stored, Mapping):
        if set(stored) == {"shared"}:
            return shared[stored["shared"]]
        return {key: resolved(value, shared) for key, value in stored.items()}
    if isinstance(stored, list) and any(isinstance(item, Mapping) for item in stored):
        return [resolved(item, shared) for item in stored]
    return stored


def _decompress(stored: Mapping[str, Any]) -> Array:
    """Rebuild an array that `Packer` stored in any other form than a list."""
    if "levels" in stored:
        product = unpack(stored["levels"], -1, -1, -1) @ unpack(stored["roots"], -1, -1, -1)
        return np.asarray(product.transpose(1, 0, 2).reshape(product.shape[1], -1))
    require(stored["type"] in _TYPES, "an array has an unknown type")
    kind = np.dtype(stored["type"])
    size = math.prod(stored["shape"])
    if "base64" in stored:
        return np.frombuffer(base64.b64decode(stored["base64"]), kind).reshape(stored["shape"])
    require(0 < size <= _MOST_NUMBERS, "an array has an impossible size")
    stream = zlib.decompressobj()
    try:
        planes = stream.decompress(base64.b64decode(stored["zlib"]), size * kind.itemsize + 1)
    except zlib.error:
        planes = b""
    require(stream.eof and len(planes) == size * kind.itemsize, "an array cannot be decompressed")
    interleaved = np.frombuffer(planes, np.uint8).reshape(-1, size).T.tobytes()
    as_integers = np.frombuffer(interleaved, f"<i{kind.itemsize}")
    if stored["steps"]:
        as_integers = np.cumsum(as_integers, dtype=as_integers.dtype)
    return as_integers.view(kind).reshape(stored["shape"])


def unpack(stored: Any, *shape: int, dtype: type = float) -> Array:
    """Return a stored array, after checking that it is finite and has this `shape`.

    A length of −1 stands for any length. Without a `shape`, any will do.
    """
    array: Array = np.array(_decompress(stored) if isinstance(stored, Mapping) else stored, dtype=dtype)
    if shape:
        if array.size == 0:
            array = array.reshape([max(length, 0) for length in shape])
        fits = array.ndim == len(shape) and all(n in (-1, m) for n, m in zip(shape, array.shape, strict=True))
        require(fits, "an array has the wrong shape")
    require(np.isfinite(array).all(), "a number is not finite")
    return array
