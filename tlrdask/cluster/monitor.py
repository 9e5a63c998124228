"""The part of the plugin that only watches: it feeds the history, the spans and clients' progress bars."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

from dask.typing import Key

from tlrdask.cluster.internals import at_the_cost_of
from tlrdask.cluster.keys import Place, parse_key
from tlrdask.monitor import dashboard, spans
from tlrdask.monitor.history import History
from tlrdask.monitor.retention import Retention

if TYPE_CHECKING:
    from distributed import Scheduler

SUBMISSIONS = "tlrdask-submitted"
"""The topic that says which client asked for which jobs."""
_CLEAN_UP = "the clean-up of old spans"


class Monitor:
    def __init__(self, scheduler: Scheduler) -> None:
        self._scheduler, self.history = scheduler, History()
        dashboard.add_page(scheduler, self.history)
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
