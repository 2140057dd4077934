"""The `[pairs]` tables."""

from __future__ import annotations

import math
from typing import Annotated, Self

from pydantic import Field, FiniteFloat, StrictBool, StrictInt, model_validator

from idfit.config.section import Section
from idfit.moments.pairs import PairBins


class PairsSection(Section):
    """`[pairs.NAME]` asks for pair correlations against the separation of two particles in one quantity."""

    column: str
    """The separation is measured in this column or expression. In it, `rapidity(pT, eta)` uses the mass of
    each species."""
    range: tuple[FiniteFloat, FiniteFloat]
    """These are the lowest and the highest value of `column`. Particles outside this range are not paired."""
    bins: Annotated[StrictInt, Field(ge=1, le=100)]
    """The `range` is divided into this many equal bins."""
    observables: Annotated[tuple[str, ...], Field(min_length=1)]
    """These pair observables are computed. Each is `r2(A, B)` or `balance(A, B)`, where A and B name
    multiplicities."""
    periodic: StrictBool | None = None
    """With `true`, the quantity is an angle, so that the two ends of the range meet. That is the default if
    the range spans 2π."""

    @model_validator(mode="after")
    def _rising(self) -> Self:
        if self.range[0] >= self.range[1]:
            raise ValueError(f"{list(self.range)} must be in rising order")
        return self

    @property
    def pair_bins(self) -> PairBins:
        span = self.range[1] - self.range[0]
        periodic = abs(span - 2 * math.pi) < 0.01 if self.periodic is None else self.periodic
        return PairBins(self.bins, span / self.bins, periodic)

    @property
    def binned_text(self) -> str:
        """The expression that is binned. An angle is moved into the range by whole turns."""
        low, high = self.range
        if self.pair_bins.periodic:
            return f"(({self.column}) - ({low!r})) % {high - low!r} + ({low!r})"
        return self.column
