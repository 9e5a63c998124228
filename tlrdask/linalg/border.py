"""The border B = C G⁻ᵀ: the rows that a Cholesky factor G gains when rows C join its matrix.

They are tile rows like any other, which go through every column's step and never reach a diagonal tile.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from tlrdask.backends import Array, backend_of
from tlrdask.backends.blocks import ALL, Blocks, multiply, product
from tlrdask.linalg.accuracy import Accuracy
from tlrdask.linalg.batching import Policy
from tlrdask.linalg.expressions import LowRankSums, addends_of
from tlrdask.linalg.spec import FactorSpec
from tlrdask.linalg.step import OVERSIZE, column_step, shard_ara
from tlrdask.tiles.low_rank import LowRankTiles, joined
from tlrdask.tiles.panel import FactorPanel, MatrixPanel
from tlrdask.tiles.payload import Payload
from tlrdask.tiles.rows import TileRows
from tlrdask.tiles.shard import Shard


@dataclass(frozen=True, eq=False)
class BorderRows(Payload):
    """Some tile rows of B / √unit, in the columns ``shard.order``."""

    shard: Shard
    cross: TileRows | None
    """Those of C / unit, until they are used up."""
    unit: float
    tol: float
    norm: float
    least_norm: float = np.inf
    """Among the factor's diagonal tiles so far."""

    @classmethod
    def of(cls, spec: FactorSpec, cross: Sequence[MatrixPanel]) -> BorderRows:
        """Each panel has a tile row of C below its diagonal."""
        backend, m, rows = spec.backend, spec.layout.tile_size, range(len(cross))
        shard = Shard.of(dict.fromkeys(rows, LowRankTiles.empty(backend, m)), (), np.zeros(0, np.int64))
        tiles = TileRows.of(backend, m, [panel.low_rank for panel in cross], spec.layout.tiles)
        return cls(shard, tiles, cross[0].unit, cross[0].tol, max(panel.norm for panel in cross))

    @property
    def nbytes(self) -> int:
        return self.shard.nbytes + (self.cross.nbytes if self.cross else 0)

    def after(self, spec: FactorSpec, panel: FactorPanel) -> BorderRows:
        """With the tiles of the column that ends at this row of the factor."""
        shard, diagonal = self.shard, panel.diagonal
        if self.cross is None or not np.array_equal(shard.order, panel.tiles):
            raise RuntimeError("part of the factor was lost and recomputed in another pivot order; compute it again")
        accuracy = Accuracy(self.tol / self.unit, max(self.norm, diagonal.norm**2), spec.layout.tile_size, spec.mixed)
        cross = [run.tiles(panel.index) for run in self.cross.runs]
        is_oversized = diagonal.norm > OVERSIZE * self.least_norm or bool(shard.oversized.any())
        expression = LowRankSums(
            addends=addends_of(cross, double=not accuracy.single_limit()),
            left=shard.tiles.runs,
            right=panel.low_rank.runs,
            guesses=cross[0].u.rows + cross[1].u.rows,
            seed=(spec.seed,),
            # The factor's single terms were sized for its own tolerance.
            double=is_oversized or self.tol < diagonal.tol,
        )
        ara = shard_ara(spec, Policy(spec.workspace, spec.rebatch), expression, accuracy, shard)
        shard = column_step(spec, ara, ara.project(ara.start()), shard, diagonal)
        shard = replace(shard, order=np.append(shard.order, panel.index), work=shard.work + ara.work)
        cross_left = self.cross if len(shard.order) < spec.layout.tiles else None
        return replace(self, shard=shard, cross=cross_left, least_norm=min(self.least_norm, diagonal.norm))

    def squared_norms(self) -> np.ndarray:
        """The diagonal of Σ uᵀ (v vᵀ) u, row after row."""
        backend, found = self.shard.tiles.backend, []
        for row in self.shard.low_ranks().values():
            u, v = joined([run.tiles(ALL) for run in row.runs])
            found.append(backend.to_host((u.stacked() * product(product(v, v.T), u).stacked()).sum(axis=0)))
        return np.concatenate(found) * self.unit

    def times(self, x: Array) -> np.ndarray:
        """B x, for tiled vectors."""
        backend, rows = backend_of(x), self.shard.low_ranks().values()
        out, vectors = backend.xp.zeros((len(rows), x.shape[2], x.shape[1])), Blocks.of(x)[self.shard.order].T
        for target, row in zip(out, rows, strict=True):
            for run in row.runs:
                weights = Blocks.matrix(backend, run.u.rows, x.shape[1])
                multiply(weights.row_range(run.starts, run.counts), run.tiles(ALL).v, vectors)
                multiply(Blocks.of(target), run.u.T, weights, add=True)
        return backend.to_host(out).reshape(-1, x.shape[1]) * self.unit**0.5
