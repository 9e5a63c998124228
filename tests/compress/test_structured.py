"""Sampled construction on grids, whose symmetries can hide a direction from the probes."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist

import tlrdask as tlr
from benchmarks.structured import draw_case, worst_tile
from tests.support import norm
from tlrdask.kernels import Gaussian

pytestmark = pytest.mark.filterwarnings("ignore::tlrdask.CompressionWarning")


def gaussian(points, length_scale):
    return np.exp(-0.5 * cdist(points, points, "sqeuclidean") / length_scale**2)


def test_a_gaussian_on_a_lattice():
    points = np.indices((18, 13, 10)).reshape(3, -1).T / 18
    A = tlr.from_kernel(Gaussian(0.2), points, tol=1e-6)
    assert norm(A.to_dask_array().compute() - gaussian(points, 0.2)) <= 3e-6


def test_the_log_determinant_on_a_cube_with_every_default():
    points = np.indices((16, 16, 16)).reshape(3, -1).T / 16
    # The matrix is a Kronecker product.
    line = np.linalg.eigvalsh(gaussian(np.arange(16)[:, None] / 16, 0.3))
    expected = np.log(np.kron(np.kron(line, line), line) + 0.1).sum()
    F = tlr.cholesky(tlr.from_kernel(Gaussian(0.3), points, nugget=0.1))
    assert F.logdet().compute() == pytest.approx(expected, abs=1e-4)


def test_a_border_between_two_lattices():
    points = np.indices((18, 13, 20)).reshape(3, -1).T / 18
    old, new = points[points[:, 2] < 0.55], points[points[:, 2] >= 0.55][::2]
    F = tlr.cholesky(tlr.from_kernel(Gaussian(0.2), old, nugget=1.0, tol=1e-7, tile_size=256)).compute()
    cross = np.exp(-0.5 * cdist(new, old, "sqeuclidean") / 0.2**2)
    expected = (F.whiten(cross.T) ** 2).sum(axis=0)
    np.testing.assert_allclose(F.border(Gaussian(0.2), old, new).squared_norms().compute(), expected, atol=1e-5)


# Without the check at the landmarks, the first seven are off by orders of magnitude.
@pytest.mark.parametrize("seed", [1, 4, 54, 167, 185, 291, 303, *range(5000, 5008)])
def test_a_part_of_the_sweep(seed):
    assert worst_tile(draw_case(seed)) <= 1
