"""Each primitive against NumPy, on ragged, empty, strided and mixed-type tables."""

import itertools
import pickle

import numpy as np
import pytest
import scipy.linalg
from hypothesis import example, given
from hypothesis import strategies as st

from tests.standin.places import place, running_on
from tlrdask.backends import get_backend
from tlrdask.backends.blocks import DTYPES, Blocks, copy, eliminate, multiply

SIDES = st.one_of(st.integers(0, 20), st.integers(0, 70))
SIZES, FLAGS = st.sampled_from([4, 8]), st.booleans()


@pytest.fixture(params=[place("cpu"), place("standin"), place("compiled"), place("gpu")])
def backend(request):
    with running_on(request, request.param) as device:
        yield get_backend(device)


class Scattered:
    """Random blocks with gaps between their rows, in one array whose other entries are NaN."""

    def __init__(self, backend, rng, rows, columns, itemsize, transposed=False, reverse=False):
        rows, columns = (np.array(x, np.int64) for x in ((columns, rows) if transposed else (rows, columns)))
        steps = columns + rng.integers(0, 4, len(rows))
        self._shapes, self._flags = (
            (np.cumsum(rows * steps) - rows * steps, rows, columns, steps),
            (transposed, reverse),
        )
        host = np.full((rows * steps).sum() + 1, np.nan, DTYPES[itemsize])
        for block in self._views(host):
            block[...] = rng.standard_normal(block.shape)
        self._backend, self._array, self._gaps = backend, backend.asarray(host), np.isnan(host)
        address = backend.address(self._array) + itemsize * self._shapes[0]
        blocks = Blocks(backend, itemsize, address, rows, columns, steps, self._array)
        blocks = blocks.upside_down() if reverse else blocks
        self.blocks = blocks.T if transposed else blocks

    def _views(self, host):
        transposed, reverse = self._flags
        views = [
            host[at : at + r * s].reshape(r, s)[:: -1 if reverse else 1, :c]
            for at, r, c, s in zip(*self._shapes, strict=True)
        ]
        return [view.T if transposed else view for view in views]

    def read(self):
        host = self._backend.to_host(self._array)
        assert np.isnan(host[self._gaps]).all()
        return [view.astype(np.float64) for view in self._views(host)]


def check_products(backend, shapes, sizes, flags, add, reverse=False):
    rng, (rows, columns, depths) = np.random.default_rng(0), zip(*shapes, strict=True)
    out = Scattered(backend, rng, rows, columns, sizes[0], flags[0])
    left = Scattered(backend, rng, rows, depths, sizes[1], flags[1], reverse)
    right = Scattered(backend, rng, depths, columns, sizes[2], flags[2], reverse)
    before = out.read()
    multiply(out.blocks, left.blocks, right.blocks, -0.5, add=add)
    for found, old, a, b in zip(out.read(), before, left.read(), right.read(), strict=True):
        bound = 8 * np.finfo(DTYPES[sizes[0]]).eps * (np.abs(a) @ np.abs(b) + np.abs(old))
        assert (np.abs(found - (old * add - 0.5 * a @ b)) <= bound).all()


@given(st.lists(st.tuples(SIDES, SIDES, SIDES), min_size=1, max_size=4), st.tuples(SIZES, SIZES, SIZES), FLAGS, FLAGS)
def test_ragged_products(backend, shapes, sizes, add, reverse):
    for flags in itertools.product([False, True], repeat=3):
        check_products(backend, shapes, sizes, flags, add, reverse)


@pytest.mark.parametrize("sizes", [(8, 8, 8), (4, 4, 4), (8, 4, 8), (4, 8, 8), (8, 8, 4)])
def test_products_that_are_cut_into_pieces(backend, sizes):
    for *flags, add in itertools.product([False, True], repeat=3):
        shapes = [(7, 2100, 30), (5, 40, 2100), (135, 130, 9), (3, 300, 270)]
        check_products(backend, shapes, sizes, (False, *flags), add)


@pytest.mark.parametrize("shape", [(60, 64, 700), (9, 50, 1000), (64, 3, 257), (2, 2, 5000)])
def test_a_lone_deep_product(backend, shape):
    """A GPU cuts its depth into ranges."""
    for itemsize, transposed, add in itertools.product([4, 8], [False, True], [False, True]):
        check_products(backend, [shape, (3, 3, 0)], (itemsize, 4, 8), (False, transposed, transposed), add)


@pytest.mark.parametrize("count", [70, 71, 99, 100, 300])
def test_long_tables(backend, count):
    rng = np.random.default_rng(count)
    check_products(backend, rng.integers(1, 6, (count, 3)).tolist(), (8, 4, 8), (False, True, False), add=True)
    stack = rng.standard_normal((count, 2, 3))
    rows = Blocks.of(backend.asarray(stack)).top(np.full(count, 2))
    np.testing.assert_array_equal(backend.to_host(rows.stacked()), stack.reshape(-1, 3))
    pivots = backend.to_host(eliminate(rows, 0.0).pivots)
    np.testing.assert_allclose(pivots.prod(axis=1), np.linalg.det(stack @ stack.mT))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_one_large_product_without_gaps(backend, dtype):
    rng = np.random.default_rng(0)
    a, b = rng.standard_normal((128, 130), dtype), rng.standard_normal((130, 129), dtype)
    for *flags, scale in itertools.product([False, True], [False, True], [1.0, -2.0]):
        left, right = (
            Blocks.of(backend.asarray(x.T.copy())).T if flag else Blocks.of(backend.asarray(x))
            for x, flag in zip((a, b), flags, strict=True)
        )
        out = backend.empty((128, 129), dtype)
        multiply(Blocks.of(out), left, right, scale)
        np.testing.assert_allclose(backend.to_host(out), scale * a @ b, atol=2000 * np.finfo(dtype).eps)


@given(st.lists(st.tuples(SIDES, SIDES), min_size=1, max_size=4), SIZES, SIZES, FLAGS, FLAGS)
def test_ragged_copies(backend, shapes, size, source_size, add, reverse):
    for flags in itertools.product([False, True], repeat=2):
        rng, (rows, columns) = np.random.default_rng(0), zip(*shapes, strict=True)
        out = Scattered(backend, rng, rows, columns, size, flags[0])
        source = Scattered(backend, rng, rows, columns, source_size, flags[1], reverse)
        before = out.read()
        copy(out.blocks, source.blocks, 2.0, add=add)
        for found, old, new in zip(out.read(), before, source.read(), strict=True):
            np.testing.assert_allclose(found, old * add + 2 * new, rtol=0, atol=10 * np.finfo(DTYPES[size]).eps)


def test_float32_copies_have_no_denormals(backend):
    stack = backend.asarray(np.array([[1.0, 1e-40, -1e-25, 1e-6]]))
    narrow = backend.to_host(Blocks.of(stack[None]).stacked(4))
    np.testing.assert_allclose(narrow, [[1.0, 0, 0, 1e-6]], rtol=1e-6)


@given(st.lists(st.tuples(SIDES, st.integers(0, 30)), min_size=1, max_size=4))
@example([(300, 30), (2, 1)])
def test_elimination_finds_the_rank_and_an_orthonormal_basis(backend, shapes):
    rng, counts = np.random.default_rng(0), np.array([count for count, _ in shapes])
    stacks = [rng.standard_normal((count, rank)) @ rng.standard_normal((rank, 80)) for count, rank in shapes]
    rows = Blocks.of(backend.asarray(np.concatenate(stacks))).row_range(np.cumsum(counts) - counts, counts)
    found = eliminate(rows, 1e-20, 1e-11)
    for t, (stack, pivots) in enumerate(zip(stacks, backend.to_host(found.pivots), strict=True)):
        rank = min(shapes[t])
        assert (pivots > 0).sum() == rank
        if rank:
            factor, transform = (backend.to_host(x[np.array([t])].stacked()) for x in found[:2])
            assert not factor[rank:].any() and not transform[rank:].any()
            basis = transform[:rank] @ stack
            np.testing.assert_allclose(basis @ basis.T, np.eye(rank), atol=1e-6)
            np.testing.assert_allclose(factor[:rank].T @ basis, stack, atol=1e-6)
            triangle, order = scipy.linalg.qr(stack.T, mode="r", pivoting=True)
            np.testing.assert_allclose(pivots[order[:rank]], triangle.diagonal()[:rank] ** 2, rtol=1e-6)


@pytest.mark.parametrize(("size", "rank"), [(33, 33), (97, 65), (260, 100), (1001, 67)])
def test_elimination_over_several_panels(backend, size, rank):
    """A GPU's panel has up to 32 rows, in shared memory unless the matrix has over 1000."""
    stack = np.random.default_rng(size).standard_normal((size, rank + 5)) * 0.97 ** np.arange(rank + 5)
    rows = Blocks.of(backend.asarray(stack[None])).top(np.array([size]))
    found = eliminate(rows, 0.0, most=rank)
    factor, transform = (backend.to_host(x.stacked()) for x in found[:2])
    triangle, order = scipy.linalg.qr(stack.T, mode="r", pivoting=True)
    expected = np.zeros((size, size))
    expected[:rank, order] = triangle[:rank] * np.sign(triangle.diagonal()[:rank, None])
    np.testing.assert_allclose(factor, expected, atol=1e-10)
    np.testing.assert_allclose(backend.to_host(found.pivots)[0, order[:rank]], triangle.diagonal()[:rank] ** 2)
    np.testing.assert_allclose(transform[:rank] @ factor[:rank].T, np.eye(rank), atol=1e-10)
    assert not transform[rank:].any() and not transform[:, order[rank:]].any()


def test_elimination_stops_at_its_floor_and_its_limit_and_marks_overflow(backend):
    stack = np.array([np.diag([1.0, 3, 2])] * 3)
    stack[2, 1, 1] = np.inf
    rows = Blocks.of(backend.asarray(stack)).top(np.full(3, 3))
    pivots = backend.to_host(eliminate(rows, np.array([1.0, 0, 0]), most=np.array([3, 1, 3])).pivots)
    np.testing.assert_array_equal(pivots[:2], [[0, 9, 4], [0, 9, 0]])
    assert np.isnan(pivots[2, 0])


@given(st.integers(1, 70), st.sampled_from([0, 1, 2, 3, 9, 70]))
@example(260, 9)
def test_diagonal_tiles(backend, size, count):
    rng = np.random.default_rng(size)
    root, rows = rng.standard_normal((size, size)), rng.standard_normal((count, size))
    matrix = root @ root.T + size * np.eye(size)
    lower, on_device = np.linalg.cholesky(matrix), backend.asarray(rows)
    packed, diagonal = backend.cholesky(backend.asarray(np.tril(matrix)))
    np.testing.assert_allclose(diagonal, lower.diagonal())
    np.testing.assert_allclose(backend.to_host(backend.unpack(packed, size)), lower, atol=1e-13)
    assert (
        backend.cholesky(backend.asarray(-matrix)) is None
        and backend.cholesky(backend.asarray(matrix * np.nan)) is None
    )
    for inverse, transposed in itertools.product([False, True], repeat=2):
        operator = np.linalg.inv(lower) if inverse else lower
        expected = rows @ (operator if transposed else operator.T)
        for dtype in [np.float64, np.float32][: 1 + inverse]:
            found = backend.triangular(packed, on_device.astype(dtype), inverse=inverse, transposed=transposed)
            assert found.dtype == dtype
            np.testing.assert_allclose(backend.to_host(found), expected, atol=500 * np.finfo(dtype).eps)
    found = backend.symmetric(backend.pack(backend.asarray(matrix)), on_device)
    np.testing.assert_allclose(backend.to_host(found), rows @ matrix, atol=1e-11)
    for dtype in (np.float64, np.float32):
        np.testing.assert_allclose(backend.squared_norms(on_device.astype(dtype)), (rows**2).sum(axis=1), rtol=1e-6)


@given(size=st.integers(1, 200), dtype=st.sampled_from([np.float32, np.float64]), where=st.floats(0, 1))
@example(size=1030, dtype=np.float32, where=0.99)
def test_cholesky_reads_the_lower_triangle_alone_and_misses_no_bad_row(size, dtype, where):
    backend, root = get_backend("cpu"), np.random.default_rng(size).standard_normal((size, size))
    matrix = np.where(np.tri(size, dtype=bool), root @ root.T / size + 0.1 * np.eye(size), np.nan).astype(dtype)
    lower, row = np.linalg.cholesky(matrix.astype(np.float64)), int(where * (size - 1))
    found = backend.unpack(backend.cholesky(matrix.copy())[0], size)
    np.testing.assert_allclose(found, lower, atol=50 * np.finfo(dtype).eps)
    for column, entry in [(row, matrix[row, row] - 1.01 * lower[row, row] ** 2), (row // 2, np.nan)]:
        spoilt = matrix.copy()
        spoilt[row, column] = entry
        assert backend.cholesky(spoilt) is None


def test_blocks_survive_pickling_and_replacement(backend):
    rng = np.random.default_rng(0)
    first, second = Scattered(backend, rng, [2, 0, 3], [5] * 3, 8), Scattered(backend, rng, [4], [5], 8)
    expected = np.concatenate([first.read()[0], second.read()[0], first.read()[2]])
    merged = pickle.loads(pickle.dumps(first.blocks.replaced(np.array([1]), second.blocks)))
    np.testing.assert_array_equal(backend.to_host(merged.stacked()), expected)
    np.testing.assert_array_equal(backend.to_host(merged.each_row()[np.array([8, 1])].stacked()), expected[[8, 1]])
