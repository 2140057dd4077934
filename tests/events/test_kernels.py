"""The compiled loops against plain NumPy."""

from copy import copy

import awkward as ak
import boost_histogram as bh
import numpy as np
import pytest
from scipy import stats

from idfit.events import Binning, Source, read
from idfit.events.binning import edges_of
from idfit.events.reading.binned_batch import spread
from idfit.events.tables.frame import Runs

AXES = {
    "regular": bh.axis.Regular(170, -0.3, 1.4),
    "thirds": bh.axis.Regular(3000, 0, 1),
    "far from zero": bh.axis.Regular(100, 1e9, 1e9 + 1),
    "logarithmic": bh.axis.Regular(40, 0.1, 10, transform=bh.axis.transform.log),
    "nearly even": bh.axis.Variable([0, 1.2, 1.9, 3, 4.3, 5]),
    "open": bh.axis.Variable([-np.inf, 0, 1, 10, np.inf]),
    "fine": bh.axis.Regular(30_000, -7.1, 0.3),
    "many uneven": bh.axis.Variable(np.linspace(0.1, 3, 60) ** 3),
    "one bin": bh.axis.Variable([2, 3]),
}


@pytest.mark.parametrize("kind", [np.float32, np.float64])
@pytest.mark.parametrize("name", AXES)
def test_bins_equal_searchsorted(name, kind):
    axis = copy(AXES[name])
    axis.metadata = "x"
    edges = edges_of(axis)
    finite = edges[np.isfinite(edges)].astype(kind)
    random = np.random.default_rng(0).uniform(finite[0] - 1.0, finite[-1] + 1.0, 5000).astype(kind)
    near = finite + np.arange(-3, 4, dtype=kind)[:, None] * np.spacing(finite)
    x = np.concatenate([near.ravel(), np.nextafter(finite, -np.inf), np.nextafter(finite, np.inf), random])
    (chunk,) = read(Source.from_arrays({"x": x}), Binning((axis,)))
    expected = np.searchsorted(edges, x.astype(float), "right") - 1
    inside = (expected >= 0) & (expected < axis.size)
    assert np.array_equal(np.diff(chunk.offsets), inside)
    assert np.array_equal(chunk.code, expected[inside])


@pytest.mark.parametrize("size", [1, 2047, 2048, 2049, 4096, 20_000])
def test_selection_equals_a_mask(size):
    rng = np.random.default_rng(size)
    offsets = np.sort(np.r_[0, 0, rng.integers(0, size + 1, size // 5), size, size])
    x, q, keep = rng.integers(0, 300, size), rng.choice([-1, 1], size), rng.random(size) < 0.6
    keep[0] = True
    arrays = {name: ak.unflatten(v, np.diff(offsets)) for name, v in {"x": x, "q": q, "keep": keep}.items()}
    signal = bh.axis.Regular(300, 0, 300, metadata="x")
    (chunk,) = read(Source.from_arrays(arrays), Binning((signal,), select="keep", count=f"q == {q[0]}"))
    assert np.array_equal(chunk.offsets, np.r_[0, np.cumsum(keep)][offsets])
    assert np.array_equal(chunk.code, x[keep])
    assert np.array_equal(chunk.label, (q == q[0])[keep])


@pytest.mark.parametrize("kind", ["u1", ">i2", ">u4", ">u8", "i8"])
def test_runs_equal_differences(kind):
    ids = np.random.default_rng(0).integers(0, 3, 1000).astype(kind)
    starts = np.r_[0, np.flatnonzero(ids[1:] != ids[:-1]) + 1]
    runs = Runs.of(ids)
    assert (runs.offsets.tolist(), runs.ids.tolist()) == ([*starts, 1000], ids[starts].tolist())


@pytest.mark.parametrize("step", [1, 100, 3564, 2**32])
def test_subsamples_are_even_and_independent_between_seeds(step):
    ids = np.arange(50_000, dtype=np.uint64) * np.uint64(step)
    pairs = spread(ids, 10, 0, 0) * 10 + spread(ids, 10, 1, 0)
    assert 1e-4 < stats.chisquare(np.bincount(pairs, minlength=100)).pvalue < 1 - 1e-4
