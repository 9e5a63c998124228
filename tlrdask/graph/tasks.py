"""The steps of a factorization: its tiles in a column, the diagonal tile, and the choice of the next row."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from tlrdask.cluster import link
from tlrdask.graph.layer import meter
from tlrdask.graph.stages import Reporter
from tlrdask.graph.supply import Supplied, panel_of
from tlrdask.linalg import pivoting, step
from tlrdask.linalg.ara import Ara, AraState
from tlrdask.linalg.batching import Chooser
from tlrdask.linalg.diagonal import factor_diagonal, updated_ahead
from tlrdask.linalg.lu import factor_lu_diagonal
from tlrdask.linalg.spec import FactorSpec
from tlrdask.tiles.low_rank import LowRankTiles
from tlrdask.tiles.panel import (
    Diagonal,
    FactorPanel,
    Halves,
    MatrixColumn,
    MatrixPanel,
    both_halves,
    by_half,
    from_halves,
)
from tlrdask.tiles.shard import CurrentRow, Shard
from tlrdask.tiles.work import Work


class FactorTiles:
    """The tiles L_ik of the current row's column, for the rows i of a shard that lie ``within`` a range.

    In LU the shard has rows of one ``half``, L or Uᵀ. The current row and the diagonal tile are those of the other.
    """

    def __init__(
        self, spec: FactorSpec, whole: Shard, within: range, current: CurrentRow, supplied: Supplied | None, half: int
    ) -> None:
        self.half = half
        self._spec, self._current, self._supplied = spec, current, supplied
        is_current = whole.rows == current.index
        chosen = (whole.rows >= within.start) & (whole.rows < within.stop) & ~is_current
        self.shard = whole.select(chosen)
        self.column, self.index, self.version = len(current.order), current.index, current.version
        # A shard's counters go with the current row if that leaves it, and otherwise with its first row.
        has_counters = len(chosen) and chosen[0] and not np.count_nonzero(is_current)
        self._earlier_work = whole.work if has_counters else Work()

    def ara(self, chooser: Chooser) -> Ara:
        panel = both_halves(_matrix_panel(self._current, self._supplied))[self.half]
        return step.column_ara(self._spec, chooser, self._current, panel, self.shard)

    def solved(self, ara: Ara, state: AraState, diagonals: Diagonal | Halves) -> tuple[Shard, Shard]:
        diagonal = both_halves(diagonals)[1 - self.half]
        grown = step.column_step(self._spec, ara, state, self.shard, diagonal)
        grown = step.after_column(grown, self._current, diagonal, self._earlier_work + state.work + ara.work)
        return grown, grown

    def skipped(self, diagonals: Diagonal | Halves) -> Shard:
        diagonal = both_halves(diagonals)[1 - self.half]
        return step.after_column(self.shard, self._current, diagonal, self._earlier_work)


def new_shard(spec: FactorSpec, rows: Sequence[int], started: None, panels: list[MatrixPanel]) -> Shard:
    empty = LowRankTiles.empty(spec.backend, spec.layout.tile_size)
    shard = Shard.of(dict.fromkeys(rows, empty), (), np.zeros(0, np.int64))
    return pivoting.with_panels(spec, shard, panels) if panels else shard


def update_ahead(spec: FactorSpec, shards: list[Shard], index: int, supplied: Supplied) -> MatrixColumn:
    return updated_ahead(spec, panel_of(supplied, index), [shard.release(index, own=False) for shard in shards])


def diagonal(reporter: Reporter, current: CurrentRow, supplied: Supplied | None, *after: Any) -> Diagonal:
    with reporter.announcing_failure():
        factor = factor_diagonal(reporter.spec, current, _matrix_panel(current, supplied))
    return _announced(reporter, current, factor)


def lu_diagonal(reporter: Reporter, lower: CurrentRow, upper: CurrentRow, supplied: Supplied, *after: Any) -> Halves:
    with reporter.announcing_failure():
        factor = factor_lu_diagonal(reporter.spec, lower, upper, _matrix_panel(lower, supplied))
    return _announced(reporter, lower, factor)


def _announced(reporter: Reporter, current: CurrentRow, factor: Any) -> Any:
    lower, _ = both_halves(factor)
    meter(lower.work)
    facts = {"nbytes": factor.nbytes, "repair": lower.notes.get("repair", 0)}
    reporter.announce("diagonal", len(current.order), current.index, lower.work, **facts)
    return factor


def finish(rows: list[CurrentRow], diagonals: Diagonal | Halves) -> FactorPanel | Halves:
    return by_half(CurrentRow.finish, from_halves(rows), diagonals)


def pick(job: str, column: int, norms: list[dict[int, float]]) -> int:
    return link.agree_on_pivot(job, column, pivoting.pick(norms))


def offer(shard: Shard, row: int) -> CurrentRow | None:
    return shard.release(row) if row in shard.rows else None


def hand_over(offers: list[CurrentRow | None]) -> CurrentRow:
    current = next((offer for offer in offers if offer is not None), None)
    if current is None:
        raise RuntimeError("no shard holds the current row: its order was lost with the scheduler's state")
    return current


def _matrix_panel(current: CurrentRow, supplied: Supplied | None) -> Any:
    """With pivoting, the graph cannot know which column of the matrix comes next, so the row brings it."""
    found = panel_of(supplied, current.index) if supplied else current.panel
    assert found is not None
    return found
