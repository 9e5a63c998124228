"""SciPy's solvers take a matrix, and its distributions a factor."""

import pickle

import numpy as np
import pytest
from dask.callbacks import Callback
from dask.utils import key_split
from distributed import Client
from scipy.sparse.linalg import cg, eigsh, gmres, lsqr
from scipy.stats import multivariate_normal

import tlrdask as tlr
from tests.support import exponential, random_points

pytestmark = pytest.mark.filterwarnings("ignore::tlrdask.CompressionWarning")

POINTS = random_points(60)
DENSE = exponential(POINTS) + np.eye(60)
B = np.random.default_rng(0).standard_normal((60, 60))


def matrix():
    return tlr.from_kernel(tlr.kernels.Exponential(0.2), POINTS, nugget=1.0, tol=1e-12, tile_size=32)


def test_solvers_and_eigenvalues():
    A = matrix().compute()
    b = B[0] + 1j * B[1]
    for x in (cg(A, b, rtol=1e-10)[0], gmres(A, b, rtol=1e-10)[0], lsqr(A, b, atol=1e-11, btol=1e-11)[0]):
        np.testing.assert_allclose(DENSE @ x, b, atol=1e-8)
    np.testing.assert_allclose(eigsh(A, 3, v0=B[0])[0], np.linalg.eigvalsh(DENSE)[-3:])


def test_a_lazy_matrix_is_built_once_for_all_iterations():
    A = matrix()
    size = len(pickle.dumps(A))
    ran = []
    with Callback(pretask=lambda key, *_: ran.append(key_split(key))):
        x, _ = cg(A, B[0], rtol=1e-10)
    np.testing.assert_allclose(DENSE @ x, B[0], atol=1e-8)
    assert ran.count("tlr-compression") == 2
    assert len(pickle.dumps(A)) < size + DENSE.nbytes / 4


@pytest.mark.cluster
def test_a_lazy_matrix_outlives_the_client_that_it_was_multiplied_on(shared_cluster):
    A = matrix()
    with Client(shared_cluster):
        np.testing.assert_allclose(A.matvec(B[0]), DENSE @ B[0], atol=1e-9)
        np.testing.assert_allclose(A[:2].compute(), DENSE[:2], atol=1e-9)
    np.testing.assert_allclose(A.rmatvec(B[0]), DENSE @ B[0], atol=1e-9)


def test_a_factor_as_a_covariance():
    F = tlr.cholesky(matrix())
    ours, theirs = multivariate_normal(B[0], F.ascovariance()), multivariate_normal(B[0], DENSE)
    for x in (B[1], B, B.reshape(2, 30, 60)):
        np.testing.assert_allclose(ours.logpdf(x), theirs.logpdf(x))
    assert ours.entropy() == pytest.approx(theirs.entropy())
    np.testing.assert_allclose(ours.cov, DENSE, atol=1e-9)
    np.testing.assert_allclose(np.cov(ours.rvs(20000, random_state=0).T), DENSE, atol=0.1)
    with pytest.raises(TypeError, match="ascovariance"):
        multivariate_normal(B[0], F)
