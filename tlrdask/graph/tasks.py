"""What the tasks of a factorization run: the stages of `tlrdask.linalg`, joined to the plugin."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tlrdask.cluster import link
from tlrdask.graph.layer import meter
from tlrdask.linalg import pivoting, step
from tlrdask.linalg.ara import Ara, AraState
from tlrdask.linalg.batching import Policy
from tlrdask.linalg.diagonal import factor_diagonal
from tlrdask.linalg.spec import FactorSpec
from tlrdask.tiles.low_rank import LowRankTiles
from tlrdask.tiles.panel import Diagonal, FactorPanel, MatrixPanel
from tlrdask.tiles.shard import CurrentRow, Shard
from tlrdask.tiles.work import Work


@dataclass(frozen=True)
class Run:
    """One factorization. Its methods are the tasks."""

    job: str
    spec: FactorSpec

    @contextlib.contextmanager
    def announcing_failure(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            link.announce(self.job, "failed", error=f"{type(error).__name__}: {error}")
            raise

    def start(self, label: str) -> None:
        link.register_plugin()
        spec, layout = self.spec, self.spec.layout
        facts = {"n": layout.n, "tile_size": layout.tile_size, "tiles": layout.tiles, "device": spec.device}
        link.announce(self.job, "started", label=label, method=spec.method, pivot=spec.pivot, **facts)

    def shard(self, rows: range, started: None, panels: list[MatrixPanel]) -> Shard:
        empty = LowRankTiles.empty(self.spec.backend, self.spec.layout.tile_size)
        shard = Shard.of(dict.fromkeys(rows, empty), (), np.zeros(0, np.int64))
        return pivoting.with_panels(self.spec, shard, panels) if panels else shard

    def norms(self, shard: Shard) -> dict[int, float]:
        return pivoting.norms(self.spec, shard)

    def pick(self, column: int, norms: list[dict[int, float]]) -> int:
        return link.agree_on_pivot(self.job, column, pivoting.pick(norms))

    def offer(self, shard: Shard, row: int) -> CurrentRow | None:
        return shard.release(row) if row in shard.rows else None

    def hand_over(self, offers: list[CurrentRow | None]) -> CurrentRow:
        current = next((offer for offer in offers if offer is not None), None)
        if current is None:
            raise RuntimeError("no shard holds the pivot row: its order was lost with the scheduler's state")
        return current

    def diagonal(self, current: CurrentRow, panel: MatrixPanel | None) -> Diagonal:
        with self.announcing_failure():
            diagonal = factor_diagonal(self.spec, current, _matrix_panel(current, panel))
        self._announce(
            "diagonal", current, diagonal.work, nbytes=diagonal.nbytes, repair=diagonal.notes.get("repair", 0)
        )
        return diagonal

    def row(self, current: CurrentRow, diagonal: Diagonal) -> FactorPanel:
        return current.finish(diagonal)

    def chooser(self, column: int, shard: Shard) -> link.Batches:
        policy = Policy(self.spec.workspace, self.spec.rebatch)
        return link.Batches(self.job, column, int(shard.rows[0]), policy, self.spec.backend.free_bytes)

    def _ara(self, current: CurrentRow, panel: MatrixPanel | None, shard: Shard) -> Ara:
        chooser = self.chooser(len(current.order), shard)
        return step.column_ara(self.spec, chooser, current, _matrix_panel(current, panel), shard)

    def stage(self, name: str, state: AraState | None, inputs: Sequence[Any]) -> AraState | None:
        """One stage of ARA as a task of its own. ``inputs`` are those of `_chain`."""
        current, panel, shard = _chain(*inputs)
        if not len(shard.rows):
            return None
        with self.announcing_failure():
            ara = self._ara(current, panel, shard)
            after = getattr(ara, name)(_resumed(ara, state, current, shard))
        meter(ara.work)
        return replace(after, work=after.work + ara.work)

    def finish(
        self, state: AraState | None, inputs: Sequence[Any], diagonal: Diagonal, *after: Any
    ) -> Shard | CurrentRow:
        """The TRSM, and before it every stage that ``state`` has not been through."""
        lookahead, is_lookahead, current, panel, whole = inputs
        shard, work = _chain(*inputs)[2], Work()
        if len(shard.rows):
            with self.announcing_failure():
                ara, before = self._ara(current, panel, shard), shard.tiles.nbytes
                state = ara.project(_resumed(ara, state, current, shard))
                shard = step.column_step(self.spec, ara, state, shard, diagonal)
            work = state.work + ara.work
            facts = {"rows": shard.rows.tolist(), "ranks": shard.tiles.last_ranks.tolist(), "rounds": state.rounds}
            self._announce("tiles", current, work, metered=ara.work, nbytes=shard.tiles.nbytes - before, **facts)
        # A shard's counters leave with the next row that it finishes.
        left_already = current.index in whole.rows or (lookahead in whole.rows and not is_lookahead)
        shard = step.after_column(shard, current, diagonal, work if left_already else whole.work + work)
        return shard.release(lookahead) if is_lookahead else shard

    def _announce(self, kind: str, current: CurrentRow, work: Work, metered: Work | None = None, **facts: Any) -> None:
        meter(metered or work)
        where = {"column": len(current.order), "index": current.index}
        link.announce(self.job, kind, seconds=work.seconds, flops=work.flops, **where, **facts)


def _matrix_panel(current: CurrentRow, panel: MatrixPanel | None) -> MatrixPanel:
    """With pivoting, the graph cannot know which column of the matrix comes next, so the row brings it."""
    found = panel or current.panel
    assert found is not None
    return found


def _chain(
    lookahead: int | None, is_lookahead: bool, current: CurrentRow, panel: MatrixPanel | None, shard: Shard
) -> tuple[CurrentRow, MatrixPanel | None, Shard]:
    """What a chain of tasks works on: the ``lookahead`` row, which goes ahead of its shard, or all the others."""
    goes_ahead = shard.rows == (-1 if lookahead is None else lookahead)
    return current, panel, shard.select((shard.rows != current.index) & (goes_ahead == is_lookahead))


def _resumed(ara: Ara, state: AraState | None, current: CurrentRow, shard: Shard) -> AraState:
    """The state if it was made from these very inputs, or else a new one: couplings do not fit a recomputed row."""
    origin = (current.version, shard.version)
    return state if state is not None and state.origin == origin else ara.start(origin)
