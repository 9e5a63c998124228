"""Where the steps of a factorization get the matrix's tiles: built as they are needed, or read from its panels.

Either way a worker gets the tiles of its own rows alone, where that can be had. Shard s starts on worker s modulo
their number.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from dask.task_spec import Task, TaskRef

from tlrdask.cluster import link
from tlrdask.compress.column import CompressSpec, compress_diagonal, compress_part
from tlrdask.compress.sources import Source
from tlrdask.graph.compress import ingredients_of
from tlrdask.graph.layer import LazyPanels, group_owner, meter
from tlrdask.graph.parking import in_memory
from tlrdask.graph.plan import Plan
from tlrdask.graph.shape import GraphSpec
from tlrdask.graph.sweep import Deal
from tlrdask.linalg.spec import FactorSpec
from tlrdask.tiles.low_rank import LowRankTiles, NewTerms
from tlrdask.tiles.panel import MatrixColumn, MatrixPanel, both_halves, by_half, from_halves
from tlrdask.tiles.payload import Payload
from tlrdask.tiles.work import Work

# Tiles are built this many columns before they are needed, or two strides, and no sooner.
_AHEAD = 6
# Cutting a kept matrix into shares may add this many tasks to each column.
_MOST_CUTS = 16


@dataclass(frozen=True, eq=False)
class Parts(Payload):
    """Panels by column, in which the tiles of other workers' rows have no terms."""

    panels: dict[int, MatrixColumn]


@dataclass(frozen=True, eq=False)
class _Share(Parts):
    """One worker's view of whole panels. It is copied out of them only to travel."""

    is_own: np.ndarray
    """For each row."""

    @property
    def on_device(self) -> bool:
        return any(panel.on_device for panel in self.panels.values())

    @property
    def nbytes(self) -> int:
        return int(sum(panel.nbytes for panel in self.panels.values()) * self.is_own.mean())

    def __reduce__(self) -> tuple[Any, ...]:
        only = functools.partial(_only, is_own=self.is_own)
        return Parts, ({k: by_half(only, panel_of(self, k)) for k in self.panels},)


Supplied = MatrixColumn | Parts


def panel_of(supplied: Supplied, k: int) -> Any:
    return by_half(in_memory, supplied.panels[k] if isinstance(supplied, Parts) else supplied)


def _only(panel: MatrixPanel, is_own: np.ndarray) -> MatrixPanel:
    positions = np.flatnonzero(is_own[panel.tiles])
    chosen = [NewTerms(tiles, tiles.u.rows) for tiles in (run.tiles(positions) for run in panel.low_rank.runs)]
    low_rank = LowRankTiles.gathered(chosen, panel.low_rank.double.u.shape[1])
    diagonal = panel.diagonal if is_own[panel.index] else panel.diagonal[:0].copy()
    return replace(panel, diagonal=diagonal, low_rank=low_rank.spread(positions, len(panel.tiles)))


@dataclass(frozen=True)
class _Rows:
    """Those of one worker."""

    deal: Deal
    workers: int
    worker: int

    @property
    def mask(self) -> np.ndarray:
        return self.deal.owner(np.arange(self.deal.stop)) % self.workers == self.worker


def _share(panels: Sequence[MatrixColumn], rows: _Rows) -> _Share:
    return _Share({both_halves(panel)[0].index: panel for panel in panels}, rows.mask)


def _build(job: str, source: Source, spec: CompressSpec, columns: range, rows: _Rows, *after: Any) -> Parts:
    panels, is_own = {}, rows.mask
    for k in columns:
        halves = [_built(half, spec, k, is_own) for half in source.halves]
        panels[k] = from_halves(halves)
        work = sum((half.work for half in halves), Work())
        meter(work)
        below = np.flatnonzero(is_own[k + 1 :]) + (k + 1)
        link.announce(job, "supplied", column=k, rows=below.tolist(), seconds=work.seconds, flops=work.flops)
    return Parts(panels)


def _built(source: Source, spec: CompressSpec, k: int, is_own: np.ndarray) -> MatrixPanel:
    positions = np.flatnonzero(is_own[k + 1 :])
    part = compress_part(source, spec, k, positions + (k + 1))
    low_rank = part.low_rank.spread(positions, len(is_own) - (k + 1))
    if not is_own[k]:
        return MatrixPanel(k, spec.backend.xp.empty(0), low_rank, spec.unit, spec.tolerance, part.norm, part.work)
    diagonal = compress_diagonal(source, spec, k)
    return replace(diagonal, low_rank=low_rank, norm=max(diagonal.norm, part.norm), work=diagonal.work + part.work)


class _Built:
    """A lazy matrix whose source is known. It is never whole, and does not travel."""

    reads_panels = False

    def __init__(self, plan: Plan, source: Source, spec: CompressSpec, shape: GraphSpec, deal: Deal) -> None:
        self._plan, self._deal, self._stride = plan, deal, shape.stride
        self._workers = max(1, min(shape.workers, shape.shards))
        # A source of its own: where the graph meets the persisted matrix, that takes the lazy one's place.
        self._source = plan.hold(f"tlr-source-{plan.job}", source)
        self._spec = plan.place("start", (0, 0, 1), CompressSpec.for_source, spec, self._source)
        self._diagonals: dict[int, TaskRef] = {}

    def first(self) -> list[TaskRef]:
        return []

    def note(self, k: int, diagonal: TaskRef) -> None:
        self._diagonals[k] = diagonal

    def column(self, k: int, shard: int) -> TaskRef:
        deal, worker = self._deal, shard % self._workers
        # The first columns come in shorter strides, since everything waits for them.
        length = 1 << max(1, min(k, self._stride)).bit_length() - 1
        columns = replace(deal, length=length).block_of(k)
        due = columns.start - max(_AHEAD, 2 * length)
        after = [self._diagonals[due]] if due in self._diagonals else []
        # The worker's shards take turns, so that building follows them if they move.
        owners = range(worker, deal.shards, self._workers)
        where = max(due, 0), owners[columns.start // length % len(owners)], columns.start
        rows = _Rows(deal, self._workers, worker)
        return self._plan.place(
            "compress", where, _build, self._plan.job, self._source, self._spec, columns, rows, *after
        )


class _Read:
    """Any other matrix. With pivoting a row brings its own panel, so there is nothing to supply."""

    reads_panels = True

    def __init__(self, plan: Plan, matrix: LazyPanels, spec: FactorSpec, shape: GraphSpec, deal: Deal) -> None:
        self._plan, self._matrix, self._deal, self._is_pivoted = plan, matrix, deal, bool(spec.pivot)
        self._workers = min(shape.workers, shape.shards)
        self._groups = {k: g for g, group in enumerate(matrix.groups) for k in group}
        is_kept = not isinstance(matrix.graph.layers[matrix.name].get(matrix.panels[0]), Task)
        self._cuts = is_kept and 1 < self._workers <= _MOST_CUTS * deal.stop / len(matrix.groups)

    def first(self) -> list[TaskRef]:
        """What the factorization waits for before it starts.

        The local schedulers take the task that became ready last. A start that was ready before the matrix's tasks
        would wait until the whole matrix is built.
        """
        if self._workers or self._is_pivoted:
            return []
        return self._matrix.group(range(self._deal.first, self._deal.stop)[:1])

    def note(self, k: int, diagonal: TaskRef) -> None:
        """Panels do not wait for their turn."""

    def column(self, k: int, shard: int) -> TaskRef | None:
        if self._is_pivoted:
            return None
        if not self._cuts:
            return TaskRef(self._matrix.panels[k])
        g, worker = self._groups[k], shard % self._workers
        panels, rows = self._matrix.group(self._matrix.groups[g]), _Rows(self._deal, self._workers, worker)
        return self._plan.place("share", (g, group_owner(g), worker), _share, panels, rows)


def supply_of(plan: Plan, matrix: LazyPanels, spec: FactorSpec, shape: GraphSpec, deal: Deal) -> _Built | _Read:
    """Its ``column(k, shard)`` is what `panel_of` takes. It is told of each diagonal step by ``note``."""
    ingredients = None if spec.pivot else ingredients_of(matrix)
    if ingredients is None:
        return _Read(plan, matrix, spec, shape, deal)
    return _Built(plan, *ingredients, shape, deal)
