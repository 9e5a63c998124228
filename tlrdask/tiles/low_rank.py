"""Low-rank storage. A tile is uᵀ v, a sum of rank-one terms; a strip is the tiles of one tile row or column.

u lies on the strip's own index and v on the other; one of the two has rows of norm near 1. Terms too large for float32
rounding to hide in the tolerance form the float64 head, and the others the float32 tail.
"""

from __future__ import annotations

import functools
import threading
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from tlrdask.backends import Array, Backend, backend_of
from tlrdask.tiles.payload import Payload

_claims = threading.Lock()


@dataclass(slots=True)
class _Room:
    """Buffers whose first ``filled`` rows are in use, and never change again."""

    u: Array
    v: Array
    filled: int


@dataclass(frozen=True, slots=True, eq=False)
class Terms(Payload):
    """The terms of one precision, tile after tile: u and v are (sum(counts), tile size)."""

    u: Array
    v: Array
    counts: np.ndarray
    _room: _Room | None = field(default=None, init=False, repr=False)

    def __len__(self) -> int:
        return len(self.u)

    @property
    def nbytes(self) -> int:
        return self.u.nbytes + self.v.nbytes + self.counts.nbytes

    @property
    def spare_nbytes(self) -> int:
        """The room for later tiles, which these terms keep alive but do not take along when they travel."""
        return 0 if self._room is None else 2 * (self._room.u.nbytes - self.u.nbytes)

    def appended(self, backend: Backend, u: Array, v: Array) -> Terms:
        """These terms and one more tile's. The first caller writes into spare room; a repeated task gets a copy."""
        start, stop = len(self), len(self) + len(u)
        counts = np.empty(len(self.counts) + 1, np.int64)
        counts[:-1], counts[-1] = self.counts, len(u)
        room = self._room
        if stop == start:
            grown = Terms(self.u, self.v, counts)
        else:
            if room is None or not _claim(room, start, stop):
                shape = (stop + stop // 2 + 2 * len(u), u.shape[1])
                room = _Room(backend.empty(shape, self.u.dtype), backend.empty(shape, self.u.dtype), stop)
                room.u[:start], room.v[:start] = self.u, self.v
            room.u[start:stop], room.v[start:stop] = u, v
            grown = Terms(room.u[:stop], room.v[:stop], counts)
        object.__setattr__(grown, "_room", room)
        return grown

    def trimmed(self) -> Terms:
        if self._room is None:
            return self
        u, v = (backend_of(self.u).empty(self.u.shape, self.u.dtype) for _ in range(2))
        u[...], v[...] = self.u, self.v
        return Terms(u, v, self.counts)

    def astype(self, dtype: type) -> Terms:
        return self if self.u.dtype == dtype else Terms(self.u.astype(dtype), self.v.astype(dtype), self.counts)


def _claim(room: _Room, start: int, stop: int) -> bool:
    with _claims:
        free = room.filled == start and stop <= len(room.u)
        if free:
            room.filled = stop
        return free


@dataclass(frozen=True, eq=False)
class LowRankTiles(Payload):
    double: Terms
    single: Terms

    @classmethod
    def empty(cls, backend: Backend, tile_size: int, tiles: int = 0) -> LowRankTiles:
        double, single = (backend.xp.empty((0, tile_size), dtype) for dtype in (np.float64, np.float32))
        counts = np.zeros(tiles, np.int64)
        return cls(Terms(double, double, counts), Terms(single, single, counts))

    @property
    def parts(self) -> tuple[Terms, Terms]:
        return self.double, self.single

    @property
    def ranks(self) -> np.ndarray:
        return self.double.counts + self.single.counts

    @property
    def nbytes(self) -> int:
        return self.double.nbytes + self.single.nbytes

    @functools.cached_property
    def _offsets(self) -> list[list[int]]:
        return [[0, *np.cumsum(part.counts).tolist()] for part in self.parts]

    def tile_parts(self, position: int) -> list[tuple[Array, Array]]:
        """One tile's u and v in the head, and in the tail."""
        spans = [slice(offsets[position], offsets[position + 1]) for offsets in self._offsets]
        return [(part.u[span], part.v[span]) for part, span in zip(self.parts, spans, strict=True)]

    def tile(self, position: int) -> tuple[Array, Array]:
        """One tile's u and v, in float64."""
        (double_u, double_v), (single_u, single_v) = self.tile_parts(position)
        xp = backend_of(double_u).xp
        return xp.concatenate([double_u, single_u]), xp.concatenate([double_v, single_v])

    def appended(self, backend: Backend, parts: Sequence[tuple[Array, Array]]) -> LowRankTiles:
        return LowRankTiles(self.double.appended(backend, *parts[0]), self.single.appended(backend, *parts[1]))

    def trimmed(self) -> LowRankTiles:
        return LowRankTiles(self.double.trimmed(), self.single.trimmed())

    def in_double(self) -> LowRankTiles:
        return LowRankTiles(self.double, self.single.astype(np.float64))


@dataclass(frozen=True, eq=False)
class Unsplit:
    """The float64 terms of one or more tiles, before they are stored. Each side may come in any number of stacks."""

    u: Sequence[Array]
    v: Sequence[Array]
    counts: np.ndarray

    @functools.cached_property
    def weights(self) -> np.ndarray:
        """For each term, the product of the norms of its u and v."""
        # In one call, because each makes the host wait for a GPU.
        of_u, of_v = backend_of(self.u[0]).squared_norms([*self.u, *self.v]).reshape(2, -1)
        return np.sqrt(of_u * of_v)

    def split(self, single_limit: float) -> LowRankTiles:
        backend, tiles, in_double = backend_of(self.u[0]), len(self.counts), self.weights >= single_limit
        doubles = np.bincount(np.repeat(np.arange(tiles), self.counts)[in_double], minlength=tiles).astype(np.int64)
        (double_u, single_u), (double_v, single_v) = backend.split(self.u, in_double), backend.split(self.v, in_double)
        return LowRankTiles(Terms(double_u, double_v, doubles), Terms(single_u, single_v, self.counts - doubles))
