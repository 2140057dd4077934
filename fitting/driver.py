"""The fit from end to end: start values, minimisation, errors and verdict."""

from __future__ import annotations

from collections.abc import Callable, Mapping

import boost_histogram as bh
import numpy as np

from idfit.fitting.assembly import assemble
from idfit.fitting.guesses import guess_peaks
from idfit.fitting.independent import fit_freely
from idfit.fitting.model import Model
from idfit.fitting.propagation import Response
from idfit.fitting.quality import assess
from idfit.fitting.result import Fit
from idfit.fitting.spectra import gather
from idfit.fitting.verdict import warnings_of
from idfit.templates.templates import Templates


def fit(
    spectrum: bh.Histogram,
    model: Model,
    *,
    calibration: Mapping[str, bh.Histogram] | None = None,
    start: Templates | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> Fit:
    """Fit templates to a spectrum by an extended binned likelihood."""
    spectra = gather(spectrum, model, calibration or {})
    guess = guess_peaks(spectra, model)
    problem, bands = assemble(spectra, model, [guess])
    solution = fit_freely(problem, bands, {0: guess}, None)
    problem, values = solution.loosened, solution.minimum.values
    response = Response.at(problem, values)
    deviations, from_tables = response.deviations()
    entries = [c.table[c.table != 0] for c in problem.components if c.table is not None]
    templates = Templates(
        spectra.cells,
        spectra.signals,
        np.concatenate([values, *entries]),
        deviations,
        problem.components,
        problem.layout,
        problem.parameters.names,
    )
    quality, data = assess(solution, response, templates, from_tables, None)
    warnings = (*warnings_of(solution, templates, quality, data), *guess.warnings)
    return Fit(
        templates, spectrum, model, bool(quality.converged.all()), warnings, quality, solution, response
    )
