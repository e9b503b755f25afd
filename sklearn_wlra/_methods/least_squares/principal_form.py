"""From a least-squares solver's point to principal components."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from ..._blocks.triangle import Triangle
from ..._fitting.decomposition import Decomposition, from_axes, in_use
from ..._fitting.preparation import Prepared
from ..._floats import TINY, share
from ..._objective import sums
from ..._objective.form import Form
from ..._objective.gauge import gram_root, principal_axes
from ..._objective.problem import Point, Problem
from ..._objective.rows import Solved, solve_rows
from ..._typing import Array

_SPENT = 1e-3, 1e-6  # shares of the largest singular value below which to try zero


def from_point(prepared: Prepared, problem: Problem, point: Point) -> Decomposition:
    rank = problem.rank(point.factor)
    if prepared.transposed:
        form, factor = problem.form.T, problem.row_factor(point)[:, :-1].astype(float)
        root = Triangle.of(point.factor[:, :rank]).R
    else:
        form, factor = problem.form, point.factor
        root = gram_root(point.row_gram[:rank, :rank])
    seen = prepared.summary.feature_counts > 0
    factor = (
        factor
        * (seen * prepared.solver_units.spread / prepared.scaling.units.spread)[:, None]
    )
    A, offsets = factor[:, :rank], factor[:, rank:].sum(axis=1)
    if prepared.settings.is_unpenalised:
        if form.row_offsets:  # they take up whatever all features share
            A = A - np.outer(seen, A[seen].mean(axis=0))
        return _centred(prepared, form, A, root, offsets)
    axes, sigma = principal_axes(A, root)
    return _without_spent(
        prepared, form, axes * seen[:, None], sigma, offsets, point.objective
    )


def _review(solved: Solved) -> tuple[float, Array]:
    return sums.value(solved).objective, sums.column_errors(solved)


def _score_triangle(solved: Solved) -> tuple[Triangle, int, Array]:
    """Factor ``[intercept, b, c]``: the first row gives means, the rest the covariance."""
    return (
        Triangle.of(np.roll(solved.U, 1, axis=1)),
        solved.n_deficient,
        sums.column_errors(solved),
    )


def _unexplained(prepared: Prepared, errors: Array) -> float:
    scaling = prepared.scaling
    totals = scaling.weight_totals(prepared.summary.statistics, scaling.units)
    return float(share(np.maximum(errors, 0), totals).sum())


def _reviewed(prepared: Prepared, result: Decomposition) -> Decomposition:
    form = result.form
    solved, (objective, errors) = prepared.samples.map(
        solve_rows, form, result.V
    ).keep_and_sum(_review)
    objective += form.alpha * np.square(result.loadings).sum() / 2
    objective += form.offset_alpha * np.square(result.offsets).sum() / 2
    return replace(
        result,
        unexplained=_unexplained(prepared, errors),
        objective=objective,
        solved=solved,
    )


def _without_spent(
    prepared: Prepared,
    form: Form,
    axes: Array,
    sigma: Array,
    offsets: Array,
    reached: float,
) -> Decomposition:
    """Zero the components that a ridge is still shrinking, if that costs nothing."""
    size = max(sigma[0], form.alpha / prepared.data.density)
    cuts = _SPENT if form.alpha > 0 else ()
    counts = {np.count_nonzero(sigma > cut * size) for cut in cuts}
    whole = np.count_nonzero(in_use(sigma))
    for count in sorted({count for count in counts if count < whole} | {whole}):
        result = _reviewed(
            prepared, from_axes(axes[:, :count], sigma[:count], form, offsets)
        )
        if result.objective <= reached * (1 + 10 * np.finfo(prepared.data.dtype).eps):
            break
    return result


def _centred(
    prepared: Prepared, form: Form, A: Array, root: Array, offsets: Array
) -> Decomposition:
    """Give the scores zero mean and no correlation, which the objective leaves free."""
    axes, sigma = principal_axes(A, root)
    kept, seen = in_use(sigma), prepared.summary.feature_counts > 0
    result = from_axes(axes[:, kept] * seen[:, None], sigma[kept], form, offsets)
    design = result.V[:, :-1] * seen[:, None]

    def scores_after(shift: Array) -> tuple[Array, Array, int]:
        nonlocal result
        V = replace(result, offsets=offsets + design @ shift).V
        blocks = prepared.samples.map(solve_rows, form, V)
        solved, (triangle, n_deficient, errors) = blocks.keep_and_sum(_score_triangle)
        result = replace(result, unexplained=_unexplained(prepared, errors), solved=solved)
        return triangle.R[0, 1:] / triangle.R[0, 0], triangle.R, n_deficient

    shift = np.zeros(design.shape[1])
    mean, R, n_deficient = scores_after(shift)
    if form.column_offsets and (n_deficient or prepared.summary.has_empty_samples):
        # Minimum-norm scores follow only the part of a shift that their row can see.
        size = np.linalg.norm(R[:, 1:]) / abs(R[0, 0]) + 1.0

        def response(change: Array) -> Array:
            step = size / max(float(np.linalg.norm(change)), TINY)
            return (mean - scores_after(step * change)[0]) / step

        operator = LinearOperator((len(mean),) * 2, matvec=response, dtype=float)
        accuracy = 100 * np.finfo(prepared.data.dtype).eps * size
        shift = cg(operator, mean, rtol=0, atol=accuracy, maxiter=2 * len(mean))[0]
        shift = np.nan_to_num(shift, posinf=0, neginf=0)
        R = scores_after(shift)[1]
    elif form.column_offsets:
        shift = mean
    centred_root = R[int(form.column_offsets) :, 1 : 1 + len(result.sigma)]
    _, sigma, rotation = np.linalg.svd(centred_root, full_matrices=False)
    kept = in_use(sigma)
    axes = result.axes @ rotation[kept].T
    final = from_axes(axes, sigma[kept], form, offsets + design @ shift)
    return replace(final, unexplained=result.unexplained, solved=result.solved)
