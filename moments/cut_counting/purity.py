"""The yields of each species before a cut, from which the cut's purity and efficiency follow."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from idfit.moments.request import Request
from idfit.moments.weights.track_factors import ChunkLike, TrackFactors

_ITERATIONS = 300


@dataclass(frozen=True)
class OfferedTracks:
    """The pass that sums the identities of the tracks in the acceptance of each species that has a cut.

    Its outcome is (cuts, wide classes, rings, windows, cells, species).
    """

    title: ClassVar[str] = "Measuring the purity of the cuts"

    request: Request
    table: np.ndarray
    """The identities, (sets of templates, cells × bins, species)."""
    cells: int
    sets: np.ndarray
    """The set of templates of each narrow class."""
    owners: np.ndarray
    """The wide class of each narrow class."""
    factors: TrackFactors
    species: tuple[int, ...]

    def __call__(self, chunks: Iterable[ChunkLike]) -> np.ndarray:
        request = self.request
        bins = self.table.shape[1] // self.cells
        shape = (int(self.owners.max()) + 1, request.levels, request.window_count, self.cells)
        sums = np.zeros((len(self.species), *shape, len(request.species)))
        for chunk in chunks:
            classes = np.repeat(chunk.event_class, np.diff(chunk.offsets))
            windows, rings = self.factors.counted(chunk, request)
            for total, ring in zip(sums, rings[list(self.species)], strict=True):
                counted = np.flatnonzero(ring < request.levels)
                code = chunk.code[counted].astype(np.int64)
                narrow = classes[counted]
                place = (self.owners[narrow], ring[counted], windows[counted], code // bins)
                flat = np.ravel_multi_index(place, shape)
                identities = self.table[self.sets[narrow], code]
                for j, weights in enumerate(identities.T):
                    total[..., j] += np.bincount(flat, weights, total[..., j].size).reshape(shape)
        return sums


def unfolded_yields(sums: np.ndarray, w_matrices: np.ndarray) -> np.ndarray:
    """The yields (…, cells, species) that give these summed identities, with E[w_p | j] of each cell.

    Richardson–Lucy steps keep them positive, and where bands cross leave them as the templates have them.
    """
    yields = sums[..., None]
    for _ in range(_ITERATIONS):
        ratio = sums[..., None] / np.maximum(w_matrices @ yields, 1e-100)
        yields = yields * (w_matrices.swapaxes(1, 2) @ ratio)
        yields[yields < 1e-30] = 0.0
    return yields[..., 0]
