"""Leave-one-out errors under the variational posterior."""

from __future__ import annotations

import math

import numpy as np

from ..._blocks.block import DENSE_ENTRIES, Block
from ..._kernels.packed import packed_size, second_moments, trace_weights
from ..._typing import Array
from .rows import Expectations, infer_rows

_LEAST_FREEDOM = 1e-9  # of one minus a leverage


def predictive_errors(block: Block, expected: Expectations) -> Array:
    """Estimate each column's ``sum w e^2`` at entries that the fit had not seen.

    Leaving an entry out of its row and out of its column each divide its residual by
    one minus a leverage.
    """
    posterior, V = infer_rows(block, expected, inverses=True), expected.V
    U, order = np.column_stack([posterior.x, block.intercept]), V.shape[1] - 1
    if block.zeros is not None and math.prod(block.shape) <= 4 * DENSE_ENTRIES:
        block = block.to_dense()  # otherwise the stored entries stand for all
    entries, precision = block.entries, expected.precision[:, None]
    outer = second_moments(V) * precision
    of_columns = (expected.weighted_moments - outer) * trace_weights(order + 1)
    of_rows = outer[:, : packed_size(order)] * trace_weights(order)
    scores = U / block.divisors[:, None]
    errors = entries.residuals(U, V)
    for left, right in (
        (posterior.inverses, of_rows),
        (second_moments(scores), of_columns),
    ):
        errors /= np.maximum(
            1 - entries.weigh(entries.products(left, right)), _LEAST_FREEDOM
        )
    return entries.column_totals(entries.weigh(errors**2))
