"""The ranks that a factor will have, from a sample of its tiles.

Tile (i, k) of the factor has the rank of S = A_ik − A_ic A_cc⁻¹ A_ck, where c is every row before tile k. Here c is a
sample of those rows, most of them close to tile k. All tiles are sorted by distance into *classes*, and each tile is
given the mean of the sampled ones in its class.
"""

from __future__ import annotations

import numpy as np
import scipy.linalg

from tlrdask.compress.column import CompressSpec, diagonal_norm
from tlrdask.compress.sources import KernelSource, Positions, Source
from tlrdask.linalg.accuracy import Accuracy, tile_share

_EARLIER_ROWS = 1000
_NEARBY_TILES = 12
_FIRST_SAMPLES = 40
_SPARE_SAMPLES = 12
_STRIP = 256
_CLASS_GROWTH = 2.5
# A tile of the coarse-first ordering is at least this many times as wide as the median one.
_WIDE = 2.5
# The triangular solve makes a term about this many times as heavy as it would be with a well-conditioned diagonal tile.
_SOLVE_GROWTH = 30.0


def classes_of(source: Source) -> np.ndarray:
    """(tiles, tiles), from 0 for the closest tiles. It is −1 on and above the diagonal."""
    tiles = source.layout.tiles
    distances = np.stack([_distances(source, k) for k in range(tiles)], axis=1)
    classes = np.full((tiles, tiles), -1, np.int8)
    is_below = np.tri(tiles, k=-1, dtype=bool)
    is_wide = np.arange(tiles) < _count_wide(source)
    for chosen in (is_below & ~is_wide, is_below & is_wide):
        if count := np.count_nonzero(chosen):
            # Ranks fall fast with distance, so the near classes are small.
            shares = _CLASS_GROWTH ** -np.arange(np.log(max(count / tiles, 1)) / np.log(_CLASS_GROWTH) + 1, 0, -1)
            edges = np.quantile(distances[chosen], shares)
            classes[chosen] = classes.max() + 1 + edges.searchsorted(distances[chosen])
    return classes


def _distances(source: Source, k: int) -> np.ndarray:
    """From tile k to every tile, in their diameters."""
    if source.points is None:
        return np.abs(np.arange(source.layout.tiles, dtype=np.float32) - k)
    low, high = (corner / source.units for corner in source.boxes)
    gaps = np.linalg.norm(np.maximum(0.0, np.maximum(low - high[k], low[k] - high)), axis=1)
    between_centres = np.linalg.norm(low + high - low[k] - high[k], axis=1) / 2
    diameters = np.linalg.norm(high - low, axis=1)
    return ((gaps + between_centres) / np.maximum(diameters + diameters[k], 1e-30)).clip(max=1e30).astype(np.float32)


def _count_wide(source: Source) -> int:
    """How many of the first tiles spread over much of the domain."""
    if source.points is None:
        return 0
    diameters = np.linalg.norm((source.boxes[1] - source.boxes[0]) / source.units, axis=1)
    return int(np.argmin(diameters > _WIDE * np.median(diameters)))


class UpdatedColumn:
    """The tiles S of column k, in storage units. None is ever whole in memory."""

    def __init__(self, source: Source, spec: CompressSpec, k: int, rng: np.random.Generator) -> None:
        self._source, self._spec, self._rng = source, spec, rng
        self._own = np.arange(k * spec.layout.tile_size, (k + 1) * spec.layout.tile_size)
        norm = diagonal_norm(spec, source.diagonal_tile(spec.backend, k, 16) / spec.unit, 16)
        share = tile_share(spec.layout.tiles)
        self._accuracy = Accuracy(spec.tolerance / spec.unit, norm, len(self._own), spec.mixed, share)
        self._earlier, weights = _earlier_rows(source, k, rng)
        self._probes = np.empty((len(self._own) + len(self._earlier), 0))
        if not k:
            return
        among = self._block(self._earlier, self._earlier)
        # A row that stands for several has the noise of their mean.
        nugget = source.nugget[self._earlier] / weights if isinstance(source, KernelSource) else 0.0
        among.flat[:: len(among) + 1] += (nugget + spec.tolerance) / spec.unit
        self._factors = scipy.linalg.lu_factor(among.T, overwrite_a=True, check_finite=False)
        self._beside = self._block(self._earlier, self._own)

    def _block(self, rows: Positions, columns: Positions) -> np.ndarray:
        block = self._spec.backend.to_host(self._source.block(self._spec.backend, rows, columns))
        block *= 1 / self._spec.unit
        return block

    def _sketch(self, i: int, first: int, stop: int) -> np.ndarray:
        """These columns of S Ω = [A_ik  A_ic] [Ω; −A_cc⁻¹ A_ck Ω]."""
        if (missing := stop - self._probes.shape[1]) > 0:
            probes = self._rng.standard_normal((len(self._own), missing))
            if len(self._earlier):
                solved = scipy.linalg.lu_solve(self._factors, self._beside @ probes, check_finite=False)
                probes = np.vstack([probes, -solved])
            self._probes = np.hstack([self._probes, probes])
        span, columns = self._spec.layout.span(i), np.append(self._own, self._earlier)
        strips = (slice(start, min(start + _STRIP, span.stop)) for start in range(span.start, span.stop, _STRIP))
        return np.vstack([self._block(strip, columns) @ self._probes[:, first:stop] for strip in strips])

    def count_terms(self, i: int, guess: float) -> tuple[int, int]:
        """The rank of tile (i, k), and how many of its terms are float64."""
        size = self._spec.layout.size(i)
        sketch, samples = np.empty((size, 0)), max(_FIRST_SAMPLES, int(1.3 * guess) + _SPARE_SAMPLES)
        while True:
            sketch = np.hstack([sketch, self._sketch(i, sketch.shape[1], samples)])
            values = scipy.linalg.svdvals(sketch, check_finite=False)
            # The t-th singular value of S Ω is about √(samples − t) times that of S.
            values /= np.sqrt(samples - np.arange(len(values)))
            rank = int(np.count_nonzero(values > self._accuracy.cutoffs[: len(values)]))
            if rank + _SPARE_SAMPLES <= samples:
                return rank, int(np.count_nonzero(_SOLVE_GROWTH * values[:rank] >= self._accuracy.single_limit()))
            samples = min(2 * samples, size + _SPARE_SAMPLES)


def _earlier_rows(source: Source, k: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Some of the rows before tile k, and for how many rows each stands."""
    m = source.layout.tile_size
    if k * m <= _EARLIER_ROWS:
        return np.arange(k * m), np.ones(k * m)
    tiles = np.argsort(_distances(source, k)[:k], kind="stable")
    # All the close tiles, and ever fewer of the others.
    places = np.unique(np.geomspace(1, k, 4 * _NEARBY_TILES).astype(int) - 1)
    tiles = np.union1d(tiles[places], np.arange(min(k, _count_wide(source))))
    rows = (tiles[:, None] * m + np.arange(m)).ravel()
    if source.points is None:
        gaps = k * m - rows
    else:
        low, high = (corner[k] for corner in source.boxes)
        points = source.features[rows]
        gaps = np.linalg.norm(np.maximum(0.0, np.maximum(low - points, points - high)) / source.units, axis=1)
    # The j-th closest row is taken with a chance of about 1 / j, so that each scale of distance has as many.
    positions = np.arange(1.0, len(rows) + 1)
    certain = float(_EARLIER_ROWS)
    for _ in range(8):
        certain *= _EARLIER_ROWS / np.minimum(1.0, certain / positions).sum()
    chances = np.minimum(1.0, certain / positions)
    is_taken = rng.random(len(rows)) < chances
    return rows[np.argsort(gaps, kind="stable")][is_taken], 1 / chances[is_taken]
