"""The bytes and the arithmetic of a factorization whose ranks are given."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from tlrdask.tiles.layout import Layout

_SPARE_SAMPLES = 8
# In flops of a thin float32 product. Fitted to the phases of the calibration problems of `benchmarks.estimate`.
_UPDATE = 22.0
_BASIS = 60.0
_SOLVE = 2.0
_DIAGONAL = 3.0


@dataclass(frozen=True)
class Workload:
    layout: Layout
    nbytes: int
    mean_rank: float
    diagonal_flops: float
    tile_flops: np.ndarray
    """Of all the tiles (i, k), by i − k."""

    @classmethod
    def of(cls, layout: Layout, ranks: np.ndarray, doubles: np.ndarray) -> Workload:
        """Both tables are zero on and above the diagonal. ``doubles`` counts the terms in float64."""
        m, tiles = layout.tile_size, layout.tiles
        tile_flops, diagonal_flops, nbytes = np.zeros(tiles), 0.0, 0.0
        for i in range(tiles):
            rank, size = ranks[i, :i].astype(float), layout.size(i)
            # A float64 term costs two float32 ones, in bytes and in time.
            terms, samples = rank + doubles[i, :i], rank + _SPARE_SAMPLES
            earlier = np.cumsum(terms) - terms
            tile_flops[i:0:-1] += m * (_UPDATE * samples * earlier + _BASIS * samples**2 + _SOLVE * m * terms)
            diagonal_flops += _DIAGONAL * size**2 * (size / 3 + terms.sum())
            nbytes += 4 * size * (size + 1) + (8 * m * terms + 16).sum()
        mean_rank = float(ranks.sum(dtype=float)) / max(tiles * (tiles - 1) // 2, 1)
        return cls(layout, round(nbytes), mean_rank, diagonal_flops, tile_flops)
