"""The linear system that links the multiplicities N to the sums of identities W.

With K_j(t) = log E[exp(t·w) | j], ⟨exp(t·W)⟩ = ⟨exp(Σ_j N_j K_j(t))⟩. So the series of N is that of W
at t = G(s), where G is the inverse of the map K. That holds for moments and, equally, for cumulants. Row β
of the matrix that does it is the series Π_p G_p^β_p. It is block triangular by order, and each window has
its own.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cache

import numba
import numpy as np

from idfit.moments import series
from idfit.moments.errors import MomentError
from idfit.moments.method import POOLED
from idfit.moments.request import Request
from idfit.moments.series import full_basis
from idfit.moments.solver.kernels import fixed_length
from idfit.templates.response import response as cell_response
from idfit.utilities import Message, kernel

_BATCH_COLUMNS, _BATCH_NUMBERS = (16, 4), 4_000_000
_SINGULAR = 1e-9
_WEAK = 0.01


@numba.njit(inline="always")
def _add_product(width: tuple[int, ...], total: np.ndarray, left: np.ndarray, right: np.ndarray) -> None:
    for column in range(len(width)):
        total[column] += left[column] * right[column]


@kernel(fastmath={"contract"})
def _inverse_powers(
    width: tuple[int, ...],
    logs: np.ndarray,
    inverse: np.ndarray,
    out: np.ndarray,
    rows: np.ndarray,
    row_starts: np.ndarray,
    starts: np.ndarray,
    parents: np.ndarray,
    factors: np.ndarray,
) -> None:
    """Fill out[β, α, column] with term α of G^β, where K(G(s)) = s.

    `logs` is K, (species, terms, columns), and `inverse` that of its linear part. The terms of degree d begin
    at `starts[d]`, and the products `rows` that give them at `row_starts[d]`. A product of several G needs
    only their lower terms, so the degrees follow one from the other.
    """
    species = len(logs)
    out[0, 0] = 1.0
    out[1 : species + 1, 1 : species + 1] = inverse
    rest, undoing = np.empty(logs.shape[::2]), -inverse
    for degree in range(2, len(starts) - 1):
        for power in range(2, degree + 1):
            for term in range(starts[power], starts[power + 1]):
                beta, parent, single = out[term], out[parents[term]], out[1 + factors[term]]
                for row in range(row_starts[degree], row_starts[degree + 1]):
                    a, b, c = rows[row, 0], rows[row, 1], rows[row, 2]
                    if a >= starts[power - 1] and b > 0:
                        _add_product(width, beta[c], parent[a], single[b])
        for alpha in range(starts[degree], starts[degree + 1]):
            rest[:] = 0.0
            for j in range(species):
                for term in range(starts[2], starts[degree + 1]):
                    _add_product(width, rest[j], logs[j, term], out[term, alpha])
                for p in range(species):
                    _add_product(width, out[1 + p, alpha], undoing[p, j], rest[j])


@kernel(fastmath={"contract"})
def _unfold_window(
    width: tuple[int, ...],
    logs: np.ndarray,
    inverse: np.ndarray,
    steps: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray],
    terms: np.ndarray,
    ends: np.ndarray,
    given: np.ndarray,
) -> np.ndarray:
    """The series with one window solved. All arrays have the columns last, and `width` is their number.

    `terms[outside, inside]` is the place of a term in the series, or −1; `ends` closes each degree.
    """
    size, out = logs.shape[1], np.zeros(given.shape)
    matrices = np.zeros((size, size, given.shape[1]))
    _inverse_powers(width, logs, inverse, matrices, *steps)
    for places in terms:
        for alpha, target in enumerate(places):
            for beta in range(ends[alpha] if target >= 0 else 0):
                _add_product(width, out[target], matrices[beta, alpha], given[places[beta]])
    return out


@cache
def _window_terms(species: int, windows: int, order: int, window: int) -> np.ndarray:
    """The place of each term by (its part in the other windows, its part in this one), or −1."""
    exponents = full_basis(species * windows, order).exponents
    in_window = slice(window * species, (window + 1) * species)
    local = full_basis(species, order)
    others = exponents.copy()
    others[:, in_window] = 0
    whole = full_basis(species * windows, order)
    found, outside = np.unique([whole.index[tuple(alpha)] for alpha in others.tolist()], return_inverse=True)
    inside = np.array([local.index[tuple(alpha)] for alpha in exponents[:, in_window].tolist()])
    terms = np.full((len(found), len(local)), -1)
    terms[outside, inside] = np.arange(len(whole))
    return terms


def unfold(w_series: np.ndarray, response: np.ndarray, order: int) -> np.ndarray:
    """Solve for the series of N, given that of W.

    `w_series` is (terms, columns) over the variables window × species, and `response` is
    (columns, windows, species, terms of one window).
    """
    columns, windows, species, size = response.shape
    basis = full_basis(species, order)
    starts, rows = np.searchsorted(basis.degrees, np.arange(order + 2)), basis.products
    products = (rows.astype(np.uint32), np.searchsorted(rows[:, 2], starts))
    steps, ends = (*products, starts, basis.parents, basis.factors), starts[basis.degrees + 1]
    # The last batch of columns is filled up with repeats.
    width = next((width for width in _BATCH_COLUMNS if width * size**2 <= _BATCH_NUMBERS), 1)
    chosen = np.resize(np.arange(columns), (batches := math.ceil(columns / width), width))
    response = response[chosen]
    logs = series.log(basis, (response / basis.factorials).T.reshape(size, -1)).reshape(response.T.shape)
    logs = np.ascontiguousarray(logs.transpose(4, 2, 1, 0, 3))
    inverse = np.ascontiguousarray(np.linalg.inv(response[..., basis.of_degree(1)]).transpose(0, 2, 3, 4, 1))
    parts = list(np.ascontiguousarray(w_series[:, chosen].swapaxes(0, 1), dtype=float))
    for batch, window in np.ndindex(batches, windows):
        terms, at = _window_terms(species, windows, order, window), (batch, window)
        parts[batch] = _unfold_window(
            fixed_length(width), logs[at], inverse[at], steps, terms, ends, parts[batch]
        )
    return np.hstack(parts)[:, :columns]


def check_separation(w_matrix: np.ndarray, names: Sequence[str], order: int) -> list[Message]:
    """Warnings about a ⟨W⟩ matrix E[w_p | j] that is close to singular; an error if it is singular.

    Its eigenvalues are 1 for perfect identification and fall to 0 as line shapes coincide.
    """
    if not np.isfinite(w_matrix).all():
        raise MomentError(f"the line shapes of {', '.join(names)} are not finite")
    values, vectors = np.linalg.eig(w_matrix)
    weakest = np.argmin(np.abs(values))
    smallest, direction = abs(values[weakest]), np.abs(vectors[:, weakest])
    involved = " and ".join(
        name for name, size in zip(names, direction, strict=True) if size > 0.2 * direction.max()
    )
    if smallest < _SINGULAR:
        raise MomentError(
            f"{involved} cannot be told apart, or have no line shape in the signal range: the ⟨W⟩ matrix is "
            "singular. Merge or drop a species, or change the acceptance"
        )
    if smallest >= _WEAK:
        return []
    of_order = f" of order {order}" if order > 1 else ""
    return [
        Message(
            "ill-conditioned",
            f"{involved} can barely be told apart: the ⟨W⟩ matrix is ill-conditioned (smallest eigenvalue "
            f"{smallest:.1e}), so any fault of the line shapes is greatly magnified in their "
            f"moments{of_order}",
            "Add a second signal, or merge the species",
        )
    ]


def solve(
    w_moments: dict[tuple[int, ...], float], densities: np.ndarray, names: Sequence[str]
) -> tuple[dict[tuple[int, ...], float], list[Message]]:
    """The last algebra step alone: moments of N from moments of W, up to the highest complete order.

    `densities` holds the tabulated ρ_j that gave the identities, shaped (species, points); sums over
    points stand for integrals. Returns the moments by exponent, and warnings.
    """
    species, order = len(densities), 0
    while all(alpha in w_moments for alpha in series.exponents_up_to(species, order + 1)[1:]):
        order += 1
    if order == 0:
        raise MomentError("the first moments of W are incomplete: every species needs one")
    Request(tuple(names), order, POOLED, subsamples=1)  # Refuses a system that is too large.
    totals = densities.sum(axis=1)
    if empty := [name for name, total in zip(names, totals, strict=True) if not total > 0]:
        raise MomentError(f"ρ is zero everywhere for {', '.join(empty)}")
    basis = full_basis(species, order)
    densities = densities[:, densities.sum(axis=0) > 0]
    weights, probabilities = densities / densities.sum(axis=0), densities / totals[:, None]
    pooled = sum(
        cell_response(weights[None, :, part], probabilities[None, :, part], basis.parents, basis.factors)[0]
        for part in (slice(start, start + 1024) for start in range(0, densities.shape[1], 1024))
    )
    pooled = np.asarray(pooled)
    warnings = check_separation(pooled[:, basis.of_degree(1)].T, names, order)
    given = np.array([1.0, *(w_moments[alpha] for alpha in basis.terms[1:])]) / basis.factorials
    solved = unfold(given[:, None], pooled[None, None], order)[:, 0] * basis.factorials
    return dict(zip(basis.terms[1:], solved[1:].tolist(), strict=True)), warnings
