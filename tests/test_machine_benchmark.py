"""``python -m benchmarks.machine``: its GPU part on the stand-in, and that it goes on after a failure."""

import contextlib
import json
import os
import signal
import subprocess
import sys
import time
from types import SimpleNamespace

import psutil
import pytest
from distributed import LocalCluster

from benchmarks import common, machine
from tests import standin
from tests.support import wait_until
from tlrdask.cli import _trials


def here(deadline, function, *arguments):
    return machine.attempt(function, *arguments)


@pytest.fixture
def survey(monkeypatch, tmp_path):
    monkeypatch.setattr(common, "warm_up", lambda device="cpu": None)
    monkeypatch.setattr(common, "gemm_rate", lambda: 1.0)
    return machine.Survey(60, tmp_path / "machine.json", here)


@pytest.mark.cluster
def test_the_gpu_part(survey, monkeypatch, tmp_path, capsys):
    def cluster(**options):
        return LocalCluster(processes=False, protocol="tcp://", threads_per_worker=1, **options)

    sizes = {"_TILE": 64, "_TILES": 2, "_SAMPLES": 4, "_SECONDS": 0.0, "_POINTS": 60, "_TILE_ROWS": 2}
    cases = {"bad": machine.Case((4, 4), -1.0), "good": machine.Case((32, 16), 1e-6, "under 4")}
    small = {"CASES": cases, "PRODUCTS": [(2, 3, 4, 5)], "ELIMINATIONS": [(2, 3)], "_LEAST_TIMED_SECONDS": 0.0}
    for module, values in ((_trials, sizes), (machine, small)):
        for name, value in values.items():
            monkeypatch.setattr(module, name, value)
    monkeypatch.setitem(sys.modules, "dask_cuda", SimpleNamespace(LocalCUDACluster=cluster))
    with standin.installed():
        assert survey.machine()
        survey.gpu()
    results, printed = json.loads((tmp_path / "machine.json").read_text()), capsys.readouterr().out
    assert {"fact": "GPU", "value": "stand-in"} in results["machine"]
    assert len(results["gpu_check"]) == 16 and "tlrdask check --gpu: passed" in printed
    assert len(results["gpu_kernels"]) == 5 and all(row["ours / library"] > 0 for row in results["gpu_kernels"])
    bad, good = results["gpu_cases"]
    assert "tol" in bad["failure"] and good["error"] <= 1e-5 and "under 4" in printed


def test_threads_beside_their_prediction(survey):
    survey.threads((32, 16), [1, 2])
    one, two = survey.results["threads"]
    assert one["speed-up"] == 1 == pytest.approx(one["predicted speed-up"]) and 1 < two["predicted speed-up"] < 2


@pytest.mark.cluster
def test_workers_beside_their_prediction_where_they_cannot_start(survey, monkeypatch):
    monkeypatch.delattr(common, "worker_processes")
    survey.workers((32, 16), [2])
    (row,) = survey.results["workers"]
    assert "worker_processes" in row["failure"] and row["predicted s"] > 0


def test_counts_double_up_to_the_cores():
    assert [machine.doubling_up_to(cores) for cores in (1, 4, 6)] == [[1], [1, 2, 4], [1, 2, 4, 6]]


def test_a_crash_and_a_deadline_are_results():
    assert machine.isolated(time.monotonic() + 60, os._exit, 3) == {"failure": "its process ended with status 3"}
    assert machine.isolated(time.monotonic() + 0.05, time.sleep, 60) == {"failure": "it ran out of time"}
    assert machine.isolated(time.monotonic(), time.sleep, 60) == {"failure": "no time was left"}


@pytest.mark.skipif(os.name != "posix", reason="it takes a shell")
def test_a_stopped_measurement_takes_its_children_along():
    with subprocess.Popen(["sh", "-c", "sleep 60 & wait"]) as shell:
        (child,) = wait_until(psutil.Process(shell.pid).children)
        machine._stop(shell.pid)
    with contextlib.suppress(psutil.NoSuchProcess):
        wait_until(lambda: child.status() == psutil.STATUS_ZOMBIE, seconds=10)
    assert shell.returncode == -signal.SIGKILL
