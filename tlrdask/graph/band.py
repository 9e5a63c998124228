"""The tasks of the rows next to the diagonal. `tlrdask.linalg.band` has their arithmetic. For row i, from column c:

    shard ─┬─> lead (i, c) ───> near (i, c + 1) ─> … ─> near (i, i − 1) ─┬─> diagonal i
           │                     ↑                       ↑               │    ↑
           └─> offer ─────────> ahead ················· ahead ··········│·· ahead
                 └───────────────────────────────────────────────────────┴─> pivot row i

Each ``tlr-near`` is followed by its ``tlr-trsm``. The critical path runs through those two and ``tlr-diagonals``,
which sum a few terms however long the rows are. Each ``tlr-ahead`` fetches the early part of another row, so only
recent tiles travel on that path.
"""

from __future__ import annotations

from dataclasses import dataclass, field

from dask.task_spec import TaskRef

from tlrdask.graph.layer import Layer
from tlrdask.graph.supply import Supply
from tlrdask.graph.tasks import Run
from tlrdask.linalg import band


@dataclass
class _Row:
    since: int
    early: TaskRef
    recent: TaskRef
    ahead: dict[int, TaskRef] = field(default_factory=dict)
    """For each of its later columns, what stands in for the matrix."""


class Band:
    """Adds those tasks to a factorization's layer as its columns are added."""

    def __init__(self, layer: Layer, run: Run, supply: Supply, shards: int) -> None:
        self._layer, self._run, self._supply, self._shards = layer, run, supply, shards
        self._rows: dict[int, _Row] = {}

    def __contains__(self, i: int) -> bool:
        return i in self._rows

    def admit(self, i: int, column: int, shard: TaskRef, recent: TaskRef) -> None:
        """Row i leaves its shard, which has not taken this column. Its ``recent`` part has."""
        place, run, s = self._layer.place, self._run, i % self._shards
        row = self._rows[i] = _Row(column, place("offer", (column, s), run.offer, shard, i), recent)
        for k in range(column + 1, i):
            other, panel = self._rows[k], self._supply.near(i, k)
            parts = other.early, other.recent if other.since < column else None
            row.ahead[k] = place("ahead", (column, s, k), run.tile_ahead, row.early, *parts, panel)
        # Compensation compresses the whole update of the diagonal tile.
        if not run.spec.compensate:
            row.ahead[i] = place("ahead", (column, s, i), run.diagonal_ahead, row.early, self._supply.diagonal(i))

    def for_diagonal(self, k: int) -> tuple[TaskRef, TaskRef] | None:
        """The row and the panel for the diagonal step, if its old terms went ahead."""
        row = self._rows.get(k)
        return (row.recent, row.ahead[k]) if row and k in row.ahead else None

    def step(self, k: int, diagonal: TaskRef) -> TaskRef:
        """Add column k to the rows that have not had it. Returns the next current row."""
        own = self._rows.pop(k, None)
        for i, row in self._rows.items():
            if own and row.since < k:
                inputs, s = (row.recent, own.recent, row.ahead.pop(k)), i % self._shards
                state = self._layer.place("near", (k, s), self._run.near, *inputs)
                row.recent = self._layer.place("trsm", (k, s, 0), self._run.finish_near, state, *inputs, diagonal)
        return self._whole(k + 1, k + 1)

    def whole_rows(self, column: int) -> dict[int, TaskRef]:
        """The rows behind the current row of this column, as they are before it."""
        return {i: self._whole(i, column) for i in self._rows if i > column}

    def _whole(self, i: int, column: int) -> TaskRef:
        row = self._rows[i]
        return self._layer.place("pivot", (column, i % self._shards), band.whole, row.early, row.recent)
