"""Every kind of row model, held to the protocol. A new one needs a line in `MODELS`."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracles import hide, random_weights, table
from sklearn.base import clone

from sklearn_wlra import WeightedLowRank, WeightedLowRankImputer, WeightedNMF
from sklearn_wlra._blocks.matrices import Pattern
from sklearn_wlra._methods.censored.model import Censored
from sklearn_wlra._model.probabilistic import ProbabilisticModel
from sklearn_wlra._model.random import RowRandom
from sklearn_wlra._storing import _CLASSES, from_plain, to_plain

N_NEW, EMPTY_ROW = 12, 1
LINEAR, SIGNAL = (values + 12 for values in table(212, 7, noise=0.3))
CURVED = LINEAR + 3 * np.abs(table(212, 7, rank=1, noise=0, missing=0, seed=1)[1])
SKEWED = np.exp(LINEAR - 12)
CENSORED = np.where(
    np.quantile(SIGNAL, 0.2, axis=0) < SIGNAL, np.fmax(LINEAR, SIGNAL), np.nan
)
SMOOTH = LINEAR + 3 * np.sin(np.outer(np.arange(212), np.linspace(0.1, 0.3, 7)))
NORMALS = np.random.default_rng(0).normal(size=(812, 48))
FULL_RANK = hide(NORMALS[:-48] / np.arange(1, 49) @ NORMALS[-48:], 0.05)[0]
LABELS = np.arange(212) // 4
GROUPED = np.c_[LINEAR + np.random.default_rng(0).normal(0, 2, (53, 7))[LABELS], LABELS]

# Each is named after a stored kind in it. The last rows of its table are the new ones.
MODELS = {
    "least_squares": (WeightedLowRank(2), LINEAR),
    "least_squares, pulled": (WeightedLowRank(2, alpha=0.5, missing_weight=0.2), LINEAR),
    "least_squares, row offsets": (WeightedLowRank(2, alpha=0.5, center="both"), LINEAR),
    "nonnegative": (WeightedNMF(3, alpha=0.1, init="svd", tol=1e-3), LINEAR),
    "variational": (WeightedLowRank(2, alpha="auto"), LINEAR),
    "covariance": (WeightedLowRankImputer(local=False), FULL_RANK),
    "screened": (WeightedLowRankImputer(2), LINEAR),
    "robust": (WeightedLowRank(2, alpha="auto", robust=True), LINEAR),
    "local": (WeightedLowRankImputer(local=True), CURVED),
    "local, robust": (WeightedLowRankImputer(local=True, robust=True), CURVED),
    "log_scale": (WeightedLowRankImputer(local=False), SKEWED),
    "censored": (WeightedLowRankImputer(2, censoring="left"), CENSORED),
    "time": (WeightedLowRankImputer(2, time=True), SMOOTH),
    "groups": (WeightedLowRankImputer(2, groups=7), GROUPED),
}
# These leave an entry out approximately. The values are the worst misses allowed, in
# standard deviations.
APPROXIMATE = {
    # Its pseudo-observations are not fitted again without the entry.
    "censored": 1.5,
    "censored, weighted": 1.5,
    # These still know the entry's weight.
    "log_scale, weighted": 0.2,
    "groups, weighted": 0.2,
    # The volatility of a series is not estimated again without the entry.
    "time, weighted": 0.2,
    "time": 0.2,
}


class Case:
    """A fitted model and a block of new rows. One is empty, and one has an outlier."""

    def __init__(self, name, is_weighted):
        estimator, X = MODELS[name]
        old, new = X[:-N_NEW], X[-N_NEW:].copy()
        new[EMPTY_ROW, : X.shape[1] - (X is GROUPED)], new[2, 4] = np.nan, 90
        W = np.split(random_weights(X.shape), [len(old)]) if is_weighted else (None, None)
        with clone(estimator).fit(old, weights=W[0])._query(new, W[1]) as query:
            self.model, self.block = query.model, query.observations.whole().to_dense()
        self.name = name + ", weighted" * is_weighted
        self.is_gap = ~self.block.entries.observed
        self.has_std = isinstance(self.model.base, ProbabilisticModel)
        assert self.model.find(_CLASSES[name.partition(",")[0]]) is not None

    def condition(self):
        return self.model.condition(self.block)

    def answers(self, conditional):
        """Return the mean, and any deviations and draws."""
        if not self.has_std:
            return np.array([conditional.mean()])
        is_gap = ~conditional.block.to_dense().entries.to_dense().observed
        random = RowRandom(np.full(len(is_gap), 7, np.uint64))
        draws = np.where(is_gap, conditional.draw(random), 0)
        return np.array([conditional.mean(), conditional.std(), draws])


@pytest.fixture(
    scope="module",
    # Error bars rule out a full covariance.
    params=[key for key in product(MODELS, (False, True)) if key != ("covariance", True)],
    ids=lambda param: param[0] + ", weighted" * param[1],
)
def case(request):
    return Case(*request.param)


def test_results_at_positions_are_those_of_the_whole(case):
    is_asked = np.random.default_rng(0).random(case.block.shape) < 0.4
    at = Pattern.from_counts(
        is_asked.sum(axis=1), is_asked.nonzero()[1], case.block.shape[1]
    )
    assert_allclose(case.condition().mean(at), case.condition().mean()[is_asked])
    if case.has_std:
        assert_allclose(case.condition().std(at), case.condition().std()[is_asked])


@pytest.mark.parametrize("is_grouped", [False, True], ids=["entries", "groups"])
def test_leaving_out_is_hiding(case, is_grouped):
    labels = np.arange(case.block.shape[1])
    if is_grouped and case.model.joins_rows:
        pytest.skip(
            "Only indicators come in groups, and they are not modelled across rows."
        )
    if is_grouped:
        labels = labels * 3 // 5  # pairs, but the outlier's feature and others alone
    means, stds = np.empty((2, *case.block.shape))
    each_row = (
        np.eye(N_NEW, dtype=bool) if case.model.joins_rows else [np.ones(N_NEW, bool)]
    )
    for rows, label in product(each_row, np.unique(labels)):
        is_hidden = np.outer(rows, labels == label)
        rest = case.model.condition(case.block.without(is_hidden))
        means[is_hidden] = rest.mean()[is_hidden]
        stds[is_hidden] = rest.std()[is_hidden] if case.has_std else np.nan
    found = case.condition().left_out(labels if is_grouped else None, case.has_std)
    errors, stds = (case.block.entries.values - means)[~case.is_gap], stds[~case.is_gap]
    if case.name in APPROXIMATE:
        misses = np.abs(found.errors - errors) / found.stds
        assert np.median(misses) < 0.1 and misses.max() < APPROXIMATE[case.name]
        return
    assert_allclose(found.errors, errors, atol=1e-6)
    if case.has_std and not case.block.entries.is_weighted:  # hiding loses the weight
        assert_allclose(found.stds, stds, rtol=1e-6)


def test_draws_have_the_mean_and_the_deviation(case):
    conditional = case.condition()
    if not case.has_std:
        with pytest.raises(NotImplementedError):
            conditional.std()
        return
    if case.model.joins_rows:
        draws = [conditional.draw(RowRandom.of(seed, case.block)) for seed in range(200)]
    else:
        copies = case.block.take(np.tile(np.arange(N_NEW), 2000))
        draws = case.model.condition(copies).draw(RowRandom.of(0, copies))
    draws = np.reshape(draws, (-1, *case.block.shape))
    is_checked = case.is_gap.copy()
    if case.name.startswith("log_scale"):  # a very uncertain fill is below the mean
        is_checked[EMPTY_ROW] = False
    z = ((draws - conditional.mean()) / conditional.std())[:, is_checked]
    if case.name.startswith("censored"):  # its intervals are widened, and its draws are not
        z *= 1 + case.model.find(Censored).tail_spread / 2
    assert_allclose(z.mean(axis=0), 0, atol=4.5 / np.sqrt(len(z)))
    # The local models calibrate the spread of draws only within each cluster.
    bias = 0.1 if case.name.startswith("local") else 0
    standard_errors = np.std(z**2, axis=0) / np.sqrt(len(z))
    assert (np.abs(np.mean(z**2, axis=0) - 1) < bias + 4.5 * standard_errors).all()


def test_a_row_does_not_depend_on_its_block(case):
    block, expected = case.block, case.answers(case.condition())
    listed = replace(block, entries=block.entries.to_sparse())
    counted = replace(block, intercept=np.linspace(0.5, 3, N_NEW))
    for other in listed, counted:
        assert_allclose(case.answers(case.model.condition(other)), expected, atol=1e-8)
    if not case.model.joins_rows:
        rows = (case.model.condition(block.take(np.array([row]))) for row in range(N_NEW))
        assert_allclose(np.hstack(list(map(case.answers, rows))), expected, atol=1e-8)


def test_answers_repeat_and_survive_storage(case):
    conditional = case.condition()
    expected = case.answers(conditional)
    conditional.mean()[:] = np.nan  # the caller owns the result
    assert_allclose(case.answers(conditional), expected, atol=1e-12)
    restored = from_plain(to_plain(case.model))
    assert_allclose(case.answers(restored.condition(case.block)), expected, atol=1e-12)
