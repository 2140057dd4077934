"""One species or background: a yield times a line on each signal, or times a table."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from idfit.templates.axes import Array
from idfit.templates.line_shapes.admixture import Admixture
from idfit.templates.line_shapes.integrals import Target
from idfit.templates.line_shapes.lines import Continuum, Flank, Line, Peak
from idfit.templates.line_shapes.mismatch import Mismatch
from idfit.templates.line_shapes.morphed import NOISE_NAMES, TableNoise
from idfit.utilities import cached_property, kernel

# Empty bins are joined up to these distances from the nearest filled one: the further, the more.
_KEPT_DISTANCES = np.unique(np.append(np.arange(7), (6 * 1.2 ** np.arange(80)).astype(int)))


@dataclass(frozen=True, eq=False)
class Component:
    """Where a component finds its quantities, and how they make its shape.

    Attributes
    ----------
    area
        The slot of the yield, which includes what lies outside the signal range.
    lines
        One for each signal; none for a tabulated shape.
    missing
        With two signals, the slot of the share of tracks that lack the second.
    table
        Contents of a tabulated shape, in any normalisation: (cells, bins), or (1, bins) for all cells.
    noise
        The statistical error of lines from a simulation or from tagged tracks.
    mismatch
        Without a law, the tracks that have another one's signal.
    admixtures
        Under a law, the tracks whose momentum or time is wrong.
    """

    name: str
    area: int
    lines: tuple[Line, ...] = ()
    missing: int | None = None
    table: Array | None = None
    noise: TableNoise | None = None
    mismatch: Mismatch | None = None
    admixtures: tuple[Admixture, ...] = ()

    @cached_property
    def slots(self) -> Array:
        """The slots that the shape depends on, in the order of its derivatives."""
        slots: list[int] = []
        for i, line in enumerate(self.lines):
            slots += self.mismatch.slots(line) if self.mismatch and self.mismatch.signal == i else line.slots
            slots += [slot for each in self.admixtures if each.signal == i for slot in each.slots]
        return np.array(slots + ([] if self.missing is None else [self.missing]), dtype=np.int64)

    @property
    def additive(self) -> bool:
        """Whether it has one signal, and can be integrated over any bins of it."""
        return (
            len(self.lines) == 1 and isinstance(self.lines[0], Peak | Continuum | Flank) and not self.mismatch
        )

    def evaluate(self, quantities: Array, cells: Array, edges: Sequence[Array], slopes: bool) -> Array:
        """Bin integrals in `cells`, whose rows `quantities` holds: (cells, 1 [+ slots], bins)."""
        if self.table is not None:
            return normalise(self.table[cells % len(self.table)])[:, None]
        first, *others = (self._on_signal(i, quantities, cells, axis, slopes) for i, axis in enumerate(edges))
        if not others:
            return first
        # The extra bin takes the tracks without a second signal and those outside its range.
        measured = np.concatenate([others[0], -others[0].sum(-1, keepdims=True)], axis=-1)
        second = measured * (1 - quantities[:, self.missing, None, None])
        second[:, 0, -1] += 1
        parts = [first[:, :, :, None] * second[:, :1, None, :]]
        if slopes:
            changes = np.concatenate([second[:, 1:], -measured[:, :1]], axis=1)
            parts.append(first[:, :1, :, None] * changes[:, :, None, :])
        product = np.concatenate(parts, axis=1) if slopes else parts[0]
        return product.reshape(*product.shape[:2], -1)

    def _on_signal(self, signal: int, quantities: Array, cells: Array, edges: Array, slopes: bool) -> Array:
        line = self.lines[signal]
        if self.mismatch and self.mismatch.signal == signal:
            integrals = self.mismatch.evaluate(line, quantities, cells, edges, slopes)
        else:
            integrals = line.evaluate(quantities[:, line.slots], cells, edges, slopes)
        for admixture in self.admixtures:
            if admixture.signal == signal:
                integrals = admixture.mixed(integrals, quantities, cells, edges, slopes)
        return integrals

    def add_to(self, target: Target, quantities: Array, cells: Array, edges: Sequence[Array]) -> None:
        """`evaluate` with slopes. A lone peak fills few bins, and touches only those."""
        if self.additive and not self.admixtures and isinstance(peak := self.lines[0], Peak):
            peak.evaluate(quantities[:, peak.slots], cells, edges[0], target)
        else:
            _add_rows(np.ascontiguousarray(self.evaluate(quantities, cells, edges, True)), *target)

    def with_noise(self, shares: Array, names: Sequence[str], parameters: Array) -> Array:
        """Bin integrals of all cells, plus the noise of a smoothed table that the parameters ask for."""
        if self.noise is None:
            return shares
        amplitudes = parameters[names.index(NOISE_NAMES[0]) :][: len(NOISE_NAMES)]
        if not amplitudes.any():
            return shares
        return shares + self.noise.changes(shares, np.arange(len(shares)), amplitudes)[:, :, 0]


@kernel
def _add_rows(shape: Array, table: Array, rows: Array, factors: Array) -> None:
    for c in range(len(shape)):
        for m in range(len(rows)):
            factor, source, target = factors[c] if m else 1.0, shape[c, m], table[c, rows[m]]
            for b in range(len(source)):
                target[b] += factor * source[b]


def joined_edges(counts: Array) -> Array:
    """The numbers of the edges that remain if bins are joined that are empty in all rows of `counts`."""
    places, filled = np.arange(counts.shape[1] + 1), np.flatnonzero(counts.any(0))
    if not len(filled):
        return places
    above = np.searchsorted(filled, places)
    distance = np.minimum(
        np.abs(filled[above.clip(max=len(filled) - 1)] - places),
        np.abs(places - filled[(above - 1).clip(0)] - 1),
    )
    kept = _KEPT_DISTANCES[np.searchsorted(_KEPT_DISTANCES, distance)] == distance
    kept[[0, -1]] = True
    return places[kept]


def relinked(components: Sequence[Component]) -> tuple[Component, ...]:
    """The components with their mismatched tracks under the present lines of the species that host them."""
    lines = {component.name: component.lines for component in components}

    def current(mismatch: Mismatch) -> Mismatch:
        hosts = zip(mismatch.hosts, mismatch.lines, strict=False)
        new = tuple(lines[name][mismatch.signal] if name in lines else old for name, old in hosts)
        return replace(mismatch, lines=new + mismatch.lines[len(new) :])

    return tuple(replace(c, mismatch=current(c.mismatch)) if c.mismatch else c for c in components)


def normalise(rows: Array) -> Array:
    """Scale the last axis to sum to 1; a row of zeros stays."""
    total = rows.sum(-1, keepdims=True)
    return rows / np.where(total > 0, total, np.inf)
