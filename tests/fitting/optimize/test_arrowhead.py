"""The banded matrix with a dense border against dense algebra."""

import numpy as np
import pytest
from scipy import linalg, sparse

from idfit.fitting.optimize.arrowhead import Arrowhead, inverse_root
from idfit.fitting.optimize.kernels import pull_back

CELLS, PER_CELL, SLOTS, NEIGHBOURS = 7, 3, 5, 3
LOCAL = CELLS * PER_CELL


class Case:
    """A random information matrix in both forms. Each slot takes parameters of its cell and common ones."""

    def __init__(self, common, held):
        rng, size = np.random.default_rng(common), LOCAL + common
        local = linalg.block_diag(*rng.normal(size=(CELLS, SLOTS, PER_CELL)))
        self.jacobian = np.hstack([local, rng.normal(size=(len(local), common))])
        self.jacobian *= rng.random(self.jacobian.shape) < 0.7
        compressed = sparse.csr_array(self.jacobian)
        self.sparse = compressed.indptr.astype(np.int64), compressed.indices.astype(np.int64), compressed.data
        roots = rng.normal(size=(CELLS, SLOTS, SLOTS))
        blocks = roots @ roots.transpose(0, 2, 1)
        self.matrix = Arrowhead.from_blocks(self.sparse, blocks, LOCAL, common, PER_CELL * NEIGHBOURS)
        self.dense = self.jacobian.T @ linalg.block_diag(*blocks) @ self.jacobian

        first = np.arange(CELLS - NEIGHBOURS + 1) * PER_CELL
        rows, diagonal = rng.normal(size=(len(first), PER_CELL * NEIGHBOURS)), rng.uniform(0.1, 1, size)
        self.matrix.add_rows(first, rows)
        self.matrix.add_diagonal(diagonal)
        for start, row in zip(first, rows, strict=True):
            self.dense[start : start + len(row), start : start + len(row)] += np.outer(row, row)
        self.dense += np.diag(diagonal)

        free, extra = ~np.isin(np.arange(size), held), rng.uniform(0, 1, size)
        self.factor, self.covariance = self.matrix.factor(free, extra), np.zeros((size, size))
        self.covariance[np.ix_(free, free)] = np.linalg.inv((self.dense + np.diag(extra))[np.ix_(free, free)])


@pytest.fixture(params=[(4, []), (4, [0, 7, 8, LOCAL + 1]), (0, [5]), (1, [LOCAL])], ids=str)
def case(request):
    return Case(*request.param)


def close(expected):
    return pytest.approx(expected, rel=1e-9, abs=1e-10)


def test_the_matrix_is_the_dense_one(case):
    for distance, entries in enumerate(case.matrix.band.T):
        assert entries[distance:] == close(np.diagonal(case.dense[:LOCAL, :LOCAL], -distance))
    assert case.matrix.border == close(case.dense[:LOCAL, LOCAL:])
    assert case.matrix.corner == close(case.dense[LOCAL:, LOCAL:])
    assert case.matrix.diagonal == close(case.dense.diagonal())


def test_a_copy_leaves_the_original(case):
    case.matrix.copy().add_diagonal(np.ones(len(case.dense)))
    assert case.matrix.diagonal == close(case.dense.diagonal())


def test_solving_inverts_the_free_part(case):
    assert case.factor.solve(np.eye(len(case.dense))) == close(case.covariance)
    assert case.factor.solve(np.ones(len(case.dense))) == close(case.covariance.sum(1))


def test_the_white_basis_has_unit_covariance(case):
    shifts = case.factor.colour(np.eye(case.factor.white_size))
    assert shifts @ shifts.T == close(case.covariance)
    assert case.factor.whiten(np.eye(len(case.dense))) == close(shifts.T)


def test_variances_of_parameters_and_slots(case):
    assert case.factor.covariance().variances() == close(case.covariance.diagonal())
    rows = case.jacobian.reshape(CELLS, SLOTS, -1)
    assert case.factor.covariance().by_cell(case.sparse, SLOTS) == close(
        rows @ case.covariance @ rows.transpose(0, 2, 1)
    )


def test_columns_of_the_covariance(case):
    common = LOCAL + np.flatnonzero(case.factor.free[LOCAL:])[::-1]
    assert case.factor.pulled(common, np.eye(len(common))) == close(case.covariance[:, common])


def test_profiling_gives_the_marginal_of_some_common_parameters():
    case, gradient = Case(6, []), np.random.default_rng(0).normal(size=LOCAL + 6)
    at, held = LOCAL + np.array([4, 0, 2]), [3, LOCAL + 1]
    varied = ~np.isin(np.arange(LOCAL + 6), held)
    curvature, slope = case.matrix.profiled(varied & ~np.isin(np.arange(LOCAL + 6), at), at, gradient)
    covariance = np.zeros_like(case.dense)
    covariance[np.ix_(varied, varied)] = np.linalg.inv(case.dense[np.ix_(varied, varied)])
    assert np.linalg.inv(curvature) == close(covariance[np.ix_(at, at)])
    assert np.linalg.solve(curvature, slope) == close((covariance @ gradient)[at])


def test_a_kept_factorisation_follows_each_new_diagonal(case):
    size = len(case.dense)
    factor, common = case.matrix.factors(np.ones(size, bool)), np.arange(size) >= LOCAL
    for extra in (np.zeros(size), 3.0 * common, 2.0 * ~common):
        assert factor(extra).solve(np.eye(size)) == close(np.linalg.inv(case.dense + np.diag(extra)))


def test_cells_with_common_parameters_of_their_own():
    rng = np.random.default_rng(0)
    local, common = (linalg.block_diag(*rng.normal(size=(CELLS, SLOTS, n))) for n in (PER_CELL, 2))
    jacobian, roots = np.hstack([local, common, np.ones((len(local), 1))]), rng.normal(size=(CELLS, SLOTS, 9))
    rows, blocks = sparse.csr_array(jacobian), roots @ roots.mT
    compressed = rows.indptr.astype(np.int64), rows.indices.astype(np.int64), rows.data
    matrix = Arrowhead.from_blocks(compressed, blocks, LOCAL, 2 * CELLS + 1, PER_CELL)
    dense = jacobian.T @ linalg.block_diag(*blocks) @ jacobian
    assert np.vstack([matrix.border, matrix.corner]) == close(dense[:, LOCAL:])


def test_pulling_back_is_the_transpose(case):
    slots = np.random.default_rng(0).normal(size=(CELLS * SLOTS, 2))
    pull_back(*case.sparse, slots, out := np.ones((len(case.dense), slots.shape[1])))
    assert out == close(1 + case.jacobian.T @ slots)


def test_a_direction_without_information_gets_a_huge_variance():
    root = inverse_root(np.ones((2, 2)), np.ones(2))
    assert ((np.array([1, 1]) @ root) ** 2).sum() == pytest.approx(1, rel=1e-3)
    assert ((np.array([1, -1]) @ root) ** 2).sum() > 1e12
