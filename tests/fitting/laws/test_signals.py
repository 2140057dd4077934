"""The laws of β, 1/β, nσ and a logarithmic dE/dx."""

import warnings
from dataclasses import replace

import boost_histogram as bh
import numpy as np
import pytest

import idfit
from idfit.fitting import FitError, Model, Parameter, fit

MASSES = {"pi": 0.13957, "K": 0.49368, "p": 0.93827}
TRACKS = {"pi": 200_000, "K": 30_000, "p": 40_000}
MOMENTUM = bh.axis.Regular(20, 0.6, 2.6, metadata="p")
SIGNALS = {
    "beta": (lambda inverse, p: 1 / inverse, 0.4, 1.1),
    "inverse-beta": (lambda inverse, p: inverse, 0.9, 2.2),
    "mass-squared": (lambda inverse, p: p**2 * (inverse**2 - 1), -0.8, 2.2),
    "n-sigma": (lambda inverse, p: (inverse - np.hypot(1, MASSES["pi"] / p)) / 0.012, -8, 92),
}


def spectrum_of(law, p, inverse):
    signal, low, high = SIGNALS[law]
    return bh.Histogram(MOMENTUM, bh.axis.Regular(300, low, high, metadata="x")).fill(p, signal(inverse, p))


@pytest.fixture(scope="module")
def flights():
    """Momentum and 1/β of tracks, a tenth of which come late."""
    rng = np.random.default_rng(0)
    mass = np.repeat(list(MASSES.values()), list(TRACKS.values()))
    p = 0.6 + 2 * rng.beta(1, 3 - mass)
    late = rng.exponential(1.5, len(p)) * (rng.random(len(p)) < 0.1)
    return p, np.hypot(1, mass / p) + 0.012 * (rng.normal(size=len(p)) + late)


@pytest.mark.parametrize("law", SIGNALS)
def test_every_signal_of_the_same_tracks_gives_their_yields_and_their_drift(flights, law):
    result = fit(spectrum_of(law, *flights), Model(list(TRACKS), law=law))
    misses = result.quality.yields.sum(0) - list(TRACKS.values())
    assert result.valid and result.quality.total_misplaced < 0.002
    assert (np.abs(misses) < 2 * result.quality.total_errors).all()
    assert (result.quality.total_errors < 0.02 * result.quality.yields.sum(0)).all()
    signal, p, drift = SIGNALS[law][0], MOMENTUM.centers[5], result.templates.drifts[0]
    velocity = drift.velocity(np.array([signal(1.2, p)]))[min(5, len(drift.polynomial) - 1), 0]
    assert velocity == pytest.approx((signal(1.2001, p) - signal(1.2, p)) / 1e-4, rel=0.05)


@pytest.mark.parametrize(
    ("name", "settings", "found", "gain"),
    [
        ("gas, common logarithm", {}, "log-bethe-bloch", 1 / np.log(10)),
        ("gas, nσ of pions", {"hypothesis": "pion", "detector": "dedx"}, "nσ of pi in dE/dx", 1 / 0.07),
        ("gas, logarithmic nσ of protons", {}, "nσ of p in dE/dx", 1 / 0.07),
    ],
)
def test_transformed_energy_losses_close(detectors, name, settings, found, gain):
    detector = detectors[name]
    expected = detector.expected(1e6)
    spectrum = detector.histogram(np.random.default_rng(0).poisson(expected.sum(1)))
    config = {
        "cells": {"p": {}},
        "model": {"law": detector.law, **settings},
        "species": {name: {} for name in detector.shares},
    }
    with warnings.catch_warnings(action="ignore"):
        result = idfit.fit(config, data=spectrum).fits[0].fit
    misses = result.quality.yields.sum(0) - expected.sum((0, 2))
    assert result.valid and (np.abs(misses) < 3 * result.quality.total_errors).all()
    assert str(result.solution.laws[0]) == found
    assert result.templates.drifts[0].velocity(np.zeros(1)) == pytest.approx(gain, rel=0.3)


def test_mistakes_name_their_remedy(detectors, flights):
    with pytest.raises(FitError, match="did you mean 'pi'"):
        Model(["pi"], law="n-sigma", hypothesis="pii")
    with pytest.raises(FitError, match="'dedx' or 'tof'"):
        Model(["pi"], law="n-sigma", detector="tpc")
    for law in (None, "beta"):
        with pytest.raises(FitError, match="describe a signal in nσ"):
            Model(["pi"], law=law, hypothesis="pi")
    detector = detectors["gas, nσ of pions"]
    with pytest.raises(FitError, match='set law = "n-sigma"'):
        fit(
            detector.histogram(detector.expected(1e5).sum(1).round()),
            replace(detector.model(), law="bethe-bloch"),
        )
    p, inverse = (column[::10] for column in flights)
    spectrum = bh.Histogram(MOMENTUM, bh.axis.Regular(200, 0, 2.5)).fill(p, inverse).fill(p[::100], 0)
    assert any(
        "marks a missing" in text for text in fit(spectrum, Model(list(TRACKS), law="inverse-beta")).warnings
    )


def test_a_continuum_of_late_tracks_is_covered_by_default_and_described_by_a_long_tail(flights):
    (p, inverse), rng = flights, np.random.default_rng(1)
    inverse = inverse + rng.exponential(0.25, len(p)) * (rng.random(len(p)) < 0.1)
    spectrum, model = spectrum_of("inverse-beta", p, inverse), Model(list(TRACKS), law="inverse-beta")
    default = fit(spectrum, model).summary()["yields"]
    for name, found in default.items():
        assert abs(found["value"] / (1 - found["outside"]) - TRACKS[name]) < 2.5 * found["error_total"]
    result = fit(
        spectrum, replace(model, shape="long-tail", parameters={"mismatch": Parameter(0, fixed=True)})
    )
    assert result.valid and not result.warnings
    whole = (result.templates.yields / result.templates.inside).sum(0)
    assert whole == pytest.approx(list(TRACKS.values()), rel=0.02)
