from collections import Counter

import numpy as np

from idfit.checks.histograms import EventHistograms, SparseSums
from idfit.events.chunk import EventNames, Origin


def histograms(classes, values, first, file):
    names = EventNames(
        np.arange(first, first + len(classes), dtype=np.uint64),
        (Origin(file, "event"),),
        np.array([len(classes)]),
    )
    events = np.random.default_rng(0).permutation(len(classes))
    return EventHistograms.of(classes[events], values[:, events], names, events)


def test_histograms_of_parts_add_up_to_plain_counts():
    rng = np.random.default_rng(0)
    # The second variable is too wide for a dense histogram.
    classes, values = rng.integers(0, 3, 600), np.array([rng.poisson(9, 600), rng.poisson(2, 600) * 10**7])
    total = histograms(classes[:250], values[:, :250], 0, "a") + histograms(
        classes[250:], values[:, 250:], 250, "b"
    )
    for variable, row in enumerate(values):
        counted = Counter((c, v) for c, v in zip(classes, row, strict=True) if c != 1)
        found = {(c, v): n for c, v, n in zip(*total.select(variable, np.array([0, 2])), strict=True)}
        assert found == counted
        for (c, v), n in counted.items():
            events = np.flatnonzero((classes == c) & (row == v)) if n <= 3 else []
            assert total.names(variable, c, v) == sorted(
                f"event {i} of {'ab'[int(i >= 250)]}" for i in events
            )


def test_sparse_sums_merge_by_key():
    first = SparseSums.of(np.array([[7.0, 1], [3, 0], [7, 1]]), np.array([[1.0], [2], [4]]))
    total = first + SparseSums.of(np.array([[3.0, 1], [3, 0]]), np.array([[8.0], [16]]))
    assert np.hstack([total.keys, total.sums]).tolist() == [[3, 0, 18], [3, 1, 8], [7, 1, 5]]
