"""Z = A⁻¹ from A = L Σ Lᵀ, from the last column back. With G = L_kk, column k of Z L = L⁻ᵀ Σ says

Z_ik G = −Z_ii L_ik − Σⱼ Z_ij L_jk       for i > k, over the other j > k      `column_ara`, `column_step`
Z_kk   = G⁻ᵀ Σ_k G⁻¹ − Σⱼ Z_kj L_jk G⁻¹                                       `tile_inverse`, `finish_column`

Tiles are numbered by their position in the order of elimination. Row i of Z starts as its finished column i, and grows
by a tile in each step. Its tiles, and those of a column of L, run from the last position down.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from tlrdask.backends import Array, Backend, backend_of
from tlrdask.backends.blocks import ALL, DOUBLE, Blocks, copy, multiply
from tlrdask.linalg.accuracy import Accuracy, choose_unit
from tlrdask.linalg.ara import Ara, AraState
from tlrdask.linalg.batching import Chooser
from tlrdask.linalg.expressions import LowRankSums, addends_of
from tlrdask.linalg.spec import FactorSpec
from tlrdask.linalg.step import shard_ara
from tlrdask.linalg.summary import Summary
from tlrdask.tiles.low_rank import LowRankTiles, NewTerms, Pairs, Terms
from tlrdask.tiles.panel import Diagonal, FactorPanel, MatrixPanel, padded
from tlrdask.tiles.payload import Payload
from tlrdask.tiles.rows import TileRows
from tlrdask.tiles.shard import Shard, new_version
from tlrdask.tiles.work import Work

RELATIVE_TOL = 1e-6
_POWER_ITERATIONS = 3
_STRIP = 128
# A single term also meets later columns of L, which may be heavier than its own.
_HEADROOM = 4.0


@dataclass(frozen=True)
class Scale:
    """The inverse's tolerance in the user's units, and the unit in which it is stored."""

    tol: float
    unit: float

    @classmethod
    def of(cls, factor: Summary, tol: float | None) -> Scale:
        if factor.inertia[2]:
            raise np.linalg.LinAlgError(
                f"the matrix is singular ({factor.inertia[2]} zero pivots), so it has no inverse; add a nugget"
            )
        # The geometric mean of the eigenvalues' magnitudes.
        typical = math.exp(-factor.log_determinant / factor.layout.n)
        tol = tol or RELATIVE_TOL * typical
        return cls(tol, choose_unit(tol, typical))


@dataclass(frozen=True, eq=False)
class FactorColumn(Payload):
    """Column k of L, with u on k: what every tile of column k of Z is made with."""

    position: int
    diagonal: Diagonal
    low_rank: LowRankTiles
    scale: Scale
    reach: float
    """About ‖G⁻¹‖."""
    heaviest: tuple[float, float]
    """The largest weight of any term, and of a single one."""
    version: int = field(default_factory=new_version)
    sketches: dict[Any, Any] = field(default_factory=dict, init=False, repr=False)


@dataclass(frozen=True, eq=False)
class InverseRows(Payload):
    """Some rows i of Z."""

    shard: Shard
    addends: TileRows
    """−Z_ii L_ik, for every k."""
    heaviest: tuple[float, float]
    """As in `FactorColumn`. Diagonal tiles count as terms."""

    @property
    def nbytes(self) -> int:
        return self.shard.nbytes + self.addends.nbytes

    def joined(self, other: InverseRows) -> InverseRows:
        first, second = self.shard, other.shard
        rows, tiles = np.append(first.rows, second.rows), first.tiles.joined(second.tiles)
        work, panels = first.work + second.work, first.panels | second.panels
        shard = Shard(rows, tiles, np.zeros(len(rows), bool), first.order, work=work, panels=panels)
        return InverseRows(shard, self.addends.joined(other.addends), _larger(self.heaviest, other.heaviest))


def _heaviest(tiles: LowRankTiles) -> tuple[float, float]:
    double, single = (float(part.weights.max(initial=0.0)) for part in tiles.parts)
    return max(double, single), single


def _larger(first: tuple[float, float], second: tuple[float, float]) -> tuple[float, float]:
    return max(first[0], second[0]), max(first[1], second[1])


def factor_column(spec: FactorSpec, scale: Scale, panel: FactorPanel, below: TileRows, at: int) -> FactorColumn:
    """``below`` are L's rows from the last one up, and ``at`` is the place of this column among their tiles."""
    position, diagonal = len(panel.tiles), panel.diagonal
    runs = below.select(np.arange(spec.layout.tiles - 1 - position)).runs
    low_rank = LowRankTiles.copied([run.tiles(at).T for run in runs], spec.layout.tile_size)
    x = spec.backend.asarray(np.random.default_rng(position).standard_normal((1, diagonal.size)))
    for _ in range(_POWER_ITERATIONS):
        x = diagonal.apply(diagonal.apply(x / _length(x), inverse=True), inverse=True, transposed=True)
    return FactorColumn(position, diagonal, low_rank, scale, math.sqrt(_length(x)), _heaviest(low_rank))


def _length(x: Array) -> float:
    return math.sqrt(backend_of(x).squared_norms(x)[0])


def column_ara(spec: FactorSpec, chooser: Chooser, column: FactorColumn, rows: InverseRows) -> Ara:
    """ARA of the tiles Z_ik G, so closely that G⁻¹ leaves their errors within the tolerance."""
    (z_any, z_single), (l_any, l_single), scale = rows.heaviest, column.heaviest, column.scale
    accuracy = Accuracy(scale.tol / scale.unit / column.reach, z_any * l_any, spec.layout.tile_size, spec.mixed)
    double = not (z_single < accuracy.single_limit(l_any) and l_single < accuracy.single_limit(z_any))
    addends = [run.tiles(column.position) for run in rows.addends.runs]
    expression = LowRankSums(
        addends=addends_of(addends, double=double),
        left=rows.shard.tiles.runs,
        right=column.low_rank.runs,
        guesses=(addends[0].u.rows + addends[1].u.rows) // 2,
        seed=(spec.seed,),
        double=double,
        sketches=column.sketches,
    )
    return shard_ara(spec, chooser, expression, accuracy, rows.shard)


def column_step(ara: Ara, state: AraState, column: FactorColumn, rows: InverseRows) -> InverseRows:
    """The rows with their tiles of this column. ``state`` is ARA's, with every tile compressed."""
    tiles, backend = state.tiles, rows.addends.backend
    assert tiles is not None
    with ara.work.phase("trsm") as phase:
        solved = column.diagonal.apply(tiles.v.stacked(DOUBLE), inverse=True, transposed=True)
        phase.flops += len(solved) * column.diagonal.size**2
    with ara.work.phase("store"):
        weights = np.sqrt(backend.squared_norms(solved))
        is_single = weights < ara.accuracy.single_limit(_HEADROOM * max(column.heaviest[0], column.diagonal.norm))
        terms = Pairs(tiles.u.each_row(), Blocks.of(solved[:, None], backend))
        grown = rows.shard.tiles.appended([NewTerms.chosen(terms, tiles.u.rows, m) for m in (~is_single, is_single)])
    order = np.append(rows.shard.order, column.position)
    shard = replace(rows.shard, tiles=grown, order=order, work=state.work + ara.work, version=new_version())
    heaviest = float(weights.max(initial=0.0)), float(weights[is_single].max(initial=0.0))
    return InverseRows(shard, rows.addends, _larger(rows.heaviest, heaviest))


@dataclass(frozen=True, eq=False)
class LastTiles(Payload):
    """A shard's part of the column that it has just been through, with u on that column."""

    rows: np.ndarray
    low_rank: LowRankTiles
    work: Work

    @classmethod
    def of(cls, shard: Shard) -> LastTiles:
        low_rank = LowRankTiles.copied([run.tiles(-1).T for run in shard.tiles.runs], shard.tiles.tile_size)
        return cls(shard.rows, low_rank, shard.work)


def tile_inverse(backend: Backend, diagonal: Diagonal) -> Array:
    """The lower triangle of G⁻ᵀ Σ G⁻¹, packed. Strips of rows skip the zeros of a triangular G."""
    size, starts = diagonal.size, np.arange(0, diagonal.size, _STRIP)
    stops, rows = np.minimum(starts + _STRIP, size), backend.xp.eye(size)
    if diagonal.signs is None:
        for start, stop in zip(starts.tolist(), stops.tolist(), strict=True):
            leading, strip = diagonal.lower[: stop * (stop + 1) // 2], rows[start:stop, :stop]
            rows[start:stop, :stop] = backend.triangular(leading, strip, inverse=True, transposed=True)
        signed, first = rows, starts
    else:
        rows = backend.xp.ascontiguousarray(diagonal.apply(rows, inverse=True, transposed=True))
        signed, first = rows * backend.asarray(diagonal.signs[:, None].astype(np.float64)), 0 * starts
    left, right = (Blocks.of(x).row_range(first, size - first) for x in (signed, rows))
    tile = backend.xp.zeros((size, size))
    strips = Blocks.of(tile).row_range(starts, stops - starts)
    multiply(strips, left.column_range(starts, stops - starts).T, right.column_range(0, stops))
    return backend.pack(tile)


def _plus_transpose(tile: Array, size: int) -> Array:
    """X + Xᵀ for a tile's leading block X. Unlike NumPy's arithmetic, this has the pool's threads."""
    total = backend_of(tile).empty((size, size), np.float64)
    block = Blocks.of(tile).top(size).column_range(0, size)
    copy(copy(Blocks.of(total), block), block.T, add=True)
    return total


def finish_column(
    spec: FactorSpec, column: FactorColumn, own: Array, parts: Sequence[LastTiles]
) -> tuple[MatrixPanel, Work]:
    """Column k of Z, and the work on its diagonal tile. ``own`` is the `tile_inverse`."""
    backend, m, work, diagonal, scale = spec.backend, spec.layout.tile_size, Work(), column.diagonal, column.scale
    with work.phase("diagonal") as phase:
        packed, below = own * (1 / (diagonal.unit * scale.unit)), LowRankTiles.empty(backend, m)
        phase.flops += 2 * diagonal.size**3 / 3
        if parts:
            order = np.argsort(np.concatenate([part.rows for part in parts]))
            below = LowRankTiles.side_by_side([part.low_rank for part in parts]).take(order)
        if below.ranks.any():
            row = TileRows.of(backend, m, [below.take(slice(None, None, -1))], len(order))
            update = LowRankSums((), row.runs, column.low_rank.runs, np.zeros(1), (), double=True)
            tile, operands = backend.xp.zeros((m, m)), [run.u for run in column.low_rank.runs]
            for weights, u in update.through_couplings(ALL, update.couple(ALL), operands):
                solved = diagonal.apply(weights.stacked(), inverse=True, transposed=True)
                multiply(Blocks.of(tile[None]), u.T, Blocks.of(backend.xp.ascontiguousarray(solved)), -0.5, add=True)
            # The errors of the tiles below make the product a little asymmetric.
            packed += backend.pack(_plus_transpose(tile, diagonal.size))
        row_sums = backend.symmetric(backend.xp.abs(packed), backend.asarray(np.ones((1, diagonal.size))))
        norm = max(float(row_sums.max()), _heaviest(below)[0])
    whole = sum((part.work for part in parts), work)
    return MatrixPanel(column.position, packed, below, scale.unit, scale.tol, norm, whole), work


def start_row(spec: FactorSpec, finished: MatrixPanel, panel: FactorPanel) -> InverseRows:
    """Row i of Z, from its column i and from row i of L."""
    backend, (tiles, m), i = spec.backend, (spec.layout.tiles, spec.layout.tile_size), finished.index
    factor_row, size = panel.low_rank, panel.diagonal.size
    # G⁻¹ magnifies what float32 loses by up to about the root of ‖Z‖.
    reach = math.sqrt(finished.norm * finished.unit * panel.unit)
    limit = Accuracy(finished.tol / finished.unit, 0.0, m, spec.mixed).single_limit(finished.norm * reach)
    if not factor_row.single.weights.max(initial=0.0) < limit:
        factor_row = factor_row.widened()
    whole = _plus_transpose(backend.unpack(finished.diagonal, size), size)
    whole.reshape(-1)[:: size + 1] *= 0.5
    tile = Blocks.of(padded(whole, m))
    addends = []
    for part in factor_row.parts:
        u = backend.empty(part.u.shape, part.u.dtype)
        multiply(Blocks.of(u), part.run.u.column_range(0, size), tile, -1.0)
        addends.append(Terms(u, part.v, part.counts))
    row = finished.low_rank.take(slice(None, None, -1)).window(0, tiles - i)
    kept = {panel.index: finished} if spec.pivot else {}
    shard = Shard.of({i: row}, (), np.arange(tiles - 1, i - 1, -1), panels=kept)
    weighted = TileRows.of(backend, m, [LowRankTiles(*addends).window(0, tiles)], tiles)
    return InverseRows(shard, weighted, (finished.norm, _heaviest(row)[1]))


def unpivoted(order: np.ndarray, indices: Sequence[int], shard: Shard) -> dict[int, MatrixPanel]:
    """Those of these columns of Z, in the matrix's order of tiles, that are among a shard's whole rows."""
    places, panels = len(order) - 1 - np.argsort(order), {}
    for position, row in shard.low_ranks().items():
        if (index := int(order[position])) in indices:
            panels[index] = replace(shard.panels[index], index=index, low_rank=row.take(places[index + 1 :]))
    return panels
