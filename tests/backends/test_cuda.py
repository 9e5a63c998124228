"""The CUDA back end's use of cuSOLVER, and CuPy arrays at the public interface."""

import sys
from types import SimpleNamespace

import dask
import dask.array as da
import numpy as np
import pytest
from dask.core import flatten

import tlrdask as tlr
from tests import standin
from tests.standin.places import place, running_on
from tests.support import exponential, norm, random_points
from tlrdask.backends import get_backend, on_device
from tlrdask.backends.process import serial_blas

pytestmark = pytest.mark.filterwarnings("ignore::tlrdask.CompressionWarning")


@pytest.fixture(params=[place("standin-threads"), place("gpu-threads")])
def cuda(request):
    with running_on(request, request.param) as device, serial_blas():
        yield get_backend(device)


def test_cholesky_reads_the_lower_triangle_and_detects_failure(cuda):
    matrix = exponential(random_points(30))
    packed, _ = cuda.cholesky(cuda.asarray(np.tril(matrix) + np.triu(np.full((30, 30), 9.0), 1)))
    np.testing.assert_allclose(cuda.to_host(cuda.unpack(packed, 30)), np.linalg.cholesky(matrix), atol=1e-12)
    for entry in (-1.0, np.nan):
        matrix[20, 20] = entry
        assert cuda.cholesky(cuda.asarray(matrix)) is None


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


def test_another_librarys_device_array_is_taken(cuda):
    dense, b = exponential(random_points(30)), cuda.asarray(np.ones(30))
    interface = {"shape": (30,), "typestr": "<f8", "data": (b.data.ptr, False), "version": 3}
    lazy = tlr.cholesky(tlr.from_array(dense, device="cuda")).solve(SimpleNamespace(__cuda_array_interface__=interface))
    x = lazy.compute()
    np.testing.assert_allclose(dense @ cuda.to_host(x), 1, atol=1e-7)


def test_an_array_on_another_gpu_is_refused(monkeypatch):
    with standin.installed() as xp:
        monkeypatch.setattr(xp.ndarray, "device", SimpleNamespace(id=1))
        with pytest.raises(ValueError, match=r"on GPU 1.*CUDA_VISIBLE_DEVICES"):
            tlr.from_array(xp.eye(3))


def test_a_device_result_is_finished_when_its_task_returns():
    with standin.installed() as xp:
        x = tlr.cholesky(tlr.from_array(xp.eye(3))).solve(xp.eye(3))
        dask.get(dict(x.__dask_graph__()), list(flatten(x.__dask_keys__())))
        assert standin.DEVICE.queued == 0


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
