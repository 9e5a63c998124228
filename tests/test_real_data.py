import dask
import numpy as np
import pytest
from scipy.spatial.distance import cdist

import tlrdask as tlr


def test_argo_floats_match_dense_lapack(data):
    table = np.genfromtxt(data("argo2016.csv.gz"), delimiter=",", names=True)
    lon, lat, y = np.radians(table["lon"]), np.radians(table["lat"]), table["temp100"] - 16
    points = np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
    F = tlr.cholesky(tlr.from_kernel(tlr.kernels.Exponential(0.3, 25), points, nugget=0.5, tol=1e-6))
    logdet, x = dask.compute(F.logdet(), F.solve(y))
    assert (logdet, y @ x) == pytest.approx((10338.4832, 40339.8401), abs=0.01)


def test_radial_basis_interpolation_on_a_mesh(data):
    vertices = np.loadtxt(data("spot_vertices.csv"), delimiter=",", skiprows=1)
    faces = np.loadtxt(data("spot_faces.csv"), delimiter=",", skiprows=1, dtype=int)
    values, to_centres = np.sin(3 * vertices).sum(axis=1), cdist(vertices[faces].mean(axis=1), vertices)
    weights = tlr.ldl(tlr.from_kernel(cdist, vertices)).solve(values).compute()
    expected = np.linalg.solve(cdist(vertices, vertices), values)
    np.testing.assert_allclose(to_centres @ weights, to_centres @ expected, atol=1e-6)
