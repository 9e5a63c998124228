"""The default tolerance, through public names alone."""

import zipfile
from pathlib import Path

import dask
import dask.array as da
import numpy as np
import pytest
import scipy.linalg
from scipy.spatial.distance import cdist

import tlrdask as tlr
from tests.support import random_points

N, TILE = 600, 100
POINTS = random_points(N)
VALUES = np.sin(9 * POINTS[:, 0]) + np.cos(5 * POINTS[:, 1]) + 0.1 * np.random.default_rng(1).standard_normal(N)
CONSTRUCTORS = ("kernel", "own kernel", "function", "array", "dask")


def matern(x, y):
    r = np.sqrt(3) * cdist(x, y) / 0.2
    return (1 + r) * np.exp(-r)


def gaussian(x, y):
    return 1e3 * np.exp(-cdist(x, y, "sqeuclidean") / 200)


def build(constructor, built_in, own, nugget, points=POINTS):
    dense = own(points, points) + np.diag(np.broadcast_to(nugget, len(points)))
    if constructor.endswith("kernel"):
        return tlr.from_kernel(built_in if constructor == "kernel" else own, points, nugget, tile_size=TILE), dense
    if constructor == "function":
        return tlr.from_function(lambda i, j: dense[np.ix_(i, j)], len(points), points, tile_size=TILE), dense
    array = da.from_array(dense, chunks=200) if constructor == "dask" else dense
    return tlr.from_array(array, points, tile_size=TILE), dense


def errors(A, dense, **options):
    """Of the log-determinant, and the largest of the solution relative to its size."""
    F, reference = tlr.cholesky(A, **options).compute(), scipy.linalg.cho_factor(dense)
    solution = scipy.linalg.cho_solve(reference, VALUES[: len(dense)])
    gap = np.abs(F.solve(VALUES[: len(dense)]) - solution).max() / np.abs(solution).max()
    return abs(float(F.logdet()) - 2 * np.log(reference[0].diagonal()).sum()), gap


@pytest.mark.parametrize("constructor", CONSTRUCTORS)
@pytest.mark.parametrize(("huge", "count"), [(1e8, 1), (1e20, 1), (1e8, 400)])
def test_huge_nuggets_cost_no_accuracy(constructor, huge, count):
    nugget = np.where(np.arange(N) < count, huge, 0.01)
    logdet, solution = errors(*build(constructor, tlr.kernels.Matern(1.5, 0.2), matern, nugget))
    assert logdet < 1e-3 and solution < 1e-4


def test_a_huge_nugget_costs_no_accuracy_with_pivoting():
    nugget = np.where(np.arange(N) < 1, 1e30, 0.01)
    logdet, solution = errors(*build("kernel", tlr.kernels.Matern(1.5, 0.2), matern, nugget), pivot="frobenius")
    assert logdet < 1e-3 and solution < 1e-4


@pytest.mark.parametrize("constructor", CONSTRUCTORS)
def test_a_tiny_nugget_is_resolved(constructor):
    logdet, solution = errors(*build(constructor, tlr.kernels.Gaussian(10.0, 1e3), gaussian, 1e-6))
    assert logdet < 0.01 and solution < 0.01


@pytest.mark.parametrize("constructor", CONSTRUCTORS)
def test_close_points_without_a_nugget_are_resolved(constructor):
    points = POINTS.copy()
    points[-1] = points[0] + 2e-6
    logdet, solution = errors(*build(constructor, tlr.kernels.Matern(1.5, 0.2), matern, 0.0, points))
    assert logdet < 0.01 and solution < 0.01


def test_a_dask_array_that_is_hard_where_it_was_not_sampled_is_warned_of():
    points = np.linspace(0, 100, N)[:, None]
    points[150] = points[149] + 1e-5
    dense = matern(points, points)
    with pytest.warns(tlr.AccuracyWarning, match="harder to resolve.*Give tol="):
        tlr.from_array(da.from_array(dense, chunks=TILE), tile_size=TILE).compute()


@pytest.mark.parametrize("made", ["product", "rechunked", "persisted", "shuffled"])
def test_any_graph_of_chunks_will_do(made, scheduler):
    factors = da.from_array(POINTS[:120], chunks=(20, 1))
    array = factors @ factors.T + da.eye(120, chunks=20)
    if made != "product":
        method = "p2p" if made == "shuffled" and scheduler == "cluster" else "tasks"
        array = array.persist() if made == "persisted" else array.rechunk((7, 120)).rechunk(20, method=method)
    A, dense = dask.compute(tlr.from_array(array, tile_size=20), array)
    np.testing.assert_allclose(A @ np.eye(120), dense, atol=1e-7)


def test_rows_of_very_different_scale_are_resolved():
    scales = np.where(np.arange(N) < 3, 1e4, 1.0)
    dense = (matern(POINTS, POINTS) + 0.01 * np.eye(N)) * np.outer(scales, scales)
    logdet, solution = errors(tlr.from_array(dense, POINTS, tile_size=TILE), dense)
    assert logdet < 1e-3 and solution < 1e-3


def test_an_ordinary_matrix_gets_a_hundred_millionth_of_its_entries():
    A, _ = build("kernel", tlr.kernels.Matern(1.5, 0.2), matern, 0.01)
    assert A.compute().tol == pytest.approx(1.01e-8)


@pytest.mark.parametrize("white", ["sum", "product"])
def test_the_white_part_of_a_scikit_learn_kernel_is_kept(white):
    kernels = pytest.importorskip("sklearn.gaussian_process.kernels")
    noise = kernels.WhiteKernel(0.3) if white == "sum" else kernels.DotProduct() * kernels.WhiteKernel(0.3)
    kernel = kernels.RBF(0.2) + noise
    A = tlr.from_kernel(kernel, POINTS, 0.1, tile_size=TILE).compute()
    np.testing.assert_allclose(A @ np.eye(N), kernel(POINTS) + 0.1 * np.eye(N), atol=1e-6)


def test_a_checkpoint_with_a_looser_default_resumes_with_a_warning(tmp_path):
    """The sample has the first two of four columns, at 1e-8 times the largest entry. It is never written again."""
    zipfile.ZipFile(Path(__file__).parents[1] / "store" / "version_1" / "checkpoint_default_tol.zip").extractall(
        tmp_path
    )
    x = np.arange(32.0)
    dense = 1 / (1 + (x[:, None] - x) ** 2) + np.diag(np.where(x == 5, 1e3, 0.5))
    with pytest.warns(tlr.AccuracyWarning, match="begun with a default tol of 1e-05"):
        F = tlr.cholesky(tlr.from_array(dense, tile_size=8), checkpoint=tmp_path).compute()
    np.testing.assert_allclose(F.apply(np.eye(32)), dense, atol=1e-4)


@pytest.mark.parametrize("tol", [None, 1e-7])
def test_a_nugget_beyond_float64s_reach_is_refused(tol):
    points, b = np.random.default_rng(0).random((400, 2)), np.ones(400)
    kernel, is_missing = tlr.kernels.Exponential(0.3), np.arange(400) % 37 == 0
    with pytest.raises(ValueError, match="leave that point out"):
        tlr.from_kernel(kernel, points, np.where(is_missing, 1e190, 0.1), tol=tol, tile_size=64).compute()
    nugget = np.where(is_missing, 1e30, 0.1)
    x = tlr.cholesky(tlr.from_kernel(kernel, points, nugget, tol=tol, tile_size=64)).compute().solve(b)
    np.testing.assert_allclose(x, np.linalg.solve(kernel(points, points) + np.diag(nugget), b), atol=1e-5)
