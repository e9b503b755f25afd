"""Banded gaps, where each row sees a narrow run of the features.

Sweeps fit each stretch of the features well, but pass a change along the band so slowly
that the stretches never agree on one basis. They stall with components to spare, and with
gaps that may be further off than the means. Variable projection moves all the features at
once. It needs the rank, which the stretches already show: a row uses only so many of the
components.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..._blocks.block import Block
from ..._blocks.matrices import Matrix
from ..._blocks.terms import Dense, Sparse
from ..._fitting.preparation import Prepared
from ..._kernels.packed import unpack
from ..._objective.descent import Budget, Silent
from ..._objective.problem import Point
from ..._typing import Array
from ..least_squares.principal_form import from_point
from ..least_squares.search.routes import fit_rank
from ..least_squares.search.stages import Search
from ..least_squares.start import search_of
from .posterior import BayesProblem, Posterior, expectations_of
from .rows import Expectations, infer_rows
from .starts import posterior_from

_MOST_DENSITY = 0.6  # above this, any two rows share a good part of their features
_LANCZOS_STEPS = 6
_SMALL_GAP = 0.3  # of that of a random graph; a run of 45% of the features has it
_LEAST_EXTENT = 0.1  # of the entries; an eigenvector on fewer is only a loose end
_MOST_UNKNOWNS = 4000  # of variable projection, whose step costs their cube
_RIDGE = 0.1  # of the noise variance
_BUDGET = Budget(max_iter=100, tol=1e-5)


def _walked(block: Block, vector: Array) -> Array:
    """Step from the features to the rows that see them, and back."""
    entries = block.entries
    mask: Matrix
    if isinstance(entries, Dense):
        mask = entries.observed.astype(float)
    else:
        mask = Sparse(entries.pattern, entries.values, None).weight_matrix()
    shares = block.intercept**2 / np.maximum(block.counts, 1)
    return (mask.T @ (shares[:, None] * (mask @ vector[:, None])))[:, 0]


def is_banded(prepared: Prepared) -> bool:
    """Tell whether a random walk over the features that are seen together mixes slowly."""
    summary, data = prepared.summary, prepared.data
    degrees = summary.statistics.mass
    n_rows, n_features = summary.row_lengths[1:].sum(), int(np.count_nonzero(degrees))
    in_row, in_column = summary.n_observed / n_rows, summary.n_observed / n_features
    if in_row > _MOST_DENSITY * n_features or summary.n_groups > 1 or data.has_zeros:
        return False
    scales = np.where(degrees > 0, degrees, np.inf) ** -0.5
    basis, images = [np.sqrt(degrees / degrees.sum())], []
    vector = np.random.default_rng(0).standard_normal(len(degrees)) * basis[0]
    for _ in range(min(_LANCZOS_STEPS, n_features - 1)):
        vector = np.linalg.qr(np.column_stack([*basis, vector]))[0][:, -1]
        basis.append(vector)
        vector = scales * data.rows.sum(_walked, scales * vector)
        images.append(vector)
    values, vectors = np.linalg.eigh(np.array(basis[1:]) @ np.array(images).T)
    slowest = vectors[:, -1] @ basis[1:]
    extent = (np.abs(slowest) @ basis[0]) ** 2
    at_random = (np.sqrt(in_row - 1) + np.sqrt(in_column - 1)) ** 2 / (in_row * in_column)
    return bool(1 - values[-1] < _SMALL_GAP * (1 - at_random) and extent > _LEAST_EXTENT)


def _score_variances(block: Block, expected: Expectations) -> Array:
    """Sum each row's posterior variances along its own axes, as shares of the prior's."""
    root = np.linalg.cholesky(expected.prior_precision)
    covariances = unpack(infer_rows(block, expected, inverses=True).inverses)
    return block.intercept**2 @ np.linalg.eigvalsh(root.T @ covariances @ root)


def local_rank(bayes: BayesProblem, state: Posterior) -> int:
    """Count the directions that a typical row determines far better than the rest."""
    problem = bayes.problem
    variances = problem.data.rows.sum(_score_variances, expectations_of(problem, state))
    ratios = np.append(variances[1:], bayes.n_rows) / variances
    return max(1, int(ratios.argmax()) + 1 - problem.form.row_offsets)


def can_afford(prepared: Prepared, rank: int) -> bool:
    n_rows, n_features = prepared.observations.shape
    size = n_features if prepared.observations.is_lazy else min(n_rows, n_features)
    return size * (rank + 1) <= _MOST_UNKNOWNS and rank < size


def least_squares_start(
    prepared: Prepared, bayes: BayesProblem, rank: int, precision: Array
) -> Posterior:
    """Fit by variable projection, with each feature in units of its noise."""
    active, units = bayes.active, prepared.solver_units
    noise = np.median(1 / precision[active])
    stretch = np.ones(len(active))
    stretch[active] = (precision[active] * noise) ** -0.5
    units = replace(units, spread=units.spread * stretch)
    ridged = replace(
        prepared,
        settings=replace(prepared.settings, n_components=rank, alpha=1.0, n_init=1),
        scaling=replace(prepared.scaling, units=units),
        solver_units=units,
    )
    problem = ridged.problem(1.0)
    form = replace(problem.form, alpha=_RIDGE * noise)
    if form.offset_alpha:
        form = replace(form, offset_alpha=form.alpha)
    problem = replace(problem, data=problem.data.in_double, form=form)
    search: Search[Point] = search_of(ridged, Silent())
    search = replace(search, budget=_BUDGET)
    found = from_point(ridged, problem, fit_rank(problem, rank, "auto", search).state)
    factor = found.loadings
    if bayes.problem.form.column_offsets:
        factor = np.column_stack([factor, found.offsets])
    start = posterior_from(bayes, factor * stretch[:, None])
    return replace(start, precision=precision)
