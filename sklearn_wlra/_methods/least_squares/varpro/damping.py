"""Rules for the damping, given ``gain = actual fall / predicted fall``::

    rule        after a success                         after a failure
    marquardt   level / 10                              level * 10
    nielsen     level * max(1/3, 1 - (2 gain - 1)^3)    level * 2, then * 4, ...
    gradient    as marquardt, but the damping is level * |gradient|

Terray, section 6.2, has three such rules.
"""

from __future__ import annotations

import numpy as np

from ...._typing import Damping
from .quadratic import Quadratic

_FIRST_LEVEL = 1e-4  # nearly Gauss-Newton, which variable projection can usually afford
_ABOVE_ZERO = 1e-30  # so that a failure can raise the level again
_LEAST_GRADIENT_LEVEL = 1e-2  # the gradient itself takes the damping to zero
_FASTEST_VANISHING = 1e-3


class DampingRule:
    """Chooses the damping, relative to the curvature."""

    level = _FIRST_LEVEL

    def damping(self, quadratic: Quadratic) -> float:
        return self.level

    def succeeded(self, gain: float) -> None:
        raise NotImplementedError

    def failed(self) -> None:
        self.level *= 10


class Marquardt(DampingRule):
    def succeeded(self, gain: float) -> None:
        self.level = max(self.level / 10, _ABOVE_ZERO)


class Nielsen(DampingRule):
    growth = 2.0

    def succeeded(self, gain: float) -> None:
        shrinkage = max(1 / 3, 1 - (2 * min(gain, 1.0) - 1) ** 3)
        self.level, self.growth = max(self.level * shrinkage, _ABOVE_ZERO), 2.0

    def failed(self) -> None:
        self.level *= self.growth
        self.growth *= 2


class GradientNorm(DampingRule):
    level = 1.0

    def damping(self, quadratic: Quadratic) -> float:
        size = quadratic.mean_diagonal.mean() * np.linalg.norm(quadratic.point.factor)
        return self.level * max(
            float(np.linalg.norm(quadratic.gradient) / size), _ABOVE_ZERO
        )

    def succeeded(self, gain: float) -> None:
        self.level = max(self.level / 10, _LEAST_GRADIENT_LEVEL)


class Vanishing(DampingRule):
    """Another rule, with damping that also falls with the quadratic model's error.

    Otherwise the damping is what keeps Newton's method from converging quadratically.
    """

    def __init__(self, rule: DampingRule) -> None:
        self.rule = rule

    def damping(self, quadratic: Quadratic) -> float:
        return self.rule.damping(quadratic)

    def succeeded(self, gain: float) -> None:
        self.rule.succeeded(gain)
        self.rule.level *= np.clip(10 * abs(1 - gain), _FASTEST_VANISHING, 1.0)

    def failed(self) -> None:
        self.rule.failed()


DAMPING_RULES: dict[Damping, type[DampingRule]] = {
    "marquardt": Marquardt,
    "nielsen": Nielsen,
    "gradient": GradientNorm,
}
