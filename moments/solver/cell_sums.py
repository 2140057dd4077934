"""The pass that measures how the counted tracks are shared among the cells, before dual weights are made."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from idfit.moments.corrections.efficiency import in_window
from idfit.moments.request import Request
from idfit.moments.settings import Setup
from idfit.moments.solver import kernels
from idfit.moments.weights.track_factors import ChunkLike, Counted, TrackFactors
from idfit.utilities import accumulate


@dataclass(frozen=True)
class CellSums:
    """Sums over different events merge with `+`."""

    by_cell: np.ndarray
    """Features times factors, (owners, subsamples, rings, windows, cells, weightings, features)."""
    by_bin: tuple[np.ndarray, ...]
    """For each of the pass's `mapped`: identities times factors, (owners, rings, bins of the map)."""

    def __add__(self, other: CellSums) -> CellSums:
        return CellSums(self.by_cell + other.by_cell, tuple(map(np.add, self.by_bin, other.by_bin)))

    def nested(self, mapped: tuple[tuple[int, int], ...]) -> dict[tuple[int, int], np.ndarray]:
        """`by_bin` by (window, species), as (levels, owners, bins)."""
        return {
            key: each.cumsum(axis=1).swapaxes(0, 1) for key, each in zip(mapped, self.by_bin, strict=True)
        }


def mapped_species(request: Request, setup: Setup) -> tuple[tuple[int, int], ...]:
    """The (window, species) whose tracks take their efficiency from a map with errors."""
    return tuple(
        (window, j)
        for window in range(request.window_count)
        for j, key in in_window(request, setup.efficiencies, window).items()
        if setup.efficiencies[key].lookup and setup.efficiencies[key].errors is not None
    )


@dataclass(frozen=True)
class CellSummation:
    """Call it on chunks to get their `CellSums`. Its fields are those of a `Summation`."""

    title: ClassVar[str] = "Measuring the cells"

    request: Request
    table: np.ndarray
    cells: int
    sets: np.ndarray
    owners: np.ndarray
    factors: TrackFactors
    mapped: tuple[tuple[int, int], ...] = ()
    """The (window, species) whose yields are wanted by bin of their efficiency map, for its errors."""

    def _empty(self) -> CellSums:
        r, owners = self.request, self.owners.max() + 1
        shape = (owners, r.subsamples, r.levels, r.window_count, self.cells, len(self.factors.weightings))
        maps = [self.factors.lookup(r, *pair).values for pair in self.mapped]
        return CellSums(
            np.zeros((*shape, self.table.shape[2])),
            tuple(np.zeros((owners, r.levels, np.size(values))) for values in maps),  # type: ignore[arg-type]
        )

    def __call__(self, chunks: Iterable[ChunkLike]) -> CellSums:
        return accumulate(chunks, self._empty, self._add)

    def _add(self, chunk: ChunkLike, sums: CellSums) -> None:
        counted, sets = self.factors.of(chunk, self.request), self.sets[chunk.event_class]
        owners, table = self.owners[chunk.event_class], np.ascontiguousarray(self.table)
        groups = owners * self.request.subsamples + chunk.subsample
        out = sums.by_cell.reshape(-1, *sums.by_cell.shape[2:])
        kernels.sum_by_cell(
            chunk.offsets,
            chunk.code,
            *counted,
            sets,
            groups,
            kernels.by_group(groups),
            table,
            kernels.fixed_length(table.shape[2]),
            out,
        )
        for (window, j), by_bin in zip(self.mapped, sums.by_bin, strict=True):
            self._add_by_bin(chunk, counted, window, j, by_bin)

    def _add_by_bin(self, chunk: ChunkLike, counted: Counted, window: int, j: int, out: np.ndarray) -> None:
        weighting = self.factors.indices(self.request)[j]
        rings, factors = counted.rings[weighting], counted.factors[weighting] * (counted.window == window)
        tracks = (
            chunk.offsets,
            chunk.code,
            rings,
            factors,
            self.factors.lookup(self.request, window, j).bins(chunk),
        )
        kernels.sum_by_bin(
            *tracks, self.sets[chunk.event_class], self.owners[chunk.event_class], self.table, j, out
        )
