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
    """`[species.X]` describes the particle species X: its peak, its samples, and how it is counted."""


class ResourcesSection(Section):
    """`[resources]` limits what a run may use of the machine. It changes no result."""

    memory_mb: Annotated[FiniteFloat, Field(ge=0)] | None = None
    """Binned tracks are kept in memory up to this many megabytes (600 by default), and beyond that in the
    temporary folder, `TMPDIR`. A track takes one to five bytes. On top of this limit, each thread holds one
    ROOT basket or Parquet row group of each column, and an event table or an indexed friend tree is held
    whole."""


class Config(InputTables):
    """The config of an analysis consists of these tables."""

    signal: SignalSection = Field(default_factory=SignalSection)
    """This table names the quantity that identifies a track, such as dE/dx, and gives its bins."""
    second_signal: SecondSignalSection | None = None
    """This table adds a second identifying quantity, such as the m² from a time-of-flight detector."""
    cells: dict[str, CellAxis] = Field(default_factory=dict)
    """Cells are the bins of phase space, each with its own spectrum of the signal. Each key is a track
    column, and several columns span a grid."""
    classes: dict[str, ClassAxis] = Field(default_factory=dict)
    """Classes are sets of events that are analysed separately, such as centrality bins. Each key is an event
    column."""
    model: ModelSection = Field(default_factory=ModelSection)
    """This table chooses the line shapes, and the law by which their peaks move with momentum."""
    species: dict[str, SpeciesSection] = Field(default_factory=dict)
    """Each particle species has one table, under a name of your choice."""
    windows: dict[str, str] = Field(default_factory=dict)
    """Windows are sets of tracks that are counted separately, such as the two charges. Each entry is a name
    with a track selection. Windows must not overlap."""
    moments: MomentsSection = Field(default_factory=MomentsSection)
    """This table says which moments and observables are reconstructed, and by which method."""
    pairs: dict[str, PairsSection] = Field(default_factory=dict)
    """Each named table asks for pair correlations against the separation in one quantity."""
    generated: GeneratedSection | None = None
    """For simulated events, this table says where the generated particles are."""
    corrections: CorrectionsSection = Field(default_factory=CorrectionsSection)
    """This table lists the corrections that are applied to the moments."""
    checks: ChecksSection = Field(default_factory=ChecksSection)
    """This table controls the tests of the method's assumptions."""
    publication: PublicationSection = Field(default_factory=PublicationSection)
    """This table gives the reaction, the energy, and the names and units for exported tables."""
    resources: ResourcesSection = Field(default_factory=ResourcesSection)
    """This table limits the memory that a run uses."""
    # The next three tables are validated by the commands that use them.
    variations: dict[str, Any] = Field(default_factory=dict)
    """Each named table is one variation of the analysis, for `idfit study`."""
    study: dict[str, Any] = Field(default_factory=dict)
    """This table says how `idfit study` combines the shifts of the variations into systematic errors."""
    closure: dict[str, Any] = Field(default_factory=dict)
    """This table sets up the toy samples of `idfit closure`."""

    @property
    def signals(self) -> dict[str, SignalSection]:
        """The one or two signals, by their key."""
        signals = {"signal": self.signal}
        if self.second_signal:
            signals["second_signal"] = self.second_signal
        return signals

    @model_validator(mode="wrap")
    @classmethod
    def _with_own_keys(cls, table: Any, validate: Callable[[Any], Self]) -> Self:
        """Accept the parameters of the user's own functions as keys while the config is validated."""
        token = OWN_KEYS.set(own_keys(table))
        try:
            return validate(table)
        finally:
            OWN_KEYS.reset(token)

    @model_validator(mode="after")
    def _check_names(self) -> Self:
        if not all(name.strip() for name in (*self.species, *self.windows)):
            raise ValueError("a species or window needs a name")
        if dotted := [name for name in self.windows if "." in name]:
            raise ValueError(f"the name of the window '{dotted[0]}' cannot contain a dot")
        return self


def load_table(config: ConfigLike) -> tuple[dict[str, Any], Path, str]:
    """Return the config as a dict, the folder that its paths are relative to, and its name for messages."""
    if isinstance(config, Mapping):
        return dict(config), Path.cwd(), "config"
    path = Path(config)
    return read_toml(path), path.absolute().parent, str(path)
