import os
import signal

import dask
import pytest
from distributed import get_client

from tests.support import wait_until
from tlrdask.cli._cluster import _connect, _Where
from tlrdask.cluster.plugin import NAME


@pytest.mark.cluster
def test_a_local_worker_comes_back_however_long_it_takes():
    where = _Where(1, False, None, None, None, None, None)
    with dask.config.set({"distributed.deploy.lost-worker-timeout": "1ms"}), _connect(where):
        client = get_client()
        assert NAME in client.cluster.scheduler.plugins
        ((victim, process),) = client.run(os.getpid).items()
        os.kill(process, signal.SIGKILL)
        wait_until(lambda: set(client.nthreads()) - {victim})
        assert client.submit(os.getpid).result() != process
