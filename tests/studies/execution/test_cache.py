import json
import os
import signal
import subprocess
import sys
import threading
import time

import boost_histogram as bh
import numpy as np
import pytest
import uproot

import idfit
from idfit import events
from idfit.studies.execution import runner, tasks
from idfit.studies.execution import shared_reads as sharing
from idfit.studies.execution.digests import source_identity
from idfit.studies.systematics.json_content import study_content

CUT = {"cut": {"input.select": "cutBit & 1"}}


def numbers(content):
    """All values, errors and shifts of a study.json."""
    analyses = [content["nominal"], *content["variations"].values()]
    values = [value for each in analyses for entry in each["results"] for value in entry["values"].values()]
    return [
        value.get(key, 0)
        for value in values
        for key in ("value", "error", "systematic", "shift", "shift_error")
    ]


def fits_in(output):
    return len(list(output.glob("cache/*/fit.npz")))


def test_reads_and_fits_are_shared_and_only_new_variations_computed(study, tmp_path, monkeypatch):
    reads = []

    def read_many(source, binnings, **options):
        reads.append(len(binnings))
        return events.reading.reader.read_many(source, binnings, **options)

    monkeypatch.setattr(sharing, "read_many", read_many)
    first = CUT | {
        "efficiency": {"scan": {"species.K.efficiency": [0.8, 0.9]}},
        "method": {"moments.method": "resolved"},
        "acceptance": {"moments.select": "eta > 0"},
        "shape": {"model.shape": "split-gaussian"},
    }
    before = study(first, tmp_path)
    assert reads == [3] and fits_in(tmp_path) == 3
    assert numbers(study_content(study(first, tmp_path))) == numbers(study_content(before)) and reads == [3]

    more = first | {
        "other": {"input.select": "cutBit & 2"},
        "low": {"species.K.efficiency": 0.7},
        "width": {"shift": {"parameter": "K.width", "sigmas": [1]}},
    }
    after = study(more, tmp_path)
    assert after.cached == {"", *before.variations} and reads == [3, 2] and fits_in(tmp_path) == 4
    np.testing.assert_allclose(
        numbers(study_content(after)), numbers(study_content(study(more))), 1e-7, 1e-11
    )


def test_variations_side_by_side_give_what_they_give_in_turn(study, monkeypatch):
    cuts = {"cut": {"scan": {"input.select": ["cutBit & 1", "cutBit & 2", "eta < 0.5", "eta > -0.5"]}}}
    monkeypatch.setenv("IDFIT_THREADS", "1")
    in_turn, together, fit_stage = study(cuts), threading.Barrier(2), runner.fit_stage

    def in_pairs(*arguments):
        together.wait(60)
        return fit_stage(*arguments)

    monkeypatch.setenv("IDFIT_THREADS", "2")
    monkeypatch.setattr(runner, "fit_stage", in_pairs)
    found = study(cuts)
    assert found.complete
    np.testing.assert_allclose(numbers(study_content(found)), numbers(study_content(in_turn)), 1e-7, 1e-11)


def write_efficiency(path, value):
    histogram = bh.Histogram(bh.axis.Regular(1, -1, 1))
    histogram.view()[:] = value
    with uproot.recreate(path, compression=None) as file:
        file["efficiency"] = histogram


def test_a_changed_input_is_never_taken_from_the_cache(study, nominal, make_tracks, quietly, tmp_path):
    def kaons(mean):
        def draw(size, rng):
            return {"dEdx": rng.normal(mean, 4.5, size), "eta": np.zeros(size)}

        events.simulate({"K": 1}, {"K": draw}, 3000).write(tmp_path / "kaons.root")

    def templates(width):
        fixed = {
            "species": nominal["species"] | {"K": {"mean": 68, "width": {"value": width, "fixed": True}}}
        }
        quietly(idfit.fit, nominal | fixed).fits[0].templates.save(tmp_path / "templates.json")

    make_tracks(2000).write(tmp_path / "data1.root")
    nominal["input"]["files"] = [str(tmp_path / "data*.root")]
    nominal["cells"] = {"eta": {"edges": [-0.8, 0.8]}}
    variations = {
        "calibration": {"species.K.calibration": {"files": [str(tmp_path / "kaons.root")]}},
        "efficiency": {"species.K.efficiency": f"{tmp_path / 'efficiency.root'}:efficiency"},
        "templates": {"templates": str(tmp_path / "templates.json")},
    }
    kaons(68), write_efficiency(tmp_path / "efficiency.root", 0.8), templates(4.5)
    last = study(variations, tmp_path / "out")
    assert last.complete
    for changed, change in (
        ({"calibration"}, lambda: kaons(68.5)),
        ({"efficiency"}, lambda: write_efficiency(tmp_path / "efficiency.root", 0.7)),
        ({"templates"}, lambda: templates(4.7)),
        ({"", *variations}, lambda: make_tracks(1000, seed=2).write(tmp_path / "data2.root")),
    ):
        change()
        now = study(variations, tmp_path / "out")
        assert now.cached == {"", *variations} - changed
        assert {
            n for n in variations if now.variations[n]["K"].value != last.variations[n]["K"].value
        } == changed - {""}
        last = now


def test_a_rewrite_with_the_same_size_and_time_is_noticed(study, nominal, make_tracks, tmp_path):
    path = tmp_path / "tracks.csv"
    make_tracks(1000).write(path, layout="tracks")
    nominal["input"] = {"files": [str(path)], "event": "gid", "events": 1000}
    before, status, text = study(CUT, tmp_path / "out"), path.stat(), path.read_bytes()
    middle = len(text) // 2
    with path.open("rb+") as file:
        file.write(text[:middle] + text[middle:].replace(b",50.", b",68.", 20))
    os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns))
    after = study(CUT, tmp_path / "out")
    assert path.stat().st_size == status.st_size and not after.cached
    assert after["pi"].value == study(CUT)["pi"].value < before["pi"].value - 0.01


def test_other_code_or_other_arrays_give_other_keys(study, nominal, make_tracks, tmp_path, monkeypatch):
    del nominal["input"]
    study(CUT, tmp_path, data=make_tracks(1000).source())
    assert study(CUT, tmp_path, data=make_tracks(1000).source()).cached == {"", "cut"}
    assert not study(CUT, tmp_path, data=make_tracks(1000, seed=2).source()).cached
    monkeypatch.setattr(tasks, "code_identity", lambda: "another release")
    assert not study(CUT, tmp_path, data=make_tracks(1000).source()).cached


def test_a_file_that_changes_during_the_study_stops_it(study, nominal, make_tracks, tmp_path, monkeypatch):
    path = tmp_path / "tracks.root"
    make_tracks(1000).write(path)
    nominal["input"]["files"] = [str(path)]

    def read_many(*arguments, **options):
        make_tracks(1000, seed=2).write(path)
        return events.reading.reader.read_many(*arguments, **options)

    monkeypatch.setattr(sharing, "read_many", read_many)
    with pytest.raises(idfit.ConfigError, match="changed while the study ran"):
        study(CUT)


@pytest.mark.parametrize("damage", ["digit", "cut", "gone"])
def test_damaged_entries_are_computed_again(study, tmp_path, damage):
    study(CUT, tmp_path)
    for path in [*tmp_path.glob("cache/*/fit.json"), *tmp_path.glob("cache/*/results.json")]:
        text = path.read_bytes()
        path.write_bytes(text.replace(b"7", b"8") if damage == "digit" else text[:100])
        if damage == "gone":
            path.unlink()
    again = study(CUT, tmp_path)
    assert not again.cached and numbers(study_content(again)) == numbers(study_content(study(CUT)))
    assert study(CUT, tmp_path).cached == {"", "cut"}


def test_a_budget_too_small_for_the_tracks_changes_nothing(study, nominal):
    variations = {"cuts": {"scan": {"input.select": [f"eta < {x / 40}" for x in range(1, 27)]}}}
    nominal["moments"] = {"order": 1, "subsamples": 10}
    roomy = study(variations)
    nominal["resources"] = {"memory_mb": 0.1}
    np.testing.assert_allclose(numbers(study_content(study(variations))), numbers(study_content(roomy)), 1e-9)


@pytest.mark.skipif(not hasattr(signal, "SIGKILL"), reason="needs SIGKILL")
def test_a_killed_study_resumes_with_the_same_numbers(nominal, write_config, command, tmp_path):
    nominal["variations"] = {
        "cuts": {"scan": {"input": {"select": [f"cutBit & {mask}" for mask in range(1, 15)]}}},
        "shape": {"model": {"shape": "split-gaussian"}},
        "width": {"shift": {"parameter": "K.width", "sigmas": 1}},
    }
    config, killed, whole = (
        write_config(tmp_path / "a.toml", nominal),
        tmp_path / "killed",
        tmp_path / "whole",
    )
    with subprocess.Popen([sys.executable, "-m", "idfit", "study", config, "-o", killed]) as process:
        while len(list(killed.glob("cache/[!.]*/results.json"))) < 3 and process.poll() is None:
            time.sleep(0.002)
        process.send_signal(signal.SIGKILL)
    finished = len(list(killed.glob("cache/[!.]*/results.json")))
    assert (
        process.returncode == -signal.SIGKILL and 3 <= finished < 18 and not (killed / "study.json").exists()
    )

    status, text = command("study", config, "-o", killed, "--no-report")
    assert status == 0 and f"Computed {18 - finished} analyses and took {finished} from the cache" in text
    assert command("study", config, "-o", whole, "--no-report")[0] == 0
    resumed, straight = (numbers(json.loads((out / "study.json").read_text())) for out in (killed, whole))
    np.testing.assert_allclose(resumed, straight, rtol=1e-9, atol=1e-13)


def test_the_code_in_a_linked_folder_counts(tmp_path):
    (tmp_path / "package").mkdir(), (tmp_path / "fitting").mkdir()
    (tmp_path / "package" / "fitting").symlink_to(tmp_path / "fitting")
    (tmp_path / "fitting" / "model.py").write_text("size = 1")
    before = source_identity(tmp_path / "package")
    (tmp_path / "fitting" / "model.py").write_text("size = 2")
    assert source_identity(tmp_path / "package") != before


def test_pruning_keeps_what_the_study_uses(study, tmp_path):
    def entries():
        return {path.name for path in tmp_path.glob("cache/*")}

    study(CUT, tmp_path)
    (tmp_path / "cache" / "notes").mkdir()
    needed = entries()
    study({"other": {"input.select": "cutBit & 2"}}, tmp_path)
    assert entries() > needed
    assert study(CUT, tmp_path, prune=True).cached == {"", "cut"} and entries() == needed
