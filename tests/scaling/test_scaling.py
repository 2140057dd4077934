"""Dask and batch jobs must give the single-process result. The cluster is real, and on loopback."""

import json
import os
import pickle
import shutil
import signal
import threading
import time
from dataclasses import astuple

import numpy as np
import pytest

import idfit
from idfit.pipeline.job import load_job
from idfit.pipeline.plan import make_plan
from idfit.pipeline.samples import Counting, Reading
from idfit.scaling import cluster as cluster_module
from idfit.scaling import workers

distributed = pytest.importorskip("distributed")
FILES = 7


@pytest.fixture(scope="module")
def files(tmp_path_factory, simulate):
    folder = tmp_path_factory.mktemp("files")
    for i in range(FILES):
        simulate(2000, i).write(folder / f"{i}.root", layout="tracks")
    return folder


@pytest.fixture
def table(config, files):
    config["input"] = {"files": [str(files / "*.root")], "event": "gid", "events": FILES * 2000 + 50}
    config["checks"] = {"skip": ["empty-events"]}
    config["cells"] = {"sign": {"values": [-1, 1]}}
    config["windows"] = {"fwd": "eta > 0", "bwd": "eta <= 0"}
    config["moments"] |= {"compare": True, "observables": ["b_corr(pi.fwd, pi.bwd)", "cumulant(K, 3)"]}
    return config


def assert_same(result, expected):
    assert result.record["input"] == expected.record["input"]
    ours, theirs = result.classes[0], expected.classes[0]
    for a, b in ((ours.values, theirs.values), (ours.other_method, theirs.other_method)):
        assert list(a) == list(b)
        np.testing.assert_allclose([a[k].value for k in a], [b[k].value for k in a], rtol=1e-9)
        np.testing.assert_allclose([a[k].error for k in a], [b[k].error for k in a], rtol=1e-7)


# The warning that events without rows were added is expected of this sample, and dying workers leave sockets.
@pytest.mark.filterwarnings("ignore::idfit.AnalysisWarning", "ignore::ResourceWarning")
class TestCluster:
    def test_equals_one_process(self, table, client, tmp_path, write_config, command):
        expected = idfit.run(table)
        assert_same(idfit.run(table, client=client), expected)
        path = write_config(tmp_path / "a.toml", table)
        assert (
            command("run", path, "-o", tmp_path, "--no-report", "--scheduler", client.scheduler.address)[0]
            == 0
        )
        assert_same(idfit.load(tmp_path), expected)

    def test_a_worker_is_killed_midway(self, table, client, monkeypatch):
        run, killed = cluster_module.ClusterSample.run, []

        def kill_before_the_second_pass(sample, job):
            killed.append(None)
            if len(killed) == 2:
                holders = [
                    worker for workers in client.who_has(sample._shares).values() for worker in workers
                ]
                killed[-1] = client.run(os.getpid)[max(holders, key=holders.count)]
                os.kill(killed[-1], signal.SIGKILL)
            return run(sample, job)

        monkeypatch.setattr(cluster_module.ClusterSample, "run", kill_before_the_second_pass)
        assert_same(idfit.run(table, client=client), idfit.run(table))
        assert killed[1] not in client.run(os.getpid).values()

    def test_an_error_on_a_worker_reads_like_a_local_one(self, table, client):
        table["signal"]["column"] = "dEdX"
        with pytest.raises(idfit.events.InputError, match="dEdx"):
            idfit.run(table, client=client)

    def test_tracks_stay_where_they_were_read(self, table, client):
        client.wait_for_workers(2)
        plan = make_plan(load_job(table))
        sample = cluster_module.ClusterSample(client, Reading(plan.source, plan.binning), plan.job.memory)
        holders = client.who_has(sample._shares)
        sizes = client.nbytes([share.key for share in sample._shares], summary=False)
        assert sum(sizes.values()) > sample.tally.tracks_kept
        # A busy worker is what makes Dask move tasks, and their data with them.
        busy = client.submit(time.sleep, 1, workers=[holders[sample._shares[0].key][0]], priority=9)
        counts = sample.run(Counting(plan.binning, plan.fit.set_of_class))
        assert busy.done() and counts.sum() == sample.tally.tracks_kept
        assert client.who_has(sample._shares) == holders
        assert len(client.submit(pickle.dumps, sample._shares[0]).result()) < min(sizes.values()) / 10

    def test_a_study_equals_one_process(self, table, client, tmp_path, write_config, command):
        table["moments"] = {"order": 2, "subsamples": 10}
        table["variations"] = {
            "cut": {"scan": {"input": {"select": ["eta < 0.5", "eta < 0.7", "eta > 5", "typo > 0"]}}},
            "shape": {"model": {"shape": "split-gaussian"}},
            "efficiency": {"species": {"K": {"efficiency": 0.9}}},
        }
        path, address = write_config(tmp_path / "a.toml", table), client.scheduler.address
        assert command("study", path, "-o", tmp_path, "--no-report", "--scheduler", address)[0] == 1
        spread, single = json.loads((tmp_path / "study.json").read_bytes()), idfit.study(table)
        assert spread["failed"] == single.failed and len(single.failed) == 2
        for name, shift in single["K.fwd^2"].shifts.items():
            found = spread["variations"][name]["results"][0]["values"]["K.fwd^2"]
            assert (found["shift"], found["shift_error"]) == pytest.approx((shift.value, shift.error), 1e-5)

    def test_closure_equals_one_process(self, table, client):
        table["moments"] = {"order": 2, "subsamples": 10}
        spread, single = (
            idfit.closure(table, toys=8, events=1000, client=c)["K.fwd"] for c in (client, None)
        )
        assert astuple(spread) == pytest.approx(astuple(single), rel=1e-6)


@pytest.mark.filterwarnings("ignore::idfit.AnalysisWarning")
class TestBatch:
    @pytest.fixture
    def farm(self, table, tmp_path, write_config, command):
        path, folder = write_config(tmp_path / "a.toml", table), tmp_path / "parts"

        class Farm:
            parts = folder

            def part(self, number, of=3):
                assert command("part", path, number, of, "--folder", folder)[0] == 0

            def merge(self):
                return command("merge", path, "--folder", folder, "-o", tmp_path / "out", "--no-report")

        return Farm()

    def test_equals_one_process(self, farm, table, tmp_path):
        statuses = []
        for jobs in (3, FILES + 1, 1):
            for number in range(jobs):
                farm.part(number + 1, jobs)
            statuses.append(farm.merge()[0])
        assert statuses == [3, 3, 0]
        assert_same(idfit.load(tmp_path / "out"), idfit.run(table))

    def test_refusals(self, farm, table, tmp_path, write_config):
        def refusal():
            status, text = farm.merge()
            assert status == 1
            return text

        farm.part(1)
        farm.part(3)
        assert "lacks 1 of 3 parts: 2" in refusal()
        farm.part(2)
        copy = shutil.copy(farm.parts / "round-1.part-2-of-3.npz", farm.parts / "again.npz")
        assert "duplicates of part 2" in refusal()
        copy.write_bytes(copy.read_bytes()[:100])
        assert "again.npz is damaged" in refusal()
        np.savez(copy, header=json.dumps({"format": 3}))
        assert "serve one version only" in refusal()
        copy.unlink()
        farm.part(1, 2)
        assert "divide the input differently" in refusal()
        (farm.parts / "round-1.part-1-of-2.npz").unlink()
        write_config(tmp_path / "a.toml", table | {"signal": {"column": "dEdx", "range": [25, 120]}})
        assert "differs in [signal]" in refusal()


def test_workers_with_another_version_are_refused(table, client, monkeypatch):
    monkeypatch.setattr(idfit, "__version__", "0.0.1")
    with pytest.raises(idfit.ConfigError, match=r"another version of idfit .* than this process \(0\.0\.1\)"):
        idfit.run(table, client=client)


def test_a_cluster_without_workers_says_that_it_waits(table, caplog, monkeypatch):
    monkeypatch.setattr(workers, "_FIRST_NOTICE_SECONDS", 0)
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp", "processes": False}
    with (
        distributed.LocalCluster(n_workers=0, **options) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        threading.Timer(1, cluster.scale, [1]).start()
        assert idfit.fit(table, client=client).fits[0].fit.valid
    assert "has no workers yet" in caplog.text
