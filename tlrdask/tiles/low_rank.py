"""Low-rank storage. A tile is uᵀ v, a sum of rank-one terms, and the tiles of a tile row or column lie side by side.

u lies on that row's or column's own index and v on the other; one of the two has rows of norm near 1. Terms too large
for float32 rounding to hide in the tolerance are *double*, and the others *single*.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tlrdask.backends import Array, Backend, backend_of
from tlrdask.backends.blocks import DOUBLE, DTYPES, SINGLE, Blocks, Selection, copy
from tlrdask.tiles.payload import Payload

PRECISIONS = (DOUBLE, SINGLE)


class Pairs(NamedTuple):
    """A batch of tiles uᵀ v."""

    u: Blocks
    v: Blocks

    @property
    def T(self) -> Pairs:
        return Pairs(self.v, self.u)

    def select(self, tiles: Selection) -> Pairs:
        return Pairs(self.u[tiles], self.v[tiles])

    def replaced(self, tiles: Selection, other: Pairs) -> Pairs:
        return Pairs(self.u.replaced(tiles, other.u), self.v.replaced(tiles, other.v))

    def each_term(self) -> Pairs:
        return Pairs(self.u.each_row(), self.v.each_row())


def joined(parts: Sequence[Pairs], itemsize: int = DOUBLE) -> Pairs:
    """The sum of several batches, tile by tile, as a copy that has the terms of all."""
    backend, counts, sides = parts[0].u.backend, np.array([part.u.rows for part in parts]), []
    for side in zip(*parts, strict=True):
        sides.append(Blocks.empty(backend, counts.sum(axis=0), side[0].columns, itemsize))
        for blocks, start in zip(side, np.cumsum(counts, axis=0) - counts, strict=True):
            copy(sides[-1].row_range(start, blocks.rows), blocks)
    return Pairs(*sides)


class Run(NamedTuple):
    """One precision of some tiles that lie side by side: of one row, or of each row in a batch."""

    u: Blocks
    v: Blocks
    starts: np.ndarray
    counts: np.ndarray
    """The last axis is that of the tiles."""

    def select(self, rows: Selection) -> Run:
        return Run(self.u[rows], self.v[rows], self.starts[rows], self.counts[rows])

    def as_batch(self) -> Run:
        """One row, as a batch of one."""
        first, terms = np.array([[0], [self.u.rows]])
        return Run(self.u.row_range(first, terms), self.v.row_range(first, terms), self.starts[None], self.counts[None])

    def tiles(self, positions: Selection) -> Pairs:
        """Several tiles of one row, or one tile of each row."""
        starts, counts = self.starts[..., positions], self.counts[..., positions]
        return Pairs(self.u.row_range(starts, counts), self.v.row_range(starts, counts))


class NewTerms(NamedTuple):
    """Terms on their way into one precision of some tiles, and how many each gets. A block is a term, or a tile."""

    terms: Pairs
    counts: np.ndarray

    @classmethod
    def chosen(cls, terms: Pairs, ranks: np.ndarray, mask: np.ndarray) -> NewTerms:
        """``terms`` are all those of tiles with these ranks."""
        counts = np.bincount(np.arange(len(ranks)).repeat(ranks)[mask], minlength=len(ranks))
        return cls(terms.select(mask), counts)


@dataclass(frozen=True, eq=False)
class Terms(Payload):
    """The terms of one precision, tile after tile: u and v are (sum(counts), tile size)."""

    u: Array
    v: Array
    counts: np.ndarray

    def __len__(self) -> int:
        return len(self.u)

    @property
    def nbytes(self) -> int:
        return self.u.nbytes + self.v.nbytes + self.counts.nbytes

    @functools.cached_property
    def run(self) -> Run:
        return Run(Blocks.of(self.u), Blocks.of(self.v), np.add.accumulate(self.counts) - self.counts, self.counts)

    @property
    def weights(self) -> np.ndarray:
        """For each term, the product of the norms of its u and v."""
        backend = backend_of(self.u)
        return np.sqrt(backend.squared_norms(self.u)) * np.sqrt(backend.squared_norms(self.v))


@dataclass(frozen=True, eq=False)
class LowRankTiles(Payload):
    double: Terms
    single: Terms

    @classmethod
    def empty(cls, backend: Backend, tile_size: int, tiles: int = 0) -> LowRankTiles:
        stacks, counts = [backend.xp.empty((0, tile_size), DTYPES[size]) for size in PRECISIONS], np.zeros(tiles, int)
        return cls(*(Terms(stack, stack, counts) for stack in stacks))

    @classmethod
    def gathered(cls, parts: Sequence[NewTerms], tile_size: int) -> LowRankTiles:
        """A copy of the double and the single terms."""
        gathered = []
        for new, itemsize in zip(parts, PRECISIONS, strict=True):
            u, v = (side.stacked(itemsize).reshape(-1, tile_size) for side in new.terms)
            gathered.append(Terms(u, v, new.counts))
        return cls(*gathered)

    @classmethod
    def split(cls, tiles: Pairs, weights: np.ndarray, single_limit: float, tile_size: int) -> LowRankTiles:
        """A copy of a batch, in which the terms that weigh less than the limit are single."""
        terms, is_double = tiles.each_term(), weights >= single_limit
        return cls.gathered([NewTerms.chosen(terms, tiles.u.rows, mask) for mask in (is_double, ~is_double)], tile_size)

    @classmethod
    def copied(cls, parts: Sequence[Pairs], tile_size: int) -> LowRankTiles:
        """A copy of the double and the single terms of a batch."""
        return cls.gathered([NewTerms(part, part.u.rows) for part in parts], tile_size)

    @classmethod
    def side_by_side(cls, pieces: Sequence[LowRankTiles]) -> LowRankTiles:
        xp, parts = backend_of(pieces[0].double.u).xp, []
        for same in zip(*(piece.parts for piece in pieces), strict=True):
            u, v = xp.concatenate([part.u for part in same]), xp.concatenate([part.v for part in same])
            parts.append(Terms(u, v, np.concatenate([part.counts for part in same])))
        return cls(*parts)

    def take(self, positions: Selection) -> LowRankTiles:
        """A copy of some tiles, in any order."""
        return self.copied([run.tiles(positions) for run in self.runs], self.double.u.shape[1])

    def window(self, start: int, count: int) -> LowRankTiles:
        """A view of so many tiles. Those beyond the last are empty."""
        parts = []
        for part in self.parts:
            first, counts = int(part.counts[:start].sum()), part.counts[start : start + count]
            span = slice(first, first + int(counts.sum()))
            parts.append(Terms(part.u[span], part.v[span], np.append(counts, np.zeros(count - len(counts), int))))
        return LowRankTiles(*parts)

    def widened(self) -> LowRankTiles:
        """With every term double."""
        if not len(self.single):
            return self
        whole = joined([run.tiles(slice(None)) for run in self.runs])
        single = Terms(self.single.u[:0], self.single.v[:0], 0 * self.single.counts)
        return LowRankTiles(Terms(whole.u.stacked(), whole.v.stacked(), self.ranks), single)

    @property
    def parts(self) -> tuple[Terms, Terms]:
        return self.double, self.single

    @property
    def runs(self) -> tuple[Run, Run]:
        return self.double.run, self.single.run

    @property
    def ranks(self) -> np.ndarray:
        return self.double.counts + self.single.counts

    @property
    def nbytes(self) -> int:
        return self.double.nbytes + self.single.nbytes

    def spread(self, positions: np.ndarray, tiles: int) -> LowRankTiles:
        """These tiles at rising positions among so many. The others have no terms."""
        counts = np.zeros((2, tiles), np.int64)
        counts[:, positions] = self.double.counts, self.single.counts
        return LowRankTiles(*(Terms(part.u, part.v, own) for part, own in zip(self.parts, counts, strict=True)))

    def tile(self, position: int) -> tuple[Array, Array]:
        """One tile's u and v, in float64."""
        spans = [slice(start := int(run.starts[position]), start + int(run.counts[position])) for run in self.runs]
        double, single, xp = self.double, self.single, backend_of(self.double.u).xp
        u = xp.concatenate([double.u[spans[0]], single.u[spans[1]]])
        return u, xp.concatenate([double.v[spans[0]], single.v[spans[1]]])
