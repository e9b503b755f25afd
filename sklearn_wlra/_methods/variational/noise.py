"""Each feature's noise precision, shrunk toward the others' by a learned amount.

The precisions share a gamma prior. With ``n`` entries and an expected squared error
``e``, a feature's posterior is gamma with ``shape + n / 2`` and ``rate + e / 2``, and the
ELBO takes the marginal likelihood of ``e``. A large shape pools the features.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import gammaln

from ..._typing import Array

_FIRST_SHAPE, _MOST_SHAPE = 2.0, 1e6  # from hardly any pooling to one noise for all
_SHAPE_STEPS = np.array([1, 0.7, 1.4])  # tried in each sweep
# Of the least shape, set by the "imputation" benchmark.
_SHAPE_PER_COMPONENT, _LEAST_SPARE_SHARE = 0.3, 0.05


@dataclass(frozen=True)
class Noise:
    """The shared prior, and what follows from it for some errors."""

    shape: float
    pooled_variance: float
    precision: Array
    objective: float


def _evaluate(shape: float, variance: float, counts: Array, errors: Array) -> Noise:
    rate, half = shape * variance, counts / 2
    objective = (
        shape * np.log1p(errors / (2 * rate))
        + half * np.log(rate + errors / 2)
        - gammaln(shape + half)
        + gammaln(shape)
    )
    return Noise(shape, variance, (shape + half) / (rate + errors / 2), objective.sum())


def _least_shape(counts: Array, rank: int) -> float:
    """Pool more as the rank uses up a feature's entries.

    Components can then imitate any one feature's noise, and the ELBO would let them.
    """
    return (
        _SHAPE_PER_COMPONENT * rank / max(1 - rank / counts.mean(), _LEAST_SPARE_SHARE) ** 2
    )


def update_noise(previous: Noise | None, counts: Array, errors: Array, rank: int) -> Noise:
    """Improve the prior by one step in each of its parameters."""
    if not len(counts):
        return Noise(1.0, 1.0, counts, 0.0)
    least_shape = _least_shape(counts, rank)
    if previous is None:
        shape = max(least_shape, _FIRST_SHAPE)
        variance = float(np.exp(np.log(errors / counts).mean()))
    else:
        shape, variance = previous.shape, previous.pooled_variance
    # At the best pooled variance, sum(tau e) = sum(n) and mean(tau) = 1 / variance. The
    # first ratio converges quickly under strong pooling, and the second under weak.
    precision = (shape + counts / 2) / (shape * variance + errors / 2)
    proposal = float(precision @ errors / counts.sum() / precision.mean())
    shapes = np.clip(shape * _SHAPE_STEPS, least_shape, _MOST_SHAPE)
    options = [(shape, variance), *((float(s), proposal) for s in shapes)]
    candidates = [_evaluate(*option, counts, errors) for option in options]
    return min(candidates, key=lambda noise: noise.objective)


def held_noise(precision: Array, counts: Array, errors: Array) -> Noise:
    """Take the precisions as known."""
    objective = (precision @ errors - counts @ np.log(precision)) / 2
    return Noise(_MOST_SHAPE, float(1 / precision.mean()), precision, objective)
