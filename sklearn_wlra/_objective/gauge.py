"""Changes of the factors that leave the fitted values as they are.

``(A M, B M^-T)`` fits as ``(A, B)`` does, and a shift of one factor can be taken up by
the other side's offsets. Without a ridge the objective is flat along all of these. With
one, only rotations are flat, and the rest can be spent on lowering the penalty.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from .._linalg import cholesky_root, thin_qr, thin_svd
from .._typing import Array
from .problem import Problem


class Singular(NamedTuple):
    vectors: Array  # (n_columns, count)
    values: Array  # falling


def orthonormal(matrix: Array) -> Array:
    """Return the Q of a QR factorisation, with signs that vary continuously."""
    Q, R = thin_qr(matrix)
    return Q * np.where(R.diagonal() < 0, -1.0, 1.0)


def gram_root(gram: Array) -> Array:
    """Return R with ``R'R = gram``, accurate when the columns differ in scale."""
    if (root := cholesky_root(gram)) is not None:
        return root
    scale = np.sqrt(np.maximum(gram.diagonal(), np.finfo(float).tiny))
    eigenvalues, vectors = np.linalg.eigh(gram / scale / scale[:, None])
    return np.sqrt(np.maximum(eigenvalues, 0))[:, None] * vectors.T * scale


def principal_axes(A: Array, root: Array) -> Singular:
    """Return the right singular vectors and values of ``B A'``, given ``B``'s root."""
    left, sigma, _ = thin_svd(A @ root.T)
    return Singular(left, sigma)


def normalise(problem: Problem, factor: Array) -> Array:
    """Pick the orthonormal one of the factors that are equivalent without a ridge."""
    form, rank = problem.form, problem.rank(factor)
    if form.missing_weight > 0:  # the offsets are pinned
        return np.hstack([orthonormal(factor[:, :rank]), factor[:, rank:]])
    design = factor[:, :rank]
    if form.row_offsets:
        design = np.column_stack([problem.data.column_intercept, design])
    basis = orthonormal(design)
    A = basis[:, form.row_offsets :]
    if A.shape[1] < rank:  # no room beside the intercept
        A = orthonormal(factor[:, :rank])
    offsets = factor[:, rank:]
    return np.hstack([A, offsets - basis @ (basis.T @ offsets)])


def rebalance(problem: Problem, factor: Array, row_gram: Array, like: Array) -> Array:
    """Return the equivalent factor of least penalty, rotated to resemble ``like``."""
    form, rank = problem.form, problem.rank(factor)
    if form.alpha == 0:
        return normalise(problem, factor)
    if rank == 0:
        return factor
    factor, gram = factor.copy(), row_gram[:rank, :rank]
    if form.missing_weight == 0 and form.row_offsets:
        factor, gram = _trade_with_offsets(problem, factor, row_gram)
    elif form.missing_weight == 0 and form.column_offsets:
        gram = _centre_scores(factor, row_gram)
    axes, sigma = principal_axes(factor[:, :rank], gram_root(gram))
    # A component that the ridge has switched off stays large enough to grow back.
    A = axes * np.sqrt(np.maximum(sigma, problem.epsilon**1.5))
    left, _, right = thin_svd(A.T @ like[:, :rank])
    factor[:, :rank] = A @ (left @ right)
    return factor


def _centre_scores(factor: Array, row_gram: Array) -> Array:
    """Move the scores' mean into free offsets, in place; return the scores' Gram matrix."""
    totals = row_gram[-1, :-1]
    mean = totals / row_gram[-1, -1]
    factor[:, -1] += factor[:, :-1] @ mean
    return row_gram[:-1, :-1] - mean[:, None] * totals


def _trade_with_offsets(
    problem: Problem, factor: Array, row_gram: Array
) -> tuple[Array, Array]:
    """Shift each factor along its intercept, as far as lowers the total penalty."""
    form, rank, V = problem.form, problem.rank(factor), problem.extend(factor)
    ratio = form.offset_alpha / form.alpha
    core, row_offset, column_offset = np.arange(rank), rank, V.shape[1] - 1

    def best_shift(own: Array, other: Array, intercept: int, moved: Array) -> Array:
        if ratio == 0:  # free offsets take the whole mean
            return own[moved, intercept] / own[intercept, intercept]
        weight = np.where(moved < rank, 1.0, ratio)
        lhs = (
            own[intercept, intercept] * np.diag(weight)
            + ratio * other[np.ix_(moved, moved)]
        )
        rhs = weight * own[moved, intercept] - ratio * other[moved, intercept]
        return np.linalg.lstsq(lhs, rhs, rcond=1e-14)[0]

    # u -> M u and v -> M^-T v, where M differs from the identity in one row or column.
    if form.column_offsets:
        moved = np.arange(column_offset) if ratio > 0 else core
        shift = best_shift(row_gram, V.T @ V, column_offset, moved)
        M = np.eye(len(row_gram))
        M[moved, column_offset] = -shift
        V[:, column_offset] += V[:, moved] @ shift
        row_gram = M @ row_gram @ M.T
    shift = best_shift(V.T @ V, row_gram, row_offset, core)
    M = np.eye(len(row_gram))
    M[row_offset, core] = shift
    V[:, core] -= np.outer(V[:, row_offset], shift)
    return V[:, form.column_unknowns(rank)], (M @ row_gram @ M.T)[:rank, :rank]


@dataclass(frozen=True)
class FlatDirections:
    """The changes of a factor along which the objective is constant."""

    factor: Array
    span: Array  # orthonormal; any of it may be added to a free coordinate
    free: Array  # boolean, for each coordinate
    rotating: int  # the leading coordinates that may only rotate

    @classmethod
    def of(cls, problem: Problem, factor: Array) -> FlatDirections:
        form, rank = problem.form, problem.rank(factor)
        free, span = np.ones(factor.shape[1], bool), problem.extend(factor)[:, :-1]
        if form.alpha > 0:
            return cls(factor, span[:, :0], free, rank)
        if form.missing_weight > 0:
            free[rank:], span = False, factor[:, :rank]
        return cls(factor, orthonormal(span), free, 0)

    def remove(self, change: Array) -> Array:
        """Project off the flat directions, other than rotations under a ridge."""
        return change - self.span @ ((self.span.T @ change) * self.free)

    def rows(self, mean_diagonal: Array) -> Array:
        """Return them as orthogonal rows, whose squares add curvature along them."""
        roots = np.sqrt(mean_diagonal)
        if not self.rotating:
            rows = self.span.T[:, None, :, None] * np.diag(roots)[self.free, None]
            return rows.reshape(-1, self.factor.size)
        A = self.factor[:, : self.rotating]
        images, sigma, axes = thin_svd(A)
        images, (i, j) = (images * sigma).T[:, :, None], _pairs(len(axes))
        sizes = np.maximum(np.hypot(sigma[i], sigma[j]), np.finfo(float).tiny)
        rows = np.zeros((len(i), *self.factor.shape))
        rows[:, :, : self.rotating] = images[i] * axes[j, None] - images[j] * axes[i, None]
        rows = rows.reshape(len(i), self.factor.size) / sizes[:, None]
        return rows * roots[: self.rotating].min()


@lru_cache(maxsize=64)
def _pairs(count: int) -> tuple[Array, ...]:
    return np.triu_indices(count, 1)
