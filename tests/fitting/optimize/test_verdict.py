"""MIGRAD has the last word on whether a fit has converged."""

import boost_histogram as bh
import numpy as np
import pytest

from idfit.fitting import Model, Parameter, Species, fit
from idfit.fitting.likelihood.nll import evaluate, objective
from idfit.fitting.optimize.fisher_scoring import Minimum
from idfit.fitting.optimize.minuit import confirm


def test_migrad_finishes_a_minimisation_that_stopped_short(toy):
    solution = fit(toy.drawn(toy.expected()), Model(["pi", "K", "p"])).solution
    problem, values = solution.problem, solution.minimum.values.copy()
    values[problem.parameters.names.index("K.mean")] += 0.5
    short = Minimum(evaluate(problem, values), np.array([False]))
    lowest = objective(problem, solution.minimum.state)
    assert objective(problem, short.state) > lowest + 100
    finished = confirm(problem, short)
    assert finished.converged.all()
    assert objective(problem, finished.state) == pytest.approx(lowest, abs=0.05)


def test_migrad_does_not_accept_yields_that_are_far_off(toy):
    """In a large fit it varies only the common parameters, which cannot make up for wrong yields."""
    cells = bh.axis.Regular(20, 0, 1, metadata="eta")
    spectrum = toy.drawn(np.tile(toy.expected(), (20, 1)), cells)
    species = {name: Species(Parameter(mean, all_cells=True)) for name, (mean, _) in toy.peaks.items()}
    solution = fit(spectrum, Model(species)).solution
    problem, values = solution.problem, solution.minimum.values.copy()
    assert confirm(problem, Minimum(evaluate(problem, values), np.zeros(20, bool))).converged.all()
    values[problem.parameters.local("pi.yield")] *= 1.1
    assert not confirm(problem, Minimum(evaluate(problem, values), np.zeros(20, bool))).converged.any()


def test_a_fit_that_leaves_out_a_peak_is_not_valid(toy):
    result = fit(toy.drawn(toy.expected()), Model({"pi": Species(50)}))
    assert result.quality.converged.all() and not result.valid
