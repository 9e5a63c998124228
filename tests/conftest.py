import logging
import os
from pathlib import Path

import dask
import pytest
from distributed import Client, LocalCluster
from hypothesis import HealthCheck, Phase, settings

from tests.standin.places import place, running_on
from tlrdask.backends import checking
from tlrdask.collection import checks

# For the processes that run the tests: two of them on two cores would each spin in BLAS while the other works.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# In the environment too, for worker processes.
checking.IS_ON = os.environ.setdefault("TLRDASK_CHECK_BLOCKS", "1") == "1"

settings.register_profile(
    "quick", derandomize=True, deadline=None, database=None, max_examples=25, suppress_health_check=list(HealthCheck)
)
settings.register_profile("unshrunk", settings.get_profile("quick"), phases=[Phase.generate])
settings.load_profile("quick")
pytest.register_assert_rewrite("tests.support")


@pytest.fixture(scope="session", autouse=True)
def two_threads():
    """The graph follows the number of threads. Tests that are about that set their own."""
    with dask.config.set(num_workers=dask.config.get("num_workers", 2)):
        yield


def pytest_generate_tests(metafunc):
    if "default_device" in metafunc.fixturenames:
        on_cluster = {"client", "shared_cluster"} & set(metafunc.fixturenames)
        names = (
            ["cpu"] if on_cluster or metafunc.definition.get_closest_marker("cpu_only") else ["cpu", "standin", "gpu"]
        )
        metafunc.parametrize("default_device", [place(name) for name in names], indirect=True)


@pytest.fixture
def default_device(request, monkeypatch):
    """Runs a test on each back end, by changing where a matrix is built when no device is named."""
    if request.param != "cpu" and request.node.callspec.params.get("scheduler") == "cluster":
        pytest.skip("the shared cluster's workers have no device")
    with running_on(request, request.param) as device:
        if device != "cpu":
            usual = checks.device_for
            monkeypatch.setattr(checks, "device_for", lambda named, *inputs: usual(named or device, *inputs))
        yield device


def pytest_collection_modifyitems(items):
    for item in items:
        params = getattr(getattr(item, "callspec", None), "params", {})
        if "client" in item.fixturenames or params.get("scheduler") == "cluster":
            item.add_marker(pytest.mark.cluster)


@pytest.fixture(scope="session")
def shared_cluster():
    """Two worker processes for every test that leaves them as it found them."""
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": logging.CRITICAL}
    with dask.config.set({"distributed.worker.profile.enabled": False}):
        cluster = LocalCluster(n_workers=2, threads_per_worker=1, **options)
    with cluster:
        yield cluster


@pytest.fixture
def client(shared_cluster):
    with Client(shared_cluster) as client:
        yield client


@pytest.fixture(params=["threads", "cluster"])
def scheduler(request):
    if request.param == "cluster":
        request.getfixturevalue("client")
    return request.param


@pytest.fixture
def data():
    """The path of a public data set, which is not part of the project."""

    def find(name):
        path = Path(os.environ.get("TLRDASK_DATA") or Path(__file__).parents[2] / "shared" / "data") / name
        if not path.exists():
            pytest.skip(f"{name} is not in TLRDASK_DATA or ../shared/data; CONTRIBUTING.md says how to get it")
        return path

    return find
