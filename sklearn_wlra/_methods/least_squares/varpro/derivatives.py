"""What a solved block adds to the derivatives of the objective.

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
from typing import NamedTuple

import numpy as np

from ...._blocks.block import spans
from ...._blocks.terms import Dense, Entries, Sparse
from ...._execution.executor import add
from ...._kernels.packed import pack, packed_size, second_moments
from ...._kernels.products import apply_inverses, scatter, whiten_entries
from ...._kernels.simd import whole_vectors, workspace
from ...._objective.rows import CHUNK_ELEMENTS, Solved
from ...._objective.sums import residual_matrix
from ...._typing import Array, Curvature
from .kernels import add_cross_terms, add_pairs, pair_scalars

_FEWEST_ROWS = 64  # in a matrix product, or reading its result costs more than the sum


class _Terms(NamedTuple):
    """The coefficients of ``D G^-1 D'`` and of the cross terms in what is subtracted."""

    square: int
    cross: int


CURVATURES: dict[Curvature, _Terms] = {
    "kaufman": _Terms(0, 0),
    "golub_pereyra": _Terms(-1, 0),
    "two_term": _Terms(1, 0),
    "exact": _Terms(1, -1),
}


class Slope(NamedTuple):
    """Both of shape (n_columns, size)."""

    gradient: Array
    diagonal: Array  # of the blocks sum w u u'


class CurvatureBlocks(NamedTuple):
    pairs: Array  # (packed pairs of columns, packed size, padded): the symmetric blocks
    crossed: Array  # (n_columns, n_columns, size, rank), or empty: the cross terms


def gradient(solved: Solved) -> Slope:
    U, rank = solved.U, solved.rank
    shares = (
        (
            part.view(residual_matrix(solved, part).T @ U, rank),
            part.view(part.term.weight_matrix().T @ U**2, rank),
        )
        for part in solved.parts
    )
    descent, diagonal = reduce(add, shares)
    unknowns = solved.form.column_unknowns(rank)
    return Slope(-descent[:, unknowns], diagonal[:, unknowns])


def curvature_product(solved: Solved, kind: Curvature, direction: Array) -> Array:
    """Multiply the curvature by a change in the columns' unknowns."""
    U, V, rank, parts = solved.U, solved.V, solved.rank, solved.parts
    unknowns = solved.form.column_unknowns(rank)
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
        errors = [residual_matrix(solved, part) for part in parts]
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


def curvature_blocks(solved: Solved, kind: Curvature) -> CurvatureBlocks:
    """Assemble the share of a block that has one term."""
    entries, rank = solved.block.entries, solved.rank
    u = solved.U[:, solved.form.column_unknowns(rank)]
    n_columns, size = entries.shape[1], u.shape[1]
    square, cross = CURVATURES[kind]
    width = whole_vectors(packed_size(size), float)
    blocks = CurvatureBlocks(
        workspace(packed_size(n_columns) * width, u.dtype).reshape(-1, width),
        np.zeros((n_columns * abs(cross), n_columns, size, rank)),
    )
    entries, roots, outers = _by_pattern(entries, solved.roots, second_moments(u))
    if isinstance(entries, Dense):
        _add_dense_kaufman(entries, roots, solved.V, outers, blocks.pairs)
    else:
        _add_sparse_kaufman(entries, roots, solved.V, outers, blocks.pairs)
    if square:
        _add_residual_terms(solved, u, square, blocks)
    return blocks


def _by_pattern(
    entries: Entries, roots: Array, outers: Array
) -> tuple[Entries, Array, Array]:
    """Merge the rows with the same gaps, whose terms differ only in ``u u'``."""
    if entries.distinct is None:
        return entries, roots, outers
    patterns, which = entries.distinct
    example = np.empty(patterns.shape[0], np.intp)
    example[which] = np.arange(len(which))
    summed = np.zeros((len(example), outers.shape[1]))
    scatter(np.arange(len(which) + 1), which.astype(np.int32), np.empty(0), outers, summed)
    return patterns, roots[example], summed


def _add_dense_kaufman(
    entries: Dense, roots: Array, V: Array, outers: Array, pairs: Array
) -> None:
    weights, step = entries.numeric_weights, max(_FEWEST_ROWS, CHUNK_ELEMENTS // len(pairs))
    for start, stop in spans(len(outers), step):
        scalars = pair_scalars(weights[start:stop], roots[start:stop], V)
        pairs[:, : outers.shape[1]] += scalars.T @ outers[start:stop]


def _layout(entries: Sparse) -> tuple[Array, tuple[Array, Array], Array]:
    flipped, order = entries.transposition()
    return entries.pattern.indptr, (order, flipped.indices), entries.pattern.indices


def _add_sparse_kaufman(
    entries: Sparse, roots: Array, V: Array, outers: Array, pairs: Array
) -> None:
    pattern, weights = entries.pattern, entries.entry_weights()
    whitened = whiten_entries(pattern.indptr, pattern.indices, roots, V)
    if entries.is_weighted:
        whitened *= weights[:, None]
    add_pairs(*_layout(entries), weights, whitened, outers, pairs)


def _add_residual_terms(
    solved: Solved, u: Array, square: int, blocks: CurvatureBlocks
) -> None:
    """Add the terms in ``D``, which Kaufman's curvature leaves out."""
    entries, rank = solved.block.entries.to_sparse(), solved.rank
    rows = entries.pattern.indptr, entries.pattern.indices
    errors = entries.weigh(entries.residuals(solved.U, solved.V))
    inverses = solved.roots @ solved.roots.transpose(0, 2, 1)
    embedded = np.zeros((len(u), u.shape[1], u.shape[1]))
    embedded[:, :rank, :rank] = square * inverses[:, :rank, :rank]
    none = np.zeros_like(errors)
    add_pairs(*_layout(entries), none, errors[:, None], pack(embedded), blocks.pairs)
    if len(blocks.crossed):
        solved_design = whiten_entries(*rows, inverses, solved.V)[:, :rank]
        solved_design = solved_design * entries.entry_weights()[:, None]
        add_cross_terms(*rows, errors, u, solved_design, blocks.crossed)
