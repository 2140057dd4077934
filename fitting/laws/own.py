"""Laws that a user gives as formulae, as Python functions or as a graph.

The likelihood needs each peak and width as a sum of terms that are linear in the parameters. So a user's
functions are linearised around the present values, and again whenever the fit has moved those far.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import ClassVar, Self

import numpy as np

from idfit.fitting.errors import FitError
from idfit.fitting.laws.base import Anchor, Law, Trial, distinct
from idfit.fitting.laws.energy_loss import BetheBloch, loss_parts
from idfit.fitting.laws.terms import Particle, Sum, Terms
from idfit.fitting.likelihood.parameters import Spec, Term
from idfit.fitting.settings import Parameter
from idfit.templates.axes import Array
from idfit.templates.errors import TemplateError
from idfit.templates.formulae import UserFunction, arguments_of, starts_of
from idfit.templates.modes import GAIN, SHIFT, Drift
from idfit.templates.particles import PARTICLES

MEAN_VARIABLES = ("p", "m", "q", "bg", "beta")
WIDTH_VARIABLES = (*MEAN_VARIABLES, "mean")
_HADRON_MASSES = np.array([PARTICLES[name][0] for name in ("pi", "K", "p")])


@dataclass(frozen=True)
class Curve:
    """Your own law: how the peak and the width of a species depend on its momentum and its mass.

    The functions take arrays by the names of their arguments: the momentum ``p`` in GeV/c, the mass ``m`` in
    GeV/c², the size ``q`` of the charge, ``bg`` for βγ, and ``beta``. Every other argument is a parameter of
    the fit, which starts from its default.

    Attributes
    ----------
    mean
        The position of the peak.
    width
        The width of the peak, which may also take the ``mean``. By default it is ``resolution`` times the
        mean, or a constant if the mean is not positive throughout.
    corrections
        Whether peaks and widths get the smooth corrections that the built-in laws have.

    Examples
    --------
    >>> Curve(lambda bg, a=50.0, k=0.9: a * (1 + bg**-2) ** k).starts
    {'a': 50.0, 'k': 0.9}
    """

    mean: UserFunction
    width: UserFunction | None = None
    corrections: bool = True

    @property
    def starts(self) -> dict[str, float]:
        """The start value of each parameter."""
        try:
            of_width = starts_of(self.width, WIDTH_VARIABLES) if self.width else {}
            return of_width | starts_of(self.mean, MEAN_VARIABLES)
        except TemplateError as error:
            raise FitError(f"the law: {error}") from None


@dataclass(frozen=True, eq=False)
class Graph:
    """A signal as a function of βγ, interpolated in ln βγ between points, times a fitted `scale`."""

    beta_gamma: Array
    signal: Array

    def __call__(self, bg: Array, scale: float = 1.0) -> Array:
        known, wanted = np.log(self.beta_gamma), np.log(bg)
        inside = np.interp(wanted, known, self.signal)
        # Below the first point the signal goes on as a power of βγ. Above the last it stays level.
        power = (
            np.log(self.signal[1] / self.signal[0]) / (known[1] - known[0])
            if self.signal[:2].min() > 0
            else 0
        )
        return np.asarray(scale * inside * np.exp(power * (wanted - known[0]).clip(max=0)))


def _called(function: UserFunction, known: Mapping[str, Array | float]) -> Array:
    with np.errstate(all="ignore"):
        return np.asarray(function(**{name: known[name] for name in arguments_of(function)}), dtype=float)


@dataclass(frozen=True, eq=False)
class OwnLaw(Law):
    """A `Curve` at the present `values` of its parameters. `settings` are the user's, by parameter."""

    name = "own"

    curve: Curve = field(kw_only=True)
    values: Mapping[str, float] = field(kw_only=True)
    settings: Mapping[str, Parameter] = field(kw_only=True)

    @staticmethod
    def of(curve: Curve, settings: Mapping[str, Parameter], detector: str | None) -> OwnLaw:
        """The law of a time of flight if the `detector` says so, and of dE/dx if the mean is positive."""
        if detector not in (None, "dedx", "tof"):
            raise FitError(f"the detector is 'dedx' or 'tof', not '{detector}'")
        values = curve.starts | ({} if curve.width else {"resolution": 0.07})
        values |= {key: own.value for key, own in settings.items() if key in values and own.value is not None}
        law = OwnLaw(curve=curve, values=values, settings=settings)
        if detector == "tof":
            return OwnFlight(**vars(law))
        positive = (law.at(np.geomspace(0.3, 30, 20)[:, None], _HADRON_MASSES, 1.0)[0] > 0).all()
        return OwnLoss(**vars(law)) if positive else law

    @property
    def settable(self) -> set[str]:
        return {*self.values, *(Law.parameters if self.curve.corrections else ())}

    def at(
        self, p: Array, mass: Array | float, charge: Array | float, values: Mapping[str, float] | None = None
    ) -> tuple[Array, Array]:
        """The mean and the width. `p` is the momentum over the charge, and the arguments broadcast."""
        momentum, mass, charge = np.broadcast_arrays(p * charge, mass, charge)
        known = {"p": momentum, "m": mass, "q": charge, "bg": momentum / mass, **(values or self.values)}
        known["beta"] = momentum / np.hypot(momentum, mass)
        mean = np.broadcast_to(_called(self.curve.mean, known), momentum.shape)
        if self.curve.width is None:
            return mean, known["resolution"] * (mean if self.logarithmic else np.ones_like(mean))
        return mean, np.broadcast_to(_called(self.curve.width, known | {"mean": mean}), momentum.shape)

    def _linear(
        self, p: Array, mass: Array | float, charge: Array | float, values: Mapping[str, float]
    ) -> Array:
        """The mean, or for dE/dx its logarithm, and the logarithm of the width: (2, ...)."""
        mean, width = self.at(p, mass, charge, values)
        with np.errstate(all="ignore"):
            return np.array([np.log(mean) if self.logarithmic else mean, np.log(width)])

    def _slopes(self, p: Array, mass: Array | float, charge: Array | float) -> dict[str, Array]:
        """The derivatives of `_linear` by each parameter."""
        slopes = {}
        for key, value in self.values.items():
            step = 1e-5 * self._size(key)
            up, down = (self._linear(p, mass, charge, {**self.values, key: value + x}) for x in (step, -step))
            slopes[key] = np.nan_to_num((up - down) / (2 * step), posinf=0, neginf=0)
        return slopes

    def _size(self, key: str) -> float:
        """How large a parameter is, as far as its start value tells."""
        return abs(self.curve.starts.get(key, self.values[key])) or 1.0

    def trials(
        self, p: Array, masses: Array, charges: Array, anchors: Sequence[Anchor], bin_width: float
    ) -> list[Trial]:
        mean, width = self.at(p[:, None], masses, charges)
        if not (np.isfinite(mean).all() and (width > 0).all()):
            raise FitError(
                "at its start values the law does not give every species a finite mean and a positive width: "
                "check its formulae"
            )
        tallest = [anchor for anchor in anchors if anchor.tallest]
        scales = [1.0]
        if self.logarithmic:
            found = [a.mean / np.interp(a.momentum, p, band) for a in tallest for band in mean.T]
            scales += distinct(np.array(found), 0.02).tolist()
        trials = []
        for scale in scales:
            # The widths are scaled to those of the tallest peaks, each taken for the nearest band.
            rows = [np.abs(p - anchor.momentum).argmin() for anchor in tallest]
            nearest = [np.abs(scale * mean[i] - a.mean).argmin() for i, a in zip(rows, tallest, strict=True)]
            widening = np.min([anchor.width for anchor in tallest] / width[rows, nearest])
            error = 0.05 * scale * np.abs(mean - np.median(mean))
            trials.append(Trial(scale * mean, widening * width, error, 2 * np.log(scale) ** 2))
        return trials

    def through(self, p: Array, masses: Array, charges: Array, mean: Array, width: Array) -> Self:
        from scipy.optimize import least_squares

        free = [key for key in self.values if not self.settings.get(key, Parameter()).fixed]
        origin, sizes = np.array([[self.values[key], self._size(key)] for key in free]).reshape(-1, 2).T
        wanted = np.array([np.log(mean) if self.logarithmic else mean, np.log(width)])
        weights = np.array([(mean if self.logarithmic else 1) / width, np.full(width.shape, 3.0)])

        def at(steps: Array) -> dict[str, float]:
            return {**self.values, **dict(zip(free, (origin + sizes * steps).tolist(), strict=True))}

        def residuals(steps: Array) -> Array:
            misses = weights * (self._linear(p[:, None], masses, charges, at(steps)) - wanted)
            return np.append(np.nan_to_num(misses, nan=1e3, posinf=1e3, neginf=-1e3), steps)

        steps = (
            least_squares(residuals, np.zeros(len(free)), loss="soft_l1", max_nfev=30).x if free else origin
        )
        return replace(self, values=at(steps), scale=1.0, resolution=1.0)

    def linearised_at(self, fitted: Mapping[str, float], p: Array, particles: Sequence[Particle]) -> Self:
        values = {key: fitted.get(key, value) for key, value in self.values.items()}
        masses, charges = np.transpose(particles)
        before, after = (self._linear(p[:, None], masses, charges, each) for each in (self.values, values))
        for key, slope in self._slopes(p[:, None], masses, charges).items():
            before = before + slope * (values[key] - self.values[key])
        misses = np.abs(after - before)
        misses[0] *= (np.exp(before[0]) if self.logarithmic else 1) / np.exp(before[1])
        # Beyond a width, the function has bent too far for its new tangent to be any better.
        return replace(self, values=values) if 0.003 < misses.max() < 1 else self

    def peak_and_width(self, terms: Terms, species: str, clustered: bool) -> tuple[Sum, Sum]:
        particle = terms.particles[species]
        offsets, slopes = self._linear(terms.p, *particle, self.values), self._slopes(terms.p, *particle)
        # A mass that no particle has, as for the admixtures, may lie outside the domain of a formula.
        offsets = np.nan_to_num(offsets, nan=0.0, posinf=0.0, neginf=0.0)
        summands: tuple[list[Term], list[Term]] = [], []
        factors = self._factors(terms)
        for key, slope in slopes.items():
            value, size = self.values[key], self._size(key)
            start = self.curve.starts.get(key, value)
            spec = Spec(value, size, centre=start, sigma=terms.priors["own_law"] * size, watched=True)
            offsets = offsets - slope * value
            for part, weights in zip(summands, slope, strict=True):
                if weights.any():
                    part.append(terms.named(key, spec, weights, apart=key in factors.values(), start=value))
        peak, widening = summands
        if self.curve.corrections:
            unit = np.ones_like(terms.p) if self.logarithmic else self.at(terms.p, *particle)[1]
            moves = self._peak_corrections(terms, species, np.nan_to_num(unit), "mean" in factors)
            peak += moves
            widening += self.width_terms(terms, species)["width" in factors :]
            widening += moves if self.logarithmic else []
        sign = terms.sign if self.logarithmic else 0.0
        return Sum(offsets[0], tuple(peak), sign), Sum(offsets[1], tuple(widening), 1.0)

    def _factors(self, terms: Terms) -> dict[str, str]:
        """The free parameters that scale all means, and all widths alone. Each class has its own of these."""
        found = {}
        for key, (of_mean, of_width) in self._slopes(
            terms.centre[:: len(terms.p) // 4 + 1], _HADRON_MASSES, 1.0
        ).items():
            kind, slope = ("mean", of_mean) if of_mean.any() else ("width", of_width)
            if (
                slope.any()
                and np.ptp(slope) < 1e-4 * np.abs(slope).max()
                and not self.settings.get(key, Parameter()).fixed
            ):
                found[kind] = key
        return found

    def _peak_corrections(self, terms: Terms, species: str, unit: Array, has_gain: bool) -> list[Term]:
        particle, priors = terms.particles[species], terms.priors
        if not self.logarithmic:
            in_speed = terms.in_speed(particle, "peak", priors["flight_in_p"], unit)
            return [*in_speed, *terms.corrections(species, "peak", "flight", unit)]
        plateau = Spec(0.0, 1.0, sigma=priors["plateau"], walled=True)
        gain = (
            [] if has_gain or "scale" in self.values else [terms.named("scale", self.scale_spec(), 1.0, True)]
        )
        return [
            *gain,
            terms.named("plateau", plateau, loss_parts(terms.p * particle[1] / particle[0])[..., 2]),
            *terms.in_speed(particle, "peak", priors["loss_in_speed"]),
            *terms.corrections(species, "peak", "loss", unit),
        ]

    def drift(self, p: Array) -> Drift:
        return SHIFT


@dataclass(frozen=True, eq=False)
class OwnLoss(OwnLaw):
    """A user's law whose mean is positive, as that of dE/dx is."""

    signed: ClassVar = True
    logarithmic: ClassVar = True

    def ionisation(self, p: Array, particle: Particle) -> Array:
        return BetheBloch().ionisation(p, particle)

    def finest_detail(self, anchors: Sequence[Anchor]) -> tuple[float, float]:
        return BetheBloch().finest_detail(anchors)

    def drift(self, p: Array) -> Drift:
        return GAIN


@dataclass(frozen=True, eq=False)
class OwnFlight(OwnLaw):
    """A user's law of a time of flight."""

    time_of_flight: ClassVar = True

    def drift(self, p: Array) -> Drift:
        """A start time shifts 1/β. How far that moves the signal is interpolated between π, K and p."""
        momentum = p[:, None]
        later = momentum * np.sqrt((np.hypot(1, _HADRON_MASSES / momentum) + 1e-5) ** 2 - 1)
        signal, moved = (self.at(momentum, masses, 1.0)[0] for masses in (_HADRON_MASSES, later))
        powers = signal[..., None] ** np.arange(3)
        return Drift("start time", (np.linalg.pinv(powers) @ ((moved - signal) / 1e-5)[..., None])[..., 0])


def probed_curve(curve: Curve) -> Array:
    """Means and widths at some momenta and values of the parameters, which tell one law from another."""
    law, p = OwnLaw.of(curve, {}, None), np.geomspace(0.05, 200, 120)[:, None]
    masses, charges = np.transpose(list(PARTICLES.values()))
    moved = {key: 1.07 * value + 0.01 for key, value in law.values.items()}
    return np.array([law.at(p, masses, charges, values) for values in (law.values, moved)])
