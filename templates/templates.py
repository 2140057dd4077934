"""The templates of all species in all cells, with their uncertainty."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import boost_histogram as bh
import numpy as np

from idfit.templates.alternatives import Alternative, Alternatives, check_changes
from idfit.templates.axes import (
    Array,
    Axis,
    axis_name,
    cell_bins,
    check_size,
    count_bins,
    count_cells,
    is_category,
    split_axes,
)
from idfit.templates.components import Component
from idfit.templates.errors import TemplateError
from idfit.templates.line_shapes.forms import shape_named
from idfit.templates.line_shapes.lines import Peak
from idfit.templates.line_shapes.shape import TAIL_OPTIONS, Shape, ShapeParameter
from idfit.templates.line_shapes.tabulated import on_axes
from idfit.templates.modes import Drift
from idfit.templates.parameter_map import ParameterMap
from idfit.templates.storage import encoding
from idfit.utilities import cached_property

MAX_DEVIATIONS = 200


def unit_draws(size: int, most: int = MAX_DEVIATIONS, seed: int = 0) -> Array:
    """Return rows d_m, (min(size, most), size), for which Σ_m d_m d_mᵀ is the unit matrix.

    That is exact if `size` is at most `most`. Beyond that the rows are random signs, and it holds on average.
    """
    if size <= most:
        return np.eye(size)
    bits = np.random.default_rng(seed).integers(0, 2, (most, size), dtype=np.int8)
    return (2 * bits - 1) / np.sqrt(most)


@dataclass(frozen=True, eq=False, repr=False)
class Templates:
    """ρ_j, the yield times the line shape of each species in each cell.

    Get them from a fit, from `load`, `from_histograms` or `from_shapes`. Cells are flattened in C
    order. With two signals, bin ``b1 * (B2 + 1) + b2`` has b2 = B2 for tracks that lack the second.

    Attributes
    ----------
    cells, signals
        The axes of the cells, and those of the one or two signals.
    parameters
        The parameters of the fit, followed by the contents of the filled bins of tabulated shapes.
    deviations
        Shifts of the parameters, (M, n), whose outer products add up to their covariance: exactly
        for up to 200 parameters, and as seeded draws beyond that.
    filled_bins
        For each component, the flat indices of the bins of its table that are parameters.
    drifts
        How each signal moves with a gain or a start time, if its law says so.
    model_changes
        The few arrays from which `alternatives` are computed.
    """

    cells: tuple[Axis, ...]
    signals: tuple[Axis, ...]
    parameters: Array
    deviations: Array
    components: tuple[Component, ...]
    parameter_map: ParameterMap
    fitted_names: tuple[str, ...]
    filled_bins: tuple[Array, ...] = field(default=())
    drifts: tuple[Drift | None, ...] = field(default=(), kw_only=True)
    model_changes: Mapping[str, Array] = field(default_factory=dict, kw_only=True)

    def __post_init__(self) -> None:
        check_changes(
            self.model_changes,
            cells=count_cells(self.cells),
            species=len(self.components),
            signals=len(self.signals),
            size=self.parameter_map.size,
        )
        if not self.filled_bins:
            filled = tuple(np.flatnonzero(0 if c.table is None else c.table) for c in self.components)
            object.__setattr__(self, "filled_bins", filled)

    def __repr__(self) -> str:
        return f"Templates({', '.join(self.species)}; {count_cells(self.cells)} cells)"

    @property
    def species(self) -> tuple[str, ...]:
        """The names of the components; a background is the last."""
        return tuple(component.name for component in self.components)

    @cached_property
    def names(self) -> tuple[str, ...]:
        """The name of each parameter."""
        bins = count_bins(self.signals)
        return self.fitted_names + tuple(
            f"{name}.table[{i // bins}, {i % bins}]"
            for name, filled in zip(self.species, self.filled_bins, strict=True)
            for i in filled.tolist()
        )

    @property
    def yields(self) -> Array:
        """The number of tracks inside the signal range, (cells, species)."""
        return self.quantities[:, [component.area for component in self.components]] * self.inside

    @property
    def probabilities(self) -> Array:
        """The probability of each signal bin, (cells, species, bins).

        Each row sums to 1, or is 0 if the line shape is unknown in that cell.
        """
        return self._integrals[0]

    @property
    def inside(self) -> Array:
        """The share of each line shape that lies inside the signal range, (cells, species)."""
        return self._integrals[1]

    @cached_property
    def has_line_shape(self) -> Array:
        """Whether a line shape is known, inside the signal range or beyond: (cells, species).

        A table or a simulation has none in a cell where it has no tracks.
        """
        known = np.ones((count_cells(self.cells), len(self.components)), dtype=bool)
        for j, component in enumerate(self.components):
            tables = [component.table, *(getattr(line, "table", None) for line in component.lines[:1])]
            for table in tables:
                if table is not None:
                    known[:, j] = table.reshape(len(table), -1).any(axis=1)
        return known

    @property
    def alternatives(self) -> Mapping[str, Alternative]:
        """Other templates that the spectrum allows as well, by name; `error_model` comes from them.

        Each is an independent change by one standard deviation, so their effects add in quadrature.
        Alternatives of the same name in different fits vary together. Each is computed when it is looked up,
        and is not kept.
        """
        return Alternatives(self)

    @cached_property
    def quantities(self) -> Array:
        """The yields, means, widths and shape parameters of each cell, (cells, slots); see `ParameterMap`."""
        return self.parameter_map.quantities(self.parameters)

    @cached_property
    def _integrals(self) -> tuple[Array, Array]:
        """The `probabilities` and the shares `inside` the signal range, which are computed together."""
        cells = np.arange(len(self.quantities))
        edges = [np.array(axis.edges) for axis in self.signals]
        probabilities = np.empty((len(cells), len(self.components), count_bins(self.signals)))
        inside = np.empty(probabilities.shape[:2])
        for j, component in enumerate(self.components):
            raw = component.evaluate(self.quantities, cells, edges, slopes=False)[:, 0]
            raw = component.with_noise(raw, self.fitted_names, self.parameters)
            total = raw.sum(-1)
            inside[:, j] = np.where(total > 1e-9, total, 0)
            np.multiply(raw, 1 / np.where(total > 1e-9, total, np.inf)[:, None], out=probabilities[:, j])
        return probabilities, inside

    def moved(self, delta: Array) -> Templates:
        """Return the same model at ``parameters + delta``.

        Yields may turn negative: clipping them would make the propagated errors too small.

        Parameters
        ----------
        delta
            The shift of each parameter, (parameters,), such as a row of `deviations`.

        Returns
        -------
        Templates
            The shifted templates.
        """
        if np.shape(delta) != self.parameters.shape:
            raise TemplateError(
                f"expected a shift of {len(self.parameters)} parameters, not {np.shape(delta)}"
            )
        parameters = self.parameters + delta
        components = []
        start = self.parameter_map.size
        for component, filled in zip(self.components, self.filled_bins, strict=True):
            if component.table is not None:
                table = np.zeros(component.table.shape)
                table.reshape(-1)[filled] = parameters[start : start + len(filled)]
                component = replace(component, table=table)
                start = start + len(filled)
            components.append(component)
        return replace(self, parameters=parameters, components=tuple(components))

    def sample(
        self, species: str, size: int, rng: np.random.Generator | int | None = None
    ) -> dict[str, Array]:
        """Draw tracks of one species, uniformly within each cell and signal bin.

        Parameters
        ----------
        species
            The name of the species.
        size
            The number of tracks.
        rng
            A random generator, or a seed.

        Returns
        -------
        dict of arrays
            A column of length `size` for each cell axis and signal. A second signal is NaN where the track
            lacks it.

        Examples
        --------
        >>> signal = bh.axis.Regular(100, 0, 100, metadata="dEdx")
        >>> templates = Templates.from_shapes(signal, {"K": {"mean": 68, "width": 2}})
        >>> round(float(templates.sample("K", 1000, rng=1)["dEdx"].mean()))
        68
        """
        if species not in self.species:
            raise TemplateError(f"no template for '{species}'; there are {', '.join(self.species)}")
        rng = np.random.default_rng(rng)
        j = self.species.index(species)
        weights = (self.yields[:, j, None].clip(0) * self.probabilities[:, j].clip(0)).ravel()
        if size and not weights.sum() > 0:
            raise TemplateError(f"cannot draw tracks of {species}: its template has no yield")
        counts = rng.multinomial(size, weights / (weights.sum() or 1))
        flat = np.repeat(np.arange(weights.size), counts)
        rng.shuffle(flat)
        cell, signal_bin = np.divmod(flat, count_bins(self.signals))
        bins = [on_axis[cell] for on_axis in cell_bins(self.cells)]
        if len(self.signals) == 2:
            bins += np.divmod(signal_bin, self.signals[1].size + 1)
        else:
            bins.append(signal_bin)
        defaults = [f"cell{i}" for i in range(len(self.cells))] + ["signal", "second"]
        columns = {}
        for axis, index, default in zip((*self.cells, *self.signals), bins, defaults, strict=False):
            if is_category(axis):
                values = np.array(list(axis))[index]
            else:
                edges = np.append(axis.edges, np.nan)
                values = edges[index] + np.diff(edges)[index] * rng.random(size)
            columns[axis_name(axis, default)] = values
        return columns

    @classmethod
    def from_histograms(cls, histograms: Mapping[str, bh.Histogram], *, signals: int = 1) -> Templates:
        """Build tabulated templates from one histogram for each species.

        Parameters
        ----------
        histograms
            The histogram of each species, in any common normalisation. The cell axes come first and the
            signal axes last. Whole numbers are taken as Poisson counts, and weighted histograms bring their
            variances. Other contents count as exact.
        signals
            The number of signal axes, 1 or 2.

        Returns
        -------
        Templates
            Templates whose parameters are the yields and the contents of the filled bins.

        Examples
        --------
        >>> pions = bh.Histogram(bh.axis.Regular(2, 40, 60)).fill([45, 45, 45, 55])
        >>> Templates.from_histograms({"pi": pions}).probabilities.tolist()
        [[[0.75, 0.25]]]
        """
        if not histograms:
            raise TemplateError("templates need at least one species")
        cells, axes = split_axes(next(iter(histograms.values())), signals)
        tables = [on_axes(h, cells, axes, f"the histogram of {name}") for name, h in histograms.items()]
        n_cells = count_cells(cells)
        n_species = len(tables)
        if any(len(table) != n_cells for table, _ in tables):
            raise TemplateError("the histograms of all species must have the same axes")
        filled = [np.flatnonzero(table) for table, _ in tables]
        entries = np.concatenate([table.ravel()[at] for (table, _), at in zip(tables, filled, strict=True)])
        variances = np.concatenate(
            [
                np.zeros(len(at)) if variance is None else variance.ravel()[at]
                for (_, variance), at in zip(tables, filled, strict=True)
            ]
        )
        shifts = (
            unit_draws(len(entries)) * np.sqrt(variances) if variances.any() else np.zeros((0, len(entries)))
        )
        # The first parameters are the yields, each the sum of the bins of one cell and species.
        yield_of_entry = np.concatenate(
            [at // count_bins(axes) * n_species + j for j, at in enumerate(filled)]
        )
        rows = np.array(
            [
                np.append(np.bincount(yield_of_entry, row, n_cells * n_species), row)
                for row in (entries, *shifts)
            ]
        )
        return cls(
            cells=cells,
            signals=axes,
            parameters=rows[0],
            deviations=rows[1:],
            components=tuple(Component(name, j, table=tables[j][0]) for j, name in enumerate(histograms)),
            parameter_map=ParameterMap.direct(n_cells, n_species),
            fitted_names=cell_names([f"{name}.yield" for name in histograms], range(n_cells)),
        )

    @classmethod
    def from_shapes(
        cls, signal: Axis, species: Mapping[str, Mapping[str, Any]], *, cells: Sequence[Axis] = ()
    ) -> Templates:
        """Build templates with known parameters and no uncertainty, for simulation.

        Parameters
        ----------
        signal
            The boost-histogram axis of the signal.
        species
            The parameters of each species. It must give ``mean`` and ``width``, and may give ``yield``,
            ``shape`` and the shape's parameters. A value is a number, or an array with one entry for each
            cell.
        cells
            The axes of the cells. Without them there is a single cell.

        Returns
        -------
        Templates
            Templates without `deviations`.

        Examples
        --------
        >>> peaks = {"pi": {"mean": 50, "width": 4, "yield": 10}, "K": {"mean": 68, "width": 5, "yield": 3}}
        >>> templates = Templates.from_shapes(bh.axis.Regular(100, 20, 120), peaks)
        >>> templates.species, templates.probabilities.shape
        (('pi', 'K'), (1, 2, 100))
        """
        check_size(cells, [signal])
        n_cells = count_cells(cells)
        components = []
        names: list[str] = []
        columns = []
        for name, given in species.items():
            values = {"yield": 1.0, **given}
            form = shape_named(values.pop("shape", "gaussian"), dict(values.pop("clusters", {})))
            shape = Shape(form, "tail_share" in values)
            keys = ("yield", "mean", "width", *shape.parameters)
            if shape.tail:
                values = dict.fromkeys(TAIL_OPTIONS, 0.0) | values
            if set(values) != set(keys):
                needed = ", ".join(("mean", "width", *form.parameters))
                raise TemplateError(f"{name}: the shape {form.name} takes {needed}, not {', '.join(given)}")
            yield_slot = len(names)
            peak_slots = tuple(range(yield_slot + 1, yield_slot + len(keys)))
            peak = Peak(peak_slots, shape, mirror=np.ones(n_cells))
            components.append(Component(name, yield_slot, (peak,)))
            names += [f"{name}.{key}" for key in keys]
            columns += [
                _checked_values(name, key, values[key], cells=n_cells, allowed=shape.parameters.get(key))
                for key in keys
            ]
        parameters = np.stack(columns, axis=1).ravel()
        return cls(
            cells=tuple(cells),
            signals=(signal,),
            parameters=parameters,
            deviations=np.zeros((0, len(parameters))),
            components=tuple(components),
            parameter_map=ParameterMap.direct(n_cells, len(names)),
            fitted_names=cell_names(names, range(n_cells)),
        )

    def to_dict(self) -> dict[str, Any]:
        """Convert the templates to plain JSON types. A user's function becomes a table, as files hold no
        code.

        Returns
        -------
        dict
            What `from_dict` takes.
        """
        return encoding.encode(self)

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> Templates:
        """Rebuild templates from plain JSON types.

        Parameters
        ----------
        stored
            What `to_dict` returned, in this release or an earlier one.

        Returns
        -------
        Templates
            The templates. Damaged contents raise a `TemplateError`.
        """
        return encoding.decode(cls, stored)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the templates as versioned JSON. The file is written whole or not at all.

        Parameters
        ----------
        path
            The file to write.
        """
        encoding.write(path, self.to_dict())

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Templates:
        """Read templates from a file.

        Parameters
        ----------
        path
            A file that `save` wrote.

        Returns
        -------
        Templates
            The templates. A file that is unreadable or damaged raises a `TemplateError`.
        """
        try:
            return cls.from_dict(encoding.read(path))
        except TemplateError as error:
            raise TemplateError(f"{path}: {error}") from None


def _whole_yields(templates: Templates) -> tuple[Array, Array]:
    """Return the yields that include the tracks outside the signal range, and which of them are unknown.

    Both are (cells, species). A yield is unknown if most of its peak lies outside and its error exceeds it.
    """
    yield_slots = [component.area for component in templates.components]
    layout = templates.parameter_map
    whole = templates.quantities[:, yield_slots].clip(0)
    mostly_outside = templates.inside < 0.5
    cells, species = np.nonzero(mostly_outside & templates.yields.any(1, keepdims=True))
    rows = cells * layout.offset.shape[1] + np.take(yield_slots, species)
    yield_parameters = layout.columns[layout.starts[rows]] % layout.size
    errors = np.zeros_like(whole)
    errors[cells, species] = np.linalg.norm(templates.deviations[:, yield_parameters], axis=0)
    # A rare species is known poorly in any one cell, which does no harm to a sum over many.
    return whole, errors > np.maximum(whole, 0.005 * templates.yields.clip(0).sum(0))


def shares_outside(templates: Templates) -> Array:
    """Return the share of each component that lies outside the signal range, (species,).

    Under a law, the smoothness of the composition determines the yield even of a peak that lies wholly
    outside. Cells in which the yield is undetermined are left out.
    """
    whole, unknown = _whole_yields(templates)
    outside = (whole * (1 - templates.inside) * ~unknown).sum(0).clip(0)
    return outside / np.maximum(outside + templates.yields.clip(0).sum(0), 1e-300)


def beyond_estimate(templates: Templates) -> Array:
    """Whether each component leaves the signal range so far that `shares_outside` is a lower limit."""
    _, unknown = _whole_yields(templates)
    return np.asarray(unknown.any(0))


def _checked_values(name: str, key: str, given: Any, *, cells: int, allowed: ShapeParameter | None) -> Array:
    """Check the given value of the parameter `key` of one species, and return it for each cell, (cells,)."""
    values = np.ravel(given).astype(float)
    if len(values) not in (1, cells):
        noun = "cells" if cells > 1 else "cell"
        raise TemplateError(f"{name}: {key} has {len(values)} values for {cells} {noun}")
    if not np.isfinite(values).all():
        raise TemplateError(f"{name}: the {key} must be finite")
    if key == "width" and not (values > 0).all():
        raise TemplateError(f"{name}: the width must be positive")
    if allowed and not allowed.low <= values.min() <= values.max() <= allowed.high:
        raise TemplateError(f"{name}: {key} must be between {allowed.low:g} and {allowed.high:g}")
    return np.broadcast_to(values, cells)


def cell_names(names: Sequence[str], cells: Sequence[int]) -> tuple[str, ...]:
    """Return the names of per-cell parameters, cell by cell. A single cell needs no index."""
    if len(cells) == 1:
        return tuple(names)
    return tuple(f"{name}[{c}]" for c in cells for name in names)


@dataclass(frozen=True, eq=False)
class TemplateReplicas:
    """How the parameters of fitted templates vary, as shifts for `Templates.moved`.

    Attributes
    ----------
    subsamples
        The shift of each replica, (subsamples, parameters).
    independent
        One-sigma shifts for what does not vary with the subsamples, such as constraints. Their outer
        products add up to that covariance. Similar fits use the same keys for the same shifts.
    """

    subsamples: Array
    independent: dict[str, Array] = field(default_factory=dict)
