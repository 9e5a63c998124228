"""NumPy's functions either give the dense matrix's answer or refuse."""

import warnings

import dask
import dask.array as da
import numpy as np
import pytest
from dask.callbacks import Callback
from dask.utils import key_split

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
    stack = np.stack([X, 2j * X])
    np.testing.assert_allclose(function(A, stack), function(DENSE, stack), atol=1e-8)
    np.testing.assert_allclose(function(stack.mT, A), function(stack.mT, DENSE), atol=1e-8)
    np.testing.assert_allclose(function(A, da.from_array(stack)), function(DENSE, stack), atol=1e-8)
    np.testing.assert_allclose(function(da.from_array(X.T), A), X.T @ DENSE, atol=1e-8)


@pytest.mark.parametrize(
    "function",
    [
        np.trace,
        np.diagonal,
        np.diag,
        np.linalg.slogdet,
        lambda A: np.linalg.slogdet(A).sign,
        lambda A: np.linalg.solve(A, X[:, 0]),
        lambda A: np.linalg.solve(A, np.stack([X, X**2])),
        lambda A: np.transpose(A).T.dot(X) * A.ndim,
    ],
)
def test_functions_of_an_indefinite_matrix(A, function):
    lazy = A.add_diagonal(-3.0)
    expected = function(DENSE - 3 * np.eye(200))
    at_once = function(lazy.compute())
    assert type(at_once) is type(expected)
    np.testing.assert_allclose(at_once, expected, atol=1e-6)
    np.testing.assert_allclose(dask.compute(function(lazy))[0], expected, atol=1e-6)


@pytest.mark.parametrize(
    "key",
    [
        7,
        (-1, 3),
        np.s_[5:150:7, ::-3],
        np.s_[..., 4],
        np.s_[[3, 199, 3]],
        np.s_[[3, 199], 0],
        np.s_[POINTS[:, 0] < 0.1, :9],
        np.ix_([8, 2, -5], [0, 100]),
        np.s_[:0],
        np.s_[[]],
    ],
    ids=lambda key: type(key).__name__,
)
@pytest.mark.parametrize("thin", [1, 256])
def test_indexing(A, key, thin, monkeypatch):
    monkeypatch.setattr("tlrdask.graph.expand._THIN", thin)
    monkeypatch.setattr("tlrdask.graph.expand._CHUNK_ROWS", 90)
    assert type(A[key]) is type(DENSE[key])
    np.testing.assert_allclose(A[key], DENSE[key], atol=1e-9, strict=True)


def test_an_entry_of_a_lazy_matrix_builds_one_column_of_tiles():
    lazy = tlr.from_kernel(tlr.kernels.Exponential(0.2), POINTS, tol=1e-10, tile_size=64)
    ran = []
    with Callback(pretask=lambda key, *_: ran.append(key_split(key))):
        assert lazy[3, 150].compute() == pytest.approx(DENSE[3, 150])
    assert ran.count("tlr-compression") == 1


@pytest.mark.parametrize(
    ("key", "message"),
    [(200, "out of bounds"), (([0, 1], [2, 3]), "np.ix_"), ((0, 0, 0), "2 axes"), (1.5, "integers"), (None, "slices")],
)
def test_other_keys_are_refused(A, key, message):
    with pytest.raises(IndexError, match=message):
        A[key]


def test_a_block_that_cannot_fit_is_refused(A, monkeypatch):
    monkeypatch.setattr("tlrdask.collection.checks.MEMORY_LIMIT", 8000)
    with pytest.raises(MemoryError, match="to_dask_array"):
        A[:6]


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (np.linalg.inv, "inverse"),
        (np.linalg.cholesky, "tlrdask.cholesky"),
        (np.linalg.eigvalsh, "eigsh"),
        (lambda A: np.trace(A, offset=1), "with these arguments"),
        (lambda A: np.diag(A, 1), "with these arguments"),
        (lambda A: np.linalg.solve(DENSE, A), "to_dask_array"),
        (lambda A: da.dot(A, X), "this Dask function.*A @ x"),
        (list, "not iterable"),
    ],
)
def test_particular_refusals(A, function, message):
    with pytest.raises(TypeError, match=message):
        function(A)


@pytest.mark.parametrize("function", [da.matmul, lambda A, x: da.einsum("ij,jk", A, x)])
def test_dask_does_not_make_it_dense_without_a_word(A, function):
    with pytest.warns(da.PerformanceWarning, match="A @ x") as caught:
        product = function(A, da.from_array(X))
    assert {warning.filename for warning in caught} == {__file__}
    with warnings.catch_warnings(action="error"):
        np.testing.assert_allclose(product, da.asarray(A) @ X, atol=1e-8)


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
