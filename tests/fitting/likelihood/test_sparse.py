"""A composition that bends sharply in momentum, spread over few or over many rows of cells."""

import boost_histogram as bh
import numpy as np
import pytest
from scipy.sparse import csr_array

from idfit.fitting import Model, fit
from idfit.fitting.likelihood import nll
from idfit.templates.particles import bethe_bloch, particle

TRACKS = {"pi": 240_000, "K": 40_000, "p": 60_000}


def fitted(rows, tilt=0.0):
    """`tilt` makes the kaons' and protons' spectra harder from row to row."""
    rng = np.random.default_rng(0)
    spectrum = bh.Histogram(
        bh.axis.Regular(20, 0.4, 1.2, metadata="p"),
        bh.axis.Regular(rows, 0, 1, metadata="eta"),
        bh.axis.Regular(150, 25, 250, metadata="dEdx"),
    )
    for name, size in TRACKS.items():
        mass, eta = particle(name)[0], rng.random(size)
        p = 0.4 + 0.8 * rng.beta(1.2 + tilt * eta * (name != "pi"), 2.2 - mass, size)
        spectrum.fill(p, eta, 50 * bethe_bloch(p / mass) * rng.normal(1, 0.065, size))
    result = fit(spectrum, Model(list(TRACKS), law="bethe-bloch"))
    misses = result.quality.yields.sum(0) - list(TRACKS.values())
    assert result.valid and np.all(np.abs(misses) < 3 * result.quality.total_errors)
    return result


def test_sparse_rows_give_what_their_sum_gives():
    whole, sparse = fitted(1).quality, fitted(30).quality
    assert (sparse.yields.sum(0) - whole.yields.sum(0)) / whole.total_errors == pytest.approx(0, abs=0.5)
    assert sparse.total_errors == pytest.approx(whole.total_errors, rel=0.15)


def test_gradients_reach_the_parameters_in_blocks_of_cells(monkeypatch):
    response, rng = fitted(2).response, np.random.default_rng(0)
    problem, state = response.problem, response.state
    by_slot, factors = rng.normal(size=(*state.gradient.shape, 3)), rng.normal(size=(40, 2))
    jacobian = csr_array(state.jacobian(problem.layout)[::-1], (state.gradient.size, len(state.values)))
    expected = [jacobian.T @ (by_slot * factor[:, None, None]).reshape(-1, 3) for factor in factors.T]
    monkeypatch.setattr(nll, "_PULLED_NUMBERS", 7 * by_slot[0].size * 2)  # Seven of the 40 cells.
    assert nll.to_parameters(problem, state, by_slot, factors) == pytest.approx(np.hstack(expected))


def test_rows_that_differ_are_let_differ():
    result = fitted(4, tilt=2.0)
    protons = result.quality.yields[:, 2].reshape(20, 4)
    # The mean of a beta distribution, at the centre of each row.
    a = 1.2 + 2.0 * np.array([1, 3, 5, 7]) / 8
    mean = result.templates.cells[0].centers @ protons / protons.sum(0)
    assert mean == pytest.approx(0.4 + 0.8 * a / (a + 2.2 - 0.938), abs=0.006)
    assert result.quality.chi2.sum() < 1.1 * result.quality.ndf.sum()
