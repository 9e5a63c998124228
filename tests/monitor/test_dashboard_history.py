"""The history, fed with real events from the threaded scheduler and with made-up ones."""

import dask
import numpy as np
import pytest

import tlrdask as tlr
from tests.support import random_points
from tlrdask.cluster.listening import listening
from tlrdask.monitor import record as record_module
from tlrdask.monitor.dashboard.headline import headline
from tlrdask.monitor.history import KEPT, History
from tlrdask.monitor.workers import ClusterState, WorkerRow


class Clock:
    now = 0.0

    def __call__(self):
        return self.now


def started(tiles, job="job", label="label"):
    facts = {"n": 64 * tiles, "tile_size": 64, "device": "cpu", "pivot": None}
    return {"job": job, "kind": "started", "label": label, **facts}


def run_column(history, tiles, column, job="job", rounds=((1, 0, 0),)):
    common = {"job": job, "column": column, "index": column, "seconds": {"sample": 1.0}, "flops": {"sample": 1e9}}
    rows = list(range(column + 1, tiles))
    ranks = [(row + column) % 50 for row in rows]
    history.hear(common | {"kind": "diagonal", "nbytes": 10, "repair": 0})
    history.hear(common | {"kind": "tiles", "nbytes": 10, "rows": rows, "ranks": ranks, "rounds": rounds})


@pytest.mark.parametrize(("pivot", "shards"), [(None, 1), ("frobenius", 1), (None, 3)])
def test_a_record_agrees_with_the_factor_and_counts_recomputed_tiles_once(pivot, shards):
    matrix = tlr.from_kernel(tlr.kernels.Exponential(0.2), random_points(900), tol=1e-4, tile_size=128)
    events, history = [], History()
    config = {"tlrdask.shards": shards, "tlrdask.stride": 2}
    with listening(events.append), dask.config.set(config):
        factor = tlr.cholesky(matrix, pivot=pivot).compute()
    for event in events:
        history.hear(event)
    (record,), report = history.records.values(), factor.report
    assert ("compress" in record.seconds) == (pivot is None)
    assert {phase: record.flops[phase] for phase in report.flops} == pytest.approx(report.flops)
    assert np.sum(record.rounds, axis=0)[:2].tolist() == [report.batches, report.rounds]
    for event in events:
        history.hear(event)
    history.end_all()
    assert (record.state, record.effort.columns, record.effort.fraction) == ("finished", 8, 1)
    assert np.array_equal(record.ranks(), np.where(np.tri(8), factor.ranks, -1))
    assert record.nbytes == pytest.approx(factor.nbytes, rel=0.01)
    assert record.dense_nbytes == 8 * 900 * 901 // 2
    assert record.recomputed_tiles == 36
    assert "computed again" in headline(record, 0)


def test_repairs_are_shown():
    history = History()
    history.hear(started(4))
    facts = {"column": 2, "index": 2, "seconds": {}, "flops": {}, "nbytes": 1, "repair": 3e-6}
    history.hear({"job": "job", "kind": "diagonal", **facts})
    assert "repaired, which changes the matrix by up to 3e-06: 2." in headline(history.current(), 0)


@pytest.mark.parametrize(("building", "per_update"), [(0, 1), (100, 1), (1, 1e-3)])
def test_the_time_left_and_the_final_size_count_what_is_left_to_build(building, per_update):
    clock, tiles = Clock(), 64
    history = History(clock)
    history.hear(started(tiles))
    record = history.current()
    assert record.remaining(0) is None

    def event(kind, column, phase, per_tile):
        rows = range(column + 1, tiles)
        # A tile next to the diagonal costs as much as 10 far ones.
        size = sum(1 + 10 / (row - column) ** 2 for row in rows)
        facts = {"rows": rows, "ranks": [1] * len(rows), "rounds": [], "nbytes": round(100 * size), "flops": {}}
        return {
            "job": "job",
            "kind": kind,
            "column": column,
            "index": column,
            "seconds": {phase: size * per_tile},
        } | facts

    supplied = [event("supplied", k, "compress", building) for k in range(tiles - 1)]
    factored = [event("tiles", k, "sample", per_update * (k + 16)) for k in range(tiles - 1)]
    clock.now = 1e5  # Waiting for another job says nothing about this one.
    for heard in supplied[:22] + factored[:16]:
        # As on two workers.
        clock.now += sum(heard["seconds"].values()) / 2
        history.hear(heard)
    left = sum(sum(later["seconds"].values()) for later in supplied[22:] + factored[16:]) / 2
    assert record.remaining(clock.now) == pytest.approx(left, rel=0.1)
    assert record.final_nbytes == pytest.approx(sum(each["nbytes"] for each in factored), rel=0.1)
    assert "heading for" not in headline(record, clock.now)
    history.observe(ClusterState((WorkerRow("0", None, 1.0, 0.0, 0.0, 0.0, False, 0, record.nbytes + 1),)))
    assert "heading for" in headline(record, clock.now)


def test_only_the_last_few_are_kept_but_never_at_the_cost_of_a_running_one():
    history = History()
    history.hear(started(2, "slow", "slow"))
    for number in range(3 * KEPT):
        history.hear(started(2, label=str(number)))
        history.end("job")
    assert [record.label for record in history.records.values()] == ["slow", *map(str, range(2 * KEPT, 3 * KEPT))]
    assert history.current().label == "slow"
    history.end("slow")
    assert len(history.records) == KEPT
    assert (history.current().label, history.current().state) == ("slow", "cancelled")


def test_a_failure_before_the_start_is_shown():
    pytest.importorskip("bokeh")
    from tlrdask.monitor.dashboard.page import Page

    history = History()
    page = Page(history)
    history.blame("job", "<kernel>")
    history.end("job")
    page.update()
    assert history.current().state == "failed"
    assert "&lt;kernel&gt;" in page.root.select_one({"name": "headline"}).text


@pytest.mark.parametrize("tiles", [512, 700])
def test_a_large_run_stays_light(tiles):
    document = pytest.importorskip("bokeh.document").Document()
    from bokeh.protocol import Protocol

    from tlrdask.monitor.dashboard.heatmap import DENSE
    from tlrdask.monitor.dashboard.page import Page

    def sent_by_update():
        changes.clear()
        page.update()
        messages = [Protocol().create("PATCH-DOC", [change]) for change in changes]
        return sum(len(m.content_json) + sum(len(buffer.to_bytes()) for buffer in m.buffers) for m in messages)

    clock, changes = Clock(), []
    history = History(clock)
    history.hear(started(tiles))
    page = Page(history)
    document.add_root(page.root)
    document.to_json()
    document.on_change(lambda change: changes.append(change))
    for column in range(tiles):
        clock.now += 1
        run_column(history, tiles, column, rounds=[(3, 1, 1)] * 20)
        if column % 100 == 0:
            page.update()
        elif column % 100 == 4:
            assert 0 < sent_by_update() < 50_000
    history.end("job")
    page.update()
    assert sent_by_update() == 0

    record, per_cell = history.current(), -(-tiles // 512)
    assert len(record.timeline(0)) <= record_module.MOST_SAMPLES + 1
    expected = record.ranks().reshape(tiles // per_cell, per_cell, -1, per_cell).max(axis=(1, 3))
    np.fill_diagonal(expected, DENSE)
    shown = document.get_model_by_name("ranks").data["image"][0]
    assert np.array_equal(np.nan_to_num(shown, nan=-1), expected)
