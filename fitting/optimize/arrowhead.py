"""Linear algebra for the information matrix of a fit.

The local (per-cell) parameters are coupled only to those of neighbouring cells in momentum, so their block A
is a band matrix. The few common parameters add a dense border B and corner C:

    H = [ A   B ]
        [ Bᵀ  C ]

H is factorised by the Cholesky decomposition A = L Lᵀ and the Schur complement S = C − Bᵀ A⁻¹ B. The cost of
everything here is linear in the number of cells.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np

from idfit.fitting.optimize import kernels
from idfit.templates.axes import Array
from idfit.templates.parameter_map import sparse_times

Sparse: TypeAlias = tuple[Array, Array, Array]
"""A matrix in compressed sparse row (CSR) form: the start of each row, the columns, and the values."""


@dataclass(frozen=True, eq=False)
class Arrowhead:
    """A symmetric matrix that consists of a band, a border and a corner.

    Attributes
    ----------
    band
        The block A, (local, width). ``band[i, d]`` is its entry (i, i − d).
    border
        The block B, (local, common).
    corner
        The block C, (common, common).
    """

    band: Array
    border: Array
    corner: Array

    @classmethod
    def from_blocks(
        cls, jacobian: Sparse, blocks: Array, n_local: int, n_common: int, width: int
    ) -> Arrowhead:
        """Return Σ_cells Jᵀ · block · J, for `blocks` (cells, slots, slots) and a band of this `width`.

        The Jacobian J = d slots / d parameters has one row for each slot of each cell.
        """
        matrix = cls(
            np.zeros((n_local, width)), np.zeros((n_local, n_common)), np.zeros((n_common, n_common))
        )
        kernels.add_blocks(*jacobian, blocks, matrix.band, matrix.border, matrix.corner)
        matrix.corner[...] += np.tril(matrix.corner, -1).T
        return matrix

    def copy(self) -> Arrowhead:
        return Arrowhead(self.band.copy(), self.border.copy(), self.corner.copy())

    def add_rows(self, first: Array, rows: Array) -> None:
        """Add rᵀ r for each r in `rows`, (n, length). Row i starts at the local parameter ``first[i]``."""
        kernels.add_rows(self.band, first, rows)

    def add_diagonal(self, diagonal: Array) -> None:
        self.band[:, 0] += diagonal[: len(self.band)]
        self.corner[np.diag_indices(len(self.corner))] += diagonal[len(self.band) :]

    @property
    def diagonal(self) -> Array:
        return np.concatenate([self.band[:, 0], self.corner.diagonal()])

    def factor(self, free: Array, extra: Array) -> Factor:
        """Factorise the submatrix of the `free` parameters, with `extra` added to the diagonal."""
        return self.factors(free)(extra)

    def factors(self, free: Array) -> Callable[[Array], Factor]:
        """Return the method `factor` as a function of `extra` alone.

        The function reuses the factorisation of the band while the local part of `extra` stays the same.
        """
        n_local = len(self.band)
        free_common = np.flatnonzero(free[n_local:])
        cached: _EliminatedBand | None = None

        def factor(extra: Array) -> Factor:
            nonlocal cached
            if cached is None or not np.array_equal(cached.extra, extra[:n_local]):
                cached = self._eliminate_band(free, free_common, extra[:n_local])
            corner = self.corner[np.ix_(free_common, free_common)] + np.diag(extra[n_local:][free_common])
            schur_complement = corner - cached.schur_term
            root = inverse_root(schur_complement, corner.diagonal())
            return Factor(free, cached.lower, cached.coupling, root)

        return factor

    def _eliminate_band(self, free: Array, free_common: Array, extra: Array) -> _EliminatedBand:
        lower = kernels.cholesky(self.band, extra, free[: len(self.band)])
        if len(free_common) == len(self.corner):
            border = self.border
            coupling = np.empty_like(border)
        else:
            border = self.border.take(free_common, axis=1)
            coupling = border  # This is a copy, so it can be overwritten.
        kernels.substitute(lower, free, border, False, coupling)
        return _EliminatedBand(extra.copy(), lower, coupling, coupling.T @ coupling)

    def profiled(self, free: Array, at: Array, gradient: Array) -> tuple[Array, Array]:
        """Return the Hessian (k, k) and gradient (k,) of the profile likelihood of k common parameters.

        `at` has their positions, and `free` marks the nuisance parameters that are profiled.
        """
        n_local = len(self.band)
        # Eliminate the local parameters. The gradient is carried along as a last column.
        lower = kernels.cholesky(self.band, np.zeros(n_local), free[:n_local])
        coupling = np.empty_like(self.border)
        kernels.substitute(lower, free, self.border, False, coupling)
        white_gradient = np.empty((n_local, 1))
        kernels.substitute(lower, free, gradient[:n_local, None].copy(), False, white_gradient)
        schur_complement = self.corner - coupling.T @ coupling
        augmented = np.hstack([schur_complement, gradient[n_local:, None] - coupling.T @ white_gradient])

        # Eliminate the common nuisance parameters.
        nuisance = np.flatnonzero(free[n_local:])
        of_interest = at - n_local
        columns = np.append(of_interest, -1)
        root = inverse_root(augmented[np.ix_(nuisance, nuisance)], self.corner.diagonal()[nuisance])
        cross_terms = root.T @ augmented[np.ix_(nuisance, columns)]
        reduced = augmented[np.ix_(of_interest, columns)] - cross_terms[:, :-1].T @ cross_terms
        return reduced[:, :-1], reduced[:, -1]


class _EliminatedBand(NamedTuple):
    """The costly part of a factorisation: L with L Lᵀ = A + diag(`extra`), L⁻¹ B, and Bᵀ (L Lᵀ)⁻¹ B."""

    extra: Array
    lower: Array
    coupling: Array
    schur_term: Array


def inverse_root(matrix: Array, diagonal: Array) -> Array:
    """Return Z with Z Zᵀ = matrix⁻¹.

    A direction whose curvature is lost to rounding, on the scale of `diagonal`, gets a large variance.
    """
    scale = 1 / np.sqrt(diagonal)
    scaled = matrix * scale * scale[:, None]
    try:
        root = kernels.inverted(np.linalg.cholesky(scaled)).T
    except np.linalg.LinAlgError:
        eigenvalues, eigenvectors = np.linalg.eigh(scaled)
        root = eigenvectors / np.sqrt(np.maximum(np.abs(eigenvalues), 1e-14))
    return root * scale[:, None]


@dataclass(frozen=True, eq=False)
class Factor:
    """A factorised `Arrowhead` H, whose inverse is the covariance of the parameters.

    It defines the *white basis*, in which the covariance is the unit matrix. That basis has one coordinate
    for each local parameter, followed by one for each free common parameter.

    Attributes
    ----------
    free
        The mask of the parameters that take part, (parameters,).
    lower
        The Cholesky factor L of the band, stored like the band, (local, width).
    coupling
        L⁻¹ B, (local, free common).
    root
        Z with Z Zᵀ = S⁻¹, which is the covariance of the free common parameters.
    """

    free: Array
    lower: Array
    coupling: Array
    root: Array

    def whiten(self, vectors: Array) -> Array:
        """Transform gradients (parameters, m) to the white basis, (`white_size`, m)."""
        n_local = len(self.lower)
        white = np.empty((self.white_size, vectors.shape[1]))
        local = np.ascontiguousarray(vectors[:n_local], dtype=float)
        kernels.substitute(self.lower, self.free, local, False, white[:n_local])
        common = vectors[n_local:][self.free[n_local:]]
        white[n_local:] = self.root.T @ (common - self.coupling.T @ white[:n_local])
        return white

    def colour(self, white: Array) -> Array:
        """Transform shifts in the white basis, (`white_size`, m), to shifts (parameters, m)."""
        n_local = len(self.lower)
        return self._back_substitute(self.root @ white[n_local:], white[:n_local])

    def _back_substitute(self, common: Array, white_local: Array | None = None) -> Array:
        """Return the shifts (parameters, m) that go with the shifts `common` of the free common parameters.

        The local parameters shift by L⁻ᵀ (white_local − L⁻¹ B · common). Without `white_local`, they just
        follow to their minimum.
        """
        n_local = len(self.lower)
        shifts = np.empty((len(self.free), common.shape[1]))
        local = shifts[:n_local]
        np.matmul(self.coupling, -common, out=local)
        if white_local is not None:
            local += white_local
        kernels.substitute(self.lower, self.free, local, True, local)
        shifts[n_local:] = 0.0
        shifts[n_local:][self.free[n_local:]] = common
        return shifts

    def root_of(self, common: Array) -> Array:
        """Return the rows of `root` for the free common parameters at the positions `common`."""
        n_local = len(self.lower)
        rows = np.cumsum(self.free[n_local:])[common - n_local] - 1
        return self.root[rows]

    def pulled(self, common: Array, pulls: Array) -> Array:
        """Return H⁻¹ v for vectors v that are zero except for `pulls` at the positions `common`.

        These must be the positions of free common parameters.
        """
        return self._back_substitute(self.root @ (self.root_of(common).T @ pulls))

    def solve(self, vectors: Array) -> Array:
        """Return H⁻¹ · vectors, for a shape of (parameters,) or (parameters, m)."""
        white = self.whiten(vectors.reshape(len(vectors), -1))
        return self.colour(white).reshape(vectors.shape)

    @property
    def white_size(self) -> int:
        return len(self.lower) + len(self.root)

    def covariance(self, draws: Array | None = None) -> Covariance:
        """Return the covariance H⁻¹: exactly, or as a stochastic estimate if `draws` are given.

        The `draws` are vectors in the white basis, (`white_size`, m), with draws · drawsᵀ = 1 on average.
        """
        if draws is not None:
            return Covariance(self.colour(draws), np.zeros_like(self.lower))
        band = kernels.inverse_band(self.lower)
        band[:, 0] *= self.free[: len(band)]
        return Covariance(self._back_substitute(self.root), band)


@dataclass(frozen=True, eq=False)
class Covariance:
    """The parts of the inverse of an `Arrowhead` that the errors need.

    Attributes
    ----------
    common
        One-sigma shifts of the common parameters, with the local ones following: (parameters, common).
    band
        The covariance of the local parameters at fixed common ones, within the band.
    """

    common: Array
    band: Array

    def variances(self) -> Array:
        """Return the variance of each parameter."""
        variances = np.einsum("ij,ij->i", self.common, self.common)
        variances[: len(self.band)] += self.band[:, 0]
        return variances

    def by_cell(self, jacobian: Sparse, n_slots: int) -> Array:
        """Propagate the covariance V to the slots of each cell: J V Jᵀ, (cells, slots, slots)."""
        starts, columns, values = jacobian
        n_common = self.common.shape[1]
        cells_per_chunk = max(1, 2**16 // (n_slots * (n_common + n_slots)))
        rows_per_chunk = n_slots * cells_per_chunk
        blocks = []
        for row in range(0, len(starts) - 1, rows_per_chunk):
            chunk = starts[row : row + rows_per_chunk + 1], columns, values
            shifts = sparse_times(*chunk, self.common)
            shifts = shifts.reshape(len(shifts) // n_slots, n_slots, n_common)
            from_local = kernels.push_forward(*chunk, self.band, n_slots).reshape(-1, n_slots, n_slots)
            blocks.append(shifts @ shifts.transpose(0, 2, 1) + from_local)
        return np.concatenate(blocks)
