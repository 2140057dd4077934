"""The terms from which a law sums the peak and width of each species.

Beside a few named parameters there are three kinds of smooth correction: in βγ for all species (the
detector's own curve), in momentum for all species (track length, calibration), and in momentum for
each species. Each is a cosine series whose coefficients are constrained to zero. How tightly is
estimated from the data, so a spectrum that obeys the law is fitted by the law alone.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import TypeAlias, cast

import boost_histogram as bh
import numpy as np

from idfit.fitting.errors import FitError
from idfit.fitting.laws.momenta import Momenta
from idfit.fitting.likelihood.parameters import Builder, Spec, Term
from idfit.fitting.likelihood.priors import Priors
from idfit.fitting.settings import Parameter
from idfit.templates.axes import Array, axis_name, cell_bins, describe_bins, is_category
from idfit.templates.line_shapes.integrals import STEPS
from idfit.templates.line_shapes.learnt import BROAD, NARROW
from idfit.templates.line_shapes.shape import ShapeParameter
from idfit.utilities import cached_property, did_you_mean

Particle: TypeAlias = tuple[float, float]
"""The mass in GeV/c², and the size of the charge."""

_PER_CLASS = ("scale", "resolution", "offset", "delay")
"""The parameters of the gain, the start time and the width, of which each class has its own values."""

_UNLISTED = "(guest)"
"""The name under which the parameters of an unlisted particle are declared."""

LIGHT = 0.01
"""Below this mass, in GeV/c², a species sits on the plateau, far from all others in βγ."""


def _cosine_basis(x: Array, low: float, high: float) -> Array:
    """Evaluate a cosine basis for smooth functions of x between `low` and `high`: (*x.shape, modes).

    The amplitudes fall with the frequency, so that with standard normal coefficients the sum is a smooth
    random curve that varies by about 1 over a unit of x. The range is extended by 0.3 at either end, and the
    basis is constant beyond that.
    """
    span = high - low + 0.6
    n_modes = int(np.clip(3.5 * span, 2, 16))
    frequency = np.pi / span * np.arange(1, n_modes + 1)
    amplitude = np.sqrt(4 / span) / (1 + frequency**2 / 3)
    unique_x, inverse = np.unique(np.clip(x, low - 0.3, high + 0.3).ravel(), return_inverse=True)
    basis = amplitude * np.cos(frequency * (unique_x[:, None] - low + 0.3))
    return np.take(basis, inverse.reshape(np.shape(x)), axis=0)


def _saturating_basis(level: Array) -> Array:
    """Evaluate two functions of `level` = ln(dE/dx over its minimum) that rise from 0 to 1: (..., 2)."""
    return np.stack([level / (0.5 + level), np.tanh(level / 2) ** 2], axis=-1)


@dataclass(frozen=True, eq=False)
class Sum:
    """A peak position or a width as a function of the common parameters θ, at five momenta in each cell.

    With s = offset + Σ weight · θ over all terms, where a logged term has ln θ in place of θ, the value is s
    if `sign` is 0, and else sign · exp(s). `offset` is (cells, 5), and the weights of a term with m
    parameters are (cells, 5, m).
    """

    offset: Array
    terms: tuple[Term, ...]
    sign: Array | float

    def slot(self, builder: Builder, central: Array) -> int:
        """Add a slot for the quantity, with its terms averaged by the weights `central` (cells, 5)."""
        terms = [t._replace(weights=np.einsum("cf,cfm->cm", central, t.weights)) for t in self.terms]
        return builder.slot(*terms, offset=(self.offset * central).sum(1), sign=self.sign)

    @cached_property
    def _concatenated(self) -> tuple[Array, Array, Array]:
        """The parameter numbers (cells, m) and weights (cells, 5, m) of all terms, and the logged columns."""
        empty = Term(np.zeros((len(self.offset), 0), np.int64), np.zeros((*self.offset.shape, 0)))
        numbers, weights, logged = zip(empty, *self.terms, strict=True)
        is_logged = np.repeat(logged, [part.shape[1] for part in numbers])
        return np.concatenate(numbers, axis=1), np.concatenate(weights, axis=2), np.flatnonzero(is_logged)

    def slopes(self, common: Array) -> Array:
        """Return the derivatives of `across` with respect to the common parameters, (cells, 5, parameters).

        All cells must use the same parameters.
        """
        numbers_by_cell, weights, logged = self._concatenated
        numbers = numbers_by_cell[0]
        by_parameter = np.eye(len(common))[numbers]
        by_parameter[logged] /= common[numbers[logged], None]
        slopes = np.tensordot(weights, by_parameter, 1)
        return slopes * self.across(common)[..., None] if np.any(self.sign) else slopes

    def across(self, common: Array) -> Array:
        """Evaluate the quantity at the five momenta of each cell, (cells, 5), for these common parameters."""
        numbers, weights, logged = self._concatenated
        values = common.take(numbers)
        values[:, logged] = np.log(values[:, logged])
        total = self.offset + np.einsum("cfm,cm->cf", weights, values)
        if not np.any(self.sign):
            return total
        return np.reshape(self.sign, (-1, 1)) * np.exp(total.clip(max=200))


@dataclass(frozen=True, eq=False)
class Guest:
    """The peak and width of a particle that the model does not list.

    Their parameters are declared to a separate `builder`, so they do not enter the fit.
    """

    mean: Sum
    width: Sum
    builder: Builder

    def at(self, fitted: Mapping[str, float]) -> tuple[Array, Array]:
        """Evaluate the peak and the width for these values of the law's parameters, given by name."""
        common = self.builder.common_values(fitted)
        return self.mean.across(common), self.width.across(common)


class Terms:
    """Declares the parameters of a law to a builder, and returns the terms in which they occur.

    Attributes
    ----------
    p
        The momenta across each cell, (cells, 5).
    centre
        The central momentum of each cell, (cells, 1).
    particles
        The mass and charge of each species.
    sign
        −1 in cells whose signal is mirrored.
    """

    def __init__(
        self,
        momenta: Momenta,
        filled: Array,
        particles: Mapping[str, Particle],
        sign: Array,
        priors: Priors,
        builder: Builder,
        prefix: str,
        split: tuple[str, ...],
        given: Mapping[str, Parameter],
    ) -> None:
        """Prepare the terms of one signal.

        `filled` marks the cells that have tracks, and `prefix` starts the names of this signal's parameters.
        Each bin of the axes in `split` gets its own parameters. `given` holds the user's settings by
        parameter.
        """
        self.particles = particles
        self.sign = sign
        self.priors = priors
        self.builder = builder
        self.p = momenta.across
        self.centre = momenta.centre[:, None]
        self._prefix = prefix
        self._settings = given
        self._shape_slots: dict[tuple[str, str, str], int] = {}
        self._unlisted: dict[tuple[object, ...], Guest] = {}

        cells = momenta.cells
        bins = cell_bins(cells)
        others = {axis_name(axis, f"axis{i}"): i for i, axis in enumerate(cells) if i != momenta.axis}
        for name in split:
            if name not in others:
                raise FitError(
                    f"cannot split '{name}': it must be a cell axis, and not the momentum"
                    + did_you_mean(name, others)
                )
        # A slice is one combination of bins of the split axes. Without such axes there is one, with no label.
        split_axes = [others[name] for name in split]
        self._slice_labels = [""]
        self._slice_of_cell = np.zeros(len(self.p), dtype=int)
        if split_axes:
            slices, slice_of_cell = np.unique(bins[split_axes].T, axis=0, return_inverse=True)
            self._slice_of_cell = slice_of_cell.ravel()
            self._slice_labels = [
                ", ".join(describe_bins(cells[i], b, b) for i, b in zip(split_axes, row, strict=True))
                for row in slices
            ]

        # The remaining axes get small corrections. Each entry holds the name, the axis and each cell's bin.
        self._other_axes = [
            (name, cells[i], bins[i])
            for name, i in others.items()
            if i not in split_axes and cells[i].size > 1
        ]
        if momenta.is_signed:
            self._other_axes.append(("charge", bh.axis.IntCategory([-1, 1]), 1 - momenta.charge))

        filled_momenta = momenta.centre[filled]
        self._log_p_range = np.log([filled_momenta.min(), filled_momenta.max()])
        charge_over_mass = [charge / mass for mass, charge in particles.values() if mass > LIGHT] or [1.0]
        log_beta_gamma = self._log_p_range + np.log([min(charge_over_mass), max(charge_over_mass)])
        self._log_beta_gamma_range = np.maximum(log_beta_gamma, np.log([0.1, 0.2]))

    def guest(
        self,
        peak_and_width: Callable[[Terms, str, bool], tuple[Sum, Sum]],
        particle: tuple[Array | float, float],
        clustered: bool = False,
    ) -> Guest:
        """Apply a law's `peak_and_width` to a particle that is not listed, at the five momenta of each cell.

        For an array of masses, (masses,) or (cells, masses), the result is for each mass at the centre of the
        cell. It is cached, because every class of a joint fit asks for the same.
        """
        mass, charge = particle
        key = (peak_and_width, np.asarray(mass).tobytes(), charge, clustered)
        if key not in self._unlisted:
            terms = copy.copy(self)
            terms.builder = Builder(self.builder.order)
            terms.particles = {**self.particles, _UNLISTED: cast(Particle, particle)}
            if np.ndim(mass):
                terms.p = np.repeat(self.centre, np.shape(mass)[-1], axis=1)
            self._unlisted[key] = Guest(*peak_and_width(terms, _UNLISTED, clustered), terms.builder)
        return self._unlisted[key]

    @property
    def log_momentum(self) -> Array:
        """The ln p of each cell, measured from the middle of the fitted range: (cells, 1)."""
        return np.asarray(np.log(self.centre) - self._log_p_range.mean())

    def coefficient(self, key: str, size: float, weights: Array, species: str = "", family: str = "") -> Term:
        """Declare one parameter with a prior of width `size` around zero; `weights` is (cells, 1)."""
        name = self._full_name(key, species)
        full_family = self._prefix + family if family else ""
        spec = Spec(0.0, 20 * size, sigma=size, family=full_family, main=False)
        return Term(self._declare([name], spec), weights)

    def shared_slot(self, key: str, *terms: Term) -> int:
        """Return the slot for the sum of `terms`, which is made once for all species that use this key."""
        if (key, "", "") not in self._shape_slots:
            self._shape_slots[key, "", ""] = self.builder.slot(*terms)
        return self._shape_slots[key, "", ""]

    def spline_slots(self, name: str, variable: Array, tagged: bool) -> list[int]:
        """Return the slots of the spline amplitudes in the learnt shape of the species `name`.

        The broad amplitudes are linear in ln p and in `variable` (cells, 1), which is the law's
        `shape_variable`. They have an offset for each species, and more freedom if the species has `tagged`
        tracks. The narrow amplitudes are the same for all species.
        """
        priors = self.priors
        ones = np.ones((len(self.p), 1))
        log_p = self.log_momentum
        slots = []
        for key in BROAD:
            terms = [
                self.coefficient(key, priors["spline"], ones),
                self.coefficient(f"{key}_in_signal", priors["spline_in_signal"], variable),
                self.coefficient(f"{key}_in_p", priors["spline_in_p"], log_p),
                self.coefficient(f"{key}_offset", priors["spline_by_species"], ones, species=name),
            ]
            if tagged:
                size = priors["spline_tagged"]
                family = "spline of tagged tracks"
                terms.append(self.coefficient(f"{key}_tagged", size, ones, species=name, family=family))
                terms.append(self.coefficient(f"{key}_tagged_in_p", size, log_p, species=name, family=family))
            slots.append(self.builder.slot(*terms))
        for key in NARROW:
            slots.append(self.shared_slot(key, self.coefficient(key, priors["spline_detail"], ones)))
        return slots

    def _full_name(self, key: str, species: str) -> str:
        """Return a parameter's name in the fit, such as ``K.second.width``. `species` may be empty."""
        return f"{species}.{self._prefix}{key}" if species else self._prefix + key

    def _declare(self, names: list[str], spec: Spec) -> Array:
        """Declare common parameters once for each slice, and return their numbers by cell, (cells, names)."""
        numbers = np.array(
            [
                [self.builder.number(f"{name}[{label}]" if label else name, spec) for name in names]
                for label in self._slice_labels
            ]
        )
        return numbers[self._slice_of_cell]

    def named(
        self,
        key: str,
        spec: Spec,
        weight: Array | float,
        logged: bool = False,
        *,
        apart: bool = False,
        start: float | None = None,
    ) -> Term:
        """Declare a parameter of all species, and return the term `weight` × parameter.

        If `logged`, the term has the logarithm of the parameter. With `apart`, each class has its own value.
        The user's settings are applied to `spec`, but a `start` overrides the user's start value.
        """
        scope = "apart" if apart or key in _PER_CLASS else "shared"
        spec = replace(spec, scope=scope).given(self._settings.get(key), key)
        if start is not None:
            spec = replace(spec, start=start)
        weights = np.broadcast_to(weight, self.p.shape)[..., None]
        return Term(self._declare([self._prefix + key], spec), weights, logged)

    def series(
        self, key: str, family: str, size: float, basis: Array, species: str = "", walled: bool = False
    ) -> Term:
        """Declare a coefficient for each function of `basis` (..., functions), with a prior around zero.

        The width of the prior starts at `size`, and is estimated from the data for the whole `family`.
        """
        name = self._full_name(key, species)
        spec = Spec(0.0, 100 * size, sigma=size, family=self._prefix + family, main=False, walled=walled)
        return Term(self._declare([f"{name}.{m + 1}" for m in range(basis.shape[-1])], spec), basis)

    def corrections(self, name: str, key: str, prior: str, unit: Array) -> list[Term]:
        """Return the smooth corrections to the quantity `key`, "peak" or "width", of the species `name`.

        They are a constant for the species, a series in momentum for all species and one for this species,
        and a correction along each of the other cell axes. All are multiples of `unit` (cells, 5). The names
        of their priors start with `prior`.
        """
        size_in_p = self.priors[f"{prior}_in_p"]
        size_by_species = self.priors[f"{prior}_by_species"]
        size_by_axis = self.priors[f"{prior}_by_axis"]
        factor = Spec(
            start=1.0,
            ridge_width=1.0,
            low=0.1,
            centre=1.0,
            sigma=size_by_species,
            family=f"{self._prefix}{key} by species",
            walled=True,
        )
        factor_numbers = self._declare([f"{name}.{self._prefix}{key}_factor"], factor)
        terms = [Term(factor_numbers, unit[..., None], logged=True)]
        if self._log_p_range[1] > self._log_p_range[0]:
            basis = _cosine_basis(np.log(self.p), *self._log_p_range) * unit[..., None]
            terms += self.in_momentum(key, size_in_p, unit)
            family = f"{key} by species in p"
            terms.append(
                self.series(f"{key}_in_p", family, size_by_species, basis, species=name, walled=True)
            )
        return terms + self._along_other_axes(key, size_by_axis, unit)

    def _along_other_axes(self, key: str, size: float, unit: Array) -> list[Term]:
        """Return a correction for each cell axis that is neither the momentum nor split.

        Each bin has its own parameter, except on a continuous axis of over 100 bins, which gets a cosine
        series.
        """
        terms = []
        for label, axis, bins in self._other_axes:
            spec = Spec(0.0, 100 * size, sigma=size, family=f"{self._prefix}{key} by {label}", main=False)
            if axis.size > 100 and not is_category(axis):
                basis = _cosine_basis(4 * bins / axis.size, 0, 4)
                names = [f"{self._prefix}{key}_in_{label}.{m + 1}" for m in range(basis.shape[-1])]
                numbers = np.tile([self.builder.number(name, spec) for name in names], (len(bins), 1))
                terms.append(Term(numbers, basis[:, None, :] * unit[..., None]))
            else:
                names = [f"{self._prefix}{key}_at[{label} bin {b}]" for b in range(axis.size)]
                numbers = np.array([self.builder.number(name, spec) for name in names])
                terms.append(Term(numbers[bins, None], unit[..., None]))
        return terms

    def in_momentum(self, key: str, size: float, unit: Array) -> list[Term]:
        """Return the correction in ln p that all species share. It is empty if there is only one momentum."""
        if self._log_p_range[1] == self._log_p_range[0]:
            return []
        basis = _cosine_basis(np.log(self.p), *self._log_p_range) * unit[..., None]
        return [self.series(f"{key}_in_p", f"{key} in p", size, basis)]

    def in_signal(self, key: str, size: float, level: Array) -> Term:
        """Return the correction in `level` = ln(dE/dx over its minimum) that all species share."""
        return self.series(f"{key}_in_signal", f"{key} in signal", size, _saturating_basis(level.clip(0)))

    def in_speed(self, particle: Particle, key: str, size: float, unit: Array | float = 1.0) -> list[Term]:
        """Return the correction in ln βγ that all species share. It is empty for a mass below `LIGHT`."""
        mass, charge = particle
        if np.max(mass) <= LIGHT:
            return []
        basis = (
            _cosine_basis(np.log(self.p * charge / mass), *self._log_beta_gamma_range)
            * np.asarray(unit)[..., None]
        )
        return [self.series(f"{key}_in_βγ", f"{key} in βγ", size, basis, walled=key == "width")]

    def shape_slot(
        self,
        name: str,
        key: str,
        usual: ShapeParameter,
        label: str,
        setting: Parameter | None,
        tagged: bool,
        starts: Mapping[str, float],
        level: Array | None,
    ) -> int:
        """Return the slot of the shape parameter `key` for the species `name`.

        The parameter `label` is common to all cells. If the shape lets it differ between species and the user
        has no `setting` for it, each species gets a small offset. It may then also change with momentum if
        the species has `tagged` tracks, or else with the ionisation `level` (cells, 5). `usual` is the
        shape's own description of the parameter, and `starts` holds start values from an earlier fit.
        """
        start = starts.get(f"{name}.{key}", starts.get(key, usual.start))
        sigma = self.priors["shape"] * usual.usual
        spec = Spec(
            start,
            ridge_width=10 * usual.usual,
            low=usual.low,
            high=usual.high,
            centre=usual.start,
            sigma=sigma,
        )
        if setting is not None and not setting.start_only:
            spec = replace(spec, sigma=np.inf)
        ones = np.ones((len(self.p), 1))
        terms = [Term(self._declare([label], spec.given(setting, label)), ones)]
        differs_by_species = setting is None and usual.by_species
        if differs_by_species:
            sigma = self.priors["shape_by_species"] * usual.usual
            offset = Spec(0.0, usual.usual, sigma=sigma, family=self._prefix + key, main=False, walled=True)
            terms.append(Term(self._declare([f"{name}.{self._prefix}{key}_offset"], offset), ones))
            if level is not None and not tagged:
                # The ionisation is rounded to `STEPS` values, because each value of a shape needs a table.
                step = np.rint(np.sqrt(level[:, 2].clip(0, 3) / 3) * (STEPS - 1))
                rounded_level = 3 * (step / (STEPS - 1)) ** 2
                terms.append(self.in_signal(key, self.priors["shape_in_signal"] * usual.usual, rounded_level))
            if tagged and self._log_p_range[1] > self._log_p_range[0]:
                sigma = self.priors["shape_in_p"] * usual.usual
                basis = self._stepped_momentum_basis()
                terms.append(self.series(f"{key}_in_p", f"{key} in p", sigma, basis, species=name))
        # Species with the very same quantity share its slot, which saves much of the work of a fit.
        slot_key = (key, label, name if differs_by_species else "")
        if slot_key not in self._shape_slots:
            self._shape_slots[slot_key] = self.builder.slot(*terms)
        return self._shape_slots[slot_key]

    def _stepped_momentum_basis(self) -> Array:
        """Evaluate the cosine basis at ln p rounded to `STEPS` values: (cells, modes).

        The rounding saves time, because each value of a shape parameter needs its own table.
        """
        low, high = self._log_p_range
        step = (high - low) / STEPS
        index = np.floor((np.log(self.p[:, 2]) - low) / step).clip(0, STEPS - 1)
        return _cosine_basis(low + (index + 0.5) * step, low, high)

    def impurity(self, label: str) -> Term:
        """Declare the contamination of a calibration sample: a share that is piecewise linear in ln p."""
        n_knots = int(np.clip(np.ceil(3 * np.ptp(self._log_p_range)) + 1, 1, 8))
        knots = np.linspace(self._log_p_range[0], self._log_p_range[1], n_knots)
        basis = np.stack([np.interp(np.log(self.p[:, 2]), knots, row) for row in np.eye(n_knots)], axis=1)
        spec = Spec(0.005, ridge_width=1.0, low=0.0, high=1.0, sigma=self.priors["impurity"])
        return Term(self._declare([f"{label}.{m + 1}" for m in range(n_knots)], spec), basis)
