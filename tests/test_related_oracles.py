"""The Gaussians over many rows, against their dense covariance matrices."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import block_diag

from sklearn_wlra._data.keys import keys_of
from sklearn_wlra._methods.groups.effects import Effects
from sklearn_wlra._methods.groups.fit import fit_two_levels
from sklearn_wlra._methods.groups.posterior import GroupPosterior
from sklearn_wlra._methods.related.rows import Rows
from sklearn_wlra._methods.time.autoregression import Autoregression
from sklearn_wlra._methods.time.clock import grid_of, interpolated, tick_length
from sklearn_wlra._methods.time.cycles import find_cycles, means_of_others
from sklearn_wlra._methods.time.fit import fit_dynamics
from sklearn_wlra._methods.time.smoothing import Series, Smoother

P = 3


def measurements(n_rows, rng):
    """Return values, and extra noise that makes some exact, some noisy and some gaps."""
    noise = rng.choice([0, 0.3, 2, np.inf], (n_rows, P), p=[0.5, 0.1, 0.1, 0.3])
    noise[4:7] = np.inf
    return rng.standard_normal((n_rows, P)), noise


def conditioned(mean, covariance, values, noise):
    seen = np.isfinite(noise)
    gain = covariance[:, seen] @ np.linalg.inv(
        covariance[np.ix_(seen, seen)] + np.diag(noise[seen])
    )
    return mean + gain @ (values - mean)[seen], covariance - gain @ covariance[seen]


def check(posterior, mean, covariance, values, noise):
    """Compare moments and left-out predictions, and return the oracle's moments."""
    values, noise = values.ravel(), noise.ravel()
    means, covariances = conditioned(mean, covariance, values, noise)
    assert_allclose(posterior.mean.ravel(), means, atol=1e-7)
    assert_allclose(posterior.variance.ravel(), np.diag(covariances), atol=1e-7)
    found = np.reshape(posterior.left_out(), (2, -1))
    for i in range(len(values)):
        hidden = np.where(np.arange(len(values)) == i, np.inf, noise)
        own = conditioned(mean, covariance, values, hidden)
        assert_allclose(found[:, i], [own[0][i], own[1][i, i]], atol=1e-7)
    return means, covariances


def test_a_series_matches_its_dense_gaussian():
    rng = np.random.default_rng(0)
    orders = np.concatenate([np.minimum(np.arange(size), 2) for size in (11, 1, 2, 6)])
    n, filters = len(orders), 0.15 * rng.standard_normal((3, P, 3 * P))
    filters += np.eye(P, 3 * P, 2 * P)
    filters[0, :, : 2 * P] = filters[1, :, :P] = 0
    model = Autoregression(filters, rng.standard_normal((3, P)))
    series = Series(*measurements(n, rng), orders, rng.uniform(0.5, 2, n))
    whitener = np.zeros((n * P, (n + 2) * P))
    for t, order in enumerate(orders):
        whitener[t * P : (t + 1) * P, t * P : (t + 3) * P] = filters[order]
    root = np.linalg.inv(whitener[:, 2 * P :])
    prior = root @ model.shifts[orders].ravel(), root / series.weights.repeat(P) @ root.T

    _, covariance = check(Smoother(model, series, reach=4), *prior, *series[:2])
    smoother = Smoother(model, series)
    draws = np.array([smoother.deviation(e.reshape(n, P)).ravel() for e in np.eye(n * P)])
    assert_allclose(draws.T @ draws, covariance, atol=1e-7)
    windows = sum(
        series.weights[t] * covariance[own, own]
        for t in np.flatnonzero(orders == 2)
        for own in [slice((t - 2) * P, (t + 1) * P)]
    )
    assert_allclose(smoother.covariance_sums(series)[2, :-1, :-1], windows, atol=1e-7)


class UnitVector:
    """Stands in for random numbers, so that a draw is one column of a covariance's root."""

    def __init__(self, values):
        self.values = values

    def normal(self, *shape):
        return self.values.reshape(-1, *shape)


def test_groups_match_their_dense_gaussian():
    rng = np.random.default_rng(0)
    sizes, ratios = np.array([4, 3, 1, 6]), np.array([-0.15, 0.2, 5])
    groups, root = (
        np.repeat(np.arange(4), sizes),
        rng.standard_normal((P, P)) + 2 * np.eye(P),
    )
    effects = Effects(rng.standard_normal(P), np.linalg.inv(root).T, ratios)
    within, between = root @ root.T, root * ratios @ root.T
    prior = block_diag(
        *(np.kron(np.eye(n), within) + np.kron(np.ones((n, n)), between) for n in sizes)
    )
    n, (values, noise) = len(groups), measurements(len(groups), rng)
    posterior = GroupPosterior(effects, values, noise, groups)

    mean, covariance = check(posterior, np.tile(effects.mean, n), prior, values, noise)
    draws = np.array(
        [posterior.deviation(UnitVector(e)).ravel() for e in np.eye(2 * n * P)]
    )
    assert_allclose(draws.T @ draws, covariance, atol=1e-7)
    copies = rng.uniform(1, 2, 4)
    centring = block_diag(
        *(c * (np.eye(n) - 1 / n) for c, n in zip(copies, sizes, strict=True))
    )
    squares = (covariance + np.outer(mean, mean)).reshape(n, P, n, P)
    scatter = np.einsum("ik,iakb->ab", centring, squares)
    assert_allclose(posterior.expected(copies).scatter, scatter, atol=1e-7)


def with_gaps(X, keys, rng):
    return Rows.of(X, 1.0 * (rng.random(X.shape) > 0.3), 1.0, keys), np.ones(len(X))


def test_em_recovers_an_autoregression():
    rng, n = np.random.default_rng(0), 8000
    first = np.array([[0.9, 0.3, 0], [0, 0.5, 0], [-0.2, 0, 0.2]])
    second, X = np.diag([-0.3, 0.2, 0]), 0.5 * rng.standard_normal((n, P))
    for t in range(2, n):
        X[t] += first @ X[t - 1] + second @ X[t - 2]
    rows, copies = with_gaps(X, keys_of(np.arange(n), 0, n), rng)
    dynamics = fit_dynamics(rows, copies, False)[0]
    filters = dynamics.rest.filters[2]
    found = np.linalg.solve(filters[:, 2 * P :], -filters[:, : 2 * P])
    assert not dynamics.cycles
    assert_allclose(found, np.hstack([second, first]), atol=0.1)
    posterior = dynamics.posterior(rows)
    squares = np.sum((posterior.mean - X) ** 2, axis=0)
    assert_allclose(squares / posterior.variance.sum(axis=0), 1, atol=0.1)


def test_em_recovers_random_effects():
    rng, groups = np.random.default_rng(0), np.arange(8000) // 4
    within, between = 0.5 * np.eye(P) + 0.5, np.array([[2, -1, 0], [-1, 1, 0], [0, 0, 0.5]])
    X = rng.multivariate_normal(np.zeros(P), within, len(groups))
    X += rng.multivariate_normal(np.zeros(P), between, 2000)[groups]
    effects = fit_two_levels(*with_gaps(X, keys_of(0.0, groups, len(X)), rng), False)[
        0
    ].effects
    root = np.linalg.inv(effects.whitener).T
    assert_allclose(root @ root.T, within, atol=0.06)
    assert_allclose(root * effects.ratios @ root.T, between, atol=0.15)


@pytest.mark.parametrize("lag", [1, 4])
def test_means_of_other_cycles_stay_within_a_series(lag):
    rng, series = np.random.default_rng(0), np.repeat([0, 1, 2], [14, 2, 9])
    values, decays = rng.standard_normal((25, 2)), np.array([0.5, 1.0])
    distances = np.abs(np.subtract.outer(np.arange(25), np.arange(25)))
    counts = (distances % lag == 0) & (distances > 0) & np.equal.outer(series, series)
    weights = counts * decays[:, None, None] ** (distances // lag)
    values[rng.random(values.shape) < 0.2] = np.nan
    means, totals = means_of_others(values, series, lag, decays)
    assert_allclose(totals, np.einsum("jts,sj->tj", weights, ~np.isnan(values)))
    assert_allclose(means * totals, np.einsum("jts,sj->tj", weights, np.nan_to_num(values)))


def test_interpolation_stays_within_a_series():
    values = np.array([[np.nan, 1, np.nan, np.nan, 4, np.nan, np.nan, np.nan, 7]]).T
    found = interpolated(values, np.repeat([0, 1, 2], [6, 1, 2]))
    assert_allclose(found.ravel(), [1, 1, 2, 3, 4, 4, 0, 7, 7])


def test_cycles_are_found_and_spikes_are_not():
    rng, series = np.random.default_rng(0), np.zeros(1200, int)
    walk = 0.2 * rng.standard_normal((1200, P)).cumsum(axis=0)
    daily = walk + np.tile(rng.standard_normal((24, P)), (50, 1))
    assert find_cycles(daily, series)[0].period == 24
    walk[[100, 300, 500]] += 30
    assert not find_cycles(walk, series)


def test_the_grid_skips_months_and_breaks_at_outages():
    months = np.array([0, 1, 2, 3, 4, 4, 5, 6, 7, 47, 48, 49, 1200, 1201])
    days = (np.datetime64("2001-01") + months).astype("M8[D]").astype(float)
    tick = tick_length(keys_of(days, 0, len(days)))
    grid = grid_of(keys_of(days / tick, 0, len(days)))
    assert_array_equal(np.diff(grid.ticks), [1] * 8 + [40, 1, 1, 1, 1])
    assert_array_equal(grid.series[grid.ticks], [0] * 12 + [1, 1])


def test_the_grid_is_linear_in_the_rows():
    assert len(grid_of(keys_of(49.0 * np.arange(5000), 0, 5000)).series) < 25_000
