"""Sums over a species, such as Q = Σ pT of the kaons in an event.

A *mark* is a function g of a particle. With weights that count each particle g times, sums over distinct
tracks give the factorial cumulants of marked particles, Φ(s), with one variable s for each multiplicity and
mark. A power of Q also pairs a particle with itself, so it needs the marks a², a³ and so on. The cumulants of
any sums follow from Φ by the substitution

    Σ_g s_g g = exp(t·a) − 1,

where t·a is what one particle adds to the sums.
"""

from __future__ import annotations

import itertools
import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Mark:
    """A product of quantities of a track, such as ``("pT", "pT")``.

    Weights need marks that are never negative. A product that can be negative is therefore split into
    two marks, each for the tracks on which the product has its `sign`.
    """

    factors: tuple[str, ...]
    sign: int = 1

    def of(self, values: Mapping[str, np.ndarray]) -> np.ndarray:
        """The size of the product for each track, or 0 where it has the other sign."""
        product = math.prod(values[text].astype(float) for text in self.factors)
        return np.asarray(np.maximum(self.sign * product, 0.0))


def marks_up_to(quantities: Sequence[str], order: int) -> tuple[Mark, ...]:
    """The marks that cumulants of sums of these quantities need, up to an order."""
    marks = []
    for degree in range(1, order + 1):
        for factors in itertools.combinations_with_replacement(quantities, degree):
            marks.append(Mark(factors))
            if any(power % 2 for power in Counter(factors).values()):
                marks.append(Mark(factors, -1))
    return tuple(marks)


@dataclass(frozen=True)
class SumRequest:
    """The sums that the observables name.

    Attributes
    ----------
    quantities
        The expressions that are summed.
    summed
        The multiplicities over which they are summed.
    beside
        The multiplicities that stand in an observable together with a sum.
    order
        The highest order of such an observable.
    """

    quantities: tuple[str, ...]
    summed: tuple[str, ...]
    beside: tuple[str, ...]
    order: int

    @property
    def marks(self) -> tuple[Mark, ...]:
        return marks_up_to(self.quantities, self.order)


@dataclass(frozen=True)
class Part:
    """A further variable of a multiplicity: its particles with a `mark`, or those in one `bin`."""

    multiplicity: str
    mark: Mark | None = None
    bin: int | None = None
