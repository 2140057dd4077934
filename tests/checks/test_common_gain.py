import re

import numpy as np
import pytest

EVENTS = 1000


@pytest.fixture(scope="module")
def with_gain(toy):
    rng = np.random.default_rng(1)
    tracks = toy.draw(rng, toy.poisson(rng, EVENTS, pi=600, K=90, p=30))
    z = rng.normal(size=EVENTS)

    def run(rms, **moments):
        data = tracks | {"x": tracks["x"] * (1 + rms * z[tracks["event"]] / z.std())}
        return toy.analyse(toy.config(EVENTS, moments={"method": "pooled"} | moments), data)

    return run


def test_a_steady_detector_passes_every_check(with_gain, toy, found):
    result = with_gain(0.0, compare=True)
    assert toy.failed(result) == []
    assert found(result, "common-gain")["value"] < 0.002
    assert not [text for text in result.warnings if "check" in text]


def test_the_gain_is_measured_and_its_bias_foretold(with_gain, found):
    steady, result = with_gain(0.0), with_gain(0.015, compare="robust", momentum_modes=1)
    check = found(result, "common-gain")
    assert not check["passed"]
    assert check["value"] == pytest.approx(0.015, rel=0.05)
    foretold = float(re.search(r"nu_dyn\(pi, K\) by about (\S+)", check["message"])[1])
    assert foretold == pytest.approx((result["nu_dyn(pi, K)"] - steady["nu_dyn(pi, K)"]).value, rel=0.3)
    assert any(check["message"] in text and "robust" in text for text in result.warnings)
    assert not found(result, "method-agreement")["passed"]


def test_it_fails_only_where_the_method_is_biased(with_gain, found):
    check = found(with_gain(0.015, method="robust"), "common-gain")
    assert check["passed"]
    assert check["value"] == pytest.approx(0.015, rel=0.05)
    assert not found(with_gain(0.04, method="robust"), "common-gain")["passed"]


def test_a_gain_too_small_to_matter_is_reported_and_passes(with_gain, found):
    check = found(with_gain(0.0025), "common-gain")
    assert check["passed"]
    assert check["significance"] > 5


def test_fluctuating_composition_and_spectra_are_no_gain(toy, found):
    rng = np.random.default_rng(2)
    volume = rng.uniform(0.2, 1.8, 1500)
    tracks = toy.draw(
        rng, toy.poisson(rng, 1500, volume, pi=300, K=40) | toy.poisson(rng, 1500, 2 - volume, p=80)
    )
    kept = (tracks["p"] > 0.7) | (rng.random(len(tracks["p"])) < rng.random(1500)[tracks["event"]])
    result = toy.analyse(toy.config(1500), {name: column[kept] for name, column in tracks.items()})
    assert abs(found(result, "common-gain")["significance"]) < 3.5
