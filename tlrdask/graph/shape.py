"""How the work of a sweep is cut into tasks, and the rough model of its time that decides that."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Literal

from tlrdask.graph.plan import STAGES
from tlrdask.tiles.layout import Layout

TASK_SECONDS = 2e-3
"""What a task costs a cluster."""
# One scheduler serves all workers, and can keep this many busy with short tasks without making them wait.
_WORKERS_AT_EASE = 4
_STAGES_SHARE = 1 / 20
# Fitted to covariance matrices on one core. A tile costs its updates, and as much again as this many of them.
_UPDATE_SECONDS = 1.4e-10
_FIXED_UPDATES = 7
_SPARE_SAMPLES = 8
_DENSE_FLOPS_A_SECOND = 1e11


@dataclass(frozen=True)
class Pace:
    """Good to a factor of two or three, which is all that is known before any tile is built."""

    layout: Layout
    rank: float
    speed: float
    """Of one worker, in cores."""

    @classmethod
    def expected(cls, layout: Layout, dimension: int | None, tol: float | None, speed: float) -> Pace:
        digits = min(max(-math.log10(tol or 1e-8), 1.0), 12.0)
        return cls(layout, min(1.75 * digits * 4.0 ** (min(dimension or 2, 4) - 2), layout.tile_size / 2), speed)

    def chain_seconds(self, column: int, rows: int) -> float:
        update = _UPDATE_SECONDS * self.layout.tile_size * self.rank * (self.rank + _SPARE_SAMPLES)
        return rows * (column + _FIXED_UPDATES) * update / self.speed

    @property
    def column_seconds(self) -> float:
        """For one worker alone, on average."""
        tiles, m = self.layout.tiles, self.layout.tile_size
        diagonal = m * m * (m / 3 + self.rank * tiles / 2) / _DENSE_FLOPS_A_SECOND / self.speed
        return diagonal + self.chain_seconds(tiles // 3, tiles // 2)


@dataclass(frozen=True)
class GraphSpec:
    """The choices that change the graph. They change the result only by rounding."""

    shards: int
    stride: int
    """The most columns that far rows take in one task."""
    groups: int
    fuse: bool | Literal["auto"]
    lookahead: bool
    workers: int
    """0 without a cluster."""
    pace: Pace

    @property
    def updates_ahead(self) -> bool:
        """It shortens the critical path, which two workers hardly wait for."""
        return self.lookahead and self.workers > 2

    def pays_for_stages(self, chain_seconds: float) -> bool:
        """Only a cluster has a plugin to re-batch between stages, and a dashboard to show them."""
        cost = (len(STAGES) - 1) * TASK_SECONDS * max(1.0, self.workers / _WORKERS_AT_EASE)
        return self.workers > 0 and cost <= _STAGES_SHARE * chain_seconds

    def count_tasks(self, *, is_pivoted: bool) -> int:
        """An upper estimate."""
        tiles = self.pace.layout.tiles
        longest = self.pace.chain_seconds(tiles // 2, tiles // (2 * self.shards))
        is_apart = self.pays_for_stages(longest) if self.fuse == "auto" else not self.fuse
        for_a_shard = len(STAGES) if is_apart else 1 / self.stride if self.lookahead else 2
        steps = (self.shards + 1) * (for_a_shard + 2 * is_pivoted) + math.log2(self.stride)
        return int(tiles * (5 + steps + self.workers / self.stride))
