import re

import numpy as np
import pytest

from idfit.checks import cell_limits
from idfit.pipeline.job import load_job
from idfit.pipeline.plan import make_plan

EVENTS = 15_000
NAME = "selection-shapes"
# The default method measures the gain and the width of each selection, and corrects for them.
POOLED = {"method": "pooled"}


@pytest.fixture(scope="module")
def tracks(toy):
    rng = np.random.default_rng(3)
    drawn = toy.draw(rng, toy.poisson(rng, EVENTS, pi=30, K=4, p=6))
    # Few protons are negative, so the windows differ much in composition.
    drawn["sign"][(drawn["kind"] == 2) & (rng.random(len(drawn["p"])) > 0.02)] = 1
    return drawn | {
        "cent": drawn["event"] % 2,
        "truth": toy.energy_loss(drawn["p"], np.array([0.13957, 0.49368, 0.93827])[drawn["kind"]]),
    }


def test_windows_of_another_composition_pass_also_under_a_misfit(toy, tracks, found):
    skewed = tracks | {"x": tracks["x"] * (1 + np.random.default_rng(4).exponential(0.03, len(tracks["x"])))}
    model = {"law": "bethe-bloch", "shape": "gaussian", "tail": False}
    scan = {"scan": {"column": "abs(eta)", "limits": [0.3]}}
    assert found(toy.analyse(toy.config(EVENTS, windows=toy.WINDOWS, moments=scan), tracks), NAME)["passed"]
    assert found(toy.analyse(toy.config(EVENTS, model=model, moments=scan), skewed), NAME)["passed"]


def test_a_shifted_charge_fails_until_it_has_its_own_cells(toy, tracks, found):
    shifted = tracks | {"x": tracks["x"] * (1 + 0.01 * (tracks["sign"] < 0))}
    config = toy.config(EVENTS, windows=toy.WINDOWS, moments=POOLED)
    check = found(toy.analyse(config, shifted), NAME)
    assert not check["passed"]
    assert "the window neg" in check["message"]
    assert abs(check["value"]) == pytest.approx(0.005, rel=0.2)
    config["cells"]["sign"] = {"values": [-1, 1]}
    assert found(toy.analyse(config, shifted), NAME)["passed"]


def test_the_default_follows_the_gain_and_the_width_of_a_window(toy, tracks, found):
    negative, config = tracks["sign"] < 0, toy.config(EVENTS, windows=toy.WINDOWS)
    changed = (tracks["truth"] + (tracks["x"] - tracks["truth"]) * (1 - 0.05 * negative)) * (
        1 + 0.01 * negative
    )
    result = toy.analyse(config, tracks | {"x": changed})
    assert found(result, NAME)["passed"]
    kaons = np.count_nonzero(negative & (tracks["kind"] == 1)) / EVENTS
    assert abs(result["K.neg"].value - kaons) < 2 * result["K.neg"].error
    pooled = toy.analyse(toy.config(EVENTS, windows=toy.WINDOWS, moments=POOLED), tracks | {"x": changed})
    assert not found(pooled, NAME)["passed"]


def test_a_narrower_peak_in_a_step_of_a_scan(toy, tracks, found):
    width = np.where(np.abs(tracks["eta"]) < 0.3, 0.85, 1.0)
    data = tracks | {"x": tracks["truth"] + (tracks["x"] - tracks["truth"]) * width}
    check = found(
        toy.analyse(
            toy.config(EVENTS, moments=POOLED | {"scan": {"column": "abs(eta)", "limits": [0.3]}}), data
        ),
        NAME,
    )
    assert not check["passed"]
    assert "abs(eta) < 0.3" in check["message"]
    found_width = float(re.search(r"the width differs by (\S+)%", check["message"])[1])
    assert 1 + found_width / 100 == pytest.approx(0.85 / np.sqrt(np.mean(width**2)), abs=0.015)


def test_classes_that_share_templates_but_not_their_gain(toy, tracks, found):
    config = toy.config(EVENTS, classes={"cent": {"values": [0, 1]}}, moments=POOLED)
    config["model"]["per_class"] = False
    result = toy.analyse(config, tracks | {"x": tracks["x"] * (1 + 0.015 * tracks["cent"])})
    shifts = [check["value"] for check in result.checks if check["name"] == NAME and not check["passed"]]
    assert shifts == pytest.approx([-0.0075, 0.0075], rel=0.1)
    (warning,) = (text for text in result.warnings if NAME in text)
    assert "and 1 more" in warning
    assert "per_class" in warning


def test_a_cut_through_a_cell_that_the_config_does_not_show(toy, tracks, found):
    config = toy.config(
        EVENTS, moments={"select": "hidden < 1.15"}, cells={"p": {"range": [0.4, 1.3], "bins": 3}}
    )
    check = found(toy.analyse(config, tracks | {"hidden": tracks["p"]}), NAME)
    assert not check["passed"]


@pytest.mark.parametrize(
    ("selection", "cut"),
    [
        ("p < 0.625", "p = 0.625"),
        ("0.5 < (p) < 0.825", "p = 0.825"),
        ("sign > 0 && 0.625 >= p", "p = 0.625"),
        ("abs(eta) < 0.3", "eta = -0.3"),
        ("eta > -0.5", "eta = -0.5"),
        ("p < 0.6 and abs(eta) < 0.4", None),
        ("p < 5 and x > 0.625", None),
    ],
)
def test_limits_inside_a_cell_are_found_from_the_config(toy, tracks, selection, cut):
    config = toy.config(EVENTS, moments={"select": selection})
    config["cells"]["eta"] = {"range": [-0.8, 0.8], "bins": 4}
    findings = cell_limits.check(make_plan(load_job(config, tracks)).binning)
    assert [cut in finding.message and not finding.passed for finding in findings] == [True] * bool(cut)


def test_the_acceptance_of_one_species(toy, tracks, found):
    species = {"pi": {}, "K": {"acceptance": "abs(eta) < 0.3"}, "p": {}}
    config = toy.config(EVENTS, species=species, moments={"method": "robust"})
    assert found(toy.analyse(config, tracks), NAME)["passed"]
    data = tracks | {"x": tracks["x"] * (1 + 0.02 * (np.abs(tracks["eta"]) < 0.3) * (tracks["kind"] == 2))}
    check = found(toy.analyse(config, data), NAME)
    assert not check["passed"]
    assert "the acceptance of K" in check["message"]


def test_large_spectra_are_compared_in_merged_bins(toy, tracks, found, monkeypatch):
    monkeypatch.setattr("idfit.pipeline.stages.checks._MOST_BINS", 5000)
    shifted = tracks | {"x": tracks["x"] * (1 + 0.01 * (tracks["sign"] < 0))}
    check = found(toy.analyse(toy.config(EVENTS, windows=toy.WINDOWS, moments=POOLED), shifted), NAME)
    assert not check["passed"]
    assert abs(check["value"]) == pytest.approx(0.005, rel=0.2)
