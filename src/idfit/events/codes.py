"""Compact storage of the codes (cell and signal bin) and the labels of tracks."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from idfit.events.packing import ArrayStore, Packed

_BITS_PER_WORD = 64
_Folding = tuple[int, int, bool]
"""The number of bits for a label, the smallest label (which is subtracted), and whether two tracks share a
byte."""


@dataclass(frozen=True)
class Codes:
    """The stored codes of tracks, and their labels if they have any.

    If a code needs more than two bytes, but fits into three together with its label, the two are bit-packed
    as `folding` describes: `low` has the lowest 16 bits of the code, and `high` has the label in its lowest
    bits and the rest of the code above them. Otherwise `folding` is None, `low` has the codes and `high` the
    labels.
    """

    low: Packed
    high: Packed
    folding: _Folding | None = None

    @classmethod
    def of(cls, store: ArrayStore, code: np.ndarray, label: np.ndarray) -> Codes:
        from idfit.events import kernels

        if code.itemsize > 2:
            largest_high_part = int(code.max(initial=0)) >> 16
            smallest_label = int(label.min()) if len(label) else 0
            label_bits = (int(label.max(initial=0)) - smallest_label).bit_length()
            shifted_high_part = largest_high_part << label_bits
            if 0 < shifted_high_part < 256:
                two_per_byte = shifted_high_part < 16
                folding = label_bits, smallest_label, two_per_byte
                low = np.empty(len(code), np.uint16)
                high = np.empty((len(code) + 1) // 2 if two_per_byte else len(code), np.uint8)
                kernels.fold_codes(kernels.frozen(code), kernels.frozen(label), folding, low, high)
                return cls(Packed(store, low), Packed(store, high), folding)
        return cls(Packed(store, code), Packed(store, label))

    @property
    def size(self) -> int:
        return self.low.size

    def unpack(self, code: np.ndarray, label: np.ndarray) -> None:
        """Fill `code` and `label`, each of shape (tracks,). `label` may be empty."""
        from idfit.events import kernels

        if self.folding is None:
            self.low.unpack(code)
            if len(label):
                self.high.unpack(label)
        else:
            low = self.low.narrow().astype(np.uint16, copy=False)
            kernels.unfold_codes(low, self.high.narrow(), self.folding, code, label)


@dataclass(frozen=True)
class MarkedCodes:
    """A subset of `size` tracks of `whole`, stored as a bit mask in the 64-bit words of `marks`."""

    whole: Codes
    marks: Packed
    size: int

    def unpack(self, code: np.ndarray, label: np.ndarray) -> None:
        from idfit.events import kernels

        marks = self.marks.narrow().astype(np.uint64, copy=False)
        codes, labels = unpacked_codes([self.whole], code.dtype, bool(len(label)))
        kernels.take_marked(codes, labels, kernels.frozen(marks), code, label)


class Siblings:
    """A store for the tracks that several binnings keep from the same rows.

    The tracks that pass a tighter cut are usually a subset of those of the first binning. They are then
    stored as a bit mask on the first binning's tracks.
    """

    def __init__(self) -> None:
        self._first: tuple[Codes, np.ndarray, np.ndarray] | None = None

    def stored(self, store: ArrayStore, code: np.ndarray, label: np.ndarray) -> Codes | MarkedCodes:
        from idfit.events import kernels

        if self._first is None:
            whole = Codes.of(store, code, label)
            self._first = whole, code, label
            return whole
        whole, first_code, first_label = self._first
        same_format = code.dtype == first_code.dtype and bool(len(label)) == bool(len(first_label))
        # A small subset is stored by itself, since unpacking a mask means unpacking all the other tracks too.
        if len(code) > len(first_code) / 2 and same_format:
            words = (len(first_code) + _BITS_PER_WORD - 1) // _BITS_PER_WORD
            marks = np.zeros(words, np.uint64)
            if kernels.mark_among(*map(kernels.frozen, (first_code, first_label, code, label)), marks):
                return MarkedCodes(whole, Packed(store, marks), len(code))
        return Codes.of(store, code, label)


def unpacked_codes(
    parts: Sequence[Codes | MarkedCodes], kind: Any, labelled: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Return the concatenated codes and labels of all parts. The labels are empty unless `labelled`."""
    size = sum(part.size for part in parts)
    done = 0
    code = np.empty(size, kind)
    label = np.empty(size if labelled else 0, np.uint8)
    for part in parts:
        if part.size:
            part.unpack(code[done : done + part.size], label[done : done + part.size])
        done += part.size
    return code, label
