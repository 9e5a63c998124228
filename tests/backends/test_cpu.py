from concurrent.futures import ThreadPoolExecutor

import numpy as np
import scipy.linalg
from hypothesis import given, settings
from hypothesis import strategies as st
from threadpoolctl import threadpool_info, threadpool_limits

from tlrdask.backends.cpu import BACKEND
from tlrdask.backends.process import serial_blas

RANKS = st.sampled_from([0, 1, 2, 3, 4, 5, 6, 7, 13, 90])
SINGLE, DOUBLE = np.float32, np.float64


def whole_numbers(rng, shape, dtype):
    return rng.integers(-3, 4, shape).astype(dtype)


@given(
    st.lists(st.tuples(RANKS, RANKS), min_size=1, max_size=5),
    st.sampled_from([(DOUBLE,) * 3, (SINGLE,) * 3, (SINGLE, DOUBLE, SINGLE), (SINGLE, SINGLE, DOUBLE)]),
    st.integers(1, 21),
    st.integers(1, 37),
    st.booleans(),
)
@settings(max_examples=300)
def test_cores_are_the_block_diagonal_product(shapes, dtypes, length, width, transposed):
    rng, (rows, columns) = np.random.default_rng(0), np.array(shapes).T.copy()
    left, right = (whole_numbers(rng, (counts.sum(), length), dtypes[0]) for counts in (rows, columns))
    blocks = zip(np.split(left, rows.cumsum()[:-1]), np.split(right, columns.cumsum()[:-1]), strict=True)
    dense, cores = scipy.linalg.block_diag(*(a @ b.T for a, b in blocks)), BACKEND.cores(left, rows, right, columns)
    dense, add = (dense.T, cores.add_transposed_product) if transposed else (dense, cores.add_product)
    x, out = (
        whole_numbers(rng, (count, 41), dtype) for count, dtype in zip(dense.shape[::-1], dtypes[1:], strict=True)
    )
    expected, inside = out.copy(), slice(2, 2 + width)
    expected[:, inside] += dense @ x[:, inside]
    x[:, :2] = x[:, inside.stop :] = np.nan
    add(out[:, inside], x[:, inside])
    np.testing.assert_array_equal(out, expected)


@given(RANKS, RANKS, st.integers(1, 21), st.sampled_from([SINGLE, DOUBLE]), st.sampled_from([SINGLE, DOUBLE]))
def test_inner_products_are_in_the_precision_of_the_left(rows, columns, length, left_dtype, right_dtype):
    rng = np.random.default_rng(0)
    left, right = whole_numbers(rng, (rows, length), left_dtype), whole_numbers(rng, (columns, length), right_dtype)
    np.testing.assert_array_equal(BACKEND.inner(left, right), (left @ right.T).astype(left_dtype), strict=True)


@given(st.lists(RANKS, min_size=1, max_size=4), st.sampled_from([1, 3, 5]), st.sampled_from([SINGLE, DOUBLE]))
def test_terms_pair_with_and_spread_over_their_own_tiles(counts, width, dtype):
    rng, counts = np.random.default_rng(0), np.array(counts)
    tiles, terms = rng.permutation(5)[: len(counts)], whole_numbers(rng, (counts.sum(), 11), dtype)
    vectors, owners = whole_numbers(rng, (5, width, 11), DOUBLE), np.repeat(tiles, counts)
    weights = BACKEND.pair(terms, counts, tiles, vectors)
    np.testing.assert_array_equal(weights, np.einsum("tm,tkm->tk", terms, vectors[owners]))
    expected = vectors.copy()
    np.add.at(expected, owners, weights[:, :, None] * terms[:, None])
    BACKEND.spread(terms, counts, tiles, weights, vectors)
    np.testing.assert_array_equal(vectors, expected)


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
