"""The graph of an inverse. For column k, from the last one back, and each shard:

    column k of L ─┬─> step ───────┬─> shard ─> offer ─> diagonal ─> panel k, and the row that leads in column k − 1
    panel k + 1 ───┴─> lead ───────┘

Only row k + 1 needs the last diagonal tile, so it has a chain of its own and joins its shard afterwards. A key's column
counts the steps, so that the plugin gives earlier ones priority.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from dask.task_spec import TaskRef

from tlrdask.backends import Array
from tlrdask.cluster import link
from tlrdask.graph.chain import add_stages
from tlrdask.graph.inverse_check import add_check
from tlrdask.graph.layer import Layer, LazyPanels, collect, cyclic_groups, group_owner, meter
from tlrdask.graph.shape import GraphSpec
from tlrdask.graph.tasks import Run
from tlrdask.linalg import inverse
from tlrdask.linalg.ara import Ara, AraState
from tlrdask.linalg.inverse import FactorColumn, InverseRows, LastTiles, Scale
from tlrdask.linalg.spec import FactorSpec
from tlrdask.linalg.summary import Summary
from tlrdask.tiles.low_rank import LowRankTiles
from tlrdask.tiles.panel import FactorPanel, MatrixPanel
from tlrdask.tiles.rows import TileRows
from tlrdask.tiles.work import Work

# Columns of L are copies, so only this many are made before they are needed.
_AHEAD = 4


@dataclass(frozen=True)
class _Inversion:
    """Its methods are the tasks."""

    run: Run
    spec: FactorSpec

    def start(self, factor: Summary) -> Scale:
        # The dashboard sees positions, which never change places.
        Run(self.run.job, replace(self.spec, pivot=None)).start(f"inverse, {self.spec.layout.n:,} rows")
        with self.run.announcing_failure():
            return Scale.of(factor, self.spec.tol)

    def cut(self, columns: range, panels: Sequence[FactorPanel], *after: Any) -> list[LowRankTiles]:
        return [panel.low_rank.window(columns.start, len(columns)) for panel in panels]

    def strip(self, width: int, cuts: Sequence[Sequence[LowRankTiles]]) -> TileRows:
        rows = [row.map_arrays(self.spec.backend.asarray) for cut in cuts for row in cut]
        return TileRows.of(self.spec.backend, self.spec.layout.tile_size, rows[::-1], width)

    def column(self, scale: Scale, panel: FactorPanel, strip: TileRows, at: int, *after: Any) -> FactorColumn:
        return inverse.factor_column(self.spec, scale, panel.map_arrays(self.spec.backend.asarray), strip, at)

    def tile_inverse(self, column: FactorColumn) -> Array:
        return inverse.tile_inverse(self.spec.backend, column.diagonal)

    def diagonal(self, column: FactorColumn, own: Array, parts: Sequence[LastTiles]) -> MatrixPanel:
        with self.run.announcing_failure():
            panel, work = inverse.finish_column(self.spec, column, own, parts)
        meter(work)
        self._announce("diagonal", column, work, nbytes=panel.diagonal.nbytes, repair=0)
        return panel

    def start_row(self, finished: MatrixPanel, panel: FactorPanel) -> InverseRows:
        return inverse.start_row(self.spec, finished, panel.map_arrays(self.spec.backend.asarray))

    def _resumed(
        self, state: AraState | None, column: FactorColumn, rows: InverseRows, is_fused: bool = False
    ) -> tuple[Ara, AraState]:
        chooser = self.run.chooser(column.position, rows.shard, is_fused=is_fused)
        ara = inverse.column_ara(self.spec, chooser, column, rows)
        origin = (column.version, rows.shard.version)
        return ara, state if state is not None and state.origin == origin else ara.start(origin)

    def stage(self, name: str, state: AraState | None, inputs: Sequence[Any]) -> AraState:
        with self.run.announcing_failure():
            ara, state = self._resumed(state, *inputs)
            after = getattr(ara, name)(state)
        meter(ara.work)
        return replace(after, work=after.work + ara.work)

    def finish(self, state: AraState | None, inputs: Sequence[Any]) -> InverseRows:
        column, rows = inputs
        with self.run.announcing_failure():
            ara, state = self._resumed(state, column, rows, is_fused=state is None)
            state = ara.project(state)
            grown = inverse.column_step(ara, state, column, rows)
        meter(ara.work)
        shard = grown.shard
        facts = {"rows": shard.rows.tolist(), "ranks": shard.tiles.last_ranks.tolist(), "rounds": state.rounds}
        self._announce("tiles", column, shard.work, nbytes=shard.tiles.nbytes - rows.shard.tiles.nbytes, **facts)
        return grown

    def _announce(self, kind: str, column: FactorColumn, work: Work, **facts: Any) -> None:
        k = column.position
        link.announce(self.run.job, kind, seconds=work.seconds, flops=work.flops, column=k, index=k, **facts)


def _last_tiles(rows: InverseRows) -> LastTiles:
    return LastTiles.of(rows.shard)


def _unpivoted(factor: Summary, indices: range, rows: InverseRows) -> dict[int, MatrixPanel]:
    return inverse.unpivoted(factor.order, indices, rows.shard)


def _found(index: int, offers: Sequence[dict[int, MatrixPanel]]) -> MatrixPanel:
    return next(offer[index] for offer in offers if index in offer)


def _kept(panel: MatrixPanel) -> MatrixPanel:
    return panel


def invert(job: str, factor: LazyPanels, spec: FactorSpec, shape: GraphSpec) -> LazyPanels:
    return _Builder(job, factor, spec, shape).build()


class _Builder:
    def __init__(self, job: str, factor: LazyPanels, spec: FactorSpec, shape: GraphSpec) -> None:
        self.layer, self.factor, self.spec, self.shape = Layer(job), factor, spec, shape
        self.tasks, self.tiles = _Inversion(Run(job, spec), spec), spec.layout.tiles
        self.scale = self.layer.place("start", (0, 0), self.tasks.start, TaskRef(factor.summary))
        self.shards: dict[int, TaskRef] = {}

    def build(self) -> LazyPanels:
        layer, tasks, count = self.layer, self.tasks, self.shape.shards
        finished: dict[int, TaskRef] = {}
        offers: dict[int, list[TaskRef]] = {}
        newcomer = None
        for columns in reversed(self.factor.groups):
            strip = self._strip(columns)
            for k in reversed(columns):
                step, row = self.tiles - 1 - k, TaskRef(self.factor.panels[k])
                after = offers.get(k + _AHEAD, [])[-1:]
                inputs = self.scale, row, strip, k - columns.start, *after
                column = layer.place("pivot", (step, k % count), tasks.column, *inputs)
                if newcomer is not None:
                    self._column(k, column, newcomer)
                offers[k] = [layer.place("offer", (step, s), _last_tiles, rows) for s, rows in self.shards.items()]
                own = layer.place("diagonal", (step, k % count, 0), tasks.tile_inverse, column)
                finished[k] = layer.place("diagonal", (step, k % count, 1), tasks.diagonal, column, own, offers[k])
                if k or self.spec.pivot:
                    newcomer = layer.place("shard", (step, k % count, 0), tasks.start_row, finished[k], row)
        groups = cyclic_groups(self.tiles, self.shape.groups)
        if self.spec.pivot and newcomer is not None:
            self._join(self.tiles, 0, newcomer)
        panels = self._panels(groups, finished)
        check = add_check(layer, self.spec, self.factor, [[panels[k] for k in group] for group in groups])
        return collect(layer, f"tlr-inverse-{layer.job}", self.spec.layout, panels, groups, [self.factor.graph], check)

    def _strip(self, columns: range) -> TaskRef:
        """These columns of L, from its rows. The cuts are views, so only they travel."""
        step, layer = self.tiles - columns.stop, self.layer
        cuts = [
            layer.place("pick", (step, group_owner(g)), self.tasks.cut, columns, self.factor.group(rows), self.scale)
            for g, rows in enumerate(self.factor.groups)
            if rows.stop > columns.start
        ]
        return layer.place("pick", (step, columns.start % self.shape.shards), self.tasks.strip, len(columns), cuts)

    def _column(self, k: int, column: TaskRef, newcomer: TaskRef) -> None:
        step, owner = self.tiles - 1 - k, (k + 1) % self.shape.shards
        if not self.shape.lookahead:
            self._join(step, owner, newcomer)
        self.shards = {s: self._chain(k, s, False, [column, rows]) for s, rows in self.shards.items()}
        if self.shape.lookahead:
            self._join(step, owner, self._chain(k, owner, True, [column, newcomer]))

    def _join(self, step: int, owner: int, rows: TaskRef) -> None:
        if owner in self.shards:
            rows = self.layer.place("shard", (step, owner, 1), InverseRows.joined, self.shards[owner], rows)
        self.shards[owner] = rows

    def _chain(self, k: int, s: int, leads: bool, inputs: list[TaskRef]) -> TaskRef:
        step = self.tiles - 1 - k
        if self.shape.is_fused(self.spec, step, 1 if leads else step // self.shape.shards):
            return self.layer.place("lead" if leads else "step", (step, s), self.tasks.finish, None, inputs)
        where = (step, s, int(not leads))
        state = add_stages(self.layer, where, self.tasks.stage, inputs)
        return self.layer.place("trsm", where, self.tasks.finish, state, inputs)

    def _panels(self, groups: list[range], finished: dict[int, TaskRef]) -> list[TaskRef]:
        """Each with its group. After pivoting, a column in the matrix's order is part of a whole row."""
        layer, last, summary, panels = self.layer, self.tiles, TaskRef(self.factor.summary), dict[int, TaskRef]()
        for g, group in enumerate(groups):
            if self.spec.pivot:
                shards = self.shards.items()
                offers = [layer.place("offer", (last, s, g), _unpivoted, summary, group, rows) for s, rows in shards]
                panels |= {k: layer.place("row", (last, group_owner(g), k), _found, k, offers) for k in group}
            else:
                panels |= {k: layer.place("row", (last - 1 - k, group_owner(g)), _kept, finished[k]) for k in group}
        return [panels[k] for k in range(self.tiles)]
