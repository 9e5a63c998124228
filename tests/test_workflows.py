"""Matrices and factors among other Dask collections."""

import asyncio
import pickle
import threading
import weakref

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
from dask.callbacks import Callback
from dask.tokenize import tokenize
from dask.utils import key_split
from distributed import Client

import tlrdask as tlr
from tests.support import exponential, random_points

pytestmark = pytest.mark.usefixtures("default_device")

KERNEL = tlr.kernels.Exponential(0.2)
POINTS = random_points(300)
DENSE = exponential(POINTS)
B = np.random.default_rng(1).standard_normal((300, 5))


def factor(kernel=KERNEL, points=POINTS, nugget=0.0, tol=1e-8, tile_size=100, **options):
    return tlr.cholesky(tlr.from_kernel(kernel, points, nugget, tol, tile_size), **options)


@pytest.fixture(params=[2, 16], autouse=True)
def threads(request, default_device):
    if request.param > 2 and default_device != "cpu":
        pytest.skip("a GPU's graph does not follow the threads")
    with dask.config.set(num_workers=request.param):
        yield


def never(*args, **kwargs):
    raise AssertionError("something was computed")


def test_one_lazy_graph_runs_on_threads_and_on_a_later_cluster(shared_cluster):
    with dask.config.set(scheduler=never):
        A = tlr.from_array(da.from_array(DENSE, chunks=((100, 37, 163), (250, 50))) + 1, POINTS, tile_size=100)
        F = tlr.cholesky(A, pivot="spectral")
        total = (F.solve(2 * da.from_array(B, chunks=((1, 299), (2, 3)))) ** 2).sum()
        lazy = [F.logdet(), F.ranks, F.nbytes, F.permutation, F.sample(2), A @ B, B.T @ A, A.to_dask_array()]
        assert all(isinstance(value, da.Array) for value in lazy)
        assert "lazy" in repr(F) and "300" in F._repr_html_()
    expected = (np.linalg.solve(DENSE + 1, 2 * B) ** 2).sum()
    assert total.compute() == pytest.approx(expected, rel=1e-5)
    with Client(shared_cluster):
        assert total.compute() == pytest.approx(expected, rel=1e-5)


def test_an_operand_may_also_lie_upstream_of_the_matrix():
    x = da.linspace(0, 1, 60)
    K = da.exp(-abs(x[:, None] - x))
    np.testing.assert_allclose(tlr.cholesky(tlr.from_array(K + 0.0)).solve(K).compute(), np.eye(60), atol=1e-10)


def test_an_asynchronous_client(shared_cluster):
    async def logdet():
        async with Client(shared_cluster.scheduler_address, asynchronous=True) as client:
            return await client.compute(factor().logdet())

    assert asyncio.run(logdet()) == pytest.approx(np.linalg.slogdet(DENSE)[1])


def test_products_from_the_left():
    A = tlr.from_array(DENSE).compute()
    for x in (B.T, B.T.tolist(), B[:, 0]):
        np.testing.assert_allclose(x @ A, x @ DENSE, atol=1e-10)


def test_lazy_points_are_ordered_at_once():
    assert tokenize(factor(points=da.from_array(POINTS, chunks=(77, 1)))) == tokenize(factor())


@pytest.mark.cpu_only
def test_different_inputs_never_share_keys():
    def scaled(by):
        return lambda x, y: by * KERNEL(x, y)

    class Tagged(tlr.kernels.Matern):
        def __init__(self, tag):
            super().__init__()
            self.tag = tag

    variants = [
        factor(Tagged(1)),
        factor(Tagged(2)),
        factor(tile_size=300),
        factor(points=POINTS.reshape(2, 300).T, tile_size=300),
        factor(),
        factor(tlr.kernels.Exponential(0.3)),
        factor(tlr.kernels.Gaussian(0.2)),
        factor(scaled(1)),
        factor(scaled(2)),
        factor(points=POINTS[::-1]),
        factor(nugget=0.1),
        factor(tol=1e-7),
        factor(tile_size=150),
        factor(seed=1),
        factor(shift=1),
        factor(pivot="spectral"),
        factor(compensate=True),
    ]
    assert len({F.solve(B).name for F in variants}) == len(variants)


def test_results_computed_together_share_one_factorization():
    ran = []
    with Callback(pretask=lambda key, *_: ran.append(key_split(key))):
        dask.compute(factor().solve(B), factor().logdet(), factor())
    assert ran.count("tlr-diagonals") == ran.count("tlr-compression") == 3


def test_a_sweep_in_one_call(scheduler):
    nuggets = [0.1, 0.2, 0.4]
    results = dask.compute([(F.logdet(), F) for F in (factor(nugget=value) for value in nuggets)])[0]
    for nugget, (logdet, F) in zip(nuggets, results, strict=True):
        assert logdet == F.logdet() == pytest.approx(np.linalg.slogdet(DENSE + nugget * np.eye(300))[1])


def test_collections_persist_optimize_and_pickle(scheduler):
    F, doubled = dask.persist(factor(), 2 * da.ones(300))
    (optimized,) = dask.optimize(factor())
    for each in (F, optimized, pickle.loads(pickle.dumps(factor())), pickle.loads(pickle.dumps(F.compute()))):
        np.testing.assert_allclose(DENSE @ each.solve(doubled).compute(), 2, atol=1e-6)
    assert dask.delayed(lambda gathered: gathered.logdet())(F).compute() == F.logdet().compute()


@pytest.mark.cpu_only
def test_a_dense_dask_array_streams():
    points, alive, most, lock = np.linspace(0, 1, 1600)[:, None], weakref.WeakValueDictionary(), [0], threading.Lock()

    def block(block_id=None):
        values = KERNEL(*(points[100 * at : 100 * at + 100] for at in block_id))
        with lock:
            alive[block_id] = values
            most[0] = max(most[0], len(alive))
        return values

    dense = da.map_blocks(block, chunks=((100,) * 16,) * 2, meta=np.empty((0, 0)))
    x = tlr.cholesky(tlr.from_array(dense, tile_size=100)).solve(np.ones(1600)).compute(num_workers=2)
    np.testing.assert_allclose(exponential(points) @ x, 1, atol=1e-6)
    assert most[0] <= 8


def test_a_factor_in_memory_needs_no_scheduler_and_works_inside_tasks(scheduler):
    F, expected = factor().compute(), np.linalg.solve(DENSE, B)
    with dask.config.set(scheduler=never):
        assert isinstance(F.solve(B), np.ndarray) and isinstance(F.logdet(), float) and F.nbytes > 0
    lazy = da.from_array(B, chunks=(-1, 2))
    labelled = xr.DataArray(lazy, dims=("site", "time"))
    options = {"input_core_dims": [["site"]], "output_core_dims": [["site"]], "output_dtypes": [float]}
    results = [
        lazy.map_blocks(F.solve, dtype=float),
        lazy.map_blocks(lambda b, held: held.solve(b), F, dtype=float),
        xr.apply_ufunc(lambda b: F.solve(b.T).T, labelled, dask="parallelized", **options).T,
    ]
    for result in results:
        np.testing.assert_allclose(result.compute(), expected, atol=1e-4)


def test_wide_right_hand_sides_go_in_chunks(monkeypatch):
    monkeypatch.setattr("tlrdask.graph.operate._CHUNK_BYTES", 8 * 300 * 2)
    F = factor().persist()
    assert F.solve(B).chunks == ((300,), (2, 2, 1))
    np.testing.assert_allclose(F.solve(B).compute(), F.compute().solve(B), atol=1e-12)
    np.testing.assert_allclose(F.sample(5, seed=0).compute(), F.compute().sample(5, seed=0), atol=1e-12)
    assert F.solve(B[:, :0]).shape == (300, 0)
