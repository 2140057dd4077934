"""Float16_t and Double32_t: floats that ROOT packs by the range and the bits in their title.

The rules are those of ROOT's ``TStreamerElement`` and ``TBufferFile::ReadFloat16``. uproot misses the range
if the size of an array comes before it.
"""

from __future__ import annotations

import math
import re
from dataclasses import dataclass

import numpy as np

# The multiples of π that a limit may name. The first of these words that it contains is used.
_ANGLES = {"2pi": 2.0, "2*pi": 2.0, "twopi": 2.0, "pi/2": 0.5, "pi/4": 0.25, "pi": 1.0}
_RANGE = re.compile(r"[^\[]*(?:\[[^\],]*\][^\[]*)?\[([^\],]*),([^\],]*)(?:,([^\]]*))?\]")


def _limit(text: str) -> float:
    """Parse one number of a range, which may be a multiple of π. Any other text gives 0."""
    text = text.lower().replace(" ", "")
    for word, multiple in _ANGLES.items():
        if word in text:
            return multiple * math.pi * (-1 if "-" in text else 1)
    number = re.match(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?", text)
    return float(number[0]) if number else 0.0


@dataclass(frozen=True)
class Packing:
    """How one float is stored: as a step in a range, with a short mantissa, or as a plain float.

    Attributes
    ----------
    single
        True for a Float16_t, and False for a Double32_t.
    low
        The lower limit of the range.
    steps
        The steps per unit within a range, or 0 without a range.
    bits
        The bits of the mantissa if there is no range, or 0 for a plain float.
    """

    single: bool
    low: float = 0.0
    steps: float = 0.0
    bits: int = 0

    @classmethod
    def of(cls, title: str, single: bool) -> Packing:
        """Parse a title such as ``[n][0,256,16]``, of a Float16_t if `single` and else of a Double32_t."""
        bits = 0
        if match := _RANGE.match(title):
            low = _limit(match[1])
            high = _limit(match[2])
            stated_bits = int(_limit(match[3] or "32"))
            stated_bits = stated_bits if 2 <= stated_bits <= 32 else 32
            if low < high:
                return cls(single, low, min(2**stated_bits, 2**32 - 1) / (high - low))
            bits = stated_bits if stated_bits < 15 else int(low)
        if not 0 <= bits < 15:
            raise NotImplementedError(f"the range in '{title}' is empty")
        if single and not bits:
            bits = 12  # The default mantissa of a Float16_t.
        return cls(single, bits=bits)

    @property
    def stored(self) -> np.dtype:
        if self.steps:
            return np.dtype(">u4")
        return np.dtype([("exponent", "u1"), ("mantissa", ">u2")] if self.bits else ">f4")

    def unpacked(self, stored: np.ndarray) -> np.ndarray:
        """Convert stored values to floats. With a range, a value is ``stored / steps + low``."""
        if self.steps:
            return (stored / self.steps + self.low).astype(np.float32 if self.single else np.float64)
        if not self.bits:
            return stored
        exponent = stored["exponent"].astype(np.uint32)
        mantissa = stored["mantissa"].astype(np.uint32)
        sign_bit = 1 << (self.bits + 1)
        magnitude = (exponent << 23 | (mantissa & (sign_bit - 1)) << (23 - self.bits)).view(np.float32)
        return np.where(mantissa & sign_bit, -magnitude, magnitude)
