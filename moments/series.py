"""Truncated power series in several variables.

A series is an array of ordinary coefficients, shaped (terms, columns). The columns are independent
series that share a `Basis`; they hold the replicas of a result. A moment or cumulant is its
coefficient times α!.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Sequence
from functools import cache

import numpy as np

from idfit.utilities import cached_property, kernel

Exponent = tuple[int, ...]


class Basis:
    """The terms t^α of a truncated series, as multi-indices α that are sorted by degree.

    With each multi-index, the basis must hold every lower one.

    Attributes
    ----------
    terms, exponents
        The multi-indices, as tuples and as an array (terms, variables).
    index
        The position of each multi-index.
    degrees, factorials
        |α| and α! of each term.
    down, up
        The term with one power of a variable less or more, or −1 if there is none: (terms, variables).
    parents, factors
        Each term but the constant one is the term `parents` times the variable `factors`.
    """

    def __init__(self, exponents: Iterable[Exponent]) -> None:
        self.terms = sorted(sorted(set(exponents), reverse=True), key=sum)
        self.index = {alpha: i for i, alpha in enumerate(self.terms)}
        self.exponents = np.array(self.terms, dtype=np.int64)
        self.variables = self.exponents.shape[1]
        self.degrees = self.exponents.sum(axis=1)
        self.order = int(self.degrees[-1])
        self.factorials = np.cumprod([1.0, *range(1, self.order + 1)])[self.exponents].prod(axis=1)
        self.down = np.full(self.exponents.shape, -1)
        self.up = np.full(self.exponents.shape, -1)
        for i, v in np.argwhere(self.exponents).tolist():
            alpha = self.terms[i]
            lower = self.index[(*alpha[:v], alpha[v] - 1, *alpha[v + 1 :])]
            self.down[i, v] = lower
            self.up[lower, v] = i
        self.factors = np.argmax(self.exponents > 0, axis=1)
        self.parents = self.down[np.arange(len(self)), self.factors]

    def __len__(self) -> int:
        return len(self.terms)

    def of_degree(self, degree: int) -> slice:
        return slice(*np.searchsorted(self.degrees, [degree, degree + 1]))

    @cached_property
    def products(self) -> np.ndarray:
        """Rows (a, b, c), sorted by c, for every product of terms a × b = c within the basis."""
        # For each term a, list the terms b and c. They follow from those of the parent of a.
        second_factors = [np.arange(len(self))]
        targets = [np.arange(len(self))]
        for parent, factor in zip(self.parents[1:], self.factors[1:], strict=True):
            raised = self.up[targets[parent], factor]
            second_factors.append(second_factors[parent][raised >= 0])
            targets.append(raised[raised >= 0])
        first_factors = np.repeat(np.arange(len(self)), [len(found) for found in targets])
        rows = np.column_stack([first_factors, np.concatenate(second_factors), np.concatenate(targets)])
        return rows[np.argsort(rows[:, 2], kind="stable")]

    @cached_property
    def recurrence(self) -> tuple[np.ndarray, np.ndarray]:
        """The products (a, b, c) and the scales |a|/|c| of the recurrence for f = exp(g).

        The recurrence is f_c = g_c + Σ (|a|/|c|) g_a f_b, over the terms a × b = c of which neither is
        constant.
        """
        rows = self.products[(self.products[:, 0] > 0) & (self.products[:, 1] > 0)]
        return rows, self.degrees[rows[:, 0]] / self.degrees[rows[:, 2]]


def exponents_up_to(variables: int, order: int, among: Sequence[int] | None = None) -> list[Exponent]:
    """All multi-indices up to an order; with `among`, those that hold only these variables."""
    found = []
    for degree in range(order + 1):
        for chosen in itertools.combinations_with_replacement(
            range(variables) if among is None else among, degree
        ):
            alpha = [0] * variables
            for v in chosen:
                alpha[v] += 1
            found.append(tuple(alpha))
    return found


@cache
def full_basis(variables: int, order: int) -> Basis:
    return Basis(exponents_up_to(variables, order))


@cache
def box_basis(powers: Exponent) -> Basis:
    """The multi-indices that exceed `powers` in no variable. The last term is `powers` itself."""
    return Basis(itertools.product(*(range(power + 1) for power in powers)))


@kernel
def _add_products(
    rows: np.ndarray, scales: np.ndarray, left: np.ndarray, right: np.ndarray, out: np.ndarray
) -> None:
    """For each row (a, b, c) in turn, add its scale × left[a] × right[b] to out[c], in all columns.

    `out` may also be one of the factors. The rows are sorted by c, so this then evaluates a recurrence.
    """
    for row in range(len(rows)):
        a = np.uint64(rows[row, 0])
        b = np.uint64(rows[row, 1])
        c = np.uint64(rows[row, 2])
        scale = scales[row]
        for column in range(np.uint64(out.shape[1])):
            out[c, column] += scale * left[a, column] * right[b, column]


def multiply(
    basis: Basis, left: np.ndarray, right: np.ndarray, products: np.ndarray | None = None
) -> np.ndarray:
    """The product of two series. Where many terms are zero, `products` can list the rows that remain."""
    out = np.zeros(left.shape)
    rows = basis.products if products is None else products
    _add_products(rows, np.ones(len(rows)), np.ascontiguousarray(left), np.ascontiguousarray(right), out)
    return out


@cache
def products_from(basis: Basis, left_degree: int, right_degree: int) -> np.ndarray:
    """The rows of `Basis.products` whose two factors have at least these degrees."""
    left, right, _ = basis.degrees[basis.products].T
    return np.asarray(basis.products[(left >= left_degree) & (right >= right_degree)])


def derivative(basis: Basis, series: np.ndarray, variable: int) -> np.ndarray:
    """The derivative of a series by one of its variables. Its terms of the highest degree are zero."""
    raised = basis.up[:, variable]
    powers = np.where(raised >= 0, basis.exponents[:, variable] + 1, 0)
    return np.asarray(powers[:, None] * series[raised])


def exp(basis: Basis, series: np.ndarray) -> np.ndarray:
    """The exponential of a series whose constant term is taken as 0: cumulants to moments."""
    out = np.array(series, dtype=float, order="C")
    _add_products(*basis.recurrence, out.copy(), out, out)
    out[0] = 1.0
    return out


def log(basis: Basis, series: np.ndarray) -> np.ndarray:
    """The logarithm of a series whose constant term is taken as 1: moments to cumulants."""
    out = np.array(series, dtype=float, order="C")
    rows, scales = basis.recurrence
    _add_products(rows, -scales, out, out.copy(), out)
    out[0] = 0.0
    return out


def _substitute(basis: Basis, series: np.ndarray, inner: np.ndarray) -> np.ndarray:
    """Replace each variable t of a series by Σ inner[n] tⁿ, where `inner` starts with 0, 1."""
    # powers[m, n] is the coefficient of tⁿ in the m-th power of the inner series.
    powers = np.zeros((len(inner), len(inner)))
    powers[0, 0] = 1.0
    for n in range(1, len(inner)):
        powers[n] = np.convolve(powers[n - 1], inner)[: len(inner)]
    series = series.copy()
    for v in range(basis.variables):
        # Only the terms with a higher power of v change, and all changes come from the values before any.
        raised = np.flatnonzero(basis.exponents[:, v] > 1)
        change = np.zeros((len(raised), series.shape[1]))
        rows = np.arange(len(raised))
        source = raised
        while (has_lower := basis.exponents[source, v] > 1).any():
            rows = rows[has_lower]
            source = basis.down[source[has_lower], v]
            scale = powers[basis.exponents[source, v], basis.exponents[raised[rows], v]]
            change[rows] += scale[:, None] * series[source]
        series[raised] += change
    return series


def to_factorial(basis: Basis, series: np.ndarray) -> np.ndarray:
    """Convert a series of ordinary moments or cumulants to factorial ones, by t → log(1 + t)."""
    log_coefficients = [0, *(-((-1) ** n) / n for n in range(1, basis.order + 1))]
    return _substitute(basis, series, np.array(log_coefficients))


def from_factorial(basis: Basis, series: np.ndarray) -> np.ndarray:
    """Convert a series of factorial moments or cumulants to ordinary ones, by t → exp(t) − 1."""
    exp_coefficients = [0, *(1 / math.factorial(n) for n in range(1, basis.order + 1))]
    return _substitute(basis, series, np.array(exp_coefficients))
