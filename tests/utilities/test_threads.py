"""Threads on shared machines: quotas, thread variables and nested work."""

import itertools
import os
import threading
import time

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from idfit import utilities
from idfit.utilities import single_threaded_blas


@pytest.fixture
def many_cores(monkeypatch):
    for name in ("IDFIT_THREADS", *utilities.cpus._THREAD_VARIABLES):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    monkeypatch.setattr(utilities.cpus, "cgroup_quota", lambda: 16)


@pytest.mark.parametrize(
    ("variables", "expected"),
    [
        ({}, 16),
        ({"OMP_NUM_THREADS": "4,2"}, 4),
        ({"OMP_NUM_THREADS": "many", "NUMBA_NUM_THREADS": "0"}, 16),
        ({"SLURM_CPUS_PER_TASK": "3", "NUMBA_NUM_THREADS": "5"}, 3),
        ({"OMP_NUM_THREADS": "2", "IDFIT_THREADS": "7"}, 7),
    ],
)
def test_cores_obey_the_quota_and_the_variables(many_cores, monkeypatch, variables, expected):
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    assert utilities.cores() == expected


def test_nested_work_shares_the_threads(many_cores):
    together = threading.Barrier(3)

    def share(_):
        together.wait(10)
        return utilities.cores()

    assert sorted(utilities.in_threads(share, range(3))) == [5, 5, 6]
    assert utilities.cores() == 16


def test_a_map_keeps_the_order_and_runs_only_so_far_ahead(many_cores):
    started = []

    def work(piece):
        started.append(piece)
        time.sleep(0.002 * (piece % 3))
        return piece

    for expected, found in enumerate(utilities.ordered_map(work, range(30), threads=3, ahead=4)):
        assert found == expected and max(started) < expected + 4
    assert sorted(started) == list(range(30))


def test_a_failure_stops_the_map(many_cores):
    with pytest.raises(ZeroDivisionError):
        list(utilities.ordered_map(lambda piece: 1 / (piece - 5), itertools.count()))


def test_no_two_threads_add_to_one_total(many_cores):
    def add(piece, total):
        before = total[0]
        time.sleep(0.001 * (piece % 4))
        total[0] = before + piece

    assert utilities.accumulate(range(100), lambda: np.zeros(1), add) == 4950


def test_two_instances_compute_a_cached_property_at_once(many_cores):
    both = threading.Barrier(2)

    class Waiting:
        @utilities.cached_property
        def turn(self):
            return both.wait(5)

    pair = [Waiting(), Waiting()]
    assert sorted(utilities.in_threads(lambda each: each.turn, pair)) == [0, 1]
    assert sorted(each.turn for each in pair) == [0, 1]


def test_a_thread_limit_holds_for_its_block_only(many_cores):
    before = dict(os.environ)
    with utilities.thread_limit(3):
        assert (utilities.cores(), os.environ["OMP_NUM_THREADS"]) == (3, "3")
    assert dict(os.environ) == before


@pytest.mark.parametrize(
    ("groups", "files", "expected"),
    [
        ("0::/a/b", {"a/b/cpu.max": "max 100000", "a/cpu.max": "250000 100000"}, 3),
        ("0::/unseen/in/a/container", {"cpu.max": "50000 100000"}, 1),
        ("0::/", {"cpu.max": "max 100000"}, None),
        (
            "3:cpu,cpuacct:/",
            {"cpu,cpuacct/cpu.cfs_quota_us": "400", "cpu,cpuacct/cpu.cfs_period_us": "100"},
            4,
        ),
        ("3:cpu:/", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100"}, None),
    ],
)
def test_the_quota_of_either_kind_of_cgroup(tmp_path, groups, files, expected):
    utilities.write_text(tmp_path / "proc/self/cgroup", f"5:memory:/other\n{groups}\n")
    for name, text in files.items():
        utilities.write_text(tmp_path / "sys/fs/cgroup" / name, text + "\n")
    assert utilities.cpus.cgroup_quota(tmp_path) == expected


def test_blas_keeps_to_one_thread_until_the_last_analysis_ends(monkeypatch):
    def threads():
        return {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}

    for name in ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        monkeypatch.delenv(name, raising=False)
    with single_threaded_blas:
        pass
    with threadpool_limits(2, "blas"):
        with single_threaded_blas:
            with single_threaded_blas:
                assert threads() == {1}
            assert threads() == {1}
        assert threads() == {2}
