"""The config of `idfit simulate`."""

from __future__ import annotations

from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, FiniteFloat, StrictInt, model_validator

from idfit.config.input import Count, Texts
from idfit.config.section import Section
from idfit.events.simulation.generator import MAX_EVENTS, MAX_MULTIPLICITY
from idfit.templates.particles import particle
from idfit.utilities import did_you_mean

Positive = Annotated[FiniteFloat, Field(gt=0)]


class MultiplicitySection(Section):
    """A Poisson distribution, or with `k` a negative binomial."""

    mean: float = Field(ge=0, le=MAX_MULTIPLICITY, strict=True)
    """The mean number of tracks in an event."""
    k: FiniteFloat | None = Field(default=None, gt=0)
    """Makes the variance mean + mean²/k."""


Multiplicity = Annotated[
    MultiplicitySection, BeforeValidator(lambda value: value if isinstance(value, dict) else {"mean": value})
]


class ColumnSection(Section):
    """A further column: uniform in a range, or one of some values with equal chances."""

    range: tuple[FiniteFloat, FiniteFloat] | None = None
    """The limits of a uniform distribution."""
    values: tuple[StrictInt | FiniteFloat, ...] = ()
    """The values to choose from."""

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        if bool(self.range) == bool(self.values):
            raise ValueError("give either `range` or `values`")
        if self.range and self.range[0] >= self.range[1]:
            raise ValueError("the range must go from low to high")
        return self


def _constant(value: Any) -> Any:
    return value if isinstance(value, dict) else {"values": [value]}


ReplicaLayout = dict[str, Annotated[ColumnSection, BeforeValidator(_constant)]]


class TaggedSection(Section):
    """Real tracks to draw from."""

    files: Texts
    """The files with the tracks."""
    tree: Texts = ()
    """Their tree, if a file has several."""
    columns: Texts
    """The columns to copy. Those of one track stay together."""
    select: str | None = None
    """Draw only from these tracks."""


class BandsSection(Section):
    """`[bands]`: a TPC for the species that have no other signal. It adds the momentum as `p`."""

    momentum: tuple[Positive, Positive]
    """The range of the momentum, in GeV/c."""
    minimum: Positive = 50.0
    """The signal at minimum ionisation. The curve is ALEPH's, with ALICE's default parameters."""
    resolution: Annotated[FiniteFloat, Field(ge=0, le=0.5)] = 0.07
    """The relative width of the Gaussian peaks."""
    temperature: Positive = 0.3
    """T of the spectrum p·exp(−E/T), in GeV."""

    @model_validator(mode="after")
    def _rising(self) -> Self:
        if self.momentum[0] >= self.momentum[1]:
            raise ValueError("the momentum must go from low to high")
        return self


class SimulatedSpecies(Section):
    """`[species.X]`: how many tracks of one species an event has, and where their signals come from."""

    multiplicity: Multiplicity | None = None
    """A Poisson mean, or a table for a negative binomial."""
    mean: FiniteFloat | None = None
    """The mean of a Gaussian signal."""
    width: FiniteFloat | None = Field(default=None, ge=0)
    """Its standard deviation."""
    tracks: TaggedSection | None = None
    """Tagged real tracks, drawn with replacement."""
    template: str | None = None
    """The species in `templates` to draw from, if it has another name there."""
    columns: ReplicaLayout = Field(default_factory=dict)
    """Further columns of this species alone."""

    @model_validator(mode="after")
    def _one_signal(self) -> Self:
        if (self.mean is None) != (self.width is None):
            raise ValueError("a Gaussian signal needs both `mean` and `width`")
        if sum(kind is not None for kind in (self.mean, self.tracks, self.template)) > 1:
            raise ValueError("give only one of `mean` and `width`, `tracks`, and `template`")
        return self


class CorrelatedSection(Section):
    """Species that are produced together: each gets the same further number of tracks."""

    species: tuple[str, ...] = Field(min_length=2)
    """Two or more species."""
    multiplicity: Multiplicity
    """The number that each gets on top of its own."""


class SimulationConfig(Section):
    """The config of `idfit simulate`."""

    events: Annotated[Count, Field(le=MAX_EVENTS)] | None = None
    """The number of events. Not needed with `multiplicities`."""
    seed: StrictInt = Field(default=0, ge=0)
    """With one version of idfit and NumPy, a seed gives the same events in every format."""
    order: StrictInt = Field(default=4, ge=1)
    """The highest order of the stored moments."""
    column: str = Field(default="dEdx", min_length=1)
    """The name of the signal."""
    layout: Literal["events", "tracks"] | None = None
    """One entry per event (the default), or one row per track with the id `gid` (always so in CSV)."""
    templates: str | None = None
    """A templates.json to draw cells and signals from, uniformly within each bin."""
    multiplicities: str | None = None
    """A file with one row per event and a column for each species that has no `multiplicity`."""
    bands: BandsSection | None = None
    """Bethe–Bloch bands."""
    species: dict[str, SimulatedSpecies] = Field(min_length=1)
    """One table for each species."""
    correlated: tuple[CorrelatedSection, ...] = ()
    """Groups of species that are produced together."""
    columns: ReplicaLayout = Field(default_factory=dict)
    """Further columns of every track, independent of its signal. A number is a constant."""
    event_columns: ReplicaLayout = Field(default_factory=dict)
    """Columns of the events, independent of their multiplicities."""

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if self.events is None and not self.multiplicities:
            raise ValueError("events: this key is required")
        together = [name for group in self.correlated for name in group.species]
        for name in together:
            if name not in self.species:
                raise ValueError(f"correlated: unknown species '{name}'{did_you_mean(name, self.species)}")
        groups = [group.species for group in self.correlated]
        if len(set(groups)) < len(groups) or any(len(set(group)) < len(group) for group in groups):
            raise ValueError("correlated: the same species are listed twice")
        for name, species in self.species.items():
            if species.multiplicity is None and name not in together and not self.multiplicities:
                raise ValueError(
                    f"species.{name}: give its mean number of tracks per event as `multiplicity`"
                )
            unset = species.mean is None and species.tracks is None
            if unset and self.bands and not species.template and particle(name) is None:
                raise ValueError(f"species.{name}: [bands] needs the name of a particle, such as pi, K or p")
            if unset and not self.templates and (species.template or not self.bands):
                raise ValueError(
                    f"species.{name}: give `mean` and `width`, or `tracks`; or `templates` or [bands]"
                )
            if name in self.event_columns:
                raise ValueError(f"event_columns: '{name}' is the name of a species")
        return self
