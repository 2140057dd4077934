"""The acceptances and efficiencies of a config, as tables by cell or as factors for each track."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import boost_histogram as bh
import numpy as np

from idfit.config.analysis import Config
from idfit.config.species.acceptance import AcceptanceMap, needs_mass, with_mass
from idfit.config.species.efficiency import EfficiencyValue, title_suits
from idfit.errors import ConfigError
from idfit.events.binning import Binning, edges_of
from idfit.events.errors import InputError
from idfit.events.histograms.maps import Map, read_map
from idfit.expressions.definitions import expanded
from idfit.expressions.expression import Expression
from idfit.moments.corrections.efficiency import Efficiency
from idfit.moments.request import BACKGROUND
from idfit.moments.weights.track_factors import Lookup, TrackFactors, Weighting
from idfit.templates.axes import Axis, cell_bins, centres, is_category
from idfit.templates.particles import particle
from idfit.utilities import Message, did_you_mean


class TrackWeights(NamedTuple):
    """The efficiencies and acceptances of all species.

    `needs_tracks` has a sentence for each one that cannot be given by cell, which says why.
    """

    efficiencies: dict[str, Efficiency]
    factors: TrackFactors
    warnings: tuple[Message, ...]
    needs_tracks: tuple[str, ...]


def scans_by_species(config: Config) -> bool:
    """Whether the steps of the scan hold other tracks for each species."""
    scan = config.moments.scan
    return scan is not None and needs_mass(expanded(scan.column, config.input.columns))


def window_cells(config: Config, binning: Binning) -> np.ndarray | None:
    """Return which cells make up each window, (windows, cells), or None unless windows are whole cells."""
    if binning.count or binning.scan or not binning.windows:
        return None
    pairs = zip(binning.cells, cell_bins(binning.cells), strict=True)
    columns = {axis.metadata: centres(axis)[bins] for axis, bins in pairs if is_category(axis)}
    windows = [Expression(expanded(text, config.input.columns, keep=columns)) for _, text in binning.windows]
    if not all(name in columns and not at for window in windows for name, at in window.references):
        return None
    return np.array([np.broadcast_to(window(columns) != 0, binning.n_cells) for window in windows])


def for_species(config: Config, text: str, species: str, place: str) -> str:
    """Return an expression with the mass of this species put in. `place` is its key, for error messages."""
    try:
        columns = config.input.columns
        plain = [name for name in columns if not needs_mass(expanded(name, columns))]
        whole = expanded(text, columns, keep=plain)
        if needs_mass(whole):
            section = config.species.get(species)
            known = particle(species)
            mass = known[0] if known else None
            if section and section.mass:
                mass = section.mass
            text = with_mass(whole, species, mass)
        Expression(text)
    except InputError as error:
        raise ConfigError(f"{place}: {error}") from None
    return text


def track_weights(
    config: Config, base: Path, species: Sequence[str], binning: Binning, *, by_truth: bool
) -> TrackWeights:
    """Build the efficiencies and acceptances of all species from the config.

    With `by_truth`, each species accepts only the tracks that have its true label.
    """
    builder = _WeightBuilder(config, base, binning)
    efficiencies: dict[str, Efficiency] = {}
    weightings = []
    for name in species:
        section = config.species.get(name)
        of_species = dict(builder.efficiencies(name))
        efficiencies |= of_species
        lookups = [
            of_species.get(f"{name}.{window}") or of_species.get(name) for window in config.windows or [""]
        ]
        acceptance = scanned = accepted = None
        if section and isinstance(section.acceptance, AcceptanceMap):
            accepted = builder.acceptance_map(section.acceptance, name)
        elif section and isinstance(section.acceptance, str) and section.acceptance:
            acceptance = builder.for_tracks(section.acceptance, name, f"species.{name}.acceptance")
        if by_truth:
            label = (section and section.truth) or "false"
            acceptance = f"({label}) and ({acceptance})" if acceptance else label
        if config.moments.scan and scans_by_species(config) and name != BACKGROUND:
            scanned = builder.for_tracks(config.moments.scan.column, name, "moments.scan")
        by_window = tuple(each.lookup if each else None for each in lookups)
        weightings.append(Weighting(acceptance, scanned, by_window if any(by_window) else (), accepted))
    distinct = tuple(dict.fromkeys(weightings))
    limits = config.moments.scan.limits if config.moments.scan and scans_by_species(config) else ()
    factors = TrackFactors(distinct, tuple(map(distinct.index, weightings)), limits)
    factors = replace(factors or TrackFactors(), event_weight=config.input.weight or None)
    return TrackWeights(efficiencies, factors, tuple(builder.warnings), tuple(builder.needs_tracks))


class _WeightBuilder:
    """Turns config sections into efficiencies and lookups, and collects the warnings on the way."""

    def __init__(self, config: Config, base: Path, binning: Binning) -> None:
        self._config = config
        self._base = base
        self._cells = binning.cells
        self._axes: dict[str, tuple[Axis, np.ndarray]] = {}
        """By column, a class or cell axis and the bin on it of each class, (classes, 1), or cell, (1,
        cells)."""
        for axes, shape in ((binning.classes, (-1, 1)), (binning.cells, (1, -1))):
            for axis, bins in zip(axes, cell_bins(axes), strict=True):
                self._axes[axis.metadata] = axis, bins.reshape(shape)
        self._lookups: dict[tuple[str, ...], Lookup] = {}
        self.warnings: list[Message] = []
        self.needs_tracks: list[str] = []

    def for_tracks(self, text: str, species: str, place: str) -> str:
        """Return an expression for this species, and note that it has to be evaluated track by track."""
        text = for_species(self._config, text, species, place)
        self.needs_tracks.append(f"{place} needs '{text}' for each track, as it is not given by the cells")
        return text

    def _map_lookup(
        self, found: Map, names: Sequence[str], *, species: str, place: str, origin: str
    ) -> Lookup:
        """Return the lookup of a map that has the expressions `names` along its axes.

        Maps with the same axes share the binning of the tracks.
        """
        texts = tuple(self.for_tracks(name, species, place) for name in names)
        axes = tuple(
            bh.axis.Variable(edges_of(axis), metadata=text, underflow=False, overflow=False)
            for axis, text in zip(found.axes, texts, strict=True)
        )
        numbers = {each.number: each.axes for each in self._lookups.values() if each.axes}
        number = next((n for n, other in numbers.items() if other == axes), len(numbers))
        text = None if found.points is None else texts[0]
        lookup = Lookup(
            name=f"{place} ({origin})",
            text=text,
            axes=axes,
            number=number,
            values=found.values.ravel(),
            points=found.points,
        )
        return self._lookups.setdefault((origin, *texts), lookup)

    def acceptance_map(self, section: AcceptanceMap, species: str) -> Lookup:
        place = f"species.{species}.acceptance"
        try:
            found = read_map(section.file, section.histogram, base=self._base)
        except InputError as error:
            raise ConfigError(f"{place}: {error}") from None
        if found.points is not None or not np.isin(found.values, (0, 1)).all():
            raise ConfigError(
                f"{place}: a map of the acceptance holds only 0 and 1; other values are an efficiency"
            )
        names = self._map_axes(found, section, place)
        origin = f"{section.file}:{section.histogram}"
        return self._map_lookup(found, names, species=species, place=place, origin=origin)

    def efficiencies(self, species: str) -> Iterator[tuple[str, Efficiency]]:
        """Yield the efficiency of a species, or one for each of its windows, with its key."""
        section = self._config.species[species].efficiency if species in self._config.species else None
        if not section:
            return
        place = f"species.{species}.efficiency"
        windows = self._config.windows
        if not section.windows:
            yield species, self._efficiency(section, species, place)
            return
        unknown = section.windows.keys() - windows.keys()
        if unknown:
            window = next(iter(unknown))
            raise ConfigError(
                f"{place}.windows: there is no window '{window}'{did_you_mean(window, windows)}"
            )
        for window in windows:
            if window not in section.windows:
                raise ConfigError(f"{place}.windows: '{window}' is missing; give 1 if it has no losses")
            found = self._efficiency(section.windows[window], species, f"{place}.windows.{window}")
            common = {species: section.relative_sigma, **_shared_errors(section)}
            yield f"{species}.{window}", replace(found, shared={**common, **found.shared})

    def _efficiency(self, section: EfficiencyValue, species: str, place: str) -> Efficiency:
        """Build one efficiency from a number, a map or an expression."""
        given = Efficiency(relative_error=section.relative_sigma, shared=_shared_errors(section))
        if isinstance(section.value, float):
            relative = section.sigma / section.value if section.value > 0 else 0.0
            return replace(
                given, values=section.value, relative_error=math.hypot(relative, given.relative_error)
            )
        try:
            if section.value is None:
                return self._from_map(given, section, species, place)
            expression = Expression(expanded(section.value, self._config.input.columns, keep=self._axes))
            categories = {name for name, (axis, _) in self._axes.items() if is_category(axis)}
            if set(expression.columns) <= categories and not needs_mass(expression.text):
                columns = {name: centres(self._axes[name][0])[self._axes[name][1]] for name in categories}
                return replace(given, values=np.atleast_2d(expression(columns)).astype(float))
        except InputError as error:
            raise ConfigError(f"{place}: {error}") from None
        text = self.for_tracks(section.value, species, place)
        return replace(given, lookup=self._lookups.setdefault((text,), Lookup(f"{place} ({text})", text)))

    def _from_map(self, given: Efficiency, section: EfficiencyValue, species: str, place: str) -> Efficiency:
        """Fill an efficiency from a map: by cell or by class if the bins allow it, and else by track."""
        found = read_map(section.file or "", section.histogram or "", base=self._base)
        names = self._map_axes(found, section, place)
        given = replace(given, origin=f"{section.file}:{section.histogram}")
        at = self._map_bins(found, names, place)
        if at is not None:
            errors = None if found.errors is None else found.errors[at]
            bins = np.ravel_multi_index(at, found.values.shape)
            return replace(given, values=found.values[at], errors=errors, bins=np.asarray(bins))
        errors = None if found.errors is None else found.errors.ravel()
        lookup = self._map_lookup(found, names, species=species, place=place, origin=given.origin)
        return replace(given, lookup=lookup, errors=errors)

    def _map_bins(self, found: Map, names: Sequence[str], place: str) -> tuple[np.ndarray, ...] | None:
        """Return, for each axis of a map, the bin of every class, (classes, 1), or of every cell, (1, cells).

        The answer is None if neither the class nor the cell of a track alone fixes its bin of the map.
        """
        if found.points is not None or not set(names) <= set(self._axes):
            return None
        indices = []
        for map_axis, name in zip(found.axes, names, strict=True):
            axis, bins = self._axes[name]
            containing = _containing_bins(map_axis, axis)
            if containing.min() < 0:
                self.needs_tracks.append(
                    f"{place}: a cell or class in {name} does not lie within one bin of the histogram "
                    f"({map_axis.size} bins from {map_axis.edges[0]:g} to {map_axis.edges[-1]:g})"
                )
                return None
            indices.append(containing[bins])
        at = tuple(np.broadcast_arrays(*indices))
        return at if min(at[0].shape) == 1 else None

    def _map_axes(self, found: Map, section: EfficiencyValue | AcceptanceMap, place: str) -> Sequence[str]:
        """Return the column along each axis of a map.

        An axis title that names another column is an error, or a warning if the config gives `axes`.
        """
        names = section.axes or [axis.metadata for axis in self._cells]
        titles = [axis.metadata or "" for axis in found.axes]
        if titles == list("xyz"[: len(titles)]):  # as uproot writes axes without a title
            titles = [""] * len(titles)
        if len(names) != len(titles):
            titled = f", titled {titles}" if any(titles) else ""
            raise ConfigError(
                f"{place}: the histogram has {len(titles)} axes{titled}: give a column or expression for "
                "each in `axes`"
            )
        for title, name in zip(titles, names, strict=True):
            suits = title_suits(title, name)
            prefix = f"{place}: an axis of the map is titled '{title}'"
            if suits is False and section.axes:
                self.warnings.append(
                    Message(
                        "map-axes", f"{prefix}, but `axes` applies it to {name}", "Check their order", place
                    )
                )
            elif not suits and not section.axes:
                remedy = 'Say what lies along each axis in `axes`, such as ["pT"] or ["p / cosh(eta)"]'
                if suits is False:
                    raise ConfigError(f"{prefix}, but the cells are in {name}. {remedy}")
                self.warnings.append(
                    Message("map-axes", f"{prefix}, and is applied to the cells in {name}", remedy, place)
                )
        return names


def _shared_errors(section: EfficiencyValue) -> dict[str, float]:
    return {f"shared {name}": size for name, size in section.shared.items()}


def _containing_bins(map_axis: Axis, axis: Axis) -> np.ndarray:
    """Return the bin of `map_axis` that contains each bin of `axis`, or −1 where no single bin does."""
    if is_category(axis):
        low = high = centres(axis)
    else:
        low, high = axis.edges[:-1] + 1e-3 * axis.widths, axis.edges[1:] - 1e-3 * axis.widths
    first, last = (np.searchsorted(edges_of(map_axis), bound, side="right") - 1 for bound in (low, high))
    return np.where((first == last) & (last < map_axis.size), first, -1)
