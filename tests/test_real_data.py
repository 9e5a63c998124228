"""Public data sets, against dense LAPACK. CONTRIBUTING.md says how to get them.

``python -m tests.test_real_data argo2016.csv.gz`` recomputes `ARGO_BY_LAPACK`, in 9 GB and some minutes.
"""

import sys

import dask
import numpy as np
import pytest
import scipy.linalg
from scipy.spatial.distance import cdist

import tlrdask as tlr

# Plausible for the temperatures at 100 m, in °C and Earth radii, but not fitted. Locations repeat, so a nugget is due.
LENGTH_SCALE, VARIANCE, NUGGET, MEAN = 0.3, 25, 0.5, 16
# log det A and yᵀ A⁻¹ y.
ARGO_BY_LAPACK = 10338.4832, 40339.8401


def argo(path):
    table = np.genfromtxt(path, delimiter=",", names=True)
    lon, lat = np.radians(table["lon"]), np.radians(table["lat"])
    return np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]), table["temp100"] - MEAN


def by_lapack(points, y):
    A = cdist(points, points)
    for row in A:
        row[:] = VARIANCE * np.exp(-row / LENGTH_SCALE)
    A.flat[:: len(A) + 1] += NUGGET
    lower, _ = scipy.linalg.cho_factor(A.T, lower=True, overwrite_a=True, check_finite=False)
    return 2 * np.log(lower.diagonal()).sum(), y @ scipy.linalg.cho_solve((lower, True), y, check_finite=False)


def test_argo_floats_match_dense_lapack(data):
    points, y = argo(data("argo2016.csv.gz"))
    kernel = tlr.kernels.Exponential(LENGTH_SCALE, VARIANCE)
    F = tlr.cholesky(tlr.from_kernel(kernel, points, nugget=NUGGET, tol=1e-6))
    logdet, x = dask.compute(F.logdet(), F.solve(y))
    assert (logdet, y @ x) == pytest.approx(ARGO_BY_LAPACK, abs=0.01)


def test_radial_basis_interpolation_on_a_mesh(data):
    """The matrix of distances is indefinite. The reference is solved for here, densely."""
    vertices = np.loadtxt(data("spot_vertices.csv"), delimiter=",", skiprows=1)
    faces = np.loadtxt(data("spot_faces.csv"), delimiter=",", skiprows=1, dtype=int)
    values, to_centres = np.sin(3 * vertices).sum(axis=1), cdist(vertices[faces].mean(axis=1), vertices)
    weights = tlr.ldl(tlr.from_kernel(cdist, vertices)).solve(values).compute()
    expected = np.linalg.solve(cdist(vertices, vertices), values)
    np.testing.assert_allclose(to_centres @ weights, to_centres @ expected, atol=1e-6)


if __name__ == "__main__":
    print(*by_lapack(*argo(sys.argv[1])))
