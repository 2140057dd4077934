"""The yields of selections in each cell, from exact sums of their identities."""

import numpy as np
import pytest

from idfit.moments.estimate import Columns
from idfit.moments.request import Request
from idfit.moments.settings import Setup
from idfit.moments.solver.classes import Selections
from idfit.moments.weights.identities import TemplateSet


def test_nested_acceptances_get_their_yields_also_where_the_bands_cross(peaks):
    templates = peaks(cells=3, pi=0, K=[5, 3, 0])
    chosen = TemplateSet(templates, 1e5 * templates.probabilities.sum(axis=1))
    # Each ring has its own composition, which is the same in all cells.
    rings = np.array([[100, 300], [500, 50]])[:, None] * np.array([1.0, 2.0, 3.0])[:, None]
    by_cell = np.einsum("cpj,rcj->rcp", chosen.w_matrices, rings).reshape(1, 1, 2, 1, 3, 1, 2)
    request = Request(templates.species, 1, "pooled", levels=2, subsamples=2)
    selections = Selections(request, Setup(Columns(2)), chosen, np.arange(1), by_cell.repeat(2, axis=1) / 2)
    assert selections.shares.nominal == pytest.approx(rings.cumsum(axis=0), rel=1e-3)
    assert (selections.shares.assumed > 0.2).all()
