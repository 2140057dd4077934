"""Studies, closure and batch jobs under a law, where bands cross and the cells are fitted together."""

import numpy as np
import pytest

import idfit
from idfit import events

pytestmark = pytest.mark.filterwarnings("ignore::idfit.AnalysisWarning")
MASSES = {"pi": 0.1396, "K": 0.4937, "p": 0.9383}
MEANS = {"pi": 8, "K": 2, "p": 3}


def band(mass):
    def draw(size, rng):
        p = rng.uniform(0.4, 1.1, size)
        power = (p / np.hypot(p, mass)) ** 1.8631
        mean = 50 * 0.076176 / power * (10.632 - power - np.log(1.3279e-5 + (p / mass) ** -1.9479))
        return {"p": p, "dEdx": mean * rng.normal(1, 0.06, size), "eta": rng.uniform(-1, 1, size)}

    return draw


@pytest.fixture(scope="module")
def table(tmp_path_factory):
    folder = tmp_path_factory.mktemp("law")
    for seed in range(2):
        bands = {name: band(mass) for name, mass in MASSES.items()}
        events.simulate(
            MEANS | {"cent": lambda size, rng: rng.uniform(0, 20, size)}, bands, 3000, seed=seed
        ).write(folder / f"{seed}.root")
    return {
        "input": {"files": [str(folder / "*.root")]},
        "signal": {"column": "dEdx", "range": [30, 330], "bins": 150},
        "cells": {"p": {"range": [0.4, 1.1], "bins": 14}},
        "model": {"law": "bethe-bloch", "shape": "gaussian"},
        "species": {name: {} for name in MASSES},
        "moments": {"order": 2, "subsamples": 20, "observables": ["omega(K)"]},
    }


def test_a_variation_is_the_analysis_run_alone(table):
    cut = "eta < 0.6"
    outcome = idfit.study(table, variations={"cut": {"input.select": cut}})
    alone = idfit.run(table | {"input": table["input"] | {"select": cut}})
    for key in ("pi", "K", "omega(K)"):
        varied = outcome.variations["cut"][key]
        assert varied.value == pytest.approx(alone[key].value, abs=0.2 * alone[key].error)
        assert varied.error == pytest.approx(alone[key].error, rel=0.1)
    shift = outcome["p"].shifts["cut"]
    assert shift.value == pytest.approx(-0.2 * MEANS["p"], abs=4 * shift.error)
    assert shift.error == pytest.approx(np.sqrt(0.2 * MEANS["p"] / 6000), rel=0.5)


def test_a_cut_on_classes_is_the_analysis_run_alone_and_the_same_from_the_cache(table, tmp_path):
    table, cut = table | {"classes": {"cent": {"edges": [0, 12, 20]}}}, {"input.select": "eta < 0.6"}
    idfit.study(table, tmp_path, variations={"other": {"input.select": "eta > -0.9"}}, report=False)
    resumed, fresh = (
        idfit.study(table, out, variations={"cut": cut}, report=False) for out in (tmp_path, None)
    )
    alone = idfit.run(table | {"input": table["input"] | {"select": cut["input.select"]}})
    assert resumed.cached == {""}
    each = (result.classes for result in (resumed.variations["cut"], fresh.variations["cut"], alone))
    for ours, same, theirs in zip(*each, strict=True):
        for key in ("pi", "K", "omega(K)"):
            assert ours[key].value == pytest.approx(same[key].value, abs=1e-6 * same[key].error)
            assert ours[key].value == pytest.approx(theirs[key].value, abs=0.2 * theirs[key].error)
            assert ours[key].error == pytest.approx(theirs[key].error, rel=0.1)


def test_toys_close(table):
    outcome = idfit.closure(table, toys=8)
    assert not outcome.failed
    for name, mean in MEANS.items():
        check = outcome[name]
        assert check.truth == pytest.approx(mean, abs=4 * check.error)
        assert abs(check.bias) < 4 * check.error / np.sqrt(8)
        assert 0.3 < check.pull_width < 1.8


def test_batch_jobs_equal_one_process(table, write_config, command, tmp_path):
    path, parts = write_config(tmp_path / "a.toml", table), tmp_path / "parts"
    statuses = []
    for _ in range(3):
        assert [command("part", path, number, 2, "--folder", parts)[0] for number in (1, 2)] == [0, 0]
        statuses.append(command("merge", path, "--folder", parts, "-o", tmp_path, "--no-report")[0])
    assert statuses == [3, 3, 0]
    merged, single = idfit.load(tmp_path), idfit.run(table)
    for key, estimate in single.classes[0].values.items():
        assert (merged[key].value, merged[key].error) == pytest.approx((estimate.value, estimate.error))


def test_a_shifted_parameter_starts_from_the_joint_fit_of_the_classes(table):
    """A refit of one class alone would end elsewhere even for no shift at all."""
    classes = {"classes": {"cent": {"edges": [0, 17, 20]}}}
    shift = {"parameter": "steepness", "relative": [1e-4, 0.05]}
    outcome = idfit.study(table | classes, variations={"width": {"shift": shift}})
    assert outcome.complete, outcome.failed
    for entry in outcome.classes:
        tiny, large = entry["K"].shifts.values()
        assert abs(tiny.value) < 0.02 * entry["K"].error < abs(large.value)
