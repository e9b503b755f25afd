"""How good a fitted model is as a solution of its own problem."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils import Bunch

from .._blocks.block import Block
from .._docs import shared_docs
from .._execution.threads import threads
from .._fitting.preparation import prepare
from .._methods.least_squares.search.growth import CERTIFICATE_TOLERANCE, certified
from .._methods.least_squares.start import feature_factor, solver_factor
from .._methods.least_squares.varpro.conditions import smallest_curvature
from .._methods.least_squares.varpro.quadratic import Quadratic
from .._model.linear import LinearModel
from .._objective.gauge import normalise
from .._objective.problem import Problem
from .._typing import Array, MatrixLike
from .base import BaseFactorisation, BaseLowRank


@shared_docs
def check_optimality(
    estimator: BaseLowRank,
    X: MatrixLike,
    *,
    weights: MatrixLike = None,
    sample_weight: ArrayLike | None = None,
) -> Bunch:
    """Test the optimality conditions of a fitted model on its training data.

    A local minimum has a gradient near zero and no negative curvature. With
    ``alpha > 0`` there is also a test for the global one.

    Parameters
    ----------
    estimator : estimator
        A fitted :class:`WeightedLowRank`, :class:`WeightedLowRankCV` or
        :class:`WeightedLowRankImputer`, with a numeric ``alpha``.
    $X
    $weights
    $sample_weight

    Returns
    -------
    report : :class:`~sklearn.utils.Bunch`
        With these attributes:

        gradient_norm : float
            Relative to the residuals and free of units. Its square is about the share
            of the objective that one more ALS sweep would gain.
        min_curvature : float
            The least eigenvalue of the exact Hessian, off the directions along which
            the objective is constant, and scaled by the diagonal of the ALS equations.
            Negative at a saddle, and about zero where the solution is not unique.
        is_global_optimum : bool
            Whether the point is stationary and `residual_norm` is at most ``alpha``,
            within 0.1%. That proves it the nuclear-norm solution, and the best of any
            rank. False proves nothing.
        residual_norm : float
            The largest singular value of the weighted residuals.
        underdetermined_rows, underdetermined_features : ndarray of int
            Those with fewer observed entries than unknowns.

    Examples
    --------
    >>> from sklearn_wlra import WeightedLowRank, check_optimality
    >>> from sklearn_wlra.datasets import make_weighted_low_rank
    >>> X, _, _ = make_weighted_low_rank(random_state=0)
    >>> model = WeightedLowRank("auto", alpha=5.0).fit(X)
    >>> check_optimality(model, X).is_global_optimum
    True
    """
    if not isinstance(estimator, BaseLowRank):
        raise TypeError(f"estimator must come from sklearn_wlra. Got {estimator!r}.")
    if not isinstance(estimator, BaseFactorisation):
        raise ValueError(
            f"check_optimality cannot test a {type(estimator).__name__}, which solves "
            "another problem. It tests the conditions of WeightedLowRank's objective."
        )
    observations = estimator._observe_new(X, weights, sample_weight)
    model, rank = estimator._model, estimator.n_components_
    if not isinstance(base := model.base, LinearModel) or estimator._has_std:
        raise ValueError(
            'check_optimality needs a numeric alpha: alpha="auto" minimises another '
            "objective."
        )
    settings = estimator._settings()
    settings = replace(
        settings, solver="varpro", alpha=getattr(estimator, "alpha_", settings.alpha)
    )
    with threads(estimator.n_jobs) as pool:
        prepared = prepare(observations, settings, pool, equilibrate=False)
        problem = prepared.problem(settings.ridge)
        factor = feature_factor(prepared, model)
        # An unused component shows in the curvature if the objective would gain by it.
        used = base.rank
        if settings.ridge > 0:
            factor = np.insert(factor, [used] * (rank - used), 0.0, axis=1)
        factor = solver_factor(prepared, problem, factor)
        problem = Problem(problem.data.in_double, problem.form)
        if settings.ridge == 0:
            factor = normalise(problem, factor)
        quadratic = Quadratic(problem, problem.at(factor, roots=True), "exact")
        is_small, largest = certified(problem, quadratic.point)
        counts = observations.blocks(pool).stack(observations.shape[:1], int, _counts)
        is_stationary = quadratic.relative_gradient <= CERTIFICATE_TOLERANCE
        return Bunch(
            gradient_norm=quadratic.relative_gradient,
            min_curvature=smallest_curvature(quadratic),
            is_global_optimum=bool(settings.ridge > 0 and is_small and is_stationary),
            residual_norm=prepared.scaling.ridge(largest),
            underdetermined_rows=np.flatnonzero(
                np.asarray(counts) < rank + base.form.row_offsets
            ),
            underdetermined_features=np.flatnonzero(
                prepared.summary.feature_counts < rank + bool(settings.center)
            ),
        )


def _counts(block: Block) -> Array:
    return block.counts
