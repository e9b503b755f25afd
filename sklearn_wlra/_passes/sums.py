"""What a solved block adds to the objective and to its derivatives.

The objective is a function of the columns' unknowns alone, since the rows' unknowns are
solved for. With ``e_i = w_i (x_i - u'v_i)``, a row adds ``-e_i u`` to the gradient of
column i. With ``C_i = w_i u a_i'`` and ``D_i = e_i E``, where ``E`` embeds the rank's
coordinates, it adds ``[i = j] w_i u u'`` to block (i, j) of the curvature, less::

    kaufman        C_i G^-1 C_j'
    golub_pereyra  C_i G^-1 C_j' - D_i G^-1 D_j'
    two_term       C_i G^-1 C_j' + D_i G^-1 D_j'
    exact          (C_i - D_i) G^-1 (C_j - D_j)'

The columns' own penalty is not a sum over rows, so the solvers add it.
"""

from __future__ import annotations

from functools import reduce

import numpy as np

from .._kernels.curvature import add_cross_terms, add_pairs
from .._kernels.packed import pack, packed_size
from .._kernels.products import apply_inverses, whiten_entries
from .._kernels.simd import padded, workspace
from .._typing import Array
from .block import Part
from .executor import add
from .matrices import Matrix
from .rows import Solved, normal_equations

# The coefficients of D G^-1 D' and of the cross terms in what is subtracted.
CURVATURES = {
    "kaufman": (0, 0),
    "golub_pereyra": (-1, 0),
    "two_term": (1, 0),
    "exact": (1, -1),
}


def _residuals(solved: Solved, part: Part) -> Matrix:
    if solved.V.shape[1] == 1 and not solved.V.any():  # no model yet
        return part.term.weighted_values()
    return part.term.weighted_residuals(solved.U, part.view(solved.V, solved.rank))


def value(solved: Solved) -> tuple[float, Array]:
    """Return the block's share of the objective, and ``U'U``."""
    U, rank = solved.U, solved.rank
    error = sum(p.term.squared_error(U, p.view(solved.V, rank)) for p in solved.parts)
    U = U.astype(float, copy=False)
    moments = U.T @ U
    return (error + solved.loss.row_penalty(rank) @ moments.diagonal()[:-1]) / 2, moments


def gradient(solved: Solved) -> tuple[Array, Array]:
    """Return the gradient, and the diagonal of the blocks ``sum w u u'``."""
    U, rank = solved.U, solved.rank
    shares = (
        (
            part.view(_residuals(solved, part).T @ U, rank),
            part.view(part.term.weight_matrix().T @ U**2, rank),
        )
        for part in solved.parts
    )
    descent, diagonal = reduce(add, shares)
    unknowns = solved.loss.column_unknowns(rank)
    return -descent[:, unknowns], diagonal[:, unknowns]


def column_equations(solved: Solved, column_lever: Array) -> tuple[Array, Array]:
    """Return the normal equations of each column with the rows held fixed."""
    parts = [Part(term.T, has_offsets) for term, has_offsets in solved.parts]
    table = solved.loss.as_columns(solved.U).astype(solved.U.dtype, copy=False)
    grams, rhs = normal_equations(parts, table, column_lever, solved.rank)
    return grams.astype(float, copy=False), rhs.astype(float, copy=False)


def curvature_product(solved: Solved, kind: str, direction: Array) -> Array:
    """Multiply the curvature by a change in the columns' unknowns."""
    U, V, rank, parts = solved.U, solved.V, solved.rank, solved.parts
    unknowns = solved.loss.column_unknowns(rank)
    dV = np.zeros(V.shape)
    dV[:, unknowns] = direction
    changes = [p.term.weighted_products(U, p.view(dV, rank)) for p in parts]
    along = reduce(
        add, (c @ p.view(V, rank)[:, :-1] for c, p in zip(changes, parts, strict=True))
    )
    out = np.zeros(V.shape)
    response = apply_inverses(solved.roots, along)

    square, cross = CURVATURES[kind]
    if square:
        errors = [_residuals(solved, part) for part in parts]
        across = np.zeros(along.shape)
        across[:, :rank] = reduce(add, (E @ direction[:, :rank] for E in errors))
        reaction = apply_inverses(solved.roots, across)
        through_errors = (square * reaction + cross * response)[:, :rank]
        out[:, :rank] -= reduce(add, (E.T @ through_errors for E in errors))
        response += cross * reaction

    for change, part in zip(changes, parts, strict=True):
        undone = part.term.weighted_products(response, part.view(V, rank)[:, :-1])
        out += part.view(change.T @ U - undone.T @ U, rank)
    return out[:, unknowns]


def curvature_blocks(solved: Solved, kind: str) -> tuple[Array, Array]:
    """Return the symmetric blocks, packed, and the cross terms of a one-term block."""
    entries, rank = solved.block.entries.to_sparse(), solved.rank
    rows = entries.pattern.indptr, entries.pattern.indices
    n_columns, roots = entries.shape[1], solved.roots
    u = solved.U[:, solved.loss.column_unknowns(rank)]
    size = u.shape[1]
    weights = entries.entry_weights()
    whitened = whiten_entries(*rows, roots, solved.V)
    if entries.is_weighted:
        whitened *= weights[:, None]
    flipped, order = entries.pattern.transposed()
    layout = rows[0], (order, flipped.indices), rows[1]
    width = padded(np.zeros((1, packed_size(size))), float).shape[1]
    pairs = workspace(packed_size(n_columns) * width, u.dtype).reshape(-1, width)
    add_pairs(*layout, weights, whitened, pack(u[:, :, None] * u[:, None, :]), pairs)

    square, cross = CURVATURES[kind]
    crossed = np.zeros((n_columns * abs(cross), n_columns, size, rank))
    if square:
        errors = entries.weigh(entries.residuals(solved.U, solved.V))
        inverses = roots @ roots.transpose(0, 2, 1)
        embedded = np.zeros((len(u), size, size))
        embedded[:, :rank, :rank] = square * inverses[:, :rank, :rank]
        add_pairs(*layout, np.zeros_like(errors), errors[:, None], pack(embedded), pairs)
        if cross:
            solved_design = whiten_entries(*rows, inverses, solved.V)[:, :rank]
            add_cross_terms(*rows, errors, u, solved_design * weights[:, None], crossed)
    return pairs, crossed


def residual_images(solved: Solved, directions: Array) -> Array:
    """Return ``E @ directions`` for the matrix ``E`` of weighted residuals."""
    return reduce(add, (_residuals(solved, part) @ directions for part in solved.parts))


def residual_gram(solved: Solved, directions: Array | None) -> Array:
    """Return ``E'E @ directions``, or ``E'E`` itself."""
    errors = [_residuals(solved, part) for part in solved.parts]
    if directions is None:
        if len(errors) == 1 and isinstance(errors[0], np.ndarray):
            return (errors[0].T @ errors[0]).astype(float, copy=False)
        directions = np.eye(len(solved.V))
    images = reduce(add, (E @ directions for E in errors))
    return reduce(add, (E.T @ images for E in errors)).astype(float, copy=False)
