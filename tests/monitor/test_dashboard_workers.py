"""The rows of workers, the line on what limits a run, and the projection of memory."""

from dataclasses import replace

import pytest

from tlrdask.cluster.activity import covered_share
from tlrdask.monitor.record import Record
from tlrdask.monitor.workers import ClusterState, WorkerRow
from tlrdask.tiles.layout import Layout

BUSY = WorkerRow("busy", 1e10, 0.9, 0.05, 0.05, 0.0, False, 2**30, 2**32)
IDLE = replace(BUSY, name="idle", computing=0.2)


@pytest.mark.parametrize(
    ("workers", "scheduler_busy", "cause"),
    [
        ((BUSY, BUSY), 0.9, "arithmetic"),
        ((IDLE, replace(BUSY, name="slow", rate=4e9)), 0.1, "arithmetic on worker slow"),
        ((IDLE, IDLE), 0.1, "the critical path"),
        ((IDLE, IDLE), 0.9, "the scheduler"),
        ((replace(IDLE, waiting=0.6, receiving=0.5),) * 2, 0.1, "the network"),
        ((BUSY, replace(BUSY, on_disk=0.3)), 0.1, "spilling"),
        ((BUSY, replace(IDLE, rate=None, is_paused=True)), 0.1, "spilling"),
    ],
)
def test_what_limits_a_run(workers, scheduler_busy, cause):
    assert ClusterState(workers, scheduler_busy).limit()[0] == cause


def test_tasks_that_overlap_count_once():
    assert covered_share([(12, 13), (5, 11), (12.5, 14), (11.5, 16), (19, 25)], (10, 20)) == pytest.approx(0.65)


def test_a_straggler_leads_a_long_table_with_its_gpu_and_its_name_escaped():
    table = pytest.importorskip("tlrdask.monitor.dashboard.workers")
    record = Record("label", Layout(256, 64), 0.0, "cuda")
    slow = replace(BUSY, name="<slow>", rate=1e9, gpu_memory=2**33, gpu_memory_limit=2**36)
    record.cluster = ClusterState((*[BUSY] * table.MOST_ROWS, slow))
    html = table.workers_table(record)
    first = html.partition("<tbody>")[2].partition("</tr>")[0]
    assert "&lt;slow&gt; (slow)" in first
    assert "8.00 GiB of 64.00 GiB" in first
    assert "and 1 more" in html
    assert "<slow>" not in html
