"""Axes, and feature names along them."""

from __future__ import annotations

from typing import Any

import numpy as np
from sklearn.base import BaseEstimator

from .._data.frames.columns import objects
from .._typing import Array, Axes

MOST_LABELS = 30
_MOST_NUMBERS = 10


def get_axes(ax: Axes, count: int = 1, **layout: Any) -> list[Axes]:
    """Return ``count`` axes: new ones, the given ones, or parts of a single given one."""
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError(
            "Plots need matplotlib. Install it, or the package's 'plot' extra."
        ) from error
    if ax is None:
        ax = pyplot.subplots(1, count, layout="constrained", **layout)[1]
    axes = list(np.ravel(ax))
    if len(axes) == 1 < count:
        axes[0].set_axis_off()
        grid = axes[0].get_subplotspec().subgridspec(1, count)
        return [axes[0].figure.add_subplot(cell) for cell in grid]
    if len(axes) != count:
        raise ValueError(f"This display needs {count} axes, but ax holds {len(axes)}.")
    return axes


def feature_labels(estimator: BaseEstimator) -> Array | None:
    """Return any labels of the features that ``components_`` describes."""
    if getattr(estimator, "_is_mixed", False):
        return estimator.encoded_feature_names_
    labels = getattr(estimator, "_column_labels", None)
    return (
        getattr(estimator, "feature_names_in_", None) if labels is None else objects(labels)
    )


def coordinates(names: Array | None) -> Array | None:
    """Return labels that are numbers in order, such as wavelengths, as an axis."""
    try:
        values = np.array([float(name) for name in ([] if names is None else names)])
    except (TypeError, ValueError):
        return None
    steps = np.diff(values)
    return values if len(steps) and ((steps > 0).all() or (steps < 0).all()) else None


def label_features(ax: Axes, names: Array | None) -> None:
    """Name the features along the x axis, or an evenly spaced sample of them."""
    if names is None:
        ax.set_xlabel("Feature")
        ax.xaxis.get_major_locator().set_params(integer=True)
        return
    values = coordinates(names)
    step = -(-len(names) // (MOST_LABELS if values is None else _MOST_NUMBERS))
    labels = (
        map(str, names[::step]) if values is None else (f"{v:.5g}" for v in values[::step])
    )
    ax.set_xticks(range(0, len(names), step), list(labels), rotation=90, fontsize="small")
