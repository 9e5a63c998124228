"""Placement within the workers, hosts and resources that the user names."""

import logging

import dask
import numpy as np
import pytest
from distributed import Client, Event, LocalCluster, get_task_stream, wait

import tlrdask as tlr
from tests.support import exponential, random_points, wait_until
from tlrdask.cluster.keys import parse_key

pytestmark = [pytest.mark.cluster, pytest.mark.filterwarnings("ignore::tlrdask.CompressionWarning")]
POINTS = random_points(240)
KERNEL = tlr.kernels.Exponential(0.2)
LOGDET = pytest.approx(np.linalg.slogdet(exponential(POINTS))[1])


def factor(kernel=KERNEL):
    with dask.config.set({"tlrdask.shards": 4}):
        return tlr.cholesky(tlr.from_kernel(kernel, POINTS, tol=1e-9, tile_size=30))


def held_kernel(x, y):
    if len(x) == len(y) == 30:
        Event("go").wait()
    return KERNEL(x, y)


@pytest.fixture
def three():
    """A client with the workers 0, 1 and 2, of which the last two have a resource."""
    options = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
    cluster = LocalCluster(n_workers=3, threads_per_worker=1, processes=False, silence_logs=logging.CRITICAL, **options)
    with cluster, Client(cluster) as client:
        for name in (1, 2):
            client.sync(cluster.workers[name].set_resources, big=1)
        yield client


def addresses(client, *names):
    return {client.cluster.workers[name].address for name in names}


def workers_used(stream):
    return {task["worker"] for task in stream.data}


def workers_by_shard(stream):
    found = {}
    for task in stream.data:
        if (place := parse_key(task["key"])) and place.stage in ("step", "trsm"):
            found.setdefault(place.owner, set()).add(task["worker"])
    return list(found.values())


@pytest.mark.parametrize(
    ("options", "allowed"),
    [
        ({"workers": [2]}, [2]),
        ({"workers": [0, 2]}, [0, 2]),
        ({"workers": [0, 2], "allow_other_workers": True}, [0, 2]),
        ({"workers": ["absent"], "allow_other_workers": True}, [0, 1, 2]),
        ({"workers": ["127.0.0.1"]}, [0, 1, 2]),
        ({"resources": {"big": 1}}, [1, 2]),
        ({"workers": [0, 1], "resources": {"big": 1}}, [1]),
    ],
)
def test_shards_are_dealt_out_among_the_allowed_workers(three, options, allowed):
    with get_task_stream() as stream:
        assert three.compute(factor().logdet(), **options).result() == LOGDET
    assert workers_used(stream) == addresses(three, *allowed)
    assert [len(workers) for workers in workers_by_shard(stream)] == [1] * 4


def test_a_restricted_solve_leaves_the_factor_where_it_is(three):
    F = factor().persist(workers=[0, 2])
    wait(F)
    before = three.who_has(F)
    x = three.compute(F.solve(np.ones(240)), workers=[0, 2]).result()
    np.testing.assert_allclose(x, np.linalg.solve(exponential(POINTS), np.ones(240)), atol=1e-6)
    rows = [key for key in before if parse_key(key).stage == "row"]
    after = three.who_has(F)
    assert [after[key] for key in rows] == [before[key] for key in rows]


@pytest.mark.parametrize("change", ["leaves", "joins"])
def test_restrictions_outlast_a_change_of_workers(three, change):
    allowed = addresses(three, 0, 2)
    with get_task_stream() as stream:
        logdet = three.compute(factor(held_kernel).logdet(), workers=list(allowed))
        try:
            wait_until(lambda: getattr(three.cluster.scheduler.plugins.get("tlrdask"), "jobs", None))
            if change == "leaves":
                three.sync(three.cluster.workers[2].close, executor_wait=False)
            else:
                three.cluster.scale(4)
                three.wait_for_workers(4)
        finally:
            Event("go").set()
        assert logdet.result() == LOGDET
    assert workers_used(stream) <= allowed


def test_work_waits_for_a_worker_with_its_resource(three):
    F = factor()
    tlr.from_array(np.eye(2)).compute()  # It brings the plugin.
    with get_task_stream() as stream:
        logdet = three.compute(F.logdet(), resources={"rare": 1})
        wait_until(lambda: three.cluster.scheduler.unrunnable)
        three.cluster.new_spec["options"]["resources"] = {"rare": 1}
        three.cluster.scale(4)
        assert logdet.result() == LOGDET
    used = {task["worker"] for task in stream.data if parse_key(task["key"])}
    assert used == addresses(three, 3)
