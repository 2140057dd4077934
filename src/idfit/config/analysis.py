"""The config as a whole."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import Field, FiniteFloat, model_validator

from idfit.config.axes import CellAxis, ClassAxis, SecondSignalSection, SignalSection
from idfit.config.checks import ChecksSection
from idfit.config.columns import InputTables
from idfit.config.corrections import CorrectionsSection
from idfit.config.model import OWN_KEYS, ModelSection, SpeciesModel, own_keys
from idfit.config.moments import MomentsSection, SpeciesCounting
from idfit.config.other_events import GeneratedSection
from idfit.config.pairs import PairsSection
from idfit.config.publication import PublicationSection
from idfit.config.section import Section
from idfit.config.species.cuts import SpeciesCut
from idfit.config.species.samples import SpeciesSamples
from idfit.config.text import read_toml

ConfigLike = str | os.PathLike[str] | Mapping[str, Any]


class SpeciesSection(SpeciesCut, SpeciesSamples, SpeciesCounting, SpeciesModel):
    """`[species.X]`: one particle hypothesis."""


class ResourcesSection(Section):
    """`[resources]`: what a run may use of the machine. It changes no result."""

    memory_mb: Annotated[FiniteFloat, Field(ge=0)] | None = None
    """Binned tracks beyond this many megabytes go to the temporary folder, `TMPDIR`. The default is 600. A
    track takes one to five bytes. Besides, each thread holds one basket or row group of each column, and an
    event table or an indexed friend is held whole."""


class Config(InputTables):
    """An analysis."""

    signal: SignalSection = Field(default_factory=SignalSection)
    """What identifies a track."""
    second_signal: SecondSignalSection | None = None
    """A second such quantity, such as the m² of a time of flight."""
    cells: dict[str, CellAxis] = Field(default_factory=dict)
    """The bins of phase space, by track column. Several columns span a grid."""
    classes: dict[str, ClassAxis] = Field(default_factory=dict)
    """The classes of events, by event column."""
    model: ModelSection = Field(default_factory=ModelSection)
    """The line shapes and their law."""
    species: dict[str, SpeciesSection] = Field(default_factory=dict)
    """One table for each species, by name."""
    windows: dict[str, str] = Field(default_factory=dict)
    """Sets of tracks that are counted apart, each a name and a selection. They must not overlap."""
    moments: MomentsSection = Field(default_factory=MomentsSection)
    """What is reconstructed."""
    pairs: dict[str, PairsSection] = Field(default_factory=dict)
    """Pair correlations, by a name for each quantity."""
    generated: GeneratedSection | None = None
    """The particles that a simulation has generated."""
    corrections: CorrectionsSection = Field(default_factory=CorrectionsSection)
    """Corrections to the moments."""
    checks: ChecksSection = Field(default_factory=ChecksSection)
    """The tests of the method's assumptions."""
    publication: PublicationSection = Field(default_factory=PublicationSection)
    """The reaction, the energy, names and units."""
    resources: ResourcesSection = Field(default_factory=ResourcesSection)
    """Limits on memory."""
    # The commands that use these three check them.
    variations: dict[str, Any] = Field(default_factory=dict)
    """The variations of a study, by name."""
    study: dict[str, Any] = Field(default_factory=dict)
    """How their shifts are combined."""
    closure: dict[str, Any] = Field(default_factory=dict)
    """The toys of a closure test."""

    @property
    def signals(self) -> dict[str, SignalSection]:
        """The one or two signals, by their key."""
        return {"signal": self.signal} | ({"second_signal": self.second_signal} if self.second_signal else {})

    @model_validator(mode="wrap")
    @classmethod
    def _with_own_keys(cls, table: Any, validate: Callable[[Any], Self]) -> Self:
        token = OWN_KEYS.set(own_keys(table))
        try:
            return validate(table)
        finally:
            OWN_KEYS.reset(token)

    @model_validator(mode="after")
    def _names(self) -> Self:
        if not all(name.strip() for name in (*self.species, *self.windows)):
            raise ValueError("a species or window needs a name")
        if dotted := [name for name in self.windows if "." in name]:
            raise ValueError(f"the name of the window '{dotted[0]}' cannot contain a dot")
        return self


def load_table(config: ConfigLike) -> tuple[dict[str, Any], Path, str]:
    """The config's keys, the folder that its paths start from, and its name for messages."""
    if isinstance(config, Mapping):
        return dict(config), Path.cwd(), "config"
    path = Path(config)
    return read_toml(path), path.absolute().parent, str(path)
