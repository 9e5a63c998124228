"""A recorded run on a cluster that is not there: a model of Dask's scheduler, its workers and their links."""

from __future__ import annotations

import heapq
import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from dask.typing import Key

from benchmarks.recording import Recording
from tlrdask.cluster.job import Job
from tlrdask.cluster.keys import parse_key


@dataclass(frozen=True)
class Machine:
    """Workers of one thread each."""

    workers: int
    link_bytes: float = 10e9
    """A second, into and out of each worker."""
    submit_seconds: float = 1e-3
    """For each task, before any starts."""
    task_seconds: float = 2e-3
    """The scheduler's time for each task that ends."""
    delay_seconds: float = 4e-3
    """From the scheduler's decision until the worker acts on it."""
    fetch_seconds: float = 1e-3
    """The fixed cost of a transfer."""
    is_one_host: bool = False
    """Transfers then take turns with each other and with the scheduler."""
    has_spare_core: bool = True
    """Without one, their time comes out of the workers'."""


class Outcome(NamedTuple):
    seconds: float
    received_bytes: float
    """By a worker, on average."""
    scheduler_seconds: float


def placement(workers: int) -> Callable[[Key], int]:
    """The plugin's."""
    job, names = Job(), [f"{worker:04}" for worker in range(workers)]
    return lambda key: int(job.worker_for(place.owner, names)) if (place := parse_key(key)) else 0


class Replay:
    """As in Dask, a worker fetches a task's inputs once all of them exist, and runs the most urgent that it can."""

    def __init__(self, recording: Recording, machine: Machine) -> None:
        self.tasks, self.machine, worker_of = recording.tasks, machine, placement(machine.workers)
        self.workers = [worker_of(task.key) for task in self.tasks]
        self.urgency = [place.urgency if (place := parse_key(task.key)) else 0.0 for task in self.tasks]
        self.missing = [len(task.inputs) for task in self.tasks]
        self.dependents: list[list[int]] = [[] for _ in self.tasks]
        for at, task in enumerate(self.tasks):
            for needed in task.inputs:
                self.dependents[needed].append(at)
        self.copies: list[dict[int, float]] = [{} for _ in self.tasks]
        """When each result is on each worker."""
        self.ready: list[list[tuple[float, int]]] = [[] for _ in range(machine.workers)]
        self.is_busy = [False] * machine.workers
        self.stolen = [0.0] * machine.workers
        """Seconds that each worker's core has lost to others since its last task began."""
        self.free_at: dict[object, float] = {}
        self.events: list[tuple[float, int, Callable[[int], None], int]] = []
        self.serials, self.received = itertools.count(), 0
        self.now = machine.submit_seconds * len(self.tasks)

    def run(self) -> Outcome:
        for at in (at for at, missing in enumerate(self.missing) if not missing):
            self._at(self.now, self._fetch, at)
        while self.events:
            self.now, _, handler, at = heapq.heappop(self.events)
            handler(at)
        scheduling = len(self.tasks) * (self.machine.submit_seconds + self.machine.task_seconds)
        return Outcome(self.now, self.received / self.machine.workers, scheduling)

    def _at(self, moment: float, handler: Callable[[int], None], at: int) -> None:
        heapq.heappush(self.events, (moment, next(self.serials), handler, at))

    def _occupy(self, seconds: float, *resources: object) -> float:
        """When the slowest of them is done with it."""
        for resource in resources:
            self.free_at[resource] = max(self.now, self.free_at.get(resource, 0.0)) + seconds
        return max(self.free_at[resource] for resource in resources)

    def _fetch(self, at: int) -> None:
        machine, worker = self.machine, self.workers[at]
        for needed in self.tasks[at].inputs:
            if worker not in (copies := self.copies[needed]):
                # Any worker that has a copy passes it on.
                holders = [("out", holder) for holder, moment in copies.items() if moment <= self.now]
                sender = holders[(worker + needed) % len(holders)]
                seconds = machine.fetch_seconds + self.tasks[needed].nbytes / machine.link_bytes
                links = ["scheduler"] if machine.is_one_host else [sender, ("in", worker)]
                copies[worker] = self._occupy(seconds, *links)
                self.stolen[worker] += seconds
                self.received += self.tasks[needed].nbytes
        self._at(max([self.now, *(self.copies[needed][worker] for needed in self.tasks[at].inputs)]), self._queue, at)

    def _queue(self, at: int) -> None:
        heapq.heappush(self.ready[self.workers[at]], (self.urgency[at], at))
        self._at(self.now, self._start, self.workers[at])

    def _start(self, worker: int) -> None:
        if self.ready[worker] and not self.is_busy[worker]:
            self.is_busy[worker], (_, at) = True, heapq.heappop(self.ready[worker])
            lost, self.stolen[worker] = 0.0 if self.machine.has_spare_core else self.stolen[worker], 0.0
            self._at(self.now + self.tasks[at].seconds + lost, self._end, at)

    def _end(self, at: int) -> None:
        worker = self.workers[at]
        self.is_busy[worker], self.copies[at][worker] = False, self.now
        self.stolen[worker] += self.machine.task_seconds
        self._start(worker)
        decided = self._occupy(self.machine.task_seconds, "scheduler")
        for dependent in self.dependents[at]:
            self.missing[dependent] -= 1
            if not self.missing[dependent]:
                self._at(decided + self.machine.delay_seconds, self._fetch, dependent)
