"""Each row's non-negative scores, given the columns' factor.

Huber's loss is minimised by reweighting: an entry whose residual is ``z`` error bars gets
``min(1, threshold / |z|)`` of its weight, until those shares settle.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..._blocks.block import Block, spans, with_arrays
from ..._blocks.terms import Sparse
from ..._kernels.packed import pack, positions, second_moments
from ..._objective.form import Form
from ..._objective.rows import Solved, chunk_rows, diagonal_rounding, normal_equations
from ..._typing import Array
from .kernels import solve_non_negative

_MOST_REWEIGHTINGS, SETTLED = 200, 1e-7
_CANCELLED = 1e-10  # of a diagonal element, when an entry's share is taken out of it


def is_complete(block: Block) -> bool:
    """Tell whether all rows have the same Gram matrix, and so have all columns."""
    return not block.entries.is_weighted and bool((block.counts == block.shape[1]).all())


def least_squares_scores(
    block: Block, form: Form, V: Array, near: Array | None = None
) -> tuple[Array, float]:
    """Return ``U``, and by how much it lowers the objective from that of zero scores.

    An earlier ``U`` that is ``near`` saves pivoting steps in a complete block. Other rows
    may have many solutions, and must not depend on a guess.
    """
    n_rows, rank = block.shape[0], V.shape[1] - 1
    U, gain, A = np.empty((n_rows, rank + 1)), 0.0, V[:, :-1]
    U[:, -1], floor = block.intercept, diagonal_rounding(block, V)
    penalty, step = form.row_penalty(rank), 4 * chunk_rows(rank)
    if is_complete(block):
        rhs, guess = (
            block.entries.weighted_values() @ A,
            None if near is None else near[:, :-1],
        )
        U[:, :-1] = x = solve_non_negative(pack(A.T @ A)[None], rhs, penalty, floor, guess)
        return U, np.vdot(x, rhs) / 2
    for start, stop in spans(n_rows, step):
        part = block if step >= n_rows else block.take(np.arange(start, stop))
        grams, rhs = normal_equations(part.parts(), V, part.intercept, rank)
        U[start:stop, :-1] = x = solve_non_negative(grams, rhs, penalty, floor)
        gain += np.vdot(x, rhs) / 2
    return U, gain


def _in_error_bars(block: Block, U: Array, V: Array) -> Array:
    """Return each ``|z|``, times the root of its row's count."""
    return np.sqrt(block.entries.weigh(np.square(block.entries.residuals(U, V))))


def huber_loss(block: Block, U: Array, V: Array, threshold: float) -> float:
    z = _in_error_bars(block, U, V)
    inner = np.minimum(z, threshold * block.entries.by_row(block.intercept))
    return float(np.vdot(inner, z - inner / 2))


def _shares(block: Block, U: Array, V: Array, threshold: float) -> Array:
    limits = threshold * block.entries.by_row(block.divisors)
    return limits / np.maximum(_in_error_bars(block, U, V), limits)


def _reweighted(block: Block, shares: Array) -> Block:
    entries = block.entries
    return replace(
        block, entries=with_arrays(entries, entries.values, entries.weigh(shares.copy()))
    )


def solve_rows(
    block: Block, form: Form, V: Array, threshold: float, settled: float = SETTLED
) -> Solved:
    """Solve every row. Under Huber's loss, the result's block has the final weights."""
    U = least_squares_scores(block, form, V)[0]
    if threshold == np.inf:
        return Solved(block, form, V, U)
    rows, part, last = np.arange(len(U)), block, np.array(1.0)
    for _ in range(_MOST_REWEIGHTINGS):
        shares = _shares(part, U[rows], V, threshold)
        moving = np.flatnonzero(
            part.entries.reduce_rows(np.maximum, np.abs(shares - last)) > settled
        )
        if not len(moving):
            break
        rows = rows[moving]
        last = shares[part.entries.places(moving)]
        part = part.take(moving)
        U[rows] = least_squares_scores(_reweighted(part, last), form, V)[0]
    return Solved(_reweighted(block, _shares(block, U, V, threshold)), form, V, U)


def left_out_errors(block: Block, entries: Sparse, form: Form, V: Array) -> Array:
    """Return the error at each entry, when its row is solved again without it."""
    rank = V.shape[1] - 1
    weights = entries.entry_weights()
    all_rows = entries.pattern.row_numbers()
    sums, rhs = normal_equations(block.parts(), V, block.intercept, rank)
    outer, diagonal = second_moments(V[:, :-1]), positions(rank).diagonal()
    errors, floor = np.empty(len(weights)), diagonal_rounding(block, V)
    for start, stop in spans(len(weights), chunk_rows(rank)):
        rows, columns = all_rows[start:stop], entries.pattern.indices[start:stop]
        w, x, a = weights[start:stop, None], entries.values[start:stop], V[columns, :-1]
        grams = sums[rows] - w * outer[columns]
        grams[:, diagonal] *= grams[:, diagonal] > _CANCELLED * sums[rows][:, diagonal]
        b = solve_non_negative(
            grams, rhs[rows] - w * x[:, None] * a, form.row_penalty(rank), floor
        )
        errors[start:stop] = x - np.einsum("ij,ij->i", b, a)
    return errors
