"""Block adaptive cross approximation: a batch of tiles from a few of their rows and columns.

A round probes some rows of each tile, subtracts the terms found so far, and eliminates what is left. Each pivot adds a
term, which takes the pivot's column too. The next round probes columns in the same way. The search ends when a round of
each kind has had probes to spare, and no point is left that `Probes` finds urgent.

That proves nothing about the other entries. So a tile is accepted only if it is also right where the landmarks of its
two clusters meet, which have had no part in the search.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from tlrdask.backends import Backend
from tlrdask.backends.blocks import Blocks, copy, eliminate, multiply, product, reduce_rows
from tlrdask.backends.interface import HINTS
from tlrdask.compress.probes import Probes
from tlrdask.compress.sources import Picks, Source
from tlrdask.linalg.accuracy import Accuracy
from tlrdask.linalg.orthogonal import truncate
from tlrdask.tiles.low_rank import Pairs
from tlrdask.tiles.work import Work

_FIRST_PROBES, _CHECKING_PROBES, _MOST_PROBES = 16, 10, 64
_SPARE_PROBES = 7
_STRICTER = 0.6
"""Interpolation magnifies what the probes miss."""
_LANDMARKS = 64
_LANDMARKS_PER_TERM = 1.5
"""Of each cluster. The terms may be exact at as many points as there are terms."""
_HIGHEST_RANK = 0.6
"""As a share of the tile size. Beyond it, the whole tile is cheaper."""
_LOCALIZED = 0.9
_GRAM_LOSS = 3e-8
"""The most that a Gram matrix hides, as a share of a tile's norm."""


def no_terms(backend: Backend, tiles: int, tile_size: int) -> Pairs:
    return Pairs(*(Blocks.empty(backend, np.zeros(tiles, np.int64), tile_size) for _ in range(2)))


def recompressed(tiles: Pairs, cutoffs: np.ndarray) -> Pairs:
    """Tiles whose terms are far from parallel, and whose u fall in size, cut to a tolerance in their small space."""
    left = eliminate(tiles.u, 0.0)
    u, v = truncate(left.transform, left.factor, cutoffs, metric=product(tiles.v, tiles.v.T))
    return Pairs(product(u, tiles.u), product(v, tiles.v))


class _Side:
    """The rows or the columns of a batch: their probes, and their half of the terms, with room for more."""

    def __init__(self, probes: Probes, terms: Blocks) -> None:
        self.probes, self.terms, self._room = probes, terms, terms.rows.copy()

    def grow(self, tiles: np.ndarray, counts: np.ndarray) -> Blocks:
        """The places of so many more terms."""
        ranks = self.terms.rows.copy()
        ranks[tiles] += counts
        if len(full := np.flatnonzero(ranks > self._room)):
            self._room[full] = 2 * ranks[full] + self.probes.urgent[full] // 2
            larger = Blocks.empty(self.terms.backend, self._room[full], self.terms[full].columns)
            self.terms = self.terms.replaced(full, copy(larger, self.terms[full]))
        self.terms = self.terms.top(ranks)
        return self.terms[tiles].row_range(ranks[tiles] - counts, counts)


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

        It cannot if its rank is too high, if it fails the check, or if a user's kernel shows signs of an edge, which
        may cut a corner that no probe crosses. Those are the zeros of a compact support, and a direction that lives on
        a single point.
        """
        source, m, own = self.source, self.accuracy.tile_size, np.full(len(tiles), self.index)
        u, v = no_terms(self.backend, len(tiles), m)
        sides = rowwise, columnwise = _Side(Probes(source, own, tiles), u), _Side(Probes(source, tiles, own), v)
        highest = _HIGHEST_RANK * columnwise.probes.sizes
        good = np.maximum(rowwise.probes.urgent, columnwise.probes.urgent).clip(_MOST_PROBES) <= highest
        calm, wanted = np.zeros(len(tiles), np.int64), np.full(len(tiles), _FIRST_PROBES)
        hints, rng = np.full((len(tiles), HINTS), -1), np.random.default_rng(self.index)
        while len(active := np.flatnonzero(good & (calm < 2))):
            probed, other = sides
            counts = np.maximum(wanted[active], probed.probes.urgent[active] // 4).clip(0, _MOST_PROBES)
            points = probed.probes.take(active, counts, hints[active], rng)
            rows = self._residuals(probed, other, active, counts, points, good)
            # A row holds one m-th of the squared error.
            floors = (_STRICTER * self.accuracy.residuals[probed.terms.rows[active] + _SPARE_PROBES // 2]) ** 2 / m
            found, pivots, transform = reduce_rows(rows, floors)
            hints[active] = np.take_along_axis(pivots, found[:, None] + np.arange(HINTS), axis=1)
            if len(grown := np.flatnonzero(found)):
                at, added, pivots = active[grown], found[grown], pivots[np.arange(pivots.shape[1]) < found[:, None]]
                other.probes.exclude(at, added, pivots)
                columns = self._residuals(other, probed, at, added, pivots, good)
                multiply(probed.grow(at, added), transform[grown].top(added).column_range(0, added), columns)
                copy(other.grow(at, added), rows[grown].top(added))
            is_calm = (counts - found >= _SPARE_PROBES) & (probed.probes.urgent[active] == 0)
            calm[active] = (calm[active] + 1) * is_calm
            wanted[active] = np.where(is_calm, _CHECKING_PROBES, np.maximum(_FIRST_PROBES, 3 * found // 2))
            good &= probed.terms.rows <= highest
            sides = other, probed
        if len(found := np.flatnonzero(good)):
            good[found] = self._passes_check(tiles[found], Pairs(rowwise.terms[found], columnwise.terms[found]))
        terms = Pairs(*(side.terms.top(side.terms.rows * good) for side in (rowwise, columnwise)))
        if not self.source.is_trusted:
            good &= ~self._is_localized(terms.v)
        cut = recompressed(terms, self.accuracy.cutoffs)
        good[self._spoiled(terms, cut)] = False
        return cut, good

    def _passes_check(self, tiles: np.ndarray, terms: Pairs) -> np.ndarray:
        """Whether each tile's terms give its true entries, between the landmarks of its clusters."""
        source, m, ranks = self.source, self.accuracy.tile_size, terms.u.rows
        most = _LANDMARKS + (_LANDMARKS_PER_TERM * ranks).astype(np.int64)
        rows = source.landmarks(np.full(len(tiles), self.index), most)
        columns = source.landmarks(tiles, most)
        errors = source.blocks(self.backend, rows, columns, 1 / self.unit)
        sizes = rows.counts * columns.counts
        self.work.count("entries", int(sizes.sum()))
        multiply(errors, self._at(terms.u, rows), self._at(terms.v, columns).T, -1.0, add=True)
        entries, squares = errors.top(1).column_range(0, sizes), self.backend.empty((len(tiles), 1, 1), np.float64)
        multiply(Blocks.of(squares, self.backend), entries, entries.T)
        # An error at the landmarks alone counts once, and one that is spread evenly m² / sizes times. Halfway:
        estimates = self.backend.to_host(squares).ravel() * m / np.sqrt(sizes)
        return estimates <= (_STRICTER * self.accuracy.residuals[ranks]) ** 2

    def _at(self, terms: Blocks, picks: Picks) -> Blocks:
        """One side of each tile's terms at some of its points, with a row for each point."""
        each = np.arange(len(picks.counts)).repeat(picks.counts)
        values = Blocks.empty(self.backend, picks.counts, terms.rows)
        places = values[each].row_range(np.arange(len(each)) - picks.starts[each], 1)
        copy(places, terms[each].column_range(picks.positions % self.accuracy.tile_size, 1).T)
        return values

    def _spoiled(self, terms: Pairs, cut: Pairs) -> np.ndarray:
        """The tiles that lost digits in `recompressed`, as terms that cancel do, by a step of power iteration."""
        backend, limits, tiles = self.backend, 1.5 * self.accuracy.cutoffs[cut.u.rows], np.flatnonzero(cut.u.rows)
        norms = np.sqrt(backend.squared_norms(cut.v[tiles].top(1).stacked()))
        if not len(tiles := tiles[_GRAM_LOSS * norms > limits[tiles]]):
            return tiles
        start = np.random.default_rng(0).standard_normal((3, self.accuracy.tile_size))
        x, squares = Blocks.of(backend.asarray(start)).row_range(0 * tiles, np.full(len(tiles), len(start))), []
        for whole, part in ((terms.select(tiles), cut.select(tiles)), (terms.T.select(tiles), cut.T.select(tiles))):
            x = multiply(product(product(x, whole.u.T), whole.v), product(x, part.u.T), part.v, -1.0, add=True)
            squares.append(backend.squared_norms(x.stacked()).reshape(len(tiles), -1).sum(axis=1))
        return tiles[squares[1] > limits[tiles] ** 2 * squares[0]]

    def _residuals(
        self, side: _Side, other: _Side, tiles: np.ndarray, counts: np.ndarray, points: np.ndarray, good: np.ndarray
    ) -> Blocks:
        """The entries at these points of one side, less the known terms. Zeros mark a user's tile as not good."""
        picks = Picks(side.probes.own[tiles].repeat(counts) * self.accuracy.tile_size + points, counts)
        starts = picks.starts
        stack = self.source.rows(self.backend, picks.positions, counts, other.probes.own[tiles], 1 / self.unit)
        self.work.count("entries", stack.size)
        if not self.source.is_trusted:
            good[tiles] &= np.logical_and.reduceat(self.backend.to_host(stack.all(axis=1)), starts)
        rows, known = Blocks.of(stack, self.backend).row_range(starts, counts), side.terms[tiles]
        if np.count_nonzero(known.rows):
            multiply(rows, self._at(known, picks), other.terms[tiles], -1.0, add=True)
        return rows

    def _is_localized(self, rows: Blocks) -> np.ndarray:
        """Whether the span of each block's rows nearly holds a coordinate's unit vector."""
        backend, m, ranks = self.backend, self.accuracy.tile_size, rows.rows
        squares = Blocks.of(product(eliminate(rows, 0.0).transform, rows).stacked() ** 2)
        ones, leverages = Blocks.of(backend.asarray(np.ones((1, m)))), backend.empty((len(ranks), 1, m), np.float64)
        multiply(Blocks.of(leverages), ones.column_range(0, ranks), squares.row_range(np.cumsum(ranks) - ranks, ranks))
        return backend.to_host(leverages.max(axis=2))[:, 0] > _LOCALIZED
