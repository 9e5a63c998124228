import json
import os

import pytest
from click.testing import CliRunner
from distributed import Client, LocalCluster

from tests import standin
from tests.standin import model
from tests.standin.places import place, running_on
from tlrdask.cli import _check, _trials, main


@pytest.fixture(autouse=True)
def small(monkeypatch):
    sizes = {"_TILE": 64, "_TILES": 2, "_SAMPLES": 4, "_SECONDS": 0.0, "_POINTS": 120, "_TILE_ROWS": 3}
    for name, value in sizes.items():
        monkeypatch.setattr(_trials, name, value)


def run(*arguments):
    return CliRunner().invoke(main, ["check", *arguments])


def test_the_cpu_passes():
    result = run()
    assert result.exit_code == 0 and "GFLOP/s" in result.stdout and "FAIL" not in result.stdout
    assert result.stdout.splitlines()[-1] == "PASS: all 16 checks passed on cpu."


@pytest.mark.parametrize("where", [place("compiled"), place("gpu")])
def test_the_kernels_pass(request, where):
    with running_on(request, where) as device:
        outcomes = _trials.try_primitives(device)
    assert len(outcomes) == 13 and [outcome for outcome in outcomes if not outcome.passed] == []


def in_this_process():
    options = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
    return LocalCluster(processes=False, n_workers=2, threads_per_worker=1, **options)


@pytest.mark.cluster
def test_every_worker_is_checked_and_a_wrong_kernel_fails(monkeypatch):
    def forgetful(table, scale, *others):
        model.copy_straight(table, 1.0, *others)

    with standin.installed(), in_this_process() as cluster:
        arguments = "--gpu", "--scheduler", cluster.scheduler_address
        found = json.loads(run(*arguments, "--json").stdout)
        workers = {f"Kernels on {worker}" for worker in cluster.scheduler.workers}
        monkeypatch.setattr(model, "copy_transposed", forgetful)
        result = run(*arguments)
    assert [check for check in found["checks"] if not check["passed"]] == []
    assert found["passed"] and {check["where"] for check in found["checks"]} == {*workers, "Factorizations"}
    assert result.exit_code == 1 and result.stdout.count("FAILED  ragged copy, transposed") == 2
    assert result.stdout.splitlines()[-1].startswith("FAIL: 2 of 29")


def test_an_exception_or_a_nan_is_a_failure(monkeypatch):
    monkeypatch.setattr(_trials._Primitives, "norms", lambda self: 1 / 0)
    monkeypatch.setattr(_trials._Primitives, "triangles", lambda self: (float("nan"), 1.0, ""))
    result = run("--json")
    failed = [check["remark"] for check in json.loads(result.stdout)["checks"] if not check["passed"]]
    assert result.exit_code == 1 and failed == ["ZeroDivisionError: division by zero", "not finite"]


@pytest.mark.cluster
def test_a_worker_that_dies_is_a_failure():
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    with LocalCluster(n_workers=1, **options) as cluster, Client(cluster) as client:
        (worker,) = client.nthreads()
        (outcome,) = _check._awaited(client, worker, client.submit(os._exit, 1, workers=[worker]))
    assert not outcome.passed and "died" in outcome.remark
