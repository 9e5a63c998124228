"""What the dashboard's page costs: ``python -m benchmarks.dashboard [--side 32]``.

Factorizations with the page closed and open take turns on one cluster, so that a change in load meets both.
"""

from __future__ import annotations

import argparse
import asyncio
import contextlib
import statistics
import threading
import time
from collections.abc import Iterator
from typing import Any

import numpy as np
import psutil
from bokeh.document import Document
from bokeh.protocol import Protocol
from bokeh.util.token import generate_jwt_token, generate_session_id
from distributed import Client, LocalCluster, wait
from tornado.websocket import websocket_connect

import tlrdask as tlr
from tlrdask.monitor.dashboard import UPDATE_MILLISECONDS
from tlrdask.monitor.dashboard.page import Page
from tlrdask.monitor.history import History


@contextlib.contextmanager
def remote_viewer(url: str) -> Iterator[None]:
    """Receives all that a browser would, and draws nothing: a browser on another machine, as the cluster sees it."""
    loop = asyncio.new_event_loop()
    thread = threading.Thread(target=loop.run_forever)

    async def connect() -> Any:
        address, token = f"{url.replace('http', 'ws', 1)}/ws", generate_jwt_token(generate_session_id())
        connection = await websocket_connect(address, subprotocols=["bokeh", token])
        await connection.read_message()
        return connection

    async def drain(connection: Any) -> int:
        messages = 0
        while await connection.read_message() is not None:
            messages += 1
        return messages

    thread.start()
    try:
        connection = asyncio.run_coroutine_threadsafe(connect(), loop).result(60)
        received = asyncio.run_coroutine_threadsafe(drain(connection), loop)
        yield
        loop.call_soon_threadsafe(connection.close)
        if not received.result(60):
            raise RuntimeError("the page sent no update, so there is no cost to measure: use a larger --side")
    finally:
        loop.call_soon_threadsafe(loop.stop)
        thread.join()
        loop.close()


@contextlib.contextmanager
def local_browser(url: str, executable: str) -> Iterator[None]:
    """Draws the page on the workers' own cores."""
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright, playwright.chromium.launch(executable_path=executable) as browser:
        page = browser.new_page()
        page.goto(url)
        page.get_by_text("columns done").wait_for()
        yield


def time_factorization(matrix: tlr.Matrix, seed: int) -> tuple[float, float, float]:
    """Seconds on the clock, of CPU in this process (the scheduler's), and of CPU in it and all that it started."""

    def read() -> np.ndarray:
        own, children = time.process_time(), 0.0
        for child in psutil.Process().children(recursive=True):
            with contextlib.suppress(psutil.NoSuchProcess):
                children += sum(child.cpu_times()[:2])
        return np.array([time.perf_counter(), own, own + children])

    before = read()
    factor = tlr.cholesky(matrix, seed=seed).persist()
    wait(factor)
    clock, scheduler, total = read() - before
    return clock, scheduler, total


def measure_open_page(side: int, pairs: int, workers: int, browser: str | None) -> None:
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=workers, **options) as cluster, Client(cluster) as client:
        matrix = tlr.problems.covariance(tlr.problems.grid(side, side, side), tol=1e-6).persist()
        time_factorization(matrix, seed=0)
        url = client.dashboard_link.removesuffix("status") + "tlr"
        runs: dict[bool, list[tuple[float, float, float]]] = {False: [], True: []}
        for run in range(2 * pairs):
            is_open = run % 4 in (1, 2)
            viewer = local_browser(url, browser) if browser else remote_viewer(url)
            with viewer if is_open else contextlib.nullcontext():
                runs[is_open].append(time_factorization(matrix, seed=run + 1))
            _wait_for_sessions_to_end(cluster)
    closed, opened = np.array(runs[False]), np.array(runs[True])
    ratios, extra = opened[:, 0] / closed[:, 0], (opened[:, 1] - closed[:, 1]) / closed[:, 2]
    print(f"{side**3:,} rows on {workers} workers: {np.median(closed[:, 0]):.2f} s with the page closed")
    print(f"  time, open over closed: {np.median(ratios):.3f} ({ratios.min():.3f} to {ratios.max():.3f})")
    print(f"  extra CPU of the scheduler, over all CPU of a run: {np.median(extra):.2%}")


def _wait_for_sessions_to_end(cluster: LocalCluster) -> None:
    """Bokeh goes on updating a page for some seconds after its viewer has left."""
    (application,) = (app for app in cluster.scheduler.http_application.applications if "/tlr" in app.app_paths)
    while application.get_sessions("/tlr"):
        time.sleep(0.1)


def column_events(tiles: int, column: int, shards: int = 2) -> Iterator[dict[str, Any]]:
    phases = dict.fromkeys(["cores", "sample", "reduce", "orthogonalize", "project", "recompress", "trsm"], 1.0)
    common = {"job": "job", "column": column, "index": column, "seconds": phases, "flops": phases, "nbytes": 10**6}
    yield common | {"kind": "diagonal", "repair": 0}
    for first in range(column + 1, min(tiles, column + 1 + shards)):
        rows = list(range(first, tiles, shards))
        ranks = [200 // (row - column) + 3 for row in rows]
        yield common | {"kind": "tiles", "rows": rows, "ranks": ranks, "rounds": [(len(rows), 0, 1), (1, 1, 0)]}


def measure_update(tiles: int, columns_per_update: int = 4) -> None:
    """Feed a page with made-up events, and time each update together with the messages that it causes."""
    history, document, protocol = History(), Document(), Protocol()
    facts = {"n": 1024 * tiles, "tile_size": 1024, "device": "cpu", "pivot": None}
    history.hear({"job": "job", "kind": "started", "label": "made up", **facts})
    page, changes = Page(history), []
    document.add_root(page.root)
    document.to_json()
    document.on_change(lambda change: changes.append(change))
    hearing, seconds, sizes = [], [], []
    for column in range(tiles):
        for event in column_events(tiles, column):
            start = time.thread_time()
            history.hear(event)
            hearing.append(time.thread_time() - start)
        if column % columns_per_update == 0:
            start = time.thread_time()
            page.update()
            messages = [protocol.create("PATCH-DOC", [change]) for change in changes]
            sizes.append(sum(len(m.content_json) + sum(len(b.to_bytes()) for b in m.buffers) for m in messages))
            seconds.append(time.thread_time() - start)
            changes.clear()
    update = statistics.median(seconds)
    print(f"{tiles} x {tiles} tiles, {columns_per_update} new columns an update:")
    print(f"  an update: {1e3 * update:.1f} ms, or {1e3 * update / UPDATE_MILLISECONDS:.1%} of a core")
    print(f"  its messages: {statistics.median(sizes) / 1e3:.0f} kB, at most {max(sizes) / 1e3:.0f} kB")
    print(f"  an event, with the page open or closed: {1e6 * statistics.mean(hearing):.0f} µs")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--side", type=int, default=32, help="points along each axis of the 3D grid")
    parser.add_argument("--pairs", type=int, default=4, help="runs with the page closed, and as many with it open")
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--tiles", type=int, default=512, help="tile rows, for the cost of an update")
    parser.add_argument("--browser", metavar="PATH", help="draw the page in this Chromium, on the workers' cores")
    arguments = parser.parse_args()
    measure_update(arguments.tiles)
    measure_open_page(arguments.side, arguments.pairs, arguments.workers, arguments.browser)


if __name__ == "__main__":
    main()
