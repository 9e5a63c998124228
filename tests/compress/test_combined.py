"""Matrices of combined kernels and of users' radial functions, against entries that the package did not compute."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist
from scipy.special import xlogy

import tlrdask as tlr
from benchmarks.structured import draw_case, worst_tile
from tests.standin.places import place, running_on
from tests.support import norm, random_points
from tlrdask.compress.expansion import expand
from tlrdask.kernels import Exponential, Gaussian, Periodic, Radial, Rotated

pytestmark = pytest.mark.filterwarnings("ignore::tlrdask.CompressionWarning")


@pytest.mark.parametrize("where", [place("cpu"), place("standin"), place("compiled"), place("gpu")])
def test_a_sum_of_products_on_a_grid(request, where):
    points = np.indices((5, 4, 14)).reshape(3, -1).T * [0.2, 0.2, 1.0]
    space = Rotated(Exponential((0.5, 0.2)), 90).on([0, 1])
    kernel = space * (Gaussian(9.0) + 2 * Periodic(1.5, 7.0)).on(2) + Radial(lambda r: 1 - r, 5.0).on(2) * space
    lags = cdist(points[:, 2:], points[:, 2:])
    in_time = np.exp(-((lags / 9) ** 2) / 2) + 2 * np.exp(-2 * (np.sin(np.pi * lags / 7) / 1.5) ** 2) + 1 - lags / 5
    scaled = points[:, :2] / [0.2, 0.5]
    with running_on(request, where) as device:
        dense = tlr.from_kernel(kernel, points, tol=1e-8, tile_size=128, device=device).to_dask_array().compute()
    assert norm(dense - np.exp(-cdist(scaled, scaled)) * in_time) <= 3e-8


@pytest.mark.parametrize(
    ("function", "has_table"),
    [
        pytest.param(lambda r: xlogy(r**2, r), True, id="growing"),
        pytest.param(lambda r: np.where(r > 0, 0.01 / r, 5.0), True, id="singular"),
        pytest.param(lambda r: np.maximum(1 - r, 0), True, id="compact"),
        pytest.param(lambda r: np.exp(-((3 * r) ** 2)) + np.maximum(r - 4, 0), True, id="back from zero"),
        pytest.param(lambda r: np.exp(-np.abs(r - 1.7)), False, id="kink"),
        pytest.param(lambda r: 1.0 * (r <= 2), False, id="step"),
    ],
)
def test_a_radial_function_on_a_grid(function, has_table):
    points = np.indices((64, 12)).reshape(2, -1).T.astype(float)
    kernel = Radial(function, 8.0, 2.0)
    with np.errstate(divide="ignore"):
        expected = 2 * function(cdist(points, points) / 8)
    assert (expand(kernel, points).tabulated() is not None) == has_table
    assert norm(tlr.from_kernel(kernel, points, tol=1e-7, tile_size=128).to_dask_array().compute() - expected) <= 3e-7


def test_the_border_of_a_product():
    points, new = random_points(400, 3), random_points(150, 3, seed=1)
    kernel = Radial(lambda r: 1 / (1 + r**2)).on([0, 1]) * Periodic(2.0, 0.3).on(2)
    F = tlr.cholesky(tlr.from_kernel(kernel, points, 0.1, tol=1e-8, tile_size=128))
    cross = kernel(points, new)
    expected = (cross * np.linalg.solve(kernel(points, points) + 0.1 * np.eye(400), cross)).sum(axis=0)
    np.testing.assert_allclose(F.border(kernel, points, new).squared_norms().compute(), expected, atol=1e-6)


@pytest.mark.parametrize("seed", [1, 2])
def test_a_part_of_the_sweep(seed):
    assert worst_tile(draw_case(seed, combined=True)) <= 1
