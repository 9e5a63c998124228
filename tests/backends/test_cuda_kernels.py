"""Whole small jobs through the kernels' own text, compiled for the host."""

import dask
import numpy as np
import pytest
from scipy.spatial.distance import cdist

import tlrdask as tlr
from tests.standin import DEVICE
from tests.standin.places import running_on
from tests.support import exponential, factor_error, random_points

pytestmark = pytest.mark.filterwarnings("ignore::tlrdask.CompressionWarning")

POINTS, TOL = random_points(190), 1e-6
VARIANTS = {
    "cholesky": ({}, tlr.cholesky),
    "double": ({"tlrdask.precision": "double"}, tlr.cholesky),
    "stages": ({"tlrdask.fuse": False, "tlrdask.shards": 2, "tlrdask.workspace": 1}, tlr.cholesky),
    "frobenius": ({}, lambda A: tlr.cholesky(A, pivot="frobenius")),
    "spectral": ({}, lambda A: tlr.cholesky(A, pivot="spectral")),
    "compensated": ({}, lambda A: tlr.cholesky(A, compensate=True)),
    "ldl": ({}, tlr.ldl),
}


@pytest.fixture(params=["compiled"])
def device(request):
    with running_on(request, request.param) as device, DEVICE.counting() as counts:
        yield device
    assert counts["launches"] and not counts["unchecked_statuses"]


def check(F, dense, bound):
    b = np.ones(len(dense))
    x = F.solve(b).compute()
    assert factor_error(F, dense) <= bound
    assert np.linalg.norm(dense @ x - b) <= bound * np.linalg.norm(x)


@pytest.mark.parametrize("variant", VARIANTS)
def test_factorizations(device, variant):
    config, factorize = VARIANTS[variant]
    with dask.config.set(config):
        A = tlr.from_kernel(tlr.kernels.Exponential(0.2), POINTS, tol=TOL, tile_size=50, device=device)
        check(factorize(A).persist(), exponential(POINTS), 10 * TOL)


def test_an_indefinite_matrix(device):
    dense = cdist(POINTS, POINTS)
    F = tlr.ldl(tlr.from_array(dense, POINTS, tol=TOL, tile_size=70, device=device)).persist()
    assert F.compute().inertia() == (1, 189, 0)
    check(F, dense, 10 * TOL)


def test_a_repaired_matrix(device):
    A = tlr.from_kernel(tlr.kernels.Gaussian(0.4), POINTS, tol=TOL, tile_size=95, device=device)
    with pytest.warns(tlr.AccuracyWarning, match="repaired"):
        F = tlr.cholesky(A).compute()
    assert factor_error(F, np.exp(-(cdist(POINTS, POINTS) ** 2) / 0.32)) <= F.report.perturbation + 3 * TOL
