"""Principal components: of a complete table, or of one that a variational fit completes."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from ..._blocks.block import DENSE_ENTRIES, Block, rows_per_block
from ..._fitting.decomposition import from_axes
from ..._fitting.description import completed, published, with_pca_signs
from ..._fitting.outcome import (
    Convergence,
    Description,
    Fit,
    Resumable,
    Translated,
    Watcher,
)
from ..._fitting.preparation import Prepared
from ..._floats import TINY
from ..._model.standardised import Standardised
from ..._objective.descent import Monitor
from ..._objective.form import Form
from ..._typing import Array
from ..covariance.em import expected_moments, sample_moments
from ..covariance.model import CovarianceModel
from ..least_squares.closed_form import Truncation, truncated_svd
from ..least_squares.fit import described
from ..variational.model import VariationalModel
from .covariance import (
    Completed,
    Scatter,
    eigenvectors,
    feature_moments,
    leading_eigenvectors,
)
from .model import Principal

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
    model: Standardised,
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
    unit = float((model.units.spread / scale / stretch)[np.argmax(stretch)])
    principal = Principal(axes, squares / freedom, float(noise), mean, stretch, unit)
    attributes = {
        "components_": axes.T,
        "singular_values_": np.sqrt(squares) * unit,
        "explained_variance_": squares / freedom * unit * unit,
        "explained_variance_ratio_": squares / (squares.sum() + rest or 1.0),
        "mean_": model.units.restore(mean),
        "scale_": scale,
        "noise_variance_": np.array(noise * unit * unit),
    }
    return Description(model, published(prepared, attributes) | {"_principal": principal})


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
    model = described(prepared.varied(n_components=rank), ridge).model
    frame = np.zeros(n_features), np.ones(n_features), prepared.scaling.scale
    objective = prepared.scaling.objective((found.rest + squares[count:].sum()) / 2)
    return _described(prepared, model, found, count, frame, _ROUNDING[0]), objective


def _completed(raw: Block, model: Standardised, base: VariationalModel) -> Completed:
    rows = base.condition(model.standardise(raw))
    roots = rows.roots * raw.intercept[:, None, None]
    return Completed(rows.block, rows.U, roots, base.V, model.typical_weights is not None)


def _low_rank_scatter(prepared: Prepared, model: Standardised) -> Scatter:
    observations, summary, base = prepared.observations, prepared.summary, model.base
    assert isinstance(base, VariationalModel)
    (n_features, width), n_rows = base.V.shape, summary.total_sample_weight
    most_rows = min(
        rows_per_block(1, width), max(n_features, 4 * DENSE_ENTRIES // n_features)
    )
    blocks = observations.blocks(prepared.pool, most_rows=most_rows)
    blocks = blocks.map(_completed, model, base).persist()
    varies = summary.statistics.std > 0
    noise = varies * (not prepared.scaling.weighted) / base.noise_precision
    moments = blocks.sum(feature_moments, base.covariance, noise)
    return Scatter(
        moments.totals / n_rows,
        np.maximum(moments.squares - moments.totals**2 / n_rows, 0),
        partial(leading_eigenvectors, blocks, moments, n_rows),
    )


def _full_scatter(
    prepared: Prepared, model: Standardised, base: CovarianceModel
) -> Scatter:
    blocks = prepared.observations.blocks(prepared.pool, most_rows=base.most_rows(True))
    moments = blocks.map(model.standardise).sum(expected_moments, base.law)
    mean, covariance = sample_moments(base.law, moments)
    scatter = covariance * moments.n_rows
    return Scatter(
        mean, scatter.diagonal(), lambda stretch, _: eigenvectors(scatter, stretch)
    )


def _of_expected(
    prepared: Prepared, wanted: Wanted, scale: bool, linear: Description
) -> Description:
    model, summary = linear.model, prepared.summary
    if isinstance(model.base, CovarianceModel):
        mean, scatters, decompose = _full_scatter(prepared, model, model.base)
    else:
        mean, scatters, decompose = _low_rank_scatter(prepared, model)
    n_rows, varies = summary.total_sample_weight, summary.statistics.std > 0
    stds = np.sqrt(scatters / n_rows)
    scales = np.where(scale & varies & (stds > 0), stds * model.units.spread, 1.0)
    stretch = model.units.spread / scales
    stretch = np.maximum(
        stretch / (stretch[varies].max() if varies.any() else 1), TINY**0.25
    )

    def solve(count: int) -> Truncation:
        values, vectors = decompose(stretch * varies, count)
        rest = float(scatters @ (stretch * varies) ** 2 - values.sum())
        return Truncation(
            vectors, np.sqrt(values), max(rest, 0.0) * (len(values) < len(mean))
        )

    found, count = _leading(solve, wanted, most_components(prepared))
    frame = mean, stretch, scales
    return _described(prepared, model, found, count, frame, _ROUNDING[1])


def fit_principal(
    method: Resumable,
    prepared: Prepared,
    watch: Watcher,
    wanted: Wanted,
    scale: bool,
    previous: Standardised | None = None,
) -> Fit:
    """``prepared`` is either for the closed form, or for a variational ``method``."""
    if wanted and wanted > most_components(prepared):
        raise ValueError(
            f"n_components={wanted} must be at most min(n_samples, n_features), and X has "
            f"n_samples={prepared.summary.n_samples} and "
            f"n_features={prepared.observations.shape[1]}."
        )
    if prepared.has_closed_form:
        description, objective = _of_complete(prepared, wanted)
        convergence = Convergence(np.array([objective]), "closed_form", "svd")
        monitor: Monitor[Convergence] = watch(float, lambda state: description)
        with monitor.stage("svd", 1) as report:
            report(convergence)
        return Fit(description, convergence)

    principal = partial(_of_expected, prepared, wanted, scale)
    result = method(prepared, Translated(watch, principal), previous=previous)
    return result._replace(description=principal(result.description))
