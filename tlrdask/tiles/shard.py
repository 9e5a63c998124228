"""The state between column steps: unfinished tile rows, and the finished row that the next column needs."""

from __future__ import annotations

import functools
import secrets
import threading
from dataclasses import dataclass, field

import numpy as np

from tlrdask.backends import Array, Backend, backend_of
from tlrdask.tiles.low_rank import LowRankTiles, Terms
from tlrdask.tiles.panel import Diagonal, FactorPanel, MatrixPanel
from tlrdask.tiles.payload import Payload
from tlrdask.tiles.work import Work


def new_version() -> int:
    """Tells a result from its own recomputation, whose terms may differ in number, sign and order."""
    return secrets.randbits(62)


@dataclass(frozen=True, slots=True, eq=False)
class Row(Payload):
    low_rank: LowRankTiles
    oversized: bool = False
    """Some tile is so large that float32 products with it would show in the error."""
    panel: MatrixPanel | None = None
    """With pivoting, the matrix's column of the same index, since any column may come next."""
    remainder: Array | None = None
    """With pivoting, the updated diagonal tile over ``panel.norm``, in float32."""

    @property
    def nbytes(self) -> int:
        return self.low_rank.nbytes + sum(held.nbytes for held in (self.panel, self.remainder) if held is not None)


@dataclass(frozen=True, eq=False)
class Shard(Payload):
    """A cyclic set of tile rows, each with its tiles in the columns ``order``."""

    rows: dict[int, Row]
    order: np.ndarray
    signs: tuple[np.ndarray | None, ...] = ()
    """Σ for each of those columns; None where it is the identity."""
    lineage: int = 0
    work: Work = field(default_factory=Work)
    """What has not left with a finished row yet."""
    version: int = field(default_factory=new_version)

    @classmethod
    def start(cls, backend: Backend, tile_size: int, rows: range) -> Shard:
        empty = Row(LowRankTiles.empty(backend, tile_size))
        return cls(dict.fromkeys(rows, empty), np.zeros(0, np.int64))

    @property
    def nbytes(self) -> int:
        return sum(row.nbytes for row in self.rows.values())

    def release(self, index: int) -> CurrentRow:
        row = self.rows[index]
        low_rank = row.low_rank.trimmed()
        return CurrentRow(
            index, Row(low_rank, row.oversized, row.panel), self.order, self.signs, self.lineage, self.work
        )


@dataclass(frozen=True, eq=False)
class CurrentRow(Payload):
    """The finished row k, which every tile of column k is updated with. It is all that travels between shards."""

    index: int
    row: Row
    order: np.ndarray
    signs: tuple[np.ndarray | None, ...]
    lineage: int
    work: Work
    version: int = field(default_factory=new_version)
    _sketch: _Sketch = field(default_factory=lambda: _Sketch(), init=False, repr=False)

    @property
    def nbytes(self) -> int:
        return self.row.nbytes

    @functools.cached_property
    def signed(self) -> LowRankTiles:
        """The row times Σ."""
        low_rank = self.row.low_rank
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

    @functools.cached_property
    def signed_in_double(self) -> LowRankTiles:
        return self.signed.in_double()

    @functools.cached_property
    def double_v_in_single(self) -> Array:
        return self.signed.double.v.astype(np.float32)

    def sketch(self, seed: int, samples: int, double: bool) -> list[Array]:
        """At least that many rows of this column's Ω, and U Ωᵀ for the head and the tail."""
        return self._sketch.at_least(samples, (seed, self.index), self.signed_in_double if double else self.signed)

    def lineage_after(self, lineage: int, diagonal: Diagonal) -> int:
        """Extend a hash of the rows so far by this one. The determinant changes with any rounding in the row."""
        return hash((lineage, self.index, int(self.row.low_rank.ranks.sum()), diagonal.log_determinant))

    def finish(self, diagonal: Diagonal) -> FactorPanel:
        lineage = (self.lineage, self.lineage_after(self.lineage, diagonal))
        return FactorPanel(self.index, self.order, diagonal, self.row.low_rank, lineage, self.work)


class _Sketch:
    """Ω and U Ωᵀ, grown on demand and shared by the tasks of a process.

    They are made in fixed chunks, so that not even their rounding depends on which task asked first.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._by_precision: dict[str, list[Array]] = {}

    def at_least(self, samples: int, key: tuple[int, int], low_rank: LowRankTiles) -> list[Array]:
        backend, m = backend_of(low_rank.double.u), low_rank.double.u.shape[1]
        with self._lock:
            known = self._by_precision.get(low_rank.single.u.dtype.name)
            chunks, count = ([known], len(known[0])) if known else ([], 0)
            while count < samples:
                size = 16 if count < 32 else 32 if count < 128 else 64
                # In float32, so that both precisions see the same numbers.
                omega = backend.asarray(np.random.default_rng((*key, count)).standard_normal((size, m), np.float32))
                chunks.append([omega, *(backend.inner(part.u, omega) for part in low_rank.parts)])
                count += size
            if len(chunks) > 1:
                pieces = zip(*chunks, strict=True)
                chunks = [[backend.xp.concatenate(piece, axis) for piece, axis in zip(pieces, (0, 1, 1), strict=True)]]
            self._by_precision[low_rank.single.u.dtype.name] = chunks[0]
            return chunks[0]
