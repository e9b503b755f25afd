from itertools import product

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from oracles import nuclear_norm_solution, random_weights, table, to_sparse
from sklearn.base import clone

from sklearn_wlra import UndeterminedGapsWarning, WeightedLowRank, check_optimality
from sklearn_wlra.datasets import make_weighted_low_rank
from sklearn_wlra.solvers import ALS, GaussNewton, LevenbergMarquardt, Newton

JACOBIANS, LINEAR = ["kaufman", "golub_pereyra"], ["cholesky", "qr", "cg"]
DAMPINGS = ["marquardt", "nielsen", "gradient"]
FALLBACKS = ["line_search", "als", "gauss_seidel"]
SOLVERS = [
    "auto",
    "varpro",
    *(ALS(*choice) for choice in product([0.0, 0.1], [True, False])),
    *(
        GaussNewton(j, f, linear_solver=s)
        for j, f, s in product(JACOBIANS, FALLBACKS, LINEAR)
    ),
    *(
        LevenbergMarquardt(j, d, scaling, linear_solver=s)
        for j, d, scaling, s in product(JACOBIANS, DAMPINGS, [False, True], LINEAR)
    ),
    *(
        Newton(h, d, scaling, linear_solver=s)
        for h, d, scaling, s in product(
            ["exact", "two_term"], DAMPINGS, [False, True], LINEAR[::2]
        )
    ),
    GaussNewton(als_steps=3),
]
MODELS = [
    {"center": False},
    {"alpha": 0.5},
    {"center": "both", "alpha": 0.5, "missing_weight": 0.05},
    {"center": "both"},
    {"unstored": "zero", "missing_weight": 1.0},
]


@pytest.mark.parametrize("options", MODELS, ids=str)
def test_every_solver_descends_to_the_same_objective(options):
    X = table(40, 9, rank=3, noise=0.2)[0]
    W = random_weights(X.shape)
    if "unstored" in options:
        X = to_sparse(np.where(np.eye(3)[np.arange(40) % 3].repeat(3, 1), X + 9, np.nan))
        W = W[:1]
        X.data[::11] = np.nan
    reached = {}
    for solver in SOLVERS:
        model = WeightedLowRank(2, solver=solver, init="svd", **options).fit(X, weights=W)
        assert model.converged_, solver  # a rise beyond rounding would end it as "ascent"
        reached[repr(solver)] = model.objective_
    assert reached == pytest.approx(dict.fromkeys(reached, reached["'auto'"]), rel=1e-6)


@pytest.mark.filterwarnings("ignore:.*(did not converge|gaps are not determined)")
@pytest.mark.parametrize("fallback", FALLBACKS)
def test_a_fallback_takes_over_where_gauss_newton_fails(fallback):
    X, W, _ = make_weighted_low_rank(80, 16, missing=0.5, pattern="banded", random_state=0)
    options = {"init": "random", "random_state": 0, "center": False}
    model = WeightedLowRank(3, solver=GaussNewton(fallback=fallback), **options).fit(
        X, weights=W
    )
    for n_iter in (1, 3, model.n_iter_):
        early = clone(model).set_params(max_iter=n_iter).fit(X, weights=W)
        errors = W * (X - early.reconstruct(X, weights=W)) ** 2
        assert model.history_[n_iter - 1] == pytest.approx(np.nansum(errors) / 2)
    assert model.stop_reason_ != "ascent"
    assert check_optimality(model, X, weights=W).gradient_norm < 1e-3


@pytest.mark.parametrize("alpha", [0.0, 0.5])
def test_newton_converges_quadratically_where_kaufman_is_linear(alpha):
    X = table(60, 10, rank=2, noise=1.5, missing=0.1)[0]
    start = WeightedLowRank(3, alpha=alpha).fit(X).components_
    start += 0.03 * np.random.default_rng(0).normal(size=start.shape)

    def gaps(solver):
        model = WeightedLowRank(3, alpha=alpha, solver=solver, init=start, tol=0).fit(X)
        gap = model.history_ / model.objective_ - 1
        return gap[gap > 1e-13]

    newton, kaufman = gaps(Newton()), gaps(LevenbergMarquardt())
    rates = newton[1:] / newton[:-1]
    assert (np.diff(rates) < 0).all()
    assert newton[-1] < newton[-2] ** 1.5  # the digits would double, but for a constant
    assert len(kaufman) > 3 * len(newton)
    assert (kaufman[-5:] > 0.1 * kaufman[-6:-1]).all()


def test_variable_projection_solves_banded_gaps_where_plain_als_stalls():
    X, _, (B, A) = make_weighted_low_rank(
        300, 60, missing=0.88, pattern="banded", noise=0.001, random_state=0
    )
    fitted = WeightedLowRank(3, center=False).fit(X)
    assert np.sqrt(np.mean((fitted.reconstruct(X) - B @ A) ** 2)) < 0.05
    with pytest.warns(UndeterminedGapsWarning), pytest.warns(match="did not converge"):
        als = WeightedLowRank(
            3, center=False, solver=ALS(accelerate=False), init="svd"
        ).fit(X)
    assert als.objective_ > 10 * fitted.objective_


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("wide", [False, True])
@pytest.mark.parametrize("center", [False, True, "both"])
def test_inexact_sweeps_reach_the_minimum_of_exact_ones(center, wide, dtype, monkeypatch):
    X, W, _ = make_weighted_low_rank(
        1500, 300, rank=8, missing=0.75, weight_spread=1, sparse=True, random_state=0
    )
    X.data += 1
    X, W = (X.T, W.T) if wide else (X, None)
    data = {"X": X.astype(dtype), "weights": W, "sample_weight": random_weights(X.shape[0])}
    options = {"alpha": 2.0, "center": center, "solver": "als", "init": "svd"}
    exact = WeightedLowRank(8 + (not center), **options).fit(**data)
    monkeypatch.setattr(
        "sklearn_wlra._methods.least_squares.als.relaxation._FEWEST_ENTRIES", 0
    )
    inexact = clone(exact).set_params(n_jobs=2).fit(**data)
    assert inexact.history_[0] != exact.history_[0]
    assert inexact.converged_  # a sweep that rose would have ended it as "ascent"
    fitted = (m.reconstruct(data["X"], weights=W) for m in (inexact, exact))
    assert_allclose(*fitted, atol=1e-2 if dtype is np.float64 else 0.2)
    assert inexact.objective_ == pytest.approx(
        exact.objective_, rel=1e-8 if dtype is np.float64 else 1e-5
    )


def test_als_steps_are_taken_but_not_recorded():
    X = table(noise=0.5)[0]
    plain, hybrid = (
        WeightedLowRank(solver=Newton(als_steps=steps), init="random", random_state=0).fit(
            X
        )
        for steps in (0, 20)
    )
    assert hybrid.n_iter_ < min(plain.n_iter_, 20)


def test_each_stopping_test_has_a_name():
    noisy, exact = table(noise=0.5)[0], table(missing=0)[0]
    reasons = [
        WeightedLowRank(solver="als").fit(noisy),
        WeightedLowRank(solver="als", tol=0).fit(noisy),
        WeightedLowRank(solver="varpro").fit(exact),
        WeightedLowRank(solver="als", tol=1e-4).fit(table(noise=0)[0]),
        WeightedLowRank().fit(exact),
    ]
    expected = ["objective", "no_descent", "gradient", "step", "closed_form"]
    assert [model.stop_reason_ for model in reasons] == expected


def test_newton_refuses_qr():
    with pytest.raises(ValueError, match=r"Newton.*qr"):
        WeightedLowRank(solver=Newton(linear_solver="qr")).fit(table()[0])


@pytest.mark.parametrize("init", ["auto", "svd"])
def test_the_deterministic_starts_ignore_the_seed(init):
    X = table(400, 120, missing=0.7)[0]
    first, second = (WeightedLowRank(init=init, random_state=s).fit(X) for s in (0, 1))
    assert_array_equal(first.components_, second.components_)


def test_restarts_keep_the_best_and_stop_when_it_comes_up_again(capsys):
    X, W, _ = make_weighted_low_rank(60, 12, rank=5, weight_spread=6, random_state=0)
    options = {"init": "random", "random_state": 0}
    one, many = (WeightedLowRank(2, n_init=n, **options).fit(X, weights=W) for n in (1, 12))
    assert many.objective_ < one.objective_ * (1 - 1e-3)
    WeightedLowRank(n_init=50, verbose=2, **options).fit(table()[0])
    lines = [line.split() for line in capsys.readouterr().out.splitlines()]
    assert sum(line[2:5] == ["fit", "iteration", "1"] for line in lines) == 2


@pytest.mark.parametrize("shape", [(30, 14), (14, 30)])
@pytest.mark.parametrize("solver", ["auto", "als", "varpro"])
def test_the_grown_rank_solves_the_nuclear_norm_problem(solver, shape):
    X = table(*shape, rank=5, noise=0.5, missing=0.3)[0]
    W = random_weights(shape, 0.5)
    model = WeightedLowRank("auto", alpha=2.0, center=False, solver=solver).fit(
        X, weights=W
    )
    expected = nuclear_norm_solution(X, W, 2.0)
    assert model.n_components_ == np.linalg.matrix_rank(expected, tol=1e-6) > 4
    assert_allclose(model.reconstruct(X, weights=W), expected, atol=1e-3)
    report = check_optimality(model, X, weights=W)
    assert report.is_global_optimum
    assert report.residual_norm == pytest.approx(2.0, rel=1e-3)
    lower = model.set_params(n_components=2).fit(X, weights=W)
    assert not check_optimality(lower, X, weights=W).is_global_optimum


def test_growing_the_rank_needs_a_penalty():
    with pytest.raises(ValueError, match='"auto" needs alpha'):
        WeightedLowRank("auto").fit(table()[0])


@pytest.mark.parametrize("largest_dense", [2500, 0])
@pytest.mark.parametrize("alpha", [0.0, 0.5])
def test_the_curvature_tells_a_minimum_from_a_saddle(alpha, largest_dense, monkeypatch):
    monkeypatch.setattr(
        "sklearn_wlra._methods.least_squares.varpro.conditions._LARGEST_DENSE",
        largest_dense,
    )
    X = table(80, 40, rank=3, missing=0)[0]
    best = WeightedLowRank(3, alpha=alpha).fit(X)
    minimum = check_optimality(best, X)
    assert minimum.gradient_norm < 1e-8 < minimum.min_curvature
    trapped = WeightedLowRank(
        2, alpha=alpha, solver="als", init=best.components_[1:], tol=1e-6
    )
    saddle = check_optimality(trapped.fit(X), X)
    assert saddle.gradient_norm < 1e-3
    assert saddle.min_curvature < -0.1


@pytest.mark.filterwarnings("ignore:.*fewer observed entries")
def test_the_report_lists_what_has_too_few_entries():
    X = table()[0]
    X[3, 1:], X[2:, 4] = np.nan, np.nan
    report = check_optimality(WeightedLowRank(alpha=0.1).fit(X), X)
    assert list(report.underdetermined_rows) == [3]
    assert list(report.underdetermined_features) == [4]


@pytest.mark.filterwarnings("ignore::sklearn_wlra.UndeterminedGapsWarning")
@pytest.mark.parametrize("shuffled", [False, True])
@pytest.mark.parametrize(
    ("name", "rank", "best"),
    [
        ("dino_trimmed", 4, 1.084673),
        ("dino", 4, 1.134558),
        ("giraffe", 6, 0.322795),
        ("face_trimmed", 4, 0.022461),
        ("um_boy", 4, 1.266484),
        ("jester1", 7, 3.678013),
        ("pmf_baltimore", 6, 17680.89),
        ("sdss_qso_rest", 3, 453538.69),
    ],
)
def test_the_default_fit_reaches_the_best_known_value(
    name, rank, best, shuffled, real_data
):
    X, W = real_data(name)
    if shuffled:
        order = np.ix_(*(np.random.default_rng(0).permutation(size) for size in X.shape))
        X, W = X[order], None if W is None else W[order]
    model = WeightedLowRank(rank, center=False)
    residuals = X - model.fit(X, weights=W).reconstruct(X, weights=W)
    if W is None:
        assert round(np.sqrt(np.nanmean(residuals**2)), 6) <= best
    else:
        assert round(np.nansum(W * residuals**2), 2) <= best
