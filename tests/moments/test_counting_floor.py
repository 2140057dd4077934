"""Errors of high orders where few events hold several particles."""

import numpy as np
import pytest

import idfit
from idfit import events
from idfit.moments import reconstruct

pytestmark = pytest.mark.filterwarnings("ignore::idfit.moments.errors.MomentWarning")


def ratios(toy, peaks, mean, toys):
    templates, rng = peaks(p=0.0), np.random.default_rng(0)
    for _ in range(toys):
        moments = reconstruct(toy(templates, rng.poisson(mean, (20_000, 1, 1)), rng), templates)
        yield moments["cumulant(p, 4) / cumulant(p, 2)"]


@pytest.mark.parametrize("mean", [0.01, 2.0])
def test_the_error_covers_and_is_not_inflated(toy, peaks, mean):
    values, errors = np.transpose([(each.value, each.error) for each in ratios(toy, peaks, mean, 200)])
    assert np.mean(np.abs(values - 1) > 3 * errors) <= 0.015
    assert 0.85 < np.sqrt(np.mean(errors**2)) / values.std() < 1.6


def test_the_floor_belongs_to_the_events(toy, peaks):
    for each in ratios(toy, peaks, 0.003, 5):
        assert each.error > 0.03
        assert (each.error_events, each.error_fit) == pytest.approx((each.error, 0), abs=1e-6)


@pytest.mark.filterwarnings("ignore::idfit.AnalysisWarning")
def test_the_floor_shrinks_with_conserved_feed_down():
    """Taking half of the protons for secondaries divides C₄ by 16, and so its error too."""
    data = events.simulate({"p": 0.02}, {"p": events.gaussian(100, 5)}, 20_000, seed=0).source()
    config = {"signal": {"column": "dEdx", "range": [60, 140]}, "species": {"p": {}}, "moments": {"order": 4}}
    halved = {"corrections": {"feed_down": {"p": {"primary": 0.5, "kind": "conserved"}}}}
    counted = idfit.run(config, data=data)["factorial_cumulant(p, 4)"]
    primaries = idfit.run(config | halved, data=data)["factorial_cumulant(p, 4)"]
    assert primaries.error == pytest.approx(counted.error / 16, rel=0.01)
