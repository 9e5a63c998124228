"""The error against the true entries."""

import numpy as np
import pytest

import tlrdask as tlr
from tests.support import exponential, factor_error, norm, random_points

POINTS = random_points(700)
DENSE = exponential(POINTS) + 0.1 * np.eye(700)
KERNEL = tlr.kernels.Exponential(0.2)


def entries(i, j):
    return DENSE[np.ix_(i, j)]


MATRICES = {
    "kernel": lambda: tlr.from_kernel(KERNEL, POINTS, 0.1, 1e-4, 128),
    "computed": lambda: tlr.from_kernel(KERNEL, POINTS, 0.1, 1e-4, 128).compute(),
    "function": lambda: tlr.from_function(entries, 700, POINTS, tol=1e-4, tile_size=128),
    "array": lambda: tlr.from_array(DENSE, POINTS, tol=1e-4, tile_size=128),
}


@pytest.mark.usefixtures("default_device")
@pytest.mark.parametrize("name", MATRICES)
def test_all_rows_give_the_dense_error(name):
    A = MATRICES[name]()
    F = tlr.cholesky(A).compute()
    assert tlr.true_error(A) == pytest.approx(norm(A.compute() @ np.eye(700) - DENSE), rel=0.35)
    assert tlr.true_error(A, F) == pytest.approx(factor_error(F, DENSE), rel=0.35)


def test_a_sample_of_rows_is_a_lower_bound(scheduler):
    A = MATRICES["kernel"]()
    F = tlr.cholesky(A).persist()
    assert 0.1 < tlr.true_error(A, F, rows=70) / factor_error(F, DENSE) <= 1


def test_it_sees_a_wrong_matrix_where_the_backward_error_cannot():
    wrong = tlr.from_kernel(tlr.kernels.Exponential(0.201), POINTS, 0.1, 1e-6, 128).compute()
    F = tlr.cholesky(wrong).compute()
    assert tlr.backward_error(wrong, F) < 1e-5
    assert tlr.true_error(wrong, F, entries=entries) == pytest.approx(factor_error(F, DENSE), rel=0.05)


def test_refusals_name_the_remedy():
    A = MATRICES["kernel"]()
    with pytest.raises(ValueError, match="give entries="):
        tlr.true_error(2 * A)
    with pytest.raises(TypeError, match="must be a function"):
        tlr.true_error(A, entries=DENSE)
    with pytest.raises(TypeError, match="a matrix and a factor"):
        tlr.true_error(tlr.cholesky(A))
    with pytest.raises(ValueError, match="another matrix's"):
        tlr.true_error(A, tlr.cholesky(tlr.from_kernel(KERNEL, POINTS[:99])))
