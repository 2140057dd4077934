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
    """`cut`: the tracks that count as this species in the cross-check. All given conditions must hold."""

    n_sigma: Annotated[_Interval, BeforeValidator(lambda n: (-n, n) if _is_number(n) else n)] | None = None
    """Each signal lies within this many widths of the species' peak; `[-1, 2]` gives the two sides. Peak and
    width are the median and half of the central 68% of the template in each cell, and a signal bin is in the
    cut if its centre is."""
    range: _Interval | None = None
    """The signal lies between these values."""
    second_range: _Interval | None = None
    """The second signal is there, and lies between these values."""
    probability: Annotated[FiniteFloat, Field(gt=0, lt=1)] | None = None
    """The track's identity for the species is at least this."""
    veto: Annotated[FiniteFloat, Field(gt=0)] | None = None
    """The track does not lie within this many widths of another species' peak."""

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
    """Also count this species with a cut on the signal, and compare. A number is the cut's `n_sigma`."""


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
