"""The row solve of variational Bayes, where the columns' factor is uncertain.

It is the ordinary one with ``E[v v']`` in place of ``v v'``, and with each column's
weights multiplied by its noise precision.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import reduce
from typing import NamedTuple

import numpy as np

from ..._blocks.block import Block, with_arrays
from ..._blocks.terms import Dense, Term
from ..._caching import cached_property
from ..._execution.executor import add
from ..._kernels.cholesky import Solutions, solve_systems
from ..._kernels.packed import pack, packed_size, second_moments, unpack
from ..._kernels.products import apply_inverses
from ..._objective.form import Form
from ..._objective.rows import Solved
from ..._typing import Array

_JITTER = 1e-12


@dataclass(eq=False)
class Expectations:
    """What a row's posterior depends on, besides its data."""

    V: Array  # (n_columns, width): E[v]
    moments: Array  # (n_columns, packed width): E[v v']
    precision: Array  # (n_columns,): E[tau]
    prior_precision: Array  # (order, order), of a row's unknowns; order = width - 1
    prior_mean: Array  # (order,)

    @cached_property
    def weighted_moments(self) -> Array:
        return self.moments * self.precision[:, None]


class RowSystems(NamedTuple):
    """Rows with the same gaps share one Gram matrix, where that saves work."""

    grams: Array  # (n_patterns, packed width): sum w tau E[v v']
    rhs: Array  # (n_rows, order)
    pattern_of_row: Array | None  # None if each row has its own


class ExpectedSums(NamedTuple):
    """What the update of the columns needs from the rows' posteriors."""

    grams: Array  # (n_columns, packed width): sum w E[u u']
    targets: Array  # (n_columns, width): sum w x E[u]
    row_moments: Array  # (packed width,): sum E[u u']
    log_determinants: float  # of the rows' posterior precisions, summed


def _summed_moments(terms: list[Term], expected: Expectations) -> Array:
    return reduce(add, (term.weight_matrix() @ expected.weighted_moments for term in terms))


def row_systems(block: Block, expected: Expectations) -> RowSystems:
    terms = [part.term for part in block.parts()]
    order = len(expected.prior_mean)
    which = None
    if isinstance(block.entries, Dense) and block.entries.distinct is not None:
        patterns, which = block.entries.distinct
        sums = _summed_moments([patterns], expected)
    else:
        sums = _summed_moments(terms, expected)
    design = expected.V[:, :-1] * expected.precision[:, None]
    rhs = reduce(add, (term.weighted_values() @ design for term in terms))
    known = (
        sums[:, packed_size(order) : -1] - expected.prior_precision @ expected.prior_mean
    )
    rhs -= block.intercept[:, None] * (known if which is None else known[which])
    return RowSystems(sums, rhs, which)


def solve_definite(
    grams: Array,
    rhs: Array,
    prior: Array,
    *,
    roots: bool = False,
    inverses: bool = False,
) -> Solutions:
    """Solve systems that a prior precision makes positive definite."""
    floor = np.zeros(len(prior))
    result = solve_systems(grams, rhs, pack(prior), floor, roots=roots, inverses=inverses)
    # Weights over many orders of magnitude can lose the prior to rounding.
    lost = np.flatnonzero(~np.isfinite(result.x).all(axis=1))
    if len(lost):
        full = unpack(grams[lost, : packed_size(len(prior))])
        jitter = _JITTER * np.abs(full + prior).max(axis=(1, 2), keepdims=True)
        lowest = np.minimum(np.linalg.eigvalsh(full + prior)[:, :1, None], 0)
        mended = pack(full + (jitter - lowest) * np.eye(len(prior)))
        again = solve_systems(
            mended, rhs[lost], pack(prior), floor, roots=roots, inverses=inverses
        )
        for whole, part in zip(result, again, strict=True):
            if len(whole):
                whole[lost] = part
    return result


def infer_rows(
    block: Block, expected: Expectations, *, roots: bool = False, inverses: bool = False
) -> Solutions:
    """Return the posterior of each row: its mean, and its covariance as asked for."""
    sums, rhs, which = row_systems(block, expected)
    prior = expected.prior_precision
    if which is None:
        return solve_definite(sums, rhs, prior, roots=roots, inverses=inverses)
    shared = solve_definite(sums, rhs[: len(sums)], prior, roots=True, inverses=inverses)
    return Solutions(
        apply_inverses(shared.roots, rhs, which),
        shared.safe[which],
        shared.roots[which] if roots else shared.roots[:0],
        shared.inverses[which] if inverses else shared.inverses,
        shared.log_determinants[which] if inverses else shared.log_determinants,
    )


def expected_sums(block: Block, expected: Expectations) -> ExpectedSums:
    posterior = infer_rows(block, expected, inverses=True)
    U, copies = np.column_stack([posterior.x, block.intercept]), block.intercept**2
    moments = second_moments(U, posterior.inverses, copies)
    terms = [part.term for part in block.parts()]
    return ExpectedSums(
        reduce(add, (term.weight_matrix().T @ moments for term in terms)),
        reduce(add, (term.weighted_values().T @ U for term in terms)),
        np.ones(len(moments)) @ moments,
        float(copies @ posterior.log_determinants),
    )


def whitened_residuals(block: Block, expected: Expectations) -> Solved:
    """Pair a block with its fit, weighted so that pure noise has residuals of size 1."""
    U = np.column_stack([infer_rows(block, expected).x, block.intercept])
    entries, zeros = block.entries, block.zeros
    weights = entries.weigh(entries.by_column(expected.precision) + 0 * entries.values)
    if zeros is not None:
        old = zeros.everywhere
        columns = np.sqrt(old.column_weights * expected.precision)
        new = replace(old, row_weights=np.sqrt(old.row_weights), column_weights=columns)
        zeros = zeros._replace(everywhere=new)
    entries = with_arrays(entries, entries.values, np.sqrt(weights))
    return Solved(replace(block, entries=entries, zeros=zeros), Form(), expected.V, U)
