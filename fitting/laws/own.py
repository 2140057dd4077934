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
        known = np.log(self.beta_gamma)
        wanted = np.log(bg)
        interpolated = np.interp(wanted, known, self.signal)
        # Below the first point the signal continues as a power of βγ. Above the last it stays constant.
        power = 0.0
        if self.signal[:2].min() > 0:
            power = np.log(self.signal[1] / self.signal[0]) / (known[1] - known[0])
        extrapolation = np.exp(power * (wanted - known[0]).clip(max=0))
        return np.asarray(scale * interpolated * extrapolation)


def _evaluate(function: UserFunction, known: Mapping[str, Array | float]) -> Array:
    """Call a user's function with those of the `known` variables and parameters that it takes."""
    with np.errstate(all="ignore"):
        return np.asarray(function(**{name: known[name] for name in arguments_of(function)}), dtype=float)


@dataclass(frozen=True, eq=False)
class OwnLaw(Law):
    """A user's `Curve` at the present `values` of its parameters, with the user's `settings` for them."""

    name = "own"

    curve: Curve = field(kw_only=True)
    values: Mapping[str, float] = field(kw_only=True)
    settings: Mapping[str, Parameter] = field(kw_only=True)

    @staticmethod
    def of(curve: Curve, settings: Mapping[str, Parameter], detector: str | None) -> OwnLaw:
        """Make the law of a `Curve` at its start values.

        It is an `OwnFlight` if `detector` is "tof", else an `OwnLoss` if the mean is positive for π, K and p,
        and else a plain `OwnLaw`.
        """
        if detector not in (None, "dedx", "tof"):
            raise FitError(f"the detector is 'dedx' or 'tof', not '{detector}'")
        values = curve.starts
        if not curve.width:
            values["resolution"] = 0.07
        for key, setting in settings.items():
            if key in values and setting.value is not None:
                values[key] = setting.value
        law = OwnLaw(curve=curve, values=values, settings=settings)
        if detector == "tof":
            return OwnFlight(**vars(law))
        mean, _ = law.at(np.geomspace(0.3, 30, 20)[:, None], _HADRON_MASSES, 1.0)
        return OwnLoss(**vars(law)) if (mean > 0).all() else law

    @property
    def settable(self) -> set[str]:
        return {*self.values, *(Law.parameters if self.curve.corrections else ())}

    def at(
        self, p: Array, mass: Array | float, charge: Array | float, values: Mapping[str, float] | None = None
    ) -> tuple[Array, Array]:
        """Evaluate the mean and the width.

        `p` is the momentum over the charge, and the arguments broadcast.
        """
        momentum, mass, charge = np.broadcast_arrays(p * charge, mass, charge)
        known = {"p": momentum, "m": mass, "q": charge, "bg": momentum / mass, **(values or self.values)}
        known["beta"] = momentum / np.hypot(momentum, mass)
        mean = np.broadcast_to(_evaluate(self.curve.mean, known), momentum.shape)
        if self.curve.width is None:
            return mean, known["resolution"] * (mean if self.logarithmic else np.ones_like(mean))
        return mean, np.broadcast_to(_evaluate(self.curve.width, known | {"mean": mean}), momentum.shape)

    def _on_fit_scale(
        self, p: Array, mass: Array | float, charge: Array | float, values: Mapping[str, float]
    ) -> Array:
        """Return the two quantities that the fit takes as linear in the parameters, (2, ...).

        They are the mean, or for dE/dx its logarithm, and the logarithm of the width.
        """
        mean, width = self.at(p, mass, charge, values)
        with np.errstate(all="ignore"):
            return np.array([np.log(mean) if self.logarithmic else mean, np.log(width)])

    def _derivatives(self, p: Array, mass: Array | float, charge: Array | float) -> dict[str, Array]:
        """Differentiate `_on_fit_scale` with respect to each parameter, by central differences."""
        derivatives = {}
        for key, value in self.values.items():
            step = 1e-5 * self._magnitude(key)
            up = self._on_fit_scale(p, mass, charge, {**self.values, key: value + step})
            down = self._on_fit_scale(p, mass, charge, {**self.values, key: value - step})
            derivatives[key] = np.nan_to_num((up - down) / (2 * step), posinf=0, neginf=0)
        return derivatives

    def _is_fixed(self, key: str) -> bool:
        return self.settings.get(key, Parameter()).fixed

    def _magnitude(self, key: str) -> float:
        """Return a parameter's typical size: the absolute start value, or 1 if that is zero."""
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
            through_anchors = [
                anchor.mean / np.interp(anchor.momentum, p, band) for anchor in tallest for band in mean.T
            ]
            scales += distinct(np.array(through_anchors), 0.02).tolist()
        rows = [np.abs(p - anchor.momentum).argmin() for anchor in tallest]
        trials = []
        for scale in scales:
            # Each of the tallest peaks is compared with the nearest band, and the smallest ratio of their
            # widths scales all widths.
            nearest = [
                np.abs(scale * mean[row] - anchor.mean).argmin()
                for row, anchor in zip(rows, tallest, strict=True)
            ]
            width_factor = np.min([anchor.width for anchor in tallest] / width[rows, nearest])
            error = 0.05 * scale * np.abs(mean - np.median(mean))
            trials.append(Trial(scale * mean, width_factor * width, error, cost=2 * np.log(scale) ** 2))
        return trials

    def through(self, p: Array, masses: Array, charges: Array, mean: Array, width: Array) -> Self:
        """Fit the free parameters to the bands by robust least squares, with a weak pull to their values."""
        from scipy.optimize import least_squares

        free = [key for key in self.values if not self._is_fixed(key)]
        origin = np.array([self.values[key] for key in free], dtype=float)
        magnitudes = np.array([self._magnitude(key) for key in free], dtype=float)
        target = np.array([np.log(mean) if self.logarithmic else mean, np.log(width)])
        mean_weight = (mean if self.logarithmic else 1) / width
        weights = np.array([mean_weight, np.full(width.shape, 3.0)])

        def values_at(steps: Array) -> dict[str, float]:
            return {**self.values, **dict(zip(free, (origin + magnitudes * steps).tolist(), strict=True))}

        def residuals(steps: Array) -> Array:
            pulls = weights * (self._on_fit_scale(p[:, None], masses, charges, values_at(steps)) - target)
            return np.append(np.nan_to_num(pulls, nan=1e3, posinf=1e3, neginf=-1e3), steps)

        steps = np.zeros(len(free))
        if free:
            steps = least_squares(residuals, steps, loss="soft_l1", max_nfev=30).x
        return replace(self, values=values_at(steps), scale=1.0, resolution=1.0)

    def linearised_at(self, fitted: Mapping[str, float], p: Array, particles: Sequence[Particle]) -> Self:
        values = {key: fitted.get(key, value) for key, value in self.values.items()}
        masses, charges = np.transpose(particles)
        tangent = self._on_fit_scale(p[:, None], masses, charges, self.values)
        exact = self._on_fit_scale(p[:, None], masses, charges, values)
        for key, derivative in self._derivatives(p[:, None], masses, charges).items():
            tangent = tangent + derivative * (values[key] - self.values[key])
        # The error of the linearisation is counted in widths for the mean, and is relative for the width.
        errors = np.abs(exact - tangent)
        errors[0] *= (np.exp(tangent[0]) if self.logarithmic else 1) / np.exp(tangent[1])
        # Beyond one width, the function has bent too far for its new tangent to be any better.
        return replace(self, values=values) if 0.003 < errors.max() < 1 else self

    def peak_and_width(self, terms: Terms, species: str, clustered: bool) -> tuple[Sum, Sum]:
        particle = terms.particles[species]
        offsets = self._on_fit_scale(terms.p, *particle, self.values)
        derivatives = self._derivatives(terms.p, *particle)
        # A mass that no particle has, as for the admixtures, may lie outside the domain of a formula.
        offsets = np.nan_to_num(offsets, nan=0.0, posinf=0.0, neginf=0.0)
        factors = self._overall_factors(terms)
        peak: list[Term] = []
        log_width: list[Term] = []
        for key, derivative in derivatives.items():
            value = self.values[key]
            magnitude = self._magnitude(key)
            default = self.curve.starts.get(key, value)
            spec = Spec(
                value, magnitude, centre=default, sigma=terms.priors["own_law"] * magnitude, watched=True
            )
            offsets = offsets - derivative * value
            for summands, weights in zip((peak, log_width), derivative, strict=True):
                if weights.any():
                    summands.append(
                        terms.named(key, spec, weights, apart=key in factors.values(), start=value)
                    )
        if self.curve.corrections:
            unit = np.ones_like(terms.p) if self.logarithmic else self.at(terms.p, *particle)[1]
            peak_corrections = self._peak_corrections(
                terms, species, np.nan_to_num(unit), has_gain="mean" in factors
            )
            peak += peak_corrections
            resolution, *width_corrections = self.width_terms(terms, species)
            if "width" not in factors:
                log_width.append(resolution)
            log_width += width_corrections
            if self.logarithmic:
                log_width += peak_corrections
        sign = terms.sign if self.logarithmic else 0.0
        return Sum(offsets[0], tuple(peak), sign=sign), Sum(offsets[1], tuple(log_width), sign=1.0)

    def _overall_factors(self, terms: Terms) -> dict[str, str]:
        """Find the free parameters that change all means alike, or all widths alike and no mean.

        The result maps "mean" and "width" to such a parameter, if there is one. Each class has its own value
        of these, as it has of the scale and the resolution of a built-in law.
        """
        some_momenta = terms.centre[:: len(terms.p) // 4 + 1]
        factors = {}
        for key, (of_mean, of_width) in self._derivatives(some_momenta, _HADRON_MASSES, 1.0).items():
            kind, derivative = ("mean", of_mean) if of_mean.any() else ("width", of_width)
            is_uniform = derivative.any() and np.ptp(derivative) < 1e-4 * np.abs(derivative).max()
            if is_uniform and not self._is_fixed(key):
                factors[kind] = key
        return factors

    def _peak_corrections(self, terms: Terms, species: str, unit: Array, has_gain: bool) -> list[Term]:
        """Return the smooth corrections to the peak, in multiples of `unit` (cells, 5).

        A law of dE/dx also gets the plateau, and a scale unless `has_gain` says that the user's curve has
        one.
        """
        particle = terms.particles[species]
        priors = terms.priors
        if not self.logarithmic:
            in_speed = terms.in_speed(particle, "peak", priors["flight_in_p"], unit)
            return [*in_speed, *terms.corrections(species, "peak", "flight", unit)]
        mass, charge = particle
        summands = []
        if not has_gain and "scale" not in self.values:
            summands.append(terms.named("scale", self.scale_spec(), 1.0, logged=True))
        plateau = Spec(0.0, 1.0, sigma=priors["plateau"], walled=True)
        summands.append(terms.named("plateau", plateau, loss_parts(terms.p * charge / mass)[..., 2]))
        summands += terms.in_speed(particle, "peak", priors["loss_in_speed"])
        summands += terms.corrections(species, "peak", "loss", unit)
        return summands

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
        """Describe how the signal moves with the start time, which shifts 1/β.

        The derivative of the signal with respect to 1/β is found for π, K and p, and interpolated between
        them by a parabola in the signal.
        """
        momentum = p[:, None]
        step = 1e-5
        # A later particle looks like a heavier one of the same momentum.
        apparent_masses = momentum * np.sqrt((np.hypot(1, _HADRON_MASSES / momentum) + step) ** 2 - 1)
        signal, _ = self.at(momentum, _HADRON_MASSES, 1.0)
        shifted, _ = self.at(momentum, apparent_masses, 1.0)
        derivative = (shifted - signal) / step
        powers = signal[..., None] ** np.arange(3)
        polynomial = (np.linalg.pinv(powers) @ derivative[..., None])[..., 0]
        return Drift("start time", polynomial)


def probed_curve(curve: Curve) -> Array:
    """Evaluate a curve at fixed momenta and two sets of parameters, as a fingerprint that identifies it."""
    law = OwnLaw.of(curve, {}, None)
    p = np.geomspace(0.05, 200, 120)[:, None]
    masses, charges = np.transpose(list(PARTICLES.values()))
    moved = {key: 1.07 * value + 0.01 for key, value in law.values.items()}
    return np.array([law.at(p, masses, charges, values) for values in (law.values, moved)])
