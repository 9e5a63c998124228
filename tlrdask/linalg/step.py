"""Column k of the paper's TLR Cholesky (Algorithm 6), for the rows i of one shard. LDLᵀ (Algorithm 10) adds the Σ.

updateDense, chol    G Σ_k Gᵀ = A_kk − Σⱼ L_kj Σⱼ L_kjᵀ      `tlrdask.linalg.diagonal`, once for the column
cholARAUpdate        uᵀ v ≈ A_ik − Σⱼ L_ij Σⱼ L_kjᵀ          `column_ara`
batchTrsm            v ← v G⁻ᵀ Σ_k                           `batch_trsm`
updateTiles          L_ik = uᵀ v                             `update_tiles`
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from tlrdask.backends import Array
from tlrdask.backends.blocks import DOUBLE, SINGLE, Blocks
from tlrdask.linalg import pivoting
from tlrdask.linalg.accuracy import Accuracy
from tlrdask.linalg.ara import Ara, AraState
from tlrdask.linalg.batching import Chooser, device_workspace
from tlrdask.linalg.expressions import LowRankSums, addends_of
from tlrdask.linalg.spec import FactorSpec
from tlrdask.tiles.low_rank import NewTerms, Pairs
from tlrdask.tiles.panel import Diagonal, MatrixPanel, padded
from tlrdask.tiles.shard import CurrentRow, Shard, new_version
from tlrdask.tiles.work import Work

# How far a tile may exceed the norm that its column's single terms were sized for.
OVERSIZE = 16.0


def column_step(spec: FactorSpec, ara: Ara, state: AraState, shard: Shard, diagonal: Diagonal) -> Shard:
    """The shard with its tiles of this column. ``state`` is ARA's last."""
    tiles = state.tiles
    assert tiles is not None
    with ara.work.phase("trsm") as phase:
        column, weights = batch_trsm(tiles, diagonal, ara.accuracy.single_limit(diagonal.norm))
        phase.flops += len(weights) * diagonal.size**2
    with ara.work.phase("store"):
        shard = update_tiles(shard, column, tiles.u.rows, ~(weights <= OVERSIZE * diagonal.norm))
    if spec.pivot:
        with ara.work.phase("pivot"):
            shard = pivoting.downdated(shard, shard.tiles.tiles - 1)
    return shard


def column_ara(spec: FactorSpec, chooser: Chooser, current: CurrentRow, panel: MatrixPanel, shard: Shard) -> Ara:
    """cholARAUpdate (Algorithm 5): ARA of the updated tiles, which are never formed."""
    matrix, accuracy = _matrix_tiles(current.index, panel, shard), spec.accuracy(panel)
    updated = LowRankSums(
        # The matrix's single terms were sized for its own tolerance.
        addends=addends_of(matrix, double=not accuracy.single_limit() or spec.tol_for(panel) < panel.tol),
        left=shard.tiles.runs,
        right=current.signed.runs,
        guesses=matrix[0].u.rows + matrix[1].u.rows,
        seed=(spec.seed,),
        double=current.oversized or bool(np.count_nonzero(shard.oversized)),
        sketches=current.sketches,
    )
    return shard_ara(spec, chooser, updated, accuracy, shard)


def shard_ara(spec: FactorSpec, chooser: Chooser, tiles: LowRankSums, accuracy: Accuracy, shard: Shard) -> Ara:
    """ARA of the next tile in each of a shard's rows, as suits the device."""
    ara = Ara(tiles, accuracy, chooser, device_workspace(spec.workspace, spec.backend.free_bytes()), spec.block_size)
    if spec.backend.reads_freely:
        return ara
    # On a GPU another round is dearer than more samples. Where a row fills in, its last tile tells more than A does.
    return replace(ara, waits=True, hints=shard.tiles.last_ranks if shard.tiles.tiles else None)


def _matrix_tiles(k: int, panel: MatrixPanel, shard: Shard) -> list[Pairs]:
    """The double and the single terms of each A_ik, with u on row i."""
    if not shard.panels or shard.rows.min() > k:
        return [run.tiles(shard.rows - (k + 1)).T for run in panel.low_rank.runs]
    return pivoting.matrix_tiles(k, panel, shard)


def batch_trsm(tiles: Pairs, diagonal: Diagonal, single_limit: float) -> tuple[list[NewTerms | None], np.ndarray]:
    """The double and the single terms of the column of L, and the weight of each term.

    A term that is light enough to be stored in float32 may be solved for in float32, since substitution is backward
    stable. So all are, and only the heavy ones again in float64.
    """
    backend, ranks = tiles.v.backend, tiles.v.rows

    def solved(v: Blocks, itemsize: int) -> Array:
        stack = diagonal.apply(v.stacked(itemsize), inverse=True)
        if diagonal.signs is not None:
            stack *= padded(backend.asarray(diagonal.signs[None].astype(np.float64)), stack.shape[1])
        return stack

    first = solved(tiles.v, SINGLE if single_limit and diagonal.signs is None else DOUBLE)
    weights = np.sqrt(backend.squared_norms(first))
    is_single = weights < single_limit
    if np.count_nonzero(is_single) == len(weights):
        v = Blocks.of(first, backend).row_range(np.add.accumulate(ranks) - ranks, ranks)
        return [None, NewTerms(Pairs(tiles.u, v), ranks)], weights
    terms = tiles.each_term()
    found = Pairs(terms.u, Blocks.of(first[:, None], backend))
    double, single = (NewTerms.chosen(found, ranks, mask) for mask in (~is_single, is_single))
    if found.v.itemsize == SINGLE:
        again = Blocks.of(solved(terms.v[~is_single], DOUBLE)[:, None], backend)
        double = NewTerms(Pairs(double.terms.u, again), double.counts)
    return [double, single], weights


def update_tiles(shard: Shard, column: list[NewTerms | None], ranks: np.ndarray, oversized: np.ndarray) -> Shard:
    flags = shard.oversized.copy()
    if np.count_nonzero(oversized):
        flags[np.arange(len(ranks)).repeat(ranks)[oversized]] = True
    return shard.changed(tiles=shard.tiles.appended(column), oversized=flags)


def after_column(shard: Shard, current: CurrentRow, diagonal: Diagonal, work: Work) -> Shard:
    """The shard's account of its columns, with this one."""
    return shard.changed(
        order=np.append(shard.order, current.index),
        signs=(*shard.signs, diagonal.signs),
        lineage=current.lineage_after(shard.lineage, diagonal),
        work=work,
        version=new_version(),
    )
