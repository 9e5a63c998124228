"""The state between column steps: unfinished tile rows, and the finished row that the next column needs."""

from __future__ import annotations

import functools
import secrets
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from tlrdask.backends import backend_of
from tlrdask.backends.blocks import Blocks
from tlrdask.tiles.low_rank import LowRankTiles, Terms
from tlrdask.tiles.panel import Diagonal, FactorPanel, MatrixPanel
from tlrdask.tiles.payload import Payload
from tlrdask.tiles.rows import TileRows
from tlrdask.tiles.work import Work


def new_version() -> int:
    """Tells a result from its own recomputation, whose terms may differ in number, sign and order."""
    return secrets.randbits(62)


@dataclass(frozen=True, eq=False)
class Shard(Payload):
    """Some tile rows, each with its tiles in the columns ``order``."""

    rows: np.ndarray
    tiles: TileRows
    oversized: np.ndarray
    """The rows with a tile so large that float32 products with it would show in the error."""
    order: np.ndarray
    signs: tuple[np.ndarray | None, ...] = ()
    """Σ for each of those columns; None where it is the identity."""
    lineage: int = 0
    work: Work = field(default_factory=Work)
    """What has not left with a finished row yet."""
    panels: dict[int, MatrixPanel] = field(default_factory=dict)
    """With pivoting, the matrix's column of each row's index, since any column may come next."""
    remainders: Blocks | None = None
    """With pivoting, each row's updated diagonal tile, in float32."""
    version: int = field(default_factory=new_version)

    @classmethod
    def of(cls, rows: Mapping[int, LowRankTiles], oversized: Collection[int], order: np.ndarray, **rest: Any) -> Shard:
        stack = next(iter(rows.values())).double.u
        tiles = TileRows.of(backend_of(stack), stack.shape[1], list(rows.values()), len(order))
        return cls(np.array(list(rows), np.int64), tiles, np.array([i in oversized for i in rows]), order, **rest)

    @property
    def nbytes(self) -> int:
        return self.tiles.nbytes + sum(held.nbytes for held in (*self.panels.values(), self.remainders) if held)

    def select(self, mask: np.ndarray) -> Shard:
        """Some of the rows. It keeps its version."""
        if np.count_nonzero(mask) == len(mask):
            return self
        rows = self.rows[mask]
        return self.changed(
            rows=rows,
            tiles=self.tiles.select(mask),
            oversized=self.oversized[mask],
            panels={i: self.panels[i] for i in rows.tolist()} if self.panels else {},
            remainders=self.remainders and self.remainders[mask],
        )

    def low_ranks(self) -> dict[int, LowRankTiles]:
        return {i: self.tiles.row(at) for at, i in enumerate(self.rows.tolist())}

    def release(self, index: int, *, own: bool = True) -> CurrentRow:
        """Without ``own`` the row is a view, which keeps its spare room alive."""
        at = self.rows.tolist().index(index)
        row = self.tiles.row(at, own=own), bool(self.oversized[at]), self.panels.get(index)
        return CurrentRow(index, *row, self.order, self.signs, self.lineage, self.work)


@dataclass(frozen=True, eq=False)
class CurrentRow(Payload):
    """The finished row k, which every tile of column k is updated with. It is all that travels between shards."""

    index: int
    low_rank: LowRankTiles
    oversized: bool
    panel: MatrixPanel | None
    order: np.ndarray
    signs: tuple[np.ndarray | None, ...]
    lineage: int
    work: Work
    version: int = field(default_factory=new_version)
    sketches: dict[Any, Any] = field(default_factory=dict, init=False, repr=False)
    """Its products with this column's Ω, which the tasks of a process share."""

    @property
    def nbytes(self) -> int:
        return self.low_rank.nbytes + (self.panel.nbytes if self.panel else 0)

    @functools.cached_property
    def signed(self) -> LowRankTiles:
        """The row times Σ."""
        low_rank = self.low_rank
        if all(signs is None for signs in self.signs):
            return low_rank
        backend, m = backend_of(low_rank.double.u), low_rank.double.u.shape[1]
        table = np.ones((len(self.signs), m), np.float32)
        for column, signs in enumerate(self.signs):
            if signs is not None:
                table[column, : len(signs)] = signs
        on_device, columns = backend.asarray(table), np.arange(len(table))
        return LowRankTiles(
            *(
                Terms(part.u, part.v * on_device[backend.asarray(np.repeat(columns, part.counts))], part.counts)
                for part in low_rank.parts
            )
        )

    def heaviest_term(self) -> float:
        return float(self.low_rank.double.weights.max(initial=0.0))

    def lineage_after(self, lineage: int, diagonal: Diagonal) -> int:
        """Extend a hash of the rows so far by this one. The determinant changes with any rounding in the row."""
        return hash((lineage, self.index, diagonal.log_determinant))

    def finish(self, diagonal: Diagonal) -> FactorPanel:
        lineage = (self.lineage, self.lineage_after(self.lineage, diagonal))
        return FactorPanel(self.index, self.order, diagonal, self.low_rank, lineage, self.work)
