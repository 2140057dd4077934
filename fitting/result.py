"""The result of a fit."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import boost_histogram as bh
import numpy as np

from idfit.fitting.diagnostics.notes import common_notes
from idfit.fitting.diagnostics.quality import Quality, assess, covariance_of, is_asymmetric
from idfit.fitting.diagnostics.table_noise import bin_units
from idfit.fitting.diagnostics.unlisted import (
    Guests,
    MissingSpecies,
    Peaks,
    confirmed,
    hidden_species,
    missing_species,
    unlisted_peaks,
)
from idfit.fitting.diagnostics.warnings import is_gross, warnings_of
from idfit.fitting.errors import FitError
from idfit.fitting.laws.momenta import Momenta
from idfit.fitting.model import Model
from idfit.fitting.optimize.minuit import FEW, profile
from idfit.fitting.optimize.per_cell import Solution
from idfit.fitting.simulated.warnings import smoothed_warnings
from idfit.fitting.uncertainty.freedom import freedom_of
from idfit.fitting.uncertainty.model_error import Aspects, model_error
from idfit.fitting.uncertainty.propagation import Response
from idfit.fitting.uncertainty.refits import Profiles, with_refits
from idfit.fitting.uncertainty.widened import widen
from idfit.templates.axes import Array
from idfit.templates.modes import Drift
from idfit.templates.templates import Templates, beyond_estimate, shares_outside
from idfit.utilities import Message, cached_property, did_you_mean

if TYPE_CHECKING:
    from iminuit import Minuit

_ABUNDANT = 0.1
"""The share of all tracks from which an unlisted species makes a fit invalid."""


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """Fitted templates, what they were fitted to, and how well.

    Attributes
    ----------
    templates
        The fitted yields and line shapes, with their uncertainty.
    spectrum
        The histogram that was fitted.
    model
        The model that was fitted to it.
    valid
        Whether the minimum was reached in every cell, misplaces no more than 4% of the tracks, and has every
        species on a peak that is clearly its own. A valid fit can still have warnings.
    warnings
        What needs action before the result is used; `notes` has what does not.
    quality
        χ², misplaced tracks, yields, peaks and widths with errors, cell by cell.
    """

    templates: Templates
    spectrum: bh.Histogram
    model: Model
    valid: bool
    warnings: tuple[Message, ...]
    quality: Quality
    solution: Solution
    response: Response
    _momenta: Momenta | None = None
    _missing: tuple[MissingSpecies, ...] | None = None
    _refit: Callable[[Model], Fit] | None = None
    _unlisted: Peaks | None = None

    @property
    def notes(self) -> tuple[Message, ...]:
        """Facts of the detector, such as where bands cross."""
        return common_notes([self])

    @property
    def counts(self) -> Array:
        """The spectrum as (cells, bins)."""
        return self.solution.problem.spectra.data.counts

    @property
    def expected(self) -> Array:
        """The fitted contents of each component, (cells, components, bins)."""
        return self.templates.yields[:, :, None] * self.templates.probabilities

    @property
    def variances(self) -> Array:
        """The variance of each bin under the model, (cells, bins), with the noise of tables; for pulls."""
        total = np.einsum("ck,ckb->cb", self.templates.yields, self.templates.probabilities)
        state = self.response.state
        return total * bin_units(self.solution.problem, state.quantities, np.arange(len(total)), total)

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

    def summary(self) -> dict[str, Any]:
        """The outcome in plain JSON types. Yields are in tracks, summed over cells."""
        quality = self.quality
        peaks = (self.templates.yields, quality.peaks, quality.widths)
        return summary_of(self) | {"includes": hidden_species(self.solution, self._unlisted_peaks, *peaks)}

    def __repr__(self) -> str:
        quality = self.quality
        lines = [
            f"Fit ({'valid' if self.valid else 'NOT VALID'}): χ²/ndf = {quality.chi2.sum():.1f}/"
            f"{quality.ndf.sum():.1f}, {quality.total_misplaced:.2%} of tracks misplaced "
            f"(± {quality.misplaced_error:.2%} by chance)"
        ]
        for j, name in enumerate(self.templates.species):
            numbers = quality.yields[:, j].sum(), quality.total_errors[j], quality.model_errors[j]
            digits = 1 - int(np.floor(np.log10(numbers[1]))) if 0 < numbers[1] < np.inf else 0
            value, error, left_open, below, above = (
                f"{round(number, digits):,.{max(digits, 0)}f}"
                for number in (*numbers, *quality.asymmetric_errors[j])
            )
            line = f"  {name}: {value} ± {error} tracks"
            if numbers[2] >= 0:
                line += f", model ± {left_open}"
            if is_asymmetric(*quality.asymmetric_errors[j]):
                line += f", in all −{below} +{above}"
            lines.append(line)
        lines += [f"  note: {note}" for note in self.notes]
        return "\n".join(lines + [f"  warning: {warning}" for warning in self.warnings])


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
    return replace(fit, valid=False, warnings=(*fit.warnings, warning), _missing=tests, _refit=None)


def summary_of(fit: Fit) -> dict[str, Any]:
    """`Fit.summary` without the particles that hide under the listed ones, which take long to find."""
    quality, yields = fit.quality, fit.templates.yields
    lost, unknown = shares_outside(fit.templates), beyond_estimate(fit.templates)
    return {
        "valid": fit.valid,
        "warnings": list(fit.warnings),
        "notes": list(fit.notes),
        "yields": {
            name: {
                "value": float(yields[:, j].sum()),
                "error": float(quality.total_errors[j]),
                "error_model": None if np.isnan(quality.model_errors[j]) else float(quality.model_errors[j]),
                "error_total": float(
                    np.hypot(quality.total_errors[j], np.nan_to_num(quality.model_errors[j]))
                ),
                "error_below": float(quality.asymmetric_errors[j, 0]),
                "error_above": float(quality.asymmetric_errors[j, 1]),
                "outside": float(lost[j]),
                "outside_is_lower_limit": bool(unknown[j]),
            }
            for j, name in enumerate(fit.templates.species)
        },
        "parameters": {
            name: {"value": value, "error": error} for name, (value, error) in quality.parameters.items()
        },
        "tracks": float(quality.tracks.sum()),
        "chi2": float(quality.chi2.sum()),
        "ndf": float(quality.ndf.sum()),
        "misplaced": quality.total_misplaced,
        "misplaced_error": quality.misplaced_error,
        "data_weight": quality.data_weight,
        "at_limits": list(quality.at_limits[:100]),
        "crossings": [
            {
                "species": list(c.species),
                "column": c.column or None,
                "range": [c.low, c.high] if c.column else None,
                "separation": c.separation,
            }
            for c in quality.crossings
        ],
        "calibration": {
            name: dict(zip(("chi2", "ndf", "misplaced"), numbers, strict=True))
            for name, numbers in quality.calibration.items()
        },
    }


def _beyond_the_model(
    solution: Solution, response: Response, unlisted: Peaks, momenta: Momenta | None
) -> tuple[Array, dict[str, Array], tuple[MissingSpecies, ...]]:
    """The model's errors of the yields, its changes, and the tests for unlisted species, in one pass."""
    freedom = freedom_of(solution, response, momenta)
    aspects = Aspects(freedom, solution.minimum.state.quantities.shape[1])
    guests = Guests(solution, unlisted, freedom)
    widened = widen(solution, freedom, [aspects, guests])
    return *model_error(response, widened, aspects), missing_species(widened, guests, aspects, momenta)


def conclude(
    solution: Solution,
    spectrum: bh.Histogram,
    model: Model,
    momenta: Momenta | None,
    warnings: Sequence[Message] = (),
    drifts: tuple[Drift | None, ...] = (),
    refit: Callable[[Model], Fit] | None = None,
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
        solution, response, templates, from_tables, model_errors, stretches, momenta, draws
    )
    warnings = [*smoothed_warnings(problem.spectra.smoothed, templates, model), *warnings]
    found = (*warnings_of(solution, templates, quality, goodness), *warnings)
    valid = bool(quality.converged.all()) and not is_gross(quality.total_misplaced, quality.misplaced_error)
    valid &= not any(warning.code == "ambiguous" for warning in found)
    return Fit(
        templates,
        spectrum,
        model,
        valid,
        found,
        quality,
        solution,
        response,
        momenta,
        missing,
        refit,
        unlisted,
    )
