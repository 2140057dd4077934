"""Intervals from refits, where a species can hide under another."""

from dataclasses import replace

import boost_histogram as bh
import numpy as np
import pytest

from idfit.fitting import fit
from idfit.fitting.classes import fit_classes
from idfit.fitting.likelihood.priors import PRIORS


@pytest.fixture(scope="module")
def hidden(detectors):
    """Silicon has no relativistic rise, so its electrons lie under the pions."""
    detector = replace(
        detectors["silicon"],
        shares={"e": 0.1, "pi": 10, "K": 1.5, "p": 1},
        momentum=bh.axis.Regular(10, 0.3, 0.8),
    )
    expected = detector.expected(3e5)
    spectra = [detector.histogram(np.random.default_rng(seed).poisson(expected.sum(1))) for seed in (0, 1)]
    # Without the first-order freedom of the line shapes, `error_model` comes from the refits alone.
    stiff = {name: 1e-3 for name in PRIORS if name.startswith("open_")}
    return spectra, replace(detector.model(), prior_scale=stiff), expected.sum((0, 2))


def test_a_hidden_species_gets_an_asymmetric_interval_that_covers(hidden):
    (spectrum, _), model, truth = hidden
    result = fit(spectrum, model)
    electrons = result.summary()["yields"]["e"]
    assert electrons["error_above"] == pytest.approx(electrons["error_total"])
    assert electrons["error_above"] > 1.25 * electrons["error_below"] and "in all −" in repr(result)
    assert -2.5 * electrons["error_below"] < truth[0] - electrons["value"] < 2.5 * electrons["error_above"]
    # The alternative moves tracks between the species, and still describes the spectrum.
    templates, alternative = result.templates, result.templates.alternatives["profile of e"]
    by_yield = (alternative.yields - templates.yields)[:, :, None] * templates.probabilities
    by_shape = templates.yields[:, :, None] * (alternative.probabilities - templates.probabilities)
    both, alone = (
        (part.sum(1) ** 2 / (result.variances + 1)).sum() for part in (by_yield + by_shape, by_yield)
    )
    assert both < min(25, alone / 2)
    changes = [other.yields.sum(0) - templates.yields.sum(0) for other in templates.alternatives.values()]
    assert np.linalg.norm(changes, axis=0) == pytest.approx(result.quality.model_errors, rel=0.05)


def test_a_refit_moves_all_classes_alike(hidden):
    spectra, model, _ = hidden
    fits = fit_classes({"one": spectra[0], "other": spectra[1]}, model).fits
    one, other = (
        each.templates.alternatives["profile of e"].yields[:, 0].sum() - each.templates.yields[:, 0].sum()
        for each in fits
    )
    assert one == pytest.approx(other, rel=0.3)


def test_a_yield_that_stands_apart_is_not_refitted(detectors):
    gas = replace(
        detectors["gas, Gaussian"], shares={"pi": 10, "p": 2}, momentum=bh.axis.Regular(8, 0.4, 0.7)
    )
    result = fit(gas.histogram(np.random.default_rng(0).poisson(gas.expected(1e5).sum(1))), gas.model())
    assert not any(name.startswith("profile") for name in result.templates.alternatives)
    assert result.quality.asymmetric_errors[:, 0] == pytest.approx(result.quality.asymmetric_errors[:, 1])
