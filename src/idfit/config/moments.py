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
    """Only tracks that pass this condition are counted as this species. In it, `rapidity(pT, eta)` uses the
    mass of the species. You may instead give a map of 0 and 1, as `"file.root:map"` or as a table. The pooled
    method does not support this key."""
    truth: str | None = None
    """In simulated events, this condition says that a track truly is of this species, as in `"abs(pdg) ==
    321"`. Each result is then also computed from these true labels, for comparison."""
    efficiency: EfficiencySetting | None = None
    """This is the probability that a particle gives an analysed track. Give a number, a column, an
    expression, a map as `"file.root:map"`, or a table."""


class ScanSection(Section):
    """`[moments.scan]` repeats the moments in a series of nested acceptances."""

    column: str
    """The acceptances are defined by upper limits on this column or expression. In it, `rapidity(pT, eta)`
    uses the mass of each species."""
    limits: Annotated[tuple[FiniteFloat, ...], Field(min_length=1)]
    """These are the upper limits on `column`, in rising order."""

    @model_validator(mode="after")
    def _rising(self) -> Self:
        if np.any(np.diff(self.limits) <= 0):
            raise ValueError(f"the limits {list(self.limits)} must be in rising order")
        return self


class MomentsSection(Section):
    """`[moments]` says what is reconstructed, by which method, and how the errors are estimated."""

    order: Annotated[StrictInt, Field(ge=1, le=1000)] = 4
    """Moments are reconstructed up to this order, which can be at most 24."""
    select: str | None = None
    """Only tracks that pass this condition are counted in the moments. The fit still uses all tracks that
    pass `input.select`."""
    method: Literal["pooled", "robust", "resolved"] = "robust"
    """The method `"robust"` stays unbiased if the momentum spectra, the gain or the matching rate vary
    between events. `"resolved"` allows for any correlation in momentum, at the price of larger errors.
    `"pooled"` is the identity method as published by Rustamov and Gorenstein."""
    momentum_modes: Annotated[StrictInt, Field(ge=1, le=16)] = MOMENTUM_MODES
    """The robust method allows the momentum spectrum of a species to vary between events by this many
    polynomials in the momentum. With 1, it assumes that the spectrum has the same shape in all events."""
    compare: StrictBool | str = False
    """This names a second method, which is run on the same events as a cross-check. `true` chooses
    `"resolved"`. If that is the main method already, `true` chooses `"pooled"`, or `"robust"` where the
    pooled method cannot be used."""
    drift: Literal["auto", "gain", "shift", "none"] = "auto"
    """The robust and resolved methods are protected against a drift that moves all signals of an event
    together. For a signal without a law, this key says what kind of drift that is: `"gain"` is a common
    factor, and `"shift"` is a common shift in proportion to the widths. `"auto"` chooses the factor if the
    peaks are far from zero. `"none"` switches the protection off, even for a signal with a law."""
    drift_protection: Literal["measured", "full"] = "measured"
    """With `"measured"`, the drift is measured from all fitted tracks, and its effect is cancelled only as
    far as needed. With `"full"` it is cancelled completely, which can enlarge the errors. Only `"full"`
    covers a drift that affects just a small part of the fitted tracks."""
    outside_range: Literal["correct", "ignore"] = "correct"
    """With `"correct"`, each species is corrected for the fraction of its tracks that lies outside the signal
    range. With `"ignore"`, only the tracks inside are counted, which is right if your efficiency already
    includes that loss."""
    observables: tuple[str, ...] | dict[str, str] = ()
    """These formulae are evaluated and reported. Give a list such as `["nu_dyn(pi, K)"]`, or a table that
    names each, such as `{ nu = "nu_dyn(pi, K)" }`."""
    scan: ScanSection | None = None
    """This table asks for the results in narrower acceptances as well."""
    errors: Literal["jackknife", "subsamples"] = "jackknife"
    """With `"jackknife"`, the errors come from leaving out each subsample of the events in turn. With
    `"subsamples"`, each subsample is fitted and solved alone, as in the paper of Rustamov and Gorenstein. In
    narrow classes a subsample has too few events for that, so there the subsamples are still left out in
    turn, and the resulting changes are scaled up to the scatter of a single subsample."""
    subsamples: Annotated[StrictInt, Field(ge=2)] | None = None
    """For the errors, the events are divided into this many random subsamples. The default is 100, and falls
    to as few as 20 for large spectra or with `errors = "subsamples"`."""
    seed: Annotated[StrictInt, Field(ge=0, lt=2**63)] = 0
    """This is the seed of the hash that assigns events to subsamples."""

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
