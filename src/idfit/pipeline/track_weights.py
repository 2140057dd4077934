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
    """`needs_tracks` says of each acceptance or efficiency that is not given by cell why that is so."""

    efficiencies: dict[str, Efficiency]
    factors: TrackFactors
    warnings: tuple[Message, ...]
    needs_tracks: tuple[str, ...]


def scans_by_species(config: Config) -> bool:
    """Whether the steps of the scan hold other tracks for each species."""
    scan = config.moments.scan
    return scan is not None and needs_mass(expanded(scan.column, config.input.columns))


def window_cells(config: Config, binning: Binning) -> np.ndarray | None:
    """(windows, cells): which cells each window is, if the counted tracks are whole cells."""
    if binning.count or binning.scan or not binning.windows:
        return None
    pairs = zip(binning.cells, cell_bins(binning.cells), strict=True)
    columns = {axis.metadata: centres(axis)[bins] for axis, bins in pairs if is_category(axis)}
    windows = [Expression(expanded(text, config.input.columns, keep=columns)) for _, text in binning.windows]
    if not all(name in columns and not at for window in windows for name, at in window.references):
        return None
    return np.array([np.broadcast_to(window(columns) != 0, binning.n_cells) for window in windows])


def for_species(config: Config, text: str, species: str, place: str) -> str:
    """The expression to evaluate for each track that counts as this species."""
    try:
        columns = config.input.columns
        plain = [name for name in columns if not needs_mass(expanded(name, columns))]
        if needs_mass(whole := expanded(text, columns, keep=plain)):
            section, known = config.species.get(species), particle(species)
            text = with_mass(whole, species, (section and section.mass) or (known[0] if known else None))
        Expression(text)
    except InputError as error:
        raise ConfigError(f"{place}: {error}") from None
    return text


def track_weights(
    config: Config, base: Path, species: Sequence[str], binning: Binning, *, by_truth: bool
) -> TrackWeights:
    """With `by_truth`, each species accepts only the tracks that have its label."""
    builder = _Builder(config, base, binning)
    efficiencies: dict[str, Efficiency] = {}
    weightings = []
    for name in species:
        section = config.species.get(name)
        found = dict(builder.efficiencies(name))
        efficiencies |= found
        lookups = [found.get(f"{name}.{window}") or found.get(name) for window in config.windows or [""]]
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
    different = tuple(dict.fromkeys(weightings))
    limits = config.moments.scan.limits if config.moments.scan and scans_by_species(config) else ()
    factors = TrackFactors(different, tuple(map(different.index, weightings)), limits)
    factors = replace(factors or TrackFactors(), event_weight=config.input.weight or None)
    return TrackWeights(efficiencies, factors, tuple(builder.warnings), tuple(builder.needs_tracks))


class _Builder:
    def __init__(self, config: Config, base: Path, binning: Binning) -> None:
        self._config, self._base, self._cells = config, base, binning.cells
        self._axes: dict[str, tuple[Axis, np.ndarray]] = {}
        """By column: the axis, and its bin for (classes, 1) or (1, cells)."""
        for axes, shape in ((binning.classes, (-1, 1)), (binning.cells, (1, -1))):
            for axis, bins in zip(axes, cell_bins(axes), strict=True):
                self._axes[axis.metadata] = axis, bins.reshape(shape)
        self._lookups: dict[tuple[str, ...], Lookup] = {}
        self.warnings: list[Message] = []
        self.needs_tracks: list[str] = []

    def for_tracks(self, text: str, species: str, place: str) -> str:
        text = for_species(self._config, text, species, place)
        self.needs_tracks.append(f"{place} needs '{text}' for each track, as it is not given by the cells")
        return text

    def _map_lookup(self, found: Map, names: Sequence[str], species: str, place: str, origin: str) -> Lookup:
        """A map, with the `names` along its axes. Maps with the same axes share the bins of the tracks."""
        texts = tuple(self.for_tracks(name, species, place) for name in names)
        axes = tuple(
            bh.axis.Variable(edges_of(axis), metadata=text, underflow=False, overflow=False)
            for axis, text in zip(found.axes, texts, strict=True)
        )
        numbers = {each.number: each.axes for each in self._lookups.values() if each.axes}
        number = next((n for n, other in numbers.items() if other == axes), len(numbers))
        text = None if found.points is None else texts[0]
        lookup = Lookup(f"{place} ({origin})", text, axes, number, found.values.ravel(), found.points)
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
        return self._map_lookup(found, names, species, place, f"{section.file}:{section.histogram}")

    def efficiencies(self, species: str) -> Iterator[tuple[str, Efficiency]]:
        """The efficiency of a species, or one for each of its windows, with its key."""
        if not (species in self._config.species and (section := self._config.species[species].efficiency)):
            return
        place, windows = f"species.{species}.efficiency", self._config.windows
        if not section.windows:
            yield species, self._efficiency(section, species, place)
            return
        for window in section.windows.keys() - windows.keys():
            raise ConfigError(
                f"{place}.windows: there is no window '{window}'{did_you_mean(window, windows)}"
            )
        for window in windows:
            if window not in section.windows:
                raise ConfigError(f"{place}.windows: '{window}' is missing; give 1 if it has no losses")
            found = self._efficiency(section.windows[window], species, f"{place}.windows.{window}")
            common = {species: section.relative_sigma, **_shared(section)}
            yield f"{species}.{window}", replace(found, shared={**common, **found.shared})

    def _efficiency(self, section: EfficiencyValue, species: str, place: str) -> Efficiency:
        given = Efficiency(relative_error=section.relative_sigma, shared=_shared(section))
        if isinstance(section.value, float):
            relative = section.sigma / section.value if section.value > 0 else 0.0
            return replace(
                given, values=section.value, relative_error=math.hypot(relative, given.relative_error)
            )
        try:
            if section.value is None:
                return self._from_map(given, section, species, place)
            expression = Expression(expanded(section.value, self._config.input.columns, keep=self._axes))
            exact = {name for name, (axis, _) in self._axes.items() if is_category(axis)}
            if set(expression.columns) <= exact and not needs_mass(expression.text):
                columns = {name: centres(self._axes[name][0])[self._axes[name][1]] for name in exact}
                return replace(given, values=np.atleast_2d(expression(columns)).astype(float))
        except InputError as error:
            raise ConfigError(f"{place}: {error}") from None
        text = self.for_tracks(section.value, species, place)
        return replace(given, lookup=self._lookups.setdefault((text,), Lookup(f"{place} ({text})", text)))

    def _from_map(self, given: Efficiency, section: EfficiencyValue, species: str, place: str) -> Efficiency:
        found = read_map(section.file or "", section.histogram or "", base=self._base)
        names = self._map_axes(found, section, place)
        given = replace(given, origin=f"{section.file}:{section.histogram}")
        if found.points is None and set(names) <= set(self._axes):
            holding = [_containing(a, self._axes[name][0]) for a, name in zip(found.axes, names, strict=True)]
            if all((bins >= 0).all() for bins in holding):
                at = np.broadcast_arrays(*(b[self._axes[n][1]] for b, n in zip(holding, names, strict=True)))
                if min(at[0].shape) == 1:
                    errors = None if found.errors is None else found.errors[tuple(at)]
                    bins = np.ravel_multi_index(tuple(at), found.values.shape)
                    return replace(
                        given, values=found.values[tuple(at)], errors=errors, bins=np.asarray(bins)
                    )
            else:
                name, axis = next(
                    (n, a) for n, a, b in zip(names, found.axes, holding, strict=True) if b.min() < 0
                )
                self.needs_tracks.append(
                    f"{place}: a cell or class in {name} does not lie within one bin of the histogram "
                    f"({axis.size} bins from {axis.edges[0]:g} to {axis.edges[-1]:g})"
                )
        errors = None if found.errors is None else found.errors.ravel()
        return replace(
            given, lookup=self._map_lookup(found, names, species, place, given.origin), errors=errors
        )

    def _map_axes(self, found: Map, section: EfficiencyValue | AcceptanceMap, place: str) -> Sequence[str]:
        """The column along each axis of a map. A title that says otherwise is refused without `axes`."""
        names = section.axes or [axis.metadata for axis in self._cells]
        titles = [axis.metadata or "" for axis in found.axes]
        if titles == list("xyz"[: len(titles)]):  # as uproot writes axes without a title
            titles = [""] * len(titles)
        if len(names) != len(titles):
            titled = f", titled {titles}" * any(titles)
            raise ConfigError(
                f"{place}: the histogram has {len(titles)} axes{titled}: give a column or expression for "
                "each in `axes`"
            )
        for title, name in zip(titles, names, strict=True):
            suits, start = title_suits(title, name), f"{place}: an axis of the map is titled '{title}'"
            if suits is False and section.axes:
                self.warnings.append(
                    Message(
                        "map-axes", f"{start}, but `axes` applies it to {name}", "Check their order", place
                    )
                )
            elif not suits and not section.axes:
                remedy = 'Say what lies along each axis in `axes`, such as ["pT"] or ["p / cosh(eta)"]'
                if suits is False:
                    raise ConfigError(f"{start}, but the cells are in {name}. {remedy}")
                self.warnings.append(
                    Message("map-axes", f"{start}, and is applied to the cells in {name}", remedy, place)
                )
        return names


def _shared(section: EfficiencyValue) -> dict[str, float]:
    return {f"shared {name}": size for name, size in section.shared.items()}


def _containing(theirs: Axis, ours: Axis) -> np.ndarray:
    """The bin of the map's axis that holds each of our bins, or −1."""
    if is_category(ours):
        low = high = centres(ours)
    else:
        low, high = ours.edges[:-1] + 1e-3 * ours.widths, ours.edges[1:] - 1e-3 * ours.widths
    first, last = (np.searchsorted(edges_of(theirs), bound, side="right") - 1 for bound in (low, high))
    return np.where((first == last) & (last < theirs.size), first, -1)
