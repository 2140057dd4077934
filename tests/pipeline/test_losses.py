"""Losses whose size is known: the ends of the signal range, empty events, and efficiencies of tracks."""

import awkward as ak
import numpy as np
import pytest

import idfit
from idfit.moments.errors import UndefinedError

pytestmark = pytest.mark.filterwarnings("ignore::idfit.AnalysisWarning")

EVENTS = 40_000


@pytest.fixture(scope="module")
def tracks():
    """Pions at 50, and protons at 128 in one cell and at 140 in the other."""
    rng = np.random.default_rng(0)
    counts = np.column_stack([rng.poisson(3, EVENTS), rng.binomial(12, 0.5, EVENTS)])
    event, species = np.divmod(np.repeat(np.arange(counts.size), counts.ravel()), 2)
    p = rng.random(len(event))
    x = rng.normal(np.where(species, np.where(p < 0.5, 140, 128), 50), 6)
    return {"event": event, "p": p, "x": x}


def table(top, **keys):
    return {
        "input": {"event": "event", "events": EVENTS},
        "signal": {"column": "x", "range": [20, top], "bins": top - 20},
        "cells": {"p": {"edges": [0, 0.5, 1]}},
        "model": {"shape": "gaussian"},
        "species": {"pi": {"mean": 50}, "p": {"mean": 134, "width": {"value": 6, "fixed": True}}},
        "moments": {"order": 3, **keys},
    }


@pytest.mark.parametrize("method", ["robust", "resolved", "pooled"])
def test_a_species_is_corrected_for_its_share_outside_the_range(tracks, method):
    """The protons of one cell are binomial, and a sixth of them lie beyond 146."""

    def run(**keys):
        one_cell = {"cells": {"p": {"edges": [0, 0.5]}}, "species": {"pi": {"mean": 50}, "p": {"mean": 140}}}
        return idfit.run(table(146, method=method, **keys) | one_cell, data=tracks)

    result, inside = run(), run(outside_range="ignore")["p"]
    for key, truth in {"p": 3, "cumulant(p, 2)": 2.25, "cumulant(p, 3)": 1.125}.items():
        assert abs(result[key].value - truth) < 3.5 * result[key].error
    seen = (tracks["x"] > 90) & (tracks["x"] < 146) & (tracks["p"] < 0.5)
    assert inside.value == pytest.approx(seen.sum() / EVENTS, abs=1e-3)
    assert 10 * inside.error_fit < result["p"].error_fit < 0.02


def test_a_species_mostly_outside_has_no_value_and_the_others_have(tracks, tmp_path):
    result = idfit.run(table(136, observables=["omega(p)", "omega(pi)"]), data=tracks, output=tmp_path)
    for each in (result, idfit.load(tmp_path)):
        assert abs(each["omega(pi)"].value - 1) < 3.5 * each["omega(pi)"].error
        for key in ("p", "omega(p)", "nu_dyn(pi, p)"):
            with pytest.raises(UndefinedError, match=r"most of it lies outside .* at .*0\.5.*Widen signal"):
                each[key]
    narrower = idfit.run(table(136, select="p >= 0.5"), data=tracks)["p"]
    assert abs(narrower.value - 3) < 3.5 * narrower.error


@pytest.fixture(scope="module")
def sparse():
    """A flat table in which a fifth of the events have no row."""
    rng = np.random.default_rng(1)
    event = np.repeat(np.arange(EVENTS), rng.poisson(1.6, EVENTS))
    return {"event": event, "x": rng.normal(50, 4, len(event))}


@pytest.mark.parametrize("scrambled", [False, True])
def test_a_flat_table_without_its_empty_events_is_refused(sparse, scrambled):
    data = sparse | {"event": sparse["event"] ** 2 if scrambled else sparse["event"]}
    config = {
        "signal": {"column": "x", "range": [20, 80]},
        "species": {"pi": {}},
        "input": {"event": "event"},
    }
    with pytest.raises(idfit.ConfigError, match="single row" if scrambled else "ids do not appear"):
        idfit.run(config, data=data)
    assert idfit.fit(config, data=data).usable

    counted = idfit.run(config | {"input": {"event": "event", "events": EVENTS}}, data=data)
    assert counted["pi"].value == pytest.approx(len(data["x"]) / EVENTS)
    listed = idfit.run(config | {"input": {"event": "event", "events": "listed"}}, data=data)
    assert listed["pi"].value == pytest.approx(len(data["x"]) / len(set(data["event"])))


@pytest.fixture(scope="module")
def occupied():
    """The efficiency falls with an event column, whose values lie far from the centre of their class."""
    rng = np.random.default_rng(2)
    ref = rng.exponential(60, EVENTS).clip(max=599)
    seen = rng.binomial(rng.poisson(5, EVENTS), 0.9 - 0.001 * ref)
    data = {"x": ak.unflatten(rng.normal(50, 4, seen.sum()), seen), "ref": ref}
    config = {
        "signal": {"column": "x", "range": [20, 80]},
        "classes": {"ref": {"edges": [0, 50, 600]}},
        "species": {"p": {"efficiency": "0.9 - 0.001 * ref"}},
    }
    return config, data


def test_an_efficiency_in_the_class_column_is_taken_at_each_track(occupied):
    config, data = occupied
    for entry in idfit.run(config, data=data).classes:
        for order in (1, 2):
            cumulant = entry[f"cumulant(p, {order})"]
            assert abs(cumulant.value - 5) < 3.5 * cumulant.error
    with pytest.raises(idfit.ConfigError, match="pooled"):
        idfit.run(config | {"moments": {"method": "pooled"}}, data=data)


@pytest.mark.parametrize("method", ["robust", "resolved"])
def test_a_comparison_leaves_the_main_result_as_it_is(occupied, method):
    config, data = occupied
    alone, compared = (
        idfit.run(config | {"moments": {"method": method, "compare": compare}}, data=data).classes[1]
        for compare in (False, True)
    )
    for key in ("p", "cumulant(p, 4)"):
        assert (compared[key].value, compared[key].error) == (alone[key].value, alone[key].error)
