"""What the tasks of a factorization run: the stages of `tlrdask.tiles`, joined to the plugin."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

from tlrdask.cluster import link
from tlrdask.graph.layer import meter
from tlrdask.linalg import pivoting
from tlrdask.linalg.batching import Policy
from tlrdask.linalg.diagonal import factor_diagonal
from tlrdask.linalg.spec import FactorSpec
from tlrdask.linalg.step import Step, Sweep
from tlrdask.tiles.panel import Diagonal, FactorPanel, MatrixPanel
from tlrdask.tiles.shard import CurrentRow, Shard
from tlrdask.tiles.work import Work


@dataclass(frozen=True)
class Run:
    """One factorization. Its methods are the tasks."""

    job: str
    spec: FactorSpec

    @contextlib.contextmanager
    def _announcing_failure(self) -> Iterator[None]:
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
        shard = Shard.start(self.spec.backend, self.spec.layout.tile_size, rows)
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
        with self._announcing_failure():
            diagonal = factor_diagonal(self.spec, current, _matrix_panel(current, panel))
        self._announce(
            "diagonal", current, diagonal.work, nbytes=diagonal.nbytes, repair=diagonal.notes.get("repair", 0)
        )
        return diagonal

    def row(self, current: CurrentRow, diagonal: Diagonal) -> FactorPanel:
        return current.finish(diagonal)

    def _step(
        self, lookahead: int | None, is_lookahead: bool, current: CurrentRow, panel: MatrixPanel | None, shard: Shard
    ) -> Step:
        """``lookahead`` is the row that goes ahead of its shard, and ``is_lookahead`` says which of the two this is."""
        rows = [i for i in shard.rows if i != current.index and (i == lookahead) == is_lookahead]
        policy = Policy(self.spec.workspace, self.spec.rebatch)
        chooser = link.Batches(self.job, len(current.order), min(rows, default=0), policy, self.spec.backend.free_bytes)
        return Step(self.spec, chooser, current, _matrix_panel(current, panel), shard, rows)

    def stage(self, name: str, sweep: Sweep | None, inputs: Sequence[Any]) -> Sweep:
        """One stage as a task of its own. ``inputs`` are those of `_step`."""
        with self._announcing_failure():
            step = self._step(*inputs)
            sweep = getattr(step, name)(step.resume(sweep))
        meter(step.work)
        return replace(sweep, work=sweep.work + step.work)

    def finish(self, sweep: Sweep | None, inputs: Sequence[Any], diagonal: Diagonal, *after: Any) -> Shard | CurrentRow:
        """The TRSM, and before it every stage that ``sweep`` has not been through."""
        lookahead, is_lookahead, current, _, before = inputs
        with self._announcing_failure():
            step = self._step(*inputs)
            shard, sweep = step.trsm(step.resume(sweep), diagonal)
        work = sweep.work + step.work
        self._announce(
            "tiles",
            current,
            work,
            metered=step.work,
            rows=list(sweep.compressed),
            ranks=[len(u) for u, _ in sweep.compressed.values()],
            rounds=sweep.rounds,
            nbytes=sum(row.low_rank.nbytes - before.rows[i].low_rank.nbytes for i, row in shard.rows.items()),
        )
        # A shard's counters leave with the next row that it finishes.
        left_already = current.index in before.rows or (lookahead in before.rows and not is_lookahead)
        shard = replace(shard, work=work if left_already else before.work + work)
        return shard.release(lookahead) if is_lookahead else shard

    def _announce(self, kind: str, current: CurrentRow, work: Work, metered: Work | None = None, **facts: Any) -> None:
        meter(metered or work)
        where = {"column": len(current.order), "index": current.index}
        link.announce(self.job, kind, seconds=work.seconds, flops=work.flops, **where, **facts)


def _matrix_panel(current: CurrentRow, panel: MatrixPanel | None) -> MatrixPanel:
    """With pivoting, the graph cannot know which column of the matrix comes next, so the row brings it."""
    found = panel or current.row.panel
    assert found is not None
    return found
