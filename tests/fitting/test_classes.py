"""Classes that share the curve and the shape."""

from dataclasses import replace

import boost_histogram as bh
import numpy as np
import pytest
from scipy import special

from idfit.fitting import Model, classes, fit
from idfit.fitting.classes import fit_classes, joint_replicas
from idfit.fitting.likelihood import hyperparameters, nll
from idfit.fitting.optimize import fisher_scoring
from idfit.fitting.uncertainty.propagation import Response
from idfit.templates.particles import bethe_bloch, particle

MOMENTUM, SIGNAL = bh.axis.Regular(18, 0.5, 1.4, metadata="p"), bh.axis.Regular(150, 25, 225, metadata="x")
MODEL = Model(["pi", "K", "p"], law="bethe-bloch", error_model=False)


def drawn(seed, tracks, gain=1.0, width=0.065, protons=0.1, skew=0.0, empty=0):
    """A class's spectrum, and its true yields."""
    p = MOMENTUM.centers[:, None] + 0.05 * np.linspace(-0.45, 0.45, 10)
    parts = []
    for name, share in {"pi": 0.85 - protons, "K": 0.15, "p": protons}.items():
        mass = particle(name)[0]
        weight = p**2 * np.exp(-np.hypot(p, mass) / 0.3)
        z = (SIGNAL.edges / (50 * gain * bethe_bloch(p / mass)[..., None] ** 1.1) - 1) / width
        shape = np.diff(special.ndtr(z) - 2 * special.owens_t(z, skew)).clip(0)
        parts.append(tracks * share * np.einsum("cs,csb->cb", weight / weight.sum(), shape))
    spectrum = bh.Histogram(MOMENTUM, SIGNAL)
    parts = np.array(parts) * (np.arange(18) < 18 - empty)[:, None]
    spectrum[...] = np.random.default_rng(seed).poisson(parts.sum(0))
    return spectrum, np.sum(parts, axis=(1, 2))


def jointly(samples, *start):
    found = fit_classes({str(i): spectrum for i, (spectrum, _) in enumerate(samples)}, MODEL, *start)
    for result, (_, truth) in zip(found.fits, samples, strict=True):
        quality = result.quality
        assert result.valid and result.solution.problem.borrowed is not None
        assert (np.abs(quality.yields.sum(0) - truth) < 3.5 * quality.total_errors).all()
        assert quality.chi2.sum() < quality.ndf.sum() + 4 * np.sqrt(2 * quality.ndf.sum())
    return found


@pytest.fixture(scope="module")
def centralities():
    return jointly(
        [drawn(0, 4e6, 1.04, 0.072, 0.15), drawn(1, 2e6, 1.02, 0.068), drawn(2, 5e4, protons=0.05, empty=1)]
    )


def test_a_peripheral_class_borrows_and_keeps_its_gain_and_width(centralities):
    central, _, peripheral = (result.quality for result in centralities.fits)
    assert central.peaks[5, 0, 0] / peripheral.peaks[5, 0, 0] == pytest.approx(1.04, abs=0.003)
    assert central.widths[5, 0, 0] / peripheral.widths[5, 0, 0] == pytest.approx(1.04 * 72 / 65, rel=0.02)
    alone = fit(centralities.fits[2].spectrum, MODEL).quality
    assert peripheral.total_errors[1] < 0.8 * alone.total_errors[1]


def test_replicas_hold_what_is_borrowed(centralities):
    rng = np.random.default_rng(0)
    parts = [rng.multinomial(f.counts.astype(int), np.full(50, 0.02)) for f in centralities.fits]
    every = joint_replicas(centralities, lambda i: parts[i].transpose(2, 0, 1))
    moves = []
    for result, shifts in zip(centralities.fits, every, strict=True):

        def seen(row, result=result):
            """The kaons' yield, and the pions' skew, which a peripheral class knows from the others."""
            moved = result.templates.moved(0.1 * row)
            return moved.yields[:, 1].sum(), moved.quantities[0, moved.components[0].lines[0].slots[2]]

        nominal = seen(0 * shifts.subsamples[0])
        left_out = np.array([seen(row) for row in shifts.subsamples])
        others = np.array([seen(row) for row in shifts.independent.values()]) - nominal
        errors = 10 * np.sqrt(49 * left_out.var(0) + (others**2).sum(0))
        assert errors[0] == pytest.approx(result.quality.total_errors[1], rel=0.3)
        moves.append(left_out[:, 1])
    assert np.corrcoef(moves)[0, 2] > 0.7


def test_each_class_ends_at_its_minimum_with_the_information_of_that_point(centralities):
    for result in centralities.fits:
        problem, state = result.solution.problem, result.response.state
        fresh = nll.evaluate(problem, state.values, errors=True)
        np.testing.assert_allclose(state.curvature, fresh.curvature, rtol=1e-12)
        exact = fisher_scoring.minimise(problem, state.values, tolerance=1e-6).state
        assert nll.objective(problem, fresh) - nll.objective(problem, exact) < 0.05


def test_errors_never_come_from_the_curvature_that_guards_the_steps():
    (spectrum := drawn(0, 2e4)[0]).view()[3, 5] += 3
    problem, values = (solution := fit(spectrum, MODEL).solution).problem, solution.minimum.values
    guarded, expected = (nll.evaluate(problem, values, errors=errors) for errors in (False, True))
    assert not np.allclose(guarded.curvature, expected.curvature)
    np.testing.assert_allclose(Response.at(problem, guarded).state.curvature, expected.curvature)


def test_a_tuning_hands_on_the_estimated_sizes_and_no_others(centralities):
    tuning, problem = centralities.tuning, centralities.fits[0].solution.problem
    parameters = replace(problem.parameters, sigma=3 * problem.parameters.default_sigma)
    found = tuning.applied(replace(problem, parameters=parameters)).parameters.sigma
    assert np.array_equal(found, np.where(parameters.family.astype(bool), tuning.sigma, parameters.sigma))


def test_classes_that_resume_an_earlier_fit_end_alike_in_fewer_steps(centralities, monkeypatch):
    rng, cut, steps, step = np.random.default_rng(0), [], [], fisher_scoring._step
    for result in centralities.fits:
        cut.append((spectrum := result.spectrum.copy(), 0.95 * result.quality.yields.sum(0)))
        spectrum[...] = rng.binomial(spectrum.values().astype(int), 0.95)
    monkeypatch.setattr(fisher_scoring, "_step", lambda *given: steps.append(given[0]) or step(*given))
    starts = {
        name: result.templates for name, result in zip(centralities.names, centralities.fits, strict=True)
    }
    afresh = jointly(cut)
    counts = [sum(problem.borrowed is not None for problem in steps)]
    for tuning in (None, centralities.tuning):
        steps.clear()
        resumed = jointly(cut, starts, tuning)
        counts += [sum(problem.borrowed is not None for problem in steps), len(steps)]
        for ours, theirs in zip(resumed.fits, afresh.fits, strict=True):
            miss = (ours.quality.yields - theirs.quality.yields).sum(0) / theirs.quality.total_errors
            assert np.abs(miss).max() < 0.2
            np.testing.assert_allclose(ours.quality.total_errors, theirs.quality.total_errors, rtol=0.05)
    assert counts[3] < 0.7 * min(counts[:2]) and counts[4] - counts[3] < counts[2] - counts[1]


def test_rough_errors_leave_the_fit_and_the_errors_of_the_yields_alone(centralities, monkeypatch):
    monkeypatch.setattr(classes, "_WORTH_DRAWS", 0)
    spectra = {
        name: result.spectrum for name, result in zip(centralities.names, centralities.fits, strict=True)
    }
    for rough, exact in zip(fit_classes(spectra, MODEL, rough=True).fits, centralities.fits, strict=True):
        assert np.array_equal(rough.templates.parameters, exact.templates.parameters)
        assert rough.warnings == exact.warnings and len(rough.templates.deviations) == 32
        np.testing.assert_allclose(rough.quality.total_errors, exact.quality.total_errors, rtol=1e-9)
        assert rough.quality.ndf.sum() == pytest.approx(exact.quality.ndf.sum(), abs=8)
        ratios = rough.quality.width_errors / exact.quality.width_errors
        assert 0.85 < np.nanmedian(ratios) < 1.15 and np.nanstd(ratios) > 0.01


def test_sizes_on_a_kept_factorisation_are_those_on_fresh_ones():
    solution = fit(drawn(0, 2e5)[0], MODEL).solution
    problem, state, default = (
        solution.problem,
        solution.minimum.state,
        solution.problem.parameters.default_sigma,
    )
    singly = problem = replace(problem, parameters=replace(problem.parameters, sigma=default))
    for _ in range(6):
        singly = hyperparameters.with_sizes(singly, state, default, 1)
    together = hyperparameters.with_sizes(problem, state, default, 6)
    np.testing.assert_allclose(together.parameters.sigma, singly.parameters.sigma, rtol=0.05)
    assert (together.parameters.sigma < 0.3 * default).any()


def test_classes_whose_shapes_differ_are_let_differ(centralities):
    found = jointly([drawn(3, 2e6, 0.95, 0.085, skew=1.5), drawn(4, 2e6)])
    assert found.joint.spread > 5 * centralities.joint.spread


def test_joining_empty_bins_keeps_the_likelihood_and_its_gradient(monkeypatch):
    narrow, wide = drawn(0, 2e4)[0], bh.Histogram(MOMENTUM, bh.axis.Regular(600, 25, 825, metadata="x"))
    wide.view()[:, :150], wide.view()[3, 400] = narrow.view(), 1
    solution = fit(wide, MODEL).solution
    problem, values = solution.problem, solution.minimum.values
    assert len(problem.bins(problem.channels[0], problem.filled).first) < 250
    joined = nll.evaluate(problem, values)
    monkeypatch.setattr(nll, "_BINS_WORTH_JOINING", 1000)
    whole = nll.evaluate(problem, values)
    np.testing.assert_allclose(joined.loss, whole.loss, rtol=1e-7)
    np.testing.assert_allclose(joined.gradient, whole.gradient, rtol=1e-5, atol=1e-6)
    np.testing.assert_allclose(*(np.einsum("cii->i", s.curvature) for s in (joined, whole)), rtol=0.01)


def test_minos_and_contours_of_one_class(centralities):
    result = centralities.fits[1]
    value, error = result.quality.parameters["resolution"]
    minuit = result.profile(["resolution", "scale"]).minos("resolution")
    interval = minuit.merrors["resolution"]
    assert interval.is_valid
    assert (interval.lower, interval.upper) == pytest.approx((-error, error), rel=0.15)
    contour = minuit.mncontour("resolution", "scale", cl=0.3935, size=6)
    assert np.abs(contour[:, 0] - value).max() == pytest.approx(error, rel=0.15)
    assert result.minuit.valid and "scale" in result.minuit.parameters
