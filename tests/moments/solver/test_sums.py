"""The compiled event loop against plain loops."""

import itertools
import math
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from idfit.moments import series
from idfit.moments.request import Request
from idfit.moments.solver import kernels
from idfit.moments.solver import sums as summing
from idfit.moments.solver.sums import Summation

SPECIES, CELLS, BINS, WINDOWS, LEVELS = ("a", "b", "c"), 2, 3, ("pos", "neg"), 2
track = st.tuples(st.integers(0, CELLS * BINS - 1), st.integers(0, len(WINDOWS) * LEVELS))
events = st.lists(st.lists(track, max_size=5), min_size=1, max_size=4)
seeded = settings(derandomize=True, deadline=None, max_examples=25, database=None)


def chunk_of(event_list):
    tracks = [track for event in event_list for track in event]
    return SimpleNamespace(
        offsets=np.cumsum([0, *map(len, event_list)]),
        code=np.array([code for code, _ in tracks], dtype=np.uint32),
        label=np.array([label for _, label in tracks], dtype=np.uint8),
        subsample=np.zeros(len(event_list), np.uint16),
        event_class=np.zeros(len(event_list), np.uint16),
    )


def unshifted(sums, level):
    basis = sums.request.basis
    shift = np.zeros((len(basis), 1))
    shift[basis.of_degree(1), 0] = sums.shift[level, 0]
    return series.multiply(basis, sums.series[level, 0].T, series.exp(basis, shift))[:, 0] * basis.factorials


def per_track(event, level, weights):
    """The weight of each track for each variable (window × species)."""
    rows = np.zeros((len(event), len(WINDOWS), len(SPECIES)))
    for row, (code, label) in zip(rows, event, strict=True):
        ring, window = divmod(label - 1, len(WINDOWS))
        if 0 <= ring <= level:
            row[window] = weights(code, window)
    return rows.reshape(len(event), len(WINDOWS) * len(SPECIES))


@seeded
@given(events, st.integers(0, 99))
def test_power_sums_equal_plain_numpy(event_list, seed):
    table = np.random.default_rng(seed).random((1, CELLS * BINS, 3))
    request = Request(SPECIES, 4, "pooled", WINDOWS, LEVELS, subsamples=1)
    job = Summation(request, table, CELLS, np.zeros(1, int), by_cell=True)
    sums = job([chunk_of([event]) for event in event_list])
    for level in range(LEVELS):
        w = np.array([per_track(event, level, lambda code, _: table[0, code]).sum(0) for event in event_list])
        expected = np.prod(w[:, None] ** request.basis.exponents, axis=2).sum(axis=0)
        np.testing.assert_allclose(unshifted(sums, level), expected, atol=1e-10)
    by_cell = np.zeros((4, CELLS, 3))
    for code, label in itertools.chain(*event_list):
        if label:
            by_cell[label - 1, code // BINS] += table[0, code]
    np.testing.assert_allclose(sums.by_cell[0, 0], by_cell, atol=1e-12)


@seeded
@given(events, st.integers(0, 99), st.sampled_from([None, ("b.pos",), ("a.pos", "c.neg")]))
def test_distinct_track_sums_equal_brute_force(event_list, seed, named):
    rng = np.random.default_rng(seed)
    table, duals = rng.random((1, CELLS * BINS, 3)), rng.normal(size=(LEVELS, 1, 2, CELLS, 3, 3))
    request = Request(SPECIES, 4, "resolved", WINDOWS, LEVELS, subsamples=1, named=named)
    sums = Summation(request, table, CELLS, np.zeros(1, int), duals=duals)([chunk_of(event_list)])
    assert len(request.basis) == request.size + 1
    for level in range(LEVELS):
        expected = np.zeros(len(request.basis))
        for event in event_list:
            u = per_track(
                event, level, lambda code, w, at=level: duals[at, 0, w, code // BINS] @ table[0, code]
            )
            for term, alpha in enumerate(request.basis.terms):
                factors = [v for v, power in enumerate(alpha) for _ in range(power)]
                for distinct in itertools.permutations(u.tolist(), len(factors)):
                    expected[term] += math.prod(row[v] for row, v in zip(distinct, factors, strict=True))
        np.testing.assert_allclose(unshifted(sums, level), expected, atol=1e-8)


def test_groups_of_any_size_fill_the_blocks_of_events():
    sizes = [0, 1, 31, 32, 33, 100]
    rng, events = np.random.default_rng(0), sum(sizes)
    chunk = chunk_of([[(code, 1)] for code in range(events)])
    chunk.subsample = rng.permutation(np.repeat(np.arange(len(sizes)), sizes)).astype(np.uint16)
    request, table = Request(SPECIES, 4, "pooled", subsamples=len(sizes)), rng.random((1, events, 3))
    sums, basis = Summation(request, table, 1, np.zeros(1, int))([chunk]), request.basis
    terms = np.prod((table[0] - sums.shift[0, 0])[:, None] ** basis.exponents, axis=2) / basis.factorials
    expected = [terms[chunk.subsample == i].sum(0) for i in range(len(sizes))]
    np.testing.assert_allclose(sums.series[0, 0], expected, atol=1e-13)


@pytest.mark.parametrize("threads", [1, 2, 3])
def test_threads_that_own_classes_add_every_event_once(threads, monkeypatch):
    monkeypatch.setenv("IDFIT_THREADS", str(threads))
    monkeypatch.setattr(summing, "_SLICE_NUMBERS", 1)
    rng, classes, size = np.random.default_rng(0), 30, 2500
    chunk = SimpleNamespace(offsets=np.append(0, np.cumsum(tracks := rng.poisson(3, size))))
    chunk.code = rng.integers(0, CELLS * BINS, tracks.sum(), np.uint32)
    chunk.label = rng.integers(0, 3, tracks.sum(), np.uint8)
    chunk.event_class, chunk.subsample = (rng.integers(0, n, size, np.uint16) for n in (classes, 2))
    table, sets = rng.random((3, CELLS * BINS, 3)), np.arange(classes) // 10
    request = Request(SPECIES, 2, "pooled", WINDOWS, classes=classes, subsamples=2)
    sums = Summation(request, table, CELLS, sets, by_cell=True)([chunk, chunk])

    of_class, subsample = (np.repeat(each, tracks) for each in (chunk.event_class, chunk.subsample))
    expected, events = np.zeros((classes, 2, 3, CELLS, 3)), np.zeros((classes, 2))
    place = (of_class, subsample, chunk.label, chunk.code // BINS)
    np.add.at(expected, place, 2 * table[sets[of_class], chunk.code])
    np.add.at(events, (chunk.event_class, chunk.subsample), 2)
    np.testing.assert_allclose(sums.by_cell, expected[:, :, 1:], atol=1e-10)
    np.testing.assert_array_equal(sums.series[0, :, :, 0], events)
    w = sums.series[0][..., request.basis.of_degree(1)] + events[..., None] * sums.shift[0, :, None]
    np.testing.assert_allclose(w, expected[:, :, 1:].sum(3).reshape(w.shape), atol=1e-9)


@pytest.mark.parametrize(("species", "further", "windows"), [(1, 0, 1), (5, 2, 2), (3, 1, 9)])
def test_rows_are_summed_by_event_label_and_cell(species, further, windows):
    rng, size = np.random.default_rng(0), 40
    chunk = SimpleNamespace(offsets=np.append(0, np.cumsum(tracks := rng.poisson(9, size))))
    chunk.code = rng.integers(0, CELLS * BINS, tracks.sum(), np.uint32)
    label = rng.integers(0, windows + 1, tracks.sum(), np.uint8) if windows > 1 else None
    table = rng.random((2, CELLS * BINS, species + further), np.float32)
    request = Request(tuple("abcde"[:species]), 1, "pooled", tuple("stuvwxyzr"[:windows]))
    events, sets, groups = rng.permutation(size)[:30], rng.integers(0, 2, 30), rng.integers(0, 3, 30)
    by_cell = np.zeros((3, windows, CELLS, species))
    found = kernels.sum_identities(chunk, label, events, sets, table, request, (groups, by_cell))

    identities, rest, cells = (
        np.zeros((30, windows + 1, species)),
        [],
        np.zeros((3, windows + 1, CELLS, species)),
    )
    for n, event in enumerate(events):
        own = slice(*chunk.offsets[event : event + 2])
        rows, labels = table[sets[n], chunk.code[own]].astype(float), 1 if label is None else label[own]
        np.add.at(identities[n], np.broadcast_to(labels, len(rows)), rows[:, :species])
        np.add.at(cells[groups[n]], (labels, chunk.code[own] // BINS), rows[:, :species])
        rest.append([(rows[:, species:] ** power).sum(0) for power in (1, 2)])
    np.testing.assert_allclose(found.identities, identities[:, 1:], rtol=1e-13)
    np.testing.assert_allclose(found.further, rest, rtol=1e-13)
    np.testing.assert_allclose(by_cell, cells[:, 1:], rtol=1e-13)


def test_cost_follows_the_observables():
    five = ("e", "pi", "K", "p", "d")
    assert Request(five, 6, "pooled", WINDOWS).size == 8007
    assert Request(five, 6, "resolved", WINDOWS, named=("p.pos", "p.neg")).size == 195
    with pytest.raises(ValueError, match="43,757 moments"):
        Request(five, 8, "pooled", WINDOWS)


def test_sums_by_cell_equal_plain_numpy():
    rng, (groups, levels, windows, cells, bins, tracks) = np.random.default_rng(0), (4, 2, 2, 5, 7, 600)
    offsets, table = np.arange(0, tracks + 1, 6), rng.random((2, cells * bins, 3), np.float32)
    code, window = (
        rng.integers(0, cells * bins, tracks, np.uint16),
        rng.integers(0, windows, tracks, np.uint8),
    )
    rings, factors = rng.integers(0, levels + 1, (2, tracks), np.uint8), rng.random((2, tracks), np.float32)
    sets, group = rng.integers(0, 2, 100), rng.integers(0, groups, 100)
    found, expected = (np.zeros((groups, n, windows, cells, 2, 3)) for n in (levels, levels + 1))
    events = (sets, group, kernels.by_group(group))
    kernels.sum_by_cell(offsets, code, window, rings, factors, *events, table, (0, 0, 0), found)
    for i in range(2):
        rows = table[sets.repeat(6), code] * factors[i, :, None].astype(float)
        np.add.at(expected, (group.repeat(6), rings[i], window, code // bins, i), rows)
    np.testing.assert_allclose(found, expected[:, :levels], rtol=1e-12)
