"""Free fits where the spectrum is awkward: absent species, sparse cells, backgrounds and misfits."""

import boost_histogram as bh
import numpy as np
import pytest
from scipy import stats

from idfit.fitting import FitError, Model, Species, fit

MODEL = Model({"pi": Species(50), "K": Species(68), "p": Species(78)})


@pytest.mark.parametrize("seed", range(5))
def test_absent_kaons_are_flagged_and_keep_an_error(toy, seed):
    model = Model({"pi": Species(50), "K": Species(68)})
    result = fit(toy.drawn(toy.expected(1e4, 0, 0), seed=seed), model)
    assert result.valid and result.quality.absent == ("K",)
    assert "K has no significant yield" in result.warnings[0]
    assert result.quality.total_errors[1] > 0.9
    assert result.quality.yields[0] == pytest.approx([1e4, 0], abs=350)


def test_absent_kaons_without_a_mean_are_named(toy):
    with pytest.raises(FitError, match="K cannot be placed"):
        fit(toy.drawn(toy.expected(1e4, 0, 0)), Model(["pi", "K"]))


def test_rare_deuterons_are_found_blind(toy):
    expected = toy.expected(3e4, 0, 2e4) + 100 * toy.shape(105, 4)
    results = [fit(toy.drawn(expected, seed=seed), Model(["pi", "p", "d"])) for seed in range(30)]
    found, errors = np.array([(r.quality.yields[0, 2], r.quality.total_errors[2]) for r in results]).T
    assert found.mean() == pytest.approx(100, abs=3 * errors.mean() / np.sqrt(30))
    assert errors.mean() / found.std() == pytest.approx(1, abs=3 / np.sqrt(60))


def test_species_on_one_peak_are_named(toy):
    result = fit(toy.drawn(1e5 * toy.shape(60, 4)), Model({"K": Species(59), "p": Species(61)}))
    assert any("K and p cannot be told apart" in text for text in result.notes)
    assert (result.quality.total_errors > 5e3).all()


def test_empty_and_sparse_cells_on_two_axes(toy):
    cells = bh.axis.Regular(6, 0.3, 0.9, metadata="p"), bh.axis.IntCategory([-1, 1], metadata="sign")
    sizes = np.array([[1e5, 1e4], [3e4, 0], [1e3, 200], [30, 8], [2, 1], [0, 0]])[..., None]
    shapes = np.stack([0.8 * toy.shape(np.full(6, 45), 3), 0.2 * toy.shape(np.linspace(95, 80, 6), 5)])
    parts = np.random.default_rng(0).poisson(sizes * shapes[:, :, None, :])
    result = fit(toy.histogram(parts.sum(0), *cells), Model(["pi", "p"]))
    assert result.valid
    assert result.quality.yields == pytest.approx(parts.sum(-1).reshape(2, 12).T, rel=1e-3, abs=0.3)
    assert np.isfinite(result.templates.probabilities).all()


@pytest.mark.parametrize("background", ["flat", "exponential", "histogram"])
def test_a_background_takes_the_outliers(toy, background):
    shape = np.diff(stats.expon.cdf(toy.axis.edges, 0, 1e9 if background == "flat" else 30))
    spectrum = toy.exact(toy.expected() + 2e4 * shape / shape.sum())
    given = toy.histogram(shape) if background == "histogram" else background
    result = fit(spectrum, Model(["pi", "K", "p"], background=given))
    assert result.templates.species[-1] == "background" and not result.warnings
    assert result.quality.yields[0] == pytest.approx([6e4, 4e4, 8e4, 2e4], rel=1e-3)
    assert any("misplaced" in text for text in fit(spectrum, MODEL).warnings)


def test_the_misplaced_share_is_the_misfit_and_not_the_noise(toy):
    small = [fit(toy.drawn(toy.expected(600, 0, 0), seed=s), Model(["pi"])) for s in range(20)]
    assert np.mean([result.quality.total_misplaced for result in small]) < 0.005
    assert not any(result.warnings for result in small)

    shape = 0.9 * toy.shape(50, 4) + 0.1 * toy.shape(53, 6)
    result = fit(toy.drawn(1e9 * shape), Model(["pi"]))
    distance = np.abs(shape - toy.shape(result.quality.peaks.item(), result.quality.widths.item())).sum() / 2
    assert result.quality.total_misplaced == pytest.approx(distance, rel=0.01)
    assert f"{distance:.1%} of tracks are misplaced" in result.warnings[0]


def test_chi2_matches_its_degrees_of_freedom(toy):
    spectrum = toy.drawn(np.tile(toy.expected(), (60, 1)), bh.axis.Regular(60, 0, 1))
    quality = fit(spectrum, MODEL).quality
    assert quality.chi2.sum() == pytest.approx(quality.ndf.sum(), abs=3 * np.sqrt(2 * quality.ndf.sum()))
    assert quality.separation[:, 1, 2] == pytest.approx(10 / 4.75, rel=0.05)


@pytest.mark.parametrize("seed", range(6))
def test_peaks_that_lie_far_apart_keep_their_species(seed):
    rng = np.random.default_rng(seed)
    spectrum = bh.Histogram(bh.axis.Regular(2, -1, 1), bh.axis.Regular(200, 0, 200))
    for mean, size in ((50, 7500), (150, 4500)):
        spectrum.fill(rng.uniform(-1, 1, size), rng.normal(mean, 4, size))
    result = fit(spectrum, Model({"pi": Species(50), "K": Species(150)}))
    assert not result.warnings and result.quality.yields.sum(0) == pytest.approx([7500, 4500], rel=1e-3)
