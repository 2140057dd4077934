"""Each term of a fit's error, in a fit where that term is most of it."""

from dataclasses import replace

import boost_histogram as bh
import numpy as np
import pytest

from idfit.fitting import Model, Parameter, Species, fit, replicas

PARTS = 200
# The jackknife is good to 5% and the hundred draws to 7%.
WITHIN = 0.2


@pytest.fixture(scope="module")
def gas(detectors):
    """π, K and p, of which the first two cross."""
    return replace(
        detectors["gas, Gaussian"],
        shares={"pi": 10, "K": 1.6, "p": 1.2},
        momentum=bh.axis.Regular(16, 0.5, 1.3, metadata="p"),
        signal=bh.axis.Regular(80, 25, 225, metadata="x"),
    )


def fitted(detector, expected, rows=1):
    """A fit of the expected contents spread over rows of η, and its one-sigma shifts from two sources."""
    expected = np.repeat(expected[:, None, :] / rows, rows, axis=1)
    parts = np.random.default_rng(0).poisson(expected / PARTS, (PARTS, *expected.shape))
    spectrum = bh.Histogram(detector.momentum, bh.axis.Regular(rows, -1, 1, metadata="eta"), detector.signal)
    spectrum[...] = parts.sum(0)
    result = fit(spectrum, replace(detector.model(), shape="sinh-arcsinh"))
    shifts = replicas(result, parts.reshape(PARTS, -1, expected.shape[-1]))
    return result, shifts.subsamples * np.sqrt(1 - 1 / PARTS), list(shifts.independent.values())


def error_of(function, templates, shifts):
    changes = [
        function(templates.moved(1e-3 * shift).yields) - function(templates.yields) for shift in shifts
    ]
    return 1e3 * np.linalg.norm(changes, axis=0)


def totals(yields):
    return yields.sum(0)


def test_the_roughness_that_smoothing_removes_is_in_the_replicas(gas):
    result, from_data, independent = fitted(gas, gas.expected(1e5).sum(1))

    def roughness(shifts):
        third = error_of(lambda y: np.diff(np.log(y[:, 1] / y[:, 0]), 3), result.templates, shifts)
        return np.linalg.norm(third)

    whole = roughness(result.templates.deviations)
    assert roughness(from_data) < 0.6 * whole
    assert roughness([*from_data, *independent]) == pytest.approx(whole, rel=WITHIN)


def test_a_misfit_lowers_the_weight_of_the_data_and_is_in_the_replicas(gas):
    ripple = 1 + 0.02 * np.sin(2.0 * np.arange(gas.signal.size))
    result, from_data, independent = fitted(gas, gas.expected(1e8).sum(1) * ripple)
    assert result.summary()["data_weight"] < 0.1
    errors = result.quality.total_errors
    assert (error_of(totals, result.templates, from_data) < 0.4 * errors).all()
    assert error_of(totals, result.templates, [*from_data, *independent]) == pytest.approx(errors, rel=WITHIN)


def test_a_misfit_adds_no_error_to_peaks_that_stand_apart(gas):
    apart = replace(gas, momentum=bh.axis.Regular(8, 0.3, 0.5), signal=bh.axis.Regular(250, 25, 525))
    expected = apart.expected(1e8)
    expected[:, 0] *= 1 + 0.02 * np.sin(2.0 * np.arange(250))
    result = fit(
        apart.histogram(np.random.default_rng(0).poisson(expected.sum(1))),
        replace(apart.model(), shape="sinh-arcsinh"),
    )
    assert result.solution.problem.channels[0].allowance.sizes[:, 0].min() > 10
    poisson = np.sqrt(expected.sum((0, 2)))
    assert result.quality.total_errors == pytest.approx(poisson, rel=0.3)
    assert np.linalg.norm(result.quality.yield_errors[:, 0]) == pytest.approx(poisson[0], rel=0.3)


def test_a_good_fit_leaves_the_data_their_weight(gas):
    assert fitted(gas, gas.expected(1e5).sum(1))[0].summary()["data_weight"] == 1


def test_the_correlations_of_the_law_are_those_of_the_inverse_information(gas):
    result = fitted(gas, gas.expected(1e5).sum(1))[0]
    quality, names = result.quality, result.templates.names
    at = [names.index(name) for name in quality.correlated]
    covariance = result.response.factor.solve(np.eye(len(names))[:, at])[at]
    errors = np.sqrt(covariance.diagonal())
    assert len(at) > 2 and quality.correlation == pytest.approx(
        covariance / np.outer(errors, errors), abs=1e-6
    )


def test_rows_that_share_a_bend_do_not_average_it_out(gas):
    expected = gas.expected(1e6)
    expected[:, 1] *= np.exp(0.3 * np.sin(25 * gas.momentum.centers))[:, None]
    result, from_data, independent = fitted(gas, expected.sum(1), rows=8)
    error = result.quality.total_errors[1]
    assert error == pytest.approx(fitted(gas, expected.sum(1))[0].quality.total_errors[1], rel=0.3)
    for shifts in (result.templates.deviations, [*from_data, *independent]):
        assert error_of(totals, result.templates, shifts)[1] == pytest.approx(error, rel=WITHIN)


def test_errors_by_cell_are_those_of_the_deviations(toy):
    cells = bh.axis.Regular(3, 0, 3, metadata="eta")
    model = Model({"pi": Species(50), "K": Species(68, Parameter(4.5, all_cells=True)), "p": Species(78)})
    result = fit(toy.drawn(np.outer([1, 2, 4], toy.expected()), cells), model)
    templates, quality = result.templates, result.quality
    assert error_of(lambda y: y, templates, templates.deviations) == pytest.approx(quality.yield_errors, 1e-3)
    assert error_of(totals, templates, templates.deviations) == pytest.approx(quality.total_errors, 1e-3)
    errors = dict(zip(templates.names, np.linalg.norm(templates.deviations, axis=0), strict=True))
    assert quality.peak_errors[2, 1, 0] == pytest.approx(errors["K.mean[2]"])
    assert quality.width_errors[0, 2, 0] == pytest.approx(errors["p.width[0]"])


def test_an_absent_species_is_known_to_a_track_and_no_better(toy):
    far = Species(Parameter(110, fixed=True), Parameter(2, fixed=True))
    result = fit(toy.drawn(toy.expected(K=0, p=0)), Model({"pi": Species(50), "d": far}))
    assert result.quality.total_errors[1] == pytest.approx(1, abs=0.1)


def test_a_held_peak_brings_the_error_of_its_place(toy):
    spectrum = toy.drawn(toy.expected(K=150))
    held = fit(spectrum, Model({"pi": Species(50), "K": Species(68, 4.5), "p": Species(78)}))
    assert held.quality.held[0, 1]
    assert 0.2 * 4.5 < held.quality.peak_errors[0, 1, 0] <= 0.5 * 4.5


def test_the_noise_of_tables_is_in_every_error(toy):
    rng, fits = np.random.default_rng(0), []
    for seed in range(60):
        tables = {name: rng.poisson(2e4 * toy.shape(*peak)) for name, peak in toy.peaks.items()}
        model = Model({name: Species(histogram=toy.histogram(table)) for name, table in tables.items()})
        spectrum = toy.drawn(toy.expected() * 5, seed=seed)
        fits.append(fit(spectrum, model))
    scatter = pytest.approx(np.std([result.quality.yields[0, 1] for result in fits]), rel=3 / np.sqrt(120))
    result = fits[-1]
    assert result.quality.total_errors[1] == scatter
    assert result.quality.yield_errors[0, 1] == scatter
    assert result.quality.parameters["K.yield"][1] == scatter
    assert error_of(totals, result.templates, result.templates.deviations)[1] == scatter
    parts = np.stack([spectrum.values()[None] / 100] * 100)
    assert error_of(totals, result.templates, replicas(result, parts).independent.values())[1] == scatter
