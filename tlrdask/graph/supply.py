"""Where the tasks of a factorization get the matrix's tiles.

On a few threads they take its panels whole, from tasks that all factorizations of the matrix share. Spare threads
would build all of those at once, so there each panel waits for its turn. On a cluster a panel would travel to every
worker, so each gets the tiles of its own rows alone: cut from a kept matrix, or on many workers built on the spot.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from dask.task_spec import Task, TaskRef

from tlrdask.compress.column import CompressSpec, compress_column, compress_diagonal, compress_part
from tlrdask.compress.sources import Source
from tlrdask.graph.compress import ingredients_of
from tlrdask.graph.layer import Layer, LazyPanels, group_owner, meter
from tlrdask.graph.parking import in_memory
from tlrdask.graph.shape import MANY_THREADS, GraphSpec
from tlrdask.linalg.spec import FactorSpec
from tlrdask.tiles.low_rank import LowRankTiles, NewTerms
from tlrdask.tiles.panel import MatrixPanel
from tlrdask.tiles.payload import Payload

# Tiles are built this many columns before they are needed, and no sooner.
_AHEAD = 6
# Cutting a kept matrix into shares may add this many tasks to each column.
_MOST_CUTS = 16


@dataclass(frozen=True)
class Unbuilt:
    """Builds the tiles within the task that uses them."""

    source: Source
    spec: CompressSpec

    @classmethod
    def of(cls, source: Source, spec: CompressSpec) -> Unbuilt:
        return cls(source, spec.for_source(source))

    def panel(self, k: int, rows: np.ndarray) -> MatrixPanel:
        spec, part = self.spec, compress_part(self.source, self.spec, k, rows)
        meter(part.work)
        low_rank = part.low_rank.spread(rows - (k + 1), spec.layout.tiles - (k + 1))
        return MatrixPanel(k, spec.backend.xp.empty(0), low_rank, spec.unit, spec.tolerance, part.norm)


@dataclass(frozen=True, eq=False)
class Parts(Payload):
    """Panels by column, in which the tiles of other rows have no terms."""

    panels: dict[int, MatrixPanel]

    def panel(self, k: int, rows: np.ndarray) -> MatrixPanel:
        return self.panels[k]


@dataclass(frozen=True, eq=False)
class _Share(Payload):
    """One shard's view of whole panels. It is copied out of them only to travel."""

    panels: dict[int, MatrixPanel]
    rows: range

    def panel(self, k: int, rows: np.ndarray) -> MatrixPanel:
        return self.panels[k]

    @property
    def on_device(self) -> bool:
        return any(panel.on_device for panel in self.panels.values())

    @property
    def nbytes(self) -> int:
        return sum(panel.nbytes for panel in self.panels.values()) // self.rows.step

    def __reduce__(self) -> tuple[Any, ...]:
        return Parts, ({k: _only(in_memory(panel), self.rows) for k, panel in self.panels.items()},)


Supplied = MatrixPanel | Unbuilt | Parts | _Share


def panel_of(supplied: Supplied, k: int, rows: Sequence[int] | np.ndarray = ()) -> MatrixPanel:
    """Column k of the matrix, with at least the tiles of these rows; or, for no rows, with its diagonal tile."""
    return in_memory(supplied if isinstance(supplied, MatrixPanel) else supplied.panel(k, np.asarray(rows, np.int64)))


def _only(panel: MatrixPanel, rows: range) -> MatrixPanel:
    positions = np.flatnonzero(np.isin(panel.tiles, rows))
    chosen = [NewTerms(tiles, tiles.u.rows) for tiles in (run.tiles(positions) for run in panel.low_rank.runs)]
    low_rank = LowRankTiles.gathered(chosen, panel.low_rank.double.u.shape[1])
    diagonal = panel.diagonal if panel.index in rows else panel.diagonal[:0].copy()
    return replace(panel, diagonal=diagonal, low_rank=low_rank.spread(positions, len(panel.tiles)))


def _share(panels: Sequence[MatrixPanel], rows: range) -> _Share:
    return _Share({panel.index: panel for panel in panels}, rows)


def _build_column(unbuilt: Unbuilt, k: int, *after: Any) -> MatrixPanel:
    return compress_column(unbuilt.source, unbuilt.spec, k)


def _build_tiles(unbuilt: Unbuilt, k: int, rows: range, *after: Any) -> MatrixPanel:
    return unbuilt.panel(k, np.array(rows))


def _build_row(unbuilt: Unbuilt, i: int, first: int, *after: Any) -> Parts:
    diagonal = compress_diagonal(unbuilt.source, unbuilt.spec, i)
    meter(diagonal.work)
    return Parts({k: unbuilt.panel(k, np.array([i])) for k in range(first, i)} | {i: diagonal})


class Supply:
    """Hands out references to what `panel_of` takes. With pivoting they are None: a row brings its own panel."""

    def __init__(self, layer: Layer, matrix: LazyPanels, spec: FactorSpec, shape: GraphSpec) -> None:
        self._layer, self._matrix, self._spec, self._shards = layer, matrix, spec, shape.shards
        self._diagonals: dict[int, TaskRef] = {}
        self._rows: dict[int, TaskRef] = {}
        self._groups = {k: g for g, group in enumerate(matrix.groups) for k in group}
        self._columns: dict[int, TaskRef] = {}
        self._is_on_cluster, tasks = bool(shape.workers), matrix.graph.layers[matrix.name]
        self._ingredients = ingredients_of(matrix)
        is_unbuilt = self._ingredients is not None
        self._builds = is_unbuilt and self._is_on_cluster and shape.is_wide and not spec.pivot
        self._paces = is_unbuilt and not self._is_on_cluster and shape.threads >= MANY_THREADS and not spec.pivot
        is_kept = not isinstance(tasks.get(matrix.panels[0]), Task)
        is_cheap = len(matrix.groups) * shape.shards <= _MOST_CUTS * spec.layout.tiles
        self._cuts = shape.workers > 1 and not spec.pivot and is_kept and is_cheap

    def first(self, k: int) -> list[TaskRef]:
        """What a factorization waits for before its first column, k.

        The local schedulers take the task that became ready last. A start that was ready before the matrix's tasks
        would wait until the whole matrix is built.
        """
        is_shared = not (self._is_on_cluster or self._paces or self._spec.pivot) and k < len(self._matrix.panels)
        return [TaskRef(self._matrix.panels[k])] if is_shared else []

    def note(self, k: int, diagonal: TaskRef) -> None:
        """Column k has this diagonal step."""
        self._diagonals[k] = diagonal

    def diagonal(self, k: int) -> TaskRef | None:
        return self.near(k, k)

    def near(self, i: int, k: int) -> TaskRef | None:
        """Tile (i, k) of a row that has left its shard. The first call has the column in which it left."""
        s = i % self._shards
        if not self._builds:
            return self._built(k, s)
        if i not in self._rows:
            self._rows[i] = self._layer.place("compress", (k, s, i), _build_row, self._unbuilt(), i, k, *self._due(k))
        return self._rows[i]

    def far(self, k: int, rows: range, *, for_one_task: bool) -> TaskRef | None:
        s = rows.start % self._shards
        if not self._builds:
            return self._built(k, s)
        if for_one_task:
            return self._unbuilt()
        return self._layer.place("compress", (k, s), _build_tiles, self._unbuilt(), k, rows, *self._due(k))

    def _due(self, k: int) -> list[TaskRef]:
        return [self._diagonals[k - _AHEAD]] if k - _AHEAD in self._diagonals else []

    def _unbuilt(self) -> TaskRef:
        """With a source of its own: where the graph meets the persisted matrix, that takes the lazy one's place."""
        assert self._ingredients is not None
        source, spec = self._ingredients
        held = self._layer.hold(f"tlr-source-{self._layer.job}", source)
        return self._layer.place("start", (0, 0, 1), Unbuilt.of, held, spec)

    def _built(self, k: int, s: int) -> TaskRef | None:
        if self._paces:
            if k not in self._columns:
                self._columns[k] = self._layer.place(
                    "compress", (k, 0), _build_column, self._unbuilt(), k, *self._due(k)
                )
            return self._columns[k]
        if not self._cuts:
            return None if self._spec.pivot else TaskRef(self._matrix.panels[k])
        g, rows = self._groups[k], range(s, self._spec.layout.tiles, self._shards)
        return self._layer.place(
            "share", (g, group_owner(g), s), _share, self._matrix.group(self._matrix.groups[g]), rows
        )
