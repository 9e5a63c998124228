"""The inverse, as a method of the sweep. For column k, from the last one back, and each party:

    column k of L ─> sample ─> … ─> trsm ─> offer ─> diagonal ─> panel k ─> row k, which joins the corner

Rows join the sweep where a factorization's leave it. A block's rows are first the corner, then the lead while the next
block's columns are taken, and then they join their shard. The sweep counts its own steps: step 0 is the last column.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from dask.task_spec import TaskRef
from dask.typing import Key

from tlrdask.backends import Array
from tlrdask.cluster.keys import make_key
from tlrdask.graph.fusion import fuse
from tlrdask.graph.inverse_check import add_check
from tlrdask.graph.layer import Group, LazyPanels, collect, cyclic_groups, group_owner, meter
from tlrdask.graph.plan import Plan
from tlrdask.graph.shape import GraphSpec
from tlrdask.graph.stages import Reporter, Stages
from tlrdask.graph.sweep import Deal, Party, Tiles, sweep
from tlrdask.linalg import inverse
from tlrdask.linalg.ara import Ara, AraState
from tlrdask.linalg.batching import Chooser
from tlrdask.linalg.inverse import FactorColumn, InverseRows, LastTiles, Scale
from tlrdask.linalg.spec import FactorSpec
from tlrdask.linalg.summary import Summary
from tlrdask.tiles.low_rank import LowRankTiles
from tlrdask.tiles.panel import FactorPanel, MatrixPanel
from tlrdask.tiles.rows import TileRows
from tlrdask.tiles.shard import Shard

# Columns of L are copies, so only this many are made before they are needed, or two blocks.
_AHEAD = 4
_FEWEST_BLOCKS = 4
"""Of a shard."""


class _InverseTiles:
    """The tiles Z_ik of one column, for some rows i."""

    half = 0

    def __init__(self, spec: FactorSpec, rows: InverseRows, column: FactorColumn) -> None:
        self._spec, self._rows, self._column = spec, rows, column
        self.shard, self.version = rows.shard, column.version
        self.column = self.index = column.position

    def ara(self, chooser: Chooser) -> Ara:
        return inverse.column_ara(self._spec, chooser, self._column, self._rows)

    def solved(self, ara: Ara, state: AraState, diagonal: None) -> tuple[InverseRows, Shard]:
        grown = inverse.column_step(ara, state, self._column, self._rows)
        return grown, grown.shard

    def skipped(self, diagonal: None) -> InverseRows:
        return self._rows


def _start(reporter: Reporter, factor: Summary) -> Scale:
    # The dashboard sees positions, which never change places.
    replace(reporter, spec=replace(reporter.spec, pivot=None)).start(f"inverse, {factor.layout.n:,} rows")
    with reporter.announcing_failure():
        return Scale.of(factor, reporter.spec.tol)


def _cut(columns: Group, panels: Sequence[FactorPanel], *after: Any) -> list[LowRankTiles]:
    return [panel.low_rank.window(columns[0], len(columns)) for panel in panels]


def _strip(spec: FactorSpec, width: int, cuts: Sequence[Sequence[LowRankTiles]]) -> TileRows:
    rows = [row.map_arrays(spec.backend.asarray) for cut in cuts for row in cut]
    return TileRows.of(spec.backend, spec.layout.tile_size, rows[::-1], width)


def _column(spec: FactorSpec, scale: Scale, panel: FactorPanel, strip: TileRows, at: int, *after: Any) -> FactorColumn:
    return inverse.factor_column(spec, scale, panel.map_arrays(spec.backend.asarray), strip, at)


def _tile_inverse(spec: FactorSpec, column: FactorColumn) -> Array:
    return inverse.tile_inverse(spec.backend, column.diagonal)


def _finish(reporter: Reporter, column: FactorColumn, own: Array, parts: Sequence[LastTiles]) -> MatrixPanel:
    with reporter.announcing_failure():
        panel, work = inverse.finish_column(reporter.spec, column, own, parts)
    meter(work)
    reporter.announce("diagonal", column.position, column.position, work, nbytes=panel.diagonal.nbytes, repair=0)
    return panel


def _start_row(spec: FactorSpec, finished: MatrixPanel, panel: FactorPanel) -> InverseRows:
    return inverse.start_row(spec, finished, panel.map_arrays(spec.backend.asarray))


def _last_tiles(rows: InverseRows) -> LastTiles:
    return LastTiles.of(rows.shard)


def _unpivoted(factor: Summary, indices: Group, rows: InverseRows) -> dict[int, MatrixPanel]:
    return inverse.unpivoted(factor.order, indices, rows.shard)


def _found(index: int, offers: Sequence[dict[int, MatrixPanel]]) -> MatrixPanel:
    return next(offer[index] for offer in offers if index in offer)


def _kept(panel: MatrixPanel) -> MatrixPanel:
    return panel


def invert(job: str, factor: LazyPanels, spec: FactorSpec, shape: GraphSpec) -> LazyPanels:
    # Long blocks would balance the shards badly.
    block = max(1, min(shape.stride, spec.layout.tiles // (_FEWEST_BLOCKS * shape.shards)))
    plan, groups = Plan(job), cyclic_groups(spec.layout.tiles, shape.groups, block)
    deal = Deal(0, spec.layout.tiles, block, shape.shards)
    method = _Inversion(plan, factor, spec, shape, deal)
    sweep(plan, shape, method, deal.blocks)
    panels = method.panels(groups)
    layer = fuse(plan, shape)
    check = add_check(layer, spec, factor, [[panels[k] for k in group] for group in groups])
    return collect(layer, f"tlr-inverse-{job}", spec.layout, panels, groups, [factor.graph], check)


class _Inversion:
    def __init__(self, plan: Plan, factor: LazyPanels, spec: FactorSpec, shape: GraphSpec, deal: Deal) -> None:
        self._plan, self._factor, self._spec, self._shape, self._deal = plan, factor, spec, shape, deal
        self._reporter = Reporter(plan.job, spec)
        self._scale = plan.place("start", (0, 0), _start, self._reporter, TaskRef(factor.summary))
        self._strips = {columns[-1]: (columns, self._strip(columns)) for columns in factor.groups}
        self._shards: dict[int, Party] = {}
        self._corner: Party | None = None
        self._lead: Party | None = None
        self._finished: list[TaskRef] = []
        """The panel of each step."""
        self._offers: list[list[TaskRef]] = []
        self.stages = Stages(self._reporter, _InverseTiles)

    def _strip(self, columns: Group) -> TaskRef:
        """These columns of L, from its rows. The cuts are views, so only they travel."""
        step, place = self._deal.stop - 1 - columns[-1], self._plan.place
        cuts = [
            place("pick", (step, group_owner(g)), _cut, columns, self._factor.group(rows), self._scale)
            for g, rows in enumerate(self._factor.groups)
            if rows[-1] >= columns[0]
        ]
        return place("pick", (step, self._deal.owner(step)), _strip, self._spec, len(columns), cuts)

    def _team(self, stage: str, step: int, *where: int) -> Key | None:
        first = self._deal.block_of(step).start
        return make_key(stage, self._plan.job, first, *where) if self._shape.lookahead else None

    def begin_block(self, block: range) -> None:
        for s, party in self._shards.items():
            party.team = self._team("step", block.start, s, 1)
        if self._lead:
            self._join_shard(block.start, self._lead.owner, self._lead.state)
        self._lead, self._corner = self._corner, None
        if self._lead:
            self._lead.team = self._team("lead", block.start, self._lead.owner)

    def _join_shard(self, step: int, s: int, rows: TaskRef) -> None:
        self._shards[s] = self._joined(self._shards.get(s), Party(s, 1, rows, self._team("step", step, s, 1)), step)

    def _joined(self, party: Party | None, new: Party, step: int) -> Party:
        if party:
            with self._plan.team(new.team):
                where = step, new.owner, 1 + new.turn
                new.state = self._plan.place("shard", where, InverseRows.joined, party.state, new.state)
        return new

    def _parties(self) -> list[Party]:
        return [party for party in (self._corner, self._lead, *self._shards.values()) if party]

    def begin_column(self, step: int) -> list[Party]:
        k, s = self._deal.stop - 1 - step, self._deal.owner(step)
        if k in self._strips:
            self._columns, self._columns_of_l = self._strips[k]
        due = self._deal.block_of(step).start - max(_AHEAD, 2 * self._deal.length)
        after = self._offers[due][-1:] if due >= 0 else []
        inputs = self._scale, TaskRef(self._factor.panels[k]), self._columns_of_l, k - self._columns[0], *after
        with self._plan.team(self._team("pivot", step, s, 0)):
            self._column = self._plan.place("pivot", (step, s), _column, self._spec, *inputs)
        return self._parties()

    def tiles(self, step: int, party: Party) -> Tiles:
        count = -(-step // self._shape.shards) if party.turn else self._deal.length
        return Tiles(count, (party.state, self._column), None)

    def end_column(self, step: int) -> None:
        plan, k, s, offers = self._plan, self._deal.stop - 1 - step, self._deal.owner(step), []
        for party in self._parties():
            with plan.team(party.team):
                offers.append(plan.place("offer", (step, party.owner, party.turn), _last_tiles, party.state))
        self._offers.append(offers)
        with plan.team(self._team("diagonal", step, s)):
            own = plan.place("diagonal", (step, s, 0), _tile_inverse, self._spec, self._column)
        team = self._team("lead", step, s, 0)
        with plan.team(team):
            panel = plan.place("diagonal", (step, s, 1), _finish, self._reporter, self._column, own, offers)
            self._finished.append(panel)
            if not (k or self._spec.pivot):
                return
            row = plan.place("shard", (step, s, 0), _start_row, self._spec, panel, TaskRef(self._factor.panels[k]))
        if self._shape.lookahead:
            self._corner = self._joined(self._corner, Party(s, 0, row, team), step)
        else:
            self._join_shard(step, s, row)

    def panels(self, groups: list[Group]) -> list[TaskRef]:
        """Each with its group. After pivoting, a column in the matrix's order is part of a whole row."""
        place, last, summary = self._plan.place, self._deal.stop, TaskRef(self._factor.summary)
        panels: dict[int, TaskRef] = {}
        for g, group in enumerate(groups):
            if self._spec.pivot:
                offers = [
                    place("offer", (last, party.owner, party.turn, g), _unpivoted, summary, group, party.state)
                    for party in self._parties()
                ]
                panels |= {k: place("row", (last, group_owner(g), k), _found, k, offers) for k in group}
            else:
                panels |= {
                    k: place("row", (last - 1 - k, group_owner(g)), _kept, self._finished[-1 - k]) for k in group
                }
        return [panels[k] for k in range(last)]
