"""A recorded run on a machine that is not there: a model of Dask's scheduler, its workers, their threads and links.

It leaves out the memory's bandwidth, which the threads of a worker share.
"""

from __future__ import annotations

import heapq
import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from dask.typing import Key

from benchmarks.recording import Recorded, Recording
from tlrdask.cluster.job import Job
from tlrdask.cluster.keys import parse_key


@dataclass(frozen=True)
class Machine:
    workers: int
    threads: int = 1
    """Of each worker."""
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
    rate: float = 1.0
    """How many times as fast as in the recording its arithmetic is."""
    is_one_host: bool = False
    """Transfers then take turns with each other and with the scheduler."""
    has_spare_core: bool = True
    """Without one, their time comes out of the workers'."""

    @classmethod
    def process(cls, threads: int, task_seconds: float) -> Machine:
        """The threaded scheduler."""
        return cls(1, threads, submit_seconds=0.0, task_seconds=task_seconds, delay_seconds=0.0)


class Outcome(NamedTuple):
    seconds: float
    received_bytes: float
    """By a worker, on average."""
    scheduler_seconds: float


def placement(workers: int) -> Callable[[Key], int]:
    """The plugin's."""
    job, names = Job(), [f"{worker:04}" for worker in range(workers)]
    return lambda key: int(job.worker_for(place.owner, names)) if (place := parse_key(key)) else 0


def _rates(tasks: list[Recorded], urgent: int, machine: Machine) -> list[float]:
    """The share of itself that each of a worker's running tasks gets through in a second.

    A task waits for the GIL as often as the others hold it. Helpers serve whoever is not in Python, and as in the pool,
    the first so many tasks, which are ``urgent``, before the others.
    """
    rates, waits, demands = [0.0] * len(tasks), [1.0] * len(tasks), [0.0] * len(tasks)
    for _ in range(4 if len(tasks) > 1 else 1):
        helpers = float(machine.threads - len(tasks))
        for equals in (range(urgent), range(urgent, len(tasks))):
            used = 0.0
            for at in equals:
                task, rivals = tasks[at], sum(demands[other] for other in equals if other != at)
                arithmetic = task.seconds(1 + helpers / (1 + rivals), machine.rate) - task.python
                rates[at] = 1 / max(task.python * waits[at] + arithmetic, 1e-9)
                demands[at] = rates[at] * arithmetic
                used += rates[at] * (task.arithmetic[0] / machine.rate - arithmetic)
            helpers = max(helpers - used, 0.0)
        held = [rate * task.python for rate, task in zip(rates, tasks, strict=True)]
        waits = [1 + sum(held) - own for own in held]
    return [rate / max(sum(held), 1.0) for rate in rates]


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
        self.running: list[dict[int, tuple[float, float]]] = [{} for _ in range(machine.workers)]
        """The share that is left of each task, and its rate."""
        self.changed_at = [0.0] * machine.workers
        self.next_end = [0.0] * machine.workers
        self.stolen = [0.0] * machine.workers
        """Seconds that each worker's cores have lost to others since its last task began."""
        self.free_at: dict[object, float] = {}
        self.events: list[tuple[float, int, Callable[[int], None], int]] = []
        self.serials, self.received = itertools.count(), 0
        self.now = machine.submit_seconds * len(self.tasks)
        self.ended = 0.0

    def run(self) -> Outcome:
        for at in (at for at, missing in enumerate(self.missing) if not missing):
            self._at(self.now, self._fetch, at)
        while self.events:
            self.now, _, handler, at = heapq.heappop(self.events)
            handler(at)
        scheduling = len(self.tasks) * (self.machine.submit_seconds + self.machine.task_seconds)
        return Outcome(self.ended, self.received / self.machine.workers, scheduling)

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
        self._at(self.now, self._advance, self.workers[at])

    def _advance_if_due(self, worker: int) -> None:
        if self.now == self.next_end[worker]:
            self._advance(worker)

    def _advance(self, worker: int) -> None:
        """Bring a worker's tasks up to now, end and start some, and work out their new rates."""
        machine, elapsed = self.machine, self.now - self.changed_at[worker]
        left = {at: share - rate * elapsed for at, (share, rate) in self.running[worker].items()}
        for at, (_, rate) in self.running[worker].items():
            if left[at] <= 1e-9 * rate:
                del left[at]
                self._end(at)
        while self.ready[worker] and len(left) < machine.threads:
            _, at = heapq.heappop(self.ready[worker])
            lost, self.stolen[worker] = 0.0 if machine.has_spare_core else self.stolen[worker], 0.0
            left[at] = 1 + lost / max(self.tasks[at].seconds(1, machine.rate), 1e-9)
        order = sorted(left, key=self.urgency.__getitem__)
        rates = _rates([self.tasks[at] for at in order], sum(self.urgency[at] < 0 for at in order), machine)
        self.running[worker] = {at: (left[at], rate) for at, rate in zip(order, rates, strict=True)}
        self.changed_at[worker] = self.now
        if order:
            self.next_end[worker] = self.now + min(share / rate for share, rate in self.running[worker].values())
            self._at(self.next_end[worker], self._advance_if_due, worker)

    def _end(self, at: int) -> None:
        worker = self.workers[at]
        self.ended = self.copies[at][worker] = self.now
        self.stolen[worker] += self.machine.task_seconds
        decided = self._occupy(self.machine.task_seconds, "scheduler")
        for dependent in self.dependents[at]:
            self.missing[dependent] -= 1
            if not self.missing[dependent]:
                self._at(decided + self.machine.delay_seconds, self._fetch, dependent)
