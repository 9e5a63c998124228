"""What the tasks of a factorization run: the stages of `tlrdask.linalg`, joined to the plugin."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tlrdask.cluster import link
from tlrdask.graph.layer import meter
from tlrdask.graph.supply import Supplied, panel_of
from tlrdask.linalg import band, pivoting, split, step
from tlrdask.linalg.ara import Ara, AraState
from tlrdask.linalg.batching import Policy
from tlrdask.linalg.diagonal import factor_diagonal
from tlrdask.linalg.expressions import total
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
    ranges: int = 0
    """Into how many the sums of a chain are split, if they are."""

    @contextlib.contextmanager
    def announcing_failure(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            link.announce(self.job, "failed", error=f"{type(error).__name__}: {error}")
            raise

    def start(self, label: str, *after: Any) -> None:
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
            raise RuntimeError("no shard holds the current row: its order was lost with the scheduler's state")
        return current

    def diagonal(self, current: CurrentRow, supplied: Supplied | None, *after: Any) -> Diagonal:
        panel = _matrix_panel(current, supplied)
        with self.announcing_failure():
            diagonal = factor_diagonal(self.spec, current, panel)
        metered, diagonal = diagonal.work, replace(diagonal, work=diagonal.work + _work_ahead(panel))
        facts = {"nbytes": diagonal.nbytes, "repair": diagonal.notes.get("repair", 0)}
        self._announce("diagonal", current, diagonal.work, metered, **facts)
        return diagonal

    def row(self, current: CurrentRow, diagonal: Diagonal) -> FactorPanel:
        return current.finish(diagonal)

    def chooser(self, column: int, shard: Shard, *, is_fused: bool = False) -> link.Batches:
        policy = Policy(self.spec.workspace, self.spec.rebatch)
        return link.Batches(self.job, column, int(shard.rows[0]), policy, self.spec.backend.free_bytes, is_fused)

    def _ara(self, current: CurrentRow, panel: Supplied | None, shard: Shard, *, is_fused: bool = False) -> Ara:
        chooser = self.chooser(len(current.order), shard, is_fused=is_fused)
        ara = step.column_ara(self.spec, chooser, current, _matrix_panel(current, panel, shard.rows), shard)
        return split.split(ara, self.ranges) if self.ranges else ara

    def stage(self, name: str, state: AraState | None, inputs: Sequence[Any]) -> AraState | None:
        """One stage of ARA as a task of its own. ``inputs`` are those of `_chain`."""
        return self._advance(getattr(Ara, name), state, inputs)

    def sample_range(self, at: int, inputs: Sequence[Any]) -> AraState | None:
        return self._advance(functools.partial(split.sample_range, at=at), None, inputs)

    def converge(self, state: AraState | None, inputs: Sequence[Any]) -> AraState | None:
        return self._advance(split.converge, state, inputs)

    def project_range(self, at: int, state: AraState | None, inputs: Sequence[Any]) -> AraState | None:
        return self._advance(functools.partial(split.project_range, at=at), state, inputs)

    def reduce_ranges(self, states: Sequence[AraState | None]) -> AraState | None:
        """The ranges' parts of a product, added. None makes the next stage start again."""
        state, work = split.merged(states), Work()
        if state is None or not state.samples:
            return state
        with work.phase("reduce"):
            summed = total(state.samples)
        meter(work)
        return replace(state, samples=(summed,), work=state.work + work)

    def _advance(
        self, stage: Callable[[Ara, AraState], AraState], state: AraState | None, inputs: Sequence[Any]
    ) -> AraState | None:
        current, panel, shard = _chain(*inputs)
        if not len(shard.rows):
            return None
        with self.announcing_failure():
            ara = self._ara(current, panel, shard)
            after = stage(ara, _resumed(ara, state, current, shard))
        meter(ara.work)
        return replace(after, work=after.work + ara.work)

    def finish(self, state: AraState | None, inputs: Sequence[Any], diagonal: Diagonal, *after: Any) -> Any:
        """The TRSM, and before it every stage that ``state`` has not been through. Gives the shard, or its row."""
        lookahead, is_lookahead, current, panel, whole = inputs
        shard, work = _chain(*inputs)[2], Work()
        if len(shard.rows):
            with self.announcing_failure():
                ara, before = self._ara(current, panel, shard, is_fused=state is None), shard.tiles.nbytes
                state = _resumed(ara, state, current, shard)
                state = (split.with_projections(ara, state) if self.ranges else ara).project(state)
                shard = step.column_step(self.spec, ara, state, shard, diagonal)
            work = state.work + ara.work + _work_ahead(panel)
            facts = {"rows": shard.rows.tolist(), "ranks": shard.tiles.last_ranks.tolist(), "rounds": state.rounds}
            self._announce("tiles", current, work, metered=ara.work, nbytes=shard.tiles.nbytes - before, **facts)
        # A shard's counters leave with the next row that it finishes.
        left_already = current.index in whole.rows or (lookahead in whole.rows and not is_lookahead)
        shard = step.after_column(shard, current, diagonal, work if left_already else whole.work + work)
        return shard.release(lookahead) if is_lookahead else shard

    def take_columns(
        self,
        shard: Shard,
        panels: Sequence[Supplied],
        currents: Sequence[CurrentRow],
        diagonals: Sequence[Diagonal],
        leaving: Sequence[int | None],
        *after: Any,
    ) -> Shard:
        for panel, current, diagonal, row in zip(panels, currents, diagonals, leaving, strict=True):
            shard = self.finish(None, (row, False, current, panel, shard), diagonal)
        return shard

    def enter_band(self, state: AraState | None, inputs: Sequence[Any], diagonal: Diagonal) -> CurrentRow:
        return band.recent(self.spec, self.finish(state, inputs, diagonal))

    def tile_ahead(
        self, early: CurrentRow, other: CurrentRow, its_recent: CurrentRow | None, supplied: Supplied
    ) -> MatrixPanel:
        panel = panel_of(supplied, other.index, [early.index])
        with self.announcing_failure():
            ahead = band.tile_ahead(self.spec, early, band.whole(other, its_recent) if its_recent else other, panel)
        meter(ahead.work)
        return ahead

    def diagonal_ahead(self, early: CurrentRow, supplied: Supplied) -> MatrixPanel:
        with self.announcing_failure():
            ahead = band.diagonal_ahead(self.spec, early, panel_of(supplied, early.index))
        meter(ahead.work)
        return ahead

    def near(self, recent: CurrentRow, current: CurrentRow, ahead: MatrixPanel) -> AraState | None:
        """ARA of a tile in the band, while the diagonal tile is being factored."""
        return self._advance(Ara.project, None, (recent.index, True, current, ahead, band.as_shard(recent)))

    def finish_near(
        self, state: AraState | None, recent: CurrentRow, current: CurrentRow, ahead: MatrixPanel, diagonal: Diagonal
    ) -> CurrentRow:
        row = self.finish(state, (recent.index, True, current, ahead, band.as_shard(recent)), diagonal)
        return replace(row, heaviest_left_out=recent.heaviest_left_out)

    def _announce(self, kind: str, current: CurrentRow, work: Work, metered: Work | None = None, **facts: Any) -> None:
        meter(metered or work)
        where = {"column": len(current.order), "index": current.index}
        link.announce(self.job, kind, seconds=work.seconds, flops=work.flops, **where, **facts)


def _matrix_panel(current: CurrentRow, supplied: Supplied | None, rows: Any = ()) -> MatrixPanel:
    """With pivoting, the graph cannot know which column of the matrix comes next, so the row brings it."""
    found = panel_of(supplied, current.index, rows) if supplied else current.panel
    assert found is not None
    return found


def _work_ahead(panel: Supplied | None) -> Work:
    """What was done for a tile in the band before its column. Building the matrix is not the factorization's work."""
    return panel.work if isinstance(panel, MatrixPanel) and "ahead" in panel.work.seconds else Work()


def _chain(
    lookahead: int | None, is_lookahead: bool, current: CurrentRow, panel: Supplied | None, shard: Shard
) -> tuple[CurrentRow, Supplied | None, Shard]:
    """What a chain of tasks works on: the ``lookahead`` row, which goes ahead of its shard, or all the others."""
    goes_ahead = shard.rows == (-1 if lookahead is None else lookahead)
    return current, panel, shard.select((shard.rows != current.index) & (goes_ahead == is_lookahead))


def _resumed(ara: Ara, state: AraState | None, current: CurrentRow, shard: Shard) -> AraState:
    """The state if it was made from these very inputs, or else a new one: couplings do not fit a recomputed row."""
    origin = (current.version, shard.version)
    return state if state is not None and state.origin[:2] == origin else ara.start(origin)
