"""The flop rate of the main kernels, as a share of DGEMM's. Only useful flops count."""

import numpy as np

from sklearn_wlra._kernels import cholesky, gram, packed, simd
from sklearn_wlra._methods.least_squares.als import kernels as refine

from .tools import seconds, table

LENGTH, N_COLUMNS = 100, 5000


def rates(rank, rng):
    n_rows = max(64, 2**19 // rank**2)
    size = n_rows * LENGTH
    indices = rng.integers(N_COLUMNS, size=size, dtype=np.int32)
    rows = np.arange(n_rows + 1) * LENGTH, indices, rng.normal(size=size), np.empty(0)
    V, intercept = rng.normal(size=(N_COLUMNS, rank + 1)), np.ones(n_rows)

    time, system = seconds(lambda: gram.normal_equations(*rows, V, intercept), 9)
    yield size * rank * (rank + 3) / time
    prior = packed.pack(np.eye(rank))
    time = seconds(lambda: cholesky.solve_systems(*system, prior, np.zeros(rank)), 9)[0]
    yield n_rows * (rank**3 / 3 + 2 * rank**2) / time
    factor, ones = (simd.padded(a, float) for a in (V[:, :-1], np.ones((3, rank))))
    start = np.zeros((n_rows, rank))
    time = seconds(
        lambda: refine.refine(rows, factor, simd.padded(start, float), ones, 2, 1.0), 9
    )[0]
    yield size * rank * 2 * 5 / time  # two steps are five products with the design


def run(options):
    rng = np.random.default_rng(0)
    A, B = rng.normal(size=(2, 1500, 1500))
    peak = 2 * 1500**3 / seconds(lambda: A @ B, 7)[0]
    title = f"Share of the DGEMM rate ({peak / 1e9:.0f} GFlop/s), rows of {LENGTH} entries"
    with table(title, "rank", "Gram matrices", "Cholesky", "CG steps") as row:
        for rank in (10, 20, 50, 100):
            row(rank, *(f"{rate / peak:.0%}" for rate in rates(rank, rng)))
