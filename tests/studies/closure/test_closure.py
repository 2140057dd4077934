import numpy as np
import pytest

import idfit
from idfit import events
from idfit.moments.series import full_basis
from idfit.studies.closure.population import make_pool, pool_cumulants


def assert_closes(entries):
    checks = [check for entry in entries for check in entry.values.values()]
    assert max(abs(check.bias) / check.bias_error for check in checks) < 4.5
    assert np.mean([check.pull_width for check in checks]) == pytest.approx(1, abs=0.2)


def test_a_pool_has_the_wanted_means_and_covariances():
    means = np.array([30, 2.0, 5, 0])
    covariance = np.array([[90, 5, -2, 0], [5, 2.0, 0, 0], [-2, 0, 3, 0], [0, 0, 0, 0]])
    pool = make_pool(means, covariance, 100_000, np.random.default_rng(0))
    np.testing.assert_allclose(pool.mean(axis=0), means, rtol=0.01)
    np.testing.assert_allclose(np.cov(pool.T), covariance, rtol=0.04, atol=0.02)
    basis = full_basis(4, 3)
    cumulants, centred = pool_cumulants(pool, basis)[:, 0] * basis.factorials, pool - pool.mean(axis=0)
    assert cumulants[basis.index[2, 1, 0, 0]] == pytest.approx(np.mean(centred[:, 0] ** 2 * centred[:, 1]))


def test_toys_resemble_the_data_and_close(nominal, quietly):
    nominal["moments"]["subsamples"] = 40
    measured, outcome = quietly(idfit.run, nominal), quietly(idfit.closure, nominal, toys=40)
    assert (outcome.toys, outcome.events, outcome.warnings) == (40, 8000, ())
    for key in ("K", "nu_dyn(pi, K)", "omega(p)"):
        assert outcome[key].truth == pytest.approx(measured[key].value, abs=1.5 * measured[key].error)
        assert outcome[key].error == pytest.approx(measured[key].error, rel=0.35)
    assert_closes(outcome.classes)


def test_cells_classes_windows_scans_and_efficiencies_close(nominal, quietly):
    nominal |= {
        "cells": {"abs(eta)": {"edges": [0, 0.3, 0.8]}, "sign": {"values": [-1, 1]}},
        "classes": {"cent": {"edges": [0, 10, 20], "narrow_width": 5}},
        "windows": {"pos": "sign > 0", "neg": "sign < 0"},
        "model": {"per_class": False},
    }
    nominal["species"]["K"]["efficiency"] = {"value": "0.6 + 0.1 * sign + 0.01 * cent", "relative_sigma": 0.2}
    nominal["moments"] |= {
        "method": "resolved",
        "select": "eta < 0.6",
        "scan": {"column": "abs(eta)", "limits": [0.4]},
        "observables": ["cumulant(K.pos - K.neg, 2)", "covariance(K, pi)"],
    }
    measured, outcome = quietly(idfit.run, nominal), quietly(idfit.closure, nominal, toys=16)
    pairs = zip((*outcome.classes, *outcome.scan), (*measured.classes, *measured.scan), strict=True)
    for toys, data in pairs:
        assert toys.name == data.name
        assert toys["K.neg"].truth == pytest.approx(data["K.neg"].value, rel=0.05)
    assert_closes([*outcome.classes, *outcome.scan])


def test_another_line_shape_shows_the_error_of_the_model(nominal, make_tracks, quietly):
    del nominal["input"]
    simulation = make_tracks(40_000, skew=0.06)
    nominal["closure"] = {"toys": 8, "generate": {"model": {"shape": "sinh-arcsinh"}}}
    outcome = quietly(idfit.closure, nominal, data=simulation.source())
    real_bias = (
        quietly(idfit.run, nominal, data=simulation.source())["pi"].value - simulation.moments(1)["pi"]
    )
    assert outcome["pi"].bias == pytest.approx(real_bias, rel=0.35) and abs(real_bias) > 0.05
    assert any(text.startswith("biased") and "pi by" in text for text in outcome.warnings)


def test_calibration_is_redrawn_and_constraints_are_named(nominal, quietly, tmp_path):
    events.simulate({"K": 1}, {"K": events.gaussian(68, 4.5)}, 3000).write(tmp_path / "kaons.root")
    nominal["species"]["K"]["calibration"] = {"files": [str(tmp_path / "kaons.root")], "tabulated": True}
    nominal["species"]["p"]["width"] = {"value": 5, "sigma": 1}
    outcome = quietly(idfit.closure, nominal, toys=25)
    assert outcome["K"].pull_width == pytest.approx(1, abs=0.4)
    assert any("not in the toys: the constraints on species.p.width" in text for text in outcome.warnings)


def test_toys_do_not_depend_on_the_memory(nominal, quietly):
    roomy = quietly(idfit.closure, nominal, toys=3, events=2000)
    nominal["resources"] = {"memory_mb": 0}
    assert quietly(idfit.closure, nominal, toys=3, events=2000)["K"] == roomy["K"]
    nominal["closure"] = {"seed": 1}
    assert quietly(idfit.closure, nominal, toys=3, events=2000)["K"].bias != roomy["K"].bias


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"toy": 5}, "did you mean 'toys'"),
        ({"toys": 1}, "greater than or equal to 3"),
        ({"generate": {"signal": {"bins": 5}}}, "unknown key 'signal'"),
        ({"generate": {"model": {"shap": "x"}}}, "did you mean 'shape'"),
        ({"generate": {"remove": "species.pi.maen"}}, "did you mean 'mean'"),
        ({"toys": 3, "events": 1}, "only 0 of 3 toys"),
    ],
)
def test_faults_have_clear_messages(nominal, write_config, command, tmp_path, settings, message):
    status, text = command("closure", write_config(tmp_path / "a.toml", nominal | {"closure": settings}))
    assert status == 1 and message in text and "unexpected" not in text


def test_robust_toys_have_the_efficiency_of_each_window(nominal, quietly):
    nominal["windows"] = {"pos": "sign > 0", "neg": "sign < 0"}
    nominal["species"]["K"] |= {"efficiency": {"windows": {"pos": 0.5, "neg": 0.9}}, "cut": 2}
    nominal["moments"] |= {"method": "robust", "subsamples": 40}
    outcome = quietly(idfit.closure, nominal, toys=16, events=3000)
    assert (outcome["K.pos"].truth, outcome["K.neg"].truth) == pytest.approx((2 / 0.5, 2 / 0.9), rel=0.05)
    assert_closes(outcome.classes)


def test_toys_are_uncorrected_and_say_so_and_the_data_are_checked(nominal, quietly):
    plain = quietly(idfit.closure, nominal, toys=3, events=2000)
    nominal["corrections"] = {"volume": {"cumulants": [0.05]}}
    outcome = quietly(idfit.closure, nominal, toys=3, events=2000)
    assert outcome["omega(p)"] == plain["omega(p)"]
    assert any("not in the toys: the effects that [corrections]" in text for text in outcome.warnings)
    assert "common-gain" in [check["name"] for check in outcome.checks]


def test_small_toys_with_narrow_classes_have_no_bias_that_the_data_lack(quietly):
    """With plain sample cumulants, 50 events in each narrow class would bias κ₄/κ₂ by −6 × 25 / 50."""
    rng, ratio = np.random.default_rng(0), "cumulant(p, 4) / cumulant(p, 2)"
    event = np.repeat(np.arange(10_000), rng.poisson(25, 10_000))
    config = {
        "input": {"event": "event"},
        "signal": {"column": "x", "range": [60, 140], "bins": 40},
        "species": {"p": {}},
        "classes": {"c": {"edges": [0, 40], "narrow_width": 1}},
        "moments": {"order": 4, "subsamples": 10, "observables": [ratio]},
    }
    data = {"event": event, "x": rng.normal(100, 5, len(event)), "c": event % 40}
    check = quietly(idfit.closure, config, data=data, toys=90, events=2000)[ratio]
    assert abs(check.bias) < 3.5 * check.bias_error < 2
