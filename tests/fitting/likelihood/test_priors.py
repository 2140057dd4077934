"""The table of priors, and scaling it."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from idfit.fitting import FitError, Model, fit
from idfit.fitting.likelihood.priors import PRIORS, scaled_priors


def test_the_manual_lists_every_prior_with_its_size():
    page = (Path(__file__).parents[3] / "docs" / "config-reference.md").read_text("utf-8")
    for name, prior in PRIORS.items():
        assert f"| `{name}`{' †' * prior.hyperprior} | {prior.size:g} |" in page


def test_factors_are_checked_and_spare_the_hyperpriors():
    sizes = scaled_priors({"all": 2, "misfit_modes": 0.3})
    assert (sizes["rise"], sizes["misfit_modes"], sizes["kink"]) == (0.8, 3, 8)
    with pytest.raises(FitError, match="did you mean 'misfit_modes'"):
        Model(["pi"], prior_scale={"misfit_mode": 2})
    with pytest.raises(FitError, match="positive"):
        Model(["pi"], prior_scale=0)


@pytest.fixture(scope="module")
def skewed(detectors):
    """A skewed detector, and a model whose shape cannot describe it."""
    detector = detectors["silicon"]
    spectrum = detector.histogram(np.random.default_rng(0).poisson(detector.expected(1e7).sum(1)))
    return spectrum, replace(detector.model(), shape="student-t", tail=False, error_model=False)


def test_the_number_of_modes_sets_the_weight_of_a_misfit(skewed):
    spectrum, model = skewed
    few, usual = (fit(spectrum, replace(model, prior_scale={"misfit_modes": k})) for k in (0.3, 1))
    sizes = [result.solution.problem.channels[0].allowance.sizes.sum() for result in (few, usual)]
    excess = [result.quality.chi2.sum() - result.quality.ndf.sum() for result in (few, usual)]
    assert np.divide(sizes, excess) == pytest.approx([1 / 0.3, 1], rel=0.3)


def test_walls_keep_a_misfit_from_making_the_species_differ(skewed):
    spectrum, model = skewed

    def farthest(wall):
        solution = fit(spectrum, replace(model, prior_scale={"wall": wall, "misfit_cells": 0.1})).solution
        parameters = solution.problem.parameters
        return (np.abs(solution.minimum.values - parameters.centre) / parameters.default_sigma)[
            parameters.walled
        ].max()

    assert farthest(1) < 3 < farthest(1e3)
