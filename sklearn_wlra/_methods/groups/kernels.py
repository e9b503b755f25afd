"""The covariance of each row's unknown entries, given the rest of the row."""

from ..._kernels.jit import kernel
from ..._typing import Array


@kernel
def invert_blocks(
    precision: Array, features: Array, extra: Array, firsts: Array, out: Array
) -> None:
    """Invert ``precision[own, own] + diag(extra)`` for each row, one after another.

    The unknown entries of row ``i`` start at ``firsts[i]``. Gauss-Jordan elimination needs
    no pivoting, since the blocks are positive definite.
    """
    at = 0
    for i in range(len(firsts) - 1):
        first, size = firsts[i], firsts[i + 1] - firsts[i]
        for a in range(size):
            for b in range(size):
                out[at + a * size + b] = precision[features[first + a], features[first + b]]
            out[at + a * size + a] += extra[first + a]
        for k in range(size):
            pivot_row = out[at + k * size : at + (k + 1) * size]
            inverse, pivot_row[k] = 1 / pivot_row[k], 1.0
            for b in range(size):
                pivot_row[b] *= inverse
            for a in range(size):
                if a != k:
                    row = out[at + a * size : at + (a + 1) * size]
                    factor, row[k] = row[k], 0.0
                    for b in range(size):
                        row[b] -= factor * pivot_row[b]
        at += size * size
