"""Threads on shared machines: quotas, thread variables and nested work."""

import os
import threading
import time

import pytest

from idfit import utilities


@pytest.fixture
def many_cores(monkeypatch):
    for name in ("IDFIT_THREADS", *utilities.threads._THREAD_VARIABLES):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    monkeypatch.setattr(utilities.threads, "cgroup_quota", lambda: 16)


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

    with utilities.dividing_pool(3, 8) as pool:
        assert sorted(pool.map(share, range(3))) == [2, 3, 3]
    assert utilities.in_threads(share, range(3)) == [1, 1, 1] and utilities.cores() == 16


def test_the_last_piece_of_work_gets_the_idle_threads(many_cores):
    both = threading.Barrier(2)

    def threads_of_nested_work():
        return len(set(utilities.in_threads(lambda _: time.sleep(0.01) or threading.get_ident(), range(8))))

    def work(piece):
        if piece < 2:
            both.wait(10)
            found = threads_of_nested_work()
            both.wait(10)
            return found
        return next((found for _ in range(100) if (found := threads_of_nested_work()) > 1), 1)

    assert utilities.in_threads(work, range(3), most=2) == [1, 1, 2]


def test_serial_work_has_one_thread_until_the_other_ends(many_cores):
    seen = threading.Event()

    def threads_of_nested_work():
        return len(set(utilities.in_threads(lambda _: time.sleep(0.01) or threading.get_ident(), range(8))))

    def serial():
        during = threads_of_nested_work()
        seen.set()
        return during, any(threads_of_nested_work() > 1 for _ in range(100))

    assert utilities.side_by_side(lambda: seen.wait(10) and utilities.cores(), serial) == (15, (1, True))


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
    assert utilities.threads.cgroup_quota(tmp_path) == expected
