"""The groups of cells within which weights are dual.

The robust method has all cells in one group. The resolved one has each cell in its own, except where
bands cross. There it joins cells until the yield and its slope in the momentum can be told for each species.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from idfit.moments.weights.identities import TemplateSet
from idfit.moments.weights.momentum_modes import momentum_axis, polynomials, sum_groups
from idfit.templates.axes import cell_bins, describe_bins
from idfit.utilities import Message

# Cells are pooled while the mean square of a dual weight exceeds this. It is about 1/d² for peaks
# d widths apart, so peaks closer than half a width are pooled.
MAX_NOISE = 4.0


class Pooling(NamedTuple):
    """Cells in groups that share one response."""

    groups: np.ndarray
    """The group of each cell."""
    present: np.ndarray
    """(cells, species): whether the species can occur in the cell's group."""
    crossing: np.ndarray
    """(cells, species): whether the cell had to be pooled because of this species."""


def restricted(matrices: np.ndarray, present: np.ndarray) -> np.ndarray:
    """The matrices with the rows and columns of absent species replaced by those of the unit matrix."""
    return np.where(present[..., :, None] & present[..., None, :], matrices, np.eye(present.shape[-1]))


def _noise(overlaps: np.ndarray, yields: np.ndarray, present: np.ndarray) -> np.ndarray:
    """Return the mean square of each dual weight over the tracks of a group of cells, (…, species).

    `overlaps` is O_pj = Σ_cells E[w_p | j] Y_j, (…, p, j), and `yields` Y is (…, species). The mean square
    for species j is Y_j² (O⁻¹)_jj / ΣY, and 0 if the species is not `present`.
    """
    root_yields = np.sqrt(np.maximum(yields, 1e-300))
    normalised = overlaps / root_yields[..., :, None] / root_yields[..., None, :]
    eigenvalues, eigenvectors = np.linalg.eigh(restricted(normalised, present))
    inverse_diagonal = np.einsum("...jn,...n->...j", eigenvectors**2, 1 / np.maximum(eigenvalues, 1e-14))
    return present * inverse_diagonal * yields / np.maximum(yields.sum(axis=-1, keepdims=True), 1e-300)


def pool_all(chosen: TemplateSet) -> Pooling:
    """Put all cells into one group, as the robust method does."""
    present = np.ones(chosen.yields.shape, dtype=bool)
    return Pooling(np.zeros(len(present), dtype=int), present, ~present)


def pool_cells(chosen: TemplateSet, occupied: np.ndarray, along: str | None) -> Pooling:
    """Join neighbours along one axis (the momentum) until every group's response is well conditioned."""
    templates = chosen.templates
    yields = chosen.yields * occupied[:, None]
    overlaps = chosen.w_matrices * yields[:, None, :]
    negligible = (yields < 1e-6 * yields.sum(axis=0)) & (yields < 1e-4 * yields.sum(axis=1, keepdims=True))
    present = occupied[:, None] & templates.probabilities.any(axis=2) & ~negligible
    noise = _noise(overlaps, yields, present)
    groups = np.arange(len(yields))
    if not templates.cells or noise.max() <= MAX_NOISE:
        return Pooling(groups, present, np.zeros_like(present))

    def largest_noise(cells: list[int]) -> float:
        """The largest noise of weights that are dual to the yield and the slope of each species."""
        basis = polynomials(np.arange(len(cells), dtype=float), yields[cells], 2)
        matrix = np.einsum("cpm,cpj,cjn->mpnj", basis, overlaps[cells], basis).reshape(2 * basis.shape[1], -1)
        active = (present[cells].any(axis=0) & basis.any(axis=0).T).ravel()
        # Each species is listed twice, which halves its share of the tracks.
        doubled_yields = np.tile(yields[cells].sum(axis=0), 2)
        return 2 * float(_noise(matrix, doubled_yields, active)[: basis.shape[1]].max())

    momentum = momentum_axis(chosen, along)
    shape = [axis.size for axis in templates.cells]
    rows = np.moveaxis(groups.reshape(shape), momentum, -1).reshape(-1, shape[momentum]).tolist()
    for row in rows:
        # Join the noisiest run of cells with the neighbour that helps most, until all are within the limit.
        runs = [[cell] for cell in row if occupied[cell]]
        noises = [noise[run[0]].max() for run in runs]
        while len(runs) > 1 and max(noises) > MAX_NOISE:
            i = int(np.argmax(noises))
            candidates = [
                (largest_noise(runs[n] + runs[n + 1]), n) for n in (i - 1, i) if 0 <= n < len(runs) - 1
            ]
            joined_noise, n = min(candidates)
            runs[n : n + 2] = [runs[n] + runs[n + 1]]
            noises[n : n + 2] = [joined_noise]
        for run in runs:
            groups[run] = run[0]

    pooled = np.bincount(groups)[groups] > 1
    crossing = pooled[:, None] & (sum_groups(groups, noise > MAX_NOISE) > 0)
    return Pooling(groups, sum_groups(groups, present) > 0, crossing)


def crossing_notes(chosen: TemplateSet, poolings: Sequence[Pooling], along: str | None) -> list[Message]:
    """Return a note that says where any of these poolings has joined cells, or no note if none has."""
    crossing = np.any([pooling.crossing for pooling in poolings], axis=0)
    if not crossing.any():
        return []
    templates = chosen.templates
    momentum = momentum_axis(chosen, along)
    places = []
    bins = cell_bins(templates.cells)[momentum]
    pooled_bins = np.unique(bins[crossing.any(axis=1)])
    for run in np.split(pooled_bins, np.flatnonzero(np.diff(pooled_bins) > 1) + 1):
        names = ", ".join(np.array(templates.species)[crossing[np.isin(bins, run)].any(axis=0)])
        place = describe_bins(templates.cells[momentum], int(run[0]), int(run[-1]))
        places.append(f"{place}, where the bands of {names} cross")
    return [
        Message(
            "pooled-cells",
            f"the resolved method pooled cells at {', and at '.join(places)}; within each pool, correlations "
            "in momentum are resolved only as far as a change of the slope",
        )
    ]
