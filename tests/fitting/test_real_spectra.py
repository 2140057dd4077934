"""Public spectra through the config, with default settings and no start values."""

import numpy as np
import pytest
import uproot

import idfit
from idfit import events

pytestmark = pytest.mark.filterwarnings("ignore::idfit.AnalysisWarning")


def blind(path, name, species, momentum):
    config = {
        "input": {"files": [str(path)], "histogram": name},
        "cells": {"p": {"range": momentum}},
        "model": {"law": "bethe-bloch"},
        "species": {name: {} for name in species},
    }
    return idfit.fit(config).fits[0].fit


@pytest.mark.parametrize(
    ("side", "top", "within"), [("pos", 0.8, 0.01), ("pos", 1.5, 0.04), ("neg", 0.8, 0.01)]
)
def test_mpd_yields_match_the_truth(reference_data, side, top, within):
    result = blind(reference_data / "mpd-dedx.root", f"fDeDx_{side}_all", ["pi", "K", "p"], [0.3, top])
    with uproot.open(reference_data / "mpd-dedx.root") as file:
        cells = slice(10, round(100 * top) - 20)
        truth = [file[f"fDeDx_{j + 3 * (side == 'neg')}"].values()[cells].sum() for j in range(3)]
    found = result.quality.yields.sum(0)
    assert result.valid
    assert found[:2] == pytest.approx(truth[:2], rel=within)
    # There is about one antiproton in two thousand tracks.
    assert found[2] == pytest.approx(
        truth[2],
        abs=within * truth[2]
        if side == "pos"
        else 2 * np.hypot(result.quality.total_errors[2], result.quality.model_errors[2]),
    )


def test_lead_spectra_are_described(reference_data):
    name = "Input/hdEdx_vs_momentum_negative"
    result = blind(reference_data / "alice-pbpb-dedx.root", name, ["e", "pi", "K", "p", "d"], [-1.5, -0.6])
    assert result.valid and result.quality.total_misplaced < 0.005
    assert result.quality.peaks[-1, 1, 0] == pytest.approx(50, rel=0.05)
    assert {("pi", "K"), ("e", "p")} <= {crossing.species for crossing in result.quality.crossings}


def test_events_of_tagged_tracks_close_with_calibration(reference_data):
    samplers, species = {}, {}
    for name, stem in {"e": "Electrons", "pi": "Pions", "K": "Kaons", "p": "Protons"}.items():
        path = str(reference_data / "alice-tagged-tracks" / f"{stem}.root")
        select = "index % 2 == 1 and p > 0.3 and p < 1.5 and dEdxTPC > 20 and dEdxTPC < 400"
        samplers[name] = events.resample(events.Source((path,)), ["p", "dEdxTPC"], select)
        species[name] = {"calibration": {"files": [path], "select": "index % 2 == 0"}}
    simulation = events.simulate({"e": 1, "pi": 10, "K": 2, "p": 2}, samplers, 10_000)
    config = {
        "signal": {"column": "dEdxTPC", "range": [20, 400]},
        "cells": {"p": {"range": [0.3, 1.5], "bins": 24}},
        "model": {"law": "bethe-bloch"},
        "species": species,
        "moments": {"outside_range": "ignore"},  # The events hold only tracks inside the range.
    }
    result = idfit.run(config, data=simulation.source())
    pulls = [(result[key].value - true) / result[key].error for key, true in simulation.moments(4).items()]
    assert result.valid and np.abs(pulls).max() < 3
    assert result["K"].error < 0.04 * result["K"].value
