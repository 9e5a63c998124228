"""Headless Chromium against a live cluster. Screenshots go to the folder TLRDASK_SCREENSHOTS, or to the test's own."""

import contextlib
import os
import re
import shutil
import time
from pathlib import Path

import distributed
import numpy as np
import pytest

import tlrdask as tlr
from tests.support import exponential, random_points
from tlrdask.cluster.keys import parse_key
from tlrdask.graph import tasks
from tlrdask.linalg import ara

playwright = pytest.importorskip("playwright.sync_api", reason="the browser tests need Playwright")
heatmap = pytest.importorskip("tlrdask.monitor.dashboard.heatmap", reason="the page needs Bokeh")
expect = playwright.expect
expect.set_options(timeout=60_000)

MARKUP = '<img src="data:," onerror="window.injected = 1"><b>$$x^2$$</b>'
IMAGE = "Array.from(Bokeh.documents[0].get_model_by_name('ranks').data.image[0] ?? [], r => isNaN(r) ? -1 : r)"
CENTRE_OF_TILE = """([row, column]) => {
    const view = Bokeh.index.find_one(Bokeh.documents[0].get_model_by_name('heatmap'))
    const box = view.el.getBoundingClientRect()
    return [box.left + view.frame.x_scale.compute(column + 0.5), box.top + view.frame.y_scale.compute(row + 0.5)]
}"""


@pytest.fixture
def page():
    with playwright.sync_playwright() as driver:
        found = [driver.chromium.executable_path, *map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))]
        executable = next((path for path in found if path and os.path.exists(path)), None)
        if executable is None:
            pytest.skip("no Chromium: install the system's, or run `playwright install chromium`")
        with driver.chromium.launch(executable_path=executable) as browser:
            page, errors = browser.new_page(viewport={"width": 1400, "height": 860}), []
            page.set_default_timeout(60_000)
            page.on("console", lambda message: errors.append(message.text) if message.type == "error" else None)
            page.on("pageerror", lambda error: errors.append(str(error)))
            yield page
            assert not errors


@contextlib.contextmanager
def throttled_and_held(client, column):
    """One worker is slow at every batch, and the factorization stops before this column. Yields that worker's name."""
    slow, gate = min(client.run(lambda dask_worker: dask_worker.name).values()), "before the column"

    def patch(dask_worker):
        extend, factor_diagonal = ara.extend, tasks.factor_diagonal

        def slowly(*args):
            time.sleep(0.15 * (dask_worker.name == slow))
            return extend(*args)

        def held(spec, current, panel):
            if current.index == column:
                distributed.secede()
                distributed.Event(gate).wait()
                distributed.rejoin()
            return factor_diagonal(spec, current, panel)

        dask_worker.patches = pytest.MonkeyPatch()
        dask_worker.patches.setattr(ara, "extend", slowly)
        dask_worker.patches.setattr(tasks, "factor_diagonal", held)

    client.run(patch)
    try:
        yield slow
    finally:
        client.run(lambda dask_worker: dask_worker.patches.undo())
        distributed.Event(gate).set()


def wait_for_ranks(page, expected):
    page.wait_for_function(f"expected => String({IMAGE}) == String(expected)", arg=expected.ravel().tolist())


def test_a_live_factorization_from_the_menu_to_its_end_and_a_failure(client, page, tmp_path):
    folder = Path(os.environ.get("TLRDASK_SCREENSHOTS", tmp_path))
    points, headline = random_points(1024), page.locator(".bk-Div").first
    matrix = tlr.from_kernel(tlr.kernels.Exponential(0.2), points, tol=1e-4, tile_size=128)
    # A worker's first tasks load its compiled code, and would make it look slow.
    tlr.cholesky(matrix, seed=1).nbytes.compute()
    with throttled_and_held(client, 4) as slow:
        with distributed.span(MARKUP):
            factor = tlr.cholesky(matrix).persist()
        menu = page.locator(".navbar a[href='tlr']")
        page.goto(client.dashboard_link)
        menu.click()
        expect(headline.locator(".figures")).to_contain_text("4 / 8")
        expect(headline.locator(".state")).to_have_text("running")
        expect(headline.locator(".label")).to_have_text(f"{MARKUP}: cholesky, 1,024 rows")
        expect(headline.locator(".figures div", has_text="left")).to_contain_text(re.compile(r"\d"))
        expect(page.locator("tr.straggler")).to_contain_text(f"{slow} (slow)")
        expect(page.locator("tbody tr")).to_have_count(2)
        expect(page.locator(".limit")).to_contain_text("Limited by")
        for source in ("projection", "limit"):
            page.wait_for_function("name => Bokeh.documents[0].get_model_by_name(name).get_length() == 2", arg=source)
        midway = np.reshape(page.evaluate(IMAGE), (8, 8))
        page.screenshot(path=folder / "midway.png")

    ranks = np.where(np.tri(8), factor.ranks.compute(), -1)
    np.fill_diagonal(ranks, heatmap.DENSE)
    assert np.array_equal(midway, np.where(np.arange(8) < 4, ranks, -1))
    expect(headline.locator(".state")).to_have_text("finished")
    expect(headline.locator(".figures")).to_contain_text("8 / 8")
    wait_for_ranks(page, ranks)
    for name in ("rounds", "batches", "phases", "speed", "memory"):
        assert page.evaluate("name => Bokeh.documents[0].get_model_by_name(name).get_length()", name) > 0
    page.mouse.move(*page.evaluate(CENTRE_OF_TILE, [6, 1]))
    expect(page.get_by_text(f"tile (6, 1): rank {ranks[6, 1]}")).to_be_visible()
    page.screenshot(path=folder / "finished.png")

    def broken(rows, cols, message=MARKUP):
        if parse_key(distributed.get_worker().get_current_task()).stage == "compress" and cols.min() >= 128:
            raise ValueError(message)
        return dense[np.ix_(rows, cols)]

    dense = exponential(points[:256])
    with pytest.raises(ValueError, match="onerror"):
        tlr.cholesky(tlr.from_function(broken, 256, tile_size=64)).compute()
    expect(headline.locator(".state")).to_have_text("failed")
    expect(headline.locator(".note")).to_contain_text(MARKUP)
    page.screenshot(path=folder / "failed.png")

    choice = page.locator("select")
    choice.select_option(choice.locator("option", has_text=MARKUP).first.get_attribute("value"))
    expect(headline.locator(".state")).to_have_text("finished")
    wait_for_ranks(page, ranks)
    assert page.evaluate("window.injected") is None
