"""Dual weights: the weights of least variance that count one species and no other.

The weight u_a of a track is a sum of its features, with coefficients that depend on its cell. In each group
of cells, Σ u_a must count species a rightly whenever the spectrum of any species j differs from its average
Y_j by a polynomial φ in the momentum:

    Σ_cells Y_j φ E[u_a | j] = δ_aj Σ_cells Y_j φ.

The robust method has one group and several polynomials. The resolved method has many groups, and in each a
straight line. The least variance belongs to a sum of the identities times the same polynomials, so the
coefficients follow from the inverse of a ⟨W⟩ matrix with one row and column for each species and polynomial.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from idfit.moments.errors import MomentError
from idfit.moments.weights.features import Features
from idfit.moments.weights.momentum_modes import group_totals, polynomials
from idfit.moments.weights.pooling import Pooling, restricted

# A mode cannot be measured if less than this fraction of its response is independent of the line shapes.
_DEGENERATE_FRACTION = 1e-6
# Keeps the matrix invertible where two bands coincide over the whole reach of a polynomial.
_RIDGE = 1e-10


class SelectedTracks(NamedTuple):
    """The tracks for which weights are made. All yields are (cells, species).

    Attributes
    ----------
    features
        The features, with their response to these tracks.
    yields
        The measured yields. In single cells they may be negative.
    smooth
        Positive yields with about the same shape in momentum. The polynomials multiply these.
    drifting
        The yields on which the modes of the detector act.
    """

    features: Features
    yields: np.ndarray
    smooth: np.ndarray
    drifting: np.ndarray


class Duals(NamedTuple):
    """Matrices from features to weights. `plain − leakage @ sensors` is insensitive to the detector's modes.

    Attributes
    ----------
    plain
        The dual weight of each species, (cells, species, features).
    sensors
        Weights that respond to no species, and whose sums are the modes' amplitudes: (cells, modes,
        features).
    leakage
        What a unit of each mode adds to the sum of each plain weight, (species, modes).
    """

    plain: np.ndarray
    sensors: np.ndarray
    leakage: np.ndarray


def dual_matrices(spectrum: SelectedTracks, pooling: Pooling, degrees: int, names: Sequence[str]) -> Duals:
    """Build the weights that are dual to `degrees` polynomials within each group of the pooling.

    A *component* is the spectrum of one species times one polynomial, and the `ansatz` has one function for
    each: the identity of that species times that polynomial. If M is the response of the ansatz to the
    components, the weight of species a is the row of M⁻¹ for its constant polynomial, applied to the ansatz.
    """
    features = spectrum.features.common()
    cells, species = spectrum.yields.shape
    _, first_cells, groups = np.unique(pooling.groups, return_index=True, return_inverse=True)
    present = pooling.present[first_cells]

    def fractions_in_group(yields: np.ndarray) -> np.ndarray:
        totals = group_totals(groups, yields)
        return np.asarray(yields / np.where(present & (totals != 0), totals, np.inf)[groups])

    basis = polynomials(features.momentum, spectrum.smooth, degrees, groups)  # (cells, species, degrees)
    components = fractions_in_group(spectrum.smooth)[:, :, None] * basis
    components[:, :, 0] = fractions_in_group(spectrum.yields)
    active = (present[:, :, None] & (group_totals(groups, np.abs(basis)) > 0)).reshape(len(first_cells), -1)

    def response_to_components(weights: np.ndarray) -> np.ndarray:
        """The response of weights (cells, rows, features) in each group, (groups, rows, components)."""
        by_species = weights @ features.to_species
        if len(first_cells) == 1:
            summed = (by_species.transpose(2, 1, 0) @ components.swapaxes(0, 1)).swapaxes(0, 1)[None]
        else:
            summed = group_totals(groups, by_species[..., None] * components[:, None])
        return np.asarray(summed.reshape(len(first_cells), weights.shape[1], species * degrees))

    identities = np.eye(species, features.to_species.shape[1])[:, None]
    ansatz = (basis[..., None] * identities).reshape(cells, species * degrees, -1)
    matrix = restricted(response_to_components(ansatz), active)
    _require_separation(matrix[:, ::degrees, ::degrees], names)
    ridge = _RIDGE * np.diag(np.arange(species * degrees) % degrees > 0)
    inverse = active[:, :, None] * np.linalg.inv(matrix + ridge)
    group_of_cell = groups if len(first_cells) > 1 else groups[:1]

    plain = inverse[:, ::degrees][group_of_cell] @ ansatz
    # Remove from the sensors whatever responds to the components.
    residual = features.sensors - (response_to_components(features.sensors) @ inverse)[group_of_cell] @ ansatz
    to_modes = features.modes_on(spectrum.drifting)
    return Duals(
        plain=plain, sensors=mode_duals(features, residual, to_modes), leakage=(plain @ to_modes).sum(axis=0)
    )


def _require_separation(matrices: np.ndarray, names: Sequence[str]) -> None:
    """Refuse ⟨W⟩ matrices (groups, species, species) of which one is singular."""
    smallest_singular_values = np.linalg.svd(matrices, compute_uv=False)[:, -1]
    if smallest_singular_values.min() < 1e-10:
        null_vector = np.abs(np.linalg.svd(matrices[np.argmin(smallest_singular_values)])[2][-1])
        degenerate = " and ".join(name for name, size in zip(names, null_vector, strict=True) if size > 0.2)
        raise MomentError(
            f"{degenerate} cannot be told apart even in pooled cells. Merge or drop a species, or change the "
            "acceptance"
        )


def mode_duals(features: Features, residual: np.ndarray, to_modes: np.ndarray) -> np.ndarray:
    """Weights (cells, modes, features) whose sums over all tracks are the amplitudes of the modes.

    They are made of the `residual` weights, shaped alike, which respond to no species. `to_modes` is the
    response of the summed features, (cells, features, modes).
    """
    full_response = np.abs(np.einsum("cnp,cpn->n", features.sensors, to_modes))
    ridge = np.where(full_response == 0, 1.0, _DEGENERATE_FRACTION * full_response)
    response = (residual @ to_modes).sum(axis=0) + np.diag(ridge)
    return np.asarray(np.linalg.inv(response) @ residual)
