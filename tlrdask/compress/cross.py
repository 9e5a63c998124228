"""Compression of well-separated tiles from a few of their rows and columns, on the host.

For tile T = A[k, i]: rows at well-spread points of cluster k give a basis Q, as random samples do in ARA; the columns
at Q's skeleton points give the coefficients. Rows and columns that played no part then have to agree.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from itertools import islice

import numpy as np
import scipy.linalg

from tlrdask.backends.cpu import BACKEND
from tlrdask.compress import lists
from tlrdask.compress.sources import SHORT_RANGE, Source
from tlrdask.linalg.accuracy import SPARE_SAMPLES, Accuracy

Tile = tuple[np.ndarray, np.ndarray]

_SMALLEST_TILE = 128
_SEPARATION = 0.25
"""The gap between two clusters, in diameters of the larger, from which they count as separated."""
_DISTANT = 1.75
"""Between centres, in diameters."""
_STRICTER = 0.15
"""Interpolation magnifies what the basis misses."""
_LOCALIZED = 0.9
_RANDOM_PROBES = 4
_TILES_TOGETHER = 32


def separated(source: Source, index: int, gaps: np.ndarray, diagonal: np.ndarray, negligible: float) -> np.ndarray:
    """Which tiles below the diagonal may be sampled, given the gaps between their boxes and this column's."""
    layout, (low, high) = source.layout, source.boxes
    if layout.tile_size < _SMALLEST_TILE or _has_short_range(diagonal):
        return np.zeros(len(gaps), bool)
    diameters = np.linalg.norm(high - low, axis=1)
    eligible = np.linalg.norm(gaps, axis=1) > _SEPARATION * np.maximum(diameters[index + 1 :], diameters[index])
    eligible[-1:] &= layout.size(layout.tiles - 1) == layout.tile_size
    return eligible & (source.hidden_bounds(index, gaps) <= negligible)


def _has_short_range(diagonal: np.ndarray) -> bool:
    """Whether most entries within one cluster are negligible. Samples could then miss what lies between two."""
    magnitudes = np.abs(diagonal[::8, 4::8])
    return bool(np.median(magnitudes) <= SHORT_RANGE * magnitudes.max())


def _looks_rough(basis: np.ndarray, entries: np.ndarray) -> bool:
    """Signs of an edge in a user's kernel, which may cut a corner that no sample crosses.

    They are the zeros of a compact support, and a direction that lives on a single point.
    """
    return not entries.all() or np.einsum("ij,ij->j", basis, basis).max() > _LOCALIZED


def compress_sampled(
    source: Source, index: int, tiles: Sequence[int], accuracy: Accuracy, unit: float
) -> tuple[dict[int, Tile], int]:
    """The tiles that pass verification, as uᵀ v with u on ``index``, and the number of entries evaluated."""
    column = _Column(source, index, accuracy, unit)
    found: dict[int, Tile] = {}
    for start in range(0, len(tiles), _TILES_TOGETHER):
        found |= column.compress(tiles[start : start + _TILES_TOGETHER])
    if not source.is_trusted and tiles:
        # A smooth kernel gets smoother with distance. One that is rough far away may graze any other tile unseen.
        low, high = source.boxes
        distances = np.linalg.norm((low + high)[list(tiles)] - (low + high)[index], axis=1) / 2
        distant = np.array(tiles)[distances > _DISTANT * np.linalg.norm(high[index] - low[index])]
        if not column.smooth.issuperset(distant.tolist()):
            found = {}
    return found, column.evaluated


def _skeleton(basis: np.ndarray) -> np.ndarray:
    """As many coordinates as the basis has vectors, from which those interpolate well."""
    return scipy.linalg.qr(basis.astype(np.float32), mode="r", pivoting=True)[1][: len(basis)].astype(np.int64)


def _farthest_first(points: np.ndarray) -> Iterator[int]:
    """Each point as far as can be from those before it, so that strays and corners come first."""
    by_axis = np.ascontiguousarray((points - points.mean(axis=0)).T)
    distances = np.full(len(points), np.inf)
    chosen = int(np.argmax((by_axis**2).sum(axis=0)))
    for _ in points:
        yield chosen
        np.minimum(distances, ((by_axis - by_axis[:, chosen, None]) ** 2).sum(axis=0), out=distances)
        distances[chosen] = -1.0
        chosen = int(distances.argmax())


class _Column:
    def __init__(self, source: Source, index: int, accuracy: Accuracy, unit: float) -> None:
        assert source.points is not None
        self._source, self._index, self._accuracy, self._unit = source, index, accuracy, unit
        self._m, self._points = source.layout.tile_size, source.points
        self._own = source.layout.span(index)
        self._spreading, self._spread = _farthest_first(self._points[self._own]), list[int]()
        self._rng = np.random.default_rng(index)
        self.evaluated = 0
        self.smooth: set[int] = set()
        """The tiles whose samples had a low rank and no sign of an edge."""

    def _block(self, rows: np.ndarray, columns: np.ndarray | slice) -> np.ndarray:
        block = self._source.block(BACKEND, rows, columns)
        block *= 1 / self._unit
        self.evaluated += block.size
        return block

    def _positions(self, tiles: Sequence[int]) -> np.ndarray:
        return np.add.outer(np.array(tiles) * self._m, np.arange(self._m))

    def _rows(self, rows: Sequence[int] | np.ndarray, tiles: Sequence[int]) -> np.ndarray:
        """These rows of each tile: (tiles, rows, tile size)."""
        block = self._block(self._own.start + np.array(rows), self._positions(tiles).ravel())
        return np.ascontiguousarray(block.reshape(len(rows), len(tiles), self._m).transpose(1, 0, 2))

    def _bases(self, tiles: Sequence[int]) -> tuple[dict[int, np.ndarray], int]:
        """A basis for the rows of each tile whose rank is low enough to repay sampling, and how many rows were used."""
        bases, unconverged = dict.fromkeys(tiles, np.empty((0, self._m))), list(tiles)
        used, count = 0, 2 * SPARE_SAMPLES
        while unconverged and count >= 2 * SPARE_SAMPLES:
            self._spread += islice(self._spreading, max(0, used + count - len(self._spread)))
            known = [bases[i] for i in unconverged]
            # A row holds one m-th of the squared error.
            cutoffs = self._accuracy.cutoffs[[len(basis) for basis in known]] * (_STRICTER / math.sqrt(self._m))
            samples = self._rows(self._spread[used : used + count], unconverged)
            grown, spares = lists.extend(known, list(samples), cutoffs)
            bases.update(zip(unconverged, grown, strict=True))
            unconverged = [i for i, spare in zip(unconverged, spares, strict=True) if spare < SPARE_SAMPLES]
            used += count
            count = min(max(2 * SPARE_SAMPLES, used // 2), self._m // 3 - used)
        return {i: basis for i, basis in bases.items() if i not in unconverged}, used

    def _probes(self, bases: dict[int, np.ndarray], skeletons: Sequence[np.ndarray]) -> np.ndarray:
        """For each tile, the points outside its skeleton where an error is likeliest, then some at random.

        Those are the closest to this cluster, the farthest from it, and the one on which the basis is largest.
        """
        own, (low, high) = self._points[self._own], (corner[self._index] for corner in self._source.boxes)
        points = self._points[self._positions(list(bases))]
        # The skeleton is exact by construction, so it proves nothing.
        excluded = np.zeros(points.shape[:2])
        for row, at in zip(excluded, skeletons, strict=True):
            row[at] = np.inf
        # Axis by axis, because NumPy is slow along a short last axis.
        axes = [(points[..., axis], low[axis], high[axis]) for axis in range(len(low))]
        to_box = excluded + sum((x - np.clip(x, start, stop)) ** 2 for x, start, stop in axes)
        to_centre = sum((x - (start + stop) / 2) ** 2 for x, start, stop in axes)
        nearest = np.argmin(to_box, axis=1)
        for t in np.flatnonzero(np.min(to_box, axis=1) < ((high - low) ** 2).sum()):
            # So close that the box is a poor stand-in for the cluster's own points.
            near = np.argpartition(to_box[t], 32)[:32]
            distances = sum((points[t, near, axis, None] - own[:, axis]) ** 2 for axis in range(len(low)))
            nearest[t] = near[np.argmin(np.min(distances, axis=1))]
        leverage = np.array([np.einsum("ij,ij->j", basis, basis) for basis in bases.values()])
        others = [np.argmin(excluded + score, axis=1) for score in (to_centre, -to_centre, -leverage)]
        return np.column_stack([nearest, *others, self._rng.integers(self._m, size=(len(bases), _RANDOM_PROBES))])

    def compress(self, tiles: Sequence[int]) -> dict[int, Tile]:
        bases, used = self._bases(tiles)
        if not bases:
            return {}
        tiles, m = list(bases), self._m
        unused = np.delete(np.arange(m), self._spread[:used])
        fresh_rows = self._rng.choice(unused, _RANDOM_PROBES, replace=False)
        skeletons = [_skeleton(basis) for basis in bases.values()]
        probes = self._probes(bases, skeletons)
        points = [np.concatenate(pair) for pair in zip(skeletons, probes, strict=True)]
        columns = self._block(np.concatenate([i * m + at for i, at in zip(tiles, points, strict=True)]), self._own)
        # Entries at random stand for the whole tile; an extreme point may be alone in its error.
        weights = np.repeat([4.0, m / _RANDOM_PROBES], [probes.shape[1] - _RANDOM_PROBES, _RANDOM_PROBES])
        found, stop = {}, 0
        for i, at, rows in zip(tiles, points, self._rows(fresh_rows, tiles), strict=True):
            start, stop = stop, stop + len(at)
            basis, rank = bases[i], len(bases[i])
            if not self._source.is_trusted and _looks_rough(basis, columns[start:stop]):
                continue
            self.smooth.add(i)
            seen = basis[:, at].T
            coefficients = np.linalg.inv(seen[:rank]) @ columns[start : start + rank]
            missed = seen[rank:] @ coefficients - columns[start + rank : stop]
            rows = rows - coefficients[:, fresh_rows].T @ basis
            error = max(np.einsum("ij,ij->i", missed, missed) @ weights, np.vdot(rows, rows) * m / _RANDOM_PROBES)
            if error <= self._accuracy.residuals[rank] ** 2:
                ((v, u),) = lists.truncate([basis], [coefficients], self._accuracy.cutoffs)
                found[i] = u, v
        return found
