"""The parameters of a fit, and a builder that collects them and the slots that they feed."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from idfit.fitting.errors import FitError
from idfit.fitting.settings import Parameter
from idfit.templates.axes import Array
from idfit.templates.parameter_map import ParameterMap
from idfit.templates.templates import cell_names

MAX_COMMON = 3000
"""The most parameters that cells may have in common."""


@dataclass(frozen=True)
class Spec:
    """One parameter, or one in each cell; then the numbers may be arrays over the cells.

    Attributes
    ----------
    ridge_width
        A change so large that nothing is known any more; it bounds steps and errors.
    centre, sigma
        A Gaussian constraint.
    family
        Constraints of one family have a common size, which is estimated from the data.
    watched
        Whether ending at a limit deserves a warning; a yield of zero does not.
    main
        Whether it is listed in summaries.
    walled
        Whether it tells species apart, so that a misfit must not push it far beyond its constraint.
    scope
        Whether classes have it ``"shared"``, fit it ``"apart"``, or it belongs to their ``"yields"``.
    """

    start: Any
    ridge_width: Any
    low: Any = -np.inf
    high: Any = np.inf
    free: Any = True
    centre: Any = 0.0
    sigma: Any = np.inf
    family: str = ""
    watched: bool = False
    main: bool = True
    walled: bool = False
    scope: str = "shared"

    def given(self, setting: Parameter | None, name: str) -> Spec:
        """With a user's settings applied."""
        if setting is None:
            return self
        spec = self
        if setting.limits is not None:
            spec = replace(spec, low=setting.limits[0], high=setting.limits[1], watched=True)
        if setting.value is not None:
            spec = replace(spec, start=setting.value)
        if setting.fixed:
            spec = replace(spec, free=False, low=-np.inf, high=np.inf, sigma=np.inf, family="", walled=False)
        elif setting.sigma is not None:
            spec = replace(
                spec, centre=setting.value, sigma=setting.sigma, family="", walled=False, scope="apart"
            )
        if not np.isfinite(spec.start).all():
            raise FitError(f"{name} needs a start value")
        return spec


class Term(NamedTuple):
    """Parameters, by the builder's numbers, and their weights in a slot; both (cells, m)."""

    numbers: Array
    weights: Array
    logged: bool = False

    def times(self, factor: Any) -> Term:
        return Term(self.numbers, self.weights * np.reshape(factor, (-1, 1)), self.logged)


@dataclass(frozen=True, eq=False)
class Parameters:
    """All parameters as arrays: first `per_cell` for each cell in `order`, then the common ones."""

    names: tuple[str, ...]
    local_names: tuple[str, ...]
    order: Array
    start: Array
    ridge_width: Array
    low: Array
    high: Array
    free: Array
    centre: Array
    sigma: Array
    family: Array
    watched: Array
    main: Array
    walled: Array
    scope: Array
    default_sigma: Array
    """The constraints before their sizes were estimated."""

    @property
    def per_cell(self) -> int:
        return len(self.local_names)

    @property
    def n_local(self) -> int:
        return self.per_cell * len(self.order)

    @property
    def stiffness(self) -> Array:
        """The curvature of the constraints. A faint ridge bounds what the data cannot fix."""
        return self.sigma**-2 + self.ridge_width**-2

    def local(self, name: str) -> Array:
        """The positions of a per-cell parameter, cell by cell."""
        return np.argsort(self.order) * self.per_cell + self.local_names.index(name)

    @property
    def cell(self) -> Array:
        """The cell of each local parameter."""
        return np.repeat(self.order, self.per_cell)


@dataclass
class Builder:
    """Collects parameters by name; a name that comes again is the same parameter."""

    order: Array
    _local: dict[str, tuple[int, Spec]] = field(default_factory=dict)
    _common: dict[str, tuple[int, Spec]] = field(default_factory=dict)
    _slots: list[tuple[list[Term], Any, Any]] = field(default_factory=list)

    def local(self, name: str, spec: Spec) -> Term:
        """A parameter that each cell has for itself."""
        number, _ = self._local.setdefault(name, (-1 - len(self._local), spec))
        return self._term(number)

    def common(self, name: str, spec: Spec) -> Term:
        """A parameter of all cells."""
        return self._term(self.number(name, spec))

    def number(self, name: str, spec: Spec) -> int:
        if len(self._common) >= MAX_COMMON and name not in self._common:
            raise FitError(f"the cells have more than {MAX_COMMON} parameters in common: split fewer axes")
        return self._common.setdefault(name, (len(self._common), spec))[0]

    @property
    def common_specs(self) -> dict[str, Spec]:
        """Those of the common parameters, by name and in the order of their numbers."""
        return {name: spec for name, (_, spec) in self._common.items()}

    def common_values(self, known: Mapping[str, float]) -> Array:
        """The common parameters by number: the known values, and the start of the others."""
        return np.array([known.get(name, spec.start) for name, (_, spec) in self._common.items()])

    def _term(self, number: int) -> Term:
        return Term(np.full((len(self.order), 1), number), np.ones((len(self.order), 1)))

    def slot(self, *terms: Term, offset: Any = 0.0, sign: Any = 0.0) -> int:
        """A per-cell quantity: the sum of the terms, or `sign` times its exponential."""
        self._slots.append((list(terms), offset, sign))
        return len(self._slots) - 1

    def replaced(self, slot: int, cells: Array, term: Term) -> int:
        """A new slot that is `term` in the marked cells, and the given slot in the others."""
        terms, offset, sign = self._slots[slot]
        kept = (each.times(~cells) for each in terms)
        return self.slot(*kept, term.times(cells), offset=offset * ~cells, sign=sign * ~cells)

    def finish(self) -> tuple[Parameters, ParameterMap]:
        n_cells = len(self.order)
        local, common = ([spec for _, spec in specs.values()] for specs in (self._local, self._common))

        def column(key: str, dtype: type) -> Array:
            by_cell: Array = np.empty((n_cells, len(local)), dtype)
            for i, spec in enumerate(local):
                by_cell[:, i] = getattr(spec, key)
            values = [getattr(spec, key) for spec in common]
            values = [np.median(value) if np.ndim(value) else value for value in values]
            return np.concatenate([by_cell[self.order].ravel(), np.array(values, dtype)])

        types = {
            "free": bool,
            "watched": bool,
            "main": bool,
            "walled": bool,
            "family": object,
            "scope": object,
        }
        arrays = {key: column(key, types.get(key, float)) for key in Spec.__dataclass_fields__}
        arrays["start"] = arrays["start"].clip(arrays["low"], arrays["high"])
        names = cell_names(list(self._local), self.order.tolist()) + tuple(self._common)
        parameters = Parameters(
            names, tuple(self._local), self.order, default_sigma=arrays["sigma"].copy(), **arrays
        )
        return parameters, self._layout(parameters)

    def _layout(self, parameters: Parameters) -> ParameterMap:
        n_cells, size = len(self.order), len(parameters.names)
        terms = [(slot, term) for slot, (terms, _, _) in enumerate(self._slots) for term in terms]
        numbers = np.concatenate([term.numbers for _, term in terms], axis=1)
        weights = np.concatenate([term.weights for _, term in terms], axis=1)
        lengths = [term.numbers.shape[1] for _, term in terms]
        first = np.argsort(self.order)[:, None] * parameters.per_cell
        columns = np.where(numbers < 0, first - 1 - numbers, parameters.n_local + numbers)
        columns += size * np.repeat([term.logged for _, term in terms], lengths)
        rows = np.arange(n_cells)[:, None] * len(self._slots) + np.repeat([s for s, _ in terms], lengths)
        used = weights != 0
        starts = np.append(0, np.cumsum(np.bincount(rows[used], minlength=n_cells * len(self._slots))))
        offset, sign = np.empty((2, n_cells, len(self._slots)))
        for slot, entry in enumerate(self._slots):
            offset[:, slot], sign[:, slot] = entry[1:]
        return ParameterMap(offset, sign, starts, columns[used], weights[used], size)
