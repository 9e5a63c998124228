"""Hermitian and complex symmetric matrices, against LAPACK."""

import dask
import dask.array as da
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import tlrdask as tlr
from tests.general.problems import POINTS, TILE, TOL, N, error
from tests.general.problems import dense as general_dense
from tests.general.problems import matrix as general_matrix
from tlrdask.backends import backend_of

pytestmark = pytest.mark.filterwarnings("ignore::tlrdask.CompressionWarning")


def hermitian(x, y):
    """A covariance with a carrier wave."""
    xp = backend_of(x).xp
    dx, dy = x[:, None, 0] - y[:, 0], x[:, None, 1] - y[:, 1]
    return xp.exp(-5.0 * xp.sqrt(dx * dx + dy * dy) + 4j * dx)


def symmetric(x, y):
    """A damped wave."""
    xp = backend_of(x).xp
    dx, dy = x[:, None, 0] - y[:, 0], x[:, None, 1] - y[:, 1]
    r = xp.sqrt(dx * dx + dy * dy)
    return xp.exp((4j - 5.0) * r + 0.3j)


KERNELS = {"hermitian": hermitian, "symmetric": symmetric}
kinds = pytest.mark.parametrize("kind", KERNELS)
methods = pytest.mark.parametrize(
    ("kind", "method"), [("hermitian", "cholesky"), ("hermitian", "ldl"), ("symmetric", "ldl"), ("symmetric", "lu")]
)
B = np.linalg.qr(np.random.default_rng(0).standard_normal((N, 4)).view(complex))[0]


def dense(kind):
    return KERNELS[kind](POINTS, POINTS) + 0.5 * np.eye(N)


def matrix(kind, tile_size=TILE):
    return tlr.from_kernel(KERNELS[kind], POINTS, nugget=0.5, tol=TOL, tile_size=tile_size)


@kinds
def test_every_constructor_finds_the_symmetry_and_stores_one_triangle(kind):
    a, options = dense(kind), {"points": POINTS, "tol": TOL, "tile_size": TILE}
    both_triangles = tlr.from_array(a, symmetric=False, **options).compute().nbytes
    for lazy in (
        matrix(kind),
        tlr.from_kernel(KERNELS[kind], diagonal=a.diagonal(), **options),
        tlr.from_function(lambda i, j: a[np.ix_(i, j)], N, **options),
        tlr.from_array(a, **options),
        tlr.from_array(da.from_array(a, 60), **options),
    ):
        A = lazy.compute()
        assert error(A, a) <= 5 * TOL
        assert A.nbytes <= 0.55 * both_triangles


def test_a_matrix_with_neither_symmetry_is_refused():
    a = dense("hermitian")
    a[140, 3] += 0.1j
    with pytest.raises(ValueError, match="symmetric=False"):
        tlr.from_array(a)
    for lazy in (tlr.from_array(da.from_array(a, 60)), tlr.from_function(lambda i, j: a[np.ix_(i, j)], N)):
        with pytest.raises(ValueError, match="symmetric=False"):
            lazy.compute()


@kinds
def test_products_entries_and_arithmetic(kind):
    a, A = dense(kind), matrix(kind).compute()
    assert error(B.T @ A, B.T @ a) <= 5 * TOL
    assert error(A.rmatvec(B), a.conj().T @ B) <= 5 * TOL
    assert error(A.T, a.T) <= 5 * TOL
    assert error(A[:9], a[:9]) <= 5 * TOL
    assert np.allclose(A.diagonal(), a.diagonal())
    assert error(A.add_diagonal(POINTS[:, 0]), a + np.diag(POINTS[:, 0])) <= 5 * TOL
    assert error(2 * A - (0 * A).add_diagonal(1.0) + A, 3 * a - np.eye(N)) <= 15 * TOL
    others = [(matrix(other), dense(other)) for other in KERNELS]
    for other, expected in [*others, (general_matrix("complex"), general_dense("complex"))]:
        assert error(A - other, a - expected) <= 10 * TOL
        product = (A @ other).compute()
        assert error(product, a @ expected) <= 10 * product.tol


@methods
def test_solves_determinants_and_errors(kind, method, default_device):
    a, A = dense(kind), matrix(kind)
    lazy = getattr(tlr, method)(A).persist()
    assert error(lazy, a) <= 10 * TOL
    for F in (lazy, lazy.compute()):
        assert error(a @ np.asarray(F.solve(B)), B) <= 100 * TOL
        assert error(a.conj().T @ (F.aslinearoperator().H @ B), B) <= 100 * TOL
        sign, magnitude = np.linalg.slogdet(a)
        assert dask.compute(*F.slogdet()) == pytest.approx((sign, magnitude), abs=1e-5)
        assert dask.compute(F.logdet())[0] == pytest.approx(np.log(sign) + magnitude, abs=1e-5)


@methods
def test_the_errors_are_measured(kind, method):
    a, A = dense(kind), matrix(kind)
    F = getattr(tlr, method)(A, tol=1e-3).compute()
    assert tlr.backward_error(A, F) == pytest.approx(error(F, a), rel=0.05)
    assert tlr.true_error(A, F) == pytest.approx(error(F, a), rel=0.3)
    assert tlr.true_error(A.compute(), entries=lambda i, j: a[np.ix_(i, j)]) <= 5 * TOL


@kinds
def test_the_inverse(kind):
    inverse = tlr.ldl(matrix(kind)).inverse(tol=1e-6)
    assert error(inverse, np.linalg.inv(dense(kind))) <= 1e-5


@pytest.mark.parametrize("pivot", [None, "frobenius"])
def test_a_hermitian_factor_whitens_and_draws(pivot):
    a, lazy = dense("hermitian"), tlr.cholesky(matrix("hermitian"), pivot=pivot)
    F = lazy.compute()
    root = F.correlate(np.eye(N))
    assert error(root @ root.conj().T, a) <= 100 * TOL
    assert error(F.whiten(root), np.eye(N)) <= 100 * TOL
    assert sorted(F.permutation) == list(range(N))
    draws = F.sample(4000, seed=0)
    assert np.abs(draws.T @ draws.conj() / 4000 - a).max() < 0.12
    assert np.abs(draws.T @ draws / 4000).max() < 0.12
    assert np.allclose(lazy.sample(3, seed=0), draws[:3])


@given(st.integers(1, 30), st.integers(2, 12), st.booleans(), st.integers(0, 99))
def test_any_size_and_inertia(n, tile_size, is_hermitian, seed):
    rng = np.random.default_rng(seed)
    a, signs = rng.standard_normal((n, 2 * n)).view(complex), rng.choice([-1, 1], n)
    a = a + (a.conj().T if is_hermitian else a.T) + np.diag(8 * n * signs)
    F = tlr.ldl(tlr.from_array(a, tile_size=tile_size)).compute(scheduler="sync")
    assert error(F, a) <= 10 * F.tol
    assert F.slogdet() == pytest.approx(tuple(np.linalg.slogdet(a)), abs=1e-5)
    if is_hermitian:
        assert F.inertia() == ((signs > 0).sum(), (signs < 0).sum(), 0)


@kinds
def test_on_a_cluster_and_from_a_checkpoint(client, kind, tmp_path):
    for _ in range(2):
        F = tlr.ldl(matrix(kind, 25), checkpoint=tmp_path).persist()
        assert error(F, dense(kind)) <= 10 * TOL
        assert dask.compute(*F.slogdet()) == pytest.approx(tuple(np.linalg.slogdet(dense(kind))), abs=1e-5)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: tlr.cholesky(matrix("symmetric")), "use ldl"),
        (lambda: tlr.ldl(matrix("symmetric")).inertia(), "no inertia"),
        (lambda: tlr.cholesky(matrix("hermitian")).ascovariance(), "real matrix"),
        (lambda: tlr.cholesky(matrix("hermitian")).border(hermitian, POINTS, POINTS), "real matrix"),
        (lambda: tlr.backward_error(matrix("hermitian"), tlr.ldl(matrix("symmetric"))), "complex symmetric"),
    ],
)
def test_what_has_no_meaning_is_refused(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


def test_a_function_that_fails_where_the_graph_is_built_is_taken_to_be_real():
    later = {}
    A = tlr.from_function(lambda i, j: later["array"][np.ix_(i, j)], 3)
    later["array"] = np.eye(3)
    assert error(A, np.eye(3)) == 0
