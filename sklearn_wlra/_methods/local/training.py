"""Fitting the local models to a sample of the rows.

Pilot trees are grown with some entries held out, and those entries weigh the levels. If the
first pilots do not beat the linear model, the rest is not spent. Further trees are grown on
all the entries, in the views and to the depth that have any weight.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from ..._execution.threads import Out, Pool
from ..._floats import TINY
from ..._model.probabilistic import Gaussian
from ..._objective.descent import Report
from ..._typing import Array
from .blend import blend
from .cover import Cover, forest_of, grow_cover
from .kernels.mixture_predict import gap_moments
from .sample import Sample
from .tree import MOST_LEVELS
from .view import View
from .warp import Warp, log_warp, plain_warp

_HELD_OUT_SHARE = 0.12
# A table with fewer held-out entries holds out several folds in turn, and gains up to 3%.
_ENOUGH_HELD_OUT, _MOST_FOLDS = 600, 3
_PILOTS = 2  # at least; there is one for each view and fold
_FURTHER_COVERS = 3  # they gain 3% on average
_TRIAL_LEVELS = 8
MOST_REPORTS = _PILOTS + _FURTHER_COVERS
_WIDENINGS = 0.25, 3.0  # a factor beyond these is taken for sampling error
_MOST_BYTES = 18e6  # of all the clusters, when they are stored
_MOST_ERROR = 0.985  # the most that the squared error may be of the linear model's
_MOST_FIRST_ERROR = 0.995  # likewise, for the first pilots alone
# Errors count in their own standard deviations, softened by this share of the median
# variance. Otherwise a few uncertain entries would choose the weights for all, which
# doubles the relative error on log-normal data.
_VARIANCE_FLOOR = 0.5
# Even a little of the untransformed view dominates a skewed feature's small values, so the
# logarithms stand alone unless that raises the error by this factor. On log-normal data
# the relative error is otherwise up to three times as large.
_LOG_ONLY_MARGIN = 1.025
_COVERAGE = 0.9
# A default fit repeats exactly. The seed is unusual, because a user who hides entries
# with the same stream would hide just those that are to be held out here.
_SEED = 0x574C5241


class Trees(NamedTuple):
    """The state of the fit. Its objective is the held-out error, relative to the linear."""

    objective: float
    linear_weight: float
    widening: float
    views: Callable[[], list[View]]


@dataclass
class _ViewTrees:
    """The trees of one view."""

    warp: Warp
    root: Gaussian
    covers: list[Cover] = field(default_factory=list)


class _Fold:
    """Entries that are held out together, and what the pilots that lack them predict."""

    def __init__(self, sample: Sample, held_out: Array) -> None:
        self.X, self.linear = sample.predict_without(held_out)
        self.rows, self.truth = np.nonzero(held_out)[0], sample.X[held_out]
        self.weights = np.outer(sample.row_weights, sample.importance)[held_out]
        self.is_asked = held_out.any(axis=1)
        self.held_out = held_out[self.is_asked]
        self.sums: dict[int, list[Array]] = defaultdict(list)  # of each view's pilots

    def predict(self, warp: Warp, cover: Cover, pool: Pool) -> Array:
        """Return each level's means and mean squares, (MOST_LEVELS, 2, n_entries)."""
        X, depth = warp.forward(self.X[self.is_asked]), cover.n_levels
        forest, warps = forest_of([cover], depth), np.column_stack(warp)

        def of_rows(rows: Array) -> Array:
            return gap_moments(X[rows], self.held_out[rows], forest, depth, warps)

        parts = np.array_split(np.arange(len(X)), pool.n_threads)
        sums = np.concatenate(list(pool.map(of_rows, parts, fewest=2)), axis=-1)
        return sums[np.minimum(np.arange(MOST_LEVELS), depth - 1)]

    def candidates(self, n_levels: int) -> Array:
        """Return the same for the linear model, and then for each view's levels."""
        levels = [np.mean(self.sums[view], axis=0)[:n_levels] for view in sorted(self.sums)]
        return np.concatenate([[self.linear], *levels])


def _held_out_masks(sample: Sample, rng: np.random.Generator) -> list[Array]:
    """Deal the observed entries into folds, of which the first few are held out."""
    _, firsts = np.unique(sample.groups, return_index=True)
    observed = np.isfinite(sample.X[:, firsts])
    observed[observed.argmax(axis=0), np.arange(len(firsts))] = False  # none is left empty
    n_entries, folds = np.count_nonzero(observed), np.full(observed.shape, -1)
    size = math.ceil(_HELD_OUT_SHARE * n_entries)
    folds[observed] = rng.permutation(n_entries) // size
    count = min(math.ceil(_ENOUGH_HELD_OUT / size), _MOST_FOLDS, folds.max() + 1)
    return [folds[:, sample.groups] == fold for fold in range(count)]


def _weigh(folds: list[_Fold], grown: list[_ViewTrees]) -> tuple[Trees, Array]:
    """Return the state that the pilots support, and each view's weights for its levels."""
    n_levels = max(cover.n_levels for trees in grown for cover in trees.covers)
    sums = np.concatenate([fold.candidates(n_levels) for fold in folds], axis=2)
    truth = np.concatenate([fold.truth for fold in folds])
    variances = np.median(sums[:, 1] - sums[:, 0] ** 2, axis=0)
    variances += _VARIANCE_FLOOR * np.median(variances) + TINY
    root_weights = np.sqrt(np.concatenate([fold.weights for fold in folds]) / variances)
    # The first view's root is the linear model again, but it has seen the entries.
    errors = np.delete((sums[:, 0] - truth) * root_weights, 1, axis=0)
    rows = np.concatenate([fold.rows for fold in folds])
    weights, error = blend(errors, rows)
    if len(grown) > 1:
        alone = blend(errors, rows, first=n_levels)
        if alone.error <= _LOG_ONLY_MARGIN * error:
            weights, error = alone
    weights = np.insert(weights, 1, 0.0)
    means, squares = np.tensordot(weights, sums, 1)
    ratios = np.abs(means - truth) / np.sqrt(np.maximum(squares - means**2, TINY))
    widening = np.quantile(ratios, _COVERAGE) / ndtri((1 + _COVERAGE) / 2)
    level_weights = weights[1:].reshape(len(grown), n_levels)

    def views() -> list[View]:
        pairs = zip(grown, level_weights, strict=True)
        return [View.of(trees.warp, trees.covers, w) for trees, w in pairs if w.any()]

    return Trees(
        error, float(weights[0]), float(np.clip(widening, *_WIDENINGS)), views
    ), level_weights


def _first_views(sample: Sample, fold: _Fold) -> list[_ViewTrees]:
    grown = [_ViewTrees(plain := plain_warp(sample.X), sample.gaussian)]
    if warp := log_warp(sample.X, sample.zeros, plain):
        grown.append(_ViewTrees(warp, sample.refit(warp.forward(fold.X))))
    return grown


def is_promising(sample: Sample, pool: Pool) -> bool:
    """Tell whether one cover for each view beats the linear model on a small sample."""
    rng = np.random.default_rng(_SEED)
    fold = _Fold(sample, _held_out_masks(sample, rng)[0])
    grown = _first_views(sample, fold)
    for view, trees in enumerate(grown):
        X, weights = trees.warp.forward(fold.X), sample.row_weights
        cover = grow_cover(X, weights, trees.root, _TRIAL_LEVELS, _MOST_BYTES, rng, pool)
        trees.covers.append(cover)
        fold.sums[view].append(fold.predict(trees.warp, cover, pool))
    return _weigh([fold], grown)[0].objective <= _MOST_ERROR


def fit_trees(
    sample: Sample, insists: bool, pool: Pool, report: Report[Trees]
) -> Trees | None:
    """Return the fitted trees, or None if they gain nothing and are optional."""
    rng = np.random.default_rng(_SEED)
    folds = [_Fold(sample, mask) for mask in _held_out_masks(sample, rng)]
    grown = _first_views(sample, folds[0])
    pilots = list(product(range(len(grown)), folds))
    n_rounds = math.ceil(_PILOTS / len(pilots))
    n_bytes = _MOST_BYTES / (n_rounds * len(pilots) + _FURTHER_COVERS)
    serial = Pool(1)  # each cover is on a thread already

    def grow(view: int, X: Array, n_levels: int, rng: np.random.Generator) -> Cover:
        X, root = grown[view].warp.forward(X), grown[view].root
        return grow_cover(X, sample.row_weights, root, n_levels, n_bytes, rng, serial)

    def pilot(view: int, fold: _Fold, rng: np.random.Generator) -> tuple[Cover, Array]:
        cover = grow(view, fold.X, MOST_LEVELS, rng)
        return cover, fold.predict(grown[view].warp, cover, serial)

    def on_threads(function: Callable[..., Out], jobs: Sequence[tuple]) -> Iterator[Out]:
        seeded = [(*job, rng.spawn(1)[0]) for job in jobs]
        return pool.map(lambda job: function(*job), seeded, fewest=2)

    # Threads start on later rounds at once. A single one grows only those that are read.
    results = on_threads(pilot, n_rounds * pilots)
    for number in range(1, n_rounds + 1):
        for (view, fold), (cover, sums) in zip(pilots, results, strict=False):
            grown[view].covers.append(cover)
            fold.sums[view].append(sums)
        state, level_weights = _weigh(folds, grown)
        if not insists and state.objective > (
            _MOST_ERROR if number == n_rounds else _MOST_FIRST_ERROR
        ):
            return None
        if report(state) or not level_weights.any():
            return state

    # Each view gets further covers in proportion to its weight.
    shares = np.cumsum(level_weights.sum(axis=1)) / level_weights.sum()
    views = np.searchsorted(shares, (np.arange(_FURTHER_COVERS) + 0.5) / _FURTHER_COVERS)
    further = [
        (view, sample.X, len(np.trim_zeros(level_weights[view], "b"))) for view in views
    ]
    for view, cover in zip(views, on_threads(grow, further), strict=True):
        grown[view].covers.append(cover)
        if report(state):
            break
    return state
