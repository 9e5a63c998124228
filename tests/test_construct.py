import dask
import dask.array as da
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import tlrdask as tlr
from tests.support import exponential, factor_error, norm, random_points

KERNEL = tlr.kernels.Exponential(0.2)
pytestmark = pytest.mark.usefixtures("default_device")

POINTS = random_points(200)
DENSE = exponential(POINTS)


def changed(array, where, value):
    array = array.copy()
    array[where] = value
    return array


@pytest.mark.filterwarnings("ignore::tlrdask.CompressionWarning")
@given(
    n=st.integers(1, 260),
    dimension=st.integers(1, 4),
    tile_size=st.integers(24, 140),
    digits=st.integers(2, 12),
    exponent=st.integers(-200, 200),
    pivot=st.sampled_from([None, "frobenius"]),
)
def test_any_size_and_scale_is_within_ten_tol(n, dimension, tile_size, digits, exponent, pivot):
    points, scale = random_points(n, dimension, seed=n), 10.0**exponent
    nugget = scale * np.linspace(0.1, 0.3, n)
    A = tlr.from_kernel(tlr.kernels.Exponential(0.2, scale), points, nugget, scale * 10.0**-digits, tile_size)
    dense = scale * exponential(points) + np.diag(nugget)
    assert factor_error(tlr.cholesky(A, pivot=pivot), dense) <= 10 * A.tol


def test_rescaling_changes_nothing():
    def factor(scale):
        return tlr.cholesky(tlr.from_array(scale * DENSE, POINTS, tile_size=100)).compute()

    plain, scaled = factor(1.0), factor(4.0**-300)
    np.testing.assert_array_equal(scaled.solve(POINTS) * 4.0**-300, plain.solve(POINTS))
    assert scaled.nbytes == plain.nbytes


@pytest.mark.parametrize("dtype", [np.float32, np.int32])
def test_narrow_input_is_computed_in_float64(dtype):
    points = (1e6 + 100 * POINTS).astype(dtype)
    A = tlr.from_kernel(tlr.kernels.Exponential(20), points, tol=1e-11, tile_size=150).compute()
    assert norm(A @ np.eye(200) - exponential(points.astype(float), 20)) <= 2e-11


@pytest.mark.cpu_only
def test_a_float32_kernel_need_be_symmetric_only_to_its_own_rounding():
    def kernel(x, y):
        return np.float32(1 + x[:, :1]) * np.float32(KERNEL(x, y)) * np.float32(1 + y[:, 0])

    assert norm(tlr.from_kernel(kernel, POINTS).compute() @ np.eye(200) - kernel(POINTS, POINTS)) < 1e-5


def test_callers_arrays_are_not_changed():
    def destructive(x, y):
        values = KERNEL(x, y)
        x[:] = y[:] = 0
        return values

    points, dense, b = POINTS.copy(), DENSE.copy(), np.ones(200)
    matrices = [
        tlr.from_kernel(destructive, points, tile_size=150),
        tlr.from_array(dense),
        tlr.from_array(da.from_array(dense)),
        tlr.from_function(lambda i, j: dense if len(i) == len(j) == 200 else dense[np.ix_(i, j)], 200),
    ]
    for A in matrices:
        np.testing.assert_allclose(DENSE @ tlr.cholesky(A).compute().solve(b), 1, atol=1e-6)
    assert (points == POINTS).all() and (dense == DENSE).all() and (b == 1).all()


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: tlr.from_kernel(KERNEL, changed(POINTS, 7, np.nan)), ValueError, "points has NaN .* row 7"),
        (lambda: tlr.from_kernel(KERNEL, np.zeros((0, 2))), ValueError, "at least one point"),
        (lambda: tlr.from_kernel(KERNEL, np.zeros((2, 2, 2))), ValueError, r"shape \(n, d\)"),
        (lambda: tlr.from_kernel(KERNEL, [["a"]]), TypeError, "real numbers"),
        (lambda: tlr.from_kernel(KERNEL, np.ma.masked_less(POINTS, 0.1)), ValueError, "masked"),
        (lambda: tlr.from_kernel(KERNEL, da.ma.masked_less(da.from_array(POINTS), 0.1)), ValueError, "masked"),
        (lambda: tlr.from_kernel(POINTS, KERNEL), TypeError, "kernel must be a function"),
        (lambda: tlr.from_kernel(KERNEL, POINTS, tol=0), ValueError, "tol must be positive"),
        (lambda: tlr.from_kernel(KERNEL, POINTS, nugget=np.ones(3)), ValueError, "one for each of the 200"),
        (lambda: tlr.from_kernel(KERNEL, POINTS, nugget=-1), ValueError, "cannot be negative"),
        (lambda: tlr.from_kernel(KERNEL, POINTS, tile_size=2.5), TypeError, "tile_size must be an integer"),
        (lambda: tlr.from_kernel(KERNEL, POINTS, device="gpu"), ValueError, "'cpu' or 'cuda'"),
        (lambda: tlr.from_kernel(tlr.kernels.Gaussian((1, 2, 3)), POINTS), ValueError, "3 values .* 2 coordinates"),
        (lambda: tlr.from_array(DENSE[:5]), ValueError, "square"),
        (lambda: tlr.from_array(DENSE + 1j * np.tri(200)), ValueError, "symmetric=False"),
        (lambda: tlr.from_array(changed(DENSE, (3, 150), np.inf)), ValueError, "NaN or infinite"),
        (lambda: tlr.from_array(changed(DENSE, (3, 150), 9.0)), ValueError, "not symmetric"),
        (lambda: tlr.from_array(DENSE, POINTS[:9]), ValueError, "9 points for a matrix of 200"),
        (lambda: tlr.cholesky(DENSE), TypeError, "from_array"),
        (lambda: tlr.cholesky(tlr.from_array(DENSE), pivot=True), ValueError, "pivot must be"),
        (lambda: tlr.cholesky(tlr.from_array(DENSE), shift=-1), ValueError, "shift must be"),
        (lambda: tlr.cholesky(tlr.from_array(DENSE)).solve(np.ones((3, 200))), ValueError, "transpose it"),
        (lambda: tlr.cholesky(tlr.from_array(DENSE)).solve(np.full(200, np.nan)), ValueError, "b has NaN"),
        (lambda: tlr.from_function(KERNEL, 10**5, tile_size=4), ValueError, "25,000 tile rows"),
        (lambda: tlr.from_function(KERNEL, 10**6, tile_size=10**6), MemoryError, "TiB.*smaller tile_size"),
    ],
)
@pytest.mark.cpu_only
def test_bad_input_is_refused_at_once(call, error, message):
    with pytest.raises(error, match=message):
        call()


@pytest.mark.cpu_only
def test_a_job_too_large_for_memory_is_refused(monkeypatch):
    monkeypatch.setattr("tlrdask.collection.sizing.MEMORY_LIMIT", 2**30)
    with pytest.raises(MemoryError, match=r"1,000,000 rows .* at least .* GiB.* 1.00 GiB"):
        tlr.from_function(KERNEL, 10**6)


@pytest.mark.cpu_only
def test_millions_of_tasks_are_refused():
    with pytest.warns(da.PerformanceWarning):
        A = tlr.from_function(KERNEL, 64_000, tile_size=32)
    with dask.config.set({"tlrdask.shards": 500}), pytest.raises(ValueError, match=r"1,01\d,000 tasks"):
        tlr.cholesky(A)


def test_a_bad_setting_is_named():
    with dask.config.set({"tlrdask.precision": "half"}), pytest.raises(ValueError, match=r"tlrdask\.precision"):
        tlr.from_kernel(KERNEL, POINTS)


@pytest.mark.parametrize(
    ("matrix", "message"),
    [
        (lambda: tlr.from_kernel(lambda x, y: np.ones(len(x)), POINTS), "the kernel returned shape"),
        (lambda: tlr.from_kernel(lambda x, y: np.nan * KERNEL(x, y), POINTS), "NaN or infinite"),
        (lambda: tlr.from_kernel(lambda x, y: KERNEL(x, 2 * y), POINTS), "not symmetric"),
        (lambda: tlr.from_array(da.from_array(changed(DENSE, (3, 150), 9.0), 50), tile_size=50), "not symmetric"),
        (lambda: tlr.from_array(da.from_array(changed(DENSE, (3, 150), np.nan), 50), tile_size=50), "NaN"),
    ],
)
def test_errors_in_tasks_reach_the_user(scheduler, matrix, message):
    with pytest.raises(ValueError, match=message):
        tlr.cholesky(matrix()).compute()


def test_a_matrix_that_does_not_compress_is_right_and_warns(scheduler):
    noise = np.random.default_rng(0).standard_normal((150, 300))
    dense = noise @ noise.T
    with pytest.warns(tlr.CompressionWarning, match="does not compress"):
        F = tlr.cholesky(tlr.from_array(dense, tile_size=40)).compute()
    assert factor_error(F, dense) <= 10 * F.tol


@pytest.mark.filterwarnings("ignore::tlrdask.CompressionWarning")
def test_a_tolerance_below_rounding_warns():
    with pytest.warns(tlr.AccuracyWarning, match="below the rounding error"):
        F = tlr.cholesky(tlr.from_kernel(KERNEL, POINTS, tol=1e-300, tile_size=100)).compute()
    assert factor_error(F, DENSE) < 1e-12
