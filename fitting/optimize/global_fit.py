"""The global fit under a law: rounds of minimisation and tuning on all cells."""

from __future__ import annotations

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from idfit.fitting.laws.momenta import Momenta
from idfit.fitting.likelihood.builder import Band, assemble
from idfit.fitting.likelihood.data import Spectra
from idfit.fitting.likelihood.merging import with_merged_bins
from idfit.fitting.likelihood.nll import Problem, State, evaluate, objective
from idfit.fitting.likelihood.spread import with_spread
from idfit.fitting.model import Model
from idfit.fitting.optimize.fisher_scoring import minimise
from idfit.fitting.optimize.minuit import confirm
from idfit.fitting.optimize.per_cell import Solution, hold_unseen
from idfit.fitting.optimize.rounds import tuned
from idfit.fitting.seeding.assignment import PeakGuess
from idfit.fitting.seeding.prefit import Outline, begin, descend, nearest, on_outlines
from idfit.templates.axes import Array
from idfit.templates.templates import Templates

_log = logging.getLogger(__name__)

_FIRST_TRACKS = 2e4
_ATTEMPTS = 3


def _resumed(problem: Problem, bands: Sequence[Band], start: Templates | None) -> Array | None:
    """The parameters that give the shapes of an earlier fit, if it had the same model and cells."""
    parameters = problem.parameters
    if (
        start is None
        or start.cells != problem.spectra.cells
        or start.parameter_map.offset.shape != problem.layout.offset.shape
        or set(start.fitted_names) != set(parameters.names)
        or start.species != tuple(component.name for component in problem.components)
    ):
        return None
    earlier = dict(zip(start.fitted_names, start.parameters.tolist(), strict=False))
    values = np.array([earlier[name] for name in parameters.names]).clip(parameters.low, parameters.high)
    known = start.yields.any(1) & problem.spectra.data.filled
    afresh = ~parameters.free
    afresh[: parameters.n_local] |= ~known[parameters.cell]
    # The laws are written around their start values, so equal parameters need not give equal peaks.
    peaks = [(band, np.where(known[:, None], start.quantities[:, band.slots], np.nan)) for band in bands]
    return nearest(problem, np.where(afresh, parameters.start, values), peaks, 1e6)


def _with_earlier_yields(problem: Problem, values: Array, start: Templates) -> Array:
    """The earlier composition, which unlike a new sharing out is smooth through the crossings."""
    parameters, values, before = problem.parameters, values.copy(), start.yields.sum(1)
    growth = problem.spectra.data.counts.sum(1) / np.where(before > 0, before, np.inf)
    for component in start.components:
        at = parameters.local(f"{component.name}.yield")
        earlier = growth * start.quantities[:, component.area]
        values[at] = np.where(parameters.free[at] & (before > 0), earlier, values[at])
    for name, sample in problem.spectra.tagged.items():
        at = parameters.local(f"{name}.tagged")
        inside = start.inside[:, start.species.index(name)].clip(0.05)
        values[at] = sample.counts.sum(1) / inside
    return values


def _with_earlier_sizes(problem: Problem, start: Templates) -> Problem:
    """The sizes of the corrections that the earlier values and errors imply; tuning may have two optima."""
    parameters, position = problem.parameters, {name: i for i, name in enumerate(start.fitted_names)}
    members = np.flatnonzero(parameters.family.astype(bool) & np.isfinite(parameters.sigma))
    at = [position[parameters.names[i]] for i in members]
    squares = (start.parameters[at] - parameters.centre[members]) ** 2 + (start.deviations[:, at] ** 2).sum(0)
    family, sigma = np.unique(parameters.family[members], return_inverse=True)[1], parameters.sigma.copy()
    sizes = np.sqrt(np.bincount(family, squares) / np.bincount(family))[family]
    sigma[members] = np.maximum(sizes, 1e-4 * sigma[members])
    return replace(problem, parameters=replace(parameters, sigma=sigma))


@dataclass(frozen=True, eq=False)
class Tuning:
    """Where the rounds of a draft ended. Those on a similar spectrum then have little left to do.

    `sigma` has the constraints of the parameters of `templates`, and `roughness` that of each yield.
    """

    templates: Templates
    sigma: Array
    roughness: Array

    def applied(self, problem: Problem) -> Problem:
        """A problem with the same parameters, in any order, at these sizes."""
        parameters, smoothness = problem.parameters, problem.smoothness
        sizes = dict(zip(self.templates.fitted_names, self.sigma.tolist(), strict=True))
        earlier = np.array([sizes[name] for name in parameters.names])
        estimated = parameters.family.astype(bool) & np.isfinite(parameters.sigma + earlier)
        if smoothness is not None and smoothness.roughness.shape == self.roughness.shape:
            smoothness = replace(smoothness, roughness=self.roughness)
        parameters = replace(parameters, sigma=np.where(estimated, earlier, parameters.sigma))
        return replace(problem, parameters=parameters, smoothness=smoothness)


@dataclass(frozen=True, eq=False)
class Draft:
    """A global fit that has found its way on merged signal bins. `spectra` has them all."""

    spectra: Spectra
    problem: Problem
    state: State
    bands: Sequence[Band]
    places: Sequence[PeakGuess | Outline]
    held: Array
    pinned: Array

    @property
    def momenta(self) -> Momenta:
        return next(place.curves.momenta for place in self.places if isinstance(place, Outline))

    @property
    def tuning(self) -> Tuning:
        problem, values = self.problem, self.state.values
        axes, model = (self.spectra.cells, self.spectra.signals), (problem.components, problem.layout)
        templates = Templates(*axes, values, np.zeros((0, len(values))), *model, problem.parameters.names)
        roughness = np.zeros(0) if problem.smoothness is None else problem.smoothness.roughness
        return Tuning(templates, problem.parameters.sigma, roughness)


def draft(
    spectra: Spectra,
    model: Model,
    places: Sequence[PeakGuess | Outline],
    start: Templates | Tuning | None,
    tick: Callable[[], None] = lambda: None,
) -> Draft:
    guesses = {i: place for i, place in enumerate(places) if isinstance(place, PeakGuess)}
    outlines = {i: place for i, place in enumerate(places) if isinstance(place, Outline)}
    problem, bands = assemble(spectra, model, [p.curves if isinstance(p, Outline) else p for p in places])
    problem, held, pinned = hold_unseen(problem, bands, guesses)
    earlier = start.templates if isinstance(start, Tuning) else start
    momenta, resumed = next(iter(outlines.values())).curves.momenta, _resumed(problem, bands, earlier)
    values = on_outlines(problem, bands, outlines) if resumed is None else resumed
    problem, values = begin(with_merged_bins(problem, values, bands), bands, momenta, values, _FIRST_TRACKS)
    if earlier is not None and resumed is not None:
        problem = (
            start.applied(problem) if isinstance(start, Tuning) else _with_earlier_sizes(problem, earlier)
        )
        values = _with_earlier_yields(problem, values, earlier)
        if problem.smoothness is not None:
            values = problem.smoothness.centred(values, problem.parameters.sigma)
    else:
        values = descend(problem, values, 0.5, 60).values
        problem = with_merged_bins(problem.on(spectra), values, bands)
    problem, state = tuned(problem, values, bands, momenta, tick)
    return _with_fresh_tangents(Draft(spectra, problem, state, bands, places, held, pinned), model)


def _with_fresh_tangents(found: Draft, model: Model) -> Draft:
    """The draft with a user's law linearised again, where the fit has ended."""
    for _ in range(_ATTEMPTS):
        problem, values = found.problem, found.state.values
        places, moved = list(found.places), False
        for i, place in enumerate(places):
            if isinstance(place, Outline):
                curves, prefix = place.curves, "second." * i
                named = zip(problem.parameters.names, values.tolist(), strict=True)
                fitted = {name.removeprefix(prefix): x for name, x in named if name.startswith(prefix)}
                law = curves.law.linearised_at(
                    fitted, curves.momenta.centre[curves.filled], list(curves.particles.values())
                )
                places[i], moved = (
                    replace(place, curves=replace(curves, law=law)),
                    moved or law is not curves.law,
                )
        if not moved:
            break
        fresh, bands = assemble(
            found.spectra, model, [p.curves if isinstance(p, Outline) else p for p in places]
        )
        if fresh.parameters.names != problem.parameters.names:
            break
        problem = with_spread(
            replace(problem, layout=fresh.layout, bounds=fresh.bounds), values, bands, found.momenta
        )
        state = minimise(problem, values, tolerance=0.05, iterations=25).state
        found = replace(found, problem=problem, state=state, bands=bands, places=places)
    return found


def finish(found: Draft) -> Solution:
    """The minimum on all bins. MIGRAD judges it, unless it is a class's and scoring converged."""
    problem = found.problem.on(found.spectra)
    state = evaluate(problem, found.state.values, like=found.state)
    for _ in range(_ATTEMPTS):  # where Minuit finds a way further down, scoring follows it
        minimum = minimise(
            problem, state, tolerance=2e-3 if problem.borrowed is None else 0.02, iterations=150, errors=True
        )
        if problem.borrowed is None or not minimum.converged.all():
            minimum = confirm(problem, minimum)
        _log.info("minimum on all bins: −ln L = %.2f", objective(problem, minimum.state))
        if minimum.converged.all():
            break
        state = evaluate(problem, minimum.values)
    return Solution(problem, minimum, found.bands, found.held, np.zeros_like(found.held), found.pinned)
