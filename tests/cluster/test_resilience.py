"""Dying workers and tight memory, on real processes."""

import contextlib
import logging
import multiprocessing
import os
import signal
import warnings

import dask
import numpy as np
import pytest
from dask.utils import key_split
from distributed import Client, LocalCluster, WorkerPlugin, get_task_stream
from distributed.utils import get_mp_context

import tlrdask as tlr
from tests.general import problems
from tests.support import exponential, factor_error, random_points, wait_until
from tlrdask.cluster.keys import parse_key
from tlrdask.collection.sizing import Resources

pytestmark = [pytest.mark.cluster, pytest.mark.filterwarnings("ignore::tlrdask.CompressionWarning")]
POINTS, TOL = random_points(600), 1e-6
DENSE, B = exponential(POINTS), np.ones(600)
LOOPBACK = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": logging.CRITICAL}


def lazy_factor(**options):
    return tlr.cholesky(tlr.from_kernel(tlr.kernels.Exponential(0.2), POINTS, tol=TOL, tile_size=100), **options)


def kill(client, victim):
    """And wait for its nanny to replace it."""
    os.kill(client.run(os.getpid, workers=[victim])[victim], signal.SIGKILL)
    wait_until(lambda: len(set(client.nthreads()) - {victim}) == 2)


class Assassin(WorkerPlugin):
    """Kills the first worker to start a task of each stage, half way through. A file records that it has."""

    name = "assassin"

    def __init__(self, folder, stages):
        self.folder, self.stages = folder, stages

    def transition(self, key, start, finish, **kwargs):
        stage = key[0].split("-")[1] if finish == "executing" and type(key) is tuple else None
        # Where each key has its column or its group.
        at, least = {"forward": (2, 1), "back": (2, 1), "share": (1, 1), "compression": (3, 2)}.get(stage, (1, 2))
        if stage in self.stages and key[at] >= least:
            with contextlib.suppress(FileExistsError):
                (self.folder / stage).touch(exist_ok=False)
                os.kill(os.getpid(), signal.SIGKILL)


@pytest.fixture(scope="module")
def cluster():
    # Forked from a server that has done the imports, a worker restarts in a fraction of a second.
    config = {"distributed.worker.multiprocessing-method": "forkserver", "distributed.scheduler.allowed-failures": 20}
    # Otherwise the cluster closes a nanny that is restarting its worker 15 s after an earlier kill.
    config["distributed.deploy.lost-worker-timeout"] = "1h"
    with dask.config.set(config):
        get_mp_context()
        multiprocessing.set_forkserver_preload(
            ["distributed", "tlrdask", "tlrdask.backends.cpu", "tlrdask.backends.cpu.radial"]
        )
        with LocalCluster(n_workers=2, threads_per_worker=1, **LOOPBACK) as cluster:
            yield cluster


@pytest.fixture
def client(cluster):
    with Client(cluster) as client:
        client.wait_for_workers(2)
        yield client


@pytest.mark.parametrize(
    ("stages", "fuse", "pivot"),
    [
        ("compression sample reduce orthogonalize rebatch project trsm diagonals", False, None),
        ("step lead row forward back", True, None),
        ("pick offer project", True, "frobenius"),
    ],
)
def test_a_worker_killed_in_any_stage_costs_only_time(client, cluster, tmp_path, stages, fuse, pivot):
    with dask.config.set({"tlrdask.fuse": fuse}):
        F = lazy_factor(pivot=pivot)
    undisturbed = F.solve(B).compute(scheduler="threads")
    client.register_plugin(Assassin(tmp_path, stages.split()))
    try:
        x = F.solve(B).compute()
    finally:
        client.wait_for_workers(2)
        client.unregister_worker_plugin("assassin")
    assert {file.name for file in tmp_path.iterdir()} == set(stages.split())
    np.testing.assert_array_equal(x, undisturbed)
    wait_until(lambda: not cluster.scheduler.plugins["tlrdask"].jobs)


@pytest.mark.parametrize(
    ("stages", "config"),
    [("compression update lead step", {}), ("share sample trsm", {"fuse": False})],
)
def test_so_does_one_killed_in_the_graph_for_many_workers(client, cluster, tmp_path, monkeypatch, stages, config):
    monkeypatch.setattr(Resources, "find", lambda: Resources(6, 6, 2**40))
    A = tlr.from_kernel(tlr.kernels.Exponential(0.2), POINTS, tol=TOL, tile_size=60)
    config = {f"tlrdask.{name}": value for name, value in ({"shards": 3, "stride": 2} | config).items()}
    with dask.config.set(config):
        F = tlr.cholesky(A.compute(scheduler="threads") if "share" in stages else A)
    undisturbed = F.solve(B).compute(scheduler="threads")
    client.register_plugin(Assassin(tmp_path, stages.split()))
    try:
        x = F.solve(B).compute()
    finally:
        client.wait_for_workers(2)
        client.unregister_worker_plugin("assassin")
    assert {file.name for file in tmp_path.iterdir()} == set(stages.split())
    np.testing.assert_array_equal(x, undisturbed)
    assert np.linalg.norm(DENSE @ x - B) <= 10 * TOL * np.linalg.norm(x)
    wait_until(lambda: not cluster.scheduler.plugins["tlrdask"].jobs)


def test_a_worker_killed_during_a_checkpointed_lu_costs_only_time(client, tmp_path):
    (tmp_path / "kills").mkdir()
    F = tlr.lu(problems.matrix("real", tile_size=25), checkpoint=tmp_path / "run")
    client.register_plugin(Assassin(tmp_path / "kills", ["lead"]))
    try:
        F = F.compute()
    finally:
        client.wait_for_workers(2)
        client.unregister_worker_plugin("assassin")
    assert (tmp_path / "kills" / "lead").exists()
    assert problems.error(F, problems.dense("real")) <= 10 * problems.TOL


def test_a_worker_killed_during_an_inverse_costs_only_time(client, cluster, tmp_path):
    stages, Z = ["step", "lead", "offer", "diagonals"], lazy_factor().compute(scheduler="threads").inverse()
    undisturbed = Z.to_dask_array().compute(scheduler="threads")
    client.register_plugin(Assassin(tmp_path, stages))
    try:
        found = Z.compute()
    finally:
        client.wait_for_workers(2)
        client.unregister_worker_plugin("assassin")
    assert {file.name for file in tmp_path.iterdir()} == set(stages)
    np.testing.assert_array_equal(found.to_dask_array().compute(scheduler="threads"), undisturbed)
    wait_until(lambda: not cluster.scheduler.plugins["tlrdask"].jobs)


def test_a_recomputation_with_other_ranks_is_harmless(client):
    """The second run truncates differently, which is far more than rounding."""

    def scale_cutoffs(by):
        from tlrdask.linalg import accuracy, spec

        accuracy._HALF_RANK *= by
        spec._accuracy.cache_clear()

    F = lazy_factor().persist()
    before = F.ranks.compute()
    holders = client.who_has(F)
    (victim,) = holders[F.__dask_keys__()[2]]
    survivors = list(set(client.nthreads()) - {victim})
    client.run(scale_cutoffs, 4, workers=survivors)
    with warnings.catch_warnings(record=True):
        kill(client, victim)
        mixed = F.compute()
    client.run(scale_cutoffs, 1 / 4, workers=survivors)
    assert any((panel.low_rank.ranks != before[k, :k]).any() for k, panel in enumerate(mixed._data.panels))
    assert factor_error(mixed, DENSE) <= 10 * TOL


@pytest.mark.parametrize("holds_the_report", [False, True])
def test_rows_that_come_back_with_other_rounding_are_counted(client, tmp_path, holds_the_report):
    def kernel(x, y):
        return tlr.kernels.Exponential(0.2 + 1e-10 * (tmp_path / "another machine").exists())(x, y)

    F = tlr.cholesky(tlr.from_kernel(kernel, POINTS, tol=TOL, tile_size=100)).persist()
    assert F.report.recomputed_rows == 0
    holders = {(key_split(key), key[1]): workers for key, workers in client.who_has(F).items()}
    (victim,) = (worker for worker in client.nthreads() if (worker in holders["tlr-summary", 6]) == holds_the_report)
    is_lost = [set(holders["tlr-row", k]) == {victim} for k in range(6)]
    expected = 6 - is_lost.index(not is_lost[0])
    (tmp_path / "another machine").touch()
    with pytest.warns(tlr.AccuracyWarning, match=f"{expected} tile rows rest on") as heard:
        kill(client, victim)
        assert F.report.recomputed_rows == expected > 0
        wait_until(lambda: any(warning.category is tlr.AccuracyWarning for warning in heard))
    assert factor_error(F, DENSE) <= 10 * TOL


def test_stages_start_again_when_their_inputs_were_recomputed():
    with dask.config.set({"tlrdask.fuse": False}):
        F = lazy_factor()
    graph = dict(F.__dask_graph__())
    (sample,) = (key for key in graph if key[0].startswith("tlr-sample") and key[1:] == (2, 0, 1))
    stale = dask.get(graph, sample)
    flipped = stale.map_arrays(np.negative)
    expected = F.logdet().compute()
    (summary,) = dask.get(graph | {sample: dask.task_spec.DataNode(sample, flipped)}, F.__dask_keys__()[-1:])
    assert stale.samples and summary.log_determinant == expected


@pytest.mark.parametrize(("shards", "stage"), [(4, "lead"), (2, "compress")])
def test_a_worker_that_joins_gets_a_shard_or_else_builds_tiles(client, cluster, tmp_path, shards, stage):
    gate, here = tmp_path / "open", os.getpid()

    def gated(x, y):
        wait_until(lambda: os.getpid() == here or gate.exists())
        return tlr.kernels.Exponential(0.2)(x, y)

    old = set(cluster.scheduler.workers)
    lazy_factor().logdet().compute()
    with get_task_stream() as stream, dask.config.set({"tlrdask.shards": shards}):
        F = tlr.cholesky(tlr.from_kernel(gated, POINTS, tol=TOL, tile_size=50)).persist()
        wait_until(lambda: len(cluster.scheduler.plugins["tlrdask"].jobs) == 1)
        cluster.scale(3)
        client.wait_for_workers(3)
        gate.touch()
        assert factor_error(F, DENSE) <= 10 * TOL
    working = {task["worker"] for task in stream.data if (place := parse_key(task["key"])) and place.stage == stage}
    new = set(cluster.scheduler.workers) - old
    cluster.scale(2)
    wait_until(lambda: len(client.nthreads()) == 2)
    assert len(new) == 1 and working > new


def test_workers_spill_and_finish():
    # Process memory, which the interpreter alone exceeds, is left out of account; managed memory is not.
    config = {f"distributed.worker.memory.{name}": False for name in ("spill", "pause", "terminate")}
    points = random_points(2000)
    A = tlr.from_kernel(tlr.kernels.Exponential(0.2), points, tol=TOL, tile_size=200)
    with (
        dask.config.set(config),
        LocalCluster(n_workers=2, threads_per_worker=1, memory_limit="1 MB", **LOOPBACK) as cluster,
        Client(cluster) as client,
    ):
        F = tlr.cholesky(A).persist()
        x, nbytes = dask.compute(F.solve(np.ones(2000)), F.nbytes)
        on_disk = client.run(lambda dask_worker: dask_worker.data.spilled_total.memory)
    assert nbytes > 2e6 and sum(on_disk.values()) > nbytes / 2
    assert np.linalg.norm(exponential(points) @ x - 1) <= 10 * TOL * np.linalg.norm(x)
