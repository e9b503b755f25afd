"""Choosing the rank and the penalty by cross-validation."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from .._data.folds import splits
from .._docs import shared_docs
from .._fitting.outcome import Fit
from .._fitting.preparation import prepare, summary_of
from .._fitting.settings import Settings
from .._methods.least_squares.grid import search_grid
from .._methods.least_squares.path import PathEnds, path_scores
from .._parameters import check_amount, check_count, generator
from .._solver_types import Solver
from .._typing import Array, Auto, Center, InitName, MatrixLike, Seed, Unstored
from .base import BaseFactorisation, FitCall
from .linear import fit_linear
from .progress import with_callbacks
from .transformer import BaseProjection


def _grid(name: str, given: Any, check: Callable[[str, object], None]) -> list | None:
    if given is None:
        return None
    values = list(given) if np.ndim(given) == 1 or isinstance(given, range) else [given]
    if not values:
        raise ValueError(f"The {name!r} parameter must not be empty.")
    for value in values:
        check(name, value)
    return sorted(set(values))


@shared_docs
class WeightedLowRankCV(BaseProjection, BaseFactorisation):
    """:class:`WeightedLowRank` with its rank and penalty chosen by cross-validation.

    Each fold is centred and scaled from its training entries alone. Fits start from
    their neighbour, down the penalties and up the ranks, and the best pair is fitted
    again to all the data. The data must be in memory.

    Parameters
    ----------
    n_components : int or list of int, default=None
        The ranks to try. By default up to 20, and on for as long as the highest is best.
    alphas : float or list of float, default=None
        The penalties to try. By default 1/4 to 1/32 of the least penalty that switches
        every component off, in halves, and on for as long as the best is at an end.
    cv : int, splitter or iterable, default=5
        A number of folds of *entries*, which leave every row and feature some data and
        are seeded by `random_state`; an iterable of boolean hold-out masks shaped like
        ``X``; or a splitter or ``(train, test)`` pairs of *rows*, rated with `score`.
    $model_parameters
    scale : bool, default=False
        Divide each feature by its weighted standard deviation before fitting.
    $solver_parameters

    Attributes
    ----------
    alpha_ : float
        The penalty chosen. The rank chosen is `n_components_`.
    cv_results_ : dict of ndarray
        As from ``GridSearchCV``: "params", "param_n_components", "param_alpha",
        "split<i>_test_score", "mean_test_score", "std_test_score" and
        "rank_test_score". Scores are minus the weighted mean squared error.
    $attributes

    Notes
    -----
    `init`, `n_init` and `warm_start` concern the last fit alone. With ``tol="auto"``
    the fits on the folds stop at 1e-4 or after 50 iterations. Of the pairs within 0.01%
    of the best score, the one of lowest rank and highest penalty is chosen.

    References
    ----------
    S. Wold, "Cross-validatory estimation of the number of components in factor and
    principal components models", Technometrics 20 (1978), 397-405.

    R. Mazumder, T. Hastie and R. Tibshirani, "Spectral regularization algorithms for
    learning large incomplete matrices", Journal of Machine Learning Research 11 (2010),
    2287-2322.

    Examples
    --------
    >>> from sklearn_wlra import WeightedLowRankCV
    >>> from sklearn_wlra.datasets import make_weighted_low_rank
    >>> X, _, _ = make_weighted_low_rank(200, 20, rank=3, random_state=0)
    >>> WeightedLowRankCV([1, 2, 3, 4], random_state=0).fit(X).n_components_
    3
    """

    __metadata_request__fit: ClassVar = {"weights": True, "groups": True}

    def __init__(
        self,
        n_components: int | Iterable[int] | None = None,
        *,
        alphas: float | Iterable[float] | None = None,
        cv: Any = 5,
        missing_weight: float = 0.0,
        unstored: Unstored = "missing",
        center: Center = True,
        scale: bool = False,
        solver: Solver = "auto",
        init: InitName | Array = "auto",
        n_init: int = 1,
        max_iter: int = 1000,
        tol: float | Auto = "auto",
        warm_start: bool = False,
        n_jobs: int | None = None,
        random_state: Seed = None,
        verbose: int = 0,
    ) -> None:
        self.n_components = n_components
        self.alphas = alphas
        self.cv = cv
        self.missing_weight = missing_weight
        self.unstored = unstored
        self.center = center
        self.scale = scale
        self.solver = solver
        self.init = init
        self.n_init = n_init
        self.max_iter = max_iter
        self.tol = tol
        self.warm_start = warm_start
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    @shared_docs
    @with_callbacks
    def fit(
        self,
        X: MatrixLike,
        y: object = None,
        *,
        weights: MatrixLike = None,
        sample_weight: ArrayLike | None = None,
        groups: ArrayLike | None = None,
    ) -> WeightedLowRankCV:
        """Choose the rank and the penalty, and fit the model with them.

        Parameters
        ----------
        $X
        $split_y
        $weights
        $sample_weight
        $groups

        Returns
        -------
        self : object
            The fitted estimator.
        """
        self._fit_to(X, y, weights, sample_weight, partial(self._search, y, groups))
        return self

    @shared_docs
    def fit_transform(
        self,
        X: MatrixLike,
        y: object = None,
        *,
        weights: MatrixLike = None,
        sample_weight: ArrayLike | None = None,
        groups: ArrayLike | None = None,
    ) -> Array:
        """Fit, and then transform ``X`` with the same weights.

        Parameters
        ----------
        $X
        $split_y
        $weights
        $sample_weight
        $groups

        Returns
        -------
        X_new : ndarray of shape (n_samples, n_features_out)
            As from `transform`.
        """
        self.fit(X, y, weights=weights, sample_weight=sample_weight, groups=groups)
        with self._query(X, weights) as query:
            return self._transform(query, X)

    def _ranks(self) -> list[int] | None:
        return _grid("n_components", self.n_components, check_count)

    def _alphas(self) -> list[float] | None:
        return _grid("alphas", self.alphas, check_amount)

    def _settings(self) -> Settings:
        """Stand in for the grid by its highest rank and some positive penalty."""
        self._alphas()
        is_splitter = hasattr(self.cv, "get_n_splits") or isinstance(self.cv, Iterable)
        if isinstance(self.cv, str) or not is_splitter:
            check_count("cv", self.cv, 2, ", a splitter, or an iterable of masks or splits")
        ranks = self._ranks() or [1]
        if not isinstance(self.init, str) and (self.n_components is None or len(ranks) > 1):
            raise ValueError("An array as init needs a single value of n_components.")
        return self._settings_with(ranks[-1], alpha=1.0)

    def _search(self, y: object, groups: ArrayLike | None, call: FitCall) -> Fit:
        observations, settings, pool, progress, _ = call
        if observations.is_lazy:
            raise ValueError(
                "WeightedLowRankCV needs its data in memory, not in a Dask array. Pass "
                'a sample of the rows, or use WeightedLowRank with alpha="auto".'
            )
        summary_of(observations, pool)  # bad data are refused before they are split
        # Without a seed the folds are still the same on every run.
        rng = generator(0 if self.random_state is None else self.random_state)
        folds = splits(observations, self.cv, y, groups, rng, pool)
        if not folds:
            raise ValueError("cv gave no splits. A generator can be used only once.")

        ends: list[PathEnds] = [{} for _ in folds]

        def scores_of(ranks: list[int], alphas: list[float]) -> Array:
            scores = []
            for make_split, own_ends in zip(folds, ends, strict=True):
                task, split = progress.subtask(progress.context, "fold"), make_split()
                fold = prepare(split.train, settings, pool)
                scores.append(path_scores(fold, split, ranks, alphas, own_ends))
                progress.say(f"fold {len(scores)}: best score {scores[-1].max():.6g}")
                if progress.end(task, None):
                    break
            return np.array(scores)

        grid = search_grid(
            prepare(observations, settings, pool),
            self._ranks(),
            self._alphas(),
            len(folds),
            scores_of,
        )
        rank, alpha = grid.best
        progress.say(f"chose n_components={rank}, alpha={alpha:.6g}")
        best = prepare(observations, self._settings_with(rank, alpha), pool)
        result = self._fit_by(partial(fit_linear, previous=call.previous), best, call)
        self.alpha_, self.cv_results_ = alpha, grid.results()
        return result
