"""A forked child inherits Dask's thread pools and clients without their threads, and would wait for those for ever.

So it forgets them, and computes on threads of its own.
"""

from __future__ import annotations

import threading

import dask
import dask.threaded
import distributed

from tlrdask.backends.process import after_fork
from tlrdask.cluster.internals import at_the_cost_of


def _forget_pools() -> None:
    with at_the_cost_of("computing in a forked process"):
        dask.threaded.pools.clear()
        dask.threaded.default_pool = None
        dask.threaded.pools_lock = threading.Lock()


def _forget_clients() -> None:
    with at_the_cost_of("computing in a process that was forked from a client"):
        from distributed.client import _current_client

        _current_client.set(None)
        # Closing one would talk to the scheduler over the parent's connection.
        for client in distributed.Client._instances:
            client.status = "closed"
        if dask.config.get("scheduler", None) in ("dask.distributed", "distributed"):
            dask.config.set(scheduler=None)


after_fork(_forget_pools)
after_fork(_forget_clients)
