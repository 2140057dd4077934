"""The solver against enumeration and the paper's explicit formulae."""

import itertools
import math
from collections import defaultdict
from fractions import Fraction

import numpy as np
import pytest

from idfit.moments import MomentError
from idfit.moments.series import exponents_up_to, full_basis
from idfit.moments.solver import linear_system
from idfit.moments.solver.linear_system import solve, unfold

DENSITIES = [[14, 4, 1, 1], [1, 6, 2, 1], [1, 1, 4, 24]]
# A correlated distribution of (N_0, N_1, N_2), in twentieths.
DISTRIBUTION = {(0, 0, 0): 2, (1, 0, 2): 3, (2, 2, 0): 4, (3, 1, 1): 5, (0, 3, 2): 1, (1, 1, 1): 5}


def true_moment(alpha):
    return sum(weight * math.prod(map(pow, n, alpha)) for n, weight in DISTRIBUTION.items()) / 20


def enumerated(order):
    """The moments of W, from every way in which the tracks can fall into the bins, in exact arithmetic."""
    occupations = defaultdict(Fraction)
    for multiplicities, weight in DISTRIBUTION.items():
        tracks = [j for j, n in enumerate(multiplicities) for _ in range(n)]
        for bins in itertools.product(range(4), repeat=len(tracks)):
            chances = (
                Fraction(DENSITIES[j][b], sum(DENSITIES[j])) for j, b in zip(tracks, bins, strict=True)
            )
            occupations[tuple(sorted(bins))] += Fraction(weight, 20) * math.prod(chances)
    w = [[Fraction(row[b], sum(other[b] for other in DENSITIES)) for b in range(4)] for row in DENSITIES]
    sums = [([sum(row[b] for b in bins) for row in w], chance) for bins, chance in occupations.items()]
    return {
        alpha: float(sum(chance * math.prod(map(pow, total, alpha)) for total, chance in sums))
        for alpha in exponents_up_to(3, order)[1:]
    }


def test_equals_enumeration_to_sixth_order():
    solved, warnings = solve(enumerated(6), np.array(DENSITIES, dtype=float), "abc")
    assert len(solved) == 83
    assert not warnings
    for alpha, value in solved.items():
        assert value == pytest.approx(true_moment(alpha), rel=1e-12, abs=0)


def test_equals_the_third_moment_formula_of_the_paper():
    """⟨W_p W_q W_r⟩ as Rustamov and Gorenstein print it; ⟨W_p³⟩ and ⟨W_p² W_q⟩ are its special cases."""
    densities = np.random.default_rng(1).random((3, 9)) ** 4
    w, shapes = densities / densities.sum(axis=0), densities / densities.sum(axis=1, keepdims=True)

    def bar(weights, i):
        return np.prod(w[list(weights)], axis=0) @ shapes[i]

    def n(*species):
        return true_moment([species.count(j) for j in range(3)])

    def third(p, q, r):
        def triple(i, j, m):
            return bar([p], i) * bar([q], j) * bar([r], m)

        def pairs(i, j):
            splits = ((p, q, r), (p, r, q), (q, r, p))
            return sum((bar([a, b], i) - bar([a], i) * bar([b], i)) * bar([c], j) for a, b, c in splits)

        total = n(0, 1, 2) * sum(triple(*order) for order in itertools.permutations(range(3)))
        for i in range(3):
            mixed = bar([p, q], i) * bar([r], i) + bar([p, r], i) * bar([q], i) + bar([q, r], i) * bar([p], i)
            total += n(i, i, i) * triple(i, i, i) + n(i, i) * (mixed - 3 * triple(i, i, i))
            total += n(i) * (bar([p, q, r], i) + 2 * triple(i, i, i) - mixed)
        for i, j in itertools.combinations(range(3), 2):
            total += n(i, i, j) * (triple(i, i, j) + triple(i, j, i) + triple(j, i, i))
            total += n(i, j, j) * (triple(j, j, i) + triple(j, i, j) + triple(i, j, j))
            total += n(i, j) * (pairs(i, j) + pairs(j, i))
        return total

    def second(p, q):
        spread = sum(n(i) * (bar([p, q], i) - bar([p], i) * bar([q], i)) for i in range(3))
        return spread + sum(n(i, j) * bar([p], i) * bar([q], j) for i in range(3) for j in range(3))

    formulae = {1: lambda p: sum(n(i) * bar([p], i) for i in range(3)), 2: second, 3: third}
    given = {
        alpha: formulae[sum(alpha)](*(j for j, power in enumerate(alpha) for _ in range(power)))
        for alpha in exponents_up_to(3, 3)[1:]
    }
    solved, _ = solve(given, densities, "abc")
    assert solved == pytest.approx({alpha: true_moment(alpha) for alpha in given}, rel=1e-12)


def test_complete_identification_gives_back_w():
    given = {alpha: true_moment(alpha) for alpha in exponents_up_to(3, 6)[1:]}
    assert solve(given, np.diag([1.0, 5.0, 0.1]), "abc")[0] == pytest.approx(given, rel=1e-13)


def test_sixth_cumulants_at_2000_tracks():
    """For Poisson multiplicities, the cumulants of W are Σ_j ⟨N_j⟩ E[w^α | j]."""
    densities, means, basis = np.array(DENSITIES, dtype=float), np.array([2000, 300, 100]), full_basis(3, 6)
    powers = np.prod((densities / densities.sum(axis=0)) ** basis.exponents[:, :, None], axis=1)
    response = densities / densities.sum(axis=1, keepdims=True) @ powers.T
    cumulants = means @ response * (basis.degrees > 0) / basis.factorials
    solved = unfold(cumulants[:, None], response[None, None], 6)[:, 0] * basis.factorials
    pure = np.count_nonzero(basis.exponents, axis=1) == 1
    np.testing.assert_allclose(solved, pure * means[basis.factors], atol=1e-8)


@pytest.mark.parametrize("windows", [1, 2])
def test_replicas_follow_their_responses_to_first_order(windows):
    basis, rng = full_basis(3, 4), np.random.default_rng(0)
    steps = np.array([0, 1e-3, 1e-4]).reshape(3, 1, 1, 1)
    densities = DENSITIES * (1 + steps * rng.normal(size=(windows, 3, 4)))
    identities = densities / densities.sum(axis=2, keepdims=True)
    powers = np.prod(identities[:, :, None] ** basis.exponents[:, :, None], axis=3)
    response = densities / densities.sum(axis=3, keepdims=True) @ powers.mT
    given = np.tile(rng.normal(size=(len(full_basis(3 * windows, 4)), 1)), 3)
    exact, linear = unfold(given, response, 4), linear_system.unfold_replicas(given, response, 4)
    misses = np.abs(linear - exact).max(axis=0)[1:] / np.abs(exact - exact[:, :1]).max(axis=0)[1:]
    np.testing.assert_allclose(linear[:, 0], exact[:, 0], rtol=1e-10)
    assert misses[0] < 0.02 and misses[1] == pytest.approx(misses[0] / 10, rel=0.1)


def test_each_column_is_unfolded_with_its_own_response():
    """Poisson multiplicities again."""
    basis, rng = full_basis(3, 4), np.random.default_rng(0)
    densities, means = DENSITIES * rng.uniform(0.7, 1.3, (21, 3, 4)), rng.uniform(1, 50, (21, 3))
    identities = densities / densities.sum(axis=1, keepdims=True)
    powers = np.prod(identities[:, None] ** basis.exponents[:, :, None], axis=2)
    response = densities / densities.sum(axis=2, keepdims=True) @ powers.mT
    cumulants = np.einsum("cj,cjt->ct", means, response) * (basis.degrees > 0) / basis.factorials
    solved = unfold(cumulants.T, response[:, None], 4).T * basis.factorials
    pure = np.count_nonzero(basis.exponents, axis=1) == 1
    np.testing.assert_allclose(solved, pure * means[:, basis.factors], atol=1e-9)


def test_stops_at_the_highest_complete_order():
    given = enumerated(3)
    del given[1, 1, 1]
    assert max(map(sum, solve(given, np.array(DENSITIES, dtype=float), "abc")[0])) == 2


def test_names_the_species_that_cannot_be_told_apart():
    given = enumerated(1)
    with pytest.raises(MomentError, match=r"^K and p cannot be told apart"):
        solve(given, np.array([[9.0, 1, 0], [0, 1, 2], [0, 2, 4]]), ["pi", "K", "p"])
    _, warnings = solve(given, np.array([[9.0, 1, 0], [0, 1, 2], [0, 2, 4.4]]), ["pi", "K", "p"])
    assert warnings[0].startswith("K and p can barely be told apart")
