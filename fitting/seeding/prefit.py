"""The outline of a law: rough fits of merged cells, from which the global fit starts."""

from __future__ import annotations

import itertools
import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from idfit.fitting.errors import FitError
from idfit.fitting.laws.base import LEARNT, ODD_UNIT, STIFF, Curves, Law
from idfit.fitting.laws.momenta import Momenta, momenta_of
from idfit.fitting.likelihood import hyperparameters
from idfit.fitting.likelihood.builder import Band, assemble
from idfit.fitting.likelihood.data import Spectra
from idfit.fitting.likelihood.nll import Problem, State, evaluate, gradient_of, information, objective
from idfit.fitting.likelihood.spread import with_spread
from idfit.fitting.model import Model, form_of, known_particles, laws_of, settings_of, signals_of, species_of
from idfit.fitting.optimize.fisher_scoring import minimise, share_out
from idfit.fitting.seeding import grid_scan
from idfit.fitting.seeding.grid_scan import Candidate
from idfit.templates.axes import Array
from idfit.templates.line_shapes.forms import shape_named
from idfit.templates.line_shapes.integrals import centre_and_spread
from idfit.templates.line_shapes.shape import LineShape, Shape, shape_parameters
from idfit.utilities import Message

_log = logging.getLogger(__name__)

_ROUGH_TRACKS = 5e3
# Differences of −ln L within which the spectrum does not decide between two fits, and a user's hint does.
_AS_GOOD, _ABOUT_AS_GOOD = 2.0, 20.0
_FEWEST_EXCHANGED = 30
_ODD_FACTOR = 5.0


@dataclass(frozen=True, eq=False)
class Outline:
    """What is known of a law before the full fit: its start, and the bands that it should begin on."""

    curves: Curves
    bands: Candidate
    warnings: tuple[Message, ...] = ()


@dataclass(frozen=True, eq=False)
class Earlier:
    """The bands of an earlier fit; and the shape of its first species, with the medians of its parameters."""

    bands: Candidate
    shape: LineShape | None
    shape_values: Mapping[str, float]


def _curves(model: Model, spectra: Spectra, momenta: Momenta, sign: Array, bands: Candidate) -> Curves:
    particles = known_particles(model)
    masses, charges = np.array(list(particles.values())).T
    law = bands.law.through(bands.momentum * bands.unit, masses, charges, bands.mean, bands.width)
    return Curves(law, momenta.scaled(bands.unit), spectra.data.filled, particles, sign)


def on_outlines(problem: Problem, bands: Sequence[Band], outlines: Mapping[int, Outline]) -> Array:
    """The parameters whose peaks and widths come nearest to those of the outlines."""
    peaks = []
    for band in (band for band in bands if band.signal in outlines):
        curves, found = outlines[band.signal].curves, outlines[band.signal].bands
        j = list(curves.particles).index(problem.components[band.component].name)
        mean, width = found.at(curves.momenta.centre / found.unit)
        peaks.append((band, np.stack([curves.sign * mean[:, j], width[:, j]], axis=1)))
    return nearest(problem, problem.parameters.start, peaks, 2e4)


def nearest(problem: Problem, values: Array, peaks: Sequence[tuple[Band, Array]], tracks: float) -> Array:
    """Move the common parameters to each band's (cells, mean and width), as if so many tracks showed them."""
    parameters, filled = problem.parameters, problem.spectra.data.filled
    target, weight = np.zeros((2, *problem.layout.offset.shape))
    for band, wanted in peaks:
        known = np.flatnonzero(filled & np.isfinite(wanted).all(1))
        target[known[:, None], band.slots] = wanted[known]
        weight[known[:, None], band.slots] = tracks / max(len(known), 1) / wanted[known, 1:] ** 2
    free = parameters.free & (np.arange(len(values)) >= parameters.n_local)
    blocks = weight[:, :, None] * np.eye(weight.shape[1])
    for _ in range(4):
        quantities = problem.layout.quantities(values)
        logged = (problem.layout.sign != 0) & (weight > 0)
        ratio = np.divide(quantities, target, out=np.ones_like(target), where=logged)
        misses = np.where(logged, target * np.log(np.abs(ratio)), quantities - target)
        if (weight * misses**2).sum() < 1:
            break
        state = State(
            values, quantities, np.zeros(0), weight * misses / ratio, blocks / ratio[:, :, None] ** 2
        )
        step = (
            information(problem, state).factor(free, np.zeros(len(values))).solve(gradient_of(problem, state))
        )
        values = (values - step.clip(-parameters.ridge_width / 2, parameters.ridge_width / 2)).clip(
            parameters.low, parameters.high
        )
    return values


def begin(
    problem: Problem, bands: Sequence[Band], momenta: Momenta, values: Array, tracks: float
) -> tuple[Problem, Array]:
    """Add yields to start values of the shapes, and the penalty to the problem."""
    for _ in range(2):
        problem = with_spread(problem, values, bands, momenta)
        values = share_out(problem, values)
    return hyperparameters.with_capped_weight(
        hyperparameters.with_smoothness(problem, values, bands, momenta), tracks
    ), values


def descend(problem: Problem, values: Array, tolerance: float, iterations: int) -> State:
    """Minimise. The yields are smoothed first, as that gain would excuse any step in the shapes."""
    parameters, start = problem.parameters, evaluate(problem, values)
    if problem.smoothness is not None:
        local = parameters.free & (
            (np.arange(len(values)) < parameters.n_local) | (parameters.scope == "yields")
        )
        yields = replace(problem, parameters=replace(parameters, free=local))
        start = minimise(yields, start, tolerance=100 * len(problem.filled), iterations=6).state
    return minimise(problem, start, tolerance=tolerance, iterations=iterations).state


@dataclass(frozen=True, eq=False)
class _Rough:
    """A fit of the merged cells. `chance` is the level that a true model would reach.

    `tracks` are those of each species inside the signal range.
    """

    level: float
    chance: float
    outline: Outline
    tracks: Array


def _in_shape(bands: Candidate, form: LineShape, values: Mapping[str, float]) -> Candidate:
    """The mean and width with which a shape resembles these Gaussians."""
    shape = Shape(form)
    centre, spread = centre_and_spread(
        shape, tuple(values.get(key, usual.start) for key, usual in shape.parameters.items())
    )
    return replace(
        bands, mean=bands.mean - bands.law.mirror * centre * bands.width / spread, width=bands.width / spread
    )


def _rough_fit(
    spectra: Spectra,
    model: Model,
    start: Candidate,
    shape: LineShape,
    values: Mapping[str, float],
    iterations: int = 40,
) -> _Rough:
    """Fit one shape, from these values of its parameters and the Gaussian bands `start`."""
    start = _in_shape(start, shape, values)
    momenta = momenta_of(spectra.cells, model)
    curves = replace(
        _curves(model, spectra, momenta, np.ones(len(momenta.centre)), start),
        shape=shape,
        shape_starts=values,
    )
    problem, bands = assemble(spectra, model, [curves])
    problem = replace(problem, bounds=None)
    point = on_outlines(problem, bands, {0: Outline(curves, start)})
    problem, point = begin(problem, bands, curves.momenta, point, _ROUGH_TRACKS)
    state = descend(problem, point, 0.1, iterations)
    common, known = state.values[problem.parameters.n_local :], np.flatnonzero(curves.filled)
    momentum, first = np.unique(momenta.across[known].round(12), return_index=True)
    mean, width = start.at(momentum)
    for band in bands:
        j = list(curves.particles).index(problem.components[band.component].name)
        for table, law, slot in zip((mean, width), band.laws, band.slots, strict=True):
            table[:, j] = (
                state.quantities[0, slot] if law is None else law.across(common)[known].ravel()[first]
            )
    fitted = zip(problem.parameters.names, state.values, strict=True)
    of_shapes = {*shape_parameters(), *(shape.parameters if shape.settable else ())}
    curves = replace(
        curves, shape_starts={key: x for key, x in fitted if key.rpartition(".")[2] in of_shapes}
    )
    parts = problem.channels[0].parts(state.quantities, problem.filled, problem.edges).sum((0, 2))
    tracks = parts[[component.name in curves.particles for component in problem.components]]
    found = Candidate(
        momentum,
        np.where(np.isnan(mean), np.nanmedian(mean, 0), mean),
        np.where(np.isnan(width), np.nanmedian(width, 0), width),
        start.law,
        start.unit,
    )
    bins = np.array([np.count_nonzero(channel.sample.counts, axis=1) for channel in problem.channels])
    chance = 0.6 * float((problem.data_weight * bins).sum()) + 30
    level = objective(problem, state) + curves.law.unit_cost()
    if (
        curves.law.unit_cost() >= ODD_UNIT
    ):  # Such a scale must describe the spectrum far better than a usual one.
        level = ODD_UNIT + _ODD_FACTOR * (level - ODD_UNIT)
    _log.info("rough fit: −ln L = %.1f, of %.1f by chance; tracks %s", level, chance, tracks.round())
    return _Rough(level, chance, Outline(curves, found), tracks)


def _exchanged(best: _Rough, other: _Rough) -> tuple[int, int] | None:
    """Two species such that the tracks of the first in one fit are those of the second in the other."""
    gains = other.tracks - best.tracks
    for loser, winner in itertools.permutations(range(len(gains)), 2):
        lost, won = -gains[loser], gains[winner]
        mostly = lost > 0.7 * best.tracks[loser] and won > 0.7 * other.tracks[winner]
        if mostly and 0.5 < won / lost < 2 and lost > max(_FEWEST_EXCHANGED, 1e-3 * best.tracks.sum()):
            ours, theirs = best.outline.bands, other.outline.bands
            distances = np.abs(ours.mean[:, loser] - theirs.mean[:, winner]) / ours.width[:, loser]
            moves = np.abs(ours.mean[:, winner] - theirs.mean[:, winner]) / ours.width[:, winner]
            # Where two peaks merely overlap, the errors cover their exchange.
            if distances.min() < 1 and np.median(moves) > 2:
                return loser, winner
    return None


def _choose(fits: list[_Rough], model: Model) -> tuple[_Rough, tuple[Message, ...]]:
    """The best rough fit, with a warning if another assignment of the peaks is as good.

    Among fits that are about as good, the means that the user has given decide.
    """
    names, species = list(known_particles(model)), species_of(model)
    fits = sorted(fits, key=lambda fit: fit.level)
    means = {j: settings_of(species[name]).get("mean") for j, name in enumerate(names)}
    stated = {j: abs(mean.value) for j, mean in means.items() if mean is not None and mean.value is not None}
    if stated:
        close = [fit for fit in fits if fit.level < fits[0].level + _ABOUT_AS_GOOD]
        misses = [
            sum(np.abs(f.outline.bands.mean[:, j] - at).min() for j, at in stated.items()) for f in close
        ]
        return close[int(np.argmin(misses))], ()
    for other in fits[1:]:
        if other.level < fits[0].level + _AS_GOOD and (pair := _exchanged(fits[0], other)):
            warning = Message(
                "ambiguous",
                f"a peak was taken for {names[pair[0]]}, but the law fits as well with it as "
                f"{names[pair[1]]}",
                "Give the mean of one of them, or fit a wider range of momentum or of the signal",
            )
            return fits[0], (warning,)
    return fits[0], ()


def outline(spectra: Spectra, model: Model, earlier: Earlier | None) -> Outline:
    """Find the law of one signal on merged cells, from nothing or from an `earlier` fit."""
    momenta, particles = momenta_of(spectra.cells, model), known_particles(model)
    if not particles:
        raise FitError("the law needs a species with a known mass")
    laws = laws_of(model, signals_of(model)[0])
    law = laws[0]
    sign = grid_scan.signs(spectra, momenta) if law.signed else np.ones(len(momenta.centre))
    shape = form_of(model.shape, model.clusters) or shape_named(default_shape(model))
    if earlier is not None and earlier.shape is not None and earlier.shape.name == shape.name:
        bands = _in_shape(earlier.bands, shape, earlier.shape_values)
        curves = _curves(model, spectra, momenta, sign, bands)
        return Outline(replace(curves, shape=shape, shape_starts=earlier.shape_values), bands)
    merged, simple = grid_scan.coarsen(spectra, momenta, sign), replace(model, momentum="p")
    found = grid_scan.probe(merged)
    merged = grid_scan.rebin(merged, *law.finest_detail(found))
    starts = grid_scan.candidates(merged, laws, particles, found) if earlier is None else [earlier.bands]

    fits: list[_Rough] = []
    for start in starts:
        # Once a start has led to a perfect fit, another matters only if it gets there as easily.
        iterations = 12 if any(fit.level < fit.chance for fit in fits) else 40
        fits.append(_rough_fit(merged, simple, start, shape, {}, iterations))
    # A fit keeps the momentum spread of its start, so close rivals that are both imperfect get a fresh one.
    rivals = [fit for fit in fits if fit.level < 2 * min(f.level for f in fits)]
    if len(rivals) > 1 and all(fit.level > fit.chance for fit in rivals):
        again = [(fit.outline.bands, fit.outline.curves.shape_starts) for fit in rivals]
        fits = [*rivals, *(_rough_fit(merged, simple, bands, shape, values) for bands, values in again)]
    best, warnings = _choose(fits, model)
    bands, rough = best.outline.bands, best.outline.curves
    curves = replace(
        _curves(model, spectra, momenta, sign, bands), shape=shape, shape_starts=rough.shape_starts
    )
    return Outline(curves, bands, (*warnings, *_unmeasured(spectra, rough.law)))


def default_shape(model: Model) -> str:
    """The learnt shape, unless the settings give parameters of a formula."""
    given = [model.parameters, *(species.parameters for species in species_of(model).values())]
    of_shapes = shape_parameters().keys() - laws_of(model, signals_of(model)[0])[0].settable
    return STIFF if any(key in of_shapes for settings in given for key in settings) else LEARNT


def _unmeasured(spectra: Spectra, law: Law) -> list[Message]:
    counts = spectra.data.counts.sum(0)
    share = counts[law.unphysical(spectra.edges[0])].sum() / counts.sum()
    return [
        Message(
            "stray-tracks",
            f"{share:.1%} of tracks have a signal of zero or less, which marks a missing measurement",
            "Start the signal range above it",
        )
    ] * bool(share > 1e-3)
