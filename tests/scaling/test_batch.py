"""Batch jobs: any pass, only their own files, and never the parts of other data."""

import builtins
import os
import shutil
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest

import idfit
from idfit.pipeline import samples
from idfit.pipeline.calibration import Calibration
from idfit.pipeline.job import load_job
from idfit.pipeline.plan import make_plan
from idfit.pipeline.stages.fit import fit_tracks
from idfit.scaling import batch, part_files

pytestmark = pytest.mark.filterwarnings("ignore::idfit.AnalysisWarning")


@dataclass(frozen=True)
class CheckSums:
    events: int
    tracks: np.ndarray

    def __add__(self, other):
        return CheckSums(self.events + other.events, self.tracks + other.tracks)


@dataclass(frozen=True)
class CensusTaking:
    """A pass that the batch code has never heard of."""

    weights: tuple[float, np.ndarray]
    binning: object = None

    def __call__(self, chunks):
        tracks = sum(len(chunk.code) for chunk in chunks)
        return CheckSums(sum(len(chunk.subsample) for chunk in chunks), self.weights[1] * tracks)


@pytest.fixture(autouse=True)
def as_ours(monkeypatch):
    for kind in (CheckSums, CensusTaking):
        monkeypatch.setitem(part_files.RECORDS, kind.__name__, kind)


@pytest.fixture
def table(config, simulate, tmp_path):
    for seed in range(3):
        simulate(700, seed).write(tmp_path / f"{seed}.root")
    config["moments"] = {"order": 2, "subsamples": 10}
    return config | {"input": {"files": [str(tmp_path / "?.root")]}}


def finished(table, folder, jobs=3):
    """The result and the number of rounds that it took."""
    plan = make_plan(load_job(table))
    for rounds in range(1, 6):
        for part in range(1, jobs + 1):
            batch.run_part(plan, part, jobs, folder / "parts")
        if not isinstance(result := batch.merge_parts(plan, folder / "parts"), int):
            return result, rounds
    raise AssertionError("the rounds do not end")


def assert_like_one_process(result, table):
    single = idfit.run(table)
    assert result.record["input"] == single.record["input"]
    for key, estimate in single.classes[0].values.items():
        assert (result[key].value, result[key].error) == pytest.approx((estimate.value, estimate.error))


def test_a_job_opens_only_its_files_and_the_errors_are_those_of_one_process(table, tmp_path, monkeypatch):
    opened, run_part = [], batch.run_part

    def watched(*arguments):
        opened.append(set())
        with monkeypatch.context() as patch:
            for module in (builtins, os):

                def noting(name, *rest, real=module.open, **options):
                    opened[-1] |= {Path(name).name} if str(name).endswith(".root") else set()
                    return real(name, *rest, **options)

                patch.setattr(module, "open", noting)
            return run_part(*arguments)

    monkeypatch.setattr(batch, "run_part", watched)
    result, rounds = finished(table, tmp_path)
    assert opened == [{"0.root"}, {"1.root"}, {"2.root"}] * 3 and rounds == 3
    assert_like_one_process(result, table)


def test_an_event_may_run_on_into_the_file_of_another_job(table, simulate, tmp_path):
    simulate(900, 0).write(tmp_path / "all.csv", layout="tracks")
    header, *rows = (tmp_path / "all.csv").read_text().splitlines()
    column = header.replace('"', "").split(",").index("gid")
    ids = [row.split(",")[column] for row in rows]
    cut = next(i for i in range(len(rows) // 2, len(rows)) if ids[i - 1] == ids[i])
    for name, part in (("a.csv", rows[:cut]), ("b.csv", rows[cut:])):
        (tmp_path / name).write_text("\n".join([header, *part]))
    table["input"] = {"files": [str(tmp_path / "?.csv")], "event": "gid", "events": 900}
    assert_like_one_process(finished(table, tmp_path, 2)[0], table)


def test_a_job_skips_its_only_file_if_that_is_damaged(table, tmp_path):
    (tmp_path / "1.root").write_bytes((tmp_path / "1.root").read_bytes()[:3000])
    table["input"]["skip_unreadable"] = True
    assert_like_one_process(finished(table, tmp_path)[0], table)


def with_census(monkeypatch, taking):
    found, analyse = [], batch.analyse

    def analyse_with(plan, sample):
        fitted = fit_tracks(plan.fit, sample, Calibration())
        wrapped = samples.WithPasses(sample, census=taking(plan, fitted), absent=None)
        result = analyse(plan, wrapped, fitted)
        found.append((wrapped.outcome("census"), wrapped.outcome("absent")))
        return result

    monkeypatch.setattr(batch, "analyse", analyse_with)
    return found


def test_an_extra_pass_takes_no_round_and_sees_the_added_events(table, simulate, tmp_path, monkeypatch):
    for seed in range(3):
        simulate(700, seed).write(tmp_path / f"{seed}.root", layout="tracks")
    table["input"] |= {"event": "gid", "events": 2150}
    found = with_census(monkeypatch, lambda plan, _: CensusTaking((np.nan, np.array([0.5])), plan.binning))
    result, rounds = finished(table, tmp_path, jobs=4)
    ((census, absent),) = found
    assert (rounds, census.events, absent) == (3, 2150, None)
    assert census.tracks == 0.5 * result.record["input"]["tracks_kept"]


def test_a_pass_that_depends_on_the_subsamples_is_ordered_again(table, tmp_path, monkeypatch):
    def taking(_, fitted):
        return CensusTaking((1.0, fitted.sets[0].replicas.subsamples[0]))

    with_census(monkeypatch, taking)
    result, rounds = finished(table, tmp_path)
    assert rounds == 4
    assert_like_one_process(result, table)


@pytest.mark.parametrize("scheme", ["", "file://"])
def test_files_are_known_by_content_and_parts_by_version(table, simulate, tmp_path, monkeypatch, scheme):
    def listed(folder):
        (tmp_path / "files.txt").write_text(f"{scheme}{tmp_path / folder / 'AO2D.root'}")
        return make_plan(load_job(table))

    for seed, folder in enumerate(["ours", "other"]):
        simulate(700, seed).write(tmp_path / folder / "AO2D.root")
    shutil.copytree(tmp_path / "ours", tmp_path / "copy")
    table["input"]["files"] = [str(tmp_path / "files.txt")]
    listed("ours"), finished(table, tmp_path, 1)
    assert batch.merge_parts(listed("copy"), tmp_path / "parts")["K"].value == pytest.approx(4, abs=0.5)
    with pytest.raises(idfit.ConfigError, match=r"computed from another file than .*other/AO2D\.root"):
        batch.merge_parts(listed("other"), tmp_path / "parts")
    monkeypatch.setattr(idfit, "__version__", "99.0")
    with pytest.raises(idfit.ConfigError, match=r"written by idfit .*, and this is 99\.0"):
        batch.merge_parts(listed("ours"), tmp_path / "parts")


def test_only_our_own_classes_are_stored_or_built(tmp_path):
    with pytest.raises(TypeError, match="cannot store"):
        part_files.arrays_of(CensusTaking((1.0, np.ones(1)), Path()))
    structure = '{"record": "pathlib.Path", "fields": {}}'
    part_files.write(tmp_path / "a.npz", {}, {"structure": structure})
    with pytest.raises(idfit.ConfigError, match="does not know"):
        part_files.load(tmp_path / "a.npz")


def test_parts_name_no_module_or_class_of_ours(table, tmp_path):
    table |= {"windows": {"pos": "sign > 0"}, "checks": {"run": "0"}}
    finished(table, tmp_path, 1)
    trees = [part_files.read(path)[1]["structure"].item() for path in (tmp_path / "parts").iterdir()]
    assert len(trees) == 5 and '"record": "summation"' in "".join(trees)
    assert not [word for word in ("idfit.", "Summation", "Request") if word in "".join(trees)]
