"""What the dashboard knows of one factorization, added up from its events."""

from __future__ import annotations

from collections import deque
from collections.abc import Mapping
from typing import Any, Literal, NamedTuple

import numpy as np

from tlrdask.monitor.effort import Effort
from tlrdask.monitor.outlook import Outlook
from tlrdask.monitor.workers import ClusterState
from tlrdask.tiles.layout import Layout

ROUNDS = 12
"""Later rounds are counted with this one."""
RECENT_BATCHES = 48
MOST_SAMPLES = 240
_LONGEST_TEXT = 2000


class Sample(NamedTuple):
    """Totals at one moment."""

    seconds: float
    flops: float
    nbytes: int


class Batch(NamedTuple):
    column: int
    round: int
    size: int
    stragglers: int
    unconverged: int


class Record:
    def __init__(
        self,
        label: str,
        layout: Layout,
        now: float,
        device: str = "cpu",
        pivot: str | None = None,
        *,
        is_inverse: bool = False,
    ) -> None:
        self.label, self.layout, self.device, self.pivot = label[:_LONGEST_TEXT], layout, device, pivot
        self.started = now
        self.ended: float | None = None
        self.error: str | None = None
        self.version = 0
        """Changes whenever anything else does."""
        self.effort = Effort(layout.tiles, is_inverse=is_inverse)
        self.outlook = Outlook(layout.tiles, is_inverse=is_inverse)
        self.cluster = ClusterState()
        self.order: dict[int, int] = {}
        """The tile row eliminated in each column."""
        self.seconds: dict[str, float] = {}
        self.flops: dict[str, float] = {}
        self.nbytes = self.dense_nbytes = self.largest_rank = self.recomputed_tiles = 0
        self.repairs: dict[int, float] = {}
        self.rounds = [[0, 0, 0, 0] for _ in range(ROUNDS)]
        """For each round: batches, their tiles, the stragglers among those, and the tiles left unconverged."""
        self.batches: deque[Batch] = deque(maxlen=RECENT_BATCHES)
        self._samples, self._interval, self._next_sample = [Sample(0.0, 0.0, 0)], 0.05, now
        self._rank_sum = self._ranked_tiles = 0
        # By column and tile row, plus one: zero stands for a tile that is not done.
        self._ranks = np.zeros((layout.tiles, layout.tiles), np.min_scalar_type(layout.tile_size + 1))

    @property
    def state(self) -> Literal["running", "finished", "failed", "cancelled"]:
        if self.ended is None:
            return "running"
        return "failed" if self.error else "finished" if self.effort.fraction == 1 else "cancelled"

    @property
    def mean_rank(self) -> float:
        return self._rank_sum / max(self._ranked_tiles, 1)

    def elapsed(self, now: float) -> float:
        return (now if self.ended is None else self.ended) - self.started

    def remaining(self, now: float) -> float | None:
        """Seconds, or None while there is too little to go by."""
        return self.outlook.seconds_left(now) if self.ended is None else None

    @property
    def final_nbytes(self) -> float:
        """Projected. A resumed run counts only its own columns."""
        return self.nbytes + self.outlook.nbytes_left

    def timeline(self, now: float) -> list[Sample]:
        return [*self._samples, self._sample(now)]

    def ranks(self, per_cell: int = 1) -> np.ndarray:
        """As `Summary.ranks`, with -1 where there is no tile yet. Rows that await pivoting come last.

        Each cell holds the largest rank in a square of ``per_cell`` tiles a side.
        """
        ranks = _pooled(self._ranks, per_cell).T
        if self.pivot:
            taken = set(self.order.values())
            waiting = (row for row in range(len(ranks)) if row not in taken)
            ranks = ranks[[self.order[k] if k in self.order else next(waiting) for k in range(len(ranks))]]
        return np.subtract(_pooled(ranks, per_cell), 1, dtype=np.int32)

    def fail(self, error: str) -> None:
        self.error = error[:_LONGEST_TEXT]
        self.version += 1

    def end(self, now: float) -> None:
        self.ended = now
        self.version += 1

    def add(self, event: Mapping[str, Any], now: float) -> None:
        """Take in a "supplied", "diagonal", "tiles" or "upper tiles" event."""
        self.version += 1
        is_new = self.outlook.add(event, now)
        for totals, name in ((self.seconds, "seconds"), (self.flops, "flops")):
            for phase, amount in event[name].items():
                totals[phase] = totals.get(phase, 0.0) + amount
        if event["kind"] == "upper tiles" and is_new:
            self.nbytes += event["nbytes"]
            self.dense_nbytes += self._dense_nbytes(event)
        if event["kind"] in ("supplied", "upper tiles"):
            return
        self.order[event["column"]] = event["index"]
        if not self.effort.add(event):
            self.recomputed_tiles += len(event["rows"]) if event["kind"] == "tiles" else 1
            return
        self.nbytes += event["nbytes"]
        if event["kind"] == "tiles":
            self._add_tiles(event)
        else:
            self._add_diagonal(event)
        self._take_sample(now)

    def _take_sample(self, now: float) -> None:
        """One for each burst of events, after its last. They thin out as the run goes on."""
        if now < self._next_sample:
            self._samples.pop()
        else:
            self._next_sample = now + self._interval
        self._samples.append(self._sample(now))
        if len(self._samples) > MOST_SAMPLES:
            del self._samples[2:-1:2]
            self._interval = self.elapsed(now) / len(self._samples)

    def _sample(self, now: float) -> Sample:
        return Sample(self.elapsed(now), sum(self.flops.values()), self.nbytes)

    def _add_diagonal(self, event: Mapping[str, Any]) -> None:
        size = self.layout.size(event["index"])
        self._ranks[event["column"], event["index"]] = size + 1
        self.dense_nbytes += 4 * size * (size + 1)
        if event["repair"]:
            self.repairs[event["index"]] = event["repair"]

    def _dense_nbytes(self, event: Mapping[str, Any]) -> int:
        return 8 * self.layout.size(event["index"]) * sum(map(self.layout.size, event["rows"]))

    def _add_tiles(self, event: Mapping[str, Any]) -> None:
        column, rows, ranks = event["column"], list(event["rows"]), event["ranks"]
        self._ranks[column, rows] = np.add(ranks, 1)
        self.largest_rank = max(self.largest_rank, *ranks)
        self._rank_sum += sum(ranks)
        self._ranked_tiles += len(ranks)
        self.dense_nbytes += self._dense_nbytes(event)
        for number, counts in enumerate(event["rounds"]):
            self.batches.append(Batch(column, number + 1, *counts))
            totals = self.rounds[min(number, ROUNDS - 1)]
            totals[:] = (total + count for total, count in zip(totals, (1, *counts), strict=True))


def _pooled(table: np.ndarray, rows: int) -> np.ndarray:
    pooled = table[::rows].copy()
    for offset in range(1, rows):
        part = table[offset::rows]
        np.maximum(pooled[: len(part)], part, out=pooled[: len(part)])
    return pooled
