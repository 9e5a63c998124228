import dask
import numpy as np
import pytest
from scipy.spatial.distance import cdist

import tlrdask as tlr
from tests.support import exponential, random_points
from tlrdask.linalg import threaded

POINTS = random_points(700)


@pytest.mark.filterwarnings("ignore::tlrdask.CompressionWarning", "ignore:LDLᵀ met a growth")
@pytest.mark.parametrize("method", ["cholesky", "pivoted", "ldl"])
def test_threads_solve_and_multiply_as_lapack_does(monkeypatch, method):
    monkeypatch.setattr(threaded, "_BYTES_WORTH_A_THREAD", 1)
    dense = exponential(POINTS) + 0.1 * np.eye(700) - (method == "ldl") * 3 * cdist(POINTS, POINTS) ** 2
    A = tlr.from_array(dense, POINTS, tol=1e-11, tile_size=32).compute()
    F = (
        tlr.ldl(A) if method == "ldl" else tlr.cholesky(A, pivot="frobenius" if method == "pivoted" else None)
    ).compute()
    for threads, vectors in [(2, 1), (3, 5), (7, 2), (2, 30)]:
        b = np.random.default_rng(0).standard_normal((700, vectors))
        with dask.config.set(num_workers=threads):
            np.testing.assert_allclose(F.solve(b), np.linalg.solve(dense, b), atol=1e-6)
            np.testing.assert_allclose(F.apply(b), dense @ b, atol=1e-8)
            np.testing.assert_allclose(A @ b, dense @ b, atol=1e-8)
