"""The inverse, the border and arithmetic, against dense LAPACK."""

import warnings

import dask
import dask.array as da
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import tlrdask as tlr
from tests.standin.places import place, running_on
from tests.support import exponential, norm, random_points, wait_until

pytestmark = [
    pytest.mark.filterwarnings("error::tlrdask.AccuracyWarning"),
    pytest.mark.filterwarnings("ignore::tlrdask.CompressionWarning"),
]

KERNEL = tlr.kernels.Exponential(0.2)
FACTORIZATIONS = {"cholesky": tlr.cholesky, "pivoted": lambda A: tlr.cholesky(A, pivot="frobenius"), "ldl": tlr.ldl}
PLACES = ["cpu-threads", "cpu-cluster", "standin-threads", "standin-cluster", "gpu-threads", "gpu-cluster"]


@pytest.fixture(params=[place(name) for name in PLACES if name != "standin-cluster"])
def device(request):
    with running_on(request, request.param) as device:
        yield device


def dense_of(matrix):
    return matrix.to_dask_array().compute()


def covariance(n, nugget=0.1, **options):
    points = random_points(n)
    return tlr.from_kernel(KERNEL, points, nugget, **options), exponential(points) + nugget * np.eye(n)


def indefinite(n):
    """Its diagonal tiles are indefinite too, and far from singular."""
    return exponential(random_points(n)) / n**0.5 + np.diag(np.random.default_rng(0).choice([-20.0, 20.0], n))


@pytest.mark.parametrize(
    ("device", "method"),
    [
        # With pivoting, workers send one another every container.
        pytest.param(name, method, marks=place(name).marks)
        for name in PLACES
        for method in (["pivoted"] if name == "standin-cluster" else FACTORIZATIONS)
    ],
    indirect=["device"],
)
def test_the_inverse_agrees_with_lapack(device, method):
    A, dense = covariance(230, tile_size=48, device=device)
    if method == "ldl":
        dense = indefinite(230)
        A = tlr.from_array(dense, random_points(230), tile_size=48, device=device)
    with dask.config.set({"tlrdask.fuse": method != "ldl", "tlrdask.shards": 2}):
        Z = FACTORIZATIONS[method](A.persist()).persist().inverse().persist()
    exact, b = np.linalg.inv(dense), np.random.default_rng(1).standard_normal(230)
    found, diagonal, x, trace = dask.compute(Z.to_dask_array(), Z.diagonal(), Z @ b, tlr.trace(Z, A))
    assert norm(found - exact) <= 3 * Z.tol
    np.testing.assert_allclose(diagonal, exact.diagonal(), rtol=1e-5)
    assert np.linalg.norm(x - exact @ b) <= 1e-5 * np.linalg.norm(x)
    assert trace == pytest.approx(230, rel=1e-6)


@settings(max_examples=15)
@given(
    n=st.integers(1, 150),
    tiles=st.integers(1, 7),
    method=st.sampled_from(list(FACTORIZATIONS)),
    scale=st.sampled_from([1e-30, 1.0, 1e30]),
    config=st.fixed_dictionaries(
        {
            "shards": st.integers(1, 3),
            "lookahead": st.booleans(),
            "fuse": st.booleans(),
            "precision": st.sampled_from(["mixed", "double"]),
        }
    ),
)
def test_any_size_tiles_and_variant(n, tiles, method, scale, config):
    points, new = random_points(n), random_points(n // 2 + 1, seed=1)
    dense = scale * (indefinite(n) if method == "ldl" else exponential(points) + 0.1 * np.eye(n))
    with dask.config.set({f"tlrdask.{name}": value for name, value in config.items()}, scheduler="sync"):
        A = tlr.from_array(dense, points, tile_size=-(-n // tiles)).compute()
        F = FACTORIZATIONS[method](A).compute()
        Z, exact = F.inverse().compute(), np.linalg.inv(dense)
        assert norm(dense_of(Z) - exact) <= 3 * Z.tol
        assert tlr.trace(Z, Z) == pytest.approx((exact**2).sum(), rel=1e-5, abs=0)
        total = A / scale - scale * Z
        assert norm(dense_of(total) - (dense / scale - scale * exact)) <= 3 * total.tol
        if method != "ldl":
            kernel = tlr.kernels.Exponential(0.2, scale)
            cross, explained = kernel(new, points), F.border(kernel, points, new).squared_norms().compute()
            np.testing.assert_allclose(explained, ((cross @ exact) * cross).sum(axis=1), atol=1e-7 * scale, rtol=0)


@pytest.mark.parametrize("condition", [1e2, 1e4, 1e6, 1e8, 1e10])
@pytest.mark.parametrize("kernel", [tlr.kernels.Matern(2.5, 0.3), tlr.kernels.Gaussian(0.3)], ids=["matern", "gauss"])
def test_the_error_is_within_a_hundred_tol_or_there_is_a_warning(kernel, condition):
    points = random_points(500)
    dense = kernel(points, points)
    nugget = norm(dense) / condition
    F = tlr.cholesky(tlr.from_kernel(kernel, points, nugget, tol=min(1e-8, max(1e-7 * nugget, 1e-13)), tile_size=64))
    with warnings.catch_warnings(record=True) as heard:
        warnings.simplefilter("always")
        Z = F.inverse().compute()
    error = norm(dense_of(Z) - np.linalg.inv(dense + nugget * np.eye(500))) / Z.tol
    warned = any("the inverse is off" in str(warning.message) for warning in heard)
    assert error > 100 if warned else error <= 200
    assert not warned or condition > 1e6


def test_a_lower_tol_is_more_accurate():
    A, dense = covariance(400, tile_size=100, tol=1e-13 * 400)
    F = tlr.cholesky(A).compute()
    loose, tight = (F.inverse(tol).compute() for tol in (1e-3, 1e-8))
    assert (loose.tol, tight.tol) == (1e-3, 1e-8) and loose.nbytes < F.nbytes
    assert norm(dense_of(tight) - np.linalg.inv(dense)) <= 3e-8 < norm(dense_of(loose) - np.linalg.inv(dense)) <= 3e-3


@pytest.mark.parametrize("use", [lambda Z: Z.diagonal(), lambda Z: (2 * Z).diagonal(), lambda Z: tlr.trace(Z, Z)])
def test_a_factor_that_is_too_rough_is_reported(use):
    A = tlr.from_kernel(tlr.kernels.Gaussian(0.3), random_points(120), 1e-6, tol=1e-6, tile_size=60)
    with warnings.catch_warnings(record=True) as heard:
        warnings.simplefilter("always")
        use(tlr.cholesky(A, shift="auto").inverse()).compute()
    assert any("does not resolve" in str(warning.message) for warning in heard)


def test_a_singular_matrix_has_no_inverse():
    with pytest.warns(tlr.AccuracyWarning), pytest.raises(np.linalg.LinAlgError, match="no inverse"):
        tlr.ldl(tlr.from_array(np.diag([1.0, 2.0, 0.0]))).inverse().compute()


def test_an_inverse_of_a_loaded_factor_is_saved_and_factored_like_any_matrix(tmp_path):
    A, dense = covariance(200, tile_size=64)
    tlr.cholesky(A, pivot="spectral").save(tmp_path / "F")
    tlr.load(tmp_path / "F").inverse().save(tmp_path / "Z")
    logdet = tlr.cholesky(0.5 * tlr.load(tmp_path / "Z"), checkpoint=tmp_path / "checkpoint").logdet().compute()
    assert logdet == pytest.approx(-np.linalg.slogdet(2 * dense)[1], abs=1e-3)


def test_the_dashboard_follows_an_inverse(client, shared_cluster):
    Z = tlr.cholesky(covariance(210, tile_size=48)[0]).inverse().compute()
    history = shared_cluster.scheduler.plugins["tlrdask"].monitor.history
    (record,) = [record for record in history.records.values() if record.label == "inverse, 210 rows"]
    wait_until(lambda: record.state == "finished")
    np.testing.assert_array_equal(np.tril(record.ranks()), np.tril(Z.ranks))


def test_the_border_agrees_with_lapack(device):
    (A, dense), points, new = (
        covariance(230, tile_size=48, device=device),
        random_points(230),
        random_points(110, seed=1),
    )
    F, cross = tlr.cholesky(A, pivot="frobenius").persist(), exponential(np.vstack([new, points]))[:110, 110:]
    B, y = F.border(KERNEL, points, new), np.random.default_rng(2).standard_normal((230, 2))
    explained, means = dask.compute(B.squared_norms(), B @ F.whiten(y))
    weights = np.linalg.solve(dense, cross.T).T
    np.testing.assert_allclose(explained, (weights * cross).sum(axis=1), atol=1e-7, rtol=0)
    np.testing.assert_allclose(means, weights @ y, atol=1e-6, rtol=0)


@pytest.mark.parametrize(
    "kernel", [tlr.kernels.Rotated(tlr.kernels.Matern(1.5, [0.3, 0.1]), 30), lambda x, y: KERNEL(x, y)]
)
def test_a_border_of_many_blocks_is_the_whitened_cross_covariance(kernel):
    points, new = random_points(600), 1.2 * random_points(3400, seed=1)
    F = tlr.cholesky(tlr.from_kernel(kernel, points, 0.01, tile_size=128)).compute()
    with dask.config.set(num_workers=1):
        B = F.border(kernel, points, new).persist()
    expected = F.whiten(kernel(points, new)).T
    assert B.shape == expected.shape
    np.testing.assert_allclose((B @ np.eye(600)).compute(), expected, atol=1e-6, rtol=0)
    np.testing.assert_allclose((B @ da.ones(600, chunks=100)).compute(), expected.sum(axis=1), atol=1e-5, rtol=0)


def test_arithmetic_agrees_with_numpy(device):
    (A, first), points = covariance(230, tile_size=48, tol=1e-7, device=device), random_points(230)
    B = tlr.from_kernel(tlr.kernels.Exponential(0.05, 300.0), points, tol=1e-6, tile_size=48).compute()
    second, values = 300 * exponential(points, 0.05), np.linspace(-1, 1, 230)
    result = (np.float64(2.5) * A - B / 7).add_diagonal(values).persist()
    expected = 2.5 * first - second / 7 + np.diag(values)
    assert (result.device, result.tol) == (device, pytest.approx(2.5e-7 + 1e-6 / 7))
    found, diagonal, trace = dask.compute(result.to_dask_array(), result.diagonal(), tlr.trace(A, B))
    assert norm(found - expected) <= 2 * result.tol
    np.testing.assert_allclose(diagonal, expected.diagonal(), rtol=1e-14)
    assert trace == pytest.approx((first * second).sum(), rel=1e-9)


def test_sums_are_recompressed():
    A = covariance(300, tile_size=64)[0].compute()
    below = np.tril_indices(5, -1)
    assert (sum([A, A]).compute().ranks[below] <= A.ranks[below]).all()
    for nothing in (A - A, -A + A, 0 * A):
        assert not nothing.compute().ranks[below].any() and not nothing.compute().diagonal().any()


def test_a_sweep_over_nuggets_builds_its_matrix_once():
    calls, points = [], random_points(200)
    A = tlr.from_kernel(lambda x, y: calls.append(1) or KERNEL(x, y), points, tile_size=64).persist()
    calls.clear()
    nuggets = [0.01, 1.0, 1e8]
    found = dask.compute(*(tlr.cholesky(A.add_diagonal(nugget)).logdet() for nugget in nuggets))
    expected = [np.linalg.slogdet(exponential(points) + nugget * np.eye(200))[1] for nugget in nuggets]
    np.testing.assert_allclose(found, expected, atol=1e-5, rtol=0)
    assert not calls


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda A: A + covariance(90)[0], ValueError, "different shapes"),
        (lambda A: A - covariance(100, tile_size=25)[0], ValueError, "same tile_size"),
        (lambda A: tlr.trace(A, tlr.from_array(np.eye(100), tile_size=50)), ValueError, "same points"),
        (lambda A: tlr.trace(tlr.cholesky(A), A), TypeError, "inverse"),
        (lambda A: A + 1.0, TypeError, "add_diagonal"),
        (lambda A: np.eye(100) + A, TypeError, "from_array"),
        (lambda A: A * A, TypeError, "real number"),
        (lambda A: np.ones(100) * A, TypeError, "real number"),
        (lambda A: np.nan * A, ValueError, "finite"),
        (lambda A: (1e300 * (1e300 * A)).compute(), OverflowError, "range of float64"),
        (lambda A: A.add_diagonal(np.ones(99)), ValueError, "each of the 100 rows"),
        (lambda A: tlr.cholesky(A).inverse(tol=0), ValueError, "tol must be positive"),
        (lambda A: tlr.cholesky(A).border(KERNEL, random_points(99), random_points(5)), ValueError, "99 points"),
        (lambda A: tlr.cholesky(A).border(KERNEL, random_points(100), random_points(5, 3)), ValueError, "like points"),
        (lambda A: tlr.cholesky(A).border(random_points(100), KERNEL, random_points(5)), TypeError, "kernel must"),
    ],
)
def test_bad_input_is_refused(call, error, message):
    with pytest.raises(error, match=message):
        call(covariance(100, tile_size=50)[0])
