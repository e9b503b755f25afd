"""Rounds of flagging outliers and fitting the rest, until the flags settle."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ..._blocks.block import DENSE_ENTRIES, Block
from ..._data.observations import Observations
from ..._data.sampling import sample_rows
from ..._data.sieve import Sieve
from ..._fitting.outcome import unwatched
from ..._fitting.preparation import Prepared, prepare
from ..._model.model import Model, Outliers, Predictor
from ..._model.query import Query
from ..._typing import Array
from ..variational.fit import fit_by_bound, model_of_sample
from ..variational.rows import rows_per_block
from .clusters import FEWEST_WITNESSES, corroborated
from .law import Law, fit_law
from .model import flags
from .start import LEAST_NOISE, Marginals, far_entries, marginals_of

_SAMPLE_ROWS, _SAMPLE_ENTRIES = 5000, 2**22  # the most, for medians and neighbours
_MOST_ROUNDS = 5
_LOOSE_TOL = 1e-2
_SETTLED = 0.003  # the share of the entries by which a last round changes the flags
_FIRST_LAW = Law(freedom=10.0, scale=1.0, size=4.0, fraction=0.1)


class Cleaned(NamedTuple):
    prepared: Prepared  # without the outliers
    outliers: Outliers


def _sample(prepared: Prepared) -> Observations:
    observations = prepared.observations
    size = max(1, min(_SAMPLE_ROWS, _SAMPLE_ENTRIES // observations.shape[1]))
    return sample_rows(observations, prepared.summary, size, prepared.pool)


def _marginals(prepared: Prepared, sample: Observations) -> Marginals:
    statistics, copies = prepared.summary.statistics, sample.table.sample_weight
    copies = np.ones(sample.shape[0]) if copies is None else copies
    return marginals_of(sample.table.values, copies, statistics.mean, statistics.std)


def _without(prepared: Prepared, rule: Callable[[Block], Array], width: int) -> Prepared:
    observations, most_rows = prepared.observations, rows_per_block(1, width)
    if observations.table.unstored_are_zeros:
        most_rows = min(most_rows, max(1, DENSE_ENTRIES // observations.shape[1]))
    rest = observations.without(Sieve(rule, most_rows), prepared.pool)
    settings = replace(prepared.settings, noise_floor=LEAST_NOISE**2)
    return prepare(rest, settings, prepared.pool)


def _believed(prepared: Prepared, model: Model) -> Prepared:
    predictor = Predictor(model, prepared.observations.is_weighted)
    return _without(prepared, partial(flags, predictor=predictor), model.V.shape[1])


def _flagged_share(prepared: Prepared, rest: Prepared) -> float:
    kept, total = (p.summary.statistics.mass.sum() for p in (rest, prepared))
    return float(1 - kept / total)


def _settle(
    prepared: Prepared,
    rest: Prepared,
    outliers: Outliers,
    model: Model | None,
    say: Callable[[str], None],
) -> tuple[Prepared, Model]:
    """Fit ``rest`` and flag anew, in turn. Return what is left, and the robust model."""
    total = prepared.summary.statistics.mass.sum()
    for number in range(1, _MOST_ROUNDS + 1):
        is_first, loose = model is None, rest.varied(tol=_LOOSE_TOL, n_init=1)
        model = fit_by_bound(loose, unwatched, model, roughly=True).description.model
        query = Query(replace(model, outliers=outliers), prepared.observations, rest.pool)
        outliers = replace(outliers, law=fit_law(query.residual_histogram()))
        robust = replace(model, outliers=outliers)
        before, rest = rest.summary, _believed(prepared, robust)
        say(f"round {number}: {_flagged_share(prepared, rest):.2%} are outliers")
        change = np.abs(before.statistics.mass - rest.summary.statistics.mass).sum()
        if change <= _SETTLED * total and not is_first:
            break
    return rest, robust


def _with_clusters(rest: Prepared, sample: Observations, model: Model) -> Model | None:
    """Return a model that has seen the flagged entries which neighbours share, if any."""
    assert model.outliers is not None
    query, X = Query(model, sample, rest.pool), sample.table.values
    is_flagged = query.outlier_probabilities() > 0.5
    deviation = np.where(model.outliers.deviation > 0, model.outliers.deviation, np.inf)
    is_shared = corroborated(
        (X - model.shift) / deviation,
        (query.reconstruction() - model.shift) / deviation,
        is_flagged,
    )
    if is_shared.sum() < FEWEST_WITNESSES:
        return None
    restored = sample.replace(values=np.where(is_flagged & ~is_shared, np.nan, X))
    wider = model_of_sample(restored, rest.settings, rest.pool)
    outliers = replace(model.outliers, has_cluster=is_shared.sum(axis=0) > 0)
    return replace(wider, outliers=outliers)


def without_outliers(prepared: Prepared, say: Callable[[str], None]) -> Cleaned:
    """Return the data that a last, ordinary fit is to see."""
    sample = _sample(prepared)
    marginals, none = _marginals(prepared, sample), np.zeros(sample.shape[1], bool)
    rest = _without(prepared, partial(far_entries, marginals=marginals), 1)
    first = Outliers(_FIRST_LAW, marginals.deviation, marginals.least_noise, none)
    rest, model = _settle(prepared, rest, first, None, say)
    if (wider := _with_clusters(rest, sample, model)) and wider.outliers:
        say("some of those are shared by neighbouring rows, and get a second hearing")
        rest, model = _settle(
            prepared, _believed(prepared, wider), wider.outliers, wider, say
        )
    assert model.outliers is not None
    # The residuals of a junk row that agree by chance are flagged, but not in the law.
    fraction = max(model.outliers.law.fraction, _flagged_share(prepared, rest))
    law = replace(model.outliers.law, fraction=fraction)
    return Cleaned(rest, replace(model.outliers, law=law))
