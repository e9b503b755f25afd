"""Sampling the parameters, on the training rows or on some of them."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from typing import NamedTuple

import numpy as np

from ..._blocks.block import Block
from ..._data.sampling import sample_rows
from ..._fitting.preparation import Prepared
from ..._floats import TINY, share
from ..._kernels.packed import pack
from ..._model.probabilistic import probabilistic_base
from ..._model.protocol import RowModel
from ..._model.standardised import Standardised
from ..._typing import Array
from ..covariance.em import Moments, expected_moments, sample_moments, shrunk
from ..covariance.rows import Gaussian, Rows
from ..variational.model import VariationalModel
from .completion import Completion
from .model import relative
from .posterior import FactorPosterior, FullPosterior, Posterior, of_eigenvalues

_KEPT, _BURN_IN = 48, 6  # samples of the chain
_THINNING = 2, 16  # steps from one of them to the next
_FEWEST_ROWS, _ROWS_PER_FEATURE = 2000, 10  # of the sample
_MOST_FEATURES = 200
_LEAST_OBSERVED = 0.3  # with less, the chain is slow to mix and each step is dear
_EM_STEPS = 8
_MOST_STD = 2.0  # of the prior, in those of the observed entries
_PRIOR_STRENGTH = 4.0  # with 1, a slope among 30 features of 100 rows errs by a tenth more
_SPARE_ROWS = 4  # beyond the number of features, or the posterior has no variance
_JITTER = 1e-9  # of each variance, so that exact relations leave a definite covariance


def fit_posterior(prepared: Prepared, model: Standardised) -> Posterior:
    summary = prepared.summary
    features, n_rows = np.flatnonzero(summary.statistics.std > 0), _count_rows(prepared)
    shares = summary.feature_counts / summary.row_lengths[1:].sum()
    observed = shares[features].mean() if len(features) else 0.0
    most_features = min(n_rows * observed**2 - _SPARE_ROWS, _MOST_FEATURES)
    suits_full = len(features) <= most_features and observed >= _LEAST_OBSERVED
    if not suits_full and isinstance(model.base, VariationalModel):
        return FactorPosterior(shares * n_rows)
    block, is_everything = _sample(prepared, model, n_rows, len(features))
    prior = _prior(prepared, model, features, shares, n_rows * observed**2)
    typical = probabilistic_base(model).typical_weights
    samples = _samples(relative(block, features, typical), prior, shares[features], n_rows)
    leverage = len(features) / (n_rows * observed + prior.n_rows)
    posterior = _summarised(samples, features, block.shape[0], n_rows, leverage)
    if not is_everything:
        posterior = _centred(posterior, prepared, typical, prior)
    posterior = _at_typical_weights(posterior, block.weights_at(None) / typical)
    return replace(posterior, shrinkage=_shrinkage(model.inner, posterior, block))


class _Prior(NamedTuple):
    gaussian: Gaussian
    n_rows: float  # that it is worth


def _prior(
    prepared: Prepared, model: Standardised, features: Array, shares: Array, n_pairs: float
) -> _Prior:
    """``n_pairs`` counts the rows in which two features are seen together."""
    base = probabilistic_base(model)
    mean, loadings, noise = base.gaussian(shares).marginal(features)
    covariance, noise = loadings @ loadings.T + np.diag(noise), base.noise(0)[features]
    # A fit to rows of little weight has huge variances, which would outweigh the data.
    most = _MOST_STD * (prepared.summary.statistics.std / model.units.spread)[features]
    scales = np.minimum(most / np.sqrt(covariance.diagonal()), 1)
    gaussian = Gaussian(mean, covariance * np.outer(scales, scales), noise * scales**2)
    return _Prior(gaussian, _PRIOR_STRENGTH * len(features) ** 2 / n_pairs)


def _samples(block: Block, prior: _Prior, shares: Array, n_rows: float) -> list[Gaussian]:
    """Thin the chain by the rarest feature, whose parameters move the most slowly."""
    # The data seed the chain, so a seed gives the same table with and without a new fit.
    rng = np.random.default_rng(np.rint(shares * n_rows % 2**32).astype(np.uint64))
    chain = _chain(block, prior.gaussian, prior.n_rows * block.shape[0] / n_rows, rng)
    step = int(np.clip(np.ceil(2 / shares.min()), *_THINNING))
    return list(islice(chain, _BURN_IN * step, (_BURN_IN + _KEPT) * step, step))


def _at_typical_weights(posterior: FullPosterior, weights: Array) -> FullPosterior:
    """Add the noise that was missed by taking precise entries for typical ones."""
    weights = weights[:, posterior.features]
    missed = share((1 - 1 / np.maximum(weights, 1)).sum(axis=0), (weights > 0).sum(axis=0))
    covariance = posterior.root @ posterior.root.T + np.diag(missed * posterior.noise)
    return _moved(posterior, posterior.mean, covariance)


def _shrinkage(model: RowModel, posterior: FullPosterior, block: Block) -> float:
    """Regress the local models' fills on the way from the centre's to the base's."""
    if model is model.base:
        return 0.0
    linear, is_gap = posterior.centre(model.base), block.weights_at(None) == 0
    centre, base, local = (
        own.condition(block).mean()[is_gap]
        for own in (linear, model.base, model.with_base(linear))
    )
    way = base - centre
    return float(np.clip(way @ (local - centre) / max(way @ way, TINY), 0, 1))


def _count_rows(prepared: Prepared) -> float:
    """Weights count rows. Where they are too small for that, use Kish's effective size."""
    copies = prepared.observations.table.sample_weight
    if copies is None:
        return float(prepared.summary.row_lengths[1:].sum())
    return float(max(copies.sum(), 1 / np.square(copies / copies.sum()).sum()))


def _sample(
    prepared: Prepared, model: Standardised, n_rows: float, n_features: int
) -> tuple[Block, bool]:
    """Return standardised rows that each count once, and whether they are all there are."""
    size = max(_FEWEST_ROWS, _ROWS_PER_FEATURE * n_features)
    rows = sample_rows(prepared.observations, prepared.summary, size, prepared.pool)
    raw = rows.replace(sample_weight=None).table.read((0, rows.shape[0]))
    block, copies = model.standardise(raw).to_dense(), rows.table.sample_weight
    if copies is None:
        return block, rows.shape[0] == n_rows
    return block.take(resampled(copies, int(np.clip(n_rows, 2, size)))), False


def resampled(copies: Array, count: int) -> Array:
    """Return the numbers of rows that occur in proportion to their copies."""
    places = (np.arange(count) + 0.5) / count
    return np.searchsorted(np.cumsum(copies)[:-1], places * copies.sum())


def _with_jitter(covariance: Array) -> Array:
    return covariance + np.diag(_JITTER * covariance.diagonal())


def _chain(
    block: Block, prior: Gaussian, prior_rows: float, rng: np.random.Generator
) -> Iterator[Gaussian]:
    gaussian, (n_rows, size) = prior, block.shape
    completion, below = Completion(Rows(prior, block)), np.tri(size, k=-1)
    freedom = np.maximum(n_rows - 1 + prior_rows - np.arange(size), 1)
    while True:
        X = completion.draw(gaussian, rng)
        mean = X.mean(axis=0)
        X -= mean
        scatter = _with_jitter(X.T @ X + prior_rows * prior.covariance)
        # Bartlett's decomposition of a standard Wishart matrix.
        T = rng.standard_normal((size, size)) * below
        np.fill_diagonal(T, np.sqrt(rng.chisquare(freedom)))
        root = np.linalg.solve(T, np.linalg.cholesky(scatter).T).T
        mean += root @ rng.standard_normal(size) / np.sqrt(n_rows)
        yield (gaussian := Gaussian(mean, root @ root.T, prior.noise))


def _whitened(covariances: Array, root: Array) -> Array:
    inverse = np.linalg.inv(root)
    return inverse @ covariances @ inverse.T


def _summarised(
    samples: list[Gaussian], features: Array, n_sampled: int, n_rows: float, leverage: float
) -> FullPosterior:
    means = np.array([sample.mean for sample in samples])
    covariances = np.array([sample.covariance for sample in samples])
    root = np.linalg.cholesky(covariances.mean(axis=0))
    logs = of_eigenvalues(np.log, _whitened(covariances, root))
    scale = np.sqrt(n_sampled / n_rows / (len(samples) - 1))
    return FullPosterior(
        features,
        means.mean(axis=0),
        root @ of_eigenvalues(np.exp, logs.mean(axis=0) / 2),
        samples[0].noise,
        n_rows,
        leverage,
        scale * (means - means.mean(axis=0)),
        (scale * pack(logs - logs.mean(axis=0))).astype(np.float32),
    )


def _moved(posterior: FullPosterior, mean: Array, covariance: Array) -> FullPosterior:
    """Give it another centre, with a root that does not turn the deviations."""
    change = of_eigenvalues(np.sqrt, _whitened(covariance, posterior.root))
    return replace(posterior, mean=mean, root=posterior.root @ change)


def _moments(block: Block, features: Array, typical: Array, gaussian: Gaussian) -> Moments:
    return expected_moments(relative(block, features, typical), gaussian)


def _centred(
    posterior: FullPosterior, prepared: Prepared, typical_weights: Array, prior: _Prior
) -> FullPosterior:
    """Run EM on all the rows: a sample's own error would exceed the posterior's spread."""
    gaussian = Gaussian(posterior.mean, posterior.root @ posterior.root.T, posterior.noise)
    for _ in range(_EM_STEPS):
        sums = prepared.samples.sum(_moments, posterior.features, typical_weights, gaussian)
        mean, covariance = sample_moments(gaussian, sums)
        covariance = shrunk(
            covariance, posterior.n_rows, prior.gaussian.covariance, prior.n_rows
        )
        gaussian = Gaussian(mean, _with_jitter(covariance), posterior.noise)
    return _moved(posterior, gaussian.mean, gaussian.covariance)
