"""How the work of a factorization is cut into tasks."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

from tlrdask.graph.chain import STAGES
from tlrdask.linalg.spec import FactorSpec

# About 50 ms for each stage, on one core.
_FLOPS_WORTH_STAGES = 3e10
_FLOPS_A_SECOND = {"cpu": 3e10, "cuda": 3e12}
# What a task costs the scheduler, which serves one at a time.
_TASK_SECONDS = {"threads": 2e-4, "cluster": 3e-3}
_MOST_RANGES = 8
_LEAST_COLUMNS_IN_A_RANGE = 8
MANY_THREADS = 6
"""With fewer, the work outlasts the critical path, and the plainest graph is the fastest."""


@dataclass(frozen=True)
class GraphSpec:
    """The choices that change the graph. Only ``band`` changes the result by more than rounding."""

    shards: int
    groups: int
    fuse: bool | Literal["auto"]
    lookahead: bool
    band: int = 0
    """How many rows next to the diagonal have their old terms summed ahead."""
    stride: int = 1
    """The most columns that far rows take in one task."""
    ranges: int | None = None
    """Into how many every sum is split. None leaves that to `count_ranges`."""
    threads: int = 1
    workers: int = 0

    @property
    def is_wide(self) -> bool:
        return min(self.threads, self.shards) >= MANY_THREADS

    def is_one_task(self, spec: FactorSpec, column: int, rows: int) -> bool:
        """Whether the chain of these far rows is."""
        is_plain = self.lookahead and not spec.pivot and not self.count_ranges(spec, column, is_lookahead=False)
        return is_plain and self.is_fused(spec, column, rows)

    def is_fused(self, spec: FactorSpec, column: int, rows: int) -> bool:
        if self.fuse != "auto":
            return self.fuse
        # Ranks are unknown while the graph is built; a 64th of the tile is typical of large ones.
        m = spec.layout.tile_size
        flops = rows * column * 8 * m * (m / 64) ** 2
        return flops < _FLOPS_WORTH_STAGES * (1 if spec.device == "cpu" else 100)

    def count_ranges(self, spec: FactorSpec, column: int, *, is_lookahead: bool) -> int:
        """Into how many ranges a chain's sums are split; 0 for a chain that is not staged that way.

        The last columns have the longest sums, and too few rows for the threads. Ranges stay in their rows' process,
        since sending one takes longer than multiplying with it.
        """
        if self.ranges is not None:
            return min(self.ranges, column)
        idle = self.threads // max(1, spec.layout.tiles - column - 1 - self.band)
        if self.fuse is True or not self.is_wide or idle < 2:
            return 0
        ranges = min(idle, self.threads // max(1, self.workers), column // _LEAST_COLUMNS_IN_A_RANGE, _MOST_RANGES)
        if is_lookahead or not ranges:
            return ranges
        seconds = column * 4 * spec.layout.tile_size**2 / _FLOPS_A_SECOND[spec.device]
        scheduling = self.threads // idle * _TASK_SECONDS["cluster" if self.workers else "threads"]
        affordable = int(seconds / scheduling - 5) // 2
        return min(ranges, affordable) if min(ranges, affordable) > 1 else 0

    def count_tasks(self, spec: FactorSpec) -> int:
        """An upper estimate."""
        tiles = spec.layout.tiles
        per_chain = 1 if self.is_fused(spec, tiles // 2, tiles // (2 * self.shards)) else len(STAGES) + 1
        per_chain = 2 * self.ranges + 5 if self.ranges else per_chain
        chains = self.shards if per_chain > 1 else self.shards // self.stride + self.stride.bit_length()
        return tiles * (5 + 4 * self.band + chains * (per_chain + (3 if spec.pivot else 0)))
