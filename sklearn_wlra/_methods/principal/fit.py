"""Principal components: of a complete table, or of one that a variational fit completes."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from ..._blocks.block import DENSE_ENTRIES, Block
from ..._estimators.linear import fit
from ..._fitting.decomposition import from_axes
from ..._fitting.description import completed, describe, with_pca_signs
from ..._fitting.outcome import Convergence, Description, Fit, Watcher
from ..._fitting.preparation import Prepared
from ..._floats import TINY
from ..._model.model import Model, Predictor, Principal
from ..._objective.descent import Monitor, State
from ..._objective.form import Form
from ..._typing import Array
from ..least_squares.closed_form import Truncation, truncated_svd
from ..screening.model import believed
from ..variational.rows import rows_per_block
from .covariance import Completed, feature_moments, leading_eigenvectors

_FIRST_COUNT, _GROWTH = 16, 4  # of the components that are to reach a share of variance
_MOST_FOR_GAPS = 32  # components that predict the gaps of new rows, after a complete table
_LEAST_NOISE = 1e-10  # of the first variance, in that prediction
# Of the first variance: what QR and an eigendecomposition cannot tell from 0.
_ROUNDING = 1e-28, 1e-15

Wanted = int | float | None  # a number of components, a share of the variance, or all


def most_components(prepared: Prepared) -> int:
    summary = prepared.summary
    n_rows = max(summary.n_samples, math.floor(summary.total_sample_weight + 1e-9))
    return min(n_rows, prepared.observations.shape[1])


def _leading(
    solve: Callable[[int], Truncation], wanted: Wanted, most: int
) -> tuple[Truncation, int]:
    """Return at least the wanted components, and their number."""
    if not isinstance(wanted, float):
        return solve(wanted or most), wanted or most
    count = min(_FIRST_COUNT, most)
    while True:
        found = solve(count)
        explained = np.cumsum(found.sigma**2)
        needed = 1 + int(
            np.searchsorted(explained, wanted * (explained[-1] + found.rest), "right")
        )
        if needed <= len(explained) or count == most:
            return found, min(needed, most) if explained[-1] else 1
        count = min(_GROWTH * count, most)


def _described(
    prepared: Prepared,
    model: Model,
    found: Truncation,
    count: int,
    frame: tuple[Array, Array, Array],
    rounding: float,
) -> Description:
    """``frame`` is the mean and the stretch of a `Principal`, and the public scale."""
    mean, stretch, scale = frame
    n_rows, seen = prepared.summary.total_sample_weight, prepared.summary.feature_counts > 0
    freedom, squares = n_rows - 1 if n_rows >= 2 else n_rows, found.sigma**2
    rest = found.rest + squares[count:].sum()
    used = int(np.count_nonzero(squares[:count] > rounding * squares[0]))
    squares = np.pad(squares[:used], (0, count - used))
    axes = with_pca_signs(
        completed(found.axes[:, :used], count, seen | (count > seen.sum()))
    )
    n_others = most_components(prepared) - count or len(axes) - count
    noise = rest / freedom / n_others if n_others and used == count else 0.0
    unit = float((model.spread / scale / stretch)[np.argmax(stretch)])
    principal = Principal(axes, squares / freedom, float(noise), mean, stretch, unit)
    public = partial(np.array, dtype=prepared.observations.dtype, order="C")
    return Description(
        replace(model, principal=principal),
        components=public(axes.T),
        singular_values=public(np.sqrt(squares) * unit),
        explained_variance=public(squares / freedom * unit * unit),
        explained_variance_ratio=public(squares / (squares.sum() + rest or 1.0)),
        mean=public(model.units.restore(mean)),
        scale=public(scale),
        noise_variance=public(noise * unit * unit)[()],
    )


def _of_complete(prepared: Prepared, wanted: Wanted) -> tuple[Description, float]:
    """Also return the objective of a least-squares fit of that rank."""
    most, n_features = min(prepared.observations.shape), prepared.observations.shape[1]

    def solve(count: int) -> Truncation:
        return truncated_svd(
            prepared.data, min(count, most), prepared.transposed, _MOST_FOR_GAPS
        )

    found, count = _leading(solve, wanted, most_components(prepared))
    # Gaps in new rows are predicted by probabilistic PCA, which is a ridge.
    n_rows, squares = prepared.summary.total_sample_weight, found.sigma**2
    rank = max(1, min(len(squares), _MOST_FOR_GAPS, n_features - 1, int(n_rows // 2)))
    noise = (found.rest + squares[rank:].sum()) / max(n_features - rank, 1)
    noise = max(noise, _LEAST_NOISE * squares[0], TINY**0.5)
    signal = np.maximum(squares[:rank] - noise, 0) / n_rows
    ridge = from_axes(
        found.axes[:, :rank], signal, Form(noise / n_rows), np.zeros(n_features)
    )
    model = describe(prepared.varied(n_components=rank), ridge).model
    frame = np.zeros(n_features), np.ones(n_features), prepared.scaling.scale
    objective = prepared.scaling.objective((found.rest + squares[count:].sum()) / 2)
    return _described(prepared, model, found, count, frame, _ROUNDING[0]), objective


def _completed(raw: Block, predictor: Predictor) -> Completed:
    block, U, roots = predictor.infer(believed(raw, predictor), roots=True)
    roots *= block.intercept[:, None, None]
    return Completed(block, U, roots, predictor.V, predictor.weighted)


def _of_expected(
    prepared: Prepared, model: Model, wanted: Wanted, scale: bool
) -> Description:
    assert model.covariance is not None and model.noise_precision is not None
    observations, summary = prepared.observations, prepared.summary
    (n_features, width), n_rows = model.V.shape, summary.total_sample_weight
    predictor = Predictor(model, observations.is_weighted)
    most_rows = min(
        rows_per_block(1, width), max(n_features, 4 * DENSE_ENTRIES // n_features)
    )
    blocks = observations.blocks(prepared.pool, most_rows=most_rows)
    blocks = blocks.map(_completed, predictor).persist()
    varies = summary.statistics.std > 0
    noise = varies * (not predictor.weighted) / model.noise_precision
    moments = blocks.sum(feature_moments, model.covariance, noise)
    scatters = np.maximum(moments.squares - moments.totals**2 / n_rows, 0)
    stds = np.sqrt(scatters / n_rows)
    scales = np.where(scale & varies & (stds > 0), stds * model.spread, 1.0)
    stretch = model.spread / scales
    stretch = np.maximum(
        stretch / (stretch[varies].max() if varies.any() else 1), TINY**0.25
    )

    def solve(count: int) -> Truncation:
        values, vectors = leading_eigenvectors(
            blocks, moments, n_rows, stretch * varies, count
        )
        rest = float(scatters @ (stretch * varies) ** 2 - values.sum())
        return Truncation(
            vectors, np.sqrt(values), max(rest, 0.0) * (len(values) < n_features)
        )

    found, count = _leading(solve, wanted, most_components(prepared))
    frame = moments.totals / n_rows, stretch, scales
    return _described(prepared, model, found, count, frame, _ROUNDING[1])


def fit_principal(prepared: Prepared, wanted: Wanted, scale: bool, watch: Watcher) -> Fit:
    """``prepared`` is either for the closed form, or for a variational fit."""
    if prepared.has_closed_form:
        description, objective = _of_complete(prepared, wanted)
        convergence = Convergence(np.array([objective]), "closed_form", "svd")
        monitor: Monitor[Convergence] = watch(float, lambda state: description)
        with monitor.stage("svd", 1) as report:
            report(convergence)
        return Fit(description, convergence)

    def principal(linear: Description) -> Description:
        return _of_expected(prepared, linear.model, wanted, scale)

    def watch_principal(
        objective: Callable[[float], float], describe: Callable[[State], Description]
    ) -> Monitor[State]:
        return watch(objective, lambda state: principal(describe(state)))

    result = fit(prepared, watch_principal)
    return result._replace(description=principal(result.description))
