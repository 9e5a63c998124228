"""Where a test runs: on which device, and on threads or on worker processes."""

import contextlib
import logging
import shutil

import pytest
from distributed import Client

from tests import standin
from tests.standin.compiled import COMPILER
from tlrdask.backends import get_backend


def place(name):
    """A parameter such as "gpu-cluster", with the marks that it implies."""
    return pytest.param(name, marks=[getattr(pytest.mark, word) for word in ("gpu", "cluster") if word in name])


def need_gpu(request):
    """Skips without a GPU, but not under ``-m gpu`` beside a driver, where a skip would pass for success."""
    try:
        get_backend("cuda")
    except RuntimeError as error:
        if request.config.getoption("markexpr") == "gpu" and shutil.which("nvidia-smi"):
            raise
        pytest.skip(str(error))


@contextlib.contextmanager
def running_on(request, name):
    """Yields the device. With the stand-in on a cluster, the client and the scheduler have none.

    "standin" models what the kernels compute, and "compiled" is the stand-in with the kernels' own text.
    """
    kind, _, scheduler = name.partition("-")
    if kind == "compiled" and not COMPILER:
        pytest.skip("running the CUDA kernels on the host takes Linux and g++")
    with contextlib.ExitStack() as stack:
        if kind == "gpu":
            need_gpu(request)
            if scheduler == "cluster":
                stack.enter_context(Client(_gpu_cluster(request.config)))
        elif scheduler == "cluster":
            client = request.getfixturevalue("client")
            if kind != "cpu":
                client.run(standin.install, kind == "compiled")
                stack.callback(client.run, standin.uninstall)
        elif kind != "cpu":
            stack.enter_context(standin.installed(kind == "compiled"))
        yield "cpu" if kind == "cpu" else "cuda"


_GPU_CLUSTER = pytest.StashKey()


def _gpu_cluster(config):
    """One for the whole session."""
    if _GPU_CLUSTER not in config.stash:
        from dask_cuda import LocalCUDACluster

        cluster = LocalCUDACluster(host="127.0.0.1", dashboard_address="127.0.0.1:0", silence_logs=logging.CRITICAL)
        config.stash[_GPU_CLUSTER] = cluster
        config.add_cleanup(cluster.close)
    return config.stash[_GPU_CLUSTER]
