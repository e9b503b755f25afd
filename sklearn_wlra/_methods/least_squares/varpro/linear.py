"""Three ways to minimise the quadratic model.

Each solves ``(H + diag(damping)) step = -gradient`` with the step held off the flat
directions. It returns None if the matrix is not positive definite, and without damping
it returns the step of minimum norm. Steps are shaped like the factor, (n_columns, size).
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Protocol

import numpy as np
from scipy.linalg import blas, lapack, solve_triangular

from ...._blocks.triangle import Triangle
from ...._execution.blas import blas_limit
from ...._kernels.products import apply_inverses
from ...._memory import require
from ...._typing import Array, LinearSolverName
from ..als.sweeps import column_equations, solve_column_equations
from .jacobian import jacobian_triangle
from .quadratic import Quadratic, dense_bytes

_SINGULAR = 1e-12  # a Cholesky pivot below this share of its diagonal is rounding
_MOST_CG_STEPS = 300  # a truncated step still descends
_FORCING = 1e-12, 1e-2  # bounds on the share of the squared residual that CG leaves
_THREADED_ORDER = 1500  # below this, BLAS threads cost more than they save


class LinearSolver(Protocol):
    def step(self, damping: Array | None) -> Array | None: ...


class Cholesky:
    """Factors the assembled curvature in place. The upper triangle keeps a copy."""

    def __init__(self, quadratic: Quadratic) -> None:
        self.gradient = quadratic.gradient
        self.n_threads = quadratic.problem.data.rows.n_threads
        self.matrix = quadratic.matrix().T  # Fortran order, for LAPACK
        self.diagonal, self.is_overwritten = self.matrix.diagonal().copy(), False
        self.flat = quadratic.flat.rows(quadratic.mean_diagonal)

    def _lower_triangle(self, damping: Array | None) -> Array:
        """Put the system to be solved in the lower triangle."""
        matrix = self.matrix
        if self.is_overwritten:
            np.copyto(matrix, matrix.T, where=np.tri(len(matrix), dtype=bool))
        self.is_overwritten = True
        np.fill_diagonal(
            matrix, self.diagonal + (0 if damping is None else damping.ravel())
        )
        if len(self.flat):
            blas.dsyrk(1.0, self.flat.T, 1.0, matrix, lower=True, overwrite_c=True)
        return matrix

    def step(self, damping: Array | None) -> Array | None:
        matrix = self._lower_triangle(damping)
        least_pivots = _SINGULAR * matrix.diagonal()
        with blas_limit(self.n_threads if len(matrix) > _THREADED_ORDER else 1):
            L, failed = lapack.dpotrf(matrix, lower=True, clean=False, overwrite_a=True)
        if damping is None and (failed or (L.diagonal() ** 2 < least_pivots).any()):
            eigenvalues, vectors = np.linalg.eigh(self._lower_triangle(None))
            kept = eigenvalues > 0.01 * _SINGULAR * eigenvalues[-1]
            vectors = vectors[:, kept]
            step = vectors @ (self.gradient.ravel() @ vectors / eigenvalues[kept])
        elif failed:
            return None
        else:
            step = lapack.dpotrs(L, self.gradient.ravel(), lower=True)[0]
        return -step.reshape(self.gradient.shape)


class QR:
    """Factors the Jacobian, so its error grows with the root of Cholesky's."""

    def __init__(self, quadratic: Quadratic) -> None:
        factor = quadratic.point.factor
        require(
            2 * dense_bytes(factor.size, quadratic.kind),
            f"A triangular factor of the curvature, of order {factor.size:,},",
            'Use a solver with linear_solver="cg", or solver="als".',
        )
        self.shape = factor.shape
        triangle = quadratic.point.solved.sum(jacobian_triangle, quadratic.kind)
        if quadratic.penalty.any():
            ridge = np.tile(np.sqrt(quadratic.penalty), len(factor))
            triangle = self._with(triangle, np.diag(ridge), -ridge * factor.ravel())
        self.triangle = self._with(triangle, quadratic.flat.rows(quadratic.mean_diagonal))

    @staticmethod
    def _with(triangle: Triangle, rows: Array, rhs: Array | None = None) -> Triangle:
        rhs = np.zeros(len(rows)) if rhs is None else rhs
        return triangle.extended(np.column_stack([rows, rhs]))

    def step(self, damping: Array | None) -> Array | None:
        triangle = self.triangle
        if damping is not None:
            triangle = self._with(triangle, np.diag(np.sqrt(damping.ravel())))
        R, rhs = triangle.R[:-1, :-1], triangle.R[:-1, -1]
        if (np.abs(R.diagonal()) > _SINGULAR * np.linalg.norm(R, axis=0)).all():
            return solve_triangular(R, rhs, check_finite=False).reshape(self.shape)
        return np.linalg.lstsq(R, rhs, rcond=_SINGULAR)[0].reshape(self.shape)


class ConjugateGradients:
    """Truncated CG on curvature products, preconditioned by the ALS blocks."""

    def __init__(self, quadratic: Quadratic, most_steps: int = _MOST_CG_STEPS) -> None:
        self.quadratic, self.most_steps = quadratic, most_steps
        self.ran_out = False
        self.blocks = column_equations(quadratic.problem, quadratic.point).grams

    def step(self, damping: Array | None) -> Array | None:
        quadratic, off_flat = self.quadratic, self.quadratic.flat.remove
        damping = np.zeros((1, 1)) if damping is None else damping
        residual = -off_flat(quadratic.gradient)
        search, roots = solve_column_equations(
            quadratic.problem,
            quadratic.point,
            self.blocks,
            residual,
            damping.min(axis=0),
        )
        step, size = np.zeros(residual.shape), np.vdot(residual, search)
        # Solving more exactly as the gradient falls makes convergence superlinear.
        enough = size * np.clip(quadratic.relative_gradient, *_FORCING)
        for _ in range(self.most_steps):
            change = off_flat(search)
            image = off_flat(quadratic.product(change) + damping * change)
            curvature = np.vdot(change, image)
            if not curvature > 0:
                break
            step += size / curvature * change
            residual = residual - size / curvature * image
            preconditioned = apply_inverses(roots, residual)
            previous, size = size, np.vdot(residual, preconditioned)
            if size <= enough:
                break
            search = preconditioned + size / previous * search
        else:
            self.ran_out = True
        return step if step.any() else None


class CheaperOfTwo:
    """CG for as long as it needs fewer products than Cholesky costs, then Cholesky."""

    def __init__(self, break_even: float) -> None:
        self.most_steps = min(round(break_even), _MOST_CG_STEPS)
        self.is_dense = False

    def __call__(self, quadratic: Quadratic) -> LinearSolver:
        if self.is_dense:
            return Cholesky(quadratic)
        self.iterative = ConjugateGradients(quadratic, self.most_steps)
        return self

    def step(self, damping: Array | None) -> Array | None:
        if not self.is_dense:
            step = self.iterative.step(damping)
            if not self.iterative.ran_out:
                return step
            self.is_dense, self.dense = True, Cholesky(self.iterative.quadratic)
        return self.dense.step(damping)


MakeSolver = Callable[[Quadratic], LinearSolver]
LINEAR_SOLVERS: dict[LinearSolverName, MakeSolver] = {
    "cholesky": Cholesky,
    "qr": QR,
    "cg": ConjugateGradients,
}
