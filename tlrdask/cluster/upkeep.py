"""What a worker does between our tasks: it gives freed pages back, and forgets the spans of its metrics.

A paused worker runs no task, so both happen on its event loop.
"""

from __future__ import annotations

import time
from collections import deque
from typing import TYPE_CHECKING, Any

from dask.utils import format_bytes
from tornado.ioloop import PeriodicCallback

from tlrdask.backends.process import release_freed_pages
from tlrdask.cluster.internals import at_the_cost_of

if TYPE_CHECKING:
    from distributed import Worker

_NAME = "tlrdask-upkeep"
# As often as Dask looks at a worker's memory.
_MILLISECONDS = 100
# By default Dask spills down to this share of the limit, and pauses the worker at 0.8.
_TIGHT = 0.6
_STUCK_SECONDS = 10.0


def attend(worker: Worker) -> None:
    """Begin the upkeep, unless it has begun. Any thread may call this."""
    with at_the_cost_of("the upkeep of workers' memory"):
        if _NAME not in worker.periodic_callbacks:
            worker.loop.add_callback(_begin, worker)


def _begin(worker: Worker) -> None:
    # The worker stops these callbacks when it closes.
    if _NAME not in worker.periodic_callbacks:
        worker.periodic_callbacks[_NAME] = PeriodicCallback(_Upkeep(worker), _MILLISECONDS)
        worker.periodic_callbacks[_NAME].start()


class _Upkeep:
    def __init__(self, worker: Worker) -> None:
        self._worker = worker
        self._warn_at = time.monotonic() + _STUCK_SECONDS
        self._metrics = 0
        self._spans: deque[str] = deque(maxlen=100)
        """The last that had tasks of ours. They also have those that Dask adds to our graphs."""

    def __call__(self) -> None:
        with at_the_cost_of("the release of freed memory on workers"):
            limit = self._worker.memory_manager.memory_limit
            if limit and self._worker.monitor.get_process_memory() > _TIGHT * limit:
                release_freed_pages()
            self._warn_if_stuck(limit or 0)
        with at_the_cost_of("the clean-up of workers' metrics"):
            if len(self._worker.digests_total) != self._metrics:
                self._forget_spans()
                self._metrics = len(self._worker.digests_total)

    def _warn_if_stuck(self, limit: int) -> None:
        worker, now = self._worker, time.monotonic()
        if worker.status.name != "paused" or worker.state.executing or getattr(worker.data, "fast", None):
            self._warn_at = now + _STUCK_SECONDS
        elif now > self._warn_at:
            self._warn_at = float("inf")
            message = (
                f"the worker {worker.address} is paused with nothing left to spill: it takes "
                f"{format_bytes(worker.monitor.get_process_memory())} of its {format_bytes(limit)} while idle. Work "
                "that needs it will wait for ever. Start workers with a larger memory_limit."
            )
            worker.log_event("warn", message)

    def _forget_spans(self) -> None:
        """Dask keeps each metric of each span for ever. The scheduler gets its own copy, so totals are enough here."""
        worker: Any = self._worker
        # ("execute", span, prefix, activity, unit)
        keys = [key for key in list(worker.digests_total) if type(key) is tuple and key[0] == "execute" and key[1]]
        self._spans.extend({key[1] for key in keys if key[2].startswith("tlr-")}.difference(self._spans))
        for key in [key for key in keys if key[1] in self._spans]:
            merged = (key[0], None, *key[2:])
            worker.digests_total[merged] += worker.digests_total.pop(key)
            worker.digests_max[merged] = max(worker.digests_max[merged], worker.digests_max.pop(key, 0))
            if worker.digests:
                worker.digests.pop(key, None)
