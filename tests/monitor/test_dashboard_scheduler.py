"""What the plugin adds to a real scheduler: the page's route, the history, spans and metrics."""

import logging
import sys
import urllib.request

import dask
import distributed
import numpy as np
import pytest

import tlrdask as tlr
from tests.support import exponential, random_points, wait_until
from tlrdask.cluster.plugin import NAME, TlrPlugin
from tlrdask.monitor import dashboard


def small_matrix(seed):
    return tlr.from_kernel(tlr.kernels.Exponential(0.2), random_points(512, seed=seed), tol=1e-3, tile_size=128)


def history_of(client):
    return client.cluster.scheduler.plugins[NAME].monitor.history


def last_ended(client):
    wait_until(lambda: not client.cluster.scheduler.plugins[NAME].jobs)
    client.run_on_scheduler(lambda: None)  # Lets the scheduler end the transition that it is in.
    return history_of(client).current()


def local_client(**options):
    options = {"dashboard_address": "127.0.0.1:0", "silence_logs": logging.CRITICAL} | options
    return distributed.Client(processes=False, protocol="tcp://", host="127.0.0.1", n_workers=1, **options)


def fetch(client, path):
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with opener.open(f"http://127.0.0.1:{client.cluster.scheduler.http_server.port}/{path}") as response:
        return response.read().decode()


def test_each_factorization_has_one_span_inside_the_users_with_its_phases(client):
    matrix, spans = small_matrix(101), client.cluster.scheduler.extensions["spans"]
    with distributed.span("sweep") as span_id, dask.config.set({"tlrdask.fuse": False}):
        dask.compute(tlr.cholesky(matrix).logdet(), tlr.ldl(matrix).logdet())
    children = spans.spans[span_id].children
    assert sorted(child.name[1].rpartition("-")[0] for child in children) == ["tlr-cholesky", "tlr-ldl"]
    assert last_ended(client).label.startswith("sweep: ")
    for child in children:
        assert not child.children
        assert len({group.name.rpartition("-")[2] for group in child.groups}) == 1
        expected = {(f"tlr-{phase}", phase) for phase in ("sample", "reduce", "orthogonalize", "project", "trsm")}
        wait_until(lambda: expected <= {key[1:3] for key in list(child._cumulative_worker_metrics)})  # noqa: B023
    # What the page of fine performance metrics asks for. It fails on a span without tasks.
    assert client.run_on_scheduler(lambda dask_scheduler: dask_scheduler.extensions["spans"].merge_all().stop) > 0


def test_a_breakdown_is_recorded_as_a_failure(client):
    indefinite = exponential(random_points(256)) - 2 * np.eye(256)
    with pytest.raises(tlr.NotPositiveDefiniteError):
        tlr.cholesky(tlr.from_array(indefinite, tile_size=128)).compute()
    record = last_ended(client)
    assert record.state == "failed"
    assert record.error.startswith("NotPositiveDefiniteError: the matrix is not positive definite")


def test_a_cancelled_factorization_ends_in_the_history(client):
    gate = distributed.Event()

    def kernel(x, y):
        distributed.secede()
        gate.wait()
        distributed.rejoin()
        return np.exp(-np.abs(x - y.T))

    client.register_plugin(TlrPlugin())
    try:
        factor = tlr.cholesky(tlr.from_kernel(kernel, random_points(300, 1), tile_size=100)).persist()
        wait_until(lambda: any(r.state == "running" for r in list(history_of(client).records.values())))
        client.cancel(distributed.futures_of(factor))
        record = last_ended(client)
    finally:
        gate.set()
    assert (record.label, record.state) == ("cholesky, 300 rows", "cancelled")


@pytest.mark.cluster
def test_the_page_joins_the_menu_once_under_a_prefix():
    pytest.importorskip("bokeh")
    with local_client(scheduler_kwargs={"http_prefix": "/team"}) as client:
        assert 'href="tlr"' not in fetch(client, "team/workers")
        client.register_plugin(TlrPlugin())
        client.unregister_scheduler_plugin(NAME)
        client.register_plugin(TlrPlugin())
        assert fetch(client, "team/workers").count('href="tlr"') == 1
        assert 'href="status"' in fetch(client, "team/tlr")


@pytest.mark.cluster
def test_the_preload_has_the_page_before_any_graph():
    pytest.importorskip("bokeh")
    with local_client(scheduler_kwargs={"preload": ["tlrdask.cluster.preload"]}) as client:
        assert 'href="status"' in fetch(client, "tlr")
        assert history_of(client).current() is None


@pytest.mark.cluster
@pytest.mark.parametrize("lacking", ["dashboard", "bokeh", "internals"])
def test_a_cluster_that_cannot_have_the_page_still_factors(lacking, monkeypatch, caplog):
    options = {"scheduler_kwargs": {"dashboard": False}} if lacking == "dashboard" else {}
    if lacking == "bokeh":
        for name in ("bokeh", "distributed.dashboard.scheduler"):
            monkeypatch.setitem(sys.modules, name, None)
    elif lacking == "internals":
        pytest.importorskip("bokeh")
        monkeypatch.setattr(dashboard, "_serve", None)
    matrix = small_matrix(102)
    expected = tlr.cholesky(matrix).logdet().compute()
    # A scheduler without Bokeh appends a route to this setting.
    routes = {"distributed.scheduler.http.routes": list(dask.config.get("distributed.scheduler.http.routes"))}
    with dask.config.set(routes), local_client(**options) as client:
        caplog.set_level(logging.WARNING)  # A silenced cluster silences pytest's handlers too.
        assert tlr.cholesky(matrix).logdet().compute() == pytest.approx(expected)
        assert last_ended(client).state == "finished"
    assert ("without its page" in caplog.text) == (lacking == "internals")
