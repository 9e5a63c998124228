"""A factorization, as a method of the sweep. For column k and each party:

    row k ───────┬─> sample ─> reduce ─> orthogonalize ─> rebatch ─> project ─> trsm ─> rows
                 └─> diagonal ──────────────────────────────────────────────────┘

Row k + 1 leaves its shard as the lead. Its tile in column k and its diagonal tile are one ``tlr-lead``, and those tasks
are the critical path. On three workers or more, a ``tlr-update`` has by then taken the row's earlier tiles from that
diagonal tile. Far rows take a stride of columns in one ``tlr-step``. Without lookahead there are no teams to join, and
the diagonal tile is factored while the tiles below it are sampled.

LU has all of this twice, for the rows of L and of Uᵀ. The two halves meet in the diagonal tile, and exchange row k.
"""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
from dask.task_spec import TaskRef

from tlrdask.cluster.keys import make_key
from tlrdask.graph import tasks
from tlrdask.graph.checkpoint import Epochs, restore_panel, restore_shard, resume
from tlrdask.graph.fusion import fuse
from tlrdask.graph.layer import LazyPanels, collect, consecutive_groups, digest_key, owners_of
from tlrdask.graph.plan import Plan
from tlrdask.graph.shape import GraphSpec
from tlrdask.graph.stages import Reporter, Stages
from tlrdask.graph.supply import supply_of
from tlrdask.graph.sweep import Deal, Party, Tiles, columns_to_wait, sweep
from tlrdask.linalg import pivoting
from tlrdask.linalg.spec import FactorSpec
from tlrdask.store.checkpoint import Checkpoint
from tlrdask.tiles.shard import Shard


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


@dataclass
class _Half:
    """The parties of one triangle."""

    index: int
    shards: dict[int, Party] = field(default_factory=dict)
    current: Party | None = None
    """The last column's lead."""
    lead: Party | None = None

    @property
    def parties(self) -> list[Party]:
        return [party for party in (self.lead, *self.shards.values()) if party]

    def holder(self, owner: int) -> Party:
        """The party with the current row, unless pivoting chooses that."""
        return self.current or self.shards.get(owner) or next(iter(self.shards.values()))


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
        self._deal = Deal(len(self._finished), spec.layout.tiles, 1, shape.shards)
        self._keepers = list(owners_of(groups).values())
        """The owner of each finished row."""
        self._epochs = Epochs(plan, checkpoint, self._deal, shape.stride, self._keepers) if checkpoint else None
        self._digests = {group[-1]: TaskRef(digest_key(plan.job, g, group)) for g, group in enumerate(groups)}
        """By the last row of each group."""
        self._halves = [_Half(index) for index in range(2 if spec.method == "lu" else 1)]
        self._rows: dict[int, np.ndarray] = {}
        """Those that each shard started with."""
        self._updated: dict[int, TaskRef] = {}
        """The matrix's diagonal tiles that have been updated ahead."""
        self.stages = Stages(self._reporter, tasks.FactorTiles)
        self.supply = supply_of(plan, matrix, spec, shape, self._deal)
        self.panels: list[TaskRef] = []

    def start(self, label: str) -> list[range]:
        """Add the shards, and what a checkpoint has of the factor. Returns a block for each column that is left."""
        plan, spec, checkpoint, first = self._plan, self._spec, self._checkpoint, len(self._finished)
        start = (resume, self._reporter, label, self._finished) if first else (self._reporter.start, label)
        started = plan.place("start", (first, 0), *start, *self.supply.first())
        for k, read in enumerate(checkpoint.panel_readers if checkpoint else ()):
            self.panels.append(plan.place("row", (k, self._keepers[k]), restore_panel, spec, read, started))
        unfinished = np.setdiff1d(np.arange(spec.layout.tiles), self._finished)
        owners = self._deal.owner(unfinished)
        for s in np.unique(owners).tolist():
            self._rows[s] = unfinished[owners == s]
            for half in self._halves:
                half.shards[s] = Party(s, 1, self._new_shard(half, s, started), None, half.index)
        return self._deal.blocks

    def _new_shard(self, half: _Half, s: int, started: TaskRef) -> TaskRef:
        rows, where = tuple(self._rows[s].tolist()), (0, s, half.index)
        panels = self._matrix.group(rows) if self._spec.pivot else []
        if self._checkpoint and self._finished:
            read = self._checkpoint.shard_reader(rows, not half.shards, half.index)
            return self._plan.place("shard", where, restore_shard, self._spec, read, started, panels)
        return self._plan.place("shard", where, tasks.new_shard, self._spec, rows, started, panels)

    def begin_block(self, block: range) -> None:
        k, tiles = block.start, self._spec.layout.tiles
        self._far = range(k + 2 if self._shape.lookahead else 0, tiles)
        if not self._shape.lookahead:
            return
        for half in self._halves:
            half.current = half.lead or self._leaving(half, k)
            half.lead = self._leaving(half, k + 1) if k + 1 < tiles else None
            for s, party in half.shards.items():
                party.turn = 1 + (s - self._far.start) % self._shape.shards
                wait = columns_to_wait(party.turn, self._shape.stride)
                party.team = make_key("step", self._plan.job, k + wait, s, party.turn - wait)
        if k and self._far and self._shape.updates_ahead and not self._spec.compensate:
            self._update_ahead(self._far.start)

    def _leaving(self, half: _Half, i: int) -> Party:
        s = self._deal.owner(i)
        return Party(s, 0, half.shards[s].state, make_key("lead", self._plan.job, i, s), half.index)

    def _update_ahead(self, i: int) -> None:
        """Take all but two tiles of row i from its diagonal tile, off the critical path."""
        s = self._deal.owner(i)
        inputs = self._spec, [half.shards[s].state for half in self._halves], i, self.supply.column(i, s)
        self._updated[i] = self._plan.place("update", (i, s), tasks.update_ahead, *inputs)

    def begin_column(self, k: int) -> list[Party]:
        plan, s = self._plan, self._deal.owner(k)
        holders = [half.holder(s) for half in self._halves]
        holder = holders[0]
        after = self._epochs.due_before(k) if self._epochs else []
        if k - 2 in self._digests and not (self._shape.workers or self._shape.lookahead):
            # A single thread takes the newest task first. It would put off the digests, and keep all rows to the end.
            after = [*after, self._digests[k - 2]]
        supplied = self._updated.pop(k, None) or self.supply.column(k, s)
        with plan.team(holder.team):
            if self._spec.pivot:
                self._current = [self._pivot(k, holder.owner)]
            else:
                self._current = [plan.place("pivot", (k, s, x.half), Shard.release, x.state, k) for x in holders]
            inputs = self._reporter, *self._current, supplied, *after
            factor = tasks.lu_diagonal if self._spec.method == "lu" else tasks.diagonal
            self._diagonal = plan.place("diagonal", (k, holder.owner), factor, *inputs)
        self.supply.note(k, self._diagonal)
        # The current row reaches every worker anyway, so it is free to keep it where solves want it.
        self.panels.append(plan.place("row", (k, self._keepers[k]), tasks.finish, self._current, self._diagonal))
        return self._unfinished(k)

    def _unfinished(self, k: int) -> list[Party]:
        """The parties with rows below row k."""
        return [party for half in self._halves for party in half.parties if self._count(k, party)]

    def _pivot(self, k: int, owner: int) -> TaskRef:
        place, shards = self._plan.place, self._halves[0].shards.items()
        norms = [place("norms", (k, s), pivoting.norms, self._spec, party.state) for s, party in shards]
        row = place("pick", (k, owner), tasks.pick, self._plan.job, k, norms)
        offers = [place("offer", (k, s), tasks.offer, party.state, row) for s, party in shards]
        return place("pivot", (k, owner), tasks.hand_over, offers)

    def _within(self, k: int, party: Party) -> range:
        """Where the party's rows lie, among those of the shard that it came from."""
        if self._spec.pivot:
            return self._far
        return range(max(k + 1, self._far.start), self._far.stop) if party.turn else range(k + 1, k + 2)

    def _count(self, k: int, party: Party) -> int:
        if self._spec.pivot:  # Any rows may be left.
            return -(-(self._far.stop - k - 1) // len(self._rows))
        within = self._within(k, party)
        first, stop = self._rows[party.owner].searchsorted([within.start, within.stop]).tolist()
        return max(0, stop - first)

    def tiles(self, k: int, party: Party) -> Tiles:
        current = self._current[-1 - party.half]
        inputs = party.state, self._within(k, party), current, self.supply.column(k, party.owner), party.half
        return Tiles(self._count(k, party), inputs, self._diagonal)

    def end_column(self, k: int) -> None:
        if self._epochs and self._epochs.ends_after(k):
            self._epochs.after_column(k, self.panels, self._unfinished(k), len(self._halves))
