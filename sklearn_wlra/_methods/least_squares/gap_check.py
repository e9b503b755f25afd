"""Do the data determine the values that a least-squares fit puts in the gaps?

Both measures are means over the gaps, in variances of each gap's feature:

    size      (y - mean of the feature)^2
    variance  s^2 (a' G_row^-1 a + u' G_feature^-1 u)

Here ``s^2`` is the residual variance and each ``G`` the Gram matrix of the observed
entries. A good prediction varies less than what it predicts, so a size above 1 is
suspect. It is excused if the variance is small, as where a trend is extrapolated.

A small table can have harmless gaps by luck. There the observed entries are also left
out one at a time, which tries many more patterns.
"""

from __future__ import annotations

from dataclasses import replace
from functools import reduce
from typing import NamedTuple

import numpy as np

from ..._blocks.block import Block
from ..._blocks.summary import Statistics, summarise
from ..._blocks.terms import Dense
from ..._execution.executor import Blocks, add
from ..._fitting.preparation import Prepared
from ..._floats import scaled_difference, share
from ..._kernels.packed import pack, trace_weights
from ..._model.scoring import error_sums
from ..._model.standardised import Standardised
from ..._objective import sums
from ..._objective.form import Form
from ..._objective.rows import Solved, solve_rows, solve_semidefinite
from ..._typing import Array

# Set by the "gap_warning" benchmark.
SUSPECT_SIZE = 2.0
_EXCUSED_VARIANCE = 0.4
_ABSURD_SIZE = 100.0  # the variance misses directions in which both factors drift
_ABSURD_ERROR = 100.0  # of left-out entries, in variances
_MOST_LEFT_OUT = 20_000  # entries; a larger table has gaps enough to show the fault
_FEWEST_FOR_VARIANCE = 5  # entries; a feature with fewer takes the others' variance


def _unweighted(block: Block) -> Block:
    entries = block.entries
    if isinstance(entries, Dense):
        return replace(block, entries=Dense(entries.values, entries.observed))
    return replace(block, entries=replace(entries, weights=None))


def _plain_statistics(prepared: Prepared) -> Statistics:
    """Leave out the weights, which would let the most precise rows speak for all."""
    observations = prepared.observations
    if not observations.is_weighted:
        return prepared.summary.statistics
    return observations.blocks(prepared.pool).map(_unweighted).sum(summarise).statistics


class Reference(NamedTuple):
    """What the values in the gaps are compared with, in the model's units."""

    means: Array
    factors: Array  # 1 / standard deviation, or zero for a constant feature
    is_known: Array  # whether the feature has entries enough for a variance
    n_gaps: float


def reference_of(prepared: Prepared) -> Reference | None:
    """Return None if no feature that varies has a gap."""
    statistics, summary = _plain_statistics(prepared), prepared.summary
    units = prepared.scaling.units
    std, varies = statistics.std / units.spread, statistics.std > 0
    is_known = varies & (statistics.mass >= _FEWEST_FOR_VARIANCE)
    if is_known.any():
        std = np.where(is_known, std, np.maximum(std, np.median(std[is_known])))
    # The mean and the variance are estimates, so even true values would stray further.
    std = std * np.sqrt((statistics.mass + 1) / np.maximum(statistics.mass - 3, 1))
    factors = share(varies.astype(float), np.maximum(std, 1e-50))
    n_gaps = (summary.total_sample_weight - statistics.mass)[varies].sum()
    if n_gaps <= 1e-9 * summary.total_sample_weight:
        return None
    means = scaled_difference(statistics.mean, units.shift, units.spread)
    return Reference(means, factors, is_known, float(n_gaps))


def _deviations(V: Array, means: Array, factors: Array) -> Array:
    """Return the factor of the fitted values less the means, in standard deviations."""
    return np.column_stack([V[:, :-1], V[:, -1] - means]) * factors[:, None]


def _gap_squares(solved: Solved, means: Array, factors: Array) -> float:
    deviations = _deviations(solved.V, means, factors)
    return sum(
        term.squared_error(solved.U, deviations) for term in solved.block.gap_terms()
    )


def _traces(roots: Array, grams: Array) -> Array:
    """Return ``tr(R R' G)`` for each root ``R`` and packed ``G``."""
    inverses = pack(roots @ roots.transpose(0, 2, 1))
    return (inverses * grams) @ trace_weights(roots.shape[1])


def _leverages(
    block: Block, form: Form, V: Array, scaled: Array
) -> tuple[float, Array, Array, float]:
    """Return the rows' total, the features' Grams over gaps and entries, and the error."""
    block, ones = block.astype(np.float64), np.ones(len(V))
    solved, gaps = solve_rows(block, form, V, with_roots=True), block.gap_terms()
    of_rows = reduce(
        add, (term.normal_equations(scaled, block.intercept)[0] for term in gaps)
    )
    design = form.as_columns(solved.U)
    return (
        float(_traces(solved.roots, of_rows).sum()),
        reduce(add, (term.T.normal_equations(design, ones)[0] for term in gaps)),
        sums.column_equations(solved, ones)[0],
        sum(part.term.squared_error(solved.U, V) for part in block.parts()),
    )


def _gap_variance(
    prepared: Prepared, form: Form, V: Array, deviations: Array, factors: Array
) -> float:
    """Return the sum of the gaps' variances."""
    total, over_gaps, grams, error = prepared.samples.sum(_leverages, form, V, deviations)
    rank = form.rank(V)
    penalty = form.column_penalty(rank)
    blank = np.zeros((len(V), len(penalty)))
    roots = solve_semidefinite(grams, blank, penalty, np.ones(len(penalty)), 1e-15)[1]
    total += _traces(roots, over_gaps) @ factors**2
    summary = prepared.summary
    unknowns = rank * summary.total_sample_weight + len(penalty) * (len(V) - rank)
    return total * error / max(summary.statistics.mass.sum() - unknowns, 1.0)


def incredible_gaps(
    prepared: Prepared, solved: Blocks[Solved], form: Form, V: Array, model: Standardised
) -> str | None:
    """Return what is wrong with the values in the gaps, if anything is.

    ``solved`` has the samples in any basis, and ``V`` the model's factor with its offsets.
    """
    if (reference := reference_of(prepared)) is None:
        return None
    means, factors, is_known, n_gaps = reference

    size = solved.sum(_gap_squares, means, factors) / n_gaps
    deviations = _deviations(V, means, factors)
    if size > _ABSURD_SIZE or (
        size > SUSPECT_SIZE
        and _gap_variance(prepared, form, V, deviations, factors)
        > _EXCUSED_VARIANCE * n_gaps
    ):
        return (
            f"Their values lie {np.sqrt(size):.3g} standard deviations from the means "
            "(root mean square), and the components follow them."
        )
    if prepared.summary.n_observed <= _MOST_LEFT_OUT and is_known.any():
        blocks = prepared.observations.blocks(prepared.pool)
        errors, weights = blocks.sum(error_sums, model, model.units)
        error = np.mean((share(errors, weights) * factors**2)[is_known])
        if error > _ABSURD_ERROR:
            return (
                "Observed entries that are left out in turn are predicted with an error "
                f"of {np.sqrt(error):.3g} standard deviations."
            )
    return None
