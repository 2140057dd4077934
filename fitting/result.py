"""The result of a fit."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import boost_histogram as bh
import numpy as np

from idfit.fitting.diagnostics.quality import assess, covariance_of
from idfit.fitting.diagnostics.table_noise import bin_units
from idfit.fitting.diagnostics.unlisted import (
    MissingSpecies,
    Peaks,
    UnlistedSpecies,
    confirmed,
    hidden_species,
    missing_species,
    unlisted_peaks,
)
from idfit.fitting.diagnostics.warnings import is_gross, warnings_of
from idfit.fitting.errors import FitError
from idfit.fitting.laws.momenta import Momenta
from idfit.fitting.model import Model, signal_names
from idfit.fitting.optimize.minuit import FEW, profile
from idfit.fitting.optimize.per_cell import Solution
from idfit.fitting.record import FitRecord
from idfit.fitting.simulated.warnings import smoothed_warnings
from idfit.fitting.uncertainty.linearised_fit import widen
from idfit.fitting.uncertainty.model_error import Aspects, model_error
from idfit.fitting.uncertainty.propagation import Response
from idfit.fitting.uncertainty.refits import Profiles, with_refits
from idfit.fitting.uncertainty.shape_nuisances import freedom_of
from idfit.templates.axes import Array
from idfit.templates.modes import Drift
from idfit.templates.templates import Templates
from idfit.utilities import Message, cached_property, did_you_mean

if TYPE_CHECKING:
    from iminuit import Minuit

_ABUNDANT_SHARE = 0.1
"""The share of all tracks from which an unlisted species makes a fit invalid."""


@dataclass(frozen=True, eq=False, repr=False)
class Fit(FitRecord):
    """The result of a fit: the templates, the spectrum that they were fitted to, and the fit quality.

    Attributes
    ----------
    spectrum
        The histogram that was fitted.
    model
        The model that was fitted to it.
    """

    spectrum: bh.Histogram
    model: Model
    solution: Solution
    response: Response
    _momenta: Momenta | None = None
    _missing: tuple[MissingSpecies, ...] | None = None
    _refit: Callable[..., Fit] | None = None
    _unlisted: Peaks | None = None

    def bin_units(self, expected: Array) -> Array:
        quantities = self.response.state.quantities
        return bin_units(self.solution.problem, quantities, np.arange(len(expected)), expected)

    def hidden_particles(self) -> dict[str, list[str]]:
        quality = self.quality
        return hidden_species(
            self.solution, self._unlisted_peaks, self.templates.yields, quality.peaks, quality.widths
        )

    def refit(self, **changes: Any) -> Fit:
        """Fit the same spectrum again, starting from this fit, with some attributes of the `Model` changed.

        Parameters
        ----------
        **changes
            New values for attributes of the `Model`, such as ``prior_scale=2``.

        Returns
        -------
        Fit
            The new fit. It uses the same calibration samples.
        """
        assert self._refit is not None
        return self._refit(replace(self.model, **changes), start=self.templates)

    @cached_property
    def minuit(self) -> Minuit:
        """Minuit at the minimum, for MINOS and contours.

        It holds all free parameters of a small fit. Of a large one it holds the main common parameters,
        or else those of the fullest cell, and profiles the rest; `profile` makes any other choice.
        """
        parameters = self.solution.problem.parameters
        free = parameters.free
        position = np.arange(len(free))
        main_common = free & parameters.main & (position >= parameters.n_local)
        if free.sum() <= FEW:
            chosen = free
        elif main_common.any():
            chosen = main_common
        else:
            of_fullest_cell = np.flatnonzero(parameters.cell == self.quality.tracks.argmax())
            chosen = free & np.isin(position, of_fullest_cell)
        return self.profile([parameters.names[i] for i in np.flatnonzero(chosen)[:FEW]])

    def profile(self, names: Sequence[str]) -> Minuit:
        """Return Minuit on the profile likelihood of the named parameters, with all others refitted.

        Parameters
        ----------
        names
            The names of one or more free parameters.

        Returns
        -------
        iminuit.Minuit
            A minimiser at the minimum, for MINOS intervals and contours.

        Raises
        ------
        FitError
            If no name is given, or one is not that of a free parameter.
        """
        problem = self.solution.problem
        free = {name: i for i, name in enumerate(problem.parameters.names) if problem.parameters.free[i]}
        for name in names or [""]:
            if name not in free:
                raise FitError(f"'{name}' is not a free parameter of the fit{did_you_mean(name, free)}")
        chosen = [free[name] for name in names]
        covariance = covariance_of(self.response, np.array(chosen))
        return profile(problem, self.solution.minimum.values, chosen, covariance)

    def missing_species(self) -> tuple[MissingSpecies, ...]:
        """Test whether the spectrum contains known particles that the model does not list.

        The test needs a law. Particles that the law puts outside the signal range, or under a listed peak at
        all momenta, are left out. Only if there is a hint of a particle is the spectrum fitted again with it,
        to measure the bias.

        Returns
        -------
        tuple of MissingSpecies
            One test for each particle: the failed ones first, and then by significance.
        """
        return self._confirmed_missing

    @cached_property
    def _confirmed_missing(self) -> tuple[MissingSpecies, ...]:
        """The first-order tests for unlisted species, checked by a refit where they give a hint."""
        tests = self._missing
        if tests is None:
            _, _, tests = _model_errors_and_tests(
                self.solution, self.response, self._unlisted_peaks, self._momenta
            )
        return tests if self._refit is None else confirmed(tests, self, self._refit)

    @cached_property
    def _unlisted_peaks(self) -> Peaks:
        return unlisted_peaks(self.solution, self.model) if self._unlisted is None else self._unlisted


def with_unlisted_verdict(fit: Fit) -> Fit:
    """Return the fit, marked as not valid if an abundant species is missing from the model."""
    first_order = fit._missing or ()  # noqa: SLF001
    if not any(not test.passed and test.share > _ABUNDANT_SHARE / 10 for test in first_order):
        return fit
    tests = fit.missing_species()
    lacking = next((test for test in tests if not test.passed and test.share > _ABUNDANT_SHARE), None)
    if lacking is None:
        return fit
    warning = Message(
        "unlisted",
        f"about {lacking.share:.0%} of the tracks are {lacking.name}, which is not listed, and are counted "
        "as other species",
        f"Add [species.{lacking.name}]",
    )
    return replace(fit, valid=False, warnings=(*fit.warnings, warning))


def _model_errors_and_tests(
    solution: Solution, response: Response, unlisted: Peaks, momenta: Momenta | None
) -> tuple[Array, dict[str, Array], tuple[MissingSpecies, ...]]:
    """Free the nuisance parameters of the line shapes and the unlisted species in one linearised fit.

    Returns the model error of each yield, the parameter changes behind it, and the tests for unlisted
    species.
    """
    nuisances = freedom_of(solution, response, momenta)
    n_slots = solution.minimum.state.quantities.shape[1]
    aspects = Aspects(nuisances, n_slots)
    unlisted_species = UnlistedSpecies(solution, unlisted, nuisances)
    linearised = widen(solution, nuisances, [aspects, unlisted_species])
    errors, changes = model_error(response, linearised, aspects)
    return errors, changes, missing_species(linearised, unlisted_species, aspects, momenta)


def conclude(
    solution: Solution,
    spectrum: bh.Histogram,
    model: Model,
    momenta: Momenta | None,
    warnings: Sequence[Message] = (),
    drifts: tuple[Drift | None, ...] = (),
    refit: Callable[..., Fit] | None = None,
    draws: int | None = None,
    profiles: Profiles | None = None,
) -> Fit:
    """Build the `Fit` at a minimum: compute its errors, quality and warnings, and decide whether it is valid.

    Parameters
    ----------
    warnings
        The warnings of earlier steps.
    drifts
        How each signal moves with an event's gain or start time.
    refit
        A function that fits another model to the same spectrum.
    draws
        If given, the errors of single cells and parameters are estimated from this many random draws. The
        errors of the total yields and the replicas stay exact.
    profiles
        The profile likelihood of the yields, from this fit or, for a class, from the sum of all classes.
    """
    problem = solution.loosened
    values = solution.minimum.values
    response = Response.at(problem, solution.minimum.state)
    deviations, from_tables = response.deviations(draws)
    changes: dict[str, Array] = {}
    model_errors = np.full(len(problem.components), np.nan)
    missing = None
    unlisted = None
    if model.error_model:
        unlisted = unlisted_peaks(solution, model)
        model_errors, changes, missing = _model_errors_and_tests(solution, response, unlisted, momenta)
    if profiles is not None:
        changes = with_refits(changes, profiles.refits, problem.parameters, values)
    table_entries = (c.table[c.table != 0] for c in problem.components if c.table is not None)
    templates = Templates(
        cells=problem.spectra.cells,
        signals=problem.spectra.signals,
        parameters=np.concatenate([values, *table_entries]),
        deviations=deviations,
        components=problem.components,
        parameter_map=problem.layout,
        fitted_names=problem.parameters.names,
        drifts=drifts,
        model_changes=changes if len(changes.get("aspects", ())) else {},
    )
    for name, step in zip(templates.alternatives, changes.get("steps", ()), strict=False):
        if step:
            yield_shifts = (templates.alternatives[name].yields - templates.yields).sum(0)
            model_errors = np.hypot(model_errors, yield_shifts)
    stretches = np.ones((len(model_errors), 2)) if profiles is None else profiles.stretches
    quality, goodness = assess(
        solution,
        response,
        templates,
        from_tables=from_tables,
        model_errors=model_errors,
        stretches=stretches,
        momenta=momenta,
        signals=signal_names(model, templates.signals),
        draws=draws,
    )
    smoothing_warnings = list(smoothed_warnings(problem.spectra.smoothed, templates, model))
    all_warnings = (*warnings_of(solution, templates, quality, goodness), *smoothing_warnings, *warnings)
    valid = (
        bool(quality.converged.all())
        and not is_gross(quality.total_misplaced, quality.misplaced_error)
        and not any(warning.code == "ambiguous" for warning in all_warnings)
    )
    return Fit(
        templates=templates,
        counts=problem.spectra.data.counts,
        valid=valid,
        warnings=all_warnings,
        quality=quality,
        spectrum=spectrum,
        model=model,
        solution=solution,
        response=response,
        _momenta=momenta,
        _missing=missing,
        _refit=refit,
        _unlisted=unlisted,
    )
