"""Tile rows that grow by a column at a time.

Results of tasks never change. A row grows into spare room behind the prefix that earlier results see; the first task
to extend a row claims that room, and a task that runs again gets a copy.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from tlrdask.backends import Array, Backend, backend_of
from tlrdask.backends.blocks import DTYPES, Blocks, copy
from tlrdask.backends.process import module_lock
from tlrdask.tiles.low_rank import PRECISIONS, LowRankTiles, NewTerms, Run, Terms
from tlrdask.tiles.payload import Payload

_claiming = module_lock()


@dataclass(frozen=True, eq=False)
class TileRows(Payload):
    """Rows of equally many tiles. The first axis of each table is the precision, and the second the row."""

    backend: Backend
    tile_size: int
    edges: np.ndarray
    """Where each tile's terms start, and where the last one's end."""
    _stacks: np.ndarray
    """The u and the v of each row, with their spare room."""
    _places: np.ndarray
    """Their addresses, and how many terms they can take."""
    _claimed: np.ndarray
    """How many tiles the longest version of each row has. All versions share it, and find their rows at `_slots`."""
    _slots: np.ndarray

    @classmethod
    def of(cls, backend: Backend, tile_size: int, rows: Sequence[LowRankTiles], tiles: int) -> TileRows:
        """These rows, where they lie."""
        edges, places = np.zeros((2, len(rows), tiles + 1), np.int64), np.zeros((2, len(rows), 3), np.int64)
        stacks = np.empty((2, len(rows)), object)
        for at, row in enumerate(rows):
            for p, part in enumerate(row.parts):
                edges[p, at, 1:], stacks[p, at] = np.cumsum(part.counts), (part.u, part.v)
                places[p, at] = part.run.u.address, part.run.v.address, len(part)
        return cls(backend, tile_size, edges, stacks, places, np.full(len(rows), tiles), np.arange(len(rows)))

    def __len__(self) -> int:
        return len(self._slots)

    @property
    def tiles(self) -> int:
        return self.edges.shape[2] - 1

    @property
    def last_ranks(self) -> np.ndarray:
        return (self.edges[:, :, -1] - self.edges[:, :, -2]).sum(axis=0)

    def _bytes_of(self, terms: np.ndarray) -> int:
        return (
            2
            * self.tile_size
            * sum(size * sum(counts) for size, counts in zip(PRECISIONS, terms.tolist(), strict=True))
        )

    @property
    def nbytes(self) -> int:
        return self._bytes_of(self.edges[:, :, -1]) + self.edges[:, :, 1:].nbytes

    @property
    def on_device(self) -> bool:
        # Without building the rows: dask-cuda asks on a worker's event loop.
        return self.backend.device != "cpu" and len(self) > 0

    def _sides(self, p: int) -> tuple[Blocks, Blocks]:
        m, places, terms = self.tile_size, self._places[p], self.edges[p, :, -1]
        u, v = (Blocks(self.backend, PRECISIONS[p], places[:, side], terms, m, m, self._stacks) for side in (0, 1))
        return u, v

    @functools.cached_property
    def runs(self) -> tuple[Run, ...]:
        starts = self.edges[:, :, :-1]
        counts = self.edges[:, :, 1:] - starts
        return tuple(Run(*self._sides(p), starts[p], counts[p]) for p in (0, 1))

    def select(self, rows: np.ndarray) -> TileRows:
        rows = rows.nonzero()[0] if rows.dtype == bool else rows
        tables = self.edges.take(rows, 1), self._stacks.take(rows, 1), self._places.take(rows, 1)
        return TileRows(self.backend, self.tile_size, *tables, self._claimed, self._slots[rows])

    def joined(self, other: TileRows) -> TileRows:
        """These rows and those, where they lie. The result claims their spare room."""
        places = []
        for rows in (self, other):
            places.append(rows._places.copy())
            with _claiming:
                taken = rows._claimed[rows._slots] != rows.tiles
                rows._claimed[rows._slots] = -1
            places[-1][:, taken, 2] = rows.edges[:, taken, -1]
        tables = ((self.edges, other.edges), (self._stacks, other._stacks), places)
        edges, stacks, room = (np.concatenate(pair, axis=1) for pair in tables)
        count = len(self) + len(other)
        return TileRows(self.backend, self.tile_size, edges, stacks, room, np.full(count, self.tiles), np.arange(count))

    def row(self, at: int, *, own: bool = False) -> LowRankTiles:
        """With ``own``, a copy that keeps no spare room alive."""
        parts = []
        for edges, stacks in zip(self.edges[:, at], self._stacks[:, at], strict=True):
            sides = [stacks[side][: int(edges[-1])] for side in (0, 1)]
            if own and len(sides[0]) < len(stacks[0]):
                sides = [self._copied(side) for side in sides]
            parts.append(Terms(sides[0], sides[1], edges[1:] - edges[:-1]))
        return LowRankTiles(*parts)

    def _copied(self, stack: Array) -> Array:
        copied = self.backend.empty(stack.shape, stack.dtype)
        copy(Blocks.of(copied, self.backend), Blocks.of(stack, self.backend))
        return copied

    def appended(self, column: Sequence[NewTerms | None]) -> TileRows:
        """These rows with one more tile each, given as its double and its single terms."""
        tiles, slots, stacks, places = self.tiles, self._slots, self._stacks, self._places
        with _claiming:
            claimed = self._claimed
            if np.count_nonzero(claimed[slots] != tiles):
                claimed, places = claimed.copy(), places * [1, 1, 0]
            claimed[slots] = tiles + 1
        edges = np.concatenate([self.edges, self.edges[:, :, -1:]], axis=2)
        grown = TileRows(self.backend, self.tile_size, edges, stacks.copy(), places.copy(), claimed, slots)
        for p, new in enumerate(column):
            if new is not None and len(new.terms.u.address):
                edges[p, :, -1] += new.counts
                grown._make_room(p, self)
                for side, terms in zip(grown._sides(p), new.terms, strict=True):
                    target = side.row_range(edges[p, :, -2], new.counts)
                    copy(target if type(terms.rows) is np.ndarray else target.each_row(), terms)
        return grown

    def _make_room(self, p: int, before: TileRows) -> None:
        """Room grows by half, so a row is moved a few times in all."""
        filled, needed = self.edges[p, :, -2], self.edges[p, :, -1]
        outgrown = (needed > np.maximum(self._places[p, :, 2], filled)).nonzero()[0]
        if not len(outgrown):
            return
        capacities = 3 * needed[outgrown] // 2 + 4 * (needed - filled)[outgrown]
        for at, capacity in zip(outgrown.tolist(), capacities.tolist(), strict=True):
            room = self._stacks[p, at] = self.backend.empty((2, capacity, self.tile_size), DTYPES[PRECISIONS[p]])
            address = self.backend.address(room)
            self._places[p, at] = address, address + room.nbytes // 2, capacity
        for side, old in zip(self._sides(p), before._sides(p), strict=True):
            copy(side[outgrown], old[outgrown])

    def _rows(self) -> list[LowRankTiles]:
        return [self.row(at) for at in range(len(self))]

    def arrays(self) -> Iterator[Array]:
        return (array for row in self._rows() for array in row.arrays())

    def map_arrays(self, function: Callable[[Array], Array]) -> TileRows:
        return _rebuilt([row.map_arrays(function) for row in self._rows()], self.tile_size, self.tiles)

    def __reduce__(self) -> tuple[Any, ...]:
        return _rebuilt, (self._rows(), self.tile_size, self.tiles)


def _rebuilt(rows: Sequence[LowRankTiles], tile_size: int, tiles: int) -> TileRows:
    return TileRows.of(backend_of(rows[0].double.u if rows else None), tile_size, rows, tiles)
