"""The running factorizations and the last few that ended: all that outlives a job on the scheduler."""

from __future__ import annotations

import itertools
import time
from collections.abc import Callable, Mapping
from typing import Any

from tlrdask.monitor.record import Record
from tlrdask.monitor.workers import ClusterState
from tlrdask.tiles.layout import Layout

KEPT = 10


class History:
    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self.clock = clock
        self.records: dict[int, Record] = {}
        """By serial number, since a job that is computed twice has two."""
        self._running: dict[str, Record] = {}
        self._serials = itertools.count(1)

    def hear(self, event: Mapping[str, Any], context: str = "") -> None:
        """``context`` is what the user called the work that a "started" event belongs to."""
        kind, record = event["kind"], self._running.get(event["job"])
        if record is None:
            if kind == "started":
                label = f"{context}: {event['label']}" if context else event["label"]
                layout = Layout(event["n"], event["tile_size"])
                facts, is_inverse = (event["device"], event["pivot"]), event.get("method") == "inverse"
                self._open(event["job"], Record(label, layout, self.clock(), *facts, is_inverse=is_inverse))
        elif kind in ("supplied", "diagonal", "tiles", "upper tiles"):
            record.add(event, self.clock())
        elif kind == "resumed" and not record.effort.done:
            record.order.update(enumerate(event["order"]))
            record.effort.skip(len(event["order"]))
            record.outlook.skip(len(event["order"]))
        elif kind == "failed":
            record.fail(event["error"])
        elif kind == "finished":
            record.error = None  # A retry succeeded.

    def blame(self, job: str, error: str) -> None:
        """A factorization lost a task to an error, which may be its matrix's and may come before its start."""
        if job not in self._running:
            self._open(job, Record("factorization that never started", Layout(0, 1), self.clock()))
        if not self._running[job].error:
            self._running[job].fail(error)

    def end(self, job: str) -> None:
        if record := self._running.pop(job, None):
            record.end(self.clock())
            ended = sorted((kept.ended, serial) for serial, kept in self.records.items() if kept.ended is not None)
            for _, serial in ended[:-KEPT]:
                del self.records[serial]

    def observe(self, cluster: ClusterState) -> None:
        for record in self._running.values():
            record.cluster = cluster

    @property
    def is_running(self) -> bool:
        return bool(self._running)

    def end_all(self) -> None:
        for job in list(self._running):
            self.end(job)

    def current(self) -> Record | None:
        """The one to watch: the oldest that is under way, or else the last to end."""
        if self._running:
            return min(self._running.values(), key=lambda record: not record.effort.done)
        return max(reversed(self.records.values()), key=lambda record: record.ended or 0.0, default=None)

    def _open(self, job: str, record: Record) -> None:
        self._running[job] = self.records[next(self._serials)] = record
