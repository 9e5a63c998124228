"""Graphs for many workers: shards, strides and stages, against dense references."""

import pickle
import shutil

import dask
import numpy as np
import pytest
from dask.callbacks import Callback
from dask.sizeof import sizeof
from dask.utils import key_split
from scipy.spatial.distance import cdist

import tlrdask as tlr
from tests.general import problems
from tests.support import exponential, factor_error, random_points
from tlrdask.cluster import link
from tlrdask.cluster.keys import parse_key
from tlrdask.cluster.serialization import Results
from tlrdask.collection.sizing import Resources
from tlrdask.graph.sweep import columns_to_wait
from tlrdask.tiles.panel import FactorPanel
from tlrdask.tiles.shard import CurrentRow

pytestmark = [
    pytest.mark.filterwarnings("error::tlrdask.AccuracyWarning"),
    pytest.mark.filterwarnings("ignore::tlrdask.CompressionWarning"),
]
POINTS, TOL = random_points(600), 1e-6
DENSE = exponential(POINTS)
SHAPES = [
    {"shards": 4, "stride": 1},
    {"shards": 2, "stride": 2},
    {"shards": 3, "stride": 3, "band": 2, "ranges": 3},
    {"shards": 1},
    {"shards": 2, "workspace": 1, "lookahead": False},
    {"shards": 6, "stride": 4, "fuse": False},
]


def settings(**config):
    return dask.config.set({f"tlrdask.{name}": value for name, value in config.items()})


@pytest.fixture(scope="module")
def A():
    return tlr.from_kernel(tlr.kernels.Exponential(0.2), POINTS, tol=TOL, tile_size=56).compute()


@pytest.fixture(scope="module")
def plain(A):
    return tlr.cholesky(A).compute()


@pytest.mark.parametrize("shape", SHAPES, ids=str)
def test_every_shape_is_as_accurate_and_as_small(A, plain, shape):
    with settings(**shape):
        F, again = (tlr.cholesky(A).compute(scheduler=name) for name in ("threads", "synchronous"))
    assert factor_error(F, DENSE) <= 1.3 * factor_error(plain, DENSE) <= 10 * TOL
    assert F.nbytes <= 1.02 * plain.nbytes and F.report.recomputed_rows == 0
    assert F.report.rounds == pytest.approx(plain.report.rounds, abs=2)
    np.testing.assert_array_equal(F.solve(np.ones(600)), again.solve(np.ones(600)))


@pytest.mark.parametrize("options", [{"compensate": True, "shift": 0.5}, {"pivot": "frobenius"}], ids=str)
def test_variants(A, options):
    with settings(shards=4, stride=2):
        F = tlr.cholesky(A, **options).compute()
    shifted = DENSE + options.get("shift", 0) * np.eye(600)
    assert factor_error(F, shifted) <= 10 * TOL + F.report.compensation


def test_ldl_keeps_its_signs_and_its_growth():
    dense = cdist(POINTS, POINTS)
    matrix = tlr.from_array(dense, POINTS, tol=TOL, tile_size=56).compute()
    with settings(shards=4, stride=2):
        F = tlr.ldl(matrix).compute()
    assert F.inertia() == (1, 599, 0) and factor_error(F, dense) <= 10 * TOL
    assert F.report.growth == pytest.approx(tlr.ldl(matrix).report.growth, rel=0.05)


@pytest.mark.parametrize("shape", SHAPES, ids=str)
def test_every_shape_of_the_inverse(plain, shape):
    with settings(**shape):
        Z = plain.inverse(tol=1e-7).compute()
    assert np.linalg.norm(Z @ np.eye(600) - plain.solve(np.eye(600)), 2) <= 100 * 1e-7


def test_joining_steps_changes_no_bit(A):
    def solution(fuse):
        with settings(shards=3, stride=2, fuse=fuse):
            return tlr.cholesky(A).solve(np.ones(600)).compute()

    np.testing.assert_array_equal(solution(True), solution(False))


def stages_of(lazy):
    return [place.stage for place in map(parse_key, lazy.__dask_graph__()) if place]


@pytest.fixture(params=[2, 3, 8])
def workers(request, monkeypatch):
    """The graph is that of so many workers. From three on, diagonal tiles are updated ahead."""
    monkeypatch.setattr(Resources, "find", lambda: Resources(request.param, request.param, 2**40))
    return request.param


@pytest.mark.parametrize("options", [{}, {"shift": 0.5}, {"compensate": True}], ids=str)
def test_cholesky_on_any_number_of_workers(A, workers, options):
    F = tlr.cholesky(A, **options)
    assert ("update" in stages_of(F)) == (workers > 2 and "compensate" not in options)
    F, shifted = F.compute(), DENSE + options.get("shift", 0) * np.eye(600)
    assert factor_error(F, shifted) <= 10 * TOL + F.report.compensation


@pytest.mark.parametrize("method", ["cholesky", "ldl", "lu"])
def test_every_method_and_device_updates_ahead(method, default_device, monkeypatch):
    monkeypatch.setattr(Resources, "find", lambda: Resources(3, 3, 2**40))
    points = problems.POINTS
    dense = {"cholesky": exponential(points), "ldl": cdist(points, points), "lu": problems.dense("real")}[method]
    matrix = tlr.from_array(dense, points, tol=TOL, tile_size=28, symmetric=method != "lu")
    F = getattr(tlr, method)(matrix)
    assert stages_of(F).count("update") == 3
    assert problems.error(F.compute(), dense) <= 10 * TOL


def test_updating_ahead_counts_its_work_once(A, plain, workers):
    flops = tlr.cholesky(A).compute().report.flops["diagonal"]
    assert flops == pytest.approx(plain.report.flops["diagonal"], rel=0.05)


@pytest.mark.parametrize("stride", [1, 2, 3, 8])
def test_no_stride_keeps_a_row_from_its_turn(stride):
    """A task must end before its shard's next row leads, and must be the same task in each of its columns."""
    for turn in range(1, 70):
        wait = columns_to_wait(turn, stride)
        assert 0 <= wait < min(stride, turn)
        assert not wait or columns_to_wait(turn - 1, stride) == wait - 1


def columns_factored(lazy):
    heard = []
    link.listeners.append(heard.append)
    try:
        lazy.logdet().compute()
    finally:
        link.listeners.remove(heard.append)
    return sum(event["kind"] == "diagonal" for event in heard)


def test_the_graph_follows_the_workers_and_not_their_threads(monkeypatch):
    def stages(threads, workers, grid):
        monkeypatch.setattr(Resources, "find", lambda: Resources(threads, workers, 2**40))
        return stages_of(tlr.cholesky(tlr.problems.covariance(tlr.problems.grid(*grid), tol=1e-6)))

    assert len(stages(64, 0, (32, 32, 32))) <= len(stages(2, 0, (32, 32, 32))) <= 6 * 64 + 20
    assert "sample" not in stages(2, 2, (32, 32, 32))
    assert {"sample", "reduce", "orthogonalize", "rebatch", "trsm", "lead"} <= set(stages(2, 2, (64, 64, 32)))
    with settings(ordering="kd"):
        assert len(stages(64, 8, (1024, 1024))) <= 5000


def test_only_finished_rows_leave_a_worker(A, monkeypatch, tmp_path):
    monkeypatch.setattr(Resources, "find", lambda: Resources(3, 3, 2**40))
    for shape in ({"shards": 2, "lookahead": False}, {"shards": 3, "stride": 2}):
        with settings(**shape):
            lazy = tlr.cholesky(A, checkpoint=tmp_path / str(shape["shards"])).inverse()
        graph = dict(lazy.__dask_graph__())
        places = {key: place for key in graph if (place := parse_key(key))}
        sent = {
            needed
            for key, place in places.items()
            for needed in graph[key].dependencies & places.keys()
            if places[needed].owner != place.owner
        }
        results = [x.by_key.values() if isinstance(x, Results) else [x] for x in dask.get(graph, list(sent))]
        kinds = {type(result).__name__ for task in results for result in task}
        assert {"CurrentRow", "Diagonal"} <= kinds and not {"Shard", "InverseRows"} & kinds


@pytest.mark.parametrize("threads", [1, 2, 8])
def test_a_matrix_that_nobody_keeps_is_never_whole(threads):
    lazy, held = tlr.problems.covariance(tlr.problems.grid(48, 32), tol=1e-4, tile_size=32), []

    def weigh(key, result, graph, state, thread):
        held.append(sum(sizeof(x) for key, x in state["cache"].items() if key_split(key) == "tlr-compression"))

    with dask.config.set(num_workers=threads), Callback(posttask=weigh):
        F = tlr.cholesky(lazy).compute()
    A = lazy.compute()
    assert 0 < max(held) < A.nbytes / 3 and tlr.backward_error(A, F) <= 10 * F.tol


@pytest.mark.parametrize("threads", [1, 2])
def test_finished_rows_are_let_go_if_only_the_determinant_is_wanted(threads, monkeypatch):
    monkeypatch.setattr(Resources, "groups", lambda *_: 8)
    lazy, held = tlr.problems.covariance(tlr.problems.grid(48, 32), tol=1e-4, tile_size=32), []

    def count(key, result, graph, state, thread):
        held.append(sum(isinstance(x, CurrentRow | FactorPanel) for x in state["cache"].values()))

    with dask.config.set(num_workers=threads), Callback(posttask=count):
        tlr.cholesky(lazy).logdet().compute()
    assert 6 <= max(held) <= 16


@pytest.mark.parametrize(("workers", "shards"), [(2, 4), (6, 6)])
def test_workers_get_only_their_share_of_a_kept_matrix(A, monkeypatch, workers, shards):
    monkeypatch.setattr(Resources, "find", lambda: Resources(workers, workers, 2**40))
    with settings(shards=shards):
        F = tlr.cholesky(A)
    graph = dict(F.__dask_graph__())
    keys = [key for key in graph if key_split(key) == "tlr-share"]
    sent = dict(zip(keys, pickle.loads(pickle.dumps(dask.get(graph, keys))), strict=True))
    assert A.nbytes <= sum(share.nbytes for share in sent.values()) <= 1.05 * A.nbytes
    arrived = {key: dask.task_spec.DataNode(key, share) for key, share in sent.items()}
    (summary,) = dask.get(graph | arrived, F.__dask_keys__()[-1:])
    assert summary.log_determinant == pytest.approx(np.linalg.slogdet(DENSE)[1], abs=1e-3)


@pytest.mark.parametrize(("first", "kept", "second"), [(SHAPES[1], 4, {}), (SHAPES[0], 5, SHAPES[2])], ids=str)
def test_a_checkpoint_resumes_on_another_shape(A, tmp_path, workers, first, kept, second):
    with settings(**first):
        tlr.cholesky(A, checkpoint=tmp_path).compute()
    shutil.rmtree(tmp_path / f"columns-{kept}")
    with settings(**second):
        resumed = tlr.cholesky(A, checkpoint=tmp_path)
    assert columns_factored(resumed) == 11 - kept
    F = resumed.compute()
    assert factor_error(F, DENSE) <= 10 * TOL and F.report.recomputed_rows == 0


def test_a_checkpoint_keeps_its_own_tiles(tmp_path, monkeypatch):
    def matrix(automatic, points, **options):
        monkeypatch.setattr("tlrdask.construct.choose_tile_size", lambda *args: 400 // automatic)
        return tlr.from_kernel(tlr.kernels.Exponential(0.2), points, tol=TOL, **options)

    tlr.cholesky(matrix(4, POINTS), checkpoint=tmp_path).compute()
    shutil.rmtree(tmp_path / "columns-3")
    F = tlr.cholesky(matrix(2, POINTS).compute(), checkpoint=tmp_path)
    assert F.tile_size == 100 and columns_factored(F) == 3 and factor_error(F, DENSE) <= 10 * TOL
    with pytest.raises(Exception, match="tile_size=100 where this run has 200"):
        tlr.cholesky(matrix(2, POINTS, tile_size=200), checkpoint=tmp_path)


def test_results_that_travel_come_back_to_the_bit(A):
    def travel(key, result, graph, state, thread):
        state["cache"][key] = pickle.loads(pickle.dumps(result))

    for shape in ({"fuse": False}, {"shards": 4, "stride": 2}):
        with settings(**shape):
            x = tlr.cholesky(A).solve(np.ones(600))
        expected = x.compute(scheduler="synchronous")
        with Callback(posttask=travel):
            np.testing.assert_array_equal(x.compute(scheduler="synchronous"), expected)
