"""The smooth curve of the yield ratios that all rows of cells share."""

from types import SimpleNamespace

import boost_histogram as bh
import numpy as np
import pytest

from idfit.fitting.laws.momenta import momenta_of
from idfit.fitting.likelihood.regularisation import curve_bases


@pytest.mark.parametrize(("rows", "own_slopes"), [("sign", True), ("eta", False)])
def test_each_charge_has_its_own_slope_and_other_rows_share_one(rows, own_slopes):
    cells = (bh.axis.Regular(20, 0.4, 1.4, metadata="p"), bh.axis.Regular(2, -1, 1, metadata=rows))
    momenta = momenta_of(cells, SimpleNamespace(momentum="p"))
    in_second_row = np.tile([0, 1], 20)
    log_ratio = np.log(momenta.centre) * np.where(in_second_row, 2.0, 0.5)

    # Each row has a level of its own in any case.
    basis = np.column_stack([*curve_bases(momenta, np.ones(40, bool)), in_second_row, 1 - in_second_row])
    closest = basis @ np.linalg.lstsq(basis, log_ratio)[0]
    assert np.allclose(closest, log_ratio, atol=1e-6) == own_slopes
