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
_HINT, _HINT_IN_MISFIT = 2.5, 1.5
"""The significance from which a species is a suspect, in a good fit and in one with an allowance for
misfit."""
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
_ACROSS = np.array([1, 8, 12, 8, 1]) / 30
"""Clenshaw–Curtis weights of the five momenta of a cell."""

Peaks: TypeAlias = dict[str, list[Array | None]]


@dataclass(frozen=True)
class MissingSpecies:
    """What the spectrum says of one known particle that the model does not list.

    Attributes
    ----------
    significance
        Of a peak where the law puts it, in standard deviations, beyond what other line shapes explain.
    share
        Its estimated share of all tracks.
    biased, bias
        The listed species whose yield leaving it out changes most, and by which factor less one.
    passed
        False if it is significant and that bias matters.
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
    """Each unlisted particle, with its centre and signed width (cells, 2) on each signal that has a law."""
    problem, quantities = solution.problem, solution.minimum.state.quantities
    listed, peaks = known_particles(model).values(), {}
    for name, (mass, charge) in PARTICLES.items() if any(solution.laws) else ():
        if name in model.species or any(z == charge and abs(m / mass - 1) < 0.03 for m, z in listed):
            continue
        places: list[Array | None] = []
        for i, found in enumerate(solution.predicted(mass, charge)):
            if found is None:
                places.append(None)
                continue
            lines = (c.lines[i] for c in problem.components if c.lines)
            line = next((line for line in lines if isinstance(line, Peak)), None)
            mean, width = found[0].T, found[1].T
            if line is not None:
                like = gaussian_like(line, quantities, problem.spectra.data.filled, mean, width)
                mean, width = np.moveaxis(like, -1, 0)
            centre = _ACROSS @ mean
            size = np.sqrt(_ACROSS @ (width**2 + (mean - centre) ** 2)) * np.sign(width[2])
            places.append(np.nan_to_num(np.column_stack([centre, size]), posinf=0, neginf=0))
        peaks[name] = places
    return peaks


def hidden_species(
    solution: Solution, unlisted: Peaks, yields: Array, peaks: Array, widths: Array
) -> dict[str, list[str]]:
    """By species, the unlisted particles that the laws put under its peak for a good part of its tracks."""
    names = [component.name for component in solution.problem.components]
    found: dict[str, list[str]] = {name: [] for name in names if name != BACKGROUND}
    for guest, places in unlisted.items():
        squares = sum(
            (2 * (at[:, :1] - peaks[..., i]) / (np.abs(at[:, 1:]) + np.abs(widths[..., i]))) ** 2
            for i, at in enumerate(places)
            if at is not None
        )
        under = yields.clip(0) * (squares < _HIDDEN_WITHIN**2)
        hidden = (under * (under == under.max(1, keepdims=True))).sum(0)  # of two peaks, under the taller
        for j in np.flatnonzero(hidden > _HIDDEN_FOR * yields.clip(0).sum(0)):
            found[names[j]].append(guest)
    return found


def _distances(places: list[Array | None], freedom: ShapeNuisances) -> Array:
    """From a peak to the nearest listed one in each cell, in widths."""
    squares = [
        (2 * (at[:, 0] - listed[..., 0]) / (np.abs(at[:, 1]) + np.abs(listed[..., 1]) + 1e-100)) ** 2
        for at, listed in zip(places, freedom.places, strict=True)
        if at is not None
    ]
    return np.asarray(np.sqrt(np.where(freedom.places[0, ..., 1] != 0, sum(squares), np.inf).min(0)))


class UnlistedSpecies:
    """Collects how a peak of each unlisted particle, at a few places, would enter the fit."""

    def __init__(self, solution: Solution, unlisted: Peaks, freedom: ShapeNuisances) -> None:
        self.names: list[str] = []
        self._places: list[list[Array | None]] = []
        tracks, edges = solution.problem.spectra.data.counts.sum(1), solution.problem.edges[0]
        for name, places in unlisted.items():
            at = next(i for i, place in enumerate(places) if place is not None)
            law, place = solution.laws[at], places[at]
            assert law is not None and place is not None
            if at == 0 and not tracks[(place[:, 0] > edges[0]) & (place[:, 0] < edges[-1])].any():
                continue
            if tracks[_distances(places, freedom) > _APART_BY].sum() < _APART_FOR * tracks.sum():
                continue
            for offset in offsets_of(law, PARTICLES[name][0]):
                self.names.append(name)
                self._places.append([*places[:at], place @ [[1, 0], [offset, 1]], *places[at + 1 :]])
        rows = solution.minimum.state.quantities.shape[1] + freedom.changes
        self.cross = np.zeros((len(tracks), rows, len(self.names)))
        self.scores, self.information, self.tracks = np.zeros((3, len(tracks), len(self.names)))

    def __call__(self, design: Design) -> None:
        if not self.names:
            return
        grid = design.contents.sum(1).reshape(len(design.cells), len(design.edges[0]) - 1, -1)
        tracks = grid.sum((1, 2))[:, None]
        spectra = [grid.sum(axis) / (tracks + 1e-100) for axis in (2, 1)]
        peaks = np.stack([_shape(places, design, spectra) for places in self._places], axis=1)
        peaks *= tracks[:, None]
        weighted = peaks * design.weights[:, None]
        self.cross[design.cells] = design.slopes @ weighted.mT
        self.scores[design.cells] = (weighted @ design.residuals[:, :, None])[:, :, 0]
        self.information[design.cells], self.tracks[design.cells] = np.vecdot(peaks, weighted), peaks.sum(2)


def _shape(places: list[Array | None], design: Design, spectra: list[Array]) -> Array:
    """A Gaussian peak of one track in each cell. A signal without a law has its `spectra`, of all tracks."""
    parts = spectra.copy()
    for i, place in enumerate(places):
        if place is not None:
            peak = gaussian_integrals(place[design.cells], design.edges[i])
            if i:
                peak *= 1 - parts[1][:, -1:]
                peak = np.column_stack([peak, 1 - peak.sum(1)])
            parts[i] = peak
    return (parts[0][:, :, None] * parts[1][:, None, :]).reshape(len(design.cells), -1)


def missing_species(
    widened: LinearisedFit, guests: UnlistedSpecies, aspects: Aspects, momenta: Momenta | None
) -> tuple[MissingSpecies, ...]:
    """A score test for each guest, most significant first. The widened line shapes compete with it."""
    if not guests.names or momenta is None:
        return ()
    spectra = (momenta.centre[:, None] / np.median(momenta.centre)) ** _POWERS
    white, by_theta = widened.split(guests.cross, spectra)
    following, alone = widened.covariance @ by_theta, ((spectra**2).T @ guests.information).ravel()
    information = alone - (white**2).sum(0) - (by_theta * following).sum(0)
    information = np.maximum(information, 1e-9 * alone) + 1e-100
    scores = (spectra.T @ guests.scores).ravel() - widened.gradient @ white - widened.best @ by_theta
    significance, amounts = scores / np.sqrt(information), scores.clip(0) / information
    yields, names = aspects.yields.sum(0), [component.name for component in widened.problem.components]
    yields_white, yields_by_theta = widened.split(aspects.gradients[:, :, 0])
    taken = (yields_white.T @ white + yields_by_theta.T @ following) * amounts
    tracks, errors = (spectra.T @ guests.tracks).ravel() * amounts, np.linalg.norm(yields_white, axis=0)
    tried, found = np.tile(guests.names, len(_POWERS)), []
    for name in dict.fromkeys(guests.names):
        best = int(np.where(tried == name, significance, -np.inf).argmax())
        share = float(min(tracks[best] / yields.sum(), 1))
        found.append(_verdict(name, float(significance[best]), share, names, yields, taken[:, best], errors))
    return _in_order(found)


def _in_order(found: Iterable[MissingSpecies]) -> tuple[MissingSpecies, ...]:
    return tuple(sorted(found, key=lambda entry: (entry.passed, -entry.significance)))


def _verdict(
    name: str,
    significance: float,
    share: float,
    names: Sequence[str],
    yields: Array,
    taken: Array,
    errors: Array,
) -> MissingSpecies:
    """`taken` is what listing the species would take from the fitted `yields`."""
    bias = taken / np.maximum(yields - taken, 0.1 * yields + errors + 1e-100)
    # A change that is lost in the error of a rare species does no harm.
    size = np.abs(bias) * np.minimum(1, 2 * np.abs(taken) / (errors + 1e-100)) ** 4
    j = int(np.where(np.array(names) != BACKGROUND, size, -1).argmax())
    passed = bool(significance < _SIGNIFICANT or size[j] < _HARMFUL)
    return MissingSpecies(name, max(significance, 0.0), share, names[j], float(bias[j]), passed)


class Refitted(Protocol):
    """A fit, as far as the size of a missing species' effect depends on it."""

    @property
    def model(self) -> Model: ...
    @property
    def quality(self) -> Quality: ...


def confirmed(
    tests: Sequence[MissingSpecies], fit: Refitted, refit: Callable[[Model], Refitted]
) -> tuple[MissingSpecies, ...]:
    """The tests, with shares and biases from one fit that lists the suspects, if there are any.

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
    names, all_names = component_names(fit.model), component_names(wider)
    before, yields = fit.quality.yields.sum(0), after.yields.sum(0)
    kept, found = [all_names.index(name) for name in names], []
    for test in tests:
        if test.name in suspects:
            j = all_names.index(test.name)
            share, taken = float(yields[j] / yields.sum()), before - yields[kept]
            measured = float(
                yields[j] / np.hypot(after.total_errors[j], np.nan_to_num(after.model_errors[j]))
            )
            significance = max(test.significance, measured)
            test = _verdict(test.name, significance, share, names, before, taken, after.total_errors[kept])
            # One that the new fit does not find was standing in for another, or for a wrong shape.
            test = replace(test, passed=test.passed or bool(yields[j] < 2 * after.total_errors[j]))
        found.append(test)
    return _in_order(found)
