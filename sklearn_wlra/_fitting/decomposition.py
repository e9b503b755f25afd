"""From a solver's factor to principal components, in the model's units."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from .._execution.executor import Blocks
from .._floats import PREDICTION_LIMIT
from .._objective.form import Form
from .._objective.rows import Solved
from .._typing import Array

_ROUNDING = 1e-14  # singular values below this share of the largest are zero


@dataclass(frozen=True)
class Decomposition:
    """The components in use, and the factor with which rows are solved."""

    axes: Array  # (n_features, n_used), orthonormal
    sigma: Array
    form: Form
    loadings: Array  # A, (n_features, rank)
    offsets: Array  # (n_features,)
    to_axes: Array  # from a row's b to its coordinates along the axes
    unexplained: float  # the sum of the features' mean squared residuals
    objective: float = np.inf  # standardised, where it is known
    solved: Blocks[Solved] | None = None  # the samples, in any basis

    @property
    def V(self) -> Array:
        factor = np.column_stack([self.loadings, self.offsets])
        form = replace(self.form, column_offsets=True)
        return form.extend_columns(factor, np.ones(len(factor)))


def from_axes(axes: Array, sigma: Array, form: Form, offsets: Array) -> Decomposition:
    """Take the balanced factor under a ridge, and the orthonormal one without."""
    sizes = np.sqrt(sigma) if form.alpha > 0 else np.ones(len(sigma))
    factor, to_axes = axes * sizes, np.diag(sizes)
    if not len(sigma):  # the kernels need one column
        factor, to_axes = np.zeros((len(axes), 1)), np.zeros((1, 0))
    return Decomposition(axes, sigma, form, factor, offsets, to_axes, 0.0)


def in_use(sigma: Array) -> Array:
    return sigma > max(_ROUNDING * sigma.max(initial=0), 1 / PREDICTION_LIMIT)
