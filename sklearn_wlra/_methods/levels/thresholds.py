"""Levels as thresholds on a latent Gaussian.

A linear prediction of an indicator is a poor chance near 0 and 1, and can hardly single out
a middle level. So let a latent variable be ``m + e``, where ``e`` is standard normal and
``m`` is linear in what a complete row predicts for the column's features. A row with other
gaps knows ``m`` less well, by a variance ``v``, and then::

    P(latent > t) = Phi((m - t) / sqrt(1 + v))

An ordered column has one latent variable, with a threshold between each two levels: an
ordered probit. An unordered one has a variable for each level, against all the others.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import log_ndtr, ndtr, softmax

from ..._blocks.block import Block
from ..._blocks.terms import Dense
from ..._model.drawing import Predictions
from ..._model.probabilistic import probabilistic_base
from ..._model.protocol import RowModel
from ..._storing import stored
from ..._typing import Array

_LEAST_NOISE = 0.25


@stored("thresholds")
@dataclass(eq=False)
class Thresholds:
    """Those of one column, in the units of the innermost model."""

    start: int  # the first feature
    slopes: Array  # (n_features, n_latents)
    cuts: Array  # (n_levels - 1,) for one latent variable, or else (n_levels,)
    gains: Array  # (n_latents,): v for each unit of the features' variance above the least
    least_variance: float  # of the features together, in a row with no other gap
    weight: float  # in a blend with the chances that need no thresholds
    odds: Array  # (n_levels,): factors that give those the right shares

    @property
    def features(self) -> slice:
        return slice(self.start, self.start + len(self.slopes))

    def chances(self, linear: Predictions, rows: Array | slice) -> Array:
        excess = excess_variances(linear, rows, self.features, self.least_variance)
        z = linear.means[rows, self.features] @ self.slopes - self.cuts
        z /= np.sqrt(1 + excess[:, None] * self.gains)
        if len(self.gains) > 1:
            return softmax(log_ndtr(z), axis=1)
        return np.maximum(-np.diff(ndtr(z), prepend=1, append=0), 0)

    def under(self, linear: RowModel, leverage: float) -> Thresholds:
        """Return the thresholds for a model with drawn parameters.

        Those add noise to ``m``, the share ``leverage`` of the residual variance. That
        much is taken from ``e``, or else the rare levels would be drawn too often.
        """
        least = least_variance(linear, self.features)
        noise = np.maximum(1 - self.gains * least * leverage, _LEAST_NOISE)
        return replace(
            self,
            slopes=self.slopes / np.sqrt(noise),
            cuts=self.cuts / np.sqrt(noise),
            gains=self.gains / noise,
            least_variance=least,
        )


def raked(chances: Array, odds: Array) -> Array:
    return chances * odds / (chances @ odds)[:, None]


def excess_variances(
    linear: Predictions, rows: Array | slice, features: slice, least: float
) -> Array:
    assert linear.stds is not None
    return np.maximum(np.square(linear.stds[rows, features]).sum(axis=1) - least, 0)


def least_variance(linear: RowModel, features: slice) -> float:
    weights = probabilistic_base(linear).typical_weights[None].copy()
    weights[:, features] = 0
    row = Block(Dense(np.zeros(weights.shape), weights), np.ones(1))
    return float(np.square(linear.condition(row).std()[0, features]).sum())
