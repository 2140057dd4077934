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
    """Rows whose outer products add up to the unit matrix: exactly up to `most` columns, else on average."""
    if size <= most:
        return np.eye(size)
    return (2 * np.random.default_rng(seed).integers(0, 2, (most, size), dtype=np.int8) - 1) / np.sqrt(most)


@dataclass(frozen=True, eq=False, repr=False)
class Templates:
    """ρ_j, the yield times the line shape of each species in each cell.

    Get them from a fit, from `load`, `from_histograms` or `from_shapes`. Cells are flattened in C
    order. With two signals, bin ``b1 * (B2 + 1) + b2`` has b2 = B2 for tracks that lack the second.

    Attributes
    ----------
    cells, signals
        The axes.
    parameters
        Those of the fit, then the filled bins of tabulated shapes.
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
        sizes = count_cells(self.cells), len(self.components), len(self.signals), self.parameter_map.size
        check_changes(self.model_changes, *sizes)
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
        """Tracks inside the signal range, (cells, species)."""
        return self.quantities[:, [component.area for component in self.components]] * self.inside

    @property
    def probabilities(self) -> Array:
        """Bin integrals, (cells, species, bins). A row sums to 1, or is 0 if the shape is unknown there."""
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
            for table in (each for each in tables if each is not None):
                known[:, j] = table.reshape(len(table), -1).any(axis=1)
        return known

    @property
    def alternatives(self) -> Mapping[str, Alternative]:
        """Templates that the spectrum allows as well, by name; `error_model` comes from them.

        Each is an independent change by one standard deviation, so their effects add in quadrature. Those
        of one name in different fits vary together. Each is computed when it is looked up, and not kept.
        """
        return Alternatives(self)

    @cached_property
    def quantities(self) -> Array:
        return self.parameter_map.quantities(self.parameters)

    @cached_property
    def _integrals(self) -> tuple[Array, Array]:
        cells, edges = np.arange(len(self.quantities)), [np.array(axis.edges) for axis in self.signals]
        shares = np.empty((len(cells), len(self.components), count_bins(self.signals)))
        inside = np.empty(shares.shape[:2])
        for j, component in enumerate(self.components):
            raw = component.evaluate(self.quantities, cells, edges, False)[:, 0]
            raw = component.with_noise(raw, self.fitted_names, self.parameters)
            total = raw.sum(-1)
            inside[:, j] = np.where(total > 1e-9, total, 0)
            np.multiply(raw, 1 / np.where(total > 1e-9, total, np.inf)[:, None], out=shares[:, j])
        return shares, inside

    def moved(self, delta: Array) -> Templates:
        """The same model at ``parameters + delta``. Yields may turn negative, so that errors stay whole."""
        if np.shape(delta) != self.parameters.shape:
            raise TemplateError(
                f"expected a shift of {len(self.parameters)} parameters, not {np.shape(delta)}"
            )
        parameters, components, start = self.parameters + delta, [], self.parameter_map.size
        for component, filled in zip(self.components, self.filled_bins, strict=True):
            if component.table is not None:
                table = np.zeros(component.table.shape)
                table.reshape(-1)[filled] = parameters[start : start + len(filled)]
                component, start = replace(component, table=table), start + len(filled)
            components.append(component)
        return replace(self, parameters=parameters, components=tuple(components))

    def sample(
        self, species: str, size: int, rng: np.random.Generator | int | None = None
    ) -> dict[str, Array]:
        """Draw tracks of one species: a column for each axis, uniform within cells and signal bins.

        A second signal is NaN where the track lacks it.
        """
        if species not in self.species:
            raise TemplateError(f"no template for '{species}'; there are {', '.join(self.species)}")
        rng, j = np.random.default_rng(rng), self.species.index(species)
        weights = (self.yields[:, j, None].clip(0) * self.probabilities[:, j].clip(0)).ravel()
        if size and not weights.sum() > 0:
            raise TemplateError(f"cannot draw tracks of {species}: its template has no yield")
        flat = np.repeat(np.arange(weights.size), rng.multinomial(size, weights / (weights.sum() or 1)))
        rng.shuffle(flat)
        cell, signal_bin = np.divmod(flat, count_bins(self.signals))
        bins = [on_axis[cell] for on_axis in cell_bins(self.cells)]
        bins += np.divmod(signal_bin, self.signals[1].size + 1) if len(self.signals) == 2 else [signal_bin]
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
        """Tabulated templates, one histogram for each species, in any common normalisation.

        The cell axes come first and the `signals` signal axes last. Whole numbers are taken as
        Poisson counts and weighted histograms bring their variances; other contents count as exact.
        """
        if not histograms:
            raise TemplateError("templates need at least one species")
        cells, axes = split_axes(next(iter(histograms.values())), signals)
        tables = [on_axes(h, cells, axes, f"the histogram of {name}") for name, h in histograms.items()]
        n_cells, k = count_cells(cells), len(tables)
        if any(len(table) != n_cells for table, _ in tables):
            raise TemplateError("the histograms of all species must have the same axes")
        filled = [np.flatnonzero(table) for table, _ in tables]
        entries = np.concatenate([table.ravel()[at] for (table, _), at in zip(tables, filled, strict=True)])
        errors = np.concatenate(
            [
                np.zeros(len(at)) if v is None else v.ravel()[at]
                for (_, v), at in zip(tables, filled, strict=True)
            ]
        )
        shifts = unit_draws(len(entries)) * np.sqrt(errors) if errors.any() else np.zeros((0, len(entries)))
        area = np.concatenate([at // count_bins(axes) * k + j for j, at in enumerate(filled)])
        rows = np.array([np.append(np.bincount(area, row, n_cells * k), row) for row in (entries, *shifts)])
        return cls(
            cells,
            axes,
            rows[0],
            rows[1:],
            tuple(Component(name, j, table=tables[j][0]) for j, name in enumerate(histograms)),
            ParameterMap.direct(n_cells, k),
            cell_names([f"{name}.yield" for name in histograms], range(n_cells)),
        )

    @classmethod
    def from_shapes(
        cls, signal: Axis, species: Mapping[str, Mapping[str, Any]], *, cells: Sequence[Axis] = ()
    ) -> Templates:
        """Templates with known parameters and no uncertainty, for simulation.

        Each species gives ``mean`` and ``width``, and may give ``yield``, ``shape`` and the shape's
        parameters. A value is a number, or an array with one entry for each cell.
        """
        check_size(cells, [signal])
        n_cells, components = count_cells(cells), []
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
            peak = Peak(tuple(range(len(names) + 1, len(names) + len(keys))), shape, np.ones(n_cells))
            components.append(Component(name, len(names), (peak,)))
            names += [f"{name}.{key}" for key in keys]
            columns += [_checked(name, key, values[key], n_cells, shape.parameters.get(key)) for key in keys]
        parameters = np.stack(columns, axis=1).ravel()
        return cls(
            tuple(cells),
            (signal,),
            parameters,
            np.zeros((0, len(parameters))),
            tuple(components),
            ParameterMap.direct(n_cells, len(names)),
            cell_names(names, range(n_cells)),
        )

    def to_dict(self) -> dict[str, Any]:
        """The templates as plain JSON types. A user's function becomes a table, as files hold no code."""
        return encoding.encode(self)

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> Templates:
        """The inverse of `to_dict`."""
        return encoding.decode(cls, stored)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write versioned JSON, whole or not at all."""
        encoding.write(path, self.to_dict())

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Templates:
        """Read what `save` wrote."""
        try:
            return cls.from_dict(encoding.read(path))
        except TemplateError as error:
            raise TemplateError(f"{path}: {error}") from None


def _whole_yields(templates: Templates) -> tuple[Array, Array]:
    """Yields with the tracks outside the range, and where too few lie inside to tell; (cells, species)."""
    areas, layout = [component.area for component in templates.components], templates.parameter_map
    whole, cut = templates.quantities[:, areas].clip(0), templates.inside < 0.5
    cells, species = np.nonzero(cut & templates.yields.any(1, keepdims=True))
    sources = layout.columns[layout.starts[cells * layout.offset.shape[1] + np.take(areas, species)]]
    errors = np.zeros_like(whole)
    errors[cells, species] = np.linalg.norm(templates.deviations[:, sources % layout.size], axis=0)
    # A rare species is known poorly in any one cell, which does no harm to a sum over many.
    return whole, errors > np.maximum(whole, 0.005 * templates.yields.clip(0).sum(0))


def shares_outside(templates: Templates) -> Array:
    """The share of each component outside the signal range.

    Under a law, the smooth composition tells the yield even of a peak that lies wholly outside. Cells in
    which nothing tells it are left out.
    """
    whole, unknown = _whole_yields(templates)
    outside = (whole * (1 - templates.inside) * ~unknown).sum(0).clip(0)
    return outside / np.maximum(outside + templates.yields.clip(0).sum(0), 1e-300)


def beyond_estimate(templates: Templates) -> Array:
    """Whether each component leaves the signal range so far that `shares_outside` is a lower limit."""
    return np.asarray(_whole_yields(templates)[1].any(0))


def _checked(name: str, key: str, given: Any, cells: int, allowed: ShapeParameter | None) -> Array:
    """A known parameter in each cell."""
    values = np.ravel(given).astype(float)
    if len(values) not in (1, cells):
        raise TemplateError(f"{name}: {key} has {len(values)} values for {cells} cell{'s' * (cells > 1)}")
    if not np.isfinite(values).all():
        raise TemplateError(f"{name}: the {key} must be finite")
    if key == "width" and not (values > 0).all():
        raise TemplateError(f"{name}: the width must be positive")
    if allowed and not allowed.low <= values.min() <= values.max() <= allowed.high:
        raise TemplateError(f"{name}: {key} must be between {allowed.low:g} and {allowed.high:g}")
    return np.broadcast_to(values, cells)


def cell_names(names: Sequence[str], cells: Sequence[int]) -> tuple[str, ...]:
    """The names of per-cell parameters, cell by cell; a single cell needs no index."""
    return tuple(names) if len(cells) == 1 else tuple(f"{name}[{c}]" for c in cells for name in names)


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
