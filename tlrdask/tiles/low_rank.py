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
class Strip(Payload):
    head: Terms
    tail: Terms

    @classmethod
    def empty(cls, backend: Backend, tile_size: int, tiles: int = 0) -> Strip:
        head, tail = (backend.xp.empty((0, tile_size), dtype) for dtype in (np.float64, np.float32))
        counts = np.zeros(tiles, np.int64)
        return cls(Terms(head, head, counts), Terms(tail, tail, counts))

    @property
    def parts(self) -> tuple[Terms, Terms]:
        return self.head, self.tail

    @property
    def ranks(self) -> np.ndarray:
        return self.head.counts + self.tail.counts

    @property
    def nbytes(self) -> int:
        return self.head.nbytes + self.tail.nbytes

    @functools.cached_property
    def _offsets(self) -> list[list[int]]:
        return [[0, *np.cumsum(part.counts).tolist()] for part in self.parts]

    def tile_parts(self, position: int) -> list[tuple[Array, Array]]:
        """One tile's u and v in the head, and in the tail."""
        spans = [slice(offsets[position], offsets[position + 1]) for offsets in self._offsets]
        return [(part.u[span], part.v[span]) for part, span in zip(self.parts, spans, strict=True)]

    def tile(self, position: int) -> tuple[Array, Array]:
        """One tile's u and v, in float64."""
        (head_u, head_v), (tail_u, tail_v) = self.tile_parts(position)
        xp = backend_of(head_u).xp
        return xp.concatenate([head_u, tail_u]), xp.concatenate([head_v, tail_v])

    def appended(self, backend: Backend, parts: Sequence[tuple[Array, Array]]) -> Strip:
        return Strip(self.head.appended(backend, *parts[0]), self.tail.appended(backend, *parts[1]))

    def trimmed(self) -> Strip:
        return Strip(self.head.trimmed(), self.tail.trimmed())

    def in_double(self) -> Strip:
        return Strip(self.head, self.tail.astype(np.float64))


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

    def split(self, tail_limit: float) -> Strip:
        backend, tiles, in_head = backend_of(self.u[0]), len(self.counts), self.weights >= tail_limit
        heads = np.bincount(np.repeat(np.arange(tiles), self.counts)[in_head], minlength=tiles).astype(np.int64)
        (head_u, tail_u), (head_v, tail_v) = backend.split(self.u, in_head), backend.split(self.v, in_head)
        return Strip(Terms(head_u, head_v, heads), Terms(tail_u, tail_v, self.counts - heads))
