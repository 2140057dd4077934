"""Signals that drift together, and what the stage says."""

import boost_histogram as bh
import numpy as np
import pytest

import idfit
from idfit.pipeline.job import load_job
from idfit.pipeline.plan import make_plan
from idfit.templates import Templates
from idfit.templates.alternatives import Alternative

BLIND = pytest.mark.parametrize("method", ["robust", "resolved"])
MASSES = {"pi": 0.13957, "K": 0.49368, "p": 0.93827}


def pull(estimate, truth):
    return (estimate.value - truth) / estimate.error


def poisson_tracks(rng, means, events):
    counts = rng.poisson(means, (events, len(means)))
    event, species = np.divmod(np.repeat(np.arange(counts.size), counts.ravel()), len(means))
    return {"event": event, "species": species, "sign": rng.choice([-1, 1], len(event))}


@pytest.fixture
def table():
    return {
        "input": {"event": "event"},
        "signal": {"column": "x", "range": [25, 100], "bins": 75},
        "model": {"shape": "gaussian"},
        "species": {"pi": {"mean": 50}, "K": {"mean": 62}},
        "checks": {"enabled": False},
        "moments": {"order": 4, "subsamples": 40},
    }


def gaussians(means, widths, cells=()):
    species = {name: {"mean": m, "width": w} for name, m, w in zip(("pi", "K"), means, widths, strict=True)}
    return Templates.from_shapes(bh.axis.Regular(75, 25, 100, metadata="x"), species, cells=cells)


def energy_loss(rng, tracks, gain=0.0):
    peaks = np.array([50.0, 62.0])[tracks["species"]]
    return tracks | {"x": peaks * (1 + 0.065 * rng.normal(size=len(peaks))) * (1 + gain)}


@pytest.fixture(scope="module")
def drifting():
    rng = np.random.default_rng(0)
    tracks = poisson_tracks(rng, [500, 100], 2000)
    return energy_loss(rng, tracks, rng.normal(0, 0.02, 2000)[tracks["event"]])


@BLIND
def test_a_gain_of_each_event_does_not_bias_any_order(table, drifting, method):
    """A gain that varies makes Gaussian peaks skewed, so the fit must allow for that."""
    table["model"]["shape"] = "sinh-arcsinh"
    table["moments"] |= {"method": method, "compare": "pooled"}
    (entry,) = idfit.run(table, data=drifting).classes
    truth = {"nu_dyn(pi, K)": 0, "covariance(pi, K)": 0, **{f"cumulant(K, {n})": 100 for n in (1, 2, 3, 4)}}
    assert max(abs(pull(entry[key], value)) for key, value in truth.items()) < 3.5
    assert pull(entry.other_method["nu_dyn(pi, K)"], 0) > 10
    table["moments"] |= {"drift": "none", "compare": False}
    assert pull(idfit.run(table, data=drifting)["nu_dyn(pi, K)"], 0) > 10


@pytest.mark.filterwarnings("ignore:the given templates")
def test_windows_of_other_composition_are_each_blind(table):
    """Most kaons are positive, and negative tracks also have a gain of their own. One cell is hard."""
    rng = np.random.default_rng(4)
    data = poisson_tracks(rng, [500, 100], 1500)
    negative = rng.random(len(data["event"])) < np.array([0.5, 0.1])[data["species"]]
    gain = rng.normal(0, 0.01, 1500)[data["event"]] + 0.01 * negative
    cell = (rng.random(len(negative)) < 0.3).astype(int)
    peaks = np.array([[50.0, 50.0], [68.0, 54.0]])
    x = peaks[data["species"], cell] * (1 + gain) * (1 + 0.065 * rng.normal(size=len(cell)))
    data |= {"x": x, "sign": 1 - 2 * negative, "cell": cell}
    table |= {"windows": {"pos": "sign > 0", "neg": "sign < 0"}, "cells": {"cell": {"values": [0, 1]}}}
    table["moments"] |= {"method": "robust", "compare": "pooled", "order": 2}
    cells = [bh.axis.IntCategory([0, 1], metadata="cell")]
    templates = gaussians(peaks, np.hypot(0.065, 0.01) * peaks, cells)
    (entry,) = idfit.run(table, data=data, templates=templates).classes
    truth = {"K.pos": 90, "K.neg": 10, "nu_dyn(pi.neg, K.neg)": 0, "covariance(K.pos, K.neg)": 0}
    assert max(abs(pull(entry[key], value)) for key, value in truth.items()) < 3.5
    assert pull(entry.other_method["K.neg"], 10) > 8


@pytest.mark.filterwarnings("ignore::idfit.AnalysisWarning")
def test_a_common_start_time_in_the_squared_mass():
    rng = np.random.default_rng(1)
    data = poisson_tracks(rng, [300, 60, 40], 1500)
    p, mass = rng.uniform(1, 2.4, len(data["event"])), np.array([*MASSES.values()])[data["species"]]
    inverse_beta = (
        np.hypot(1, mass / p) + rng.normal(0, 0.012, len(p)) + rng.normal(0, 0.004, 1500)[data["event"]]
    )
    config = {
        "input": {"event": "event"},
        "signal": {"column": "x", "range": [-0.8, 1.8], "bins": 130},
        "cells": {"p": {"range": [1, 2.4], "bins": 10}},
        "model": {"law": "mass-squared", "shape": "gaussian"},
        "species": {name: {} for name in MASSES},
        "checks": {"enabled": False},
        "moments": {"order": 2, "subsamples": 30, "method": "robust", "compare": "pooled"},
    }
    (entry,) = idfit.run(config, data=data | {"p": p, "x": p**2 * (inverse_beta**2 - 1)}).classes
    assert abs(pull(entry["nu_dyn(pi, K)"], 0)) < 3.5
    assert pull(entry.other_method["nu_dyn(pi, K)"], 0) > 8


def test_a_wrong_line_shape_does_not_look_like_a_fluctuation(table):
    rng = np.random.default_rng(2)
    data = poisson_tracks(rng, [20, 4], 40_000)
    data = energy_loss(rng, data)
    table["moments"] |= {"method": "robust", "compare": "pooled", "order": 2}
    with pytest.warns(idfit.AnalysisWarning):
        (entry,) = idfit.run(table, data=data, templates=gaussians([50, 62], [2.6, 3.2])).classes
    assert abs(pull(entry["omega(K)"], 1)) < 3
    assert abs(pull(entry.other_method["omega(K)"], 1)) > 5


def test_other_models_give_error_model_and_leave_the_error_alone(table, monkeypatch):
    rng = np.random.default_rng(3)
    data = energy_loss(rng, poisson_tracks(rng, [10, 4], 30_000))
    exact, other = (gaussians([50, 62], [width, 4.03]) for width in (3.25, 3.3))
    for method in ("pooled", "robust"):
        table["moments"] |= {"method": method, "order": 2}
        plain, changed = (idfit.run(table, data=data, templates=each) for each in (exact, other))
        with monkeypatch.context() as patch:
            patch.setattr(
                Templates, "alternatives", {"width": Alternative(other.yields, other.probabilities)}
            )
            found = idfit.run(table, data=data, templates=exact)
        for key in ("K", "K^2"):
            assert found[key].error_model == pytest.approx(
                abs(changed[key].value - plain[key].value), rel=0.15
            )
            assert found[key].error == pytest.approx(plain[key].error)


@pytest.mark.parametrize(
    ("keys", "acceptance", "methods"),
    [
        ({"compare": True, "method": "pooled"}, None, ["pooled", "resolved"]),
        ({"compare": True}, None, ["robust", "resolved"]),
        ({"compare": True, "method": "resolved"}, None, ["resolved", "pooled"]),
        ({"compare": True, "method": "resolved"}, "x > 0", ["resolved", "robust"]),
        ({"compare": "pooled"}, None, ["robust", "pooled"]),
    ],
)
def test_what_each_method_is_compared_with(table, drifting, keys, acceptance, methods):
    table["moments"] |= keys
    table["species"]["K"]["acceptance"] = acceptance
    assert [
        request.method.name for request in make_plan(load_job(table, drifting)).moments.requests
    ] == methods


def test_sizes_are_refused_before_any_reading_or_large_array(table, drifting):
    table["cells"] = {name: {"range": [0, 1], "bins": 500} for name in "ab"}
    table["classes"] = {"c": {"range": [0, 1], "bins": 10_000}}
    table["species"]["K"]["efficiency"] = "0.5 + 0 * a * c"
    with pytest.raises(idfit.ConfigError, match="40 subsamples × 10,000 sets of templates × 250,000 cells"):
        make_plan(load_job(table, drifting))
    table["model"]["per_class"] = False
    with pytest.raises(ValueError, match=r"10,000 classes.*250,000 cells.*the limit is"):
        make_plan(load_job(table, drifting))


def test_facts_of_the_detector_are_noted_once_for_all_classes():
    rng, cells = np.random.default_rng(5), [bh.axis.Regular(7, 0, 7, metadata="p")]
    data, peaks = poisson_tracks(rng, [8, 4], 9000), np.linspace(41, 59, 7)
    p = rng.uniform(0, 7, len(data["event"]))
    data |= {
        "p": p,
        "c": data["event"] % 3,
        "x": rng.normal(np.where(data["species"], peaks[p.astype(int)], 50), 3),
    }
    config = {
        "input": {"event": "event"},
        "signal": {"column": "x"},
        "cells": {"p": {"range": [0, 7], "bins": 7}},
        "classes": {"c": {"values": [0, 1, 2]}},
        "checks": {"enabled": False},
        "moments": {"method": "resolved", "compare": "robust", "order": 2, "subsamples": 20},
    }
    result = idfit.run(config, data=data, templates=gaussians([50, peaks], [3, 3], cells))
    assert sum("pooled cells at" in note for note in result.notes) == 1
    assert sum("lies where bands cross" in note for note in result.notes) == 1
    assert not result.warnings


def test_batch_jobs_give_the_result_of_one_process(table, tmp_path, write_config, command):
    """With narrow classes, a scan in rapidity and an efficiency for each track."""
    rng = np.random.default_rng(6)
    data = energy_loss(rng, poisson_tracks(rng, [8, 4], 1200))
    data |= {
        "pT": rng.uniform(0.3, 1, len(data["x"])),
        "eta": rng.uniform(-1, 1, len(data["x"])),
        "c": data["event"] // 300,
    }
    for half in (0, 1):
        rows = np.column_stack(list(data.values()))[data["event"] // 600 == half]
        np.savetxt(tmp_path / f"{half}.csv", rows, "%.7g", ",", header=",".join(data), comments="")
    table["input"]["files"] = ["0.csv", "1.csv"]
    table["classes"] = {"c": {"edges": [0, 4], "narrow_width": 1}}
    table["species"]["K"]["efficiency"] = "0.9 - 0.2 * abs(eta)"
    table["moments"] |= {"method": "robust", "scan": {"column": "abs(rapidity(pT, eta))", "limits": [0.4]}}
    config, folder, rounds = write_config(tmp_path / "a.toml", table), tmp_path / "parts", 0
    status = 3
    while status == 3:
        assert [command("part", config, part, 2, "--folder", folder)[0] for part in (1, 2)] == [0, 0]
        status, rounds = (
            command("merge", config, "--folder", folder, "-o", tmp_path / "out", "--no-report")[0],
            rounds + 1,
        )
    assert (status, rounds) == (0, 3)
    merged, whole = idfit.load(tmp_path / "out").scan[0], idfit.run(config).scan[0]
    for key in ("cumulant(K, 4)", "nu_dyn(pi, K)"):
        assert (merged[key].value, merged[key].error) == pytest.approx((whole[key].value, whole[key].error))
