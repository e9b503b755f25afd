"""Adding local models to a variational fit."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..._blocks.ranges import OrdinaryRange, Ranges
from ..._data.sampling import sample_rows
from ..._fitting.outcome import Description, Watcher
from ..._fitting.preparation import Prepared
from ..._typing import Array
from .cover import patch_shape
from .model import Local
from .sample import Sample
from .training import MOST_REPORTS, Trees, fit_trees, is_promising

_MOST_FEATURES = 4000  # beyond this, even the roots would not fit in the stored size
_FEWEST_ROWS, _FEWEST_IN_PATCHES, _FEWEST_TO_INSIST = 50, 20, 8
# A sparser row costs too much, and says too little about its cluster.
_LEAST_OBSERVED = 0.25
# The sample has rows x features x patch size of about this, within these numbers of rows.
_SAMPLE_WORK, _SAMPLE_ROWS = 4e7, (1_000, 20_000)
_TRIAL_SHARE = 0.1  # of that sample; a tall, linear table is declined on these rows alone
_LEAST_TRIAL_SAVING = 3  # a trial is made if the sample is this many times as large


def obstacle(prepared: Prepared, insists: bool) -> str | None:
    """Return why local models are not to be tried, if there is a reason."""
    summary = prepared.summary
    n_features = int(np.count_nonzero(summary.statistics.std > 0))
    n_rows, least = int(summary.row_lengths[1:].sum()), _FEWEST_TO_INSIST
    if not insists:
        least = _FEWEST_IN_PATCHES if patch_shape(n_features)[0] > 1 else _FEWEST_ROWS
    if not 2 <= n_features <= _MOST_FEATURES:
        return (
            f"they need 2 to {_MOST_FEATURES} varying features, not n_features={n_features}"
        )
    if n_rows < least:
        return f"they need {least} rows, and X has n_samples={n_rows}"
    observed = summary.feature_counts[summary.statistics.std > 0].mean() / n_rows
    if observed < _LEAST_OBSERVED and not insists:
        return f"only {observed:.0%} of the entries are observed"
    return None


def with_local_models(
    prepared: Prepared,
    watch: Watcher,
    description: Description,
    ranges: Ranges,
    groups: Array | None,
    insists: bool,
) -> Description:
    """Return the description with local models, or as it is if they gain nothing."""
    model, n_features = description.model, prepared.observations.shape[1]
    size = int(
        np.clip(_SAMPLE_WORK / n_features / patch_shape(n_features)[1], *_SAMPLE_ROWS)
    )

    def on_sample(size: int) -> Sample:
        rows = sample_rows(prepared.observations, prepared.summary, size, prepared.pool)
        return Sample(prepared, model, rows, ranges, groups)

    def described(state: Trees) -> Description:
        views, highest = state.views(), np.full(n_features, -np.inf)
        # What is far out on a linear scale can be ordinary on that of logarithms.
        reach = np.max([0 * sample.scale, *(view.reach for view in views)], axis=0)
        highest[sample.features] = reach * sample.scale + sample.centre
        ordinary = OrdinaryRange.of(prepared.summary.statistics, ranges, model.units)
        local = Local(
            model.inner,
            ordinary.up_to(highest),
            sample.features,
            sample.centre,
            sample.scale,
            state.linear_weight,
            state.widening,
            views,
        )
        return description.with_model(replace(model, inner=local), local_=True)

    trial_size = max(int(_TRIAL_SHARE * size), _SAMPLE_ROWS[0])
    if (
        not insists
        and min(size, prepared.summary.n_samples) > _LEAST_TRIAL_SAVING * trial_size
    ):
        trial = on_sample(trial_size)
        if not is_promising(trial, prepared.pool):
            watch.say("keeping the linear model: a trial of local ones gained nothing")
            return description
    sample = on_sample(size)
    with watch(float, described).stage("local models", MOST_REPORTS) as report:
        state = fit_trees(sample, insists, prepared.pool, report)
    if state is None:
        watch.say("keeping the linear model: local ones predict held-out entries no better")
        return description
    watch.say(
        f"keeping the local models: {state.objective:.0%} of the linear held-out error"
    )
    return described(state)
