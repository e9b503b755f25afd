"""First factors, and changes of rank."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...._blocks.block import Block, with_arrays
from ...._objective.gauge import gram_root, orthonormal, principal_axes
from ...._objective.problem import Point, Problem
from ...._objective.rows import Solved
from ...._objective.spectrum import leading_singular, unexplained
from ...._typing import Array
from ..als.sweeps import best_columns, evaluate

_POWER_PASSES = 3  # a start need not be exact
_DEGREE_FLOOR = 0.2  # of the mean count, so that nearly empty rows are not blown up
_ACTIVE = 1e-4  # of the largest singular value; a ridge has switched off what is below
_LEAST_EXCESS = 0.01  # a new component starts with this share, even if the ridge is larger
_FEWEST_TO_SCALE = 200_000  # entries; only large data are skewed enough for it to pay


class Balanced(NamedTuple):
    """A factor whose components have the size of the scores', by falling singular value."""

    factor: Array  # (n_columns, size)
    sigma: Array


def _whitened(block: Block) -> Solved:
    """Weight by ``sqrt(w)``, which makes the SVD the optimum for separable weights."""
    entries = block.entries
    if entries.weights is not None and entries.is_weighted and block.zeros is None:
        entries = with_arrays(entries, entries.values, np.sqrt(entries.weights))
        block = replace(block, entries=entries)
    return unexplained(block)


def _degree_scaling(counts: Array, mean: float) -> Array:
    """Return about ``1 / sqrt(count)``, scaled to be 1 at the mean."""
    return np.sqrt((1 + _DEGREE_FLOOR) * mean / (counts + _DEGREE_FLOOR * mean))


def _degree_scaled(block: Block, mean_count: float, column_factors: Array) -> Block:
    """Turn down full rows and columns, which would have singular vectors to themselves."""
    entries = block.entries
    factors = entries.by_row(_degree_scaling(block.counts, mean_count))
    factors = (factors * entries.by_column(column_factors)).astype(entries.values.dtype)
    return replace(
        block, entries=with_arrays(entries, entries.values * factors, entries.weights)
    )


def _no_offsets(problem: Problem) -> Array:
    return np.zeros((problem.data.n_columns, int(problem.form.column_offsets)))


def svd_start(problem: Problem, rank: int) -> Balanced:
    """Return a factor from the SVD of the mean-filled data, and its singular values."""
    data, form, offsets = problem.data, problem.form, _no_offsets(problem)
    factors = np.ones(data.n_columns)
    if form.row_offsets and form.column_offsets:
        offsets = best_columns(problem, evaluate(problem, offsets))
        solved = problem.at(offsets).solved
    elif data.is_dense or data.has_zeros or data.n_stored < _FEWEST_TO_SCALE:
        solved = data.rows.map(_whitened)  # the features' means are already taken out
    else:
        factors = _degree_scaling(data.column_counts, data.n_stored / data.n_columns)
        solved = data.rows.map(_degree_scaled, data.n_stored / data.n_rows, factors).map(
            _whitened
        )
    vectors, sigma = leading_singular(data, solved, rank, passes=_POWER_PASSES)
    vectors = vectors * factors[:, None]
    return Balanced(np.hstack([_sized(problem, vectors, sigma), offsets]), sigma)


def _sized(problem: Problem, vectors: Array, sigma: Array) -> Array:
    """Scale directions as a balanced factor would be, if the gaps were filled in."""
    return vectors * np.sqrt(np.maximum(sigma, 1e-12) / problem.data.density)


def start_along(problem: Problem, directions: Array) -> Array:
    """Return an ``A`` with this span, and components of the size the data suggest."""
    sigma = np.sqrt(2 * problem.data.total * problem.data.density / directions.shape[1])
    return _sized(problem, orthonormal(directions), sigma)


def random_start(problem: Problem, rank: int, rng: np.random.Generator) -> Array:
    directions = rng.standard_normal((problem.data.n_columns, rank))
    return np.hstack([start_along(problem, directions), _no_offsets(problem)])


def principal_factor(problem: Problem, point: Point) -> Balanced:
    """Return the balanced factor by falling singular value, and those values."""
    rank = problem.rank(point.factor)
    root = gram_root(point.row_gram[:rank, :rank])
    axes, sigma = principal_axes(point.factor[:, :rank], root)
    A = axes * np.sqrt(np.maximum(sigma, problem.epsilon**1.5))
    return Balanced(np.hstack([A, point.factor[:, rank:]]), sigma)


def truncated(problem: Problem, factor: Array, rank: int) -> Array:
    return np.delete(factor, slice(rank, problem.rank(factor)), axis=1)


def widened(problem: Problem, factor: Array, columns: Array) -> Array:
    rank = problem.rank(factor)
    return np.hstack([factor[:, :rank], columns, factor[:, rank:]])


def resized(problem: Problem, point: Point, rank: int) -> Array:
    """Return a factor of another rank that starts from this point.

    Components that a ridge has switched off are replaced, and new ones are added, along
    the directions in which the residuals are largest.
    """
    factor, sigma = principal_factor(problem, point)
    active = min(rank, int((sigma > _ACTIVE * sigma[0]).sum()))
    factor = truncated(problem, factor, active)
    if active == rank:
        return factor
    # Under a ridge the residuals are also large along the components already there.
    count = rank if problem.form.alpha > 0 else rank - active
    vectors, sigma = leading_singular(problem.data, point.solved, count, passes=2)
    known = orthonormal(factor[:, :active])
    images = (vectors - known @ (known.T @ vectors)) * sigma
    vectors, sigma, _ = np.linalg.svd(images, full_matrices=False)
    excess = np.maximum(sigma - problem.form.alpha, _LEAST_EXCESS * sigma)[: rank - active]
    return widened(problem, factor, _sized(problem, vectors[:, : rank - active], excess))
