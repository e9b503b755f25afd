"""Correlations between the noises of just two features, which low rank drops.

A component's loadings share one prior variance, so a component that joins two features of
many costs the ELBO more than it gains. With ``S`` the expected covariance of the rows, the
score of the noises' covariance is ``G = P (S - C) P``. A pair ``c`` that the score test
picks out gets the noise block of highest likelihood::

    Psi_cc += P_cc^-1 G_cc P_cc^-1

Its off-diagonal part is then a component with two loadings.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from ..._blocks.block import Block
from ..._execution.executor import Blocks
from ..._floats import share
from ..._typing import Array
from .em import Moments, expected_moments, sample_moments
from .rows import Gaussian, Rows

_LEVEL = 0.02  # the chance of any false pair
_LEAST_CORRELATION = 0.25  # a weaker one changes the error of a fill by under 3%
_LEAST_NOISE = 1e-6  # of a feature's variance; one with less has no noise to share
_MOST_SHRINKAGE = 0.2  # of a noise block in one step, so that it stays definite
_STEPS = 6


class Pairs(NamedTuple):
    """What to change in a model."""

    shift: Array  # (n_features,), of the mean
    loadings: Array  # (n_features, n_pairs), to be added
    noise_share: Array  # (n_features,): what is left of the noise


def _first_pass(block: Block, gaussian: Gaussian) -> tuple[Moments, Array]:
    """Also count the rows that see each pair."""
    block = block.to_dense()
    seen = block.entries.to_dense().observed * block.intercept[:, None]
    return expected_moments(block, gaussian), seen.T @ seen


def _scores(gaussian: Gaussian, moments: Moments) -> Array:
    P, covariance = gaussian.precision, sample_moments(gaussian, moments)[1]
    return P @ (covariance - gaussian.covariance) @ P


def _gradient_moments(block: Block, gaussian: Gaussian) -> Array:
    """Sum ``g_i g_j``, ``g_i^2`` and ``(g_i g_j)^2`` over the rows that see each pair."""
    rows = Rows(gaussian, block)
    g = rows.expected @ gaussian.precision / np.sqrt(gaussian.precision.diagonal())
    factors = (g, g), (g**2, rows.observed), (g**2, g**2)
    return np.array([left.T * rows.copies @ right for left, right in factors])


def _tail_factors(blocks: Blocks[Block], gaussian: Gaussian, counts: Array) -> Array:
    """Return how much more the products of two residuals vary than Gaussian ones do."""
    products, squares, fourths = blocks.sum(_gradient_moments, gaussian) / counts
    return np.maximum(share(fourths, squares * squares.T + 2 * products**2), 1)


def _significant(
    blocks: Blocks[Block], gaussian: Gaussian, moments: Moments, counts: Array
) -> list[list[int]]:
    """Return pairs that share no feature, the clearest first."""
    P, counts = gaussian.precision, np.maximum(counts, 1)
    information = counts * (np.outer(P.diagonal(), P.diagonal()) + P**2)
    z = moments.n_rows * np.abs(_scores(gaussian, moments)) / np.sqrt(information)
    has_noise = gaussian.noise > _LEAST_NOISE * gaussian.covariance.diagonal()
    z *= np.triu(np.outer(has_noise, has_noise), 1) & (z > _LEAST_CORRELATION * counts**0.5)
    pairs, threshold = [], -ndtri(_LEVEL / (len(P) * (len(P) - 1)))
    if z.max() > threshold:
        z /= np.sqrt(_tail_factors(blocks, gaussian, counts))
    while z.max() > threshold:
        pair = list(divmod(int(z.argmax()), len(z)))
        z[pair] = z[:, pair] = 0
        pairs.append(pair)
    return pairs


def _improved(noise: Array, P: Array, scores: Array) -> Array:
    """Step toward the best noise blocks. All three arrays have shape (n_pairs, 2, 2)."""
    roots = np.linalg.cholesky(noise)
    whiten = np.linalg.inv(P @ roots)
    values, vectors = np.linalg.eigh(whiten @ scores @ whiten.transpose(0, 2, 1))
    roots = roots @ vectors * np.sqrt(np.maximum(1 + values, _MOST_SHRINKAGE))[:, None]
    return roots @ roots.transpose(0, 2, 1)


def correlated_pairs(
    blocks: Blocks[Block], start: Gaussian, most: int, has_mean: bool
) -> Pairs | None:
    """Fit by EM at most so many pairs whose noises are correlated, if there are any."""
    moments, counts = blocks.sum(_first_pass, start)
    pairs = np.array(_significant(blocks, start, moments, counts)[:most])
    if not len(pairs):
        return None
    at, gaussian = (pairs[:, :, None], pairs[:, None, :]), start
    noise = first = np.diag(start.noise)[at]
    for step in range(_STEPS):
        if step:
            moments = blocks.sum(expected_moments, gaussian)
        noise = _improved(noise, gaussian.precision[at], _scores(gaussian, moments)[at])
        mean, covariance = start.mean.copy(), start.covariance.copy()
        if has_mean:
            mean[pairs] = sample_moments(gaussian, moments)[0][pairs]
        covariance[at] += noise - first
        gaussian = Gaussian(mean, covariance, start.noise)
    return _as_components(gaussian, start, pairs, noise)


def _as_components(
    gaussian: Gaussian, start: Gaussian, pairs: Array, noise: Array
) -> Pairs:
    variances = noise.diagonal(axis1=1, axis2=2)
    correlations = noise[:, 0, 1:] / np.sqrt(variances.prod(axis=1, keepdims=True))
    sizes = np.sqrt(variances * np.abs(correlations))
    sizes[:, 1:] *= np.sign(correlations)
    loadings, left = np.zeros((len(start.mean), len(pairs))), np.ones(len(start.mean))
    loadings[pairs, np.arange(len(pairs))[:, None]] = sizes
    left[pairs] = (variances - sizes**2) / start.noise[pairs]
    return Pairs(gaussian.mean - start.mean, loadings, left)
