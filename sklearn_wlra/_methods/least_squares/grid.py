"""The search over ranks and penalties, on a grid that grows where its edge is best."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..._fitting.preparation import Prepared
from ..._objective.spectrum import leading_singular, unexplained
from ..._typing import Array

# Scores this close are a tie, which the simpler model wins.
_TIE = 1e-4
_RANKS = (1, 2, 3, 4, 5, 6, 7, 8, 10, 12, 16, 20)
# Penalties are powers of a half, times the least one that switches every component off.
# Low ones are dear to fit, so they are only tried while the scores keep rising.
_FIRST_POWERS = 2, 3, 4, 5
_RANK_STEPS = 1.25, 1.5
_WIDEST_ALPHAS = 1e-6  # data without noise would take ever less


class Choice(NamedTuple):
    n_components: int
    alpha: float


@dataclass(frozen=True)
class Grid:
    ranks: list[int]  # rising
    alphas: list[float]  # falling
    scores: Array  # (n_folds, n_ranks, n_alphas)

    @property
    def choices(self) -> list[Choice]:
        return [
            Choice(int(rank), float(alpha)) for rank in self.ranks for alpha in self.alphas
        ]

    @property
    def best(self) -> Choice:
        mean = self.scores.mean(axis=0).ravel()
        return self.choices[np.argmax(mean >= mean.max() * (1 + _TIE))]

    def results(self) -> dict[str, Any]:
        """Return the scores as ``GridSearchCV.cv_results_`` holds them."""
        scores = self.scores.reshape(len(self.scores), -1)
        with np.errstate(over="ignore", invalid="ignore"):
            mean = scores.mean(axis=0)
            size = np.where(mean < 0, -mean, 1.0)  # the squares of scores may overflow
            std = (scores / size).std(axis=0) * size
        return {
            "params": [choice._asdict() for choice in self.choices],
            "param_n_components": np.repeat(self.ranks, len(self.alphas)),
            "param_alpha": np.tile(np.array(self.alphas, float), len(self.ranks)),
            **{f"split{i}_test_score": row for i, row in enumerate(scores)},
            "mean_test_score": mean,
            "std_test_score": std,
            "rank_test_score": 1 + np.searchsorted(np.sort(-mean), -mean),
        }


def search_grid(
    whole: Prepared,
    ranks: list[int] | None,
    alphas: list[float] | None,
    n_folds: int,
    scores_of: Callable[[list[int], list[float]], Array],
) -> Grid:
    """Score the given values. Where none are given, go on until the best is inside."""
    first = ranks or _default_ranks(whole), sorted(alphas or _default_alphas(whole))[::-1]
    shape = whole.observations.shape
    del whole  # the folds hold their own copies of the data
    grid = Grid(*first, scores_of(*first))
    while len(grid.scores) == n_folds:  # unless a callback has ended the search
        is_highest = ranks is None and grid.best.n_components == grid.ranks[-1]
        if is_highest and (more_ranks := _higher_ranks(grid.ranks[-1], shape)):
            more = scores_of(more_ranks, grid.alphas)
            scores = np.concatenate([grid.scores[: len(more)], more], axis=1)
            grid = Grid(grid.ranks + more_ranks, grid.alphas, scores)
        elif alphas is None and (
            more_alphas := _further_alphas(grid.alphas, grid.best.alpha)
        ):
            more, joined = scores_of(grid.ranks, more_alphas), grid.alphas + more_alphas
            scores = np.concatenate([grid.scores[: len(more)], more], axis=2)
            grid = Grid(
                grid.ranks, sorted(joined)[::-1], scores[:, :, np.argsort(joined)[::-1]]
            )
        else:
            break
    return grid


def _default_ranks(prepared: Prepared) -> list[int]:
    """Return ranks up to what the entries of a typical row and feature can support."""
    statistics, summary = prepared.summary.statistics, prepared.summary
    longer = max(summary.total_sample_weight, np.count_nonzero(statistics.mass))
    most = min(
        np.ceil(statistics.mass.sum() / longer), min(prepared.observations.shape) - 1
    )
    return [rank for rank in _RANKS if rank <= max(most, 1)]


def _higher_ranks(highest: int, shape: tuple[int, int]) -> list[int]:
    """Continue a grid of ranks, as far as the shape allows."""
    ranks = {min(math.ceil(highest * step), min(shape) - 1) for step in _RANK_STEPS}
    return sorted(rank for rank in ranks if rank > highest)


def _default_alphas(prepared: Prepared) -> list[float]:
    """Return penalties below the least one that switches every component off."""
    data = prepared.data
    largest = leading_singular(data, data.rows.map(unexplained), 1).values[0]
    return [prepared.scaling.ridge((largest or 1.0) / 2**k) for k in _FIRST_POWERS]


def _further_alphas(alphas: Sequence[float], best: float) -> list[float]:
    """Continue a default grid of falling penalties, if the best is at one of its ends."""
    if best == alphas[-1] and best > _WIDEST_ALPHAS * alphas[0]:
        return [best / 2, best / 4]
    if best == alphas[0] and len(alphas) == len(_FIRST_POWERS):
        return [best * 4, best * 2]
    return []
