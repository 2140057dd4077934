"""The codes and labels of tracks on an array store."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from idfit.events.packing import ArrayStore, Packed

_WORD = 64
_Folding = tuple[int, int, bool]
"""The bits that a label takes, less the least one; that least label; and whether two tracks share a byte."""


@dataclass(frozen=True)
class Codes:
    """The codes of tracks, and their labels if they have any.

    Where both fit into three bytes, `high` has the label in its lowest bits, and above them what `low` lacks
    of the code. Otherwise there is no `folding`, and the two are simply the codes and the labels.
    """

    low: Packed
    high: Packed
    folding: _Folding | None = None

    @classmethod
    def of(cls, store: ArrayStore, code: np.ndarray, label: np.ndarray) -> Codes:
        from idfit.events import kernels

        if code.itemsize > 2:
            top, least = int(code.max(initial=0)) >> 16, int(label.min()) if len(label) else 0
            bits = (int(label.max(initial=0)) - least).bit_length()
            if 0 < top << bits < 256:
                folding = bits, least, (halved := top << bits < 16)
                low, high = np.empty(len(code), np.uint16), np.empty(-(-len(code) >> halved), np.uint8)
                kernels.fold_codes(kernels.frozen(code), kernels.frozen(label), folding, low, high)
                return cls(Packed(store, low), Packed(store, high), folding)
        return cls(Packed(store, code), Packed(store, label))

    @property
    def size(self) -> int:
        return self.low.size

    def unpack(self, code: np.ndarray, label: np.ndarray) -> None:
        """Fill both arrays with the tracks. `label` may be empty."""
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
    """So many of the tracks of `whole`: those whose bit is set in the words of `marks`."""

    whole: Codes
    marks: Packed
    size: int

    def unpack(self, code: np.ndarray, label: np.ndarray) -> None:
        from idfit.events import kernels

        marks = self.marks.narrow().astype(np.uint64, copy=False)
        codes, labels = unpacked_codes([self.whole], code.dtype, bool(len(label)))
        kernels.take_marked(codes, labels, kernels.frozen(marks), code, label)


class Siblings:
    """Stores the tracks that several binnings keep of the same rows.

    Those of a further cut are mostly among the first binning's, and then take one bit each.
    """

    def __init__(self) -> None:
        self._first: tuple[Codes, np.ndarray, np.ndarray] | None = None

    def stored(self, store: ArrayStore, code: np.ndarray, label: np.ndarray) -> Codes | MarkedCodes:
        from idfit.events import kernels

        if self._first is None:
            self._first = (whole := Codes.of(store, code, label)), code, label
            return whole
        whole, codes, labels = self._first
        # A few tracks are not worth going through all the others.
        if len(code) > len(codes) / 2 and (code.dtype, len(label) > 0) == (codes.dtype, len(labels) > 0):
            marks = np.zeros(-(-len(codes) // _WORD), np.uint64)
            if kernels.mark_among(*map(kernels.frozen, (codes, labels, code, label)), marks):
                return MarkedCodes(whole, Packed(store, marks), len(code))
        return Codes.of(store, code, label)


def unpacked_codes(
    parts: Sequence[Codes | MarkedCodes], kind: Any, labelled: bool
) -> tuple[np.ndarray, np.ndarray]:
    """New arrays with the codes and labels of all parts. The labels are empty unless `labelled`."""
    size, done = sum(part.size for part in parts), 0
    code, label = np.empty(size, kind), np.empty(size if labelled else 0, np.uint8)
    for part in parts:
        if part.size:
            part.unpack(code[done : done + part.size], label[done : done + part.size])
        done += part.size
    return code, label
