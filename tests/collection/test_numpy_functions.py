"""NumPy's functions either give the dense matrix's answer or refuse."""

import dask.array as da
import numpy as np
import pytest

import tlrdask as tlr
from tests.support import exponential, random_points

POINTS = random_points(200)
DENSE = exponential(POINTS)
X = np.random.default_rng(0).standard_normal((200, 3))


@pytest.fixture(scope="module")
def A():
    return tlr.from_kernel(tlr.kernels.Exponential(0.2), POINTS, tol=1e-10, tile_size=64).compute()


@pytest.mark.parametrize("function", [np.dot, np.matmul])
def test_products(A, function):
    np.testing.assert_allclose(function(A, X), DENSE @ X, atol=1e-8)
    np.testing.assert_allclose(function(X.T, A), X.T @ DENSE, atol=1e-8)


def test_arithmetic_with_numpy_scalars(A):
    np.testing.assert_allclose(np.add(np.float64(2) * A, np.negative(A)).compute() @ X, DENSE @ X, atol=1e-7)


@pytest.mark.parametrize("function", [np.sum, np.exp, np.linalg.norm, np.asarray, lambda A: np.einsum("ii", A)])
def test_the_rest_is_refused_with_the_way_to_do_it(A, function):
    with pytest.raises(TypeError, match=r"A @ x.*to_dask_array"):
        function(A)
    with pytest.raises(TypeError, match=r"F\.solve"):
        function(tlr.cholesky(A))


def test_dask_does_not_take_it_for_an_array(A):
    product = da.from_array(X, chunks=(-1, 2)).map_blocks(lambda x, held: held @ x, A, dtype=float)
    np.testing.assert_allclose(product.compute(), DENSE @ X, atol=1e-8)
