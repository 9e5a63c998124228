"""Block adaptive cross approximation: a batch of tiles from a few of their rows and columns.

A round probes some rows of each tile, subtracts the terms found so far, and eliminates what is left. Each pivot adds a
term, which takes the pivot's column too. The next round probes columns in the same way. A tile is done when a round of
each kind has had probes to spare, and no point is left that `Probes` finds urgent.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from tlrdask.backends import Backend
from tlrdask.backends.blocks import Blocks, copy, eliminate, multiply, product, reduce_rows
from tlrdask.compress.probes import Probes
from tlrdask.compress.sources import Source
from tlrdask.linalg.accuracy import Accuracy
from tlrdask.linalg.orthogonal import truncate
from tlrdask.tiles.low_rank import Pairs, joined
from tlrdask.tiles.work import Work

_FIRST_PROBES, _CHECKING_PROBES, _MOST_PROBES = 16, 10, 64
_SPARE_PROBES = 7
_STRICTER = 0.6
"""Interpolation magnifies what the probes miss."""
_HIGHEST_RANK = 0.6
"""As a share of the tile size. Beyond it, the whole tile is cheaper."""
_LOCALIZED = 0.9


def no_terms(backend: Backend, tiles: int, tile_size: int) -> Pairs:
    return Pairs(*(Blocks.empty(backend, np.zeros(tiles, np.int64), tile_size) for _ in range(2)))


def recompressed(tiles: Pairs, cutoffs: np.ndarray) -> Pairs:
    """Tiles whose terms are far from parallel, and whose u fall in size, cut to a tolerance in their small space."""
    left, right = (eliminate(side, 0.0) for side in tiles)
    u, v = truncate(left.transform, product(left.factor, right.factor.T), cutoffs)
    return Pairs(product(u, tiles.u), product(product(v, right.transform), tiles.v))


@dataclass(frozen=True)
class Cross:
    """For the tiles of column ``index`` of a source, over ``unit``."""

    source: Source
    backend: Backend
    index: int
    accuracy: Accuracy
    unit: float
    work: Work

    def compress(self, tiles: np.ndarray) -> tuple[Pairs, np.ndarray]:
        """Each tile as uᵀ v with u on ``index``, and whether it can be relied on.

        It cannot if its rank is too high, or if a user's kernel shows signs of an edge, which may cut a corner that no
        probe crosses. Those are the zeros of a compact support, and a direction that lives on a single point.
        """
        clusters, m, own = self.source.clusters, self.accuracy.tile_size, np.full(len(tiles), self.index)
        sides = [Probes(clusters, own, tiles), Probes(clusters, tiles, own)]
        terms = no_terms(self.backend, len(tiles), m)
        highest = _HIGHEST_RANK * clusters.sizes[tiles]
        good = np.maximum(sides[0].urgent, sides[1].urgent).clip(_MOST_PROBES) <= highest
        calm, wanted = np.zeros(len(tiles), np.int64), np.full(len(tiles), _FIRST_PROBES)
        rng, rounds = np.random.default_rng(self.index), 0
        while len(active := np.flatnonzero(good & (calm < 2))):
            counts = np.minimum(np.maximum(wanted[active], sides[0].urgent[active] + _SPARE_PROBES), _MOST_PROBES)
            known = terms.select(active)
            rows = self._residuals(known, sides, active, counts, sides[0].take(active, counts, rng), good)
            # A row holds one m-th of the squared error.
            floors = (_STRICTER * self.accuracy.residuals[known.u.rows + _SPARE_PROBES // 2]) ** 2 / m
            pivots, transform = reduce_rows(rows, floors)
            found, pivots = np.count_nonzero(pivots >= 0, axis=1), pivots[pivots >= 0]
            if len(grown := np.flatnonzero(found)):
                at, added, known = active[grown], found[grown], known.select(grown)
                sides[1].exclude(at.repeat(added), pivots)
                columns = self._residuals(known.T, sides[::-1], at, added, pivots, good)
                new = Pairs(
                    product(transform[grown].top(added).column_range(0, added), columns), rows[grown].top(added)
                )
                terms = terms.replaced(at, joined([known, new]) if rounds else new)
            is_calm = (counts - found >= _SPARE_PROBES) & (sides[0].urgent[active] == 0)
            calm[active] = (calm[active] + 1) * is_calm
            wanted[active] = np.where(
                is_calm, _CHECKING_PROBES, np.maximum(_FIRST_PROBES, (found == counts) * (3 * found // 2))
            )
            good &= terms.u.rows <= highest
            terms, sides, rounds = terms.T, sides[::-1], rounds + 1
        terms = terms.T if rounds % 2 else terms
        terms = Pairs(*(side.top(side.rows * good) for side in terms))
        if not self.source.is_trusted:
            good &= ~self._is_localized(terms.v)
        return recompressed(terms, self.accuracy.cutoffs), good

    def _residuals(
        self,
        known: Pairs,
        sides: list[Probes],
        tiles: np.ndarray,
        counts: np.ndarray,
        points: np.ndarray,
        good: np.ndarray,
    ) -> Blocks:
        """The rows at these points of the first side, less the known terms. Zeros mark a user's tile as not good."""
        m, starts = self.accuracy.tile_size, np.cumsum(counts) - counts
        positions = (sides[0].own[tiles] * m).repeat(counts) + points
        stack = self.source.rows(self.backend, positions, counts, sides[1].own[tiles], 1 / self.unit)
        self.work.count("entries", stack.size)
        if not self.source.is_trusted:
            good[tiles] &= np.logical_and.reduceat(self.backend.to_host(stack.all(axis=1)), starts)
        rows = Blocks.of(stack, self.backend).row_range(starts, counts)
        if known.u.rows.any():
            each = np.arange(len(tiles)).repeat(counts)
            weights = Blocks.empty(self.backend, counts, known.u.rows)
            copy(
                weights[each].row_range(np.arange(len(each)) - starts[each], 1), known.u[each].column_range(points, 1).T
            )
            multiply(rows, weights, known.v, -1.0, add=True)
        return rows

    def _is_localized(self, rows: Blocks) -> np.ndarray:
        """Whether the span of each block's rows nearly holds a coordinate's unit vector."""
        squares = product(eliminate(rows, 0.0).transform, rows).stacked() ** 2
        leverages, starts = (
            self.backend.empty((len(rows.rows), 1, self.accuracy.tile_size), float),
            np.cumsum(rows.rows),
        )
        ones = Blocks.of(self.backend.asarray(np.ones((1, self.accuracy.tile_size)))).column_range(0, rows.rows)
        multiply(Blocks.of(leverages), ones, Blocks.of(squares).row_range(starts - rows.rows, rows.rows))
        return self.backend.to_host(leverages.max(axis=2))[:, 0] > _LOCALIZED
