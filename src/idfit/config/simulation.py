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
    """The multiplicity follows a Poisson distribution, or a negative binomial if `k` is given."""

    mean: float = Field(ge=0, le=MAX_MULTIPLICITY, strict=True)
    """This is the mean number of tracks in an event."""
    k: FiniteFloat | None = Field(default=None, gt=0)
    """This parameter of the negative binomial makes the variance mean + mean²/k."""


Multiplicity = Annotated[
    MultiplicitySection, BeforeValidator(lambda value: value if isinstance(value, dict) else {"mean": value})
]


class ColumnSection(Section):
    """This table adds a column, which is uniform in a range or takes one of several values."""

    range: tuple[FiniteFloat, FiniteFloat] | None = None
    """The column is drawn uniformly between these limits."""
    values: tuple[StrictInt | FiniteFloat, ...] = ()
    """The column takes one of these values, each with the same probability."""

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        if bool(self.range) == bool(self.values):
            raise ValueError("give either `range` or `values`")
        if self.range and self.range[0] >= self.range[1]:
            raise ValueError("the range must go from low to high")
        return self


def _constant(value: Any) -> Any:
    return value if isinstance(value, dict) else {"values": [value]}


_ExtraColumns = dict[str, Annotated[ColumnSection, BeforeValidator(_constant)]]


class TaggedSection(Section):
    """This table points to real tracks of one species, from which the simulation draws."""

    files: Texts
    """These files hold the tracks."""
    tree: Texts = ()
    """This names the tree with the tracks, and is needed if a file has several."""
    columns: Texts
    """These columns are copied. The values of one track stay together."""
    select: str | None = None
    """Only tracks that pass this condition are drawn."""


class BandsSection(Section):
    """`[bands]` simulates dE/dx in a TPC for all species that have no other signal.

    It adds the momentum as the column `p`.
    """

    momentum: tuple[Positive, Positive]
    """Momenta are drawn within this range, in GeV/c."""
    minimum: Positive = 50.0
    """This is the signal at minimum ionisation. The curve is ALEPH's parametrisation, with ALICE's default
    parameters."""
    resolution: Annotated[FiniteFloat, Field(ge=0, le=0.5)] = 0.07
    """This is the width of the Gaussian peaks, divided by their position."""
    temperature: Positive = 0.3
    """This is T in the momentum spectrum p·exp(−E/T), in GeV."""

    @model_validator(mode="after")
    def _rising(self) -> Self:
        if self.momentum[0] >= self.momentum[1]:
            raise ValueError("the momentum must go from low to high")
        return self


class SimulatedSpecies(Section):
    """`[species.X]` says how many tracks of one species an event has, and where their signals come from."""

    multiplicity: Multiplicity | None = None
    """Give the mean of a Poisson distribution, or a table for a negative binomial."""
    mean: FiniteFloat | None = None
    """The signal is drawn from a Gaussian with this mean."""
    width: FiniteFloat | None = Field(default=None, ge=0)
    """This is the standard deviation of the Gaussian signal."""
    tracks: TaggedSection | None = None
    """The tracks are drawn, with replacement, from this sample of tagged real tracks."""
    template: str | None = None
    """This is the name of the species in the file `templates`, if it has another name there."""
    columns: _ExtraColumns = Field(default_factory=dict)
    """These further columns apply to this species alone."""

    @model_validator(mode="after")
    def _one_signal(self) -> Self:
        if (self.mean is None) != (self.width is None):
            raise ValueError("a Gaussian signal needs both `mean` and `width`")
        if sum(kind is not None for kind in (self.mean, self.tracks, self.template)) > 1:
            raise ValueError("give only one of `mean` and `width`, `tracks`, and `template`")
        return self


class CorrelatedSection(Section):
    """This table lists species that are produced together: each gets the same extra number of tracks."""

    species: tuple[str, ...] = Field(min_length=2)
    """These two or more species are produced together."""
    multiplicity: Multiplicity
    """One number is drawn from this distribution for each event, and added to the multiplicity of each listed
    species."""


class SimulationConfig(Section):
    """The config of `idfit simulate` has these keys."""

    events: Annotated[Count, Field(le=MAX_EVENTS)] | None = None
    """This many events are simulated. The key is not needed if `multiplicities` is given."""
    seed: StrictInt = Field(default=0, ge=0)
    """This is the random seed. With the same versions of idfit and NumPy, it gives the same events in every
    file format."""
    order: StrictInt = Field(default=4, ge=1)
    """The true moments are stored up to this order."""
    column: str = Field(default="dEdx", min_length=1)
    """The signal is written to a column of this name."""
    layout: Literal["events", "tracks"] | None = None
    """With `"events"` (the default), the file has one entry per event. With `"tracks"`, it has one row per
    track, with the event id in `gid`. CSV files always have one row per track."""
    templates: str | None = None
    """Cells and signals are drawn from this templates.json, uniformly within each bin."""
    multiplicities: str | None = None
    """This file gives the multiplicities. It has one row per event, and a column for each species that has no
    `multiplicity`."""
    bands: BandsSection | None = None
    """This table draws the signals from Bethe–Bloch bands."""
    species: dict[str, SimulatedSpecies] = Field(min_length=1)
    """Each simulated species has one table, under its name."""
    correlated: tuple[CorrelatedSection, ...] = ()
    """Each of these tables is a group of species that are produced together."""
    columns: _ExtraColumns = Field(default_factory=dict)
    """Every track gets these further columns, which are independent of its signal. A plain number gives a
    constant column."""
    event_columns: _ExtraColumns = Field(default_factory=dict)
    """Every event gets these columns, which are independent of its multiplicities."""

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if self.events is None and not self.multiplicities:
            raise ValueError("events: this key is required")
        correlated_names = [name for group in self.correlated for name in group.species]
        for name in correlated_names:
            if name not in self.species:
                raise ValueError(f"correlated: unknown species '{name}'{did_you_mean(name, self.species)}")
        groups = [group.species for group in self.correlated]
        if len(set(groups)) < len(groups) or any(len(set(group)) < len(group) for group in groups):
            raise ValueError("correlated: the same species are listed twice")
        for name, species in self.species.items():
            if species.multiplicity is None and name not in correlated_names and not self.multiplicities:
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
