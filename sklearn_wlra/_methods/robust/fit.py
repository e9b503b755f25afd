"""Rounds of flagging outliers and fitting the rest, until the flags settle."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ..._blocks.block import DENSE_ENTRIES, Block, rows_per_block
from ..._data.observations import Observations
from ..._data.rewriting import Rewrite
from ..._data.sampling import sample_rows
from ..._fitting.description import padded
from ..._fitting.outcome import Fit, Method, Watcher, unwatched
from ..._fitting.preparation import Prepared, prepare
from ..._model.protocol import Conditional, RowModel
from ..._model.query import Query
from ..._model.standardised import Standardised
from ..._typing import Array
from ..variational.fit import fit_by_bound, model_of_sample
from .clusters import FEWEST_NEIGHBOURS, shared_by_neighbours
from .mixture import ResidualMixture, fit_mixture, histogram
from .model import Robust, WithoutOutliers, outlier_probabilities
from .start import LEAST_NOISE, Marginals, far_entries, marginals_of

_SAMPLE_ROWS, _SAMPLE_ENTRIES = 5000, 2**22  # the most, for medians and neighbours
_MOST_ROUNDS = 5
_LOOSE_TOL = 1e-2
_SETTLED = 0.003  # the share of the entries by which a last round changes the flags
_FIRST_MIXTURE = ResidualMixture(freedom=10.0, scale=1.0, size=4.0, fraction=0.1)


class _Outliers(NamedTuple):
    """What is known of the outliers, in the caller's units."""

    mixture: ResidualMixture
    marginals: Marginals
    has_cluster: Array

    def around(self, model: Standardised) -> Standardised:
        _, deviation, least_noise = np.array(self.marginals) / model.units.spread
        return model.wrapped(
            lambda inner: Robust(
                inner, self.mixture, deviation, least_noise, self.has_cluster
            )
        )


def fit_robustly(method: Method, prepared: Prepared, watch: Watcher) -> Fit:
    """Run ``method`` on what is left without the outliers."""
    rest, outliers = _without_outliers(prepared, watch.say)
    result, rank = method(rest, watch), prepared.settings.rank
    description = result.description
    used = max(1, int(np.count_nonzero(description.attributes["singular_values_"])))
    if rank is not None and used < rank and result.convergence.stop_reason != "callback":
        # Every rank that is too high then gives the same fit, and a search the lowest.
        # Otherwise their scores differ by chance, and a search mostly picks a higher one.
        watch.say(f"only {used} components are relevant, so it starts again with those")
        lower = fit_robustly(method, prepared.varied(n_components=used), watch)
        return lower._replace(description=padded(lower.description, rank, prepared))
    model, fraction = outliers.around(description.model), outliers.mixture.fraction
    return result._replace(
        description=description.with_model(model, outlier_fraction_=fraction)
    )


def _without_outliers(
    prepared: Prepared, say: Callable[[str], None]
) -> tuple[Prepared, _Outliers]:
    observations, statistics = prepared.observations, prepared.summary.statistics
    size = max(1, min(_SAMPLE_ROWS, _SAMPLE_ENTRIES // observations.shape[1]))
    sample = sample_rows(observations, prepared.summary, size, prepared.pool)
    copies = sample.table.sample_weight
    copies = np.ones(sample.shape[0]) if copies is None else copies
    marginals = marginals_of(sample.table.values, copies, statistics.mean, statistics.std)
    outliers = _Outliers(_FIRST_MIXTURE, marginals, np.zeros(sample.shape[1], bool))

    rest = _without(
        prepared, partial(far_entries, marginals=marginals), rows_per_block(1, 1)
    )
    rest, model, outliers = _alternate(prepared, rest, outliers, None, say)
    if found := _with_clusters(rest, sample, model, outliers):
        say("some of those are shared by neighbouring rows, and are put back for one fit")
        model, outliers = found
        rest = _without_flagged(prepared, outliers.around(model))
        rest, _, outliers = _alternate(prepared, rest, outliers, model, say)
    # A corrupt row's entries that fit by chance are flagged, but not in the mixture.
    fraction = max(outliers.mixture.fraction, _flagged_share(prepared, rest))
    return rest, outliers._replace(mixture=replace(outliers.mixture, fraction=fraction))


def _without(
    prepared: Prepared, rule: Callable[[Block], Array], most_rows: int
) -> Prepared:
    observations = prepared.observations
    if observations.table.unstored_are_zeros:
        most_rows = min(most_rows, max(1, DENSE_ENTRIES // observations.shape[1]))
    rest = observations.rewritten(
        Rewrite(partial(_unflagged, rule), most_rows), prepared.pool
    )
    settings = replace(prepared.settings, noise_floor=LEAST_NOISE**2)
    return prepare(rest, settings, prepared.pool)


def _unflagged(flags: Callable[[Block], Array], raw: Block) -> Block:
    raw = raw.spelled_out()
    return replace(raw, entries=raw.entries.to_sparse().select(~flags(raw))).compact()


def _flags(raw: Block, model: RowModel) -> Array:
    return model.condition(raw).find(WithoutOutliers).residuals.is_flagged


def _without_flagged(prepared: Prepared, robust: Standardised) -> Prepared:
    return _without(prepared, partial(_flags, model=robust), robust.most_rows(False))


def _flagged_share(prepared: Prepared, rest: Prepared) -> float:
    kept, total = (p.summary.statistics.mass.sum() for p in (rest, prepared))
    return float(1 - kept / total)


def _histogram(conditional: Conditional) -> Array:
    rows = conditional.find(WithoutOutliers)
    copies = rows.entries.by_row(conditional.block.intercept**2)
    return histogram(rows.residuals.z, rows.contrasts, copies)


def _alternate(
    prepared: Prepared,
    rest: Prepared,
    outliers: _Outliers,
    model: Standardised | None,
    say: Callable[[str], None],
) -> tuple[Prepared, Standardised, _Outliers]:
    """Fit ``rest`` and flag anew, in turn. Return what is left, and the last fit."""
    total = prepared.summary.statistics.mass.sum()
    for number in range(1, _MOST_ROUNDS + 1):
        is_first, loose = model is None, rest.varied(tol=_LOOSE_TOL, n_init=1)
        model = fit_by_bound(loose, unwatched, model, roughly=True).description.model
        query = Query(outliers.around(model), prepared.observations, rest.pool)
        outliers = outliers._replace(
            mixture=fit_mixture(query.conditionals().sum(_histogram))
        )
        before, rest = rest.summary, _without_flagged(prepared, outliers.around(model))
        say(f"round {number}: {_flagged_share(prepared, rest):.2%} are outliers")
        change = np.abs(before.statistics.mass - rest.summary.statistics.mass).sum()
        if change <= _SETTLED * total and not is_first:
            break
    assert model is not None
    return rest, model, outliers


def _with_clusters(
    rest: Prepared, sample: Observations, model: Standardised, outliers: _Outliers
) -> tuple[Standardised, _Outliers] | None:
    """Return a model that has seen the flagged entries which neighbours share, if any."""
    query, X = Query(outliers.around(model), sample, rest.pool), sample.table.values
    is_flagged = query.entrywise(outlier_probabilities, has_gaps=True) > 0.5
    deviation, shift = outliers.marginals.deviation, model.units.shift
    deviation = np.where(deviation > 0, deviation, np.inf)
    is_shared = shared_by_neighbours(
        (X - shift) / deviation, (query.reconstruction() - shift) / deviation, is_flagged
    )
    if is_shared.sum() < FEWEST_NEIGHBOURS:
        return None
    restored = sample.replace(values=np.where(is_flagged & ~is_shared, np.nan, X))
    wider = model_of_sample(restored, rest.settings, rest.pool)
    return wider, outliers._replace(has_cluster=is_shared.sum(axis=0) > 0)
