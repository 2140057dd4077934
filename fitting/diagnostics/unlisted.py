"""Known particles that the model lacks: where they would hide, and whether the spectrum shows them."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Protocol, TypeAlias

import numpy as np

from idfit.fitting.diagnostics.quality import Quality
from idfit.fitting.errors import FitError
from idfit.fitting.laws.momenta import Momenta
from idfit.fitting.model import BACKGROUND, Model, Species, component_names, known_particles, species_of
from idfit.fitting.optimize.per_cell import Solution
from idfit.fitting.uncertainty.linearised_fit import Design, LinearisedFit
from idfit.fitting.uncertainty.model_error import Aspects
from idfit.fitting.uncertainty.shape_nuisances import ShapeNuisances, gaussian_like, offsets_of
from idfit.templates.alternatives import gaussian_integrals
from idfit.templates.axes import Array
from idfit.templates.line_shapes.lines import Peak
from idfit.templates.particles import PARTICLES

# Chance reaches this significance, at any of the places and spectra tried, in under one fit of 10,000.
_SIGNIFICANT = 5.0
# From this significance on, a species is suspected: in a good fit, and in one with an allowance for misfit.
_HINT, _HINT_IN_MISFIT = 2.5, 1.5
_HARMFUL = 0.01
"""The relative bias of a listed yield from which a missing species fails the check."""
_SUSPECT = 1e-3
"""The share of all tracks from which a suspect is worth a fit that lists it."""
_POWERS = np.array([-3.0, -1.0, 1.0, 3.0])
"""The share of a missing species is tried as these powers of the momentum."""
# A species hides under a peak if it is this near, in widths, for this share of the peak's tracks.
_HIDDEN_WITHIN, _HIDDEN_FOR = 2.0, 0.25
# It can be tested only if it is this far from all peaks in cells with this share of the tracks.
_APART_BY, _APART_FOR = 1.5, 0.02
_QUADRATURE_WEIGHTS = np.array([1, 8, 12, 8, 1]) / 30
"""Clenshaw–Curtis weights of the five momenta of a cell."""

Peaks: TypeAlias = dict[str, list[Array | None]]
"""By particle and signal, the centre and signed width of a peak, (cells, 2); None for a signal without a
law."""


@dataclass(frozen=True)
class MissingSpecies:
    """What the spectrum says of one known particle that the model does not list.

    Attributes
    ----------
    significance
        The significance of a peak where the law puts it, beyond what other line shapes explain.
    share
        The particle's estimated share of all tracks.
    biased, bias
        The listed species whose yield is biased most by leaving the particle out, and that relative bias.
    passed
        False if the particle is significant and the bias matters.
    """

    name: str
    significance: float
    share: float
    biased: str
    bias: float
    passed: bool

    @property
    def message(self) -> str:
        """The finding in a sentence, with the remedy if one is needed."""
        if self.passed:
            return f"leaving out {self.name} does no harm that the spectrum shows ({self.significance:.1f}σ)"
        return (
            f"the spectrum shows {self.name} ({self.significance:.0f}σ, about {100 * self.share:.2g}% of all "
            f"tracks), which is not listed. That biases the yield of {self.biased} by about "
            f"{100 * self.bias:+.2g}%, and its moments with it: add [species.{self.name}]"
        )


def unlisted_peaks(solution: Solution, model: Model) -> Peaks:
    """Predict from the fitted laws where the peak of each unlisted particle would lie."""
    listed = known_particles(model).values()
    if not any(solution.laws):
        return {}
    peaks: Peaks = {}
    for name, (mass, charge) in PARTICLES.items():
        if name in model.species or any(z == charge and abs(m / mass - 1) < 0.03 for m, z in listed):
            continue
        peaks[name] = [
            None if predicted is None else _cell_average(solution, signal, predicted[0].T, predicted[1].T)
            for signal, predicted in enumerate(solution.predicted(mass, charge))
        ]
    return peaks


def _cell_average(solution: Solution, signal: int, mean: Array, width: Array) -> Array:
    """The centre and signed width, (cells, 2), of a peak with this `mean` and `width`, (5 momenta, cells).

    The peak has the shape of the first listed species that has a formula on this signal.
    """
    problem = solution.problem
    lines = (component.lines[signal] for component in problem.components if component.lines)
    line = next((line for line in lines if isinstance(line, Peak)), None)
    if line is not None:
        quantities = solution.minimum.state.quantities
        gaussian = gaussian_like(line, quantities, problem.spectra.data.filled, mean=mean, width=width)
        mean, width = np.moveaxis(gaussian, -1, 0)
    centre = _QUADRATURE_WEIGHTS @ mean
    variance = _QUADRATURE_WEIGHTS @ (width**2 + (mean - centre) ** 2)
    signed_width = np.sqrt(variance) * np.sign(width[2])
    return np.nan_to_num(np.column_stack([centre, signed_width]), posinf=0, neginf=0)


def hidden_species(
    solution: Solution, unlisted: Peaks, yields: Array, peaks: Array, widths: Array
) -> dict[str, list[str]]:
    """By species, the unlisted particles that the laws put under its peak for a good part of its tracks."""
    names = [component.name for component in solution.problem.components]
    hidden: dict[str, list[str]] = {name: [] for name in names if name != BACKGROUND}
    for particle, places in unlisted.items():
        squared_distance = sum(
            (2 * (place[:, :1] - peaks[..., i]) / (np.abs(place[:, 1:]) + np.abs(widths[..., i]))) ** 2
            for i, place in enumerate(places)
            if place is not None
        )
        nearby_yields = yields.clip(0) * (squared_distance < _HIDDEN_WITHIN**2)
        # A particle that is near two peaks counts as hidden under the one with more tracks.
        is_largest = nearby_yields == nearby_yields.max(1, keepdims=True)
        covering_tracks = (nearby_yields * is_largest).sum(0)
        for j in np.flatnonzero(covering_tracks > _HIDDEN_FOR * yields.clip(0).sum(0)):
            hidden[names[j]].append(particle)
    return hidden


def _distances(places: list[Array | None], nuisances: ShapeNuisances) -> Array:
    """The distance from an unlisted peak to the nearest listed one in each cell, in their mean width."""
    squares = [
        (2 * (place[:, 0] - listed[..., 0]) / (np.abs(place[:, 1]) + np.abs(listed[..., 1]) + 1e-100)) ** 2
        for place, listed in zip(places, nuisances.places, strict=True)
        if place is not None
    ]
    has_peak = nuisances.places[0, ..., 1] != 0
    return np.asarray(np.sqrt(np.where(has_peak, sum(squares), np.inf).min(0)))


class UnlistedSpecies:
    """Collects the terms of a score test for each unlisted particle. Pass it to `widen` as a visitor.

    Each particle is tried at a few places. The parameter of such a trial peak is its share of a cell's
    tracks.

    Attributes
    ----------
    names
        The particle of each trial peak.
    cross
        The information between the rows of the `Design` and the shares, (cells, rows, trial peaks).
    scores, information, tracks
        The score of each share, its information, and the tracks that a unit of it adds: (cells, trial peaks).
    """

    def __init__(self, solution: Solution, unlisted: Peaks, freedom: ShapeNuisances) -> None:
        self.names: list[str] = []
        self._places: list[list[Array | None]] = []
        tracks = solution.problem.spectra.data.counts.sum(1)
        edges = solution.problem.edges[0]
        for name, places in unlisted.items():
            signal = next(i for i, place in enumerate(places) if place is not None)
            law = solution.laws[signal]
            place = places[signal]
            assert law is not None and place is not None
            if signal == 0 and not tracks[(place[:, 0] > edges[0]) & (place[:, 0] < edges[-1])].any():
                continue
            if tracks[_distances(places, freedom) > _APART_BY].sum() < _APART_FOR * tracks.sum():
                continue
            for offset in offsets_of(law, PARTICLES[name][0]):
                moved = place @ [[1, 0], [offset, 1]]  # The centre moves by `offset` widths.
                self.names.append(name)
                self._places.append([*places[:signal], moved, *places[signal + 1 :]])
        n_rows = solution.minimum.state.quantities.shape[1] + freedom.changes
        self.cross = np.zeros((len(tracks), n_rows, len(self.names)))
        self.scores, self.information, self.tracks = np.zeros((3, len(tracks), len(self.names)))

    def __call__(self, design: Design) -> None:
        if not self.names:
            return
        grid = design.contents.sum(1).reshape(len(design.cells), len(design.edges[0]) - 1, -1)
        tracks = grid.sum((1, 2))[:, None]
        marginals = [grid.sum(axis) / (tracks + 1e-100) for axis in (2, 1)]
        peaks = np.stack([_trial_peak(places, design, marginals) for places in self._places], axis=1)
        peaks *= tracks[:, None]
        weighted = peaks * design.weights[:, None]
        self.cross[design.cells] = design.slopes @ weighted.mT
        self.scores[design.cells] = (weighted @ design.residuals[:, :, None])[:, :, 0]
        self.information[design.cells] = np.vecdot(peaks, weighted)
        self.tracks[design.cells] = peaks.sum(2)


def _trial_peak(places: list[Array | None], design: Design, marginals: list[Array]) -> Array:
    """The bin probabilities of a Gaussian peak, (cells, bins).

    On a signal without a law, the peak has the distribution of all tracks, which `marginals` holds.
    """
    by_signal = marginals.copy()
    for signal, place in enumerate(places):
        if place is not None:
            peak = gaussian_integrals(place[design.cells], design.edges[signal])
            if signal == 1:  # Its last bin holds the tracks that lack a second signal.
                peak *= 1 - marginals[1][:, -1:]
                peak = np.column_stack([peak, 1 - peak.sum(1)])
            by_signal[signal] = peak
    return (by_signal[0][:, :, None] * by_signal[1][:, None, :]).reshape(len(design.cells), -1)


def missing_species(
    widened: LinearisedFit, guests: UnlistedSpecies, aspects: Aspects, momenta: Momenta | None
) -> tuple[MissingSpecies, ...]:
    """Make a score test for each unlisted particle in `guests`. Failures come first, then by significance.

    With the score s and the information I of a trial peak, its significance is s / √I and its amplitude s /
    I. In both, the parameters of the fit and the shape nuisance parameters are profiled. Each particle is
    judged by its most significant place and momentum spectrum.
    """
    if not guests.names or momenta is None:
        return ()
    spectra = (momenta.centre[:, None] / np.median(momenta.centre)) ** _POWERS
    with_fit, with_theta = widened.split(guests.cross, spectra)
    theta_response = widened.covariance @ with_theta
    unprofiled = ((spectra**2).T @ guests.information).ravel()
    information = unprofiled - (with_fit**2).sum(0) - (with_theta * theta_response).sum(0)
    information = np.maximum(information, 1e-9 * unprofiled) + 1e-100
    scores = (spectra.T @ guests.scores).ravel() - widened.gradient @ with_fit - widened.best @ with_theta
    significance = scores / np.sqrt(information)
    amplitudes = scores.clip(0) / information
    tracks = (spectra.T @ guests.tracks).ravel() * amplitudes

    # Find how many tracks each trial peak would take from each listed component.
    names = [component.name for component in widened.problem.components]
    yields = aspects.yields.sum(0)
    yields_by_fit, yields_by_theta = widened.split(aspects.gradients[:, :, 0])
    taken = (yields_by_fit.T @ with_fit + yields_by_theta.T @ theta_response) * amplitudes
    errors = np.linalg.norm(yields_by_fit, axis=0)

    particle_of_trial = np.tile(guests.names, len(_POWERS))
    verdicts = []
    for name in dict.fromkeys(guests.names):
        best = int(np.where(particle_of_trial == name, significance, -np.inf).argmax())
        verdict = _verdict(
            name,
            significance=float(significance[best]),
            share=float(min(tracks[best] / yields.sum(), 1)),
            listed=names,
            yields=yields,
            taken=taken[:, best],
            errors=errors,
        )
        verdicts.append(verdict)
    return _in_order(verdicts)


def _in_order(verdicts: Iterable[MissingSpecies]) -> tuple[MissingSpecies, ...]:
    return tuple(sorted(verdicts, key=lambda entry: (entry.passed, -entry.significance)))


def _verdict(
    name: str,
    *,
    significance: float,
    share: float,
    listed: Sequence[str],
    yields: Array,
    taken: Array,
    errors: Array,
) -> MissingSpecies:
    """Judge whether leaving out the particle `name` does harm.

    `yields` and `errors` are the fitted totals of the `listed` components, and `taken` is what listing the
    particle would take from each of them.
    """
    bias = taken / np.maximum(yields - taken, 0.1 * yields + errors + 1e-100)
    # A change that is lost in the error of a rare species does no harm.
    harm = np.abs(bias) * np.minimum(1, 2 * np.abs(taken) / (errors + 1e-100)) ** 4
    worst = int(np.where(np.array(listed) != BACKGROUND, harm, -1).argmax())
    return MissingSpecies(
        name=name,
        significance=max(significance, 0.0),
        share=share,
        biased=listed[worst],
        bias=float(bias[worst]),
        passed=bool(significance < _SIGNIFICANT or harm[worst] < _HARMFUL),
    )


class Refitted(Protocol):
    """The part of a fit that is needed to measure the effect of a missing species."""

    @property
    def model(self) -> Model: ...
    @property
    def quality(self) -> Quality: ...


def confirmed(
    tests: Sequence[MissingSpecies], fit: Refitted, refit: Callable[[Model], Refitted]
) -> tuple[MissingSpecies, ...]:
    """Update the score `tests` from one more fit, which lists the suspected species, if there are any.

    A learnt shape can swallow most of an unlisted band, and leave only a hint of it in the first-order test.
    So a hint is enough for a suspect, and the fit that lists it gives the significance.
    """
    least = _HINT if fit.quality.data_weight == 1 else _HINT_IN_MISFIT
    suspects = [
        test.name
        for test in tests
        if test.significance >= least and (test.share > _SUSPECT or not test.passed)
    ]
    if not suspects:
        return tuple(tests)
    wider = replace(fit.model, species=species_of(fit.model) | {name: Species() for name in suspects})
    try:
        after = refit(wider).quality
    except FitError:
        return tuple(tests)
    if not after.converged.all():
        return tuple(tests)
    names = component_names(fit.model)
    all_names = component_names(wider)
    kept = [all_names.index(name) for name in names]
    yields_before = fit.quality.yields.sum(0)
    yields_after = after.yields.sum(0)
    verdicts = []
    for test in tests:
        if test.name not in suspects:
            verdicts.append(test)
            continue
        j = all_names.index(test.name)
        full_error = np.hypot(after.total_errors[j], np.nan_to_num(after.model_errors[j]))
        verdict = _verdict(
            test.name,
            significance=max(test.significance, float(yields_after[j] / full_error)),
            share=float(yields_after[j] / yields_after.sum()),
            listed=names,
            yields=yields_before,
            taken=yields_before - yields_after[kept],
            errors=after.total_errors[kept],
        )
        # A suspect that the new fit does not find was standing in for another, or for a wrong shape.
        not_found = bool(yields_after[j] < 2 * after.total_errors[j])
        verdicts.append(replace(verdict, passed=verdict.passed or not_found))
    return _in_order(verdicts)
