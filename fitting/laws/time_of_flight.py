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
    """Return the terms of the variance of m², (..., 5), for `square` = m² and the momentum `p`.

    They come from the timing, multiple scattering, the curvature, the momentum scale and a constant:

        p²(m² + p²),   m⁶/p²,   m⁴p²,   m⁴,   1
    """
    parts = (p**2 * (square + p**2), square**3 / p**2, square**2 * p**2, square**2, 1.0)
    return np.stack(np.broadcast_arrays(*parts), axis=-1)


def variance_mix(parts: Array, widths: Array) -> Array:
    """Find the positive coefficients c, (terms,), for which `parts` @ c best matches `widths`².

    `parts` is (momenta, species, terms) and `widths` is (momenta, species). The multiplicative updates of
    Richardson and Lucy keep c positive, and a floor keeps every term available to the later fit.
    """
    relative = (parts / widths[..., None] ** 2).reshape(widths.size, -1)
    coefficients = 1 / (relative.shape[1] * relative.mean(0))
    floor = 0.003 * coefficients
    for _ in range(200):
        coefficients *= (relative.T @ (1 / (relative @ coefficients))) / relative.sum(0)
    return np.maximum(coefficients, floor)


@dataclass(frozen=True, eq=False)
class MassSquared(Law):
    """The law of the squared mass: the peak is `scale` × m²/z².

    `variances` are the coefficients of `variance_parts`, for the signal divided by `scale`.
    """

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
        parts = variance_parts(squares, p[:, None])
        # The resolution grows with momentum as that of a time of flight does, or else is nearly constant.
        resolutions = [
            *itertools.product((0.005, 0.012, 0.03, 0.07, 0.16), (0.02, 0.06), (0.0,)),
            *itertools.product((0.0,), (0.03,), (0.01, 0.03)),
        ]
        trials = []
        for scale in [1.0, 1e6, *distinct(scales, 0.03)]:  # The first two are for GeV² and MeV².
            for timing, relative, constant in resolutions:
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
        """Return the share of the variance that comes from the measurement of the momentum."""
        mass, charge = particle
        parts = variance_parts((mass / charge) ** 2, p) * self.variances
        return np.asarray(parts[..., 1:4].sum(-1) / parts.sum(-1))

    def unit_cost(self) -> float:
        from_usual_unit = min(abs(np.log(self.scale)), abs(np.log(self.scale / 1e6)))
        return 0.0 if from_usual_unit < 0.3 else ODD_UNIT

    def peak_and_width(self, terms: Terms, species: str, clustered: bool) -> tuple[Sum, Sum]:
        log_width = self.width_terms(terms, species)
        mass, charge = terms.particles[species]
        unit = self.scale
        p = terms.p
        priors = terms.priors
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
        width_mix = terms.series("width_mix", "width mix", priors["width_mix"], shares, walled=True)
        return Sum(np.zeros_like(p), peak, sign=0.0), Sum(np.log(width), (*log_width, width_mix), sign=1.0)

    def drift(self, p: Array) -> Drift:
        # A shift of 1/β moves the signal x at the rate v, with v² = 4·scale·(scale·p⁴ + p²·x).
        polynomial = 4 * self.scale * np.stack([self.scale * p**4, p**2, 0 * p], axis=1)
        return Drift("start time", polynomial, root=True)


def inverse_beta(p: Array, mass: Array | float) -> Array:
    """Return 1/β for the rigidity `p` and `mass` = m/z."""
    return np.sqrt(1 + (mass / p) ** 2)


def _inverse_beta_variance_parts(p: Array, inverse: Array) -> Array:
    """Return the terms of the variance of 1/β, (..., 5), at `inverse` = 1/β.

    They come from the timing, the path length, multiple scattering, the curvature and the momentum scale.
    """
    by_momentum = (inverse - 1 / inverse) ** 2
    parts = (1.0, 1 / p**2, by_momentum * inverse**2, by_momentum * p**2, by_momentum)
    return np.stack(np.broadcast_arrays(*parts), axis=-1) + 1e-12


@dataclass(frozen=True, eq=False)
class InverseBeta(Law):
    """The law of 1/β: the peak is `scale` × 1/β.

    It is also the base class for any signal that is a function of 1/β and the momentum. `variances` are the
    coefficients of the five terms in the variance of 1/β.
    """

    name = "inverse-beta"
    quantity = "1/β"
    units: ClassVar[tuple[float, ...]] = (1.0,)
    """The usual values of `scale`."""
    time_of_flight = True

    variances: Array = field(default_factory=lambda: np.ones(5))

    def signal(self, p: Array, inverse: Array) -> tuple[Array, Array]:
        """Return the signal at `inverse` = 1/β for a scale of 1, and its derivative with respect to 1/β."""
        return inverse, np.ones_like(inverse)

    def further_terms(self, terms: Terms, curve: Array) -> list[Term]:
        """Return any terms that a subclass adds to the peak. `curve` is the signal for a scale of 1."""
        return []

    def trials(
        self, p: Array, masses: Array, charges: Array, anchors: Sequence[Anchor], bin_width: float
    ) -> list[Trial]:
        inverse = inverse_beta(p[:, None], masses / charges)
        curve, slope = self.signal(p[:, None], inverse)
        parts = _inverse_beta_variance_parts(p[:, None], inverse)
        tallest = [anchor for anchor in anchors if anchor.tallest]
        scales = [anchor.mean / np.interp(anchor.momentum, p, band) for anchor in tallest for band in curve.T]
        trials = []
        for scale in [1.0, *distinct(np.array(scales), 0.004)]:
            for timing, relative in itertools.product((0.003, 0.006, 0.012, 0.025, 0.05), (0.01, 0.03)):
                width = scale * np.abs(slope) * np.sqrt(parts @ np.square([timing, 0, 0, 0, relative]))
                error = 0.01 * scale * slope * (inverse - 1)
                cost = replace(self, scale=scale).unit_cost()
                trials.append(Trial(scale * curve, np.hypot(width, bin_width / 3), error, cost))
        return trials

    def through(self, p: Array, masses: Array, charges: Array, mean: Array, width: Array) -> Self:
        inverse = inverse_beta(p[:, None], masses / charges)
        curve, slope = self.signal(p[:, None], inverse)
        nonzero = np.abs(curve) > 1e-9
        scale = abs(float(np.median(mean[nonzero] / curve[nonzero]))) if nonzero.any() else 100.0
        variances = variance_mix(
            _inverse_beta_variance_parts(p[:, None], inverse), width / np.abs(scale * slope)
        )
        return replace(self, scale=scale, variances=variances)

    def shape_variable(self, p: Array, particle: Particle) -> Array:
        """Return the share of the variance that comes from the measurement of the momentum."""
        mass, charge = particle
        parts = _inverse_beta_variance_parts(p, inverse_beta(p, mass / charge)) * self.variances
        return np.asarray(parts[..., 2:].sum(-1) / parts.sum(-1))

    def allows(self, width: float) -> bool:
        return width < 0.1

    def unit_cost(self) -> float:
        return 0.0 if abs(np.log(self.scale)) < 0.03 else ODD_UNIT

    def unphysical(self, edges: Array) -> Array:
        return (edges[:-1] <= 0) & (edges[1:] < 0.5 * self.scale)

    def peak_and_width(self, terms: Terms, species: str, clustered: bool) -> tuple[Sum, Sum]:
        log_width = self.width_terms(terms, species)
        mass, charge = terms.particles[species]
        p = terms.p
        priors = terms.priors
        inverse = inverse_beta(p, mass / charge)
        curve, unscaled_slope = self.signal(p, inverse)
        slope = self.scale * unscaled_slope
        parts = _inverse_beta_variance_parts(p, inverse) * self.variances
        # A relative change of m² moves 1/β by half of (1/β − β).
        by_mass = (inverse - 1 / inverse) / 2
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
        width_mix = terms.series("width_mix", "width mix", priors["width_mix"], shares, walled=True)
        return Sum(np.zeros_like(p), peak, sign=0.0), Sum(np.log(width), (*log_width, width_mix), sign=1.0)

    def drift(self, p: Array) -> Drift:
        return Drift("start time", np.array([[self.scale, 0.0, 0.0]]))


@dataclass(frozen=True, eq=False)
class Beta(InverseBeta):
    """The law of the speed: the peak is `scale` × β."""

    name = "beta"
    quantity = "β"
    mirror = -1.0

    def signal(self, p: Array, inverse: Array) -> tuple[Array, Array]:
        return 1 / inverse, -1 / inverse**2

    def drift(self, p: Array) -> Drift:
        return Drift("start time", np.array([[0.0, 0.0, -1 / self.scale]]))
