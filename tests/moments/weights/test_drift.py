"""The measurement of a common drift, on weights whose drift is known, and the protection that follows."""

from types import SimpleNamespace

import numpy as np
import pytest

from idfit.moments.weights.drift import DriftSummation, Measured, MeasuredDrift, measured_drift, protection


def measure(rng, sizes, drift, noise=0.1):
    """Every track gets its own row in the table, which holds its event's drift and some noise."""
    table = np.repeat(drift, sizes) + rng.normal(0, noise, sizes.sum())
    chunk = SimpleNamespace(
        offsets=np.append(0, sizes.cumsum()),
        code=np.arange(sizes.sum(), dtype=np.uint32),
        event_class=np.zeros(len(sizes), np.uint16),
    )
    job = DriftSummation(table.astype(np.float32)[None, :, None], np.zeros(1, dtype=int))
    return measured_drift(job([chunk])[0])


def test_the_variance_and_the_correlation_with_the_multiplicity_are_measured():
    rng = np.random.default_rng(0)
    sizes = rng.poisson(40 * rng.gamma(25, 1 / 25, 20_000))
    drift = 0.3 + 0.01 * rng.normal(size=len(sizes)) - 0.01 * (sizes - 40) / sizes.std()
    found, pairs = measure(rng, sizes, drift), sizes * (sizes - 1)
    centred = drift - np.average(drift, weights=sizes)
    assert found.variance.value == pytest.approx(np.average(centred**2, weights=pairs), rel=0.05)
    assert found.with_multiplicity.value == pytest.approx(np.average(centred, weights=pairs), rel=0.05)
    assert (found.noise, found.volume) == pytest.approx((0.01, 0.04), rel=0.05)


def test_a_steady_detector_gives_pulls_of_unit_width():
    rng, pulls = np.random.default_rng(1), []
    for _ in range(300):
        found = measure(rng, rng.poisson(rng.gamma(4, 2, 500)), np.zeros(500))
        pulls.append([found.variance.significance, found.with_multiplicity.significance])
    assert np.abs(np.mean(pulls, axis=0)).max() < 0.2
    assert np.std(pulls, axis=0) == pytest.approx([1, 1], abs=0.13)


def test_single_tracks_measure_nothing_and_get_full_protection():
    assert measure(np.random.default_rng(0), np.ones(100, dtype=int), np.zeros(100)) is None
    assert protection(None, *np.ones((3, 2)), 1.0).tolist() == [1, 1]


def test_protection_grows_with_either_sign_of_a_drift():
    def share(variance=0.0, correlation=0.0):
        drift = MeasuredDrift(Measured(variance, 1e-7), Measured(correlation, 1e-6), 0.01, 0.0, 1e4, None)
        return protection(drift, np.array([3e5]), np.array([4e4]), np.array([8e4]), 1e-4)[0]

    assert share() < 0.2 < share(variance=1e-5) < share(variance=1e-3) <= 1
    assert share(variance=1e-3) > 0.95
    assert share(correlation=-1e-3) == share(correlation=1e-3) > 0.95
