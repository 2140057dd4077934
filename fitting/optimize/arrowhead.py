"""Linear algebra for the information matrix of a fit.

Per-cell parameters meet only their neighbours in momentum, so they form a band. The few common
parameters add a dense border and corner. The cost of everything here is linear in the cells.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from idfit.fitting.optimize import kernels
from idfit.templates.axes import Array
from idfit.templates.parameter_map import sparse_times

Sparse: TypeAlias = tuple[Array, Array, Array]
"""Compressed rows: starts, columns and values."""


@dataclass(frozen=True, eq=False)
class Arrowhead:
    """A symmetric matrix: ``band[i, d]`` is entry (i, i − d) of the local parameters."""

    band: Array
    border: Array
    corner: Array

    @classmethod
    def from_blocks(
        cls, jacobian: Sparse, blocks: Array, n_local: int, n_common: int, width: int
    ) -> Arrowhead:
        """The sum over cells of Jᵀ · block · J."""
        matrix = cls(
            np.zeros((n_local, width)), np.zeros((n_local, n_common)), np.zeros((n_common, n_common))
        )
        kernels.add_blocks(*jacobian, blocks, matrix.band, matrix.border, matrix.corner)
        matrix.corner[...] += np.tril(matrix.corner, -1).T
        return matrix

    def copy(self) -> Arrowhead:
        """A matrix that can be added to."""
        return Arrowhead(self.band.copy(), self.border.copy(), self.corner.copy())

    def add_rows(self, first: Array, rows: Array) -> None:
        """Add the outer products of rows that start at the local parameters `first`."""
        kernels.add_rows(self.band, first, rows)

    def add_diagonal(self, diagonal: Array) -> None:
        self.band[:, 0] += diagonal[: len(self.band)]
        self.corner[np.diag_indices(len(self.corner))] += diagonal[len(self.band) :]

    @property
    def diagonal(self) -> Array:
        return np.concatenate([self.band[:, 0], self.corner.diagonal()])

    def factor(self, free: Array, extra: Array) -> Factor:
        """Factorise the part that is `free`, with `extra` added to the diagonal."""
        return self.factors(free)(extra)

    def factors(self, free: Array) -> Callable[[Array], Factor]:
        """`factor` as a function of `extra`. Most of the work is kept while its local part stays the same."""
        n = len(self.band)
        common = np.flatnonzero(free[n:])
        kept: list[Array] = []

        def factor(extra: Array) -> Factor:
            if not (kept and np.array_equal(kept[0], extra[:n])):
                lower = kernels.cholesky(self.band, extra[:n], free[:n])
                whole = len(common) == len(self.corner)
                border = self.border if whole else self.border.take(common, axis=1)
                kernels.substitute(
                    lower, free, border, False, coupling := np.empty_like(border) if whole else border
                )
                kept[:] = extra[:n].copy(), lower, coupling, coupling.T @ coupling
            corner = self.corner[np.ix_(common, common)] + np.diag(extra[n:][common])
            return Factor(free, kept[1], kept[2], inverse_root(corner - kept[3], corner.diagonal()))

        return factor

    def profiled(self, free: Array, at: Array, gradient: Array) -> tuple[Array, Array]:
        """The curvature and gradient of the common parameters `at`, with those that are `free` following."""
        n, kept = len(self.band), at - len(self.band)
        lower, coupling = kernels.cholesky(self.band, np.zeros(n), free[:n]), np.empty_like(self.border)
        kernels.substitute(lower, free, self.border, False, coupling)
        kernels.substitute(lower, free, gradient[:n, None].copy(), False, white := np.empty((n, 1)))
        table = np.hstack([self.corner - coupling.T @ coupling, gradient[n:, None] - coupling.T @ white])
        others, columns = np.flatnonzero(free[n:]), np.append(kept, -1)
        root = inverse_root(table[np.ix_(others, others)], self.corner.diagonal()[others])
        following = root.T @ table[np.ix_(others, columns)]
        reduced = table[np.ix_(kept, columns)] - following[:, :-1].T @ following
        return reduced[:, :-1], reduced[:, -1]


def inverse_root(matrix: Array, diagonal: Array) -> Array:
    """Z with Z Zᵀ = matrix⁻¹. What is lost to rounding, on the scale of `diagonal`, gets a large variance."""
    scale = 1 / np.sqrt(diagonal)
    scaled = matrix * scale * scale[:, None]
    try:
        root = kernels.inverted(np.linalg.cholesky(scaled)).T
    except np.linalg.LinAlgError:
        sizes, vectors = np.linalg.eigh(scaled)
        root = vectors / np.sqrt(np.maximum(np.abs(sizes), 1e-14))
    return root * scale[:, None]


@dataclass(frozen=True, eq=False)
class Factor:
    """A factorised `Arrowhead`, whose inverse is the covariance.

    `root` times its transpose is the covariance of the free common parameters.
    """

    free: Array
    lower: Array
    coupling: Array
    root: Array

    def whiten(self, vectors: Array) -> Array:
        """Gradients (parameters, m) in the basis where the covariance is 1: all local, then free common."""
        n, white = len(self.lower), np.empty((self.white_size, vectors.shape[1]))
        kernels.substitute(
            self.lower, self.free, np.ascontiguousarray(vectors[:n], dtype=float), False, white[:n]
        )
        white[n:] = self.root.T @ (vectors[n:][self.free[n:]] - self.coupling.T @ white[:n])
        return white

    def colour(self, white: Array) -> Array:
        """Shifts of the parameters for shifts in the white basis."""
        return self._following(self.root @ white[len(self.lower) :], white[: len(self.lower)])

    def _following(self, common: Array, local: Array | None = None) -> Array:
        """Shifts of all parameters, for those of the free common ones and for white ones of the local."""
        n, out = len(self.lower), np.empty((len(self.free), common.shape[1]))
        np.matmul(self.coupling, -common, out=out[:n])
        if local is not None:
            out[:n] += local
        kernels.substitute(self.lower, self.free, out[:n], True, out[:n])
        out[n:] = 0.0
        out[n:][self.free[n:]] = common
        return out

    def root_of(self, common: Array) -> Array:
        """The rows of `root` for the free common parameters at these positions."""
        return self.root[np.cumsum(self.free[len(self.lower) :])[common - len(self.lower)] - 1]

    def pulled(self, common: Array, pulls: Array) -> Array:
        """`solve` for vectors that are zero but for the `pulls` on some free common parameters."""
        return self._following(self.root @ (self.root_of(common).T @ pulls))

    def solve(self, vectors: Array) -> Array:
        return self.colour(self.whiten(vectors.reshape(len(vectors), -1))).reshape(vectors.shape)

    @property
    def white_size(self) -> int:
        return len(self.lower) + len(self.root)

    def covariance(self, draws: Array | None = None) -> Covariance:
        """Exactly; or on average, from `draws` (white basis, m) whose products add up to the unit matrix."""
        if draws is not None:
            return Covariance(self.colour(draws), np.zeros_like(self.lower))
        band = kernels.inverse_band(self.lower)
        band[:, 0] *= self.free[: len(band)]
        return Covariance(self._following(self.root), band)


@dataclass(frozen=True, eq=False)
class Covariance:
    """The inverse of an `Arrowhead`, as far as errors need it.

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
        """The variance of each parameter."""
        variances = np.einsum("ij,ij->i", self.common, self.common)
        variances[: len(self.band)] += self.band[:, 0]
        return variances

    def by_cell(self, jacobian: Sparse, n_slots: int) -> Array:
        """The covariance of the slots of each cell, (cells, slots, slots)."""
        common, inverse = self.common, self.band
        starts, columns, values = jacobian
        blocks, step = [], n_slots * max(1, 2**16 // (n_slots * (common.shape[1] + n_slots)))
        for row in range(0, len(starts) - 1, step):
            part = starts[row : row + step + 1], columns, values
            shifts, local = sparse_times(*part, common), kernels.push_forward(*part, inverse, n_slots)
            shifts = shifts.reshape(len(shifts) // n_slots, n_slots, common.shape[1])
            blocks.append(shifts @ shifts.transpose(0, 2, 1) + local.reshape(-1, n_slots, n_slots))
        return np.concatenate(blocks)
