"""`idfit simulate`: a config to a file of tracks, with the generated moments beside it."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from idfit import events
from idfit.config.section import validate
from idfit.config.simulation import BandsSection, ColumnSection, MultiplicitySection, SimulationConfig
from idfit.config.text import read_toml
from idfit.errors import ConfigError
from idfit.events.reading.columns import read_columns
from idfit.events.simulation.samplers import Sampler
from idfit.io import json_files
from idfit.io.folder import staging_named
from idfit.templates.particles import bethe_bloch, particle
from idfit.utilities import nearest

TRUTH_FORMAT = 1


def simulate_file(
    config: Path, output: Path, progress: Callable[[int, int], None] | None = None, *, force: bool = False
) -> str:
    """Write simulated tracks to `output`, and their truth beside it. Returns a summary to print."""
    config, output = Path(config), Path(output)
    table = read_toml(config)
    settings = validate(SimulationConfig, table, str(config))
    if output.suffix.lower() not in (".root", ".parquet", ".csv"):
        raise ConfigError(f"{output}: the name of the output must end in .root, .parquet or .csv")
    samplers = _samplers(settings, config)
    simulation = events.simulate(
        _multiplicities(settings, config.parent), samplers, settings.events, seed=settings.seed
    )
    moments = simulation.moments(settings.order)
    layout = settings.layout or ("tracks" if output.suffix.lower() == ".csv" else "events")
    if output.suffix.lower() == ".csv" and layout == "events":
        raise ConfigError(f'{config}: a CSV file has one row per track, so `layout` must be "tracks"')
    tracks = round(sum(moments[name] for name in simulation.species) * simulation.events)
    truth = {
        "format": TRUTH_FORMAT,
        "species": simulation.species,
        "events": simulation.events,
        "tracks": tracks,
        "seed": settings.seed,
        "moments": moments,
        "config": table,
    }
    truth_path = output.with_suffix(".truth.json")
    # Both files are complete before either takes its place.
    with staging_named(output.parent, [output.name, truth_path.name], force) as scratch:
        simulation.write(scratch / output.name, layout=layout, progress=progress)
        json_files.write_json(scratch / truth_path.name, truth)
    means = ", ".join(f"{name} {moments[name]:.4f}" for name in simulation.species)
    lines = [
        f"Wrote {simulation.events:,} events with {tracks:,} tracks to {output}",
        f"Generated means: {means}. Moments up to order {settings.order} are in {truth_path}",
    ]
    if layout == "tracks":
        lines.append(
            'To read it with its empty events, put into [input]: event = "gid" and events = '
            f"{simulation.events}"
        )
    return "\n".join(lines)


def read_truth(path: Path) -> dict[str, Any]:
    """Read a file of generated moments."""
    return json_files.read_json(Path(path), TRUTH_FORMAT)


def _distribution(section: MultiplicitySection) -> Any:
    return section.mean if section.k is None else events.negative_binomial(section.mean, section.k)


def _draw(column: ColumnSection, size: int, rng: np.random.Generator) -> np.ndarray:
    if column.range:
        return rng.uniform(*column.range, size)
    return rng.choice(np.array(column.values), size)


def _multiplicities(settings: SimulationConfig, base: Path) -> dict[Any, Any]:
    """Return how to draw the multiplicity of each species or correlated group, and each event column."""
    rules: dict[Any, Any] = {
        name: _distribution(species.multiplicity)
        for name, species in settings.species.items()
        if species.multiplicity
    }
    rules |= {group.species: _distribution(group.multiplicity) for group in settings.correlated}
    if settings.multiplicities:
        wanted = [name for name in settings.species if name not in rules]
        if not wanted:
            raise ConfigError("`multiplicities` names a file, but every species has its own `multiplicity`")
        source = events.Source.from_files(settings.multiplicities, base=base)
        rules |= zip(wanted, read_columns(source, [f"`{name}`" for name in wanted]).values(), strict=True)
    return rules | {name: partial(_draw, column) for name, column in settings.event_columns.items()}


def _samplers(settings: SimulationConfig, config: Path) -> dict[str, Sampler]:
    """Return for each species the sampler of its tracks' signal and further columns."""
    templates = None
    if settings.templates:
        from idfit.templates import Templates

        templates = Templates.load(config.parent / settings.templates)
    samplers: dict[str, Sampler] = {}
    for name, species in settings.species.items():
        if species.mean is not None and species.width is not None:
            signal = events.gaussian(species.mean, species.width, settings.column)
        elif species.tracks:
            source = events.Source.from_files(
                species.tracks.files, base=config.parent, tree=species.tracks.tree
            )
            signal = events.resample(source, species.tracks.columns, species.tracks.select)
        elif settings.bands and not species.template and (known := particle(name)):
            signal = partial(_on_band, settings.bands, settings.column, *known)
        else:
            assert templates is not None
            template = species.template or name
            if template not in templates.species:
                raise ConfigError(
                    f"{config}: species.{name}: {settings.templates} has no species '{template}'; "
                    f'choose one, as in template = "{nearest(template, templates.species)}"'
                )
            signal = partial(templates.sample, template)
        samplers[name] = partial(_with_columns, signal, settings.columns | species.columns)
    return samplers


def _on_band(
    bands: BandsSection, column: str, mass: float, charge: int, size: int, rng: np.random.Generator
) -> dict[str, np.ndarray]:
    """Draw tracks on a Bethe–Bloch band with a Gaussian resolution.

    The momenta follow dN/dp ∝ p exp(−E/T), and are drawn by inverting its cumulative distribution.
    """
    grid = np.linspace(*bands.momentum, 2001)
    energy = np.hypot(grid, mass)
    density = grid * np.exp((energy[0] - energy) / bands.temperature)
    cumulative = np.concatenate([[0], np.cumsum(density[1:] + density[:-1])])
    p = np.interp(rng.random(size), cumulative / cumulative[-1], grid)
    peak = bands.minimum * charge**2 * bethe_bloch(p / mass)
    return {"p": p, column: peak * rng.normal(1, bands.resolution, size)}


def _with_columns(
    signal: Sampler, columns: Mapping[str, ColumnSection], size: int, rng: np.random.Generator
) -> dict[str, Any]:
    """Draw the signal of `size` tracks, and then their further columns."""
    drawn = dict(signal(size, rng))
    for name, column in columns.items():
        if name in drawn:
            raise ConfigError(f"the column '{name}' comes with the signal, so it cannot be in `columns` too")
        drawn[name] = _draw(column, size, rng)
    return drawn
