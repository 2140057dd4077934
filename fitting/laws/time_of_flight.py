"""The laws of a time of flight."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import ClassVar, Self

import numpy as np

from idfit.fitting.laws.base import ODD_UNIT, Anchor, Law, Trial, distinct
from idfit.fitting.laws.terms import Particle, Sum, Terms
from idfit.fitting.likelihood.parameters import Spec, Term
from idfit.templates.axes import Array
from idfit.templates.modes import Drift


def variance_parts(square: Array | float, p: Array) -> Array:
    """The terms of the variance of m²: timing, scattering, curvature, scale and a constant."""
    parts = (p**2 * (square + p**2), square**3 / p**2, square**2 * p**2, square**2, 1.0)
    return np.stack(np.broadcast_arrays(*parts), axis=-1)


def variance_mix(parts: Array, widths: Array) -> Array:
    """The non-negative coefficients of the parts (momenta, species, m) that come nearest to these widths."""
    parts = (parts / widths[..., None] ** 2).reshape(widths.size, -1)
    mix = 1 / (parts.shape[1] * parts.mean(0))
    least = 0.003 * mix
    for _ in range(200):
        mix *= (parts.T @ (1 / (parts @ mix))) / parts.sum(0)
    return np.maximum(mix, least)


@dataclass(frozen=True, eq=False)
class MassSquared(Law):
    """m²/z² times `scale`. `variances` are the coefficients of `variance_parts`, in units of the scale."""

    name = "mass-squared"
    quantity = "m²"
    time_of_flight = True

    variances: Array = field(default_factory=lambda: np.ones(5))

    def trials(
        self, p: Array, masses: Array, charges: Array, anchors: Sequence[Anchor], bin_width: float
    ) -> list[Trial]:
        squares = (masses / charges) ** 2
        heavy = squares[squares > 0.005] if squares.max() > 0.005 else squares
        scales = np.concatenate([anchor.mean / heavy for anchor in anchors])
        parts, trials = variance_parts(squares, p[:, None]), []
        for scale in [1.0, 1e6, *distinct(scales, 0.03)]:
            for timing, relative, constant in [
                *itertools.product((0.005, 0.012, 0.03, 0.07, 0.16), (0.02, 0.06), (0.0,)),
                *itertools.product((0.0,), (0.03,), (0.01, 0.03)),
            ]:
                variance = parts @ np.square([timing, 0, 0, relative, max(constant, 0.002)])
                mean = np.broadcast_to(scale * squares, variance.shape)
                width = np.hypot(scale * np.sqrt(variance), bin_width / 3)
                trials.append(Trial(mean, width, 0.015 * mean, replace(self, scale=scale).unit_cost()))
        return trials

    def through(self, p: Array, masses: Array, charges: Array, mean: Array, width: Array) -> Self:
        squares = (masses / charges) ** 2
        scale = np.abs(np.median(mean, axis=0)).sum() / squares.sum()
        variances = variance_mix(variance_parts(squares, p[:, None]), width / scale)
        return replace(self, scale=float(scale), variances=variances)

    def finest_detail(self, anchors: Sequence[Anchor]) -> tuple[float, float]:
        return super().finest_detail(anchors)[0], 0.02

    def shape_variable(self, p: Array, particle: Particle) -> Array:
        """The share of the variance that does not come from the timing."""
        parts = variance_parts((particle[0] / particle[1]) ** 2, p) * self.variances
        return np.asarray(parts[..., 1:4].sum(-1) / parts.sum(-1))

    def unit_cost(self) -> float:
        return 0.0 if min(abs(np.log(self.scale)), abs(np.log(self.scale / 1e6))) < 0.3 else ODD_UNIT

    def peak_and_width(self, terms: Terms, species: str, clustered: bool) -> tuple[Sum, Sum]:
        widening = self.width_terms(terms, species)
        (mass, charge), unit, p, priors = terms.particles[species], self.scale, terms.p, terms.priors
        square = (mass / charge) ** 2
        parts = variance_parts(square, p) * self.variances
        width = unit * np.sqrt(parts.sum(-1))
        peak = (
            terms.named("scale", self.scale_spec_near((1.0, 1e6), priors["mass_scale"]), square),
            terms.named("offset", Spec(0.0, unit, sigma=priors["mass_offset"] * unit), 1.0),
            terms.named("delay", Spec(0.0, 1.0, sigma=priors["delay"]), unit * p * np.sqrt(p**2 + square)),
            *terms.in_speed((mass, charge), "peak", priors["flight_in_speed"], unit * square),
            *terms.corrections(species, "peak", "flight", width),
        )
        shares = parts / parts.sum(-1, keepdims=True)
        mix = terms.series("width_mix", "width mix", priors["width_mix"], shares, walled=True)
        return Sum(np.zeros_like(p), peak, 0.0), Sum(np.log(width), (*widening, mix), 1.0)

    def drift(self, p: Array) -> Drift:
        return Drift("start time", 4 * self.scale * np.stack([self.scale * p**4, p**2, 0 * p], axis=1), True)


def inverse_beta(p: Array, mass: Array | float) -> Array:
    """1/β at the rigidity p, for m/z."""
    return np.sqrt(1 + (mass / p) ** 2)


def _timing_parts(p: Array, inverse: Array) -> Array:
    """The terms of the variance of 1/β: timing, path, scattering, curvature and momentum scale."""
    by_momentum = (inverse - 1 / inverse) ** 2
    parts = (1.0, 1 / p**2, by_momentum * inverse**2, by_momentum * p**2, by_momentum)
    return np.stack(np.broadcast_arrays(*parts), axis=-1) + 1e-12


@dataclass(frozen=True, eq=False)
class InverseBeta(Law):
    """1/β times `scale`, and the base of every signal that is a function of it at each momentum."""

    name = "inverse-beta"
    quantity = "1/β"
    units: ClassVar[tuple[float, ...]] = (1.0,)
    time_of_flight = True

    variances: Array = field(default_factory=lambda: np.ones(5))

    def signal(self, p: Array, inverse: Array) -> tuple[Array, Array]:
        """The signal at a scale of 1, and its derivative by 1/β."""
        return inverse, np.ones_like(inverse)

    def further_terms(self, terms: Terms, curve: Array) -> list[Term]:
        return []

    def trials(
        self, p: Array, masses: Array, charges: Array, anchors: Sequence[Anchor], bin_width: float
    ) -> list[Trial]:
        inverse = inverse_beta(p[:, None], masses / charges)
        (curve, slope), parts = self.signal(p[:, None], inverse), _timing_parts(p[:, None], inverse)
        found = [a.mean / np.interp(a.momentum, p, band) for a in anchors if a.tallest for band in curve.T]
        trials = []
        for scale in [1.0, *distinct(np.array(found), 0.004)]:
            for timing, relative in itertools.product((0.003, 0.006, 0.012, 0.025, 0.05), (0.01, 0.03)):
                width = scale * np.abs(slope) * np.sqrt(parts @ np.square([timing, 0, 0, 0, relative]))
                error = 0.01 * scale * slope * (inverse - 1)
                cost = replace(self, scale=scale).unit_cost()
                trials.append(Trial(scale * curve, np.hypot(width, bin_width / 3), error, cost))
        return trials

    def through(self, p: Array, masses: Array, charges: Array, mean: Array, width: Array) -> Self:
        inverse = inverse_beta(p[:, None], masses / charges)
        curve, slope = self.signal(p[:, None], inverse)
        clear = np.abs(curve) > 1e-9
        scale = abs(float(np.median(mean[clear] / curve[clear]))) if clear.any() else 100.0
        variances = variance_mix(_timing_parts(p[:, None], inverse), width / np.abs(scale * slope))
        return replace(self, scale=scale, variances=variances)

    def shape_variable(self, p: Array, particle: Particle) -> Array:
        """The share of the variance that comes from the momentum."""
        parts = _timing_parts(p, inverse_beta(p, particle[0] / particle[1])) * self.variances
        return np.asarray(parts[..., 2:].sum(-1) / parts.sum(-1))

    def allows(self, width: float) -> bool:
        return width < 0.1

    def unit_cost(self) -> float:
        return 0.0 if abs(np.log(self.scale)) < 0.03 else ODD_UNIT

    def unphysical(self, edges: Array) -> Array:
        return (edges[:-1] <= 0) & (edges[1:] < 0.5 * self.scale)

    def peak_and_width(self, terms: Terms, species: str, clustered: bool) -> tuple[Sum, Sum]:
        widening = self.width_terms(terms, species)
        (mass, charge), p, priors = terms.particles[species], terms.p, terms.priors
        inverse = inverse_beta(p, mass / charge)
        (curve, slope), parts = self.signal(p, inverse), _timing_parts(p, inverse) * self.variances
        # A relative change of m² moves 1/β by half of (1/β − β).
        slope, by_mass = self.scale * slope, (inverse - 1 / inverse) / 2
        width = np.abs(slope) * np.sqrt(parts.sum(-1))
        peak = (
            terms.named("scale", self.scale_spec_near(self.units, priors["speed_scale"]), curve),
            terms.named("delay", Spec(0.0, 1.0, sigma=priors["delay"]), slope / 2),
            terms.named("mass_scale", Spec(0.0, 1.0, sigma=priors["mass_scale"]), slope * by_mass),
            *terms.in_speed((mass, charge), "peak", priors["flight_in_speed"], slope * by_mass),
            *terms.corrections(species, "peak", "flight", width),
            *self.further_terms(terms, curve),
        )
        shares = parts / parts.sum(-1, keepdims=True)
        mix = terms.series("width_mix", "width mix", priors["width_mix"], shares, walled=True)
        return Sum(np.zeros_like(p), peak, 0.0), Sum(np.log(width), (*widening, mix), 1.0)

    def drift(self, p: Array) -> Drift:
        return Drift("start time", np.array([[self.scale, 0.0, 0.0]]))


@dataclass(frozen=True, eq=False)
class Beta(InverseBeta):
    """β times `scale`."""

    name = "beta"
    quantity = "β"
    mirror = -1.0

    def signal(self, p: Array, inverse: Array) -> tuple[Array, Array]:
        return 1 / inverse, -1 / inverse**2

    def drift(self, p: Array) -> Drift:
        return Drift("start time", np.array([[0.0, 0.0, -1 / self.scale]]))
