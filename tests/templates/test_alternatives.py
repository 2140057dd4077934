"""The distortions of line shapes."""

import numpy as np
import pytest
from scipy import stats

from idfit.templates.alternatives import DISTORTIONS, distorted, gaussian_integrals

EDGES = np.linspace(-20, 30, 51)


@pytest.mark.parametrize("width", [3.0, -3.0])
def test_a_mirrored_peak_keeps_its_tracks_and_shifts_the_other_way(width):
    places = np.array([[4.0, width], [4.0, 0.0]])
    peak, none = gaussian_integrals(places, EDGES)
    np.testing.assert_allclose(peak, np.diff(stats.norm(4, 3).cdf(EDGES)), atol=3e-4)
    shift = distorted(DISTORTIONS[None], places, [EDGES], 0, np.zeros((2, 50)))[0, 0]
    assert shift @ (EDGES[1:] + EDGES[:-1]) / 2 == pytest.approx(width, rel=1e-3) and not none.any()
