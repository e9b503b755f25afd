"""Training data in which pseudo-observations stand for the censored gaps."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from ..._blocks.block import Block
from ..._blocks.terms import Dense
from ..._data.rewriting import Rewrite
from ..._execution.executor import Blocks
from ..._fitting.preparation import Prepared, summary_of
from ..._fitting.scaling import typical_weights
from ..._model.protocol import Conditional
from ..._model.standardised import Standardised
from ..._typing import Array
from .model import WithIntervals


def _pseudo_block(conditional: Conditional) -> Block:
    """Return the raw block, with the pseudo-observations in its units."""
    raw, model = conditional.block, conditional.model
    assert isinstance(model, Standardised)
    sites = conditional.find(WithIntervals).inner.block.entries.to_dense()
    own, units = raw.to_dense().entries.to_dense(), model.units
    values = np.where(own.observed, own.values, units.restore(sites.values))
    weights = sites.weights * (raw.intercept > 0)[:, None]
    if model.typical_weights is not None:
        weights /= units.weight_factor
    return Block(
        Dense(values * (weights > 0), weights), raw.intercept, raw.start, keys=raw.keys
    )


def _pseudo_counts(conditional: Conditional) -> Array:
    found, raw = conditional.find(WithIntervals), conditional.block
    rows, features = found.at
    copies, size = raw.intercept[rows] ** 2, raw.shape[1]
    return np.array(
        [np.bincount(features, n * copies, size) for n in (found.sites.counts, 1)]
    )


def _rewritten(model: Standardised, raw: Block) -> Block:
    return _pseudo_block(model.condition(raw))


def pseudo_observed(
    prepared: Prepared, model: Standardised, rows: Blocks[Conditional]
) -> Prepared:
    """Return the data with pseudo-observations, in the same units.

    Their weights are no error bars: unweighted data stay unweighted, and the typical weight
    stays that of a measurement.
    """
    scaling, before, pool = prepared.scaling, prepared.summary.statistics, prepared.pool
    rewrite = Rewrite(partial(_rewritten, model), model.most_rows(False), reweights=True)
    observations = prepared.observations.lazily(rewrite).collected(rows.map(_pseudo_block))
    summary, typical = summary_of(observations, pool), typical_weights(before)
    counts, n_gaps = rows.sum(_pseudo_counts)
    # With more than one count for each entry, a component would gain by fitting it exactly.
    mass = before.mass + np.clip(counts, 0, n_gaps)
    statistics = replace(summary.statistics, mass=mass, log_weights=mass * np.log(typical))
    if not scaling.weighted:
        units = replace(scaling.units, weight_factor=np.ones(len(mass)))
        scaling = replace(scaling, units=units)
    summary = replace(summary, statistics=statistics)
    return Prepared(observations, prepared.settings, pool, summary, scaling, scaling.units)
