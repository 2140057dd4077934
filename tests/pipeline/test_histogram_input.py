"""From a histogram and a config to a spectrum: which axis is which, and functions of them."""

import boost_histogram as bh
import numpy as np
import pytest

from idfit import ConfigError
from idfit.events import InputError
from idfit.pipeline.histogram_input import read_spectrum
from idfit.pipeline.job import load_job

RNG = np.random.default_rng(0)
TRACKS = {"p": RNG.uniform(0, 2, 500), "s": RNG.uniform(-1, 3, 500), "c": RNG.uniform(0, 10, 500)}
BINS = {"p": (4, 0, 2), "s": (8, -1, 3), "c": (2, 0, 10)}


def histogram(**titles):
    made = bh.Histogram(*(bh.axis.Regular(*BINS[name], metadata=title) for name, title in titles.items()))
    return made.fill(*(TRACKS[name] for name in titles))


def spectrum(data, **config):
    return read_spectrum(load_job({"cells": {"p": {}}} | config, data))


def truth(signal=TRACKS["s"], edges=None, chosen=slice(None)):
    edges = np.linspace(-1, 3, 9) if edges is None else edges
    return np.histogram2d(TRACKS["p"][chosen], signal[chosen], [np.linspace(0, 2, 5), edges])[0]


@pytest.mark.parametrize(
    ("signal", "momentum"),
    [
        ("m^{2}, GeV^{2}", "P, GeV/c"),
        ("TOF mass^{2} / Z^{2}, (GeV/#it{c}^{2})^{2}", "#it{p}/Z, GeV/#it{c}"),
        ("d#it{E}/d#it{x} (GeV/cm)", ""),
        ("1/#beta", "#beta#gamma"),
        ("", "p_{TPC} (GeV/c)"),
        ("n#sigma", " momentum"),
    ],
)
def test_titles_put_the_axes_in_order(signal, momentum):
    swapped, straight = spectrum(histogram(s=signal, p=momentum)), spectrum(histogram(p=momentum, s=signal))
    assert np.array_equal(swapped.spectrum.values(), truth()) and swapped.spectrum == straight.spectrum
    assert not straight.warnings
    assert 'input.axes = ["signal", "p"]' in swapped.warnings[0]


def test_given_axes_win_over_titles_with_a_warning():
    data = histogram(s="p (GeV/c)", p="dE/dx")
    found = spectrum(data, input={"axes": ["signal", "p"]})
    assert np.array_equal(found.spectrum.values(), truth())
    assert "Check the order in input.axes" in found.warnings[0]


def test_without_titles_the_range_of_the_signal_speaks():
    data = histogram(s=None, p=None)
    assert np.array_equal(
        spectrum(data, signal={"range": [2, 3]}).spectrum.values(), truth(edges=[2, 2.5, 3])
    )
    assert "its range fits another" in spectrum(data, signal={"range": [-1, 1.5]}).warnings[0]


def test_a_further_axis_is_summed_or_cut_once_it_is_named():
    data, axes = histogram(c="cent", s="dE/dx", p="p"), ["cent", "signal", "p"]
    with pytest.raises(InputError, match=r'input.axes = \["…", "signal", "p"\]'):
        spectrum(data)
    assert np.array_equal(spectrum(data, input={"axes": axes}).spectrum.values(), truth())
    central = spectrum(data, input={"axes": axes, "select": "central"}, columns={"central": "cent < 5"})
    assert np.array_equal(central.spectrum.values(), truth(chosen=TRACKS["c"] < 5))
    with pytest.raises(InputError, match="must say which axis is 'p'"):
        spectrum(data, input={"axes": ["cent", "signal", "pp"]})


def test_a_second_signal_keeps_the_tracks_that_lack_it():
    data = bh.Histogram(bh.axis.Regular(2, 0, 2), bh.axis.Regular(*BINS["p"])).fill(TRACKS["s"], TRACKS["p"])
    found = spectrum(data, cells={}, second_signal={}, input={"axes": ["second_signal", "signal"]})
    inside = truth(edges=[0, 1, 2])
    assert np.array_equal(found.spectrum.values(flow=True), np.c_[inside, truth().sum(1) - inside.sum(1)])


@pytest.mark.parametrize(
    ("column", "function", "edges"),
    [
        ("abs(signal)", np.abs, np.linspace(0, 3, 7)),
        ("-10 * signal", lambda s: -10 * s, np.linspace(-30, 10, 9)),
        ("log(signal)", lambda s: np.log(np.maximum(s, 1e-9)), np.log(np.linspace(0.5, 3, 6))),
        ("scaled", lambda s: s / 2, np.linspace(-0.5, 1.5, 9)),
    ],
)
def test_the_column_of_the_signal_transforms_its_axis(column, function, edges):
    found = spectrum(histogram(p="p", s=""), signal={"column": column}, columns={"scaled": "signal / 2"})
    np.testing.assert_allclose(found.spectrum.axes[1].edges, edges)
    assert np.array_equal(found.spectrum.values(), truth(function(TRACKS["s"]), edges))
    assert not found.warnings


def test_a_column_that_the_axis_holds_already_is_its_name():
    for title, given in (("1/#beta (a.u.)", {}), ("", {"axes": ["p", "1/beta"]})):
        found = spectrum(histogram(p="p", s=title), signal={"column": "1/beta"}, input=given)
        assert np.array_equal(found.spectrum.values(), truth()) and not found.warnings
    assert "was applied" in spectrum(histogram(p="p", s=""), signal={"column": "2 * m2"}).warnings[0]


def test_a_signed_momentum_is_folded():
    config = {"cells": {"abs(s)": {}}, "input": {"axes": ["signal", "s"]}}
    found = spectrum(histogram(p="", s=""), **config).spectrum.values()
    assert np.array_equal(found.T, truth(abs(TRACKS["s"]), np.linspace(0, 3, 7)))
    assert (
        "taken to hold 'abs(s)' already" in spectrum(histogram(s="", p=""), cells=config["cells"]).warnings[0]
    )


@pytest.mark.parametrize(
    ("column", "message"),
    [
        ("abs(signal - 0.1)", "counts cannot be divided"),
        ("floor(signal)", "counts cannot be divided"),
        ("signal * p", "cannot be computed from one axis"),
        ("sqrt(signal", "is missing at the end"),
    ],
)
def test_a_column_that_cannot_be_applied_is_refused(column, message):
    with pytest.raises(InputError, match=message):
        spectrum(histogram(p="p", s=""), signal={"column": column})


@pytest.mark.parametrize(
    "config",
    [
        {"signal": {"range": [0, 1], "bins": True}},
        {"signal": {"range": [False, True]}},
        {"cells": {"p": {"edges": [0, True]}}},
        {"cells": {"p": {"values": [True]}}},
        {"classes": {"c": {"range": [0, 1], "bins": True}}},
        {"classes": {"c": {"edges": [0, 1], "narrow_width": True}}},
    ],
)
def test_true_is_not_a_number(config):
    with pytest.raises(ConfigError, match="not true or false"):
        load_job(config)
