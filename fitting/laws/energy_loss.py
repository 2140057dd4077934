"""The laws of dE/dx."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from idfit.fitting.laws.base import ODD_UNIT, Anchor, Law, Trial, distinct
from idfit.fitting.laws.terms import Particle, Sum, Terms
from idfit.fitting.likelihood.parameters import Spec, Term
from idfit.fitting.likelihood.priors import PRIORS
from idfit.templates.axes import Array
from idfit.templates.line_shapes.forms import CLUSTER_POWER
from idfit.templates.modes import GAIN, Drift
from idfit.templates.particles import bethe_bloch

CHARGE_POWER = 2.2
_GRID = tuple(itertools.product((0.55, 0.7, 0.85, 1.0, 1.15, 1.3, 1.5, 1.75), (0.2, 0.6, 1.0, 1.4)))
"""The steepness and rise of the curves that the search tries."""
_BASES = (1.0, 1 / np.log(10))


def loss_parts(beta_gamma: Array) -> Array:
    """ln dE/dx of the standard curve, parted smoothly into the fall, the rise and a mark of the plateau."""
    beta_gamma = np.maximum(beta_gamma, 0.03)
    log, rising = np.log(bethe_bloch(beta_gamma)), 1 / (1 + (3.6 / beta_gamma) ** 2)
    return np.stack([log * (1 - rising), log * rising, 1 / (1 + (100 / beta_gamma) ** 2)], axis=-1)


def _cost(steepness: float, rise: float) -> float:
    return ((steepness - 1) / PRIORS["steepness"].size) ** 2 / 2 + ((rise - 1) / PRIORS["rise"].size) ** 2 / 2


def log_curves(p: Array, masses: Array, charges: Array) -> list[tuple[Array, Array, float]]:
    """For each curve of the search, ln dE/dx (momenta, species), its error and the curve's prior cost."""
    parts = loss_parts(p[:, None] * charges / masses)
    return [
        (
            parts @ [steepness, rise, 0] + CHARGE_POWER * np.log(charges),
            0.05 * parts[..., 0] + 0.1 * parts[..., 1],
            _cost(steepness, rise),
        )
        for steepness, rise in _GRID
    ]


def curve_terms(terms: Terms, particle: Particle, steepness: float = 1.0, rise: float = 1.0) -> list[Term]:
    """The terms of ln(dE/dx / scale) that depend on βγ alone, with these start values."""
    (mass, charge), priors = particle, terms.priors
    fall, rising, plateau = np.moveaxis(loss_parts(terms.p * charge / mass), -1, 0)
    return [
        terms.named("steepness", Spec(steepness, 1.0, centre=1.0, sigma=priors["steepness"]), fall),
        terms.named("rise", Spec(rise, 1.0, centre=1.0, sigma=priors["rise"]), rising),
        terms.named("plateau", Spec(0.0, 1.0, sigma=priors["plateau"], walled=True), plateau),
        *terms.in_speed(particle, "peak", priors["loss_in_speed"]),
    ]


def charge_terms(terms: Terms, particle: Particle) -> list[Term]:
    spec = Spec(CHARGE_POWER, 1.0, centre=CHARGE_POWER, sigma=terms.priors["charge_power"])
    return [] if particle[1] == 1 else [terms.named("charge_power", spec, np.log(particle[1]))]


def narrowing(terms: Terms, particle: Particle) -> Term:
    """The term by which the relative width falls as the ionisation grows."""
    fall, rise, _ = np.moveaxis(loss_parts(terms.p * particle[1] / particle[0]), -1, 0)
    return terms.named("narrowing", Spec(0.0, 1.0, sigma=terms.priors["narrowing"]), -(fall + rise))


def _times(summands: Sequence[Term], factor: Array | float) -> list[Term]:
    return [term._replace(weights=term.weights * np.asarray(factor)[..., None]) for term in summands]


@dataclass(frozen=True, eq=False)
class _EnergyLoss(Law):
    parameters: ClassVar = {
        **Law.parameters,
        "steepness": "The power to which the 1/β² fall of the standard dE/dx curve is raised.",
        "rise": "The power to which its relativistic rise is raised.",
    }

    def ionisation(self, p: Array, particle: Particle) -> Array:
        mass, charge = particle
        return loss_parts(p * charge / mass)[..., :2].sum(-1) + CHARGE_POWER * np.log(charge)


@dataclass(frozen=True, eq=False)
class BetheBloch(_EnergyLoss):
    """dE/dx: `scale` times the standard curve, with a width of `resolution` times the peak."""

    name = "bethe-bloch"
    quantity = "dE/dx"
    signed = True
    logarithmic = True

    def trials(
        self, p: Array, masses: Array, charges: Array, anchors: Sequence[Anchor], bin_width: float
    ) -> list[Trial]:
        anchors = [anchor for anchor in anchors if anchor.tallest]
        resolution, trials = float(np.clip(min(a.width / abs(a.mean) for a in anchors), 0.005, 0.4)), []
        for log, error, cost in log_curves(p, masses, charges):
            scales = [
                a.mean / np.exp([np.interp(a.momentum, p, column) for column in log.T]) for a in anchors
            ]
            for scale in distinct(np.concatenate(scales), resolution / 2):
                mean = scale * np.exp(log)
                trials.append(Trial(mean, resolution * mean, mean * error, cost))
        return trials

    def through(self, p: Array, masses: Array, charges: Array, mean: Array, width: Array) -> Self:
        standard = np.exp(loss_parts(p[:, None] * charges / masses) @ [1, 1, 0]) * charges**CHARGE_POWER
        scale, resolution = np.median(mean / standard), np.median(width / mean)
        return replace(self, scale=float(scale), resolution=float(resolution))

    def finest_detail(self, anchors: Sequence[Anchor]) -> tuple[float, float]:
        return 0.0, min(0.2, *(a.width / abs(a.mean) for a in anchors if a.tallest))

    def peak_and_width(self, terms: Terms, species: str, clustered: bool) -> tuple[Sum, Sum]:
        widening = self.width_terms(terms, species)
        level, particle = terms.named("scale", self.scale_spec(), 1.0, True), terms.particles[species]
        relative = [
            *curve_terms(terms, particle),
            *terms.corrections(species, "peak", "loss", np.ones_like(terms.p)),
            *charge_terms(terms, particle),
        ]
        if clustered:
            widening += _times(relative, CLUSTER_POWER)
        else:
            widening += [*relative, narrowing(terms, particle)]
        zeros = np.zeros_like(terms.p)
        return Sum(zeros, (level, *relative), terms.sign), Sum(zeros, (level, *widening), 1.0)

    def drift(self, p: Array) -> Drift:
        return GAIN


@dataclass(frozen=True, eq=False)
class CompressedLoss(_EnergyLoss):
    """`offset` + `scale` × (r^λ − 1)/λ, where r is dE/dx over that of a reference and λ is `power`.

    At λ = 0 that is ln r. The peak is linear in its parameters around the start values, which the rough
    fits bring close.
    """

    powers: ClassVar[tuple[float, ...]] = (0.0,)

    steepness: float = 1.0
    rise: float = 1.0
    power: float = 0.0
    offset: float = 0.0

    @property
    def reference(self) -> Particle | None:
        """The particle whose signal is zero at every momentum, if any."""
        return None

    @staticmethod
    def compressed(log: Array, power: float) -> tuple[Array, Array]:
        """(r^λ − 1)/λ, and its derivative by ln r."""
        return np.expm1(power * log) / power if power else log, np.exp(power * log)

    def log_ratio(self, p: Array, mass: Array | float, charge: Array | float) -> Array:
        """ln r at the start values."""

        def standard(mass: Array | float, charge: Array | float) -> Array:
            return loss_parts(p * charge / mass) @ [self.steepness, self.rise, 0] + CHARGE_POWER * np.log(
                charge
            )

        return standard(mass, charge) - (0 if self.reference is None else standard(*self.reference))

    def through(self, p: Array, masses: Array, charges: Array, mean: Array, width: Array) -> Self:
        found, weight = [], 1 / np.hypot(width, 0.1 * (mean - np.median(mean))).ravel()
        for power, (steepness, rise) in itertools.product(self.powers, _GRID):
            law = replace(self, steepness=steepness, rise=rise, power=power)
            curve, slope = self.compressed(law.log_ratio(p[:, None], masses, charges), power)
            basis = np.stack([curve.ravel(), np.full(curve.size, self.reference is None)], 1)
            scale, offset = np.linalg.lstsq(basis * weight[:, None], mean.ravel() * weight)[0]
            miss = np.mean(((basis @ [scale, offset] - mean.ravel()) * weight) ** 2)
            scale = float(scale) if scale > 0 else float(np.median(width)) / 0.07
            law = replace(law, scale=scale, offset=float(offset), resolution=float(np.median(width / slope)))
            found.append((100 * miss + _cost(steepness, rise) + law.unit_cost(), law))
        return min(found, key=lambda pair: pair[0])[1]

    def peak_and_width(self, terms: Terms, species: str, clustered: bool) -> tuple[Sum, Sum]:
        widening, particle, priors = self.width_terms(terms, species), terms.particles[species], terms.priors
        log, shared = self.log_ratio(terms.p, *particle), []
        curve, slope = self.compressed(log, self.power)
        is_reference = not np.ndim(particle[0]) and particle == self.reference
        for sign, member in ((1, particle), (-1, self.reference)):
            if member is not None and not is_reference:
                parts = curve_terms(terms, member, self.steepness, self.rise) + charge_terms(terms, member)
                shared += _times(parts, sign)
                widening += _times([narrowing(terms, member)], sign)
        known = np.inf if self.reference is None else priors["n_sigma_offset"]
        peak = [
            terms.named("scale", self.scale_spec(), curve),
            terms.named("offset", Spec(self.offset, 100 * self.resolution, sigma=known), 1.0),
            *_times(shared, self.scale * slope),
            *terms.corrections(species, "peak", "loss", self.scale * slope),
        ]
        if len(self.powers) > 1:
            change = (self.compressed(log, self.power + 1e-4)[0] - curve) / 1e-4
            peak.append(
                terms.named("bend", Spec(0.0, 1.0, sigma=priors["n_sigma_bend"]), self.scale * change)
            )
        widening += _times(shared if self.power else [], self.power)
        return Sum(-self.scale * slope * log, tuple(peak), 0.0), Sum(0 * log, tuple(widening), 1.0)

    def drift(self, p: Array) -> Drift:
        return Drift("gain", np.array([[self.scale - self.power * self.offset, self.power, 0.0]]))


@dataclass(frozen=True, eq=False)
class LogBetheBloch(CompressedLoss):
    """The logarithm of dE/dx in any unit. `scale` is 1 for the natural one, and 1/ln 10 for the common."""

    name = "log-bethe-bloch"
    quantity = "ln dE/dx"

    def trials(
        self, p: Array, masses: Array, charges: Array, anchors: Sequence[Anchor], bin_width: float
    ) -> list[Trial]:
        anchors = [anchor for anchor in anchors if anchor.tallest]
        width, trials = min(anchor.width for anchor in anchors), []
        scales = [scale for scale in _BASES if 0.015 < width / scale < 0.3]
        odd = 0.0 if scales else ODD_UNIT
        for scale in scales or width / np.array([0.04, 0.07, 0.12]):
            for log, error, cost in log_curves(p, masses, charges):
                offsets = [a.mean - scale * np.interp(a.momentum, p, band) for a in anchors for band in log.T]
                for offset in np.unique(np.rint(np.array(offsets) / width * 2)) * width / 2:
                    trials.append(
                        Trial(offset + scale * log, np.full(log.shape, width), scale * error, cost + odd)
                    )
        return trials

    def through(self, p: Array, masses: Array, charges: Array, mean: Array, width: Array) -> Self:
        law = super().through(p, masses, charges, mean, width)
        base = min(_BASES, key=lambda base: abs(np.log(law.scale / base)))
        excess = law.scale / base
        if not 0.6 < excess < 1.6:
            return law
        return replace(law, scale=base, steepness=law.steepness * excess, rise=law.rise * excess)

    def scale_spec(self) -> Spec:
        """The scale would do the same as the steepness and the rise together."""
        return Spec(self.scale, self.scale, free=False)
