"""Memory that a long-lived cluster must get back."""

import logging
import platform

import dask
import distributed
import numpy as np
import psutil
import pytest

import tlrdask as tlr
from tests.support import wait_until
from tlrdask.cluster import upkeep

pytestmark = [pytest.mark.cluster, pytest.mark.filterwarnings("ignore::tlrdask.CompressionWarning")]
MIB = 2**20


def logdet(scale):
    return tlr.cholesky(tlr.from_array(scale * np.eye(2))).logdet()


@pytest.fixture
def own_client():
    loopback = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0"}
    with distributed.Client(
        processes=False,
        scheduler_kwargs={"dashboard": False},
        threads_per_worker=1,
        silence_logs=logging.CRITICAL,
        **loopback,
    ) as client:
        yield client


def set_limit(limit, dask_worker):
    before, dask_worker.memory_manager.memory_limit = dask_worker.memory_manager.memory_limit, limit
    return before


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="it is glibc that keeps freed pages")
def test_freed_pages_do_not_keep_a_worker_paused(client):
    def fragment():
        blocks = [np.ones(MIB // 8) for _ in range(600)]
        # Not a result, which Dask would spill. These few keep the heap from shrinking.
        distributed.get_worker().pins = blocks[29::30]
        return psutil.Process().memory_info().rss

    def resident(dask_worker):
        return dask_worker.monitor.get_process_memory(), dask_worker.status.name

    F = tlr.cholesky(tlr.from_array(np.eye(4), tile_size=2)).persist()
    distributed.wait(F)
    worker = next(iter(client.who_has(F).values()))[0]
    full = client.submit(fragment, workers=[worker]).result()
    assert client.run(resident)[worker][0] > full - 200 * MIB
    # Dask pauses a worker at 80% of its limit.
    before = client.run(set_limit, int((full - 300 * MIB) / 0.8), workers=[worker])[worker]
    try:
        wait_until(lambda: (now := client.run(resident)[worker])[0] < full - 400 * MIB and now[1] == "running", 20)
    finally:
        client.run(set_limit, before, workers=[worker])
        client.run(lambda dask_worker: dask_worker.pins.clear(), workers=[worker])


def test_a_worker_that_can_never_resume_says_so(own_client, monkeypatch):
    monkeypatch.setattr(upkeep, "_STUCK_SECONDS", 0.2)
    logdet(2).compute()
    with pytest.warns(UserWarning, match="paused with nothing left to spill.*larger memory_limit") as heard:
        own_client.run(set_limit, MIB)
        wait_until(lambda: len(heard))


@pytest.mark.parametrize("tag", [None, "search"])
def test_a_search_leaves_no_more_behind_as_it_goes_on(own_client, tag, monkeypatch, caplog):
    monkeypatch.setattr("tlrdask.monitor.retention.KEPT", 2)
    scheduler, (worker,) = own_client.cluster.scheduler, own_client.cluster.workers.values()
    spans = scheduler.extensions["spans"]

    def search(scales):
        for scale in scales:
            assert logdet(scale).compute() == pytest.approx(2 * np.log(scale))
            wait_until(lambda: not scheduler.tasks)
        own_client.sync(worker.heartbeat)
        wait_until(lambda: not any(key[1] for key in executions(worker)))
        groups = [group for group in spans.merge_all().traverse_groups() if group.name.startswith("tlr-")]
        return len(spans.spans), len(spans.spans_search_by_tag), len(groups)

    def executions(worker):
        return [key for key in [*worker.digests_total, *worker.digests_max] if key[0] == "execute"]

    with distributed.span(tag) if tag else dask.annotate():
        early = search(range(2, 9))
        (first, *_) = (span.id for span in spans.spans.values() if span.name[-1].startswith("tlr-"))
        assert search(range(9, 15)) == early
    everything = spans.merge_by_tags(tag or "default")
    assert sum(group.states["forgotten"] for group in everything.traverse_groups() if "tlr-row" in group.name) == 13
    measured = everything.cumulative_worker_metrics
    for key, total in scheduler.cumulative_worker_metrics.items():
        if key[0] == "execute":
            assert measured[key] == pytest.approx(total)
    assert first not in spans.spans
    spans.heartbeat(None, {("execute", "long gone", "tlr-row", "cancelled", "seconds"): 1.0})
    assert "goes without" not in caplog.text
