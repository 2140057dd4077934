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
    """nσ of the particle `hypothesis`. `scale` is one over the resolution that the signal was divided by."""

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
        return [
            kind(hypothesis=tried)
            for name, kind in zip(DETECTORS, (LossNSigma, FlightNSigma), strict=True)
            if detector in (None, name)
            for tried in ([named] if named else dict.fromkeys(particles.values()))
        ]

    def allows(self, width: float) -> bool:
        return 0.4 < width < 4

    @property
    def hypothesis_name(self) -> str | None:
        return next((name for name, known in PARTICLES.items() if known == self.hypothesis), None)

    def __str__(self) -> str:
        of = self.hypothesis_name or f"the mass {self.hypothesis[0]:g}"
        return f"nσ of {of} in {'a time of flight' if self.time_of_flight else 'dE/dx'}"


def _scales(
    p: Array, curve: Array, anchors: Sequence[Anchor], low: float, high: float, step: float, count: int = 7
) -> Array:
    """The scales that put a band (momenta, species) on an anchor, and a coarse grid for where none shows."""
    found = [np.geomspace(low, high, count)]
    for anchor in (anchor for anchor in anchors if abs(anchor.mean) > 1.5 * anchor.width):
        at = np.array([np.interp(anchor.momentum, p, column) for column in curve.T])
        found.append(anchor.mean / at[at != 0])
    scales = np.concatenate(found)
    return distinct(scales[(scales > low / 2) & (scales < 2 * high)], step)


def _usual_width(anchors: Sequence[Anchor]) -> float:
    """The width of the hypothesis' own peak, which is 1 if the signal is well calibrated."""
    return float(np.clip(min(anchor.width for anchor in anchors if anchor.tallest), 0.5, 2))


@dataclass(frozen=True, eq=False)
class LossNSigma(NSigma, CompressedLoss):
    """(x − x₀)/σ or ln(x/x₀)/σ of dE/dx, whichever the bands follow."""

    powers = (0.0, 1.0)

    @property
    def reference(self) -> Particle:
        return self.hypothesis

    def trials(
        self, p: Array, masses: Array, charges: Array, anchors: Sequence[Anchor], bin_width: float
    ) -> list[Trial]:
        width, trials = _usual_width(anchors), []
        expected = log_curves(p, *np.array(self.hypothesis)[:, None])
        # The scale and the steepness do much the same here, so few of the latter need trying.
        for (log, error, cost), (zero, common, _) in list(
            zip(log_curves(p, masses, charges), expected, strict=True)
        )[::3]:
            for power in self.powers:
                curve, slope = self.compressed(log - zero, power)
                for scale in _scales(p, curve, anchors, 6, 30, 0.08):
                    trials.append(
                        Trial(scale * curve, width * slope, scale * slope * abs(error - common), cost)
                    )
        return trials


@dataclass(frozen=True, eq=False)
class FlightNSigma(NSigma, InverseBeta):
    """(t − t₀)/σ of a time of flight. How σ changes with momentum is fitted."""

    units = ()

    def signal(self, p: Array, inverse: Array) -> tuple[Array, Array]:
        return inverse - inverse_beta(p, self.hypothesis[0] / self.hypothesis[1]), np.ones_like(inverse)

    def trials(
        self, p: Array, masses: Array, charges: Array, anchors: Sequence[Anchor], bin_width: float
    ) -> list[Trial]:
        curve = self.signal(p[:, None], inverse_beta(p[:, None], masses / charges))[0]
        width = np.full(curve.shape, _usual_width(anchors))
        return [
            Trial(scale * curve, width, 0.1 * scale * np.abs(curve), replace(self, scale=scale).unit_cost())
            for scale in _scales(p, curve, anchors, 20, 400, 0.05, count=25)
        ]

    def unit_cost(self) -> float:
        """The scale is the path over c·σ, which is some 3 m over 80 ps, within a factor of two."""
        return float(np.log(self.scale / _USUAL_FLIGHT_SCALE) / 0.6) ** 2 / 2

    def unphysical(self, edges: Array) -> Array:
        return np.zeros(len(edges) - 1, dtype=bool)

    def further_terms(self, terms: Terms, curve: Array) -> list[Term]:
        return terms.in_momentum("scale", terms.priors["divisor_in_p"], self.scale * curve)
