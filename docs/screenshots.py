"""Take the pictures of the dashboard: ``python -m docs.screenshots page|stream``. It needs Playwright and Chromium."""

from __future__ import annotations

import argparse
import contextlib
import os
import shutil
import threading
import time
from collections.abc import Iterator
from pathlib import Path

import psutil
from distributed import Client, wait
from playwright.sync_api import sync_playwright

import tlrdask as tlr
from benchmarks.common import worker_processes

IMAGES = Path(__file__).resolve().parent / "images"


@contextlib.contextmanager
def throttled(client: Client, share: float, period: float = 0.02) -> Iterator[None]:
    """Pause one of the cluster's worker processes for this share of the time."""
    process = psutil.Process(min(client.run(os.getpid).values()))
    is_over = threading.Event()

    def pause_and_resume() -> None:
        while not is_over.wait((1 - share) * period):
            process.suspend()
            time.sleep(share * period)
            process.resume()

    thread = threading.Thread(target=pause_and_resume)
    thread.start()
    try:
        yield
    finally:
        is_over.set()
        thread.join()


def photograph(client: Client, route: str, name: str, height: int) -> None:
    with sync_playwright() as driver, driver.chromium.launch(executable_path=shutil.which("chromium")) as browser:
        page = browser.new_page(viewport={"width": 1400, "height": height})
        page.goto(client.dashboard_link.removesuffix("status") + route)
        page.locator("canvas").first.wait_for()
        page.wait_for_timeout(2000)
        page.screenshot(path=IMAGES / name)


def page_with_a_slow_worker(client: Client) -> None:
    history = client.cluster.scheduler.plugins["tlrdask"].monitor.history
    with throttled(client, 0.6):
        factor = tlr.cholesky(tlr.problems.covariance(tlr.problems.grid(32, 32, 32), tol=1e-6)).persist()
        while not 0.15 < history.current().effort.fraction < 1:
            time.sleep(0.1)
        photograph(client, "tlr", "dashboard.png", 960)
        wait(factor)


def task_stream(client: Client, seconds: float) -> None:
    # The scheduler keeps no stream until it is asked for one.
    client.get_task_stream()
    factor = tlr.cholesky(tlr.problems.covariance(tlr.problems.grid(64, 64, 32), tol=1e-6)).persist()
    prefixes, deadline = client.cluster.scheduler.task_prefixes, time.monotonic() + seconds
    while time.monotonic() < deadline and not ("tlr-trsm" in prefixes and prefixes["tlr-trsm"].duration > 0):
        time.sleep(0.5)
    time.sleep(max(0.0, min(12.0, deadline - time.monotonic())))
    photograph(client, "status", "stream.png", 760)
    del factor


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("picture", choices=["page", "stream"])
    parser.add_argument("--seconds", type=float, default=150, help="the longest that the stream's job runs first")
    arguments = parser.parse_args()
    with worker_processes(2) as client:
        if arguments.picture == "page":
            page_with_a_slow_worker(client)
        else:
            task_stream(client, arguments.seconds)
