"""From the predictions of a categorical column's features to one of its levels.

The expected indicators are the levels' probabilities, or sums of them. A column that is
one number has only a predicted mean and deviation. There each level's share is multiplied
by the ratio of that normal density to the one of the whole column, which leaves the shares
as they are if the row says nothing, and picks the nearest level if it says all.

Either is blended with the chances that `thresholds` give, where those were fitted.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import softmax

from ..._caching import cached_property
from ..._model.drawing import Predictions
from ..._model.random import RowRandom
from ..._typing import Array
from .thresholds import Thresholds, raked

_LEAST_STD = 1e-6  # of the column's


@dataclass(frozen=True)
class Levels:
    """The values that some features can take together."""

    features: slice
    patterns: Array  # (n_patterns, n_features)
    shares: Array  # of the training rows
    is_pool: Array  # whether a pattern stands for many rare levels
    thresholds: Thresholds | None = None
    kept: Array | slice = field(default_factory=lambda: slice(None))  # of their levels

    @property
    def is_one_number(self) -> bool:
        """Whether the column is one number, and not indicators."""
        return len(self.patterns) > self.patterns.shape[1] + 1

    @property
    def is_ordered(self) -> bool:
        """Whether it is one feature, or its indicators say "at least"."""
        return self.patterns.shape[1] == 1 or self.patterns[-1].sum() > 1

    @cached_property
    def _to_chances(self) -> Array:
        """Takes the features, and then a 1, to the indicator of each pattern."""
        return np.linalg.inv(np.column_stack([self.patterns, np.ones(len(self.patterns))]))

    @property
    def directions(self) -> Array:
        """What takes the features to an ordered level's rank, or else to each level."""
        width = self.patterns.shape[1]
        return np.ones((width, 1)) if self.is_ordered else self._to_chances[:-1]

    def indicators(self, values: Array) -> Array:
        """Return which pattern each row of the features is nearest to, as a mask."""
        distances = cdist(values, self.patterns, "chebyshev")
        return np.eye(len(self.patterns), dtype=bool)[distances.argmin(axis=1)]

    def linear_chances(self, means: Array) -> Array:
        """They sum to 1, but may be negative."""
        return means @ self._to_chances[:-1] + self._to_chances[-1]

    def chances(self, predictions: Predictions, rows: Array | slice) -> Array:
        """Return (n_rows, n_patterns)."""
        means = predictions.means[rows, self.features]
        if len(self.patterns) == 1:
            return np.ones((len(means), 1))
        if self.is_one_number:
            stds = predictions.stds
            plain = self._by_density(
                means, 0.0 if stds is None else stds[rows, self.features]
            )
        else:
            plain = _nearest_probabilities(self.linear_chances(means))
        if self.thresholds is None:
            return plain
        plain = raked(plain, self.thresholds.odds[self.kept])
        latent = self.thresholds.chances(predictions.linear, rows)[:, self.kept]
        return plain + self.thresholds.weight * (latent - plain)

    def _by_density(self, means: Array, stds: Array | float) -> Array:
        values = self.patterns[:, 0]
        deviations = values - self.shares @ values
        spread = np.sqrt(self.shares @ deviations**2)
        misfits = (
            np.clip(means, values[0] - spread, values[-1] + spread) - values
        ) / spread
        misfits /= np.clip(stds / spread, _LEAST_STD, 1)
        return softmax(
            np.log(self.shares) + ((deviations / spread) ** 2 - misfits**2) / 2, 1
        )

    def choose(
        self, predictions: Predictions, rows: Array | slice, random: RowRandom | None
    ) -> Array:
        """Return the most probable pattern of some rows, or a drawn one."""
        odds = self.chances(predictions, rows)
        if random is None:
            # Rounding must not decide between levels that are equally likely.
            return self.patterns[(odds.round(9) - self.is_pool).argmax(axis=1)]
        return self.patterns[random.choice(odds)]

    def within(self, lower: Array, upper: Array) -> Levels:
        """Keep the patterns that are in bounds, if there are any."""
        lower, upper = lower[self.features], upper[self.features]
        if self.patterns.shape[1] > 1:  # only a number has bounds
            return self
        kept = (lower <= self.patterns[:, 0]) & (self.patterns[:, 0] <= upper)
        if kept.all() or not kept.any():
            return self
        shares = self.shares[kept] / self.shares[kept].sum()
        patterns, is_pool = self.patterns[kept], self.is_pool[kept]
        return replace(self, patterns=patterns, shares=shares, is_pool=is_pool, kept=kept)


def _nearest_probabilities(values: Array) -> Array:
    """Project rows that sum to 1 onto the simplex."""
    falling = -np.sort(-values, axis=1)
    excess = (falling.cumsum(axis=1) - 1) / np.arange(1, values.shape[1] + 1)
    return np.maximum(values - excess.max(axis=1, keepdims=True), 0)
