"""Rows that have the same gaps, against solving each row on its own."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from sklearn_wlra._blocks.block import Block
from sklearn_wlra._blocks.terms import Dense
from sklearn_wlra._methods.least_squares.varpro.derivatives import curvature_blocks
from sklearn_wlra._methods.least_squares.varpro.kernels import unpack_pairs
from sklearn_wlra._objective.form import Form
from sklearn_wlra._objective.rows import solve_rows_by_pattern


@pytest.mark.parametrize("alpha", [0.0, 0.3])
@pytest.mark.parametrize("sparse", [False, True])
def test_shared_factors_give_each_rows_scores_and_curvature(sparse, alpha):
    rng, (n, p, rank) = np.random.default_rng(0), (600, 11, 3)
    lengths = np.array([0, 1, 2, 6, 7, 9, 11])[:, None]  # the first are too short
    observed = rng.permuted(np.arange(p) < lengths, axis=1)[rng.integers(7, size=n)]
    X, V = rng.normal(size=(n, p)) * observed, rng.normal(size=(p, rank + 1))
    entries, intercept = Dense(X, observed), rng.uniform(1, 2, n)
    block = Block(entries.to_sparse() if sparse else entries, intercept)
    assert block.entries.distinct[0].shape[0] == 7
    solved = solve_rows_by_pattern(block, Form(alpha, column_offsets=True), V)

    curvature = np.zeros((V.size, V.size))
    for x, seen, one, u in zip(X, observed, intercept, solved.U, strict=True):
        A = V[:, :-1] * seen[:, None]
        solver = np.linalg.pinv(A.T @ A + alpha * np.eye(rank), 1e-10) @ A.T
        assert_allclose(u[:-1], solver @ (x - one * V[:, -1]), atol=1e-9)
        curvature += np.kron(np.diag(seen) - A @ solver, np.outer(u, u))
    pairs = curvature_blocks(solved, "kaufman").pairs
    assert_allclose(unpack_pairs(pairs, *V.shape), curvature, atol=1e-7)
