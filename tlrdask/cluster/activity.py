"""What the scheduler sees of its workers' last few seconds, whichever job they were spent on."""

from __future__ import annotations

import time
from collections import defaultdict, deque
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

from dask.typing import Key

from tlrdask.cluster.internals import internal
from tlrdask.monitor.workers import ClusterState, WorkerRow

if TYPE_CHECKING:
    from distributed import Scheduler
    from distributed.scheduler import TaskState, WorkerState

_WINDOW_SECONDS = 10.0
_ACTIONS = {"compute": "computing", "transfer": "receiving", "disk-read": "on_disk", "disk-write": "on_disk"}

Interval = tuple[float, float]

scheduler_time = internal("distributed.metrics", "time", "the scheduler's own clock on Windows") or time.time


class Activity:
    def __init__(self, scheduler: Scheduler) -> None:
        self._scheduler = scheduler
        self._since = scheduler_time()
        self._assigned: dict[Key, tuple[str, float]] = {}
        self._intervals: dict[tuple[str, str], deque[Interval]] = defaultdict(deque)
        """By worker and by what it did."""
        self._work: dict[str, deque[tuple[float, float, float]]] = defaultdict(deque)
        """By worker: when, flops and seconds."""
        self._own_time = deque([(self._since, time.thread_time())])

    def transition(self, task: TaskState, startstops: Iterable[Mapping[str, Any]]) -> None:
        """Of a task that has come to a worker, or has left one."""
        now = scheduler_time()
        if task.processing_on:
            self._assigned[task.key] = task.processing_on.address, now
        elif task.key in self._assigned:
            worker, start = self._assigned.pop(task.key)
            self._intervals[worker, "assigned"].append((start, now))
            for part in startstops:
                if part["action"] in _ACTIONS:
                    self._intervals[worker, _ACTIONS[part["action"]]].append((part["start"], part["stop"]))

    def hear(self, event: Mapping[str, Any]) -> None:
        """A "tiles" or "upper tiles" event."""
        work = sum(event["flops"].values()), sum(event["seconds"].values())
        self._work[event["worker"]].append((scheduler_time(), *work))

    def state(self) -> ClusterState:
        """It also forgets what has left the window."""
        now = scheduler_time()
        start = max(self._since, now - _WINDOW_SECONDS)
        for intervals in self._intervals.values():
            while intervals and intervals[0][1] < start:
                intervals.popleft()
        # The latest stays, so that a worker in a long task keeps its rate.
        logs: list[deque[Any]] = [*self._work.values(), self._own_time]
        for entries in logs:
            while len(entries) > 1 and entries[0][0] < start:
                entries.popleft()
        then, spent = self._own_time[0]
        self._own_time.append((now, time.thread_time()))
        busy = (self._own_time[-1][1] - spent) / max(now - then, 1e-3)
        workers = self._scheduler.workers.values()
        return ClusterState(tuple(self._row(worker, (start, now)) for worker in workers), busy)

    def _row(self, worker: WorkerState, window: Interval) -> WorkerRow:
        address, now = worker.address, window[1]

        def share(kind: str, unfinished: Iterable[float] = ()) -> float:
            return covered_share([*self._intervals[address, kind], *((start, now) for start in unfinished)], window)

        running = (
            worker.last_seen - seconds for task, seconds in worker.executing.items() if task in worker.processing
        )
        computing = share("computing", running)
        assigned = share("assigned", (self._assigned.get(task.key, ("", window[0]))[1] for task in worker.processing))
        flops = sum(flops for _, flops, _ in self._work[address])
        seconds = sum(seconds for _, _, seconds in self._work[address])
        return WorkerRow(
            name=str(worker.name),
            rate=flops / seconds if seconds else None,
            computing=computing,
            waiting=max(0.0, assigned - computing),
            receiving=share("receiving"),
            on_disk=share("on_disk"),
            is_paused=worker.status.name == "paused",
            memory=worker.memory.process,
            memory_limit=worker.memory_limit or 0,
            gpu_memory=worker.metrics.get("gpu_memory_used") or 0,
            gpu_memory_limit=worker.metrics.get("gpu-memory-total") or 0,
        )


def covered_share(intervals: Iterable[Interval], window: Interval) -> float:
    """The share of the window that lies in any of the intervals."""
    covered, reached = 0.0, window[0]
    for start, stop in sorted(intervals):
        stop = min(stop, window[1])
        covered += max(0.0, stop - max(start, reached))
        reached = max(reached, stop)
    return covered / max(window[1] - window[0], 1e-9)
