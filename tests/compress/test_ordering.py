import shutil

import dask
import dask.array as da
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import tlrdask as tlr
from tests.support import exponential, factor_error, norm, random_points
from tlrdask.compress.ordering import choose_ordering, coarse_first_order, kd_order
from tlrdask.kernels import Exponential, Gaussian, Matern


@given(st.integers(1, 300), st.integers(1, 4), st.integers(5, 70))
def test_tiles_are_disjoint_boxes(n, dimension, tile_size):
    points = random_points(n, dimension, seed=n)
    order = kd_order(points, tile_size)
    assert sorted(order) == list(range(n))
    tiles = np.split(points[order], range(tile_size, n, tile_size))
    for count, first in enumerate(tiles):
        for second in tiles[count + 1 :]:
            assert (first.max(axis=0) <= second.min(axis=0)).any()


@given(st.integers(1, 3000), st.integers(1, 3), st.integers(5, 70))
def test_coarse_points_first_is_a_permutation(n, dimension, tile_size):
    assert sorted(coarse_first_order(random_points(n, dimension, seed=n).round(1), tile_size)) == list(range(n))


def test_the_coarse_tile_covers_the_points_evenly():
    points = tlr.problems.grid(128, 128)
    coarse = points[coarse_first_order(points, 256)[:256]]
    assert (np.histogram2d(*coarse.T, bins=8, range=[(0, 1), (0, 1)])[0] == 4).all()


def test_only_rough_kernels_on_large_planar_sets_get_coarse_points_first():
    large = np.empty((200_000, 2))
    assert {choose_ordering(large, kernel) for kernel in (Exponential(), Matern(2.5) + Matern(1.5))} == {"coarse"}
    assert {choose_ordering(large, kernel) for kernel in (Gaussian(), Matern(2.5), np.dot, None)} == {"kd"}
    assert {choose_ordering(points, Exponential()) for points in (large[1:], np.empty((200_000, 3)))} == {"kd"}


@pytest.mark.filterwarnings("ignore::tlrdask.CompressionWarning")
def test_coarse_points_first_agree_with_lapack():
    points, new = random_points(2000), random_points(300, seed=1)
    dense, kernel = exponential(points) + 0.01 * np.eye(2000), Exponential(0.2)
    with dask.config.set({"tlrdask.ordering": "coarse"}):
        F = tlr.cholesky(tlr.from_kernel(kernel, points, 0.01, tol=1e-7, tile_size=200)).compute()
    np.testing.assert_array_equal(F.permutation, coarse_first_order(points, 200))
    assert factor_error(F, dense) <= 1e-6
    inverse, cross = np.linalg.inv(dense), kernel(new, points)
    np.testing.assert_allclose(F.inverse().compute().diagonal(), inverse.diagonal(), rtol=1e-4)
    explained = np.asarray(F.border(kernel, points, new).squared_norms())
    np.testing.assert_allclose(explained, ((cross @ inverse) * cross).sum(axis=1), atol=1e-5)


@pytest.mark.filterwarnings("ignore::tlrdask.CompressionWarning")
@pytest.mark.parametrize(("begun", "resumed"), [("kd", "coarse"), ("coarse", "auto")])
def test_a_checkpoint_keeps_its_order(tmp_path, begun, resumed):
    def factor(ordering, points):
        with dask.config.set({"tlrdask.ordering": ordering}):
            A = tlr.from_kernel(Exponential(0.2), points, tol=1e-6, tile_size=100)
            return tlr.cholesky(A, checkpoint=tmp_path).compute()

    points = random_points(600)
    first = factor(begun, points)
    shutil.rmtree(tmp_path / "columns-3")
    again = factor(resumed, points)
    np.testing.assert_array_equal(again.permutation, first.permutation)
    assert factor_error(again, exponential(points)) <= 1e-5
    with pytest.raises(tlr.StoreError, match="points differ"):
        factor(resumed, random_points(600, seed=1))


@pytest.mark.parametrize(
    "make",
    [
        lambda unit: Exponential((0.5, 0.5, unit)),
        lambda unit: Exponential(0.5).on([0, 1]) * Gaussian(unit).on([2]),
        lambda unit: lambda x, y: Exponential((0.5, 0.5, unit))(x, y),
    ],
    ids=["scales", "product", "user's"],
)
def test_the_unit_of_time_does_not_change_the_order(make):
    points = np.indices((12, 12, 12)).reshape(3, -1).T / 12
    first, second = (tlr.from_kernel(make(unit), points * [1, 1, unit], tile_size=54) for unit in (1e-3, 86400.0))
    np.testing.assert_array_equal(first.permutation, second.permutation)
    assert (np.ptp(points[first.permutation[:54]], axis=0) <= 0.5).all()


@pytest.mark.filterwarnings("ignore::tlrdask.CompressionWarning")
def test_matrices_in_different_scales_are_added_and_traced():
    points = random_points(300)
    kernels = Exponential((0.05, 1.0)), Exponential((1.0, 0.05))
    first, second = (kernel(points, points) for kernel in kernels)
    A, B = (tlr.from_kernel(kernel, points, tol=1e-9, tile_size=64).compute() for kernel in kernels)
    C = tlr.from_array(exponential(points), points, tol=1e-9, tile_size=64)
    assert not np.array_equal(A.permutation, B.permutation)
    total = 2 * A.add_diagonal(1.0) - B + C
    assert norm(total.to_dask_array().compute() - (2 * first + 2 * np.eye(300) - second + exponential(points))) < 1e-8
    with pytest.raises(ValueError, match="give entries="):
        tlr.true_error(2 * A)
    Z, inverse = tlr.cholesky(A.add_diagonal(1.0)).inverse().compute(), np.linalg.inv(first + np.eye(300))
    assert tlr.trace(Z, B) == pytest.approx((inverse * second).sum())
    with pytest.warns(da.PerformanceWarning, match="compressed again"):
        assert float(tlr.trace(C, Z)) == pytest.approx((inverse * exponential(points)).sum())


@pytest.mark.filterwarnings("ignore::tlrdask.CompressionWarning")
def test_a_checkpoint_that_ignored_the_scales_is_resumed_in_its_order(tmp_path):
    def factor():
        A = tlr.from_kernel(Exponential((0.05, 1.0)), random_points(300), tol=1e-6, tile_size=50)
        return tlr.cholesky((2 * A).add_diagonal(0.1), checkpoint=tmp_path).compute()

    with dask.config.set({"tlrdask.ordering": "kd"}):
        first = factor()
    shutil.rmtree(tmp_path / "columns-3")
    again = factor()
    np.testing.assert_array_equal(again.permutation, kd_order(random_points(300), 50))
    assert again.logdet() == pytest.approx(first.logdet())
