"""The E step, as sums over blocks, and the mean and covariance that follow from them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._blocks.block import Block
from ..._typing import Array
from .rows import Gaussian, Rows


class Moments(NamedTuple):
    """Expected sums over the rows, by sample weight, about the mean of a Gaussian."""

    n_rows: float
    totals: Array  # of x - mu
    scatter: Array  # of (x - mu) (x - mu)'
    objective: float  # minus the log likelihood of the entries, less log(2 pi) / 2 for each


def expected_moments(block: Block, gaussian: Gaussian) -> Moments:
    """Sum what the rows are expected to be, if all their entries had weight 1."""
    rows = Rows(gaussian, block)
    expected, copies, size = rows.deviations.copy(), rows.copies, len(gaussian.mean)
    cost = copies.sum() * rows.gaussian.log_determinant
    lower = np.zeros((size, size))
    for at, features, pairs, solved in rows.batches(inverses=True):
        expected[at, features] -= solved.x
        covariances = (copies[at] * solved.inverses).ravel()
        lower += np.bincount(pairs.ravel(), covariances, size**2).reshape(size, size)
        cost += copies[at[:, 0]] @ solved.log_determinants
    if rows.precisions is not None:
        misfits = rows.precisions * np.square(expected - rows.deviations)
        logs = np.log(np.where(rows.precisions > 0, rows.precisions, 1))
        cost += copies @ (misfits - logs).sum(axis=1)
    totals = copies @ expected
    expected *= block.intercept[:, None]
    scatter = expected.T @ expected
    cost += np.vdot(scatter, rows.gaussian.precision)
    scatter += lower + np.tril(lower, -1).T + np.diag(copies.sum() * rows.extra_noise)
    return Moments(float(copies.sum()), totals, scatter, float(cost) / 2)


def sample_moments(gaussian: Gaussian, moments: Moments) -> tuple[Array, Array]:
    """Return the expected mean and covariance of the rows: the M step with no prior."""
    step = moments.totals / moments.n_rows
    return gaussian.mean + step, moments.scatter / moments.n_rows - np.outer(step, step)


def shrunk(covariance: Array, n_rows: float, target: Array, prior_rows: float) -> Array:
    """Return the M step under an inverse Wishart prior that is worth some rows."""
    return (n_rows * covariance + prior_rows * target) / (n_rows + prior_rows)
