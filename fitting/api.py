"""The fit from end to end: start values, minimisation, errors and verdict."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Mapping, Sequence

import boost_histogram as bh

from idfit.fitting.errors import FitError
from idfit.fitting.likelihood.builder import assemble
from idfit.fitting.likelihood.data import gather, taken_for_counts
from idfit.fitting.model import Model
from idfit.fitting.optimize.global_fit import draft, finish
from idfit.fitting.optimize.per_cell import Solution, fit_freely
from idfit.fitting.optimize.rounds import ROUNDS
from idfit.fitting.result import Fit, conclude, with_unlisted_verdict
from idfit.fitting.seeding.assignment import PeakGuess
from idfit.fitting.seeding.initial import earlier_values, place_signals
from idfit.fitting.seeding.prefit import Outline
from idfit.fitting.simulated.tuning import tuned
from idfit.fitting.uncertainty.refits import Profiles, profile_yields
from idfit.templates.errors import TemplateError
from idfit.templates.templates import Templates
from idfit.utilities import single_threaded_blas


@single_threaded_blas
def fit(
    spectrum: bh.Histogram,
    model: Model,
    *,
    calibration: Mapping[str, bh.Histogram] | None = None,
    start: Templates | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> Fit:
    """Fit templates to a spectrum by an extended binned likelihood.

    Errors come from the expected information and not from HESSE, whose finite differences fail for
    overlapping peaks at high counts.

    Parameters
    ----------
    spectrum
        Counts with the cell axes first and the signal last. Tracks that lack a second signal are in the
        overflow of its axis.
    calibration
        Spectra of tagged tracks by species, on the same axes or finer ones.
    start
        Earlier templates to start from. Their binning and shapes may differ.
    progress
        Called with the steps done and their number.

    Raises
    ------
    FitError
        If the histograms or the model cannot be used. A fit that merely fails to converge is returned
        with ``valid`` false and a warning.
    """
    steps, done = 2 + ROUNDS * bool(model.law or (model.second and model.second.law)), itertools.count()

    def tick() -> None:
        if progress is not None:
            progress(next(done), steps)

    try:
        tick()
        spectra = gather(spectrum, model, calibration or {})
        places = place_signals(spectra, model, start)
        tick()
        if any(isinstance(place, Outline) for place in places):
            found = draft(spectra, model, places, start, tick)
            solution, places = finish(found), list(found.places)
            profiles = profile_yields(found.problem, found.state) if model.error_model else None
        else:
            guesses = {i: place for i, place in enumerate(places) if isinstance(place, PeakGuess)}
            problem, bands = assemble(spectra, model, list(guesses.values()))
            solution = tuned(fit_freely(problem, bands, guesses, earlier_values(problem, start)))
            profiles = None
    except TemplateError as error:
        raise FitError(str(error)) from None
    result = concluded(solution, places, spectrum, model, calibration or {}, profiles)
    tick()
    return with_unlisted_verdict(result)


def concluded(
    solution: Solution,
    places: Sequence[PeakGuess | Outline],
    spectrum: bh.Histogram,
    model: Model,
    calibration: Mapping[str, bh.Histogram],
    profiles: Profiles | None,
    draws: int | None = None,
) -> Fit:
    """The fit of a solution, with the laws and the warnings of the search that led to it."""
    curves = [place.curves if isinstance(place, Outline) else None for place in places]
    momenta = next((found.momenta for found in curves if found), None)
    drifts = tuple(found.law.drift(found.momenta.centre) if found else None for found in curves)
    warnings = [
        *(text for place in places for text in place.warnings),
        *taken_for_counts(spectrum, calibration),
    ]
    refit = functools.partial(fit, spectrum, calibration=calibration)
    return conclude(
        solution, spectrum, model, momenta, warnings, drifts if momenta else (), refit, draws, profiles
    )
