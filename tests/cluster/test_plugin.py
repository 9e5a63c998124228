"""The plugin's decisions, on real worker processes."""

from collections import Counter

import dask
import numpy as np
import pytest
from dask.utils import key_split
from distributed import Event, get_task_stream, wait

import tlrdask as tlr
from tests.support import exponential, factor_error, random_points, wait_until
from tlrdask.cluster.job import Job
from tlrdask.cluster.keys import parse_key
from tlrdask.collection.sizing import Resources, choose_shards
from tlrdask.graph.shape import Pace
from tlrdask.tiles.layout import Layout

pytestmark = pytest.mark.filterwarnings("ignore::tlrdask.CompressionWarning")
POINTS = random_points(640)


def matrix(kernel=None, **options):
    return tlr.from_kernel(kernel or tlr.kernels.Exponential(0.2), POINTS, tol=1e-6, tile_size=80, **options)


@pytest.fixture
def plugin(client, shared_cluster):
    tlr.cholesky(tlr.from_array(np.eye(2))).compute()
    return shared_cluster.scheduler.plugins["tlrdask"]


def test_the_plugins_batches_are_the_ones_executed(client, shared_cluster, plugin, monkeypatch):
    asked, handler = [], shared_cluster.scheduler.handlers["tlrdask_rebatch"]

    def last_row_alone(**question):
        asked.append(question)
        tiles, started = question["candidates"][:2]
        return [max(zip(started, tiles, strict=True))[1]]

    usual = tlr.cholesky(matrix()).compute().report
    assert usual.batches < usual.rounds and handler == plugin.rebatch
    monkeypatch.setitem(shared_cluster.scheduler.handlers, "tlrdask_rebatch", last_row_alone)
    tlr.cholesky(matrix(), seed=2).compute()
    assert not asked, "a fused step whose tiles all fit in one batch has nothing to ask"
    with dask.config.set({"tlrdask.shards": 2, "tlrdask.fuse": False}):
        F = tlr.cholesky(matrix(), seed=1).compute()
    assert F.report.batches == F.report.rounds
    for question in asked:
        tiles, in_chain = question["candidates"][0], len(range(question["slot"][1], 8, 2))
        assert list(tiles) == list(range(len(tiles))) and len(tiles) <= in_chain
    assert any(question["slot"][2] > 0 for question in asked) and factor_error(F, exponential(POINTS)) <= 1e-5


def test_batches_fit_the_workers_memory_and_are_remembered(client, shared_cluster, plugin, monkeypatch):
    monkeypatch.setitem(plugin.jobs, "job", Job())
    worker = next(iter(shared_cluster.scheduler.workers))
    waiting = [[0, 1, 2, 3], [False] * 4, [5, 9, 7, 1], [1000] * 4, [1.0] * 4]

    def ask(round_number, free_device_bytes):
        return plugin.rebatch("job", (0, 0, round_number), worker, (10**9, True, np.inf), free_device_bytes, waiting)

    assert ask(0, 14_000) == ask(0, None) == [1, 2]
    assert ask(1, None) == [0, 1, 2, 3]


def test_every_stage_is_a_task_and_shards_stay_on_their_workers(client, plugin):
    with dask.config.set({"tlrdask.fuse": False, "tlrdask.shards": 4}), get_task_stream() as stream:
        tlr.cholesky(matrix()).compute()
    stages = ["sample", "reduce", "orthogonalize", "rebatch", "project", "trsm", "diagonals"]
    assert {f"tlr-{stage}" for stage in stages} <= {key_split(task["key"]) for task in stream.data}
    workers = {}
    for task in stream.data:
        if (place := parse_key(task["key"])) and place.stage in stages:
            workers.setdefault(place.owner, set()).add(task["worker"])
    assert [len(used) for used in workers.values()] == [1] * 4 and len(set.union(*workers.values())) == 2


def test_a_kept_matrixs_diagonal_tiles_are_factored_where_they_lie(client, plugin):
    with dask.config.set({"tlrdask.stride": 2}):
        wait(A := matrix().persist())
    holders = {key[1]: set(workers) for key, workers in client.who_has(A).items() if "compression" in key[0]}
    with dask.config.set({"tlrdask.stride": 2, "tlrdask.fuse": False}), get_task_stream() as stream:
        tlr.cholesky(A).compute()
    factored = {task["key"][1]: {task["worker"]} for task in stream.data if key_split(task["key"]) == "tlr-diagonals"}
    assert len(factored) == 8 and all(factored[k] <= holders[k] for k in range(8))
    assert len(set.union(*factored.values())) == 2


@pytest.mark.parametrize(("count", "grown", "dimension"), [(2, 4, 2), (64, 128, 2), (1, 16, 3), (5, 80, 3)])
def test_workers_that_join_or_replace_one_get_shards(count, grown, dimension):
    job, workers = Job(), [f"{worker:03}" for worker in range(count)]
    pace = Pace.expected(Layout(2**20, 2048), dimension, 1e-6, speed=1)
    shards = range(choose_shards(pace, Resources(count, count, 2**40), "cpu"))
    assert {job.worker_for(shard, workers) for shard in shards} == set(workers)
    for newcomer in range(count, grown + 1):
        if newcomer == grown:
            workers.pop(0)
            assert {job.worker_for(shard, workers) for shard in shards} == set(workers)
        workers.append(f"{newcomer:03}")
        job.share_with(workers[-1], workers)
        assert {job.worker_for(shard, workers) for shard in shards} == set(workers)


@pytest.mark.parametrize("grown", [4, 5, 8, 23])
def test_workers_for_which_no_shard_is_left_build_the_tiles(grown):
    job, workers = Job(), ["000", "001"]
    for shard in range(4):
        job.worker_for(shard, workers)
    for newcomer in range(2, grown):
        workers.append(f"{newcomer:03}")
        job.share_with(workers[-1], workers)
    holders = {job.worker_for(shard, workers) for shard in range(4)}
    builders = {job.builder_for(shard, workers) for shard in range(4) for _ in range(grown)}
    assert len(holders) == 4 and holders | builders == set(workers)
    assert grown < 8 or not holders & builders


def test_workers_that_wait_in_a_queue_have_shards_ready(client, shared_cluster, monkeypatch):
    monkeypatch.setattr(type(shared_cluster), "plan", set(range(9)))
    pace = Pace.expected(Layout(2**15, 512), 2, 1e-6, speed=1)
    assert choose_shards(pace, Resources.find(), "cpu") == 9


@pytest.mark.parametrize(("slowness", "left"), [(1.0, 4), (1.2, 4), (2.5, 2), (30.0, 0)])
def test_a_slow_worker_is_left_fewer_shards(slowness, left):
    job, workers, now = Job(), ["fast", "slow"], 0.0
    for _ in range(20):
        counts = Counter(job.worker_for(shard, workers) for shard in range(8))
        seconds = {"fast": counts["fast"], "slow": counts["slow"] * slowness}
        for worker in counts:
            job.load.assigned(worker, worker, now)
            job.load.ended(worker, now + seconds[worker])
        now += max(seconds.values())
        for shard in range(8):
            job.after_turn(shard, workers, now)
    assert counts["slow"] == left


def test_no_barrier_separates_columns():
    with dask.config.set({"tlrdask.shards": 3}):
        graph = dict(tlr.cholesky(matrix()).__dask_graph__())
    (key,) = (key for key in graph if (place := parse_key(key)) and place[1:4] == ("step", 1, 0))
    needed = {parse_key(key)[1:4] for key in dask.optimization.cull(graph, [key])[0] if parse_key(key)}
    assert ("step", 0, 0) in needed and ("step", 0, 1) not in needed and ("step", 0, 2) not in needed


def held_kernel(x, y):
    if len(x) == len(y) == 80:
        Event("go").wait()
    return tlr.kernels.Exponential(0.2)(x, y)


def test_two_run_at_once_and_a_finished_or_cancelled_one_leaves_nothing(client, shared_cluster, plugin):
    Event("go").clear()
    A = matrix(held_kernel).persist()
    first, second, doomed = (tlr.cholesky(A, shift=shift).persist() for shift in (0, 1, 2))
    wait_until(lambda: len(plugin.jobs) == 4)
    client.cancel(doomed)
    wait_until(lambda: len(plugin.jobs) == 3)
    Event("go").set()
    wait([first, second])
    assert not plugin.jobs
    assert factor_error(first, exponential(POINTS)) <= 1e-5
    assert factor_error(second, exponential(POINTS) + np.eye(640)) <= 1e-5
    del first, second, doomed
    del A
    wait_until(lambda: not shared_cluster.scheduler.tasks and not plugin.jobs)


def test_the_critical_path_and_then_earlier_columns_come_first_within_the_users_priority(
    client, shared_cluster, plugin
):
    Event("go").clear()
    with dask.config.set({"tlrdask.fuse": False}):
        A = matrix(held_kernel).persist(priority=-1)
        usual, urgent = tlr.cholesky(A).persist(), tlr.cholesky(A, shift=1).persist(priority=5)
    try:
        wait_until(lambda: len(plugin.jobs) == 3)
        tasks = client.run_on_scheduler(
            lambda dask_scheduler: [(task.priority, key) for key, task in dask_scheduler.tasks.items()]
        )
    finally:
        Event("go").set()
    wait([usual, urgent])
    jobs = [parse_key(F.__dask_keys__()[0]).job for F in (urgent, usual)]
    places = [place for _, key in sorted(tasks, key=lambda task: task[0]) if (place := parse_key(key))]
    order = [(jobs.index(p.job), p.urgency >= 0, p.column) for p in places if p.job in jobs]
    assert {p.urgency < 0 for p in places if p.stage == "diagonal"} == {True}
    assert order == sorted(order) and len(order) > 100


def test_a_failed_one_leaves_nothing(client, shared_cluster, plugin):
    with pytest.raises(tlr.NotPositiveDefiniteError):
        tlr.cholesky(tlr.from_array(-np.eye(64), tile_size=8)).compute()
    wait_until(lambda: not plugin.jobs)


def row_holders(client, F):
    return {key[1]: workers for key, workers in client.who_has(F).items() if key_split(key) == "tlr-row"}


def test_solves_leave_the_factor_where_it_is(client):
    F = tlr.cholesky(matrix()).persist()
    wait(F)
    b = np.ones((640, 3))
    with get_task_stream() as stream:
        np.testing.assert_allclose(F.apply(F.solve(b)).compute(), b, atol=1e-9)
    holders = row_holders(client, F).values()
    assert len(holders) == 8 and len({workers[0] for workers in holders}) == 2
    assert all(len(workers) == 1 for workers in holders)
    assert "tlr" not in {key_split(task["key"]) for task in stream.data}


def test_a_solve_waits_for_a_busy_worker_instead_of_copying_its_rows(client, shared_cluster):
    F = tlr.cholesky(matrix()).persist()
    wait(F)
    before = row_holders(client, F)
    busy, free = shared_cluster.scheduler.workers[before[1][0]], Event("free")
    free.clear()
    # So long a backlog that Dask by itself gives this worker nothing more.
    backlog = [client.submit(free.wait, workers=[busy.address], key=("backlog", i)) for i in range(20)]
    try:
        wait_until(lambda: len(busy.processing) == len(backlog))
        x = client.compute(F.solve(np.ones(640)))
        wait_until(lambda: x.done() or len(busy.processing) > len(backlog))
    finally:
        free.set()
    np.testing.assert_allclose(exponential(POINTS) @ x.result(), 1, atol=1e-4)
    assert row_holders(client, F) == before


def test_a_solve_runs_where_the_user_says(client):
    F = tlr.cholesky(matrix()).persist()
    wait(F)
    (chosen,) = row_holders(client, F)[1]
    with get_task_stream() as stream:
        client.compute(F.solve(np.ones(640)), workers=[chosen]).result()
    assert {task["worker"] for task in stream.data if key_split(task["key"]) == "tlr-forward"} == {chosen}
