"""Dask keeps every span and task group for ever, and a parameter search makes thousands. Old ones are added up here.

Totals stay what they were. What is lost is which of the old factorizations they came from.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from tlrdask.monitor.history import KEPT

if TYPE_CHECKING:
    from distributed import Scheduler
    from distributed.scheduler import TaskGroup
    from distributed.spans import Span

_DEFAULT = ("default",)
_HEIRS_KEPT = 1000


class Retention:
    def __init__(self, scheduler: Scheduler) -> None:
        self._scheduler, self._extension = scheduler, scheduler.extensions["spans"]
        self._recent: dict[Span, None] = {}
        """The spans that had our tasks, oldest first."""
        self._archive: Span | None = None
        """The default span that the old ones were added to."""
        self._heirs: dict[str, str] = {}
        """By id, the span that each of the last few was added to."""
        self._heartbeat, self._extension.heartbeat = self._extension.heartbeat, self._redirect

    def _redirect(self, worker: Any, metrics: Mapping[tuple[Any, ...], float]) -> None:
        """Metrics may come after their span has gone, and Dask would then fail the worker's whole heartbeat."""
        known: defaultdict[tuple[Any, ...], float] = defaultdict(int)
        for (context, span_id, *rest), value in metrics.items():
            while span_id in self._heirs:
                span_id = self._heirs[span_id]
            if span_id in self._extension.spans:
                known[context, span_id, *rest] += value
        self._heartbeat(worker, known)

    def note(self, group: TaskGroup) -> None:
        """One of our jobs has ended with a task of this group."""
        if (span := self._extension.spans.get(group.span_id)) is None:
            return
        while _is_ours(span) and span.parent:
            self._touch(span)
            span = span.parent
        self._touch(span)
        # A factorization has a span of its own and one around it.
        for old in list(self._recent)[: -2 * KEPT]:
            if not any(map(self._is_live, old.traverse_groups())):
                self._retire(old)

    def _touch(self, span: Span) -> None:
        self._recent.pop(span, None)
        self._recent[span] = None

    def _is_live(self, group: TaskGroup) -> bool:
        return self._scheduler.task_groups.get(group.name) is group

    def _retire(self, span: Span) -> None:
        if _is_ours(span) and (parent := span.parent):
            self._absorb(parent, span)
            parent.children.remove(span)
        elif span.name == _DEFAULT and not span.children:
            if self._archive not in (None, span):
                # The time between the two was no part of either.
                span.enqueued -= self._archive.stop - self._archive.enqueued
                span._total_nthreads_offset = min(span._total_nthreads_offset, self._archive._total_nthreads_offset)
                self._absorb(span, self._archive)
                self._extension.root_spans.remove(self._archive)
            self._archive = span
        elif span.name == _DEFAULT:
            return
        del self._recent[span]

    def _absorb(self, heir: Span, span: Span) -> None:
        for key, value in span._cumulative_worker_metrics.items():
            heir._cumulative_worker_metrics[key] += value
        heir._code.update(span._code)
        heir.groups |= span.groups
        by_prefix: dict[str, TaskGroup] = {}
        for group in [group for group in heir.groups if not self._is_live(group)]:
            group.span_id = heir.id
            group.dependencies.clear()  # They would keep each other alive.
            if (total := by_prefix.setdefault(group.prefix.name, group)) is not group:
                _add(total, group)
                heir.groups.remove(group)
        self._heirs[span.id] = heir.id
        if len(self._heirs) > _HEIRS_KEPT:
            del self._heirs[next(iter(self._heirs))]
        extension = self._extension
        del extension.spans[span.id]
        _unlist(extension.spans_search_by_name, span.name, span)
        for tag in span.name:
            _unlist(extension.spans_search_by_tag, tag, span)


def _is_ours(span: Span) -> bool:
    return span.name[-1].startswith(("tlr-cholesky-", "tlr-ldl-"))


def _unlist(index: dict[Any, list[Span]], key: Any, span: Span) -> None:
    index[key].remove(span)
    if not index[key]:
        del index[key]


def _add(total: TaskGroup, group: TaskGroup) -> None:
    total.start, total.stop = min(total.start or group.start, group.start or total.start), max(total.stop, group.stop)
    total.nbytes_total += group.nbytes_total
    total._duration_us += group._duration_us
    for action, microseconds in group._all_durations_us.items():
        total._all_durations_us[action] += microseconds
    for state, count in group.states.items():
        total.states[state] += count
