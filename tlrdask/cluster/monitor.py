"""The part of the plugin that only watches: it feeds the history, the spans and clients' progress bars."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

from dask.typing import Key

from tlrdask.cluster.activity import Activity
from tlrdask.cluster.internals import at_the_cost_of
from tlrdask.cluster.keys import Place, parse_key
from tlrdask.monitor import dashboard, spans
from tlrdask.monitor.history import History
from tlrdask.monitor.retention import Retention

if TYPE_CHECKING:
    from distributed import Scheduler
    from distributed.scheduler import TaskState

SUBMISSIONS = "tlrdask-submitted"
"""The topic that says which client asked for which jobs."""
_CLEAN_UP = "the clean-up of old spans"
_WORKERS = "the dashboard's rows of workers"
_LOOK_SECONDS = 1.0


class Monitor:
    def __init__(self, scheduler: Scheduler) -> None:
        self._scheduler, self.history = scheduler, History()
        dashboard.add_page(scheduler, self.history)
        self._activity: Activity | None = None
        """Only while a factorization runs."""
        self._retention: Retention | None = None
        if "spans" in scheduler.extensions:
            with at_the_cost_of(_CLEAN_UP):
                self._retention = Retention(scheduler)

    def submitted(self, client: str, keys: Iterable[Key]) -> None:
        if jobs := {place.job for place in map(parse_key, keys) if place}:
            self._scheduler.log_event(SUBMISSIONS, {"kind": "submitted", "client": client, "jobs": sorted(jobs)})

    def hear(self, event: Mapping[str, Any], pending: Iterable[Key]) -> None:
        around: tuple[str, ...] = ()
        if event["kind"] == "started":
            # Every other task waits for the one that says this, so all of them run in the span.
            with at_the_cost_of("a span for each factorization"):
                around = spans.enclose(self._scheduler, pending, f"tlr-{event['method']}-{event['job'][:8]}")
        self.history.hear(event, " / ".join(map(str, around)))
        if self._activity is None and self.history.is_running:
            self._activity = Activity(self._scheduler)
            self._scheduler.loop.call_later(_LOOK_SECONDS, self._look_at_workers, self._activity)
        elif self._activity and event["kind"] in ("tiles", "upper tiles"):
            with at_the_cost_of(_WORKERS):
                self._activity.hear(event)

    def task_moved(self, task: TaskState, startstops: Iterable[Mapping[str, Any]] | None) -> None:
        """To a worker or from one."""
        if self._activity:
            with at_the_cost_of(_WORKERS):
                self._activity.transition(task, startstops or ())

    def _look_at_workers(self, activity: Activity) -> None:
        if not self.history.is_running:
            self._activity = None
            return
        with at_the_cost_of(_WORKERS):
            self.history.observe(activity.state())
        self._scheduler.loop.call_later(_LOOK_SECONDS, self._look_at_workers, activity)

    def task_ended(self, key: Key, place: Place, *, was_last: bool) -> None:
        # Only factorizations have rows, and whatever fails in one or before it takes a row with it.
        task = self._scheduler.tasks.get(key) if place.stage == "row" else None
        if task and task.exception_blame:
            self.history.blame(place.job, task.exception_blame.exception_text or "a task killed its workers")
        if was_last:
            self.history.end(place.job)
            if self._retention:
                with at_the_cost_of(_CLEAN_UP):
                    self._retention.note(self._scheduler.tasks[key].group)
