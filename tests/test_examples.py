"""The examples run as a user starts them, with fewer events, and find their truth."""

import json
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import idfit

EXAMPLES = Path(__file__).parent.parent / "examples"


def python(*arguments):
    done = subprocess.run([sys.executable, *map(str, arguments)], capture_output=True, encoding="utf-8")
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_tables_and_figure_of_the_paper(tmp_path):
    sizes = ["--events", 100_000, "--figure-events", 30_000, "--most", 2]
    text = python(EXAMPLES / "paper" / "reproduce.py", *sizes, "-o", tmp_path)
    rows = re.findall(r"(?m)^<(.+)> .* (\d+) +([-+][\d.]+)$", text)
    assert len(rows) == 2 * 16
    assert [poisson for key, poisson, _ in rows if key in ("K^3", "p^2 K")] == ["288", "116", "712", "712"]
    assert all(abs(float(pull)) < 4 for *_, pull in rows)
    assert (tmp_path / "figure2.png").stat().st_size > 10_000


def test_net_protons_against_centrality_and_rapidity(tmp_path):
    folder = EXAMPLES / "net_protons"
    text = (folder / "analysis.toml").read_text("utf-8")
    # One step of the scan, and a variation that needs no fit of its own.
    smaller = text.partition("[variations.")[0] + "[variations.pileup]\ncorrections.pileup.share = 0.012\n"
    smaller = smaller.replace("order = 4", "order = 4\nsubsamples = 30").replace("0.1, 0.2, 0.3, 0.4", "0.2")
    (tmp_path / "analysis.toml").write_text(smaller, "utf-8")
    python(folder / "simulate.py", "--events", 50_000, "-o", tmp_path)
    printed = python(folder / "figure.py", tmp_path, "--no-report")
    pulls = np.array(re.findall(r"pull (\S+)", printed), dtype=float)
    assert len(pulls) == 3 * (4 + 2)
    assert np.abs(pulls).max() < 4
    truth = json.loads((tmp_path / "truth.json").read_text())
    given = json.loads("[" + re.search(r"canonical\(.*?(\[.*\])\)", text)[1] + "]")
    np.testing.assert_allclose(given, [truth["baryons"], truth["antibaryons"]], rtol=0.005)
    assert (tmp_path / "out" / "figure.png").stat().st_size > 10_000
    assert (tmp_path / "out" / "study_hepdata" / "submission.yaml").exists()


@pytest.mark.filterwarnings("ignore::idfit.AnalysisWarning")
def test_the_notebook_repairs_a_fit(reference_data):
    cells = json.loads((EXAMPLES / "repair_a_fit.ipynb").read_text("utf-8"))["cells"]
    names = {}
    for cell in cells:
        if cell["cell_type"] == "code":
            exec("".join(cell["source"]), names)
    first, second, third = (names[key].fits[0].fit for key in ("first", "second", "third"))
    assert (
        first.quality.total_misplaced > 5 * second.quality.total_misplaced > 5 * third.quality.total_misplaced
    )
    assert third.valid and "misfit" not in [warning.code for warning in third.warnings]


def test_the_aleph_parameters_fit_the_demo(command, tmp_path):
    shutil.copytree(EXAMPLES / "own_model", tmp_path / "own_model")
    simulation = (EXAMPLES / "demo" / "simulation.toml").read_text("utf-8").replace("100_000", "5000")
    (tmp_path / "simulation.toml").write_text(simulation, "utf-8")
    (tmp_path / "demo").mkdir()
    command("simulate", tmp_path / "simulation.toml", "-o", tmp_path / "demo" / "tracks.root")
    result = idfit.run(tmp_path / "own_model" / "aleph.toml")
    assert abs(result["K"].value - 4) < 3 * result["K"].error < 1 and not result.warnings


@pytest.mark.filterwarnings("ignore::idfit.AnalysisWarning")
def test_the_asymmetric_gaussians_fit_na61(reference_data, tmp_path):
    (tmp_path / "na61-dedx.root").symlink_to(reference_data / "na61-dedx.root")
    fit = idfit.fit(shutil.copy(EXAMPLES / "own_model" / "asymmetric_gaussians.toml", tmp_path)).fits[0].fit
    assert fit.valid and fit.quality.total_misplaced < 0.01
    assert {"d", "few", "some"} <= fit.quality.parameters.keys()


def test_the_energy_scan_finds_its_truth_and_makes_a_valid_submission(tmp_path, hepdata_tables):
    python(EXAMPLES / "energy_scan" / "simulate.py", "--events", 20_000, "-o", tmp_path)
    pulls = np.array(re.findall(r"pull (\S+)", python(EXAMPLES / "energy_scan" / "scan.py", tmp_path)), float)
    assert len(pulls) == 3 * 4 and np.abs(pulls).max() < 4
    tables = hepdata_tables(tmp_path / "out" / "scan" / "series_hepdata")
    (sigma,) = (table for name, table in tables.items() if "sigma_pt" in name)
    assert [point["value"] for point in sigma["independent_variables"][0]["values"]] == [6.3, 8.8, 17.3]
    labels = {error["label"] for error in sigma["dependent_variables"][0]["values"][0]["errors"]}
    assert {"stat", "sys,cells", "sys,shape"} <= labels
