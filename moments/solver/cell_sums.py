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
from idfit.moments.weights.track_factors import ChunkLike, CountedInPart, TrackFactors
from idfit.utilities import accumulate


@dataclass(frozen=True)
class CellSums:
    """The features of the counted tracks, summed in each cell. Sums over different events merge with `+`."""

    by_cell: np.ndarray
    """Features times factors, (owners, subsamples, rings, slots, cells, weightings, features)."""
    by_bin: tuple[np.ndarray, ...]
    """For each of the pass's `mapped`: identities times factors, (owners, rings, bins of the map)."""
    weights: np.ndarray
    """The sums of the events' weights and of their squares, (owners, 2)."""

    def __add__(self, other: CellSums) -> CellSums:
        by_bin = tuple(map(np.add, self.by_bin, other.by_bin))
        return CellSums(self.by_cell + other.by_cell, by_bin, self.weights + other.weights)

    def in_tracks(self, request: Request) -> np.ndarray:
        """Return `by_cell` rescaled so that a track counts about 1, whatever the event weights and marks."""
        weights, squares = self.weights.T
        if not request.marks and np.array_equal(weights, squares):
            return self.by_cell
        inverse_weight = np.divide(weights, squares, out=np.ones(len(weights)), where=squares > 0)
        by_cell = self.by_cell * inverse_weight.reshape(-1, 1, 1, 1, 1, 1, 1)
        if not request.marks:
            return by_cell

        # The parts are views, so each mark is rescaled in place to the total of the plain count.
        by_part = np.split(by_cell, request.part_count, axis=3)
        totals = [part[..., : len(request.species)].sum() for part in by_part]
        for mark, part in zip(request.marks, by_part[1:], strict=True):
            mark_totals = zip(request.marks, totals[1:], strict=True)
            both_signs = sum(total for other, total in mark_totals if other.factors == mark.factors)
            if both_signs > 0:
                part *= totals[0] / both_signs
        return by_cell

    def nested(self, mapped: tuple[tuple[int, int], ...]) -> dict[tuple[int, int], np.ndarray]:
        """Return `by_bin` by (slot, species), with the rings added up to levels: (levels, owners, bins)."""
        return {
            key: each.cumsum(axis=1).swapaxes(0, 1) for key, each in zip(mapped, self.by_bin, strict=True)
        }


def mapped_species(request: Request, setup: Setup) -> tuple[tuple[int, int], ...]:
    """The (slot, species) whose tracks take their efficiency from a map with errors."""
    return tuple(
        (window, j)
        for window in range(request.slots)
        for j, key in in_window(request, setup.efficiencies, window).items()
        if setup.efficiencies[key].lookup and setup.efficiencies[key].errors is not None
    )


@dataclass(frozen=True)
class CellSummation:
    """The pass that sums the features in each cell. Call it on chunks to get their `CellSums`.

    `table`, `sets` and `owners` have the same meaning as in a `Summation`.
    """

    title: ClassVar[str] = "Measuring the cells"

    request: Request
    table: np.ndarray
    cells: int
    sets: np.ndarray
    owners: np.ndarray
    factors: TrackFactors
    mapped: tuple[tuple[int, int], ...] = ()
    """The (slot, species) whose yields are wanted by bin of their efficiency map, for its errors."""

    def _empty(self) -> CellSums:
        request = self.request
        owners = self.owners.max() + 1
        shape = (
            owners,
            request.subsamples,
            request.levels,
            request.slots,
            self.cells,
            len(self.factors.weightings),
        )
        maps = [self.factors.lookup(request, *pair).values for pair in self.mapped]
        return CellSums(
            np.zeros((*shape, self.table.shape[2])),
            tuple(np.zeros((owners, request.levels, np.size(values))) for values in maps),  # type: ignore[arg-type]
            np.zeros((owners, 2)),
        )

    def __call__(self, chunks: Iterable[ChunkLike]) -> CellSums:
        return accumulate(chunks, self._empty, self._add)

    def _add(self, chunk: ChunkLike, sums: CellSums) -> None:
        sets = self.sets[chunk.event_class]
        owners = self.owners[chunk.event_class]
        groups = owners * self.request.subsamples + chunk.subsample
        weights = self.factors.event_weights(chunk)
        for power, total in enumerate(sums.weights.T, 1):
            total += np.bincount(owners, None if weights is None else weights**power, len(total))
        table = np.ascontiguousarray(self.table)
        order = kernels.by_group(groups)
        for counted in self.factors.by_part(chunk, self.request):
            kernels.sum_by_cell(
                offsets=chunk.offsets,
                code=chunk.code,
                slots=counted.slots,
                rings=counted.rings,
                factors=counted.factors,
                event_set=sets,
                event_group=groups,
                event_weights=weights,
                order=order,
                table=table,
                columns=kernels.fixed_length(table.shape[2]),
                out=sums.by_cell.reshape(-1, *sums.by_cell.shape[2:]),
            )
            for (slot, j), by_bin in zip(self.mapped, sums.by_bin, strict=True):
                self._add_by_bin(chunk, counted, slot=slot, j=j, out=by_bin)

    def _add_by_bin(
        self, chunk: ChunkLike, counted: CountedInPart, slot: int, j: int, out: np.ndarray
    ) -> None:
        """Add the identities of species j in one slot to out[owner, ring, bin of its efficiency map]."""
        weighting = self.factors.indices(self.request)[j]
        kernels.sum_by_bin(
            offsets=chunk.offsets,
            code=chunk.code,
            rings=counted.rings[weighting],
            factors=counted.factors[weighting] * (counted.slots[weighting % len(counted.slots)] == slot),
            map_bins=self.factors.lookup(self.request, slot, j).bins(chunk),
            event_set=self.sets[chunk.event_class],
            event_owner=self.owners[chunk.event_class],
            table=self.table,
            species=j,
            out=out,
        )
