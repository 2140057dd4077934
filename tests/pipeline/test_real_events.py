"""The default analysis under flow, decays, a gain that follows the occupancy, and partial matching.

Each result is compared with the same quantity from the true labels of the same tracks.
"""

import re
import runpy
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import idfit

pytestmark = pytest.mark.filterwarnings("ignore::idfit.AnalysisWarning")

toys = SimpleNamespace(**runpy.run_path(str(Path(__file__).parents[2] / "validation" / "real_events.py")))
EVENTS = 3000


@pytest.fixture(scope="module")
def particles():
    return toys.particles(1200, EVENTS, np.random.default_rng(0))


def pulls(result, tracks):
    truth = toys.truth(toys.true_counts(tracks, EVENTS))
    estimates = {(step, key): (result.scan if step else result.classes)[0][key] for step, key in truth}
    return {place: (each.value - truth[place]) / each.error_total for place, each in estimates.items()}


def check(result, name):
    (found,) = (each for each in result.checks if each["name"] == name)
    return found


@pytest.mark.parametrize(("signals", "moments"), [(1, {}), (2, {}), (1, {"method": "resolved"})])
def test_all_effects_at_once_leave_the_results_right(particles, signals, moments):
    tracks = toys.detected(particles, np.random.default_rng(1))
    result = idfit.run(toys.config(EVENTS, signals, **moments), data=tracks)
    assert max(map(abs, pulls(result, tracks).values())) < 3.5
    assert result.usable


def test_too_few_modes_fail_the_check_which_names_the_remedy(particles):
    tracks = toys.detected(particles, np.random.default_rng(1), steady=True)
    result = idfit.run(toys.config(EVENTS, 1, momentum_modes=1), data=tracks)
    assert max(map(abs, pulls(result, tracks).values())) > 3
    found = check(result, "momentum-modes")
    assert not found["passed"] and "momentum_modes = 4" in found["message"]
    assert not result.usable


def test_a_check_that_cannot_run_is_not_tested(simulate, config):
    found = check(idfit.run(config, data=simulate(2000, 0).source()), "momentum-modes")
    assert found["verdict"] == "not tested"


def test_each_selection_has_its_own_matching_rates():
    """The peaks in dE/dx are close, and only the central tracks can have a time of flight."""
    rng, events = np.random.default_rng(3), 20_000
    counts = rng.poisson([12, 3], (events, 2))
    event, kaon = np.divmod(np.repeat(np.arange(counts.size), counts.ravel()), 2)
    eta = rng.normal(0, np.where(kaon, 0.4, 0.7))
    matched = (np.abs(eta) < 0.5) & (rng.random(len(eta)) < np.where(kaon, 0.5, 0.8))
    m2 = np.where(matched, rng.normal(0.02 + 0.22 * kaon, 0.03), np.nan)
    table = {
        "input": {"event": "event", "events": events},
        "signal": {"column": "x", "range": [30, 80], "bins": 50},
        "second_signal": {"column": "m2", "range": [-0.2, 0.5], "bins": 28},
        "species": {
            "pi": {"mean": 50, "second": {"mean": 0.02}},
            "K": {"mean": 56, "second": {"mean": 0.24}},
        },
        "moments": {"order": 2, "scan": {"column": "abs(eta)", "limits": [0.3]}},
    }
    data = {"event": event, "eta": eta, "m2": m2, "x": rng.normal(50 + 6 * kaon, 3.5)}
    (central,) = idfit.run(table, data=data).scan
    truth = np.sum((np.abs(eta) < 0.3) & (kaon == 1)) / events
    for key in ("K", "variance(K)"):
        assert abs(central[key].value - truth) < 3.5 * central[key].error_total < 0.1 * truth


def test_the_check_of_the_gain_foretells_the_linear_bias_of_the_pooled_method(particles):
    steady, falling = (
        toys.detected(particles, np.random.default_rng(1), steady=each) for each in (True, False)
    )
    table = toys.config(EVENTS, 1, method="pooled", order=2) | {"windows": {}}
    before, after = idfit.run(table, data=steady), idfit.run(table, data=falling)
    found = check(after, "common-gain")
    assert not found["passed"] and "falls with the multiplicity" in found["message"]
    foretold = float(re.search(r"omega\(K\) by about ([-+.\de]*\d)", found["message"])[1])
    assert foretold == pytest.approx(after["omega(K)"].value - before["omega(K)"].value, rel=0.3)


def test_protection_is_cheap_on_a_steady_detector(simulate, config):
    config["moments"] = {"select": "abs(eta) < 0.08", "compare": "pooled"}
    data, errors = simulate(60_000, 1).source(), {}
    for protection in ("measured", "full"):
        config["moments"]["drift_protection"] = protection
        (entry,) = idfit.run(config, data=data).classes
        errors[protection] = entry["omega(K)"].error / entry.other_method["omega(K)"].error
    assert errors["measured"] < 1.2 < errors["full"]
