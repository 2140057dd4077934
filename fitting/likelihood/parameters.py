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
    """The specification of a parameter. For a per-cell parameter, the numbers may be arrays over the cells.

    Attributes
    ----------
    ridge_width
        The width of a very weak Gaussian that enters only the curvature. It keeps steps and errors finite
        where the data do not determine the parameter.
    centre, sigma
        The centre and the width of a Gaussian constraint.
    family
        The constraints of one family have a common width, which is estimated from the data.
    watched
        Whether ending at a limit deserves a warning; a yield of zero does not.
    main
        Whether the parameter is listed in summaries.
    walled
        Whether the parameter makes species differ in width or shape. A quartic penalty then keeps a misfit
        from pushing it far beyond its constraint.
    scope
        The role in a joint fit of classes: ``"shared"`` by them, fitted ``"apart"`` in each, or part of the
        smooth curve of their ``"yields"``.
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
        """Return the specification with a user's setting applied. `name` is for the error message."""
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
    """A weighted sum of m parameters that enters a slot.

    Attributes
    ----------
    numbers
        The `Builder`'s numbers of the parameters, (cells, m): 0, 1, … for the common ones, and −1, −2, … for
        the per-cell ones.
    weights
        The weight of each parameter, (cells, m).
    logged
        Whether the logarithms of the parameters are summed.
    """

    numbers: Array
    weights: Array
    logged: bool = False

    def times(self, factor: Any) -> Term:
        """Return the term times a number, or times one number for each cell."""
        return Term(self.numbers, self.weights * np.reshape(factor, (-1, 1)), self.logged)


@dataclass(frozen=True, eq=False)
class Parameters:
    """All parameters of a fit, with each field of `Spec` as an array (parameters,).

    The local parameters come first: those in `local_names` for each cell, with the cells in `order`. The
    common parameters follow.
    """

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
    """The widths of the constraints before they were estimated from the data."""

    @property
    def per_cell(self) -> int:
        return len(self.local_names)

    @property
    def n_local(self) -> int:
        return self.per_cell * len(self.order)

    @property
    def stiffness(self) -> Array:
        """The curvature of the Gaussian constraints, plus the weak ridge of `Spec.ridge_width`."""
        return self.sigma**-2 + self.ridge_width**-2

    def local(self, name: str) -> Array:
        """Return the position of a per-cell parameter in each cell, (cells,)."""
        return np.argsort(self.order) * self.per_cell + self.local_names.index(name)

    @property
    def cell(self) -> Array:
        """The cell of each local parameter."""
        return np.repeat(self.order, self.per_cell)


@dataclass
class Builder:
    """Collects the parameters and the slots of a fit. A name that is declared again is the same parameter."""

    order: Array
    _local: dict[str, tuple[int, Spec]] = field(default_factory=dict)
    _common: dict[str, tuple[int, Spec]] = field(default_factory=dict)
    _slots: list[tuple[list[Term], Any, Any]] = field(default_factory=list)

    def local(self, name: str, spec: Spec) -> Term:
        """Declare a parameter that each cell has for itself."""
        number, _ = self._local.setdefault(name, (-1 - len(self._local), spec))
        return self._term(number)

    def common(self, name: str, spec: Spec) -> Term:
        """Declare a parameter that is common to all cells."""
        return self._term(self.number(name, spec))

    def number(self, name: str, spec: Spec) -> int:
        """Declare a common parameter, and return its number."""
        if len(self._common) >= MAX_COMMON and name not in self._common:
            raise FitError(f"the cells have more than {MAX_COMMON} parameters in common: split fewer axes")
        return self._common.setdefault(name, (len(self._common), spec))[0]

    @property
    def common_specs(self) -> dict[str, Spec]:
        """The specifications of the common parameters, by name and in the order of their numbers."""
        return {name: spec for name, (_, spec) in self._common.items()}

    def common_values(self, known: Mapping[str, float]) -> Array:
        """Return the values of the common parameters by number: as `known`, and else the start values."""
        return np.array([known.get(name, spec.start) for name, (_, spec) in self._common.items()])

    def _term(self, number: int) -> Term:
        return Term(np.full((len(self.order), 1), number), np.ones((len(self.order), 1)))

    def slot(self, *terms: Term, offset: Any = 0.0, sign: Any = 0.0) -> int:
        """Declare a quantity of each cell, and return the number of its slot.

        The quantity is s = offset + Σ terms where `sign` is 0, and sign · exp(s) elsewhere.
        """
        self._slots.append((list(terms), offset, sign))
        return len(self._slots) - 1

    def replaced(self, slot: int, cells: Array, term: Term) -> int:
        """Declare a new slot that is `term` in the marked cells, and the given slot in the others."""
        terms, offset, sign = self._slots[slot]
        kept = (each.times(~cells) for each in terms)
        return self.slot(*kept, term.times(cells), offset=offset * ~cells, sign=sign * ~cells)

    def finish(self) -> tuple[Parameters, ParameterMap]:
        """Return all parameters, and the map from them to the slots."""
        n_cells = len(self.order)
        local = [spec for _, spec in self._local.values()]
        common = [spec for _, spec in self._common.values()]

        def column(key: str, dtype: type) -> Array:
            """Gather one field of all specifications. A common parameter takes the median of an array."""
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
        """Build the sparse map from the parameters to the slots, with one row for each cell and slot."""
        n_cells = len(self.order)
        n_slots = len(self._slots)
        n_parameters = len(parameters.names)
        terms = [term for slot_terms, _, _ in self._slots for term in slot_terms]
        slot_of_term = [slot for slot, (slot_terms, _, _) in enumerate(self._slots) for _ in slot_terms]
        lengths = [term.numbers.shape[1] for term in terms]

        # These arrays have the shape (cells, entries), with the entries of all terms side by side.
        numbers = np.concatenate([term.numbers for term in terms], axis=1)
        weights = np.concatenate([term.weights for term in terms], axis=1)
        first_of_cell = np.argsort(self.order)[:, None] * parameters.per_cell
        columns = np.where(numbers < 0, first_of_cell - 1 - numbers, parameters.n_local + numbers)
        # The columns for the logarithms of the parameters follow those for the parameters themselves.
        columns += n_parameters * np.repeat([term.logged for term in terms], lengths)
        rows = np.arange(n_cells)[:, None] * n_slots + np.repeat(slot_of_term, lengths)
        nonzero = weights != 0

        entries_per_row = np.bincount(rows[nonzero], minlength=n_cells * n_slots)
        offset, sign = np.empty((2, n_cells, n_slots))
        for slot, (_, slot_offset, slot_sign) in enumerate(self._slots):
            offset[:, slot] = slot_offset
            sign[:, slot] = slot_sign
        return ParameterMap(
            offset=offset,
            sign=sign,
            starts=np.append(0, np.cumsum(entries_per_row)),
            columns=columns[nonzero],
            weights=weights[nonzero],
            size=n_parameters,
        )
