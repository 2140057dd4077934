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

_ABUNDANT = 0.1
"""The share of all tracks from which an unlisted species makes a fit invalid."""


@dataclass(frozen=True, eq=False, repr=False)
class Fit(FitRecord):
    """Fitted templates, what they were fitted to, and how well.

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
        """Fit the same spectrum again from this fit, with some attributes of the `Model` changed."""
        assert self._refit is not None
        return self._refit(replace(self.model, **changes), start=self.templates)

    @cached_property
    def minuit(self) -> Minuit:
        """Minuit at the minimum, for MINOS and contours.

        It holds all free parameters of a small fit. Of a large one it holds the main common parameters,
        or else those of the fullest cell, and profiles the rest; `profile` makes any other choice.
        """
        parameters = self.solution.problem.parameters
        free, position = parameters.free, np.arange(len(parameters.free))
        common = free & parameters.main & (position >= parameters.n_local)
        fullest = np.flatnonzero(parameters.cell == self.quality.tracks.argmax())
        chosen = free if free.sum() <= FEW else common if common.any() else free & np.isin(position, fullest)
        return self.profile([parameters.names[i] for i in np.flatnonzero(chosen)[:FEW]])

    def profile(self, names: Sequence[str]) -> Minuit:
        """Minuit on the named parameters, with all others refitted at each step."""
        problem = self.solution.problem
        free = {name: i for i, name in enumerate(problem.parameters.names) if problem.parameters.free[i]}
        for name in names or [""]:
            if name not in free:
                raise FitError(f"'{name}' is not a free parameter of the fit{did_you_mean(name, free)}")
        chosen = [free[name] for name in names]
        return profile(
            problem, self.solution.minimum.values, chosen, covariance_of(self.response, np.array(chosen))
        )

    def missing_species(self) -> tuple[MissingSpecies, ...]:
        """A test for each known particle that is not listed: failures first, and then by significance.

        It needs a law. Particles that it puts outside the signal range, or under a listed peak throughout,
        are left out. Only if there is a hint of one is the spectrum fitted again, with it, to measure the
        bias.
        """
        return self._confirmed

    @cached_property
    def _confirmed(self) -> tuple[MissingSpecies, ...]:
        tests = self._missing
        if tests is None:
            tests = _beyond_the_model(self.solution, self.response, self._unlisted_peaks, self._momenta)[2]
        return tests if self._refit is None else confirmed(tests, self, self._refit)

    @cached_property
    def _unlisted_peaks(self) -> Peaks:
        return unlisted_peaks(self.solution, self.model) if self._unlisted is None else self._unlisted


def with_unlisted_verdict(fit: Fit) -> Fit:
    """The fit, marked as not valid if an abundant species is not listed."""
    first_order = fit._missing or ()  # noqa: SLF001
    if not any(not test.passed and test.share > _ABUNDANT / 10 for test in first_order):
        return fit
    tests = fit.missing_species()
    lacking = next((test for test in tests if not test.passed and test.share > _ABUNDANT), None)
    if lacking is None:
        return fit
    warning = Message(
        "unlisted",
        f"about {lacking.share:.0%} of the tracks are {lacking.name}, which is not listed, and are counted "
        "as other species",
        f"Add [species.{lacking.name}]",
    )
    return replace(fit, valid=False, warnings=(*fit.warnings, warning))


def _beyond_the_model(
    solution: Solution, response: Response, unlisted: Peaks, momenta: Momenta | None
) -> tuple[Array, dict[str, Array], tuple[MissingSpecies, ...]]:
    """The model's errors of the yields, its changes, and the tests for unlisted species, in one pass."""
    freedom = freedom_of(solution, response, momenta)
    aspects = Aspects(freedom, solution.minimum.state.quantities.shape[1])
    guests = UnlistedSpecies(solution, unlisted, freedom)
    widened = widen(solution, freedom, [aspects, guests])
    return *model_error(response, widened, aspects), missing_species(widened, guests, aspects, momenta)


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
    """The fit at a minimum, with its errors and its verdict.

    `warnings` are those of earlier steps, and `refit` fits another model to the same spectrum. With `draws`,
    the errors of single cells and parameters are estimated from so many. Those of the yields stay exact, and
    so do the replicas. `profiles` are those of this fit, or of the sum of the classes that it is one of.
    """
    problem, values = solution.loosened, solution.minimum.values
    response = Response.at(problem, solution.minimum.state)
    deviations, from_tables = response.deviations(draws)
    changes: dict[str, Array] = {}
    model_errors, missing = np.full(len(problem.components), np.nan), None
    unlisted = None
    if model.error_model:
        unlisted = unlisted_peaks(solution, model)
        model_errors, changes, missing = _beyond_the_model(solution, response, unlisted, momenta)
    if profiles is not None:
        changes = with_refits(changes, profiles.refits, problem.parameters, values)
    entries = (c.table[c.table != 0] for c in problem.components if c.table is not None)
    templates = Templates(
        problem.spectra.cells,
        problem.spectra.signals,
        np.concatenate([values, *entries]),
        deviations,
        problem.components,
        problem.layout,
        problem.parameters.names,
        drifts=drifts,
        model_changes=changes if len(changes.get("aspects", ())) else {},
    )
    for name, step in zip(templates.alternatives, changes.get("steps", ()), strict=False):
        if step:
            model_errors = np.hypot(
                model_errors, (templates.alternatives[name].yields - templates.yields).sum(0)
            )
    stretches = np.ones((len(model_errors), 2)) if profiles is None else profiles.stretches
    quality, goodness = assess(
        solution,
        response,
        templates,
        from_tables,
        model_errors,
        stretches,
        momenta,
        signal_names(model, templates.signals),
        draws,
    )
    warnings = [*smoothed_warnings(problem.spectra.smoothed, templates, model), *warnings]
    found = (*warnings_of(solution, templates, quality, goodness), *warnings)
    valid = bool(quality.converged.all()) and not is_gross(quality.total_misplaced, quality.misplaced_error)
    valid &= not any(warning.code == "ambiguous" for warning in found)
    return Fit(
        templates=templates,
        counts=problem.spectra.data.counts,
        valid=valid,
        warnings=found,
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
