"""Work that is shared or done early, for speed, changes no result."""

import logging
from dataclasses import replace

import numpy as np
import pytest

from idfit.checks.census import CensusPass
from idfit.events import read, spectrum
from idfit.fitting import FitError, classes
from idfit.fitting.likelihood.nll import evaluate
from idfit.moments import reconstruction
from idfit.moments.solver import sums
from idfit.moments.weights import variation
from idfit.moments.weights.shares import Shares
from idfit.pipeline.plan import load_job, make_plan
from idfit.pipeline.samples import read_sample
from idfit.pipeline.stages import fit
from idfit.pipeline.stages.checks import EventChecks
from idfit.pipeline.stages.moments import solve_moments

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
    return plan, read_sample(plan.job, plan.source, plan.binning)


@pytest.fixture(scope="module")
def fitted(settings, tracks):
    plan, sample = prepared(settings, tracks)
    return plan, sample, fit.fit_tracks(plan, sample)


@pytest.mark.parametrize(("threads", "rows", "by_cell"), [(1, 0, True), (3, 10**9, True), (2, 0, False)])
def test_the_census_is_the_same_when_it_rides_on_the_sums(fitted, monkeypatch, threads, rows, by_cell):
    monkeypatch.setenv("IDFIT_THREADS", str(threads))
    monkeypatch.setattr(reconstruction, "_CACHED_ROWS", rows)
    monkeypatch.setattr(sums, "_SLICE_NUMBERS", 1)
    plan, sample, fits = fitted
    census, chunks = EventChecks(plan, fits).census_pass, list(sample.tracks) * 2
    table = reconstruction.identity_table(list(fits.sets.values()))
    summation = sums.Summation(plan.requests[0], table, census.cells, plan.set_of_class, by_cell)
    (found, riding), expected, alone = census.joined_to(summation)(chunks), summation(chunks), census(chunks)

    for name in ("series", "shift", "by_cell", "w_sample"):
        np.testing.assert_allclose(getattr(found, name), getattr(expected, name), rtol=1e-12, atol=1e-9)
    assert alone.spectra.sum() == 2 * sample.tally.tracks_kept and np.array_equal(
        riding.spectra, alone.spectra
    )
    np.testing.assert_allclose(riding.gain, alone.gain, rtol=1e-9, atol=1e-12)
    np.testing.assert_allclose(riding.runs.sums, alone.runs.sums, rtol=1e-9, atol=1e-12)
    assert alone.runs.sums[:, 0].tolist() == [
        2 * np.count_nonzero(np.arange(1000 * run, 1000 * run + 1000) % 24 // 12 == wide)
        for run, wide in np.ndindex(6, 2)
    ]
    for name in ("keys", "counts"):
        assert np.array_equal(getattr(riding.multiplicities, name), getattr(alone.multiplicities, name))
    assert sorted(riding.multiplicities.named.tolist()) == sorted(alone.multiplicities.named.tolist())


def test_the_census_does_not_ride_on_other_weights_or_acceptances(fitted):
    plan, _, fits = fitted
    census, table = EventChecks(plan, fits).census_pass, reconstruction.identity_table([*fits.sets.values()])
    summation = sums.Summation(plan.requests[0], table, census.cells, plan.set_of_class)
    assert census.joined_to(summation)
    for change in (
        {"duals": np.ones(1)},
        {"table": table[::-1]},
        {"sets": plan.set_of_class[::-1]},
        {"request": replace(plan.requests[0], levels=2)},
    ):
        assert census.joined_to(replace(summation, **change)) is None
    own = replace(
        census.acceptances, weightings=(replace(census.acceptances.weightings[0], acceptance="p < 1"),)
    )
    assert replace(census, acceptances=own).joined_to(summation) is None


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
    monkeypatch.setattr(CensusPass, "__call__", None)  # It rides on the sums.
    results = []
    for rows in (0, 10**9):
        monkeypatch.setattr(reconstruction, "_CACHED_ROWS", rows)
        entries = toy.analyse(settings, tracks).classes
        results.append(np.array([(x.value, x.error) for entry in entries for x in entry.values.values()]))
    single, double = results
    assert 0 < np.abs((single - double) / double[:, 1:]).max() < 1e-4


@pytest.mark.parametrize("select", ["cent >= 0", "cent < 12"])
def test_fitting_the_sum_first_gives_the_same_fits(settings, tracks, monkeypatch, caplog, select):
    plan, sample = prepared(settings | {"input": {"event": "event", "select": select}}, tracks)
    found = []
    for threads in (2, 1):
        monkeypatch.setenv("IDFIT_THREADS", str(threads))
        caplog.clear()
        with caplog.at_level(logging.INFO, "idfit"):
            found.append([entry.templates.parameters for entry in fit.fit_tracks(plan, sample).fits.values()])
        assert ("Fitting the sum of the classes" in caplog.messages) == (threads == 2)
        assert select == "cent < 12" or sum(text.startswith("round 1:") for text in caplog.messages) == 1
    np.testing.assert_array_equal(*found)


def test_a_failed_fit_of_the_sum_counts_only_if_it_is_needed(settings, tracks, monkeypatch):
    def fail(*_):
        raise FitError("no bands")

    monkeypatch.setenv("IDFIT_THREADS", "2")
    monkeypatch.setattr(classes, "place_signals", fail)
    with pytest.raises(FitError, match="no bands"):
        fit.fit_tracks(*prepared(settings, tracks))
    one_class = settings | {"input": {"event": "event", "select": "cent < 12"}}
    assert fit.fit_tracks(*prepared(one_class, tracks)).valid


def test_rounded_identities_still_show_whole_cells(fitted):
    plan, _, fits = fitted
    chosen = replace(fits.sets[0], counts=fits.sets[0].counts * 10**6)
    observed = (chosen.identities() * chosen.counts[:, None]).sum(2)[None, None]
    whole = np.ones(observed.shape[1:3], bool)
    for factor, solved in ((1 + 5e-8, False), (1 - 1e-6, True)):
        assert Shares(chosen, observed * factor, whole, plan.columns).solved.tolist() == [solved]


@pytest.mark.parametrize("slopes", [0, 10**9])
@pytest.mark.parametrize(
    "windows", [{"a": "kind == 1", "b": "kind != 1"}, {"a": "kind == 2", "b": "kind == 0"}]
)
def test_windows_of_whole_cells_are_solved_apart_with_the_same_results(
    settings, tracks, monkeypatch, windows, slopes
):
    """Their sizes differ, a cell may be in none, and each has its own efficiency, by name or by cell."""
    monkeypatch.setattr(variation, "_BINS_WORTH_SLOPES", slopes)
    tracks = tracks | {"kind": np.digitize(tracks["eta"], [-0.4, 0.1])}
    lossy = {"efficiency": {"windows": {"a": {"value": 0.8, "sigma": 0.02}, "b": 0.6}}}
    settings = settings | {
        "cells": settings["cells"] | {"kind": {"values": [0, 1, 2]}},
        "windows": windows,
        "moments": {"order": 2, "subsamples": 10},
        "species": {name: section | lossy for name, section in settings["species"].items()},
    }
    settings["species"]["K"]["efficiency"] = "where(kind == 1, 0.9, 0.5)"
    plan, sample = prepared(settings, tracks)
    together = replace(plan, setup=replace(plan.setup, window_cells=None))
    sizes, fitted = [], fit.fit_tracks(plan, sample)
    monkeypatch.setattr(sums.Summation, "__call__", noting(sums.Summation.__call__, sizes))
    found, expected = (solve_moments(each, sample, fitted).classes for each in (plan, together))
    assert 2 * sizes[0] == sizes[1]
    for ours, theirs in zip(found, expected, strict=True):
        np.testing.assert_allclose(ours.w_matrix, theirs.w_matrix, atol=1e-10)
        for key, value in theirs.values.items():
            np.testing.assert_allclose(ours[key].replicas, value.replicas, atol=1e-6 * value.error)


def noting(call, sizes):
    def noted(*arguments):
        outcome = call(*arguments)
        sizes.append(outcome.by_cell.size)
        return outcome

    return noted
