"""The yields of selections in each cell, from exact sums of their identities."""

import boost_histogram as bh
import numpy as np
import pytest

from idfit.moments.method import POOLED
from idfit.moments.replica_layout import ReplicaLayout
from idfit.moments.request import Request
from idfit.moments.settings import Setup
from idfit.moments.solver.classes import Selections
from idfit.moments.weights.identities import TemplateSet
from idfit.templates import Templates


def test_nested_acceptances_get_their_yields_also_where_the_bands_cross(peaks):
    templates = peaks(cells=3, pi=0, K=[5, 3, 0])
    chosen = TemplateSet(templates, 1e5 * templates.probabilities.sum(axis=1))
    # Each ring has its own composition, which is the same in all cells.
    rings = np.array([[100, 300], [500, 50]])[:, None] * np.array([1.0, 2.0, 3.0])[:, None]
    by_cell = np.einsum("cpj,rcj->rcp", chosen.w_matrices, rings).reshape(1, 1, 2, 1, 3, 1, 2)
    request = Request(templates.species, 1, POOLED, levels=2, subsamples=2)
    selections = Selections(
        request, Setup(ReplicaLayout(2)), chosen, np.arange(1), by_cell.repeat(2, axis=1) / 2
    )
    assert selections.shares.nominal == pytest.approx(rings.cumsum(axis=0), rel=1e-3)
    assert (selections.shares.assumed > 0.2).all()


def selections_of(chosen, yields):
    """One selection with these yields, (cells, species), in two equal subsamples."""
    by_cell = np.einsum("cpj,cj->cp", chosen.w_matrices, yields).reshape(1, 1, 1, 1, len(yields), 1, 2)
    request = Request(chosen.templates.species, 1, POOLED, subsamples=2)
    return Selections(request, Setup(ReplicaLayout(2)), chosen, np.arange(1), by_cell.repeat(2, axis=1) / 2)


def test_the_yields_follow_a_change_of_the_response(peaks):
    templates = peaks(cells=3, pi=0, K=[5, 3, 2])
    chosen = TemplateSet(templates, 1e5 * templates.probabilities.sum(axis=1))
    yields = np.array([[100.0, 300], [500, 50], [200, 200]])
    shares = selections_of(chosen, yields).shares
    changed = chosen.w_matrices + 1e-4 * np.array([[1, -2], [-1, 2]])
    exact = np.linalg.solve(changed, chosen.w_matrices @ yields[:, :, None])[:, :, 0]
    moved = shares.at(chosen.yields, changed, 0)[0] - shares.nominal
    assert moved[0] == pytest.approx(exact - yields, rel=0.01)


def test_a_cell_whose_peak_is_out_of_range_has_no_part_in_the_average():
    shapes = {"pi": {"mean": 0, "width": 1}, "K": {"mean": [5, 3, 1000], "width": 1}}
    cells = [bh.axis.Regular(3, 0, 3, metadata="p")]
    templates = Templates.from_shapes(bh.axis.Regular(80, -9, 14, metadata="x"), shapes, cells=cells)
    chosen = TemplateSet(templates, 1e5 * templates.probabilities.sum(axis=1))
    yields, by_cell = np.array([[1.0, 1], [1, 3], [2, 4]]), np.arange(6.0).reshape(3, 2, 1)
    found = selections_of(chosen, yields).averaged(yields[None], by_cell)
    assert found.ravel() == pytest.approx([(0 + 2 + 2 * 4) / 4, (1 + 3 * 3) / 4])
