"""Whatever goes wrong while a run is written, the earlier results stay whole."""

import itertools
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import pytest

import idfit
from idfit.io import folder as output


@pytest.fixture(scope="module")
def tracks(tmp_path_factory, simulate):
    return simulate(5000, 0).write(tmp_path_factory.mktemp("output") / "tracks.root").files


@pytest.fixture
def earlier(config, tracks, tmp_path, write_config):
    """A finished run, the content of its files, and a config that gives other results."""
    config["input"] = {"files": list(tracks)}
    idfit.run(config, tmp_path / "out", report=False)
    config["moments"]["order"] = 4
    return tmp_path / "out", contents(tmp_path / "out"), write_config(tmp_path / "new.toml", config)


def contents(folder):
    paths = (path for path in folder.rglob("*") if path.is_file() and ".writing-" not in str(path))
    return {path: path.read_bytes() for path in paths}


def run_after(preparation, config, folder):
    code = f"import os, signal, sys, idfit.cli, idfit.pipeline.output\n{preparation}\n"
    code += "sys.exit(idfit.cli.main(sys.argv[1:]))"
    arguments = ["run", config, "-o", folder, "--no-report"]
    return subprocess.run([sys.executable, "-c", code, *arguments], capture_output=True, text=True)


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
@pytest.mark.parametrize(("name", "status"), [("SIGINT", 130), ("SIGKILL", -9)])
def test_ctrl_c_or_a_crash_between_two_files(earlier, name, status):
    folder, before, config = earlier
    stop = f"idfit.pipeline.output.write_exports = lambda *_: os.kill(os.getpid(), signal.{name})"
    process = run_after("signal.signal(signal.SIGINT, signal.default_int_handler)\n" + stop, config, folder)
    assert (process.returncode, "Traceback" in process.stderr) == (status, False)
    assert contents(folder) == before
    assert idfit.load(folder).classes[0].moments.order == 3


@pytest.mark.parametrize("fault", [KeyboardInterrupt, RuntimeError])
@pytest.mark.parametrize("step", ["report.browser.section", "report.gallery.image"])
def test_a_report_that_breaks_off_does_not_cost_the_results(earlier, monkeypatch, fault, step):
    def broken(*_):
        raise fault

    folder, _, config = earlier
    monkeypatch.setattr(f"idfit.{step}", broken)
    with pytest.raises(fault):
        idfit.run(config, folder)
    assert idfit.load(folder).classes[0].moments.order == 4 and not (folder / "report.html").exists()


@pytest.mark.skipif(not hasattr(signal, "SIGXFSZ"), reason="needs a limit on file sizes")
def test_a_full_disk(earlier):
    folder, before, config = earlier
    process = run_after(
        "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (60_000,) * 2)", config, folder
    )
    assert process.returncode == 1
    assert process.stderr.startswith(f"idfit: error: cannot write to {folder}")
    assert contents(folder) == before
    assert not list(folder.glob(".writing-*"))


def test_only_our_own_outdated_files_are_removed(tmp_path):
    def write(*names):
        with output.staging(tmp_path, ["*.png"]) as scratch:
            for name in names:
                (scratch / name).write_text("ours")

    (tmp_path / "mine.png").write_text("the user's")
    write("a.png", "b.png", "fit.json")
    write("b.png")
    assert sorted(path.name for path in tmp_path.glob("[!.]*")) == ["b.png", "fit.json", "mine.png"]


def test_an_unusable_folder_is_refused_before_the_work(config, tmp_path):
    (tmp_path / "taken").write_text("")
    with pytest.raises(idfit.ConfigError, match="not a writable folder"):
        idfit.run(config, tmp_path / "taken" / "out")


def write_three(folder, text):
    with output.staging(folder, ["*.png"]) as scratch:
        for name in ("a", "b", f"{text}.png"):
            (scratch / name).write_text(text)


def texts(folder):
    return {path.name: path.read_text() for path in folder.glob("[!.]*")}


@pytest.mark.parametrize("step", range(4))
@pytest.mark.parametrize("by_signal", [True, False])
def test_an_interruption_among_the_renames_never_leaves_a_mixture(tmp_path, monkeypatch, step, by_signal):
    write_three(tmp_path, "old")
    calls, replace = itertools.count(), Path.replace

    def interrupted(path, target):
        if next(calls) == step:
            if not by_signal:
                raise KeyboardInterrupt
            signal.raise_signal(signal.SIGINT)
        return replace(path, target)

    monkeypatch.setattr(Path, "replace", interrupted)
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.raises(KeyboardInterrupt):
        write_three(tmp_path, "new")
    assert signal.signal(signal.SIGINT, handler) is signal.default_int_handler
    kept = "new" if by_signal else "old"
    assert texts(tmp_path) == dict.fromkeys(["a", "b", f"{kept}.png"], kept)
    assert [path.name for path in tmp_path.glob(".*")] == [".idfit-files"]


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX locks")
def test_a_second_run_into_one_folder_is_refused(earlier, command):
    folder, before, config = earlier
    with output.claimed(folder):
        status, text = command("run", config, "-o", folder, "--no-report")
        with output.claimed(folder, "study"):
            pass
    assert status == 1 and f"another run is writing to {folder}" in text
    assert contents(folder) == before
    assert command("run", config, "-o", folder, "--no-report")[0] == 0


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX locks")
def test_writers_take_turns(tmp_path):
    with ThreadPoolExecutor(4) as pool:
        for _ in range(10):
            list(pool.map(partial(write_three, tmp_path), "wxyz"))
            last = texts(tmp_path)["a"]
            assert texts(tmp_path) == dict.fromkeys(["a", "b", f"{last}.png"], last)


def test_a_run_that_fails_leaves_no_folder(tmp_path):
    with pytest.raises(ZeroDivisionError), output.claimed(tmp_path / "a" / "out"):
        raise ZeroDivisionError
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("name", ["results.csv", "templates.json", "plots/fit.png", "hepdata/class_pi.yaml"])
def test_a_file_of_the_user_is_replaced_only_by_force(config, tracks, tmp_path, name):
    config["input"] = {"files": list(tracks)}
    idfit.run(config, tmp_path / "first", report=name.endswith("png"))
    if "hepdata" in name:
        name = f"hepdata/{min(path.name for path in (tmp_path / 'first' / 'hepdata').iterdir())}"
    for folder, cause in (("first", "changed since"), ("second", "did not write it")):
        path = tmp_path / folder / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text("mine")
        with pytest.raises(idfit.ConfigError, match=cause):
            idfit.run(config, tmp_path / folder, report=name.endswith("png"))
        assert path.read_text() == "mine"
    idfit.run(config, tmp_path / folder, report=name.endswith("png"), force=True)
    assert path.read_bytes() != b"mine"


def test_the_list_of_an_earlier_release_still_tells_our_files(earlier, command):
    folder, _, config = earlier
    names = [line.partition("\t")[0] for line in (folder / ".idfit-files").read_text().splitlines()]
    (folder / ".idfit-files").write_text("".join(f"{name}\n" for name in names))
    assert command("run", config, "-o", folder, "--no-report")[0] == 0


def test_simulated_tracks_replace_only_simulated_ones_and_are_no_output_of_a_run(tmp_path, command, config):
    toy, path = tmp_path / "toy.toml", tmp_path / "results.root"
    toy.write_text("events = 100\nspecies.K = { multiplicity = 2, mean = 68, width = 4 }\n")
    path.write_text("real data")
    assert command("simulate", toy, "-o", path)[0] == 1 and path.read_text() == "real data"
    assert command("simulate", toy, "-o", path, "--force")[0] == command("simulate", toy, "-o", path)[0] == 0
    with pytest.raises(idfit.ConfigError, match=r"results\.root would be replaced"):
        idfit.run(config | {"input": {"files": [str(path)]}}, tmp_path)
