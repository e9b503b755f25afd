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
from typing import NamedTuple, Protocol

import numpy as np
from scipy.special import ndtri

from ..._execution.threads import Out, Pool
from ..._floats import TINY
from ..._objective.descent import Report
from ..._typing import Array
from .blend import blend
from .cover import Cover, forest_of, grow_cover
from .ensemble import Moments, View
from .kernels.mixture_predict import gap_moments
from .tree import MOST_LEVELS, Gaussian
from .warp import Warp, log_warp, plain_warp

_HELD_OUT_SHARE = 0.12
_ENOUGH_HELD_OUT = 600  # entries; a smaller table holds out several lots in turn
_MOST_LOTS = 3
_PILOTS = 2  # at least; there is one for each view and lot
_FURTHER_COVERS = 3
_TRIAL_LEVELS = 8
MOST_REPORTS = _PILOTS + _FURTHER_COVERS
_WIDENINGS = 0.25, 3.0  # beyond these the held-out entries are a fluke
_MOST_BYTES = 18e6  # of all the clusters, when they are stored
_PAYS = 0.985  # the most that the squared error may be of the linear model's
_PROMISING = 0.995  # likewise, for the first pilots alone
# Errors count in their own standard deviations, softened by this share of the median
# variance. Otherwise a few uncertain entries would choose the weights for all.
_EVEN = 0.5
# Even a small share of a straight view swamps the small values of a skewed feature, so the
# logarithms stand alone unless that raises the error by this factor.
_ALONE = 1.025
_MAINLY = 0.3  # a root with this weight is worth fitting again, closely and to all entries
_COVERAGE = 0.9
# A default fit repeats exactly. The seed is an odd one, because a user who hides entries
# with the same stream would hide just those that are to be held out here.
_SEED = 0x574C5241


class Sample(NamedTuple):
    """Standardised rows, with NaN at the gaps."""

    X: Array  # (n_rows, n_features)
    row_weights: Array  # their mean is 1
    zeros: Array  # (n_features,): the standardised 0, or NaN if the feature goes below it
    groups: Array  # (n_features,): features of one group are missing together
    importance: Array  # of each entry's squared error; it broadcasts against X


class Linear(Protocol):
    """The linear model, which is fitted in a layer above."""

    @property
    def gaussian(self) -> Gaussian:
        """The law of a row under it."""

    def predict_without(self, held_out: Array) -> tuple[Array, Moments]:
        """Return the rows without those entries, and the moments of these."""

    def refit(self, X: Array, closely: bool) -> Gaussian:
        """Return the law of a row under a linear model of other data."""


class Trees(NamedTuple):
    """The state of the fit. Its objective is the held-out error, relative to the linear."""

    objective: float
    linear_weight: float
    widening: float
    views: Callable[[], list[View]]


@dataclass
class _Grove:
    """The trees of one view."""

    warp: Warp
    root: Gaussian
    covers: list[Cover] = field(default_factory=list)


class _Lot:
    """Entries that are held out together, and what the pilots that lack them predict."""

    def __init__(self, sample: Sample, held_out: Array, linear: Linear) -> None:
        self.X, self.linear = linear.predict_without(held_out)
        self.rows, self.truth = np.nonzero(held_out)[0], sample.X[held_out]
        weights = np.broadcast_to(
            sample.row_weights[:, None] * sample.importance, held_out.shape
        )
        self.root_weights = np.sqrt(weights[held_out])
        self.is_asked = held_out.any(axis=1)
        self.held_out = held_out[self.is_asked]
        self.sums: dict[int, list[Array]] = defaultdict(list)  # of each view's pilots

    def predict(self, warp: Warp, cover: Cover) -> Array:
        """Return each level's means and mean squares, (MOST_LEVELS, 2, n_entries)."""
        X, depth = warp.forward(self.X[self.is_asked]), cover.n_levels
        sums = gap_moments(
            X, self.held_out, forest_of([cover], depth), depth, np.column_stack(warp)
        )
        return sums[np.minimum(np.arange(MOST_LEVELS), depth - 1)]

    def candidates(self, n_levels: int) -> Array:
        """Return the same for the linear model, and then for each view's levels."""
        means, variances = self.linear
        levels = [np.mean(self.sums[view], axis=0)[:n_levels] for view in sorted(self.sums)]
        return np.concatenate([[[means, means**2 + variances]], *levels])


def _held_out_masks(sample: Sample, rng: np.random.Generator) -> list[Array]:
    """Deal the observed entries into lots, of which the first few are held out."""
    _, firsts = np.unique(sample.groups, return_index=True)
    observed = np.isfinite(sample.X[:, firsts])
    observed[observed.argmax(axis=0), np.arange(len(firsts))] = False  # none is left empty
    n_entries, lots = np.count_nonzero(observed), np.full(observed.shape, -1)
    size = math.ceil(_HELD_OUT_SHARE * n_entries)
    lots[observed] = rng.permutation(n_entries) // size
    count = min(math.ceil(_ENOUGH_HELD_OUT / size), _MOST_LOTS, lots.max() + 1)
    return [lots[:, sample.groups] == lot for lot in range(count)]


def _weigh(lots: list[_Lot], groves: list[_Grove]) -> tuple[Trees, Array]:
    """Return the state that the pilots support, and each view's weights for its levels."""
    n_levels = max(cover.n_levels for grove in groves for cover in grove.covers)
    sums = np.concatenate([lot.candidates(n_levels) for lot in lots], axis=2)
    truth, root_weights, rows = (
        np.concatenate([getattr(lot, name) for lot in lots])
        for name in ("truth", "root_weights", "rows")
    )
    # The first view's root is the linear model again, but it has seen the entries.
    variances = np.median(sums[:, 1] - sums[:, 0] ** 2, axis=0)
    root_weights = root_weights / np.sqrt(variances + _EVEN * np.median(variances) + TINY)
    errors = np.delete((sums[:, 0] - truth) * root_weights, 1, axis=0)
    weights, error = blend(errors, rows)
    if len(groves) > 1:
        alone = blend(errors, rows, first=n_levels)
        weights, error = alone if alone.error <= _ALONE * error else (weights, error)
    weights = np.insert(weights, 1, 0.0)
    means, squares = np.tensordot(weights, sums, 1)
    ratios = np.abs(means - truth) / np.sqrt(np.maximum(squares - means**2, TINY))
    widening = np.quantile(ratios, _COVERAGE) / ndtri((1 + _COVERAGE) / 2)
    level_weights = weights[1:].reshape(len(groves), n_levels)

    def views() -> list[View]:
        pairs = zip(groves, level_weights, strict=True)
        return [View.of(grove.warp, grove.covers, w) for grove, w in pairs if w.any()]

    return Trees(
        error, float(weights[0]), float(np.clip(widening, *_WIDENINGS)), views
    ), level_weights


def _groves(sample: Sample, linear: Linear, lot: _Lot) -> list[_Grove]:
    groves = [_Grove(plain := plain_warp(sample.X), linear.gaussian)]
    if warp := log_warp(sample.X, sample.zeros, plain):
        groves.append(_Grove(warp, linear.refit(warp.forward(lot.X), closely=False)))
    return groves


def is_promising(sample: Sample, linear: Linear) -> bool:
    """Tell whether one cover for each view beats the linear model on a small sample."""
    rng = np.random.default_rng(_SEED)
    lot = _Lot(sample, _held_out_masks(sample, rng)[0], linear)
    groves = _groves(sample, linear, lot)
    for view, grove in enumerate(groves):
        X = grove.warp.forward(lot.X)
        grove.covers.append(
            grow_cover(X, sample.row_weights, grove.root, _TRIAL_LEVELS, _MOST_BYTES, rng)
        )
        lot.sums[view].append(lot.predict(grove.warp, grove.covers[0]))
    return _weigh([lot], groves)[0].objective <= _PAYS


def fit_local(
    sample: Sample, linear: Linear, insists: bool, pool: Pool, report: Report[Trees]
) -> Trees | None:
    """Return the fitted trees, or None where they do not pay and nobody insists."""
    rng = np.random.default_rng(_SEED)
    lots = [_Lot(sample, mask, linear) for mask in _held_out_masks(sample, rng)]
    groves = _groves(sample, linear, lots[0])
    pilots = list(product(range(len(groves)), lots))
    n_rounds = math.ceil(_PILOTS / len(pilots))
    n_bytes = _MOST_BYTES / (n_rounds * len(pilots) + _FURTHER_COVERS)

    def grow(view: int, X: Array, n_levels: int, rng: np.random.Generator) -> Cover:
        warp, root = groves[view].warp, groves[view].root
        return grow_cover(warp.forward(X), sample.row_weights, root, n_levels, n_bytes, rng)

    def pilot(view: int, lot: _Lot, rng: np.random.Generator) -> tuple[Cover, Array]:
        cover = grow(view, lot.X, MOST_LEVELS, rng)
        return cover, lot.predict(groves[view].warp, cover)

    def on_threads(function: Callable[..., Out], jobs: Sequence[tuple]) -> Iterator[Out]:
        seeded = [(*job, rng.spawn(1)[0]) for job in jobs]
        return pool.map(lambda job: function(*job), seeded, fewest=2)

    for number in range(1, n_rounds + 1):
        for (view, lot), (cover, sums) in zip(
            pilots, on_threads(pilot, pilots), strict=True
        ):
            groves[view].covers.append(cover)
            lot.sums[view].append(sums)
        state, level_weights = _weigh(lots, groves)
        if not insists and state.objective > (_PAYS if number == n_rounds else _PROMISING):
            return None
        if report(state) or not level_weights.any():
            return state

    if level_weights[-1, 0] >= _MAINLY:
        grove = groves[-1]
        grove.root = linear.refit(grove.warp.forward(sample.X), closely=True)
        for cover in grove.covers:
            cover.set_root(grove.root)
    # Each view gets further covers in proportion to its weight.
    shares = np.cumsum(level_weights.sum(axis=1)) / level_weights.sum()
    views = np.searchsorted(shares, (np.arange(_FURTHER_COVERS) + 0.5) / _FURTHER_COVERS)
    further = [
        (view, sample.X, len(np.trim_zeros(level_weights[view], "b"))) for view in views
    ]
    for view, cover in zip(views, on_threads(grow, further), strict=True):
        groves[view].covers.append(cover)
        if report(state):
            break
    return state
