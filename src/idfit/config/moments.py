"""The `[moments]` section, and the keys of a species that say how it is counted."""

from __future__ import annotations

from typing import Annotated, Literal, Self

import numpy as np
from pydantic import (
    BeforeValidator,
    Field,
    FiniteFloat,
    StrictBool,
    StrictInt,
    field_validator,
    model_validator,
)

from idfit.config.section import Section
from idfit.config.species.acceptance import AcceptanceMap, condition_or_map
from idfit.config.species.efficiency import EfficiencySetting
from idfit.moments.method import METHODS, MOMENTUM_MODES


class SpeciesCounting(Section):
    """The keys of `[species.X]` that say which of its particles are counted."""

    acceptance: Annotated[str | AcceptanceMap | None, BeforeValidator(condition_or_map)] = None
    """A condition on the tracks that are counted as this species, in which `rapidity(pT, eta)` takes its
    mass. Or a map of 0 and 1, as `"file.root:map"` or a table. The pooled method takes none."""
    truth: str | None = None
    """In a simulation, the condition that a track is of this species, such as `"abs(pdg) == 321"`. Each
    result then also gets its value from these labels."""
    efficiency: EfficiencySetting | None = None
    """The probability that a particle gives an analysed track: a number, a column or an expression,
    `"file.root:map"`, or a table."""


class ScanSection(Section):
    """`[moments.scan]`: nested acceptances, each of which gets its own moments."""

    column: str
    """The column or expression that is limited. In it, `rapidity(pT, eta)` takes the mass of each species."""
    limits: Annotated[tuple[FiniteFloat, ...], Field(min_length=1)]
    """Its upper limits, in rising order."""

    @model_validator(mode="after")
    def _rising(self) -> Self:
        if np.any(np.diff(self.limits) <= 0):
            raise ValueError(f"the limits {list(self.limits)} must be in rising order")
        return self


class MomentsSection(Section):
    """`[moments]`: what is reconstructed, by which method, and how the errors are found."""

    order: Annotated[StrictInt, Field(ge=1, le=1000)] = 4
    """The highest order of the moments, up to 24."""
    select: str | None = None
    """The tracks that are counted. All tracks that pass `input.select` are still fitted."""
    method: Literal["pooled", "robust", "resolved"] = "robust"
    """`"robust"` stays right if the momentum spectra, the gain or the matching rate vary between events.
    `"resolved"` allows any correlation in momentum, with larger errors. `"pooled"` is the paper's method."""
    momentum_modes: Annotated[StrictInt, Field(ge=1, le=16)] = MOMENTUM_MODES
    """For the robust method, the number of polynomials in the momentum by which the spectrum of a species may
    differ between events. With 1 it has the same shape in all events."""
    compare: StrictBool | str = False
    """A second method to run on the same events. `true` means `"resolved"`, or for that method `"pooled"`
    (`"robust"` where the pooled method cannot be used)."""
    drift: Literal["auto", "gain", "shift", "none"] = "auto"
    """What the robust and resolved methods are blind to in a signal without a law: a common factor, or a
    common shift in proportion to the widths. `"auto"` takes the factor for peaks far from zero. `"none"`
    gives up that protection, also under a law."""
    drift_protection: Literal["measured", "full"] = "measured"
    """Whether the weights are made blind to a drift as far as the drift that all fitted tracks show requires,
    or fully. Only `"full"` covers a drift that is confined to a small part of the fitted tracks."""
    outside_range: Literal["correct", "ignore"] = "correct"
    """Whether each species is corrected for its share outside the signal range. With `"ignore"` only the
    tracks inside are counted, which is right if your efficiency includes that loss."""
    observables: tuple[str, ...] | dict[str, str] = ()
    """Formulae to evaluate and report: a list such as `["nu_dyn(pi, K)"]`, or a table that gives each a name,
    such as `{ nu = "nu_dyn(pi, K)" }`."""
    scan: ScanSection | None = None
    """Narrower acceptances to report as well."""
    errors: Literal["jackknife", "subsamples"] = "jackknife"
    """Whether a replica leaves out one subsample, or is one subsample fitted and solved alone, as in the
    paper. Those of narrow classes are too small to stand alone, so there each is left out in turn, and the
    change is scaled up."""
    subsamples: Annotated[StrictInt, Field(ge=2)] | None = None
    """The number of subsamples: by default 100, and down to 20 for large spectra or
    `errors = "subsamples"`."""
    seed: Annotated[StrictInt, Field(ge=0, lt=2**63)] = 0
    """Seeds the hash that puts events into subsamples."""

    @property
    def formulae(self) -> dict[str, str]:
        """The formula of each observable, by the key that it has in the results."""
        given = self.observables
        return dict(given) if isinstance(given, dict) else {text: text for text in given}

    @field_validator("compare", mode="before")
    @classmethod
    def _known(cls, given: object) -> object:
        if not isinstance(given, bool) and given not in METHODS:
            raise ValueError(f"expected true, false or one of {', '.join(METHODS)}, not {given!r}")
        return given

    @model_validator(mode="after")
    def _two_methods(self) -> Self:
        if self.compare == self.method:
            raise ValueError(f"compare must name another method than {self.method}")
        return self
