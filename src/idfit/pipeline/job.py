"""A config with the folder and the data that it refers to."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import boost_histogram as bh

from idfit.config.analysis import Config, ConfigLike, load_table
from idfit.config.model import build_model
from idfit.config.section import validate
from idfit.errors import ConfigError
from idfit.events.histograms.graphs import read_graph
from idfit.events.histograms.per_cell import read_per_cell
from idfit.events.histograms.roles import Wanted
from idfit.events.histograms.root_histograms import read_histogram
from idfit.events.source import Source
from idfit.events.store import MEMORY
from idfit.expressions.definitions import expanded
from idfit.fitting.model import Model
from idfit.fitting.simulated.samples import SIMULATION
from idfit.pipeline.calibration import SampleInput
from idfit.utilities import cached_property


@dataclass(frozen=True)
class Job:
    """A validated config, with its raw `table` and the folder `base` that its paths start from."""

    config: Config
    table: Mapping[str, Any]
    base: Path
    data: Source | bh.Histogram | None = None
    """Tracks or a histogram that stand in for the files of [input]."""
    percentiles: dict[str, dict[str, list[float]]] = field(default_factory=dict)
    """The percentile edges that have been measured so far. Jobs on the same data may share them."""

    @cached_property
    def source(self) -> Source:
        return self.data if isinstance(self.data, Source) else self.config.input.source(self.base)

    @property
    def memory(self) -> int:
        """The bytes of binned tracks that are kept in memory."""
        megabytes = self.config.resources.memory_mb
        return MEMORY if megabytes is None else int(megabytes * 1e6)

    @property
    def samples(self) -> dict[str, SampleInput]:
        """The tagged and simulated tracks of all species, by their keys in `Calibration.spectra`."""
        config = self.config
        # A formula for the signal acts on a sample's histogram only if it does on the data's.
        data_is_histogram = bool(config.input.histogram) or isinstance(self.data, bh.Histogram)
        axes = Wanted(
            cells=tuple(config.cells),
            signals=tuple(signal.column if data_is_histogram else None for signal in config.signals.values()),
            ranges=tuple(signal.bounds for signal in config.signals.values()),
        )
        samples = {}
        for name, species in config.species.items():
            for key, section in ((name, species.calibration), (name + SIMULATION, species.simulation)):
                if section is not None:
                    samples[key] = SampleInput(section, config.input, self.base, axes)
        return samples

    @property
    def model(self) -> Model:
        """The fit model that the config describes."""
        config = self.config
        if not config.species:
            raise ConfigError("species: name at least one, as in [species.pi]")
        tagged = {
            name: species.calibration for name, species in config.species.items() if species.calibration
        }
        momentum = config.model.momentum
        if momentum:
            momentum = expanded(momentum, config.input.columns, config.cells)
        return build_model(
            config.model.model_copy(update={"momentum": momentum}),
            config.species,
            signals=2 if config.second_signal else 1,
            impure={name: sample.impurity for name, sample in tagged.items() if sample.impurity},
            tabulated=[name for name, sample in tagged.items() if sample.tabulated],
            histogram=self._histogram,
            graph=partial(read_graph, base=self.base),
        )

    def _histogram(self, file: str, name: str) -> bh.Histogram:
        """Read a histogram. A name with braces stands for one histogram in each cell."""
        if "{" not in name:
            return read_histogram(file, name, base=self.base)
        cells = [section.axis(column, f"cells.{column}") for column, section in self.config.cells.items()]
        return read_per_cell(file, name, cells, self.base)


def load_job(config: ConfigLike, data: Any = None) -> Job:
    """Read and validate a config, which is a TOML file or nested dictionaries."""
    table, base, origin = load_table(config)
    return make_job(table, base, origin, data)


def make_job(table: Mapping[str, Any], base: Path, origin: str, data: Any = None) -> Job:
    """Validate the table of a config. `origin` names it in error messages."""
    config = validate(Config, table, origin)
    if data is not None and not isinstance(data, bh.Histogram):
        data = config.input.source_of(data)
    return Job(config, table, base, data)
