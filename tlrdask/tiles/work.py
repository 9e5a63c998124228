"""Counters of what a task did."""

from __future__ import annotations

import time
from dataclasses import dataclass, field
from typing import Any

from tlrdask.backends.blocks import tally


@dataclass
class Work:
    """Seconds and flops by phase, and counts of events. Only the task that made one changes it."""

    seconds: dict[str, float] = field(default_factory=dict)
    flops: dict[str, float] = field(default_factory=dict)
    counts: dict[str, int] = field(default_factory=dict)

    def __add__(self, other: Work) -> Work:
        return Work(
            _added(self.seconds, other.seconds), _added(self.flops, other.flops), _added(self.counts, other.counts)
        )

    def count(self, event: str, times: int = 1) -> None:
        self.counts[event] = self.counts.get(event, 0) + int(times)

    def phase(self, name: str) -> Phase:
        return Phase(self, name)


def _added(first: dict[str, Any], second: dict[str, Any]) -> dict[str, Any]:
    return {name: first.get(name, 0) + second.get(name, 0) for name in first | second}


class Phase:
    """Times a ``with`` block, and counts the flops of its ragged products. The caller adds others to ``flops``."""

    def __init__(self, work: Work, name: str) -> None:
        self._work, self._name = work, name
        self.flops = 0.0

    def __enter__(self) -> Phase:
        self._start, self.flops = time.perf_counter(), -tally.flops
        return self

    def __exit__(self, *_: object) -> None:
        work, name = self._work, self._name
        work.seconds[name] = work.seconds.get(name, 0.0) + time.perf_counter() - self._start
        work.flops[name] = work.flops.get(name, 0.0) + float(self.flops + tally.flops)
