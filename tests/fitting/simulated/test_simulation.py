"""Shapes from a simulation that misses the data."""

import boost_histogram as bh
import numpy as np
import pytest
from scipy import stats

from idfit.fitting import FitError, Model, Signal, Species, fit
from idfit.fitting.simulated.ridge import find_ridge
from idfit.fitting.simulated.rows import Rows
from idfit.fitting.simulated.smoothing import smooth
from idfit.templates import Templates

CELLS, AXIS = bh.axis.Regular(12, 0.5, 1.5, metadata="p"), bh.axis.Regular(90, -0.3, 1.5, metadata="m2")
TRACKS = {"pi": 3e4, "K": 5e3, "p": 1e4}


def shapes(edges=AXIS.edges, gain=1.0, shift=0.0, smearing=0.0):
    """m², with a fifth of every species under the pions' peak."""
    p, x = CELLS.centers[:, None], (edges - shift) / gain

    def peak(square):
        return np.diff(stats.norm.cdf(x, square, np.hypot(0.04 * p * np.sqrt(p**2 + square), smearing)))

    return {
        name: 0.8 * peak(m2) + 0.2 * peak(0.02) for name, m2 in zip(TRACKS, (0.02, 0.24, 0.88), strict=True)
    }


def histogram(counts, *axes):
    made = bh.Histogram(*axes, storage=bh.storage.Weight())
    made[...] = np.stack([counts, counts], axis=-1)
    return made


def spectrum(**change):
    return histogram(sum(TRACKS[name] * shares for name, shares in shapes(**change).items()), CELLS, AXIS)


@pytest.fixture(scope="module")
def simulation():
    """On other bins than the data's, and over a wider range."""
    axis, rng = bh.axis.Regular(333, -0.6, 2.1), np.random.default_rng(0)
    return {name: histogram(rng.poisson(2e4 * s), CELLS, axis) for name, s in shapes(axis.edges).items()}


@pytest.fixture(scope="module")
def adjusted(simulation):
    model = Model({name: Species(simulation=made) for name, made in simulation.items()})
    return fit(spectrum(gain=1.06, shift=-0.07, smearing=0.03), model)


def test_gain_shift_and_smearing_are_found_and_the_yields_right(adjusted):
    quality = adjusted.quality
    assert adjusted.valid and not adjusted.warnings
    assert (
        np.abs(quality.yields.sum(0) - 12 * np.array([*TRACKS.values()])) < 3 * quality.total_errors
    ).all()
    assert (quality.total_errors < 0.02 * quality.yields.sum(0)).all()
    assert quality.parameters["simulation.gain"][0] == pytest.approx(0.06, abs=0.01)
    true = np.stack(list(shapes(gain=1.06, shift=-0.07, smearing=0.03).values()), axis=1)
    assert np.abs(adjusted.templates.probabilities - true).sum(-1).mean() < 0.03


def test_without_adjustment_the_same_data_are_a_misfit(simulation):
    model = Model({name: Species(simulation=made, adjust=()) for name, made in simulation.items()})
    assert any("does not describe" in text for text in fit(spectrum(shift=0.03), model).warnings)
    assert not fit(spectrum(), model).warnings


def test_a_file_keeps_the_shapes_and_their_noise(adjusted, tmp_path):
    adjusted.templates.save(tmp_path / "t.json")
    loaded, row = Templates.load(tmp_path / "t.json"), adjusted.templates.deviations[-1]
    assert loaded.probabilities == pytest.approx(adjusted.templates.probabilities, abs=1e-12)
    assert loaded.moved(row).probabilities == pytest.approx(
        adjusted.templates.moved(row).probabilities, abs=1e-9
    )
    only_noise = np.where([".noise." in name for name in loaded.names], row, 0)
    assert np.abs(loaded.moved(only_noise).probabilities - loaded.probabilities).max() > 1e-4


def test_smoothing_removes_most_noise_also_from_mirrored_rows_and_follows_a_large_sample():
    cells = (bh.axis.Regular(40, 0.3, 1.5, metadata="p"), bh.axis.IntCategory([-1, 1], metadata="sign"))
    edges, rng, rows = np.linspace(-300, 300, 401), np.random.default_rng(1), Rows.of(cells, Model(["K"]))
    mean = 45 * (1 + (0.49 / cells[0].centers[:, None]) ** 2)
    positive = np.diff(stats.lognorm.cdf(edges, 0.08, scale=mean))
    true = np.stack([positive[:, ::-1], positive], axis=1).reshape(80, -1)
    counts = rng.poisson(100 * true).astype(float)
    raw, smoothed = (
        np.abs(t - true).sum(1).mean() for t in (counts / 100, smooth(edges, counts, rows).table)
    )
    assert smoothed < raw / 4
    true[17] = np.roll(true[17], 3) * (1 + 0.1 * np.cos(np.arange(400)))
    true /= true.sum(1, keepdims=True)
    assert np.abs(smooth(edges, 1e8 * true, rows).table - true).sum(1).max() < 3e-3


def test_one_simulation_for_all_cells_on_uneven_bins_beside_a_formula(toy):
    axis, cells = bh.axis.Variable(np.geomspace(15, 130, 120)), bh.axis.IntCategory([-1, 1], metadata="sign")
    species = {
        "pi": Species(50),
        "K": Species(simulation=histogram(1e6 * np.diff(stats.norm.cdf(axis.edges, 67, 4.2)), axis)),
        "p": Species(78),
    }
    result = fit(toy.exact(np.tile(toy.expected(), (2, 1)), cells), Model(species))
    assert result.valid
    assert (np.abs(result.quality.yields.sum(0) - [12e4, 8e4, 16e4]) < result.quality.total_errors).all()
    assert result.quality.peaks[0, 1, 0] == pytest.approx(68, abs=0.2)


def test_two_signals_are_adjusted_each_on_its_own():
    axes, rng = (bh.axis.Regular(30, -4, 6), bh.axis.Regular(30, -4, 7)), np.random.default_rng(2)

    def tracks(size, x, y):
        return bh.Histogram(*axes).fill(
            rng.normal(x, 1, size), np.where(rng.random(size) < 0.3, 99, rng.normal(y, 1, size))
        )

    species = {"a": Species(simulation=tracks(10**5, 0, 0)), "b": Species(simulation=tracks(10**5, 1.5, 3))}
    data = bh.Histogram(*axes)
    data[...] = tracks(80_000, 0.3, -0.4).values(flow=True) + tracks(20_000, 1.8, 2.6).values(flow=True)
    quality = fit(data, Model(species, second=Signal())).quality
    assert abs(quality.yields[0, 1] - 20_000) < 3 * quality.total_errors[1] < 2000
    assert quality.peaks[0] == pytest.approx(np.array([[0.3, -0.4], [1.8, 2.6]]), abs=0.06)


def test_cells_beyond_the_simulation_and_a_far_simulation_are_named(simulation):
    counts = simulation["K"].values() * (CELLS.centers < 1.25)[:, None]
    short = simulation | {"K": histogram(counts, *simulation["K"].axes)}
    result = fit(
        spectrum(), Model({name: Species(simulation=made, adjust=()) for name, made in short.items()})
    )
    assert any("shape of K has next to no tracks in 3 cells within 1.25 < p" in w for w in result.warnings)
    far = fit(
        spectrum(shift=0.17), Model({name: Species(simulation=made) for name, made in simulation.items()})
    )
    assert any("simulation of pi is far from the data" in text for text in far.warnings)


def test_species_that_only_the_adjustment_could_separate_are_named(toy):
    species = {
        name: Species(simulation=toy.exact(1e6 * toy.shape(mean, 4)))
        for name, mean in (("e", 48), ("pi", 50))
    }
    result = fit(toy.exact(2e4 * toy.shape(48, 4) + 1e5 * toy.shape(50, 4)), Model(species))
    assert any("lies under the peak of" in text for text in result.warnings)


@pytest.mark.parametrize(
    ("made", "message"),
    [
        (histogram(np.ones(50), bh.axis.Regular(50, 0, 1)), "covers the signal from 0 to 1.*same unit"),
        (histogram(np.zeros(90), AXIS), "simulation of K is empty"),
        (histogram(np.full(90, 0.1), AXIS), "too small, with 9 tracks"),
        (bh.Histogram(AXIS).fill(AXIS.centers, weight=0.3), "has no variances"),
        (histogram(np.ones((5, 90)), bh.axis.Regular(5, 0.5, 1.5), AXIS), "simulation of K has no bin edge"),
        (True, "must be a boost-histogram"),
    ],
)
def test_bad_simulations_are_refused(made, message):
    with pytest.raises(FitError, match=message):
        fit(spectrum(), Model({"K": Species(simulation=made)}))


def test_a_flat_ridge_over_many_cells_is_found_and_does_not_hang_on_rounding():
    cells, edges = bh.axis.Regular(200, 0, 1, metadata="p"), np.linspace(20, 120, 101)
    counts = np.random.default_rng(0).poisson(1500 * np.diff(stats.norm.cdf(edges, 50, 4)), (200, 100))
    rows = Rows.of((cells,), Model(["pi"]))
    one, other = (find_ridge(edges, counts * factor, rows) for factor in (1.0, 1 + 1e-12))
    assert one.centre == pytest.approx(other.centre, abs=1e-4)
    assert np.abs(one.centre - 50).mean() < 0.2 * 4 / np.sqrt(1500)
