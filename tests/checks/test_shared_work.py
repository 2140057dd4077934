"""Work that is shared or done early, for speed, changes no result."""

from dataclasses import replace

import numpy as np
import pytest

from idfit.events import read, spectrum
from idfit.fitting.likelihood.nll import evaluate
from idfit.moments import reconstruction
from idfit.moments.weights.shares import Shares
from idfit.pipeline.calibration import Calibration
from idfit.pipeline.job import load_job
from idfit.pipeline.plan import make_plan
from idfit.pipeline.samples import read_sample
from idfit.pipeline.stages import fit
from idfit.pipeline.stages.checks import EventChecks

EVENTS = 6000


@pytest.fixture(scope="module")
def tracks(toy):
    rng = np.random.default_rng(5)
    drawn = toy.draw(rng, toy.poisson(rng, EVENTS, pi=20, K=4, p=6))
    return drawn | {"cent": drawn["event"] % 24, "run": drawn["event"] // 1000}


@pytest.fixture(scope="module")
def settings(toy):
    narrow = {"cent": {"edges": [0, 12, 24], "narrow_width": 1}}
    moments = {"order": 3, "subsamples": 20, "select": "abs(eta) < 0.6"}
    model = {"law": "bethe-bloch", "error_model": False}
    return toy.config(
        EVENTS, classes=narrow, windows=toy.WINDOWS, moments=moments, model=model, checks={"run": "run"}
    ) | {"input": {"event": "event"}}


def prepared(settings, tracks):
    plan = make_plan(load_job(settings, tracks))
    return plan, read_sample(plan.source, plan.binning, plan.job.memory)


@pytest.fixture(scope="module")
def fitted(settings, tracks):
    plan, sample = prepared(settings, tracks)
    return plan, sample, fit.fit_tracks(plan.fit, sample, Calibration())


def test_the_census_counts_every_track_and_every_event_of_a_run(fitted):
    plan, sample, fits = fitted
    census = EventChecks(plan.checks, plan.moments, fits).census_pass(list(sample.tracks) * 2)
    assert census.spectra.sum() == 2 * sample.tally.tracks_kept
    assert census.runs.sums[:, 0].tolist() == [
        2 * np.count_nonzero(np.arange(1000 * run, 1000 * run + 1000) % 24 // 12 == wide)
        for run, wide in np.ndindex(6, 2)
    ]


def test_the_sum_of_the_classes_has_every_block_once(fitted, monkeypatch):
    monkeypatch.setenv("IDFIT_THREADS", "3")
    plan, _, fits = fitted
    tracks = read(plan.source, plan.binning, chunk_size=9000, memory=200_000)
    assert len(tracks.blocks) > 6
    assert np.array_equal(spectrum(tracks).values(), sum(entry.counts for entry in fits.fits.values()))


def test_a_state_that_borrows_a_curvature_has_its_own_slopes(fitted):
    response = fitted[2].fits[0].fit.response
    problem, state = response.problem, response.state
    before = state.jacobian(problem.layout)[2]
    moved = evaluate(problem, state.values * 1.001, like=state)
    expected = problem.layout.jacobian(moved.values, moved.quantities)[2]
    assert np.array_equal(moved.jacobian(problem.layout)[2], expected) and (before != expected).any()


def test_single_precision_identities_move_no_result(toy, settings, tracks, monkeypatch):
    settings = settings | {"moments": settings["moments"] | {"method": "pooled"}}
    results = []
    for rows in (0, 10**9):
        monkeypatch.setattr(reconstruction, "_CACHED_ROWS", rows)
        entries = toy.analyse(settings, tracks).classes
        results.append(np.array([(x.value, x.error) for entry in entries for x in entry.values.values()]))
    single, double = results
    assert 0 < np.abs((single - double) / double[:, 1:]).max() < 1e-4


def test_rounded_identities_still_show_whole_cells(fitted):
    plan, _, fits = fitted
    chosen = replace(fits.sets[0], counts=fits.sets[0].counts * 10**6)
    observed = (chosen.identities() * chosen.counts[:, None]).sum(2).T[None, None]
    whole = np.ones((1, len(chosen.counts)), bool)
    for factor, solved in ((1 + 5e-8, False), (1 - 1e-6, True)):
        assert Shares(chosen, observed * factor, whole, plan.moments.setup.columns).solved.tolist() == [
            solved
        ]
