"""The error of the model: its coverage from both sides, and the alternatives that carry it."""

from dataclasses import replace

import boost_histogram as bh
import numpy as np
import pytest
from scipy import stats

from idfit.fitting import Model, Signal, Species, fit
from idfit.templates import TemplateError, Templates

YIELDS = np.array([6e6, 2e6, 4e6])
MODEL = Model({"pi": Species(50), "K": Species(66), "p": Species(80)})


def spectrum_of(toy, rng, means=(50, 66, 80), widths=(4, 4.5, 5)):
    """Skewed peaks with a wide part, which no shape of the fit and no distortion of it describes exactly."""
    skew, wide = rng.normal(0, 1.2), rng.uniform(0, 0.05)
    shapes = []
    for mean, width in zip(means, widths, strict=True):
        z = (toy.axis.edges - mean) / width
        core = stats.skewnorm(skew + rng.normal(0, 0.2))
        share = wide * rng.lognormal(0, 0.5)
        shapes.append(
            np.diff((1 - share) * core.cdf(z * core.std() + core.mean()) + share * stats.logistic.cdf(z))
        )
    expected = YIELDS[: len(means), None] * shapes
    return toy.histogram(rng.poisson(expected.sum(0))), expected.sum(1)


def pulls_of(result, truth):
    quality = result.quality
    misses = quality.yields.sum(0) - truth
    return misses / quality.total_errors, misses / np.hypot(quality.total_errors, quality.model_errors)


def test_it_covers_wrong_shapes_and_is_not_merely_large(toy):
    rng = np.random.default_rng(0)
    fits = [(fit(spectrum, MODEL), truth) for spectrum, truth in (spectrum_of(toy, rng) for _ in range(40))]
    plain, total = np.abs([pulls_of(*pair) for pair in fits]).swapaxes(0, 1)
    # The estimate is of first order, so it does not reach a fit that is grossly wrong and warned of as such.
    sound = [result.quality.total_misplaced < 0.02 for result, _ in fits]
    assert np.median(plain) > 4
    assert np.mean(total < 2) >= 0.9 and total[sound].max() < 4 and sum(sound) > 20
    assert np.sqrt(np.mean(total[sound] ** 2)) > 0.6


def test_it_is_small_where_peaks_stand_apart(toy):
    spectrum, truth = spectrum_of(toy, np.random.default_rng(0), (45, 95), (2, 2))
    assert (fit(spectrum, Model(["pi", "p"])).quality.model_errors < 3e-4 * truth).all()


def test_tagged_tracks_shrink_it(toy):
    spectrum = toy.drawn(toy.expected())
    tagged = {name: toy.drawn(1e6 * toy.shape(*peak)) for name, peak in toy.peaks.items()}
    model = Model(list(toy.peaks))
    blind, calibrated = (fit(spectrum, model, calibration=given).quality for given in ({}, tagged))
    assert 0 < calibrated.model_errors[1] < 0.1 * blind.model_errors[1]


@pytest.fixture(scope="module")
def rise(detectors):
    """The relativistic rise, with tracks of many lengths and so of many resolutions."""
    gaussian = detectors["relativistic rise"]
    narrowing = np.sqrt(np.arange(40, 230, 30) / 130)

    def response(x, name, p):
        z = stats.norm.ppf(gaussian.response(x, name, p).clip(1e-15, 1 - 1e-15))
        z = np.where(z < 0, z / 0.93, z / 1.07)
        below = np.mean([stats.norm.cdf(z * factor) for factor in narrowing], axis=0)
        return np.where(z < 0, 0.93 * below, 1.07 * below - 0.07)

    detector = replace(gaussian, response=response, momentum=bh.axis.Regular(15, 5, 50))
    expected = detector.expected(1e7)
    counts = np.random.default_rng(0).poisson(expected.sum(1))
    return detector.histogram(counts), detector.model(), expected.sum((0, 2))


def test_it_covers_on_the_relativistic_rise(rise):
    spectrum, model, truth = rise
    # This shape cannot follow the mixture of resolutions. With little allowance for that, `error` falls
    # short.
    result = fit(spectrum, replace(model, shape="sinh-arcsinh", prior_scale={"misfit_cells": 0.1}))
    plain, total = np.abs(pulls_of(result, truth))
    assert total.max() < 2.5 and plain.max() > 3
    assert result.summary()["yields"]["K"]["error_model"] == result.quality.model_errors[2]
    learnt = fit(spectrum, model)
    assert np.abs(pulls_of(learnt, truth)[1]).max() < 2.5 and learnt.quality.model_errors[2] < 0.4 * truth[2]


def assert_alternatives_match(result):
    """They give the errors of the yields, and cost little χ², less than those yields would by themselves."""
    templates, changes = result.templates, []
    for alternative in templates.alternatives.values():
        changes.append(alternative.yields.sum(0) - templates.yields.sum(0))
        assert alternative.probabilities.sum(-1) == pytest.approx(1)
    assert np.linalg.norm(changes, axis=0) == pytest.approx(result.quality.model_errors, rel=0.05)
    first = next(iter(templates.alternatives.values()))
    by_yield = (first.yields - templates.yields)[:, :, None] * templates.probabilities
    by_shape = templates.yields[:, :, None] * (first.probabilities - templates.probabilities)
    both, alone = (
        ((part.sum(1) ** 2) / (result.variances + 1)).sum() for part in (by_yield + by_shape, by_yield)
    )
    assert both < min(25, alone / 2)


def test_alternatives_describe_the_spectrum_and_give_the_error(rise):
    assert_alternatives_match(fit(*rise[:2]))


def test_alternatives_of_two_signals():
    rng, axes = np.random.default_rng(0), [bh.axis.Regular(40, -5, 8), bh.axis.Regular(30, -5, 7)]
    spectrum = bh.Histogram(*axes)
    for first, second, size in ((0, 0, 300_000), (2.5, 1.5, 100_000)):
        spectrum.fill(
            rng.normal(first, 1, size), np.where(rng.random(size) < 0.3, 99, rng.normal(second, 1, size))
        )
    species = {"pi": Species(0, second=Species(0)), "K": Species(2.5, second=Species(1.5))}
    result = fit(spectrum, Model(species, second=Signal()))
    assert result.templates.model_changes["amplitudes"].any(axis=(0, 3, 4)).all()
    assert_alternatives_match(result)


def test_a_signed_signal_has_the_same_error(detectors):
    detector = replace(detectors["gas, signed, wide tail"], momentum=bh.axis.Regular(12, 0.4, 1.0))
    counts = np.random.default_rng(0).poisson(detector.expected(1e6).sum(1))
    mirrored = replace(detector, signal=bh.axis.Regular(400, 0, 30000))
    one, other = (
        fit(detector.histogram(counts), detector.model()),
        fit(mirrored.histogram(counts[:, ::-1]), detector.model()),
    )
    assert one.quality.model_errors == pytest.approx(other.quality.model_errors, rel=0.2)
    name = next(iter(one.templates.alternatives))
    ours, mirrored = (
        each.templates.alternatives[name].probabilities - each.templates.probabilities
        for each in (one, other)
    )
    assert np.corrcoef(ours.ravel(), mirrored[..., ::-1].ravel())[0, 1] > 0.95


def test_alternatives_are_stored_and_checked(rise):
    templates = fit(*rise[:2]).templates
    loaded = Templates.from_dict(templates.to_dict())
    assert list(loaded.alternatives) == list(templates.alternatives)
    for name, alternative in templates.alternatives.items():
        assert loaded.alternatives[name].yields == pytest.approx(alternative.yields, rel=1e-3)
    for key, damaged in (("shifts", np.zeros((1, 1))), ("aspects", templates.model_changes["aspects"] + 99)):
        with pytest.raises(TemplateError, match="damaged"):
            replace(templates, model_changes={**templates.model_changes, key: damaged})


def test_a_table_is_taken_as_given(toy):
    species = {name: Species(histogram=toy.histogram(toy.shape(*peak))) for name, peak in toy.peaks.items()}
    result = fit(toy.drawn(toy.expected()), Model(species))
    assert not result.templates.alternatives and not result.quality.model_errors.any()


def test_it_can_be_switched_off(toy):
    result = fit(toy.drawn(toy.expected()), replace(MODEL, error_model=False))
    assert not result.templates.alternatives and result.summary()["yields"]["K"]["error_model"] is None
    assert "model" not in repr(result)


def test_an_absent_species_could_hide_near_its_place(detectors):
    """None are seen, but their plateau could lie where the kaons pass."""
    gas = replace(detectors["gas, Gaussian"], momentum=bh.axis.Regular(8, 0.3, 0.46))
    hadrons = gas.expected(2e5)[:, 1:].sum(1)
    spectrum = gas.histogram(np.random.default_rng(0).poisson(hadrons))
    found, without = (
        fit(spectrum, replace(gas.model(), prior_scale={"open_absent": scale, "abundance": 1e3})).quality
        for scale in (1, 1e-6)
    )
    assert "e" in found.absent
    assert np.sqrt(found.model_errors[0] ** 2 - without.model_errors[0] ** 2) > found.total_errors[0]
