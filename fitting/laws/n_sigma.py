"""The laws of nσ: a signal's distance from that expected for one hypothesis, in units of the resolution."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from idfit.fitting.errors import FitError
from idfit.fitting.laws.base import Anchor, Law, Trial, distinct
from idfit.fitting.laws.energy_loss import CompressedLoss, log_curves
from idfit.fitting.laws.terms import Particle, Terms
from idfit.fitting.laws.time_of_flight import InverseBeta, inverse_beta
from idfit.fitting.likelihood.parameters import Term
from idfit.templates.axes import Array
from idfit.templates.particles import PARTICLES, particle
from idfit.utilities import did_you_mean

DETECTORS = ("dedx", "tof")
_USUAL_FLIGHT_SCALE = 125.0


@dataclass(frozen=True, eq=False)
class NSigma(Law):
    """The law of nσ with respect to the particle `hypothesis`.

    `scale` is one over the resolution that the signal was divided by.
    """

    name = "n-sigma"
    quantity = "nσ"

    hypothesis: Particle = PARTICLES["pi"]

    @classmethod
    def variants(
        cls, particles: Mapping[str, Particle], hypothesis: str | None, detector: str | None
    ) -> list[Law]:
        if detector not in (None, *DETECTORS):
            raise FitError(f"the detector of nσ is 'dedx' or 'tof', not '{detector}'")
        named = None if hypothesis is None else particles.get(hypothesis) or particle(hypothesis)
        if hypothesis is not None and named is None:
            raise FitError(
                f"the hypothesis '{hypothesis}' is no known particle, nor a species with a mass"
                + did_you_mean(hypothesis, [*particles, *PARTICLES])
            )
        hypotheses = [named] if named else list(dict.fromkeys(particles.values()))
        return [
            kind(hypothesis=tried)
            for name, kind in zip(DETECTORS, (LossNSigma, FlightNSigma), strict=True)
            if detector in (None, name)
            for tried in hypotheses
        ]

    def allows(self, width: float) -> bool:
        return 0.4 < width < 4

    @property
    def hypothesis_name(self) -> str | None:
        return next((name for name, known in PARTICLES.items() if known == self.hypothesis), None)

    def __str__(self) -> str:
        hypothesis = self.hypothesis_name or f"the mass {self.hypothesis[0]:g}"
        detector = "a time of flight" if self.time_of_flight else "dE/dx"
        return f"nσ of {hypothesis} in {detector}"


def _trial_scales(
    p: Array, curve: Array, anchors: Sequence[Anchor], *, low: float, high: float, step: float, count: int = 7
) -> Array:
    """Return the scales that put a band of `curve` (momenta, species) through an anchor away from zero.

    A grid of `count` scales from `low` to `high` is added, in case the spectrum shows no such peak. Scales
    far outside that range are dropped, and the rest are thinned to the relative `step`.
    """
    found = [np.geomspace(low, high, count)]
    for anchor in anchors:
        if abs(anchor.mean) > 1.5 * anchor.width:
            at_anchor = np.array([np.interp(anchor.momentum, p, band) for band in curve.T])
            found.append(anchor.mean / at_anchor[at_anchor != 0])
    scales = np.concatenate(found)
    return distinct(scales[(scales > low / 2) & (scales < 2 * high)], step)


def _usual_width(anchors: Sequence[Anchor]) -> float:
    """Estimate the width of the hypothesis' own peak, which is 1 if the signal is well calibrated."""
    return float(np.clip(min(anchor.width for anchor in anchors if anchor.tallest), 0.5, 2))


@dataclass(frozen=True, eq=False)
class LossNSigma(NSigma, CompressedLoss):
    """The law of nσ in dE/dx, defined as (x − x₀)/σ or as ln(x/x₀)/σ, whichever the bands follow."""

    powers = (0.0, 1.0)

    @property
    def reference(self) -> Particle:
        return self.hypothesis

    def trials(
        self, p: Array, masses: Array, charges: Array, anchors: Sequence[Anchor], bin_width: float
    ) -> list[Trial]:
        width = _usual_width(anchors)
        of_species = log_curves(p, masses, charges)
        of_hypothesis = log_curves(p, *np.array(self.hypothesis)[:, None])
        trials = []
        # The scale and the steepness are nearly degenerate here, so only every third curve is tried.
        for (log_loss, error, cost), (log_expected, expected_error, _) in zip(
            of_species[::3], of_hypothesis[::3], strict=True
        ):
            for power in self.powers:
                curve, slope = self.compressed(log_loss - log_expected, power)
                for scale in _trial_scales(p, curve, anchors, low=6, high=30, step=0.08):
                    mean_error = scale * slope * abs(error - expected_error)
                    trials.append(Trial(scale * curve, width * slope, mean_error, cost))
        return trials


@dataclass(frozen=True, eq=False)
class FlightNSigma(NSigma, InverseBeta):
    """The law of nσ in a time of flight, (t − t₀)/σ. The dependence of σ on momentum is fitted."""

    units = ()

    def signal(self, p: Array, inverse: Array) -> tuple[Array, Array]:
        mass, charge = self.hypothesis
        return inverse - inverse_beta(p, mass / charge), np.ones_like(inverse)

    def trials(
        self, p: Array, masses: Array, charges: Array, anchors: Sequence[Anchor], bin_width: float
    ) -> list[Trial]:
        curve = self.signal(p[:, None], inverse_beta(p[:, None], masses / charges))[0]
        width = np.full(curve.shape, _usual_width(anchors))
        return [
            Trial(scale * curve, width, 0.1 * scale * np.abs(curve), replace(self, scale=scale).unit_cost())
            for scale in _trial_scales(p, curve, anchors, low=20, high=400, step=0.05, count=25)
        ]

    def unit_cost(self) -> float:
        """Return the penalty of a log-normal prior on the scale L/(c·σ).

        The flight path L is about 3 m and σ about 80 ps, and their ratio is known within a factor of two.
        """
        return float(np.log(self.scale / _USUAL_FLIGHT_SCALE) / 0.6) ** 2 / 2

    def unphysical(self, edges: Array) -> Array:
        return np.zeros(len(edges) - 1, dtype=bool)

    def further_terms(self, terms: Terms, curve: Array) -> list[Term]:
        return terms.in_momentum("scale", terms.priors["divisor_in_p"], self.scale * curve)
