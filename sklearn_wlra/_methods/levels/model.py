"""From the predictions of a categorical column's features to one of its levels.

The expected indicators are the levels' probabilities, or sums of them. A column that is
one number has only a predicted mean and deviation. There each level's share is multiplied
by the ratio of that normal density to the one of the whole column, which leaves the shares
as they are if the row says nothing, and picks the nearest level if it says all.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from ..._model.random import RowRandom
from ..._typing import Array

_LEAST_STD = 1e-6  # of the column's


class Levels(NamedTuple):
    """The values that some features can take together."""

    features: slice
    patterns: Array  # (n_patterns, n_features)
    shares: Array  # of the training rows
    is_pool: Array  # whether a pattern stands for many rare levels

    @property
    def needs_stds(self) -> bool:
        """Whether the column is one number, and not indicators."""
        return len(self.patterns) > self.patterns.shape[1] + 1

    def probabilities(self, means: Array, stds: Array | None) -> Array:
        """Return (n_rows, n_patterns), from the predictions for all the features."""
        means = means[:, self.features]
        if not self.needs_stds:
            centre = self.patterns.mean(axis=0)
            linear = (means - centre) @ np.linalg.pinv(self.patterns - centre, 1e-9)
            return _nearest_probabilities(linear + 1 / len(self.patterns))
        values = self.patterns[:, 0]
        deviations = values - self.shares @ values
        spread = np.sqrt(self.shares @ deviations**2)
        relative = 0.0 if stds is None else stds[:, self.features] / spread
        misfits = (
            np.clip(means, values[0] - spread, values[-1] + spread) - values
        ) / spread
        misfits /= np.clip(relative, _LEAST_STD, 1)
        return softmax(
            np.log(self.shares) + ((deviations / spread) ** 2 - misfits**2) / 2, 1
        )

    def choose(self, means: Array, stds: Array | None, random: RowRandom | None) -> Array:
        """Return each row's most probable pattern, or a drawn one."""
        odds = self.probabilities(means, stds)
        if random is None:
            # Rounding must not decide between levels that are equally likely.
            return self.patterns[(odds.round(9) - self.is_pool).argmax(axis=1)]
        return self.patterns[random.choice(odds)]

    def within(self, lower: Array, upper: Array) -> Levels:
        """Keep the patterns that are in bounds, if there are any."""
        inside = (self.patterns >= lower[self.features]) & (
            self.patterns <= upper[self.features]
        )
        kept = inside.all(axis=1) | ~inside.all(axis=1).any()
        shares = self.shares[kept] / self.shares[kept].sum()
        return Levels(self.features, self.patterns[kept], shares, self.is_pool[kept])


def _nearest_probabilities(values: Array) -> Array:
    """Project rows that sum to 1 onto the simplex."""
    falling = -np.sort(-values, axis=1)
    excess = (falling.cumsum(axis=1) - 1) / np.arange(1, values.shape[1] + 1)
    return np.maximum(values - excess.max(axis=1, keepdims=True), 0)
