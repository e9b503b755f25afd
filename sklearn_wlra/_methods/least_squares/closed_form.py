"""Complete data with equal weights, for which one SVD is the optimum.

If the centred data are ``P diag(sigma) Q'``, the best fit of rank k under a ridge is::

    sum over i <= k of  max(sigma_i - alpha, 0) p_i q_i'

``Q`` comes from the Gram matrix, or from a QR factorisation where that loses too much.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._blocks.block import DENSE_ENTRIES, Block, spans
from ..._blocks.triangle import Triangle
from ..._objective import sums
from ..._objective.problem import Data
from ..._objective.spectrum import gram_is_cheap, leading_singular, unexplained
from ..._typing import Array

# Eigenvalues of the Gram matrix are good to about 1e-16 of the largest.
_GRAM_RANGE = 1e-6


class Truncation(NamedTuple):
    axes: Array  # (n_features, rank): the right singular vectors
    sigma: Array
    rest: float  # the sum of the other singular values' squares


def truncated_svd(
    data: Data, rank: int, of_transpose: bool, welcome: int = 0
) -> Truncation:
    """Return ``rank`` components, or up to ``welcome`` if the others come cheap."""
    solved, count = data.rows.map(unexplained), rank
    if gram_is_cheap(data, rank):
        count = min(max(rank, welcome), data.n_columns, data.n_rows)
    else:
        solved = solved.persist()
    vectors, sigma = leading_singular(data, solved, count)
    rest = 2 * data.total - sigma @ sigma
    smallest = sigma[rank - 1] ** 2
    if rank < data.n_columns:
        smallest = min(smallest, rest + sigma[rank:] @ sigma[rank:])
    if smallest < _GRAM_RANGE * sigma[0] ** 2 and gram_is_cheap(data, rank):
        _, sigma, right = np.linalg.svd(data.rows.sum(_triangle).R)
        vectors, sigma, rest = right[:count].T, sigma[:count], sigma[count:] @ sigma[count:]
    if of_transpose:
        shape = data.n_rows, count
        images = solved.stack(shape, float, sums.residual_images, vectors)
        vectors, sigma, _ = np.linalg.svd(images, full_matrices=False)
    return Truncation(
        vectors, sigma, max(float(rest), 0.0) if count < data.n_columns else 0.0
    )


def _triangle(block: Block) -> Triangle:
    n_rows, n_columns = block.shape
    triangle = Triangle(np.zeros((n_columns, n_columns)))
    for start, stop in spans(n_rows, DENSE_ENTRIES // n_columns):
        entries = block.take(np.arange(start, stop)).to_dense().entries
        triangle = triangle.extended(entries.values)
    return triangle
