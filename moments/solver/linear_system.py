"""The linear system that links the multiplicities N to the sums of identities W.

With K_j(t) = log E[exp(t·w) | j], ⟨exp(t·W)⟩ = ⟨exp(Σ_j N_j K_j(t))⟩. So the series of N is that of W
at t = G(s), where G is the inverse of the map K. That holds for moments and, equally, for cumulants. Row β
of the matrix that does it is the series Π_p G_p^β_p. It is block triangular by order, and each window has
its own.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache

import numpy as np

from idfit.moments import series
from idfit.moments.errors import MomentError
from idfit.moments.method import POOLED
from idfit.moments.request import Request
from idfit.moments.series import Basis, full_basis
from idfit.templates.response import response as cell_response
from idfit.utilities import Message, kernel

# A ⟨W⟩ matrix is refused, or gives a warning, if its smallest eigenvalue lies below these limits.
_SINGULAR = 1e-9
_ILL_CONDITIONED = 0.01


@kernel(fastmath={"contract"})
def _fill_inverse_powers(
    logs: np.ndarray,
    inverse: np.ndarray,
    products: np.ndarray,
    product_starts: np.ndarray,
    starts: np.ndarray,
    parents: np.ndarray,
    factors: np.ndarray,
    out: np.ndarray,
) -> None:
    """Fill out[β, α] with term α of G^β, where K(G(s)) = s.

    `logs` is K, (species, terms), and `inverse` is the inverse of its linear part. The terms of degree d
    begin at `starts[d]`, and the `products` that give them at `product_starts[d]`. A product of several G
    needs only their lower terms, so the degrees follow one from the other.
    """
    species = len(logs)
    out[0, 0] = 1.0
    for p, j in np.ndindex(species, species):
        out[1 + p, 1 + j] = inverse[p, j]
    for degree in range(2, len(starts) - 1):
        for power in range(2, degree + 1):
            for beta in range(starts[power], starts[power + 1]):
                for row in range(product_starts[degree], product_starts[degree + 1]):
                    a, b, c = products[row, 0], products[row, 1], products[row, 2]
                    if a >= starts[power - 1] and b > 0:
                        out[beta, c] += out[parents[beta], a] * out[1 + factors[beta], b]
        for alpha in range(starts[degree], starts[degree + 1]):
            for j in range(species):
                nonlinear = 0.0
                for beta in range(starts[2], starts[degree + 1]):
                    nonlinear += logs[j, beta] * out[beta, alpha]
                for p in range(species):
                    out[1 + p, alpha] -= inverse[p, j] * nonlinear


def _inverse_powers(basis: Basis, logs: np.ndarray) -> np.ndarray:
    """The matrix (β, α) that substitutes t = G(s) into a series. `logs` is K, (species, terms)."""
    starts = np.searchsorted(basis.degrees, np.arange(basis.order + 2))
    matrix = np.zeros((len(basis), len(basis)))
    _fill_inverse_powers(
        logs=np.ascontiguousarray(logs),
        inverse=np.linalg.inv(logs[:, basis.of_degree(1)]),
        products=basis.products,
        product_starts=np.searchsorted(basis.products[:, 2], starts),
        starts=starts,
        parents=basis.parents,
        factors=basis.factors,
        out=matrix,
    )
    return matrix


@cache
def _window_terms(species: int, windows: int, order: int, window: int) -> np.ndarray:
    """Index the terms of the series over all windows by how their exponents split about one window.

    Entry [i, j] is the term whose exponents in the other windows are the i-th combination, and whose
    exponents in this window are term j of a one-window basis. It is −1 where that exceeds the order.
    """
    exponents = full_basis(species * windows, order).exponents
    in_window = slice(window * species, (window + 1) * species)
    window_basis = full_basis(species, order)
    others = exponents.copy()
    others[:, in_window] = 0
    whole = full_basis(species * windows, order)
    outside_terms, outside = np.unique(
        [whole.index[tuple(alpha)] for alpha in others.tolist()], return_inverse=True
    )
    inside = np.array([window_basis.index[tuple(alpha)] for alpha in exponents[:, in_window].tolist()])
    terms = np.full((len(outside_terms), len(window_basis)), -1)
    terms[outside, inside] = np.arange(len(whole))
    return terms


@cache
def _window_products(species: int, windows: int, order: int, window: int) -> np.ndarray:
    """The rows of `Basis.products` whose first factor has variables of this window, and no others."""
    products = full_basis(species * windows, order).products
    return products[np.isin(products[:, 0], _window_terms(species, windows, order, window)[0, 1:])]


def unfold(w_series: np.ndarray, response: np.ndarray, order: int) -> np.ndarray:
    """Solve for the series of N, given that of W, with one exact solution for each column.

    `w_series` is (terms, columns) over the variables window × species, and `response` is
    (columns, windows, species, terms of one window).
    """
    columns = range(len(response))
    return np.hstack([unfold_replicas(w_series[:, [i]], response[[i]], order) for i in columns])


def unfold_replicas(w_series: np.ndarray, response: np.ndarray, order: int) -> np.ndarray:
    """Solve for the series of N, given that of W, in columns whose responses differ little from the first.

    `w_series` is (terms, columns), and `response` is (columns, windows, species, terms of one window).

    All columns are unfolded with the G of the first, which gives H(s) = W(G(s)). A column's own K then leaves
    K(G(s)) = s + ε(s), and to first order in ε the series of N is H − ε·∇H.
    """
    columns, windows, species, size = response.shape
    basis = full_basis(species, order)
    whole = full_basis(species * windows, order)
    solved = np.array(w_series, dtype=float, order="C")
    for window in range(windows):
        moments = (response[:, window] / basis.factorials).T
        logs = series.log(basis, moments.reshape(size, -1)).reshape(size, species, columns)
        matrix = _inverse_powers(basis, logs[:, :, 0].T)

        # Substitute t = G(s) in the variables of this window.
        terms = _window_terms(species, windows, order, window)
        lengths = (terms >= 0).sum(axis=1)
        for length in np.unique(lengths):
            places = terms[lengths == length, :length]
            solved[places] = matrix[:length, :length].T @ solved[places]

        # Subtract ε·∇H.
        epsilon = np.tensordot(matrix, logs - logs[:, :, :1], axes=(0, 0))
        products = _window_products(species, windows, order, window)
        change = np.zeros(solved.shape)
        embedded = np.zeros(solved.shape)
        for j in range(species):
            embedded[terms[0]] = epsilon[:, j]
            gradient = series.derivative(whole, solved, window * species + j)
            change += series.multiply(whole, embedded, gradient, products)
        solved -= change
    return solved


def check_separation(w_matrix: np.ndarray, names: Sequence[str], order: int) -> list[Message]:
    """Return warnings if the ⟨W⟩ matrix E[w_p | j] is ill-conditioned, and raise an error if it is singular.

    Its eigenvalues are 1 for perfect identification and fall to 0 as line shapes coincide.
    """
    if not np.isfinite(w_matrix).all():
        raise MomentError(f"the line shapes of {', '.join(names)} are not finite")
    eigenvalues, eigenvectors = np.linalg.eig(w_matrix)
    weakest = np.argmin(np.abs(eigenvalues))
    smallest = abs(eigenvalues[weakest])
    direction = np.abs(eigenvectors[:, weakest])
    involved = " and ".join(
        name for name, size in zip(names, direction, strict=True) if size > 0.2 * direction.max()
    )
    if smallest < _SINGULAR:
        raise MomentError(
            f"{involved} cannot be told apart, or have no line shape in the signal range: the ⟨W⟩ matrix is "
            "singular. Merge or drop a species, or change the acceptance"
        )
    if smallest >= _ILL_CONDITIONED:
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
    """Solve for the moments of N from given moments of W, up to the highest order that is complete.

    `densities` holds the tabulated ρ_j that gave the identities, shaped (species, points); sums over
    points stand for integrals. Returns the moments by exponent, and warnings.
    """
    species = len(densities)
    order = 0
    while all(alpha in w_moments for alpha in series.exponents_up_to(species, order + 1)[1:]):
        order += 1
    if order == 0:
        raise MomentError("the first moments of W are incomplete: every species needs one")
    Request(tuple(names), order, POOLED, subsamples=1)  # Refuses a system that is too large.
    totals = densities.sum(axis=1)
    empty = [name for name, total in zip(names, totals, strict=True) if not total > 0]
    if empty:
        raise MomentError(f"ρ is zero everywhere for {', '.join(empty)}")
    basis = full_basis(species, order)
    densities = densities[:, densities.sum(axis=0) > 0]
    weights = densities / densities.sum(axis=0)
    probabilities = densities / totals[:, None]
    blocks = [slice(start, start + 1024) for start in range(0, densities.shape[1], 1024)]
    block_responses = (
        cell_response(weights[None, :, block], probabilities[None, :, block], basis.parents, basis.factors)[0]
        for block in blocks
    )
    pooled = np.asarray(sum(block_responses))
    warnings = check_separation(pooled[:, basis.of_degree(1)].T, names, order)
    given = np.array([1.0, *(w_moments[alpha] for alpha in basis.terms[1:])]) / basis.factorials
    solved = unfold(given[:, None], pooled[None, None], order)[:, 0] * basis.factorials
    return dict(zip(basis.terms[1:], solved[1:].tolist(), strict=True)), warnings
