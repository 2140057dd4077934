import boost_histogram as bh
import numpy as np
import pytest
from scipy import stats

from idfit.fitting import FitError, Model, Signal, Species, fit

LOSS, MASS = bh.axis.Regular(40, 30, 90, metadata="dEdx"), bh.axis.Regular(40, -0.4, 1.6, metadata="m2")
# Yield, peak of dE/dx, peak of m², share without m². K and p are in opposite orders on the two signals.
TRUTH = {"pi": (6e4, 50, 0.02, 0.2), "K": (2e4, 66, 0.24, 0.4), "p": (3e4, 60, 0.88, 0.3)}


def total(histograms):
    summed = bh.Histogram(LOSS, MASS)
    summed[...] = sum(histogram.values(flow=True) for histogram in histograms)
    return summed


def tracks(name, rng, correlation=0.0):
    size, loss, mass, missing = TRUTH[name]
    one, other = rng.normal(size=(2, rng.poisson(size)))
    square = mass + 0.07 * (correlation * one + np.sqrt(1 - correlation**2) * other)
    return bh.Histogram(LOSS, MASS).fill(
        loss + 4 * one, np.where(rng.random(len(one)) < missing, np.nan, square)
    )


def test_product_shapes_with_tracks_that_lack_the_second_signal():
    rng = np.random.default_rng(0)
    spectrum = total(tracks(name, rng) for name in TRUTH)
    result = fit(spectrum, Model(list(TRUTH), second=Signal()))
    assert result.valid and not result.warnings
    for name, truth in TRUTH.items():
        for key, true in zip(("yield", "mean", "second.mean", "second.missing"), truth, strict=True):
            value, error = result.quality.parameters[f"{name}.{key}"]
            assert value == pytest.approx(true, abs=3.5 * error)
    alone = fit(spectrum.project(0), Model({name: Species(own[1]) for name, own in TRUTH.items()}))
    assert (result.quality.total_errors < 0.5 * alone.quality.total_errors).all()
    kaons = result.templates.probabilities[0, 1].reshape(40, 41)
    assert kaons.sum(1) == pytest.approx(np.diff(stats.norm.cdf(LOSS.edges, 66, 4)), abs=3e-3)
    assert np.isnan(result.templates.sample("K", 10_000, 0)["m2"]).mean() == pytest.approx(0.4, abs=0.03)


def test_tabulated_shapes_keep_the_correlation_of_the_signals():
    rng = np.random.default_rng(0)
    spectrum = total(tracks(name, rng, 0.8) for name in TRUTH)
    species = {name: Species(histogram=total(tracks(name, rng, 0.8) for _ in range(10))) for name in TRUTH}
    quality = fit(spectrum, Model(species, second=Signal())).quality
    assert (quality.yields[0] - [6e4, 2e4, 3e4]) / quality.total_errors == pytest.approx(0, abs=3)
    assert quality.total_misplaced < 0.005
    assert fit(spectrum, Model(list(TRUTH), second=Signal())).quality.total_misplaced > 0.1


def test_a_second_signal_that_no_track_has_is_refused():
    spectrum = bh.Histogram(LOSS, MASS).fill(
        np.random.default_rng(0).normal(50, 4, 1000), np.full(1000, -999)
    )
    with pytest.raises(FitError, match="no track has the second signal"):
        fit(spectrum, Model(["pi"], second=Signal()))
