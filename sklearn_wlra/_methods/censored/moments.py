"""A normal distribution times the chance of a gap: the tilted distribution."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import log_ndtr, ndtr, softmax

from ..._caching import cached_property
from ..._floats import safe_log
from ..._model.truncation import truncated_quantile
from ..._typing import Array

# In standard deviations. A prediction that is further from its interval counts as this far,
# which keeps the digits of the variance.
_FARTHEST = 30.0
_NARROWEST = 1e-4
_NO_LIMIT = 1e3
_MOST_SPREAD = 1.5
# Of Gauss-Hermite quadrature, as columns.
_NODES, _NODE_WEIGHTS = np.sqrt(3) * np.c_[[-1, 0, 1]], np.c_[[1, 4, 1]] / 6


def log_normal_density(z: Array) -> Array:
    return -(z**2 + np.log(2 * np.pi)) / 2


def log_normal_mass(low: Array, high: Array) -> Array:
    """Return ``log(Phi(high) - Phi(low))``, from the tail in which that is exact."""
    sign = np.where(low > -high, -1.0, 1.0)
    upper = log_ndtr(np.maximum(sign * low, sign * high))
    lower = log_ndtr(np.minimum(sign * low, sign * high))
    return upper + safe_log(-np.expm1(lower - upper))


@dataclass(eq=False)
class Tilted:
    """Each field has a value for each gap."""

    mean: Array  # these two are the normal's
    variance: Array
    low: Array
    high: Array
    softness: Array  # omega
    random_share: Array  # rho

    def __post_init__(self) -> None:
        self.scale = np.sqrt(self.variance + self.softness**2)
        reach = np.where(self.random_share > 0, np.inf, _FARTHEST * self.scale)
        self.mean = np.clip(self.mean, self.low - reach, self.high + reach)
        ends = (np.array([self.low, self.high]) - self.mean) / self.scale
        self.ends = np.clip(ends, -_NO_LIMIT, _NO_LIMIT)
        self.ends[0] = np.minimum(self.ends[0], self.ends[1] - _NARROWEST)

    @cached_property
    def log_mass(self) -> Array:
        """``log Z``."""
        limited = np.log1p(-self.random_share) + log_normal_mass(*self.ends)
        return np.logaddexp(safe_log(self.random_share), limited)

    @cached_property
    def derivatives(self) -> tuple[Array, Array]:
        """``g`` and ``h``."""
        ratios = np.exp(log_normal_density(self.ends) - self.log_mass)
        ratios *= 1 - self.random_share
        slope = (ratios[0] - ratios[1]) / self.scale
        at_low, at_high = self.ends * ratios / self.scale**2
        return slope, np.minimum(slope**2 + at_high - at_low, 1 / self.variance)

    def moments(self) -> tuple[Array, Array]:
        slope, curvature = self.derivatives
        variance = self.variance * np.maximum(1 - self.variance * curvature, _NARROWEST**2)
        return self.mean + self.variance * slope, variance

    def draw(self, ranks: Array, normals: Array, uniforms: Array) -> Array:
        """Turn the standard normal ``ranks`` into draws, which keep their order.

        Under a soft limit it is the value plus noise that lies in the interval.
        """
        blurred = truncated_quantile(ndtr(ranks), *self.ends)
        limited = (blurred * np.sqrt(self.variance) + normals * self.softness) / self.scale
        is_random = safe_log(self.random_share) - self.log_mass > np.log(uniforms)
        return self.mean + np.sqrt(self.variance) * np.where(is_random, ranks, limited)


class HeavyTailed:
    """The same for a scale mixture, whose log variance has the deviation ``spread``.

    A normal that is predicted far above its limit must lie just below it. Real residuals
    have heavier tails, so such a value is often well below. Three nodes stand for the
    mixture.
    """

    def __init__(self, normal: Tilted, spread: float) -> None:
        factors = np.exp(spread * _NODES)
        factors /= np.vdot(factors, _NODE_WEIGHTS)
        self.parts = [replace(normal, variance=f * normal.variance) for f in factors[:, 0]]
        log_masses = np.array([part.log_mass for part in self.parts])
        self.chances = softmax(np.log(_NODE_WEIGHTS) + log_masses, axis=0)

    def moments(self) -> tuple[Array, Array]:
        means, variances = np.stack([part.moments() for part in self.parts], axis=1)
        mean = (self.chances * means).sum(axis=0)
        return mean, (self.chances * (variances + (means - mean) ** 2)).sum(axis=0)

    def draw(self, ranks: Array, normals: Array, uniforms: Array) -> Array:
        """As for `Tilted`, but ``uniforms`` has two rows."""
        chosen = (self.chances[:-1].cumsum(axis=0) < uniforms[0]).sum(axis=0)
        return np.choose(
            chosen, [part.draw(ranks, normals, uniforms[1]) for part in self.parts]
        )


def tail_spread(count: float, total: float, squares: float) -> float:
    """Estimate that spread from the sums of some residuals' sizes, and of their squares.

    Their mean size is ``sqrt(2 / pi) exp(-spread^2 / 8)`` of their root mean square.
    """
    if not total > 0:
        return 0.0
    ratio = total / np.sqrt(count * squares * 2 / np.pi)
    return float(np.sqrt(np.clip(-8 * np.log(ratio), 0, _MOST_SPREAD**2)))
