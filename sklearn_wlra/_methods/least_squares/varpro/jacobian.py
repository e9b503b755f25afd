"""The Jacobian, factored a few rows at a time."""

from __future__ import annotations

import numpy as np

from ...._blocks.block import Block, spans
from ...._blocks.triangle import Triangle
from ...._objective.rows import CHUNK_ELEMENTS, NEGLIGIBLE, Solved
from ...._typing import Array, Curvature


def jacobian_triangle(solved: Solved, kind: Curvature) -> Triangle:
    """Factor ``[J | r]``, the Jacobian beside the residuals, a few rows at a time."""
    n_rows, n_columns = solved.block.shape
    order = n_columns * len(solved.form.column_unknowns(solved.rank))
    triangle = Triangle(np.zeros((order + 1, order + 1)))
    for start, stop in spans(n_rows, 4 * CHUNK_ELEMENTS // (n_columns * order)):
        rows = np.arange(start, stop)
        for piece in _jacobian(solved, solved.block.take(rows), solved.U[rows], kind):
            piece = piece.reshape(-1, order + 1)
            triangle = triangle.extended(piece[piece.any(axis=1)])
    return triangle


def _jacobian(solved: Solved, block: Block, U: Array, kind: Curvature) -> list[Array]:
    """Return the rows of ``[J | r]``, as arrays indexed by (sample, row, unknown).

    A sample's residuals are its entries and then its penalty. Kaufman's Jacobian is
    ``sqrt(w_i) u`` at entry i, projected off the sample's design. What Golub and
    Pereyra add lies in the span of that design, so it stands in rows of its own.
    """
    form, V, rank = solved.form, solved.V, solved.rank
    entries = block.to_dense().entries.to_dense()
    (n, p), order = entries.shape, V.shape[1] - 1
    observed, unknowns = entries.observed, form.column_unknowns(rank)
    root_weights = np.sqrt(np.where(observed, entries.weights, form.missing_weight))
    root_penalty = np.sqrt(form.row_penalty(rank))
    # A missing entry sees the factors but no offsets.
    sees = root_weights[:, :, None] * (observed[:, :, None] | (np.arange(order + 1) < rank))
    weighted_V, weighted_U = sees * V, (sees * U[:, None, :])[:, :, unknowns]
    misfit = root_weights * entries.values - np.einsum("npj,nj->np", weighted_V, U)
    residuals = np.hstack([misfit, -root_penalty * U[:, :-1]])

    ridge = np.broadcast_to(np.diag(root_penalty), (n, order, order))
    design = np.concatenate([weighted_V[:, :, :-1], ridge], axis=1)
    Q, sigma, right = np.linalg.svd(design, full_matrices=False)
    kept = sigma > NEGLIGIBLE * sigma[:, :1]
    Q = Q * kept[:, None, :]
    projector = np.eye(p + order, p) - Q @ Q[:, :p].transpose(0, 2, 1)
    projector[~design.any(axis=2) & (residuals == 0)] = 0  # rows that are only rounding
    M = projector[:, :, :, None] * weighted_U[:, None]
    size = p * len(unknowns)
    pieces = [np.dstack([M.reshape(n, p + order, size), residuals])]
    if kind == "golub_pereyra":
        whitener = np.zeros((n, order, len(unknowns)))
        inverse = np.where(kept, sigma, np.inf)[:, :, None]
        whitener[:, :, :rank] = (right / inverse)[:, :, :rank]
        L = (root_weights * misfit)[:, None, :, None] * whitener[:, :, None, :]
        pieces.append(np.dstack([L.reshape(n, order, size), np.zeros((n, order))]))
    return pieces
