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
"""The default power of the charge in the energy loss."""
_STEEPNESS_AND_RISE = tuple(
    itertools.product((0.55, 0.7, 0.85, 1.0, 1.15, 1.3, 1.5, 1.75), (0.2, 0.6, 1.0, 1.4))
)
"""The steepness and rise of the curves that the search tries."""
_LOG_SCALES = (1.0, 1 / np.log(10))
"""The values of `scale` for the natural and for the common logarithm."""


def loss_parts(beta_gamma: Array) -> Array:
    """Split ln dE/dx of the standard Bethe–Bloch curve smoothly into its falling and its rising part.

    The result is (..., 3): the fall F and the rise R, whose sum is ln dE/dx, and a step E that goes from 0 to
    1 on the Fermi plateau.
    """
    beta_gamma = np.maximum(beta_gamma, 0.03)
    log_loss = np.log(bethe_bloch(beta_gamma))
    rising_share = 1 / (1 + (3.6 / beta_gamma) ** 2)
    plateau = 1 / (1 + (100 / beta_gamma) ** 2)
    return np.stack([log_loss * (1 - rising_share), log_loss * rising_share, plateau], axis=-1)


def _prior_cost(steepness: float, rise: float) -> float:
    """Return −ln L of the Gaussian priors of the steepness and the rise, which are centred at 1."""
    steepness_pull = (steepness - 1) / PRIORS["steepness"].size
    rise_pull = (rise - 1) / PRIORS["rise"].size
    return steepness_pull**2 / 2 + rise_pull**2 / 2


def log_curves(p: Array, masses: Array, charges: Array) -> list[tuple[Array, Array, float]]:
    """Return for each trial curve ln dE/dx and its error, both (momenta, species), and its prior penalty."""
    parts = loss_parts(p[:, None] * charges / masses)
    return [
        (
            parts @ [steepness, rise, 0] + CHARGE_POWER * np.log(charges),
            0.05 * parts[..., 0] + 0.1 * parts[..., 1],
            _prior_cost(steepness, rise),
        )
        for steepness, rise in _STEEPNESS_AND_RISE
    ]


def curve_terms(terms: Terms, particle: Particle, steepness: float = 1.0, rise: float = 1.0) -> list[Term]:
    """Return the terms of ln(dE/dx / scale) that depend on βγ alone, with these start values."""
    mass, charge = particle
    priors = terms.priors
    fall, rising, plateau = np.moveaxis(loss_parts(terms.p * charge / mass), -1, 0)
    return [
        terms.named("steepness", Spec(steepness, 1.0, centre=1.0, sigma=priors["steepness"]), fall),
        terms.named("rise", Spec(rise, 1.0, centre=1.0, sigma=priors["rise"]), rising),
        terms.named("plateau", Spec(0.0, 1.0, sigma=priors["plateau"], walled=True), plateau),
        *terms.in_speed(particle, "peak", priors["loss_in_speed"]),
    ]


def charge_terms(terms: Terms, particle: Particle) -> list[Term]:
    """Return the term charge_power · ln z of ln dE/dx. A singly charged particle has none."""
    _, charge = particle
    spec = Spec(CHARGE_POWER, 1.0, centre=CHARGE_POWER, sigma=terms.priors["charge_power"])
    return [] if charge == 1 else [terms.named("charge_power", spec, np.log(charge))]


def narrowing(terms: Terms, particle: Particle) -> Term:
    """Return the term −narrowing · (F + R), by which the relative width falls as the ionisation grows."""
    mass, charge = particle
    fall, rise, _ = np.moveaxis(loss_parts(terms.p * charge / mass), -1, 0)
    return terms.named("narrowing", Spec(0.0, 1.0, sigma=terms.priors["narrowing"]), -(fall + rise))


def _times(summands: Sequence[Term], factor: Array | float) -> list[Term]:
    """Multiply each term by `factor`, a number or an array (cells, 5)."""
    return [term._replace(weights=term.weights * np.asarray(factor)[..., None]) for term in summands]


@dataclass(frozen=True, eq=False)
class _EnergyLoss(Law):
    """The base class of the laws whose signal is a function of dE/dx."""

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
    """The law of dE/dx: `scale` times the standard curve, with a width of `resolution` times the peak.

    With F, R and E from `loss_parts`, the charge z and the smooth corrections C,

        ln peak = ln scale + steepness · F + rise · R + plateau · E + charge_power · ln z + C_peak
        ln width = ln peak + ln resolution − narrowing · (F + R) + C_width
    """

    name = "bethe-bloch"
    quantity = "dE/dx"
    signed = True
    logarithmic = True

    def trials(
        self, p: Array, masses: Array, charges: Array, anchors: Sequence[Anchor], bin_width: float
    ) -> list[Trial]:
        anchors = [anchor for anchor in anchors if anchor.tallest]
        narrowest = min(anchor.width / abs(anchor.mean) for anchor in anchors)
        resolution = float(np.clip(narrowest, 0.005, 0.4))
        trials = []
        for log_loss, relative_error, cost in log_curves(p, masses, charges):
            # Each of these scales puts the band of one species through one anchor.
            scales = [
                anchor.mean / np.exp([np.interp(anchor.momentum, p, band) for band in log_loss.T])
                for anchor in anchors
            ]
            for scale in distinct(np.concatenate(scales), resolution / 2):
                mean = scale * np.exp(log_loss)
                trials.append(Trial(mean, resolution * mean, mean * relative_error, cost))
        return trials

    def through(self, p: Array, masses: Array, charges: Array, mean: Array, width: Array) -> Self:
        standard = np.exp(loss_parts(p[:, None] * charges / masses) @ [1, 1, 0]) * charges**CHARGE_POWER
        scale = np.median(mean / standard)
        resolution = np.median(width / mean)
        return replace(self, scale=float(scale), resolution=float(resolution))

    def finest_detail(self, anchors: Sequence[Anchor]) -> tuple[float, float]:
        return 0.0, min(0.2, *(a.width / abs(a.mean) for a in anchors if a.tallest))

    def peak_and_width(self, terms: Terms, species: str, clustered: bool) -> tuple[Sum, Sum]:
        log_width = self.width_terms(terms, species)
        log_scale = terms.named("scale", self.scale_spec(), 1.0, logged=True)
        particle = terms.particles[species]
        log_loss = [
            *curve_terms(terms, particle),
            *terms.corrections(species, "peak", "loss", np.ones_like(terms.p)),
            *charge_terms(terms, particle),
        ]
        if clustered:
            log_width += _times(log_loss, CLUSTER_POWER)
        else:
            log_width += [*log_loss, narrowing(terms, particle)]
        zeros = np.zeros_like(terms.p)
        return Sum(zeros, (log_scale, *log_loss), sign=terms.sign), Sum(
            zeros, (log_scale, *log_width), sign=1.0
        )

    def drift(self, p: Array) -> Drift:
        return GAIN


@dataclass(frozen=True, eq=False)
class CompressedLoss(_EnergyLoss):
    """The law of a Box–Cox transform of dE/dx: signal = `offset` + `scale` × (r^λ − 1)/λ.

    Here r is dE/dx over that of the `reference` particle, if there is one, and λ is `power`. At λ = 0 the
    transform is ln r. The peak is linearised in its parameters around their start values, which the rough
    fits bring close to the final ones.
    """

    powers: ClassVar[tuple[float, ...]] = (0.0,)
    """The values of λ that the search tries."""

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
        """Return (r^λ − 1)/λ and its derivative with respect to ln r, for `log` = ln r and λ = `power`."""
        value = np.expm1(power * log) / power if power else log
        return value, np.exp(power * log)

    def log_ratio(self, p: Array, mass: Array | float, charge: Array | float) -> Array:
        """Return ln r at the start values of the steepness and the rise."""

        def log_loss(mass: Array | float, charge: Array | float) -> Array:
            parts = loss_parts(p * charge / mass)
            return parts @ [self.steepness, self.rise, 0] + CHARGE_POWER * np.log(charge)

        of_reference = 0 if self.reference is None else log_loss(*self.reference)
        return log_loss(mass, charge) - of_reference

    def through(self, p: Array, masses: Array, charges: Array, mean: Array, width: Array) -> Self:
        """Fit the scale and the offset by least squares for each trial curve, and return the best law."""
        weight = 1 / np.hypot(width, 0.1 * (mean - np.median(mean))).ravel()
        has_offset = self.reference is None
        scored_laws = []
        for power, (steepness, rise) in itertools.product(self.powers, _STEEPNESS_AND_RISE):
            law = replace(self, steepness=steepness, rise=rise, power=power)
            curve, slope = self.compressed(law.log_ratio(p[:, None], masses, charges), power)
            design = np.stack([curve.ravel(), np.full(curve.size, has_offset)], 1)
            scale, offset = np.linalg.lstsq(design * weight[:, None], mean.ravel() * weight)[0]
            mean_square = np.mean(((design @ [scale, offset] - mean.ravel()) * weight) ** 2)
            # If the fitted scale is not positive, take the one that makes the resolution 7%.
            scale = float(scale) if scale > 0 else float(np.median(width)) / 0.07
            law = replace(law, scale=scale, offset=float(offset), resolution=float(np.median(width / slope)))
            scored_laws.append((100 * mean_square + _prior_cost(steepness, rise) + law.unit_cost(), law))
        return min(scored_laws, key=lambda pair: pair[0])[1]

    def peak_and_width(self, terms: Terms, species: str, clustered: bool) -> tuple[Sum, Sum]:
        log_width = self.width_terms(terms, species)
        particle = terms.particles[species]
        priors = terms.priors
        start_log_ratio = self.log_ratio(terms.p, *particle)
        curve, slope = self.compressed(start_log_ratio, self.power)

        # ln r is ln dE/dx of the particle minus that of the reference. It vanishes for the reference itself.
        log_ratio = []
        is_reference = not np.ndim(particle[0]) and particle == self.reference
        for sign, member in ((1, particle), (-1, self.reference)):
            if member is not None and not is_reference:
                log_loss = curve_terms(terms, member, self.steepness, self.rise) + charge_terms(terms, member)
                log_ratio += _times(log_loss, sign)
                log_width += _times([narrowing(terms, member)], sign)

        offset_sigma = np.inf if self.reference is None else priors["n_sigma_offset"]
        peak = [
            terms.named("scale", self.scale_spec(), curve),
            terms.named("offset", Spec(self.offset, 100 * self.resolution, sigma=offset_sigma), 1.0),
            *_times(log_ratio, self.scale * slope),
            *terms.corrections(species, "peak", "loss", self.scale * slope),
        ]
        if len(self.powers) > 1:  # The parameter "bend" is a small change of λ.
            by_power = (self.compressed(start_log_ratio, self.power + 1e-4)[0] - curve) / 1e-4
            peak.append(
                terms.named("bend", Spec(0.0, 1.0, sigma=priors["n_sigma_bend"]), self.scale * by_power)
            )
        if self.power:
            log_width += _times(log_ratio, self.power)
        # The constant makes the terms in ln r count only by their change from the start values.
        constant = -self.scale * slope * start_log_ratio
        return Sum(constant, tuple(peak), sign=0.0), Sum(0 * start_log_ratio, tuple(log_width), sign=1.0)

    def drift(self, p: Array) -> Drift:
        return Drift("gain", np.array([[self.scale - self.power * self.offset, self.power, 0.0]]))


@dataclass(frozen=True, eq=False)
class LogBetheBloch(CompressedLoss):
    """The law of log dE/dx in any unit. `scale` is 1 for the natural logarithm, and 1/ln 10 for base 10."""

    name = "log-bethe-bloch"
    quantity = "ln dE/dx"

    def trials(
        self, p: Array, masses: Array, charges: Array, anchors: Sequence[Anchor], bin_width: float
    ) -> list[Trial]:
        anchors = [anchor for anchor in anchors if anchor.tallest]
        width = min(anchor.width for anchor in anchors)
        # A base of the logarithm is plausible if it implies a resolution between 1.5% and 30%.
        scales = [scale for scale in _LOG_SCALES if 0.015 < width / scale < 0.3]
        unit_cost = 0.0
        if not scales:
            scales = list(width / np.array([0.04, 0.07, 0.12]))
            unit_cost = ODD_UNIT
        trials = []
        for scale in scales:
            for log_loss, error, cost in log_curves(p, masses, charges):
                offsets = [
                    anchor.mean - scale * np.interp(anchor.momentum, p, band)
                    for anchor in anchors
                    for band in log_loss.T
                ]
                rounded_offsets = np.unique(np.rint(np.array(offsets) / width * 2)) * width / 2
                for offset in rounded_offsets:
                    mean = offset + scale * log_loss
                    trials.append(Trial(mean, np.full(mean.shape, width), scale * error, cost + unit_cost))
        return trials

    def through(self, p: Array, masses: Array, charges: Array, mean: Array, width: Array) -> Self:
        """Fit the bands. If the scale is near that of a usual base, move the rest into steepness and rise."""
        law = super().through(p, masses, charges, mean, width)
        base = min(_LOG_SCALES, key=lambda base: abs(np.log(law.scale / base)))
        excess = law.scale / base
        if not 0.6 < excess < 1.6:
            return law
        return replace(law, scale=base, steepness=law.steepness * excess, rise=law.rise * excess)

    def scale_spec(self) -> Spec:
        """Fix the scale, because it is degenerate with the steepness and the rise together."""
        return Spec(self.scale, self.scale, free=False)
