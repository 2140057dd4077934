"""Passes over parts of a sample, and how they merge."""

import boost_histogram as bh
import numpy as np
import pytest

from idfit.events import Binning, Source, read
from idfit.pipeline.samples import Counting, merge


@pytest.mark.parametrize("tracks", [127, 128, 32_767, 32_768])
def test_counts_in_a_small_type_neither_wrap_nor_overflow_when_merged(tracks):
    binning = Binning((bh.axis.Regular(2, 0, 2, metadata="x"),))
    counts = Counting(binning, np.zeros(1, int))(read(Source.from_arrays({"x": [[0.5] * tracks]}), binning))
    assert counts.max() == tracks and counts.itemsize <= 4
    assert merge(counts, None, counts, counts).max() == 3 * tracks
