"""From the cumulants of the reconstructed variables to those of linear combinations and sums."""

from __future__ import annotations

import itertools
import math
from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import Protocol

import numpy as np

from idfit.moments import series
from idfit.moments.errors import MomentError
from idfit.moments.marks import Part, marks_up_to
from idfit.moments.observables.syntax import Combination
from idfit.moments.series import Basis


class CumulantSeries(Protocol):
    """What this module needs of `idfit.moments.Moments`, which describes each member."""

    @property
    def names(self) -> tuple[str, ...]: ...
    @property
    def owners(self) -> tuple[str, ...]: ...
    @property
    def quantities(self) -> tuple[str, ...]: ...
    @property
    def parts(self) -> tuple[Part, ...]: ...
    @property
    def basis(self) -> Basis: ...
    @property
    def coefficients(self) -> np.ndarray: ...


def joint_cumulants(
    moments: CumulantSeries, box: Basis, combinations: Sequence[Combination], independent: bool
) -> np.ndarray:
    """The cumulant series (terms of `box`, columns) whose variables are the `combinations`.

    With `independent`, all correlations between particles are left out.
    """
    if box.order > moments.basis.order and not independent:
        raise MomentError(
            f"this needs moments of order {box.order}, and they go up to order {moments.basis.order}"
        )
    # By combination: the coefficient of each count, and then those of the sums of each quantity.
    table = np.reshape(combinations, (len(combinations), -1, len(moments.names)))
    if independent or table[:, 1:].any():
        return _by_substitution(moments, box, table, independent)
    return _of_multiplicities(moments, box, table[:, 0])


def _not_reconstructed(names: Sequence[str]) -> MomentError:
    return MomentError(
        f"these moments of {', '.join(names)} were not reconstructed: only the multiplicities and sums that "
        "the configured observables name were followed beyond their means"
    )


def _of_multiplicities(moments: CumulantSeries, box: Basis, combinations: np.ndarray) -> np.ndarray:
    """Return the cumulant series (terms of `box`, columns) of linear combinations of the multiplicities.

    `combinations` is (combinations, multiplicities). Cumulants are multilinear, so each product of
    combinations is expanded into a polynomial in the multiplicities, kept as a coefficient for each term of
    their basis.
    """
    source = moments.basis
    polynomials: list[dict[int, float]] = [{0: 1.0}]
    values = np.zeros((len(box), moments.coefficients.shape[1]))
    for term in range(1, len(box)):
        product: dict[int, float] = defaultdict(float)
        combination = combinations[box.factors[term]]
        for v in np.flatnonzero(combination):
            for lower, coefficient in polynomials[box.parents[term]].items():
                product[source.up[lower, v]] += coefficient * combination[v]
        if -1 in product:
            raise _not_reconstructed([moments.names[v] for v in np.flatnonzero(combinations.any(axis=0))])
        polynomials.append(product)
        rows = list(product)
        weights = np.array(list(product.values())) * source.factorials[rows]
        values[term] = weights @ moments.coefficients[rows] / box.factorials[term]
    return values


def _substitutes(moments: CumulantSeries, box: Basis, table: np.ndarray) -> dict[int, np.ndarray]:
    """Return the series in t that replaces each variable s of the factorial cumulant series.

    `idfit.moments.marks` derives the substitution. `table` is (combinations, 1 + quantities, multiplicities).
    """
    quantities = moments.quantities
    substitutes = {}
    variable_of_part = {part: v for v, part in enumerate(moments.parts, len(moments.names))}
    for v in np.flatnonzero(table.any(axis=(0, 1))).tolist():
        # What one particle adds to the combinations: a constant, and a multiple of each quantity.
        linear = np.zeros((1 + len(quantities), len(box), 1))
        linear[:, box.of_degree(1), 0] = table[:, :, v].T
        of_count = series.exp(box, linear[0])
        substitutes[v] = of_count * (box.degrees > 0)[:, None]
        for mark in marks_up_to(quantities, box.order):
            product = of_count * mark.sign / math.prod(map(math.factorial, Counter(mark.factors).values()))
            for text in mark.factors:
                product = series.multiply(box, product, linear[1 + quantities.index(text)])
            if product.any():
                part = Part(moments.names[v], mark)
                if part not in variable_of_part:
                    raise _not_reconstructed([moments.names[v]])
                substitutes[variable_of_part[part]] = product
    return substitutes


def _by_substitution(moments: CumulantSeries, box: Basis, table: np.ndarray, independent: bool) -> np.ndarray:
    """Return the cumulant series (terms of `box`, columns) by substitution into the factorial cumulants.

    With `independent`, only the factorial cumulants of first order are kept, as for uncorrelated particles.
    """
    source = moments.basis
    substitutes = _substitutes(moments, box, table)
    factorial = series.to_factorial(source, moments.coefficients)
    values = np.zeros((len(box), moments.coefficients.shape[1]))
    # The products of one degree that do not vanish, by their variables: each with its term and its series.
    products: dict[tuple[int, ...], tuple[int, np.ndarray]] = {(): (0, (box.degrees == 0)[:, None] * 1.0)}
    for _ in range(1 if independent else box.order):
        longer = {}
        for (variables, (term, product)), v in itertools.product(products.items(), substitutes):
            if variables and v < variables[-1]:  # Each product is formed once, with its variables in order.
                continue
            extended = series.multiply(box, product, substitutes[v])
            if not extended.any():
                continue
            raised = source.up[term, v]
            if raised < 0:
                raise _not_reconstructed(
                    list(dict.fromkeys(moments.owners[each] for each in (*variables, v)))
                )
            longer[(*variables, v)] = raised, extended
            values += extended * factorial[raised]
        products = longer
    return values
