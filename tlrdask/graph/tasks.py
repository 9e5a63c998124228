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
from tlrdask.linalg.spec import Plan
from tlrdask.linalg.step import Step, Sweep
from tlrdask.tiles.panel import Diagonal, FactorBand, MatrixBand
from tlrdask.tiles.shard import Pivot, Shard
from tlrdask.tiles.work import Work


@dataclass(frozen=True)
class Run:
    """One factorization. Its methods are the tasks."""

    job: str
    plan: Plan

    @contextlib.contextmanager
    def _announcing_failure(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            link.announce(self.job, "failed", error=f"{type(error).__name__}: {error}")
            raise

    def start(self, label: str) -> None:
        link.register_plugin()
        plan, layout = self.plan, self.plan.layout
        facts = {"n": layout.n, "tile_size": layout.tile_size, "tiles": layout.tiles, "device": plan.device}
        link.announce(self.job, "started", label=label, method=plan.method, pivot=plan.pivot, **facts)

    def shard(self, rows: range, started: None, bands: list[MatrixBand]) -> Shard:
        shard = Shard.start(self.plan.backend, self.plan.layout.tile_size, rows)
        return pivoting.with_bands(self.plan, shard, bands) if bands else shard

    def norms(self, shard: Shard) -> dict[int, float]:
        return pivoting.norms(self.plan, shard)

    def pick(self, column: int, norms: list[dict[int, float]]) -> int:
        return link.agree_on_pivot(self.job, column, pivoting.pick(norms))

    def offer(self, shard: Shard, row: int) -> Pivot | None:
        return shard.release(row) if row in shard.rows else None

    def hand_over(self, offers: list[Pivot | None]) -> Pivot:
        pivot = next((offer for offer in offers if offer is not None), None)
        if pivot is None:
            raise RuntimeError("no shard holds the pivot row: its order was lost with the scheduler's state")
        return pivot

    def diagonal(self, pivot: Pivot, band: MatrixBand | None) -> Diagonal:
        with self._announcing_failure():
            diagonal = factor_diagonal(self.plan, pivot, _matrix_band(pivot, band))
        self._announce("diagonal", pivot, diagonal.work, nbytes=diagonal.nbytes, repair=diagonal.notes.get("repair", 0))
        return diagonal

    def row(self, pivot: Pivot, diagonal: Diagonal) -> FactorBand:
        return pivot.finish(diagonal)

    def _step(self, lead: int | None, is_lead: bool, pivot: Pivot, band: MatrixBand | None, shard: Shard) -> Step:
        """``lead`` is the row that goes ahead of its shard, and ``is_lead`` says which of the two this is."""
        rows = [i for i in shard.rows if i != pivot.index and (i == lead) == is_lead]
        policy = Policy(self.plan.workspace, self.plan.rebatch)
        chooser = link.Batches(self.job, len(pivot.order), min(rows, default=0), policy, self.plan.backend.free_bytes)
        return Step(self.plan, chooser, pivot, _matrix_band(pivot, band), shard, rows)

    def stage(self, name: str, sweep: Sweep | None, inputs: Sequence[Any]) -> Sweep:
        """One stage as a task of its own. ``inputs`` are those of `_step`."""
        with self._announcing_failure():
            step = self._step(*inputs)
            sweep = getattr(step, name)(step.resume(sweep))
        meter(step.work)
        return replace(sweep, work=sweep.work + step.work)

    def finish(self, sweep: Sweep | None, inputs: Sequence[Any], diagonal: Diagonal, *after: Any) -> Shard | Pivot:
        """The TRSM, and before it every stage that ``sweep`` has not been through."""
        lead, is_lead, pivot, _, before = inputs
        with self._announcing_failure():
            step = self._step(*inputs)
            shard, sweep = step.trsm(step.resume(sweep), diagonal)
        work = sweep.work + step.work
        self._announce(
            "tiles",
            pivot,
            work,
            metered=step.work,
            rows=list(sweep.compressed),
            ranks=[len(u) for u, _ in sweep.compressed.values()],
            rounds=sweep.rounds,
            nbytes=sum(row.strip.nbytes - before.rows[i].strip.nbytes for i, row in shard.rows.items()),
        )
        # A shard's counters leave with the next row that it finishes.
        left_already = pivot.index in before.rows or (lead in before.rows and not is_lead)
        shard = replace(shard, work=work if left_already else before.work + work)
        return shard.release(lead) if is_lead else shard

    def _announce(self, kind: str, pivot: Pivot, work: Work, metered: Work | None = None, **facts: Any) -> None:
        meter(metered or work)
        where = {"column": len(pivot.order), "index": pivot.index}
        link.announce(self.job, kind, seconds=work.seconds, flops=work.flops, **where, **facts)


def _matrix_band(pivot: Pivot, band: MatrixBand | None) -> MatrixBand:
    """With pivoting, the graph cannot know which column of the matrix comes next, so the row brings it."""
    found = band or pivot.row.band
    assert found is not None
    return found
