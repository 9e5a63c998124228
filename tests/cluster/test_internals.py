"""A release of Dask that moves its internals."""

import subprocess
import sys

import distributed
import numpy as np
import pytest

import tlrdask as tlr
from tests.support import exponential, random_points
from tlrdask.cluster import internals

# Only tlrdask misses them: Dask itself would have followed the move.
MOVED = """
import builtins, importlib, logging, sys, warnings
import dask.array, distributed, numpy as np

def hiding(load):
    def guarded(name, *args, **kwargs):
        is_ours = sys._getframe(1).f_globals.get("__name__", "").startswith("tlrdask")
        if is_ours and (name.startswith("distributed.") or name == "dask.system"):
            raise ImportError(name)
        return load(name, *args, **kwargs)
    return guarded

builtins.__import__, importlib.import_module = hiding(builtins.__import__), hiding(importlib.import_module)
with warnings.catch_warnings():
    warnings.simplefilter("error", UserWarning)
    import tlrdask as tlr, tlrdask.cli
options = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0"}
with distributed.Client(processes=False, scheduler_kwargs={"dashboard": False}, **options):
    print(tlr.cholesky(tlr.from_array(np.e * np.eye(4), tile_size=2)).logdet().compute())
"""


@pytest.mark.cluster
def test_every_submodule_of_distributed_may_move():
    result = subprocess.run([sys.executable, "-c", MOVED], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    assert float(result.stdout) == pytest.approx(4)
    for feature in ("work stealing", "GPU to GPU", "fine performance metrics", "checks of memory"):
        assert result.stderr.count(feature) == 1


@pytest.mark.filterwarnings("ignore::tlrdask.CompressionWarning")
def test_a_scheduler_that_refuses_the_plugin_still_factors(monkeypatch, caplog):
    def refuse(**_):
        raise TypeError("another signature")

    monkeypatch.setattr(internals, "_reported", set())
    points = random_points(160)
    A = tlr.from_kernel(tlr.kernels.Exponential(0.2), points, tol=1e-9, tile_size=20)
    options = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0"}
    with distributed.Client(processes=False, scheduler_kwargs={"dashboard": False}, **options) as client:
        client.cluster.scheduler.handlers["register_scheduler_plugin"] = refuse
        logdet = tlr.cholesky(A, pivot="frobenius").logdet().compute()
    assert logdet == pytest.approx(np.linalg.slogdet(exponential(points))[1])
    assert caplog.text.count("goes without its scheduler plugin") == 1
