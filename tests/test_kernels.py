import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import orth
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from sklearn_wlra._blocks.matrices import Pattern
from sklearn_wlra._kernels import cholesky, gram, groups, packed, products, simd
from sklearn_wlra._methods.least_squares.als import kernels as refine

# Orders on both sides of every vector width and tile height.
ORDERS = [1, 2, 3, 4, 7, 8, 9, 16, 17, 33, 70]
DTYPES = [(np.float64, 1e-10), (np.float32, 2e-3)]


def rows(n=21, p=300, seed=0):
    """Return a mask with an empty row, a full one and every length between."""
    rng = np.random.default_rng(seed)
    mask = rng.random((n, p)) < np.linspace(0, 1, n)[:, None]
    pattern = Pattern.from_mask(mask)
    return rng, mask, (pattern.indptr, pattern.indices)


@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.parametrize(("dtype", "atol"), DTYPES)
@pytest.mark.parametrize("weighted", [False, True])
def test_normal_equations(order, dtype, atol, weighted):
    rng, mask, pattern = rows()
    X, V = rng.normal(size=mask.shape), rng.normal(size=(mask.shape[1], order + 1))
    W, intercept = mask * (rng.random(mask.shape) if weighted else 1.0), rng.random(len(X))
    weights = W[mask] if weighted else np.empty(0)
    arrays = (a.astype(dtype) for a in (X[mask], weights, V, intercept))
    grams, rhs = gram.normal_equations(*pattern, *arrays)
    A, target = V[:, :-1], X - np.outer(intercept, V[:, -1])
    assert_allclose(packed.unpack(grams), (W[:, None] * A.T) @ A, atol=atol)
    assert_allclose(rhs, (W * target) @ A, atol=atol)


@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.parametrize(("dtype", "atol"), DTYPES)
def test_batched_cholesky(order, dtype, atol):
    rng = np.random.default_rng(0)
    designs, rhs = rng.normal(size=(19, 2 * order, order)), rng.normal(size=(19, order))
    grams, prior = designs.transpose(0, 2, 1) @ designs, np.eye(order) + 0.1
    result = cholesky.solve_systems(
        packed.pack(grams).astype(dtype),
        rhs,
        packed.pack(prior),
        np.zeros(order),
        roots=True,
        inverses=True,
    )
    inverses = np.linalg.inv(grams + prior)
    assert result.safe.all()
    assert_allclose(result.x, np.einsum("nij,nj->ni", inverses, rhs), atol=atol)
    assert_allclose(packed.unpack(result.inverses), inverses, atol=atol)
    assert_allclose(result.roots @ result.roots.transpose(0, 2, 1), inverses, atol=atol)
    assert_allclose(result.log_determinants, -np.linalg.slogdet(inverses)[1], atol=atol)


def test_a_singular_system_is_flagged_and_does_not_spoil_its_neighbours():
    grams = np.array([np.eye(3), np.ones((3, 3)), np.zeros((3, 3)), 2 * np.eye(3)])
    result = cholesky.solve_systems(
        packed.pack(grams), np.ones((4, 3)), np.zeros(6), np.zeros(3)
    )
    assert_array_equal(result.safe, [True, False, False, True])
    assert_allclose(result.x[result.safe], [[1] * 3, [0.5] * 3])


@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.parametrize(("dtype", "atol"), DTYPES)
def test_sparse_products(order, dtype, atol):
    rng, mask, pattern = rows()
    S = (mask * rng.normal(size=mask.shape)).astype(dtype)
    U, V = (rng.normal(size=(size, order)).astype(dtype) for size in mask.shape)
    assert_allclose(products.entry_products(*pattern, U, V), (U @ V.T)[mask], atol=atol)
    for data, matrix in ((S[mask], S), (np.empty(0, dtype), mask)):
        assert_allclose(products.gather(*pattern, data, V), matrix @ V, atol=atol)
        out = np.ones_like(V)
        products.scatter(*pattern, data, U, out)
        assert_allclose(out, 1 + matrix.T @ U, atol=atol)


@pytest.mark.parametrize("order", ORDERS)
def test_products_with_roots_and_moments(order):
    rng, mask, pattern = rows(p=30)
    roots, V = rng.normal(size=(len(mask), order, order)), rng.normal(size=(30, order))
    U, scales = rng.normal(size=(len(mask), order + 1)), rng.random(len(mask))
    inverses = roots @ roots.transpose(0, 2, 1)
    assert_allclose(
        products.whiten_entries(*pattern, roots, V), (V @ roots)[mask], atol=1e-10
    )
    assert_allclose(
        products.apply_inverses(roots, U[:, :-1]),
        np.einsum("nij,nj->ni", inverses, U[:, :-1]),
        atol=1e-10,
    )
    expected = U[:, :, None] * U[:, None]
    expected[:, :-1, :-1] += scales[:, None, None] * inverses
    moments = packed.second_moments(U, packed.pack(inverses), scales)
    assert_allclose(packed.unpack(moments), expected, atol=1e-10)


@pytest.mark.parametrize("seed", range(5))
def test_groups_equal_connected_components(seed):
    mask = np.random.default_rng(seed).random((40, 60)) < 0.025
    pattern, labels = Pattern.from_mask(mask), np.arange(60, dtype=np.int32)
    groups.join_columns(pattern.indptr, pattern.indices, labels)
    expected = connected_components(csr_array(mask.T @ mask))[1]
    assert_array_equal(labels[:, None] == labels, expected[:, None] == expected)


@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.parametrize(("dtype", "atol"), DTYPES)
@pytest.mark.parametrize("weighted", [False, True])
def test_refinement_takes_stretched_conjugate_gradient_steps(order, dtype, atol, weighted):
    rng, mask, pattern = rows()
    X, V = rng.normal(size=mask.shape), rng.normal(size=(mask.shape[1], order + 1))
    W = mask * (rng.random(mask.shape) if weighted else 1.0)
    start, A = rng.normal(size=(len(X), order + 1)), V[:, :-1]
    constants = np.outer([0.5, 1, 2], np.arange(order + 1) < order)
    entries = X[mask].astype(dtype), (W[mask] if weighted else np.empty(0)).astype(dtype)
    table, U, constants = (simd.padded(a, dtype) for a in (V, start, constants))
    objective = refine.refine((*pattern, *entries), table, U, constants, 2, 1.5)

    expected = start.copy()
    for x, w, u in zip(X, W, expected, strict=True):
        G = A.T * w @ A + 0.5 * np.eye(order)
        descent = A.T @ (w * (x - V @ u)) - 0.5 * u[:-1]
        krylov = orth(np.column_stack([descent, G @ descent]))
        u[:-1] += 1.5 * krylov @ np.linalg.solve(krylov.T @ G @ krylov, krylov.T @ descent)
    assert_allclose(U[:, : order + 1], expected, atol=atol)
    value = np.sum(W * (X - expected @ V.T) ** 2) + 0.5 * np.sum(expected[:, :-1] ** 2)
    assert objective == pytest.approx(value / 2, rel=atol)
