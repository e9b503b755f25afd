"""Anderson acceleration: the mix of recent steps whose changes most nearly cancel.

For a map ``g`` with changes ``f = g(x) - x``, and differences ``dF`` and ``dG`` between
consecutive steps, it proposes::

    g(x) - dG c,    where c minimises |f - dF c|
"""

from __future__ import annotations

import numpy as np
from scipy.linalg import lapack

from ...._typing import Array

_MEMORY = 5  # steps; the usual choice
_RIDGE = 1e-10  # the differences become collinear near a fixed point


class Anderson:
    """Extrapolates a fixed-point iteration from its last few steps."""

    def __init__(self) -> None:
        self._last: Array | None = None
        self._differences = np.empty((2, _MEMORY, 0))  # dF and dG, overwritten in turn
        self._count = 0

    def propose(self, argument: Array, image: Array) -> Array | None:
        step = np.array([image - argument, image]).reshape(2, -1)
        last, self._last = self._last, step
        if last is None:
            self._differences = np.empty((2, _MEMORY, image.size))
            return None
        self._differences[:, self._count % _MEMORY] = step - last
        self._count += 1
        changes, images = self._differences[:, : self._count]
        gram = changes @ changes.T
        if not 0 < (size := gram.trace()) < np.inf:
            return None
        gram.flat[:: len(gram) + 1] += _RIDGE * size
        _, mix, failed = lapack.dposv(gram, changes @ step[0])
        return None if failed else image - (mix @ images).reshape(image.shape)

    def forget(self) -> None:
        self._count = 0
