"""Right-hand sides with any axes, complex entries, chunks and labels, against dense algebra."""

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr

import tlrdask as tlr
from tests.support import exponential, random_points

pytestmark = pytest.mark.filterwarnings("ignore::tlrdask.CompressionWarning")

N = 60
KERNEL = tlr.kernels.Exponential(0.2)
POINTS = random_points(N)
DENSE = exponential(POINTS)
INVERSE = np.linalg.inv(DENSE)


@pytest.fixture(scope="module")
def A():
    return tlr.from_kernel(KERNEL, POINTS, tol=1e-12, tile_size=32).compute()


@pytest.fixture(scope="module")
def F(A):
    return tlr.cholesky(A).compute()


def noise(shape, dtype=np.float64):
    real, imaginary = np.random.default_rng(0).standard_normal((2, *shape))
    return (real + 1j * imaginary if np.dtype(dtype).kind == "c" else real).astype(dtype)


def along(matrix, b, axis):
    return np.moveaxis(np.tensordot(matrix, b, (1, axis)), 0, axis)


@pytest.mark.parametrize("dtype", [np.float32, np.complex64])
@pytest.mark.parametrize(
    ("shape", "axis"), [((N,), -1), ((N, N), 1), ((3, N, 5), 1), ((2, 1, 3, N), -1), ((N, 0, 2), 0)]
)
def test_a_solve_along_any_axis_keeps_the_chunks(F, shape, axis, dtype, monkeypatch):
    monkeypatch.setattr("tlrdask.graph.operate._CHUNK_BYTES", 8 * N * 8)
    b = noise(shape, dtype)
    expected = along(INVERSE, b, axis)
    lazy = da.from_array(b, chunks=[25 if size == N else 2 for size in shape])
    result = F.solve(lazy, axis)
    assert result.chunks == lazy.chunks or not b.size
    for x in (F.solve(b, axis), result, result.compute()):
        assert (x.shape, x.dtype) == (shape, expected.dtype)
        np.testing.assert_allclose(x, expected, atol=1e-8)


def test_every_operation_takes_a_complex_stack(default_device):
    A = tlr.from_kernel(KERNEL, POINTS, tol=1e-12, tile_size=32).persist()
    F = tlr.cholesky(A).persist()
    b = noise((2, N, 3), complex)
    new = random_points(7, seed=1)
    white = F.whiten(b, axis=1)
    pairs = [
        (F.apply(b, axis=1), DENSE @ b),
        (F.correlate(white, axis=1), b),
        (A @ b, DENSE @ b),
        (b.mT @ A, b.mT @ DENSE),
        (F.border(KERNEL, POINTS, new) @ white, KERNEL(new, POINTS) @ INVERSE @ b),
        (tlr.cg(A, b.swapaxes(0, 1), F).x, (INVERSE @ b).swapaxes(0, 1)),
    ]
    for found, expected in dask.compute(*pairs):
        np.testing.assert_allclose(found, expected, atol=1e-7)


def test_empty_chunks(F):
    b = noise((N, 70))
    lazy = da.from_array(b, chunks=((N, 0), (35, 0, 35)))
    np.testing.assert_allclose(F.solve(lazy), INVERSE @ b, atol=1e-8)


def test_narrow_chunks_share_a_pass_over_the_tiles(F):
    def passes(b):
        return sum(key[0].startswith("tlr-forward") for key in F.solve(b, axis=-1).dask if isinstance(key, tuple))

    assert passes(da.ones((40, 3, N), chunks=(1, 1, 20))) == passes(da.ones(N)) > 0


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
def test_a_labelled_field_from_zarr_to_zarr(A, tmp_path):
    # Square, so that a wrong axis would go unnoticed, and packed, so that an inherited encoding would overflow.
    coords = {"time": np.arange(N), "height": ("station", POINTS[:, 0])}
    field = xr.DataArray(noise((N, N)), coords, ("time", "station"), "rain", {"source": "gauges"})
    packing = {"chunks": (20, 25), "dtype": "int16", "scale_factor": 2e-4, "_FillValue": -32768}
    field.to_zarr(tmp_path / "in.zarr", encoding={"rain": packing})
    stored = xr.open_zarr(tmp_path / "in.zarr").rain
    result = tlr.cholesky(A).solve(stored, dim="station")
    assert result.chunks == stored.chunks
    result.to_zarr(tmp_path / "out.zarr")
    back = xr.open_zarr(tmp_path / "out.zarr").rain.compute()
    xr.testing.assert_identical(back.copy(data=field.data), field)
    np.testing.assert_allclose(back, stored.values @ INVERSE, atol=1e-8)


def test_labels_come_back_only_with_dim(F):
    field = xr.DataArray(noise((N, 2)), dims=("station", "time"))
    assert isinstance(F.solve(field), np.ndarray)
    xr.testing.assert_allclose(F.solve(field.T, dim="station"), field.copy(data=INVERSE @ field.data).T)


FIELD = xr.DataArray(np.ones((2, N)), dims=("time", "station"), name="rain")


@pytest.mark.parametrize(
    ("b", "options", "error", "message"),
    [
        (np.ones((2, N)), {}, ValueError, "60 entries along axis 0.*its axis 1 has"),
        (np.ones((2, N)), {"axis": 2}, ValueError, "axis must be below 2"),
        (np.ones((2, N)), {"axis": -3}, ValueError, "axis must be at least -2"),
        (np.ones((2, N)), {"dim": "station"}, TypeError, "use axis"),
        (1.0, {}, ValueError, "not one number"),
        (np.full(N, complex(0, np.nan)), {}, ValueError, "NaN"),
        (da.ma.masked_equal(da.ones((N, 2), dtype=complex), 1), {}, ValueError, "masked"),
        (FIELD, {"axis": "station"}, TypeError, "dim='station'"),
        (FIELD, {"axis": 1, "dim": "station"}, TypeError, "not both"),
        (FIELD, {"dim": "site"}, ValueError, "choose one of"),
        (FIELD, {"dim": "time"}, ValueError, "60 entries along 'time'"),
        (FIELD.to_dataset(), {"dim": "station"}, TypeError, "one of its variables"),
    ],
)
def test_refusals(F, b, options, error, message):
    with pytest.raises(error, match=message):
        dask.compute(F.solve(b, **options))


def test_a_generator_as_a_seed(A, F):
    generator = np.random.default_rng(1)
    first, second = F.sample(2, generator), F.sample(2, generator)
    np.testing.assert_array_equal(first, F.sample(2, np.random.default_rng(1)))
    assert not np.allclose(first, second)
    np.testing.assert_allclose(tlr.ldl(A, seed=generator).solve(DENSE), np.eye(N), atol=1e-8)
    with pytest.raises(TypeError, match="Generator"):
        F.sample(2, 1.5)
