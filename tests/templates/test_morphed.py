"""Lines from tables, and mismatch, against formulas and finite differences."""

import numpy as np
import pytest
from scipy import stats

from idfit.templates.components import Component, relinked
from idfit.templates.line_shapes.forms import Gaussian
from idfit.templates.line_shapes.lines import Continuum, Flank, Peak
from idfit.templates.line_shapes.mismatch import Mismatch
from idfit.templates.line_shapes.morphed import Morphed, TableNoise
from idfit.templates.line_shapes.shape import Shape

GRID, EDGES, ONE = np.linspace(0, 100, 401), np.linspace(10.3, 90.3, 58), np.array([0])
TABLE = np.diff(0.8 * stats.norm.cdf(GRID, 60, 4) + 0.2 * stats.norm.cdf(GRID, 30, 1.5))[None] + 1e-12
LINE = Morphed((1, 2, 3), TABLE, 0.0, 0.25, np.array([60.0]))


def assert_derivatives(component, quantities, edges):
    slopes = component.evaluate(quantities, ONE, edges, True)[0]
    assert slopes[0] == pytest.approx(component.evaluate(quantities, ONE, edges, False)[0, 0], abs=1e-14)
    for slope, step in zip(slopes[1:], 1e-5 * np.eye(quantities.shape[1])[component.slots], strict=True):
        up, down = (component.evaluate(quantities + side * step, ONE, edges, False)[0, 0] for side in (1, -1))
        assert slope == pytest.approx((up - down) / 2e-5, abs=2e-5 * np.abs(slope).max())


@pytest.mark.parametrize(("shift", "stretch", "variance"), [(0, 1, 0), (2.1, 1.1, 0), (-3.3, 0.9, 7)])
def test_a_table_is_smeared_stretched_and_shifted(shift, stretch, variance):
    peaks = [
        stats.norm(60 + shift + stretch * (m - 60), stretch * np.hypot(w, variance**0.5))
        for m, w in ((60, 4), (30, 1.5))
    ]
    found = LINE.evaluate(np.array([[shift, stretch, variance]], float), ONE, EDGES, False)[0, 0]
    assert found == pytest.approx(np.diff(0.8 * peaks[0].cdf(EDGES) + 0.2 * peaks[1].cdf(EDGES)), abs=3e-5)


@pytest.mark.parametrize("values", [(0.4, 1.05, 2.0), (25.0, 0.8, 300.0)])
def test_its_derivatives(values):
    assert_derivatives(Component("a", 0, (LINE,)), np.array([[1.0, *values]]), [EDGES])


def test_mismatch_moves_a_share_under_other_lines_with_the_right_derivatives():
    pion, proton = (Peak(slots, Shape(Gaussian()), np.ones(1)) for slots in ((1, 2), (3, 4)))
    lines = (pion, proton, Flank((1, 2, 5, 15), 1), Flank((1, 2, 5, 15), -1), Continuum())
    mismatch = Mismatch(1, 6, lines, (7, 8, 9, 10, 11), ("pi", "p"))
    both = Component("p", 0, (Peak((12, 13), Shape(Gaussian()), np.ones(1)), proton), 14, mismatch=mismatch)
    quantities = np.array([[1, 30, 2, 70, 3, 4, 0.2, 1, 0.5, 0.3, 0.1, 0.1, 50, 5, 0.25, 0.3]])
    assert_derivatives(both, quantities, [EDGES[::4], EDGES])
    quantities[0, 9:12] = 0
    second = both.evaluate(quantities, ONE, [EDGES, EDGES], False).reshape(57, 58).sum(0)[:-1]
    wrong = 0.2 / 1.5
    below = wrong * stats.norm.cdf(EDGES, 30, 2) + (1 - wrong) * stats.norm.cdf(EDGES, 70, 3)
    assert second == pytest.approx(0.75 * np.diff(below), abs=1e-8)


def test_mismatched_tracks_follow_a_new_line_of_their_host():
    old, new = (Peak((1, 2), Shape(Gaussian()), np.ones(1)) for _ in range(2))
    proton = Component("p", 3, (old,), mismatch=Mismatch(0, 4, (old, Continuum()), (5, 6), ("pi",)))
    lines = relinked([Component("pi", 0, (new,)), proton])[1].mismatch.lines
    assert lines[0] is new and isinstance(lines[1], Continuum)


def test_the_noise_is_that_of_counting_and_independent_between_cells():
    cells, x = np.arange(40), GRID[1:]
    changes = TableNoise("K", np.full(40, 500.0), 1.0).changes(np.repeat(TABLE, 40, axis=0), cells)
    variance, means = (TABLE @ x**2 - (TABLE @ x) ** 2)[0] / 500, np.einsum("cbd,b->cd", changes, x)
    assert np.abs(changes.sum(1)).max() < 1e-6
    assert np.mean(means**2) == pytest.approx(variance, rel=0.07)
    assert np.mean(means.sum(0) ** 2) == pytest.approx(40 * variance, rel=0.4)
