from collections import Counter

import numpy as np

from idfit.checks.census import _add_gains, _round_sums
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


def test_the_gain_sums_are_those_over_pairs_of_tracks():
    m, out = np.array([0.5, -2.0, 3.0]), np.zeros((1, 2, 5, 8))
    _add_gains(np.array([3, 3]), np.ones(2, np.int64), np.tile([[m.sum()], [m @ m]], (2, 1, 1)), out)
    first, second = np.array([(m[i], m[j]) for i in range(3) for j in range(3) if i != j]).T
    expected = [1, 3, m.sum(), m @ m, len(first), first.sum(), first @ second, (first @ second) ** 2]
    np.testing.assert_allclose(out[0, 1, 3], 2 * np.array(expected))
    assert np.count_nonzero(out) == 8


def test_each_w_is_summed_over_the_rings_of_its_window_and_acceptance():
    by_label, acceptances = (
        np.random.default_rng(0).uniform(0, 9, (2, 300, 3 * 2, 4)),
        np.array([1, 0, 1]),
    )
    _round_sums(tuple(by_label), acceptances, found := np.empty((2 * 3, 300), np.int64))
    expected = [by_label[a, :, w::2, j].sum(1) for w in range(2) for j, a in enumerate(acceptances)]
    assert np.array_equal(found, np.rint(expected))
