"""The CUDA back end's primitives against dense NumPy, and CuPy arrays at the public interface."""

import sys

import dask.array as da
import numpy as np
import pytest
import scipy.linalg

import tlrdask as tlr
from tests.standin.places import place, running_on
from tests.support import exponential, norm, random_points
from tlrdask.backends import get_backend, on_device
from tlrdask.backends.process import serial_blas

pytestmark = pytest.mark.filterwarnings("ignore::tlrdask.CompressionWarning")


@pytest.fixture(params=[place("standin-threads"), place("gpu-threads")])
def cuda(request):
    with running_on(request, request.param) as device, serial_blas():
        yield get_backend(device)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def runs(rows, counts):
    return np.split(rows, np.cumsum(counts)[:-1])


def orthonormal(rng, count, m):
    return np.linalg.qr(rng.standard_normal((m, m)))[0][:count]


def graded(rng, sizes, m):
    """A square set of combinations of vectors of length m, with these singular values."""
    return orthonormal(rng, len(sizes), len(sizes)) * sizes @ orthonormal(rng, len(sizes), m)


RAGGED = np.array([0, 150, 1, 2, 0, 3, 17, 40, 1, 1, 5, 0])


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("right_counts", [np.roll(RAGGED, 1), RAGGED, 3 * (RAGGED == 0)])
def test_cores(cuda, rng, dtype, right_counts):
    left, right = (rng.standard_normal((counts.sum(), 9)).astype(dtype) for counts in (RAGGED, right_counts))
    dense = scipy.linalg.block_diag(
        *(a @ b.T for a, b in zip(runs(left, RAGGED), runs(right, right_counts), strict=True))
    )
    cores = cuda.cores(cuda.asarray(left), RAGGED, cuda.asarray(right), right_counts)
    for add, matrix in ((cores.add_product, dense), (cores.add_transposed_product, dense.T)):
        x, expected = rng.standard_normal((matrix.shape[1], 8)), np.ones((len(matrix), 6))
        out = cuda.asarray(expected)
        add(out[:, 1:5], cuda.asarray(x)[:, 2:6])
        expected[:, 1:5] += matrix @ x[:, 2:6]
        np.testing.assert_allclose(cuda.to_host(out), expected, atol=2000 * np.finfo(dtype).eps)


@pytest.mark.parametrize("counts", [RAGGED, np.array([7]), np.array([0, 0])])
def test_pair_and_spread(cuda, rng, counts):
    terms, tiles = rng.standard_normal((counts.sum(), 9), np.float32), rng.permutation(15)[: len(counts)]
    vectors, weights = rng.standard_normal((15, 3, 9)), rng.standard_normal((len(terms), 3))
    paired = cuda.pair(cuda.asarray(terms), counts, tiles, out := cuda.asarray(vectors))
    expected = np.einsum("tm,tkm->tk", terms, vectors[np.repeat(tiles, counts)])
    np.testing.assert_allclose(cuda.to_host(paired), expected, atol=1e-12)
    cuda.spread(cuda.asarray(terms), counts, tiles, cuda.asarray(weights), out)
    np.add.at(vectors, np.repeat(tiles, counts), weights[:, :, None] * terms[:, None, :])
    np.testing.assert_allclose(cuda.to_host(out), vectors, atol=1e-12)


@pytest.mark.parametrize("cutoff", [3e-3, 3e-7, 3e-11, 3e-14])
def test_extend_finds_the_rank_across_the_whole_range_of_float64(cuda, rng, cutoff):
    spectra = [np.logspace(0, -16, 17), np.logspace(0, -20, 101), np.zeros(5), np.repeat([1.0, 1e-6, 1e-12, 0], 4)]
    samples = [graded(rng, sizes, 120) for sizes in spectra]
    bases, spares = cuda.extend(
        [cuda.xp.empty((0, 120))] * 4, [cuda.asarray(tile) for tile in samples], np.full(4, cutoff)
    )
    for basis, spare, tile, sizes in zip(map(cuda.to_host, bases), spares, samples, spectra, strict=True):
        assert len(basis) == (sizes > cutoff).sum() == len(tile) - spare
        np.testing.assert_allclose(basis @ basis.T, np.eye(len(basis)), atol=1e-13)
        assert np.linalg.norm(tile - tile @ basis.T @ basis, 2) <= cutoff + 2e-15


@pytest.mark.parametrize("known", [0, 7, 20])
def test_extend_keeps_the_basis_and_stops_at_the_whole_space(cuda, rng, known):
    basis, samples = orthonormal(rng, known, 20), 1e8 * rng.standard_normal((30, 20))
    (grown,), (spare,) = cuda.extend([cuda.asarray(basis)], [cuda.asarray(samples)], np.array([1e-300]))
    grown = cuda.to_host(grown)
    assert spare == 10 + known
    np.testing.assert_array_equal(grown[:known], basis)
    np.testing.assert_allclose(grown @ grown.T, np.eye(20), atol=1e-13)


@pytest.mark.parametrize("cutoff", [3e-3, 3e-7, 3e-11, 3e-14])
def test_truncate_agrees_with_the_svd(cuda, rng, cutoff):
    spectra = [np.logspace(0, -16, 17), np.logspace(0, -20, 101), np.zeros(5), np.ones(3), np.ones(0)]
    tiles = [(orthonormal(rng, len(sizes), 120), graded(rng, sizes, 120)) for sizes in spectra]
    bases, projections = ([cuda.asarray(tile[side]) for tile in tiles] for side in (0, 1))
    for (u, v), (basis, projection), sizes in zip(
        cuda.truncate(bases, projections, np.full(121, cutoff)), tiles, spectra, strict=True
    ):
        u, v = cuda.to_host(u), cuda.to_host(v)
        assert len(u) == len(v) == (sizes > cutoff).sum()
        np.testing.assert_allclose(np.linalg.norm(u, axis=1), 1, atol=1e-3)
        assert np.linalg.norm(u.T @ v - basis.T @ projection, 2) <= cutoff + 5e-15


def test_overflow_is_an_error(cuda):
    huge, basis = cuda.asarray(np.full((2, 4), 1e200)), cuda.asarray(np.eye(2, 4))
    with pytest.raises(np.linalg.LinAlgError, match="overflow"):
        cuda.extend([basis[:0]], [huge], np.ones(1))
    with pytest.raises(np.linalg.LinAlgError, match="overflow"):
        cuda.truncate([basis], [huge], np.ones(5))


def test_cholesky_reads_the_lower_triangle_and_detects_failure(cuda):
    matrix = exponential(random_points(30))
    factor = cuda.cholesky(cuda.asarray(np.tril(matrix) + np.triu(np.full((30, 30), 9.0), 1)))
    np.testing.assert_allclose(np.tril(cuda.to_host(factor)), np.linalg.cholesky(matrix), atol=1e-12)
    for entry in (-1.0, np.nan):
        matrix[20, 20] = entry
        assert cuda.cholesky(cuda.asarray(matrix)) is None


def test_triangles(cuda, rng):
    matrix, rows = exponential(random_points(12)), rng.standard_normal((5, 12))
    packed, lower = cuda.pack(cuda.asarray(matrix)), np.tril(matrix)
    np.testing.assert_array_equal(cuda.to_host(packed), matrix[np.tril_indices(12)])
    np.testing.assert_array_equal(cuda.to_host(cuda.unpack(packed, 12)), lower)
    x = cuda.asarray(rows)
    np.testing.assert_allclose(cuda.to_host(cuda.symmetric(packed, x)), rows @ matrix, atol=1e-12)
    for inverse, transposed in np.ndindex(2, 2):
        operator = np.linalg.inv(lower) if inverse else lower
        found = cuda.triangular(packed, x, inverse=inverse, transposed=transposed)
        np.testing.assert_allclose(cuda.to_host(found), rows @ (operator if transposed else operator.T), atol=1e-12)
    np.testing.assert_array_equal(cuda.to_host(x), rows)


@pytest.mark.parametrize("source", ["points", "array", "dask"])
def test_device_input_implies_the_device_and_gets_device_results(cuda, source):
    points, options = random_points(100), {"tol": 1e-9, "tile_size": 40}
    dense, b = exponential(points), np.ones(100)
    A = {
        "points": lambda: tlr.from_kernel(tlr.kernels.Exponential(0.2), cuda.asarray(points), **options),
        "array": lambda: tlr.from_array(cuda.asarray(dense), points, **options),
        "dask": lambda: tlr.from_array(da.from_array(cuda.asarray(dense), 40, asarray=False, name=False), **options),
    }[source]()
    F = tlr.cholesky(A).persist()
    assert A.device == F.device == "cuda" and type(F.solve(b).compute()) is np.ndarray
    for x in (F.solve(cuda.asarray(b)).compute(), F.compute().solve(cuda.asarray(b))):
        assert on_device(x)
        np.testing.assert_allclose(dense @ cuda.to_host(x), b, atol=1e-7)


def test_cg_takes_a_device_matrix(cuda):
    dense = exponential(random_points(30)) + np.eye(30)
    x = tlr.cg(cuda.asarray(dense), cuda.asarray(np.ones(30))).x
    assert on_device(x)
    np.testing.assert_allclose(dense @ cuda.to_host(x), 1, atol=1e-7)


def test_a_computed_factor_needs_no_cupy(cuda, monkeypatch):
    points = random_points(100)
    A = tlr.from_kernel(tlr.kernels.Exponential(0.2), points, tol=1e-8, tile_size=40, device="cuda")
    F = tlr.ldl(A).compute()
    with monkeypatch.context() as patch:
        patch.setitem(sys.modules, "cupy", None)
        assert norm(F.apply(np.eye(100)) - exponential(points)) <= 1e-7
