"""The second process of a study changes nothing but the time."""

import json
import logging
import threading

import pytest

from idfit.studies.execution import colleague, runner
from idfit.utilities import processes

VARIATIONS = {
    "nothing": {
        "input.select": "eta > 0",
        "species.K.efficiency": "-1 + 0 * eta",
        "moments.method": "robust",
    },
    "cuts": {"scan": {"input.select": [f"cutBit & {2**bit}" for bit in range(4)]}},
}


@pytest.fixture
def helped(monkeypatch):
    """As in the command line with large fits. It lists each helper's answers."""
    monkeypatch.setattr(processes, "OWN_PROCESS", threading.Event())
    processes.OWN_PROCESS.set()
    monkeypatch.setenv("IDFIT_THREADS", "2")
    monkeypatch.setattr(runner, "_BINS_WORTH_A_PROCESS", 0)
    answers, start, call = {}, processes.Helper.__init__, processes.Helper.__call__

    def started(helper, maker):
        start(helper, maker)
        answers[helper] = []

    def called(helper, *arguments):
        answers[helper].append(call(helper, *arguments))
        return answers[helper][-1]

    monkeypatch.setattr(processes.Helper, "__init__", started)
    monkeypatch.setattr(processes.Helper, "__call__", called)
    yield answers
    assert all(helper.process.poll() is not None for helper in answers)


@pytest.fixture
def written(study, tmp_path):
    def content(name, variations=VARIATIONS):
        assert not study(variations, tmp_path / name).cached
        return json.loads((tmp_path / name / "study.json").read_text())

    return content


@pytest.mark.parametrize("first", VARIATIONS)
def test_results_records_and_failures_are_the_same(written, helped, first):
    """The first variation goes to the helper, as that is free."""
    variations = {first: VARIATIONS[first]} | VARIATIONS
    found = written("helped", variations)
    processes.OWN_PROCESS.clear()
    assert found == written("alone", variations) and list(found["failed"]) == ["nothing"]
    ((answer, *_),) = helped.values()
    assert list(answer.values()) == [found["failed"].get(first)]


@pytest.mark.parametrize(
    "program", ["raise SystemExit", "import os, pickle; os.write(1, pickle.dumps(True)); os.read(0, 9)"]
)
def test_what_a_failing_helper_leaves_is_analysed_anyway(written, helped, monkeypatch, program):
    monkeypatch.setattr(processes, "_HELPER", program)
    found = written("helped")
    processes.OWN_PROCESS.clear()
    assert found == written("alone") and list(helped.values()) == [[]]


def test_tracks_are_not_copied_beyond_the_budget(written, helped, nominal):
    nominal["resources"] = {"memory_mb": 0.2}
    assert len(written("small")["variations"]) == 4 and list(helped.values()) == [[]]


def test_a_log_has_the_stages_of_all_variations(written, helped, caplog):
    with caplog.at_level(logging.INFO, "idfit"):
        written("logged", {"cuts": VARIATIONS["cuts"]})
    assert not helped and caplog.messages.count("Solving for the moments") == 5


def test_the_method_travels_once_and_a_closed_helper_is_not_replaced(helped):
    other = colleague.Colleague(wanted=True)
    assert [other.call(method, "a") for method in ("1".__add__, "2".__add__)] == ["1a", "1a"]
    other.close()
    with pytest.raises(ValueError, match="closed"):
        other.call("1".__add__, "a")
