"""The `cut` key of a species: counting with cuts, as a cross-check."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Annotated, Any, Self

import numpy as np
from pydantic import BeforeValidator, Field, FiniteFloat, model_validator

from idfit.config.section import Section
from idfit.errors import ConfigError
from idfit.moments.cut_counting.cuts import Cut
from idfit.templates.axes import Axis


def _is_number(given: Any) -> bool:
    return isinstance(given, int | float) and not isinstance(given, bool)


_Interval = tuple[FiniteFloat, FiniteFloat]


class CutSection(Section):
    """`cut` selects the tracks that count as this species in a cross-check by conventional cuts.

    A track must meet all conditions that are given.
    """

    n_sigma: Annotated[_Interval, BeforeValidator(lambda n: (-n, n) if _is_number(n) else n)] | None = None
    """Each signal must lie within this many widths of the species' peak. A pair such as `[-1, 2]` gives the
    two sides separately. The peak is the median of the template in each cell, and the width is half of its
    central 68% interval. A signal bin passes if its centre does."""
    range: _Interval | None = None
    """The signal must lie between these values."""
    second_range: _Interval | None = None
    """The track must have a second signal, and it must lie between these values."""
    probability: Annotated[FiniteFloat, Field(gt=0, lt=1)] | None = None
    """The track's identity for this species, w_j = ρ_j / Σρ, must be at least this large."""
    veto: Annotated[FiniteFloat, Field(gt=0)] | None = None
    """The track must not lie within this many widths of another species' peak."""

    @model_validator(mode="after")
    def _complete(self) -> Self:
        intervals = [each for each in (self.n_sigma, self.range, self.second_range) if each]
        if not intervals and not self.probability:
            raise ValueError("give n_sigma, range, second_range or probability")
        if empty := [each for each in intervals if each[0] >= each[1]]:
            raise ValueError(f"{list(empty[0])} must be in rising order")
        return self

    @property
    def conditions(self) -> Cut:
        """The cut as a plain value."""
        return Cut(self.n_sigma, self.veto, (self.range, self.second_range), self.probability)


class SpeciesCut(Section):
    """The key of `[species.X]` for counting with cuts."""

    cut: Annotated[CutSection, BeforeValidator(lambda n: {"n_sigma": n} if _is_number(n) else n)] | None = (
        None
    )
    """The species is also counted with this cut on the signal, and the results are compared with those of the
    identity method. A plain number stands for `n_sigma`."""


def cuts_of(species: Mapping[str, SpeciesCut], signals: Sequence[Axis]) -> dict[str, Cut]:
    """The cut of each species that has one, or a `ConfigError` if one does not suit the signals."""
    cuts = {name: section.cut.conditions for name, section in species.items() if section.cut}
    for name, cut in cuts.items():
        if cut.ranges[1] and len(signals) < 2:
            raise ConfigError(f"species.{name}.cut.second_range needs a [second_signal]")
        for interval, axis in zip(cut.ranges, signals, strict=False):
            if interval and not np.any((axis.centers >= interval[0]) & (axis.centers < interval[1])):
                raise ConfigError(
                    f"species.{name}.cut: {list(interval)} holds no bin of {axis.metadata}, which runs from "
                    f"{axis.edges[0]:g} to {axis.edges[-1]:g}"
                )
    return cuts
