"""The compiled event loop against plain loops."""

import itertools
import math
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from idfit.moments import series
from idfit.moments.method import POOLED, RESOLVED
from idfit.moments.request import Request
from idfit.moments.solver import kernels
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


def unshifted(sums, level, power=1):
    basis = sums.request.basis
    shift = np.zeros((len(basis), 1))
    shift[basis.of_degree(1), 0] = power * sums.shift[level, 0]
    return (
        series.multiply(basis, sums.power((level, 0), power).T, series.exp(basis, shift))[:, 0]
        * basis.factorials
    )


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
    request = Request(SPECIES, 4, POOLED, WINDOWS, LEVELS, subsamples=1)
    job = Summation(request, table, np.zeros(1, int))
    sums = job([chunk_of([event]) for event in event_list])
    for level in range(LEVELS):
        w = np.array([per_track(event, level, lambda code, _: table[0, code]).sum(0) for event in event_list])
        expected = np.prod(w[:, None] ** request.basis.exponents, axis=2).sum(axis=0)
        np.testing.assert_allclose(unshifted(sums, level), expected, atol=1e-10)


@seeded
@given(events, st.integers(0, 99), st.sampled_from([None, ("b.pos",), ("a.pos", "c.neg")]))
def test_distinct_track_sums_equal_brute_force(event_list, seed, named):
    rng = np.random.default_rng(seed)
    table, duals = rng.random((1, CELLS * BINS, 3)), rng.normal(size=(LEVELS, 1, 2, CELLS, 3, 3))
    request = Request(SPECIES, 4, RESOLVED, WINDOWS, LEVELS, subsamples=1, named=named)
    sums = Summation(request, table, np.zeros(1, int), duals)([chunk_of(event_list)])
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
    sizes = [0, 1, 127, 128, 129, 300]
    rng, events = np.random.default_rng(0), sum(sizes)
    chunk = chunk_of([[(code, 1)] for code in range(events)])
    chunk.subsample = rng.permutation(np.repeat(np.arange(len(sizes)), sizes)).astype(np.uint16)
    request, table = Request(SPECIES, 4, POOLED, subsamples=len(sizes)), rng.random((1, events, 3))
    sums, basis = Summation(request, table, np.zeros(1, int))([chunk]), request.basis
    terms = np.prod((table[0] - sums.shift[0, 0])[:, None] ** basis.exponents, axis=2) / basis.factorials
    expected = [terms[chunk.subsample == i].sum(0) for i in range(len(sizes))]
    np.testing.assert_allclose(sums.power((0, 0)), expected, atol=1e-13)


def random_chunk(rng, size, mean, classes=1, labels=3):
    chunk = SimpleNamespace(offsets=np.append(0, np.cumsum(tracks := rng.poisson(mean, size))))
    chunk.code = rng.integers(0, CELLS * BINS, tracks.sum(), np.uint32)
    chunk.label = rng.integers(0, labels, tracks.sum(), np.uint8)
    chunk.event_class, chunk.subsample = (rng.integers(0, n, size, np.uint16) for n in (classes, 2))
    chunk.event_values = {"reference": rng.poisson(20, size).astype(float)}
    return chunk


@pytest.mark.parametrize("threads", [1, 2, 3])
def test_threads_add_every_event_once(threads, monkeypatch):
    monkeypatch.setenv("IDFIT_THREADS", str(threads))
    rng, classes = np.random.default_rng(0), 30
    chunk = random_chunk(rng, 2500, 3, classes)
    table, sets = rng.random((3, CELLS * BINS, 3)), np.arange(classes) // 10
    request = Request(SPECIES, 2, POOLED, WINDOWS, classes=classes, subsamples=2)
    sums = Summation(request, table, sets, reference=("reference",))([chunk] * 3)

    event = np.repeat(np.arange(2500), np.diff(chunk.offsets))
    w = np.zeros((2500, 3, 3))
    np.add.at(w, (event, chunk.label), table[sets[chunk.event_class[event]], chunk.code])
    w = w[:, 1:].reshape(2500, -1)
    expected, events = np.zeros((classes, 2, 2, 6)), np.zeros((classes, 2))
    place = (chunk.event_class, chunk.subsample)
    np.add.at(expected, place, 3 * np.stack([w, w * chunk.event_values["reference"][:, None]], axis=1))
    np.add.at(events, place, 3)
    np.testing.assert_array_equal(sums.events, events)
    np.testing.assert_allclose(sums.with_reference, expected, rtol=1e-12)
    found = sums.parts[0, :, :, 0, request.basis.of_degree(1)] + events[..., None] * sums.shift[0, :, None]
    np.testing.assert_allclose(found, expected[:, :, 0], atol=1e-9)


@pytest.mark.parametrize("mean", [2, 700])
def test_powers_of_the_exponential_survive_merging(mean):
    """Each event's own series comes from a pass over it alone. The two halves have different shifts."""
    rng = np.random.default_rng(1)
    table, duals = rng.random((1, CELLS * BINS, 3)), rng.normal(size=(1, 1, 2, CELLS, 3, 3)) / np.sqrt(mean)
    request, events = Request(SPECIES, 4, RESOLVED, WINDOWS, subsamples=1), []
    for _ in range(6):
        size = rng.poisson(mean)
        events.append(list(zip(rng.integers(0, CELLS * BINS, size), rng.integers(0, 3, size), strict=True)))
    basis, job = request.basis, Summation(request, table, np.zeros(1, int), duals)
    logs = [
        series.log(basis, (unshifted(job([chunk_of([e])]), 0) / basis.factorials)[:, None]) for e in events
    ]
    by_power = replace(job, by_power=True)
    merged = by_power([chunk_of(events[:2])]) + by_power([chunk_of(events[2:])])
    for power in range(1, 5):
        expected = sum(series.exp(basis, power * each)[:, 0] for each in logs) * basis.factorials
        np.testing.assert_allclose(unshifted(merged, 0, power), expected, atol=1e-10 * np.abs(expected).max())

    u = np.concatenate(
        [per_track(e, 0, lambda c, w: duals[0, 0, w, c // BINS] @ table[0, c]) for e in events]
    )
    np.testing.assert_allclose(merged.squares[0, 0], (u**2).sum(axis=0), rtol=1e-10)
    np.testing.assert_allclose(unshifted(merged, 0)[basis.of_degree(1)], u.sum(axis=0), atol=1e-10)


def test_cost_follows_the_observables():
    five = ("e", "pi", "K", "p", "d")
    assert Request(five, 6, POOLED, WINDOWS).size == 8007
    assert Request(five, 6, RESOLVED, WINDOWS, named=("p.pos", "p.neg")).size == 195
    with pytest.raises(ValueError, match="43,757 moments"):
        Request(five, 8, POOLED, WINDOWS)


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
    kernels.sum_by_cell(
        offsets, code, window[None], rings, factors, *events[:2], None, events[2], table, (0, 0, 0), found
    )
    for i in range(2):
        rows = table[sets.repeat(6), code] * factors[i, :, None].astype(float)
        np.add.at(expected, (group.repeat(6), rings[i], window, code // bins, i), rows)
    np.testing.assert_allclose(found, expected[:, :levels], rtol=1e-12)
