"""The `[pairs]` tables."""

from __future__ import annotations

import math
from typing import Annotated, Self

from pydantic import Field, FiniteFloat, StrictBool, StrictInt, model_validator

from idfit.config.section import Section
from idfit.moments.pairs import PairBins


class PairsSection(Section):
    """`[pairs.NAME]`: pair correlations against the separation in one quantity."""

    column: str
    """The column or expression. In it, `rapidity(pT, eta)` takes the mass of each species."""
    range: tuple[FiniteFloat, FiniteFloat]
    """Its lowest and highest value. Particles outside are not paired."""
    bins: Annotated[StrictInt, Field(ge=1, le=100)]
    """The number of equal bins in that range."""
    observables: Annotated[tuple[str, ...], Field(min_length=1)]
    """Any of `r2(A, B)` and `balance(A, B)`, for multiplicities A and B."""
    periodic: StrictBool | None = None
    """Whether the quantity is an angle, whose range closes on itself. By default it is if the range spans
    2π."""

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
        return (
            f"(({self.column}) - ({low!r})) % {high - low!r} + ({low!r})"
            if self.pair_bins.periodic
            else self.column
        )
