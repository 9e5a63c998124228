import numpy as np
import pytest
import scipy.sparse.linalg

import tlrdask as tlr
from tests.support import exponential, random_points

pytestmark = pytest.mark.usefixtures("default_device")

POINTS = random_points(600)
DENSE = exponential(POINTS) + 0.01 * np.eye(600)
B = np.random.default_rng(1).standard_normal((600, 3)) * [1e-200, 0, 1e200]


def held(lazy):
    """In memory, which for a GPU means persisted: what is computed lies on the host."""
    return lazy.compute() if lazy.device == "cpu" else lazy.persist()


@pytest.fixture
def A(default_device):
    return held(tlr.from_array(DENSE, POINTS, tol=1e-11, tile_size=150))


@pytest.fixture
def F(A):
    return held(tlr.cholesky(A, tol=1e-2))


def test_cg_solves_each_column_at_its_own_scale(A, F):
    result = tlr.cg(A, B, F, rtol=1e-11)
    assert result.converged and result.iterations < 15 and len(result.residuals) == result.iterations + 1
    np.testing.assert_allclose(result.x, np.linalg.solve(DENSE, B), rtol=1e-5)


def test_cg_takes_arrays_and_scipys_operators(F):
    plain, helped = tlr.cg(DENSE, B[:, 0]), tlr.cg(DENSE, B[:, 0], F.aslinearoperator())
    assert plain.converged and helped.converged and 10 * helped.iterations < plain.iterations


@pytest.mark.parametrize("options", [{"maxiter": 1}, {"rtol": 1e-17, "maxiter": 40}])
def test_not_converging_is_reported_with_the_true_residual(A, F, options):
    b = np.ones(600)
    with pytest.warns(tlr.AccuracyWarning, match="did not converge"):
        result = tlr.cg(A, b, F, **options)
    assert not result.converged
    # With an axis, NumPy sums in the order that cg does, whatever the BLAS.
    assert result.residuals[-1] == np.linalg.norm(b - A @ result.x, axis=0) / np.linalg.norm(b)


def test_cg_refuses_what_it_cannot_solve(A, F):
    with pytest.raises(tlr.NotPositiveDefiniteError, match="the matrix is not positive definite"):
        tlr.cg(-DENSE, B)
    with pytest.raises(TypeError, match="pass cholesky"):
        tlr.cg(A, B, A)
    with pytest.raises(TypeError, match="square matrix"):
        tlr.cg(F, B)


@pytest.mark.parametrize("solver", [scipy.sparse.linalg.cg, scipy.sparse.linalg.minres])
def test_operators_work_in_scipys_solvers(A, F, solver):
    x, info = solver(A.aslinearoperator(), np.ones(600), M=F.aslinearoperator(), rtol=1e-12, maxiter=20)
    assert info == 0
    np.testing.assert_allclose(DENSE @ x, 1, atol=1e-7)


def test_operators_work_in_eigsh():
    lazy, values = tlr.from_array(DENSE, POINTS, tile_size=300), np.linalg.eigvalsh(DENSE)
    largest = scipy.sparse.linalg.eigsh(lazy.aslinearoperator(), 2, tol=1e-8)[0]
    inverse = scipy.sparse.linalg.eigsh(tlr.cholesky(lazy).compute().aslinearoperator(), 1, tol=1e-8)[0]
    np.testing.assert_allclose([*largest, *inverse], [*values[-2:], 1 / values[0]], rtol=1e-5)
