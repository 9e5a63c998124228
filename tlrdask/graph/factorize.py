"""The graph of a factorization. For column k and each shard:

    row k ───────┬─> sample ─> reduce ─> orthogonalize ─> rebatch ─> (again) ─> project ─> trsm ─> shard
                 └─> diagonal ─────────────────────────────────────────────────────────────┘

A chain too short to pay for its tasks is one ``tlr-step``, which for far rows may take several columns. The row that
leaves its shard has a chain of its own, ``tlr-lead``, which runs first, so no shard waits for another to end the
column. That row is k + 1, the next current row; or, on many threads, one that first crosses the `Band`.
"""

from __future__ import annotations

from typing import Any, NamedTuple

from dask.task_spec import TaskRef

from tlrdask.cluster.keys import make_key
from tlrdask.graph.band import Band
from tlrdask.graph.chain import add_stages
from tlrdask.graph.checkpoint import Epochs, restore_panel, restore_shard, resume
from tlrdask.graph.layer import Layer, LazyPanels, collect, consecutive_groups, group_owner
from tlrdask.graph.shape import GraphSpec
from tlrdask.graph.supply import Supply
from tlrdask.graph.tasks import Run
from tlrdask.linalg.spec import FactorSpec
from tlrdask.store.checkpoint import Checkpoint


def factorize(
    job: str, matrix: LazyPanels, spec: FactorSpec, shape: GraphSpec, label: str, checkpoint: Checkpoint | None = None
) -> LazyPanels:
    return _Builder(job, matrix, spec, shape, checkpoint).build(label)


def is_resumed(factor: LazyPanels) -> bool:
    """Whether a lazy factor takes its first column from a checkpoint."""
    return make_key("diagonal", factor.name.rpartition("-")[2], 0, 0) not in factor.graph


class _Column(NamedTuple):
    """What a shard needs for one column."""

    k: int
    current: TaskRef
    diagonal: TaskRef
    leaving: int | None
    """The shard's row that goes ahead of it."""


class _Builder:
    def __init__(
        self, job: str, matrix: LazyPanels, spec: FactorSpec, shape: GraphSpec, checkpoint: Checkpoint | None
    ) -> None:
        self.layer, self.run, self.matrix, self.spec, self.shape = Layer(job), Run(job, spec), matrix, spec, shape
        self.tiles, self.checkpoint = spec.layout.tiles, checkpoint
        self.count = min(shape.shards, self.tiles)
        self.supply = Supply(self.layer, matrix, spec, shape)
        self.band = Band(self.layer, self.run, self.supply, self.count)
        self.shards: dict[int, TaskRef] = {}
        self.untaken: dict[int, list[_Column]] = {s: [] for s in range(self.count)}
        """The columns that each shard has yet to take."""

    def build(self, label: str) -> LazyPanels:
        layer, run, checkpoint = self.layer, self.run, self.checkpoint
        finished = checkpoint.order if checkpoint else ()
        start = (resume, run, label, finished) if finished else (run.start, label)
        started = layer.place("start", (0, 0), *start, *self.supply.first(len(finished)))
        groups = consecutive_groups(self.tiles, self.shape.groups)
        owners = [group_owner(g) for g, group in enumerate(groups) for _ in group]
        epochs = Epochs(layer, checkpoint, self.tiles, owners) if checkpoint else None
        panels = [
            layer.place("row", (k, owners[k]), restore_panel, self.spec, read, started)
            for k, read in enumerate(checkpoint.panel_readers if checkpoint else ())
        ]
        # Dask does not always cull a layer of which nothing is needed.
        below = [self.matrix.graph] if len(panels) < self.tiles else []
        self.shards, current = self._first_shards(started), None
        for k in range(len(panels), self.tiles):
            current = current or self._take_pivot(k)
            after = epochs.due_before(k) if epochs else []
            inputs = self.band.for_diagonal(k) or (current, self.supply.diagonal(k))
            diagonal = layer.place("diagonal", (k, k % self.count), run.diagonal, *inputs, *after)
            self.supply.note(k, diagonal)
            # The current row reaches every worker anyway, so it is free to keep it where solves want it.
            panels.append(layer.place("row", (k, owners[k]), run.row, current, diagonal))
            is_saved = epochs is not None and epochs.ends_after(k)
            current = self._column(k, current, diagonal, is_saved=is_saved)
            if epochs and is_saved:
                ahead = self.band.whole_rows(k + 1) | ({k + 1: current} if current else {})
                epochs.after_column(k, panels, self.shards, {i % self.count: row for i, row in ahead.items()})
        name = f"tlr-{self.spec.method}-{layer.job}"
        return collect(layer, name, self.spec.layout, panels, groups, below)

    def _rows(self, s: int, after: int) -> range:
        return range(after + 1 + (s - after - 1) % self.count, self.tiles, self.count)

    def _first_shards(self, started: TaskRef) -> dict[int, TaskRef]:
        """Empty, or with the tiles that a checkpoint has of their unfinished rows."""
        finished = set(self.checkpoint.order if self.checkpoint else ())
        shards: dict[int, TaskRef] = {}
        for s in range(self.count):
            rows = [i for i in self._rows(s, -1) if i not in finished]
            panels = self.matrix.group(rows) if self.spec.pivot else []
            if not (self.checkpoint and finished):
                shards[s] = self.layer.place("shard", (0, s), self.run.shard, self._rows(s, -1), started, panels)
            elif rows:
                read = self.checkpoint.shard_reader(rows, not shards)
                shards[s] = self.layer.place("shard", (0, s), restore_shard, self.spec, read, started, panels)
        return shards

    def _take_pivot(self, k: int) -> TaskRef:
        layer, run, owner = self.layer, self.run, k % self.count
        if not self.spec.pivot:
            return layer.place("pivot", (k, owner), run.offer, self.shards[owner], k)
        norms = [layer.place("norms", (k, s), run.norms, shard) for s, shard in self.shards.items()]
        row = layer.place("pick", (k, owner), run.pick, k, norms)
        offers = [layer.place("offer", (k, s), run.offer, shard, row) for s, shard in self.shards.items()]
        return layer.place("pivot", (k, owner), run.hand_over, offers)

    def _column(self, k: int, current: TaskRef, diagonal: TaskRef, *, is_saved: bool) -> TaskRef | None:
        """Add the tiles of column k. Returns the next current row, if it is known this early."""
        if k + 1 == self.tiles:
            self.shards = {}
            return None
        shape, following = self.shape, None
        last = k + 1 + shape.band if shape.lookahead and not self.spec.pivot else k
        # One row leaves its shard in each column, and in the first as many as the band has room for.
        leaving = {i % self.count: i for i in range(k + 1, min(last + 1, self.tiles)) if i not in self.band}
        for s, i in leaving.items():
            inputs = [i, True, current, self.supply.near(i, k), self.shards[s]]
            following = self._chain(k, s, 1, inputs, diagonal, [])
            if shape.band:
                self.band.admit(i, k, self.shards[s], following)
        for s, shard in list(self.shards.items()):
            rows, columns = self._rows(s, last), self.untaken[s]
            if not rows and not self.spec.pivot:
                del self.shards[s]
                continue
            columns.append(_Column(k, current, diagonal, leaving.get(s)))
            # The nearer its first row, the fewer columns a shard takes at once, so that it catches up in time.
            can_wait = not is_saved and all(shape.is_one_task(self.spec, at, len(rows)) for at in (k, k + 1))
            # A stride ends on the shard's own diagonal tile: its worker is then furthest from the next urgent task.
            if not can_wait or (k - s) % shape.stride == 0 or len(columns) >= rows[0] - last:
                # The threaded scheduler has no priorities, and a few threads must not all be taken by far rows.
                after = [following] if following and s in leaving and not shape.band else []
                self.shards[s], self.untaken[s] = self._take(s, rows, shard, columns, after), []
        return self.band.step(k, diagonal) if shape.band else following

    def _take(self, s: int, rows: range, shard: TaskRef, columns: list[_Column], after: list[TaskRef]) -> TaskRef:
        k, current, diagonal, leaving = columns[-1]
        if len(columns) == 1:
            panel = self.supply.far(k, rows, for_one_task=self.shape.is_one_task(self.spec, k, len(rows)))
            inputs = [leaving, False, current, panel, shard]
            return self._chain(k, s, len(rows), inputs, diagonal, after)
        indices, *others = map(list, zip(*columns, strict=True))
        panels = [self.supply.far(index, rows, for_one_task=True) for index in indices]
        return self.layer.place("step", (k, s), self.run.take_columns, shard, panels, *others, *after)

    def _chain(self, k: int, s: int, rows: int, inputs: list[Any], diagonal: TaskRef, after: list[TaskRef]) -> TaskRef:
        layer, shape, is_lookahead = self.layer, self.shape, inputs[1]
        ranges, is_fused = (
            shape.count_ranges(self.spec, k, is_lookahead=is_lookahead),
            shape.is_fused(self.spec, k, rows),
        )
        run, where = Run(layer.job, self.spec, ranges), (k, s, int(not is_lookahead))
        finish = run.enter_band if is_lookahead and shape.band else run.finish
        if ranges:
            state = self._split_stages(run, where, inputs)
        elif is_fused and shape.lookahead and not self.spec.pivot:
            return layer.place("lead" if is_lookahead else "step", (k, s), finish, None, inputs, diagonal, *after)
        else:
            # Without lookahead the diagonal tile is not ready yet, so even a short chain leaves its TRSM apart.
            state = add_stages(layer, where, run.stage, inputs, is_fused=is_fused)
        return layer.place("trsm", where, finish, state, inputs, diagonal)

    def _split_stages(self, run: Run, where: tuple[int, ...], inputs: list[Any]) -> TaskRef | None:
        """The tasks of `tlrdask.linalg.split`."""
        place, ranges = self.layer.place, range(run.ranges)
        parts = [place("sample", (*where, at), run.sample_range, at, inputs) for at in ranges]
        state = place("reduce", (*where, 0), run.reduce_ranges, parts)
        state = place("orthogonalize", (*where, 0), run.stage, "orthogonalize", state, inputs)
        state = place("rebatch", (*where, 0), run.converge, state, inputs)
        parts = [place("project", (*where, at), run.project_range, at, state, inputs) for at in ranges]
        return place("reduce", (*where, 1), run.reduce_ranges, parts)
