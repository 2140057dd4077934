"""The process that helps to draw changes nothing but the time."""

import os
import subprocess
import sys
import threading
import time
from contextlib import closing
from functools import partial

import numpy as np
import pytest

import idfit.painter
from idfit import drawing
from idfit.pipeline import analysis
from idfit.plots import style
from idfit.report import writing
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


@pytest.mark.skipif(not hasattr(os, "nice"), reason="needs priorities")
def test_the_helper_gives_way_to_the_analysis():
    with closing(idfit.painter.Painter()) as painter:
        while not painter._helper.ready and painter._feeder.is_alive():
            time.sleep(0.02)
        assert os.getpriority(os.PRIO_PROCESS, painter._helper.process.pid) == min(os.nice(0) + 10, 19)


def test_the_helper_needs_no_heavy_import():
    program = "import sys, idfit.drawing; sys.exit('numba' in sys.modules or 'scipy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", program], check=False).returncode == 0


def test_there_is_no_helper_with_one_thread_or_in_a_script(monkeypatch):
    monkeypatch.setenv("IDFIT_THREADS", "1")
    assert idfit.painter.Painter()._helper is None
    monkeypatch.setenv("IDFIT_THREADS", "2")
    processes.OWN_PROCESS.clear()
    assert idfit.painter.Painter()._helper is None


@pytest.fixture
def job(config, simulate):
    return partial(idfit.run, config, data=simulate(3000, 0).source())


def test_the_fits_are_drawn_before_the_moments_are_solved(job, tmp_path, monkeypatch):
    def solve_moments(*arguments, **options):
        assert drawn.wait(120)
        return solve(*arguments, **options)

    drawn, solve, fit_part = threading.Event(), analysis.solve_moments, writing.fit_part
    interval = sys.getswitchinterval()
    with monkeypatch.context() as patch:
        patch.setattr(writing, "fit_part", lambda *given: (fit_part(*given), drawn.set())[0])
        patch.setattr(analysis, "solve_moments", solve_moments)
        job(tmp_path / "early")
    assert sys.getswitchinterval() == pytest.approx(interval, rel=1e-3)
    processes.OWN_PROCESS.clear()
    job(tmp_path / "late")
    early, late = ((tmp_path / name / "report.html").read_text() for name in ("early", "late"))
    early, late = (page.partition("Input, versions")[0] for page in (early, late))
    assert early == late and "Correlations of the leading" in early


@pytest.mark.parametrize(
    ("step", "kept"), [("report.fits.section", True), ("pipeline.analysis.solve_moments", False)]
)
def test_a_fault_on_either_side_leaves_nothing_running(job, tmp_path, monkeypatch, step, kept):
    def broken(*_, **__):
        raise RuntimeError("broken")

    monkeypatch.setattr(f"idfit.{step}", broken)
    with idfit.painter.early_helper(wanted=True):
        (helper,), threads = idfit.painter._early, set(threading.enumerate())
        with pytest.raises(RuntimeError, match="broken"):
            job(tmp_path / "out")
        assert helper.process.poll() is not None and set(threading.enumerate()) <= threads
    assert (tmp_path / "out/results.json").exists() == kept and not (tmp_path / "out/report.html").exists()
