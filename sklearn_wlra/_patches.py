"""Cutting a wide table into patches of features whose loadings are alike."""

import numpy as np

from ._floats import share
from ._typing import Array


def like_features_together(
    loadings: Array, starts: Array, rng: np.random.Generator
) -> Array:
    """Return an order of the features, for patches that start at these places in it."""
    directions = share(loadings, np.linalg.norm(loadings, axis=1, keepdims=True))
    return _alike_together(
        directions, np.arange(len(loadings), dtype=np.int64), starts, rng
    )


def _alike_together(
    directions: Array, features: Array, starts: Array, rng: np.random.Generator
) -> Array:
    """Order features by halving them again and again, across a random long axis."""
    if len(starts) == 1:
        return features
    centred = directions[features] - directions[features].mean(axis=0)
    axis = centred.T @ (centred @ (rng.standard_normal(len(features)) @ centred))
    # The jitter orders equal features, which rounding would otherwise do.
    heights = centred @ axis + 1e-9 * np.linalg.norm(axis) * rng.random(len(features))
    features, middle = features[np.argsort(heights, kind="stable")], len(starts) // 2
    cut = starts[middle] - starts[0]
    halves = (features[:cut], starts[:middle]), (features[cut:], starts[middle:])
    return np.concatenate([_alike_together(directions, *half, rng) for half in halves])
