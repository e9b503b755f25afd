"""The covariance that a table is expected to have, given its observed entries.

Row i has scores with a posterior mean ``u_i`` and covariance ``R_i R_i'``, and ``G_i``
picks its unknown entries: the gaps, or all of them if the entries are noisy measurements.
A pseudo-observation of weight ``w`` below 1 is unknown by the share ``1 - w``.
With ``f_i`` the row as the model fills it::

    E[sum x_i x_i'] = sum f_i f_i' + sum G_i A R_i R_i' A' G_i + diag(d)

Here ``d_j`` adds up, over feature j's unknown entries, the variance that its uncertain
loadings cause, and its noise unless that belongs to the measurement. The principal
components are the eigenvectors of this, less the mean's part. For many features it is only
applied to vectors, at the cost of two sparse products each.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import numpy as np
from scipy.sparse.linalg import LinearOperator, eigsh

from ..._blocks.block import Block
from ..._blocks.matrices import Matrix, OuterProduct
from ..._caching import cached_property
from ..._execution.executor import Blocks, add
from ..._kernels.packed import pack, second_moments, trace_weights
from ..._kernels.products import apply_inverses
from ..._typing import Array

_MOST_FORMED = 600  # features, unless most of the eigenvectors are wanted


@dataclass(eq=False)
class Completed:
    """A block of rows with their posteriors."""

    block: Block
    U: Array  # (n_rows, width)
    roots: Array  # (n_rows, width - 1, width - 1), for as many copies as the row has
    V: Array
    is_noisy: bool

    @property
    def is_partly_known(self) -> bool:
        return self.block.entries.is_weighted and not self.is_noisy

    @cached_property
    def unknown(self) -> list[Matrix]:
        """Matrices whose sum is 1 at the unknown entries."""
        if self.is_noisy:
            return [OuterProduct(*(np.ones((size, 1)) for size in self.block.shape))]
        if self.is_partly_known:
            return [1 - self.block.weights_at(None)]
        return [term.weight_matrix() for term in self.block.gap_terms()]

    @cached_property
    def known(self) -> list[Matrix]:
        """Matrices whose sum holds the other entries."""
        return (
            [] if self.is_noisy else [p.term.weighted_values() for p in self.block.parts()]
        )

    def over_rows(self, values: Array) -> Array:
        return reduce(add, (matrix.T @ values for matrix in self.unknown))

    def transposed_product(self, images: Array, spread: Array | float = 0.0) -> Array:
        """Return ``F' images``, for a column of one number for each row."""
        total = np.einsum("ij,ij->i", self.over_rows(self.U * images + spread), self.V)
        return total + sum((matrix.T @ images)[:, 0] for matrix in self.known)


class Scatter(NamedTuple):
    """The expected sum of the rows' outer products, about their mean."""

    mean: Array
    diagonal: Array
    decompose: Callable[[Array, int], tuple[Array, Array]]  # as `leading_eigenvectors`


class Moments(NamedTuple):
    """Sums over the rows, for each feature."""

    totals: Array
    squares: Array
    diagonal: Array  # the part of the squares that is d


def feature_moments(rows: Completed, covariance: Array, noise: Array) -> Moments:
    """``covariance`` is that of each row of ``V``, packed."""
    V, weights = rows.V, trace_weights(rows.V.shape[1])
    outer = second_moments(rows.U, pack(rows.roots @ rows.roots.transpose(0, 2, 1)))
    if rows.is_partly_known:
        entries = rows.block.to_dense().entries.to_dense()
        unknown, known = 1 - entries.weights, entries.weights * entries.values
        sums, n_unknown = np.square(unknown).T @ outer, outer[:, -1] @ unknown
        squares = (known * (known + 2 * unknown * (rows.U @ V.T))).sum(axis=0)
    else:
        sums, parts = rows.over_rows(outer), [] if rows.is_noisy else rows.block.parts()
        n_unknown, squares = (
            sums[:, -1],
            sum(p.term.column_errors(0 * rows.U, V) for p in parts),
        )
    diagonal = np.einsum("ij,ij,j->i", sums, covariance, weights) + noise * n_unknown
    squares += np.einsum("ij,ij,j->i", sums, second_moments(V), weights) + diagonal
    return Moments(
        rows.transposed_product(rows.block.intercept[:, None]), squares, diagonal
    )


def _product(rows: Completed, direction: Array) -> Array:
    seen = reduce(add, (matrix @ (rows.V * direction[:, None]) for matrix in rows.unknown))
    images = np.einsum("ij,ij->i", rows.U, seen)[:, None]
    images += sum(matrix @ direction[:, None] for matrix in rows.known)
    spread = np.zeros(seen.shape)
    spread[:, :-1] = apply_inverses(rows.roots, seen[:, :-1])
    return rows.transposed_product(images, spread)


def _gram(rows: Completed) -> Array:
    A = rows.V[:, :-1]
    if rows.is_noisy:
        scatter = np.tensordot(rows.roots, rows.roots, ((0, 2), (0, 2)))
        return rows.V @ (rows.U.T @ rows.U) @ rows.V.T + A @ scatter @ A.T
    entries = rows.block.to_dense().entries.to_dense()
    unknown = 1 - entries.weights if entries.is_weighted else ~entries.weights
    filled = entries.weights * entries.values + unknown * (rows.U @ rows.V.T)
    gram, gappy = filled.T @ filled, unknown.any(axis=1)
    unknown = unknown[gappy]
    for root in np.ascontiguousarray(rows.roots[gappy].transpose(2, 0, 1)):
        deviations = root @ A.T
        deviations *= unknown
        gram += deviations.T @ deviations
    return gram


def eigenvectors(scatter: Array, stretch: Array) -> tuple[Array, Array]:
    values, vectors = np.linalg.eigh(scatter * stretch * stretch[:, None])
    return np.maximum(values[::-1], 0), vectors[:, ::-1]


def leading_eigenvectors(
    blocks: Blocks[Completed], moments: Moments, n_rows: float, stretch: Array, count: int
) -> tuple[Array, Array]:
    """Decompose the expected scatter, with each feature multiplied by its ``stretch``.

    Return at least ``count`` eigenvalues, falling, and their vectors as columns.
    """
    size, mean = len(stretch), moments.totals / np.sqrt(n_rows)

    def product(vector: Array) -> Array:
        direction = stretch * vector.ravel()
        rest = moments.diagonal * direction - mean * (mean @ direction)
        return stretch * (blocks.sum(_product, direction) + rest)

    if size <= max(_MOST_FORMED, 3 * count):
        scatter = blocks.sum(_gram) + np.diag(moments.diagonal) - np.outer(mean, mean)
        return eigenvectors(scatter, stretch)
    if product(start := np.random.default_rng(0).standard_normal(size)).any():
        operator = LinearOperator((size, size), matvec=product, dtype=float)
        values, vectors = eigsh(operator, count, v0=start, ncv=2 * count + 25, tol=1e-9)
    else:
        values, vectors = np.zeros(count), np.eye(size, count)
    return np.maximum(values[::-1], 0), vectors[:, ::-1]
