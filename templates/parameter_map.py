"""The map from fit parameters to the quantities of each cell.

Every cell has the same list of quantities: yields, means, widths and so on. A *slot* is a position in that
list. With the parameters θ, each quantity q is

    q = s  or  q = ±exp(s),    s = offset + Σ_i (a_i θ_i + b_i ln |θ_i|).

That covers free and shared parameters and the laws alike, and it can be stored as plain numbers.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from idfit.templates.axes import Array
from idfit.utilities import cached_property, kernel


@kernel(fastmath={"reassoc", "contract"})
def _row_sums(starts: Array, columns: Array, weights: Array, terms: Array) -> Array:
    """Multiply a sparse matrix in compressed rows (CSR) by the vector `terms`."""
    out = np.empty(len(starts) - 1)
    for row in range(len(out)):
        total = 0.0
        for i in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
            total += weights[i] * terms[np.uint64(columns[i])]
        out[row] = total
    return out


@kernel(fastmath={"contract"})
def sparse_times(starts: Array, columns: Array, values: Array, vectors: Array) -> Array:
    """Multiply a sparse matrix in compressed rows (CSR) by `vectors`, (columns, m), to give (rows, m)."""
    out = np.zeros((len(starts) - 1, vectors.shape[1]))
    one = np.uint64(1)
    for row in range(np.uint64(len(out))):
        i = np.uint64(starts[row])
        stop = np.uint64(starts[row + one])
        while i + np.uint64(3) < stop:  # Four entries at a time share each load and store of the sum.
            j, k, n = i + one, i + one + one, i + np.uint64(3)
            a, b, c, d = values[i], values[j], values[k], values[n]
            p, q, r, s = (
                np.uint64(columns[i]),
                np.uint64(columns[j]),
                np.uint64(columns[k]),
                np.uint64(columns[n]),
            )
            for m in range(np.uint64(vectors.shape[1])):
                out[row, m] += a * vectors[p, m] + b * vectors[q, m] + (c * vectors[r, m] + d * vectors[s, m])
            i = n + one
        for rest in range(i, stop):
            a = values[rest]
            p = np.uint64(columns[rest])
            for m in range(np.uint64(vectors.shape[1])):
                out[row, m] += a * vectors[p, m]
    return out


@kernel
def _chain_rule(starts: Array, columns: Array, weights: Array, inner: Array, outer: Array) -> Array:
    """Return the entries of diag(`outer`) · M · diag(`inner`), for a matrix M in compressed rows."""
    out = np.empty_like(weights)
    for row in range(len(outer)):
        factor = outer[row]
        for i in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
            out[i] = weights[i] * inner[np.uint64(columns[i])] * factor
    return out


@dataclass(frozen=True, eq=False)
class ParameterMap:
    """The map as a sparse matrix in compressed rows (CSR), with one row for each cell and slot.

    Attributes
    ----------
    offset
        The constant term, (cells, slots).
    sign
        (cells, slots). It is 0 where the quantity is the sum itself, and ±1 where it is ±exp(sum).
    starts, columns, weights
        The matrix. Column i is parameter i, and column `size` + i its logarithm.
    size
        The number of fit parameters.
    """

    offset: Array
    sign: Array
    starts: Array
    columns: Array
    weights: Array
    size: int

    def quantities(self, parameters: Array) -> Array:
        """Return the value of every slot, (cells, slots)."""
        fitted = parameters[: self.size]
        terms = np.concatenate([fitted, np.log(np.maximum(np.abs(fitted), 1e-300))])
        sums = _row_sums(self.starts, self.columns, self.weights, terms).reshape(self.offset.shape)
        sums += self.offset
        flat = sums.reshape(-1)
        at = self._exponential_indices
        flat[at] = self.sign.take(at) * np.exp(np.minimum(flat[at], 200))
        return sums

    @cached_property
    def _exponential_indices(self) -> Array:
        return np.flatnonzero(self.sign)

    def jacobian(self, parameters: Array, quantities: Array) -> tuple[Array, Array, Array]:
        """Return ∂ quantities / ∂ parameters in compressed rows: row starts, columns and values."""
        fitted = parameters[: self.size]
        inner = np.concatenate([np.ones(self.size), 1 / np.where(fitted == 0, 1e-100, fitted)])
        outer = np.where(self.sign == 0, 1.0, quantities).ravel()
        values = _chain_rule(self.starts, self.columns, self.weights, inner, outer)
        return self.starts, self._parameter_of_entry, values

    @cached_property
    def _parameter_of_entry(self) -> Array:
        return self.columns % self.size

    @classmethod
    def direct(cls, cells: int, slots: int) -> ParameterMap:
        """Return the map in which each quantity is a parameter of its own."""
        size = cells * slots
        zeros = np.zeros((cells, slots))
        return cls(
            offset=zeros,
            sign=zeros,
            starts=np.arange(size + 1),
            columns=np.arange(size),
            weights=np.ones(size),
            size=size,
        )
