"""Each feature's noise precision, shrunk toward the others' by a learned amount.

The precisions share a gamma prior. With ``n`` entries and an expected squared error
``e``, a feature's posterior is gamma with ``shape + n / 2`` and ``rate + e / 2``, and the
bound takes the marginal likelihood of ``e``. A large shape pools the features.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import gammaln

from .._typing import Array

_MOST_SHAPE = 1e6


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


def update_noise(
    previous: Noise | None, counts: Array, errors: Array, least_shape: float
) -> Noise:
    """Improve the prior by one step in each of its parameters."""
    if previous is None:
        shape = max(least_shape, 2.0)
        variance = float(np.exp(np.log(errors / counts).mean()))
    else:
        shape, variance = previous.shape, previous.pooled_variance
    # A fixed point of the stationarity condition, which minimises a majorant.
    totals, weights = shape + counts / 2, 1 / (shape * variance + errors / 2)
    proposal = float((totals * weights) @ errors / 2 / ((totals * weights).sum()))
    proposal *= len(counts) / (counts.sum() / 2)
    proposal = variance * float(
        ((totals * weights) @ errors / counts.sum())
        / ((totals * weights).mean() * variance)
    )
    shapes = np.clip(shape * np.array([1, 0.7, 1.4]), least_shape, _MOST_SHAPE)
    options = [(shape, variance), *((float(s), proposal) for s in shapes)]
    candidates = [_evaluate(*option, counts, errors) for option in options]
    return min(candidates, key=lambda noise: noise.objective)
