"""Facts of the detector that a fit finds. They need no action, and hold for all classes alike."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Protocol

from idfit.fitting.diagnostics.quality import Crossing, Quality
from idfit.utilities import Message


class Noted(Protocol):
    """The part of a fit from which its notes are made."""

    @property
    def quality(self) -> Quality: ...


def _ranges(crossings: Sequence[Crossing]) -> str:
    """Describe the union of the crossings' ranges, such as `` for 0.8 < p < 1.2``."""
    united: list[list[float]] = []
    for low, high in sorted((c.low, c.high) for c in crossings if c.column):
        if united and low <= united[-1][1]:
            united[-1][1] = max(united[-1][1], high)
        else:
            united.append([low, high])
    texts = [f"{low:.4g} < {crossings[0].column} < {high:.4g}" for low, high in united]
    return f" for {' and '.join(texts)}" if texts else ""


def _crossings(fits: Sequence[Noted]) -> Iterator[Message]:
    """Make one note for each pair of species whose bands cross in any of the fits."""
    by_pair: dict[tuple[str, str], list[Crossing]] = {}
    for fit in fits:
        for crossing in fit.quality.crossings:
            by_pair.setdefault(crossing.species, []).append(crossing)
    for pair, crossings in by_pair.items():
        if fits[0].quality.momentum is not None:
            basis = "the law and on smoothness"
        else:
            basis = "the details of the line shapes, and their order is assumed"
        ranges = _ranges(crossings)
        separation = min(crossing.separation for crossing in crossings)
        yield Message(
            "crossing",
            f"{' and '.join(pair)} cannot be told apart{ranges} (separation down to "
            f"{separation:.1f}σ): their yields there rest on {basis}",
            place=ranges.removeprefix(" for "),
        )


def common_notes(fits: Sequence[Noted]) -> tuple[Message, ...]:
    """The notes of several fits of one detector, each stated once, with the ranges of crossings united."""
    return tuple(_crossings(fits))
