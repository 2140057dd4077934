"""Two kinds of track that lie far from their peak: badly measured momenta, and time-of-flight mismatch.

Both lie where the law puts a particle of another mass. A track whose true momentum is p·e^δ has the speed of
the mass m·e^−δ at the momentum p. A mismatched track has the speed of the particle that made the hit.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from idfit.fitting.errors import FitError
from idfit.fitting.laws.base import Law
from idfit.fitting.laws.terms import Guest, Terms
from idfit.fitting.likelihood.parameters import Spec
from idfit.fitting.settings import Parameter
from idfit.templates.axes import Array
from idfit.templates.line_shapes.admixture import MISMATCH, MOMENTUM, Admixture
from idfit.templates.particles import PARTICLES

PION = PARTICLES["pi"][0]
NO_MISMATCH = Parameter(0.0, fixed=True)
HIDDEN = "mismatch_hidden"
"""The name of the parameter for an extra share of mismatch that is hidden under the pion peak.

The fit keeps it at 0, and `error_model` varies it.
"""

# The tail of δ is a sum of Gaussians with these centres and widths. δ = 0 is the peak itself.
_DELTAS = np.array([-0.4, -0.2, -0.09, 0.0, 0.09, 0.2, 0.4, 0.7, 1.2])
_DELTA_WIDTHS = np.array([0.14, 0.08, 0.05, 0.0, 0.05, 0.08, 0.14, 0.2, 0.35])
_OFF_PEAK = _DELTAS != 0
_USUAL_MOMENTUM_TAIL = 0.04

# Mismatch is a sum of Gaussians, one for each of these βγ of the particle that made the hit. A further, last
# Gaussian stands for pions at the track's own momentum.
_HIT_SPEEDS = np.array([50.0, 6.0, 4.0, 2.9, 2.15, 1.6, 1.2, 0.9, 0.68, 0.5, 0.36])
# The approximate shares of these βγ in a thermal spectrum. They stand for tracks outside the fitted momenta.
_USUAL_HITS = np.array([0.25, 0.17, 0.16, 0.13, 0.1, 0.075, 0.05, 0.03, 0.02, 0.01, 0.005])
_UNDER_PIONS = 0.1
"""The start value for the share of the mismatch that lies in the last Gaussian."""
_HIT_KNOTS = 4
"""The number of knots of the piecewise linear correction to the logarithms of the shares."""
_USUAL_MISMATCH = 0.02


@dataclass(frozen=True, eq=False)
class Displacement:
    """The rule that places the Gaussians of an `Admixture`: at the law's peaks for the masses in `guest`."""

    cause: str
    guest: Guest

    def placed(self, admixture: Admixture, fitted: dict[str, float], hits: Array) -> Admixture:
        """Return the admixture for the `fitted` values of the law; `hits` is from `hit_shares`."""
        means, widths = self.guest.at(fitted)
        if self.cause == MISMATCH:
            # Widen the Gaussians by their spacing, so that together they form a continuum.
            spacing = np.abs(np.gradient(means[:, :-1], axis=1))
            spacing[:, 0] = 0
            widths[:, :-1] = np.hypot(widths[:, :-1], 0.55 * spacing)
            weights = np.append((1 - _UNDER_PIONS) * (hits + _USUAL_HITS) / 2, _UNDER_PIONS)
            places = np.stack([means, widths, np.ones_like(means)], axis=-1)
            return replace(admixture, log_weights=np.log(weights), places=places)
        distances = (means - means[:, ~_OFF_PEAK]) / widths[:, ~_OFF_PEAK]
        widths = np.hypot(widths, np.gradient(means, _DELTAS, axis=1) * _DELTA_WIDTHS)
        # A Gaussian fades out as it merges with the peak, whose own shape then describes its tracks.
        visible = -np.expm1(-(distances**2) / 2)
        return replace(admixture, places=np.stack([means, widths, visible], axis=-1)[:, _OFF_PEAK])


def hit_shares(speeds: Array, tracks: Array) -> Array:
    """Return the share of the hits nearest to each of `_HIT_SPEEDS`, for `tracks` with the βγ `speeds`."""
    nearest = np.abs(np.arcsinh(1 / speeds[..., None]) - np.arcsinh(1 / _HIT_SPEEDS)).argmin(-1)
    shares = np.bincount(nearest.ravel(), tracks.ravel().clip(0) + 1e-9, len(_HIT_SPEEDS))
    return np.asarray(shares / (shares.sum() or 1))


def _unplaced(terms: Terms, count: int) -> Array:
    """Return placeholders for the places of `count` Gaussians, which `Displacement.placed` fills in."""
    return np.zeros((len(terms.p), count, 3))


def momentum_tail(terms: Terms, law: Law, signal: int, name: str) -> tuple[Admixture, Displacement]:
    """Declare the parameters of a species' badly measured momenta, and return their admixture.

    The distribution of δ falls as a power on either side, with the same powers for all species.
    """
    mass, charge = terms.particles[name]
    priors = terms.priors
    ones = np.ones((len(terms.p), 1))
    log_p = terms.log_momentum
    log_inverse_beta = np.log(np.hypot(1, mass / charge / terms.centre))  # Slow particles scatter more.
    share = terms.builder.slot(
        terms.coefficient("momentum_tail", priors["momentum_tail"], ones),
        terms.coefficient("momentum_tail_in_p", priors["momentum_tail_in_p"], log_p),
        terms.coefficient("momentum_tail_in_speed", priors["momentum_tail_in_speed"], log_inverse_beta),
        terms.coefficient("momentum_tail_offset", priors["momentum_tail_by_species"], ones, name),
        offset=np.log(_USUAL_MOMENTUM_TAIL),
        sign=1.0,
    )
    deltas = _DELTAS[_OFF_PEAK]
    log_delta = np.log(np.abs(deltas) / np.abs(deltas).min())
    power_in_p = terms.coefficient("momentum_tail_power_in_p", priors["momentum_tail_form"] / 2, log_p)
    amplitudes = [
        terms.shared_slot(key, terms.coefficient(key, priors["momentum_tail_form"], ones), *further)
        for key, further in (
            ("momentum_tail_side", ()),
            ("momentum_tail_power_below", (power_in_p,)),
            ("momentum_tail_power_above", (power_in_p,)),
        )
    ]
    mixing = np.column_stack([np.sign(deltas), log_delta * (deltas < 0), log_delta * (deltas > 0)])
    admixture = Admixture(
        cause=MOMENTUM,
        signal=signal,
        slots=(share, *amplitudes),
        log_weights=-2 * log_delta,
        mixing=mixing,
        places=_unplaced(terms, len(deltas)),
    )
    guest = terms.guest(law.peak_and_width, (mass * np.exp(-_DELTAS), charge))
    return admixture, Displacement(MOMENTUM, guest)


def _mismatch_share(terms: Terms, name: str, label: str, setting: Parameter | None) -> int:
    """Return the slot of a species' share of mismatched tracks.

    The share is one number if the user fixes or constrains it, and else a smooth function of momentum.
    """
    priors = terms.priors
    ones = np.ones((len(terms.p), 1))
    if setting is not None and not 0 <= (setting.value or 0) < 1:
        raise FitError(f"{label} is a share of the tracks, from 0 to below 1, and not {setting.value:g}")
    if setting is not None and (setting.fixed or setting.sigma is not None):
        return terms.builder.slot(
            terms.builder.common(label, Spec(0.0, 1.0, 0.0, 0.95).given(setting, label))
        )
    log_p = terms.log_momentum
    typical_share = (setting and setting.value) or _USUAL_MISMATCH
    return terms.builder.slot(
        terms.coefficient("mismatch_level", priors["mismatch"], ones),
        terms.coefficient("mismatch_in_p", priors["mismatch_in_p"], log_p),
        terms.coefficient("mismatch_bend_in_p", priors["mismatch_in_p"] / 2, log_p**2),
        terms.coefficient("mismatch_offset", priors["mismatch_by_species"], ones, name),
        terms.coefficient("mismatch_slope", priors["mismatch_by_species"], log_p, name),
        offset=np.log(typical_share),
        sign=1.0,
    )


def mismatch(
    terms: Terms, law: Law, signal: int, name: str, label: str, setting: Parameter | None
) -> tuple[Admixture, Displacement]:
    """Declare the parameters of a species' mismatched tracks, and return their admixture.

    A mismatched track has the time of a random hit. The ones between the peaks determine how many more lie
    under the peaks.
    """
    priors = terms.priors
    ones = np.ones((len(terms.p), 1))
    count = len(_HIT_SPEEDS)
    knots = np.linspace(0, count - 1, _HIT_KNOTS)
    mixing = np.zeros((count + 1, _HIT_KNOTS + 1))
    mixing[:-1, :-1] = np.transpose([np.interp(np.arange(count), knots, row) for row in np.eye(_HIT_KNOTS)])
    mixing[-1, -1] = 1.5
    amplitudes = [
        terms.shared_slot(
            key,
            terms.coefficient(key, priors["mismatch_form"], ones),
            terms.coefficient(f"{key}_in_p", priors["mismatch_form"] / 2, terms.log_momentum),
        )
        for key in (f"mismatch_form_{m + 1}" for m in range(_HIT_KNOTS + 1))
    ]
    share_is_free = setting is None or not (setting.fixed or setting.sigma is not None)
    if share_is_free and terms.particles[name][0] > 2 * PION:
        hidden = terms.shared_slot(
            HIDDEN, terms.builder.common(HIDDEN, Spec(0.0, 1.0, free=False, main=False))
        )
    else:
        hidden = terms.shared_slot("nothing")
    slots = (_mismatch_share(terms, name, label, setting), *amplitudes, hidden)
    admixture = Admixture(
        cause=MISMATCH,
        signal=signal,
        slots=slots,
        log_weights=np.zeros(count + 1),
        mixing=mixing,
        places=_unplaced(terms, count + 1),
    )
    masses = np.column_stack([terms.centre / _HIT_SPEEDS, PION * ones])
    return admixture, Displacement(MISMATCH, terms.guest(law.peak_and_width, (masses, 1.0)))
