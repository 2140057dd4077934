"""One species or background: a yield times a line shape on each signal, or times a table."""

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

# Among empty bins, only the edges at these distances from the nearest filled bin are kept.
_KEPT_DISTANCES = np.unique(np.append(np.arange(7), (6 * 1.2 ** np.arange(80)).astype(int)))


@dataclass(frozen=True, eq=False)
class Component:
    """A species or a background: the slots that hold its quantities, and the line shapes that use them.

    Attributes
    ----------
    area
        The slot of the yield, which includes what lies outside the signal range.
    lines
        The line shape on each signal; empty for a tabulated shape.
    missing
        With two signals, the slot of the share of tracks that lack the second.
    table
        Contents of a tabulated shape, in any normalisation: (cells, bins), or (1, bins) for all cells.
    noise
        The statistical error of lines from a simulation or from tagged tracks.
    mismatch
        Without a law, the model of the tracks that carry another track's signal.
    admixtures
        Under a law, the models of the tracks whose momentum or time is wrong.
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
            if self.mismatch and self.mismatch.signal == i:
                slots += self.mismatch.slots(line)
            else:
                slots += line.slots
            slots += [slot for each in self.admixtures if each.signal == i for slot in each.slots]
        if self.missing is not None:
            slots.append(self.missing)
        return np.array(slots, dtype=np.int64)

    @property
    def additive(self) -> bool:
        """Whether the component has one signal, and can be integrated over any bins of that signal."""
        return (
            len(self.lines) == 1 and isinstance(self.lines[0], Peak | Continuum | Flank) and not self.mismatch
        )

    def evaluate(self, quantities: Array, cells: Array, edges: Sequence[Array], slopes: bool) -> Array:
        """Return the bin integrals of the shape in some cells, (cells, 1, bins).

        `cells` holds the numbers of those cells, and `quantities`, (cells, slots), their rows. With `slopes`,
        the derivatives by each of `slots` follow on the middle axis. The shape on two signals is the product
        of the shapes on each.
        """
        if self.table is not None:
            return normalise(self.table[cells % len(self.table)])[:, None]
        first, *others = (self._on_signal(i, quantities, cells, axis, slopes) for i, axis in enumerate(edges))
        if not others:
            return first
        # The extra bin takes the tracks without a second signal and those outside its range.
        measured = np.concatenate([others[0], -others[0].sum(-1, keepdims=True)], axis=-1)
        second = measured * (1 - quantities[:, self.missing, None, None])
        second[:, 0, -1] += 1
        product = first[:, :, :, None] * second[:, :1, None, :]
        if slopes:
            # These are the derivatives by the slots of the second signal, and then by the missing share.
            second_slopes = np.concatenate([second[:, 1:], -measured[:, :1]], axis=1)
            product = np.concatenate([product, first[:, :1, :, None] * second_slopes[:, :, None, :]], axis=1)
        return product.reshape(*product.shape[:2], -1)

    def _on_signal(self, signal: int, quantities: Array, cells: Array, edges: Array, slopes: bool) -> Array:
        """Return the bin integrals on one signal, with its mismatch and admixtures, (cells, rows, bins)."""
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
        """Add the bin integrals and their derivatives to `target`.

        A plain peak touches only the bins that it fills.
        """
        if self.additive and not self.admixtures and isinstance(peak := self.lines[0], Peak):
            peak.evaluate(quantities[:, peak.slots], cells, edges[0], target)
        else:
            _add_rows(np.ascontiguousarray(self.evaluate(quantities, cells, edges, slopes=True)), *target)

    def with_noise(self, shares: Array, names: Sequence[str], parameters: Array) -> Array:
        """Add the table noise that the nuisance parameters set to the bin integrals, (cells, bins)."""
        if self.noise is None:
            return shares
        amplitudes = parameters[names.index(NOISE_NAMES[0]) :][: len(NOISE_NAMES)]
        if not amplitudes.any():
            return shares
        return shares + self.noise.changes(shares, np.arange(len(shares)), amplitudes)[:, :, 0]


@kernel
def _add_rows(shape: Array, table: Array, rows: Array, factors: Array) -> None:
    """Add `shape`, (cells, rows, bins), to these `rows` of `table`. Derivatives get each cell's factor."""
    for c in range(len(shape)):
        for m in range(len(rows)):
            factor = factors[c] if m else 1.0
            source = shape[c, m]
            target = table[c, rows[m]]
            for b in range(len(source)):
                target[b] += factor * source[b]


def joined_edges(counts: Array) -> Array:
    """Return the indices of the edges that remain when bins that are empty in all rows are merged.

    `counts` is (rows, bins). The merged bins grow with their distance from the nearest filled bin.
    """
    edges = np.arange(counts.shape[1] + 1)
    filled = np.flatnonzero(counts.any(0))
    if not len(filled):
        return edges
    above = np.searchsorted(filled, edges)
    distance = np.minimum(
        np.abs(filled[above.clip(max=len(filled) - 1)] - edges),
        np.abs(edges - filled[(above - 1).clip(0)] - 1),
    )
    kept = _KEPT_DISTANCES[np.searchsorted(_KEPT_DISTANCES, distance)] == distance
    kept[[0, -1]] = True
    return edges[kept]


def relinked(components: Sequence[Component]) -> tuple[Component, ...]:
    """Return the components with each mismatch updated to the current line shapes of its host species."""
    lines = {component.name: component.lines for component in components}

    def current(mismatch: Mismatch) -> Mismatch:
        hosts = zip(mismatch.hosts, mismatch.lines, strict=False)
        new = tuple(lines[name][mismatch.signal] if name in lines else old for name, old in hosts)
        return replace(mismatch, lines=new + mismatch.lines[len(new) :])

    return tuple(replace(c, mismatch=current(c.mismatch)) if c.mismatch else c for c in components)


def normalise(rows: Array) -> Array:
    """Scale the last axis to sum to 1. A row of zeros stays zero."""
    total = rows.sum(-1, keepdims=True)
    return rows / np.where(total > 0, total, np.inf)
