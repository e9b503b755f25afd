"""What `fit` keeps of the parameters' posterior, and the models that a seed makes of it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from ..._kernels.packed import unpack
from ..._model.protocol import RowModel, Wrapper
from ..._storing import stored
from ..._typing import Array
from ..covariance.rows import Gaussian
from ..local.model import Local
from ..variational.model import VariationalModel
from .model import Full, Shifted

Model = TypeVar("Model", bound=Wrapper)

_BORROWED_ENTRIES = 10


def of_eigenvalues(function: Callable[[Array], Array], matrices: Array) -> Array:
    """Apply a function to symmetric matrices."""
    values, vectors = np.linalg.eigh(matrices)
    return (vectors * function(values)[..., None, :]) @ np.swapaxes(vectors, -1, -2)


@stored("full_posterior")
@dataclass(eq=False)
class FullPosterior:
    """A covariance is ``root @ expm(D) @ root.T``, which is definite for any symmetric D.

    The deviations are scaled so that their squares sum to the posterior's variance.
    """

    features: Array  # those that vary
    mean: Array
    root: Array
    noise: Array
    n_rows: float
    leverage: float  # the drawn parameters' variance in a prediction, over the residual
    mean_deviations: Array  # (n_samples, n_features)
    log_deviations: Array  # (n_samples, packed n_features): D
    shrinkage: float = 0.0  # of any local models, toward the base

    def _model(self, base: RowModel, mean: Array, root: Array) -> RowModel:
        gaussian = Gaussian(mean, root @ root.T, self.noise)
        return Full(base, self.features, gaussian, self.n_rows)

    def centre(self, base: RowModel) -> RowModel:
        return self._model(base, self.mean, self.root)

    def drawn(self, base: RowModel, rng: np.random.Generator) -> RowModel:
        normals = rng.standard_normal(len(self.mean_deviations))
        half = of_eigenvalues(np.exp, unpack(normals @ self.log_deviations) / 2)
        return self._model(
            base, self.mean + normals @ self.mean_deviations, self.root @ half
        )


@stored("factor_posterior")
@dataclass(eq=False)
class FactorPosterior:
    """The variational model holds the posterior of its loadings. This adds the noise's."""

    counts: Array  # (n_features,): of the entries
    leverage: float = 0.0  # the fitted model's variances hold it already
    shrinkage: float = 0.0  # its centre is the base

    def centre(self, base: RowModel) -> RowModel:
        return base

    def drawn(self, base: RowModel, rng: np.random.Generator) -> RowModel:
        assert isinstance(base, VariationalModel)
        roots = of_eigenvalues(lambda v: np.sqrt(np.maximum(v, 0)), unpack(base.covariance))
        shocks = np.einsum("nij,nj->ni", roots, rng.standard_normal(base.V.shape))
        # The noise of a rare feature is borrowed from the others, and is not wholly free.
        shapes = (self.counts + _BORROWED_ENTRIES) / 2
        return replace(
            base,
            V=base.V + shocks,
            covariance=np.zeros(base.covariance.shape),
            noise_precision=base.noise_precision * rng.gamma(shapes) / shapes,
        )


Posterior = FullPosterior | FactorPosterior


def with_drawn_base(model: Model, posterior: Posterior, drawn: RowModel) -> Model:
    """Return the model of one table. Only the base and the local models are changed."""

    def rebuilt(own: RowModel) -> RowModel:
        if not isinstance(own, Wrapper):
            return drawn
        own = replace(own, inner=rebuilt(own.inner))
        if isinstance(own, Local):
            centre, share = posterior.centre(model.base), 1 - own.linear_weight
            return Shifted(own, drawn, centre, share, posterior.shrinkage)
        return own

    return replace(model, inner=rebuilt(model.inner))
