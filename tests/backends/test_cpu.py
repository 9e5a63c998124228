from concurrent.futures import ThreadPoolExecutor

import numpy as np
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st
from threadpoolctl import threadpool_info, threadpool_limits

from tlrdask.backends.cpu import BACKEND
from tlrdask.backends.process import serial_blas


@given(
    st.lists(
        st.tuples(st.sampled_from([0, 1, 2, 4, 7, 90]), st.sampled_from([0, 1, 3, 5, 80])), min_size=1, max_size=5
    ),
    st.sampled_from([np.float32, np.float64]),
    st.integers(1, 9),
)
def test_cores_are_the_block_diagonal_product(shapes, dtype, width):
    rng, (rows, columns) = np.random.default_rng(0), np.array(shapes).T.copy()
    left, right = (rng.integers(-3, 4, (counts.sum(), 21)).astype(dtype) for counts in (rows, columns))
    blocks = zip(np.split(left, rows.cumsum()[:-1]), np.split(right, columns.cumsum()[:-1]), strict=True)
    dense, cores = scipy.linalg.block_diag(*(a @ b.T for a, b in blocks)), BACKEND.cores(left, rows, right, columns)
    out = np.ones((len(left), 12))
    cores.add_product(out[:, 2 : 2 + width], right[:, :width])
    np.testing.assert_array_equal(out[:, 2 : 2 + width], 1 + dense @ right[:, :width])
    back = np.zeros((len(right), width), dtype)
    cores.add_transposed_product(back, left[:, :width])
    np.testing.assert_array_equal(back, dense.T @ left[:, :width])


@given(st.integers(0, 48), st.floats(0.01, 2), st.integers(2, 13), st.integers(1, 3))
def test_compression_meets_its_cutoff_with_few_terms(rank, decay, digits, rounds):
    rng, cutoff = np.random.default_rng(rank), 10.0**-digits
    u, v = (np.linalg.qr(rng.standard_normal((48, 48)))[0][:, :rank] for _ in range(2))
    values = 10.0 ** (-decay * np.arange(rank))
    tile, basis = (u * values) @ v.T, np.empty((0, 48))
    for samples in np.array_split(rng.standard_normal((60, 48)) @ tile.T, rounds):
        (basis,), _ = BACKEND.extend([basis], [samples], np.array([cutoff]))
    ((left, right),) = BACKEND.truncate([basis], [basis @ tile], np.full(49, cutoff))
    assert np.linalg.norm(left.T @ right - tile, 2) <= 1.5 * cutoff
    assert len(left) <= (values > cutoff / 2).sum()


@given(st.sampled_from([1, 2, 3, 4, 5, 7, 130, 258]), st.sampled_from([1, 4, 5]), st.booleans(), st.booleans())
def test_packed_triangles(size, count, inverse, transposed):
    rng = np.random.default_rng(size)
    lower, rows = np.tril(rng.random((size, size))) / size + np.eye(size), rng.random((count, size))
    operator = np.linalg.inv(lower) if inverse else lower
    found = BACKEND.triangular(BACKEND.pack(lower), rows, inverse=inverse, transposed=transposed)
    np.testing.assert_allclose(found, rows @ (operator if transposed else operator.T), atol=1e-13)


def test_blas_is_limited_from_any_thread_and_restored():
    def threads():
        return {library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"}

    def inside(_):
        with serial_blas():
            return threads()

    with threadpool_limits(2, user_api="blas"), ThreadPoolExecutor(3) as pool:
        assert list(pool.map(inside, range(9))) == [{1}] * 9
        assert threads() == {2}
