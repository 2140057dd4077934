"""The process that helps to draw changes nothing but the time."""

import subprocess
import sys
import threading
import time
from contextlib import closing

import numpy as np
import pytest

import idfit.painter
from idfit import drawing
from idfit.plots import style
from idfit.utilities import processes


@pytest.fixture(autouse=True)
def as_a_command(monkeypatch):
    monkeypatch.setattr(processes, "OWN_PROCESS", threading.Event())
    monkeypatch.setenv("IDFIT_THREADS", "2")
    processes.OWN_PROCESS.set()


def figures():
    for n in range(3):
        figure, (panel,) = style.canvas()
        panel.plot(np.geomspace(1, 10 ** (4 + n), 9), label=r"$\pi$")
        style.logarithmic(panel, 1, 1e7)
        style.legend_beside(panel)
        yield figure, ("svg", "png")[n % 2]


@pytest.fixture(scope="module")
def expected():
    with drawing.plain_style():
        return [drawing.image(*figure) for figure in figures()]


def painted(until):
    with drawing.plain_style(), closing(idfit.painter.Painter()) as painter:
        for figure in figures():
            painter.add(*figure)
        while painter._feeder.is_alive() and not until(painter):
            time.sleep(0.02)
        helped, images = len(painter._images), painter.images()
    assert painter._helper is None or painter._helper.process.poll() is not None
    return helped, images


def test_the_helper_draws_the_same_images(expected):
    assert painted(lambda painter: len(painter._images) == 3) == (3, expected)


@pytest.mark.parametrize("used", [False, True])
def test_an_early_helper_is_used_or_ended(expected, used):
    with idfit.painter.early_helper(wanted=True):
        (helper,) = idfit.painter._early
        if used:
            assert painted(lambda painter: len(painter._images) == 3) == (3, expected)
            assert helper.process.poll() is not None
    assert helper.process.poll() is not None and not idfit.painter._early


@pytest.mark.parametrize(
    "program",
    [
        "raise SystemExit",
        "print('a greeting from sitecustomize')",
        "import os, pickle; os.write(1, pickle.dumps(True)); os.read(0, 9)",
    ],
)
def test_what_a_failing_helper_leaves_is_drawn_anyway(expected, monkeypatch, program):
    monkeypatch.setattr(processes, "_HELPER", program)
    assert painted(lambda _: False) == (0, expected)


def test_nobody_waits_for_a_helper_that_is_slow_or_absent(expected, monkeypatch, tmp_path):
    monkeypatch.setattr(processes, "_HELPER", "import time; time.sleep(1000)")
    assert painted(lambda _: True) == (0, expected)
    monkeypatch.setattr(sys, "executable", str(tmp_path / "absent"))
    assert painted(lambda _: True) == (0, expected)


def test_the_helper_needs_no_heavy_import():
    program = "import sys, idfit.drawing; sys.exit('numba' in sys.modules or 'scipy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", program], check=False).returncode == 0


def test_there_is_no_helper_with_one_thread_or_in_a_script(monkeypatch):
    monkeypatch.setenv("IDFIT_THREADS", "1")
    assert idfit.painter.Painter()._helper is None
    monkeypatch.setenv("IDFIT_THREADS", "2")
    processes.OWN_PROCESS.clear()
    assert idfit.painter.Painter()._helper is None
