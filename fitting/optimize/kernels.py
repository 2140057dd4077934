"""The compiled loops of the fit's linear algebra.

A sparse matrix is passed in compressed sparse row (CSR) form: row r has the entries ``starts[r]`` up to
``starts[r + 1]`` of `columns` and `values`. A band matrix has the shape (rows, width), and ``band[i, d]`` is
its entry (i, i − d). Indices are cast to unsigned integers, which lets numba vectorise the loops.
"""

from __future__ import annotations

import numba
import numpy as np

from idfit.templates.axes import Array
from idfit.utilities import kernel


@numba.njit(inline="always")
def add_scaled(target: Array, row: int, factor: float, source: Array, other: int, size: int) -> None:
    """Do ``target[row, :size] += factor * source[other, :size]``."""
    i, j = np.uint64(row), np.uint64(other)
    for m in range(np.uint64(size)):
        target[i, m] += factor * source[j, m]


@kernel
def _next_group(starts: Array, columns: Array, n_slots: int, first: int, n_local: int, seen: Array) -> int:
    """Return the end of a group of cells, from `first` on, that use nearly the same common parameters.

    The group ends with the cell that brings their number above 1.5 times that of the first cell. The common
    parameters of the group are marked in `seen`.
    """
    seen[:], count, most = False, 0, len(seen)
    for c in range(first, (len(starts) - 1) // n_slots):
        for i in range(np.uint64(starts[c * n_slots]), np.uint64(starts[(c + 1) * n_slots])):
            if columns[i] >= n_local and not seen[np.uint64(columns[i] - n_local)]:
                seen[columns[i] - n_local], count = True, count + 1
        if c == first:
            most = count * 3 // 2
        elif count > most:
            return c + 1
    return (len(starts) - 1) // n_slots


@kernel(fastmath={"contract"})
def add_blocks(
    starts: Array, columns: Array, values: Array, blocks: Array, band: Array, border: Array, corner: Array
) -> None:
    """Add Σ_cells Jᵀ · block · J to the `band`, the `border` and the lower triangle of the `corner`.

    J is the sparse Jacobian, (cells · slots, parameters), and `blocks` is (cells, slots, slots). Each group
    of cells is summed in a small dense matrix that has only the parameters which the group uses.
    """
    n_local, n_slots, first = len(band), blocks.shape[1], 0
    seen, own = np.zeros(len(corner), np.bool_), np.empty(band.shape[1], np.int64)
    place = np.full(n_local + len(corner), -1)
    while first < len(blocks):
        last = _next_group(starts, columns, n_slots, first, n_local, seen)
        used = np.flatnonzero(seen)
        count = len(used)
        for m in range(count):
            place[n_local + used[m]] = m
        # A cell's local parameters come after the group's common ones.
        size = count + len(own)
        jt_block = np.empty((size, n_slots))
        block_j = np.empty((n_slots, size))
        dense = np.zeros((size, size))
        for c in range(first, last):
            row, local, block = c * n_slots, 0, blocks[c]
            jt_block.reshape(-1)[:] = 0.0
            for a in range(n_slots):
                for i in range(np.uint64(starts[row + a]), np.uint64(starts[row + a + 1])):
                    column = np.uint64(columns[i])
                    if place[column] < 0:
                        place[column], own[local], local = count + local, column, local + 1
                    add_scaled(jt_block, place[column], values[i], block, a, n_slots)
            for slot in range(np.uint64(n_slots)):
                for n in range(np.uint64(count + local)):
                    block_j[slot, n] = jt_block[n, slot]
            for a in range(n_slots):
                for i in range(np.uint64(starts[row + a]), np.uint64(starts[row + a + 1])):
                    at = place[np.uint64(columns[i])]
                    add_scaled(dense, at, values[i], block_j, a, at + 1)
            for m in range(local):
                target, source = border[own[m]], dense[count + m]
                for n in range(np.uint64(count)):
                    target[np.uint64(used[n])] += source[n]
                for k in range(m + 1):
                    band[max(own[m], own[k]), abs(own[m] - own[k])] += source[count + k]
                source[:], place[own[m]] = 0.0, -1
        for m in range(count):
            for k in range(m + 1):
                corner[used[m], used[k]] += dense[m, k]
        first = last


@kernel
def add_rows(band: Array, first: Array, rows: Array) -> None:
    """Add the outer product of each of the `rows` with itself to the band. Row r starts at ``first[r]``."""
    for r in range(len(rows)):
        for i in range(rows.shape[1]):
            if rows[r, i] != 0:
                for j in range(i + 1):
                    band[first[r] + i, i - j] += rows[r, i] * rows[r, j]


@kernel(fastmath={"contract"})
def pull_back(starts: Array, columns: Array, values: Array, slots: Array, out: Array) -> None:
    """Add Jᵀ · slots to `out`, (parameters, m), for the sparse matrix J and `slots` of shape (rows, m)."""
    for row in range(len(slots)):
        entries = range(np.uint64(starts[row]), np.uint64(starts[row + 1]))
        if slots.shape[1] == 1:
            amount = slots[row, 0]
            for i in entries:
                out[np.uint64(columns[i]), 0] += values[i] * amount
        else:
            for i in entries:
                add_scaled(out, columns[i], values[i], slots, row, slots.shape[1])


@kernel(error_model="numpy")
def cholesky(band: Array, extra: Array, free: Array) -> Array:
    """Return the band matrix L with L Lᵀ = band + diag(extra). Rows that are not `free` become unit rows."""
    lower = np.zeros_like(band)
    width = band.shape[1]
    for i in range(len(band)):
        if not free[i]:
            lower[i, 0] = 1
            continue
        first = max(0, i - width + 1)
        for j in range(first, i + 1):
            if not free[j]:
                continue
            rest = band[i, i - j]
            for m in range(first, j):
                rest -= lower[i, i - m] * lower[j, j - m]
            if j < i:
                lower[i, i - j] = rest / lower[j, 0]
            else:
                # The ridge outweighs rounding, which could otherwise grow from row to row.
                lower[i, 0] = np.sqrt(max(rest + extra[i], 0.0) + 2e-14 * band[i, 0])
    return lower


@kernel(error_model="numpy", fastmath={"contract"})
def substitute(lower: Array, free: Array, right: Array, transposed: bool, out: Array) -> None:
    """Solve L · out = right, or Lᵀ · out = right if `transposed`, for the band matrix L = `lower`.

    `right` and `out` have the shape (rows, m), and may be the same array. For a factor from `cholesky`, the
    rows that are not `free` become zero.
    """
    size, width = len(lower), np.uint64(out.shape[1])
    factors, rows, row = (
        np.empty(lower.shape[1] + 3),
        np.empty(lower.shape[1] + 3, np.uint64),
        np.empty(width),
    )
    for step in range(size):
        i, count = np.uint64(size - 1 - step if transposed else step), 0
        for d in range(1, min(lower.shape[1], step + 1)):
            j = size - 1 - step + d if transposed else step - d
            factors[count], rows[count] = lower[j if transposed else step, d], j
            count += factors[count] != 0
        for spare in range(count, count + 3):
            factors[spare], rows[spare] = 0.0, rows[0]
        for m in range(width):
            row[m] = right[i, m] if free[i] else 0.0
        for k in range(0, count, 4):
            a, b, c, e = factors[k], factors[k + 1], factors[k + 2], factors[k + 3]
            p, q, r, s = rows[k], rows[k + 1], rows[k + 2], rows[k + 3]
            for m in range(width):
                row[m] -= a * out[p, m] + b * out[q, m] + (c * out[r, m] + e * out[s, m])
        inverse = 1 / lower[i, 0]
        for m in range(width):
            out[i, m] = row[m] * inverse


@kernel(error_model="numpy")
def inverse_band(lower: Array) -> Array:
    """Return the entries of (L Lᵀ)⁻¹ that lie within the band of L = `lower`, by Takahashi's recursion."""
    size, width = lower.shape
    inverse = np.zeros_like(lower)
    for j in range(size - 1, -1, -1):
        last = min(size - 1, j + width - 1)
        for i in range(last, j - 1, -1):
            total = 1 / lower[j, 0] if i == j else 0.0
            for m in range(j + 1, last + 1):
                total -= lower[m, m - j] * inverse[max(i, m), abs(i - m)]
            inverse[i, i - j] = total / lower[j, 0]
    return inverse


@kernel(fastmath={"contract"})
def push_forward(starts: Array, columns: Array, values: Array, inverse: Array, n_slots: int) -> Array:
    """Return the diagonal blocks of J V Jᵀ, one for each cell, as (cells · slots, slots).

    V is the covariance of the local parameters, given as the band matrix `inverse`. The columns of the sparse
    Jacobian J that belong to common parameters are skipped.
    """
    n_rows = len(starts) - 1
    local = np.zeros((n_rows, n_slots))
    for row in range(n_rows):
        for i in range(starts[row], starts[row + 1]):
            one = columns[i]
            for b in range(n_slots if one < len(inverse) else 0):
                peer = row - row % n_slots + b
                for j in range(starts[peer], starts[peer + 1]):
                    if columns[j] < len(inverse):
                        local[row, b] += (
                            values[i] * values[j] * inverse[max(one, columns[j]), abs(one - columns[j])]
                        )
    return local


@kernel(error_model="numpy", fastmath={"contract"})
def inverted(lower: Array) -> Array:
    """Return the inverse of a dense lower triangular matrix."""
    inverse, row = np.zeros(lower.shape), np.empty((1, len(lower)))
    for i in range(len(lower)):
        row[:], row[0, i] = 0.0, 1.0
        for j in range(i):
            add_scaled(row, 0, -lower[i, j], inverse, j, j + 1)
        add_scaled(inverse, i, 1 / lower[i, i], row, 0, i + 1)
    return inverse
