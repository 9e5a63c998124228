"""A factorization, as a method of the sweep. For column k and each party:

    row k ───────┬─> sample ─> reduce ─> orthogonalize ─> rebatch ─> project ─> trsm ─> rows
                 └─> diagonal ──────────────────────────────────────────────────┘

A block's rows take the previous block's columns as the lead, and then their own as the corner. Joined, all that is one
``tlr-lead``, so the critical path has one hop for each block. Without lookahead there are no teams to join, and the
diagonal tile is factored while the tiles below it are sampled.
"""

from __future__ import annotations

import numpy as np
from dask.task_spec import TaskRef

from tlrdask.cluster.keys import make_key
from tlrdask.graph import tasks
from tlrdask.graph.checkpoint import Epochs, restore_panel, restore_shard, resume
from tlrdask.graph.fusion import fuse
from tlrdask.graph.layer import LazyPanels, collect, consecutive_groups, owners_of
from tlrdask.graph.plan import Plan
from tlrdask.graph.shape import GraphSpec
from tlrdask.graph.stages import Reporter, Stages
from tlrdask.graph.supply import supply_of
from tlrdask.graph.sweep import Deal, Party, Tiles, sweep
from tlrdask.linalg import pivoting
from tlrdask.linalg.spec import FactorSpec
from tlrdask.store.checkpoint import Checkpoint
from tlrdask.tiles.shard import CurrentRow, Shard


def factorize(
    job: str, matrix: LazyPanels, spec: FactorSpec, shape: GraphSpec, label: str, checkpoint: Checkpoint | None = None
) -> LazyPanels:
    plan, groups = Plan(job), consecutive_groups(spec.layout.tiles, shape.groups)
    method = _Factorization(plan, matrix, spec, shape, groups, checkpoint)
    blocks = method.start(label)
    sweep(plan, shape, method, blocks)
    # Dask does not always cull a layer of which nothing is needed.
    below = [matrix.graph] if blocks and method.supply.reads_panels else []
    return collect(fuse(plan, shape), f"tlr-{spec.method}-{job}", spec.layout, method.panels, groups, below)


def is_resumed(factor: LazyPanels) -> bool:
    """Whether a lazy factor takes its first column from a checkpoint."""
    return make_key("start", factor.name.rpartition("-")[2], 0, 0) not in factor.graph


class _Factorization:
    def __init__(
        self,
        plan: Plan,
        matrix: LazyPanels,
        spec: FactorSpec,
        shape: GraphSpec,
        groups: list[range],
        checkpoint: Checkpoint | None,
    ) -> None:
        self._plan, self._matrix, self._spec, self._shape, self._checkpoint = plan, matrix, spec, shape, checkpoint
        self._reporter = Reporter(plan.job, spec)
        self._finished = checkpoint.order if checkpoint else ()
        self._deal = Deal(len(self._finished), spec.layout.tiles, shape.block, shape.shards)
        self._keepers = list(owners_of(groups).values())
        """The owner of each finished row."""
        self._epochs = Epochs(plan, checkpoint, self._deal, self._keepers) if checkpoint else None
        self._shards: dict[int, Party] = {}
        self._rows: dict[int, np.ndarray] = {}
        """Those that each shard started with."""
        self._corner: Party | None = None
        self._lead: Party | None = None
        self.stages = Stages(self._reporter, tasks.FactorTiles)
        self.supply = supply_of(plan, matrix, spec, shape, self._deal)
        self.panels: list[TaskRef] = []

    def start(self, label: str) -> list[range]:
        """Add the shards, and what a checkpoint has of the factor. Returns the blocks of columns that are left."""
        plan, spec, checkpoint, first = self._plan, self._spec, self._checkpoint, len(self._finished)
        start = (resume, self._reporter, label, self._finished) if first else (self._reporter.start, label)
        started = plan.place("start", (first, 0), *start, *self.supply.first())
        for k, read in enumerate(checkpoint.panel_readers if checkpoint else ()):
            self.panels.append(plan.place("row", (k, self._keepers[k]), restore_panel, spec, read, started))
        unfinished = np.setdiff1d(np.arange(spec.layout.tiles), self._finished)
        owners = self._deal.owner(unfinished)
        for s in np.unique(owners).tolist():
            self._rows[s] = unfinished[owners == s]
            rows = tuple(self._rows[s].tolist())
            make = (restore_shard, checkpoint.shard_reader(rows, not self._shards)) if checkpoint and first else None
            function, content = make or (tasks.new_shard, rows)
            panels = self._matrix.group(rows) if spec.pivot else []
            self._shards[s] = Party(s, 1, plan.place("shard", (0, s), function, spec, content, started, panels), None)
        return self._deal.blocks

    def begin_block(self, block: range) -> None:
        self._far = range(self._spec.layout.tiles)
        if self._shape.lookahead:
            self._corner = self._lead or self._leaving(block.start)
            self._lead = self._leaving(block.stop) if block.stop < self._far.stop else None
            self._far = range(self._deal.block_of(block.stop).stop, self._far.stop)
            for s, party in self._shards.items():
                party.turn = 1 + (s - self._deal.owner(self._far.start)) % self._shape.shards
                party.team = make_key("step", self._plan.job, block.start, s, party.turn)

    def _leaving(self, i: int) -> Party:
        """The block that starts at row i."""
        s = self._deal.owner(i)
        return Party(s, 0, self._shards[s].state, make_key("lead", self._plan.job, i, s))

    def begin_column(self, k: int) -> list[Party]:
        plan, s = self._plan, self._deal.owner(k)
        holder = self._corner or self._shards.get(s) or next(iter(self._shards.values()))
        after = self._epochs.due_before(k) if self._epochs else []
        supplied = self.supply.column(k, s)
        with plan.team(holder.team):
            if self._spec.pivot:
                self._current = self._pivot(k, holder.owner)
            else:
                self._current = plan.place("pivot", (k, s), Shard.release, holder.state, k)
            inputs = self._reporter, self._current, supplied, *after
            self._diagonal = plan.place("diagonal", (k, holder.owner), tasks.diagonal, *inputs)
        self.supply.note(k, self._diagonal)
        # The current row reaches every worker anyway, so it is free to keep it where solves want it.
        self.panels.append(plan.place("row", (k, self._keepers[k]), CurrentRow.finish, self._current, self._diagonal))
        parties = [party for party in (self._corner, self._lead, *self._shards.values()) if party]
        return [party for party in parties if self._count(k, party)]

    def _pivot(self, k: int, owner: int) -> TaskRef:
        place, shards = self._plan.place, self._shards.items()
        norms = [place("norms", (k, s), pivoting.norms, self._spec, party.state) for s, party in shards]
        row = place("pick", (k, owner), tasks.pick, self._plan.job, k, norms)
        offers = [place("offer", (k, s), tasks.offer, party.state, row) for s, party in shards]
        return place("pivot", (k, owner), tasks.hand_over, offers)

    def _within(self, k: int, party: Party) -> range:
        """Where the party's rows lie, among those of the shard that it came from."""
        if self._spec.pivot:
            return self._far
        if party.turn:
            return range(max(k + 1, self._far.start), self._far.stop)
        block = self._deal.block_of(k)
        return range(k + 1, block.stop) if party is self._corner else self._deal.block_of(block.stop)

    def _count(self, k: int, party: Party) -> int:
        if self._spec.pivot:  # Any rows may be left.
            return -(-(self._far.stop - k - 1) // len(self._shards))
        within = self._within(k, party)
        first, stop = self._rows[party.owner].searchsorted([within.start, within.stop]).tolist()
        return max(0, stop - first)

    def tiles(self, k: int, party: Party) -> Tiles:
        inputs = party.state, self._within(k, party), self._current, self.supply.column(k, party.owner)
        return Tiles(self._count(k, party), inputs, self._diagonal)

    def end_column(self, k: int) -> None:
        if self._epochs and self._epochs.ends_after(k):
            unfinished = [party for party in (self._lead, *self._shards.values()) if party and self._count(k, party)]
            self._epochs.after_column(k, self.panels, unfinished)
