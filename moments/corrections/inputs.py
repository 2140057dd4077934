"""The inputs of the corrections, as plain values. Each uncertain input is an independent source of error."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from idfit.moments.estimate import CORRECTIONS
from idfit.moments.replica_layout import STEP, ReplicaLayout
from idfit.utilities import Message

SMALL_CLASS = 50
"""A narrow class of fewer events is too small to be corrected on its own."""


@dataclass(frozen=True)
class Uncertain:
    """An input and its standard deviation. Inputs of one name vary together, in all classes."""

    name: str
    value: float
    sigma: float = 0.0

    @property
    def source(self) -> str:
        return f"{CORRECTIONS} {self.name}"

    def in_columns(self, columns: ReplicaLayout) -> np.ndarray:
        """The value in each column: nominal, except in that of its source."""
        values = np.full(len(columns), self.value)
        if self.sigma:
            values[columns.block(3).start + columns.sources.index(self.source)] += STEP * self.sigma
        return values


@dataclass(frozen=True)
class CountClasses:
    """The class axis that is a count: its column, its edges, and its bin for each narrow class."""

    text: str
    edges: tuple[float, ...]
    bins: tuple[int, ...]


@dataclass(frozen=True)
class EfficiencySpread:
    """The relative rms of the efficiency between events, and what shares it.

    That may be the reference multiplicity of the volume, and the count that defines the `classes`.
    """

    rms: Uncertain
    beta_mean: float | None = None
    in_reference: bool = False
    classes: CountClasses | None = None


@dataclass(frozen=True)
class Pileup:
    """The share of events with two collisions, and the classes between which they move."""

    share: Uncertain
    rows: tuple[tuple[int, ...], ...]
    """The narrow classes at a reference multiplicity of 0, 1, 2, …, for each bin of the other class axes."""
    reference: str | None = None
    """The class axis that the rows run along. Without one, each class is a row."""
    out_of_time: float = 0.0


@dataclass(frozen=True)
class Volume:
    """The volume is given by one or two reference multiplicities, or as v₂, v₃, … for each narrow class."""

    references: tuple[str, ...] = ()
    cumulants: tuple[tuple[Uncertain, ...], ...] = ()


@dataclass(frozen=True)
class FeedDown:
    """The share of primaries in some multiplicities, and the kind of their secondaries."""

    multiplicities: tuple[str, ...]
    primary: Uncertain
    conserved: bool


@dataclass(frozen=True)
class Corrections:
    """The corrections of an analysis. Its truth value is False if there are none."""

    spread: EfficiencySpread | None = None
    pileup: Pileup | None = None
    volume: Volume | None = None
    feed_down: tuple[FeedDown, ...] = ()
    warnings: tuple[Message, ...] = ()
    """Warnings about the inputs that can be given without data."""
    subtracted: Uncertain | None = None
    """The share of the events that are like those of a second sample."""

    def __bool__(self) -> bool:
        return bool(self.spread or self.pileup or self.volume or self.feed_down or self.subtracted)

    @property
    def references(self) -> tuple[str, ...]:
        """The reference multiplicities of the volume."""
        return self.volume.references if self.volume else ()

    @property
    def count_classes(self) -> CountClasses | None:
        """The classes, if they share a varying efficiency."""
        return self.spread.classes if self.spread else None

    @property
    def sources(self) -> tuple[str, ...]:
        """The names of the independent sources of error."""
        inputs: list[Uncertain] = []
        if self.spread:
            inputs.append(self.spread.rms)
        if self.pileup:
            inputs.append(self.pileup.share)
        if self.volume:
            inputs += [each for row in self.volume.cumulants for each in row]
        if self.subtracted:
            inputs.append(self.subtracted)
        inputs += [each.primary for each in self.feed_down]
        return tuple(dict.fromkeys(each.source for each in inputs if each.sigma))
