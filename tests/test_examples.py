"""The examples run as a user starts them, with fewer events, and find their truth."""

import json
import re
import shutil
import subprocess
import sys
from pathlib import Path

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


def test_net_protons_against_centrality(tmp_path):
    folder = EXAMPLES / "net_protons"
    shutil.copy(folder / "analysis.toml", tmp_path)
    python(folder / "simulate.py", "--events", 60_000, "-o", tmp_path)
    python(folder / "figure.py", tmp_path)
    truth = json.loads((tmp_path / "truth.json").read_text())
    for i, entry in enumerate(idfit.load(tmp_path / "out").classes):
        for key, generated in zip(entry.observables, truth.values(), strict=True):
            assert abs(entry[key].value - generated[i]) < 4 * entry[key].error
    assert (tmp_path / "out" / "figure.png").stat().st_size > 10_000
