"""Polynomials in the momentum, by which the spectrum of a species may differ from event to event."""

from __future__ import annotations

import numpy as np

from idfit.moments.weights.identities import TemplateSet
from idfit.templates.axes import axis_name, cell_bins, is_category

# A polynomial is dropped if less than this share of its square is independent of the lower ones.
_DEPENDENT = 1e-9


def _peaks(chosen: TemplateSet) -> tuple[np.ndarray, np.ndarray]:
    """The mean bin of each line shape and its number of tracks, both (cells, species)."""
    shapes = chosen.templates.probabilities
    return shapes @ np.arange(shapes.shape[2]), chosen.yields * shapes.any(axis=2)


def momentum_axis(chosen: TemplateSet, named: str | None) -> int:
    """The cell axis that stands for the momentum: the `named` one, or that along which peaks move most."""
    cells = chosen.templates.cells
    names = [axis_name(axis) for axis in cells]
    if named in names:
        return names.index(named)
    candidates = [i for i, axis in enumerate(cells) if not is_category(axis)] or list(range(len(cells)))
    if len(candidates) == 1:
        return candidates[0]
    peaks, weights = _peaks(chosen)

    def variance_between_bins(axis: int) -> float:
        """The variance of the peak positions between the bins of an axis, up to a constant."""
        in_bin = np.arange(cells[axis].size)[:, None] == cell_bins(cells)[axis]
        return float(np.sum((in_bin @ (weights * peaks)) ** 2 / np.maximum(in_bin @ weights, 1e-300)))

    return max(candidates, key=variance_between_bins)


def momentum_of_cells(chosen: TemplateSet, named: str | None) -> np.ndarray:
    """The centre of each cell on its `momentum_axis`. A momentum that is signed by charge loses its sign."""
    cells = chosen.templates.cells
    if not cells:
        return np.zeros(1)
    number = momentum_axis(chosen, named)
    axis = cells[number]
    bins = cell_bins(cells)[number]
    if is_category(axis):
        return bins.astype(float)
    centres = np.asarray(axis.centers)
    if _is_signed(chosen, centres[bins]):
        centres = np.abs(centres)
    return np.asarray(centres[bins])


def _is_signed(chosen: TemplateSet, values: np.ndarray) -> bool:
    """Whether an axis is a momentum signed by the charge, so that the peaks follow |value| more closely.

    Negative values alone do not show that, since the logarithm of a momentum can be negative too.
    """
    if not values.min() < 0 < values.max():
        return False
    peaks, weights = _peaks(chosen)

    def explained(coordinate: np.ndarray) -> float:
        """The part of the peaks' weighted squares that a parabola describes."""
        projections = np.einsum("cj,cjm->jm", weights * peaks, polynomials(coordinate, weights, 3))
        return float(np.sum(projections.T**2 / np.maximum(weights.sum(axis=0), 1e-300)))

    return explained(np.abs(values)) > explained(values)


def group_totals(groups: np.ndarray, per_cell: np.ndarray) -> np.ndarray:
    """The sum over the cells (first axis) of each group."""
    if not groups.any():
        return per_cell.sum(axis=0, keepdims=True)
    totals = np.zeros((groups.max() + 1, *per_cell.shape[1:]))
    np.add.at(totals, groups, per_cell)
    return totals


def sum_groups(groups: np.ndarray, per_cell: np.ndarray) -> np.ndarray:
    """For each cell (first axis), the sum over its group."""
    return group_totals(groups, per_cell)[groups]


def polynomials(
    momentum: np.ndarray, yields: np.ndarray, count: int, groups: np.ndarray | None = None
) -> np.ndarray:
    """Return the first `count` orthonormal polynomials in the momentum, (cells, species, count).

    The first is 1. They are made by Gram–Schmidt under the spectrum `yields` (cells, species) of each
    species, within each of the `groups` of cells. A polynomial is 0 if the spectrum has too few momenta to
    make it independent of the lower ones.
    """
    groups = np.zeros(len(yields), dtype=int) if groups is None else groups
    group_of_cell = groups if groups.any() else groups[:1]
    fractions = yields / np.maximum(group_totals(groups, yields)[group_of_cell], 1e-300)

    def mean(values: np.ndarray) -> np.ndarray:
        """Average values (cells, species, any) over the spectrum of each species, within each group."""
        return group_totals(groups, fractions[:, :, None] * values)[group_of_cell]

    centred = momentum[:, None, None] - mean(momentum[:, None, None])
    basis = np.zeros((*yields.shape, count))
    basis[:, :, 0] = 1.0
    for degree in range(1, count):
        lower = basis[:, :, :degree]
        candidate = centred * lower[:, :, -1:]
        threshold = _DEPENDENT * (mean(candidate**2) + _DEPENDENT * np.ptp(momentum) ** 2)
        for _ in range(2):  # The second round removes what rounding left of the lower ones.
            candidate = candidate - np.sum(lower * mean(candidate * lower), axis=2, keepdims=True)
        squared_norm = mean(candidate**2)
        basis[:, :, degree : degree + 1] = candidate / np.sqrt(
            np.where(squared_norm > threshold, squared_norm, np.inf)
        )
    return basis
