"""How checks reach the user: the terminal, the exit status, the files and the report."""

import json

import numpy as np
import pytest

import idfit


@pytest.fixture
def run(tmp_path, simulate, config, write_config, command):
    simulate(3000, seed=1).write(tmp_path / "tracks.root", layout="tracks")

    def call(events, *options):
        config["input"] = {"files": ["tracks.root"], "event": "gid", "events": events}
        return command("run", write_config(tmp_path / "a.toml", config), "-o", tmp_path / "out", *options)

    return call


def test_a_failed_check_gives_status_4_and_marked_results(run, tmp_path):
    status, text = run(3000, "--no-report")
    assert status == 0 and "DO NOT USE" not in text
    assert "Checks not tested: missing-species, momentum-modes\n" in text
    assert run(3100, "--no-strict", "--no-report")[0] == 0
    assert run(3100, "--strict", "--no-report")[0] == 4
    status, text = run(3100)
    assert status == 4 and "DO NOT USE THESE RESULTS: the check empty-events fails" in text
    assert not json.loads((tmp_path / "out" / "results.json").read_text("utf-8"))["usable"]
    assert "the check empty-events fails" in (tmp_path / "out" / "results.csv").read_text("utf-8")
    assert "Checks FAILED: empty-events\n" in text
    assert "WARNING: the check empty-events fails" in text
    stored = json.loads((tmp_path / "out" / "results.json").read_text("utf-8"))["checks"]
    assert {tuple(check) for check in stored} == {
        ("name", "class", "passed", "verdict", "value", "significance", "message")
    }
    assert [check["name"] for check in stored if not check["passed"]] == ["empty-events"]
    assert idfit.load(tmp_path / "out").checks == stored
    plots = {path.stem for path in (tmp_path / "out" / "plots").glob("check*")}
    assert plots >= {"check_common_gain", "check_empty_events", "check_outliers"}


def test_a_clean_run_with_nine_classes_is_short_and_has_no_warning(toy):
    rng, events = np.random.default_rng(2), 18_000
    tracks = toy.draw(rng, toy.poisson(rng, events, pi=30, K=4, p=4))
    observables = ["nu_dyn(pi, K)", "omega(p)"]
    config = toy.config(
        events, classes={"c": {"range": [0, 9], "bins": 9}}, moments={"observables": observables}
    )
    result = toy.analyse(config, tracks | {"c": tracks["event"] % 9})
    assert result.warnings == ()
    assert 0 < len([text for text in result.notes if "told apart" in text]) <= 3
    lines = repr(result).splitlines()
    assert len(lines) < 35
    assert lines[1].split() == ["class", "events", "nu_dyn(pi,", "K)", "omega(p)"]
    assert lines[3].startswith("c 0–1")
    assert str(result.classes[0]["omega(p)"]) in lines[3]
