import csv
import json
import runpy
import shutil
import sys
from pathlib import Path

import pytest

import idfit
from idfit.io.json_files import read_json
from idfit.studies.closure import files as closure_files
from idfit.studies.systematics import json_content as study_json

SAMPLES = Path(__file__).with_name("samples")
EXAMPLE = Path(__file__).parents[2] / "examples" / "study"


def rows_of(path):
    with path.open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def assert_extends(new, old):
    """Every key of a stored sample is still there, with a value of the same kind."""
    if isinstance(old, dict):
        assert old.keys() <= new.keys()
        for key in old.keys() - {"config", "versions"}:
            assert_extends(new[key], old[key])
    elif isinstance(old, list):
        assert isinstance(new, list)
        for pair in zip(new, old, strict=False):
            assert_extends(*pair)
    else:
        assert type(new) is type(old)


@pytest.mark.parametrize(
    ("name", "version"), [("study", study_json.FORMAT), ("closure", closure_files.FORMAT)]
)
def test_format_1_stays_as_it_is(name, version, quietly, make_tracks, tmp_path):
    sample = read_json(SAMPLES / f"{name}.json", version)
    config = sample.get("nominal", sample)["config"] | {"closure": {"toys": 3}}
    config["variations"] = {"narrow": {"input": {"select": "abs(eta) < 0.7"}}}
    quietly(getattr(idfit, name), config, tmp_path, data=make_tracks(2000).source())
    assert sample["format"] == 1
    assert_extends(read_json(tmp_path / f"{name}.json", version), sample)
    (tmp_path / "newer.json").write_text(json.dumps(sample | {"format": version + 1}))
    with pytest.raises(idfit.ConfigError, match="upgrade idfit"):
        read_json(tmp_path / "newer.json", version)


# The validator uses a deprecated part of jsonschema, and leaves the files that it reads open.
@pytest.mark.filterwarnings(
    "ignore:jsonschema:DeprecationWarning", "ignore:unclosed file.*yaml:ResourceWarning"
)
def test_the_command_writes_one_outcome_in_every_format(nominal, write_config, command, tmp_path):
    from hepdata_validator.full_submission_validator import FullSubmissionValidator

    name = "=<script>_$%"
    nominal["moments"] |= {"observables": ["omega(p)"], "scan": {"column": "abs(eta)", "limits": [0.4]}}
    nominal["variations"] = {name: {"input": {"select": "abs(eta) < 0.7"}}, "bad": {"input": {"select": "x"}}}
    config, out = write_config(tmp_path / "a.toml", nominal), tmp_path / "out"
    status, text = command("study", config, "-o", out)
    assert status == 1 and "INCOMPLETE: the variation bad failed" in text and "†" in text

    content = json.loads((out / "study.json").read_text(encoding="utf-8"))
    before, after = (
        own["results"][0]["values"]["K"] for own in (content["nominal"], content["variations"][name])
    )
    assert not content["complete"] and list(content["failed"]) == before["missing"] == ["bad"]
    assert after["shift"] == after["value"] - before["value"] == -before["systematic"]
    assert 0 < after["shift_error"] < before["error"]
    covariance = content["nominal"]["results"][0]["systematic_covariance"]
    assert covariance["matrix"][1][1] == pytest.approx(before["systematic"] ** 2)
    assert content["systematic_covariance"]["matrix"] == covariance["matrix"]
    assert content["variations"][name]["fits"][0]["ndf"] > 0

    row = next(row for row in rows_of(out / "study.csv") if row["quantity"] == "K")
    assert [float(row[key]) for key in ("value", "stat", "syst")] == [
        before[k] for k in ("value", "error", "systematic")
    ]
    assert row["note"] == "incomplete: lacks bad"
    row = next(row for row in rows_of(out / "study_shifts.csv") if row["quantity"] == "K")
    assert (row["variation"], float(row["shift"])) == (f"'{name}", after["shift"])
    validator = FullSubmissionValidator(autoload_remote_schemas=False)
    assert validator.validate(directory=str(out / "study_hepdata")), validator.get_messages()
    for file in ("study.tex", "study_sources.tex", "study_hepdata/submission.yaml", "study.html"):
        text = (out / file).read_text(encoding="utf-8")
        assert "INCOMPLETE" in text and "<script>_" not in text
    assert r"=$<$script$>$\_\$\%" in (out / "study_sources.tex").read_text("utf-8").replace("\\\\", "")
    assert (out / "study_plots" / "shifts_omega_p.svg").exists()

    del nominal["variations"]["bad"]
    assert command("study", write_config(config, nominal), "-o", out, "--no-report")[0] == 0
    assert not (out / "study.html").exists() and not list(out.glob("study_plots/*"))
    assert "INCOMPLETE" not in (out / "study.tex").read_text(encoding="utf-8")


def test_the_example_ends_in_a_table(command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", ["simulate.py", "12000"])
    runpy.run_path(str(EXAMPLE / "simulate.py"), run_name="__main__")
    shutil.copy(EXAMPLE / "analysis.toml", tmp_path)
    assert command("study", "analysis.toml", "--no-report")[0] == 0
    assert Path("out/study.tex").read_text().count(r"\nu_{\mathrm{dyn}}(\pi, \mathrm{K})") == 3
    assert "cuts & shape & efficiency & Total syst." in Path("out/study_sources.tex").read_text()
    kaons = next(row for row in rows_of(Path("out/study.csv")) if row["quantity"] == "K")
    assert float(kaons["value"]) == pytest.approx(7, abs=4 * float(kaons["stat"]))
    assert float(kaons["sys,efficiency_up"]) == pytest.approx(float(kaons["value"]) * (0.70 / 0.68 - 1))

    status, text = command("closure", "analysis.toml", "--toys", 3, "--events", 6000)
    assert status == 0 and "3 toys of 6,000 events" in text
    assert {row["toys"] for row in rows_of(Path("out/closure.csv"))} == {"3"}
    assert "pull width" in Path("out/closure.html").read_text(encoding="utf-8")
