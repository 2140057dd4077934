"""The replicas of an estimate give the textbook errors."""

import numpy as np
import pytest
from scipy import stats

from idfit.moments.replica_layout import ReplicaLayout


@pytest.mark.parametrize("alone", [False, True])
@pytest.mark.parametrize("subsamples", [2, 5, 40])
def test_the_error_of_a_mean_is_its_standard_error(subsamples, alone):
    values = np.random.default_rng(0).normal(size=subsamples)
    columns = ReplicaLayout(subsamples, alone=alone)
    means = (columns.vary(values) / columns.vary(np.ones(subsamples)))[columns.event_rows]
    assert np.linalg.norm(columns.deviations(means, 0)) == pytest.approx(stats.sem(values))
