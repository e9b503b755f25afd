"""Random effects with full covariances: ``W`` within groups, and ``B`` between them.

The ``n`` rows of a group have the covariance ``I kron W + 1 1' kron B``. In coordinates
where ``W = I`` and ``B = diag(ratios)``, their mean has the variance ``ratios + 1 / n``.

A ratio may be negative. In a balanced design every group has the same visits or doses, so
their mean varies less than that of independent rows, and the values that a group lacks
are those that its other rows do not have.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import linalg

from ..._storing import stored
from ..._typing import Array
from ..related.rows import toward_diagonal

_LEAST_DISPERSION = 0.02


@stored("effects")
@dataclass(eq=False)
class Effects:
    mean: Array  # (p,)
    whitener: Array  # (p, p): takes a row, on its left, to the coordinates above
    ratios: Array  # (p,)

    def dispersions(self, sizes: Array) -> Array:
        """Return the variance of each group's mean, over that with independent rows."""
        plain = 1 + sizes[:, None] * self.ratios
        # A group larger than the design's is not balanced.
        balanced = np.clip(np.abs(plain), _LEAST_DISPERSION, 1)
        return np.where(self.ratios < 0, balanced, plain)

    def unbalanced(self, where: Array | bool) -> Effects:
        return replace(self, ratios=np.where(where, self.ratios.clip(0), self.ratios))


class Expected(NamedTuple):
    """What the M step needs."""

    scatter: Array  # (p, p): of the rows around their groups' means
    means: Array  # (n_groups, p)
    covariances: Array  # (n_groups, p, p): of those means


def estimate(expected: Expected, sizes: Array, copies: Array) -> Effects:
    """Match the moments within and between groups, which count ``copies`` times."""
    scatter, means, covariances = expected
    within = toward_diagonal(scatter / (copies @ (sizes - 1)), np.sum(sizes - 1))
    shares = copies * sizes / (sizes + 1)
    shares /= shares.sum()
    mean = shares @ means
    between = (means - mean).T * shares @ (means - mean)
    between += np.tensordot(shares, covariances, 1) - within * (shares @ (1 / sizes))
    # A few groups' effects would seem to predict each other.
    pull = 1 / (1 + (len(sizes) / len(mean)) ** 2)
    between += pull * (np.diag(np.diag(between)) - between)
    ratios, whitener = linalg.eigh(between, within)
    return Effects(mean, whitener, ratios)
