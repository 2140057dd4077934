"""The fit from end to end: start values, minimisation, errors and validity."""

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
    model
        The species, their line shapes and, for a global fit, the law.
    calibration
        Spectra of tagged tracks by species, on the same axes or finer ones.
    start
        Earlier templates to start from. Their binning and shapes may differ.
    progress
        Called with the number of steps done and the total number of steps.

    Returns
    -------
    Fit
        The fitted templates with their uncertainty, the quality of the fit, and its warnings.

    Raises
    ------
    FitError
        If the histograms or the model cannot be used. A fit that merely fails to converge is returned
        with ``valid`` false and a warning.

    Examples
    --------
    >>> import boost_histogram as bh
    >>> import numpy as np
    >>> rng = np.random.default_rng(0)
    >>> signals = np.append(rng.normal(50, 4, 8000), rng.normal(90, 6, 2000))
    >>> spectrum = bh.Histogram(bh.axis.Regular(100, 20, 120)).fill(signals)
    >>> result = fit(spectrum, Model(["pi", "p"]))
    >>> result.valid
    True
    >>> result.templates.yields.round(-2)
    array([[8000., 2000.]])
    """
    calibration = calibration or {}
    has_law = model.law or (model.second and model.second.law)
    n_steps = 2 + ROUNDS if has_law else 2
    steps_done = itertools.count()

    def report_step() -> None:
        if progress is not None:
            progress(next(steps_done), n_steps)

    profiles = None
    try:
        report_step()
        spectra = gather(spectrum, model, calibration)
        seeds = place_signals(spectra, model, start)
        report_step()
        if any(isinstance(seed, Outline) for seed in seeds):
            preliminary = draft(spectra, model, seeds, start, report_step)
            solution = finish(preliminary)
            seeds = list(preliminary.places)
            if model.error_model:
                profiles = profile_yields(preliminary.problem, preliminary.state)
        else:
            guesses = {i: seed for i, seed in enumerate(seeds) if isinstance(seed, PeakGuess)}
            problem, bands = assemble(spectra, model, list(guesses.values()))
            start_values = earlier_values(problem, start)
            solution = tuned(fit_freely(problem, bands, guesses, start_values))
    except TemplateError as error:
        raise FitError(str(error)) from None
    result = concluded(
        solution, seeds, spectrum=spectrum, model=model, calibration=calibration, profiles=profiles
    )
    report_step()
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
    """Turn a solution into a `Fit`, adding the momenta, drifts and warnings from the search for start values.

    `places` holds the start values of each signal. `profiles` and `draws` are passed on to `conclude`.
    """
    curves = [place.curves if isinstance(place, Outline) else None for place in places]
    momenta = next((curve.momenta for curve in curves if curve), None)
    drifts = tuple(curve.law.drift(curve.momenta.centre) if curve else None for curve in curves)
    warnings = [warning for place in places for warning in place.warnings]
    warnings.extend(taken_for_counts(spectrum, calibration))
    return conclude(
        solution,
        spectrum=spectrum,
        model=model,
        momenta=momenta,
        warnings=warnings,
        drifts=drifts if momenta else (),
        refit=functools.partial(fit, spectrum, calibration=calibration),
        draws=draws,
        profiles=profiles,
    )
