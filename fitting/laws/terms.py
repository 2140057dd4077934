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
"""Mass in GeV/c², and the size of the charge."""

_APART = ("scale", "resolution", "offset", "delay")
"""The gain or start time, and the width, which each class has for itself."""

_GUEST = "(guest)"
LIGHT = 0.01
"""Below this mass a species sits on the plateau, far from all others in βγ."""


def _cosines(x: Array, low: float, high: float) -> Array:
    """A basis whose sum, with unit coefficients, is a smooth random curve of size 1 over about an e-fold."""
    span = high - low + 0.6
    frequency = np.pi / span * np.arange(1, int(np.clip(3.5 * span, 2, 16)) + 1)
    size = np.sqrt(4 / span) / (1 + frequency**2 / 3)
    distinct, place = np.unique(np.clip(x, low - 0.3, high + 0.3).ravel(), return_inverse=True)
    return np.take(
        size * np.cos(frequency * (distinct[:, None] - low + 0.3)), place.reshape(np.shape(x)), axis=0
    )


def _saturating(level: Array) -> Array:
    """A basis in ln(dE/dx over its minimum) that starts at zero and levels off."""
    return np.stack([level / (0.5 + level), np.tanh(level / 2) ** 2], axis=-1)


@dataclass(frozen=True, eq=False)
class Sum:
    """A constant and terms, at each of the five momenta of every cell: (cells, 5) and (cells, 5, m)."""

    offset: Array
    terms: tuple[Term, ...]
    sign: Array | float

    def slot(self, builder: Builder, central: Array) -> int:
        """The slot of the cell's own value, which the weights `central` (cells, 5) make."""
        terms = [t._replace(weights=np.einsum("cf,cfm->cm", central, t.weights)) for t in self.terms]
        return builder.slot(*terms, offset=(self.offset * central).sum(1), sign=self.sign)

    @cached_property
    def _joined(self) -> tuple[Array, Array, Array]:
        """The numbers and weights of all terms side by side, and which of them are logged."""
        nothing = Term(np.zeros((len(self.offset), 0), np.int64), np.zeros((*self.offset.shape, 0)))
        numbers, weights, logged = zip(nothing, *self.terms, strict=True)
        flags = np.repeat(logged, [part.shape[1] for part in numbers])
        return np.concatenate(numbers, axis=1), np.concatenate(weights, axis=2), np.flatnonzero(flags)

    def slopes(self, common: Array) -> Array:
        """The derivatives of `across`, (cells, 5, common parameters), if all cells use the same ones."""
        (numbers, *_), weights, logged = self._joined
        by_parameter = np.eye(len(common))[numbers]
        by_parameter[logged] /= common[numbers[logged], None]
        slopes = np.tensordot(weights, by_parameter, 1)
        return slopes * self.across(common)[..., None] if np.any(self.sign) else slopes

    def across(self, common: Array) -> Array:
        """The value at the five momenta, for these values of the common parameters."""
        numbers, weights, logged = self._joined
        values = common.take(numbers)
        values[:, logged] = np.log(values[:, logged])
        total = self.offset + np.einsum("cfm,cm->cf", weights, values)
        return np.reshape(self.sign, (-1, 1)) * np.exp(total.clip(max=200)) if np.any(self.sign) else total


@dataclass(frozen=True, eq=False)
class Guest:
    """The peak and width of a particle that is not listed, and the scratch builder of their parameters."""

    mean: Sum
    width: Sum
    builder: Builder

    def at(self, fitted: Mapping[str, float]) -> tuple[Array, Array]:
        """Peak and width for these values of the law's parameters."""
        common = self.builder.common_values(fitted)
        return self.mean.across(common), self.width.across(common)


class Terms:
    """Declares the parameters of a law to a builder.

    Attributes
    ----------
    p
        The momenta across each cell, (cells, 5).
    particles
        Mass and charge of each species.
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
        self.particles, self.sign, self.priors = particles, sign, priors
        self.builder, self._prefix, self._given = builder, prefix, given
        self._shape_slots: dict[tuple[str, str, str], int] = {}
        self._guests: dict[tuple[object, ...], Guest] = {}
        self.p, self.centre = momenta.across, momenta.centre[:, None]
        cells, bins = momenta.cells, cell_bins(momenta.cells)
        others = {axis_name(a, f"axis{i}"): i for i, a in enumerate(cells) if i != momenta.axis}
        for name in split:
            if name not in others:
                raise FitError(
                    f"cannot split '{name}': it must be a cell axis, and not the momentum"
                    + did_you_mean(name, others)
                )
        apart = [others[name] for name in split]
        self._slice: Array | None
        slices, self._slice = np.unique(bins[apart].T, axis=0, return_inverse=True) if apart else ([()], None)
        self._labels = [
            ", ".join(describe_bins(cells[i], b, b) for i, b in zip(apart, row, strict=True))
            for row in slices
        ]
        self._shared = [
            (name, cells[i], bins[i]) for name, i in others.items() if i not in apart and cells[i].size > 1
        ]
        if momenta.is_signed:
            self._shared.append(("charge", bh.axis.IntCategory([-1, 1]), 1 - momenta.charge))
        known = momenta.centre[filled]
        self._span = np.log([known.min(), known.max()])
        ratios = [charge / mass for mass, charge in particles.values() if mass > LIGHT] or [1.0]
        self._speeds = np.maximum(self._span + np.log([min(ratios), max(ratios)]), np.log([0.1, 0.2]))

    def guest(
        self,
        peak_and_width: Callable[[Terms, str, bool], tuple[Sum, Sum]],
        particle: tuple[Array | float, float],
        clustered: bool = False,
    ) -> Guest:
        """What a law says of a particle that is not listed, at the five momenta of each cell.

        For an array of masses, (masses,) or (cells, masses), it is that of each at the centre of the cell.
        The outcome is kept, since every class of a joint fit asks for the same.
        """
        mass, charge = particle
        key = (peak_and_width, np.asarray(mass).tobytes(), charge, clustered)
        if key not in self._guests:
            terms = copy.copy(self)
            terms.builder = Builder(self.builder.order)
            terms.particles = {**self.particles, _GUEST: cast(Particle, particle)}
            if np.ndim(mass):
                terms.p = np.repeat(self.centre, np.shape(mass)[-1], axis=1)
            self._guests[key] = Guest(*peak_and_width(terms, _GUEST, clustered), terms.builder)
        return self._guests[key]

    @property
    def log_momentum(self) -> Array:
        """ln p of each cell, less the middle of the fitted range: (cells, 1)."""
        return np.asarray(np.log(self.centre) - self._span.mean())

    def coefficient(self, key: str, size: float, weights: Array, species: str = "", family: str = "") -> Term:
        """A parameter that is constrained to zero within `size`, times its `weights` (cells, 1)."""
        name = f"{species}." * bool(species) + self._prefix + key
        spec = Spec(0.0, 20 * size, sigma=size, family=family and self._prefix + family, main=False)
        return Term(self._declare([name], spec), weights)

    def shared_slot(self, key: str, *terms: Term) -> int:
        """One slot for all species that ask for it by this key."""
        if (key, "", "") not in self._shape_slots:
            self._shape_slots[key, "", ""] = self.builder.slot(*terms)
        return self._shape_slots[key, "", ""]

    def spline_slots(self, name: str, variable: Array, tagged: bool) -> list[int]:
        """The amplitudes of the learnt shape of one species. `variable` (cells, 1) is the law's own."""
        priors, ones, along = self.priors, np.ones((len(self.p), 1)), self.log_momentum
        slots = []
        for key in BROAD:
            terms = [
                self.coefficient(key, priors["spline"], ones),
                self.coefficient(f"{key}_in_signal", priors["spline_in_signal"], variable),
                self.coefficient(f"{key}_in_p", priors["spline_in_p"], along),
                self.coefficient(f"{key}_offset", priors["spline_by_species"], ones, name),
            ]
            if tagged:
                size, family = priors["spline_tagged"], "spline of tagged tracks"
                terms.append(self.coefficient(f"{key}_tagged", size, ones, name, family))
                terms.append(self.coefficient(f"{key}_tagged_in_p", size, along, name, family))
            slots.append(self.builder.slot(*terms))
        for key in NARROW:
            slots.append(self.shared_slot(key, self.coefficient(key, priors["spline_detail"], ones)))
        return slots

    def _declare(self, names: list[str], spec: Spec) -> Array:
        """The numbers of common parameters, (cells, names); each slice of the split axes has its own."""
        numbers = np.array(
            [
                [self.builder.number(f"{name}[{label}]" if label else name, spec) for name in names]
                for label in self._labels
            ]
        )
        return numbers[np.zeros(len(self.p), dtype=int) if self._slice is None else self._slice.ravel()]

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
        """A parameter of all species times `weight`; if `logged`, its logarithm.

        With `apart`, each class has its own. A `start` has taken the user's into account already.
        """
        spec = replace(spec, scope="apart" if apart or key in _APART else "shared").given(
            self._given.get(key), key
        )
        if start is not None:
            spec = replace(spec, start=start)
        weights = np.broadcast_to(weight, self.p.shape)[..., None]
        return Term(self._declare([self._prefix + key], spec), weights, logged)

    def series(
        self, key: str, family: str, size: float, basis: Array, species: str = "", walled: bool = False
    ) -> Term:
        """Coefficients of a basis, constrained to zero by a size that their family shares."""
        name = f"{species}." * bool(species) + self._prefix + key
        spec = Spec(0.0, 100 * size, sigma=size, family=self._prefix + family, main=False, walled=walled)
        return Term(self._declare([f"{name}.{m + 1}" for m in range(basis.shape[-1])], spec), basis)

    def corrections(self, name: str, key: str, prior: str, unit: Array) -> list[Term]:
        """Those in momentum and along the shared axes, with the priors whose names start with `prior`."""
        sizes, terms = [self.priors[f"{prior}_{kind}"] for kind in ("in_p", "by_species", "by_axis")], []
        level = Spec(
            1.0,
            1.0,
            low=0.1,
            centre=1.0,
            sigma=sizes[1],
            family=f"{self._prefix}{key} by species",
            walled=True,
        )
        terms.append(
            Term(self._declare([f"{name}.{self._prefix}{key}_factor"], level), unit[..., None], True)
        )
        if self._span[1] > self._span[0]:
            basis = _cosines(np.log(self.p), *self._span) * unit[..., None]
            terms += self.in_momentum(key, sizes[0], unit)
            terms.append(self.series(f"{key}_in_p", f"{key} by species in p", sizes[1], basis, name, True))
        for axis_label, axis, bins in self._shared:
            family = f"{self._prefix}{key} by {axis_label}"
            spec = Spec(0.0, 100 * sizes[2], sigma=sizes[2], family=family, main=False)
            if axis.size > 100 and not is_category(axis):
                basis = _cosines(4 * bins / axis.size, 0, 4)
                names = [f"{self._prefix}{key}_in_{axis_label}.{m + 1}" for m in range(basis.shape[-1])]
                numbers = np.tile([self.builder.number(n, spec) for n in names], (len(bins), 1))
                terms.append(Term(numbers, basis[:, None, :] * unit[..., None]))
            else:
                names = [f"{self._prefix}{key}_at[{axis_label} bin {b}]" for b in range(axis.size)]
                numbers = np.array([self.builder.number(n, spec) for n in names])
                terms.append(Term(numbers[bins, None], unit[..., None]))
        return terms

    def in_momentum(self, key: str, size: float, unit: Array) -> list[Term]:
        """A correction that all species share as a function of momentum."""
        if self._span[1] == self._span[0]:
            return []
        basis = _cosines(np.log(self.p), *self._span) * unit[..., None]
        return [self.series(f"{key}_in_p", f"{key} in p", size, basis)]

    def in_signal(self, key: str, size: float, level: Array) -> Term:
        """A correction that all species share as a function of ln(dE/dx over its minimum)."""
        return self.series(f"{key}_in_signal", f"{key} in signal", size, _saturating(level.clip(0)))

    def in_speed(self, particle: Particle, key: str, size: float, unit: Array | float = 1.0) -> list[Term]:
        """A correction that all species share as a function of βγ."""
        mass, charge = particle
        if np.max(mass) <= LIGHT:
            return []
        basis = _cosines(np.log(self.p * charge / mass), *self._speeds) * np.asarray(unit)[..., None]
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
        """A shape parameter: common, with small differences between species unless the user has set it.

        Tagged tracks also show how it changes with momentum.
        """
        start = starts.get(f"{name}.{key}", starts.get(key, usual.start))
        sigma = self.priors["shape"] * usual.usual
        spec = Spec(start, 10 * usual.usual, usual.low, usual.high, centre=usual.start, sigma=sigma)
        if setting is not None and not setting.start_only:
            spec = replace(spec, sigma=np.inf)
        ones, varies = np.ones((len(self.p), 1)), self._span[1] > self._span[0]
        terms = [Term(self._declare([label], spec.given(setting, label)), ones)]
        personal = False
        if setting is None and usual.by_species:
            sigma, personal = self.priors["shape_by_species"] * usual.usual, True
            offset = Spec(0.0, usual.usual, sigma=sigma, family=self._prefix + key, main=False, walled=True)
            terms.append(Term(self._declare([f"{name}.{self._prefix}{key}_offset"], offset), ones))
            if level is not None and not tagged:
                steps = 3 * (np.rint(np.sqrt(level[:, 2].clip(0, 3) / 3) * (STEPS - 1)) / (STEPS - 1)) ** 2
                terms.append(self.in_signal(key, self.priors["shape_in_signal"] * usual.usual, steps))
            if tagged and varies:
                sigma = self.priors["shape_in_p"] * usual.usual
                terms.append(self.series(f"{key}_in_p", f"{key} in p", sigma, self._steps(), name))
        # Species with the very same quantity share its slot, which saves much of the work of a fit.
        identity = (key, label, name * personal)
        if identity not in self._shape_slots:
            self._shape_slots[identity] = self.builder.slot(*terms)
        return self._shape_slots[identity]

    def _steps(self) -> Array:
        """A smooth basis in momentum that changes in steps, as each value of a shape costs a table."""
        low, step = self._span[0], np.ptp(self._span) / STEPS
        index = np.floor((np.log(self.p[:, 2]) - low) / step).clip(0, STEPS - 1)
        return _cosines(low + (index + 0.5) * step, low, self._span[1])

    def impurity(self, label: str) -> Term:
        """A share of contamination: straight lines in ln p between a few values, none negative."""
        count = int(np.clip(np.ceil(3 * np.ptp(self._span)) + 1, 1, 8))
        knots = np.linspace(self._span[0], self._span[1], count)
        basis = np.stack([np.interp(np.log(self.p[:, 2]), knots, row) for row in np.eye(count)], axis=1)
        spec = Spec(0.005, 1.0, 0.0, 1.0, sigma=self.priors["impurity"])
        return Term(self._declare([f"{label}.{m + 1}" for m in range(count)], spec), basis)
