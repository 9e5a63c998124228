"""A span for each factorization. Dask's array optimizer drops annotations, so the scheduler has to make it."""

from __future__ import annotations

import uuid
from collections.abc import Iterable
from typing import TYPE_CHECKING

from dask.typing import Key

if TYPE_CHECKING:
    from distributed import Scheduler


def enclose(scheduler: Scheduler, keys: Iterable[Key], tag: str) -> tuple[str, ...]:
    """Move the tasks into a span of their own, and return the tags of the user's spans around it.

    It is a child of the span that they leave, which so keeps its totals. Dask also fails on a span with no tasks.
    """
    extension = scheduler.extensions.get("spans")
    if extension is None:
        return ()
    around: tuple[str, ...] = ()
    for group in {scheduler.tasks[key].group for key in keys}:
        if group.span_id is None:
            continue
        span = extension.spans[group.span_id]
        if span.name[-1] != tag:
            parent = span
            span = next((child for child in parent.children if child.name[-1] == tag), None)
            if span is None:
                ids = parent.annotation["ids"] if parent.annotation else (parent.id,)
                span = extension._ensure_span((*parent.name, tag), (*ids, str(uuid.uuid4())))
            span.groups.add(group)
            parent.groups.discard(group)
            group.span_id = span.id
        around = span.name[:-1]
    return () if around == ("default",) else around
