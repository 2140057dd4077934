"""The k-statistics of narrow classes, and their errors."""

import itertools

import awkward as ak
import numpy as np
import pytest
from scipy import stats

import idfit
from idfit.moments import MomentError, series
from idfit.moments.corrections.bin_width import k_statistics

METHODS = pytest.mark.parametrize("method", ["pooled", "robust", "resolved"])


@pytest.mark.parametrize("events", [6, 7])
def test_the_mean_over_all_samples_is_the_truth_to_order_6(events):
    """An event is one of three arbitrary series in two variables, as sums over distinct tracks give them."""
    basis, chances = series.full_basis(2, 6), np.array([0.5, 0.3, 0.2])
    logs = np.random.default_rng(0).normal(size=(len(basis), 3))
    samples = np.array([n for n in itertools.product(range(events + 1), repeat=3) if sum(n) == events])
    found = k_statistics(basis, [series.exp(basis, m * logs) @ samples.T for m in range(1, 7)])
    truth = series.log(basis, series.exp(basis, logs) @ chances[:, None])[:, 0]
    np.testing.assert_allclose(found @ stats.multinomial.pmf(samples, events, chances), truth, atol=1e-8)


def analyse(counts, classes, **moments):
    rng = np.random.default_rng(1)
    data = {"x": ak.unflatten(rng.normal(100, 5, counts.sum()), counts), "c": classes}
    config = {
        "signal": {"column": "x", "range": [60, 140], "bins": 20},
        "species": {"p": {"shape": "gaussian"}},
        "classes": {"c": {"edges": [0, int(classes.max()) + 1], "narrow_width": 1}},
        "checks": {"enabled": False},
        "moments": {"subsamples": 20, **moments},
    }
    return idfit.run(config, data=data)


@METHODS
def test_narrow_classes_give_the_k_statistics_of_their_events(method):
    rng = np.random.default_rng(2)
    classes = np.repeat(np.arange(12), [1, 3, *rng.integers(20, 60, 10)])
    counts = rng.poisson(25 + classes)
    result = analyse(counts, classes, method=method)
    for order in (1, 2, 3, 4):
        parts = [part for c in range(12) if len(part := counts[classes == c].astype(float)) >= order]
        expected = np.average([stats.kstat(part, order) for part in parts], weights=list(map(len, parts)))
        assert result[f"cumulant(p, {order})"].value == pytest.approx(expected, rel=1e-6)


def test_classes_that_are_too_small_for_the_order_are_named():
    counts = np.random.default_rng(3).poisson(5, 300)
    with pytest.raises(MomentError, match=r"order 4 need that many events.*raise narrow_width"):
        analyse(counts, np.arange(300) // 3)
    with pytest.warns(idfit.AnalysisWarning, match="50% of the events lie in narrow classes of fewer than 4"):
        analyse(counts, np.minimum(np.arange(300) // 3, 50))


def test_both_recipes_give_the_analytic_errors():
    """A subsample of one of these classes has one event, so it could not stand alone."""
    n, mean, size = 100, 15, 100
    counts, classes = np.random.default_rng(4).poisson(mean, n * size), np.arange(n * size) % size
    by_recipe = [analyse(counts, classes, errors=how, subsamples=100) for how in ("jackknife", "subsamples")]
    assert by_recipe[1]["p"].columns.alone
    variances = {2: mean + 2 * mean**2, 3: mean + 18 * mean**2 + 6 * mean**3}
    variances[4] = mean + 98 * mean**2 + 216 * mean**3 + 24 * mean**4
    for order, variance in variances.items():
        errors = [result[f"cumulant(p, {order})"].error for result in by_recipe]
        assert errors[0] == pytest.approx(np.sqrt(variance / (n * size)), rel=0.2)
        assert errors[1] == pytest.approx(errors[0], rel=0.01)


def test_the_volume_correction_has_no_bias_in_small_classes():
    """It squares means that 6 events give. The particles are Poissonian at a fixed volume."""
    rng, events = np.random.default_rng(4), 48_000
    volume = rng.gamma(4, 0.25, events)
    counts = rng.poisson(20 * volume)
    data = {"x": ak.unflatten(rng.normal(100, 5, counts.sum()), counts), "c": np.arange(events) // 6}
    config = {
        "signal": {"column": "x", "range": [60, 140], "bins": 20},
        "species": {"p": {"shape": "gaussian"}},
        "classes": {"c": {"edges": [0, events // 6], "narrow_width": 1}},
        "checks": {"enabled": False},
        "moments": {"subsamples": 20, "order": 2},
        "corrections": {"volume": {"cumulants": [[0.25]] * (events // 6)}},
    }
    found = idfit.run(config, data=data)["variance(p) / mean(p)"]
    assert abs(found.value - 1) < 3 * found.error < 0.15


def test_both_recipes_for_errors_agree_in_narrow_classes(config):
    """Kaons and protons overlap, so the fit and the events must vary together in the right sense."""
    rng = np.random.default_rng(5)
    counts = rng.poisson([6, 4, 8], (20_000, 3))
    species = np.repeat(np.arange(counts.size) % 3, counts.ravel())
    signal = rng.normal(np.array([50, 68, 78])[species], np.array([4, 4.5, 5])[species])
    data = {"dEdx": ak.unflatten(signal, counts.sum(1)), "c": np.arange(20_000) % 4}
    config |= {"classes": {"c": {"edges": [0, 4], "narrow_width": 1}}, "checks": {"enabled": False}}
    jackknife, subsamples = (
        idfit.run(config | {"moments": {"order": 2, "subsamples": 20, "errors": errors}}, data=data)
        for errors in ("jackknife", "subsamples")
    )
    for name in ("K", "pi", "variance(K)", "variance(pi)", "mean(K + p)"):
        one, other = subsamples[name], jackknife[name]
        assert one.error == pytest.approx(other.error, rel=0.1)
        # A subsample alone lies on the other side of the nominal value than the rest without it.
        assert np.corrcoef(one.replicas[1:21], other.replicas[1:21])[0, 1] < -0.9
