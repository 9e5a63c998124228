"""The scheduler plugin. The graph is static; the plugin places its tasks and fills its batches.

It follows task transitions alone, so it treats a first run and a recomputation alike, and forgets a job as soon as
none of its tasks is waiting or running, whether that job finished, failed or was cancelled.
"""

from __future__ import annotations

import time
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from dask.typing import Key
from distributed import SchedulerPlugin

from tlrdask.cluster.internals import at_the_cost_of
from tlrdask.cluster.job import Job
from tlrdask.cluster.keys import PREFIXES, Place, parse_key
from tlrdask.cluster.monitor import Monitor
from tlrdask.cluster.passes import PASSES, workers_for_pass
from tlrdask.cluster.pins import Pins
from tlrdask.linalg.batching import MEMORY_SHARE, MOST_CHAINS, Candidates, Policy

if TYPE_CHECKING:
    from distributed import Scheduler
    from distributed.scheduler import TaskState

NAME = "tlrdask"
TOPIC = "tlrdask"

_PENDING = frozenset({"waiting", "queued", "no-worker", "processing"})
# Longer batches would keep the next current row waiting for a thread.
_BATCH_SECONDS = 5.0


class TlrPlugin(SchedulerPlugin):
    name = NAME
    idempotent = True

    def start(self, scheduler: Scheduler) -> None:  # type: ignore[override]
        self.scheduler = scheduler
        self.jobs: dict[str, Job] = {}
        self.monitor = Monitor(scheduler)
        self._pins = Pins(scheduler)
        scheduler.handlers.update(tlrdask_rebatch=self.rebatch, tlrdask_pick=self.pick)
        # Stealing would move a whole shard, or a group of panels, to save one task's wait.
        with at_the_cost_of("its protection from work stealing"):
            from distributed.stealing import fast_tasks

            fast_tasks.update(PREFIXES.values(), PASSES)
        # The task that registers the plugin belongs to a graph that is here already.
        for task in list(scheduler.tasks.values()):
            if task.state in _PENDING and (place := parse_key(task.key)):
                self._adopt(task, place)

    def update_graph(self, scheduler: Scheduler, *, client: str, tasks: list[Key], **kwargs: Any) -> None:
        self.monitor.submitted(client, tasks)

    def transition(self, key: Key, start: str, finish: str, *args: Any, **kwargs: Any) -> None:
        task = self.scheduler.tasks[key]
        self._pins.unpin(task)
        if finish == "waiting":
            self._pin_if_ready(task)
        elif finish == "memory":
            for waiter in task.waiters or ():
                self._pin_if_ready(waiter)
        if "processing" in (start, finish):
            self._note_load(task, finish)
            self.monitor.task_moved(task, kwargs.get("startstops"))
        if (start in _PENDING) == (finish in _PENDING) or not (place := parse_key(key)):
            return
        if finish in _PENDING:
            self._adopt(task, place)
        elif job := self.jobs.get(place.job):
            job.pending.pop(key, None)
            if not job.pending:
                del self.jobs[place.job]
            self.monitor.task_ended(key, place, was_last=not job.pending)

    def _note_load(self, task: TaskState, finish: str) -> None:
        if not (place := parse_key(task.key)) or not (job := self.jobs.get(place.job)):
            return
        now = time.monotonic()
        job.load.ended(task.key, now)
        if task.processing_on:
            job.load.assigned(task.key, task.processing_on.address, now)
        elif finish == "memory" and place.stage in ("lead", "diagonal"):
            job.after_turn(place.owner, self._pins.allowed(task), now)

    def _adopt(self, task: TaskState, place: Place) -> None:
        job = self.jobs.setdefault(place.job, Job())
        job.pending[task.key] = place
        # A queued task sits in a heap under its old priority.
        if task.state == "waiting" and task.priority:
            task.priority = (*task.priority[:2], place.urgency)
        # Dealt out now, so that a worker that joins can be given its part.
        if place.owner not in job.owners and (workers := self._pins.allowed(task)):
            job.worker_for(place.owner, workers)

    def _pin_if_ready(self, task: TaskState) -> None:
        if task.state != "waiting" or task.waiting_on:
            return
        self._pins.unpin(task)
        if task.prefix.name in PASSES:
            self._pins.pin(task, workers_for_pass(task, self._pins.allowed(task)))
        elif (place := parse_key(task.key)) and (workers := self._pins.allowed(task)):
            job = self.jobs.setdefault(place.job, Job())
            choose = job.builder_for if place.stage == "compress" and place.owner >= 0 else job.worker_for
            self._pins.pin(task, {choose(place.owner, workers)})

    def add_worker(self, scheduler: Scheduler, worker: str) -> None:
        for job in self.jobs.values():
            workers = self._pins.allowed(scheduler.tasks[next(iter(job.pending))])
            if worker in workers:
                job.share_with(worker, workers)

    def remove_worker(self, scheduler: Scheduler, worker: str, **kwargs: Any) -> None:
        with at_the_cost_of("a fresh report after a worker is lost"):
            self._outdate_summaries(kwargs["stimulus_id"])

    def _outdate_summaries(self, stimulus_id: str) -> None:
        """A lost row may come back with other rounding, and Dask would keep what was said of the old one."""
        tasks = self.scheduler.tasks
        found = {tasks[key] for job in self.jobs.values() for key, place in job.pending.items() if place.stage == "row"}
        outdated: dict[Key, Any] = {}
        for stage in ("digest", "summary"):
            later = {dependent for task in found for dependent in task.dependents}
            found = {task for task in later if (place := parse_key(task.key)) and place.stage == stage}
            outdated |= {task.key: "released" for task in found if task.state == "memory"}
        self.scheduler.transitions(outdated, stimulus_id)

    def restart(self, scheduler: Scheduler) -> None:
        self.jobs.clear()
        self.monitor.history.end_all()

    def log_event(self, topic: str, msg: Any) -> None:
        if topic != TOPIC or not (job := self.jobs.get(msg["job"])):
            return
        if msg["kind"] in ("tiles", "upper tiles"):
            job.flops += sum(msg["flops"].values())
            job.seconds += sum(msg["seconds"].values())
        self.monitor.hear(msg, job.pending)

    def rebatch(
        self,
        job: str,
        slot: Sequence[int],
        worker: str,
        policy: Sequence[Any],
        free_device_bytes: int | None,
        candidates: Sequence[Sequence[Any]],
    ) -> list[int]:
        """The tiles of a batch. ``slot`` is its column, its first row and its round."""
        state = self.jobs.get(job, Job())
        # A recomputed task may have other stragglers, and then it asks another question.
        question = (*slot, tuple(candidates[0]), tuple(candidates[1]))
        if question not in state.answers:
            sized = self._policy(state, Policy(*policy), worker, free_device_bytes)
            state.answers[question] = sized.choose(slot[-1], Candidates(*map(np.array, candidates))).tolist()
        return list(state.answers[question])

    def _policy(self, job: Job, asked: Policy, address: str, free_device_bytes: int | None) -> Policy:
        workspace, worker = asked.workspace, self.scheduler.workers.get(address)
        memory = free_device_bytes or (worker.memory_limit if worker else None)
        if worker and memory:
            workspace = min(workspace, int(MEMORY_SHARE * memory / min(worker.nthreads, MOST_CHAINS)))
        return Policy(workspace, asked.top_up, _BATCH_SECONDS * job.flops / job.seconds if job.flops else asked.flops)

    def pick(self, job: str, column: int, row: int) -> int:
        """The current row of a column: the first that was proposed."""
        return int(self.jobs.get(job, Job()).answers.setdefault(("pick", column), row))
