"""How n rows are cut into tiles."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class Layout:
    """Only the last tile may be short. Its vectors are padded with zeros, so that every vector has one length."""

    n: int
    tile_size: int

    @property
    def tiles(self) -> int:
        return -(-self.n // self.tile_size)

    def span(self, index: int) -> slice:
        return slice(index * self.tile_size, min((index + 1) * self.tile_size, self.n))

    def size(self, index: int) -> int:
        return min(self.tile_size, self.n - index * self.tile_size)
