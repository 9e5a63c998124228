"""How many threads tile work may use in this process: what Dask was given, and no more than the cores."""

from __future__ import annotations

import contextlib
import os
import threading
from typing import Any

import dask
import distributed

from tlrdask.cluster.internals import internal

CPU_COUNT: int = internal("dask.system", "CPU_COUNT", "a container's limit on cores") or os.cpu_count() or 1


def local_threads() -> int:
    """For work that is done at once, outside any graph of ours."""
    return min(_worker_threads() or dask.config.get("num_workers", None) or CPU_COUNT, CPU_COUNT)


def task_threads() -> int:
    """For the task that is calling. The synchronous and the multiprocessing scheduler run theirs on a main thread."""
    thread: Any = threading.current_thread()
    if thread is threading.main_thread():
        return 1
    if not _worker_threads():
        # Only its executor knows of ``compute(num_workers=...)``.
        with contextlib.suppress(AttributeError, LookupError, TypeError):
            return min(thread._args[0]()._max_workers, CPU_COUNT)
    return local_threads()


def _worker_threads() -> int:
    try:
        return distributed.get_worker().state.nthreads
    except ValueError:
        return 0
