"""The least-squares problem of each row, given the columns' factor.

With ``a_i`` the design (all but the last coordinate of ``v_i``) and sums over the
observed i, the unknowns of a row are::

    G = sum w_i a_i a_i' + penalty        b = G^-1 sum w_i a_i (x_i - intercept m_i)

Cholesky serves where its pivots are safe. The other rows get the minimum-norm answer
from a rank-revealing factorisation.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from .._blocks.block import Block, Part, spans
from .._blocks.terms import Dense, NormalEquations, Sparse
from .._kernels.cholesky import solve_systems
from .._kernels.packed import pack, packed_diagonal, packed_size, positions, unpack
from .._kernels.products import apply_inverses
from .._typing import Array
from .form import Form

CHUNK_ELEMENTS = 2**18  # Gram matrices are made and solved in chunks that stay in cache
_LEAST_SYSTEM = 10  # elements; the vectors of a smaller one outweigh its matrix
NEGLIGIBLE = 1e-13  # singular values and eigenvalues below this share are rounding
_FEWEST_REPEATS = 500  # rows; sharing fewer saves less than its own calls cost

# A pivot below these shares of a complete row's diagonal is noise: where Gram matrices are
# differences, by the bytes of a number, and where they are only sums.
_CANCELLATION, _UNDERFLOW = {4: 1e-5, 8: 1e-11}, 1e-20


class Solution(NamedTuple):
    x: Array  # (n_systems, order)
    roots: Array  # (n_systems, order, order): R with G^+ = R R'


@dataclass(frozen=True, eq=False)
class Solved:
    """A block with the best ``U`` for some ``V``."""

    block: Block
    form: Form
    V: Array  # (n_columns, width), extended as `Form` describes
    U: Array  # (n_rows, width)
    # R with G^+ = R R' for each row, if they were asked for
    roots: Array = field(default_factory=lambda: np.empty((0, 0, 0)))
    n_deficient: int = 0  # rows with data that do not determine their unknowns

    @property
    def rank(self) -> int:
        return self.form.rank(self.V)

    @property
    def parts(self) -> list[Part]:
        return self.block.parts(self.form.missing_weight)


def chunk_rows(order: int) -> int:
    """Return how many systems to solve at once: whole SIMD vectors of them."""
    size = max(packed_size(order + 1), _LEAST_SYSTEM)
    return max(1, CHUNK_ELEMENTS // (16 * size)) * 16


def normal_equations(
    parts: list[Part], V: Array, intercept: Array, rank: int
) -> NormalEquations:
    """Return the packed Gram matrices, without the penalty, and right-hand sides."""
    grams, rhs = parts[0].term.normal_equations(V, intercept)
    for part in parts[1:]:
        more_grams, more_rhs = part.term.normal_equations(part.view(V, rank), intercept)
        grams += more_grams
        rhs += more_rhs
    return NormalEquations(grams, rhs)


def solve_rows(block: Block, form: Form, V: Array, with_roots: bool = False) -> Solved:
    """Solve every row of a block, for ``V`` of shape (n_columns, width)."""
    parts, rank = block.parts(form.missing_weight), form.rank(V)
    V = V.astype(block.entries.values.dtype, copy=False)
    prior = packed_diagonal(form.row_penalty(rank))
    floor = diagonal_rounding(block, V, len(parts) > 1)

    def solve(parts: list[Part], intercept: Array) -> tuple[Array, ...]:
        grams, rhs = normal_equations(parts, V, intercept, rank)
        return solve_systems(grams, rhs, prior, floor, roots=with_roots)[:3]

    n_rows, step = len(block.intercept), chunk_rows(V.shape[1] - 1)
    if n_rows <= step:
        return _completed(block, form, V, *solve(parts, block.intercept))
    chunks = [
        solve([Part(term.rows(i, j), sees) for term, sees in parts], block.intercept[i:j])
        for i, j in spans(n_rows, step)
    ]
    return _completed(block, form, V, *map(np.concatenate, zip(*chunks, strict=True)))


def solve_rows_by_pattern(block: Block, form: Form, V: Array) -> Solved:
    """Solve with roots, and factor only once for rows that have the same gaps.

    Finding those rows costs about a pass, so this is for blocks that are solved often.
    """
    entries, n_rows = block.entries, len(block.intercept)
    may_share = n_rows > _FEWEST_REPEATS and len(block.parts(form.missing_weight)) == 1
    distinct = entries.distinct if may_share and entries.values.dtype == V.dtype else None
    if distinct is None or n_rows - distinct[0].shape[0] < _FEWEST_REPEATS:
        return solve_rows(block, form, V, with_roots=True)
    patterns, which = distinct
    grams, of_offsets = patterns.normal_equations(V, np.ones(patterns.shape[0]))
    prior = packed_diagonal(form.row_penalty(form.rank(V)))
    shared = solve_systems(
        grams, of_offsets, prior, diagonal_rounding(block, V), roots=True
    )
    rhs = entries.weighted_values() @ V[:, :-1]
    rhs += block.intercept[:, None] * of_offsets.take(which, axis=0)
    x = apply_inverses(shared.roots, rhs, which)
    return _completed(block, form, V, x, shared.safe[which], shared.roots.take(which, 0))


def _completed(
    block: Block, form: Form, V: Array, x: Array, safe: Array, roots: Array
) -> Solved:
    """Append the intercept, and solve again where Cholesky was not safe."""
    U = np.empty((len(x), V.shape[1]), V.dtype)
    U[:, :-1], U[:, -1] = x, block.intercept
    n_deficient, roots = 0, roots.astype(float, copy=False)
    if np.count_nonzero(safe) == len(safe):
        return Solved(block, form, V, U, roots)
    unsafe = np.flatnonzero(~safe)
    for start, stop in spans(len(unsafe), chunk_rows(x.shape[1])):
        rows = unsafe[start:stop]
        hard = block.take(rows)
        U[rows, :-1], hard_roots = _solve_carefully(hard, form, V.astype(float))
        singular = (np.abs(hard_roots).max(axis=1) == 0).any(axis=1)
        n_deficient += int(np.sum(singular & (hard.counts > 0)))
        if len(roots):
            roots[rows] = hard_roots
    return Solved(block, form, V, U, roots, n_deficient)


def diagonal_rounding(block: Block, V: Array, has_background: bool = False) -> Array:
    """Estimate the noise on the diagonal of a Gram matrix."""
    complete = (V.T @ V).diagonal()[:-1]
    entries = block.entries
    if (
        has_background
        or block.zeros
        or (isinstance(entries, Dense) and not entries.is_weighted)
    ):
        # These Gram matrices are differences from that of a complete row.
        return complete * _CANCELLATION[V.itemsize]
    return complete * _UNDERFLOW


def _solve_carefully(block: Block, form: Form, V: Array) -> Solution:
    """Return minimum-norm solutions and roots of the pseudo-inverses."""
    parts, rank = block.parts(form.missing_weight), form.rank(V)
    penalty = form.row_penalty(rank)
    if len(parts) == 1:
        entries = block.entries.to_sparse()
        if penalty.any() or entries.is_weighted:
            return _solve_by_svd(entries, block.intercept, V, penalty)
        (x, roots), is_solved = _interpolate(entries, block.intercept, V)
        if len(rest := np.flatnonzero(~is_solved)):
            others = entries.take(rest), block.intercept[rest]
            x[rest], roots[rest] = _solve_by_svd(*others, V, penalty)
        return Solution(x, roots)
    # Some terms have negative weights, so there is no design matrix to factor.
    grams, rhs = normal_equations(parts, V, block.intercept, rank)
    noise = NEGLIGIBLE * np.einsum("ij,ij->j", V, V)[:-1].max()
    return _solve_by_eigenvalues(unpack(grams) + np.diag(penalty), rhs, noise)


def _interpolate(entries: Sparse, intercept: Array, V: Array) -> tuple[Solution, Array]:
    """Solve rows with fewer entries than unknowns; also return where that was safe.

    For a design ``D`` of full row rank, ``R = D'(D D')^-1`` gives both the solution and
    the root, at a tenth of the cost of an SVD.
    """
    n_rows, order, pattern = entries.shape[0], V.shape[1] - 1, entries.pattern
    row = pattern.row_numbers()
    place = np.minimum(np.arange(len(row)) - pattern.indptr[row], order - 1)
    system = np.zeros((n_rows, order, order + 1))
    system[row, place] = V[pattern.indices]
    system[row, place, -1] = entries.values - intercept[row] * system[row, place, -1]
    transposed = system[:, :, :-1].transpose(0, 2, 1).copy()
    size = np.square(V[:, :-1]).sum(axis=0).max()
    grams = pack(system[:, :, :-1] @ transposed)
    grams[:, positions(order).diagonal()] += size * (
        np.arange(order) >= entries.counts[:, None]
    )
    none, floor = np.zeros(grams.shape[1]), np.full(order, _CANCELLATION[8] * size)
    dual = solve_systems(grams, system[:, :, -1], none, floor, inverses=True)
    is_solved = dual.safe & (entries.counts < order)
    roots = transposed @ unpack(np.where(is_solved[:, None], dual.inverses, 0))
    return Solution(np.einsum("nij,nj->ni", roots, system[:, :, -1]), roots), is_solved


def _solve_by_eigenvalues(grams: Array, rhs: Array, noise: float) -> Solution:
    eigenvalues, vectors = np.linalg.eigh(grams)
    kept = eigenvalues > np.maximum(NEGLIGIBLE * eigenvalues[:, -1:], noise)
    roots = vectors / np.sqrt(np.where(kept, eigenvalues, np.inf))[:, None, :]
    return Solution(
        np.einsum("nij,nj->ni", roots, np.einsum("ni,nij->nj", rhs, roots)), roots
    )


def _solve_by_svd(entries: Sparse, intercept: Array, V: Array, penalty: Array) -> Solution:
    """Factor the weighted designs themselves, in batches of rows of like length."""
    n_rows, order = entries.shape[0], len(penalty)
    solutions, roots = np.empty((n_rows, order)), np.empty((n_rows, order, order))
    design_size = np.linalg.norm(V[:, :-1], axis=0).max()
    size_class = np.ceil(np.log2(entries.counts + order)).astype(int)
    for exponent in np.unique(size_class):
        members, height = np.flatnonzero(size_class == exponent), 2 ** int(exponent)
        for start, stop in spans(len(members), 4 * CHUNK_ELEMENTS // (height * order)):
            rows = members[start:stop]
            batch = entries.take(rows)
            row, pattern = batch.pattern.row_numbers(), batch.pattern
            at = row, np.arange(len(row)) - pattern.indptr[row]
            augmented = V[pattern.indices]
            augmented[:, -1] = batch.values - intercept[rows][row] * augmented[:, -1]
            root_weights = np.zeros((len(rows), height))
            root_weights[at] = np.sqrt(batch.entry_weights())
            system = np.zeros((len(rows), height, order + 1))
            system[at] = augmented * root_weights[at][:, None]
            system[:, -order:, :-1] = np.diag(np.sqrt(penalty))

            left, sigma, right = np.linalg.svd(system[:, :, :-1], full_matrices=False)
            noise = NEGLIGIBLE * design_size * root_weights.max(axis=1, keepdims=True)
            sigma[sigma <= noise] = np.inf
            roots[rows] = right.transpose(0, 2, 1) / sigma[:, None, :]
            projections = np.einsum("nhj,nh->nj", left, system[:, :, -1])
            solutions[rows] = np.einsum("nij,nj->ni", roots[rows], projections)
    return Solution(solutions, roots)


def solve_semidefinite(
    grams: Array, rhs: Array, penalty: Array, complete: Array, epsilon: float
) -> Solution:
    """Solve packed normal equations; return solutions and roots of the inverses.

    ``complete`` is the diagonal that complete data would give. The Gram matrices are
    known to ``epsilon`` times that, and singular ones are solved in its scale.
    """
    floor = 100 * epsilon * complete
    result = solve_systems(grams, rhs, packed_diagonal(penalty), floor, roots=True)
    if not result.safe.all():
        unsafe, diagonal = np.flatnonzero(~result.safe), np.diag(penalty)
        size = complete + penalty
        scale = 1 / np.sqrt(np.where(size > 1e-290, size, np.inf))
        scaled = (unpack(grams[unsafe]) + diagonal) * np.outer(scale, scale)
        x, roots = _solve_by_eigenvalues(scaled, rhs[unsafe] * scale, 10 * epsilon)
        result.x[unsafe], result.roots[unsafe] = x * scale, roots * scale[:, None]
    return Solution(result.x, result.roots)
