"""Fitting the random effects by EM, from the groups' means."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.special import fdtrc

from ..._blocks.block import Block
from ..._blocks.terms import Dense
from ..._floats import share
from ..._model.probabilistic import probabilistic_base
from ..._model.protocol import RowModel
from ..._typing import Array
from ..related.fit import FALSE_ALARMS, Training, fit_patches, with_learned_odds
from ..related.rows import Rows, noise_factors, summing
from .effects import Expected, estimate
from .model import Groups, TwoLevels, with_group_means
from .posterior import GroupPosterior

_STEPS = 10
_USUAL_ODDS = 0.5
# In a large group, the noise is a few times what one entry changes the mean by.
_BLUR, _SMALL_GROUP = 5.0, 20


def with_groups(
    training: Training, fit_single_rows: Callable[[Block, Array], RowModel]
) -> RowModel:
    """Wrap the inner model, unless the groups are all alike.

    ``fit_single_rows`` is given a block, and how often each of its rows counts.
    """
    is_grouped = (training.keys["group"] >= 0) & (training.block.counts > 0)
    training = training.take(np.flatnonzero(is_grouped))
    patches = fit_patches(training, _are_unlike, fit_two_levels)
    typical_weights = probabilistic_base(training.inner).typical_weights
    levels = Rows.of(training.block.entries.values, training.trust, 1.0, training.keys)
    if not (patches or _are_unlike(levels)):
        return training.inner
    wide = with_group_means(training.block, training.trust, typical_weights)
    model = Groups(
        training.inner,
        patches,
        fit_single_rows(_blurred(wide, levels), training.copies),
        len(np.unique(training.keys["group"])),
    )
    return with_learned_odds(model, training, run=1)


def _group_means(rows: Rows) -> tuple[Array, Array, Array]:
    """Return each row's group, the entries' weights, and the groups' weighted means."""
    labels, groups = np.unique(rows.keys["group"], return_inverse=True)
    by_group, weights = summing(groups, len(labels)), 1 / (1 + rows.noise)
    return groups, weights, share(by_group @ (weights * rows.values), by_group @ weights)


def _blurred(wide: Block, rows: Rows) -> Block:
    """Add a little noise to the means, which are the second half of the features.

    Otherwise an entry is its group's total less the others' sum, exactly. Local models
    would learn each group's total, and be sure of the gaps, where that does not hold.
    """
    groups, weights, means = _group_means(rows)
    by_group, entries = summing(groups, len(means)), wide.entries.to_dense()
    counts = by_group @ weights
    spreads = np.sqrt(
        share(by_group @ (weights * (rows.values - means[groups]) ** 2), counts)
    )
    widths = spreads * _BLUR / (counts + _SMALL_GROUP)
    values, own = entries.values.copy(), slice(means.shape[1], None)
    noise = widths[groups] * np.random.default_rng(0).uniform(-1, 1, rows.values.shape)
    values[:, own] += noise * entries.observed[:, own]
    return replace(wide, entries=Dense(values, entries.weights))


def _are_unlike(rows: Rows) -> bool:
    """Tell whether the groups differ in some feature, by an analysis of variance."""
    groups, weights, means = _group_means(rows)
    overall = share(np.sum(weights * rows.values, axis=0), weights.sum(axis=0))
    between = np.sum(weights * (means[groups] - overall) ** 2, axis=0)
    within = np.sum(weights * (rows.values - means[groups]) ** 2, axis=0)
    n_groups = np.count_nonzero(summing(groups, len(means)) @ weights, axis=0)
    first, second = n_groups - 1, np.count_nonzero(weights, axis=0) - n_groups
    ratios = share(between * second, (within + 1e-12) * first)
    return bool(np.any(fdtrc(first, second, ratios) * len(ratios) < FALSE_ALARMS))


def fit_two_levels(
    rows: Rows, copies: Array, learns_noise: bool
) -> tuple[TwoLevels, Array, Array]:
    groups, weights, means = _group_means(rows)
    sizes, (n_groups, p) = np.bincount(groups), means.shape
    copies, factors = np.bincount(groups, copies) / sizes, np.ones(p)
    deviations = (rows.values - means[groups]) * np.sqrt(weights * copies[groups, None])
    expected = Expected(deviations.T @ deviations, means, np.zeros((n_groups, p, p)))
    for _ in range(_STEPS):
        effects, noise = estimate(expected, sizes, copies), rows.noise * factors
        posterior = GroupPosterior(effects, rows.values, noise, groups)
        expected = posterior.expected(copies)
        if learns_noise:
            factors *= noise_factors(rows.values, noise, posterior.mean, posterior.variance)
    effects = estimate(expected, sizes, copies)
    # The effect of a further group follows Student's t, whose variance is larger.
    widening = (n_groups + 1) / max(n_groups - 3, 1)
    ratios = np.where(effects.ratios > 0, widening, 1) * effects.ratios
    return TwoLevels(replace(effects, ratios=ratios)), factors, np.full(p, _USUAL_ODDS)
