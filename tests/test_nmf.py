"""Non-negative factors, against SciPy's NNLS, the KKT conditions and known sources."""

import pickle

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from oracles import clean, hide, rmse, to_sparse
from scipy import sparse
from scipy.optimize import linear_sum_assignment, nnls
from sklearn.base import clone
from sklearn.decomposition import NMF
from sklearn.feature_extraction.text import TfidfTransformer
from sklearn.metrics import adjusted_rand_score
from sklearn.model_selection import GridSearchCV

from sklearn_wlra import UndeterminedGapsWarning, WeightedNMF, WeightedPCA, check_optimality
from sklearn_wlra._kernels.packed import pack
from sklearn_wlra._methods.nonnegative.kernels import solve_non_negative


def sources(n=120, p=14, rank=3, noise=0.1, seed=0):
    """Return measurements, their weights, and profiles that each lack some features."""
    rng = np.random.default_rng(seed)
    profiles = rng.gamma(2, size=(rank, p)) * (rng.random((rank, p)) < 0.6)
    profiles[:, :rank] = 2 * np.eye(rank)
    amounts = rng.gamma(2, size=(n, rank)) * (rng.random((n, rank)) < 0.6)
    sigma = noise * rng.uniform(1, 3, (n, p))
    X = amounts @ profiles + sigma * rng.normal(size=(n, p))
    return X, sigma**-2, profiles / profiles.sum(axis=1, keepdims=True)


COMPLETE, W, PROFILES = sources()
X = hide(COMPLETE, 0.1)[0]


def distance(components, profiles):
    distances = np.abs(components[:, None] - profiles).sum(axis=2)
    return distances[linear_sum_assignment(distances)].mean()


@pytest.fixture(scope="module")
def fitted():
    return WeightedNMF(3).fit(X, weights=W)


@pytest.mark.parametrize("order", [1, 3, 9, 20])
@pytest.mark.parametrize("kind", ["regular", "few rows", "twins", "zero column"])
def test_the_row_solve_equals_scipys(order, kind):
    rng = np.random.default_rng(order)
    designs = rng.random((37, max(1, order // 2) if kind == "few rows" else 30, order))
    designs[..., 0] = {"twins": designs[..., -1], "zero column": 0}.get(
        kind, designs[..., 0]
    )
    targets = rng.normal(size=designs.shape[:2]) + designs @ rng.normal(0.3, 1, order)
    grams = np.array([pack(A.T @ A) for A in designs])
    none = np.zeros(order)
    found = solve_non_negative(grams, np.einsum("nij,ni->nj", designs, targets), none, none)
    assert found.min() >= 0
    for A, target, x in zip(designs, targets, found, strict=True):
        expected = nnls(A, target, maxiter=1000)[0]
        assert_allclose(A @ x, A @ expected, atol=1e-6)
        if kind == "regular":
            assert_allclose(x, expected, atol=1e-9)
    if kind == "regular":
        rhs, guess = np.einsum("nij,ni->nj", designs, targets), rng.normal(size=found.shape)
        assert_allclose(solve_non_negative(grams, rhs, none, none, guess), found, atol=1e-9)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"alpha": 30.0},
        {"loss": "huber"},
        {"loss": "huber", "alpha": 5.0},
        {"fixed_components": PROFILES[:1] * 7},
        {"fixed_components": PROFILES[:2], "alpha": 3.0},
    ],
    ids=lambda options: "-".join(options) or "plain",
)
def test_the_fit_meets_the_kkt_conditions_of_the_stated_objective(options):
    dirty = X + 5 * (np.random.default_rng(1).random(X.shape) < 0.03)
    model = WeightedNMF(3, init="svd", tol=1e-13, max_iter=20_000, **options)
    B, A = model.fit_transform(dirty, weights=W), model.components_.T
    (x, w), n_fixed = clean(dirty, W), len(options.get("fixed_components", []))
    z = np.sqrt(w) * (x - B @ A.T)
    inner = np.clip(z, -4, 4) if model.loss == "huber" else z
    penalty = model.alpha * (np.sum(A[:, n_fixed:] ** 2) + np.sum(B**2)) / 2
    assert model.objective_ == pytest.approx(np.sum(inner * (z - inner / 2)) + penalty)
    assert model.converged_  # a sweep that rose would have ended it as "ascent"
    pulls, free = np.sqrt(w) * inner, slice(n_fixed, None)
    for factor, other, pull in (B, A, pulls), (A[:, free], B[:, free], pulls.T):
        gradient = (model.alpha * factor - pull @ other) / (np.abs(pull) @ other + 1)
        assert factor.min() >= 0
        assert gradient.min() > -1e-3 and np.abs(gradient[factor > 0]).max() < 1e-3
    assert_array_equal(A.T[:n_fixed], options.get("fixed_components", A.T[:0]))


@pytest.mark.filterwarnings("ignore:.*did not converge")
def test_the_history_holds_the_objective_of_each_iterate():
    history = WeightedNMF(3, init="svd").fit(X, weights=W).history_
    x, w = clean(X, W)
    for n_iter in (1, 2, 5):
        A = WeightedNMF(3, init="svd", max_iter=n_iter).fit(X, weights=W).components_.T
        rows = zip(np.sqrt(w), x, strict=True)
        value = sum(nnls(root[:, None] * A, root * row)[1] ** 2 for root, row in rows) / 2
        assert history[n_iter - 1] == pytest.approx(value)


def test_components_sum_to_one_and_fall_in_contribution(fitted):
    scores = fitted.transform(X, weights=W)
    assert_allclose(fitted.components_.sum(axis=1), 1)
    assert np.all(np.diff(scores.sum(axis=0)) < 0)
    assert_allclose(fitted.inverse_transform(scores), fitted.reconstruct(X, weights=W))
    assert distance(fitted.components_, PROFILES) < 0.02
    stored = pickle.loads(pickle.dumps(fitted))
    assert_array_equal(stored.transform(X, weights=W), scores)


def test_the_default_fit_repeats_exactly(fitted):
    again = WeightedNMF(3, random_state=5, n_jobs=2).fit(X, weights=W)
    assert_array_equal(again.components_, fitted.components_)


def test_the_score_leaves_each_entry_out(fitted):
    A, (x, w), total = fitted.components_.T, clean(X[:15], W[:15]), 0.0
    for i, j in np.argwhere(w):
        roots = np.sqrt(w[i] * (np.arange(len(A)) != j))
        total += w[i, j] * (x[i, j] - A[j] @ nnls(A * roots[:, None], x[i] * roots)[0]) ** 2
    assert fitted.score(X[:15], weights=W[:15]) == pytest.approx(-total / w.sum())


@pytest.mark.filterwarnings("ignore::sklearn_wlra.UndeterminedGapsWarning")
def test_a_grid_search_finds_the_number_of_sources():
    grid = {"n_components": [2, 3, 4, 6]}
    search = GridSearchCV(WeightedNMF(init="svd"), grid, cv=2).fit(X)
    assert search.best_params_ == {"n_components": 3}


def test_negative_noise_leaves_no_bias_where_clipping_does():
    noisy, weights, profiles = sources(3000, noise=1.5)
    kept, clipped = (
        distance(WeightedNMF(3).fit(data, weights=weights).components_, profiles)
        for data in (noisy, noisy.clip(0))
    )
    assert kept < 0.08 and kept < 0.6 * clipped


@pytest.mark.filterwarnings("ignore::sklearn_wlra.UndeterminedGapsWarning")
def test_hubers_loss_resists_wild_entries():
    dirty = X + 30 * (np.random.default_rng(1).random(X.shape) < 0.02)
    huber, squared = (
        distance(
            WeightedNMF(3, loss=loss).fit(dirty, weights=W).components_,
            PROFILES,
        )
        for loss in ("huber", "squared")
    )
    assert huber < 0.05 and huber < 0.3 * squared


def test_complete_data_end_no_higher_than_with_scikit_learn():
    data = np.abs(COMPLETE)
    peer = NMF(3, tol=1e-8, max_iter=20_000).fit(data)
    model = WeightedNMF(3).fit(data)
    assert model.objective_ <= peer.reconstruction_err_**2 / 2 * (1 + 1e-7)
    assert 2 * model.objective_ == pytest.approx(
        np.sum((model.reconstruct(data) - data) ** 2)
    )


@pytest.mark.parametrize(("rank", "best"), [(4, 28065.02), (6, 17712.86), (8, 11418.22)])
def test_the_best_minimum_of_air_samples_is_found(real_data, rank, best):
    data, weights = real_data("pmf_baltimore")
    at = np.ix_(*map(np.random.default_rng(rank).permutation, data.shape))
    assert (
        2 * WeightedNMF(rank).fit(data[at], weights=weights[at]).objective_ < 1.001 * best
    )


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("loss", ["squared", "huber"])
def test_every_container_gives_the_same_fit(loss, tmp_path, request):
    model = WeightedNMF(3, loss=loss, init="svd", max_iter=15, tol=0)
    copies = np.arange(len(X)) % 3

    def result(data, weights, **options):
        fit = clone(model).fit(data, weights=weights, **options)
        return np.r_[fit.components_.ravel(), np.log(fit.objective_)]

    expected = result(X.repeat(copies, axis=0), W.repeat(copies, axis=0))
    np.save(tmp_path / "X.npy", X)
    request.getfixturevalue("small_blocks")
    for data in X, to_sparse(X), np.load(tmp_path / "X.npy", "r"), da.from_array(X, 50):
        assert_allclose(result(data, W, sample_weight=copies), expected, atol=1e-6)


def test_unstored_zeros_are_never_made_dense():
    counts = sparse.random_array((60, 40), density=0.2, random_state=0).tocsr()
    model = WeightedNMF(3, init="svd", unstored="zero").fit(counts)
    dense = WeightedNMF(3, init="svd").fit(counts.toarray())
    assert_allclose(model.components_, dense.components_, atol=1e-5)
    rows = np.arange(150_000)
    huge = sparse.csr_array((1.0 + rows % 3, (rows, rows % 50_000 // 2)), (150_000, 50_000))
    assert model.set_params(tol=0.1).fit(huge).objective_ < np.sum(huge.data**2) / 2


def test_a_warm_start_goes_on_from_another_rank(fitted):
    model = WeightedNMF(2, warm_start=True).fit(X, weights=W)
    model.set_params(n_components=3).fit(X, weights=W)
    assert model.objective_ == pytest.approx(fitted.objective_, 1e-5)
    assert model.fit(X, weights=W).n_iter_ <= 5


def test_fixed_components_alone_are_a_regression():
    model = WeightedNMF(3, fixed_components=PROFILES).fit(X, weights=W)
    x, w = clean(X[0], W[0])
    expected = nnls((PROFILES * np.sqrt(w)).T, x * np.sqrt(w))[0]
    assert_allclose(model.transform(X[:1], weights=W[:1])[0], expected)


@pytest.mark.parametrize("unit", [1e-120, 1e120])
def test_units_do_not_matter(fitted, unit):
    model = WeightedNMF(3).fit(X * unit, weights=W / unit**2)
    assert model.objective_ == pytest.approx(fitted.objective_, 1e-6)
    assert rmse(model.components_ - fitted.components_) < 1e-3


@pytest.mark.parametrize(
    "data", [np.zeros((5, 4)), -np.ones((5, 4))], ids=["zero", "below"]
)
def test_data_with_nothing_positive_give_zero_factors(data):
    model = WeightedNMF().fit(data)
    assert not model.components_.any() and not model.transform(data).any()


def test_undetermined_gaps_are_warned_of():
    with pytest.warns(UndeterminedGapsWarning):
        WeightedNMF(6, init="svd", tol=1e-5).fit(hide(sources(noise=1)[0], 0.5)[0])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"loss": "huber"}, "needs weights"),
        ({"loss": "poisson"}, "loss"),
        ({"alpha": "auto"}, "alpha"),
        ({"fixed_components": PROFILES}, "at most n_components=2"),
        ({"fixed_components": -PROFILES[:1]}, "not negative"),
        (
            {"fixed_components": pd.DataFrame(PROFILES[:1]).add_prefix("x").iloc[:, ::-1]},
            "order",
        ),
        ({"init": -np.ones((2, 14))}, "negative"),
    ],
)
def test_bad_options_are_refused_by_name(options, message):
    with pytest.raises(ValueError, match=message):
        WeightedNMF(**options).fit(pd.DataFrame(X).add_prefix("x"))


def test_sparse_tf_idf_gets_the_advice_that_finds_its_topics():
    topics = np.arange(120) % 4
    rates = np.where(np.arange(60) % 4 == topics[:, None], 2.0, 0.1)
    tf_idf = TfidfTransformer().fit_transform(np.random.default_rng(0).poisson(rates))
    with pytest.warns(Warning) as caught:
        WeightedNMF(4, init="svd", tol=1e-4).fit(tf_idf)
    assert any("TF-IDF" in str(w.message) for w in caught)
    assert all('unstored="zero"' in str(w.message) for w in caught)
    model = WeightedNMF(4, unstored="zero")
    assert adjusted_rand_score(topics, model.fit_transform(tf_idf).argmax(axis=1)) == 1
    peer = NMF(4, tol=1e-10, max_iter=2000, random_state=0).fit(tf_idf.toarray())
    assert model.objective_ == pytest.approx(peer.reconstruction_err_**2 / 2, 1e-6)


def test_undetermined_gaps_of_sparse_input_may_be_zeros():
    with pytest.warns(UndeterminedGapsWarning, match='unstored="zero"'):
        WeightedNMF(3, init="svd", tol=1e-2).fit(to_sparse(hide(COMPLETE, 0.8)[0]))


@pytest.mark.parametrize("kind", [WeightedNMF, WeightedPCA])
def test_check_optimality_refuses_another_problem_by_name(kind):
    with pytest.raises(ValueError, match=f"cannot test a {kind.__name__}"):
        check_optimality(kind(2).fit(COMPLETE), COMPLETE)
