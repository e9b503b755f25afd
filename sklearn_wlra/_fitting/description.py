"""The fitted model and the public attributes that describe it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag

from .._blocks.units import Units
from .._model.linear import LinearModel
from .._model.protocol import RowModel
from .._model.standardised import Standardised
from .._objective.form import Form
from .._objective.gauge import orthonormal
from .._typing import Array
from .decomposition import Decomposition
from .outcome import Description
from .preparation import Prepared
from .scaling import mean_squares, typical_weights

_BELOW_ONE = 1 + 1e-15  # keeps the rounded sum of the shares from exceeding 1


def completed(axes: Array, count: int, seen: Array) -> Array:
    """Add orthonormal columns for unused components, on observed features if possible."""
    out = np.zeros((len(axes), count))
    used, room = axes.shape[1], min(count, int(seen.sum()))
    out[:, :used] = axes
    if room > used:
        spare = np.eye(int(seen.sum()), room - used)
        out[seen, used:room] = orthonormal(np.hstack([axes[seen], spare]))[:, used:]
    return out


def _signs(axes: Array) -> Array:
    return np.where(
        axes[np.abs(axes).argmax(axis=0), np.arange(axes.shape[1])] < 0, -1.0, 1.0
    )


def with_pca_signs(axes: Array) -> Array:
    return axes * _signs(axes)


def standardised(prepared: Prepared, base: RowModel, units: Units) -> Standardised:
    scaling, statistics = prepared.scaling, prepared.summary.statistics
    typical = typical_weights(statistics) if scaling.weighted else None
    return Standardised(base, units, scaling.unit, typical)


def describe(
    prepared: Prepared,
    decomposition: Decomposition,
    make_base: Callable[[Array, Form, Array], LinearModel],
) -> Description:
    """Variances of data beyond 1e154 come out infinite."""
    scaling, summary, form = prepared.scaling, prepared.summary, decomposition.form
    statistics, units, unit = summary.statistics, scaling.units, scaling.unit
    count = prepared.settings.rank or max(1, len(decomposition.sigma))
    used = min(count, len(decomposition.sigma))

    axes = completed(decomposition.axes[:, :used], count, summary.feature_counts > 0)
    signs = _signs(axes)
    sigma = np.pad(decomposition.sigma[:used], (0, count - used))
    to_axes = np.pad(decomposition.to_axes[:, :used], ((0, 0), (0, count - used))) * signs
    V = decomposition.V
    V[:, -1] = 0
    offsets = np.eye(int(form.row_offsets))
    base = make_base(V, replace(form, column_offsets=False), block_diag(to_axes, offsets))
    shift = units.restore(decomposition.offsets)

    n_samples = summary.total_sample_weight
    explained = sigma**2 / n_samples
    # With gaps, the model's variance can exceed the estimate from the data alone.
    total = max(
        mean_squares(statistics, units).sum(), explained.sum() + decomposition.unexplained
    )
    bessel = n_samples / (n_samples - 1) if n_samples >= 2 else 1.0
    attributes = {
        "components_": (axes * signs).T,
        "singular_values_": sigma * unit,
        "explained_variance_": explained * bessel * unit * unit,
        "explained_variance_ratio_": explained / (total * _BELOW_ONE or 1.0),
        "mean_": shift,
        "scale_": scaling.scale,
    }
    model = standardised(prepared, base, replace(units, shift=shift))
    return Description(model, published(prepared, attributes))


def published(prepared: Prepared, attributes: dict[str, Array]) -> dict[str, Array]:
    """Copy arrays in the precision of the data."""
    dtype = prepared.observations.dtype
    return {
        name: np.array(values, dtype, order="C")[()] for name, values in attributes.items()
    }


def padded(description: Description, count: int, prepared: Prepared) -> Description:
    """Add unused components, up to ``count``."""
    (model, old), base = description, description.model.base
    assert isinstance(base, LinearModel)
    used, seen = len(old["components_"]), prepared.summary.feature_counts > 0
    new = {"components_": with_pca_signs(completed(old["components_"].T, count, seen)).T}
    for name in ("singular_values_", "explained_variance_", "explained_variance_ratio_"):
        new[name] = np.pad(old[name], (0, count - used))
    to_scores = np.insert(base.to_scores, [used] * (count - used), 0, axis=1)
    model = model.with_base(replace(base, to_scores=to_scores))
    return description.with_model(model, **published(prepared, new))
