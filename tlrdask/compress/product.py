"""The product C = A B, a tile column at a time. It needs the tile rows of A and of Bᵀ:

    C_ij = A_ii B_ij + A_ij B_jj + Σₖ A_ik (Bᵀ)_jkᵀ        over all k but i and j

The tiles above the diagonal are those of Cᵀ = Bᵀ Aᵀ, for which the two kinds of rows change places.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from tlrdask.backends import Array, backend_of
from tlrdask.backends.blocks import DOUBLE, Blocks, product
from tlrdask.compress.column import ColumnPart, CompressSpec
from tlrdask.linalg.accuracy import EPSILON, choose_unit
from tlrdask.linalg.ara import Ara
from tlrdask.linalg.batching import Policy, taking_workspace
from tlrdask.linalg.diagonal import update_dense
from tlrdask.linalg.expressions import LowRankSums
from tlrdask.linalg.summary import Summary
from tlrdask.tiles.low_rank import LowRankTiles, Pairs, Terms, joined
from tlrdask.tiles.panel import Halves, MatrixColumn, MatrixPanel, both_halves, whole_diagonal
from tlrdask.tiles.payload import Payload
from tlrdask.tiles.rows import TileRows
from tlrdask.tiles.shard import CurrentRow
from tlrdask.tiles.work import Work


@dataclass(frozen=True)
class ProductSpec:
    result: CompressSpec
    norm: float
    """Of the product's tiles, in its storage units."""
    scale: float
    """Takes a product of stored numbers to those units."""

    @classmethod
    def of(cls, spec: CompressSpec, first: Summary, second: Summary) -> ProductSpec:
        """The tolerance is what each operand's own error comes to, times the other's largest tile."""
        norms = [max(x.largest("rounding") / (4 * EPSILON), x.tol) for x in (first, second)]
        tol = first.tol * norms[1] + second.tol * norms[0]
        norm = norms[0] * norms[1]
        if not (tol > 0 and math.isfinite(norm)):
            raise OverflowError("the product of these matrices is beyond the range of float64; scale them first")
        unit = choose_unit(tol, norm)
        return cls(replace(spec, tol=tol, unit=unit), norm / unit, first.unit / unit * second.unit)


@dataclass(frozen=True, eq=False)
class MatrixRow(Payload):
    """Some of a matrix's tile row. Each tile has u on the row's own index."""

    diagonal: Array | None
    """Dense."""
    runs: dict[int, LowRankTiles]
    """Consecutive tiles, by the first one's column. The diagonal's place has no terms."""

    @classmethod
    def joined(cls, pieces: Sequence[MatrixRow]) -> MatrixRow:
        runs = {k: run for piece in pieces for k, run in piece.runs.items()}
        (diagonal,) = (piece.diagonal for piece in pieces if piece.diagonal is not None)
        return cls(diagonal, {0: LowRankTiles.side_by_side([runs[k] for k in sorted(runs)])})

    @property
    def tiles(self) -> LowRankTiles:
        """Of a whole row."""
        return self.runs[0]


def row_piece(spec: CompressSpec, i: int, columns: Sequence[MatrixColumn]) -> MatrixRow:
    """What these panels hold of row i."""
    diagonal, runs = None, {}
    for column in columns:
        lower, upper = both_halves(column)
        k = lower.index
        if k < i:
            tile = lower.low_rank.window(i - k - 1, 1)
            runs[k] = LowRankTiles(*(Terms(part.v, part.u, part.counts) for part in tile.parts))
        elif k == i:
            diagonal = whole_diagonal(column, spec.layout.size(i))
            runs[k] = upper.low_rank.spread(upper.tiles - i, spec.layout.tiles - i)
    return MatrixRow(diagonal, runs)


def _scaled(tiles: LowRankTiles, factor: float) -> LowRankTiles:
    wide = tiles.widened()
    return replace(wide, double=replace(wide.double, v=wide.double.v * factor))


def diagonal_panels(spec: ProductSpec, j: int, left: MatrixRow, right: MatrixRow) -> Halves[MatrixPanel]:
    """The panels, as yet without the tiles beside their diagonal. The rows are those of A and of Bᵀ."""
    result, work = spec.result, Work()
    assert left.diagonal is not None and right.diagonal is not None
    with work.phase("compress"):
        tile = result.backend.xp.ascontiguousarray(left.diagonal @ right.diagonal.T) * spec.scale
        order = np.arange(result.layout.tiles)
        rows = left.tiles, _scaled(right.tiles, -spec.scale)
        x, y = (CurrentRow(j, row, True, None, order, (), 0, Work()) for row in rows)
        update_dense(x, tile, y)
    nothing = LowRankTiles.empty(result.backend, result.layout.tile_size)
    lower = MatrixPanel(j, result.backend.pack(tile), nothing, result.unit, result.tolerance, spec.norm, work)
    return Halves(lower, replace(lower, diagonal=result.backend.pack(tile.T), work=Work()))


def product_part(spec: ProductSpec, j: int, left: dict[int, MatrixRow], right: MatrixRow) -> ColumnPart:
    """The tiles C_ij, for some rows i of A below j. ``right`` is row j of Bᵀ."""
    result, work = spec.result, Work()
    backend, m = result.backend, result.layout.tile_size
    below = np.array(list(left))
    x = TileRows.of(backend, m, [row.tiles for row in left.values()], result.layout.tiles).runs
    y = _scaled(right.tiles, spec.scale)
    a_ij = joined([run.tiles(j) for run in x])
    b_ij = y.runs[0].tiles(below).T
    diagonals = backend.xp.stack([_padded_square(row.diagonal, m) for row in left.values()])
    first = Pairs(product(b_ij.u, Blocks.of(diagonals).T), b_ij.v)
    second = Pairs(a_ij.u, product(a_ij.v, Blocks.of(_padded_square(right.diagonal, m) * spec.scale).T))
    expression = LowRankSums(
        addends=[(first, DOUBLE), (second, DOUBLE)],
        left=x,
        right=_scaled(y, -1.0).runs,
        guesses=np.maximum(a_ij.u.rows, b_ij.u.rows),
        seed=(j,),
        double=True,
    )
    with taking_workspace(backend, result.workspace) as workspace:
        tiles = Ara(expression, result.accuracy(spec.norm), Policy(workspace), workspace, work=work).run()
        return ColumnPart.of(result, below, tiles.T, work)


def _padded_square(tile: Array, m: int) -> Array:
    square = backend_of(tile).xp.zeros((m, m))
    square[: len(tile), : len(tile)] = tile
    return square
