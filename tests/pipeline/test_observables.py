"""Windows, scans, classes, efficiencies and two signals, through the config."""

import json

import boost_histogram as bh
import numpy as np
import pytest
import uproot

import idfit
from idfit import events

METHODS = pytest.mark.parametrize("method", ["pooled", "robust", "resolved"])


def agrees(estimate, truth):
    return abs(estimate.value - truth) < 4 * estimate.error


def two_peaks(shift=0.0):
    """π and K in two momentum cells; the peaks are closer in the harder one."""

    def sampler(means, soft):
        def draw(size, rng):
            hard = rng.random(size) > soft
            return {
                "x": rng.normal(np.where(hard, means[1], means[0]) + shift, 1.0),
                "p": 0.5 + hard,
                "eta": rng.uniform(-1, 1, size),
            }

        return draw

    return {"pi": sampler((0, 0), 0.6), "K": sampler((5, 3), 0.4)}


@pytest.fixture
def table():
    return {
        "signal": {"column": "x", "range": [-8, 14], "bins": 110},
        "cells": {"p": {"edges": [0, 1, 2]}},
        "species": {"pi": {"mean": 0}, "K": {"mean": 4}},
        "moments": {"order": 3},
    }


@METHODS
def test_windows_and_a_scan_of_acceptances(table, method, tmp_path):
    """Fixed multiplicities make every acceptance binomial."""
    data = events.simulate({"pi": np.full(30_000, 12), "K": np.full(30_000, 6)}, two_peaks()).source()
    table["windows"] = {"F": "eta > 0", "B": "eta < 0"}
    table["moments"] |= {
        "method": method,
        "select": "abs(eta) < 0.8",
        "scan": {"column": "abs(eta)", "limits": [0.2, 0.5]},
    }
    result = idfit.run(table, tmp_path, report=False, data=data)
    assert result.classes[0].moments.names == ("pi.F", "pi.B", "K.F", "K.B")
    for entry, share in zip((*result.scan, *result.classes), (0.1, 0.25, 0.4), strict=True):
        assert agrees(entry["K.F"], 6 * share)
        assert agrees(entry["omega(K)"], 1 - 2 * share)
        assert agrees(entry["b_corr(K.F, K.B)"], -share / (1 - share))
        assert agrees(entry["pi.F pi.B K.B"], 12 * 11 * 6 * share**3)
    stored = json.loads((tmp_path / "results.json").read_text())
    assert [entry["acceptance"] for entry in stored["scan"]] == [{"abs(eta)": 0.2}, {"abs(eta)": 0.5}]
    assert len(stored["results"]) == 1

    table["windows"]["B"] = "eta < 0.1"
    with pytest.raises(events.InputError, match=r"'F'.*'B'"):
        idfit.run(table, data=data)


def centrality_events(size):
    def draw(size, rng):
        cent = rng.uniform(0, 20, size)
        mean = 20 - 0.8 * np.floor(cent)
        return {"cent": cent, "pi": rng.poisson(mean), "K": rng.poisson(mean / 2)}

    return events.simulate(draw, two_peaks(), size).source()


@pytest.mark.parametrize("per_class", [True, False])
def test_classes_and_the_bin_width_correction(table, per_class, tmp_path):
    data = centrality_events(40_000)
    table |= {"classes": {"cent": {"edges": [0, 10, 20, 30]}}, "model": {"per_class": per_class}}
    with pytest.warns(idfit.AnalysisWarning, match="cent 20–30: no moments"):
        wide = idfit.run(table, tmp_path, report=False, data=data)
    assert len(wide.fits) == (2 if per_class else 1)
    assert [entry.label for entry in wide.classes] == [
        {"cent": [0, 10]},
        {"cent": [10, 20]},
        {"cent": [20, 30]},
    ]
    assert sum(entry.events for entry in wide.classes) == 40_000
    table["classes"]["cent"] = {"edges": [0, 10, 20], "narrow_width": 1}
    corrected = idfit.run(table, data=data)
    again = idfit.run(table, data=data, templates=tmp_path / "templates.json")
    for i, mean in enumerate((16.4, 8.4)):
        assert agrees(wide.classes[i]["variance(pi)"], mean + 0.8**2 * 99 / 12)
        for result in (corrected, again):
            assert agrees(result.classes[i]["pi"], mean)
            assert agrees(result.classes[i]["omega(pi)"], 1)
            assert agrees(result.classes[i]["covariance(pi, K)"], 0)
    assert agrees(corrected.classes[0]["K"] / corrected.classes[1]["K"], 16.4 / 8.4)


@pytest.fixture(scope="module")
def lossy():
    """Ten π and Poisson(4) K are produced; K are seen with 0.9 when soft and 0.5 when hard, π with 0.8."""

    def with_losses(draw, efficiency):
        def lossy_draw(size, rng):
            columns = draw(size, rng)
            return columns | {"seen": rng.random(size) < efficiency(columns["p"])}

        return lossy_draw

    peaks = two_peaks()
    samplers = {
        "pi": with_losses(peaks["pi"], lambda p: 0.8),
        "K": with_losses(peaks["K"], lambda p: 1.1 - 0.4 * p),
    }
    return events.simulate({"pi": np.full(60_000, 10), "K": 4}, samplers).source()


def test_efficiency_as_expression_and_histogram(table, lossy, tmp_path):
    table |= {"input": {"select": "seen"}}
    table["moments"]["method"] = "resolved"
    table["species"]["pi"]["efficiency"] = {"value": 0.8, "sigma": 0.016}
    table["species"]["K"]["efficiency"] = "1.1 - 0.4 * p"
    result = idfit.run(table, data=lossy)
    assert (
        agrees(result["K"], 4)
        and agrees(result["cumulant(K, 3)"], 4)
        and agrees(result["nu_dyn(pi, K)"], -0.1)
    )
    assert result["pi"].error_efficiency == pytest.approx(0.02 * result["pi"].value, rel=0.005)
    assert result["nu_dyn(pi, K)"].error_efficiency < 1e-10

    histogram = bh.Histogram(bh.axis.Regular(2, 0, 2), storage=bh.storage.Weight())
    histogram[...] = [[0.9, 0.009**2], [0.5, 0.02**2]]
    with uproot.recreate(tmp_path / "eff.root") as file:
        file["hK"] = histogram
    table["species"]["K"]["efficiency"] = f"{tmp_path / 'eff.root'}:hK"
    tabulated = idfit.run(table, data=lossy)
    assert tabulated["K^3"].value == pytest.approx(result["K^3"].value, abs=0.01 * result["K^3"].error_events)
    assert tabulated["K"].error_efficiency == pytest.approx(4 * np.hypot(0.4 * 0.01, 0.6 * 0.04), rel=0.03)

    table["species"]["K"]["efficiency"] = "1.1 - 0.8 * p"
    with pytest.raises(ValueError, match=r"K\.efficiency.* is -0\.1 for a counted track"):
        idfit.run(table, data=lossy)


def test_methods_are_compared_in_one_line(table, tmp_path):
    table["moments"] |= {"compare": True, "observables": ["nu_dyn(pi, K)", "delta(pi, pi)"]}
    data = events.simulate({"pi": 8, "K": 3}, two_peaks(), 20_000).source()
    with pytest.warns(idfit.AnalysisWarning, match="Δ needs unequal means"):
        result = idfit.run(table, tmp_path, report=False, data=data)
    values = json.loads((tmp_path / "results.json").read_text())["results"][0]["values"]
    compared = values["nu_dyn(pi, K)"]
    assert compared["difference"] == pytest.approx(compared["value"] - compared["other_method"]["value"])
    assert abs(compared["difference"]) < 4 * compared["difference_error"] < 4 * compared["error"]
    assert values["delta(pi, pi)"]["value"] is None
    assert "other method" in repr(result)
    assert "<table>" in result._repr_html_()


def test_two_signals_beat_either_alone():
    def sampler(x, y):
        def draw(size, rng):
            second = np.where(rng.random(size) < 0.3, np.nan, rng.normal(y, 1, size))
            return {"x": rng.normal(x, 1, size), "y": second}

        return draw

    simulation = events.simulate({"pi": 8, "K": 3}, {"pi": sampler(0, 0), "K": sampler(2.5, 2.5)}, 30_000)
    first, second = ({"column": column, "range": [-6, 9], "bins": 30} for column in "xy")
    species = {"pi": {"mean": 0}, "K": {"mean": 2.5}}
    both = idfit.run(
        {
            "signal": first,
            "second_signal": second,
            "species": {name: keys | {"second": keys} for name, keys in species.items()},
        },
        data=simulation.source(),
    )
    assert all(agrees(both[key], value) for key, value in simulation.moments(4).items())
    x_alone = idfit.run({"signal": first, "species": species}, data=simulation.source())
    corrected = {name: keys | {"efficiency": 0.7} for name, keys in species.items()}
    y_alone = idfit.run(
        {"input": {"select": "y > -99"}, "signal": second, "species": corrected}, data=simulation.source()
    )
    for key in ("K", "K^2", "nu_dyn(pi, K)"):
        assert both[key].error < min(x_alone[key].error, y_alone[key].error)
