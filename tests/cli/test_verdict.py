"""What a script and a reader are told about a result."""

import csv
import json

import numpy as np
import pytest

import idfit

pytestmark = pytest.mark.filterwarnings("ignore::idfit.AnalysisWarning")


@pytest.mark.parametrize("verb", ["fit", "run"])
def test_a_gross_misfit_stops_a_script_and_is_still_written(tmp_path, write_config, command, verb):
    """Two peaks are fitted with one."""
    rng = np.random.default_rng(0)
    signals = np.append(rng.normal(50, 4, 30_000), rng.normal(66, 4, 10_000))
    rows = np.column_stack([np.arange(40_000) % 2000, rng.permutation(signals)])
    np.savetxt(tmp_path / "tracks.csv", rows, "%d,%.2f", header="event,x", comments="")
    table = {
        "input": {"files": ["tracks.csv"], "event": "event"},
        "signal": {"column": "x", "range": [20, 100]},
        "model": {"shape": "gaussian"},
        "species": {"pi": {"mean": 50}},
        "checks": {"enabled": False},
    }
    arguments = (verb, write_config(tmp_path / "a.toml", table), "-o", tmp_path / "out", "--no-report")
    status, text = command(*arguments)
    assert status == 4 and "not valid" in text
    assert not json.loads((tmp_path / "out" / "fit.json").read_text("utf-8"))["fits"][0]["valid"]
    assert command(*arguments, "--no-strict")[0] == 0


def test_the_total_error_is_the_one_shown(simulate, config, tmp_path):
    config["moments"]["observables"] = ["omega(K)"]
    result = idfit.run(config, data=simulate(20_000, 0).source(), output=tmp_path)
    kaons = result["K"]
    assert kaons.error_model > 0.3 * kaons.error
    assert kaons.error_total == pytest.approx(np.hypot(kaons.error, kaons.error_model))
    assert float(str(kaons).split("±")[1]) == pytest.approx(kaons.error_total, rel=0.05)

    stored = json.loads((tmp_path / "results.json").read_text("utf-8"))["results"][0]["values"]
    with (tmp_path / "results.csv").open(encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    assert stored["omega(K)"]["error_total"] == pytest.approx(result["omega(K)"].error_total)
    for row in rows:
        assert float(row["error_total"]) == pytest.approx(
            np.hypot(float(row["error"]), float(row["error_model"]))
        )
    kaon_yield = json.loads((tmp_path / "fit.json").read_text("utf-8"))["fits"][0]["yields"]["K"]
    assert kaon_yield["error_total"] == pytest.approx(
        np.hypot(kaon_yield["error"], kaon_yield["error_model"])
    )
