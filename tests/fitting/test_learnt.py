"""The learnt line shape and its admixtures, on tracks from detectors that share no formula with them."""

from dataclasses import replace

import boost_histogram as bh
import numpy as np
import pytest

from idfit.fitting import FitError, Model, Parameter, fit
from idfit.fitting.likelihood.allowance import Allowance
from idfit.fitting.likelihood.nll import evaluate, gradient_of, objective
from idfit.fitting.likelihood.tilts import tilts_in_rows
from idfit.templates import Templates
from idfit.templates.particles import PARTICLES, bethe_bloch

TRACKS = {"e": 15_000, "pi": 700_000, "K": 100_000, "p": 120_000}
HADRONS = {name: TRACKS[name] for name in ("pi", "K", "p")}


def momenta(name, size, rng, low=0.3, high=1.3):
    return low + (high - low) * rng.beta(1 + PARTICLES[name][0], 2, size)


def spectrum_of(signal, axis, tracks=TRACKS, seed=0):
    """The spectrum of `signal(mass, p, rng)`, and the true yields inside it."""
    rng, spectrum, truth = np.random.default_rng(seed), bh.Histogram(bh.axis.Regular(16, 0.3, 1.3), axis), []
    for name, size in tracks.items():
        p, before = momenta(name, size, rng), spectrum.sum()
        spectrum.fill(p, signal(PARTICLES[name][0], p, rng))
        truth.append(spectrum.sum() - before)
    return spectrum, np.array(truth)


def pulls(result, truth):
    quality = result.quality
    return (quality.yields.sum(0) - truth) / np.hypot(quality.total_errors, quality.model_errors)


def poor_momenta(mass, p, rng):
    """A skewed dE/dx, and a tenth of the tracks with a higher true momentum."""
    true = p * np.exp(rng.exponential(0.3, len(p)) * (rng.random(len(p)) < 0.1))
    return 50 * bethe_bloch(true / mass) * rng.gamma(200, 1 / 200, len(p))


@pytest.fixture(scope="module")
def tailed():
    spectrum, truth = spectrum_of(poor_momenta, bh.axis.Regular(250, 25, 525))
    return fit(spectrum, Model(list(TRACKS), law="bethe-bloch")), truth


def test_badly_measured_momenta_stay_with_their_species(tailed):
    result, truth = tailed
    assert result.valid and np.abs(pulls(result, truth)).max() < 3
    formula = fit(result.spectrum, replace(result.model, shape="sinh-arcsinh"))
    learnt_misses, formula_misses = (np.abs(each.quality.yields.sum(0) - truth) for each in (result, formula))
    assert (learnt_misses < formula_misses).all()
    assert result.quality.chi2.sum() < 1.15 * result.quality.ndf.sum() < formula.quality.chi2.sum()


def test_the_yields_add_up_to_the_tracks_of_each_cell(tailed):
    stiff = fit(tailed[0].spectrum, replace(tailed[0].model, shape="gaussian", tail=False))
    assert stiff.quality.data_weight < 0.1
    assert stiff.quality.yields.sum(1) == pytest.approx(stiff.quality.tracks, rel=1e-3)


def test_learnt_templates_survive_a_file(tailed):
    templates = tailed[0].templates
    loaded = Templates.from_dict(templates.to_dict())
    assert loaded.probabilities == pytest.approx(templates.probabilities, abs=1e-6)
    assert loaded.yields == pytest.approx(templates.yields, rel=1e-5)


def test_the_shape_is_learnt_only_under_a_law(toy):
    with pytest.raises(FitError, match="only under a law"):
        fit(toy.drawn(toy.expected()), Model(["pi", "K", "p"], shape="learnt"))


def mass_squared(share):
    """m², with a share of the tracks that have the speed of a random other track."""

    def signal(mass, p, rng):
        others = rng.choice(list(HADRONS), len(p), p=np.divide(list(HADRONS.values()), sum(HADRONS.values())))
        hits = np.empty(len(p))
        for name in HADRONS:
            hits[others == name] = PARTICLES[name][0] / momenta(name, (others == name).sum(), rng, 0.1, 1.5)
        inverse = np.hypot(1, np.where(rng.random(len(p)) < share, hits, mass / p))
        return p**2 * (rng.normal(inverse, 0.012) ** 2 - 1)

    return signal


@pytest.fixture(scope="module")
def mismatched():
    spectrum, truth = spectrum_of(mass_squared(0.15), bh.axis.Regular(340, -0.2, 1.5), HADRONS)
    return fit(spectrum, Model(list(HADRONS), law="mass-squared")), truth


def test_mismatch_is_fitted_by_default(mismatched):
    result, truth = mismatched
    assert result.valid and np.abs(pulls(result, truth)).max() < 3
    off = replace(result.model, parameters={"mismatch": Parameter(0, fixed=True)})
    assert np.abs(pulls(fit(result.spectrum, off), truth)).max() > 4
    assert result.quality.yields.sum(0) == pytest.approx(truth, rel=0.05)


def test_a_clean_time_of_flight_keeps_a_floor_for_hidden_mismatch():
    spectrum, truth = spectrum_of(mass_squared(0.0), bh.axis.Regular(340, -0.2, 1.5), HADRONS)
    result = fit(spectrum, Model(list(HADRONS), law="mass-squared"))
    assert result.quality.yields.sum(0) == pytest.approx(truth, rel=2e-3)
    assert result.quality.model_errors[1:] / truth[1:] == pytest.approx(0.01, rel=0.3)
    assert (result.quality.total_errors < 1.3 * np.sqrt(truth)).all()


@pytest.mark.parametrize("case", ["tailed", "mismatched"])
def test_the_gradient_is_that_of_the_likelihood(case, request):
    solution, rng = request.getfixturevalue(case)[0].solution, np.random.default_rng(0)
    problem, errors = solution.problem, request.getfixturevalue(case)[0].templates.deviations
    sizes = [rng.uniform(0, 5, (problem.n_cells, len(problem.components)))]
    problem = problem.allowing(sizes, solution.minimum.state.quantities)
    values = solution.minimum.values + 0.1 * rng.normal(size=len(errors)) @ errors
    gradient = gradient_of(problem, evaluate(problem, values))
    for step in 1e-3 * rng.normal(size=(4, len(errors))) @ errors:
        up, down = (objective(problem, evaluate(problem, values + side * step)) for side in (1, -1))
        assert (up - down) / 2 == pytest.approx(gradient @ step, rel=0.01, abs=2e-5)


def test_the_allowance_inverts_the_covariance_of_a_misfit():
    rng = np.random.default_rng(0)
    contents, sizes = rng.uniform(1, 100, (1, 3, 12)), np.array([[0.0, 2.0, 40.0]])
    allowance = Allowance.of(sizes, np.zeros(0), contents, np.zeros(1), np.ones(1))
    covariance = np.diag(contents[0].sum(0))
    for size, own in zip(sizes[0], contents[0], strict=True):
        covariance += size * (np.diag(own) - np.outer(own, own) / own.sum())
    inverse = np.diag(allowance.weights[0] / contents[0].sum(0)) + allowance.roots[0].T @ allowance.roots[0]
    assert inverse @ covariance == pytest.approx(np.eye(12), abs=1e-9)


@pytest.mark.parametrize(
    ("density", "tolerance"),
    [(lambda x: x, 0.004), (lambda x: x**2, 0.03), (lambda x: np.exp(-x), 0.002), (lambda x: 6 - x, 0.004)],
)
def test_tracks_are_placed_rightly_inside_steep_cells(density, tolerance):
    u = np.linspace(-0.5, 0.5, 2001)
    inside = density(np.arange(6)[:, None] + 0.5 + u)
    tilts = tilts_in_rows(np.arange(6) + 0.5, np.ones(6), 1e6 * inside.mean(1), np.ones(5, bool))
    weights = np.exp(tilts[:, None] * u)
    assert weights @ u / weights.sum(1) == pytest.approx(inside @ u / inside.sum(1), abs=tolerance)
