"""The graph of a factorization. For column k and each shard:

    pivot row k ─┬─> sample ─> reduce ─> orthogonalize ─> rebatch ─> (again) ─> project ─> trsm ─> shard
                 └─> diagonal ─────────────────────────────────────────────────────────────┘

A chain too short to pay for its tasks is one ``tlr-step``. Tile (k + 1, k) has a chain of its own, ``tlr-lead``, which
runs first and yields the next pivot row, so no shard waits for another to end the column.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Literal

from dask.task_spec import TaskRef

from tlrdask.graph.chain import STAGES, add_stages
from tlrdask.graph.checkpoint import Epochs, restore_panel, restore_shard, resume
from tlrdask.graph.layer import Layer, LazyPanels, collect, consecutive_groups, group_owner
from tlrdask.graph.tasks import Run
from tlrdask.linalg.spec import FactorSpec
from tlrdask.store.checkpoint import Checkpoint
from tlrdask.tiles.panel import Diagonal, MatrixPanel
from tlrdask.tiles.shard import CurrentRow

# About 50 ms for each stage, on one core.
_FLOPS_WORTH_STAGES = 3e10


@dataclass(frozen=True)
class GraphSpec:
    """The choices that change the graph and not its result."""

    shards: int
    groups: int
    fuse: bool | Literal["auto"]
    lookahead: bool

    def is_fused(self, spec: FactorSpec, column: int, rows: int) -> bool:
        if self.fuse != "auto":
            return self.fuse
        # Ranks are unknown while the graph is built; a 64th of the tile is typical.
        m = spec.layout.tile_size
        flops = rows * column * 8 * m * (m / 64) ** 2
        return flops < _FLOPS_WORTH_STAGES * (1 if spec.device == "cpu" else 100)

    def count_tasks(self, spec: FactorSpec) -> int:
        """An upper estimate."""
        tiles = spec.layout.tiles
        per_chain = 1 if self.is_fused(spec, tiles // 2, tiles // (2 * self.shards)) else len(STAGES) + 1
        return tiles * (5 + self.shards * (per_chain + (3 if spec.pivot else 0)))


def factorize(
    job: str, matrix: LazyPanels, spec: FactorSpec, shape: GraphSpec, label: str, checkpoint: Checkpoint | None = None
) -> LazyPanels:
    return _Builder(job, matrix, spec, shape, checkpoint).build(label)


def _diagonal(run: Run, current: CurrentRow, panel: MatrixPanel | None, *after: Any) -> Diagonal:
    return run.diagonal(current, panel)


class _Builder:
    def __init__(
        self, job: str, matrix: LazyPanels, spec: FactorSpec, shape: GraphSpec, checkpoint: Checkpoint | None
    ) -> None:
        self.layer, self.run, self.matrix, self.spec, self.shape = Layer(job), Run(job, spec), matrix, spec, shape
        self.tiles, self.checkpoint = spec.layout.tiles, checkpoint
        self.rows = [range(s, self.tiles, shape.shards) for s in range(min(shape.shards, self.tiles))]

    def build(self, label: str) -> LazyPanels:
        layer, run, checkpoint, count = self.layer, self.run, self.checkpoint, len(self.rows)
        if checkpoint and checkpoint.order:
            started = layer.place("start", (0, 0), resume, run, label, checkpoint.order)
        else:
            started = layer.place("start", (0, 0), run.start, label)
        groups = consecutive_groups(self.tiles, self.shape.groups)
        owners = [group_owner(g) for g, group in enumerate(groups) for _ in group]
        epochs = Epochs(layer, checkpoint, self.tiles, owners) if checkpoint else None
        panels = [
            layer.place("row", (k, owners[k]), restore_panel, self.spec, read, started)
            for k, read in enumerate(checkpoint.panel_readers if checkpoint else ())
        ]
        # Dask does not always cull a layer of which nothing is needed.
        below = [self.matrix.graph] if len(panels) < self.tiles else []
        shards, current = self._first_shards(started), None
        for k in range(len(panels), self.tiles):
            current = current or self._take_pivot(k, shards)
            panel = None if self.spec.pivot else TaskRef(self.matrix.panels[k])
            after = epochs.due_before(k) if epochs else []
            diagonal = layer.place("diagonal", (k, k % count), _diagonal, run, current, panel, *after)
            # The pivot row reaches every worker anyway, so it is free to keep it where solves want it.
            panels.append(layer.place("row", (k, owners[k]), run.row, current, diagonal))
            current, shards = self._column(k, current, panel, diagonal, shards) if k + 1 < self.tiles else (None, {})
            if epochs:
                epochs.after_column(k, panels, shards, ((k + 1) % count, current) if current else None)
        name = f"tlr-{self.spec.method}-{layer.job}"
        return collect(layer, name, self.spec.layout, panels, groups, below)

    def _first_shards(self, started: TaskRef) -> dict[int, TaskRef]:
        """Empty, or with the tiles that a checkpoint has of their unfinished rows."""
        finished = set(self.checkpoint.order if self.checkpoint else ())
        shards: dict[int, TaskRef] = {}
        for s, all_rows in enumerate(self.rows):
            rows = [i for i in all_rows if i not in finished]
            panels = self.matrix.group(rows) if self.spec.pivot else []
            if not (self.checkpoint and finished):
                shards[s] = self.layer.place("shard", (0, s), self.run.shard, all_rows, started, panels)
            elif rows:
                read = self.checkpoint.shard_reader(rows, not shards)
                shards[s] = self.layer.place("shard", (0, s), restore_shard, self.spec, read, started, panels)
        return shards

    def _take_pivot(self, k: int, shards: dict[int, TaskRef]) -> TaskRef:
        layer, run, owner = self.layer, self.run, k % len(self.rows)
        if not self.spec.pivot:
            return layer.place("pivot", (k, owner), run.offer, shards[owner], k)
        norms = [layer.place("norms", (k, s), run.norms, shard) for s, shard in shards.items()]
        row = layer.place("pick", (k, owner), run.pick, k, norms)
        offers = [layer.place("offer", (k, s), run.offer, shard, row) for s, shard in shards.items()]
        return layer.place("pivot", (k, owner), run.hand_over, offers)

    def _column(
        self, k: int, current: TaskRef, panel: TaskRef | None, diagonal: TaskRef, shards: dict[int, TaskRef]
    ) -> tuple[TaskRef | None, dict[int, TaskRef]]:
        """The next pivot row, if it is known this early, and the shards after column k."""
        lookahead = k + 1 if self.shape.lookahead and not self.spec.pivot else None
        following, stepped = None, {}
        for s, shard in shards.items():
            after = []
            if lookahead is not None and lookahead in self.rows[s]:
                following = self._chain(k, s, 1, [lookahead, True, current, panel, shard], diagonal, [])
                after = [following]  # The threaded scheduler has no priorities.
            count = len(range(self.rows[s][-1], lookahead or k, -self.shape.shards))
            if count or self.spec.pivot:
                stepped[s] = self._chain(k, s, count, [lookahead, False, current, panel, shard], diagonal, after)
        return following, stepped

    def _chain(self, k: int, s: int, rows: int, inputs: list[Any], diagonal: TaskRef, after: list[TaskRef]) -> TaskRef:
        lookahead, is_lookahead = inputs[:2]
        is_fused = self.shape.is_fused(self.spec, k, rows)
        if is_fused and lookahead is not None:
            return self.layer.place(
                "lead" if is_lookahead else "step", (k, s), self.run.finish, None, inputs, diagonal, *after
            )
        # Without lookahead the diagonal tile is not ready yet, so even a short chain leaves its TRSM apart.
        state = add_stages(self.layer, (k, s, int(not is_lookahead)), self.run.stage, inputs, is_fused=is_fused)
        return self.layer.place("trsm", (k, s, int(not is_lookahead)), self.run.finish, state, inputs, diagonal)
