"""Every species on its own peak, or a fit that says it is not valid."""

from dataclasses import replace

import boost_histogram as bh
import numpy as np
import pytest

import idfit
from idfit.fitting import Model, Species, fit
from idfit.templates.particles import PARTICLES, bethe_bloch


def flights(tracks, low, high, signal, axis):
    """The spectrum of `signal(p, 1/β)`, and the true yields inside it."""
    rng, spectrum, truth = np.random.default_rng(0), bh.Histogram(bh.axis.Regular(10, low, high), axis), []
    for name, size in tracks.items():
        p, before = low + (high - low) * rng.beta(1, 2, size), spectrum.sum()
        spectrum.fill(p, signal(p, rng.normal(np.hypot(1, PARTICLES[name][0] / p), 0.009)))
        truth.append(spectrum.sum() - before)
    return spectrum, np.array(truth)


def test_unlisted_pions_do_not_shrink_the_scale_of_mass_squared():
    tracks = {"pi": 300_000, "K": 50_000, "p": 120_000, "d": 4000}
    spectrum, truth = flights(tracks, 0.4, 2.4, lambda p, u: p**2 * (u**2 - 1), bh.axis.Regular(90, 0, 4.5))
    lacking = fit(spectrum, Model(["K", "p", "d"], law="mass-squared"))
    assert not lacking.valid and lacking.summary()["parameters"]["scale"]["value"] == pytest.approx(
        1, abs=0.2
    )
    whole = fit(spectrum, Model(list(tracks), law="mass-squared"))
    assert whole.valid and whole.quality.yields.sum(0) == pytest.approx(truth, rel=0.02)


def test_a_faint_band_in_a_window_of_n_sigma_goes_to_the_kaons():
    def n_sigma(p, inverse):
        return (inverse - np.hypot(1, PARTICLES["pi"][0] / p)) / 0.009

    spectrum, truth = flights(
        {"pi": 80_000, "K": 12_000, "p": 9000}, 1.0, 1.8, n_sigma, bh.axis.Regular(50, -5, 5)
    )
    result = fit(spectrum, Model(["pi", "K", "p"], law="n-sigma", hypothesis="pi", detector="tof"))
    assert truth[2] == 0 and result.quality.yields.sum(0) == pytest.approx(truth, abs=0.1 * truth[1])


@pytest.mark.parametrize("mean", [None, 90.0])
def test_a_lone_band_that_could_be_either_species_is_not_valid_without_a_hint(mean):
    """In one narrow cell, nothing tells the protons' peak from the deuterons' at another scale."""
    spectrum, rng = (
        bh.Histogram(bh.axis.Regular(1, 0.99, 1.01), bh.axis.Regular(80, 60, 120)),
        np.random.default_rng(0),
    )
    spectrum.fill(rng.uniform(0.99, 1.01, 20_000), rng.normal(90, 6, 20_000))
    result = fit(spectrum, Model({"p": Species(mean), "d": Species()}, law="bethe-bloch"))
    ambiguous = [text for text in result.warnings if text.code == "ambiguous"]
    assert result.valid == (not ambiguous) == (mean is not None)
    assert all(" p" in text and " d" in text for text in ambiguous)


def test_a_species_beyond_the_range_is_no_background(detectors):
    gas = replace(
        detectors["gas, Gaussian"],
        shares={"pi": 10, "K": 1.5, "p": 1.2, "d": 0.02},
        momentum=bh.axis.Regular(12, 0.3, 0.9),
        signal=bh.axis.Regular(140, 20, 300),
    )
    expected = gas.expected(1e6)
    counts = np.random.default_rng(0).poisson(expected.sum(1) + 0.5)
    outside = expected[:, 3].sum(1) < 1e-6
    assert outside.any() and not fit(gas.histogram(counts), gas.model()).quality.yields[outside, 3].any()


def charges(rng):
    """Momenta and signals of each charge, whose kaons have different slopes; and the numbers of kaons."""
    found = {}
    for charge, kaons, slope in ((-1, 60_000, 2.6), (1, 150_000, 1.6)):
        parts = []
        for name, size, falling in (("pi", 800_000, 3.0), ("K", kaons, slope), ("p", 100_000, 1.3)):
            p = 0.4 + rng.beta(1.2, falling, size)
            parts.append([p, 50 * bethe_bloch(p / PARTICLES[name][0]) * rng.normal(1, 0.06, size)])
        found[charge] = np.hstack(parts)
    return found, [60_000, 150_000]


@pytest.mark.filterwarnings("ignore::idfit.AnalysisWarning")
@pytest.mark.parametrize("layout", ["same bins", "mirrored", "other bins"])
def test_two_histograms_share_their_shapes_but_not_their_spectra(tmp_path, layout):
    import uproot

    tracks, kaons = charges(np.random.default_rng(0))
    side, bins = {"same bins": (1, 60), "mirrored": (-1, 60), "other bins": (1, 150)}[layout]
    signal = bh.axis.Regular(200, 25, 425)
    with uproot.recreate(tmp_path / "in.root") as file:
        file["pos"] = bh.Histogram(bh.axis.Regular(60, 0, 1.5), signal).fill(*tracks[1])
        momenta = bh.axis.Regular(bins, *sorted([0, 1.5 * side]))
        file["neg"] = bh.Histogram(momenta, signal).fill(side * tracks[-1][0], tracks[-1][1])
    config = {
        "input": {"files": [str(tmp_path / "in.root")], "histogram": {"negative": "neg", "positive": "pos"}},
        "cells": {"p": {"range": [0.4, 1.4], "bins": 40 if layout == "other bins" else 20}},
        "model": {"law": "bethe-bloch", "momentum": "p"},
        "species": {"pi": {}, "K": {}, "p": {}},
    }
    result = idfit.fit(config).fits[0].fit
    cells, quality = result.templates.cells, result.quality
    positive = np.tile([False, True], 20) if layout == "same bins" else cells[0].centers > 0
    assert len(cells) == (2 if layout == "same bins" else 1) and quality.tracks.sum() == 2_010_000
    found = np.array([quality.yields[side, 1].sum() for side in (~positive, positive)])
    assert np.abs(found - kaons).max() < 2.5 * quality.total_errors[1] < 0.04 * sum(kaons)
