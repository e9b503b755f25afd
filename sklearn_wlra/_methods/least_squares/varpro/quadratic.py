"""The quadratic model of the objective at a point."""

from __future__ import annotations

import numpy as np

from ...._caching import cached_property
from ...._memory import require
from ...._objective.gauge import FlatDirections
from ...._objective.problem import Point, Problem
from ...._typing import Array, Curvature
from . import derivatives
from .kernels import unpack_pairs

_ROUNDING = 1e-14


class Quadratic:
    """The gradient and one kind of curvature at a point that has its roots."""

    def __init__(self, problem: Problem, point: Point, kind: Curvature) -> None:
        self.problem, self.point, self.kind = problem, point, kind
        self.penalty = problem.form.column_penalty(problem.rank(point.factor))
        gradient, diagonal = point.solved.sum(derivatives.gradient)
        self.gradient = gradient + self.penalty * point.factor
        diagonal = np.maximum(diagonal, 0) + self.penalty
        mean_diagonal = diagonal.mean(axis=0)
        fallback = mean_diagonal.max() if mean_diagonal.any() else 1.0
        # The typical curvature of each coordinate, and a positive one for each unknown.
        self.mean_diagonal = np.where(mean_diagonal > 0, mean_diagonal, fallback)
        self.diagonal = np.where(
            diagonal > _ROUNDING * mean_diagonal, diagonal, self.mean_diagonal
        )

    @cached_property
    def flat(self) -> FlatDirections:
        return FlatDirections.of(self.problem, self.point.factor)

    @cached_property
    def relative_gradient(self) -> float:
        """The gradient against the residuals: a cosine, free of all units."""
        scaled = np.sum(self.gradient**2 / self.diagonal)
        objective = max(self.point.objective, self.problem.negligible)
        return float(np.sqrt(scaled / (2 * objective))) if objective > 0 else 0.0

    def product(self, change: Array) -> Array:
        product = self.point.solved.sum(derivatives.curvature_product, self.kind, change)
        return product + self.penalty * change

    def matrix(self) -> Array:
        shape, size = self.gradient.shape, self.gradient.size
        require(
            dense_bytes(size, self.kind),
            f"A dense curvature matrix of order {size:,}",
            'Use a solver with linear_solver="cg", or solver="als".',
        )
        if not self.problem.has_one_term:
            # Terms at every position would fill each row's pairs; products stay sparse.
            matrix = np.eye(size)
            for row in matrix:
                row[:] = self.product(row.reshape(shape)).ravel()
            return matrix
        pairs, crossed = self.point.solved.sum(derivatives.curvature_blocks, self.kind)
        matrix = unpack_pairs(pairs, *shape)
        if len(crossed):
            blocks, rank = matrix.reshape(shape + shape), crossed.shape[-1]
            blocks[:, :, :, :rank] += crossed.transpose(0, 2, 1, 3)
            blocks[:, :rank] += crossed.transpose(1, 3, 0, 2)
        matrix.flat[:: size + 1] += np.tile(self.penalty, shape[0])
        return matrix


def dense_bytes(order: int, kind: Curvature) -> float:
    """Bound the memory for a curvature matrix, its factor and the sums in flight."""
    return 8.0 * order**2 * (6 if kind == "exact" else 4)
