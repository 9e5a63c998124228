"""The tiles next to the diagonal, whose old terms are taken off the critical path.

Row i joins the band at column c, a few columns before its turn. It is then cut in two:

    early    its tiles j < c, which are final
    recent   its tiles j ≥ c, which come one by one. The older ones are there with no terms

Each of its later tiles is A_ik − Σ_{j<c} L_ij Σⱼ L_kjᵀ, which can be had at once, less a few recent terms. The first
part takes the matrix's place, so the column step and the diagonal step run on a recent row as on any other.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from tlrdask.backends import Array, backend_of
from tlrdask.linalg import step
from tlrdask.linalg.batching import Policy
from tlrdask.linalg.diagonal import update_dense
from tlrdask.linalg.spec import FactorSpec
from tlrdask.tiles.low_rank import LowRankTiles, Terms
from tlrdask.tiles.panel import MatrixPanel
from tlrdask.tiles.shard import CurrentRow, Shard, new_version
from tlrdask.tiles.work import Work

# The error of the second compression is nearly orthogonal to that of the first, so this adds 3% to it.
_AHEAD_SHARE = 0.25


def tile_ahead(spec: FactorSpec, early: CurrentRow, other: CurrentRow, panel: MatrixPanel) -> MatrixPanel:
    """The matrix's panel with one tile, that of the early row, less its old terms. ``other`` is the panel's own row."""
    work, m = Work(), spec.layout.tile_size
    with work.phase("ahead"):
        ara = step.column_ara(spec, Policy(spec.workspace), other, panel, as_shard(early))
        accuracy = replace(ara.accuracy, share=_AHEAD_SHARE * ara.accuracy.share)
        tile = replace(ara, accuracy=accuracy).run()
        # The rows of u have norms near 1.
        weights = np.sqrt(spec.backend.squared_norms(tile.v.stacked().reshape(-1, m)))
        low_rank = LowRankTiles.split(tile.T, weights, accuracy.single_limit(), m)
    low_rank = low_rank.spread(np.array([early.index - panel.index - 1]), len(panel.tiles))
    return replace(panel, diagonal=spec.backend.xp.empty(0), low_rank=low_rank, work=work)


def diagonal_ahead(spec: FactorSpec, early: CurrentRow, panel: MatrixPanel) -> MatrixPanel:
    """The matrix's panel with its diagonal tile alone, less the old terms."""
    work, backend = Work(), spec.backend
    with work.phase("ahead"):
        tile = backend.unpack(panel.diagonal, spec.layout.size(early.index))
        update_dense(early, tile)
        packed = backend.pack(tile)
    return replace(panel, diagonal=packed, low_rank=LowRankTiles.empty(backend, spec.layout.tile_size), work=work)


def as_shard(row: CurrentRow) -> Shard:
    oversized = [row.index] if row.oversized else []
    same = {"signs": row.signs, "lineage": row.lineage, "work": row.work, "version": row.version}
    return Shard.of({row.index: row.low_rank}, oversized, row.order, **same)


def recent(spec: FactorSpec, row: CurrentRow) -> CurrentRow:
    """The row with no terms but those of its last tile."""

    def last(terms: Terms) -> Terms:
        first, counts = len(terms) - int(terms.counts[-1]), terms.counts.copy()
        counts[:-1] = 0
        return Terms(terms.u[first:].copy(), terms.v[first:].copy(), counts)

    heaviest = row.heaviest_term() if spec.method == "ldl" else 0.0
    return replace(row, low_rank=LowRankTiles(*map(last, row.low_rank.parts)), heaviest_left_out=heaviest)


def whole(early: CurrentRow, late: CurrentRow) -> CurrentRow:
    """The two parts of a row, together again."""
    backend = backend_of(early.low_rank.double.u)

    def stacked(first: Array, second: Array) -> Array:
        stack = backend.empty((len(first) + len(second), first.shape[1]), first.dtype)
        stack[: len(first)], stack[len(first) :] = first, second
        return stack

    parts = [
        Terms(stacked(old.u, new.u), stacked(old.v, new.v), np.append(old.counts, new.counts[len(old.counts) :]))
        for old, new in zip(early.low_rank.parts, late.low_rank.parts, strict=True)
    ]
    return replace(late, low_rank=LowRankTiles(*parts), version=new_version())
