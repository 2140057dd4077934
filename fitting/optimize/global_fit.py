"""The global fit under a law, in which all cells are fitted together.

`draft` makes a preliminary fit on merged signal bins and estimates the hyperparameters. `finish` then
minimises on all bins.
"""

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
"""In the first minimisation, no cell has more weight than this many tracks."""
_ATTEMPTS = 3
"""The most times that a law is linearised again, or that scoring and MIGRAD alternate."""


def _values_from_earlier_fit(
    problem: Problem, bands: Sequence[Band], start: Templates | None
) -> Array | None:
    """Return start values that reproduce the shapes of an earlier fit, if it had the same model and cells."""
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
    filled_in_both = start.yields.any(1) & problem.spectra.data.filled
    use_default = ~parameters.free
    use_default[: parameters.n_local] |= ~filled_in_both[parameters.cell]
    values = np.where(use_default, parameters.start, values)
    # The laws are expanded around their start values, so equal parameters need not give equal peaks.
    peaks = [
        (band, np.where(filled_in_both[:, None], start.quantities[:, band.slots], np.nan)) for band in bands
    ]
    return nearest(problem, values, peaks, 1e6)


def _with_earlier_yields(problem: Problem, values: Array, start: Templates) -> Array:
    """Return the values with the yields of an earlier fit, scaled to the tracks of each cell.

    Unlike the yields from `share_out`, these are smooth in momentum where two bands cross.
    """
    parameters = problem.parameters
    values = values.copy()
    earlier_totals = start.yields.sum(1)
    scale = problem.spectra.data.counts.sum(1) / np.where(earlier_totals > 0, earlier_totals, np.inf)
    for component in start.components:
        at = parameters.local(f"{component.name}.yield")
        scaled_yields = scale * start.quantities[:, component.area]
        values[at] = np.where(parameters.free[at] & (earlier_totals > 0), scaled_yields, values[at])
    for name, sample in problem.spectra.tagged.items():
        at = parameters.local(f"{name}.tagged")
        share_in_range = start.inside[:, start.species.index(name)].clip(0.05)
        values[at] = sample.counts.sum(1) / share_in_range
    return values


def _with_earlier_prior_widths(problem: Problem, start: Templates) -> Problem:
    """Return the problem with the widths of the priors that an earlier fit implies.

    The width of a family is the root of the mean of (value − centre)² + error² over its members. The start
    matters because the marginal likelihood of the widths may have two maxima.
    """
    parameters = problem.parameters
    earlier_position = {name: i for i, name in enumerate(start.fitted_names)}
    members = np.flatnonzero(parameters.family.astype(bool) & np.isfinite(parameters.sigma))
    at = [earlier_position[parameters.names[i]] for i in members]
    variances = (start.deviations[:, at] ** 2).sum(0)
    squares = (start.parameters[at] - parameters.centre[members]) ** 2 + variances
    family = np.unique(parameters.family[members], return_inverse=True)[1]
    family_widths = np.sqrt(np.bincount(family, squares) / np.bincount(family))
    sigma = parameters.sigma.copy()
    sigma[members] = np.maximum(family_widths[family], 1e-4 * sigma[members])
    return replace(problem, parameters=replace(parameters, sigma=sigma))


@dataclass(frozen=True, eq=False)
class Tuning:
    """The parameters and hyperparameters of a `Draft`, as a start for the fit of a similar spectrum.

    Attributes
    ----------
    templates
        The fitted parameters, without errors.
    sigma
        The width of the prior of each of these parameters.
    roughness
        The `Smoothness.roughness` of the fit. It is empty if the fit had no such penalty.
    """

    templates: Templates
    sigma: Array
    roughness: Array

    def applied(self, problem: Problem) -> Problem:
        """Return the problem with these hyperparameters. It must have the same parameters, in any order."""
        parameters = problem.parameters
        sigma_by_name = dict(zip(self.templates.fitted_names, self.sigma.tolist(), strict=True))
        earlier_sigma = np.array([sigma_by_name[name] for name in parameters.names])
        estimated = parameters.family.astype(bool) & np.isfinite(parameters.sigma + earlier_sigma)
        parameters = replace(parameters, sigma=np.where(estimated, earlier_sigma, parameters.sigma))
        smoothness = problem.smoothness
        if smoothness is not None and smoothness.roughness.shape == self.roughness.shape:
            smoothness = replace(smoothness, roughness=self.roughness)
        return replace(problem, parameters=parameters, smoothness=smoothness)


@dataclass(frozen=True, eq=False)
class Draft:
    """A preliminary global fit on merged signal bins.

    Attributes
    ----------
    spectra
        The spectra with all their bins.
    problem, state
        The likelihood on the merged bins, and the point that the fit has reached.
    bands
        The peak of each component on each signal.
    places
        For each signal, the first guess of its peaks: an `Outline` under a law, and else a `PeakGuess`.
    held, pinned
        The peaks and the parameters that were fixed because the data do not show them; see `Solution`.
    """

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
        problem = self.problem
        values = self.state.values
        no_deviations = np.zeros((0, len(values)))
        templates = Templates(
            cells=self.spectra.cells,
            signals=self.spectra.signals,
            parameters=values,
            deviations=no_deviations,
            components=problem.components,
            parameter_map=problem.layout,
            fitted_names=problem.parameters.names,
        )
        roughness = np.zeros(0) if problem.smoothness is None else problem.smoothness.roughness
        return Tuning(templates, problem.parameters.sigma, roughness)


def _assemble(
    spectra: Spectra, model: Model, places: Sequence[PeakGuess | Outline]
) -> tuple[Problem, list[Band]]:
    return assemble(
        spectra, model, [place.curves if isinstance(place, Outline) else place for place in places]
    )


def draft(
    spectra: Spectra,
    model: Model,
    places: Sequence[PeakGuess | Outline],
    start: Templates | Tuning | None,
    tick: Callable[[], None] = lambda: None,
) -> Draft:
    """Make the preliminary global fit on merged signal bins, and estimate its hyperparameters.

    `places` has the first guess of the peaks of each signal. An earlier fit, `start`, gives the start values
    if it had the same model and cells. `tick` is called once for each round, to report the progress.
    """
    guesses = {i: place for i, place in enumerate(places) if isinstance(place, PeakGuess)}
    outlines = {i: place for i, place in enumerate(places) if isinstance(place, Outline)}
    momenta = next(iter(outlines.values())).curves.momenta
    problem, bands = _assemble(spectra, model, places)
    problem, held, pinned = hold_unseen(problem, bands, guesses)

    earlier = start.templates if isinstance(start, Tuning) else start
    earlier_values = _values_from_earlier_fit(problem, bands, earlier)
    values = on_outlines(problem, bands, outlines) if earlier_values is None else earlier_values
    problem = with_merged_bins(problem, values, bands)
    problem, values = begin(problem, bands, momenta, values, _FIRST_TRACKS)
    if earlier is not None and earlier_values is not None:
        if isinstance(start, Tuning):
            problem = start.applied(problem)
        else:
            problem = _with_earlier_prior_widths(problem, earlier)
        values = _with_earlier_yields(problem, values, earlier)
        if problem.smoothness is not None:
            values = problem.smoothness.centred(values, problem.parameters.sigma)
    else:
        values = descend(problem, values, 0.5, 60).values
        # The peaks have moved, so the bins are merged anew.
        problem = with_merged_bins(problem.on(spectra), values, bands)

    problem, state = tuned(problem, values, bands, momenta, tick)
    found = Draft(
        spectra=spectra, problem=problem, state=state, bands=bands, places=places, held=held, pinned=pinned
    )
    return _relinearised(found, model)


def _relinearised_places(found: Draft) -> list[PeakGuess | Outline] | None:
    """Return the draft's places with each law linearised at the fitted values, or None if no law changes."""
    by_name = dict(zip(found.problem.parameters.names, found.state.values.tolist(), strict=True))
    places = list(found.places)
    changed = False
    for signal, place in enumerate(found.places):
        if not isinstance(place, Outline):
            continue
        curves = place.curves
        prefix = "second." if signal else ""
        fitted = {
            name.removeprefix(prefix): value for name, value in by_name.items() if name.startswith(prefix)
        }
        momentum = curves.momenta.centre[curves.filled]
        law = curves.law.linearised_at(fitted, momentum, list(curves.particles.values()))
        places[signal] = replace(place, curves=replace(curves, law=law))
        if law is not curves.law:
            changed = True
    return places if changed else None


def _relinearised(found: Draft, model: Model) -> Draft:
    """Linearise a user's law again at the fitted values and refit, until the law no longer changes."""
    for _ in range(_ATTEMPTS):
        places = _relinearised_places(found)
        if places is None:
            break
        rebuilt, bands = _assemble(found.spectra, model, places)
        if rebuilt.parameters.names != found.problem.parameters.names:
            break
        values = found.state.values
        problem = replace(found.problem, layout=rebuilt.layout, bounds=rebuilt.bounds)
        problem = with_spread(problem, values, bands, found.momenta)
        state = minimise(problem, values, tolerance=0.05, iterations=25).state
        found = replace(found, problem=problem, state=state, bands=bands, places=places)
    return found


def finish(found: Draft) -> Solution:
    """Minimise a draft on all signal bins.

    MIGRAD validates the minimum, except in the fit of a class of events in which scoring has converged.
    """
    problem = found.problem.on(found.spectra)
    is_class = problem.borrowed is not None
    tolerance = 0.02 if is_class else 2e-3
    state = evaluate(problem, found.state.values, like=found.state)
    for _ in range(_ATTEMPTS):  # If the fit has not converged, scoring goes on from where MIGRAD ended.
        minimum = minimise(problem, state, tolerance=tolerance, iterations=150, errors=True)
        if not is_class or not minimum.converged.all():
            minimum = confirm(problem, minimum)
        _log.info("minimum on all bins: −ln L = %.2f", objective(problem, minimum.state))
        if minimum.converged.all():
            break
        state = evaluate(problem, minimum.values)
    return Solution(
        problem=problem,
        minimum=minimum,
        bands=found.bands,
        held=found.held,
        strayed=np.zeros_like(found.held),
        pinned=found.pinned,
    )
