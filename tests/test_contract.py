"""What every factorization promises, on every back end and scheduler, against dense LAPACK."""

import dask
import dask.array as da
import numpy as np
import pytest
from scipy.spatial.distance import cdist
from sklearn.gaussian_process import kernels as sklearn

import tlrdask as tlr
from tests.standin.places import place, running_on
from tests.support import exponential, factor_error, norm, random_points
from tlrdask.collection.sizing import Resources

pytestmark = [
    pytest.mark.filterwarnings("error::tlrdask.AccuracyWarning"),
    pytest.mark.filterwarnings("ignore::tlrdask.CompressionWarning"),
]

FACTORIZATIONS = {
    "cholesky": tlr.cholesky,
    "frobenius": lambda A: tlr.cholesky(A, pivot="frobenius"),
    "spectral": lambda A: tlr.cholesky(A, pivot="spectral"),
    "compensated": lambda A: tlr.cholesky(A, compensate=True),
    "ldl": tlr.ldl,
}

# The stand-in's worker processes add only serialization, and between them these tests send every container.
ON_STANDIN_WORKERS = {"test_unfused_stages_change_nothing", "test_correlate_and_whiten", "test_indefinite_matrix"}


def pytest_generate_tests(metafunc):
    if "device" in metafunc.fixturenames:
        names = [f"{kind}-{how}" for kind in ("cpu", "standin", "gpu") for how in ("threads", "cluster")]
        if metafunc.function.__name__ not in ON_STANDIN_WORKERS:
            names.remove("standin-cluster")
        names.append("cpu-16")
        metafunc.parametrize("device", [place(name) for name in names], indirect=True)


@pytest.fixture
def device(request):
    threads = {"num_workers": 16} if request.param == "cpu-16" else {}
    with running_on(request, request.param) as device, dask.config.set(threads):
        yield device


@pytest.mark.parametrize("method", FACTORIZATIONS)
def test_factor_agrees_with_lapack(device, method):
    points, tol = random_points(530), 1e-7
    dense, b = exponential(points), np.random.default_rng(1).standard_normal((530, 7))
    A = tlr.from_kernel(tlr.kernels.Exponential(0.2), points, tol=tol, tile_size=96, device=device)
    lazy = FACTORIZATIONS[method](A).persist()
    x, product, logdet, ranks, order = dask.compute(
        lazy.solve(b), lazy.apply(b[:, 0]), lazy.logdet(), lazy.ranks, lazy.permutation
    )
    F = lazy.compute()
    assert factor_error(F, dense) <= 10 * tol
    assert np.linalg.norm(dense @ x - b, 2) <= 10 * tol * np.linalg.norm(x, 2)
    assert np.linalg.norm(product - dense @ b[:, 0]) <= 10 * tol * np.linalg.norm(b[:, 0])
    assert logdet == pytest.approx(np.linalg.slogdet(dense)[1], abs=10 * tol * np.trace(np.linalg.inv(dense)))
    np.testing.assert_allclose(F.solve(b), x, atol=1e-9)
    assert sorted(order) == list(range(530))
    assert ranks.shape == (6, 6) and ranks.trace() == 530 and not np.triu(ranks, 1).any()


@pytest.mark.parametrize(
    ("nu", "dimension", "n", "tile_size", "tol", "nugget"),
    [
        (0.5, 1, 300, 32, 1e-12, 0.0),
        (0.5, 2, 1100, 128, 1e-2, 0.1),
        (0.5, 3, 700, 160, 1e-6, 0.0),
        (1.5, 2, 641, 128, 1e-12, 1e-6),
        (2.5, 5, 400, 100, 1e-4, 1e-2),
        (0.8, 2, 400, 77, 1e-8, 0.0),
        (np.inf, 2, 900, 200, 1e-10, 1e-6),
        (0.5, 2, 1, None, 1e-6, 0.0),
        (0.5, 2, 40, 64, 1e-6, 0.0),
        (0.5, 2, 5, 1, 1e-6, 0.0),
    ],
)
def test_error_is_within_ten_tol(device, nu, dimension, n, tile_size, tol, nugget):
    points = random_points(n, dimension)
    dense = sklearn.Matern(0.2, nu=nu)(points) + nugget * np.eye(n)
    A = tlr.from_kernel(tlr.kernels.Matern(nu, 0.2), points, nugget, tol=tol, tile_size=tile_size, device=device)
    assert factor_error(tlr.cholesky(A), dense) <= 10 * tol


@pytest.mark.parametrize("source", ["kernel", "callable", "function", "array", "dask"])
def test_every_constructor_gives_the_matrix(device, source):
    points, options = random_points(450), {"tile_size": 128, "device": device}
    dense, kernel = 3 * exponential(points), tlr.kernels.Exponential(0.2, 3.0)
    A = {
        "kernel": lambda: tlr.from_kernel(kernel, points, **options),
        "callable": lambda: tlr.from_kernel(lambda x, y: kernel(x, y), points, **options),
        "function": lambda: tlr.from_function(lambda i, j: dense[np.ix_(i, j)], 450, points, **options),
        "array": lambda: tlr.from_array(dense, points, **options),
        "dask": lambda: tlr.from_array(da.from_array(dense, chunks=((200, 250), (33, 300, 117))), points, **options),
    }[source]().persist()
    assert A.tol == pytest.approx(3e-8)
    assert norm(A.to_dask_array().compute() - dense) <= 2 * A.tol
    assert norm((A @ np.eye(450)).compute() - dense) <= 2 * A.tol


def test_unfused_stages_change_nothing(device):
    A = tlr.from_kernel(tlr.kernels.Exponential(0.2), random_points(400, 3), tol=1e-4, tile_size=96, device=device)
    with dask.config.set({"tlrdask.fuse": False}):
        unfused = tlr.cholesky(A)
    b = np.ones(400)
    np.testing.assert_array_equal(*dask.compute(unfused.solve(b), tlr.cholesky(A).solve(b)))


@pytest.mark.parametrize("workers", [0, 6])
def test_the_graph_for_many_workers(device, monkeypatch, workers):
    monkeypatch.setattr("tlrdask.collection.sizing.Resources.find", lambda: Resources(6, workers, 2**40))
    points = random_points(330)
    A = tlr.from_kernel(tlr.kernels.Exponential(0.2), points, tol=1e-6, tile_size=40, device=device)
    with dask.config.set({"tlrdask.shards": 3, "tlrdask.stride": 2}):
        F = tlr.cholesky(A)
    assert factor_error(F, exponential(points)) <= 1e-5


@pytest.mark.parametrize("pivot", [None, "frobenius"])
def test_correlate_and_whiten(device, pivot):
    points = random_points(300)
    A = tlr.from_kernel(tlr.kernels.Exponential(0.2), points, tol=1e-8, tile_size=64, device=device)
    F = tlr.cholesky(A, pivot=pivot).persist()
    G = F.correlate(np.eye(300)).compute()
    assert norm(G @ G.T - exponential(points)) <= 1e-7
    np.testing.assert_allclose(F.whiten(G).compute(), np.eye(300), atol=1e-11)
    np.testing.assert_allclose(F.sample(3, seed=5).compute(), F.compute().sample(3, seed=5), atol=1e-12)


def test_indefinite_matrix(device):
    points = random_points(500, 3)
    dense, b = cdist(points, points), np.ones(500)
    A = tlr.from_array(dense, points, tol=1e-8, tile_size=120, device=device).persist()
    F = tlr.ldl(A).persist()
    inertia, (sign, magnitude), x = dask.compute(F.inertia(), F.slogdet(), F.solve(b))
    assert inertia == (1, 499, 0)
    assert (sign, magnitude) == pytest.approx(tuple(np.linalg.slogdet(dense)), abs=1e-4)
    assert factor_error(F, dense) <= 1e-7
    assert np.linalg.norm(dense @ x - b) <= 1e-7 * np.linalg.norm(x)
    with pytest.raises(tlr.NotPositiveDefiniteError, match=r"tile 0 .* eigenvalue of -.*use ldl"):
        tlr.cholesky(A).compute()


def test_repair_is_reported_and_bounds_the_error(device):
    points = random_points(400)
    A = tlr.from_kernel(tlr.kernels.Gaussian(0.3), points, tol=1e-6, tile_size=200, device=device)
    with pytest.warns(tlr.AccuracyWarning, match="repaired"):
        F = tlr.cholesky(A).compute()
    assert 0 < F.report.perturbation == max(F.report.repairs.values()) < 1e-5
    assert factor_error(F, sklearn.RBF(0.3)(points)) <= F.report.perturbation + 3e-6


def test_backward_error_and_cg(device):
    points = random_points(400)
    A = tlr.from_kernel(tlr.kernels.Exponential(0.2), points, 0.01, tol=1e-9, tile_size=200, device=device).persist()
    dense, b = exponential(points) + 0.01 * np.eye(400), np.arange(400.0)
    F = tlr.cholesky(A, tol=1e-3).persist()
    assert tlr.backward_error(A, F) == pytest.approx(factor_error(F, dense), rel=0.05)
    result = tlr.cg(A, b, preconditioner=F, rtol=1e-7)
    assert result.converged and result.iterations < 8
    assert np.linalg.norm(dense @ result.x - b) <= 2e-7 * np.linalg.norm(b)
