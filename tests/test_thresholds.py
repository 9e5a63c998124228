"""The defaults on both sides of the sizes and thread counts at which the code changes its way.

| From | The code | Tested |
|---|---|---|
| 128 rows in a tile | samples it, and does not evaluate it whole | here |
| 101 tile rows | gives each tile a share of tol | here |
| 1,025 rows in a tile | factors it in higher blocks | here |
| 3 vectors (9 in a product) | takes them together through a diagonal tile | here |
| 4,096 observations | lets Dask cut empty arrays into chunks | here, and below it in `gp/` |
| 4,097 rows | expands a matrix in several chunks | here |
| 2 threads | gives work to the pool, and builds the matrix ahead | here, `test_contract.py`, `test_workflows.py` |
| 2 shards | looks ahead, and lets far rows take strides | `test_graph_shapes.py` |
| 3 workers | updates diagonal tiles ahead | `test_graph_shapes.py` |
| 2,049 rows of a Dask array | compresses it in several blocks | here |
| 1,025 points in `sample_y` | draws through a factor | here |
| 2¹⁴ observations | predicts through the border | `gp/test_prediction.py`, with the limit lowered |
| 200,000 points in 2D | orders a coarse sample first | `compress/test_ordering.py` |
| 128 MiB of right-hand sides | solves in chunks | `test_workflows.py`, with the limit lowered |
| 48 tile rows | saves several columns in an epoch of a checkpoint | `store/test_checkpoint.py` |
"""

import dask
import dask.array as da
import numpy as np
import pytest

import tlrdask as tlr
from tests.gp.dense import Dense, waves
from tests.support import exponential, factor_error, random_points
from tlrdask.gp import GaussianProcess

pytestmark = pytest.mark.filterwarnings("ignore::tlrdask.CompressionWarning")
KERNEL = tlr.kernels.Exponential(0.2)


@pytest.mark.parametrize(("n", "tile_size"), [(600, 127), (600, 128), (800, 8), (808, 8), (1124, 1024), (1125, 1025)])
def test_sizes_of_tiles(n, tile_size):
    points = random_points(n)
    F = tlr.cholesky(tlr.from_kernel(KERNEL, points, tol=1e-6, tile_size=tile_size))
    assert factor_error(F, exponential(points)) <= 1e-5


def test_counts_of_vectors():
    points = random_points(700)
    A, dense = tlr.from_kernel(KERNEL, points, tol=1e-10).compute(), exponential(points)
    F = tlr.cholesky(A).compute()
    for count in (0, 1, 2, 3, 8, 9, 130):
        b = np.random.default_rng(count).standard_normal((700, count))
        np.testing.assert_allclose(A @ b, dense @ b, atol=1e-8)
        np.testing.assert_allclose(dense @ F.solve(b), b, atol=1e-6)


def test_the_default_model():
    n = 4096
    X, y = waves(n)
    model, new = GaussianProcess(KERNEL, nugget=0.01, optimize=False).fit(X, y), random_points(1025, seed=1)
    dense = Dense(KERNEL, 0.01, None, X, y)
    mean, covariance = dense.mean_and_covariance(new[:20])
    found, deviation = model.predict(new[:20], return_std=True)
    np.testing.assert_allclose([found, deviation], [mean, np.sqrt(covariance.diagonal())], atol=1e-5)
    row = np.linalg.solve(dense.K, np.eye(n)[7])
    assert model.leave_one_out()[0][7] == pytest.approx(y[7] - row @ y / row[7], abs=1e-4)
    draws = model.sample_y(new, 50)[:20]
    assert np.abs((draws.mean(axis=1) - mean) / deviation).max() < 4.5 / np.sqrt(50)


@pytest.mark.parametrize("n", [2048, 4097])
def test_dask_arrays_in_and_out(n):
    points = np.linspace(0, 1, n)[:, None]
    dense = exponential(points)
    A = tlr.from_array(da.from_array(dense, chunks=-1), tol=1e-6)
    assert np.abs(A.to_dask_array().compute() - dense).max() <= 1e-6


@pytest.mark.parametrize("threads", [1, 2, 5, 8, 16, 64])
def test_a_factor_outlives_the_persisting_of_its_matrix(threads):
    points, b = random_points(600), np.ones(600)
    with dask.config.set(num_workers=threads):
        A = tlr.from_kernel(KERNEL, points, tol=1e-10, tile_size=32)
        F = tlr.cholesky(A)
        A = A.persist()
        np.testing.assert_allclose(F.solve(A @ b).compute(), b, atol=1e-5)


def test_a_multiple_of_zero_adds_no_error():
    points, x = random_points(600), np.random.default_rng(0).standard_normal(600)
    A, expected = tlr.from_kernel(KERNEL, points, tol=1e-6, tile_size=128), 1e-8 * exponential(points) @ x
    for total in (0 * A + 1e-8 * A, 1e-8 * A - 0 * A, (0 * A).add_diagonal(0.0) + 0 * A + 1e-8 * A):
        assert np.linalg.norm((total @ x).compute() - expected) <= 1e-6 * np.linalg.norm(expected)


def test_a_border_may_be_far_tighter_than_its_factor():
    old, new = random_points(1500), random_points(300, seed=1)
    F = tlr.cholesky(tlr.from_kernel(KERNEL, old, nugget=0.1, tol=1e-3, tile_size=128)).compute()
    found = (F.border(KERNEL, old, new, tol=1e-11) @ np.eye(1500)).compute()
    assert np.linalg.norm(found - F.whiten(KERNEL(old, new)).T, 2) <= 1e-9


def test_a_factor_that_is_dearer_than_the_dense_one_says_so():
    A = tlr.from_kernel(tlr.kernels.Gaussian(1.0), random_points(5500, 5), nugget=0.01)
    with pytest.warns(tlr.CompressionWarning, match="times the flops") as heard:
        tlr.cholesky(A).logdet().compute()
    assert not any("Pass points" in str(warning.message) for warning in heard)
